"""A data table, checked against a model and arranged by series."""

import datetime
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..decoding import quoted
from ..errors import DataError
from ..model import Model
from ..model.blocks import Labels
from ..model.expressions import label_code
from ..model.laws import CENSORING
from ..model.model import ROW_TIME
from .dates import compact_date, read_dates, time_since, unit_length
from .numbers import to_number


@dataclass(frozen=True, eq=False)
class Series:
    label: str
    start: float  # no later than the first row
    times: np.ndarray  # [row], in order; they may repeat
    readings: np.ndarray  # [row, column], NaN where blank
    covariates: np.ndarray  # [row, input of the model], with the blanks filled
    rows: np.ndarray  # [row], the numbers by which a message points into the user's file
    censoring: np.ndarray | None = None  # [row, column]: codes from `laws.CENSORING`, if the table has any

    def code(self, row: int, column: int) -> float:
        return 0.0 if self.censoring is None else float(self.censoring[row, column])

    @property
    def plain_readings(self) -> np.ndarray:
        """With the censored ones blank."""
        return self.readings if self.censoring is None else np.where(self.censoring == 0, self.readings, np.nan)

    def in_force(self, model: Model, rows: Any) -> np.ndarray:
        """The covariates over the intervals that end at these rows, or after the last row. No pulse is due there."""
        rows, last, ordinary = np.asarray(rows), len(self.times) - 1, len(model.covariates)
        values = self.covariates[np.minimum(rows, last)].copy()
        values[..., :ordinary] = self.covariates[np.clip(rows - 1, 0, last), :ordinary]
        values[..., len(model.inputs) - len(model.pulses) :] = 0.0
        return values


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """A table that has been checked against a model. `load_data` makes one.

    `columns` are the observed columns, `used` all that were read, and `ignored` the rest. Where the table has dates,
    `origin` is the moment that is time 0.
    """

    columns: tuple[str, ...]  # the observed ones, spelled as in the model
    covariates: tuple[str, ...]
    series: tuple[Series, ...]
    source: str = "the table"
    time_column: str = "time"
    origin: datetime.datetime | None = None  # with dates, the moment that is time 0
    ignored: tuple[str, ...] = ()
    used: tuple[str, ...] = ()  # every column that was read, spelled and ordered as in the table
    zone: datetime.tzinfo | None = None  # that of `origin`, where the dates give one
    date_format: str | None = None
    time_unit: str | None = None
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # in each text covariate
    since_report: tuple[str, ...] = ()  # running totals with blanks, whose count(...) reaches back to the last report
    labels_by: Mapping[str, Labels] = field(default_factory=dict)  # of each column under [parameters_by]

    @property
    def unit(self) -> datetime.timedelta:
        """Of time, where the table has dates."""
        return unit_length(self.time_unit)

    @property
    def unit_name(self) -> str:
        return (self.time_unit or "day").strip().removesuffix("s") + "s"

    @property
    def series_labels(self) -> list[str]:
        return [series.label for series in self.series]

    @cached_property
    def censored(self) -> tuple[int, ...]:
        """The columns that hold a censored reading."""
        codes = [series.censoring for series in self.series if series.censoring is not None]
        return tuple(np.flatnonzero(np.concatenate(codes).any(axis=0)).tolist()) if codes else ()

    def __repr__(self) -> str:
        rows = sum(len(series.times) for series in self.series)
        ignored = f"; ignored {', '.join(self.ignored)}" if self.ignored else ""
        return f"<Data: {rows} rows in {len(self.series)} series; observed {', '.join(self.columns)}{ignored}>"

    def to_frame(self) -> Any:
        """The table as it was understood, as a pandas DataFrame: `series`, `time` as a number, and each used column.

        Rows are sorted, running totals differenced, and blank covariates filled. A censored reading is text, as `<5`.
        """
        import pandas as pd

        def joined(part: str) -> np.ndarray:
            return np.concatenate([getattr(series, part) for series in self.series])

        labels = np.repeat(self.series_labels, [len(series.times) for series in self.series])
        frame = {"series": labels, "time": joined("times")}
        frame |= dict(zip(self.columns, joined("readings").T)) | dict(zip(self.covariates, joined("covariates").T))
        frame.pop(ROW_TIME, None)
        signs = {code: sign for sign, code in CENSORING.items()}
        for index in self.censored:
            cells = zip(frame[self.columns[index]].tolist(), joined("censoring")[:, index])
            frame[self.columns[index]] = np.array(
                [f"{signs[code]}{x:.15g}" if code else x for x, code in cells], object
            )
        for name, own in self.labels.items():
            by_code = {label_code(label): label for label in own}
            frame[name] = np.array([by_code.get(code) for code in frame[name]], object)
        return pd.DataFrame(frame)

    def locate(self, series: Series, row: int) -> str:
        """Where a row is, in words that open a message."""
        label = f", series '{series.label}'" if len(self.series) > 1 else ""
        time = float(series.times[row])
        when = f"time {time:g}" if self.origin is None else self.date_of(time)
        return f"{self.source}{label}, row {series.rows[row]} ({when})"

    def date_of(self, time: float) -> str:
        assert self.origin is not None
        return str(self.origin + datetime.timedelta(seconds=round(time * self.unit.total_seconds(), 3))).removesuffix(
            " 00:00:00"
        )

    def to_times(self, values: Any) -> np.ndarray:
        """Numbers, which stay as they are, or dates, as times of this table. The result has one axis."""
        is_numpy_date = getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m")
        cells = list(np.asarray(values, None if is_numpy_date else object).ravel())
        numbers = [None if is_numpy_date else to_number(cell, ".") for cell in cells]
        if self.origin is not None:
            numbers = [None if number is None or compact_date(number) else number for number in numbers]
        times = np.array(numbers, float)
        dated = [index for index, number in enumerate(numbers) if number is None]
        if dated and self.origin is None:
            raise DataError(f"The time {quoted(cells[dated[0]])} is not a number, as those of {self.source} are.")
        if self.origin is not None:
            moments = read_dates(
                [cells[index] for index in dated], self.date_format, lambda _, problem: DataError(f"The time {problem}")
            )
            times[dated] = time_since(self.origin, self.zone, moments, self.unit)
        if not np.isfinite(times).all():
            raise DataError(f"Times must be finite, not {times[~np.isfinite(times)][0]}.")
        return times

    @cached_property
    def fingerprint(self) -> str:
        """Equal for tables with the same content, however they were saved."""
        digest = hashlib.sha256(repr((self.columns, self.covariates, *self.since_report)).encode())
        for labels in self.labels_by.values():
            digest.update(repr(labels.names).encode())
        for series in self.series:
            digest.update(repr((series.label, float(series.start), len(series.times))).encode())
            codes = [] if series.censoring is None else [series.censoring]
            for array in (series.times, series.readings, series.covariates, *codes):
                digest.update(np.where(np.isnan(array), np.inf, array + 0.0).astype("<f8").tobytes())
        return digest.hexdigest()
