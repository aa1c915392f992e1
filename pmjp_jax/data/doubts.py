"""Signs that a table, though it can be read, was meant otherwise. Each is a warning, and changes no value."""

import datetime
import re
import unicodedata

import numpy as np

from ..decoding import quoted
from ..errors import warn
from ..model import Model
from .columns import Columns, looks_like_series, role_of
from .data import Data
from .dates import spans_two_years
from .numbers import is_blank
from .rows import SUMMARY
from .table import Table, as_text

_ALL = re.compile(r"(?:all|overall|combined|pooled)(?: \w+)?|totals? \w+|\w+ totals?", re.IGNORECASE)
_TIDY_RUN = 4  # rows in order, on average. A shuffled table has two.
_CYCLES = {"week": 52, "month": 12, "day": 28, "hour": 23}  # the least value at which each starts again
_SERIAL_DATES = 20_000, 70_000  # 1954 to 2091
_DAWN = 500  # as a time of day. Elapsed time seldom begins so late.
_NAME_THE_SERIES = "name it with series_column= (--series-column), or rename it 'series'"


@np.errstate(over="ignore", invalid="ignore")  # times near the largest float are merely no sign of anything
def warn_of_times(
    table: Table, columns: Columns, times: np.ndarray, owners: np.ndarray, date_format: str | None
) -> None:
    """`table` is as it was written, and `owners` gives each row's series. Only the likeliest doubt is spoken."""
    if columns.time is not None:
        doubt = None if columns.time_parts or date_format else _coded_times(table, columns, times, owners)
        doubt = doubt or _ties_told_apart(table, columns, times, owners) or _broken_order(table, columns, times, owners)
        if doubt:
            warn(f"{table.source}: {doubt}")


def _ignored(table: Table, columns: Columns) -> list[int]:
    return [index for index, name in enumerate(table.header) if name and index not in columns.used]


def _coded_times(table: Table, columns: Columns, times: np.ndarray, owners: np.ndarray) -> str | None:
    """Times whose digits are a code, and not an amount."""
    assert columns.time is not None
    name, texts = table.header[columns.time], {as_text(cell) for cell in set(table.columns[columns.time])}
    if len(texts) < 2:
        return None
    if all(map(spans_two_years, texts)):
        return (
            f"{quoted(min(texts))} under {quoted(name)} is read as a month, and time is then in days unless the model "
            "has a time_unit. If it is a season that spans two years, write its first year alone."
        )
    is_plain = all(re.fullmatch(r"[0-9.]+", text) for text in texts)
    if is_plain and role_of(name) == "date" and _SERIAL_DATES[0] < times.min() <= times.max() < _SERIAL_DATES[1]:
        return (
            f"{quoted(name)} is read as plain numbers, but {min(texts)} looks like a spreadsheet's count of days. If "
            "so, give the cells a date format, so that start and time_unit apply. If not, call the column 'time'."
        )
    turns_a_year = {".52", ".01"} <= {text[4:] for text in texts}  # as decimal years seldom do
    point = r"\.?" if turns_a_year or role_of(name) in ("week", "month") else ""
    is_coded = all(re.fullmatch(rf"(19|20|21)\d\d{point}(0[1-9]|[1-4]\d|5[0-3])", text) for text in texts)
    if is_coded and len({text[:4] for text in texts}) > 1 and set(times) == set(map(float, texts)):
        return (
            f"{quoted(name)} is read as plain numbers, but {min(texts)} looks like a year and a week or a month. If "
            "so, give date_format='%G%V' for ISO weeks or '%Y%m' for months (--date-format), and a time_unit in the "
            "model."
        )
    dates = [index for index in _ignored(table, columns) if role_of(table.header[index]) in ("date", "day")]
    is_clock = all(re.fullmatch(r"([01]?\d|2[0-3])[0-5]\d", text) for text in texts)
    is_clock &= any(text[0] == "0" for text in texts) or (bool(dates) and times.min() >= _DAWN)
    falls = np.flatnonzero((np.diff(times) < 0) & (np.diff(owners) == 0))
    if is_plain and dates and times.max() <= 2400 and len(falls):
        days = table.columns[dates[0]]
        is_clock |= bool(
            (days[falls] != days[falls + 1]).all() and ((days[1:] == days[:-1]) & (np.diff(times) > 0)).any()
        )
    if is_clock:
        return (
            f"{quoted(name)} is read as plain numbers, but {min(texts)} looks like a time of day. If so, name the "
            f"column of the date too: time_column=[{quoted(table.header[dates[0]] if dates else 'date')}, "
            f"{quoted(name)}] (--time-column)."
        )
    return None


