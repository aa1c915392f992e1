"""From a table to `Data`."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..model import Model
from .checks import check_data
from .data import Data, Series


def load_data(source: Any, model: Model, time_column: str | None = None, *, require_observations: bool = True) -> Data:
    """Read a table and check it against a model."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, float_precision="round_trip")
    name = "the table" if frame is source else str(source)
    time_column = time_column or next(c for c in ("time", "t", "day", "date", "year") if c in frame)
    wanted = dict.fromkeys([*model.species, *model.observations])
    columns = tuple(column for column in wanted if column in frame)
    if require_observations and (missing := [column for column in model.observations if column not in frame]):
        raise DataError(f"{name} has no column '{missing[0]}'.")
    origin, start = None, model.start
    if pd.api.types.is_numeric_dtype(frame[time_column]):
        times = frame[time_column].to_numpy(float)
    else:
        moments = pd.to_datetime(frame[time_column], format="ISO8601")
        origin = start if isinstance(start, datetime.datetime) else moments.min().to_pydatetime()
        times, start = ((moments - origin) / pd.Timedelta(days=1)).to_numpy(float), start and 0.0
    codes, labels = pd.factorize(frame["series"].astype(str) if "series" in frame else np.full(len(frame), "1"))
    order = np.lexsort((times, codes))
    readings = frame[list(columns)].to_numpy(float)
    covariates = frame[list(model.covariates)].iloc[order].ffill().to_numpy(float)[np.argsort(order)]
    series = tuple(
        Series(str(label), float(times[at[0]] if start is None else start), times[at], readings[at], covariates[at], at + 2)
        for label, at in zip(labels, np.split(order, np.cumsum(np.bincount(codes))[:-1]))
    )
    data = Data(columns, model.covariates, series, name, time_column, origin)
    check_data(model, data)
    return data
