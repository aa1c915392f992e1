"""The whole state space of a finite model, or of an open one under a user's limits."""

import contextlib
from collections.abc import Mapping

import numpy as np

from ..errors import LimitError, ModelError, PmjpError, require_count, suggest
from ..limits import current_limits, resource_limits
from ..problem.intervals import UNKNOWN, Kind
from ..problem.problem import Problem
from ..problem.rows import selected
from ..problem.steps import Steps
from .feasibility import first_graph
from .graph import Graph, connect
from .roulette import Levels
from .sets import Sets
from .states import Lattice, key_of, union

NO_LIMIT = 2**60
_PROBED_STATES = 5e4  # a species that rates alone might bound is followed this far


def parse_limits(problem: Problem, limits: Mapping[str, int] | int | None) -> np.ndarray:
    """One number limits every species."""
    species = problem.model.species
    if limits is not None and not isinstance(limits, Mapping):
        limits = dict.fromkeys(species, limits)
    for name in limits or {}:
        if name not in species:
            raise PmjpError(f"limits names '{name}', which is not a species.{suggest(name, species)}")
    return np.array([require_count(f"The limit on {name}", (limits or {}).get(name, NO_LIMIT), 0) for name in species])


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


def _is_within(counts: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    return np.all(counts[:, : len(ceiling)] <= ceiling, axis=1)


def _widened_within(graph: Graph, ceiling: np.ndarray) -> Graph | None:
    """About twice as wide, but not past the `ceiling`. None if it holds every state below that already."""
    if not _is_within(graph.rim.counts, ceiling).any():
        return None
    states = union(graph.lattice.dilated(graph.inside, 0.5, 2), graph.rim)
    return connect(graph.lattice, selected(states, _is_within(states.counts, ceiling)))


def _keeps_growing(problem: Problem, limits: np.ndarray) -> np.ndarray:
    """[species], from each start and under each interval's covariates, with nothing read."""
    intervals = problem.intervals
    flows = np.flatnonzero(intervals.duration > 0)
    starts = np.flatnonzero(intervals.kind == Kind.START)[intervals.segment[flows]]
    unread = selected(intervals, np.column_stack([starts, flows]).ravel())
    unread.duration[1::2], unread.reading[:], unread.reading_context[:], unread.known[1::2] = 1.0, np.nan, 0.0, UNKNOWN
    unread.counting[:] = unread.carried[:] = False
    if not len(flows):
        return np.ones(len(limits), bool)
    theta = problem.scores.theta(np.zeros(len(problem.model.unknowns))) if problem.model.unknowns else np.zeros(0)
    graph = first_graph(problem, Lattice(Steps(problem.network, unread)), theta)[0]
    with contextlib.suppress(LimitError), resource_limits(states=min(_PROBED_STATES, current_limits().states)):
        while wider := _widened_within(graph, limits):
            graph = wider
        return np.zeros(len(limits), bool)
    count = graph.lattice.steps.count
    return np.any(graph.rim.box(count)[1] > graph.inside.box(count)[1], axis=0)[: len(limits)]


def unbounded_species(problem: Problem, limits: np.ndarray) -> list[str]:
    """Those that the model lets grow without end, whatever the data say."""
    suspects = np.array(
        [limit == NO_LIMIT and not _is_held(problem, limits, axis) for axis, limit in enumerate(limits)]
    )
    if suspects.any() and problem.is_plain and not problem.separate_series:
        suspects &= _keeps_growing(problem, limits)
    return [name for name, is_suspect in zip(problem.model.species, suspects) if is_suspect]


def require_bounded(problem: Problem, limits: np.ndarray) -> None:
    if unbounded := unbounded_species(problem, limits):
        raise ModelError(
            f"gibbs needs a finite state space, but {', '.join(unbounded)} can grow without bound. Give an upper "
            f"limit, as in limits={{'{unbounded[0]}': 100}} or --limit {unbounded[0]}=100, or use a method that "
            "needs none: auto, roulette_gibbs, roulette_mh or nuts."
        )


class BoundedLevels(Levels):
    """Level 0 holds every count of the species. Counts of firings have no bound, and double with each level."""

    def __init__(self, problem: Problem, limits: np.ndarray, likely: Sets) -> None:
        require_bounded(problem, limits)
        self.limits, states = limits, likely.graph.inside
        self._firings = states.counts[:, len(limits) :].max(axis=0) + 1
        super().__init__([self.next_after(likely.on(selected(states, _is_within(states.counts, limits))), 0)])
        if not self.up_to(0)[0].graph.is_reached.all():
            raise PmjpError("No path within the limits fits the data. Raise the limits above every observed count.")

    def next_after(self, sets: Sets, level: int) -> Sets:
        graph = sets.graph
        while wider := _widened_within(graph, np.append(self.limits, self._firings * 2**level)):
            graph = wider
        return Sets(graph, sets.workload)

    def is_last(self, level: int) -> bool:
        return not _is_within(self.up_to(level)[-1].graph.rim.counts, self.limits).any()

    def is_at_limit(self, graph: Graph) -> np.ndarray:
        """[state inside]: a limit stops a jump from here, or a start just beyond it."""
        beyond = selected(graph.rim, ~_is_within(graph.rim.counts, self.limits))
        is_at_edge = graph.lattice.at_edge(graph.inside, beyond)
        # A path holds its first counts in the step after the start.
        _, step, counts = selected(graph.inside, is_at_edge & (graph.lattice.steps.depth[graph.inside.step] == 0))
        return is_at_edge | np.isin(graph.inside.key, key_of(step + 1, counts))
