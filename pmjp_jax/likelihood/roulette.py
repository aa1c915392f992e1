"""The unbiased estimator of the likelihood.

With F(l) the likelihood on the sets of level l, and a random last level L, the estimate is
F(0) + sum over 0 < l <= L of (F(l) - F(l - 1)) / P(L >= l). The sets are nested, so no term is negative.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import LimitError, ModelError
from ..precision import require_float64
from ..solvers.batching import from_lanes
from ..solvers.uniformisation import Series
from ..spaces.blocks import reaches_every_ending
from ..spaces.ladders import BoxLadder, PaperLadder
from ..spaces.survey import TUNING, Survey
from .batches import evaluate_many, lanes_of, prepare
from .filter import INVALID, TOO_COSTLY, is_rejected, log_endings, total
from .plan import Plan, build_plan
from .stopping import StoppingLaw, levels_to_hold

Solved = tuple[np.ndarray, np.ndarray]  # values, and a status per row
_WORTH_COMPILING = 12  # solves of one level; fewer are done sooner on the host


def telescope(log_values: Any, level: Any, law: StoppingLaw, xp: ModuleType = np) -> Any:
    """The log estimate, from log F along the last axis. Entries past `level` are ignored."""
    levels = np.arange(log_values.shape[-1])
    taken = levels <= level[..., None]
    top = xp.where(taken, log_values, -xp.inf).max(axis=-1, keepdims=True)
    top = xp.where(top > -xp.inf, top, 0.0)
    steps = xp.diff(xp.exp(xp.where(taken, log_values, -xp.inf) - top), axis=-1, prepend=0.0)
    ratio = xp.where(taken, steps * np.exp(-np.maximum(law.log_survival(levels), -700.0)), 0.0).sum(axis=-1)
    return xp.where(ratio > 0, xp.log(xp.where(ratio > 0, ratio, 1.0)) + top[..., 0], -xp.inf)


def differentiable(batched: Callable[..., tuple[Array, Any]], lanes: int) -> Callable[..., tuple[Array, Any]]:
    """From a function (theta [lane, unknown], ...) -> (values, extras), one of a single theta for `vmap` and `grad`."""

    def with_slopes(theta: Array, *others: Any) -> tuple[tuple[Array, Any], Array]:
        values, pull_back, extras = jax.vjp(lambda x: batched(x, *others), theta, has_aux=True)
        return (values, extras), pull_back(jnp.ones_like(values))[0]

    # The derivative holds more vectors a lane than the value does.
    value, value_and_slope = from_lanes(batched, lanes), from_lanes(with_slopes, max(1, lanes // 2))

    @jax.custom_jvp
    def function(theta: Array, *others: Any) -> tuple[Array, Any]:
        return value(theta, *others)

    @function.defjvp
    def tangent(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        (result, extras), slope = value_and_slope(*primals)
        still = jax.tree.map(
            lambda x: jnp.zeros_like(x) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0), extras
        )
        return (result, extras), (slope @ tangents[0], still)

    return function


class Roulette:
    """The estimator on a ladder.

    On a tuned ladder one level telescopes the whole product over segments. On the paper's ladder each
    segment draws its own. Either way equal segments share solves but never an estimate, whose power would be biased.
    """

    def __init__(
        self, ladder: BoxLadder, law: StoppingLaw, typical: np.ndarray, log_space: Sequence[bool] | None = None
    ) -> None:
        self.ladder, self.law, self.problem = ladder, law, ladder.problem
        self.typical, self.log_space = typical, log_space
        self.per_segment = isinstance(ladder, PaperLadder)
        self.shape = (len(self.problem.segments),) if self.per_segment else ()
        # Below this log prior density a proposal's chance is exactly 0 in float64, so it needs no solve.
        self.hopeless = -np.inf
        self._compiled_levels = 2
        self._plans: dict[int, Plan] = {}
        self._functions: dict[int, Callable[..., tuple[Array, Array]]] = {}

    def capacity(self, wanted: int | None = None) -> int:
        """The number of levels to hold: `wanted` or a default, and fewer if those exhaust the space."""
        wanted = wanted or max(levels_to_hold(self.law, int(np.prod(self.shape))), self.first_level() + 1)
        return next((level + 1 for level in range(wanted) if self.ladder.is_last(level)), wanted)

    def first_level(self) -> int:
        """Where a chain starts: any level would be valid, and this is the lowest that holds a path."""
        return next(level for level in itertools.count() if all(map(reaches_every_ending, self.ladder.blocks(level))))

    def draw_levels(self, key: Array) -> Array:
        return self.law.level_at(jax.random.exponential(key, self.shape), jnp)

    def overflows(self, levels: Array, capacity: int) -> Array:
        return (levels.max(initial=0) >= capacity) & (not self.ladder.is_last(capacity - 1))

    def plan(self, level: int) -> Plan:
        if level not in self._plans:
            # Level 0 need only be a lower bound: level 1 makes up whatever a short series leaves out.
            is_bound = level == 0 and not self.ladder.is_last(0)
            series = Series(min(5e-3, 0.04 / len(self.problem.segments)), lower_bound=True) if is_bound else Series()
            self._plans[level] = self._build([level], series)
        return self._plans[level]

    def reuse(self, level: int, plan: Plan) -> None:
        """Take an already compiled plan on this level's states, unless it was packed for quite other rates."""
        own = self.plan(level)
        alike = [group.series is None for group in own.groups] == [group.series is None for group in plan.groups]
        if alike and 0.3 < plan.work / own.work < 3:
            self._plans[level] = plan

    def _build(self, levels: Sequence[int], series: Series) -> Plan:
        blocks = [self.ladder.blocks(level) for level in levels]
        return build_plan(self.problem, blocks, self.typical, series, self.log_space, 8000 / 25 ** levels[0])

    def function(self, capacity: int) -> Callable[[Array, Array], tuple[Array, Array]]:
        """The pure (theta, levels) -> (log estimate, status). It is right unless the levels overflow."""
        if capacity not in self._functions:
            if self.per_segment:
                plans = [self._build(range(capacity), Series())]
                batched = functools.partial(self._by_segment, plans[0], capacity)
            else:
                plans = [self.plan(level) for level in range(capacity)]
                batched = functools.partial(self._whole, plans)
            self._functions[capacity] = differentiable(batched, lanes_of(plans[-1]))
        return self._functions[capacity]

    def _whole(self, plans: list[Plan], theta: Array, level: Array) -> tuple[Array, Array]:
        require_float64()

        def solve(plan: Plan) -> tuple[Array, Array]:
            values, status = log_endings(plan, theta)
            return total(values, self.problem.multiplicity, jnp), status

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
        tracks = np.array([segment.track for segment in self.problem.segments])
        values, status = log_endings(plan, theta, jax.ops.segment_max(levels.T, tracks, len(self.problem.tracks)).T)
        by_segment = values.reshape(len(theta), capacity, -1)[:, :, self.problem.segment_endings].swapaxes(1, 2)
        estimate = telescope(by_segment, levels, self.law, jnp).sum(axis=1)
        return jnp.where(is_rejected(status), -jnp.inf, estimate), status

    def _lanes(self, level: int) -> int:
        return lanes_of(self.plan(level)) if level < 2 else 1

    def compile(self, estimates: float) -> None:
        """Compile the levels that so many estimates will need often. Higher ones are solved on the host."""
        often = int(self.law.level_at(np.log(max(estimates / _WORTH_COMPILING, 1.0)))) + 1
        self._compiled_levels = max(self._compiled_levels, min(often, 3))
        for level in range(self.capacity(self._compiled_levels)):
            prepare(self.plan(level), self._lanes(level))

    def totals(self, level: int, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log F(level) and the status, for each row of theta."""
        if level < self._compiled_levels:
            values, status = evaluate_many(self.plan(level), theta, self._lanes(level))
        else:
            values, status = np.zeros((len(theta), self.problem.ending_count)), np.zeros(len(theta), np.int32)
            for row, point in enumerate(theta):
                try:
                    values[row] = Survey(self.problem, TUNING).log_endings_in(self.ladder.regions(level), point)
                except ModelError:
                    status[row] = INVALID
                except LimitError:
                    status[row] = TOO_COSTLY
        return total(values, self.problem.multiplicity), status

    def upper_levels(self, theta: np.ndarray, level: np.ndarray) -> Solved:
        """log F [row, level] and a status per row, each level from 1 on solved for the rows that drew it."""
        values, status = np.zeros((len(theta), int(level.max()) + 1)), np.zeros(len(theta), np.int32)
        for index in range(1, values.shape[1]):
            if not len(rows := np.flatnonzero((level >= index) & ~is_rejected(status))):
                continue
            if self.ladder.is_last(index - 1):
                return values[:, :index], status
            values[rows, index], level_status = self.totals(index, theta[rows])
            status[rows] |= level_status
        return values, status

    def estimate_many(self, theta: np.ndarray, level: np.ndarray, upper: Solved | None = None) -> Solved:
        """What `function` gives, from the host and with no capacity. `upper` is from `upper_levels`."""
        (base, base_status), (values, status) = self.totals(0, theta), upper or self.upper_levels(theta, level)
        status = status | base_status
        values = np.where(is_rejected(status)[:, None], -np.inf, np.column_stack([base, values[:, 1:]]))
        return telescope(values, level, self.law), status

    def screen(self, position: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """The parameters and the log prior. A hopeless position gets minus infinity, and parameters that are cheap."""
        log_prior = self.problem.model.log_prior_at(position, xp)
        has_hope = log_prior > self.hopeless
        theta = xp.where(has_hope[..., None], self.problem.model.theta_at(position, xp), self.typical)
        return theta, xp.where(has_hope, log_prior, -xp.inf)

    def log_posterior_many(self, position: np.ndarray, level: np.ndarray, upper: Solved | None = None) -> Solved:
        """`estimate_many` at positions, plus their log prior."""
        theta, log_prior = self.screen(position)
        estimate, status = self.estimate_many(theta, level, upper)
        return estimate + log_prior, status
