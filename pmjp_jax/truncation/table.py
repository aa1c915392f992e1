"""The state sets and the steps as padded arrays, which is all that the compiled filter is given.

Chains whose sets are small are packed side by side, so that one solve serves them all. A *tile* holds the steps of such
a pack that have one depth, as one block-diagonal chain, and the tiles of a pack are consecutive. Within a tile each
list is sorted by level, so a level is a prefix. A *solve* is one matrix exponential on a tile: there are several to a
tile only where rates vary in time.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..precision import in_float64
from ..problem.intervals import Kind
from ..problem.network import Network
from ..problem.rows import latest, ragged, reduced_by, scrambled, selected
from ..solvers.chunks import chunk_length
from ..solvers.series import terms_for
from ..solvers.squaring import MAX_RATE, MAX_STATES, squaring_work
from .equilibrium import StationaryBursts, StationaryRows, band_of, stationary_bursts, stationary_rows
from .graph import Graph, Links
from .states import key_of

# Chains are packed until a tile costs this many state updates, beside which the fixed cost of a solve is small.
PACKED_WORK, PACKED_STATES = 2e4, 1000  # or holds this many states, which keeps it in the cache
PACKED_STIFF_STATES = 10  # the same for squaring. The last chain may add half as much, which the least room still holds
# A program has room for so many rows in a tile, and in all, times a power of 4. So few sizes are ever compiled.
LEAST_TILE_ROOM, LEAST_TOTAL_ROOM = 8192, 131072
LEAST_HISTORY_ROOM = 65536  # less, since it is filled and copied at every call
LEAST_PULSE_ROOM = 2**19  # for the links from one tile to the next, where a pulse makes many from each state
TAPE_VECTORS = 16  # the adjoint has room for at least so many terms of a series
LARGE_ROOM = 2**18  # past this a power of 2, since memory then matters more than compiling does
_DENSE_ROOMS = (16, 128, MAX_STATES)
# A step may be squared if that would pay at rates this many times those for which its set was grown.
STIFFNESS_HEADROOM = 4.0
# The same for the states of a stationary law, and for the reach of its bursts. Past the narrow band comes 4 times that.
LEAST_STATIONARY_ROOM, LARGE_BURST_ROOM, NARROW_BAND = 256, 1024, 4
CELL_ROOMS = 8  # times that: the least room for any list, where no time passes
# A stationary law is not used if its mass at the edge of its set suggests a larger error in the log-likelihood.
MAX_STATIONARY_ERROR = 1e-3
_ALIGNMENT = 64  # bytes. On a CPU, JAX then uses an array where it lies, and its padding is never touched
_TYPICAL_DEPTH = 12.0  # for sizing a series before its depth is known


class Workload(NamedTuple):
    """What solving each step takes, as found at the parameters for which the sets were grown. Arrays are [step]."""

    size: np.ndarray  # of its set. With `rate`, it decides the packing, which is then the same at every level
    rate: np.ndarray  # the largest exit rate times the duration, at a typical parameter set
    peak_rate: np.ndarray  # the same at the fastest so far
    is_stiff: np.ndarray  # whether squaring may cost less than the series
    shares_matrix: np.ndarray  # with the steps that are like it, which then all have the same set
    least_jumps: np.ndarray  # that a path must make. The substeps of a piece share them
    surprise: np.ndarray  # nats by which the series must go deeper, since the readings favour what is unlikely
    pieces: np.ndarray  # where rates vary in time
    substeps: np.ndarray  # in each piece
    edges: np.ndarray  # [edge, step]: of the pieces, unless they depend on the unknowns
    read_high: np.ndarray  # [coordinate, step]: in a stationary step, the greatest counts that the readings need
    in_logs: bool

    def of_steps(self, steps: np.ndarray) -> "Workload":
        return Workload._make([*(field[..., steps] for field in self[:-1]), self.in_logs])


class Slots(NamedTuple):
    """The states, tile by tile. A neighbour is numbered within the tile, or is -1."""

    counts: Any  # [slot, coordinate]
    step: Any
    level: Any  # the lowest that holds it. The rim is above the top
    enabled: Any  # [slot, reaction]
    source: Any  # [slot, reaction]: the state before that jump
    target: Any  # [slot, reaction]: and after it


class EmissionRows(NamedTuple):
    slot: Any  # within its tile
    factor: Any


class StepRows(NamedTuple):
    duration: Any
    context: Any  # [step, name]
    start: Any  # [step, coordinate]
    series: Any
    edges: Any  # [step, edge]


class FactorRows(NamedTuple):
    step: Any
    reading: Any  # [factor, column]
    context: Any  # [factor, name]
    parent: Any  # the factor that leads to its step, or the last row, which is spare
    multiplicity: Any
    cells: Any  # for the random first counts of a stationary start: the series that have them


class Tiles(NamedTuple):
    first: Any  # [tile, list]: its first row among the slots, the bursts, the emissions and the onward links
    count: Any  # [tile, level, list]. The top level includes the rim
    inside: Any  # the slots before the rim
    kind: Any  # START, STATIONARY, FLOW if time passes in any of its steps, and otherwise KICK
    series: Any
    least_jumps: Any
    surprise: Any
    may_square: Any  # any tile may, unless it would overwrite a matrix that others share
    use: Any  # its number among the stiff tiles in a row that have the same generator, and so share its exponential
    uses: Any
    pieces: Any
    substeps: Any


class Solves(NamedTuple):
    count: Any
    tile: Any
    number: Any  # within its tile
    is_last: Any
    history: Any  # the row at which the filter's history holds its start


class Formulas:
    """A network, equal to any other with the same formulas whatever its priors and the values of its constants."""

    def __init__(self, network: Network) -> None:
        self.network, model = network, network.model
        names = model.species, model.unknowns, model.series_unknowns, tuple(model.constants), network.context
        self._identity = *names, model.moves, tuple(model.initial.values()), network.laws, tuple(network.counters)
        self._hash = hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulas) and self._identity == other._identity

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return "Formulas()"


class Shape(NamedTuple):
    """What a program is compiled for, beyond the shapes of the arrays. A room of 0 leaves that part out of it."""

    formulas: Formulas
    series: int  # with parameters of their own, or else 1
    in_logs: bool
    has_flow: bool  # time passes in some step
    kicks: tuple[int, ...]  # the moves that happen in kicks
    tile_room: int
    burst_room: int
    emission_room: int
    dense_room: int
    stationary_room: int
    stationary_band: tuple[int, int]  # how far a jump may go down and up the order of a stationary step's states


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    slots: Slots
    bursts: Links  # between slots of one tile
    emissions: EmissionRows
    onward: Links  # from an emission of one tile to a slot of the next
    stationary: StationaryRows | None
    stationary_bursts: StationaryBursts | None
    steps: StepRows
    factors: FactorRows
    tiles: Tiles
    solves: Solves
    constants: Any
    top: Any  # the highest level
    depth: Any  # a series at level l leaves out a Poisson tail below exp(-depth[0] - l * depth[1])
    most_work: Any  # state updates, past which a parameter set is given up
    stationary_error: Any  # past which a stationary law is not used
    shape: Shape = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A table, with what the host needs to read the filter's results."""

    table: Table
    graph: Graph
    slot: np.ndarray  # [state of the graph], or -1 if it is not in the table
    tile: np.ndarray  # [step]
    history_rows: int
    tape_rows: int
    typical_terms: float  # of the longest series, over a whole step
    narrower: Callable[[], "Layout | None"] = lambda: None  # the same on shorter stationary sets: see `narrowed`

    @functools.cached_property
    def by_width(self) -> list["Layout"]:
        """Ending in itself. Each parameter set is solved on the first in which its stationary laws are settled."""
        narrower = self.narrower()
        return [*(narrower.by_width if narrower else []), self]

    @functools.cached_property
    def on_device(self) -> Table:
        return in_float64(jax.device_put)(self.table)


