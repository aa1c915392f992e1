"""`simulate`: replicates of a model at one set of parameter values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..data import Data
from ..errors import DataError, ModelError, PmjpError, require_count, warn
from ..model import Model
from ..model.laws import FUNCTION
from .tables import Plan, plan_like, simulate_tables


def simulate(
    model: Model,
    params: Mapping[str, Any] | None = None,
    times: Any = None,
    n: int = 1,
    seed: int = 0,
    data: Data | None = None,
) -> xr.Dataset:
    """Simulate `n` replicates exactly. The result has a variable per species, observed column and covariate.

    The variables lie over `(series, time)`. Where an observed column has a species' name, the true count is
    `NAME_true`. Without `data`, a replicate begins at the model's `start`, or else at the first of `times`.

    `data` gives the series with their starts, first counts and covariates, and unless `times` is given their times
    and the blanks of the columns under `[observations]`. A series is NaN at times at which it has no row.
    """
    n, seed = require_count("n", n), require_count("seed", seed, minimum=0)
    model, theta = model.bind(params)
    if data is not None and (not isinstance(data, Data) or data.covariates != model.covariates):
        raise DataError("data must be a table read for this model: use pmjp.load_data(table, model).")
    if data is not None and times is not None:
        times = data.to_times(times)
    plans = _plans(model, data, None if times is None else _checked_times(times))
    columns = drawable_columns(model, list(model.observations))
    tables = simulate_tables(model, plans, np.tile(theta, (n, 1)), columns, np.random.default_rng(seed))

    by_row = {_true_name(model, name): tables.counts[..., index] for index, name in enumerate(model.species)}
    by_row |= tables.readings
    covariates = np.concatenate([plan.covariates[1:][plan.rows] for plan in plans])
    by_row |= {name: np.tile(values, (n, 1)) for name, values in zip(model.covariates, covariates.T)}

    axis, places = _shared_time_axis(plans)
    owner = np.repeat(np.arange(len(plans)), [len(plan.rows) for plan in plans])
    variables = {}
    for name, values in by_row.items():
        shape = (len(plans), n, len(axis))
        grid = np.empty(shape, values.dtype) if len(places) == len(plans) * len(axis) else np.full(shape, np.nan)
        grid[owner, :, places] = values.T
        variables[name] = (("series", "time"), grid.reshape(-1, len(axis)))
    return xr.Dataset(variables, {"series": _labels(plans, n), "time": axis})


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
        if plan.stops[0] < plan.start:
            series = f" of series '{plan.label}'" if len(plans) > 1 else ""
            raise PmjpError(f"Time {plan.stops[0]:g} is before the start{series}, {plan.start:g}. Ask for later times.")
    return plans


def _plan_without_data(model: Model, times: np.ndarray) -> Plan:
    remedy = "Give a table with data= or --data."
    if model.covariates:
        raise ModelError(f"The model needs values of the covariate '{model.covariates[0]}'. {remedy}")
    initial = {name: entry for name, entry in model.initial.items() if not isinstance(entry, str)}
    if missing := [name for name in model.species if name not in initial]:
        raise ModelError(f"The initial count of '{missing[0]}' is \"data\". {remedy}")
    # A start that is a date is day 0.
    start = times[0] if model.start is None else model.start if isinstance(model.start, float) else 0.0
    return Plan("", float(start), initial, times, np.zeros((1 + len(times), 0)), np.arange(len(times)), {})


def _true_name(model: Model, species: str) -> str:
    if species not in model.observations:
        return species
    name = f"{species}_true"
    if name in (*model.species, *model.observations, *model.covariates):
        raise ModelError(f"The true count of '{species}' would be called '{name}', which is taken. Rename that one.")
    return name


def _shared_time_axis(plans: Sequence[Plan]) -> tuple[np.ndarray, np.ndarray]:
    """Every time, as often as any one series repeats it, and the place of each row along that axis."""
    times = np.concatenate([plan.times for plan in plans])
    repeat = np.concatenate([np.arange(len(plan.rows)) - np.searchsorted(plan.times, plan.times) for plan in plans])
    pairs, places = np.unique(np.column_stack([times, repeat]), axis=0, return_inverse=True)
    return pairs[:, 0], places.reshape(-1)


def _labels(plans: Sequence[Plan], n: int) -> Any:
    if len(plans) == 1:
        return np.arange(n)
    return [plan.label if n == 1 else f"{plan.label}/{copy}" for plan in plans for copy in range(n)]
