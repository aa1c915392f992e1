"""Exact draws of the paths between the first and the last reading, for many parameter sets.

The share of the likelihood that a set of states misses is the chance that a path drawn within it is wrong. Draws at
which that is too large get a longer series, or other sets.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import PmjpError
from ..problem.segments import Problem
from ..solvers.backward_sampling import VIRTUAL
from .checked import Design
from .paths.checked_draws import Checked, draw_batches, prepare, stream_of
from .paths.hmm import Setting
from .paths.on_host import NO_PATH
from .paths.tables import Tables, relative_costs

TOLERANCE = 1e-5  # on that chance, averaged over the draws
_FIRST_DEPTH = 17.0  # a series' tail of exp(-17) is well under the tolerance unless a reading is surprising
_MOST_DEPTH = 1e6
_POOL_SHARE = 1 / 8  # that one draw may take, so that some is left for the others


class Bridges(NamedTuple):
    """For some of the parameter sets: where each interval starts and ends, and every jump, by draw and interval."""

    draws: np.ndarray
    first: np.ndarray  # [draw, interval, species]
    last: np.ndarray
    draw: np.ndarray  # [jump]: an index into `draws`
    interval: np.ndarray
    fraction: np.ndarray  # of its interval
    reaction: np.ndarray


def draw_bridges(
    problem: Problem, thetas: np.ndarray, waiting: np.ndarray, seed: int, first: Design | None = None
) -> Iterator[Bridges]:
    """A path for each `waiting` row of `thetas`, a few at a time and in no order. `first` is their design."""
    depth = _FIRST_DEPTH + math.log(len(problem.segments))
    # Each draw has half the tolerance to itself, and the other half is pooled for the few that need more.
    pool = TOLERANCE / 2 * len(waiting)
    while len(waiting):
        design, first = first or Design(problem, thetas[waiting], TOLERANCE), None
        tables = design.tables
        setting = Setting(problem.network, any(design.log_space))
        reference = np.full(len(thetas), np.nan)
        reference[waiting[design.chosen]] = [solution.log_likelihood(problem) for solution in design.solutions]
        # Lanes of like speed go together, since a batch runs as long as its slowest.
        costs = relative_costs(problem, tables, thetas[waiting], thetas[waiting[design.chosen[0]]])
        order = np.argsort(costs, kind="stable")
        waiting, later = waiting[order[~design.outskirts[order]]], waiting[design.outskirts]
        # A reference draw can fail only by too short a series. The others may need other sets.
        while (solved_rows := waiting[~np.isnan(reference[waiting])]).size:
            if depth > _MOST_DEPTH:
                raise PmjpError(NO_PATH)
            shared, failed = prepare(problem, tables, thetas[waiting], thetas[solved_rows], depth), []
            for rows, drawn in draw_batches(setting, shared, thetas, waiting, seed):
                wider, inner = drawn.log_likelihood[:, : len(rows)]
                with np.errstate(invalid="ignore"):
                    missed = np.where(np.isnan(reference[rows]), wider, reference[rows]) - inner
                excess = np.maximum(missed - TOLERANCE / 2, 0.0)
                is_good = drawn.found[: len(rows)].copy()
                for lane in np.flatnonzero(is_good & (excess != 0)):
                    is_good[lane] = excess[lane] <= pool * _POOL_SHARE
                    pool -= excess[lane] if is_good[lane] else 0.0
                failed.append(rows[~is_good])
                yield _jumps(problem, tables, drawn, rows, np.flatnonzero(is_good), seed)
            waiting = np.concatenate(failed)
            if np.isin(solved_rows, waiting).any():
                # A tail that is small beside the likelihood itself is enough, whatever the readings.
                least = min(solution.log_factors[problem.segment_factors].min() for solution in design.solutions)
                depth = max(2 * depth, _FIRST_DEPTH - least)
        waiting = np.append(waiting, later)


def _jumps(problem: Problem, tables: Tables, drawn: Checked, rows: np.ndarray, lanes: np.ndarray, seed: int) -> Bridges:
    steps = drawn.steps.T[lanes]
    reactions = np.moveaxis(drawn.reactions[:, : steps.max(initial=0)], -1, 0)[lanes, :, ::-1]
    draw, interval, place = np.nonzero(reactions != VIRTUAL)
    count = steps[draw, interval]
    step, bounds = count - reactions.shape[2] + place, np.searchsorted(draw, np.arange(len(lanes) + 1))
    fraction = np.empty(len(step))
    for row, own in zip(rows[lanes], map(slice, bounds, bounds[1:])):
        fraction[own] = _times_of(step[own], count[own], interval[own], stream_of(seed, row, 1))
    every, species = np.arange(len(tables.intervals.set)), len(problem.model.species)
    first, last = (tables.counts(every, states.T[lanes], species) for states in (drawn.first, drawn.last))
    reaction = reactions[draw, interval, place].astype(np.int32)
    return Bridges(rows[lanes], first, last, draw, interval, fraction, reaction)


def _times_of(step: np.ndarray, count: np.ndarray, interval: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """An interval's `count` steps fall at sorted uniform times. Sums of Gamma gaps give those of some `step`s alone."""
    opens, closes = np.diff(interval, prepend=-1) != 0, np.diff(interval, append=-1) != 0
    gaps = generator.standard_gamma(np.where(opens, step + 1, np.diff(step, prepend=0)))
    elapsed, member = np.cumsum(gaps), np.cumsum(opens) - 1
    elapsed -= (elapsed - gaps)[opens][member]
    return elapsed / (elapsed[closes] + generator.standard_gamma((count - step)[closes]))[member]
