"""Simulated data tables: the counts at each row of each series, and readings drawn from the observation laws."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..data import Data, Series, initial_counts
from ..errors import ModelError
from ..model import Model
from ..model.expressions import Values, evaluate
from ..model.laws import FAMILIES, Law
from .forward import run_forward, run_within_budget

_LARGEST_ARGUMENT = 1e15  # beyond it NumPy cannot draw a count, or a float cannot hold one


class Plan(NamedTuple):
    """One series to simulate. It stops at its rows and wherever a covariate changes."""

    label: str
    start: float
    initial: Mapping[str, int | Law]
    stops: np.ndarray
    covariates: np.ndarray  # [1 + stop, covariate]: at the start, then from each stop on
    rows: np.ndarray  # which stops are rows
    reported: Mapping[str, np.ndarray]  # [row], for the columns that may have blanks

    @property
    def times(self) -> np.ndarray:
        return self.stops[self.rows]


class Tables(NamedTuple):
    """One table per parameter set. `row` runs through all series in order."""

    counts: np.ndarray  # [table, row, species]
    readings: dict[str, np.ndarray]  # [table, row]
    failed: np.ndarray  # [table]; the readings of these are blank
    jumps: np.ndarray  # [table]


def plan_like(model: Model, data: Data, series: Series, times: np.ndarray | None = None) -> Plan:
    """The series' own rows and blanks, or else rows at `times` under its covariates."""
    initial = initial_counts(model, data, series)
    if times is None:
        reported = {column: ~np.isnan(values) for column, values in zip(data.columns, series.readings.T)}
        covariates = np.concatenate([series.covariates[:1], series.covariates])
        return Plan(
            series.label, series.start, initial, series.times, covariates, np.arange(len(series.times)), reported
        )
    changes = series.times[series.times < times[-1]] if model.covariates else np.zeros(0)
    stops = np.sort(np.concatenate([times, np.setdiff1d(changes, times)]))
    in_force = np.maximum(np.searchsorted(series.times, stops, side="right") - 1, 0)
    covariates = series.covariates[np.concatenate([[0], in_force])]
    return Plan(series.label, series.start, initial, stops, covariates, np.flatnonzero(np.isin(stops, times)), {})


def simulate_tables(
    model: Model,
    plans: Sequence[Plan],
    theta: np.ndarray,
    columns: Sequence[str],
    generator: np.random.Generator,
    budget: float | None = None,
) -> Tables:
    """With a `budget` of jumps, a table that cannot be simulated is marked as failed and raises no error."""
    failed = np.zeros(len(theta), bool)
    lenient = budget is not None
    parameters = model.values(theta[:, None, :])

    values = parameters | dict(zip(model.covariates, np.array([plan.covariates[0] for plan in plans]).T))
    first = np.empty((len(theta), len(plans), len(model.species)), np.int64)
    for index, (name, entry) in enumerate(model.initial.items()):
        if isinstance(entry, Law):
            drawn = _draw(entry, values, first.shape[:2], generator, f"The initial count of '{name}'", lenient)
            failed |= np.isnan(drawn).any(axis=1)
            first[..., index] = np.nan_to_num(drawn)
        else:
            first[..., index] = np.array([plan.initial[name] for plan in plans])

    counts, firings, given_up = _run_plans(model, plans, theta, first, generator, budget)
    failed |= given_up
    owner = np.repeat(np.arange(len(plans)), [len(plan.rows) for plan in plans])
    covariates = np.concatenate([plan.covariates[1:][plan.rows] for plan in plans])
    readings = {}
    for column in columns:
        law = model.law_of(column)
        reported = np.concatenate([plan.reported.get(column, np.ones(len(plan.rows), bool)) for plan in plans])
        values = parameters | dict(zip(model.covariates, covariates[reported].T))
        for index, name in enumerate(model.species):
            if name in law.names:
                values[name] = counts[:, reported, index].astype(float)
        for index, reaction in enumerate(model.reactions):
            if (name := f"count({reaction.name})") in law.names:
                values[name] = _increments(firings[..., index], owner)[:, reported]
            if (name := f"count_since_report({reaction.name})") in law.names:
                values[name] = _increments(firings[:, reported, index], owner[reported])
        drawn = _draw(law, values, (len(theta), int(reported.sum())), generator, f"Observation '{column}'", lenient)
        failed |= np.isnan(drawn).any(axis=1)
        readings[column] = np.full(counts.shape[:2], np.nan)
        readings[column][:, reported] = drawn
    for reading in readings.values():
        reading[failed] = np.nan
    last_rows = np.flatnonzero(np.diff(owner, append=-1))
    return Tables(counts, readings, failed, firings[:, last_rows].sum(axis=(1, 2)))


