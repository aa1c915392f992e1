"""A stationary start on a finite set: the classes that its law lives on, and whether the process has just one law.

The law on a finite set is no lower bound on the true one. So that set is a whole box, is the same at every level, and
is trusted only where little of the law lies at its edge.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ..errors import LimitError, ModelError
from ..limits import current_limits, resource_limits
from ..problem.intervals import Kind
from ..problem.rows import reduced_by, selected
from .graph import Graph, connect
from .states import NO_BOUND

REMEDY = "Or drop `stationary`, and give the initial counts and a start."
PROBED_STATES = 2e4  # of those that the process only passes through, in search of a second law
RUNAWAY_WIDTH = 3000  # a law that still presses on so wide a set, and drifts on outwards, does not exist
# A stationary set that is this long is first tried at a fraction of its length, or at a multiple of what is read.
LONG_SET, NARROWING, READ_MARGIN = 200, 4, 2
NO_LANDING = 2**30
FAR_SCALES = 1.25 ** np.arange(1, 62)  # the drift is looked at on counts up to a million times those of the set


class StationaryRows(NamedTuple):
    """[slot]"""

    rank: Any  # its place among all the states of stationary steps, in an order in which jumps are short; or -1
    is_recurrent: Any
    is_last: Any  # of its class
    owner: Any  # the first slot of the class that it leads to
    edge_weight: Any  # from the law's mass here to the error of the log-likelihood


class StationaryBursts(NamedTuple):
    """[rank, reaction with a burst]. A *move* is a change of rank."""

    size: Any  # [move, from furthest down to furthest up]: of the burst that makes it, or -1 if none does
    landing: Any  # the move that stands for all the sizes that would leave the set, or NO_LANDING


class Classes(NamedTuple):
    """Of the graph's states. A *closed class* is one that no jump within the set leaves."""

    owner: np.ndarray  # [state]: a state of the closed class that it leads to; -1 outside the stationary steps
    is_recurrent: np.ndarray  # [state]
    is_torn: np.ndarray  # [step]: some state leads to several classes
    leaves: np.ndarray  # [state]: a jump from here leaves the set


def _jumps(graph: Graph) -> tuple[np.ndarray, np.ndarray]:
    """Within the stationary steps, and to their rims."""
    tails = np.append(np.nonzero(graph.target >= 0)[1], graph.bursts.source)
    heads = np.append(graph.target[graph.target >= 0], graph.bursts.target)
    is_due = graph.lattice.steps.kind[graph.inside.step[tails]] == Kind.STATIONARY
    return tails[is_due].astype(np.int32), heads[is_due].astype(np.int32)


