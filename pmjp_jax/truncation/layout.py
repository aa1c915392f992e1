"""From state sets and their levels to a `Table`: each list is put in the order of its tiles and levels, and padded."""

from typing import Any

import numpy as np

from ..problem.intervals import Kind
from ..problem.rows import ragged, reduced_by, selected, stable_order
from ..solvers.chunks import chunk_length
from ..solvers.series import terms_for
from . import rooms
from .equilibrium import stationary_rows
from .graph import Graph, Links
from .packing import matrix_runs, tile_of
from .rooms import Rooms, all_padded, padded, room_for
from .table import EmissionRows, FactorRows, Formulas, Layout, Shape, Slots, Solves, StepRows, Table, Tiles, Workload

# A stationary law is not used if its mass at the edge of its set suggests a larger error in the log-likelihood.
MAX_STATIONARY_ERROR = 1e-3


class _Sorted:
    """A list in the order of its tiles, its levels, and then `within`. Rows above the rim's level are left out."""

    def __init__(self, tile: np.ndarray, level: np.ndarray, tiles: int, levels: int, within: Any = None) -> None:
        bins, rows = tile * (levels + 1) + level, np.flatnonzero(level <= levels)
        rows = rows if within is None else rows[np.argsort(within[rows])]
        self.order = rows[stable_order(bins[rows], tiles * (levels + 1))]
        counts = np.bincount(bins[rows], minlength=tiles * (levels + 1)).reshape(tiles, -1).cumsum(axis=1)
        self.inside, self.count = counts[:, -2], np.delete(counts, -2, axis=1)  # the top level's count has the rim
        self.first = np.cumsum(counts[:, -1]) - counts[:, -1]
        # Where each row now lies, in the list and in its tile. The extra entry maps -1 to itself.
        self.place, self.local = np.full((2, len(tile) + 1), -1)
        self.place[self.order] = np.arange(len(rows))
        self.local[self.order] = np.arange(len(rows)) - self.first[tile[self.order]]


def _lexical_rank(graph: Graph) -> np.ndarray:
    """[state]. In this order, a state's neighbours lie close to it in memory."""
    (_, step, counts), (low, high) = graph.states, graph.states.box(graph.lattice.steps.count)
    widths = np.maximum(high - low + 1, 1).max(axis=0).astype(float)
    return step * widths.prod() + (counts - low[step]) @ (np.cumprod(widths[::-1])[::-1] / widths)


class _Lists:
    """The four lists of a table, sorted and not yet padded. `level` is that of each state, the rim's included."""

    def __init__(self, graph: Graph, level: np.ndarray, levels: int, tile: np.ndarray) -> None:
        self.graph, self.level = graph, level
        steps, step, tiles, absent = graph.lattice.steps, graph.states.step, tile.max() + 1, levels + 1

        def level_of_link(source: np.ndarray, target: np.ndarray) -> np.ndarray:
            both = np.maximum(level[source], np.minimum(level[target], levels - 1))
            return np.where(level[target] == absent, absent, both)

        self.stationary = stationary_rows(graph, tile) if graph.lattice.model.stationary else None
        within = _lexical_rank(graph)
        if self.stationary:
            within = np.where(self.stationary.rank >= 0, self.stationary.rank, within)
        self.slots = _Sorted(tile[step], level, tiles, levels, within)

        self.burst_links = bursts = selected(graph.bursts, steps.duration[step[graph.bursts.source]] > 0)
        self.bursts = _Sorted(tile[step[bursts.source]], level_of_link(bursts.source, bursts.target), tiles, levels)
        emitting = graph.emissions.state
        self.emissions = _Sorted(tile[step[emitting]], level[emitting], tiles, levels, self.slots.place[emitting])
        leaving = emitting[graph.onward.source]
        self.onward = _Sorted(tile[step[leaving]], level_of_link(leaving, graph.onward.target), tiles, levels)

    def slot_rows(self) -> Slots:
        graph, local, inside = self.graph, self.slots.local, len(self.graph.inside.key)
        target, source = np.full((2, len(self.level), len(graph.target)), -1, np.int32)
        target[:inside] = local[graph.target.T]
        state, reaction = np.nonzero(target >= 0)
        source[graph.target[reaction, state], reaction] = local[state]
        enabled = np.vstack([graph.enabled.T, np.zeros((len(self.level) - inside, len(graph.enabled)), bool)])
        rows = Slots(1.0 * graph.states.counts, graph.states.step, self.level, enabled, source, target)
        return selected(rows, self.slots.order)

    def emission_rows(self) -> EmissionRows:
        state, factor = selected(self.graph.emissions, self.emissions.order)
        return EmissionRows(self.slots.local[state], factor)

    def burst_rows(self) -> Links:
        source, target, move, size = selected(self.burst_links, self.bursts.order)
        return Links(self.slots.local[source], self.slots.local[target], move, 1.0 * size)

    def onward_rows(self) -> Links:
        source, target, move, size = selected(self.graph.onward, self.onward.order)
        return Links(self.emissions.local[source], self.slots.local[target], move, 1.0 * size)