def _ties_told_apart(table: Table, columns: Columns, times: np.ndarray, owners: np.ndarray) -> str | None:
    assert columns.time is not None
    _, tie, sizes = np.unique(np.column_stack([owners, times]), axis=0, return_inverse=True, return_counts=True)
    if sizes.max() == 1:
        return None
    for index in sorted(_ignored(table, columns), key=lambda index: role_of(table.header[index]) is None):
        name, cells = table.header[index], table.columns[index]
        labels, label = np.unique([as_text(cell) for cell in cells], return_inverse=True)
        kinds = np.bincount(np.unique(np.column_stack([tie.ravel(), label]), axis=0)[:, 0])
        is_part = role_of(name) is not None
        # A label comes back at other times. A measurement, a note or a row's number does not.
        comes_back = len(labels) < len(cells) and "" not in labels
        is_numeric = all(re.fullmatch(r"[-+0-9.,eE]*", text) for text in labels[:100])
        is_patterned = len(labels) <= sizes.max() or np.count_nonzero(np.diff(label)) < len(labels)
        is_label = comes_back and (not is_numeric or (is_patterned and 2 * len(labels) <= len(cells)))
        if 2 * (kinds > 1).sum() < (sizes > 1).sum() or not (is_part or is_label or looks_like_series(name)):
            continue
        found = f"times repeat and the column {quoted(name)} is ignored, though it tells the repeats apart."
        if is_part:
            return (
                f"{found} If it is a part of the date, name all the parts, as in time_column="
                f"[{quoted(table.header[columns.time])}, {quoted(name)}] (--time-column). If it labels independent "
                f"replicates, {_NAME_THE_SERIES}."
            )
        return f"{found} They are read as one series. If it labels independent replicates, {_NAME_THE_SERIES}."
    return None


def _broken_order(table: Table, columns: Columns, times: np.ndarray, owners: np.ndarray) -> str | None:
    """Runs of rows in order, which sorting would interleave or swap."""
    assert columns.time is not None
    name = table.header[columns.time]
    for rows in np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1]):
        steps = np.diff(times[rows])
        if not ((steps < 0).any() and (steps > 0).any()):
            continue
        rows = rows[::-1] if (steps < 0).sum() > (steps > 0).sum() else rows  # the newest may come first
        own = times[rows]
        breaks = np.flatnonzero(np.diff(own) < 0) + 1
        runs, step = np.split(own, breaks), np.median(np.diff(np.unique(own)))
        cycle = _CYCLES.get(role_of(name) or "", np.inf)
        wraps = 3 * len(breaks) < len(own) and all(own[at - 1] >= cycle - step >= own[at] + step for at in breaks)
        wraps &= own.max() <= 366 and own[breaks].max() <= 2 * step and np.ptp(runs[0]) < np.ptp(own)
        is_tidy = min(map(len, runs)) > 1
        restarts = is_tidy and len(set(own)) < len(own) and len({run[0] for run in runs}) == 1
        leaps = is_tidy and len(runs) == 2 and runs[0][0] - runs[1][-1] > _TIDY_RUN * step
        overlaps = (
            is_tidy and len(own) >= _TIDY_RUN * len(runs) and runs[1][-1] >= runs[0][0] and min(map(len, runs)) > 2
        )
        if wraps or restarts or leaps or overlaps:
            return (
                f"the rows are in order until {quoted(name)} goes back in row {table.rows[rows[breaks[0]]]}, and "
                "sorting by time mixes or swaps these blocks. If they are independent replicates, label them in a "
                "column 'series'. If the count starts again with a new year or day, give dates, or name all their "
                "parts with time_column= (--time-column). If the order means nothing, sort the rows."
            )
    return None


