"""Do the nodes cover each series' posterior? Nodes from the prior show what they leave out.

Those know nothing of Laplace's method, so they find another mode, the far side of a step, or mass against a bound. Both
kinds of node are weighed together, by prior * likelihood / (m * prior + n * q) for m of the one and n of the other
(Veach and Guibas, 1995). Warm-up then adds sites where q is too thin, and the audit measures what is still left out.
"""

from typing import NamedTuple

import numpy as np

from ..model.special import log_sum
from ..particles.batches import new_keys
from .laplace import Likelihoods
from .nodes import LOGISTIC_SCALE, Gaussians, Nodes, Sites, shifted_lattice

# The posterior is *thinly* covered where it is so many times as dense as q, beyond what a Gaussian's centre is.
_THIN_RATIO = 2.5
# Such a part gets a site if it has this much mass, and adds this much to the relative variance of one node.
_LEAST_MASS, _LEAST_VARIANCE = 2e-4, 0.15
_MOST_FURTHER, _MOST_ROUNDS, _REFITS = 7, 12, 3
_NODES_PER_COMPONENT = 6  # along each axis, while the sites are fitted
_SHRINKAGE = 0.1  # of a site's covariance at one refit, if a single node has all its weight
_NEAREST_SHARE = 0.4  # of the thinly covered mass, which gives a new site its first width
_FLOATS = 2e7  # in the arrays of one call


class Weighed(NamedTuple):
    positions: np.ndarray  # [row, node, series, parameter]
    log_prior: np.ndarray  # [row, node, series]
    log_likelihood: np.ndarray


def from_prior(
    nodes: Nodes, likelihoods: Likelihoods, theta: np.ndarray, count: int, generator: np.random.Generator
) -> Weighed:
    """For each row of `theta`, so many nodes. The shifts are spread over the rows too, to leave no wide gap."""
    members, rows = nodes.members, len(theta)
    strata = generator.permuted(np.tile(np.arange(rows)[:, None, None, None], (1, 1, 1, members.size)), axis=0)
    shifts = (strata + generator.random((1, 1, members.count, members.size))) / rows
    positions = members.at_levels(theta[:, None], shifted_lattice(count, shifts))
    expanded, log_prior = members.at(theta[:, None], positions)
    return Weighed(positions, log_prior, likelihoods(np.concatenate(expanded)).reshape(log_prior.shape))


def _own(nodes: Nodes, likelihoods: Likelihoods, theta: np.ndarray, generator: np.random.Generator) -> Weighed:
    drawn = nodes.drawn(theta, new_keys(generator, len(theta)))
    values = likelihoods(np.concatenate(drawn.theta)).reshape(drawn.log_weights.shape)
    log_prior = nodes.members.at(theta[:, None], drawn.positions)[1]
    return Weighed(drawn.positions, log_prior, np.where(drawn.log_weights > -np.inf, values, -np.inf))


class Survey(NamedTuple):
    """Each array begins with [row, node], and has an axis of series."""

    positions: np.ndarray
    log_weights: np.ndarray  # their sum estimates the series' likelihood
    log_ratio: np.ndarray  # log(prior * likelihood / q)
    belongs: np.ndarray  # [row, node, component, series]: the share of q that each component gives


def surveyed(
    nodes: Nodes, likelihoods: Likelihoods, theta: np.ndarray, scan: Weighed, generator: np.random.Generator
) -> Survey:
    """`scan` is `from_prior`, at the same rows of `theta`."""
    parts = zip(scan, _own(nodes, likelihoods, theta, generator))
    positions, log_prior, log_likelihood = (np.concatenate(field, axis=1) for field in parts)
    with np.errstate(invalid="ignore"):
        log_terms = nodes.log_terms(nodes.components(theta), positions)
        log_q = log_sum(log_terms, axis=2)
        log_nodes = np.logaddexp(np.log(scan.positions.shape[1]) + log_prior, np.log(nodes.number) + log_q)
        found = log_prior + log_likelihood - np.array([log_nodes, log_q])
        belongs = np.nan_to_num(np.exp(log_terms - log_q[:, :, None]))
    log_weights, log_ratio = np.where(np.isnan(found), -np.inf, found)
    return Survey(np.nan_to_num(positions), log_weights, log_ratio, belongs)


def scanned_nodes(size: int) -> int:
    """From the prior, at each of a few dozen shared parameter sets, for so many parameters in a series."""
    return 32 * min(size, 2) ** 2


def rows_for(nodes: Nodes, count: int) -> int:
    """How many rows of theta can be surveyed at once, with so many nodes from the prior."""
    each = (count + nodes.number) * nodes.members.count * len(nodes.component_shares) * nodes.members.size**2
    return max(int(_FLOATS / each), 2)


