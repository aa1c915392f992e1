"""The time column: numbers as they stand, or dates as the time since an origin."""

import datetime
from typing import NamedTuple

import numpy as np

from ..decoding import quoted
from ..model import Model
from .columns import Columns
from .dates import compact_date, on_clock, read_dates, time_since, unit_length
from .numbers import blanks, is_number, read_numbers, to_number
from .table import Table
from .time_parts import read_parts


class Times(NamedTuple):
    values: np.ndarray  # [row]
    start: float | None  # the model's, in the same units
    origin: datetime.datetime | None = None
    zone: datetime.tzinfo | None = None


def read_times(table: Table, columns: Columns, model: Model, decimal: str, date_format: str | None) -> Times:
    """With no column, every row is at the start."""
    start, column = model.start, columns.time
    if column is None:
        at = start if isinstance(start, float) else 0.0
        return Times(np.full(len(table.rows), at), at, start if isinstance(start, datetime.datetime) else None)
    cells = table.columns[column]
    for row in np.flatnonzero(blanks(cells))[:1]:
        raise table.error(row, column, "the time is blank. Fill it in, or remove the row.")
    if columns.time_parts:
        times = _dated(table, column, read_parts(table, columns.time_parts, date_format), model)
    elif all(isinstance(cell, datetime.timedelta) for cell in cells):
        times = _numeric(table, column, np.array([cell / unit_length(model.time_unit) for cell in cells], float), model)
    elif date_format is None and 2 * sum(map(is_number, cells[:100])) >= len(cells[:100]):
        times = _numeric(table, column, _plain_numbers(table, column, decimal), model)
    else:
        moments = read_dates(cells.tolist(), date_format, lambda row, problem: table.error(row, column, problem))
        times = _dated(table, column, moments, model)
    if times.start is not None:
        for row in np.flatnonzero(times.values < times.start)[:1]:
            shown = str(start).removesuffix(" 00:00:00").removesuffix(".0")
            raise table.error(
                row,
                column,
                f"{quoted(cells[row])} is before the model's start, {shown}. Set an earlier start, or remove the row.",
            )
    return times


def _plain_numbers(table: Table, column: int, decimal: str) -> np.ndarray:
    cells = table.columns[column]
    for row, cell in enumerate(() if cells.dtype == float else cells):
        if to_number(cell, decimal) is None and not is_number(cell):
            raise table.error(row, column, f"{quoted(cell)} is not a number, as other times are. Correct or remove it.")
    return read_numbers(table, column, decimal)


def _numeric(table: Table, column: int, values: np.ndarray, model: Model) -> Times:
    start = model.start
    if all(map(compact_date, values)):
        return _dated(table, column, [moment for moment in map(compact_date, values) if moment], model)
    if isinstance(start, datetime.datetime):
        raise table.error(
            0,
            column,
            f"{quoted(table.columns[column][0])} is a number, but the model's start is a date. "
            "Make both dates or both numbers. A spreadsheet shows a date as a number until the cell has a date format.",
        )
    return Times(values, start)


def _dated(table: Table, column: int, moments: list[datetime.datetime], model: Model) -> Times:
    first, start = min(moments), model.start
    if isinstance(start, float):
        raise table.error(
            0,
            column,
            f"{quoted(table.columns[column][0])} is a date, but the model's start is the number {start:g}. "
            f"Write it as a date too, such as start = {first.date()}.",
        )
    offset = first.utcoffset()
    zone = None if offset is None else datetime.timezone(offset)
    origin = on_clock(start or first, zone)
    return Times(
        time_since(origin, zone, moments, unit_length(model.time_unit)), None if start is None else 0.0, origin, zone
    )