def _highest(tile: np.ndarray, by_step: np.ndarray) -> np.ndarray:
    """[tile]"""
    return reduced_by(np.maximum, tile, by_step, tile.max() + 1, 0)


def _tile_rows(lists: _Lists, levels: int, tile: np.ndarray, workload: Workload) -> Tiles:
    steps, run = lists.graph.lattice.steps, matrix_runs(lists.graph, lists.level, tile, workload)
    every = lists.slots, lists.bursts, lists.emissions, lists.onward
    use, kind = np.empty(len(run), int), _highest(tile, steps.kind)
    use[np.argsort(run, kind="stable")] = ragged(np.bincount(run))[1]
    # A lane must choose the same solver in all the tiles that share a matrix.
    least_jumps, surprise = (_highest(run[tile], 1.0 * x)[run] for x in (workload.least_jumps, workload.surprise))
    return Tiles(
        first=np.column_stack([x.first for x in every]),
        count=np.stack([x.count for x in every], axis=-1)[:, np.minimum(np.arange(room_for(levels, 4)), levels - 1)],
        inside=lists.slots.inside,
        kind=np.where(_highest(tile, steps.duration > 0), Kind.FLOW, np.where(kind < Kind.FLOW, kind, Kind.KICK)),
        series=_highest(tile, steps.series),
        least_jumps=least_jumps,
        surprise=surprise,
        may_square=_highest(tile, workload.is_stiff) | (not workload.shares_matrix.any()),
        use=use,
        uses=np.bincount(run)[run],
        pieces=_highest(tile, workload.pieces),
        substeps=_highest(tile, workload.substeps),
    )


def _step_rows(graph: Graph, workload: Workload) -> StepRows:
    steps, edges = graph.lattice.steps, workload.edges
    edges = edges[np.minimum(np.arange(room_for(workload.pieces.max(), 2, 2) + 1), len(edges) - 1)]
    rows = StepRows(steps.duration, steps.context, 1.0 * steps.start, steps.series, edges.T)
    return all_padded(rows, room_for(steps.count, 32, 2))


