"""The states of one box that any interval of the table can reach, with the jumps of each generator."""

import math
from collections import Counter

import numpy as np
from scipy.sparse import csr_array

from ...errors import PmjpError
from ...limits import current_limits, resource_limits
from ...problem.channels import breadth, channel_rates
from ...problem.lattice import Box, find
from ...solvers.costs import dense_work, sparse_work
from ...solvers.ladder import BANDED_STATES, SERIES_PRODUCTS, TERMS
from ...solvers.stepwise import Rates, padded_size
from ..filter.costs import EMISSION_WORK
from ..sets.box_spaces import BoxSpace, build_space
from ..sets.equilibrium import balance_work
from . import costs
from .beginnings import Settled, begin
from .emissions import Emissions
from .schedule import Schedule, Unsuited

_LISTED = 8  # times the states that may be kept: a box lists some that turn out not to be reachable
_SAME_DURATION = 1e-13  # as a share: the rounding of a difference of times


class Generator:
    def __init__(self, schedule: Schedule, index: int, space: BoxSpace, faces: np.ndarray) -> None:
        self.network, self.space, self.covariates = schedule.network, space, schedule.generators[index].covariates
        self.uses: Counter[float] = schedule.uses[index]
        self.states = len(space.states)
        self.size, self.intervals, self.longest = self.states + len(faces), self.uses.total(), max(self.uses)
        successor = np.where(space.escape >= 0, self.states + np.searchsorted(faces, space.escape), space.target)
        is_real = (successor >= 0).ravel()
        cells = (successor * self.size + np.arange(self.states)).ravel()[is_real]
        self._cells, cell = np.unique(cells, return_inverse=True)
        self._scatter = csr_array(
            (np.ones(len(cell)), (cell, np.flatnonzero(is_real))), (len(self._cells), len(is_real))
        )
        # Intervals that are whole segments, with few starts and few readings, share their series too.
        self.is_lone = len(schedule.stages) == 1 and max(len(schedule.starts), len(schedule.readings)) <= 2 * self.size
        reach = np.abs(np.where(space.target >= 0, space.target - np.arange(self.states), 0)).max()
        self._is_banded = self.states >= BANDED_STATES * reach
        self.is_sparse = (
            len(schedule.stages) == 1 and self.intervals <= costs.FEW_SOLVES and self.size >= costs.LARGE_SET
        )
        if self.is_sparse:
            self._lay_sinks(successor)
        self._flows = sum(flow.generator == index for stage in schedule.stages for flow in stage.flows)
        self._shortest, self.matrix_uses = min(self.uses), Counter[float]()
        for duration, uses in self.uses.items():
            part, repeats = self.parts_of(duration)
            self.matrix_uses[part] += repeats * uses
        self.has_matrices = self._by_matrices(SERIES_PRODUCTS) <= self._by_digits(SERIES_PRODUCTS)

    def parts_of(self, duration: float) -> tuple[float, int]:
        """A gap in a regular table is so many of its usual interval, unless a matrix of its own would cost less."""
        repeats = round(duration / self._shortest) if self._shortest > 0 else 0
        is_multiple = math.isclose(repeats * self._shortest, duration, rel_tol=_SAME_DURATION)
        return (
            (self._shortest, repeats)
            if is_multiple and 0 < repeats * self.uses[duration] <= self.size
            else (duration, 1)
        )

    def rates(self, theta: np.ndarray, sums_tails: bool = False) -> np.ndarray:
        """[channel, state, lane], NaN where undefined."""
        network, space = self.network, self.space
        values = network.parameters(theta) | network.state_values(space.states[:, None], self.covariates)
        rates = channel_rates(network.model, space.channels, values, space.enabled[..., None], sums_tails=sums_tails)
        return np.broadcast_to(rates, (*space.target.shape, len(theta)))

    def step(self, rates: np.ndarray, unit: float) -> np.ndarray:
        """I + Q `unit`, as [lane, to, from]. The faces follow the states, and keep what they get."""
        lanes = rates.shape[2]
        step = np.zeros((lanes, self.size**2))
        step[:, :: self.size + 1] = 1.0
        step[:, :: self.size + 1][:, : self.states] -= unit * rates.sum(axis=0).T
        step[:, self._cells] += unit * (self._scatter @ rates.reshape(-1, lanes)).T
        return step.reshape(lanes, self.size, self.size)

    def channels(self, rates: np.ndarray, duration: float) -> Rates:
        """For the sparse series. Many states lead to one face, so each has a sink of its own, and `sinks` sums them."""
        padded = np.zeros((len(rates), self.sinks.shape[1], rates.shape[2]))
        padded[:, : self.states] = rates * duration
        return Rates(padded, np.ones((len(rates), rates.shape[2])), padded.sum(axis=0), self._with_sinks)

    def _lay_sinks(self, successor: np.ndarray) -> None:
        is_lost = successor >= self.states
        places = np.append(np.arange(self.states), successor[is_lost])
        self.sinks = csr_array((np.ones(len(places)), (places, np.arange(len(places)))), (self.size, len(places)))
        self._with_sinks = np.full((len(successor), len(places)), -1)
        self._with_sinks[:, : self.states] = np.where(
            is_lost, self.states + is_lost.cumsum().reshape(is_lost.shape) - 1, successor
        )

    def series_work(self, fastest: float) -> float:
        """Infinite unless the table has a few solves that each begin and end a chain."""
        if not self.is_sparse:
            return math.inf
        load = padded_size(self.sinks.shape[1]) * breadth(self.space.channels)
        return sum(uses * sparse_work(load, fastest * duration) for duration, uses in self.uses.items())

    @property
    def _product(self) -> float:
        return costs.MATRIX_CALL + costs.MULTIPLY_ADD * self.size**3 + 2 * costs.PASS * self.size**2

    def _by_matrices(self, squarings: float) -> float:
        per_use = self.size * (costs.VECTOR_MULTIPLY_ADD * self.size + costs.PASS)
        return (
            len(self.matrix_uses) * (SERIES_PRODUCTS + squarings) * self._product + self.matrix_uses.total() * per_use
        )

    def _by_digits(self, squarings: float) -> float:
        per_pass = self.size * (costs.MULTIPLY_ADD * self.size + 3 * costs.PASS)
        per_use = TERMS * 6 * costs.PASS + squarings * per_pass / 4 if self.is_lone else (TERMS + squarings) * per_pass
        # However few its chains, each stage reads the whole matrix for every term.
        reading = self._flows * (TERMS + squarings) * (costs.MATRIX_CALL + costs.VECTOR_MULTIPLY_ADD * self.size**2)
        building = (SERIES_PRODUCTS + squarings + TERMS * self.is_lone) * self._product
        return building + max(self.intervals * per_use, 0.0 if self.is_lone else reading)

    def ladder_work(self, fastest: float) -> float:
        squarings = math.log2(max(2 * fastest * self.longest, 1.0))
        if self._is_banded:
            squarings -= min(SERIES_PRODUCTS + squarings, costs.BANDED_PRODUCTS) * (1 - costs.BANDED_COST)
        return (self._by_matrices if self.has_matrices else self._by_digits)(squarings)

    def work(self, fastest: float) -> float:
        return min(self.ladder_work(fastest), self.series_work(fastest)) + costs.RATE * self.space.target.size

    def fitted_work(self, fastest: float) -> float:
        """Of the same intervals on sets of their own."""
        states = costs.FITTED_SHARE * self.states
        durations, uses = np.array(list(self.uses.items())).T
        jumps = costs.FITTED_SHARE * fastest * durations
        return float(
            uses @ np.minimum(sparse_work(states * breadth(self.space.channels), jumps), dense_work(states, jumps))
        )

    @property
    def floats(self) -> int:
        """That one lane holds."""
        matrices = len(self.matrix_uses) if self.has_matrices else SERIES_PRODUCTS
        return self.size**2 * (TERMS // 2 + matrices) + 2 * self.space.target.size


class CommonSpace:
    """Raises Unsuited where it would be too large, or is in any doubt."""

    def __init__(self, schedule: Schedule, box: Box) -> None:
        self.schedule, self.box, network = schedule, box, schedule.network
        most = costs.MOST_DENSE if schedule.generators else costs.MOST_STATES
        try:
            with resource_limits(states=min(current_limits().states, _LISTED * most)):
                self.beginnings = [begin(network, group, box) for group in schedule.starts]
                self.states, spaces = self._closure(np.vstack([one.states for one in self.beginnings]), most)
        except PmjpError:
            raise Unsuited from None
        self.open_faces = np.logical_or.reduce([one.open_faces for one in (*self.beginnings, *spaces)])
        self._typical_work = 0.0
        self.faces = np.flatnonzero(self.open_faces)
        self.size = len(self.states) + len(self.faces)
        self.first_states = [find(self.states, one.states) for one in self.beginnings]
        self.generators = [Generator(schedule, index, space, self.faces) for index, space in enumerate(spaces)]
        self.resets = [self._reset(pattern) for pattern in schedule.patterns]
        with np.errstate(all="ignore"):
            self.emissions = Emissions(schedule, self.states, box, self.faces)

    def _closure(self, states: np.ndarray, most: int) -> tuple[np.ndarray, list[BoxSpace]]:
        schedule, cut_off = self.schedule, np.zeros(2 * len(self.box.low), bool)
        states, spaces = np.unique(states, axis=0), list[BoxSpace]()
        while True:
            spaces = [build_space(schedule.network, one, self.box, states, cut_off) for one in schedule.generators]
            reached = np.vstack([states, *(space.states for space in spaces)])
            states = np.unique(np.vstack([reached, *(reached * pattern for pattern in schedule.patterns)]), axis=0)
            if len(states) > most:
                raise Unsuited
            if all(len(space.states) == len(states) for space in spaces):
                return states, spaces

    def _reset(self, pattern: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self.size, self.size))
        matrix[find(self.states, self.states * pattern), np.arange(len(self.states))] = 1.0
        return matrix

    def widened(self, faces: np.ndarray, share: np.ndarray | float) -> "CommonSpace":
        return CommonSpace(self.schedule, self.box.widened(faces, share, self.schedule.network.reach))

    def _fastest(self, theta: np.ndarray) -> list[float]:
        with np.errstate(all="ignore"):
            return [
                float(np.nan_to_num(one.rates(theta[None]).sum(axis=0).max(), posinf=1e30)) for one in self.generators
            ]

    def work(self, theta: np.ndarray) -> float:
        """Of one likelihood, without its bound."""
        schedule = self.schedule
        flowing = sum(one.work(fastest) for one, fastest in zip(self.generators, self._fastest(theta)))
        is_lone = bool(self.generators) and all(one.is_lone and not one.has_matrices for one in self.generators)
        weighing = 0.0 if is_lone else 4 * costs.PASS * schedule.intervals * (self.size + 2)
        summing = schedule.problem.factor_count * (costs.LAW + costs.MULTIPLY_ADD * self.size)
        summing += costs.STATE * self.size
        return flowing + weighing + summing + self.emissions.work + sum(one.work for one in self.beginnings)

    def typical_work(self, theta: np.ndarray) -> float:
        """At the first theta that it is asked about. The rates only count by their logarithm."""
        self._typical_work = self._typical_work or self.work(theta)
        return self._typical_work

    def fitted_work(self, theta: np.ndarray, sizing: float) -> float:
        """What sets of their own would cost the intervals, with `sizing` for each."""
        schedule = self.schedule
        flowing = sum(one.fitted_work(fastest) for one, fastest in zip(self.generators, self._fastest(theta)))
        settling = sum(
            balance_work(one.space.classes) + one.work for one in self.beginnings if isinstance(one, Settled)
        )
        sets = schedule.intervals + costs.FITTED_READING * schedule.problem.factor_count
        weighing = costs.FITTED_SHARE * EMISSION_WORK * schedule.problem.factor_count * self.emissions.states_weighed
        return costs.FITTED_CHECKING * (flowing + settling + weighing) + sets * (
            sizing + costs.FITTED_SHARE * costs.LAW * len(self.states)
        )

    def series_pays(self, fastest: float, rows: int) -> bool:
        """Its batches cost as much for their padding."""
        lanes = costs.SERIES_LANES * math.ceil(rows / costs.SERIES_LANES)
        return lanes * sum(one.series_work(fastest) for one in self.generators) < rows * sum(
            one.ladder_work(fastest) for one in self.generators
        )

    @property
    def lanes(self) -> int:
        """In one batch."""
        schedule = self.schedule
        vectors = 6 * len(schedule.start_of) * self.size + 4 * schedule.problem.factor_count + 16 * self.size
        floats = vectors + self.emissions.floats + sum(one.floats for one in self.generators)
        return max(1, int(np.clip(costs.BATCH_FLOATS * len(schedule.stages), *costs.BATCH_RANGE)) // floats)
