"""Dates in their usual spellings. The order of day and month is proved by the dates, or asked for."""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..decoding import quoted
from ..errors import DataError

_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400, "year": 365.25 * 86400}
_CLOCK = re.compile(
    r"[T ,]+(\d\d?)(:\d\d(?::\d\d(?:\.\d+)?)?) ?([ap]m)? ?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$", re.IGNORECASE
)
_DECORATION = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b|\bof\b")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(f"({'|'.join(_MONTHS)})(?:r?uary|ch|il|e|y|ust|t|t?ember|ober)?(?![a-z])")
_ORDERS = ("dmy", "mdy", "ymd")

Fault = Callable[[int, str], DataError]  # the error for the cell at an index


def read_dates(cells: Sequence[Any], date_format: str | None, fault: Fault) -> list[datetime.datetime]:
    firsts = {cell: index for index, cell in reversed(list(enumerate(cells)))}
    distinct = sorted(firsts, key=firsts.__getitem__)
    readings = {order: [_read_date(cell, order, date_format) for cell in distinct] for order in _ORDERS}
    complete = {order: dates for order, dates in readings.items() if None not in dates}
    if not complete:
        at = max(dates.index(None) for dates in readings.values())
        if date_format:
            problem = f"does not fit the date format {date_format!r}."
        elif _CLOCK.fullmatch(f" {distinct[at]}"):
            problem = (
                "is a time of day. Write elapsed time as a number, put the date before it (2020-03-01 14:30), or name "
                "the date's column too: time_column=['date', 'time'] (--time-column date,time)."
            )
        elif spans_two_years(distinct[at]):
            problem = "is a season that spans two years. Write its first year alone."
        elif any(dates[at] for dates in readings.values()):
            problem = "has its day and month in another order than the dates before it. Write them all as 2020-03-01."
        else:
            problem = "is neither a number nor a date. Write dates as 2020-03-01, or give date_format= (--date-format)."
        raise fault(firsts[distinct[at]], f"{quoted(distinct[at])} {problem}")
    (order, dates), *rivals = complete.items()
    for rival_order, rival_dates in rivals:
        for cell, date, rival in zip(distinct, dates, rival_dates):
            if date != rival:
                raise fault(
                    firsts[cell],
                    f"{quoted(cell)} could be {date:%d %B %Y} or {rival:%d %B %Y}. Write dates as 2020-03-01, or give "
                    f"date_format='{_format_of(cell, order)}' or '{_format_of(cell, rival_order)}' (--date-format).",
                )
    moments = {cell: date for cell, date in zip(distinct, dates) if date}
    _check_agreement(moments, lambda cell, problem: fault(firsts[cell], f"{quoted(cell)} {problem}"))
    return [moments[cell] for cell in cells]


def month_number(text: str) -> int | None:
    name = _MONTH.fullmatch(text.casefold().removesuffix("."))
    return _MONTHS.index(name[1]) + 1 if name else None


def read_time_of_day(cell: Any) -> datetime.timedelta | None:
    """Since midnight. A number is hours and minutes run together, which a spreadsheet strips of leading zeros."""
    if isinstance(cell, datetime.timedelta):
        return cell
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    if re.fullmatch(r"[0-9]{1,4}", text):
        text = f"{int(text) // 100}:{int(text) % 100:02}"
    clock = _CLOCK.fullmatch(f" {text}")
    if not clock or clock[4]:
        return None
    hour = _hour(clock)
    minutes, seconds = [*map(float, clock[2].split(":")[1:]), 0.0][:2]
    since = datetime.timedelta(hours=hour, minutes=minutes, seconds=seconds)
    return since if max(minutes, seconds) < 60 and since <= datetime.timedelta(days=1) else None


def _hour(clock: re.Match[str]) -> int:
    return int(clock[1]) % 12 + 12 * (clock[3].lower() == "pm") if clock[3] else int(clock[1])


def spans_two_years(cell: Any) -> bool:
    """As the winter 2008-09 does."""
    years = re.fullmatch(r"([0-9]{4}) ?[-/–] ?(?:[0-9]{2})?([0-9]{2})", str(cell))
    return years is not None and (int(years[1]) + 1) % 100 == int(years[2])


def compact_date(number: float) -> datetime.datetime | None:
    """The date that a number such as 20200301 spells."""
    if 1500_00_00 < number < 2200_00_00 and number == int(number):
        with suppress(ValueError):
            return datetime.datetime.strptime(str(int(number)), "%Y%m%d")
    return None


def on_clock(moment: datetime.datetime, zone: datetime.tzinfo | None) -> datetime.datetime:
    """The moment on the clock of `zone`. One that names no zone is taken to be on it already."""
    offset, wanted = moment.utcoffset(), None if zone is None else zone.utcoffset(None)
    naive = datetime.datetime.combine(moment.date(), moment.time())
    try:
        return naive if offset is None or wanted is None else naive + (wanted - offset)
    except OverflowError:
        raise DataError(f"The date {moment} is out of range.") from None


