"""The size of a problem, found without sampling."""

import os
from typing import NamedTuple

import numpy as np

from ..data import Data
from ..model import Model
from ..spaces.bounded import parse_limits, unbounded_species
from ..spaces.costs import least_work
from ..spaces.ladders import PosteriorLadder, count_states
from ..spaces.segments import Problem
from ..spaces.survey import TUNING, Survey
from ..tuning.starts import first_possible, starting_points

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
    survey = Survey(problem, TUNING)
    if model.unknowns and problem.segments:
        position, sighting = first_possible(survey, starting_points(problem))
        theta = model.theta_at(position)
    else:
        theta = np.array([prior.quantile(0.5) for prior in model.priors.values()])
        sighting = survey.explore(theta)
    level = PosteriorLadder(survey, [sighting], (0.01,)).blocks(0)
    blocks = [block for track in level for block in track]
    sizes = [(len(block.states), block.largest_exit_rate(problem.network, model.values(theta))) for block in blocks]
    work = sum(least_work(*size) for size in sizes)
    counted = {law.exact_name for law in problem.network.laws}
    return Inspection(
        tuple(name for name in model.species if name not in counted),
        tuple(unbounded_species(problem, parse_limits(problem, None))),
        len(problem.segments),
        len(blocks),
        max((states for states, _ in sizes), default=0),
        count_states(level),
        work,
        _FIXED_SECONDS + _LIKELIHOODS * work * _SECONDS_PER_UPDATE / min(os.cpu_count() or 1, 8),
    )