def classes_of(graph: Graph) -> Classes:
    """Raises ModelError if the process itself, and not just the set, has several laws."""
    (tails, heads), (_, step, counts), count = _jumps(graph), graph.inside, len(graph.inside.key)
    leaves = np.bincount(tails[heads >= count], minlength=count) > 0
    tails, heads = tails[heads < count], heads[heads < count]
    backwards = csr_array((np.ones(len(tails)), (heads, tails)), (count, count))
    component = connected_components(backwards, connection="strong")[1]
    is_closed = graph.lattice.steps.kind[step] == Kind.STATIONARY
    is_closed &= ~np.isin(component, component[tails[component[tails] != component[heads]]])

    def owners(is_seed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the jumps whose two ends have different ones."""
        seeds = np.flatnonzero(is_seed)[np.unique(component[is_seed], return_index=True)[1]]
        owner = np.full(count, -1)
        if len(seeds):
            owner = np.maximum(dijkstra(backwards, indices=seeds, min_only=True, return_predecessors=True)[2], -1)
        return owner, np.flatnonzero((owner[tails] != owner[heads]) & (owner[heads] >= 0))

    trap, forks = owners(is_closed & ~np.isin(component, component[leaves]))
    for fork in forks[:1]:
        one, other = sorted(counts[trap[[tails[fork], heads[fork]]]].tolist())
        describe = graph.lattice.model.describe_state
        raise ModelError(
            f"stationary = true, but from {describe(counts[tails[fork]])} the process has several stationary laws: it "
            f"can be trapped at or around {describe(one)}, or else {describe(other)}. Add a reaction that leads out of "
            f"the traps. {REMEDY}"
        )
    owner, forks = owners(is_closed)
    return Classes(owner, is_closed, np.bincount(step[tails[forks]], minlength=graph.lattice.steps.count) > 0, leaves)


def probe_for_other_laws(graph: Graph) -> None:
    """Paths that leave the set on their way to the law may end in another trap, which the law's edge would not show."""
    lattice = graph.lattice
    with resource_limits(states=min(PROBED_STATES, current_limits().states)):
        while ((classes := classes_of(graph)).leaves & ~classes.is_recurrent).any():
            is_due = lattice.steps.kind == Kind.STATIONARY
            try:
                own = selected(graph.inside, lattice.is_frozen[graph.inside.step])
                graph = connect(lattice, lattice.dilated(own, 1.0 * is_due, 2 * is_due))
            except LimitError:
                return


def stationary_rows(graph: Graph, tile: np.ndarray) -> StationaryRows:
    """For the graph's states."""
    lattice, classes, (_, step, counts) = graph.lattice, classes_of(graph), graph.inside
    own = np.flatnonzero(classes.owner >= 0)
    axes = np.argsort([len(np.unique(column)) for column in counts[own].T], kind="stable")
    own = own[np.lexsort((*counts[own].T[axes], ~classes.is_recurrent[own], classes.owner[own], tile[step[own]]))]
    place, opens = np.arange(len(own)), np.diff(classes.owner[own], prepend=-1) != 0
    first_of_class, first_of_tile = (
        np.maximum.accumulate(place * marks) for marks in (opens, np.diff(tile[step[own]], prepend=-1) != 0)
    )
    is_last = np.roll(opens | ~classes.is_recurrent[own], -1)
    # A tail as long as the set is wide, in each series.
    low, high = graph.inside.box(lattice.steps.count)
    edge_weight = graph.at_edge[own] * (((high - low).max(axis=1) + 1.0) * lattice.steps.passes)[step[own]]
    fields = place + 1, classes.is_recurrent[own], is_last, first_of_class - first_of_tile, edge_weight
    rows = StationaryRows._make(np.zeros(len(graph.states.key), x.dtype) for x in fields)
    for whole, values in zip(rows, fields):
        whole[own] = values
    return rows._replace(rank=rows.rank - 1)


def band_of(graph: Graph, rows: StationaryRows) -> tuple[int, int]:
    """How far jumps go down and up in rank. The second is at least the size of any burst."""
    tails, heads = _jumps(graph)
    is_made = rows.is_recurrent[tails] & rows.is_recurrent[heads]
    moves = rows.rank[heads[is_made]] - rows.rank[tails[is_made]]
    sizes = graph.bursts.size[rows.is_recurrent[graph.bursts.source] & rows.is_recurrent[graph.bursts.target]]
    return -int(moves.min(initial=-1)), int(max(moves.max(initial=1), sizes.max(initial=1)))


def stationary_bursts(graph: Graph, rows: StationaryRows, band: tuple[int, int], room: int) -> StationaryBursts:
    """With `room` for so many ranks."""
    source, target, reaction, size = selected(graph.bursts, rows.is_recurrent[graph.bursts.source])
    number = np.cumsum([one.size is not None for one in graph.lattice.model.reactions]) - 1
    rank, move, is_made = rows.rank[source], rows.rank[target] - rows.rank[source], rows.is_recurrent[target]
    sizes = np.full((room, number[-1] + 1, sum(band) + 1), -1, np.int32)
    sizes[rank[is_made], number[reaction[is_made]], band[0] + move[is_made]] = size[is_made]
    # The sizes of one burst from one state are consecutive, and the last may reach the rim.
    goes_on = (np.diff(source, append=-1) == 0) & (np.diff(reaction, append=-1) == 0)
    is_edge = is_made & goes_on & np.roll(~is_made & ~goes_on, -1)
    landing = np.full(sizes.shape[:2], NO_LANDING, np.int32)
    landing[rank[is_edge], number[reaction[is_edge]]] = move[is_edge]
    return StationaryBursts(sizes, landing)


def narrowed(graph: Graph, read_high: np.ndarray) -> np.ndarray | None:
    """Ceilings [step, coordinate] that shorten the long stationary sets, which most parameter sets do not need.

    Where the rates are linear in the counts no law has a valley, so the new edge shows all that lies beyond it.
    """
    steps, model = graph.lattice.steps, graph.lattice.model
    is_main_cost = model.stationary and (model.has_bursts or not steps.duration.any())
    if not (is_main_cost and all(one.is_linear_in(model.species) for one in model.reactions)):
        return None
    low, high = graph.inside.box(steps.count)
    rows = np.flatnonzero(steps.kind == Kind.STATIONARY)
    axis, length = (high - low).argmax(axis=1)[rows], (high - low).max(axis=1)[rows]
    first_counts, read = (counts - low[rows, axis] for counts in (high[rows - 1, axis], read_high[rows, axis]))
    shorter = np.maximum(length // NARROWING, np.maximum(READ_MARGIN * read, first_counts))
    if not (is_cut := (length > LONG_SET) & (2 * shorter < length)).any():
        return None
    ceiling = np.full(low.shape, NO_BOUND)
    ceiling[rows[is_cut], axis[is_cut]] = (low[rows, axis] + shorter)[is_cut]
    return ceiling


def _drifts(graph: Graph, rows: np.ndarray, axis: int, far: np.ndarray, thetas: np.ndarray) -> np.ndarray:
    """[scale, row, lane]: the mean rate of change of one count, in these states with that count moved to `far`."""
    network, steps, (_, step, counts) = graph.lattice.network, graph.lattice.steps, selected(graph.inside, rows)
    values = network.values_at(thetas, steps.series[step], counts, steps.context[step]) | {
        network.names[axis]: far[..., None]
    }
    rates = network.mean_rates(values)
    return np.broadcast_to(
        np.tensordot(network.species_change[: len(rates), axis], rates, 1), (*far.shape, len(thetas))
    )


def _only_decays(graph: Graph, axis: int, drift: np.ndarray) -> bool:
    """Whether a count that other species drive up has no feedback, on them or on itself, that could hold it there.

    Then its law has no valley, and the edge shows all that lies beyond. A gene with short bursts is the usual case: it
    drifts towards a huge count while it is on, and never gets near.
    """
    for move in graph.lattice.model.reactions:
        changes_others = np.delete(move.change, axis).any() or (move.size and np.delete(move.unit, axis).any())
        if changes_others and (move.reactants[axis] or graph.lattice.network.names[axis] in move.names):
            return False
    own = graph.inside.counts[graph.lattice.steps.kind[graph.inside.step] == Kind.STATIONARY]
    return bool(np.ptp(np.delete(own, axis, axis=1), axis=0).any() and (np.diff(drift, axis=0) < 0).all())


class FarReach(NamedTuple):
    low: np.ndarray  # [step, coordinate, lane]: the box that holds every stable state which the drift shows
    high: np.ndarray
    runaway: np.ndarray  # [lane]: a count that drifts outwards however large it is, beyond a wide set; or -1


def far_reach(graph: Graph, log_law: np.ndarray, thetas: np.ndarray) -> FarReach:
    """A deep valley would hide a further stable state from the edge. `log_law` is [state inside, lane]."""
    steps, (_, step, counts) = graph.lattice.steps, graph.inside
    box, (tails, heads) = graph.inside.box(steps.count), _jumps(graph)
    low, high = (np.repeat(x[..., None], len(thetas), axis=2) for x in box)
    runaway, is_due = np.full(len(thetas), -1), (steps.kind[step] == Kind.STATIONARY) & (log_law > -np.inf).any(axis=1)
    for axis, is_upper in np.ndindex(len(graph.lattice.model.species), 2):
        face, outward = box[is_upper][:, axis], 2 * is_upper - 1
        # Only the states from which a jump crosses the face: those that linger there on their way back would mask them.
        rows = np.unique(tails[outward * (graph.states.counts[heads, axis] - face[step[tails]]) > 0])
        rows = rows[is_due[rows] & (counts[rows, axis] == face[step[rows]])]
        if not len(rows):
            continue
        own, owner = np.unique(step[rows], return_inverse=True)
        far = (
            np.ceil((face[own] + 1) * FAR_SCALES[:, None])
            if is_upper
            else np.floor((face[own] - 1) / FAR_SCALES[:, None])
        )
        by_state, log_weights = _drifts(graph, rows, axis, far[:, owner], thetas), np.maximum(log_law[rows], -1e300)
        weights = np.exp(log_weights - reduced_by(np.maximum, owner, log_weights, len(own), 0.0)[owner])
        drift = reduced_by(np.add, owner, np.moveaxis(by_state * weights, 0, -1), len(own), 0.0)
        is_outward = drift >= 0 if is_upper else drift < 0
        is_endless = is_outward[..., -1] & bool(is_upper)
        runaway[(is_endless & (face - box[0][:, axis] > RUNAWAY_WIDTH)[own, None]).any(axis=0)] = axis
        if not (is_upper and _only_decays(graph, axis, by_state)):
            last = np.minimum(len(FAR_SCALES) - is_outward[..., ::-1].argmax(axis=2), len(FAR_SCALES) - 1)
            reach = np.take_along_axis(far.T, last, axis=1)
            (low, high)[is_upper][own, axis] = np.where(is_outward.any(axis=2) & ~is_endless, reach, face[own, None])
    return FarReach(low, high, runaway)


def has_no_law(graph: Graph, thetas: np.ndarray) -> np.ndarray:
    """[row of thetas]: some count still drifts outwards far beyond the set, in every state at its edge."""
    steps, (_, step, counts), found = graph.lattice.steps, graph.inside, np.zeros(len(thetas), bool)
    high = graph.inside.box(steps.count)[1]
    for axis in range(len(graph.lattice.model.species) * bool(len(thetas))):
        rows = np.flatnonzero(
            (steps.kind[step] == Kind.STATIONARY) & (counts[:, axis] == high[step, axis]) & graph.at_edge
        )
        drift = _drifts(graph, rows, axis, FAR_SCALES[-1] * counts[None, rows, axis], thetas)[0]
        is_outward = (drift > 0) & (counts[rows, axis, None] > 0)
        found |= reduced_by(np.logical_and, step[rows], is_outward, steps.count, False).any(axis=0)
    return found


def no_law(species: str) -> ModelError:
    return ModelError(
        f"stationary = true, but at these parameters the process has no stationary law: {species} grows without end. "
        f"Add a reaction that removes it faster than it is made. {REMEDY}"
    )
