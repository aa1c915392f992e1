"""The rows of a table that hold data, and the series that they belong to."""

import re
from typing import Any

import numpy as np

from ..decoding import quoted
from ..errors import DataError, warn
from .columns import Columns
from .numbers import blanks, is_blank, is_number
from .table import Table

SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_PROSE = re.compile(r"[^\W\d]{2}.*(?:: |[^\W\d]{2} [^\W\d]{2,} [^\W\d]{2})", re.DOTALL)


def data_rows(table: Table, columns: Columns) -> np.ndarray:
    """A mask without the empty rows, repeated headers, row of units, totals and footnotes."""
    keep = ~np.all([blanks(table.columns[column]) for column in columns.numeric], axis=0)
    if columns.time is None:
        return keep
    time = table.columns[columns.time]
    if time.dtype != float:
        for row, cell in enumerate(time):
            if cell == table.header[columns.time]:
                keep[row] = any(str(table.columns[column][row]) != table.header[column] for column in columns.used)
            elif isinstance(cell, str) and re.match(r"#\s*[0-9]|#\s*\w*[a-z]{2}", cell):  # a comment, or out of use
                keep[row] = False
    filled = np.flatnonzero(keep)
    if len(filled) > 1 and _is_note(table, columns, filled[0]):
        keep[filled[0]] = False
    for row in filled[:0:-1]:
        if summary := _summary_label(table, columns, row):
            warn(f"{table.source}, row {table.rows[row]}: the row {quoted(summary)} is left out.")
        elif not _is_note(table, columns, row):
            break
        keep[row] = False
    return keep


def series_labels(table: Table, parts: tuple[int, ...]) -> tuple[list[str], np.ndarray]:
    """The labels in natural order, so that the order of the rows changes nothing, and each row's index in them."""
    if not parts:
        return ["1"], np.zeros(len(table.rows), int)
    pieces = list(zip(*(_label_texts(table, column) for column in parts)))
    texts = ["/".join(piece) for piece in pieces]
    if len(set(texts)) < len(set(pieces)):
        raise DataError(f"{table.source}: two series get one label when its parts are joined with '/'. Rename one.")
    labels = sorted(set(texts), key=_natural_order)
    indices = {label: index for index, label in enumerate(labels)}
    return labels, np.array([indices[text] for text in texts], int)


def _label_texts(table: Table, column: int) -> list[str]:
    # The label NA is a label; in a DataFrame a missing value is not.
    texts = [cell if isinstance(cell, str) else "" if is_blank(cell) else str(cell) for cell in table.columns[column]]
    if "" in texts:
        raise table.error(texts.index(""), column, "the label is blank. Repeat a series' label in each of its rows.")
    if all(re.fullmatch(r"-?[0-9]+(?:\.0+)?", text) for text in set(texts)):
        return [text.partition(".")[0] for text in texts]
    return texts


def cell_labels(table: Table, parts: tuple[int, ...]) -> tuple[list[str], np.ndarray]:
    """As `series_labels`, where each row is a cell of its own."""
    if not parts:
        return list(map(str, range(len(table.rows)))), np.arange(len(table.rows))
    labels, owners = series_labels(table, parts)
    for row in np.flatnonzero(np.bincount(owners)[owners] > 1)[-1:]:
        raise table.error(
            row,
            parts[0],
            f"the label {quoted(labels[owners[row]])} is repeated, but with no time column each row is a cell of its "
            "own. Rename the column, or add a time column if these are readings of one cell.",
        )
    return labels, owners


def _natural_order(label: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]{1,30})", label)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], label


def _is_note(table: Table, columns: Columns, row: int) -> bool:
    """Words, with neither a time nor a reading."""
    time = table.columns[columns.numeric[0]][row]
    if not (is_blank(time) or (isinstance(time, str) and (_PROSE.match(time[:200]) or not re.search(r"\d", time)))):
        return False
    return not any(is_number(table.columns[column][row]) for column in columns.values)


def _summary_label(table: Table, columns: Columns, row: int) -> str | None:
    candidates = columns.numeric[:1]
    if is_blank(table.columns[candidates[0]][row]):
        candidates = list(range(len(table.columns)))
    elif columns.series is not None:
        labels = table.columns[columns.series]
        if isinstance(labels[row], str) and SUMMARY.fullmatch(labels[row]) and (labels == labels[row]).sum() == 1:
            return str(labels[row])
    cells = (table.columns[column][row] for column in candidates)
    return next((cell for cell in cells if isinstance(cell, str) and SUMMARY.fullmatch(cell)), None)
