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
BANDED_STATES, _BANDED_SHARE, _STRIP = 160, 0.7, 48  # products of more states go by strips while their band is narrow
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


class Ladder:
    """`step` is I + Q `unit`, where no state is left at a rate above 1 / `unit`. Its last `sinks` states absorb.

    Entries below `flushed` are dropped.
    """

    def __init__(self, step: np.ndarray, unit: float, sinks: int = 0, flushed: float = FLUSHED) -> None:
        self.step, self.unit, self.flushed, self.states = step, unit, flushed, step.shape[1] - sinks
        self._rungs: list[np.ndarray] = []
        self._matrices: dict[float, tuple[np.ndarray, int]] = {}

    def _reach(self, matrix: np.ndarray) -> int:
        """How far from the diagonal its entries lie, at most."""
        if self.states < BANDED_STATES or matrix[:, 0, self.states - 1].any():
            return self.states
        is_filled, diagonal = (matrix[:, : self.states, : self.states] > 0).max(axis=0), np.arange(self.states)
        is_filled[diagonal, diagonal] = True
        return int(max((diagonal - is_filled.argmax(axis=0)).max(), (diagonal - is_filled.argmax(axis=1)).max()))

    def _product(self, left: np.ndarray, right: np.ndarray, left_reach: int, right_reach: int) -> np.ndarray:
        """Over a short time mass stays near where it was, so most blocks are 0."""
        states = self.states
        if left_reach + right_reach > _BANDED_SHARE * states or states < BANDED_STATES:
            return left @ right
        product = np.zeros(left.shape)
        for first in range(0, states, _STRIP):
            columns = slice(first, min(first + _STRIP, states))
            inner = slice(max(first - right_reach, 0), min(columns.stop + right_reach, states))
            rows = slice(max(inner.start - left_reach, 0), min(inner.stop + left_reach, states))
            product[:, rows, columns] = left[:, rows, inner] @ right[:, inner, columns]
        product[:, states:] = left[:, states:] @ right
        return product

    def _squared(self, matrix: np.ndarray) -> np.ndarray:
        np.putmask(matrix, matrix < self.flushed, 0.0)
        reach = self._reach(matrix)
        return self._product(matrix, matrix, reach, reach)

    @cached_property
    def _step_reach(self) -> int:
        return self._reach(self.step)

    @cached_property
    def _powers(self) -> np.ndarray:
        powers = np.empty((_BLOCK + 1, *self.step.shape))
        powers[0], powers[1] = np.eye(self.step.shape[1]), self.step
        for order in range(2, _BLOCK + 1):
            powers[order] = self._product(
                powers[order - 1], self.step, (order - 1) * self._step_reach, self._step_reach
            )
        return powers

    def _series(self, jumps: float) -> np.ndarray:
        weights = (math.exp(-jumps) * jumps ** np.arange(TERMS) / _FACTORIALS).reshape(_BLOCK, _BLOCK)
        *blocks, total = np.tensordot(weights, self._powers[:_BLOCK], 1)
        for count, block in enumerate(reversed(blocks), 1):
            reach = _BLOCK * self._step_reach
            total = self._product(self._powers[_BLOCK], total, reach, count * reach)
            total += block
        return total

    def _rung(self, height: int) -> np.ndarray:
        """The transition matrix over 2 ** `height` units."""
        while len(self._rungs) <= height:
            self._rungs.append(self._squared(self._rungs[-1]) if self._rungs else self._series(1.0))
        return self._rungs[height]

    def by_matrix(self, vectors: np.ndarray, duration: float, uses: int) -> np.ndarray:
        """With a matrix for this one duration, less the last squarings where its `uses` would not repay them."""
        if duration not in self._matrices:
            squarings = max(math.ceil(math.log2(duration / self.unit)), 0)
            spared = min(squarings, int(math.log2(max(self.step.shape[1] / (_VECTORS_PER_PRODUCT * uses), 1))))
            matrix = self._series(duration / self.unit / 2**squarings)
            for _ in range(squarings - spared):
                matrix = self._squared(matrix)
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
