"""The nodes of each series' integral: a randomly shifted lattice (Cranley and Patterson, 1976) over a Gaussian.

The shift makes the sum unbiased wherever the lattice lies. The Gaussian only lowers its variance. It is the prior
times a *site*, which stands for the series' likelihood at the nearest of some parameter sets, the *anchors*.
"""

import functools
import itertools
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..model.scores import NormalScores
from ..simulation.streams import uniforms_of
from .members import Members

_LOGISTIC_SCALE = (
    0.85  # in sds. The lattice is mapped through a logistic law, whose tails are heavier than any posterior's
)
_FAINT = (
    3e-3  # a node whose prior weight is below this share of the centre's faces Russian roulette, since it may be costly
)
_FIRST_SD = 1.0  # of a logarithm, before any site is known
_SPACING, _LONGEST_STEP = 1.4, 4.0  # of a Newton pass, in sds
_BENDS = (0.2, 100.0)  # the curvatures that one pass may find, in units of the last
_DEPTH = 100.0  # nats: a lower value only says to go the other way
_MOST_GAIN = 2.0  # nats that a step is credited with before it is taken
_SETTLED_GAIN, _SETTLED_BENDS = 0.25, (0.4, 3.0)

Likelihoods = Callable[[np.ndarray], np.ndarray]  # from expanded thetas [row, unknown] to [row, series]


class Gaussians(NamedTuple):
    centre: Any  # [row, series, parameter]
    factor: Any  # [row, series, parameter, parameter]

    def at(self, offsets: Any) -> Any:
        """[row, node, series, parameter], from offsets that end in [node, series or 1, parameter]."""
        return self.centre[:, None] + (self.factor[:, None] * offsets[..., None, :]).sum(axis=-1)

    def log_volume(self, xp: ModuleType = np) -> Any:
        return xp.linalg.slogdet(self.factor)[1]


class Sites(NamedTuple):
    """[anchor, series]"""

    anchors: np.ndarray  # as scores
    precision: np.ndarray
    pull: np.ndarray


@functools.cache
def _generator(count: int, size: int) -> np.ndarray:
    """The Korobov lattice with the least worst-case error for smooth integrands."""
    vectors = np.array([[pow(base, axis, count) for axis in range(size)] for base in range(1, min(count, 400))])
    points = np.arange(count)[:, None, None] * vectors % count / count
    return vectors[(1 + math.pi**2 * (points**2 - points + 1 / 6)).prod(axis=2).sum(axis=0).argmin()]


class Nodes(NamedTuple):
    members: Members
    scores: NormalScores
    relevance: np.ndarray  # [unknown]: the weight of each in the distance to an anchor
    sites: Sites | None
    number: int

    def gaussians(self, theta: Any, xp: ModuleType = np) -> Gaussians:
        (mean, sd), identity = self.members.rough(theta, xp), np.eye(self.members.size)
        if self.sites is None:
            is_linear = np.array([prior.is_linear for prior in self.members.model.series_priors.values()])
            return Gaussians(mean, xp.where(is_linear, sd, xp.minimum(sd, _FIRST_SD))[..., None] * identity)
        own = self.scores.of_theta(theta, xp) if theta.shape[1] else theta
        nearest = (((own[:, None] - self.sites.anchors) * self.relevance) ** 2).sum(axis=2).argmin(axis=1)
        precision, pull = (xp.asarray(x)[nearest] for x in self.sites[1:])
        # In units of the prior, so that a very narrow one does no harm.
        covariance = xp.linalg.inv(identity + precision * sd[..., None] * sd[..., None, :])
        pull = sd * (pull - (precision * mean[..., None, :]).sum(axis=-1))
        factor = xp.linalg.cholesky((covariance + xp.swapaxes(covariance, -1, -2)) / 2)
        return Gaussians(mean + sd * (covariance * pull[..., None, :]).sum(axis=-1), sd[..., None] * factor)

    def with_anchors(self, theta: np.ndarray, fitted: Gaussians, keeps: bool) -> "Nodes":
        """Sites that give these Gaussians at these parameters."""
        mean, sd = self.members.rough(theta)
        relative = fitted.factor / sd[..., None]
        bends, axes = np.linalg.eigh(np.linalg.inv(relative @ relative.swapaxes(-1, -2)))
        precision = (
            (axes * np.maximum(bends - 1, 0.0)[..., None, :])
            @ axes.swapaxes(-1, -2)
            / (sd[..., None] * sd[..., None, :])
        )
        pull = (precision @ fitted.centre[..., None])[..., 0] + (fitted.centre - mean) / sd**2
        sites = Sites(self.scores.of_theta(theta) if theta.shape[1] else theta, precision, pull)
        return self._replace(
            sites=Sites(*map(np.concatenate, zip(sites, self.sites))) if keeps and self.sites else sites
        )

    def sizing_points(self, theta: np.ndarray, reach: float, fitted: Gaussians | None = None) -> np.ndarray:
        """Expanded thetas: for each row the centres, and so many sds along each axis and the diagonal."""
        size = self.members.size
        directions = np.vstack([np.eye(size), np.ones((int(size > 1), size)) / math.sqrt(size)])
        positions = (fitted or self.gaussians(theta)).at(
            reach * np.vstack([np.zeros(size), directions, -directions])[:, None]
        )
        return np.concatenate(self.members.at(theta[:, None], positions)[0])

    def drawn(self, theta: Any, keys: Any, xp: ModuleType = np) -> tuple[Any, Any, Any]:
        """Expanded thetas [row, node, unknown], log weights [row, node, series], and a spare uniform a series."""
        members, count, gaussians = self.members, self.number, self.gaussians(theta, xp)
        uniforms = uniforms_of(keys, members.count * (members.size + 2), xp).reshape(len(theta), 1, members.count, -1)
        lattice = np.arange(count)[:, None, None] * _generator(count, members.size) % count / count
        # Along the first axis a shift of one spacing is as good as any, and keeps nodes of like cost together.
        levels = xp.clip(
            (lattice + uniforms[..., 2:] / np.where(np.arange(members.size), 1, count)) % 1, 2.0**-53, 1 - 2.0**-53
        )
        positions = gaussians.at(_LOGISTIC_SCALE * (xp.log(levels) - xp.log1p(-levels)))
        log_stretch = xp.log(_LOGISTIC_SCALE / (levels * (1 - levels))).sum(axis=-1)
        log_weights = members.at(theta[:, None], positions, xp)[1] + log_stretch
        at_centre = members.at(theta, gaussians.centre, xp)[1][:, None] + members.size * math.log(4 * _LOGISTIC_SCALE)
        log_chance = xp.minimum(xp.nan_to_num(log_weights - at_centre - math.log(_FAINT)), 0.0)
        is_kept = xp.log(uniforms[..., 0]) < log_chance
        expanded = members.at(theta[:, None], xp.where(is_kept[..., None], positions, gaussians.centre[:, None]), xp)[0]
        log_weights = (
            xp.where(is_kept, log_weights - log_chance, -xp.inf) + gaussians.log_volume(xp)[:, None] - math.log(count)
        )
        return expanded, log_weights, uniforms[:, 0, :, 1]


