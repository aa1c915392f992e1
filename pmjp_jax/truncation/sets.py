"""State sets with what it takes to solve them, and the nested levels that are made of them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import PmjpError
from ..model.expressions import TIME
from ..problem.intervals import Kind
from ..problem.problem import Problem
from ..problem.rows import reduced_by, selected
from ..solvers.series import TERM_WORK, terms_for
from ..solvers.squaring import MAX_RATE, MAX_STATES, squaring_work
from . import terms
from .equilibrium import narrowed
from .feasibility import boxed, first_graph
from .filter import SOLVE_WORK
from .graph import Graph, connect
from .layout import lay_out
from .packing import PACKED_STIFF_STATES
from .rooms import STIFFNESS_HEADROOM
from .states import Lattice, States, key_of, union
from .table import Layout, Workload

# Where the pieces of a step depend on the unknowns, it has room for this many times those that were seen.
PIECES_HEADROOM = 1.3
FIRST_SURPRISE = 6.0  # nats: about that of an ordinary exact count, so that most series are long enough at once
SMALL_SET, SMALL_TABLE = 20, 100  # states in a step, and more in all, that cost about as much as a solve's overhead
_RELAXATIONS = (1e-3, 1e-8, 0.0)  # factors by which the threshold falls, in turn, in a chain that is left no path


class Visits(NamedTuple):
    """The expected number of visits to some states, given the data: jumps that leave each, and readings taken in it."""

    states: States
    expected: np.ndarray


class Sets(NamedTuple):
    graph: Graph
    workload: Workload

    @staticmethod
    def of(lattice: Lattice, states: States, workload: Workload) -> "Sets":
        if workload.shares_matrix.any():
            states = lattice.alike(states, workload.shares_matrix)
        return Sets(connect(lattice, boxed(lattice, states)), workload)

    def on(self, states: States) -> "Sets":
        return Sets.of(self.graph.lattice, states, self.workload)

    def below(self, ceiling: np.ndarray) -> "Sets":
        """Without the states that have a count above the `ceiling` [step, coordinate]."""
        inside = self.graph.inside
        return self.on(selected(inside, (inside.counts <= ceiling[inside.step]).all(axis=1)))

    def changed(self, **workload: Any) -> "Sets":
        return Sets(self.graph, self.workload._replace(**workload))

    def shared_evenly(self, jumps: np.ndarray) -> np.ndarray:
        """[state inside, lane]. The smoother gives one of the steps that share a matrix the jumps of them all."""
        (_, step, counts), family = self.graph.inside, self.graph.lattice.family
        if len(rows := np.flatnonzero(self.workload.shares_matrix[step])):
            _, kind, copies = np.unique(
                key_of(family[step[rows]], counts[rows]), return_inverse=True, return_counts=True
            )
            jumps[rows] = (reduced_by(np.add, kind, jumps[rows], len(copies), 0.0) / copies[:, None])[kind]
        return jumps

    def depth_for(self, loss: float) -> float:
        """At which the Poisson tails of all the series come to at most `loss`."""
        steps = self.graph.lattice.steps
        return math.log(
            max(steps.passes @ ((steps.duration > 0) * self.workload.pieces * self.workload.substeps), 1) / loss
        )

    def widened(self, share: float, least: int) -> "Sets":
        """The next level: it holds the rim, so that the levels come to hold every state."""
        lattice, rim = self.graph.lattice, self.graph.rim
        if not (is_due := ~lattice.is_frozen[rim.step]).any():
            return self
        grows = ~lattice.is_frozen & np.isin(lattice.steps.chain, lattice.steps.chain[rim.step[is_due]])
        return self.on(union(lattice.dilated(self.graph.inside, share * grows, least * grows), selected(rim, is_due)))

    def trimmed(self, visits: Visits, loss: float) -> "Sets":
        """On the visited states, less the least visited ones that have `loss` visits in all."""
        steps, (states, expected) = self.graph.lattice.steps, visits
        ranked = np.sort(expected)
        threshold = np.full(steps.chains, ranked[np.searchsorted(np.cumsum(ranked[:-1]), loss)])
        for relaxation in _RELAXATIONS:
            found = self.on(selected(states, expected >= threshold[steps.chain[states.step]]))
            if found.graph.is_reached.all():
                return found
            threshold[steps.chain[steps.factors.step[~found.graph.is_reached]]] *= relaxation
        return self.on(union(states, self.graph.inside))

    @property
    def is_small_and_whole(self) -> bool:
        """Whether they hold every path that fits the data, and are too small to gain from trimming."""
        graph, moves = self.graph, self.graph.lattice.steps.kind != Kind.START
        return not len(graph.rim.key) and len(graph.inside.key) < SMALL_SET * moves.sum() + SMALL_TABLE

    def around(self, base: "Sets") -> list["Sets"]:
        """Two levels: the `base`, and these with it."""
        return [base, self.on(union(self.graph.inside, base.graph.inside))]

    def for_jumps(self) -> "Sets":
        """Without squaring, which gives none."""
        never = self.workload.is_stiff & False
        return self.changed(is_stiff=never, shares_matrix=never)

    def afresh(self) -> "Sets":
        """Without what other parameter sets have added to the workload."""
        ones, read_high = np.ones_like(self.workload.pieces), np.zeros_like(self.workload.read_high)
        fresh = self.for_jumps().changed(in_logs=False, surprise=FIRST_SURPRISE * ones, pieces=ones, substeps=ones)
        return fresh.changed(peak_rate=0.0 * ones, read_high=read_high)

    def for_tuning(self) -> "Sets":
        """With a shorter series. The bound by the surprise is far from sharp, and another level checks this one."""
        return self.changed(surprise=np.maximum(self.workload.surprise - FIRST_SURPRISE, 0.0))

    def layout(self, depth: float, most_work: float, **options: Any) -> Layout:
        """Of these sets and no narrower ones, so that its values are as accurate as they were grown to be."""
        level = np.zeros(len(self.graph.inside.key), int)
        return lay_out(self.graph, level, 1, self.workload, (depth, 0.0), most_work, **options)


def nested_layout(levels: Sequence[Sets], depth: tuple[float, float], most_work: float, **options: Any) -> Layout:
    graph = levels[-1].graph
    level = np.full(len(graph.inside.key), len(levels) - 1)
    for number in reversed(range(len(levels) - 1)):
        level[graph.inside.find(levels[number].graph.inside.key)] = number
    layout = lay_out(graph, level, len(levels), levels[0].workload, depth, most_work, **options)

    def narrower() -> Layout | None:
        if (ceiling := narrowed(graph, levels[0].workload.read_high.T)) is None:
            return None
        return nested_layout([sets.below(ceiling) for sets in levels], depth, most_work, **options)

    return dataclasses.replace(layout, narrower=narrower)


def pooled(visits: Sequence[Visits], weights: Sequence[float] | None = None) -> Visits:
    """The weighted sum, or by default the greatest."""
    states = union(*(one.states for one in visits))
    expected = np.zeros(len(states.key))
    for index, one in enumerate(visits):
        rows = states.find(one.states.key)
        expected[rows] = (
            np.maximum(expected[rows], one.expected)
            if weights is None
            else expected[rows] + weights[index] * one.expected
        )
    return Visits(states, expected)


def first_sets(problem: Problem, theta: np.ndarray, lattice: Lattice | None = None) -> Sets:
    """Small ones that hold a path to every reading."""
    lattice = lattice or Lattice(problem.steps)
    graph, jumps = first_graph(problem, lattice, theta)
    # Paths stray from a route of n jumps by sqrt(n), or two sds, on either side. So a hopeless set shows at once.
    widths = np.subtract(*graph.inside.box(lattice.steps.count)[::-1])
    shortest = np.where(widths > 0, widths, jumps[:, None]).min(axis=1)
    lattice.require_room(graph.inside, graph.rim.sizes(lattice.steps.count) * np.sqrt(shortest))
    ones, zeros = np.ones(lattice.steps.count, int), np.zeros(lattice.steps.count)
    edges = np.stack([zeros, lattice.steps.duration])
    never, read_high = zeros > 0, np.zeros((len(ones), len(lattice.network.names)), int)
    workload = Workload(ones, zeros, zeros, never, never, jumps, zeros, ones, ones, edges, read_high.T, False)
    return Sets(graph, workload).afresh()


def exit_rates(graph: Graph, thetas: np.ndarray) -> np.ndarray:
    """[step, lane]: the largest in each set, times the duration. Where rates vary, it is that in the middle."""
    network, steps, (_, step, counts) = graph.lattice.network, graph.lattice.steps, graph.inside
    context = steps.context + network.marks({TIME}) * steps.duration[:, None] / 2
    values = network.values_at(thetas, steps.series[step], counts, context[step])
    with np.errstate(all="ignore"):
        exits = np.nan_to_num(sum(terms.rates(network, values, graph.enabled[..., None])))
    largest = np.zeros((len(thetas), steps.count))
    for lane, column in enumerate(np.broadcast_to(exits, (len(step), len(thetas))).T):
        np.maximum.at(largest[lane], step, column)
    return np.minimum(largest.T, 1e100) * steps.duration[:, None]


def least_work(sets: Sets, rates: np.ndarray) -> np.ndarray:
    """[lane], for these `exit_rates`: with the cheaper solver in each step, and every matrix shared that could be."""
    family = sets.graph.lattice.family
    size, uses = sets.graph.inside.sizes(len(rates))[:, None], np.bincount(family)[family, None]
    return np.minimum(size * rates, squaring_work(size, rates, uses=uses)).sum(axis=0)


def sized(sets: Sets, rates: np.ndarray, least_saving: float) -> Sets:
    """With the workload of these `exit_rates`. Squaring is compiled only if it would save so much of a likelihood."""
    graph, workload, family = sets.graph, sets.workload, sets.graph.lattice.family
    size, solves = graph.states.sizes(len(rates)), workload.pieces * workload.substeps
    rates, links = (
        rates / solves[:, None],
        size + np.bincount(graph.inside.step[graph.bursts.source], minlength=len(size)),
    )
    fastest = np.minimum(rates.max(axis=1), MAX_RATE / STIFFNESS_HEADROOM)
    links = links + TERM_WORK * (size > PACKED_STIFF_STATES)  # smaller sets share that cost
    by_series = links * terms_for(STIFFNESS_HEADROOM * fastest, FIRST_SURPRISE)
    saving = by_series - squaring_work(size, STIFFNESS_HEADROOM * fastest)

    # Like steps can share one matrix, on the union of their sets. Each is then a solve of its own.
    uses, alone = (
        np.bincount(family),
        np.minimum(links * terms_for(fastest, FIRST_SURPRISE), squaring_work(size, fastest)),
    )
    rows = (uses[family] > 1)[graph.states.step] & (size <= MAX_STATES)[graph.states.step]
    united = States.of(family[graph.states.step[rows]], graph.states.counts[rows]).sizes(len(uses))
    united = np.maximum(united, reduced_by(np.maximum, family, size, len(uses), 0))
    together = squaring_work(united, reduced_by(np.maximum, family, fastest, len(uses), 0.0), uses=uses) + SOLVE_WORK
    gain = np.where(uses > 1, np.bincount(family, alone) / uses - together, 0.0)[family]

    is_compiled = workload.is_stiff.any() or solves @ np.maximum(np.maximum(saving, gain), 0.0) > least_saving
    shares_matrix = (gain > 0) & is_compiled
    is_stiff = workload.is_stiff | shares_matrix | ((saving > 0) & is_compiled)
    found = sets.changed(size=size, rate=np.median(rates, axis=1), peak_rate=np.maximum(workload.peak_rate, fastest))
    found = found.changed(is_stiff=is_stiff, shares_matrix=shares_matrix)
    return found.on(graph.inside) if (shares_matrix & ~workload.shares_matrix).any() else found


def with_pieces(sets: Sets, thetas: np.ndarray) -> Sets:
    """With the pieces of each step at these parameters. Raises a PmjpError for a rate that cannot be followed."""
    network, steps, workload = sets.graph.lattice.network, sets.graph.lattice.steps, sets.workload
    if not network.model.varies_in_time:
        return sets
    clock = network.clock
    values = network.parameters_at(thetas if clock.follows_unknowns else thetas[:1], steps.series, steps.context)
    edges = clock.edges(values, steps.duration[:, None])
    clock.require_bounded(values, edges)
    pieces = np.maximum((np.diff(edges, axis=0) > 0).sum(axis=0).max(axis=1), 1)
    if clock.follows_unknowns:
        pieces = np.maximum(
            np.round(PIECES_HEADROOM * pieces).astype(int) * clock.needs_substeps,
            np.maximum(pieces, 1 + len(clock.unknown_switches)),
        )
    return Sets(sets.graph, workload._replace(pieces=np.maximum(workload.pieces, pieces), edges=edges[..., 0]))


def pieces_fault(sets: Sets, theta: np.ndarray) -> PmjpError | None:
    try:
        with_pieces(sets, theta[None])
    except PmjpError as error:
        return error
    return None
