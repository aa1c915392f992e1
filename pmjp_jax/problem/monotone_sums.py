"""Weighted sums of the counts that no reaction lowers. They bound where a path can be."""

import math
from typing import NamedTuple

import numpy as np

from ..cache import CACHE

Vector = tuple[int, ...]
_MOST_SUMS = 48  # leaving some out only prunes less
_LARGEST_WEIGHT = 10**6  # times a count, a weight must fit an int64


class MonotoneSums(NamedTuple):
    conserved: np.ndarray  # [sum, coordinate]
    rising: np.ndarray

    @property
    def never_falling(self) -> np.ndarray:
        return np.vstack([self.conserved, -self.conserved, self.rising])


def monotone_sums(change: np.ndarray, unknown: np.ndarray | None = None) -> MonotoneSums:
    """Generators of the cone of weights w with change @ w >= 0.

    Coordinates marked `unknown` get no positive weight, so that a row which leaves them open still bounds the
    sum from above.
    """
    size = change.shape[1]
    rows = change if unknown is None else np.vstack([-np.eye(size, dtype=int)[unknown], change])
    key = tuple(map(tuple, rows.tolist())), size
    return CACHE.monotone_sums.get(key, lambda: _generators(*key))


def _generators(rows: tuple[Vector, ...], size: int) -> MonotoneSums:
    """The double description method (Motzkin et al., 1953), in exact integers."""
    lines: list[Vector] = [tuple(int(i == j) for j in range(size)) for i in range(size)]
    rays: list[Vector] = []
    for done, row in enumerate(rows):
        pivot = next((line for line in lines if _dot(row, line)), None)
        if pivot is not None:
            lines.remove(pivot)
            if _dot(row, pivot) < 0:
                pivot = tuple(-entry for entry in pivot)
            lines = [_onto(row, line, pivot) for line in lines]
            rays = [*(_onto(row, ray, pivot) for ray in rays), pivot]
            continue
        tight = {ray: {index for index in range(done) if not _dot(rows[index], ray)} for ray in rays}
        crossings = [
            _onto(row, below, above)
            for above in rays
            if _dot(row, above) > 0
            for below in rays
            if _dot(row, below) < 0 and sum(tight[above] & tight[below] <= zeros for zeros in tight.values()) == 2
        ]
        rays = list(dict.fromkeys([ray for ray in rays if _dot(row, ray) >= 0] + crossings))[:_MOST_SUMS]
    return MonotoneSums(_matrix(lines, size), _matrix(rays, size))


def _dot(a: Vector, b: Vector) -> int:
    return sum(x * y for x, y in zip(a, b))


def _onto(row: Vector, vector: Vector, pivot: Vector) -> Vector:
    """Slide `vector` along `pivot` until it is orthogonal to `row`."""
    keep, remove = _dot(row, pivot), _dot(row, vector)
    combined = [keep * v - remove * p for v, p in zip(vector, pivot)]
    divisor = math.gcd(*combined) or 1
    return tuple(entry // divisor for entry in combined)


def _matrix(vectors: list[Vector], size: int) -> np.ndarray:
    usable = [vector for vector in vectors if max(map(abs, vector)) <= _LARGEST_WEIGHT]
    return np.array(usable, np.int64).reshape(-1, size)
