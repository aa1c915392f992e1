"""The nodes of each series' integral over its own parameters x: a randomly shifted lattice, bent to a density q.

    estimate = mean over nodes of prior(x) likelihood(x) / q(x)

The shift (Cranley and Patterson, 1976) makes that unbiased for any q, and a q near the posterior makes it precise.
It is a mixture. Each component lies at the prior times a *site*: a Gaussian that stands for a part of the likelihood.
The first site is Laplace's, at the nearest of some shared parameter sets, the *anchors*. Further ones cover what that
leaves out, such as another mode or the far side of a step.
"""

import functools
import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..model.scores import NormalScores
from ..simulation.streams import uniforms_of
from .members import Members

LOGISTIC_SCALE = 0.85  # in sds. A component is logistic along each axis, for tails that are heavier than a Gaussian's
# A node whose prior weight is below this share of its centre's faces Russian roulette, since it may be costly.
_FAINT = 3e-3
_FIRST_SD = 1.0  # of a logarithm, before any site is known


class Gaussians(NamedTuple):
    centre: Any  # [row, series, parameter], or for a mixture [row, component, series, parameter]
    factor: Any  # [..., parameter, parameter]: of the covariance

    def at(self, offsets: Any) -> Any:
        """[row, node, series, parameter], from offsets that end in [node, series or 1, parameter]."""
        return self.centre[:, None] + (self.factor[:, None] * offsets[..., None, :]).sum(axis=-1)

    def log_volume(self, xp: ModuleType = np) -> Any:
        return xp.linalg.slogdet(self.factor)[1]


class Sites(NamedTuple):
    """exp(pull . x - x . precision . x / 2). Both begin with [anchor or component, series]."""

    precision: Any
    pull: Any

    @staticmethod
    def giving(fitted: Gaussians, mean: np.ndarray, sd: np.ndarray) -> "Sites":
        """Under a prior with this `mean` and `sd`. No site makes anything wider than the prior."""
        relative = fitted.factor / sd[..., None]
        bends, axes = np.linalg.eigh(np.linalg.inv(relative @ relative.swapaxes(-1, -2)))
        precision = (axes * np.maximum(bends - 1, 0.0)[..., None, :]) @ axes.swapaxes(-1, -2)
        precision /= sd[..., None] * sd[..., None, :]
        return Sites(precision, (precision @ fitted.centre[..., None])[..., 0] + (fitted.centre - mean) / sd**2)

    def times_prior(self, mean: Any, sd: Any, xp: ModuleType) -> Gaussians:
        # In units of the prior, so that a very narrow one does no harm.
        covariance = xp.linalg.inv(np.eye(sd.shape[-1]) + self.precision * sd[..., None] * sd[..., None, :])
        pull = sd * (self.pull - (self.precision * mean[..., None, :]).sum(axis=-1))
        factor = xp.linalg.cholesky((covariance + xp.swapaxes(covariance, -1, -2)) / 2)
        return Gaussians(mean + sd * (covariance * pull[..., None, :]).sum(axis=-1), sd[..., None] * factor)


class Drawn(NamedTuple):
    theta: Any  # [row, node, unknown]: expanded
    log_weights: Any  # [row, node, series]: log(prior / q / number of nodes)
    spare: Any  # [row, series]: a uniform, with which to pick a node
    positions: Any  # [row, node, series, parameter]


@functools.cache
def _generator(count: int, size: int) -> np.ndarray:
    """The Korobov lattice with the least worst-case error for smooth integrands."""
    vectors = np.array([[pow(base, axis, count) for axis in range(size)] for base in range(1, min(count, 400))])
    points = np.arange(count)[:, None, None] * vectors % count / count
    return vectors[(1 + math.pi**2 * (points**2 - points + 1 / 6)).prod(axis=2).sum(axis=0).argmin()]


def shifted_lattice(count: int, uniforms: Any, xp: ModuleType = np) -> Any:
    """[row, node, series, parameter] in the unit cube, from `uniforms` [row, 1, series, parameter]."""
    size = uniforms.shape[-1]
    lattice = np.arange(count)[:, None, None] * _generator(count, size) % count / count
    # Along the first axis a shift of one spacing is as good as any, and keeps nodes of like cost together.
    return _inside((lattice + uniforms / np.where(np.arange(size), 1, count)) % 1, xp)


def _inside(levels: Any, xp: ModuleType) -> Any:
    return xp.clip(levels, 2.0**-53, 1 - 2.0**-53)


