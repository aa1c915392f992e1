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
from ..spaces.survey import TUNING, Sighting, Survey
from .modes import SMALL_WORK, needs_log_space
from .proposal import spread_out

_DESIGN = 7  # parameter sets that are surveyed for one cover
_DEAR = 1e10  # the work of a whole cloud, past which its outskirts get sets of their own
_BULK, _FEWEST_TO_SPLIT = 0.85, 250


class Cover(NamedTuple):
    rows: np.ndarray  # the parameter sets that it suits
    blocks: Level
    log_space: list[bool]
    typical: np.ndarray
    log_endings: np.ndarray | None  # [row, ending], if checking gave them

    def plan(self, problem: Problem, blocks: Level | None = None) -> Plan:
        return build_plan(problem, [blocks or self.blocks], self.typical, Series(), self.log_space, len(self.rows))


class Cloud(NamedTuple):
    chosen: list[int]  # the parameter sets that were surveyed: a typical one, then extremes
    sightings: list[Sighting]
    levels: list[Level]  # an inner and an outer one, or one alone if it holds every path

    @property
    def log_space(self) -> list[bool]:
        return needs_log_space(self.sightings)


def survey_cloud(problem: Problem, thetas: np.ndarray, tolerance: float, points: int | None = None) -> Cloud:
    """Inner sets that lose well under `tolerance` of the likelihood at the extremes, and outer ones to check them."""
    positions, points = problem.model.position_of(thetas), points or _DESIGN
    chosen = spread_out(positions, points)
    survey = Survey(problem, TUNING._replace(tolerance=tolerance / 30))
    sightings = [survey.explore(thetas[chosen[0]])]
    if is_closed(survey.regions) and sightings[0].work < SMALL_WORK and not any(sightings[0].log_space):
        return Cloud(chosen[:1], sightings, [PosteriorLadder(survey, sightings, ()).blocks(0)])
    if len(thetas) >= _FEWEST_TO_SPLIT and sightings[0].work * len(thetas) > _DEAR:
        chosen = spread_out(positions, points, _BULK)
    sightings += [survey.explore(theta) for theta in thetas[chosen[1:]]]
    return Cloud(chosen, sightings, list(inner_and_outer(survey, sightings, tolerance / 10)))


def covers(problem: Problem, thetas: np.ndarray, tolerance: float, first: Cloud | None = None) -> Iterator[Cover]:
    """Each parameter set is in one cover, whose states lose less than `tolerance` of its likelihood.

    The first is built for the extremes of the cloud, and each later one for the members that those before it failed.
    `first` is the survey of the whole cloud, if that has been made.
    """
    waiting = np.arange(len(thetas))
    while len(waiting):
        cloud, first = first or survey_cloud(problem, thetas[waiting], tolerance), None
        cover = Cover(waiting, cloud.levels[0], cloud.log_space, thetas[waiting[cloud.chosen[0]]], None)
        if len(cloud.levels) == 1:
            yield cover
            return
        values, suits = np.zeros((len(waiting), problem.ending_count)), np.zeros(len(waiting), bool)
        if len(waiting) > len(cloud.chosen):
            (narrow, _), (values, status) = (
                evaluate_many(cover.plan(problem, blocks), thetas[waiting]) for blocks in cloud.levels
            )
            with np.errstate(invalid="ignore"):
                errors = np.abs(values - narrow)
            suits = (status == 0) & (np.maximum(errors @ problem.multiplicity, errors.max(axis=1)) < tolerance)
        values[cloud.chosen], suits[cloud.chosen] = [sighting.log_endings for sighting in cloud.sightings], True
        yield cover._replace(rows=waiting[suits], log_endings=values[suits])
        waiting = waiting[~suits]
