"""What a result holds, so that its model and data can be rebuilt from it alone."""

import datetime
import json
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from .. import __version__
from ..data import Data, Series
from ..errors import PmjpError
from ..model import Model
from .adapter import InferenceData, from_groups, group_of

FORMAT = 1
FORMAT_ATTRIBUTE = "pmjp_format"
# What runs a draw's particle filter again: its key, in `sample_stats`, and an attribute of the posterior.
KEY_STATS, EFFORT_ATTRIBUTE = ("filter_key_0", "filter_key_1"), "particle_effort"
# No covariate can have these names, which are not identifiers.
_FILE_ROW, _START = "row in file", "start of series"


def variable_names(columns: Sequence[str]) -> dict[str, str]:
    """Each column's name in a result: its own, unless netCDF or the dimension `row` forbids that."""
    names: dict[str, str] = {}
    for column in columns:
        name = column.replace("/", "_")
        while name in ("row", ".") or name in names.values() or (name != column and name in columns):
            name += "_"
        names[column] = name
    return names


def row_coordinates(data: Data) -> dict[str, Any]:
    """The dimension `row` runs through all series in order."""
    times = np.concatenate([series.times for series in data.series])
    labels = np.array([series.label for series in data.series], object)
    lengths = [len(series.times) for series in data.series]
    return {"row": np.arange(len(times)), "series": ("row", np.repeat(labels, lengths)), "time": ("row", times)}


def draws_dataset(arrays: Mapping[str, Any]) -> xr.Dataset:
    """A group of arrays whose first axes are chain and draw."""
    variables = {}
    for name, array in arrays.items():
        further = [f"{name}_dim_{axis}" for axis in range(np.ndim(array) - 2)]
        variables[name] = (("chain", "draw", *further), np.asarray(array))
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({name: np.arange(size) for name, size in dataset.sizes.items()})


def _by_row(data: Data, names: Sequence[str], blocks: Sequence[np.ndarray]) -> xr.Dataset:
    values = np.concatenate(blocks).T
    variables = {name: ("row", column) for name, column in zip(variable_names(names).values(), values)}
    return xr.Dataset(variables, row_coordinates(data))


def build_result(
    model: Model,
    data: Data,
    posterior: Mapping[str, Any],
    sample_stats: Mapping[str, Any],
    attrs: Mapping[str, str | int | float],
) -> InferenceData:
    """Inference data from [chain, draw] arrays. `attrs` go on the result and on its posterior."""
    shared = {name: int(value) if isinstance(value, bool | np.bool_) else value for name, value in attrs.items()} | {
        FORMAT_ATTRIBUTE: FORMAT,
        "inference_library": "pmjp_jax",
        "inference_library_version": __version__,
        **{f"{library}_version": metadata.version(library) for library in ("jax", "numpy", "arviz")},
        "model_fingerprint": model.fingerprint,
        "data_fingerprint": data.fingerprint,
    }
    offset = data.zone.utcoffset(data.origin) if data.zone else None
    layout = {
        "columns": data.columns,
        "covariates": data.covariates,
        "source": data.source,
        "time_column": data.time_column,
        "origin": data.origin and data.origin.isoformat(),
        "utc_offset": None if offset is None else offset.total_seconds(),
        "date_format": data.date_format,
        "used": data.used,
        "ignored": data.ignored,
    }
    constant = _by_row(data, data.covariates, [series.covariates for series in data.series])
    constant[_FILE_ROW] = ("row", np.concatenate([series.rows for series in data.series]))
    constant[_START] = ("row", np.concatenate([np.full(len(series.times), series.start) for series in data.series]))
    groups = {
        "posterior": draws_dataset(posterior).assign_attrs(shared, model=json.dumps(model.description)),
        "observed_data": _by_row(data, data.columns, [series.readings for series in data.series]),
        "constant_data": constant.assign_attrs(table=json.dumps(layout)),
    }
    if sample_stats:
        groups["sample_stats"] = draws_dataset(sample_stats)
    return from_groups(groups, shared)