class Nodes(NamedTuple):
    members: Members
    scores: NormalScores
    relevance: np.ndarray  # [unknown]: the weight of each in the distance to an anchor
    number: int
    anchors: Any = None  # [anchor, unknown], as scores
    sites: Sites | None = None  # at those
    further: Sites | None = None
    shares: Any = None  # [component, series] of the nodes, where there are further sites

    def gaussians(self, theta: Any, xp: ModuleType = np) -> Gaussians:
        """The first component."""
        mean, sd = self.members.rough(theta, xp)
        if self.sites is None:
            is_linear = np.array([prior.is_linear for prior in self.members.model.series_priors.values()])
            sd = xp.where(is_linear, sd, xp.minimum(sd, _FIRST_SD))
            return Gaussians(mean, sd[..., None] * np.eye(self.members.size))
        own = self.scores.of_theta(theta, xp) if theta.shape[1] else theta
        nearest = (((own[:, None] - self.anchors) * self.relevance) ** 2).sum(axis=2).argmin(axis=1)
        return Sites(*(xp.asarray(x)[nearest] for x in self.sites)).times_prior(mean, sd, xp)

    def components(self, theta: Any, xp: ModuleType = np, first: Gaussians | None = None) -> Gaussians:
        parts = [Gaussians(*(x[:, None] for x in first or self.gaussians(theta, xp)))]
        if self.further:
            mean, sd = (x[:, None] for x in self.members.rough(theta, xp))
            parts.append(self.further.times_prior(mean, sd, xp))
        return Gaussians(*(xp.concatenate(field, axis=1) for field in zip(*parts)))

    @property
    def component_shares(self) -> np.ndarray:
        return self.shares if self.further else np.ones((1, self.members.count))

    def with_anchors(self, theta: np.ndarray, fitted: Gaussians, keeps: bool) -> "Nodes":
        """Sites that give these Gaussians at these parameters."""
        anchors = self.scores.of_theta(theta) if theta.shape[1] else theta
        sites = Sites.giving(fitted, *self.members.rough(theta))
        if keeps and self.sites:
            anchors, sites = np.vstack([anchors, self.anchors]), Sites(*map(np.concatenate, zip(sites, self.sites)))
        return self._replace(anchors=anchors, sites=sites)

    def sizing_points(self, theta: np.ndarray, reach: float, fitted: Gaussians | None = None) -> np.ndarray:
        """Expanded thetas: for each row and component the centres, and so many sds along each axis and the diagonal."""
        size, components = self.members.size, self.components(theta, first=fitted)
        directions = np.vstack([np.eye(size), np.ones((int(size > 1), size)) / math.sqrt(size)])
        # A series that has no use for a component repeats its first.
        which = np.arange(len(self.component_shares))[:, None] * (self.component_shares > 0)
        used = Gaussians(*(np.concatenate(x[:, which, np.arange(self.members.count)]) for x in components))
        positions = used.at(reach * np.vstack([np.zeros(size), directions, -directions])[:, None])
        return np.concatenate(self.members.at(np.repeat(theta, len(which), axis=0)[:, None], positions)[0])

    def log_terms(self, components: Gaussians, positions: Any, xp: ModuleType = np) -> Any:
        """[row, node, component, series]: each component's part of log q, at `positions` [row, node, series, ...]."""
        offsets = positions[:, :, None] - components.centre[:, None]
        white = (xp.linalg.inv(components.factor)[:, None] * offsets[..., None, :]).sum(axis=-1) / LOGISTIC_SCALE
        log_density = (white - 2 * xp.logaddexp(0.0, white) - math.log(LOGISTIC_SCALE)).sum(axis=-1)
        with np.errstate(divide="ignore"):
            return log_density - components.log_volume(xp)[:, None] + np.log(self.component_shares)

    def drawn(self, theta: Any, keys: Any, xp: ModuleType = np) -> Drawn:
        """The first axis of the lattice is divided among the components by their shares."""
        members, components, shares = self.members, self.components(theta, xp), self.component_shares
        uniforms = uniforms_of(keys, members.count * (members.size + 2), xp).reshape(len(theta), 1, members.count, -1)
        levels, series, ends = (
            shifted_lattice(self.number, uniforms[..., 2:], xp),
            np.arange(members.count),
            shares.cumsum(0),
        )
        which = (levels[:, :, None, :, 0] * ends[-1] >= ends[:-1]).sum(axis=2)
        share, end = (xp.asarray(x)[which, series] for x in (shares, ends))
        within = _inside(1 + (levels[..., 0] * ends[-1] - end) / share, xp)
        levels = xp.concatenate([within[..., None], levels[..., 1:]], axis=-1)
        centre, factor = (x[np.arange(len(theta))[:, None, None], which, series] for x in components)
        positions = centre + (factor * LOGISTIC_SCALE * (xp.log(levels) - xp.log1p(-levels))[..., None, :]).sum(axis=-1)

        log_prior, at_centre = (members.at(theta[:, None], x, xp)[1] for x in (positions, centre))
        log_relative = log_prior - at_centre - xp.log(4 * levels * (1 - levels)).sum(axis=-1)
        log_chance = xp.minimum(xp.nan_to_num(log_relative - math.log(_FAINT)), 0.0)
        is_kept = xp.log(uniforms[..., 0]) < log_chance
        log_terms = self.log_terms(components, positions, xp)
        top = log_terms.max(axis=2)
        log_weights = log_prior - top - xp.log(xp.exp(log_terms - top[:, :, None]).sum(axis=2) * self.number)
        return Drawn(
            members.at(theta[:, None], xp.where(is_kept[..., None], positions, centre), xp)[0],
            xp.where(is_kept, log_weights - log_chance, -xp.inf),
            uniforms[:, 0, :, 1],
            positions,
        )
