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
from ..model import Model, require_model
from ..model.blocks import Labels
from ..model.expressions import Name, evaluate, names_in
from ..model.given import label_text
from ..problem.problem import paired
from .adapter import InferenceData, from_groups, group_of, groups_of

# Format 2 adds censoring, labels, running totals, a unit of time, further parts of a model, and a prior by itself.
# Format 3 adds parameters by column. A result is stamped with the lowest format that holds it.
FORMAT = 3
_PARTS_OF_FORMAT_1 = 6  # in a model's description.
FORMAT_ATTRIBUTE = "pmjp_format"
# What runs a draw's particle filter again: its key, in `sample_stats`, and an attribute of the posterior.
KEY_STATS, EFFORT_ATTRIBUTE = ("filter_key_0", "filter_key_1"), "particle_effort"
# No covariate can have these names, which are not identifiers.
_FILE_ROW, _START, _CENSORING = "row in file", "start of series", "censoring of column"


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


def parameters_dataset(model: Model, data: Data, theta: np.ndarray) -> xr.Dataset:
    """From [chain, draw, unknown], with those of every series. The derived quantities follow the unknowns."""
    shared = len(model.unknowns)
    own = theta[..., shared:].reshape(*theta.shape[:2], len(model.series_unknowns), len(data.series))
    values = model.constants | {name: theta[..., block.places] for name, block in model.blocks.items()}
    values |= dict(zip(model.series_unknowns, np.moveaxis(own, 2, 0)))
    variables = {}
    for name, expression in ({name: Name(name) for name in model.own_unknowns} | model.reported).items():
        draws, axes = np.array(evaluate(expression, values)), model.axes_of(names_in(expression))
        variables[name] = ("chain", "draw", *axes), draws if axes else draws[..., 0]
    coordinates: dict[str, Any] = {"chain": np.arange(theta.shape[0]), "draw": np.arange(theta.shape[1])}
    coordinates |= {column: _coordinate(labels) for column, labels in model.labels_by.items()}
    return xr.Dataset(
        variables, coordinates | ({"series": np.array(data.series_labels, object)} if model.series_unknowns else {})
    )


def _coordinate(labels: Labels) -> np.ndarray:
    if labels.is_text:
        return np.array(labels.names, object)
    return np.array(labels.codes, int if all(x.is_integer() and abs(x) < 2**53 for x in labels.codes) else float)


def _by_row(data: Data, names: Sequence[str], blocks: Sequence[np.ndarray]) -> xr.Dataset:
    values = np.concatenate(blocks).T
    variables = {name: ("row", column) for name, column in zip(variable_names(names).values(), values)}
    return xr.Dataset(variables, row_coordinates(data))


def as_counts(model: Model, data: Data, group: xr.Dataset) -> xr.Dataset:
    """With integers for each column of counts that has no blank, as ArviZ's plots for counts need."""
    for column, name in variable_names(data.columns).items():
        if name in group and model.law_of(column).is_discrete:
            values = group[name].to_numpy()
            if ((values == np.round(values)) & (np.abs(values) < 2**53)).all():
                group[name] = group[name].astype(np.int64)
    return group


def described(idata: InferenceData) -> xr.Dataset:
    """The group whose attributes describe the model: the posterior, or the prior where there is none."""
    groups = groups_of(idata)
    return group_of(idata, "prior" if "prior" in groups and "posterior" not in groups else "posterior")


def build_result(
    model: Model,
    data: Data,
    posterior: Mapping[str, Any],
    sample_stats: Mapping[str, Any],
    attrs: Mapping[str, str | int | float],
    group: str = "posterior",
) -> InferenceData:
    """From arrays over [chain, draw], or [chain, draw, series]. `attrs` go on the result and on their `group`."""
    is_format_1 = len(model.description) == _PARTS_OF_FORMAT_1 and not (
        data.censored or data.labels or data.since_report or group != "posterior"
    )
    shared = {name: int(value) if isinstance(value, bool | np.bool_) else value for name, value in attrs.items()} | {
        FORMAT_ATTRIBUTE: 1 if is_format_1 else 3 if model.column_of else 2,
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
        "time_unit": data.time_unit,
        "labels": dict(data.labels),
        "since_report": data.since_report,
    } | ({"labels_by": data.labels_by} if data.labels_by else {})
    constant = _by_row(data, data.covariates, [series.covariates for series in data.series])
    constant[_FILE_ROW] = ("row", np.concatenate([series.rows for series in data.series]))
    constant[_START] = ("row", np.concatenate([np.full(len(series.times), series.start) for series in data.series]))
    for column in data.censored:
        constant[f"{_CENSORING} {column}"] = (
            "row",
            np.concatenate([series.censoring for series in data.series])[:, column],
        )  # type: ignore[arg-type]
    draws = draws_dataset(posterior)
    if model.series_unknowns or model.reported or model.column_of:
        draws = parameters_dataset(model, data, np.dstack([posterior[name] for name in model.own_unknowns]))
    groups = {
        group: draws.assign_attrs({"derived": " ".join(model.reported)} if model.reported else {}).assign_attrs(
            shared, model=json.dumps(model.description)
        ),
        "observed_data": as_counts(
            model, data, _by_row(data, data.columns, [series.readings for series in data.series])
        ),
        "constant_data": constant.assign_attrs(table=json.dumps(layout)),
    }
    if sample_stats:
        groups["sample_stats"] = draws_dataset(sample_stats)
    return from_groups(groups, shared)