def covering(
    nodes: Nodes, likelihoods: Likelihoods, theta: np.ndarray, count: int, generator: np.random.Generator
) -> Nodes:
    """With further sites where they are needed, by expectation-maximisation on the nodes of all rows of `theta`."""
    size, scan = nodes.members.size, from_prior(nodes, likelihoods, theta, count, generator)
    mean, sd = (np.median(x, axis=0) for x in nodes.members.rough(theta))
    thin_ratio, refits = _THIN_RATIO * (4 * LOGISTIC_SCALE / np.sqrt(2 * np.pi)) ** size, 0
    for _ in range(_MOST_ROUNDS):
        nodes = nodes._replace(number=_NODES_PER_COMPONENT * 2 ** (size - 1) * len(nodes.component_shares))
        survey = surveyed(nodes, likelihoods, theta, scan, generator)
        with np.errstate(invalid="ignore", over="ignore"):
            total = log_sum(survey.log_weights, axis=1)[:, None]
            weights, ratio = (
                np.concatenate(np.nan_to_num(np.exp(x - total), posinf=1e100))
                for x in (survey.log_weights - np.log(len(theta)), np.minimum(survey.log_ratio, total + 200))
            )
        points, thin = np.concatenate(survey.positions), weights * (ratio > thin_ratio)
        is_due = (thin.sum(axis=0) > _LEAST_MASS) & ((thin * ratio).sum(axis=0) > _LEAST_VARIANCE)
        is_due &= (nodes.component_shares[1:] > 0).sum(axis=0) < _MOST_FURTHER
        refits = _REFITS if is_due.any() else refits
        if not refits:
            break
        # A new site takes the thinly covered mass near its densest point, and the old ones share the rest.
        seed = _seeded(points, thin * is_due, sd / len(points) ** (1 / size))
        taken = thin * is_due * (np.abs(points - seed.centre) <= 2 * seed.factor.sum(axis=-1)).all(axis=-1)
        mass = np.concatenate(survey.belongs) * (weights - taken)[:, None]
        old = [nodes.further.times_prior(mean, sd, np)] if nodes.further else []
        before = Gaussians(*map(np.concatenate, zip(*old, (x[None] for x in seed))))
        mass = np.concatenate([mass, taken[:, None]], axis=1)
        nodes, refits = (
            _with_sites(nodes, _refitted(points, mass[:, 1:], before), mass.sum(axis=0), mean, sd),
            refits - 1,
        )
    return nodes


def _seeded(points: np.ndarray, thin: np.ndarray, least_sd: np.ndarray) -> Gaussians:
    """For each series, from `points` [point, series, parameter] and their weights."""
    series = np.arange(points.shape[1])
    centre = points[thin.argmax(axis=0), series]
    distances = np.abs((points - centre) / least_sd).max(axis=-1)
    order = np.argsort(distances, axis=0)
    within = np.take_along_axis(thin, order, axis=0).cumsum(axis=0) < _NEAREST_SHARE * thin.sum(axis=0)
    reach = np.maximum(distances[order[within.sum(axis=0), series], series], 2.0)
    return Gaussians(centre, (reach[:, None] * least_sd)[..., None] * np.eye(points.shape[2]))


def _refitted(points: np.ndarray, mass: np.ndarray, before: Gaussians) -> Gaussians:
    """[component, series]: the moments of the `mass` [point, component, series]. Few points only narrow the old."""
    total = mass.sum(axis=0)
    weights = mass / np.where(total > 0, total, 1.0)
    centre = np.where(total[..., None] > 0, np.einsum("pcs,psi->csi", weights, points), before.centre)
    offsets = points[:, None] - centre
    doubt = np.where(total > 0, _SHRINKAGE * (weights**2).sum(axis=0), 1.0)[..., None, None]
    covariance = np.einsum("pcs,pcsi,pcsj->csij", weights, offsets, offsets)
    return Gaussians(centre, np.linalg.cholesky(covariance + doubt * before.factor @ before.factor.swapaxes(-1, -2)))


def _with_sites(nodes: Nodes, fitted: Gaussians, mass: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> Nodes:
    """Light components get more than their share of the nodes, since other shared parameters may favour them."""
    is_used = np.vstack([np.ones(mass.shape[1], bool), mass[1:] > _LEAST_MASS / 4])
    order = np.argsort(~is_used, axis=0, kind="stable")[: is_used.sum(axis=0).max()]
    shares, series = np.sqrt(np.maximum(mass, _LEAST_MASS)) * is_used, np.arange(mass.shape[1])
    if len(order) == 1:
        return nodes._replace(further=None, shares=None)
    further = Sites.giving(Gaussians(*(x[order[1:] - 1, series] for x in fitted)), mean, sd)
    return nodes._replace(further=further, shares=(shares / shares.sum(axis=0))[order, series])


def left_out(survey: Survey, number: int, most_weight: float) -> np.ndarray:
    """[row, node, series]: the mass where one of so many nodes would be over `most_weight` times the rest's sum.

    It is relative to that rest, and 0 elsewhere.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        by_own = log_sum(survey.log_ratio[:, -number:], axis=1)[:, None] - np.log(number)
        is_out = survey.log_ratio - by_own > np.log(most_weight * number)
        return np.where(is_out, np.exp(np.minimum(survey.log_weights - by_own, 30.0)), 0.0)
