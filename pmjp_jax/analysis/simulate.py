"""`simulate`: replicates of a model at one set of parameter values."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..data import Data, Series, initial_counts
from ..errors import DataError, ModelError, PmjpError, require_count, warn
from ..limits import current_limits, how_to_raise
from ..model import Model, require_model
from ..model.blocks import Labels
from ..model.expressions import TIME, label_code
from ..model.given import given_values
from ..model.laws import FUNCTION
from ..model.model import ROW_TIME
from ..pooling.members import Members
from ..problem.problem import is_read_for
from ..progress import shows
from ..simulation.forward import Jumps, effects_of_jumps
from ..simulation.plans import Plan, covariates_at, plan_like, schedule_of
from ..simulation.tables import draw_readings, first_counts, run_plans
from .settling import settle

_TIMED_SHARE = 0.2  # of the limit on memory, for the variables of a result with a row at every timed firing


@shows("simulating")
def simulate(
    model: Model,
    params: Mapping[str, Any] | None = None,
    times: Any = None,
    n: int = 1,
    seed: int = 0,
    data: Data | None = None,
) -> xr.Dataset:
    """Simulate `n` replicates of `model` exactly, and read them at `times`. Returns a Dataset.

    `params` maps each unknown to its value, and `seed` fixes the random numbers. The result has a variable over
    `(series, time)` for each species, observed column and covariate. Where an observed column has a species' name, the
    true count is `NAME_true`. Without `data`, a replicate begins at the model's `start`, or else at the first time.

    `data` gives the series with their starts, first counts and covariates, and unless `times` is given their times
    and the blanks of the columns under `[observations]`. A series is NaN at times at which it has no row.

    A timed reaction adds a row at each of its firings. A series parameter takes a dict by label; where it is left
    out it is drawn for each replicate, and the result holds it as a coordinate. A parameter by column that is left
    out is drawn once for all replicates, and the result's `attrs` hold it, as `bias[obs3]`.
    """
    n, seed = require_count("n", n), require_count("seed", seed, minimum=0)
    require_model(model)
    if data is not None and not (isinstance(data, Data) and is_read_for(model, data)):
        raise DataError("data must be a table read for this model: use pmjp.load_data(table, model).")
    if data is not None and times is not None:
        times = data.to_times(times)
    if times is None and data is None and model.stationary:
        times = [model.start if isinstance(model.start, float) else 0.0]
    plans = _plans(model, data, None if times is None else _checked_times(times))
    by_time = {TIME: Labels.of_numbers(plans[0].times)}
    model, theta = model.with_labels(by_time if data is None else data.labels_by).bind(params, may_draw=True)
    columns, generator, labels = (
        drawable_columns(model, list(model.observations)),
        np.random.default_rng(seed),
        _labels(plans, n),
    )
    given, is_left_out = given_values(model, params, [plan.series.label for plan in plans])[1], np.isnan(theta)
    if is_left_out.any():
        theta = model.prior.quantiles(generator.random(len(theta)), theta)
    drawn = {name: float(value) for name, value, is_drawn in zip(model.unknowns, theta, is_left_out) if is_drawn}
    thetas = Members(model, [plan.series for plan in plans]).drawn(np.tile(theta, (n, 1)), generator, given)
    if np.isnan(thetas).any():
        raise ModelError(
            "At these values the prior of a parameter that was left out has an argument that is out of range."
        )
    first = first_counts(
        model, plans, thetas, generator, functools.partial(settle, model, generator, False), False
    ).astype(np.int64)
    record: list[Jumps] | None = [] if model.timed else None
    counts, firings, _ = run_plans(model, plans, thetas, first, generator, None, record)
    own = (
        thetas[:, len(theta) :]
        .reshape(n, len(model.series_unknowns), len(plans))
        .transpose(1, 2, 0)
        .reshape(len(model.series_unknowns), len(labels))
    )
    if record is not None:
        if found := _with_timed_rows(model, plans, first, record):
            (plans, counts, firings), thetas, n = found, np.append(theta, own)[None], 1
        else:
            columns = [column for column in columns if column not in model.timed]

    by_row = {_true_name(model, name): counts[..., index] for index, name in enumerate(model.species)}
    by_row |= draw_readings(model, plans, thetas, counts, firings, columns, generator, False)[0]
    covariates = np.concatenate([plan.covariates for plan in plans])
    by_row |= {name: np.tile(values, (n, 1)) for name, values in zip(model.inputs, covariates.T) if name != ROW_TIME}

    axis, places = _shared_time_axis(plans)
    owner = np.repeat(np.arange(len(plans)), [len(plan.times) for plan in plans])
    variables = {}
    for name, values in by_row.items():
        shape = (len(plans), n, len(axis))
        grid = np.empty(shape, values.dtype) if len(places) == len(plans) * len(axis) else np.full(shape, np.nan)
        grid[owner, :, places] = values.T
        if data is not None and name in data.labels:
            grid = np.vectorize({label_code(label): label for label in data.labels[name]}.get, otypes=[object])(grid)
        variables[name] = (("series", "time"), grid.reshape(-1, len(axis)))
    by_series = {name: ("series", values) for name, values in zip(model.series_unknowns, own)}
    return xr.Dataset(variables, {"series": labels, "time": axis, **by_series}, drawn)


def _with_timed_rows(
    model: Model, plans: Sequence[Plan], first: np.ndarray, record: list[Jumps]
) -> tuple[list[Plan], np.ndarray, np.ndarray] | None:
    """Each replicate as a series of one table, with its counts and firings. None if that would be too large."""
    nothing = Jumps(*[np.zeros(0, int)] * len(Jumps._fields))
    jumps = Jumps(*map(np.concatenate, zip(nothing, *record)))
    jumps, runs = (
        Jumps(*(field[np.argsort(jumps.run, kind="stable")] for field in jumps)),
        first.shape[0] * first.shape[1],
    )
    is_timed, bounds = np.isin(jumps.reaction, model.timed_reactions), np.searchsorted(jumps.run, np.arange(runs + 1))
    variables = len(model.species) + len(model.observations) + len(model.inputs)
    if 8.0 * runs * is_timed.sum() * variables > _TIMED_SHARE * current_limits().memory:
        warn(
            f"{', '.join(model.timed)} is left out: each of its {is_timed.sum():,} firings would add a time to every "
            f"series. Simulate fewer replicates at once, or allow more memory. {how_to_raise('memory')}"
        )
        return None
    effects = np.zeros((len(jumps.run) + 1, len(model.effects)), np.int64)
    for rows, effect, amount in effects_of_jumps(model, jumps.reaction, jumps.size):
        effects[1 + np.arange(len(jumps.run))[rows], effect] += amount
    effects, found, counts, firings = effects.cumsum(axis=0), [], [], []
    for (index, plan), table in itertools.product(enumerate(plans), range(len(first))):
        begin, end = bounds[table * len(plans) + index :][:2]
        added = begin + np.flatnonzero(is_timed[begin:end])
        times = np.append(plan.times, jumps.time[added])
        done = np.append(begin + np.searchsorted(jumps.stop[begin:end], plan.schedule.rows, "right"), added + 1)
        order = np.argsort(times, kind="stable")
        firings.append(effects[done[order]] - effects[begin])
        counts.append(first[table, index] + firings[-1] @ model.effects)
        reported = {
            column: np.append(plan.reported.get(column, np.ones(len(plan.times), bool)), np.zeros(len(added), bool))[
                order
            ]
            for column in model.observations
            if column not in model.timed
        }
        covariates = np.vstack([plan.covariates, covariates_at(model, plan.series, jumps.time[added])])[order]
        schedule = plan.schedule._replace(stops=times[order], rows=np.arange(len(order)))
        found.append(plan._replace(schedule=schedule, covariates=covariates, reported=reported))
    return found, np.concatenate(counts)[None], np.concatenate(firings)[None]


def drawable_columns(model: Model, columns: Sequence[str]) -> list[str]:
    """The columns whose laws can be drawn from, with a warning about the others."""
    densities = [column for column in columns if model.law_of(column).family == FUNCTION]
    if densities:
        warn(f"No readings were drawn for {', '.join(densities)}: a law given as a function has only a density.")
    return [column for column in columns if column not in densities]


def _checked_times(times: Any) -> np.ndarray:
    try:
        given = np.atleast_1d(np.asarray(times))
        checked = given.astype(float)
    except (TypeError, ValueError):
        raise PmjpError("times must be numbers. With dates, count in days from the start.") from None
    if given.dtype.kind in "mM":
        raise PmjpError("times must be numbers. With dates, count in days from the start.")
    if checked.ndim != 1 or not checked.size or not np.isfinite(checked).all() or (np.diff(checked) < 0).any():
        raise PmjpError("times must be a list of one or more finite numbers, in increasing order.")
    return checked


def _plans(model: Model, data: Data | None, times: np.ndarray | None) -> list[Plan]:
    if data is not None:
        plans = [plan_like(model, data, series, times) for series in data.series]
        # A column with no readings at all asks for them; it is not a schedule of blanks.
        scheduled = {column for plan in plans for column, reported in plan.reported.items() if reported.any()}
        plans = [plan._replace(reported={c: r for c, r in plan.reported.items() if c in scheduled}) for plan in plans]
    elif times is None:
        raise PmjpError("Give the times to simulate at, or a data table that holds them.")
    else:
        plans = [_plan_without_data(model, times)]
    for plan in plans:
        if plan.times[0] < plan.series.start:
            series = f" of series '{plan.series.label}'" if len(plans) > 1 else ""
            raise PmjpError(
                f"Time {plan.times[0]:g} is before the start{series}, {plan.series.start:g}. Ask for later times."
            )
    return plans


def _plan_without_data(model: Model, times: np.ndarray) -> Plan:
    remedy = "Give a table with data= or --data."
    if model.given_columns:
        kind = "pulse" if len(model.given_columns) == len(model.pulses) else "covariate"
        raise ModelError(f"The model needs values of the {kind} '{model.given_columns[0]}'. {remedy}")
    if missing := [name for name, entry in model.initial.items() if isinstance(entry, str)]:
        raise ModelError(f"The initial count of '{missing[0]}' is \"data\". {remedy}")
    # A start that is a date is day 0.
    start = times[0] if model.start is None else model.start if isinstance(model.start, float) else 0.0
    inputs = np.tile(times[:, None], (1, len(model.inputs)))  # at most the time of each row
    series = Series("1", float(start), times, np.zeros((len(times), 0)), inputs, np.arange(len(times)))
    initial = initial_counts(model, Data((), (), (series,)), series)
    return Plan(series, initial, schedule_of(model, series, times, series.start), series.covariates, {})


def _true_name(model: Model, species: str) -> str:
    if species not in model.observations:
        return species
    name = f"{species}_true"
    if name in (*model.species, *model.observations, *model.inputs):
        raise ModelError(f"The true count of '{species}' would be called '{name}', which is taken. Rename that one.")
    return name


def _shared_time_axis(plans: Sequence[Plan]) -> tuple[np.ndarray, np.ndarray]:
    """Every time, as often as any one series repeats it, and the place of each row along that axis."""
    times = np.concatenate([plan.times for plan in plans])
    repeat = np.concatenate([np.arange(len(plan.times)) - np.searchsorted(plan.times, plan.times) for plan in plans])
    pairs, places = np.unique(np.column_stack([times, repeat]), axis=0, return_inverse=True)
    return pairs[:, 0], places.reshape(-1)


def _labels(plans: Sequence[Plan], n: int) -> Any:
    if len(plans) == 1:
        return np.arange(n)
    return [plan.series.label if n == 1 else f"{plan.series.label}/{copy}" for plan in plans for copy in range(n)]
