"""A table of cells under a header, whatever it was read from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..decoding import check_size, tidy
from ..errors import DataError

NO_RESULT = "=(a formula with no saved result)"
_BYTES_PER_CELL = 8


@dataclass(frozen=True, eq=False)
class Table:
    source: str
    header: tuple[str, ...]
    # [row] each. A column of numbers has dtype float, with NaN for blanks. Any other holds objects: stripped
    # text, "" for a blank, and the numbers and dates of a spreadsheet.
    columns: tuple[np.ndarray, ...]
    rows: np.ndarray  # the numbers that messages give
    separator: str | None = None
    code_page_assumed: bool = False
    is_workbook: bool = False
    own_rows: Mapping[int, np.ndarray] = field(default_factory=dict)  # of the columns that a long table was spread into

    @classmethod
    def from_rows(
        cls, source: str, header: Sequence[Any], body: Sequence[Sequence[Any]], rows: Sequence[int]
    ) -> "Table":
        """Short rows are filled with blanks, and the header with unnamed columns."""
        width = max(map(len, [header, *body]))
        check_extent(source, width * len(body))
        cells = np.full((len(body), width), "", object)
        for index, row in enumerate(body):
            cells[index, : len(row)] = row
        names = [str(name) for name in header] + [""] * (width - len(header))
        return cls(source, tuple(names), tuple(cells.T), np.array(rows, int))

    def select(self, keep: np.ndarray) -> "Table":
        own_rows = {column: rows[keep] for column, rows in self.own_rows.items()}
        columns = tuple(column[keep] for column in self.columns)
        return replace(self, columns=columns, rows=self.rows[keep], own_rows=own_rows)

    def error(self, row: int, column: int, problem: str) -> DataError:
        return DataError(f"{self.locate(row, column)}: {problem}")

    def locate(self, row: int, column: int) -> str:
        return f"{self.source}, row {self.own_rows.get(column, self.rows)[row]}, column '{self.header[column]}'"


def check_extent(source: str, cells: int) -> None:
    """One far-off cell takes a few bytes in a file, and a whole rectangle in memory."""
    check_size(source, _BYTES_PER_CELL * cells, "spreads to at least")


def from_frame(source: Any) -> Table:
    """A DataFrame, an `xarray.Dataset` or a dict of columns. Messages name rows by a DataFrame's integer index."""
    import pandas as pd

    try:
        frame = source.to_dataframe() if hasattr(source, "to_dataframe") else pd.DataFrame(source)
    except (ValueError, TypeError) as cause:
        raise DataError(f"The data cannot be read as a table: {cause}.") from None
    named = [(name, frame.iloc[:, index]) for index, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        if name is None and isinstance(values, pd.DatetimeIndex | pd.PeriodIndex):
            name = "date"
        if name is not None and name not in frame.columns:
            named.append((name, pd.Series(values)))
    numbered = frame.index.name is None and frame.index.dtype.kind in "iu" and frame.index.is_unique
    return Table(
        "the table",
        tuple(tidy(str(name)).strip() for name, _ in named),
        tuple(_frame_column(values) for _, values in named),
        frame.index.to_numpy() if numbered else np.arange(len(frame)),
    )


def as_cell(value: Any) -> Any:
    if value is None:
        return ""
    if isinstance(value, str):
        return tidy(value).strip()
    return value if getattr(value, "__hash__", None) and not isinstance(value, tuple) else str(value)


def as_text(cell: object) -> str:
    if isinstance(cell, float):
        return "" if np.isnan(cell) else f"{cell:.0f}" if cell.is_integer() else f"{cell:.15g}"
    return str(cell)


def _frame_column(values: Any) -> np.ndarray:
    # Long integers are labels, which float64 would merge.
    if values.dtype.kind in "fb" or (values.dtype.kind in "iu" and not (values.abs() > 2**53).any()):
        return values.to_numpy(float, na_value=np.nan)
    return np.array(["" if blank else as_cell(value) for value, blank in zip(values, values.isna())], object)
