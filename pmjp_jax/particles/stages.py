"""The table as the filter reads it: one row of arrays for each *stage*.

A stage is an interval with its reading, or the draw of unknown initial counts. All segments lie end to end. The arrays
are arguments of the programs and are padded, so tables of about one length share a program.
"""

import json
from typing import Any, NamedTuple

import numpy as np

from ..model.laws import Law
from ..problem.channels import Kind
from ..problem.segments import Problem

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
    species, counters = len(problem.model.species), len(problem.network.counters)
    moves = np.arange(len(problem.model.moves))
    blank, rows, places = [np.nan] * len(problem.network.columns), list[tuple](), []
    for index, segment in enumerate(problem.segments):
        group = problem.groups[segment.group]
        start = [np.nan if isinstance(count, Law) else count for count in group.start] + [0] * counters
        opens, begin = True, segment.start_time
        if np.isnan(start).any():
            first = segment.steps[0].conditions.covariates
            rows.append(
                (
                    True,
                    False,
                    start,
                    0.0,
                    first,
                    blank,
                    first,
                    [True] * len(start),
                    np.zeros(len(moves)),
                    segment.series,
                )
            )
            places.append((index, segment.series, segment.rows[0], begin, begin))
            opens = False
        for number, (interval, reading, row, end) in enumerate(segment.steps, 1):
            closes, kicks = (
                number == len(segment.steps),
                np.isin(moves, interval.action.moves) & (interval.action.kind == Kind.KICK),
            )
            values = [np.nan if y is None else y for y in reading.values]
            carried = [not closes] * species + [kept and not closes for kept in interval.carried]
            rows.append(
                (
                    opens,
                    closes,
                    start,
                    interval.duration,
                    interval.covariates,
                    values,
                    reading.covariates,
                    carried,
                    kicks,
                    segment.series,
                )
            )
            places.append((index, segment.series, row, begin, end))
            opens, begin = False, end
    padded = rows + rows[-1:] * (room_for(len(rows)) - len(rows))
    fields = (np.array(field, kind) for field, kind in zip(zip(*padded), [bool, bool, *[float] * 6, bool, np.int64]))
    return Stages(np.int64(len(rows)), *fields), Places(*map(np.array, zip(*places)))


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