def unit_length(time_unit: str | None) -> datetime.timedelta:
    if (word := (time_unit or "day").strip().casefold().removesuffix("s")) not in _UNITS:
        raise DataError(
            f"With dates, time_unit must be one of {', '.join(_UNITS)}, not {quoted(time_unit)}. Choose one of those, "
            "or write the times as numbers."
        )
    return datetime.timedelta(seconds=_UNITS[word])


def time_since(
    origin: datetime.datetime,
    zone: datetime.tzinfo | None,
    moments: Sequence[datetime.datetime],
    unit: datetime.timedelta,
) -> np.ndarray:
    return np.array([(on_clock(moment, zone) - origin) / unit for moment in moments], float)


def _check_agreement(moments: dict[Any, datetime.datetime], fault: Callable[[Any, str], DataError]) -> None:
    zoned = [cell for cell, moment in moments.items() if moment.tzinfo]
    if 0 < len(zoned) < len(moments):
        raise fault(zoned[0], "has a time zone, but other dates have none. Give it for all or for none.")
    # Two digits stand for 1969 to 2068, which would put '68 a century after '69.
    short = {cell: date.year for cell, date in moments.items() if isinstance(cell, str) and str(date.year) not in cell}
    if short and max(short.values()) - min(short.values()) > 60:
        raise fault(max(short, key=short.__getitem__), "does not show its century. Write years with four digits.")


def _read_date(cell: Any, order: str, date_format: str | None) -> datetime.datetime | None:
    if isinstance(cell, np.datetime64):
        cell = cell.astype("datetime64[us]").item()
    if isinstance(cell, datetime.datetime):
        return cell if cell == cell else None  # NaT is a datetime
    if isinstance(cell, datetime.date):
        return datetime.datetime.combine(cell, datetime.time())
    text = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
    if date_format:
        with suppress(ValueError, re.error):
            return _read_formatted(text, date_format)
        if not re.match(r"\d{4}-\d\d-\d\d", text):
            return None
    with suppress(ValueError):
        # Python takes any character after the day for the 'T', and would read the zone in 2020-03-01+02:00 as a time.
        if re.match(r"\d{4}(?:-\d\d-\d\d|-?W\d\d(?:-?\d)?|\d{4})(?:[T ]|$)", text):
            return datetime.datetime.fromisoformat(text)
    with suppress(ValueError):
        return _read_spelled(text, order) if len(text) < 80 else None
    return None


def _read_formatted(text: str, date_format: str) -> datetime.datetime | None:
    """`strptime` drops a week that has no weekday, and rolls a week 53 that does not exist into the next year."""
    fields = set(re.findall("%(.)", date_format))
    if fields & set("UWV") and not fields & set("aAwudj"):
        text, date_format = f"{text} 1", f"{date_format} %u"
    if "V" not in fields or fields & set("dj"):
        return datetime.datetime.strptime(text, date_format)
    moment = datetime.datetime.strptime(text, date_format.replace("%Y", "%G"))
    return moment if str(moment.isocalendar().year) in text else None


def _read_spelled(text: str, order: str) -> datetime.datetime | None:
    time = datetime.time()
    if clock := _CLOCK.search(text):
        hour = _hour(clock)
        zone = "Z" if (clock[4] or "").isalpha() else clock[4] or ""
        time, text = datetime.time.fromisoformat(f"{hour:02}{clock[2]}{zone}"), text[: clock.start()]
    bare = _DECORATION.sub("", text.lower())
    parts = re.sub(r"[-/.,年月日년월일]", " ", _MONTH.sub(r" \1 ", bare)).split()
    shape = "".join("b" if part in _MONTHS else "Y" if len(part) == 4 else "n" for part in parts)
    if shape == "bY" or re.fullmatch(r"\d{4}-\d\d", bare):
        parts, shape = [*parts, "1"], shape + "n"
    orders = {"Ynn": "ymd", "Ybn": "ymd", "nbY": "dmy", "nbn": "dmy", "bnY": "mdy", "bnn": "mdy", "bYn": "myd"}
    order = (orders | {"nnY": order, "nnn": order}).get(shape, "")
    if not order or not all(part in _MONTHS or (part.isascii() and part.isdigit() and len(part) < 5) for part in parts):
        return None
    year, month, day = (parts[order.index(field)] for field in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    date = datetime.date(century + int(year), _MONTHS.index(month) + 1 if month in _MONTHS else int(month), int(day))
    return datetime.datetime.combine(date, time)


def _format_of(cell: str, order: str) -> str:
    """The `strptime` format that reads a numeric date in this order."""
    fields = ["%Y" if field == "y" and re.search(r"\d{4}", cell) else f"%{field}" for field in order]
    hour = "%I" if re.search(r"[ap]m", cell, re.IGNORECASE) else "%H"
    remaining = iter([*fields, hour, "%M", "%S", "%f"])
    return re.sub(r"(?i)[ap]m\b", "%p", re.sub(r"\d+", lambda digits: next(remaining, digits[0]), cell))
