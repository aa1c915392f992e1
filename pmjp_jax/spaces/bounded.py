"""The whole state space of a finite model, or of an open one under a user's limits."""

from collections.abc import Mapping

import numpy as np

from ..errors import LimitError, ModelError, PmjpError, require_count, suggest
from ..limits import current_limits, resource_limits
from .blocks import reaches_every_ending
from .feasibility import connected_regions
from .ladders import BoxLadder
from .lattice import Box
from .network import Network, Reading
from .regions import Region, RegionBuilder
from .segments import Problem, Stage, Track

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
    if suspects.any():
        settings = {
            (track.start, stage.interval.covariates): stage for track in problem.tracks for stage in track.stages
        }
        for (start, _), stage in settings.items():
            growing |= _keeps_growing(network, Track(start, [_unobserved(network, stage)]), limits)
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
    is_open = [getattr(count, "family", "binomial") != "binomial" for count in problem.model.initial.values()]
    # A limited species may have either sign, since its part of the sum is bounded anyway.
    bounds = [
        (None, None) if limit < NO_LIMIT else (float(index == axis), 0.0 if starts_open else None)
        for index, (limit, starts_open) in enumerate(zip(limits, is_open))
    ]
    if is_open[axis]:
        return False
    change = network.species_change[network.can_fire]
    return linprog(np.zeros(len(limits)), A_ub=change, b_ub=np.zeros(len(change)), bounds=bounds).status == 0


def _unobserved(network: Network, stage: Stage) -> Stage:
    idle = (False,) * len(network.counters)
    blank = Reading((None,) * len(network.columns), stage.interval.covariates, (None,) * len(network.names))
    return Stage(stage.interval._replace(duration=1.0, counting=idle, carried=idle), None, {blank: 0})


def _keeps_growing(network: Network, track: Track, limits: np.ndarray) -> np.ndarray:
    builder, size = RegionBuilder(network), len(network.names)
    region = connected_regions(builder, track, network.known)[0]
    try:
        with resource_limits(states=min(_PROBED_STATES, current_limits().states)):
            while (box := _wider(network, region, limits)) != region.box:
                region = builder.stage(track, 0, box, None)
    except LimitError:
        return region.open_faces[size : size + len(limits)]
    return np.zeros(len(limits), bool)


def _wider(network: Network, region: Region, limits: np.ndarray, counters: bool = False) -> Box:
    """Move the open faces of the species, or of the counters, outwards, but not past the limits."""
    chosen = np.tile((np.arange(len(network.names)) >= len(limits)) == counters, 2)
    box = region.box.widened(region.open_faces & chosen, 1.0, network.reach)
    ceiling = np.append(limits, np.full(len(network.counters), NO_LIMIT))
    return Box(tuple(np.minimum(box.low, ceiling).tolist()), tuple(np.minimum(box.high, ceiling).tolist()))


class BoundedLadder(BoxLadder):
    """Level 0 holds every count of the species. Counts of firings have no bound, and grow with the level."""

    limits: np.ndarray

    def __init__(self, problem: Problem, limits: np.ndarray, likely: list[list[Region]]) -> None:
        super().__init__(problem)
        self.limits = limits
        require_bounded(problem, limits)
        self._likely = likely
        initial = [count for track in problem.tracks for count in zip(track.start, limits) if isinstance(count[0], int)]
        if any(count > limit for count, limit in initial) or not all(map(reaches_every_ending, self.blocks(0))):
            raise PmjpError("No path within the limits fits the data. Raise the limits above every observed count.")

    def boxes(self, level: int) -> list[list[Box]]:
        network, found = self.problem.network, []
        for track, regions in zip(self.problem.tracks, self.regions(level - 1) if level else self._likely):
            boxes = [_wider(network, region, self.limits, counters=level > 0) for region in regions]
            while boxes != [region.box for region in regions]:
                regions = self.builder.track(track, boxes)
                boxes = [_wider(network, region, self.limits) for region in regions]
            found.append(boxes)
        return found

    def is_last(self, level: int) -> bool:
        is_counter = np.tile(np.arange(len(self.problem.network.names)) >= len(self.limits), 2)
        return not any(region.open_faces[is_counter].any() for track in self.regions(level) for region in track)

    @property
    def cuts_paths(self) -> bool:
        is_species = np.tile(np.arange(len(self.problem.network.names)) < len(self.limits), 2)
        return any(region.open_faces[is_species].any() for track in self.regions(0) for region in track)
