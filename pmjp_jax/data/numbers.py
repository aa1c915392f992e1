"""Cells as numbers, under one decimal mark for the whole table."""

import math
import re
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..decoding import quoted
from ..errors import DataError, warn
from .table import NO_RESULT, Table

_DASHES = ("-", "--", "---", "–", "—")
_BLANKS = frozenset(
    ["", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", "missing"]
) | {".", "..", "?", "\\n", *_DASHES}
_TRUTHS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}([{other} '’])[0-9]{{3}}(?:\1[0-9]{{3}})*)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_CHOOSE = "Say which mark is the decimal one with decimal='.' or decimal=',' (--decimal)."


def is_blank(cell: Any) -> bool:
    return cell.casefold() in _BLANKS if isinstance(cell, str) else isinstance(cell, float) and math.isnan(cell)


def blanks(column: np.ndarray) -> np.ndarray:
    return np.isnan(column) if column.dtype == float else np.fromiter(map(is_blank, column), bool, len(column))


def to_number(cell: Any, decimal: str) -> float | None:
    """None for a cell that is no number."""
    if not isinstance(cell, str):
        try:
            return None if isinstance(cell, complex | bytes | np.datetime64 | np.timedelta64) else float(cell)
        except (TypeError, ValueError, OverflowError):
            return None
    if not cell.isascii() and not any(unicodedata.category(character) == "No" for character in cell):  # not 10²
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-")
    match = _NUMBER[decimal].fullmatch(cell)
    if match is None:
        return None
    return float((cell.replace(match[1], "") if match[1] else cell).replace(decimal, "."))


def is_number(cell: Any) -> bool:
    return not is_blank(cell) and any(to_number(cell, mark) is not None for mark in _NUMBER)


def find_decimal(table: Table, columns: Sequence[int], counts: Collection[int]) -> str:
    """The decimal mark of these columns. `counts` are those that hold whole numbers."""
    proofs: dict[str, tuple[int, str]] = {}  # a cell that only this mark explains
    doubts: dict[str, list[tuple[int, str]]] = {".": [], ",": []}  # cells such as 1,234, by the mark in them
    is_grouped = False
    for column in columns:
        for cell in () if table.columns[column].dtype == float else dict.fromkeys(table.columns[column]):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                marks = [mark for mark in _NUMBER if to_number(cell, mark) is not None]
                if len(marks) == 1:
                    proofs.setdefault(marks[0], (column, cell))
                    is_grouped |= _OTHER_MARK[marks[0]] in cell
                elif marks:
                    doubts["." if "." in cell else ","].append((column, cell))
    if len(proofs) > 1:
        problem = f"has a decimal comma, but {quoted(proofs['.'][1])} has a decimal point. Use one mark throughout."
        raise _cell_error(table, *proofs[","], problem)
    usual = "," if table.separator == ";" else "."
    decimal = next(iter(proofs), usual)
    # Reading a mark as thousands multiplies by 1,000, so it takes two signs that agree.
    for column, cell in doubts[_OTHER_MARK[decimal]]:
        is_count = table.separator == "," and column in counts
        if not (is_grouped or (decimal == usual and (proofs or is_count))):
            raise _doubt(table, column, cell)
    # Among counts written without decimals, 2.000 is hardly a 2.
    for column, cell in {} if proofs or table.separator == "," else dict(reversed(doubts[decimal])).items():
        if column in counts and any(str(other).isdigit() for other in table.columns[column]):
            raise _doubt(table, column, cell)
    return decimal


def with_plain_numbers(table: Table, columns: Sequence[int]) -> Table:
    """A shortcut for the usual file: columns of nothing but plain numbers are converted whole."""
    if table.separator != ",":
        return table
    texts = {column: " ".join(table.columns[column]) for column in columns if table.columns[column].dtype != float}
    if any("," in text for text in texts.values()):
        return table
    converted = list(table.columns)
    for column, text in texts.items():
        if re.fullmatch(r"[-+0-9.eE ]*", text):
            with suppress(ValueError):
                converted[column] = np.array([cell or "nan" for cell in table.columns[column]], object).astype(float)
    return replace(table, columns=tuple(converted))


def read_numbers(table: Table, column: int, decimal: str) -> np.ndarray:
    """Finite numbers, and NaN for blanks."""
    cells = table.columns[column]
    if cells.dtype == float:
        values = cells
    else:
        parsed = {cell: _read_cell(table, column, cell, decimal) for cell in dict.fromkeys(cells)}
        values = np.array([parsed[cell] for cell in cells], float)
        if any(dash in parsed for dash in _DASHES):
            warn(f"{table.source}: dashes in '{table.header[column]}' are read as not observed. For none, write 0.")
    for row in np.flatnonzero(np.isinf(values))[:1]:
        raise table.error(row, column, f"{quoted(cells[row])} is not a finite number.")
    return values


def _read_cell(table: Table, column: int, cell: Any, decimal: str) -> float:
    if is_blank(cell):
        return math.nan
    value = to_number(cell, decimal)
    if value is None:
        value = _TRUTHS.get(str(cell).casefold())
    if value is not None:
        return value
    if cell == NO_RESULT:
        problem = "cannot be read. Open the workbook in a spreadsheet program and save it again."
    elif is_number(cell):
        problem = f"is not a number with a decimal {_MARK_NAMES[decimal]}. {_CHOOSE}"
    else:
        problem = "is not a number. Correct it, or leave the cell blank if it was not observed."
    raise _cell_error(table, column, cell, problem)


def _doubt(table: Table, column: int, cell: str) -> DataError:
    smaller, larger = sorted((to_number(cell, mark) or 0.0 for mark in _NUMBER), key=abs)
    return _cell_error(table, column, cell, f"could be {smaller:g} or {larger:g}. {_CHOOSE}")


def _cell_error(table: Table, column: int, cell: Any, problem: str) -> DataError:
    return table.error(table.columns[column].tolist().index(cell), column, f"{quoted(cell)} {problem}")
