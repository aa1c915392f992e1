"""Fixed state sets that are accurate for a whole cloud of parameter sets."""

from typing import NamedTuple

import numpy as np

from ..spaces.ladders import Level, PosteriorLadder, is_closed
from ..spaces.lattice import find
from ..spaces.segments import Problem
from ..spaces.survey import Care, Sighting, Survey
from .modes import SMALL_WORK, needs_log_space, try_explore
from .proposal import spread_out

_CARE = Care(tolerance=1e-7, bounding_work=2e5, deep_work=0.0, depth=1e-20)
_LOSS = 1e-7  # expected visits to dropped states, at the parameter sets that the sets are built for
TOLERANCE = 1e-6  # and at others of the cloud
_CHECKS = 2


class Cover(NamedTuple):
    blocks: Level
    typical: np.ndarray
    log_space: list[bool]
    extremes: np.ndarray  # the parameter sets at the edge of the cloud


def cover(problem: Problem, thetas: np.ndarray) -> Cover:
    """Built for the cloud's extremes, and widened until further members leave them with a chance below 1e-6."""
    order = spread_out(problem.model.position_of(thetas), 2 * thetas.shape[1] + 1)
    survey = Survey(problem, _CARE)
    sightings = [survey.explore(thetas[order[0]])]
    if is_closed(survey.regions) and sightings[0].work < SMALL_WORK and not any(sightings[0].log_space):
        return Cover(PosteriorLadder(survey, sightings, ()).blocks(0), thetas[order[0]], [], thetas[order])
    waiting = list(np.random.default_rng(0).permutation(np.setdiff1d(np.arange(len(thetas)), order)))
    fresh = [found for row in order[1:7] if (found := try_explore(survey, thetas[row], sightings[0].work)) is not None]
    while True:
        sightings += fresh
        blocks = PosteriorLadder(survey, sightings, (_LOSS,)).blocks(0)
        rows, waiting = waiting[:_CHECKS], waiting[_CHECKS:]
        fresh = [found for row in rows if (found := try_explore(survey, thetas[row], sightings[0].work)) is not None]
        if all(_visits_outside(blocks, sighting) < TOLERANCE for sighting in fresh):
            return Cover(blocks, thetas[order[0]], needs_log_space(sightings), thetas[order])


def _visits_outside(level: Level, sighting: Sighting) -> float:
    return sum(
        float(visits[find(block.states, states) < 0].sum())
        for blocks, seen in zip(level, sighting.visits)
        for block, (states, visits) in zip(blocks, seen)
    )
