"""Dense solves that many intervals share: the powers of one step of a chain, in NumPy, for a batch of lanes.

No term is negative, so every entry keeps its relative accuracy. Matrices are [lane, to, from], and vectors
[..., lane, state, chain].
"""

import math
from functools import cached_property

import numpy as np

_BLOCK = 5  # the series is summed in so many blocks of so many terms (Paterson and Stockmeyer, 1973)
TERMS = _BLOCK * _BLOCK
SERIES_PRODUCTS = 2 * (_BLOCK - 1)
_FACTORIALS = np.array([math.factorial(term) for term in range(TERMS)], float)
FLUSHED = 1e-150  # smaller entries are dropped, since their products would be denormal, and those are slow
_VECTORS_PER_PRODUCT = 12  # states for each product with a vector that takes as long as one with a matrix


def poisson_weights(jumps: np.ndarray) -> np.ndarray:
    """[term, ...], for at most one jump on average."""
    weights = np.empty((TERMS, *np.shape(jumps)))
    weights[0] = np.exp(-jumps)
    for term in range(1, TERMS):
        weights[term] = weights[term - 1] * jumps / term
    return weights


def dropped_per_step(jumps: float) -> float:
    """A bound on the weight of the terms that are left out."""
    return jumps**TERMS / math.factorial(TERMS)


def _squared(matrix: np.ndarray) -> np.ndarray:
    np.putmask(matrix, matrix < FLUSHED, 0.0)
    return matrix @ matrix


class Ladder:
    """`step` is I + Q `unit`, where no state is left at a rate above 1 / `unit`."""

    def __init__(self, step: np.ndarray, unit: float) -> None:
        self.step, self.unit = step, unit
        self._rungs: list[np.ndarray] = []
        self._matrices: dict[float, tuple[np.ndarray, int]] = {}

    @cached_property
    def _powers(self) -> np.ndarray:
        powers = np.empty((_BLOCK + 1, *self.step.shape))
        powers[0], powers[1] = np.eye(self.step.shape[1]), self.step
        for order in range(2, _BLOCK + 1):
            np.matmul(powers[order - 1], self.step, out=powers[order])
        return powers

    def _series(self, jumps: float) -> np.ndarray:
        weights = (math.exp(-jumps) * jumps ** np.arange(TERMS) / _FACTORIALS).reshape(_BLOCK, _BLOCK)
        *blocks, total = np.tensordot(weights, self._powers[:_BLOCK], 1)
        for block in reversed(blocks):
            total = self._powers[_BLOCK] @ total
            total += block
        return total

    def _rung(self, height: int) -> np.ndarray:
        """The transition matrix over 2 ** `height` units."""
        while len(self._rungs) <= height:
            self._rungs.append(_squared(self._rungs[-1]) if self._rungs else self._series(1.0))
        return self._rungs[height]

    def by_matrix(self, vectors: np.ndarray, duration: float, uses: int) -> np.ndarray:
        """With a matrix for this one duration, less the last squarings where its `uses` would not repay them."""
        if duration not in self._matrices:
            squarings = max(math.ceil(math.log2(duration / self.unit)), 0)
            spared = min(squarings, int(math.log2(max(self.step.shape[1] / (_VECTORS_PER_PRODUCT * uses), 1))))
            matrix = self._series(duration / self.unit / 2**squarings)
            for _ in range(squarings - spared):
                matrix = _squared(matrix)
            self._matrices[duration] = matrix, 2**spared
        matrix, repeats = self._matrices[duration]
        for _ in range(repeats):
            vectors = matrix @ vectors
        return vectors

    def _climbed(self, vectors: np.ndarray, units: np.ndarray) -> np.ndarray:
        for height in range(int(units.max()).bit_length()):
            if (takes := units >> height & 1 == 1).any():
                vectors = np.where(takes, self._rung(height) @ vectors, vectors)
        return vectors

    def by_digits(self, vectors: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """With a duration for each chain: a rung for each binary digit of its units, and a series for the rest."""
        units, rest = np.divmod(durations / self.unit, 1.0)
        vectors, weights = self._climbed(vectors, units.astype(np.int64)), poisson_weights(rest)
        total = weights[-1] * vectors
        for weight in weights[-2::-1]:
            total = self.step @ total
            total += weight * vectors
        return total

    def weighed(
        self, starts: np.ndarray, start: np.ndarray, durations: np.ndarray, weights: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """[lane, question, interval]: `by_digits` and then a sum, where intervals have few starts and few weights.

        `starts` and `weights` are [lane, state, choice]; `start` [interval] and `wanted` [question, interval] choose.
        """
        units, rest = np.divmod(durations / self.unit, 1.0)
        nodes, node = np.unique(units.astype(np.int64) * starts.shape[2] + start, return_inverse=True)
        climbed = self._climbed(starts[:, :, nodes % starts.shape[2]], nodes // starts.shape[2])
        ahead, cells = weights.swapaxes(1, 2), wanted * len(nodes) + node
        total = np.zeros((len(self.step), *wanted.shape))
        for weight in poisson_weights(rest):
            sums = (ahead @ climbed).reshape(len(climbed), -1).take(cells, axis=1)
            sums *= weight
            total += sums
            ahead = ahead @ self.step
        return total
