"""One pair of nested sets that grows with each parameter set it is asked to suit, and can forget them all."""

from typing import NamedTuple

import numpy as np

from ..cache import CACHE, Store
from ..devices import meanwhile
from ..limits import current_limits, require_within
from ..problem.problem import Problem
from .checked import NestedPair
from .growth import TUNING, Grown, grow
from .programs import compile_filter
from .sets import Sets, Visits, first_sets, pooled

# Sets that cost less than this get a margin, which saves growing them again for each point a little further on.
CHEAP_WORK, CHEAP_MARGIN = 1e5, 0.2
# Skip a parameter set whose likelihood would cost over this many times the costliest one that the sets were grown for.
MAX_COST_RATIO = 4.0
LEAST_WORK = 2e5  # such ratios are taken of at least this, so that a tiny problem may grow freely


class Solved(NamedTuple):
    theta: np.ndarray
    visits: Visits
    work: float
    log_likelihood: float


class GrowingSets:
    """The inner sets drop states with `loss` expected visits. `most_work` bounds the solves that start them afresh."""

    def __init__(self, problem: Problem, most_work: float, loss: float) -> None:
        self.problem, self.most_work, self.loss = problem, most_work, loss
        self.spent = self.peak_work = 0.0
        self.solved: list[Solved] = []
        self._forgotten: list[Solved] = []
        self._latest: Sets | None = None  # with the workload of all that were solved
        self._visits: Visits  # the most that any of those expects
        self._pair: NestedPair | None = None
        self._restarts = Store(1)  # a search often starts afresh where it did the last time

    @property
    def costliest(self) -> float:
        return max(LEAST_WORK, *(one.work for one in self.solved))

    @property
    def pair(self) -> NestedPair:
        if self._pair is None:
            assert self._latest is not None
            inner = self._latest.for_tuning()
            if not inner.is_small_and_whole:
                inner = inner.trimmed(self._visits, self.loss)
                inner = inner.widened(CHEAP_MARGIN, 1) if self.solved[0].work < CHEAP_WORK else inner
            most_work = min(MAX_COST_RATIO * self.costliest, current_limits().work)
            self._pair = NestedPair(
                inner, np.array([one.theta for one in self.solved]), inner.depth_for(self.loss), most_work
            )
        return self._pair

    def forget(self) -> None:
        self._forgotten, self.solved = self.solved or self._forgotten, []

    def grown(self, thetas: np.ndarray, allowance: float) -> Grown:
        """For rows that cost at most `allowance` times the first. That one comes alone, and raises its error."""
        if self.solved:
            assert self._latest is not None
            start = Sets(self.pair.outer.graph, self._latest.workload)
            grown = grow(
                start,
                thetas,
                TUNING,
                allowance * max(self.solved[0].work, LEAST_WORK),
                best=max(one.log_likelihood for one in self.solved),
            )
        else:
            grown = self._restarts.get(thetas.tobytes(), lambda: self._grown_afresh(*thetas))
        self.spent += grown.spent
        total = self.problem.steps.log_likelihood
        if solved := [
            Solved(theta, x.visits, x.work, float(total(x.log_factors)))
            for theta, x in zip(thetas, grown.solutions)
            if x.visits
        ]:
            self._visits = pooled([one.visits for one in solved] + ([self._visits] if self.solved else []))
            self._latest, self.solved, self._pair = grown.sets, self.solved + solved, None
        return grown

    def _grown_afresh(self, theta: np.ndarray) -> Grown:
        problem = self.problem

        def from_sets(start: Sets) -> Grown:
            return grow(start, theta[None], TUNING, self.most_work).required()

        def from_nothing() -> Grown:
            start = first_sets(problem, theta)
            with meanwhile(lambda: compile_filter(start.layout(0.0, 0.0), len(theta))):  # its rooms seldom change
                return from_sets(start)

        if self._latest is None:  # choosing the engine and warm-up both begin with this
            key = problem.model.fingerprint, problem.data.fingerprint, theta.tobytes()
            grown = CACHE.first_sets.get(key, from_nothing)
        else:  # the sets of the nearest forgotten point save most of the growth
            points = problem.coordinates(np.array([theta, *(one.theta for one in self._forgotten)]))
            nearest = self._forgotten[int(((points[1:] - points[0]) ** 2).sum(axis=1).argmin())]
            grown = from_sets(self._latest.afresh().trimmed(nearest.visits, self.loss).widened(CHEAP_MARGIN, 2))
        self.peak_work = max(self.peak_work, grown.solutions[0].work)
        require_within(self.peak_work, min(self.most_work, current_limits().work))
        grown.sets.graph.lattice.require_room(grown.sets.graph.inside, 0)
        return grown
