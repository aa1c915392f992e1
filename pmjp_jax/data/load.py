"""From a user's table to `Data`."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..decoding import check_size, decode, quoted, read_bytes
from ..errors import DataError, ModelError, warn
from ..model import Model
from . import workbook
from .cells import as_numbers, warn_of_labels
from .checks import check_data, holds_counts
from .columns import Columns, Vocabulary, find_columns, ignored_names, likely_series_column
from .data import Data, Series
from .delimited import read_delimited
from .numbers import find_decimal, read_numbers, with_plain_numbers
from .rows import cell_labels, data_rows, series_labels
from .table import Table, from_frame
from .times import Times, read_times


def load_data(
    source: Any,
    model: Model,
    time_column: str | None = None,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    require_observations: bool = True,
) -> Data:
    """Read a table and check it against a model.

    `source` is a text or .xlsx file, by its path or open, or a DataFrame or a dict of columns. The other
    options settle what a file leaves ambiguous, and the error says when one is needed: `time_column` and
    `sheet` are names, `encoding` a code page such as "gbk", `decimal` is "." or ",", and `date_format` is
    as for `strptime`. With `require_observations=False` the table may give only times, first counts and
    covariates, which is all that `simulate` needs.
    """
    if not isinstance(model, Model):
        raise ModelError("load_data takes the table first, then the model that pmjp.load_model or pmjp.Model returns.")
    options = {"time_column": time_column, "sheet": sheet, "encoding": encoding, "date_format": date_format}
    for name, value in options.items():
        if not isinstance(value, str | None):
            raise DataError(f"{name} must be text, not {value!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")

    table = _read_table(source, Vocabulary(model, time_column), sheet, encoding)
    columns = find_columns(table, model, time_column, require_observations)
    table, codes, labels = as_numbers(table, columns, model)
    if decimal != "," and date_format is None:
        table = with_plain_numbers(table, columns.numeric)
    table = data_rows(table, columns)
    codes = codes.select(np.isin(codes.rows, table.rows))
    if not len(table.rows):
        raise DataError(f"{table.source} has no rows of data under its header.")
    counts = [index for name, index in columns.observed.items() if holds_counts(model, name)]
    decimal = decimal or find_decimal(table, columns.numeric, counts)
    times = read_times(table, columns.time, model, decimal, date_format)
    data = Data(
        columns=tuple(columns.observed),
        covariates=model.inputs,
        series=_arrange(table, codes, columns, model, times, decimal),
        source=table.source,
        time_column="time" if columns.time is None else table.header[columns.time],
        origin=times.origin,
        ignored=ignored_names(table, columns),
        used=tuple(table.header[index] for index in columns.used),
        zone=times.zone,
        date_format=date_format,
        time_unit=model.time_unit,
        labels=labels,
    )
    if require_observations and not model.timed and all(np.isnan(series.readings).all() for series in data.series):
        raise DataError(f"{data.source} observes nothing: every cell under {', '.join(data.columns)} is blank.")
    _warn_of_doubts(table, columns, data)
    warn_of_labels(data.source, model, labels)
    check_data(model, data)
    return data


def _read_table(source: Any, vocabulary: Vocabulary, sheet: str | None, encoding: str | None) -> Table:
    if isinstance(source, str | os.PathLike):
        name, content = os.fspath(source), read_bytes(source, DataError)
    elif isinstance(source, Mapping) or hasattr(source, "iloc"):
        return from_frame(source)
    elif hasattr(source, "read"):
        name, content = str(getattr(source, "name", "the table")), source.read()
        if isinstance(content, str):
            content, encoding = content.encode("utf-8", "replace"), "utf-8"
        check_size(name, len(content))
    else:
        raise DataError(f"The data must be the path of a table or a DataFrame, not {type(source).__name__}.")
    if content.startswith(workbook.SIGNATURE):
        return workbook.read_workbook(content, name, vocabulary, sheet)
    if sheet is not None:
        raise DataError(f"{name} is not an .xlsx workbook, so it has no sheet {sheet!r}.")
    return read_delimited(decode(content, name, DataError, encoding), name, vocabulary)


def _arrange(
    table: Table, codes: Table, columns: Columns, model: Model, times: Times, decimal: str
) -> tuple[Series, ...]:
    labels, owners = (cell_labels if columns.time is None else series_labels)(table, columns.series)
    order = np.lexsort((times.values, owners))
    bounds = np.concatenate([[0], np.cumsum(np.bincount(owners))])
    values = np.empty((len(order), len(columns.values)))
    for position, column in enumerate(columns.values):
        values[:, position] = read_numbers(table, column, decimal)[order]
    readings, covariates = (np.array(part) for part in np.hsplit(values, [len(columns.observed)]))
    clock, rows = times.values[order], table.rows[order]
    starts = clock[bounds[:-1]] if times.start is None else np.full(len(labels), times.start)
    _fill_timed(table.source, columns, model, readings, covariates, bounds, rows)
    ordinary, pulses = len(model.covariates), len(model.inputs) - len(model.pulses)
    covariates[:, pulses:] = np.nan_to_num(covariates[:, pulses:])
    for position, name in enumerate(model.interval_covariates, ordinary):
        readers = [index for index, column in enumerate(columns.observed) if name in model.law_of(column).names]
        is_needed = (clock > starts[owners[order]]) | ~np.isnan(readings[:, readers]).all(axis=1)
        for row in np.flatnonzero(np.isnan(covariates[:, position]) & is_needed)[:1]:
            problem = "an interval covariate cannot be blank. Give its value over the interval that ends at this row."
            raise table.error(order[row], columns.covariates[name], problem)
        # A blank at the start takes the series' first value, which a stationary start or an initial law may need.
        for row in np.flatnonzero(np.isnan(covariates[:, position]))[::-1]:
            covariates[row, position] = 0.0 if row + 1 in bounds else covariates[row + 1, position]
    for series, position in np.argwhere(np.isnan(covariates[bounds[:-1]]))[:1]:
        which = "" if columns.series is None else f" in series {quoted(labels[series])}"
        raise table.error(
            order[bounds[series]],
            list(columns.covariates.values())[position],
            f"the first value of this covariate{which} is blank. "
            "Fill it in: later blanks repeat the value above, but this one has none.",
        )
    last_given = np.maximum.accumulate(np.where(np.isnan(covariates), 0, np.arange(len(order))[:, None]), axis=0)
    covariates = np.take_along_axis(covariates, last_given, axis=0)
    censoring = np.array([codes.columns[column][order] for column in columns.observed.values()]).T
    arrays = (clock, readings, covariates, rows, *([censoring] if censoring.any() else []))
    return tuple(
        Series(label, float(start), *(array[first:end] for array in arrays))
        for label, start, first, end in zip(labels, starts, bounds[:-1], bounds[1:])
    )


def _fill_timed(
    source: str, columns: Columns, model: Model, readings: Any, covariates: Any, bounds: Any, rows: Any
) -> None:
    """A blank in a timed column says that nothing fired, so it cannot mark a row that is only there for a forecast."""
    timed, last = [index for index, column in enumerate(columns.observed) if column in model.timed], bounds[1:] - 1
    if not timed:
        return
    for row in last[np.isnan(readings[last]).all(axis=1) & ~np.isnan(covariates[last]).all(axis=1)][:1]:
        warn(
            f"{source}, row {rows[row]} has covariates and no reading, as a row for a forecast does. But it says that "
            f"'{next(iter(model.timed))}' did not fire up to then. If that is meant, write 0 there; if not, remove it."
        )
    readings[:, timed] = np.nan_to_num(readings[:, timed])


def _warn_of_doubts(table: Table, columns: Columns, data: Data) -> None:
    if table.code_page_assumed:
        for text in [*(series.label for series in data.series), *data.ignored]:
            if not text.isascii():
                warn(
                    f"{data.source} is not UTF-8, and was read as Windows-1252. If {quoted(text)} is misspelt, "
                    "name the file's code page with encoding= (--encoding)."
                )
                break
    marked = [series.label for series in data.series if series.label.startswith("#")]
    if 0 < len(marked) < len(data.series):
        warn(f"{data.source}: {quoted(marked[0])} is read as the label of a series. To leave a row out, delete it.")
    stacked = likely_series_column(data.ignored) if columns.series is None else None
    if stacked is not None and (np.diff(data.series[0].times) == 0).any():
        warn(
            f"{data.source}: times repeat and the column {quoted(stacked)} is ignored, so all rows are read as one "
            "series. If it labels independent replicates, rename it 'series'."
        )
