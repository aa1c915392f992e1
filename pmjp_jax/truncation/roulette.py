"""The random-truncation estimator of the likelihood (Georgoulas, Hillston and Sanguinetti, 2017).

With F(l) the likelihood on the sets of level l, and a random last level L, the estimate is
F(0) + sum over 0 < l <= L of (F(l) - F(l - 1)) / P(L >= l). The sets are nested, so no term is negative.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import LimitError, ModelError
from ..estimator import INVALID, OVERFLOW, TOO_COSTLY, UNSETTLED, Estimates, is_rejected
from ..precision import require_float64
from ..solvers.batching import differentiable
from ..solvers.uniformisation import Series
from .filter import costs
from .filter.batches import lanes_of, prepare
from .filter.fixed import FixedTruncation
from .filter.forward import log_factors, total
from .filter.plan import Plan, build_plan
from .sets.growth import TUNING
from .sets.nested import NestedTruncations, PaperTruncations
from .sets.projection import Projection
from .sets.state_sets import reaches_every_factor
from .stopping import StoppingLaw, levels_to_hold

_WORTH_BATCHING = 12  # solves of one level; fewer are done sooner one by one, in NumPy
_MOST_BATCHED = 3  # levels; higher ones are too large to compile for
_USES, _USES_FALL = 8000, 25  # estimates in a usual run, and the factor by which each level is rarer, for packing
_LIKELY_REPEATS = 3  # a run is often repeated or extended, which adds to the worth of compiling
# Level 0 stops its series early, at this error for each segment or shared among them. That needs a compiled plan,
# which tiny problems and minor regions do not repay.
_EARLY_STOP, _EARLY_STOP_SHARED, _EARLY_STOP_WORK = 5e-3, 0.04, 3e4
_COMMON = 1 / 33  # a level drawn at least so often is met many times in any useful run


def telescope(log_values: Any, level: Any, law: StoppingLaw, xp: ModuleType = np) -> Any:
    """The log estimate, from log F along the last axis. Entries past `level` are ignored."""
    levels = np.arange(log_values.shape[-1])
    taken = levels <= level[..., None]
    top = xp.where(taken, log_values, -xp.inf).max(axis=-1, keepdims=True)
    top = xp.where(top > -xp.inf, top, 0.0)
    steps = xp.diff(xp.exp(xp.where(taken, log_values, -xp.inf) - top), axis=-1, prepend=0.0)
    ratio = xp.where(taken, steps * np.exp(-np.maximum(law.log_survival(levels), -700.0)), 0.0).sum(axis=-1)
    return xp.where(ratio > 0, xp.log(xp.where(ratio > 0, ratio, 1.0)) + top[..., 0], -xp.inf)


def _settled(status: Any) -> Any:
    """No level makes up for a stationary law's set, so where that is too small the estimate is out of reach."""
    return status | TOO_COSTLY * (status & (UNSETTLED | INVALID) == UNSETTLED).astype(status.dtype)