def posterior_draws(model: Model, idata: InferenceData, group: str = "posterior") -> np.ndarray:
    """[chain, draw, unknown], with those of every series.

    A result that names no model, such as NumPyro's, is judged by its variables.
    """
    require_model(model)
    posterior = group_of(idata, group)
    if not model.has_fingerprint(posterior.attrs.get("model_fingerprint", model.fingerprint)):
        raise PmjpError(
            f"This result is from another model{_difference(model, posterior.attrs.get('model'))}. "
            "Use the model that it was sampled from, or sample this one."
        )
    parts = [np.zeros((posterior.sizes["chain"], posterior.sizes["draw"], 0))]
    for name in model.own_unknowns:
        dimensions = ("chain", "draw", *model.axes_of([name]))
        if name not in posterior or posterior[name].ndim != len(dimensions) or "draw" not in posterior[name].dims:
            raise PmjpError(
                f"This result is from another model: it has no ({', '.join(dimensions)}) variable '{name}'."
            )
        draws = posterior[name].transpose("chain", "draw", ...)
        if labels := model.labels_by.get(column := model.column_of.get(name, "")):
            stored = tuple(map(label_text, draws[column].values)) if column in draws.coords else labels.names
            if stored != labels.names or draws.shape[2] != len(stored):
                raise PmjpError(f"In this result '{name}' does not have the table's labels of '{column}', in order.")
        parts.append(draws.to_numpy())
    return np.dstack(parts)


def checked_draws(model: Model, data: Data, idata: InferenceData, group: str = "posterior") -> tuple[Model, np.ndarray]:
    """The model with the table's labels, and `posterior_draws`, of a result that must be from both."""
    posterior_draws(model, idata, group)
    if not isinstance(data, Data):
        raise PmjpError(f"Give the table from pmjp.load_data after the model, not {type(data).__name__}.")
    if described(idata).attrs.get("data_fingerprint", data.fingerprint) != data.fingerprint:
        raise PmjpError(f"This result was sampled from other data than {data.source}. Use the same table.")
    model = paired(model, data)
    return model, posterior_draws(model, idata, group)


def _difference(model: Model, stored_text: str | None) -> str:
    if stored_text is None:
        return ""
    stored = json.loads(stored_text)
    parts = [part for part, entry in model.description.items() if json.dumps(entry) != json.dumps(stored.get(part))]
    return f": they differ in {' and '.join(parts)}" if parts else ""


def load_inputs(idata: InferenceData) -> tuple[Model, Data]:
    """The model and the data that a result was sampled from.

    `idata` is a result of `sample`, `sample_prior` or `load_result`. A model with JAX functions cannot be rebuilt.
    """
    text = described(idata).attrs.get("model")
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


def stored_labels(idata: InferenceData) -> dict[str, Labels]:
    stored = json.loads(group_of(idata, "constant_data").attrs["table"]).get("labels_by", {})
    return {
        column: Labels(tuple(names), tuple(codes), is_text, tuple((other, tuple(own)) for other, own in within))
        for column, (names, codes, is_text, within) in stored.items()
    }


def _stored_data(idata: InferenceData) -> Data:
    observed, constant = group_of(idata, "observed_data"), group_of(idata, "constant_data")
    layout = json.loads(constant.attrs["table"])
    labels, times = observed["series"].to_numpy(), observed["time"].to_numpy()

    def matrix(group: xr.Dataset, names: list[str]) -> np.ndarray:
        columns = [group[name].to_numpy() for name in variable_names(names).values()]
        return np.array(columns, float).reshape(len(names), len(times)).T

    readings, covariates = matrix(observed, layout["columns"]), matrix(constant, layout["covariates"])
    starts, file_rows = constant[_START].to_numpy(), constant[_FILE_ROW].to_numpy()
    codes = [constant.get(f"{_CENSORING} {column}", np.zeros(len(times))) for column in range(readings.shape[1])]
    arrays = times, readings, covariates, file_rows, *[np.column_stack(codes)] * bool(np.any(codes))
    series = tuple(
        Series(str(labels[at[0]]), float(starts[at[0]]), *(array[at] for array in arrays))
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
        since_report=tuple(layout.get("since_report", ())),
        time_unit=layout.get("time_unit"),
        labels={name: tuple(own) for name, own in layout.get("labels", {}).items()},
        labels_by=stored_labels(idata),
    )
