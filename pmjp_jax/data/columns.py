"""Which column of a table is which."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..decoding import quoted
from ..errors import DataError, suggest, warn
from ..model import Model
from .table import Table

TIME_NAMES = ("time", "t", "day", "date", "year")
SERIES = "series"
_UNIT = re.compile(r"(?<=\S)\s?[(\[][^()\[\]]{0,30}[)\]]$")
_TIME_LIKE = re.compile(r"time|date|(?<![a-z])(sec(ond)?|min(ute)?|h(ou)?r|day|week|month|year)s?(?![a-z])")
_SERIES_LIKE = re.compile(r"(rep|replicate|run|id|subject|patient|cell|individual|trial|experiment|serie)s?(_?id)?")
# The first that fits a name gives its role, so that `week_of_year` is a week and `time_of_day` a time.
_ROLES = {
    "date": "date",
    "hour": "hour|(?<![a-z])(hr|h)(?![a-z])",
    "time": "time|clock|hhmm",
    "day": "day|(?<![a-z])dd?(?![a-z])",
    "week": "week|wk",
    "month": "month|(?<![a-z])(mo|mon|mm|m)(?![a-z])",
    "year": "year|yr|yyyy|(?<![a-z])y(?![a-z])",
}
_DAYS = ({"year", "month", "day"}, {"date"})
_DATES_IN_PARTS = (
    {"year", "week"},
    {"year", "month"},
    _DAYS[0],
    *(day | {x} for day in _DAYS for x in ("time", "hour")),
)


class Named(NamedTuple):
    """The columns that the user has named. Each entry may be several names with commas between."""

    time: tuple[str, ...] = ()
    series: tuple[str, ...] = ()
    long: tuple[str, ...] = ()
    cumulative: tuple[str, ...] = ()


class Columns(NamedTuple):
    """Positions in the header. The keys are spelled and ordered as in the model."""

    time: int | None  # None for a table of cells in the stationary state
    series: int | None
    observed: dict[str, int]
    covariates: dict[str, int]
    time_parts: dict[str, int]  # by role, for a date in several columns. `time` is the year or the date.
    series_parts: tuple[int, ...]  # all that make up a label. `series` is the first.

    @property
    def values(self) -> list[int]:
        return [*self.observed.values(), *self.covariates.values()]

    @property
    def numeric(self) -> list[int]:
        return self.values if self.time is None else [self.time, *self.values]

    @property
    def used(self) -> list[int]:
        return sorted({*self.numeric, *self.time_parts.values(), *self.series_parts})


def fold(name: str) -> str:
    """A header without its letter case and spacing. R writes a space as a dot."""
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def observable(model: Model) -> list[str]:
    return list(dict.fromkeys([*model.species, *model.observations]))


class Vocabulary:
    """The names by which a header row is told from a title."""

    def __init__(self, model: Model, named: Named) -> None:
        self.times = {fold(part) for name in named.time or TIME_NAMES for part in (name, *name.split(","))}
        others = [part for name in (*named.series, *named.long) for part in (name, *name.split(","))]
        self.others = {fold(name) for name in [*observable(model), *model.given_columns, SERIES, *others]}

    def score(self, row: Sequence[Any]) -> tuple[bool, int]:
        """Whether the row names a time column, and how many other known columns."""
        cells = [cell for cell in row if isinstance(cell, str) and len(cell) < 200]
        names = {fold(cell) for cell in cells}
        bare = {fold(_UNIT.sub("", cell)) for cell in cells}
        return bool((names | bare) & self.times), len(names & self.others)


def role_of(name: str) -> str | None:
    """The part of a date that a column of this name holds."""
    return next((role for role, pattern in _ROLES.items() if re.search(pattern, fold(_UNIT.sub("", name)))), None)


def positions(table: Table, names: Sequence[str]) -> list[int]:
    found = []
    for name in names:
        hits = [index for index, header in enumerate(table.header) if header == name.strip()]
        hits = hits or [index for index, header in enumerate(table.header) if fold(header) == fold(name)]
        if not hits and "," in name:
            found += positions(table, name.split(","))
            continue
        if not hits:
            raise DataError(f"{table.source} has no column '{name}'.{suggest(name, table.header)}")
        if len(hits) > 1:
            raise DataError(f"{table.source}: columns {hits[0] + 1} and {hits[1] + 1} could be '{name}'. Rename one.")
        found += hits
    return list(dict.fromkeys(found))


def find_keys(table: Table, model: Model, named: Named) -> Columns:
    """The columns of time and of series alone."""
    given, parts = positions(table, named.time), {}
    if len(given) > 1:
        parts = {role_of(table.header[index]) or "": index for index in given}
        if len(parts) < len(given) or set(parts) not in _DATES_IN_PARTS:
            raise DataError(
                f"{table.source}: {', '.join(quoted(table.header[index]) for index in given)} do not name the parts of "
                "a date. Call them year and week; year and month; year, month and day; or date and time."
            )
        given = [parts["date" if "date" in parts else "year"]]
    time = given[0] if given else _find_time(table, model, named)
    series = positions(table, named.series) or [*_match(table, [SERIES], time, []).values()]
    return Columns(time, series[0] if series else None, {}, {}, parts, tuple(series))


def find_columns(table: Table, model: Model, named: Named, require_observations: bool) -> Columns:
    keys = find_keys(table, model, named)
    if keys.time is None:
        _warn_of_unused_times(table, model, keys)
    found = _match(
        table, [*observable(model), *model.given_columns], keys.time, [*model.constants, *model.own_unknowns]
    )
    columns = keys._replace(
        observed={name: found[name] for name in observable(model) if name in found},
        covariates={name: found[name] for name in model.given_columns if name in found},
    )
    ignored = ignored_names(table, columns)
    required = dict.fromkeys(model.given_columns, "a covariate")
    required |= {
        pulse.name: "a pulse. Add it, with a number in each row after which the pulse happens" for pulse in model.pulses
    }
    if require_observations:
        required |= dict.fromkeys(model.observations, "an observation")
    for name, role in required.items():
        if name not in found:
            raise DataError(
                f"{table.source} has no column '{name}', which the model names as {role}. {_listing(table)}"
            )
    if require_observations and not columns.observed:
        raise DataError(
            f"{table.source} observes nothing: no column is named after a species ({', '.join(model.species)}). "
            f"{_listing(table)} Rename one, or give it a law under [observations]."
        )
    for header in ignored:
        for species in model.species:
            if species not in found and _resembles(header, species):
                warn(
                    f"{table.source}: the column {quoted(header)} is ignored and the species '{species}' is hidden. "
                    f"If that column counts it, rename it '{species}'."
                )
                break
    return columns


def ignored_names(table: Table, columns: Columns) -> tuple[str, ...]:
    used = set(columns.used)
    return tuple(name for index, name in enumerate(table.header) if name and index not in used)


def looks_like_series(name: str) -> bool:
    return bool(_SERIES_LIKE.fullmatch(fold(name))) or _resembles(name, SERIES)


def _listing(table: Table) -> str:
    names = [quoted(name) for name in table.header if name]
    listed = f"Its columns are {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."
    if table.code_page_assumed and not listed.isascii():
        return f"{listed} The file is not UTF-8: name its code page with encoding= (--encoding)."
    return listed if names else "It has no column names."


def _warn_of_unused_times(table: Table, model: Model, keys: Columns) -> None:
    for name in ignored_names(table, keys):
        if _TIME_LIKE.search(fold(name)) and name not in (*observable(model), *model.given_columns):
            warn(
                f"{table.source}: the column {quoted(name)} is ignored, and every row is read as a cell in the "
                "stationary state. If it holds times, name it with time_column= (--time-column)."
            )


def _find_time(table: Table, model: Model, named: Named) -> int | None:
    header, labels = dict(enumerate(table.header)), positions(table, named.series)
    taken = observable(model)
    names = {i: fold(_UNIT.sub("", name)) for i, name in header.items() if name not in taken and i not in labels}
    hits = [index for index, name in names.items() if name == "time"]
    hits = hits or [index for index, name in names.items() if name in TIME_NAMES]
    # A column that can serve the model otherwise, as `t` can the species `T`, is the time only if no other is.
    spoken_for = {fold(name) for name in taken if name not in table.header} | {
        fold(name) for name in model.given_columns
    }
    hits = [index for index in hits if names[index] not in spoken_for] or hits
    if not hits and model.stationary:
        return None
    if not hits:
        raise DataError(
            f"{table.source} has no time column. {_listing(table)} Call one {', '.join(TIME_NAMES[:-1])} or "
            f"{TIME_NAMES[-1]}, or name it with time_column= (--time-column)."
        )
    if len(hits) > 1:
        raise DataError(
            f"{table.source}: the time could be {' or '.join(quoted(header[index]) for index in hits[:5])}. "
            "Rename one, or choose with time_column= (--time-column), which also takes a list of the parts of a date."
        )
    return hits[0]


def _match(table: Table, wanted: list[str], time: int | None, parameters: list[str]) -> dict[str, int]:
    """Exact spellings first, since `X` and `x` may be two species; then any letter case and spacing."""
    claimed = {*wanted, *parameters}
    loose = {index: fold(name) for index, name in enumerate(table.header) if name not in claimed and index != time}
    missing = [name for name in wanted if name not in table.header]
    found = {}
    for name in wanted:
        if name in missing:
            hits = [index for index, folded in loose.items() if folded == fold(name)]
            rivals = [other for other in missing if fold(other) == fold(name)]
            if hits and len(rivals) > 1:
                raise DataError(
                    f"{table.source}: the column {quoted(table.header[hits[0]])} could be "
                    f"{' or '.join(map(quoted, rivals))}. Spell it exactly as the model does."
                )
        else:
            hits = [index for index, header in enumerate(table.header) if header == name]
        if len(hits) > 1:
            raise DataError(
                f"{table.source}: columns {hits[0] + 1} and {hits[1] + 1} are both named '{name}'. "
                "Rename one. Two readings at one time go in two rows."
            )
        if hits:
            found[name] = hits[0]
    return found


def _resembles(header: str, name: str) -> bool:
    header, name = fold(header), fold(name)
    if header.endswith("_true"):  # the hidden counts that `simulate` writes
        return False
    return name in re.split(r"[\W_]+", header) or difflib.SequenceMatcher(None, header[:99], name).ratio() >= 0.75
