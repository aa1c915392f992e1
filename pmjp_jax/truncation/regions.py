"""State sets that follow the parameters: a roulette for each region of the parameter space.

The estimate stays unbiased under any rule that picks nested sets by the parameters alone, since each roulette is
unbiased everywhere. Regions only spare the bulk of a posterior the cost of the sets that its far ends need.
"""

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..estimator import OVERFLOW, Estimates
from ..model.scores import NormalScores
from ..solvers.batching import differentiable
from .roulette import Roulette


class Partition(NamedTuple):
    """A point belongs to the region of the nearest anchor."""

    scores: NormalScores
    anchors: np.ndarray  # [anchor, unknown], as scores
    regions: np.ndarray  # [anchor]
    scale: np.ndarray  # [unknown]

    def distances(self, theta: Any, xp: ModuleType = np) -> Any:
        """Squared, [..., anchor]."""
        return (((self.scores.of_theta(theta, xp)[..., None, :] - self.anchors) / self.scale) ** 2).sum(axis=-1)

    def region_of(self, theta: Any, xp: ModuleType = np) -> Any:
        return xp.asarray(self.regions)[self.distances(theta, xp).argmin(axis=-1)]


class RegionalRoulette:
    """An `Estimator`. The roulettes share a stopping law. `common` builds one whose sets serve all the regions."""

    shape: tuple[int, ...] = ()

    def __init__(
        self, roulettes: Sequence[Roulette], partition: Partition, shares: np.ndarray, common: Callable[[], Roulette]
    ) -> None:
        self.roulettes, self.partition, self.shares, self.common = roulettes, partition, shares, functools.cache(common)
        self.problem, self.law = roulettes[0].problem, roulettes[0].law
        self._functions: dict[int, Callable[..., tuple[Array, Array]]] = {}

    @property
    def work(self) -> float:
        return float(self.shares @ [roulette.work for roulette in self.roulettes])

    @property
    def is_random(self) -> bool:
        return any(roulette.is_random for roulette in self.roulettes)

    def auxiliary(self, exponentials: Any, xp: ModuleType = np) -> Any:
        return self.law.level_at(exponentials, xp)

    def level(self, auxiliary: Any) -> Any:
        return auxiliary

    def first_auxiliary(self) -> np.ndarray:
        return np.max([roulette.first_auxiliary() for roulette in self.roulettes], axis=0)

    def capacity(self, at_least: int | None = None) -> int:
        return max(roulette.capacity(at_least) for roulette in self.roulettes)

    def log_estimate(self, theta: Array, auxiliary: Array, capacity: int) -> tuple[Array, Array]:
        if capacity not in self._functions:
            functions, lanes = zip(*(roulette.batched(roulette.capacity(capacity)) for roulette in self.roulettes))
            self._functions[capacity] = differentiable(
                functools.partial(self._batched, functions, capacity), min(lanes)
            )
        return self._functions[capacity](theta, auxiliary)

    def _batched(self, functions: Sequence[Callable], capacity: int, theta: Array, level: Array) -> tuple[Array, Array]:
        region = self.partition.region_of(lax.stop_gradient(theta), jnp)
        value, status = idle = jnp.zeros(len(theta)), jnp.zeros(len(theta), jnp.int32)
        for index, (roulette, function) in enumerate(zip(self.roulettes, functions)):
            is_here = region == index
            # Lanes from other regions solve something cheap, which is dropped.
            arguments = jnp.where(is_here[:, None], theta, roulette.typical), jnp.where(is_here, level, 0)
            found, flags = lax.cond(is_here.any(), function, lambda *_: idle, *arguments)
            flags |= OVERFLOW * ((level >= capacity) & (not roulette.truncations.is_last(capacity - 1)))
            value, status = jnp.where(is_here, found, value), jnp.where(is_here, flags, status)
        return value, status

    def prepare(self, estimates: float) -> int:
        return min(roulette.prepare(share * estimates) for roulette, share in zip(self.roulettes, self.shares))

    def members(self, theta: np.ndarray) -> list[tuple[Roulette, np.ndarray]]:
        """Each roulette that has rows of theta in its region, with those rows."""
        region = self.partition.region_of(theta)
        return [(self.roulettes[index], np.flatnonzero(region == index)) for index in np.unique(region)]

    def log_attained(self, theta: np.ndarray) -> np.ndarray:
        values = np.empty(len(theta))
        for roulette, rows in self.members(theta):
            values[rows] = roulette.log_attained(theta[rows])
        return values

    def estimate_ahead(self, theta: np.ndarray, auxiliary: np.ndarray) -> Callable[[Any], Estimates]:
        parts = [
            (rows, roulette.estimate_ahead(theta[rows], auxiliary[rows])) for roulette, rows in self.members(theta)
        ]

        def estimate(index: Any) -> Estimates:
            wanted = np.arange(len(theta))[index]
            values, status = np.empty(len(wanted)), np.empty(len(wanted), np.int32)
            for rows, own in parts:
                if (is_here := np.isin(wanted, rows)).any():
                    values[is_here], status[is_here] = own(np.searchsorted(rows, wanted[is_here]))
            return values, status

        return estimate


def common_roulette(estimator: object) -> Roulette:
    """One roulette for the whole posterior, as a path update and the proposals to it need."""
    roulette = estimator.common() if isinstance(estimator, RegionalRoulette) else estimator
    assert isinstance(roulette, Roulette)
    return roulette