def _factor_rows(graph: Graph) -> FactorRows:
    steps, factors = graph.lattice.steps, graph.lattice.steps.factors
    room = room_for(len(factors.step) + 1, 256, 2)
    parent = np.where(steps.depth[factors.step] > 0, steps.onward[factors.step - 1], room - 1)
    cells = factors.multiplicity * (graph.lattice.is_frozen & steps.is_drawn)[factors.step]
    rows = FactorRows(factors.step, factors.reading, factors.context, parent, 1.0 * factors.multiplicity, 1.0 * cells)
    return all_padded(rows, room)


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
    steps, network, model = graph.lattice.steps, graph.lattice.network, graph.lattice.model
    tile, has_flow = tile_of(graph, workload, is_packed), bool(steps.duration.any())
    rim_level = np.where(with_rim & (steps.kind[graph.rim.step] >= Kind.FLOW), levels, levels + 1)
    lists = _Lists(graph, np.append(level, rim_level), levels, tile)
    tiles, step_rows = _tile_rows(lists, levels, tile, workload), _step_rows(graph, workload)

    # The solves of each tile, and the rows that the history needs for each.
    parts = np.where(tiles.kind == Kind.FLOW, tiles.pieces * tiles.substeps * (1 + network.needs_substeps), 1)
    (own, number), tile_strides = ragged(parts), -(-lists.slots.count[:, -1] // chunk_length()) * chunk_length()
    strides = tile_strides[own]
    solves = own, number, number == parts[own] - 1, np.cumsum(strides) - strides

    stationary_room, band, far_jumps = 0, (0, 0), None
    if lists.stationary:
        stationary_room, band, far_jumps = rooms.stationary_rooms(graph, tile, lists.stationary)
    room = Rooms(is_tight, rooms.CELL_ROOMS * stationary_room if stationary_room and not has_flow else np.inf)
    is_stiff = _highest(tile, workload.is_stiff) & (not workload.in_logs)
    peak_rate = _highest(tile, workload.peak_rate)
    dense_room = rooms.dense_room(lists.slots.count[is_stiff], peak_rate[is_stiff], tiles.uses[is_stiff], most_work)

    def tile_room(rows: _Sorted) -> int:
        needed = max(rows.count.max() + chunk_length() + 1, dense_room + 1, stationary_room)
        return room.holding(needed, rooms.LEAST_TILE_ROOM)

    shape = Shape(
        formulas=Formulas(network),
        series=int(steps.series.max()) + 1,
        in_logs=workload.in_logs,
        has_flow=has_flow,
        kicks=tuple(np.flatnonzero(steps.kick.any(axis=0)).tolist()),
        tile_room=tile_room(lists.slots),
        burst_room=tile_room(lists.bursts) * (model.has_bursts and has_flow),
        emission_room=max(tile_room(lists.emissions), tile_room(lists.slots)),
        dense_room=dense_room,
        stationary_room=stationary_room,
        stationary_band=band,
    )
    # One room for several lists, so that they do not each outgrow theirs at another time.
    slots, overhang = len(lists.slots.order), max(chunk_length(), stationary_room) + 1
    longest = max(slots, len(lists.emissions.order), min(strides.sum(), 2 * slots))
    total_room, step_room = room.holding(longest + overhang, rooms.LEAST_TOTAL_ROOM), len(step_rows.duration)
    least_links = max(total_room, rooms.LEAST_PULSE_ROOM * bool(model.pulses))
    burst_room = room.holding(len(lists.bursts.order) + chunk_length(), rooms.LEAST_TOTAL_ROOM)
    solve_room = room.holding(len(own), max(step_room, rooms.LEAST_SOLVE_ROOM))
    table = Table(
        slots=all_padded(lists.slot_rows(), total_room),
        bursts=all_padded(lists.burst_rows(), burst_room if shape.burst_room else 0),
        emissions=all_padded(lists.emission_rows(), total_room),
        onward=all_padded(lists.onward_rows(), room.holding(len(lists.onward.order) + chunk_length(), least_links)),
        stationary=lists.stationary and all_padded(selected(lists.stationary, lists.slots.order), total_room),
        stationary_bursts=far_jumps,
        steps=step_rows,
        factors=_factor_rows(graph),
        tiles=all_padded(tiles, step_room),
        solves=Solves(np.int32(len(own)), *(padded(x, solve_room) for x in solves)),
        constants=np.array(list(model.constants.values()), float),
        top=np.int32(levels - 1),
        depth=np.array(depth, float),
        most_work=np.float64(most_work),
        stationary_error=np.float64(stationary_error),
        shape=shape,
    )
    mean_jumps = np.hypot(_highest(tile, workload.rate), tiles.least_jumps / tiles.substeps) * ~is_stiff
    terms = terms_for(mean_jumps, depth[0] + tiles.surprise)
    tape_rows = room.for_tape(tile_strides, terms, shape.tile_room) if has_flow else 2 * chunk_length()
    history_rows = room.holding(strides.sum() + overhang, rooms.LEAST_HISTORY_ROOM)
    return Layout(table, graph, lists.slots.place[:-1], tile, history_rows, tape_rows, (terms * parts).max())
