"""The whole state space of a finite model, or of an open one under a user's limits."""

from collections.abc import Mapping

import numpy as np

from ...errors import LimitError, ModelError, PmjpError, require_count, suggest
from ...limits import current_limits, resource_limits
from ...problem.lattice import Box
from ...problem.network import Network
from ...problem.segments import Interval, Problem, SegmentGroup
from ...problem.steps import blank_reading
from .box_spaces import BoxSpace, SpaceBuilder
from .feasibility import connected_spaces
from .nested import NestedTruncations
from .state_sets import reaches_every_factor

NO_LIMIT = 2**60
_PROBED_STATES = 2e5  # a species that rates alone might bound is followed this far


def parse_limits(problem: Problem, limits: Mapping[str, int] | int | None) -> np.ndarray:
    """One number limits every species."""
    species = problem.model.species
    if limits is not None and not isinstance(limits, Mapping):
        limits = dict.fromkeys(species, limits)
    for name in limits or {}:
        if name not in species:
            raise PmjpError(f"limits names '{name}', which is not a species.{suggest(name, species)}")
    return np.array([require_count(f"The limit on {name}", (limits or {}).get(name, NO_LIMIT), 0) for name in species])


def unbounded_species(problem: Problem, limits: np.ndarray) -> list[str]:
    """Those that the model lets grow without end, whatever the data say."""
    network = problem.network
    suspects = np.array(
        [limit == NO_LIMIT and not _is_held(problem, limits, axis) for axis, limit in enumerate(limits)]
    )
    growing = np.zeros(len(limits), bool)
    if not problem.is_plain:
        growing[:] = True
    elif suspects.any():
        settings = {
            (group.start, interval.covariates): interval for group in problem.groups for interval in group.intervals
        }
        for (start, _), interval in settings.items():
            growing |= _keeps_growing(network, SegmentGroup(start, [_unobserved(network, interval)]), limits)
            if (growing >= suspects).all():
                break
    return [name for name, flag in zip(problem.model.species, suspects & growing) if flag]


def require_bounded(problem: Problem, limits: np.ndarray) -> None:
    if unbounded := unbounded_species(problem, limits):
        raise ModelError(
            f"gibbs needs a finite state space, but {', '.join(unbounded)} can grow without bound. Give an upper "
            f"limit, as in limits={{'{unbounded[0]}': 100}} or --limit {unbounded[0]}=100, or use a method that "
            "needs none: auto, roulette_gibbs, roulette_mh or nuts."
        )


def _is_held(problem: Problem, limits: np.ndarray, axis: int) -> bool:
    """Whether some weighted sum of the counts, in which this one has a positive weight, can never rise."""
    from scipy.optimize import linprog

    network = problem.network
    is_open = [
        getattr(count, "family", "") in ("poisson", "negative_binomial") for count in problem.model.initial.values()
    ]
    # A limited species may have either sign, since its part of the sum is bounded anyway.
    bounds = [
        (None, None) if limit < NO_LIMIT else (float(index == axis), 0.0 if starts_open else None)
        for index, (limit, starts_open) in enumerate(zip(limits, is_open))
    ]
    if is_open[axis]:
        return False
    change = network.species_change[network.can_fire]
    return linprog(np.zeros(len(limits)), A_ub=change, b_ub=np.zeros(len(change)), bounds=bounds).status == 0


def _unobserved(network: Network, interval: Interval) -> Interval:
    idle = (False,) * len(network.counters)
    return Interval(1.0, interval.covariates, idle, idle, None, {blank_reading(network): 0})


def _keeps_growing(network: Network, group: SegmentGroup, limits: np.ndarray) -> np.ndarray:
    builder, size = SpaceBuilder(network), len(network.names)
    space = connected_spaces(builder, group, network.known)[0]
    try:
        with resource_limits(states=min(_PROBED_STATES, current_limits().states)):
            while (box := _wider(network, space, limits)) != space.box:
                space = builder.interval(group, 0, box, None)
    except LimitError:
        return space.open_faces[size : size + len(limits)]
    return np.zeros(len(limits), bool)


def _wider(network: Network, space: BoxSpace, limits: np.ndarray, counters: bool = False) -> Box:
    """Move the open faces of the species, or of the counters, outwards, but not past the limits."""
    chosen = np.tile((np.arange(len(network.names)) >= len(limits)) == counters, 2)
    box = space.box.widened(space.open_faces & chosen, 1.0, network.reach)
    ceiling = np.append(limits, np.full(len(network.counters), NO_LIMIT))
    return Box(tuple(np.minimum(box.low, ceiling).tolist()), tuple(np.minimum(box.high, ceiling).tolist()))


class BoundedTruncations(NestedTruncations):
    """Level 0 holds every count of the species. Counts of firings have no bound, and grow with the level."""

    limits: np.ndarray

    def __init__(self, problem: Problem, limits: np.ndarray, likely: list[list[BoxSpace]]) -> None:
        super().__init__(problem)
        self.limits = limits
        require_bounded(problem, limits)
        self._likely = likely
        initial = [count for group in problem.groups for count in zip(group.start, limits) if isinstance(count[0], int)]
        if any(count > limit for count, limit in initial) or not all(map(reaches_every_factor, self.state_sets(0))):
            raise PmjpError("No path within the limits fits the data. Raise the limits above every observed count.")

    def boxes(self, level: int) -> list[list[Box]]:
        network, found = self.problem.network, []
        for group, spaces in zip(self.problem.groups, self.spaces(level - 1) if level else self._likely):
            boxes = [_wider(network, space, self.limits, counters=level > 0) for space in spaces]
            while boxes != [space.box for space in spaces]:
                spaces = self.builder.group(group, boxes)
                boxes = [_wider(network, space, self.limits) for space in spaces]
            found.append(boxes)
        return found

    def is_last(self, level: int) -> bool:
        is_counter = np.tile(np.arange(len(self.problem.network.names)) >= len(self.limits), 2)
        return not any(space.open_faces[is_counter].any() for group in self.spaces(level) for space in group)

    @property
    def cuts_paths(self) -> bool:
        is_species = np.tile(np.arange(len(self.problem.network.names)) < len(self.limits), 2)
        return any(space.open_faces[is_species].any() for group in self.spaces(0) for space in group)
