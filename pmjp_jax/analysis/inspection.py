"""The size of a problem, found without sampling."""

import math
from typing import NamedTuple

from ..data import Data
from ..devices import cores
from ..likelihood.choice import TRUNCATION, choose_engine, first_guess
from ..model import Model
from ..precision import in_float64
from ..problem.segments import Problem
from ..progress import shows
from ..solvers.costs import least_work
from ..truncation.common.surface import CommonSurface, SharingSurface
from ..truncation.patches import Patch
from ..truncation.sets.bounded import parse_limits, unbounded_species
from ..truncation.sets.nested import TrimmedTruncations, count_states
from ..truncation.surface import TruncationSurface

# Fitted to whole default runs. Exploring and auditing take fewer likelihoods the more each costs, so time grows
# slowly with the work of one until the draws themselves dominate.
_REFERENCE_WORK, _REFERENCE_SECONDS, _GROWTH = 1e5, 22.0, 0.15
_SECONDS_PER_WORK = 1e-6
_UNPLAIN, _POOLED, _PARTICLE_SECONDS = 2.0, 3.0, 40.0
_SPREAD = 3.0  # either way: how far the posterior reaches, and the machine's speed, are not known beforehand


class Inspection(NamedTuple):
    hidden: tuple[str, ...]  # species that no column counts exactly
    unbounded: tuple[str, ...]
    segments: int
    solves: int
    largest_set: int
    total_states: int
    work: float  # state updates in one likelihood
    seconds: tuple[float, float]  # of a default run, with warm-up: a low and a high guess
    engine: str
    reason: str


@in_float64
@shows("sizing the problem")
def inspect_problem(model: Model, data: Data) -> Inspection:
    """Sizes are those at a first guess of the parameters, so they can be off by a small factor."""
    problem = Problem(model, data)
    solves, largest, states, work = 0, 0, 0, 0.0
    engine, reason = TRUNCATION, "the table says nothing beyond the initial counts"
    if problem.segments:
        _, reason, work, surface, _ = choice = choose_engine(problem)
        engine = choice.shown_engine
        sets = surface.current if isinstance(surface, SharingSurface) else surface
        if isinstance(sets, CommonSurface):
            space = sets.space
            solves = sum(len(one.uses) for one in space.generators) + len(space.beginnings) * model.stationary
            largest = states = len(space.states)
        elif isinstance(sets, TruncationSurface):
            if not sets.patches:
                first_guess(sets)
            solves, largest, states, work = _sizes(sets.patches[0])
        else:
            work = work if work < math.inf else sets.approximation.work
    counted = {name for law in problem.network.laws for name in law.revealed_names}
    return Inspection(
        tuple(name for name in model.species if name not in counted),
        tuple(unbounded_species(problem, parse_limits(problem, None))),
        len(problem.segments),
        solves,
        largest,
        states,
        work,
        _seconds(problem, engine, work),
        engine,
        reason,
    )


def _seconds(problem: Problem, engine: str, work: float) -> tuple[float, float]:
    warm_up = _REFERENCE_SECONDS * max(work / _REFERENCE_WORK, 0.1) ** _GROWTH
    warm_up *= (1.0 if problem.is_plain else _UNPLAIN) * (_POOLED if problem.separate_series else 1.0)
    middle = max(warm_up, 0.0 if engine == TRUNCATION else _PARTICLE_SECONDS, _SECONDS_PER_WORK * work / cores())
    return middle / _SPREAD, middle * _SPREAD


def _sizes(patch: Patch) -> tuple[int, int, int, float]:
    """The number of sets, the states of the largest and of all, and the work."""
    projection, theta, solution = patch.projection, patch.thetas[0], patch.solutions[0]
    problem, model = projection.problem, projection.problem.model
    level = TrimmedTruncations(projection, [solution], (0.01,)).state_sets(0)
    state_sets = [state_set for group in level for state_set in group]
    sizes = [
        (len(state_set.states), state_set.largest_exit_rate(problem.network, model.values(theta)))
        for state_set in state_sets
    ]
    work = float(sum(least_work(*size) for size in sizes)) if problem.is_plain else patch.pair.inner.work
    return len(state_sets), max((states for states, _ in sizes), default=0), count_states(level), work
