"""The table as the filter reads it: one row of arrays for each *stage*.

A stage is an interval with its reading, or the draw of unknown initial counts. All segments lie end to end. The arrays
are arguments of the programs and are padded, so tables of about one length share a program.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from ..problem.intervals import UNKNOWN, Kind
from ..problem.problem import Problem
from ..problem.rows import selected

_LEAST_ROOM = 16


class Stages(NamedTuple):
    count: Any  # of real stages
    opens: Any  # [stage]: it is the first of its segment
    closes: Any
    start: Any  # [stage, coordinate], where it opens; NaN for a count that is drawn
    duration: Any
    covariates: Any  # [stage, covariate], in force during it
    readings: Any  # [stage, column], NaN where blank
    reading_covariates: Any
    carried: Any  # [stage, coordinate]: 1 if it keeps its value into the next stage, and otherwise 0
    kicks: Any  # [stage, move]: in a kick, those of which one happens
    series: Any


class Places(NamedTuple):
    """Where each real stage lies in the table."""

    segment: np.ndarray
    series: np.ndarray
    row: np.ndarray  # at which it ends, or for a draw of initial counts the next one
    begin: np.ndarray
    end: np.ndarray


def room_for(count: float, least: int = _LEAST_ROOM) -> int:
    """The next power of 2, or one and a half times one."""
    power = 2 ** int(np.ceil(np.log2(max(count, least))))
    return power * 3 // 4 if max(count, least) <= power * 3 // 4 else power


def lay_out(problem: Problem) -> tuple[Stages, Places]:
    every, species = problem.intervals, len(problem.model.species)
    start = every.known[every.kind == Kind.START][every.segment]
    is_kept = (every.kind != Kind.START) | (start == UNKNOWN).any(axis=1)
    intervals, segment, closes = selected(every, is_kept), every.segment[is_kept], every.closes[is_kept]
    is_draw = intervals.kind == Kind.START
    carried = np.hstack([np.ones((len(segment), species), bool), intervals.carried | is_draw[:, None]])
    fields = (
        np.diff(segment, prepend=-1) != 0,
        closes,
        np.where(start == UNKNOWN, np.nan, start)[is_kept],
        intervals.duration,
        intervals.context,
        intervals.reading,
        np.where(is_draw[:, None], intervals.context, intervals.reading_context),
        1.0 * (carried & ~closes[:, None]),
        intervals.kick,
        intervals.series,
    )
    padded = np.minimum(np.arange(room_for(len(segment))), len(segment) - 1)
    row, begin = np.where(is_draw, np.roll(intervals.row, -1), intervals.row), np.roll(every.time, 1)[is_kept]
    places = Places(segment, intervals.series, row, np.where(is_draw, intervals.time, begin), intervals.time)
    return Stages(np.int64(len(segment)), *(field[padded] for field in fields)), places


class Effort(NamedTuple):
    """How the filter spends its work. It is fixed before an estimate begins, and changes only the variance."""

    particles: Any  # [stage]
    allowance: Any  # [stage]: jumps after which a particle faces Russian roulette
    first_step: Any  # [stage + 1]: the guide is held constant over each *step*
    steps: Any  # [step]: their lengths
    strength: Any  # of the guide, from 0 for none to 1
    looks_ahead: Any  # whether the guide heeds the readings after the next

    def as_text(self) -> str:
        return json.dumps({name: np.asarray(field).tolist() for name, field in self._asdict().items()})

    @staticmethod
    def of_text(text: str) -> "Effort":
        kinds = np.int64, float, np.int64, float, float, bool
        return Effort(*(np.asarray(json.loads(text)[name], kind) for name, kind in zip(Effort._fields, kinds)))
