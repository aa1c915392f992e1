"""Draws of a stationary start, from its law on a state set that is checked at every parameter set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data import Data, Series
from ..data.checks import first_values
from ..limits import current_limits, resource_limits
from ..model import Model
from ..model.laws import CENSORING
from ..problem.problem import Problem
from ..problem.rows import distinct, ragged
from ..simulation.plans import Plan
from ..truncation.checked import checked_sets
from ..truncation.paths import draw_paths

_LOST = 1e-7  # of the law, at most, lies beyond the set
_LENIENT_STATES = 2e4  # the effort for draws that may be left blank
_BURST_ALLOWANCE = 10  # a state counts once for every few sizes of a burst, so a mean of 30 is past that effort


def settle(
    model: Model,
    generator: np.random.Generator,
    lenient: bool,
    theta: np.ndarray,
    counts: np.ndarray,
    plans: Sequence[Plan],
) -> np.ndarray:
    """A `simulation.tables.Settle`, given its first three arguments."""
    used = np.isin(model.inputs, [*model.with_columns({name for move in model.reactions for name in move.names})])
    own = {id(plan): plan.series for plan in plans}  # every table repeats the same plans
    numbers = {key: number for number, key in enumerate(own)}
    settings = np.array([[series.start, *series.covariates[0] * used] for series in own.values()])
    settings = settings[[numbers[id(plan)] for plan in plans]]
    kinds, which = np.unique(np.hstack([np.nan_to_num(counts, nan=-1.0), settings]), axis=0, return_inverse=True)
    drawn, limits = np.full(counts.shape, np.nan), current_limits()
    most = _LENIENT_STATES * (_BURST_ALLOWANCE if model.has_bursts else 1)
    with resource_limits(states=min(limits.states, most) if lenient else limits.states):
        for index in np.flatnonzero((kinds[:, : counts.shape[1]] >= 0).all(axis=1)):
            runs = np.flatnonzero(which.ravel() == index)
            drawn[runs] = _draws(
                model, counts[runs[0]], plans[runs[0]].series, theta[runs], int(generator.integers(2**62)), lenient
            )
    return drawn


def _unread_cells(model: Model, counts: np.ndarray, series: Series, cells: int) -> Problem:
    """Each has one reading, that a count is at least 0, which says nothing."""
    tables: dict[str, Any] = {"species": dict(zip(model.species, counts.astype(int).tolist())), "observations": {}}
    # The series' own parameters, and those at its labels, are known here like the others.
    varying = dict.fromkeys([*model.column_of, *model.series_unknowns], "normal(0, 1)")
    tables |= {"parameters": model.tables["parameters"] | varying, "series_parameters": {}, "parameters_by": {}}
    bare = Model(**model.tables | tables)
    inputs = series.covariates[:1, np.isin(model.inputs, bare.inputs)]
    cell = replace(
        series, times=np.full(1, series.start), readings=np.zeros((1, 1)), covariates=inputs,
        censoring=np.full((1, 1), CENSORING[">="]),
    )  # fmt: skip
    return Problem(bare, Data(model.species[:1], bare.inputs, (cell,) * cells, labels=bare.labels))


def _draws(model: Model, counts: np.ndarray, series: Series, theta: np.ndarray, seed: int, lenient: bool) -> np.ndarray:
    """Runs with the same parameters are cells of one table, and share its solve."""
    values = model.values(theta, first_values(model, series))
    theta = np.column_stack([theta[:, :0], *(values[name] for name in model.own_unknowns)])
    first, which = distinct(theta)
    order, cell = np.argsort(which, kind="stable"), np.empty(len(theta), int)
    cell[order] = ragged(np.bincount(which))[1]
    problem = _unread_cells(model, counts, series, cell.max() + 1)
    drawn = np.full((len(first), cell.max() + 1, len(model.species)), np.nan)
    for checked in checked_sets(problem, theta[first], _LOST * (cell.max() + 1), is_lenient=lenient):
        for paths in draw_paths(checked.pair.layout, theta[first], checked.rows, seed, with_jumps=False):
            drawn[paths.rows] = paths.counts[:, problem.steps.intervals.closes]
    return drawn[which, cell]
