"""Fixed state sets for a cloud of parameter sets, checked at every one of them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..likelihood.batches import evaluate_many
from ..likelihood.plan import Plan, build_plan
from ..solvers.uniformisation import Series
from ..spaces.ladders import Level, PosteriorLadder, is_closed
from ..spaces.rims import inner_and_outer
from ..spaces.segments import Problem
from ..spaces.survey import TUNING, Survey
from .modes import SMALL_WORK, needs_log_space
from .proposal import spread_out

_DESIGN = 7  # parameter sets that are surveyed for one cover


class Cover(NamedTuple):
    rows: np.ndarray  # the parameter sets that it suits
    blocks: Level
    log_space: list[bool]
    design: np.ndarray  # those that it was built for: a typical one, then extremes
    log_endings: np.ndarray | None  # [row, ending], if checking gave them

    def plan(self, problem: Problem, blocks: Level | None = None) -> Plan:
        return build_plan(problem, [blocks or self.blocks], self.design[0], Series(), self.log_space, len(self.rows))


def covers(problem: Problem, thetas: np.ndarray, tolerance: float) -> Iterator[Cover]:
    """Each parameter set is in one cover, whose states lose less than `tolerance` of its likelihood.

    The first is built for the extremes of the cloud; each later one for the members that those before it failed.
    """
    waiting = np.arange(len(thetas))
    while len(waiting):
        chosen = waiting[spread_out(problem.model.position_of(thetas[waiting]), _DESIGN)]
        survey = Survey(problem, TUNING._replace(tolerance=tolerance / 30))
        sightings = [survey.explore(thetas[chosen[0]])]
        if is_closed(survey.regions) and sightings[0].work < SMALL_WORK and not any(sightings[0].log_space):
            yield Cover(waiting, PosteriorLadder(survey, sightings, ()).blocks(0), [], thetas[chosen], None)
            return
        sightings += [survey.explore(theta) for theta in thetas[chosen[1:]]]
        inner, outer = inner_and_outer(survey, sightings, tolerance / 10)
        cover = Cover(waiting, inner, needs_log_space(sightings), thetas[chosen], None)
        values, suits = np.zeros((len(waiting), problem.ending_count)), np.zeros(len(waiting), bool)
        if len(waiting) > len(chosen):
            (narrow, _), (values, status) = (
                evaluate_many(cover.plan(problem, blocks), thetas[waiting]) for blocks in (inner, outer)
            )
            with np.errstate(invalid="ignore"):
                errors = np.abs(values - narrow)
            suits = (status == 0) & (np.maximum(errors @ problem.multiplicity, errors.max(axis=1)) < tolerance)
        surveyed = np.searchsorted(waiting, chosen)
        values[surveyed], suits[surveyed] = [sighting.log_endings for sighting in sightings], True
        yield cover._replace(rows=waiting[suits], log_endings=values[suits])
        waiting = waiting[~suits]
