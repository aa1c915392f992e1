"""A data table, checked against a model and arranged by series."""

import datetime
import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Series:
    label: str
    start: float  # no later than the first row
    times: np.ndarray  # [row], in order; they may repeat
    readings: np.ndarray  # [row, column], NaN where blank
    covariates: np.ndarray  # [row, covariate], blanks filled from above; a value holds until the next row
    rows: np.ndarray  # [row], the numbers by which a message points into the user's file


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """What `load_data` returns."""

    columns: tuple[str, ...]  # the observed ones, spelled as in the model
    covariates: tuple[str, ...]
    series: tuple[Series, ...]
    source: str = "the table"
    time_column: str = "time"
    origin: datetime.datetime | None = None  # with dates, the moment that is time 0; the unit is days
    ignored: tuple[str, ...] = ()

    def __repr__(self) -> str:
        rows = sum(len(series.times) for series in self.series)
        ignored = f"; ignored {', '.join(self.ignored)}" if self.ignored else ""
        return f"<Data: {rows} rows in {len(self.series)} series; observed {', '.join(self.columns)}{ignored}>"

    def locate(self, series: Series, row: int) -> str:
        """Where a row is, in words that open a message."""
        label = f", series '{series.label}'" if len(self.series) > 1 else ""
        return f"{self.source}{label}, row {series.rows[row]} (time {series.times[row]:g})"

    def to_times(self, values: Any) -> np.ndarray:
        """Numbers, or dates, as this table's times."""
        return np.atleast_1d(np.asarray(values, float))

    @cached_property
    def fingerprint(self) -> str:
        """Equal for tables with the same content, however they were saved."""
        digest = hashlib.sha256(repr((self.columns, self.covariates)).encode())
        for series in self.series:
            digest.update(repr((series.label, float(series.start), len(series.times))).encode())
            for array in (series.times, series.readings, series.covariates):
                digest.update(np.where(np.isnan(array), np.inf, array + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()
