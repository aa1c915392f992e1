"""The state-set engine as a `Surface`: patches of state sets, grown wherever it is asked to be right."""

import numpy as np

from ..estimator import INVALID, UNRESOLVED, Estimates, Estimator, Sample
from ..limits import current_limits, resource_limits
from ..problem.segments import Problem
from . import tuning_rules as rules
from .fitting import fit_estimator
from .patches import Patch
from .regions import Partition
from .sets.growth import LOG_SPACE_SLOWDOWN, TUNING
from .sets.projection import Projection, Solution


class TruncationSurface:
    """A patch begins with a copy of its neighbour's boxes, and keeps only the states that its own points visit.

    `most_work` bounds the solves that start it afresh, which warm-up makes at its first guess and at the peak.
    """

    def __init__(self, problem: Problem, most_work: float = np.inf) -> None:
        self.problem, self.most_work, self.spent = problem, most_work, 0.0
        self.patches: list[Patch] = []
        self._forgotten: Patch | None = None
        self._first: tuple[bytes, Projection, Solution] | None = None  # warm-up repeats the solve that chose the engine

    @property
    def work(self) -> float:
        return self.patches[0].pair.inner.work

    @property
    def is_complete(self) -> bool:
        return self.patches[0].is_whole

    def forget(self) -> None:
        self._forgotten, self.patches = self.patches[0] if self.patches else None, []

    def _nearest(self, theta: np.ndarray) -> np.ndarray:
        scores, sizes = self.problem.scores, [len(patch.thetas) for patch in self.patches]
        anchors = scores.of_theta(np.concatenate([patch.thetas for patch in self.patches]))
        regions = np.repeat(np.arange(len(sizes)), sizes)
        return Partition(scores, anchors, regions, np.ones(anchors.shape[1])).region_of(theta)

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        patch = self.patches[self._nearest(theta)] if self.patches else None
        return self.resolve_in(patch, theta, allowance)

    def resolve_in(
        self, patch: Patch | None, theta: np.ndarray, allowance: float, stays: bool = False
    ) -> tuple[float, int]:
        projection, limits = patch.projection.copy() if patch else Projection(self.problem, TUNING), current_limits()
        work = allowance * max(self.patches[0].solutions[0].work if self.patches else np.inf, rules.LEAST_WORK)
        work = work if patch else min(work, self.most_work)
        projection.log_space_share = 1.0 if patch is None or any(patch.log_space) else 1 / LOG_SPACE_SLOWDOWN
        if patch is None and self.most_work < np.inf:
            projection.log_space_share = min(1.0, rules.PROBING_LOG_WORK / min(limits.work, work))
        try:
            if patch is None and self._first and self._first[0] == theta.tobytes():
                _, projection, solution = self._first
            else:
                states = min(limits.states, work / rules.WORK_PER_STATE)
                with resource_limits(work=min(limits.work, work), states=states):
                    solution = projection.solve(theta)
        finally:
            self.spent += projection.spent
        if patch is None:
            self._first = theta.tobytes(), projection, solution
        value = solution.log_likelihood(self.problem)
        best = max(
            (one.log_likelihood(self.problem) for other in self.patches for one in other.solutions), default=value
        )
        if value < best - rules.UNDERFLOW_NATS:
            solution = solution._replace(log_space=[False] * len(solution.log_space))
        if patch is None:
            self.patches = [Patch(projection, theta, solution)]
            self.patches[0].inherit(self._forgotten)
        elif value > -np.inf:
            if stays or patch.suits(projection, solution):
                patch.add(projection, theta, solution)
            elif others := [
                other for other in self.patches if other is not patch and other.suits(projection, solution)
            ]:
                return self.resolve_in(others[0], theta, allowance, stays=True)
            elif len(self.patches) < rules.MOST_REGIONS:
                self.patches.append(Patch(projection, theta, solution, patch.trims or None))
            else:
                patch.add(projection, theta, solution)
        return value, UNRESOLVED * solution.unfollowed

    def evaluate(self, theta: np.ndarray, check: bool = True) -> Estimates:
        values, status = np.full(len(theta), -np.inf), np.full(len(theta), UNRESOLVED, np.int32)
        nearest = self._nearest(theta) if len(self.patches) > 1 else np.zeros(len(theta), int)
        for index, patch in enumerate(self.patches):
            if len(rows := np.flatnonzero(nearest == index)):
                values[rows], status[rows] = self._evaluate_in(patch, theta[rows], check)
        return values, status

    def _evaluate_in(self, patch: Patch, theta: np.ndarray, check: bool) -> Estimates:
        pair, inner = patch.pair, patch.pair.inner if check else patch.quick
        paid = max(inner.cost(pair.solved).max(), rules.LEAST_COST)
        before = sum(one.spent for one in {inner, pair.outer})
        if check:
            solved, errors = pair.solve(theta, rules.REACH * paid, rules.RESOLVED / 10)
            is_sure = (errors < rules.RESOLVED) & (inner.cost(theta, rules.SURE) <= rules.REACH * paid)
        else:
            solved = inner.solve(theta, rules.REACH * paid)
            is_sure = inner.totals(solved) > -np.inf
        self.spent += sum(one.spent for one in {inner, pair.outer}) - before
        return inner.totals(solved), np.where(solved.status & INVALID, INVALID, UNRESOLVED * ~is_sure)

    def estimator(self, sample: Sample) -> Estimator:
        return fit_estimator(self.patches, self.resolve_in, sample)