def warn_of_cells(table: Table, columns: Columns, model: Model, counts: list[int], decimal: str | None) -> None:
    """`decimal` is the user's own choice, if any."""
    for index in (index for index in columns.values if table.columns[index].dtype != float):
        texts = [cell for cell in set(table.columns[index]) if isinstance(cell, str)]
        where, is_text = (
            f"{table.source}: in '{table.header[index]}',",
            index in map(columns.covariates.get, [*model.labels, *model.column_of.values()]),
        )
        if not is_text and any(text.casefold() == "none" for text in texts):
            meaning = (
                "not observed" if index in columns.observed.values() else "a blank, which may repeat the value above"
            )
            warn(f"{where} 'none' is read as {meaning}. For zero, write 0; for a blank, empty the cell.")
        pointed, whole = [x for x in texts if "." in x and not is_blank(x)], [float(x) for x in texts if x.isdecimal()]
        if decimal is None and table.separator == "," and pointed and whole and not is_text:
            could_be_thousands = all(re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", text) for text in pointed)
            if could_be_thousands and max(whole) < 1000 and (index in counts or np.median(whole) >= 100):
                warn(
                    f"{where} {min(pointed)} is read as {float(min(pointed)):g}, though other numbers have no "
                    "decimals. If the point marks thousands, give decimal=',' (--decimal); if not, decimal='.'."
                )
    cells = () if columns.time is None or columns.time_parts else table.columns[columns.time]
    if table.is_workbook and model.time_unit is None and any(isinstance(cell, datetime.timedelta) for cell in cells):
        warn(f'{table.source}: durations are counted in days. For rates per hour, put time_unit = "hour" in the model.')


@np.errstate(over="ignore", invalid="ignore")
def warn_of_series(table: Table, data: Data) -> None:
    labels = data.series_labels
    for text in [text for text in (*labels, *data.ignored) if table.code_page_assumed and not text.isascii()][:1]:
        warn(
            f"{data.source} is not UTF-8, and was read as Windows-1252. If {quoted(text)} is misspelt, "
            "name the file's code page with encoding= (--encoding)."
        )
    marked = [label for label in labels if label.startswith("#")]
    if 0 < len(marked) < len(labels):
        warn(f"{data.source}: {quoted(marked[0])} is read as the label of a series. To leave a row out, delete it.")
    spellings: dict[str, str] = {}
    for label in labels:
        if (other := spellings.setdefault(_skeleton(label), label)) != label:
            warn(
                f"{data.source}: {quoted(other)} and {quoted(label)} are read as two series. If they are one, spell "
                "them alike."
            )
            break
    totals = [label for label in labels if SUMMARY.fullmatch(label) or _ALL.fullmatch(label)]
    totals = totals if len(totals) < len(labels) else []
    for label in [*totals, *_sums_of_the_rest(data)][:1]:
        warn(
            f"{data.source}: {quoted(label)} is read as one more independent series. If it sums up others, remove its "
            "rows."
        )


def _skeleton(label: str) -> str:
    """Without case, width and punctuation, except a sign and what keeps two numbers apart."""
    text = unicodedata.normalize("NFKC", label).casefold()
    skeleton = re.sub(
        r"[\W_]+",
        lambda x: "." if re.fullmatch(r"\d\d", text[x.start() - 1 : x.start()] + text[x.end() : x.end() + 1]) else "",
        text,
    )
    marks = re.findall(r"\+|(?<!\w)-|-(?!\w)|[<>=%'*]", text) + [x for x in text if unicodedata.category(x)[0] == "M"]
    return "".join([skeleton, *marks]) if skeleton else text


def _sums_of_the_rest(data: Data) -> list[str]:
    first = data.series[0]
    if len(data.series) < 3 or any(not np.array_equal(series.times, first.times) for series in data.series):
        return []
    readings = np.nan_to_num([series.readings for series in data.series])
    is_telling = ((readings > 0).sum(axis=0) > 2).sum() >= 3  # fewer sums could agree by chance
    return [x.label for x, own in zip(data.series, readings) if is_telling and (2 * own == readings.sum(axis=0)).all()]


@np.errstate(over="ignore", invalid="ignore")
def warn_of_covariates_out_of_step(
    source: str, model: Model, written: np.ndarray, has_firings: np.ndarray, bounds: np.ndarray
) -> None:
    """A count of firings looks back from its row, and a covariate forward. So a last value that is new is suspect."""
    for name, values in zip(model.covariates, written.T):
        if not any(name in model.with_columns(reaction.names) for reaction in model.reactions):
            continue
        for own, is_counted in zip(np.split(values, bounds[1:-1]), np.split(has_firings, bounds[1:-1])):
            changes = np.diff(own[~np.isnan(own)]) != 0
            if is_counted[-1] and not np.isnan(own[-1]) and changes.any() and (changes[-1] or changes.mean() >= 0.5):
                warn(
                    f"{source}: '{name}' holds from its row on, but count(...) covers the time up to its row. So each "
                    "count meets the value in the row above, and the last value is unused. If each belongs with the "
                    "count beside it, list it under interval_covariates in the model. If not, blank the last value."
                )
                break


def warn_of_late_first_row(model: Model, data: Data) -> None:
    """An SBML model's initial amounts hold at time 0, but with no start they are placed at the first row."""
    if not model.imported.has_amounts or model.start is not None or model.stationary:
        return
    exact = [index for index, column in enumerate(data.columns) if model.law_of(column).revealed_names]
    for series in data.series:
        if series.times[0] != 0 and np.isnan(series.plain_readings[0, exact]).all():
            warn(
                f"{data.locate(series, 0)}: the model has no start, so its initial amounts are taken to hold at this "
                "first row. If they hold at time 0, as in SBML, put start = 0 in a TOML file that names the SBML file."
            )
            return