def posterior_draws(model: Model, idata: InferenceData) -> np.ndarray:
    """[chain, draw, unknown]. A result that names no model, such as NumPyro's, is judged by its variables."""
    posterior = group_of(idata, "posterior")
    if not model.has_fingerprint(posterior.attrs.get("model_fingerprint", model.fingerprint)):
        raise PmjpError(
            f"This result is from another model{_difference(model, posterior.attrs.get('model'))}. "
            "Use the model that it was sampled from, or sample this one."
        )
    for name in model.unknowns:
        if name not in posterior or set(posterior[name].dims) != {"chain", "draw"}:
            raise PmjpError(f"This result is from another model: it has no (chain, draw) variable '{name}'.")
    draws = np.empty((posterior.sizes["chain"], posterior.sizes["draw"], len(model.unknowns)))
    for index, name in enumerate(model.unknowns):
        draws[..., index] = posterior[name].transpose("chain", "draw").to_numpy()
    return draws


def check_same_data(data: Data, idata: InferenceData) -> None:
    if group_of(idata, "posterior").attrs.get("data_fingerprint", data.fingerprint) != data.fingerprint:
        raise PmjpError(f"This result was sampled from other data than {data.source}. Use the same table.")


def _difference(model: Model, stored_text: str | None) -> str:
    if stored_text is None:
        return ""
    stored = json.loads(stored_text)
    parts = [part for part, entry in model.description.items() if json.dumps(entry) != json.dumps(stored.get(part))]
    return f": they differ in {' and '.join(parts)}" if parts else ""


def stored_problem(idata: InferenceData) -> tuple[Model, Data]:
    """The model and the data that a result was sampled from."""
    text = group_of(idata, "posterior").attrs.get("model")
    if text is None:
        raise PmjpError("This result was not made by pmjp_jax, so it holds no model.")
    if "<function " in text:
        raise PmjpError(
            "This result's model uses JAX functions, which a file cannot hold. In Python, build the model again "
            "and pass it along with the result, as in pmjp.sample_paths(model, data, pmjp.load_result(path))."
        )
    try:
        return Model(**json.loads(text)), _stored_data(idata)
    except (KeyError, TypeError, json.JSONDecodeError):
        raise PmjpError("The model or the data in this result have been damaged. Sample again.") from None


def _stored_data(idata: InferenceData) -> Data:
    observed, constant = group_of(idata, "observed_data"), group_of(idata, "constant_data")
    layout = json.loads(constant.attrs["table"])
    labels, times = observed["series"].to_numpy(), observed["time"].to_numpy()

    def matrix(group: xr.Dataset, names: list[str]) -> np.ndarray:
        columns = [group[name].to_numpy() for name in variable_names(names).values()]
        return np.array(columns, float).reshape(len(names), len(times)).T

    readings, covariates = matrix(observed, layout["columns"]), matrix(constant, layout["covariates"])
    starts, file_rows = constant[_START].to_numpy(), constant[_FILE_ROW].to_numpy()
    series = tuple(
        Series(str(labels[at[0]]), float(starts[at[0]]), times[at], readings[at], covariates[at], file_rows[at])
        for at in np.split(np.arange(len(times)), np.flatnonzero(labels[1:] != labels[:-1]) + 1)
    )
    offset = layout["utc_offset"]
    return Data(
        columns=tuple(layout["columns"]),
        covariates=tuple(layout["covariates"]),
        series=series,
        source=layout["source"],
        time_column=layout["time_column"],
        origin=layout["origin"] and datetime.datetime.fromisoformat(layout["origin"]),
        ignored=tuple(layout["ignored"]),
        used=tuple(layout["used"]),
        zone=None if offset is None else datetime.timezone(datetime.timedelta(seconds=offset)),
        date_format=layout["date_format"],
    )
