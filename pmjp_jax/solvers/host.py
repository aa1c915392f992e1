"""One interval solved on the host, for one parameter set.

These solves size the state sets, so their shapes change at every call; compiling each would cost more than it
saves. Beside the probabilities they give the mass that left through each face and the visits to each state.
"""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln, pdtrc

from .costs import TAYLOR_ORDER, series_length, squarings

SMALLEST = 1e-290  # below this, a float64 sum may have lost terms to underflow
_LOST_IN_A_SUM = -100.0
_DENSE_STEP = 128  # states up to which a dense product is quicker than the checks around a sparse one
_WINDOWS = 48  # stretches of the series whose sums are kept for the backward pass


def log_sum(terms: np.ndarray, axis: int | None = None) -> np.ndarray:
    peak = np.max(terms, axis=axis, keepdims=True, initial=-np.inf)
    shifted = np.asarray(terms - np.where(np.isfinite(peak), peak, 0.0))
    # Beside the peak's 1, terms this small change nothing, and their exponentials are slow.
    np.exp(np.maximum(shifted, _LOST_IN_A_SUM, out=shifted), out=shifted)
    return _log(shifted.sum(axis=axis)) + np.squeeze(peak, axis)


def _log(x: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(x)


def log_sums_by(terms: np.ndarray, destination: np.ndarray, count: int) -> np.ndarray:
    """The log of the sum of exp(terms), for each of `count` destinations along the first axis."""
    order = np.argsort(destination, kind="stable")
    places, firsts = np.unique(destination[order], return_index=True)
    total = np.full((count, *terms.shape[1:]), -np.inf)
    total[places] = terms[order] if len(places) == len(order) else np.logaddexp.reduceat(terms[order], firsts)
    return total


class Solve(Protocol):
    log_end: np.ndarray  # per state, then per face
    in_logs: bool  # so that nothing underflows

    def backward(self, log_future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the log weight of factor in each state: that of starting there, and the jumps made from there,
        weighted likewise."""

    def occupancy(self) -> tuple[np.ndarray, np.ndarray]:
        """Roughly where the mass was, and when: log masses [stretch, state], and the stretches' edges in 0..1."""


def successors(target: np.ndarray, escape: np.ndarray) -> np.ndarray:
    """The faces are numbered on from the states."""
    return np.where(escape >= 0, target.shape[1] + escape.astype(np.int32), target)


class Chain:
    """The uniformised chain of a box, with an absorbing state for each face."""

    def __init__(self, target: np.ndarray, escape: np.ndarray, faces: int, rates: np.ndarray) -> None:
        """All arrays are [reaction, state]. A jump leads to its `target`, or through the face `escape`, or nowhere."""
        size = target.shape[1]
        self.size = size + faces
        self.exit = rates.sum(axis=0)
        self.jumps = max(float(self.exit.max(initial=0.0)), 1e-3)
        successor = successors(target, escape)
        self.columns = np.repeat(np.arange(self.size, dtype=np.int32)[:, None], len(rates) + 1, axis=1)
        self.columns[:size, 1:] = np.maximum(successor, 0).T
        self.chances = np.zeros(self.columns.shape)
        self.chances[:, 0] = np.append(1 - self.exit / self.jumps, np.ones(faces))
        self.chances[:size, 1:] = np.where(successor >= 0, rates / self.jumps, 0.0).T

    def visits(self, steps: np.ndarray) -> np.ndarray:
        """Per state, from the uniformised steps that are spent there."""
        return steps[: len(self.exit)] * self.exit / self.jumps

    def matrix(self) -> csr_array:
        starts = np.arange(self.size + 1, dtype=np.int32) * self.columns.shape[1]
        matrix = csr_array((self.chances.flatten(), self.columns.flatten(), starts), (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def log_poisson(self, terms: np.ndarray) -> np.ndarray:
        return terms * math.log(self.jumps) - self.jumps - gammaln(terms + 1)

    def log_tail(self, terms: int) -> float:
        """A bound on the weight of all terms from `terms` on."""
        if terms <= self.jumps:
            return 0.0
        return float(self.log_poisson(np.array(terms))) - math.log1p(-self.jumps / (terms + 1))


def _multiplier(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    return matrix.toarray().dot if matrix.shape[0] <= _DENSE_STEP else matrix.tocsr().__matmul__


class SeriesSolve:
    """Uniformisation (Jensen, 1953), until every wanted entry is known to `tolerance`, or to `depth` of the largest."""

    in_logs = False

    def __init__(self, chain: Chain, log_start: np.ndarray, wanted: np.ndarray, tolerance: float, depth: float) -> None:
        self.chain, self.matrix = chain, chain.matrix()
        self.window = max(4, math.ceil(series_length(chain.jumps) / _WINDOWS))
        self.sums: list[np.ndarray] = []
        self._known_weights = np.zeros((0, self.window))
        step, vector, total = _multiplier(self.matrix.T), np.exp(log_start), np.zeros(chain.size)
        while True:
            passed = np.zeros(chain.size)
            for weight in self._weights(len(self.sums)):
                passed += vector
                if weight:
                    total += weight * vector
                vector = step(vector)
            self.sums.append(passed)
            log_tail = chain.log_tail(len(self.sums) * self.window)
            if log_tail < math.log(tolerance):
                found = total[wanted]
                floor = max(found.min(initial=1.0), depth * found.max(initial=0.0), SMALLEST)
                if log_tail < math.log(tolerance * floor):
                    break
        self.log_end = _log(total)

    def occupancy(self) -> tuple[np.ndarray, np.ndarray]:
        edges = np.arange(len(self.sums) + 1) * self.window
        reached = pdtrc(edges[:-1], self.chain.jumps)
        return _log(np.array(self.sums) * reached[:, None]), np.minimum(edges / self.chain.jumps, 1.0)

    def _weights(self, window: int) -> list[float]:
        if window >= len(self._known_weights):
            terms = np.arange(2 * max(window, _WINDOWS) * self.window)
            self._known_weights = np.exp(self.chain.log_poisson(terms)).reshape(-1, self.window)
        return self._known_weights[window].tolist()

    def backward(self, log_future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        future = np.exp(np.minimum(log_future, -math.log(SMALLEST)))
        vector, steps, step = np.zeros(self.chain.size), np.zeros(self.chain.size), _multiplier(self.matrix)
        for window in reversed(range(len(self.sums))):
            passed = np.zeros(self.chain.size)
            for weight in reversed(self._weights(window)):
                vector = step(vector)
                if weight:
                    vector += weight * future
                passed += vector
            # Sums over a window, and not samples, so that a state passed in one step is not missed.
            steps += self.sums[window] * passed / self.window
        return _log(vector), self.chain.visits(steps)


class LogSeriesSolve:
    """Uniformisation in logarithms: slow, but nothing underflows."""

    in_logs = True

    def __init__(self, chain: Chain, log_start: np.ndarray, wanted: np.ndarray, tolerance: float) -> None:
        self.chain, self.log_start = chain, log_start
        self.log_chances = _log(chain.chances)
        order = np.argsort(chain.columns.ravel(), kind="stable")
        self._sources, self._inflow = order // chain.columns.shape[1], self.log_chances.ravel()[order]
        self._heads = chain.columns.ravel()[order]
        self._starts = np.searchsorted(self._heads, np.arange(chain.size))
        self.log_end, vector, self.terms = np.full(chain.size, -np.inf), log_start, 0
        reached = 0
        while True:
            self.log_end = np.logaddexp(self.log_end, chain.log_poisson(np.array(self.terms)) + vector)
            self.terms += 1
            before, reached = reached, int(np.isfinite(self.log_end).sum())
            found = self.log_end[wanted]
            if reached == before:  # a state that no term has reached by now, none will
                found = found[np.isfinite(found)]
            if chain.log_tail(self.terms) < math.log(tolerance) + found.min(initial=0.0):
                break
            vector = self._forward(vector)

    def occupancy(self) -> tuple[np.ndarray, np.ndarray]:
        return self.log_end[None], np.array([0.0, 1.0])

    def _forward(self, vector: np.ndarray) -> np.ndarray:
        terms = vector[self._sources] + self._inflow
        peak = np.nan_to_num(np.maximum.reduceat(terms, self._starts), neginf=0.0)
        return _log(np.add.reduceat(np.exp(terms - peak[self._heads]), self._starts)) + peak

    def backward(self, log_future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        window = math.ceil(self.terms / (4 * _WINDOWS))
        sums = np.full((math.ceil(self.terms / window), self.chain.size), -np.inf)
        vector = self.log_start
        for term in range(self.terms):
            sums[term // window] = np.logaddexp(sums[term // window], vector)
            vector = self._forward(vector)
        vector, steps = np.full(self.chain.size, -np.inf), np.zeros(self.chain.size)
        for term in reversed(range(self.terms)):
            moved = log_sum(vector[self.chain.columns] + self.log_chances, axis=1)
            vector = np.logaddexp(moved, self.chain.log_poisson(np.array(term)) + log_future)
            steps += np.exp(np.minimum(sums[term // window] + vector, 50.0)) / window
        return vector, self.chain.visits(steps)


class SquaringSolve:
    """Scaling and squaring of a matrix with no negative entry, which keeps relative accuracy."""

    in_logs = False

    def __init__(self, chain: Chain, log_start: np.ndarray) -> None:
        self.chain, self.squarings = chain, squarings(chain.size, chain.jumps)
        self.substep = chain.jumps / 2**self.squarings
        step, identity = chain.matrix().toarray() * self.substep, np.eye(chain.size)
        self.first = identity
        for order in range(TAYLOR_ORDER, 0, -1):
            self.first = identity + step @ self.first / order
        self.first *= math.exp(-self.substep)
        self.start = np.exp(log_start)
        self.log_end = _log(self.start @ np.linalg.matrix_power(self.first, 2**self.squarings))

    def occupancy(self) -> tuple[np.ndarray, np.ndarray]:
        return self.log_end[None], np.array([0.0, 1.0])

    def backward(self, log_future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        future = np.exp(np.minimum(log_future, -math.log(SMALLEST)))
        power, integral = self.first, self.substep * np.outer(future, self.start)
        for _ in range(self.squarings):
            power, integral = power @ power, power @ integral + integral @ power
        return _log(power @ future), self.chain.visits(integral.diagonal())


class PiecewiseSolve:
    """Solves one after another, each from where the last ended. `shares` are their parts of the interval."""

    def __init__(self, solves: list[Solve], shares: np.ndarray) -> None:
        self.solves, self.edges = solves, np.append(0.0, np.cumsum(shares))
        self.log_end, self.in_logs = solves[-1].log_end, solves[-1].in_logs

    def occupancy(self) -> tuple[np.ndarray, np.ndarray]:
        kept = np.unique(np.linspace(0, len(self.solves) - 1, _WINDOWS).astype(int))
        return np.array([self.solves[index].log_end for index in kept]), self.edges[np.append(0, kept + 1)]

    def backward(self, log_future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        visits = []
        for solve in reversed(self.solves):
            log_future, own = solve.backward(log_future)
            visits.append(own)
        return log_future, np.sum(visits, axis=0)


class KickSolve:
    """Exactly one jump, with the rates as its weights."""

    in_logs = True

    def __init__(self, successor: np.ndarray, log_rates: np.ndarray, log_start: np.ndarray) -> None:
        """`successor` [channel, state] is a state, a face, or -1."""
        self.log_start, self.size, is_real = log_start, successor.shape[1], successor >= 0
        self.tails, self.heads, self.log_rates = np.nonzero(is_real)[1], successor[is_real], log_rates[is_real]
        self.log_end = log_sums_by(log_start[self.tails] + self.log_rates, self.heads, len(log_start))

    def occupancy(self) -> tuple[np.ndarray, np.ndarray]:
        return self.log_start[None], np.ones(2)

    def backward(self, log_future: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_before = log_sums_by(log_future[self.heads] + self.log_rates, self.tails, len(log_future))
        return log_before, np.exp(self.log_start + log_before)[: self.size]