def room_for(count: float, least: int, factor: int = 4) -> int:
    return least * factor ** int(np.ceil(np.log(max(count / least, 1.0)) / np.log(factor) - 1e-9))


def padded(array: np.ndarray, room: int) -> np.ndarray:
    """With zeros, which index a row that exists. Whole numbers become int32."""
    shape, dtype = (room, *array.shape[1:]), np.dtype(np.int32 if array.dtype.kind == "i" else array.dtype)
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    found = np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    found[: len(array)] = array
    return found


def _all_padded(rows: Any, room: int) -> Any:
    return type(rows)(*(padded(np.asarray(field), room) for field in rows))


def _tile_of(graph: Graph, workload: Workload, is_packed: bool) -> np.ndarray:
    """[step]. Chains that are alike in cost are packed together, since a tile runs as long as its fastest block."""
    steps = graph.lattice.steps

    def highest(values: np.ndarray) -> np.ndarray:
        return reduced_by(np.maximum, steps.chain, values, steps.chains, 0)

    terms = terms_for(np.hypot(workload.rate, workload.least_jumps), _TYPICAL_DEPTH)
    is_stiff, lengths = highest(workload.is_stiff), np.bincount(steps.chain)
    share = np.where(
        is_stiff,
        highest(workload.size) / PACKED_STIFF_STATES,
        highest(workload.size * np.maximum(terms, PACKED_WORK / PACKED_STATES)) / PACKED_WORK,
    )
    apart = [highest(x) for x in (steps.series, steps.kind == Kind.STATIONARY, workload.pieces * workload.substeps)]
    family = highest(np.where(workload.shares_matrix, graph.lattice.family + 1, 0))
    order = np.lexsort((highest(terms), lengths > 2, family, is_stiff, *apart))
    share = np.where(is_packed & (share < 0.5) & (family == 0), share, 1.0)[order]
    kinds = np.column_stack([*apart, is_stiff])[order]
    opens = (np.diff(kinds, axis=0, prepend=-1) != 0).any(axis=1) | (share == 1) | np.roll(share == 1, 1)
    pack = np.empty(steps.chains, int)
    pack[order] = np.cumsum(opens | (np.diff(np.floor(np.cumsum(share)), prepend=0) > 0)) - 1
    depths = reduced_by(np.maximum, pack, lengths, pack.max() + 1, 0)
    return (np.cumsum(depths) - depths)[pack[steps.chain]] + steps.depth


