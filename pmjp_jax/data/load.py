"""From a user's table to `Data`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import DataError, ModelError, warn
from ..model import Model
from ..model.model import ROW_TIME
from . import doubts, totals
from .cells import as_numbers, warn_of_labels
from .checks import check_data, counts_firings, holds_counts
from .columns import Columns, Named, Vocabulary, find_columns, ignored_names, positions
from .covariates import filled_covariates
from .data import Data, Series
from .labels import find_labels
from .layouts import reshaping_advice, widened
from .numbers import find_decimal, read_numbers, with_plain_numbers
from .rows import cell_labels, data_rows, series_labels
from .sources import read_table
from .table import Table
from .times import Times, read_times

Names = str | Sequence[str] | None


def load_data(
    source: Any,
    model: Model,
    time_column: Names = None,
    *,
    series_column: Names = None,
    cumulative: Names = None,
    long: Names = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    require_observations: bool = True,
) -> Data:
    """Read a table and check it against a `model`. Returns `Data`.

    `source` is a text, gzip, .xlsx or Parquet file, by its path or open; "-" for standard input; a DataFrame of any
    common library; or a dict of columns.

    `time_column` names the column of times, or the parts of a date, such as ["year", "week"]. `series_column` names
    the column or columns that label replicates, and `cumulative` those that hold running totals. For a table with a row
    per time and variable, `long` names the column of names and then that of values.

    The other options settle what a file leaves ambiguous, and the error says when one is needed: `sheet` is a name,
    `encoding` a code page such as "gbk", `decimal` is "." or ",", and `date_format` is as for `strptime`. With
    `require_observations=False` the table may give only times, first counts and covariates, as `simulate` needs.
    """
    if not isinstance(model, Model):
        raise ModelError("load_data takes the table first, then the model that pmjp.load_model or pmjp.Model returns.")
    for name, value in {"sheet": sheet, "encoding": encoding, "date_format": date_format}.items():
        if not isinstance(value, str | None):
            raise DataError(f"{name} must be text, not {value!r}.")
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ',', not {decimal!r}.")
    lists = {"time_column": time_column, "series_column": series_column, "long": long, "cumulative": cumulative}
    named = Named(*map(listed_names, lists, lists.values()))

    whole = source if isinstance(source, Table) else read_table(source, Vocabulary(model, named), sheet, encoding)
    written, columns = _laid_out(whole, model, named, require_observations)
    table, codes, labels = as_numbers(written, columns, model)
    if decimal != "," and date_format is None:
        table = with_plain_numbers(table, columns.numeric)
    is_data = data_rows(table, columns)
    written, table, codes = (part.select(is_data) for part in (written, table, codes))
    if not len(table.rows):
        raise DataError(f"{table.source} has no rows of data under its header.")
    counts = [index for name, index in columns.observed.items() if holds_counts(model, name)]
    mark = decimal or find_decimal(table, columns.numeric, counts)
    times = read_times(table, columns, model, mark, date_format)
    names, owners = (cell_labels if columns.time is None else series_labels)(table, columns.series_parts)
    doubts.warn_of_times(written, columns, times.values, owners, date_format)
    doubts.warn_of_cells(written, columns, model, counts, decimal)
    running = totals.running_totals(table, codes, columns, model, positions(table, named.cumulative))
    series, since_report = _arrange(
        table, codes, columns, model, times, mark, names, owners, running, require_observations
    )
    data = Data(
        columns=tuple(columns.observed),
        covariates=model.inputs,
        series=series,
        source=table.source,
        time_column="time" if columns.time is None else table.header[columns.time],
        origin=times.origin,
        ignored=ignored_names(table, columns),
        used=tuple(table.header[index] for index in columns.used),
        zone=times.zone,
        date_format=date_format,
        time_unit=model.time_unit,
        labels={name: tuple(sorted(labels[name])) for name in [*model.labels, *labels]},
        since_report=since_report,
    )
    data = replace(data, labels_by=find_labels(model, data, labels))
    if require_observations and not model.timed and all(np.isnan(series.readings).all() for series in data.series):
        raise DataError(f"{data.source} observes nothing: every cell under {', '.join(data.columns)} is blank.")
    doubts.warn_of_series(table, data)
    warn_of_labels(data.source, model, labels)
    check_data(model, data)
    doubts.warn_of_late_first_row(model, data)
    return data


def listed_names(option: str, value: Any) -> tuple[str, ...]:
    names = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise DataError(f"{option} must be text, or a list of names, not {value!r}.")
    return tuple(names)


def _laid_out(table: Table, model: Model, named: Named, require_observations: bool) -> tuple[Table, Columns]:
    table = widened(table, model, named) if named.long else table
    try:
        return table, find_columns(table, model, named, require_observations)
    except DataError as error:
        raise DataError(f"{error}{'' if named.long else reshaping_advice(table, model)}") from None


def _arrange(
    table: Table,
    codes: Table,
    columns: Columns,
    model: Model,
    times: Times,
    decimal: str,
    labels: list[str],
    owners: np.ndarray,
    running: dict[str, int],
    has_readings: bool,
) -> tuple[tuple[Series, ...], tuple[str, ...]]:
    """The series, and the running totals whose differences span a blank."""
    order = np.lexsort((times.values, owners))
    bounds = np.concatenate([[0], np.cumsum(np.bincount(owners))])
    values = np.empty((len(order), len(columns.values)))
    for position, column in enumerate(columns.values):
        values[:, position] = read_numbers(table, column, decimal)[order]
    readings, written = (np.array(part) for part in np.hsplit(values, [len(columns.observed)]))
    clock, table, since_report = times.values[order], table.select(order), []
    starts = clock[bounds[:-1]] if times.start is None else np.full(len(labels), times.start)
    firings = [counts_firings(model, name) for name in columns.observed]
    for name, own, has_firings in zip(columns.observed, readings.T, firings):
        if name in running:
            if totals.difference(table, running[name], model, own, bounds) and has_firings:
                since_report.append(name)
        elif has_firings:
            totals.warn_if_never_falling(table.source, name, own, bounds)
    _fill_timed(table.source, columns, model, readings, written, bounds, table.rows)
    is_read = ~np.isnan(readings)
    doubts.warn_of_covariates_out_of_step(table.source, model, written, is_read[:, firings].sum(axis=1) > 0, bounds)
    is_after_start = clock > starts[owners[order]]
    covariates = filled_covariates(
        table, columns, model, written, is_read if has_readings else None, bounds, is_after_start
    )
    if ROW_TIME in model.inputs:
        covariates = np.insert(covariates, model.inputs.index(ROW_TIME), clock, axis=1)
    censoring = np.array([codes.columns[column][order] for column in columns.observed.values()]).T
    arrays = (clock, readings, covariates, table.rows, *([censoring] if censoring.any() else []))
    series = tuple(
        Series(label, float(start), *(array[first:end] for array in arrays))
        for label, start, first, end in zip(labels, starts, bounds[:-1], bounds[1:])
    )
    return series, tuple(since_report)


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
