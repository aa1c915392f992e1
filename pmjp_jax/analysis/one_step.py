"""Each row of a table, simulated afresh from the hidden counts at the row before.

If the model is true, parameters and a path that are drawn from the posterior are as good as those behind the data
(Johnson, 2007). A reading is then exchangeable with its replicates, whatever came before it.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..data import Data, initial_counts
from ..limits import current_limits
from ..model import Model
from ..progress import show
from ..results import posterior_draws
from ..results.adapter import InferenceData
from ..simulation.forward import effects_of_jumps
from ..simulation.plans import Plan, schedule_of
from ..simulation.tables import draw_readings, first_counts, run_plans
from .excerpts import rows_of
from .histories import Histories
from .settling import settle

_BUDGET = 40  # times the limit on jumps, for the replicates of one path


class Steps(NamedTuple):
    """The rows that hold a reading."""

    series: np.ndarray
    row: np.ndarray
    origin: np.ndarray  # the row from which it is simulated, or -1 for the start

    @staticmethod
    def of(model: Model, data: Data) -> "Steps":
        reaches_back = np.array([
            column in data.since_report or any(x.startswith("count_since_report(") for x in model.law_of(column).names)
            for column in data.columns
        ])  # fmt: skip
        found = []
        for index, series in enumerate(data.series):
            is_read, last = ~np.isnan(series.readings), np.full(len(data.columns), -1)
            for row in np.flatnonzero(is_read.any(axis=1)).tolist():
                found.append((index, row, last[is_read[row] & reaches_back].min(initial=row - 1)))
                last[is_read[row]] = row
        return Steps(*np.array(found, int).reshape(-1, 3).T)


def _plan(model: Model, data: Data, index: int, row: int, origin: int) -> Plan:
    whole, own = data.series[index], slice(origin + 1, row + 1)
    begin = whole.start if origin < 0 else float(whole.times[origin])
    # Earlier rows at the same time may hold pulses, and a later one the covariates of a row that shares its time.
    first = max(int(np.searchsorted(whole.times, begin)) - 1, 0)
    series = replace(
        rows_of(whole, slice(first, int(np.searchsorted(whole.times, whole.times[row], "right")))), start=begin
    )
    reported = dict(zip(data.columns, ~np.isnan(whole.readings[own].T)))
    initial = initial_counts(model, data, whole) if origin < 0 else {}
    schedule = schedule_of(model, series, whole.times[own], begin)
    return Plan(series, initial, schedule, whole.covariates[own], reported, data.since_report)


def _counts_at(histories: Histories, series: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[path, place, species]"""
    model, grid = histories.model, np.unique(times)
    keys = series * (len(grid) + 1) + np.searchsorted(grid, times)
    order = np.argsort(keys, kind="stable")
    changes = np.zeros((len(histories.thetas), len(keys), len(model.species)), np.int64)
    for part in histories.jumps(None):
        places = np.searchsorted(keys[order], part.series * (len(grid) + 1) + np.searchsorted(grid, part.time))
        moved = np.zeros((len(places), len(model.species)), np.int64)
        for rows, effect, amount in effects_of_jumps(model, part.reaction, part.size):
            moved[rows] += model.effects[effect] * np.reshape(amount, (-1, 1))
        is_seen = np.append(series[order], -1)[places] == part.series
        np.add.at(changes, (part.draw[is_seen], places[is_seen]), moved[is_seen])
    totals, opening = changes.cumsum(axis=1), np.searchsorted(series[order], series[order])
    counts = np.empty_like(changes)
    counts[:, order] = histories.initial[:, series[order]] + totals - (totals - changes)[:, opening]
    return counts


def replicate_steps(
    model: Model, data: Data, idata: InferenceData, columns: list[str], paths: int, replicates: int, seed: int
) -> tuple[Steps, dict[str, np.ndarray]]:
    """By column, [path, replicate, step]: NaN where the row is blank, or a replicate could not be made."""
    steps, generator, shared = Steps.of(model, data), np.random.default_rng([seed, 1]), len(model.unknowns)
    plans = [_plan(model, data, *step) for step in zip(*(field.tolist() for field in steps))]
    opens, starts = steps.origin < 0, np.array([plan.series.start for plan in plans])
    counts = np.zeros((paths, len(plans), len(model.species)))
    if opens.all():
        thetas = np.concatenate(posterior_draws(model, idata))
        thetas = thetas[generator.integers(len(thetas), size=paths)]
    else:
        histories = Histories(model, data, idata, seed, paths, None)
        chosen = np.resize(generator.permutation(len(histories.thetas)), paths)
        counts[:, ~opens] = _counts_at(histories, steps.series[~opens], starts[~opens])[chosen]
        thetas = histories.thetas[chosen]

    def for_steps(theta: np.ndarray, which: np.ndarray | slice) -> np.ndarray:
        own = theta[shared:].reshape(len(model.series_unknowns), len(data.series))[:, steps.series[which]]
        return np.tile(np.append(theta[:shared], own), (replicates, 1))

    ends = np.cumsum([len(plan.times) for plan in plans]) - 1
    found = {column: np.empty((paths, replicates, len(plans))) for column in columns}
    opening, settled = (
        [plans[step] for step in np.flatnonzero(opens)],
        functools.partial(settle, model, generator, True),
    )
    for path, theta in enumerate(thetas):
        show("checking the fit", path, paths)
        first, every = np.tile(counts[path], (replicates, 1, 1)), for_steps(theta, slice(None))
        first[:, opens] = first_counts(model, opening, for_steps(theta, opens), generator, settled, True)
        begun, budget = np.nan_to_num(first).astype(np.int64), _BUDGET * current_limits().jumps
        reached, firings, failed = run_plans(model, plans, every, begun, generator, budget)
        readings = draw_readings(model, plans, every, reached, firings, columns, generator, True)[0]
        for column in columns:
            found[column][path] = np.where(
                failed[:, None] | np.isnan(first).any(axis=2), np.nan, readings[column][:, ends]
            )
    return steps, found