def _run_plans(
    model: Model,
    plans: Sequence[Plan],
    theta: np.ndarray,
    first: np.ndarray,
    generator: np.random.Generator,
    budget: float | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts and cumulative firings over [table, row], and which tables were given up."""
    tables = len(theta)
    offsets = np.cumsum([0] + [len(plan.rows) for plan in plans])
    counts = np.empty((tables, offsets[-1], len(model.species)), np.int64)
    firings = np.empty((tables, offsets[-1], len(model.reactions)), np.int64)
    failed = np.zeros(tables, bool)
    # Series of like length run together, so that one long series does not pad thousands of short ones.
    sizes = np.array([len(plan.stops).bit_length() // 2 for plan in plans])
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size).tolist()
        group = [plans[member] for member in members]
        length = max(len(plan.stops) for plan in group)
        padded = [np.minimum(np.arange(length), len(plan.stops) - 1) for plan in group]
        arguments = (
            model,
            np.repeat(theta, len(group), axis=0),
            first[:, members].reshape(tables * len(group), -1),
            np.tile([plan.start for plan in group], tables),
            np.tile([plan.stops[at] for plan, at in zip(group, padded)], (tables, 1)),
            np.tile([plan.covariates[at] for plan, at in zip(group, padded)], (tables, 1, 1)),
            generator,
        )
        if budget is None:
            result = run_forward(*arguments)
        else:
            result, given_up = run_within_budget(*arguments, budget)
            failed |= given_up.reshape(tables, -1).any(axis=1)
        source = np.concatenate([place * length + plan.rows for place, plan in enumerate(group)])
        target = np.concatenate([np.arange(offsets[member], offsets[member + 1]) for member in members])
        counts[:, target] = result.counts.reshape(tables, len(group) * length, -1)[:, source]
        firings[:, target] = result.firings.reshape(tables, len(group) * length, -1)[:, source]
    return counts, firings, failed


def _increments(cumulative: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The growth since the row before, or at the first row of a series since its start."""
    opens_series = np.diff(owner, prepend=-1) != 0
    return np.where(opens_series, cumulative, np.diff(cumulative, axis=1, prepend=0)).astype(float)


def _draw(
    law: Law, values: Values, shape: tuple[int, ...], generator: np.random.Generator, where: str, lenient: bool
) -> np.ndarray:
    """Where an argument is out of range, the draw is NaN if `lenient`, and otherwise an error."""
    if not lenient and (fault := law.fault(values)):
        raise ModelError(f"{where}: {fault}.")
    family = FAMILIES[law.family]
    arguments = [np.broadcast_to(np.asarray(evaluate(argument, values), float), shape) for argument in law.arguments]
    valid = np.logical_and.reduce([domain.holds(np, x) for domain, x in zip(family.arguments.values(), arguments)])
    if family.counts:
        valid &= arguments[0] <= _LARGEST_ARGUMENT
    if law.family == "negative_binomial":
        valid &= arguments[0] / _LARGEST_ARGUMENT <= arguments[1]  # the scale of its gamma draw
    if not (lenient or valid.all()):
        raise ModelError(f"{where}: its counts can pass {_LARGEST_ARGUMENT:.0e}, too large to draw. Check the values.")
    drawn = np.full(shape, np.nan)
    drawn[valid] = family.draw(generator, *(argument[valid] for argument in arguments))
    return drawn
