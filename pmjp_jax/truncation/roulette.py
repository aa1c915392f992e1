"""The random-truncation estimator of the likelihood (Georgoulas, Hillston and Sanguinetti, 2017).

With F(l) the likelihood on the sets of level l, and a random last level L, the estimate is

    F(0) + sum over 0 < l <= L of (F(l) - F(l - 1)) / P(L >= l).

The sets are nested and the series ever longer, so F(l) rises to the likelihood, which is the estimate's mean. That
holds from whichever level the sum starts, so in the tails of the posterior it may start one level higher.

Wider sets have a faster uniformisation rate, so a term can be negative by the tail that its series leaves out. That
tail falls faster with l than P(L >= l) does. A sum that is negative all the same counts as 0.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.spatial import KDTree

from ..estimator import INVALID, OVERFLOW, TOO_COSTLY, UNSETTLED, Estimates, is_rejected
from ..precision import require_float64
from ..problem.problem import Problem
from ..problem.rows import reduced_by, selected
from ..solvers.batching import differentiable
from .checked import LEVEL_DEPTH, LEVEL_JUMPS, LEVEL_SHARE
from .graph import Graph
from .programs import cheapest_first, evaluate, lanes_of, log_factors_by_level, total
from .sets import Sets, nested_layout
from .states import union
from .stopping import StoppingLaw, levels_to_hold
from .table import Layout

BASE_SERIES_LOSS = 0.03  # Chernoff's bound on what all the series of level 0 leave out; the truth is several times less
WILD_SHARE = 0.05  # of the proposals: the costliest, one of which would hold up a batch of others
NEIGHBOURS = 5  # of a landmark, itself included
FINITE_LEVELS = 8  # held where further levels cost no memory. A geometric law passes them once in 1e12 draws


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
    """No level makes up for a stationary law's set or a grid in time, so where they fall short there is no estimate."""
    return status | TOO_COSTLY * (status & (UNSETTLED | INVALID) == UNSETTLED).astype(status.dtype)


class Landmarks(NamedTuple):
    """Points of the posterior at which level 0 was tried. A parameter set starts at the level of its nearest."""

    positions: np.ndarray  # [point, unknown]
    whitening: np.ndarray  # [unknown, unknown]: distances are in posterior standard deviations
    level: np.ndarray  # [point]: 0 or 1

    @staticmethod
    def around(positions: np.ndarray, is_lacking: np.ndarray) -> "Landmarks":
        """Level 0 may give out anywhere between a point where it lacks and its neighbours, so they are raised too."""
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(positions.T)))
        whitening = axes / np.sqrt(np.maximum(variances, 1e-9 * variances.max()))
        nearest = KDTree(white := positions @ whitening).query(white, min(NEIGHBOURS, len(white)))[1]
        return Landmarks(positions, whitening, is_lacking[nearest].reshape(len(white), -1).any(axis=1).astype(np.int32))

    def level_near(self, position: Any, xp: ModuleType = np) -> Any:
        own, others = xp.nan_to_num(position, posinf=1e3, neginf=-1e3) @ self.whitening, self.positions @ self.whitening
        return xp.asarray(self.level)[((others**2).sum(axis=1) - 2 * own @ others.T).argmin(axis=1)]


class Levels:
    """Nested sets without end: the given ones, and then each a little wider than the one before."""

    def __init__(self, first: Sequence[Sets]) -> None:
        self._sets = list(first)

    def next_after(self, sets: Sets, level: int) -> Sets:
        return sets.widened(LEVEL_SHARE, LEVEL_JUMPS)

    def up_to(self, level: int) -> list[Sets]:
        while len(self._sets) <= level:
            self._sets.append(self.next_after(self._sets[-1], len(self._sets)))
        return self._sets[: level + 1]

    def is_last(self, level: int) -> bool:
        """Whether no later level has more states."""
        graph = self.up_to(level)[-1].graph
        return bool(graph.lattice.is_frozen[graph.rim.step].all())

    def is_at_limit(self, graph: Graph) -> np.ndarray:
        """[state inside]: a user's limit cuts off paths that go on from here."""
        return np.zeros(len(graph.inside.key), bool)

    @functools.cached_property
    def first_with_path(self) -> int:
        return next(level for level in itertools.count() if self.up_to(level)[-1].graph.is_reached.all())


