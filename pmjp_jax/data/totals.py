"""Running totals, as the firings between one report and the next."""

import itertools

import numpy as np

from ..errors import DataError, warn
from ..model import Model
from .checks import counts_firings
from .columns import Columns
from .table import Table

_FEWEST_RISES = 4  # without a fall. New cases in a steady state do that less than once in a hundred times.


def difference(table: Table, column: int, model: Model, totals: np.ndarray, bounds: np.ndarray) -> bool:
    """In place, within each series. Returns whether any difference spans a blank."""
    spans_a_blank = False
    for first, end in itertools.pairwise(bounds):
        rows = first + np.flatnonzero(~np.isnan(totals[first:end]))
        new = np.diff(totals[rows], prepend=0.0)
        for index in np.flatnonzero(new[1:] < 0)[:1]:
            problem = f"this running total falls from {totals[rows[index]]:.12g} to {totals[rows[index + 1]]:.12g}."
            raise table.error(rows[index + 1], column, f"{problem} Correct it, or blank the totals that were revised.")
        totals[rows] = new
        spans_a_blank |= len(rows) > 0 and len(rows) <= rows[-1] - first
        if model.start is None and totals[first] == 0:  # at the start, where it can be nothing else
            totals[first] = np.nan
    return bool(spans_a_blank)


def running_totals(table: Table, codes: Table, columns: Columns, model: Model, named: list[int]) -> dict[str, int]:
    """The observed columns at these positions."""
    found = {name: index for name, index in columns.observed.items() if index in named}
    for index in named:
        if not any(found[name] == index and (counts_firings(model, name) or name in model.timed) for name in found):
            raise DataError(
                f"{table.source}: cumulative names '{table.header[index]}', but no law of that column counts firings. "
                "Give it one with count(...). The count of a species that only grows needs no differencing."
            )
        for row in np.flatnonzero(codes.columns[index])[:1]:
            raise table.error(row, index, "a censored running total cannot be differenced. Leave the cell blank.")
    return found


def warn_if_never_falling(source: str, name: str, readings: np.ndarray, bounds: np.ndarray) -> None:
    steps = np.concatenate([np.diff(own[~np.isnan(own)]) for own in np.split(readings, bounds[1:-1])])
    if (steps > 0).sum() >= _FEWEST_RISES and not (steps < 0).any():
        warn(
            f"{source}: '{name}' never falls, but is read as the new firings in each row. If it is a running total, "
            f"give cumulative=['{name}'] (--cumulative)."
        )