class Roulette:
    """An `Estimator` whose auxiliary variable is the last level.

    On tuned truncations one level telescopes the whole product over segments. On the paper's, each
    segment draws its own. Either way equal segments share solves but never an estimate, whose power would be biased.
    """

    def __init__(
        self,
        truncations: NestedTruncations,
        law: StoppingLaw,
        typical: np.ndarray,
        log_space: Sequence[bool] | None = None,
        share: float = 1.0,
    ) -> None:
        """`share` is that of a run's estimates which it will give."""
        self.truncations, self.law, self.problem = truncations, law, truncations.problem
        self.typical, self.log_space, self.share = typical, log_space, share
        self.per_segment = isinstance(truncations, PaperTruncations)
        self.shape: tuple[int, ...] = (len(self.problem.segments),) if self.per_segment else ()
        self._batched_levels = 2
        self._fixed: dict[int, FixedTruncation] = {}
        self._functions: dict[int, Callable[..., tuple[Array, Array]]] = {}

    @property
    def work(self) -> float:
        return self.fixed(0).work

    @property
    def is_random(self) -> bool:
        return not self.truncations.is_last(0)

    def auxiliary(self, exponentials: Any, xp: ModuleType = np) -> Any:
        return self.law.level_at(exponentials, xp)

    def level(self, auxiliary: Any) -> Any:
        return auxiliary

    def first_auxiliary(self) -> np.ndarray:
        return np.full(self.shape, self.first_level(), np.int32)

    def capacity(self, at_least: int | None = None) -> int:
        """The number of levels to hold, which is fewer than asked if those exhaust the space."""
        wanted = at_least or max(levels_to_hold(self.law, int(np.prod(self.shape))), self.first_level() + 1)
        return next((level + 1 for level in range(wanted) if self.truncations.is_last(level)), wanted)

    def first_level(self) -> int:
        """Where a chain starts: any level would be valid, and this is the lowest that holds a path."""
        return next(
            level for level in itertools.count() if all(map(reaches_every_factor, self.truncations.state_sets(level)))
        )

    def overflows(self, levels: Array, capacity: int) -> Array:
        return (levels.max(initial=0) >= capacity) & (not self.truncations.is_last(capacity - 1))

    def fixed(self, level: int) -> FixedTruncation:
        if level not in self._fixed:
            state_sets, uses = self.truncations.state_sets(level), self.share * _USES / _USES_FALL**level + 1
            fixed = FixedTruncation(self.problem, state_sets, self.typical, Series(), self.log_space, uses)
            # Level 0 need only be a lower bound: level 1 makes up whatever a short series leaves out.
            if level == 0 and self.is_random and fixed.work * self.share**2 > _EARLY_STOP_WORK and not fixed.is_stiff:
                fixed.series = Series(
                    min(_EARLY_STOP, _EARLY_STOP_SHARED / len(self.problem.segments)), lower_bound=True
                )
            self._fixed[level] = fixed
        return self._fixed[level]

    def batched(self, capacity: int) -> tuple[Callable[[Array, Array], tuple[Array, Array]], int]:
        """The pure estimate and status for theta [lane, unknown] and levels, and how many lanes suit it."""
        if self.per_segment:
            levels = [self.truncations.state_sets(level) for level in range(capacity)]
            plan = build_plan(self.problem, levels, self.typical, Series(), self.log_space, _USES)
            return functools.partial(self._by_segment, plan, capacity), lanes_of(plan)
        plans = [self.fixed(level).plan for level in range(capacity)]
        return functools.partial(self._whole, plans), lanes_of(plans[-1])

    def log_estimate(self, theta: Array, auxiliary: Array, capacity: int) -> tuple[Array, Array]:
        if capacity not in self._functions:
            self._functions[capacity] = differentiable(*self.batched(capacity))
        value, status = self._functions[capacity](theta, auxiliary)
        return value, status | OVERFLOW * self.overflows(auxiliary, capacity)

    def _whole(self, plans: list[Plan], theta: Array, level: Array) -> tuple[Array, Array]:
        require_float64()

        def solve(plan: Plan) -> tuple[Array, Array]:
            values, status = log_factors(plan, theta)
            return total(values, self.problem.multiplicity, jnp), _settled(status)

        totals, status = [], jnp.zeros(len(theta), jnp.int32)
        idle = jnp.zeros(len(theta)), status
        for index, plan in enumerate(plans):
            needed = level >= index
            run = functools.partial(solve, plan)
            values, level_status = lax.cond(needed.any(), run, lambda: idle) if index else run()
            totals.append(values)
            status |= jnp.where(needed, level_status, 0)
        estimate = telescope(jnp.stack(totals, axis=-1), level, self.law, jnp)
        return jnp.where(is_rejected(status), -jnp.inf, estimate), status

    def _by_segment(self, plan: Plan, capacity: int, theta: Array, levels: Array) -> tuple[Array, Array]:
        require_float64()
        groups = np.array([segment.group for segment in self.problem.segments])
        values, status = log_factors(plan, theta, jax.ops.segment_max(levels.T, groups, len(self.problem.groups)).T)
        by_segment = values.reshape(len(theta), capacity, -1)[:, :, self.problem.segment_factors].swapaxes(1, 2)
        estimate = telescope(by_segment, levels, self.law, jnp).sum(axis=1)
        return jnp.where(is_rejected(status), -jnp.inf, estimate), status

    def prepare(self, estimates: float) -> int:
        often = int(self.law.level_at(np.log(max(estimates / _WORTH_BATCHING, 1.0)))) + 1
        self._batched_levels = max(self._batched_levels, min(often, _MOST_BATCHED))
        for level in range(self.capacity(self._batched_levels) if estimates else 0):
            self.fixed(level).expect(_LIKELY_REPEATS * estimates * math.exp(self.law.log_survival(level)))
            if self.fixed(level).series.lower_bound or self.fixed(level).is_compiled:
                prepare(plan := self.fixed(level).plan, lanes_of(plan))
        return costs.LANES

    def totals(self, level: int, theta: np.ndarray) -> Estimates:
        """log F(level) and the status, for each row of theta."""
        if level < self._batched_levels:
            fixed = self.fixed(level)
            # Where a series stops early depends on the packing, so only the plan gives the pure function's value.
            solved = fixed.by_plan(theta) if fixed.series.lower_bound else fixed.solve(theta, learns=False)
            return fixed.totals(solved), _settled(solved.status)
        return self.one_by_one(level, theta)

    def one_by_one(self, level: int, theta: np.ndarray) -> Estimates:
        values, status = np.zeros((len(theta), self.problem.factor_count)), np.zeros(len(theta), np.int32)
        for row, point in enumerate(theta):
            try:
                values[row] = Projection(self.problem, TUNING).log_factors_in(self.truncations.spaces(level), point)
            except ModelError:
                status[row] = INVALID
            except LimitError:
                status[row] = TOO_COSTLY
        return total(values, self.problem.multiplicity), status

    def log_attained(self, theta: np.ndarray) -> np.ndarray:
        fixed = self.fixed(self.capacity(int(self.law.level_at(np.array(-math.log(_COMMON)))) + 1) - 1)
        solved = fixed.solve(theta, learns=False)
        return fixed.totals(solved._replace(status=_settled(solved.status)))

    def _upper_levels(self, theta: np.ndarray, level: np.ndarray) -> Estimates:
        """log F [row, level] and a status per row, each level from 1 on solved for the rows that drew it."""
        values, status = np.zeros((len(theta), int(level.max()) + 1)), np.zeros(len(theta), np.int32)
        for index in range(1, values.shape[1]):
            if not len(rows := np.flatnonzero((level >= index) & ~is_rejected(status))):
                continue
            if self.truncations.is_last(index - 1):
                return values[:, :index], status
            values[rows, index], level_status = self.totals(index, theta[rows])
            status[rows] |= level_status
        return values, status

    def estimate_ahead(self, theta: np.ndarray, auxiliary: np.ndarray) -> Callable[[Any], Estimates]:
        """Levels above 0 are rare, so they fill batches only when all the rows are taken together."""
        upper, upper_status = self._upper_levels(theta, auxiliary)

        def estimate(rows: Any) -> Estimates:
            base, status = self.totals(0, theta[rows])
            status = status | upper_status[rows]
            values = np.where(is_rejected(status)[:, None], -np.inf, np.column_stack([base, upper[rows, 1:]]))
            return telescope(values, auxiliary[rows], self.law), status

        return estimate
