"""The particle filter as an `Estimator`. Its auxiliary variable is the key of all its random numbers."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..estimator import Estimates
from ..solvers.batching import from_lanes
from . import costs
from .batches import KEY_RANGE, Filters, estimates_of, new_keys
from .calibration import Calibration
from .filter import SUMMED, filter_program


class KeyedEstimator:
    """What estimators share whose auxiliary variable is a random key, and which have no levels."""

    shape: tuple[int, ...] = (2,)

    def auxiliary(self, exponentials: Any, xp: ModuleType = np) -> Any:
        return xp.floor(xp.exp(-exponentials) * (KEY_RANGE - 1)).astype(np.int32)

    def level(self, auxiliary: Any) -> Any:
        return 0 * auxiliary[..., 0]

    def first_auxiliary(self) -> np.ndarray:
        return np.zeros(self.shape, np.int32)

    def capacity(self, at_least: int | None = None) -> int:
        """The effort is fixed before an estimate begins, so nothing can overflow."""
        return 0


class ParticleEstimator(KeyedEstimator):
    engine = "particles"

    def __init__(self, filters: Filters, calibration: Calibration) -> None:
        self.filters, self.calibration, self.problem = filters, calibration, filters.problem
        self.effort, self.work = calibration.effort, calibration.work

    def log_estimate(self, theta: Array, auxiliary: Array, capacity: int) -> tuple[Array, Array]:
        return self._pure(theta, auxiliary)

    @functools.cached_property
    def _pure(self) -> Callable[..., tuple[Array, Array]]:
        filters, (shape, lanes) = self.filters, self.filters.shape(self.effort)
        typical = float(np.median(self.effort.particles))

        def batched(theta: Array, keys: Array) -> Estimates:
            # With few filters, more particles move together, as far as a typical stage has them.
            group = int(2 ** np.floor(np.log2(np.clip(costs.LANES / len(theta), 1, min(typical, 4 * SUMMED)))))
            shared = tuple(type(x)(*map(jnp.asarray, x)) for x in (filters.stages, filters.padded(self.effort)))
            task = theta, jnp.hstack([keys, keys])
            filtered = filter_program(filters.network, shape._replace(group=group), shared, task).filtered  # type: ignore[arg-type]
            return estimates_of(filtered.log_estimate, filtered.is_invalid, jnp)

        return from_lanes(batched, lanes)

    @property
    def together(self) -> int:
        return costs.SORTED_BATCHES * self.filters.shape(self.effort)[1]

    def log_attained(self, theta: np.ndarray) -> np.ndarray:
        """One estimate for each row: only their mean is what a run attains."""
        return self.filters.estimate(self.effort, theta, new_keys(np.random.default_rng(0), len(theta)))[0]

    def estimate_ahead(self, theta: np.ndarray, auxiliary: np.ndarray) -> Callable[[Any], Estimates]:
        return lambda index: self.filters.estimate(self.effort, theta[index], auxiliary[index])