class PaperLevels(Levels):
    """The paper's untuned sets: every count from 0 to its largest observed value plus the level."""

    def __init__(self, tuned: Sets) -> None:
        self._tuned, steps = tuned, tuned.graph.lattice.steps
        seen = reduced_by(np.maximum, steps.chain[steps.factors.step], steps.factors.known, steps.chains, 0)
        self._seen = np.maximum(seen, 0)[steps.chain]
        super().__init__([self.next_after(tuned, 0)])

    def next_after(self, sets: Sets, level: int) -> Sets:
        lattice, high = sets.graph.lattice, self._seen + level
        states = union(self._tuned.graph.inside, sets.graph.inside, sets.graph.rim)
        states = selected(states, (states.counts <= high[states.step]).all(axis=1))
        return sets.on(lattice.filled(states, 0 * high, high, np.ones(len(high), bool)))


class Roulette:
    """An `Estimator` whose auxiliary variable is the last level.

    On tuned sets one level telescopes the whole product over segments. On the paper's, each segment draws its own.
    Either way equal segments share solves but never an estimate, whose power would be biased.
    """

    def __init__(
        self,
        problem: Problem,
        levels: Levels | Sequence[Sets],
        law: StoppingLaw,
        typical: np.ndarray,
        most_work: float,
        peak_work: float = 0.0,
        landmarks: Landmarks | None = None,
    ) -> None:
        """`most_work` bounds one solve. `peak_work` is what sizing the sets at the peak showed a likelihood to cost."""
        self.problem, self.law, self.typical = problem, law, typical
        self.most_work, self.peak_work, self.landmarks = most_work, peak_work, landmarks
        self.levels = levels if isinstance(levels, Levels) else Levels(levels)
        self.per_segment = isinstance(levels, PaperLevels)
        self.shape: tuple[int, ...] = (problem.segments,) if self.per_segment else ()
        # The paper's levels are one count apart, and its series is whole at each.
        depth = self.levels.up_to(0)[0].depth_for(BASE_SERIES_LOSS)
        self.depth = (depth + 4 * LEVEL_DEPTH, 0.1) if self.per_segment else (depth, LEVEL_DEPTH)
        self._layouts: dict[tuple[int, bool], Layout] = {}
        self._functions: dict[int, Callable[..., tuple[Array, Array]]] = {}

    def layout(self, top: int, is_tight: bool = False) -> Layout:
        if (top, is_tight) not in self._layouts:
            self._layouts[top, is_tight] = nested_layout(
                self.levels.up_to(top), self.depth, self.most_work, is_tight=is_tight
            )
        return self._layouts[top, is_tight]

    @functools.cached_property
    def work(self) -> float:
        return float(evaluate(self.layout(0), self.typical[None], 0).work[0])

    def auxiliary(self, exponentials: Any, xp: ModuleType = np) -> Any:
        return self.law.level_at(exponentials, xp)

    def level(self, auxiliary: Any) -> Any:
        return auxiliary

    def first_auxiliary(self) -> np.ndarray:
        """Any level would be valid, and this is the lowest that holds a path."""
        return np.full(self.shape, self.levels.first_with_path, np.int32)

    def capacity(self, at_least: int | None = None) -> int:
        """The number of levels to hold."""
        wanted = at_least or max(levels_to_hold(self.law, math.prod(self.shape)), self.levels.first_with_path + 1)
        return max(wanted, FINITE_LEVELS) if not at_least and self.levels.is_last(wanted - 1) else wanted

    @property
    def together(self) -> int:
        return lanes_of(self.layout(0).table)

    def first_level(self, theta: Any, xp: ModuleType = np) -> Any:
        """For rows of theta: the level from which the sum starts."""
        if self.landmarks is None:
            return xp.zeros(len(theta), xp.int32)
        return self.landmarks.level_near(self.problem.model.position_of(theta, xp), xp)

    def _estimates(self, layout: Layout, held: int, capacity: int, theta: Array, drawn: Array) -> tuple[Array, Array]:
        """For theta [lane, unknown], with their statuses. The layout has `held` levels."""
        require_float64()
        highest, steps = drawn.reshape(len(theta), -1).max(axis=1), self.problem.steps
        first, terms = self.first_level(jax.lax.stop_gradient(theta), jnp), jnp.arange(capacity)[:, None]
        last = jnp.minimum((first + highest).max(), held - 1)
        log_factors, status = (
            jnp.take_along_axis(by_level, (first + terms)[:, None], axis=0)
            for by_level in log_factors_by_level(layout, theta.T, held, first.min(), last)[:2]
        )
        if self.per_segment:
            by_segment = jax.ops.segment_sum(
                jnp.moveaxis(log_factors[:, steps.factor_of], 0, -1), steps.intervals.segment, self.problem.segments
            )
            estimate = telescope(by_segment, drawn.T, self.law, jnp).sum(axis=0)
        else:
            estimate = telescope(total(layout.table, log_factors).T, drawn, self.law, jnp)
        status = _settled(jnp.bitwise_or.reduce(jnp.where(terms <= highest, status[:, 0], 0), axis=0))
        return jnp.where(is_rejected(status), -jnp.inf, estimate), status | OVERFLOW * (highest >= capacity)

    def log_estimate(self, theta: Array, auxiliary: Array, capacity: int) -> tuple[Array, Array]:
        if capacity not in self._functions:
            held = capacity + (self.landmarks is not None)
            layout = self.layout(held - 1, is_tight=True)
            self._functions[capacity] = differentiable(
                functools.partial(self._estimates, layout, held, capacity), lanes_of(layout.table)
            )
        return self._functions[capacity](theta, auxiliary)

    def at_level(self, level: int, theta: np.ndarray) -> Estimates:
        """log F(level) for each row of theta, or under the paper's law [row, segment], with the statuses."""
        steps = self.problem.steps
        found = evaluate(
            self.layout(level),
            theta,
            level,
            functools.partial(steps.summed_by, steps.intervals.segment) if self.per_segment else None,
        )
        status = _settled(found.joint_status)
        return np.where(is_rejected(status), -np.inf, found.values.T).T, status

    def log_attained(self, theta: np.ndarray) -> np.ndarray:
        """That of the highest level that is drawn once in about 30 times."""
        levels, values = self.first_level(theta) + self.law.level_at(np.array(math.log(33))), np.zeros(len(theta))
        for level in np.unique(levels).tolist():
            found = self.at_level(level, theta[levels == level])[0]
            values[levels == level] = found.reshape(len(found), -1).sum(axis=1)
        return values

    def estimate_ahead(self, theta: np.ndarray, auxiliary: np.ndarray) -> Callable[[Any], Estimates]:
        """Levels above 0 and wild rates are rare, so they fill batches only when all the rows are taken together."""
        first, highest = self.first_level(theta), auxiliary.reshape(len(theta), -1).max(axis=1)
        values, status = np.zeros((len(theta), *self.shape, highest.max() + 1)), np.zeros(len(theta), np.int32)

        def solve(level: int, rows: np.ndarray) -> None:
            if len(rows := rows[(first[rows] <= level) & (level <= (first + highest)[rows])]):
                values[rows, ..., level - first[rows]], found = self.at_level(level, theta[rows])
                status[rows] |= found

        every = np.arange(len(theta))
        for level in range(1, (first + highest).max() + 1):
            solve(level, every)
        is_wild, wild = np.zeros(len(theta), bool), int(WILD_SHARE * len(theta) / self.together) * self.together
        is_wild[cheapest_first(self.layout(0).graph, theta)[len(theta) - wild :]] = True
        solve(0, every[is_wild])

        def estimate(rows: Any) -> Estimates:
            rows = every[rows]
            solve(0, rows[~is_wild[rows]])
            estimates = telescope(values[rows], auxiliary[rows], self.law).reshape(len(rows), -1).sum(axis=1)
            return np.where(is_rejected(status[rows]), -np.inf, estimates), status[rows]

        return estimate
