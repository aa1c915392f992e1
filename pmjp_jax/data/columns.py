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


class Columns(NamedTuple):
    """Positions in the header. The keys are spelled and ordered as in the model."""

    time: int | None  # None for a table of cells in the stationary state
    series: int | None
    observed: dict[str, int]
    covariates: dict[str, int]

    @property
    def values(self) -> list[int]:
        return [*self.observed.values(), *self.covariates.values()]

    @property
    def numeric(self) -> list[int]:
        return self.values if self.time is None else [self.time, *self.values]

    @property
    def used(self) -> list[int]:
        return sorted({*self.numeric, *([] if self.series is None else [self.series])})


def fold(name: str) -> str:
    """A header without its letter case and spacing. R writes a space as a dot."""
    return re.sub(r"[\s_.-]+", "_", unicodedata.normalize("NFKC", name).casefold().strip())


def observable(model: Model) -> list[str]:
    return list(dict.fromkeys([*model.species, *model.observations]))


class Vocabulary:
    """The names by which a header row is told from a title."""

    def __init__(self, model: Model, time_column: str | None) -> None:
        self.times = {fold(name) for name in ([time_column] if time_column else TIME_NAMES)}
        self.others = {fold(name) for name in [*observable(model), *model.inputs, SERIES]}

    def score(self, row: Sequence[Any]) -> tuple[bool, int]:
        """Whether the row names a time column, and how many other known columns."""
        cells = [cell for cell in row if isinstance(cell, str) and len(cell) < 200]
        names = {fold(cell) for cell in cells}
        bare = {fold(_UNIT.sub("", cell)) for cell in cells}
        return bool((names | bare) & self.times), len(names & self.others)


def find_columns(table: Table, model: Model, time_column: str | None, require_observations: bool) -> Columns:
    wanted = [*observable(model), *model.inputs]
    time = _find_time(table, model, time_column)
    found = _match(table, [*wanted, SERIES], time, parameters=[*model.constants, *model.own_unknowns])
    columns = Columns(
        time,
        found.get(SERIES),
        {name: found[name] for name in observable(model) if name in found},
        {name: found[name] for name in model.inputs if name in found},
    )
    ignored = ignored_names(table, columns)
    required = dict.fromkeys(model.inputs, "a covariate")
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


def likely_series_column(ignored: Sequence[str]) -> str | None:
    return next((name for name in ignored if _SERIES_LIKE.fullmatch(fold(name)) or _resembles(name, SERIES)), None)


def _listing(table: Table) -> str:
    names = [quoted(name) for name in table.header if name]
    listed = f"Its columns are {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}."
    if table.code_page_assumed and not listed.isascii():
        return f"{listed} The file is not UTF-8: name its code page with encoding= (--encoding)."
    return listed if names else "It has no column names."


def _find_time(table: Table, model: Model, time_column: str | None) -> int | None:
    header = dict(enumerate(table.header))
    if time_column is not None:
        hits = [index for index, name in header.items() if name == time_column.strip()]
        hits = hits or [index for index, name in header.items() if fold(name) == fold(time_column)]
        if not hits:
            raise DataError(f"{table.source} has no column '{time_column}'.{suggest(time_column, table.header)}")
    else:
        names = {index: fold(_UNIT.sub("", name)) for index, name in header.items() if name not in observable(model)}
        hits = [index for index, name in names.items() if name == "time"]
        hits = hits or [index for index, name in names.items() if name in TIME_NAMES]
        # A column that can serve the model otherwise, as `t` can the species `T`, is the time only if no other is.
        spoken_for = {fold(name) for name in observable(model) if name not in table.header}
        spoken_for |= {fold(name) for name in model.inputs}
        hits = [index for index in hits if names[index] not in spoken_for] or hits
    if not hits and model.stationary:
        for name in (name for name in table.header if _TIME_LIKE.search(fold(name))):
            if name not in (*observable(model), *model.inputs):
                warn(
                    f"{table.source}: the column {quoted(name)} is ignored, and every row is read as a cell in the "
                    "stationary state. If it holds times, name it with time_column= (--time-column)."
                )
        return None
    if not hits:
        raise DataError(
            f"{table.source} has no time column. {_listing(table)} Call one {', '.join(TIME_NAMES[:-1])} or "
            f"{TIME_NAMES[-1]}, or name it with time_column= (--time-column)."
        )
    if len(hits) > 1:
        raise DataError(
            f"{table.source}: the time could be {' or '.join(quoted(header[index]) for index in hits[:5])}. "
            "Rename one, or choose with time_column= (--time-column)."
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
