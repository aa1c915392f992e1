"""A part of a large table, for the checks and plots that simulate it hundreds of times."""

from dataclasses import replace

import numpy as np

from ..data import Data, Series
from ..model import Model
from ..results import EFFORT_ATTRIBUTE, checked_draws, group_of
from ..results.adapter import InferenceData, from_groups


def count_rows(data: Data) -> int:
    return sum(len(series.times) for series in data.series)


def rows_of(series: Series, rows: slice) -> Series:
    arrays = {name: getattr(series, name) for name in ("times", "readings", "covariates", "rows", "censoring")}
    return replace(series, **{name: array[rows] for name, array in arrays.items() if array is not None})


def excerpt(
    model: Model, data: Data, idata: InferenceData, most_rows: int, chosen: list[Series] | None = None
) -> tuple[Data, InferenceData]:
    """Whole series at random, or the `chosen` ones, each cut to `most_rows`. The parameters stay those of all rows."""
    checked_draws(model, data, idata)
    if count_rows(data) <= most_rows:
        return data, idata
    if chosen is None:
        order = np.random.default_rng(0).permutation(len(data.series))
        before = np.cumsum([0, *(len(data.series[index].times) for index in order[:-1])])
        room = {int(index): most_rows - int(used) for index, used in zip(order, before) if used < most_rows}
        kept = [rows_of(data.series[index], slice(room[index])) for index in sorted(room)]
    else:
        kept = [rows_of(series, slice(most_rows)) for series in chosen]
    part, posterior = replace(data, series=tuple(kept)), group_of(idata, "posterior")
    numbers = {label: number for number, label in enumerate(data.series_labels)}
    own = {posterior[name].transpose("chain", "draw", ...).dims[2] for name in model.series_unknowns}
    posterior = posterior.isel({dimension: [numbers[x] for x in part.series_labels] for dimension in own})
    # A result's particle filters are those of the whole table.
    attrs = {key: x for key, x in posterior.attrs.items() if key not in ("data_fingerprint", EFFORT_ATTRIBUTE)}
    return part, from_groups({"posterior": posterior.drop_attrs(deep=False).assign_attrs(attrs)}, {})
