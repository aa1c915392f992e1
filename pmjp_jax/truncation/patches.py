"""A patch: the boxes that have grown for some nearby parameter sets, and the truncations made from them."""

from functools import cached_property

import numpy as np

from ..problem.lattice import Box
from . import tuning_rules as rules
from .filter.costs import EMISSION_WORK, STATE_WORK
from .filter.fixed import FixedTruncation
from .filter.pair import NestedPair
from .sets.boundary import inner_and_outer
from .sets.growth import SMALL_WORK
from .sets.nested import TrimmedTruncations, count_states, is_exhaustive
from .sets.projection import Projection, Solution, needs_log_space

Extent = list[Box | None]  # for each interval of each group, in order


def _extent_of(solution: Solution) -> Extent:
    """Around the states that its paths visit."""
    visited = (states[seen > rules.FILLED_LOSS] for group in solution.visits for states, seen in group)
    return [Box.around(states) if len(states) else None for states in visited]


def _joined(first: Extent, second: Extent) -> Extent:
    return [one.joined(other) if one and other else one or other for one, other in zip(first, second)]


def _cost(projection: Projection, solution: Solution, extent: Extent) -> float:
    """Of the likelihood at the solution's parameters, on the states within the extent."""
    spaces = [space for group in projection.spaces for space in group]
    states = sum(int((box.face_passed(space.states) < 0).sum()) for space, box in zip(spaces, extent) if box)
    emissions = sum(len(space.entry) + sum(map(len, space.compatible.values())) for space in spaces)
    per_state = (solution.work + EMISSION_WORK * emissions) / max(sum(len(space.states) for space in spaces), 1)
    return states * (per_state + STATE_WORK)


def _contents(pair: NestedPair) -> list[tuple[bytes, int]]:
    return [
        (one.states.tobytes(), one.substeps)
        for fixed in (pair.inner, pair.outer)
        for group in fixed.state_sets
        for one in group
    ]


class Patch:
    def __init__(
        self, projection: Projection, theta: np.ndarray, solution: Solution, trims: bool | None = None
    ) -> None:
        self.projection, self.thetas, self.solutions = projection, [theta], [solution]
        self.extent = _extent_of(solution)
        self.first_cost = _cost(projection, solution, self.extent)
        self.trims = self._trimming_pays() if trims is None else trims

    def _trimming_pays(self) -> bool:
        if self.solutions[0].work < (SMALL_WORK if is_exhaustive(self.projection) else rules.TRIMMING_WORK):
            return False
        truncations = TrimmedTruncations(self.projection, self.solutions, (rules.INNER_LOSS,))
        return count_states(truncations.state_sets(1)) > rules.TRIMMING_GAIN * count_states(truncations.state_sets(0))

    def suits(self, projection: Projection, solution: Solution) -> bool:
        """Whether taking in the solution would leave both it and the first one cheap enough."""
        own = _extent_of(solution)
        together, alone = (_cost(projection, solution, extent) for extent in (_joined(self.extent, own), own))
        return together <= max(rules.REGION_GROWTH * min(self.first_cost, alone), rules.REGION_WORK)

    def add(self, projection: Projection, theta: np.ndarray, solution: Solution) -> None:
        before, pair = self.log_space, vars(self).pop("pair", None)
        vars(self).pop("quick", None)
        self.projection, self.thetas, self.solutions = projection, [*self.thetas, theta], [*self.solutions, solution]
        self.extent = _joined(self.extent, _extent_of(solution))
        if (
            pair
            and before == self.log_space
            and (pair.is_whole or (not self.trims and _contents(pair) == _contents(self.pair)))
        ):
            self.pair = pair.also_solved(theta)

    def inherit(self, earlier: "Patch | None") -> None:
        """Take over sets that hold every path, with whatever was compiled for them at similar rates."""
        if earlier and earlier.is_whole and self.is_whole and earlier.log_space == self.log_space:
            ratio = earlier.first_cost / self.first_cost
            if max(ratio, 1 / ratio) < rules.REGION_GROWTH:
                self.pair = earlier.pair.also_solved(self.thetas[0])

    @property
    def log_space(self) -> list[bool]:
        return needs_log_space(self.solutions)

    @property
    def is_whole(self) -> bool:
        return not self.trims and is_exhaustive(self.projection)

    @cached_property
    def quick(self) -> FixedTruncation:
        """The inner sets, for values that will not be checked."""
        inner = self.pair.inner
        if not self.trims:
            return inner
        return FixedTruncation(inner.problem, inner.state_sets, inner.typical, rules.QUICK_SERIES, inner.log_space)

    @cached_property
    def pair(self) -> NestedPair:
        if self.is_whole:
            levels = [TrimmedTruncations(self.projection, self.solutions, ()).state_sets(0)]
        else:
            loss = rules.INNER_LOSS * len(self.solutions) ** 0.5 if self.trims else rules.FILLED_LOSS
            levels = list(inner_and_outer(self.projection, self.solutions, loss, filled=not self.trims))
        return NestedPair(
            self.projection.problem,
            levels,
            np.array(self.thetas),
            rules.SERIES,
            self.log_space,
            vouching_nats=rules.VOUCHING_NATS,
        )
