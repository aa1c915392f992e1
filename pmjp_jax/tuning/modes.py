"""Find the modes of the posterior, rebuilding the state sets as the search moves."""

from collections.abc import Callable, Sequence

import numpy as np

from ..errors import LimitError, ModelError
from ..likelihood.batches import evaluate_many, lanes_of
from ..likelihood.filter import is_rejected, total
from ..likelihood.plan import Plan, build_plan
from ..limits import current_limits, resource_limits
from ..solvers.uniformisation import Series
from ..spaces.ladders import PosteriorLadder, is_closed
from ..spaces.segments import Problem
from ..spaces.survey import TUNING, Sighting, Survey
from .newton import Objective, Peak, climb, distance
from .starts import first_possible, starting_points

SMALL_WORK = 3e6  # below this, a closed problem is solved on all its states
_NEGLIGIBLE = 15.0  # nats below the best mode
_ROUNDS = 12


def needs_log_space(sightings: Sequence[Sighting]) -> list[bool]:
    return [any(flags) for flags in zip(*(sighting.log_space for sighting in sightings))]


def try_explore(survey: Survey, theta: np.ndarray) -> Sighting | None:
    """None where the likelihood is zero or undefined, or would take too long."""
    try:
        sighting = survey.explore(theta)
    except (ModelError, LimitError):
        return None
    return sighting if np.isfinite(sighting.log_likelihood(survey.problem)) else None


def find_modes(
    problem: Problem, log_prior: Objective, widest: np.ndarray, announce: Callable[[str], None] = lambda _: None
) -> list[Peak]:
    """The peaks of the log-likelihood plus `log_prior` over positions, best first. `widest` is as for `climb`."""
    model = problem.model
    candidates = starting_points(problem, 33)
    survey = Survey(problem, TUNING)
    position, sighting = first_possible(survey, candidates)
    everywhere = is_closed(survey.regions) and sighting.work < SMALL_WORK
    positions, sightings = [position], [sighting]
    for candidate in candidates[1 : 7 if sighting.work < 2e6 else 3 if sighting.work < 2e7 else 1]:
        if everywhere:
            positions.append(candidate)
        elif (found := _try_nearby(survey, model.theta_at(candidate), sighting.work)) is not None:
            positions.append(candidate)
            sightings.append(found)

    for _ in range(_ROUNDS):
        ladder = PosteriorLadder(survey, sightings, () if everywhere else (1e-5,))
        plan = build_plan(
            problem, [ladder.blocks(0)], model.theta_at(positions[0]), Series(), needs_log_space(sightings)
        )
        announce("compiling")
        objective = _objective(problem, plan, log_prior, announce)
        peaks = _distinct(climb(objective, np.array(positions), widest, 60 if everywhere else 12))
        if everywhere and not any(sighting.log_space):
            return _worthwhile(peaks)
        # Fixed sets give too low a value far from where they were built. Rebuild until they agree at the peaks.
        survey, kept, sightings, settled = Survey(problem, TUNING), [], [], True
        for peak in peaks:
            if not kept:
                found = survey.explore(model.theta_at(peak.position))
            elif (found := _try_nearby(survey, model.theta_at(peak.position), sightings[0].work)) is None:
                continue
            height = found.log_likelihood(problem) + float(log_prior(peak.position[None])[0])
            if not kept or height > kept[0].height - 3 * _NEGLIGIBLE:
                started_here = min(distance(start, peak.position, peak.covariance) for start in positions) < 0.5
                settled &= started_here or (height < peak.height + 0.05 and _is_level(objective, peak))
                kept.append(peak._replace(height=height))
                sightings.append(found)
        peaks, positions, everywhere = kept, [peak.position for peak in kept], False
        if settled:
            break
    return _worthwhile(peaks)


def _try_nearby(survey: Survey, theta: np.ndarray, work: float) -> Sighting | None:
    """A further start is worth only so much more than the first."""
    with resource_limits(work=min(current_limits().work, 50 * work + 1e7)):
        return try_explore(survey, theta)


def _objective(problem: Problem, plan: Plan, log_prior: Objective, announce: Callable[[str], None]) -> Objective:
    stencil = len(problem.model.unknowns) * (len(problem.model.unknowns) + 1)
    lanes = 1 if plan.work > 2e7 and stencil < 24 else lanes_of(plan)

    def objective(positions: np.ndarray) -> np.ndarray:
        values, status = evaluate_many(plan, problem.model.theta_at(positions), lanes)
        announce("warm-up: finding the mode")
        heights = total(values, problem.multiplicity) + log_prior(positions)
        return np.where(is_rejected(status) | np.isnan(heights), -np.inf, heights)

    return objective


def _is_level(objective: Objective, peak: Peak) -> bool:
    """Whether the climb ended at a top, and not for want of iterations."""
    steps = np.linalg.cholesky(peak.covariance).T
    return bool(objective(peak.position + np.vstack([steps, -steps])).max() < peak.height + 0.2)


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in peaks:
        if not kept or (
            np.isfinite(peak.height) and all(distance(peak.position, k.position, k.covariance) > 1.5 for k in kept)
        ):
            kept.append(peak)
    return kept


def _worthwhile(peaks: list[Peak]) -> list[Peak]:
    peaks = sorted(peaks, key=lambda peak: -peak.height)
    return [peak for peak in peaks if peak.height >= peaks[0].height - _NEGLIGIBLE]
