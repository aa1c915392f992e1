"""The coordinates in which a posterior is explored and sampled: normal scores, with its funnels and its skew taken out.

**Funnels.** A *latent* unknown is one whose prior uses others, as a random effect or a step of a walk does. How far the
latent positions y can stray depends on their spread, so no one step size or proposal suits them. Let the other
unknowns be given. Near a centre c, the prior of y is Gaussian, with residuals (y - mean) / sd = r + J (y - c). The
log-likelihood is near a parabola with slope g and curvature -H, the *site*. So y is near a Gaussian with

    precision = J' J + H = L L',        mean = c + precision^-1 (g - J' r),

and its coordinates are z = L' (y - mean), as in Kleppe (2019). Where the data say little this is the non-centred form,
where they say much it is the centred one, and in between it suits each effect by itself.

**Skew.** Each coordinate is then bent along a hyperbola, which shortens its longer tail. Mild skews multiply: with some
dozens of them, no Gaussian is a usable proposal.

Any such map is one-to-one and has an exact Jacobian. So a poor one slows a sampler, and cannot make it wrong.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..model import Model
from ..model.dependent_priors import DependentDistribution
from ..model.expressions import previous_of
from ..model.scores import LONGEST_STEP, NormalScores
from ..problem.rows import distinct

_WIDEST = 1e4  # times a prior's sd at the centre. A wider one is not followed, so that the precision stays factorable
_STEP = 0.1  # of those sds, for the slopes of the priors' means
_RIDGE = 1e-12  # of the diagonal, against rounding
_FLOATS = 2e6  # in the matrices of one batch


class Site(NamedTuple):
    centre: Any  # [unknown]: a position
    slope: Any  # [latent]: of the log-likelihood there
    curvature: Any  # [latent, unknown]: minus its second derivatives
    sd: Any  # [latent]: of their priors there


class Skew(NamedTuple):
    """point = x + amount * (sqrt((x - centre)^2 + width^2) - width). Each is [unknown], and |amount| < 1."""

    centre: Any
    width: Any
    amount: Any

    def applied(self, x: Any, xp: ModuleType) -> Any:
        return x + self.amount * (xp.hypot(x - self.centre, self.width) - self.width)

    def undone(self, point: Any, xp: ModuleType) -> Any:
        shifted, rest = point - self.centre + self.amount * self.width, 1 - self.amount**2
        return self.centre + (shifted - self.amount * xp.sqrt(shifted**2 + rest * self.width**2)) / rest

    def log_slope(self, x: Any, xp: ModuleType) -> Any:
        return xp.log1p(self.amount * (x - self.centre) / xp.hypot(x - self.centre, self.width)).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Latent:
    """Which unknowns are latent, and where J has entries. Its row has one for that unknown, and one for each probe."""

    places: np.ndarray  # in theta
    probes: np.ndarray  # [probe, unknown]: marks latent unknowns that are moved together, since no mean uses two
    columns: np.ndarray  # [latent, entry]. An entry that it lacks is 0, and repeats the first column

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """The flat place in J' J of each product of two entries of a row, and the same for J' r."""
        return (self.columns[:, :, None] * len(self.places) + self.columns[:, None]).ravel(), self.columns.ravel()

    @staticmethod
    def of(model: Model) -> "Latent":
        """One that sets a spread is not latent: it would make a funnel of its own."""
        priors = [block.prior for block in model.blocks.values() if isinstance(block.prior, DependentDistribution)]
        spreads = frozenset().union(*(prior.spread_names for prior in priors))
        blocks = [x for x in model.blocks.values() if x.used and not {x.name, previous_of(x.name)} & spreads]
        places = np.array([place for block in blocks for place in range(block.first, block.places.stop)], int)
        is_used, probe_of = model.prior.uses()[np.ix_(places, places)], np.zeros(len(places), int)
        for index, is_rival in enumerate(1.0 * is_used.T @ is_used > 0):
            probe_of[index] = np.setdiff1d(np.arange(index + 1), probe_of[:index][is_rival[:index]])[0]
        row, used = np.nonzero(is_used)
        probes = np.zeros((probe_of[used].max(initial=-1) + 1, len(model.unknowns)))
        columns = np.tile(np.arange(len(places))[:, None], (1, 1 + len(probes)))
        probes[probe_of[used], places[used]], columns[row, 1 + probe_of[used]] = 1.0, used
        return Latent(places, probes, columns)


class Coordinates:
    """With no latent unknown and no skew, points are normal scores. Before data, their prior is standard normal."""

    def __init__(
        self, scores: NormalScores, latent: Latent | None = None, site: Site | None = None, skew: Skew | None = None
    ) -> None:
        self.scores, self.model, self.latent, self.site, self.skew = scores, scores.model, latent, site, skew
        self.is_latent = np.isin(np.arange(len(self.model.unknowns)), latent.places if latent else [])
        self._rank = np.maximum(np.cumsum(self.is_latent) - 1, 0)  # among the latent ones
        self.is_plain = latent is None and skew is None

    @staticmethod
    def before_data(scores: NormalScores) -> "Coordinates":
        if not len((latent := Latent.of(scores.model)).places):
            return Coordinates(scores)
        centre, count = scores.position(np.zeros(len(scores.model.unknowns))), len(latent.places)
        sd = scores.model.prior.rough_moments(centre)[1][latent.places]
        return Coordinates(scores, latent, Site(centre, np.zeros(count), np.zeros((count, len(centre))), sd))

    def _gaussian(self, position: Any, xp: ModuleType) -> tuple[Any, Any]:
        """The mean [row, latent] and L [row, latent, latent], given the other unknowns in `position` [row, unknown]."""
        assert self.latent and self.site
        places, columns, site, count = self.latent.places, self.latent.columns, self.site, len(position)
        steps = _STEP * xp.asarray(site.sd)
        moves = np.vstack([0 * self.is_latent, self.latent.probes]) * steps[self._rank]
        probed = xp.where(self.is_latent, site.centre, position)[:, None] + moves
        means, sds = (xp.swapaxes(x[..., places], 1, 2) for x in self.model.prior.rough_moments(probed, xp))
        sd = xp.minimum(sds[..., :1], _WIDEST * site.sd[:, None])
        follows = (means - means[..., :1]) / steps[columns]
        entries = (np.eye(columns.shape[1])[0] - follows) / sd
        # About 0 and not about the centre, so that effects whose spread is all but 0 keep their digits.
        offsets = (means[..., :1] - (follows * site.centre[places][columns]).sum(axis=2, keepdims=True)) / sd
        entries = xp.where(xp.isfinite(entries**2).all(axis=2, keepdims=True), entries, np.eye(columns.shape[1])[0])
        pull = site.slope - (xp.where(self.is_latent, 0.0, position) - site.centre) @ site.curvature.T
        pull = _added_at(pull, self.latent.pairs[1], entries * offsets, xp)
        products = entries[..., None] * entries[..., None, :] * (1 + _RIDGE * np.eye(columns.shape[1]))
        precision = _added_at(
            xp.tile(site.curvature[:, places].ravel(), (count, 1)), self.latent.pairs[0], products, xp
        )
        factor = xp.linalg.cholesky(precision.reshape(count, len(places), len(places)))
        return _solved(factor, _solved(factor, pull, xp), xp, is_transposed=True), factor

    def _exchanged(self, position: Any, given: Any, xp: ModuleType, are_positions: bool) -> tuple[Any, Any]:
        """The latent part of `given`, from positions to coordinates or back; and the log Jacobian of those in these."""
        assert self.latent
        places, shape = self.latent.places, given.shape

        def exchanged(position: Any, given: Any) -> tuple[Any, Any]:
            if xp is np:  # the points of a stencil mostly differ in latent unknowns alone
                first, kind = distinct(position[:, ~self.is_latent])
                is_shared = 2 * len(first) < len(kind)
                mean, factor = self._gaussian(position[first] if is_shared else position, np)
                mean, factor = (mean[kind], factor[kind]) if is_shared else (mean, factor)
            else:
                mean, factor = self._gaussian(position, xp)
            own = given[:, places]
            own = ((own - mean)[:, None] @ factor)[:, 0] if are_positions else mean + _solved(factor, own, xp, True)
            spread = own[:, self._rank]
            return spread, -xp.log(xp.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)

        flat = [x.reshape(-1, shape[-1]) for x in (position, given)]
        batches = 1 + int(len(flat[0]) * len(places) ** 2 / _FLOATS) if xp is np else 1
        with np.errstate(all="ignore"):
            parts = list(map(exchanged, *(xp.array_split(x, batches) for x in flat)))
        own, log_jacobian = (xp.concatenate(field) for field in zip(*parts))
        return own.reshape(shape), log_jacobian.reshape(shape[:-1])

    def _log_slopes(self, straight: Any, xp: ModuleType, is_smooth: bool) -> Any:
        slopes = self.scores.smooth_log_slope(straight, xp) if is_smooth else xp.log(self.scores.slope(straight, xp))
        return xp.where(self.is_latent, 0.0, slopes).sum(axis=-1) - (
            self.skew.log_slope(straight, xp) if self.skew else 0
        )

    def placed(self, points: Any, xp: ModuleType = np, is_smooth: bool = False) -> tuple[Any, Any]:
        """The position, and its log Jacobian in the point. That is exact, or else smoothed for a search.

        Under JAX it is exact and has the slope of the smoothed one.
        """
        straight = self.skew.undone(points, xp) if self.skew else points
        position, log_jacobian = self.scores.position(straight, xp), self._log_slopes(straight, xp, is_smooth)
        if xp is not np:
            smooth = self._log_slopes(straight, xp, True)
            log_jacobian = smooth + lax.stop_gradient(log_jacobian - smooth)
        if not self.latent:
            return position, log_jacobian
        own, log_volume = self._exchanged(position, straight, xp, are_positions=False)
        return xp.where(self.is_latent, own, position), log_jacobian + log_volume

    def located(self, position: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """The point, and the same log Jacobian."""
        straight, log_volume = self.scores.of_position(position, xp), 0.0
        if self.latent:
            own, log_volume = self._exchanged(position, position, xp, are_positions=True)
            straight = xp.where(self.is_latent, own, straight)
        points = self.skew.applied(straight, xp) if self.skew else straight
        return points, self._log_slopes(straight, xp, False) + log_volume

    def position(self, points: Any, xp: ModuleType = np) -> Any:
        return self.scores.position(points, xp) if self.is_plain else self.placed(points, xp)[0]

    def theta(self, points: np.ndarray) -> np.ndarray:
        return self.scores.evaluable(self.model.theta_at(self.position(points)))

    def with_prior(self, points: np.ndarray, is_smooth: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The position, and the log prior density of the point."""
        position, log_jacobian = self.placed(points, np, is_smooth)
        return position, np.nan_to_num(self.model.log_prior_at(position) + log_jacobian, nan=-np.inf, neginf=-np.inf)

    def of_scores(self, scores: np.ndarray) -> np.ndarray:
        return scores if self.is_plain or not scores.size else self.located(self.scores.position(scores))[0]

    def as_scores(self, points: np.ndarray) -> np.ndarray:
        return points if self.is_plain or not points.size else self.scores.of_position(self.position(points))

    def longest_step(self, points: np.ndarray) -> np.ndarray:
        """Of a search."""
        by_scores = self.scores.longest_step(self.skew.undone(points, np) if self.skew else points)
        return np.where(self.is_latent, LONGEST_STEP * np.maximum(np.abs(points), 1.0), by_scores)


def _added_at(rows: Any, places: np.ndarray, terms: Any, xp: ModuleType) -> Any:
    """`rows` [row, place], with the `terms` [row, ...] added at these places."""
    if xp is jnp:
        return rows.at[:, places].add(terms.reshape(len(rows), -1))
    np.add.at(rows.reshape(-1), (np.arange(len(rows))[:, None] * rows.shape[1] + places).ravel(), terms.ravel())
    return rows


def _solved(factor: Any, vectors: Any, xp: ModuleType, is_transposed: bool = False) -> Any:
    """L^-1 or L'^-1 times each vector [row, latent]."""
    if xp is jnp:
        return jax.scipy.linalg.solve_triangular(factor, vectors[..., None], int(is_transposed), lower=True)[..., 0]
    found, size = np.array(vectors), vectors.shape[1]
    for index in reversed(range(size)) if is_transposed else range(size):  # NumPy has no batched triangular solver
        done = slice(index + 1, None) if is_transposed else slice(index)
        row = factor[:, done, index] if is_transposed else factor[:, index, done]
        found[:, index] = (found[:, index] - np.einsum("ri,ri->r", row, found[:, done])) / factor[:, index, index]
    return found
