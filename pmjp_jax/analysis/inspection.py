"""The size of a problem, found without sampling."""

import math
import os
from typing import NamedTuple

from ..data import Data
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

# A default run, roughly: compiling, then some 7,000 likelihoods, of which a few are on larger sets.
_FIXED_SECONDS, _LIKELIHOODS, _SECONDS_PER_UPDATE = 6.0, 7000, 6e-10
_PARTICLE_SECONDS = 25.0  # compiling the filter, and searching on its approximation


class Inspection(NamedTuple):
    hidden: tuple[str, ...]  # species that no column counts exactly
    unbounded: tuple[str, ...]
    segments: int
    solves: int
    largest_set: int
    total_states: int
    work: float  # state updates in one likelihood
    seconds: float
    engine: str
    reason: str


@in_float64
@shows("sizing the problem")
def inspect_problem(model: Model, data: Data) -> Inspection:
    """Sizes are those at a first guess of the parameters, so they can be off by a small factor."""
    problem = Problem(model, data)
    solves, largest, states, work, fixed_seconds = 0, 0, 0, 0.0, _FIXED_SECONDS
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
            fixed_seconds, work = _PARTICLE_SECONDS, work if work < math.inf else sets.approximation.work
    counted = {name for law in problem.network.laws for name in law.revealed_names}
    return Inspection(
        tuple(name for name in model.species if name not in counted),
        tuple(unbounded_species(problem, parse_limits(problem, None))),
        len(problem.segments),
        solves,
        largest,
        states,
        work,
        fixed_seconds + _LIKELIHOODS * work * _SECONDS_PER_UPDATE / min(os.cpu_count() or 1, 8),
        engine,
        reason,
    )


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
