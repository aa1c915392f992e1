"""Simulated data tables: the counts at each row of each series, and readings drawn from the observation laws."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from ..model import Model
from ..model.expressions import TIME, Values
from ..model.laws import LARGEST_ARGUMENT, Law
from .forward import Jumps, run_forward, run_within_budget
from .plans import Plan

# From theta [run, unknown], counts [run, species], and each run's plan: a draw of the stationary law, or NaN.
Settle = Callable[[np.ndarray, np.ndarray, Sequence[Plan]], np.ndarray]


class Tables(NamedTuple):
    """One table per parameter set. `row` runs through all series in order."""

    counts: np.ndarray  # [table, row, species]
    readings: dict[str, np.ndarray]  # [table, row]
    failed: np.ndarray  # [table]; the readings of these are blank
    jumps: np.ndarray  # [table]


def _own(model: Model, theta: np.ndarray, count: int) -> np.ndarray:
    """[table, series, unknown]"""
    return (
        np.stack([model.of_series(theta, index) for index in range(count)], axis=1)
        if model.series_unknowns
        else np.broadcast_to(theta[:, None], (len(theta), count, theta.shape[1]))
    )


def first_counts(
    model: Model,
    plans: Sequence[Plan],
    theta: np.ndarray,
    generator: np.random.Generator,
    settle: Settle | None,
    lenient: bool,
) -> np.ndarray:
    """[table, series, species], with NaN for a start that cannot be drawn if `lenient`."""
    own = _own(model, theta, len(plans))
    values = model.values(own, dict(zip(model.inputs, np.array([plan.series.covariates[0] for plan in plans]).T)))
    values[TIME] = np.array([plan.series.start for plan in plans])
    first = np.empty((*own.shape[:2], len(model.species)))
    for index, (name, entry) in enumerate(model.initial.items()):
        if isinstance(entry, Law):
            drawn = _draw(entry, values, first.shape[:2], generator, f"The initial count of '{name}'", lenient)
            is_count = (drawn > -0.5) & (np.abs(drawn - np.round(drawn)) < 1e-9)
            for count in drawn[~is_count][: 1 - lenient]:
                raise ModelError(
                    f"The initial count of '{name}' came to {count:g}, but a count is a whole number, 0 or more. Give "
                    "the species above it a law that cannot exceed the total, such as binomial."
                )
            first[..., index] = np.where(is_count, np.round(drawn), np.nan)
        else:
            first[..., index] = np.array([plan.initial[name] for plan in plans])
        values[name] = first[..., index]
    if model.stationary and settle:
        runs = len(theta) * len(plans)
        return settle(own.reshape(runs, -1), first.reshape(runs, -1), list(plans) * len(theta)).reshape(first.shape)
    return first


def simulate_tables(
    model: Model,
    plans: Sequence[Plan],
    theta: np.ndarray,
    columns: Sequence[str],
    generator: np.random.Generator,
    budget: float | None = None,
    settle: Settle | None = None,
) -> Tables:
    """With a `budget` of jumps, a table that cannot be simulated is marked as failed and raises no error.

    A timed column holds the firings since the row before.
    """
    first = first_counts(model, plans, theta, generator, settle, budget is not None)
    counts, firings, given_up = run_plans(model, plans, theta, np.nan_to_num(first).astype(np.int64), generator, budget)
    readings, failed = draw_readings(model, plans, theta, counts, firings, columns, generator, budget is not None)
    failed |= given_up | np.isnan(first).any(axis=(1, 2))
    for reading in readings.values():
        reading[failed] = np.nan
    last_rows = np.cumsum([len(plan.times) for plan in plans]) - 1
    return Tables(counts, readings, failed, firings[:, last_rows, : len(model.reactions)].sum(axis=(1, 2)))


def draw_readings(
    model: Model,
    plans: Sequence[Plan],
    theta: np.ndarray,
    counts: np.ndarray,
    firings: np.ndarray,
    columns: Sequence[str],
    generator: np.random.Generator,
    lenient: bool,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """By column, [table, row]; and the tables in which a law was undefined."""
    owner, failed = np.repeat(np.arange(len(plans)), [len(plan.times) for plan in plans]), np.zeros(len(theta), bool)
    context = dict(zip(model.inputs, np.concatenate([plan.covariates for plan in plans]).T))
    context[TIME], own, readings = np.concatenate([plan.times for plan in plans]), _own(model, theta, len(plans)), {}
    for column in columns:
        law = model.law_of(column)
        reported = np.concatenate([plan.reported.get(column, np.ones(len(plan.times), bool)) for plan in plans])
        rows = {name: x[reported] for name, x in context.items()}
        values = model.values(own[:, owner[reported]] if model.series_unknowns else theta[:, None], rows)
        for index, name in enumerate(model.species):
            if name in law.names:
                values[name] = counts[:, reported, index].astype(float)
        for index, move in enumerate(model.moves):
            fired = firings[..., model.firing_effect(index)]
            for name in law.names & {f"count({move.name})", f"count_since_report({move.name})"}:
                if name.startswith("count(") and column not in plans[0].since_report:
                    values[name] = _increments(fired, owner)[:, reported]
                else:
                    values[name] = _increments(fired[:, reported], owner[reported])
        if column in model.timed:
            values[f"timed({column})"] = _increments(firings[..., list(model.timed[column])].sum(axis=2), owner)[
                :, reported
            ]
        drawn = _draw(law, values, (len(theta), int(reported.sum())), generator, f"Observation '{column}'", lenient)
        failed |= np.isnan(drawn).any(axis=1)
        readings[column] = np.full(counts.shape[:2], np.nan)
        readings[column][:, reported] = drawn
    return readings, failed


def run_plans(
    model: Model,
    plans: Sequence[Plan],
    theta: np.ndarray,
    first: np.ndarray,
    generator: np.random.Generator,
    budget: float | None,
    record: list[Jumps] | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Counts and cumulative firings over [table, row], and which tables were given up.

    The runs in `record` are numbered table by table.
    """
    tables, own, schedules = len(theta), _own(model, theta, len(plans)), [plan.schedule for plan in plans]
    offsets = np.cumsum([0] + [len(one.rows) for one in schedules])
    counts = np.empty((tables, offsets[-1], len(model.species)), np.int64)
    firings = np.empty((tables, offsets[-1], len(model.effects)), np.int64)
    failed = np.zeros(tables, bool)
    # Series of like length run together, so that one long series does not pad thousands of short ones.
    sizes = np.array([len(one.stops).bit_length() // 2 * (record is None) for one in schedules])
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size).tolist()
        group = [schedules[member] for member in members]
        length = max(len(plan.stops) for plan in group)
        padded = [np.minimum(np.arange(length), len(plan.stops) - 1) for plan in group]
        arguments = (
            model,
            own[:, members].reshape(tables * len(group), -1),
            first[:, members].reshape(tables * len(group), -1),
            np.tile([plans[member].series.start for member in members], tables),
            np.tile([plan.stops[at] for plan, at in zip(group, padded)], (tables, 1)),
            np.tile([plan.covariates[at] for plan, at in zip(group, padded)], (tables, 1, 1)),
            generator,
            np.tile([plan.pulses[at] for plan, at in zip(group, padded)], (tables, 1)),
        )
        if budget is None:
            result = run_forward(*arguments, record)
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
    drawn = law.draw(generator, values, shape)
    if not lenient and np.isnan(drawn).any():
        if law.family == "one_of":
            raise ModelError(
                f"{where}: one_of met a state in which its species do not sum to 1. List every state of one individual."
            )
        raise ModelError(f"{where}: its counts can pass {LARGEST_ARGUMENT:.0e}, too large to draw. Check the values.")
    return drawn
