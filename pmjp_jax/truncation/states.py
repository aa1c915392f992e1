"""The state sets of all steps, as one sorted list of pairs (step, counts), and the arithmetic that widens them.

A state is found by its *key*: a sum of its step and its counts, each times a fixed 64-bit number, with overflow. So a
jump adds a constant to the key, whatever the number of species. Two states share a key with a chance of 2^-64.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from ..limits import current_limits, refusal
from ..model.expressions import evaluate
from ..model.laws import Law
from ..problem.intervals import UNKNOWN, Kind
from ..problem.monotone_sums import monotone_sums
from ..problem.rows import by_pattern, distinct, ragged, reduced_by, scrambled, selected, stacked
from ..problem.steps import Steps

# All sets together may hold this many times the limit on the states of one, which keeps them within a few gigabytes.
ALL_SETS_RATIO = 4
NO_BOUND = 2**62
DURATION_BITS = 40  # gaps that agree to 12 digits are equal: 0.3 - 0.2 is not quite 0.1 in floats


@functools.cache
def _multipliers(coordinates: int) -> np.ndarray:
    return scrambled(np.arange(coordinates + 1)).view(np.int64) | 1


def key_of(step: np.ndarray | int, counts: np.ndarray) -> np.ndarray:
    multipliers = _multipliers(counts.shape[-1])
    return counts @ multipliers[1:] + step * multipliers[:1]


class States(NamedTuple):
    key: np.ndarray  # in order, and distinct
    step: np.ndarray
    counts: np.ndarray  # [state, coordinate]

    @staticmethod
    def of(step: np.ndarray, counts: np.ndarray) -> "States":
        return union(States(key_of(step, counts), step, counts))

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The index of each, or -1."""
        if not len(self.key):
            return np.full(keys.shape, -1)
        place = np.minimum(np.searchsorted(self.key, keys), len(self.key) - 1)
        return np.where(self.key[place] == keys, place, -1)

    def sizes(self, steps: int) -> np.ndarray:
        return np.bincount(self.step, minlength=steps)

    def box(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest counts of each step, [step, coordinate]."""
        low, high = np.full((2, self.counts.shape[1], steps), [[[NO_BOUND]], [[-1]]])
        for axis, counts in enumerate(self.counts.T):
            np.minimum.at(low[axis], self.step, counts)
            np.maximum.at(high[axis], self.step, counts)
        return low.T, high.T


def union(*parts: States) -> States:
    every = stacked(list(parts))
    order = np.argsort(every.key)
    return selected(every, order[np.diff(every.key[order], prepend=every.key[order[:1]] - 1) != 0])


class Lattice:
    """Where the counts can be in each step, on grounds that hold for every value of the unknowns."""

    def __init__(self, steps: Steps) -> None:
        self.steps, self.network, self.model = steps, steps.network, steps.network.model
        species = np.ones((steps.count, len(self.model.species)), bool)
        self.ticking, self.kept = np.hstack([species, steps.counting]), np.hstack([species, steps.carried])
        self.is_frozen = (steps.kind <= Kind.STATIONARY) & np.isin(
            steps.chain, steps.chain[steps.kind == Kind.STATIONARY]
        )
        self.random_species = [
            axis
            for axis, law in enumerate(self.model.initial.values())
            if isinstance(law, Law) and law.family != "exact"
        ]
        self._weights, self._bounds = self._end_bounds()
        self.start_directions = self._start_directions()
        self.directions = self._directions()

    @functools.cached_property
    def effects(self) -> np.ndarray:
        """[step, effect]: those that can move the counts, the kick into a step included."""
        steps, model = self.steps, self.model
        is_free = [
            index < len(model.reactions) and index not in model.timed_reactions for index in range(len(model.moves))
        ]
        happens, marks = (
            steps.kick | (steps.moves[:, None] & is_free),
            np.zeros((steps.count, len(model.effects)), bool),
        )
        happens[steps.kind == Kind.STATIONARY, : len(model.reactions)] = True
        for index, move in enumerate(model.moves):
            for effect in {model.firing_effect(index), *[model.unit_effect(index)] * bool(move.size)}:
                marks[:, effect] = happens[:, index]
        return marks & self.network.can_fire

    @functools.cached_property
    def family(self) -> np.ndarray:
        """[step]: numbers them so that two are equal if exp(Q duration) is the same for both, on the same set."""
        steps, (mantissa, exponent) = self.steps, np.frexp(self.steps.duration)
        is_alone = (steps.kind != Kind.FLOW) | (steps.duration == 0) | self.model.varies_in_time
        duration = np.column_stack([np.round(np.ldexp(mantissa, DURATION_BITS)), exponent])
        conditions = steps.series, steps.context, self.ticking, self.effects, self._bounds
        return distinct(np.where(is_alone, np.arange(steps.count), -1), duration, *conditions)[1]

    def alike(self, states: States, is_due: np.ndarray) -> States:
        """With each due step given all the states of the due steps in its family."""
        own, members = selected(states, is_due[states.step]), np.flatnonzero(is_due)
        shared, members = States.of(self.family[own.step], own.counts), members[np.argsort(self.family[members])]
        sizes = np.bincount(self.family[members], minlength=len(is_due))
        row, place = ragged(sizes[shared.step])
        step = members[(np.cumsum(sizes) - sizes)[shared.step[row]] + place]
        return union(states, States(key_of(step, shared.counts[row]), step, shared.counts[row]))

    def _end_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """A weighted sum of counts that no reaction lowers can never be past its value at the step's reading."""
        steps, factors = self.steps, self.steps.factors
        is_unknown = reduced_by(np.logical_or, factors.step, factors.known == UNKNOWN, steps.count, True)
        is_unknown[steps.kind == Kind.STATIONARY] = True
        patterns = np.hstack([is_unknown, self.ticking, self.effects & steps.moves[:, None]])
        bounds: dict[tuple[int, ...], np.ndarray] = {}
        for pattern, rows in by_pattern(patterns):
            unknown, ticking, effects = np.split(pattern, np.array([1, 2]) * is_unknown.shape[1])
            weights = monotone_sums((self.network.full_change * ticking)[effects], unknown).never_falling
            ends = reduced_by(np.maximum, factors.step, (factors.known * ~unknown) @ weights.T, steps.count, 0)
            for weight, end in zip(weights.tolist(), ends.T):
                if max(weight) > 0 or end[rows].min() < 0:  # any other holds for all counts that are not negative
                    bounds.setdefault(tuple(weight), np.full(steps.count, NO_BOUND))[rows] = end[rows]
        weights = np.array(list(bounds), np.int64).reshape(-1, is_unknown.shape[1])
        return weights, np.array(list(bounds.values()), np.int64).reshape(-1, steps.count).T

    def allows(self, step: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return (counts >= 0).all(axis=1) & (counts @ self._weights.T <= self._bounds[step]).all(axis=1)

    def first_counts(self, step: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The starts that have the random counts of these rows, and whether their laws can give them."""
        start, is_possible = self.steps.start[step], np.ones(len(step), bool)
        counts = np.where(start == UNKNOWN, counts, start)
        for axis, law in enumerate(self.model.initial.values()):
            if not isinstance(law, Law):
                continue
            known, is_due = (
                self.network.known | self.network.named(counts, self.steps.context[step]),
                start[:, axis] < 0,
            )
            if law.family == "exact":
                exact = np.where(is_due & is_possible, evaluate(law.arguments[0], known), counts[:, axis])
                if (np.abs(exact - np.round(exact)) > 1e-9).any():
                    raise ModelError(
                        f"The initial count of '{self.network.names[axis]}' is not always whole. Round it with "
                        "floor(...)."
                    )
                counts[:, axis] = np.nan_to_num(np.round(exact), nan=-1.0)
            else:
                is_possible &= ~(is_due & law.rules_out(1.0 * counts[:, axis], known))
            is_possible &= counts[:, axis] >= 0
        return counts, is_possible

    def _start_directions(self) -> np.ndarray:
        """What one more of a random initial count does, with the counts that follow from it."""
        size, found = len(self.network.names), []
        step = np.repeat(np.flatnonzero(self.steps.is_drawn)[:1], 3)
        for axis in self.random_species if len(step) else ():
            counts = np.outer(np.arange(3), np.arange(size) == axis)
            counts, is_possible = self.first_counts(step, counts)
            found += list(np.diff(counts, axis=0)[is_possible[:2] | (not is_possible.any())])
        return np.array(found, np.int64).reshape(-1, size)

    def _directions(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each way in which states can differ, with the steps in which they can."""
        steps, change, is_counter = self.steps, self.network.full_change, ~self.ticking[0]
        in_chain = reduced_by(np.logical_or, steps.chain, self.effects, steps.chains, False)[steps.chain]
        is_drawn = np.isin(steps.chain, steps.chain[steps.is_drawn])
        found = [(direction, is_drawn) for direction in self.start_directions]
        for effect, applies in zip(change, in_chain.T & (steps.kind != Kind.START)):
            # A step's counters tick along with the species, but it may also be entered with the species elsewhere.
            is_entered = applies & (steps.depth > 1)
            found.append((effect * ~is_counter, is_entered))
            for ticking, rows in by_pattern(self.ticking & (effect != 0)):
                found.append((effect * ticking, applies & np.isin(np.arange(steps.count), rows)))
        found = [(x * np.sign(x[np.flatnonzero(x)[0]]), applies) for x, applies in found if x.any() and applies.any()]
        if not found:
            return []
        first, kind = distinct(np.array([direction for direction, _ in found]))
        applies = reduced_by(np.logical_or, kind, np.array([marks for _, marks in found]), len(first), False)
        return [(found[row][0], marks) for row, marks in zip(first, applies)]

    def _tips(self, states: States, direction: np.ndarray, applies: np.ndarray) -> np.ndarray:
        """The states from which a move in this direction leaves the set."""
        return np.flatnonzero(applies[states.step] & (states.find(states.key + key_of(0, direction)) < 0))

    def _with_rays(self, states: States, rays: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> States:
        """Each bundle of `rays` is the states from which they start, their direction, and their lengths."""
        parts, more = [states], np.zeros(self.steps.count)
        for index, (tips, direction, lengths) in enumerate(rays):
            falls = direction < 0
            room = (states.counts[tips][:, falls] // -direction[falls]).min(axis=1, initial=NO_BOUND)
            rays[index] = tips, direction, np.maximum(np.minimum(lengths, room), 0).astype(np.int64)
            more += np.bincount(states.step[tips], rays[index][2], self.steps.count)
        self.require_room(states, more)
        for tips, direction, lengths in rays:
            tip, place = ragged(lengths)
            step, counts = states.step[tips[tip]], states.counts[tips[tip]] + (place[:, None] + 1) * direction
            parts.append(selected(States(key_of(step, counts), step, counts), self.allows(step, counts)))
        return union(*parts)

    def dilated(self, states: States, share: np.ndarray | float, least: np.ndarray | int) -> States:
        """Lengthened at both ends in every direction, by a `share` of each step's mean length, or `least` jumps."""
        for direction, applies in self.directions:
            ends = [self._tips(states, sign * direction, applies) for sign in (1, -1)]
            runs = np.bincount(states.step[ends[0]], minlength=self.steps.count)
            reach = np.maximum(np.ceil(share * states.sizes(self.steps.count) / np.maximum(runs, 1)), least)
            rays = [(tips, sign * direction, reach[states.step[tips]]) for sign, tips in zip((1, -1), ends)]
            states = self._with_rays(states, rays)
        return states

    def filled(self, states: States, low: np.ndarray, high: np.ndarray, is_due: np.ndarray) -> States:
        """With every state of each due step's box that jumps, forwards or backwards, join to those that it has."""
        before = -1
        while before < len(states.key) and is_due.any():
            before = len(states.key)
            for direction, applies in ((sign * x, applies) for x, applies in self.directions for sign in (1, -1)):
                tips, moved = self._tips(states, direction, applies & is_due), direction != 0
                step, counts = states.step[tips], states.counts[tips]
                room = (np.where(direction > 0, high[step], low[step]) - counts)[:, moved] // direction[moved]
                is_inside = ((counts >= low[step]) & (counts <= high[step])).all(axis=1)
                states = self._with_rays(states, [(tips, direction, room.min(axis=1) * is_inside)])
        return states

    def at_edge(self, states: States, outside: States) -> np.ndarray:
        """Marks the states that are one move from some state `outside`."""
        marks = np.zeros(len(states.key) + 1, bool)
        for direction, _ in self.directions:
            for sign in (1, -1):
                marks[states.find(outside.key + sign * key_of(0, direction))] = True
        return marks[:-1]

    def require_room(self, states: States, more: np.ndarray | int) -> None:
        """Refuse before so many `more` states [step] are listed."""
        sizes, limit = states.sizes(self.steps.count) + more, current_limits().states
        if sizes.max() > limit or sizes.sum() > ALL_SETS_RATIO * limit:
            scope, count = (
                ("One interval needs", sizes.max()) if sizes.max() > limit else ("The table needs", sizes.sum())
            )
            raise refusal(
                "states", f"{scope} at least {count:.3g} states, with {self.describe(states, sizes.argmax())}."
            )

    def describe(self, states: States, step: np.integer | int) -> str:
        """The widest ranges of one step's counts."""
        low, high = (x[step] for x in states.box(self.steps.count))
        widths, names = high - low, self.network.names
        widest = [axis for axis in np.argsort(-widths, kind="stable")[:6] if widths[axis] >= widths.max() / 10]
        return ", ".join(f"{names[axis]} from {low[axis]} to {high[axis]}" for axis in widest)