def _runs(graph: Graph, level: np.ndarray, tile: np.ndarray, workload: Workload) -> np.ndarray:
    """[tile]: numbers them so that stiff ones in a row are equal if they have the same states, levels and rates."""
    (_, step, counts), tiles = graph.states, tile.max() + 1
    if not workload.shares_matrix.any():
        return np.arange(tiles)
    family = np.where(workload.shares_matrix, graph.lattice.family, -1 - np.arange(len(tile)))
    digests = reduced_by(
        np.add, tile[step], scrambled(scrambled(key_of(family[step], counts)) + scrambled(level)), tiles, 0
    )
    stiff, run = np.unique(tile[workload.is_stiff]), np.arange(tiles)
    run[stiff] = stiff[latest(np.append(True, digests[stiff[1:]] != digests[stiff[:-1]]))]
    return run


def _dense_room(sizes: np.ndarray, peak_rate: np.ndarray, uses: np.ndarray, most_work: float) -> int:
    """For the stiff tiles, whose `sizes` are [tile, level]. One that has outgrown squaring needs no room."""
    rate, uses = STIFFNESS_HEADROOM * peak_rate[:, None], uses[:, None]
    is_affordable = squaring_work(sizes, 0.0, uses=uses) < most_work
    pays = squaring_work(sizes, np.minimum(rate, MAX_RATE), uses=uses) < sizes * terms_for(rate, _TYPICAL_DEPTH)
    largest = sizes[is_affordable & (pays | (sizes <= _DENSE_ROOMS[-2]))].max(initial=0)
    return min(room for room in (0, *_DENSE_ROOMS) if room >= largest)


def _stationary_rooms(
    graph: Graph, tile: np.ndarray, rows: StationaryRows
) -> tuple[int, tuple[int, int], StationaryBursts | None]:
    """The room for the states of one tile, the band, and the bursts laid out in that band."""

    def room(count: int) -> int:
        is_costly = count > LARGE_BURST_ROOM and graph.lattice.model.has_bursts  # each state then pays for the room
        return room_for(count, LEAST_STATIONARY_ROOM, 2 if is_costly else 4)

    def reach(count: int) -> int:
        return room_for(count, 1 if count <= NARROW_BAND else 4 * NARROW_BAND, 2)

    (down, up), ranked = band_of(graph, rows), rows.rank >= 0
    states = room(np.bincount(tile[graph.states.step[ranked]]).max())
    if not graph.lattice.model.has_bursts:
        return states, (reach(down), reach(up)), None
    states = max(states, room(up))
    band = reach(down), states
    return states, band, stationary_bursts(graph, rows, band, max(states, room(ranked.sum())))


class _Sorted:
    """A list in the order of its tiles and levels."""

    def __init__(self, tile: np.ndarray, level: np.ndarray, tiles: int, levels: int, within: Any = None) -> None:
        bins, rows = tile * (levels + 1) + level, np.flatnonzero(level <= levels)
        rows = rows if within is None else rows[np.argsort(within[rows])]
        narrow = bins[rows].astype(np.min_scalar_type(tiles * (levels + 1)))  # which sorts in linear time
        self.order = rows[np.argsort(narrow, kind="stable")]
        counts = np.bincount(bins[rows], minlength=tiles * (levels + 1)).reshape(tiles, -1).cumsum(axis=1)
        self.inside, self.count = counts[:, -2], np.delete(counts, -2, axis=1)
        self.first = np.cumsum(counts[:, -1]) - counts[:, -1]
        self.place, self.local = np.full((2, len(tile) + 1), -1)  # the extra entry maps -1 to itself
        self.place[self.order] = np.arange(len(rows))
        self.local[self.order] = np.arange(len(rows)) - self.first[tile[self.order]]


