"""CSV in which users' labels stay text, in a spreadsheet as in a terminal."""

import datetime
import re
import sys

import numpy as np
import pandas as pd

from ..data.dates import unit_length
from ..display import counted, printable
from ..results.files import replacing
from .console import tell

_FORMULA = re.compile(r"\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")


def _as_text(label: object) -> str:
    """A spreadsheet would run a cell that opens like a formula, unless an apostrophe comes first."""
    text = printable(label)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _tidied(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f":
        present = column.dropna()
        return column.astype("Int64") if ((present == present.round()) & (present.abs() < 2**53)).all() else column
    if column.dtype.kind == "O":
        return column.map({label: _as_text(label) for label in column.dropna().unique()})
    return column


def write_csv(
    table: pd.DataFrame, path: str | None, origin: datetime.datetime | None = None, time_unit: str | None = None
) -> None:
    """To standard output if there is no path. With an `origin`, the column `time` is written as dates."""
    columns = {_as_text(name): _tidied(table[name]) for name in table.columns}
    if origin is not None:
        milliseconds = np.round(table["time"].to_numpy(float) * unit_length(time_unit).total_seconds() * 1000).astype(
            "timedelta64[ms]"
        )
        columns["time"] = pd.Series(np.datetime64(origin.replace(tzinfo=None), "ms") + milliseconds, table.index)
    if path is None:
        pd.DataFrame(columns).to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with replacing(path, "CSV") as temporary:
        pd.DataFrame(columns).to_csv(temporary, index=False, lineterminator="\n")
    tell(f"Wrote {counted(len(table), 'row')} to {path}")
