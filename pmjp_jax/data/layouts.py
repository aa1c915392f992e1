"""Tables that do not have a row per time and a column per variable."""

import collections
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..decoding import quoted
from ..errors import DataError
from ..model import Model
from .columns import Named, find_keys, fold, observable, positions, role_of
from .numbers import blanks, is_blank, is_number, to_number
from .table import Table, as_text, check_extent

_FEWEST_DATE_COLUMNS = 3
_DATE_HEADER = re.compile(r"(?:[a-z]{1,5}[ _.]?)?\d[-\d/.: ]*(?:[a-z]{1,4}[-\d ]*)?", re.IGNORECASE)


def widened(table: Table, model: Model, named: Named) -> Table:
    """A long table with a column per variable. A variable's second value at one time goes in a second row."""
    pair = positions(table, named.long)
    if len(pair) != 2:
        raise DataError("long takes two columns, that of the names and that of the values: long=('species', 'count').")
    names, values = pair
    keys, others = find_keys(table, model, named), [index for index in range(len(table.header)) if index not in pair]
    if set(pair) & set(keys.used):
        raise DataError(f"{table.source}: long names the column of times or of series. Name those of names and values.")
    places: dict[Any, int] = {}
    repeats: collections.Counter[Any] = collections.Counter()
    entries = []
    for row, name in enumerate(map(as_text, table.columns[names])):
        if not name and is_number(table.columns[values][row]):
            raise table.error(row, names, "the name of this value is blank. Repeat the name in each of its rows.")
        if name and name != table.header[names]:
            key = tuple(_key(table.columns[index][row], index in keys.series_parts) for index in keys.used)
            entries.append((row, name, places.setdefault((key, repeats[key, name]), len(places))))
            repeats[key, name] += 1
    variables = {name: index for index, name in enumerate(dict.fromkeys(x[1] for x in entries), len(others))}
    check_extent(table.source, len(places) * (len(others) + len(variables)))
    cells = np.full((len(others) + len(variables), len(places)), "", object)
    rows = np.zeros(cells.shape, int)
    needed = {fold(name) for name in (*model.given_columns, *observable(model))}
    for row, name, place in entries:
        if not rows[0, place]:
            rows[:, place] = table.rows[row]
        cells[variables[name], place], rows[variables[name], place] = table.columns[values][row], table.rows[row]
        for position, index in enumerate(others):
            cell, earlier = table.columns[index][row], cells[position, place]
            if earlier == "" or is_blank(earlier):
                cells[position, place] = cell
            elif fold(table.header[index]) in needed and not is_blank(cell) and _key(cell) != _key(earlier):
                problem = f"{quoted(cell)} differs from {quoted(earlier)} at the same time. Give each its own column."
                raise table.error(row, index, problem)
    header = (*(table.header[index] for index in others), *variables)
    own_rows = {index: rows[index] for index in variables.values()}
    return replace(table, header=header, columns=tuple(cells), rows=rows[0], own_rows=own_rows)


def _key(cell: Any, is_label: bool = False) -> Any:
    number = None if is_label or is_blank(cell) else to_number(cell, ".")
    return as_text(cell) if number is None else number


def reshaping_advice(table: Table, model: Model) -> str:
    """For a table that lacks a column: a sentence, with a leading space, if its layout is the likely cause."""
    wanted = {fold(name) for name in observable(model)}
    if wanted & set(map(fold, table.header)) or not len(table.rows):
        return ""
    if sum(bool(_DATE_HEADER.fullmatch(name)) for name in table.header) >= _FEWEST_DATE_COLUMNS:
        return (
            " It seems to have a column per date. Reshape it to a row per date, with pandas.melt or tidyr's "
            "pivot_longer, and name the column of labels with series_column= (--series-column)."
        )
    free = [index for index, name in enumerate(table.header) if name and not role_of(name) and fold(name) != "t"]
    numeric = [i for i in free if any(map(is_number, table.columns[i][~blanks(table.columns[i])][:20]))]
    for index in free:
        if numeric and wanted & {fold(cell) for cell in set(table.columns[index]) if isinstance(cell, str)}:
            names, values = table.header[index], table.header[numeric[-1]]
            return (
                f" It seems to be a long table, with a row per time and variable. If so, give "
                f"long=({quoted(names)}, {quoted(values)}) (--long NAMES,VALUES) in place of any renaming."
            )
    describes_cases = any(re.search(r"onset|(?<![a-z])(id|age|sex|gender)(?![a-z])", fold(x)) for x in table.header)
    if describes_cases or not numeric:
        return (
            " If it has a row per case, reshape it to a row per date, with the number of cases and 0 where there were "
            "none, as pandas' resample('D').size() gives. For exact times of events, see timed(...)."
        )
    return ""
