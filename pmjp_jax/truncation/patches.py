"""A patch: the boxes that have grown for some nearby parameter sets, and the truncations made from them."""

from functools import cached_property

import numpy as np

from . import tuning_rules as rules
from .filter.costs import READING_WORK
from .filter.fixed import FixedTruncation
from .filter.pair import NestedPair
from .sets.boundary import inner_and_outer
from .sets.growth import SMALL_WORK
from .sets.nested import TrimmedTruncations, count_states, is_closed
from .sets.projection import Projection, Solution, needs_log_space


def cost_of(projection: Projection, solution: Solution) -> float:
    return solution.work + READING_WORK * sum(len(space.states) for group in projection.spaces for space in group)


def _contents(pair: NestedPair) -> list[bytes]:
    return [one.states.tobytes() for fixed in (pair.inner, pair.outer) for group in fixed.state_sets for one in group]


class Patch:
    def __init__(
        self, projection: Projection, theta: np.ndarray, solution: Solution, trims: bool | None = None
    ) -> None:
        self.projection, self.thetas, self.solutions = projection, [theta], [solution]
        self.first_cost = cost_of(projection, solution)
        self.trims = self._trimming_pays() if trims is None else trims

    def _trimming_pays(self) -> bool:
        if self.first_cost < (SMALL_WORK if is_closed(self.projection.spaces) else rules.TRIMMING_WORK):
            return False
        truncations = TrimmedTruncations(self.projection, self.solutions, (rules.INNER_LOSS,))
        return count_states(truncations.state_sets(1)) > rules.TRIMMING_GAIN * count_states(truncations.state_sets(0))

    def add(self, projection: Projection, theta: np.ndarray, solution: Solution) -> None:
        before, pair = self.log_space, vars(self).pop("pair", None)
        vars(self).pop("quick", None)
        self.projection, self.thetas, self.solutions = projection, [*self.thetas, theta], [*self.solutions, solution]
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
        return not self.trims and is_closed(self.projection.spaces)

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