def lay_out(
    graph: Graph,
    level: np.ndarray,
    levels: int,
    workload: Workload,
    depth: tuple[float, float],
    most_work: float,
    *,
    with_rim: bool = False,
    is_packed: bool = True,
    is_tight: bool = False,
    stationary_error: float = MAX_STATIONARY_ERROR,
) -> Layout:
    """`level` is that of each state inside the graph. A table that `is_tight` is for a program of its own."""

    def room(count: float, least: int) -> int:
        if is_tight:
            return room_for(count, 2 * chunk_length(), 2)
        if stationary_room and not has_flow:  # such cells are often one table of thousands, and all else is small
            least = min(least, CELL_ROOMS * stationary_room)
        return room_for(count, least, 2 if count > LARGE_ROOM else 4)

    steps, network, model, inside = graph.lattice.steps, graph.lattice.network, graph.lattice.model, len(level)
    tile, (_, step, counts) = _tile_of(graph, workload, is_packed), graph.states
    tiles, absent = tile.max() + 1, levels + 1
    level = np.append(level, np.where(with_rim & (steps.kind[graph.rim.step] >= Kind.FLOW), levels, absent))

    def highest(values: np.ndarray) -> np.ndarray:
        return reduced_by(np.maximum, tile, values, tiles, 0)

    def level_of(source: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.where(
            level[target] == absent, absent, np.maximum(level[source], np.minimum(level[target], levels - 1))
        )

    # Neighbours lie close together in memory if the states of a step are in lexical order.
    low, high = graph.states.box(steps.count)
    widths = np.maximum(high - low + 1, 1).max(axis=0).astype(float)
    within = step * widths.prod() + (counts - low[step]) @ (np.cumprod(widths[::-1])[::-1] / widths)
    stationary, stationary_room, band, far_jumps = None, 0, (0, 0), None
    if model.stationary:
        stationary = stationary_rows(graph, tile)
        within = np.where(stationary.rank >= 0, stationary.rank, within)
        stationary_room, band, far_jumps = _stationary_rooms(graph, tile, stationary)
    bursts, has_flow = selected(graph.bursts, steps.duration[step[graph.bursts.source]] > 0), bool(steps.duration.any())
    slots = _Sorted(tile[step], level, tiles, levels, within)
    in_bursts = _Sorted(tile[step[bursts.source]], level_of(bursts.source, bursts.target), tiles, levels)
    emitting, (emission, following, *_) = graph.emissions.state, graph.onward
    emissions = _Sorted(tile[step[emitting]], level[emitting], tiles, levels, slots.place[emitting])
    onward = _Sorted(tile[step[emitting[emission]]], level_of(emitting[emission], following), tiles, levels)
    lists = slots, in_bursts, emissions, onward

    target, source = np.full((2, len(level), len(graph.target)), -1, np.int32)
    target[:inside] = slots.local[graph.target.T]
    state, reaction = np.nonzero(target >= 0)
    source[graph.target[reaction, state], reaction] = slots.local[state]
    enabled = np.vstack([graph.enabled.T, np.zeros((len(level) - inside, len(graph.enabled)), bool)])

    pieces, substeps, moves = highest(workload.pieces), highest(workload.substeps), highest(steps.duration > 0)
    parts = np.where(moves, pieces * substeps * (1 + network.needs_substeps), 1)
    own, number = ragged(parts)
    strides = -(-slots.count[:, -1] // chunk_length()) * chunk_length()
    is_stiff, run = highest(workload.is_stiff) & (not workload.in_logs), _runs(graph, level, tile, workload)
    dense_room = _dense_room(
        slots.count[is_stiff], highest(workload.peak_rate)[is_stiff], np.bincount(run)[run[is_stiff]], most_work
    )

    def tile_room(rows: _Sorted) -> int:
        return room(max(rows.count.max() + chunk_length() + 1, dense_room + 1, stationary_room), LEAST_TILE_ROOM)

    shape = Shape(
        Formulas(network),
        int(steps.series.max()) + 1,
        workload.in_logs,
        has_flow,
        tuple(np.flatnonzero(steps.kick.any(axis=0)).tolist()),
        tile_room(slots),
        tile_room(in_bursts) * (model.has_bursts and has_flow),
        max(tile_room(emissions), tile_room(slots)),
        dense_room,
        stationary_room,
        band,
    )
    # One room for several lists, so that they do not each outgrow theirs at another time.
    longest = max(len(slots.order), len(emissions.order), min(strides[own].sum(), 2 * len(slots.order)))
    total_room = room(longest + max(chunk_length(), stationary_room) + 1, LEAST_TOTAL_ROOM)
    link_rows = room(len(onward.order) + chunk_length(), max(total_room, LEAST_PULSE_ROOM * bool(model.pulses)))
    burst_rows = room(len(in_bursts.order) + chunk_length(), LEAST_TOTAL_ROOM)
    factors, step_room = steps.factors, room_for(steps.count, 32, 2)
    factor_room = room_for(len(factors.step) + 1, 256, 2)
    parent = np.where(steps.depth[factors.step] > 0, steps.onward[factors.step - 1], factor_room - 1)
    cells = factors.multiplicity * (graph.lattice.is_frozen & steps.is_drawn)[factors.step]
    kind = np.where(moves, Kind.FLOW, np.where(highest(steps.kind) < Kind.FLOW, highest(steps.kind), Kind.KICK))
    by_level = np.stack([x.count for x in lists], axis=-1)[:, np.minimum(np.arange(room_for(levels, 4)), levels - 1)]
    edges = workload.edges[np.minimum(np.arange(room_for(pieces.max(), 2, 2) + 1), len(workload.edges) - 1)]
    # A lane must choose the same solver throughout a run.
    use = np.empty(tiles, int)
    use[np.argsort(run, kind="stable")] = ragged(np.bincount(run))[1]
    least_jumps, surprise = (
        reduced_by(np.maximum, run[tile], 1.0 * x, tiles, 0)[run] for x in (workload.least_jumps, workload.surprise)
    )
    may_square = is_stiff | (not workload.shares_matrix.any())
    tile_rows = Tiles(
        np.column_stack([x.first for x in lists]), by_level, slots.inside, kind, highest(steps.series),
        least_jumps, surprise, may_square, use, np.bincount(run)[run], pieces, substeps,
    )  # fmt: skip
    solves = own, number, number == parts[own] - 1, np.cumsum(strides[own]) - strides[own]

    def links(rows: Links, order: _Sorted, sources: _Sorted, length: int) -> Links:
        rows = selected(rows, order.order)
        return _all_padded(
            Links(sources.local[rows.source], slots.local[rows.target], rows.move, 1.0 * rows.size), length
        )

    table = Table(
        _all_padded(selected(Slots(1.0 * counts, step, level, enabled, source, target), slots.order), total_room),
        links(bursts, in_bursts, slots, burst_rows if shape.burst_room else 0),
        _all_padded(selected(EmissionRows(slots.local[emitting], graph.emissions.factor), emissions.order), total_room),
        links(graph.onward, onward, emissions, link_rows),
        stationary and _all_padded(selected(stationary, slots.order), total_room),
        far_jumps,
        _all_padded(StepRows(steps.duration, steps.context, 1.0 * steps.start, steps.series, edges.T), step_room),
        _all_padded(
            FactorRows(factors.step, factors.reading, factors.context, parent, 1.0 * factors.multiplicity, 1.0 * cells),
            factor_room,
        ),
        _all_padded(tile_rows, step_room),
        Solves(np.int32(len(own)), *(padded(x, room(len(own), max(step_room, 1024))) for x in solves)),
        np.array(list(model.constants.values()), float),
        np.int32(levels - 1),
        np.array(depth, float),
        np.float64(most_work),
        np.float64(stationary_error),
        shape,
    )
    # With room for the root of a series' length in vectors, the adjoint computes each term only a few times.
    terms = terms_for(
        np.hypot(highest(workload.rate), least_jumps / substeps) * ~is_stiff, depth[0] + tile_rows.surprise
    )
    tape_rows = room(
        (np.maximum(strides, 1) * np.clip(np.sqrt(terms), 8, 100)).max() if has_flow else chunk_length(),
        1 if is_tight or not has_flow else min(TAPE_VECTORS * shape.tile_room, 8 * LARGE_ROOM),
    )
    history_rows = room(strides[own].sum() + max(chunk_length(), stationary_room) + 1, LEAST_HISTORY_ROOM)
    return Layout(table, graph, slots.place[:-1], tile, history_rows, tape_rows, (terms * parts).max())