class Pass(NamedTuple):
    fitted: Gaussians
    log_integral: np.ndarray  # [row, series], by Laplace's method
    is_settled: np.ndarray


def stencil_of(size: int) -> np.ndarray:
    axes = np.eye(size)
    offsets = np.array([*axes, *(axes[i] + axes[j] for i, j in itertools.combinations(range(size), 2))])
    return _SPACING * np.vstack([np.zeros(size), offsets, -offsets])


def newton_pass(members: Members, likelihoods: Likelihoods, theta: np.ndarray, start: Gaussians) -> Pass:
    """Fit a parabola to each series' log posterior, through points about one sd apart."""
    size, stencil = members.size, stencil_of(members.size)
    expanded, log_prior = members.at(theta[:, None], start.at(stencil[:, None]))
    heights = np.moveaxis(likelihoods(np.concatenate(expanded)).reshape(log_prior.shape) + log_prior, 1, -1)
    top = heights.max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        relative = np.where(heights > -np.inf, heights - top, -_DEPTH * (top > -np.inf))
    ahead, behind = np.split(relative[..., 1:] - relative[..., :1], 2, axis=-1)
    slope, bends = (ahead - behind)[..., :size] / (2 * _SPACING), -(ahead + behind) / _SPACING**2
    curvature = bends[..., :size, None] * np.eye(size)
    for place, (i, j) in enumerate(itertools.combinations(range(size), 2), size):
        curvature[..., i, j] = curvature[..., j, i] = (bends[..., place] - bends[..., i] - bends[..., j]) / 2
    found, axes = np.linalg.eigh(curvature)
    root = axes / np.sqrt(np.clip(found, *_BENDS))[..., None, :]
    step = ((axes / np.maximum(found, _BENDS[0])[..., None, :]) @ axes.swapaxes(-1, -2) @ slope[..., None])[..., 0]
    gain = (step * slope).sum(axis=-1) / 2
    step *= _LONGEST_STEP / np.maximum(np.linalg.norm(step, axis=-1, keepdims=True), _LONGEST_STEP)
    step = np.where(heights[..., :1] > -np.inf, step, stencil[heights.argmax(axis=-1)])
    fitted = Gaussians(start.centre + (start.factor @ step[..., None])[..., 0], start.factor @ root)
    log_integral = heights[..., 0] + np.minimum(gain, _MOST_GAIN) + fitted.log_volume() + size / 2 * math.log(math.tau)
    is_settled = (gain < _SETTLED_GAIN) & ((found > _SETTLED_BENDS[0]) & (found < _SETTLED_BENDS[1])).all(axis=-1)
    return Pass(fitted, log_integral, is_settled)
