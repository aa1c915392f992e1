"""Boxes of counts: listing their points under linear bounds, and finding a point in a list."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..limits import current_limits, refusal


class Box(NamedTuple):
    """Inclusive bounds per coordinate. Its *faces* are numbered with the low ones first."""

    low: tuple[int, ...]
    high: tuple[int, ...]
    substeps: int = 1  # in each piece of the interval, where rates vary in time

    @staticmethod
    def around(points: np.ndarray, margin: np.ndarray | int = 0) -> "Box":
        low, high = np.maximum(points.min(axis=0) - margin, 0), points.max(axis=0) + margin
        return Box(tuple(low.tolist()), tuple(high.tolist()))

    @property
    def volume(self) -> int:
        return math.prod(high - low + 1 for low, high in zip(self.low, self.high))

    def joined(self, other: "Box") -> "Box":
        return Box(
            tuple(map(min, self.low, other.low)),
            tuple(map(max, self.high, other.high)),
            max(self.substeps, other.substeps),
        )

    def widened(self, faces: np.ndarray, share: np.ndarray | float, reach: np.ndarray) -> "Box":
        """Move the marked faces outwards by a share of the width, and by at least two jumps."""
        width = np.tile(np.subtract(self.high, self.low), 2)
        down, up = np.split(faces * np.maximum(np.ceil(share * width).astype(int), np.tile(2 * reach, 2)), 2)
        return Box(tuple(np.maximum(self.low - down, 0).tolist()), tuple((self.high + up).tolist()), self.substeps)

    def face_passed(self, points: np.ndarray) -> np.ndarray:
        """For each point, the first face that it lies beyond, or -1 inside the box."""
        beyond = np.hstack([points < self.low, points > self.high])
        return np.where(beyond.any(axis=1), beyond.argmax(axis=1), -1)

    def near_faces(self, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """[point, face]: within one jump of crossing it."""
        return np.hstack([points - reach < self.low, points + reach > self.high])


def points_in(box: Box, weights: np.ndarray, bounds: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """The points of the box with weights @ point <= bounds, in lexical order, built a coordinate at a time."""
    least = np.minimum(weights * box.low, weights * box.high)
    points = np.zeros((1, 0), np.int64)
    for axis, column in enumerate(weights.T):
        low, high = np.full(len(points), box.low[axis]), np.full(len(points), box.high[axis])
        for row in np.flatnonzero(column):
            slack = bounds[row] - least[row, axis + 1 :].sum() - points @ weights[row, :axis]
            if column[row] > 0:
                high = np.minimum(high, slack // column[row])
            else:
                low = np.maximum(low, -(slack // -column[row]))
        lengths = np.maximum(high - low + 1, 0)
        if (total := lengths.sum(dtype=float)) > current_limits().states:
            raise too_many_states(box, total, names)
        parent = np.repeat(np.arange(len(points)), lengths)
        offsets = np.arange(len(parent)) - (np.cumsum(lengths) - lengths)[parent]
        points = np.column_stack([points[parent], low[parent] + offsets])
    return points[satisfies(points, weights, bounds)]


def satisfies(points: np.ndarray, weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    holds = np.ones(len(points), bool)
    for row, bound in zip(weights, bounds):
        holds &= points @ row <= bound
    return holds


def too_many_states(box: Box, count: float, names: Sequence[str]) -> Exception:
    return refusal("states", f"One interval needs at least {count:.3g} states, with {describe_widest(box, names)}.")


def describe_widest(box: Box, names: Sequence[str]) -> str:
    widths = np.subtract(box.high, box.low)
    widest = [axis for axis in np.argsort(-widths, kind="stable")[:6] if widths[axis] >= widths.max() / 10]
    return ", ".join(f"{names[axis]} from {box.low[axis]} to {box.high[axis]}" for axis in widest)


def find(points: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The index of each query among `points`, which are distinct and in lexical order, or -1."""
    return next(iter(find_shifted(points, queries, np.zeros((1, points.shape[1]), int))))


def find_shifted(points: np.ndarray, queries: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """`find` for the queries plus each shift: [shift, query]."""
    found = np.full((len(shifts), len(queries)), -1, np.int32)
    if not len(points) or not len(queries):
        return found
    low = np.minimum(points.min(axis=0), queries.min(axis=0) + shifts.min(axis=0))
    widths = (np.maximum(points.max(axis=0), queries.max(axis=0) + shifts.max(axis=0)) - low + 1).tolist()
    # Python's integers take over where a mixed-radix key would overflow.
    key_type = np.int64 if math.prod(widths) < 2**62 else object
    strides = np.array([math.prod(widths[axis + 1 :]) for axis in range(len(widths))], key_type)
    keys, query_keys = (points - low) @ strides, (queries - low) @ strides
    for index, shift in enumerate(shifts):
        wanted = query_keys + shift @ strides
        position = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        found[index] = np.where(keys[position] == wanted, position, -1)
    return found
