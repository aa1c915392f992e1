"""Arithmetic on the rows of arrays, which takes the place of loops over them."""

from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np

Rows = TypeVar("Rows", bound=tuple)


def selected(table: Rows, rows: Any) -> Rows:
    """The same rows of each array in a NamedTuple."""
    return type(table)(*(field[rows] for field in table))


def stacked(tables: list[Rows]) -> Rows:
    return type(tables[0])(*map(np.concatenate, zip(*tables)))


def ragged(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths, laid end to end: the run of each element, and its place in that run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]


def latest(marks: np.ndarray) -> np.ndarray:
    """The index of the last marked row at or before each row, or -1."""
    return np.maximum.accumulate(np.where(marks, np.arange(len(marks)), -1))


def scrambled(numbers: Any) -> np.ndarray:
    """64 bits that look random, for each whole number: the finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (np.atleast_1d(numbers).astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each kind, and the kind of each row. Kinds are in lexical order, and NaN equals NaN."""
    keys = np.column_stack([np.zeros(len(columns[0])), *columns])
    keys = np.where(np.isnan(keys), np.inf, keys)
    order = np.lexsort(keys.T[::-1])
    is_new = np.append(np.ones(min(len(keys), 1), bool), (keys[order[1:]] != keys[order[:-1]]).any(axis=1))
    kind = np.empty(len(keys), int)
    kind[order] = np.cumsum(is_new) - 1
    return order[is_new], kind


def by_pattern(patterns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each distinct row, with the indices of the rows that equal it. For rows of flags, which have few patterns."""
    first, kind = distinct(patterns)
    return ((patterns[row], np.flatnonzero(kind == number)) for number, row in enumerate(first))


def stable_order(numbers: np.ndarray, count: int) -> np.ndarray:
    """For whole numbers from 0 to `count`. NumPy sorts narrow ones in linear time."""
    return np.argsort(numbers.astype(np.min_scalar_type(count)), kind="stable")


def reduced_by(operation: np.ufunc, owner: np.ndarray, values: np.ndarray, count: int, empty: Any) -> np.ndarray:
    """[owner, ...]: the sum, the maximum or the like of the rows of `values` that each of `count` owners has."""
    found = np.full((count, *values.shape[1:]), empty, values.dtype)
    if len(owner):
        if (owner[1:] < owner[:-1]).any():
            order = stable_order(owner, count)
            owner, values = owner[order], values.take(order, axis=0)
        firsts = np.flatnonzero(np.diff(owner, prepend=-1))
        found[owner[firsts]] = operation.reduceat(values, firsts)
    return found
