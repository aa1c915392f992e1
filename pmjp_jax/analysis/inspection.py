"""The size of a problem, found without sampling."""

import os
from typing import NamedTuple

import numpy as np

from ..data import Data
from ..model import Model
from ..problem.segments import Problem
from ..solvers.costs import least_work
from ..truncation.sets.bounded import parse_limits, unbounded_species
from ..truncation.sets.growth import TUNING
from ..truncation.sets.nested import TrimmedTruncations, count_states
from ..truncation.sets.projection import Projection
from ..truncation.surface import TruncationSurface
from ..warm_up.starts import first_possible, starting_points
from ..warm_up.target import Target

# A default run, roughly: compiling, then some 7,000 likelihoods, of which a few are on larger sets.
_FIXED_SECONDS, _LIKELIHOODS, _SECONDS_PER_UPDATE = 6.0, 7000, 6e-10


class Inspection(NamedTuple):
    hidden: tuple[str, ...]  # species that no column counts exactly
    unbounded: tuple[str, ...]
    segments: int
    solves: int
    largest_set: int
    total_states: int
    work: float  # state updates in one likelihood
    seconds: float


def inspect_problem(model: Model, data: Data) -> Inspection:
    """Sizes are those at a first guess of the parameters, so they can be off by a small factor."""
    problem = Problem(model, data)
    if model.unknowns and problem.segments:
        surface = TruncationSurface(problem)
        first_possible(Target(surface), starting_points(problem), np.random.default_rng(0))
        (patch,) = surface.patches
        projection, theta, solution = patch.projection, patch.thetas[0], patch.solutions[0]
    else:
        theta = np.array([prior.quantile(0.5) for prior in model.priors.values()])
        projection = Projection(problem, TUNING)
        solution = projection.solve(theta)
    level = TrimmedTruncations(projection, [solution], (0.01,)).state_sets(0)
    state_sets = [state_set for group in level for state_set in group]
    sizes = [
        (len(state_set.states), state_set.largest_exit_rate(problem.network, model.values(theta)))
        for state_set in state_sets
    ]
    work = float(sum(least_work(*size) for size in sizes))
    counted = {law.exact_name for law in problem.network.laws}
    return Inspection(
        tuple(name for name in model.species if name not in counted),
        tuple(unbounded_species(problem, parse_limits(problem, None))),
        len(problem.segments),
        len(state_sets),
        max((states for states, _ in sizes), default=0),
        count_states(level),
        work,
        _FIXED_SECONDS + _LIKELIHOODS * work * _SECONDS_PER_UPDATE / min(os.cpu_count() or 1, 8),
    )
