"""The size of a problem, found without sampling."""

import math
from typing import NamedTuple

from ..data import Data
from ..devices import cores
from ..likelihood.choice import TRUNCATION, choose_engine, first_guess
from ..model import Model
from ..precision import in_float64
from ..problem.intervals import Kind
from ..problem.problem import Problem
from ..progress import shows
from ..truncation.bounded import parse_limits, unbounded_species
from ..truncation.surface import TruncationSurface

# Fitted to whole default runs. Exploring and auditing take fewer likelihoods the more each costs, so time grows
# slowly with the work of one until the draws themselves dominate.
_REFERENCE_WORK, _REFERENCE_SECONDS, _GROWTH = 1e5, 9.0, 0.15
_SECONDS_PER_WORK, _PARTICLE_SECONDS_PER_WORK = 1e-5, 1e-6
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
        engine, reason, work, surface, _ = choose_engine(problem)
        if isinstance(surface, TruncationSurface):
            if not surface.sets.solved:
                first_guess(surface)
            steps = surface.problem.steps
            sizes = surface.sets.pair.inner.graph.inside.sizes(steps.count)[steps.kind != Kind.START]
            solves, largest, states, work = len(sizes), int(sizes.max()), int(sizes.sum()), surface.work
        else:
            work = work if work < math.inf else surface.approximation.work
    counted = {name for law in problem.network.laws for name in law.revealed_names}
    return Inspection(
        tuple(name for name in model.species if name not in counted),
        tuple(unbounded_species(problem, parse_limits(problem, None))),
        problem.segments,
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
    least, per_work = (
        (0.0, _SECONDS_PER_WORK) if engine == TRUNCATION else (_PARTICLE_SECONDS, _PARTICLE_SECONDS_PER_WORK)
    )
    middle = max(warm_up, least, per_work * work / cores())
    return middle / _SPREAD, middle * _SPREAD
