"""Columns that hold more than numbers: censored readings, the names of states, and text covariates."""

import re
from dataclasses import replace

import numpy as np

from ..decoding import quoted
from ..errors import suggest, warn
from ..model import Model
from ..model.expressions import label_code
from ..model.laws import CENSORING, FUNCTION
from .columns import Columns
from .numbers import is_blank, is_number
from .table import Table, as_text

_CENSORED = re.compile(r"([<>]=?|[≤≥]|=[<>])\s*(.+)")
_MISSING = ("NA", "N/A", "#N/A", "NaN")
_SPELLINGS = {"≤": "<=", "≥": ">=", "=<": "<=", "=>": ">="}


def as_numbers(table: Table, columns: Columns, model: Model) -> tuple[Table, Table, dict[str, tuple[str, ...]]]:
    """The table with numbers in their place, one of the codes of censoring, and each text covariate's labels.

    The labels are in order of appearance.
    """
    cells, codes, labels = list(table.columns), [np.zeros(len(table.rows))] * len(table.columns), {}
    for name, index in columns.observed.items():
        if cells[index].dtype != float:
            cells[index], codes[index] = _readings(table, index, model, name)
    for name, index in columns.covariates.items():
        if name in model.labels or (name in model.column_of.values() and _is_text(table, index, name in model.numeric)):
            texts = [as_text(cell) for cell in cells[index]]
            if name not in model.labels:
                texts = ["" if text in _MISSING else text for text in texts]
            labels[name] = tuple(text for text in dict.fromkeys(texts) if text)
            by_text = {"": np.nan} | {label: label_code(label) for label in labels[name]}
            cells[index] = np.array([by_text[text] for text in texts])
    return replace(table, columns=tuple(cells)), replace(table, columns=tuple(codes)), labels


def _is_text(table: Table, index: int, is_used_as_number: bool) -> bool:
    """Whether a column of labels holds anything but numbers, blanks and its own heading."""
    cells = () if is_used_as_number or table.columns[index].dtype == float else set(table.columns[index])
    return any(not (as_text(cell) in ("", *_MISSING, table.header[index]) or is_number(cell)) for cell in cells)


def _readings(table: Table, index: int, model: Model, name: str) -> tuple[np.ndarray, np.ndarray]:
    law, cells = model.law_of(name), table.columns[index].copy()
    states, codes = law.revealed_names if law.family == "one_of" else (), np.zeros(len(cells))
    for row, cell in enumerate(cells):
        if not isinstance(cell, str):
            continue
        if cell in states:
            cells[row] = str(states.index(cell) + 1)
        elif (censored := _CENSORED.fullmatch(cell)) and is_number(censored[2]):
            if name in model.timed or law.family == FUNCTION:
                kind = "the number of timed firings must be known" if name in model.timed else "its law is a function"
                raise table.error(row, index, f"{quoted(cell)} is censored, but {kind}. Give a plain number.")
            cells[row], codes[row] = censored[2], CENSORING[_SPELLINGS.get(censored[1], censored[1])]
        elif states and cell != table.header[index] and not (is_blank(cell) or is_number(cell)):
            raise table.error(row, index, f"{quoted(cell)} is none of the species in one_of.{suggest(cell, states)}")
    return cells, codes


def warn_of_labels(source: str, model: Model, found: dict[str, tuple[str, ...]]) -> None:
    for name, labels in ((name, found[name]) for name in model.labels):
        present = set(map(label_code, labels))
        for label in (label for label in model.labels[name] if label_code(label) not in present):
            warn(
                f"{source}: the model compares '{name}' with the label '{label}', which is in no row, so that never "
                f"holds. Labels are case-sensitive; correct the model or the table.{suggest(label, labels)}"
            )
        for label in set(labels) & set(_MISSING) - set(model.labels[name]):
            warn(f"{source}: {quoted(label)} in '{name}' is read as a label. To repeat the one above, empty the cell.")
