"""Find the modes of the posterior, rebuilding the state sets as the search moves."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ImpossibleDataError, LimitError, ModelError, PmjpError
from ..estimator import is_rejected
from ..limits import current_limits, resource_limits
from ..problem.segments import Problem
from ..solvers.uniformisation import Series
from ..truncation.filter.batches import evaluate_many, is_expensive, lanes_of
from ..truncation.filter.forward import total
from ..truncation.filter.plan import Plan, build_plan
from ..truncation.sets.growth import SMALL_WORK, TUNING
from ..truncation.sets.nested import TrimmedTruncations, is_closed
from ..truncation.sets.projection import Projection, Solution, needs_log_space
from ..warm_up.newton import Objective, Peak, climb, distance
from ..warm_up.starts import starting_points

_NEGLIGIBLE = 15.0  # nats below the best mode
_ROUNDS = 12


class Modes(NamedTuple):
    peaks: list[Peak]  # best first
    objective: Objective  # compiled; right near the peaks, and too low far from them
    plan: Plan
    is_whole: bool  # whether the plan holds every state


def try_solve(projection: Projection, theta: np.ndarray, usual_work: float) -> Solution | None:
    """None where the likelihood is zero or undefined, or would take far more than the usual work."""
    try:
        with resource_limits(work=min(current_limits().work, 50 * usual_work + 3e7)):
            solution = projection.solve(theta)
    except (ModelError, LimitError):
        return None
    return solution if np.isfinite(solution.log_likelihood(projection.problem)) else None


def first_possible(projection: Projection, candidates: np.ndarray) -> tuple[np.ndarray, Solution]:
    faults: list[PmjpError] = []
    for position in candidates:
        try:
            solution = projection.solve(projection.problem.model.theta_at(position))
        except (ImpossibleDataError, LimitError):
            raise
        except PmjpError as error:
            faults.append(error)
            continue
        if np.isfinite(solution.log_likelihood(projection.problem)):
            return position, solution
    if faults:
        raise faults[0]
    raise ModelError(
        f"The data have probability 0 at all {len(candidates)} parameter sets that were tried as a start. Look for a "
        "prior that keeps a rate at 0 where the data need it, such as a capacity below an observed count."
    )


def find_modes(
    problem: Problem, log_prior: Objective, widest: np.ndarray, announce: Callable[[str], None] = lambda _: None
) -> Modes:
    """The peaks of the log-likelihood plus `log_prior` over positions. `widest` is as for `climb`."""
    return _Search(problem, log_prior, widest, announce).run()


class _Search:
    def __init__(
        self, problem: Problem, log_prior: Objective, widest: np.ndarray, announce: Callable[[str], None]
    ) -> None:
        self.problem, self.model, self.log_prior = problem, problem.model, log_prior
        self.widest, self.announce = widest, announce
        self.projection = Projection(problem, TUNING)
        self.solutions: list[Solution] = []

    def run(self) -> Modes:
        candidates = starting_points(self.problem)
        position, solution = first_possible(self.projection, candidates)
        self.solutions, work = [solution], solution.work
        everywhere = is_closed(self.projection.spaces) and work < SMALL_WORK and not any(solution.log_space)
        size = len(position)
        count = int(np.clip(3e8 / (work * (size * size + size + 7) * 8), 0, 12))
        starts = [position, *candidates[1 : 1 + count]]
        for start in [] if everywhere else starts[1 : 1 + int(min(3, 3e6 / work))]:
            self._height(start)

        for attempt in range(_ROUNDS):
            plan, objective = self._objective(starts[0], everywhere)
            peaks = _distinct(climb(objective, np.array(starts), self.widest, 60 if everywhere else 15))
            if everywhere:
                swapped = self._swapped(peaks, plan, objective)[:3]
                peaks += climb(objective, swapped, self.widest) if len(swapped) else []
                return Modes(_worthwhile(_distinct(peaks)), objective, plan, True)
            peaks, settled = self._resurvey(peaks, starts, objective)
            starts = [peak.position for peak in peaks]
            if settled or attempt == _ROUNDS - 1:
                work = self.solutions[0].work
                affordable = self._swapped(peaks, plan, objective)[: int(np.clip(1e7 / work, work < 5e7, 4))]
                rivals = [start for start in affordable if self._height(start) > peaks[0].height - _NEGLIGIBLE]
                if not rivals or attempt >= _ROUNDS // 2:
                    break
                starts += rivals
        return Modes(_worthwhile(peaks), objective, plan, False)

    def _height(self, position: np.ndarray) -> float:
        """The true height, which also widens the state sets to suit this position."""
        found = try_solve(self.projection, self.model.theta_at(position), self.solutions[0].work)
        if found is None:
            return -np.inf
        self.solutions.append(found)
        return found.log_likelihood(self.problem) + float(self.log_prior(position[None])[0])

    def _resurvey(self, peaks: list[Peak], starts: list[np.ndarray], objective: Objective) -> tuple[list[Peak], bool]:
        """Fixed sets give too low a value far from where they were built. Says whether they agreed at the peaks."""
        self.projection = Projection(self.problem, TUNING)
        self.solutions = [self.projection.solve(self.model.theta_at(peaks[0].position))]
        best = self.solutions[0].log_likelihood(self.problem) + float(self.log_prior(peaks[0].position[None])[0])
        others = [peak for peak in peaks[1:4] if peak.height > best - 4 * _NEGLIGIBLE]
        kept, settled = [], True
        for peak, height in zip([peaks[0], *others], [best, *(self._height(peak.position) for peak in others)]):
            if height >= best - 2 * _NEGLIGIBLE:
                started_here = min(distance(start, peak.position, peak.covariance) for start in starts) < 0.5
                agrees = height < peak.height + 0.3
                settled &= agrees and (started_here or _is_top(objective, peak))
                kept.append(peak._replace(height=height))
        return sorted(kept, key=lambda peak: -peak.height), settled

    def _swapped(self, peaks: list[Peak], plan: Plan, objective: Objective) -> np.ndarray:
        """Hidden steps in a row can often trade their rates, which makes a second mode that no climb would find."""
        theta, found = self.model.theta_at(peaks[0].position), []
        least_prior = self.log_prior(peaks[0].position[None])[0] - _NEGLIGIBLE
        for pair in map(list, itertools.combinations(range(len(theta)), 2)):
            traded = theta.copy()
            traded[pair] = theta[pair[::-1]]
            position = self.model.position_of(traded)
            is_plausible = np.isfinite(position).all() and self.log_prior(position[None])[0] > least_prior
            if is_plausible and not is_expensive(plan, traded[None], theta)[0]:
                found.append(position)
        far = np.array([x for x in found if all(distance(x, peak.position, peak.covariance) > 6 for peak in peaks)])
        return far[np.argsort(-objective(far))] if len(far) else far

    def _objective(self, typical: np.ndarray, everywhere: bool) -> tuple[Plan, Objective]:
        problem = self.problem
        state_sets = TrimmedTruncations(self.projection, self.solutions, () if everywhere else (1e-5,)).state_sets(0)
        plan = build_plan(
            problem, [state_sets], self.model.theta_at(typical), Series(), needs_log_space(self.solutions)
        )
        lanes = 1 if plan.work > 2e7 and len(typical) < 4 else lanes_of(plan)
        self.announce("compiling")

        def objective(positions: np.ndarray) -> np.ndarray:
            values, status = evaluate_many(plan, problem.model.theta_at(positions), lanes)
            self.announce("warm-up: finding the mode")
            heights = total(values, problem.multiplicity) + self.log_prior(positions)
            return np.where(is_rejected(status) | np.isnan(heights), -np.inf, heights)

        return plan, objective


def _is_top(objective: Objective, peak: Peak) -> bool:
    """Whether the climb ended at a top, and not for want of iterations."""
    steps = np.linalg.cholesky(peak.covariance).T
    return bool(objective(peak.position + np.vstack([steps, -steps]) / 2).max() < peak.height + 0.2)


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        is_new = all(distance(peak.position, other.position, other.covariance) > 1.5 for other in kept)
        if not kept or (np.isfinite(peak.height) and is_new):
            kept.append(peak)
    return kept


def _worthwhile(peaks: list[Peak]) -> list[Peak]:
    return [peak for peak in peaks if peak.height >= peaks[0].height - _NEGLIGIBLE][:6]
