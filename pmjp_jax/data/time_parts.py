"""A date that is spread over several columns, which are known by their names."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

from ..decoding import quoted
from .dates import month_number, read_dates, read_time_of_day
from .numbers import is_blank, to_number
from .table import Table, as_text

_LAST_HOUR = 24


def read_parts(table: Table, parts: Mapping[str, int], date_format: str | None) -> list[datetime.datetime]:
    """`parts` gives the column of each role."""
    for role, column in parts.items():
        for row in (row for row, cell in enumerate(table.columns[column]) if is_blank(cell)):
            raise table.error(row, column, f"the {role} is blank. Fill it in, or remove the row.")
    if "date" in parts:
        cells = table.columns[parts["date"]].tolist()
        days = read_dates(cells, date_format, lambda row, problem: table.error(row, parts["date"], problem))
    else:
        days = [_day(table, parts, row) for row in range(len(table.rows))]
    role = "hour" if "hour" in parts else "time"
    if role not in parts:
        return days
    cells = table.columns[parts[role]].tolist()
    if role == "time" and any(map(to_number, cells, "." * len(cells))) and all(map(_could_be_hour, cells)):
        raise table.error(0, parts[role], "these could be hours or minutes. Write 09:00, or call the column 'hour'.")
    moments, counts_hours = [], role == "hour" and all(map(_could_be_hour, cells))
    for row, (day, cell) in enumerate(zip(days, cells)):
        clock = datetime.timedelta(hours=to_number(cell, ".") or 0) if counts_hours else read_time_of_day(cell)
        if clock is None:
            raise table.error(row, parts[role], f"{quoted(cell)} is not a time of day. Write it as 09:30 or 0930.")
        if day.time() != datetime.time():
            raise table.error(row, parts["date"], "this date has a time of day already. Name this column alone.")
        moments.append(day + clock)
    return moments


def _could_be_hour(cell: Any) -> bool:
    number = to_number(cell, ".")
    return number is not None and 0 <= number <= _LAST_HOUR and not re.fullmatch(r"\d{3,}", as_text(cell))


def _day(table: Table, parts: Mapping[str, int], row: int) -> datetime.datetime:
    def whole(role: str) -> int:
        if role not in parts:
            return 1
        text = as_text(table.columns[parts[role]][row])
        if role == "month" and (month := month_number(text)):
            return month
        digits = re.fullmatch(r"(\d{4})(?:\.0*)?" if role == "year" else r"[Ww]?(\d\d?)(?:\.0*)?", text)
        if not digits:
            remedy = "Write it with four digits." if role == "year" else "Write it as a number."
            raise table.error(row, parts[role], f"{quoted(text)} is not a {role}. {remedy}")
        return int(digits[1])

    year, week, month, day = map(whole, ("year", "week", "month", "day"))
    try:
        if "week" in parts:
            return datetime.datetime.fromisocalendar(year, week, 1)
        return datetime.datetime(year, month, day)
    except ValueError:
        if "week" in parts:
            problem = f"{year} has no ISO week {week}. For another calendar of weeks, such as MMWR, give dates."
            raise table.error(row, parts["week"], problem) from None
        raise table.error(row, parts["month"], f"{year}-{month:02}-{day:02} is not a date. Correct it.") from None
