"""The sizes to which a table's arrays are padded. A program is compiled for each, so there are only a few.

An array's *room* is its length, of which the first rows are in use. A least room times a power of 4 lets sets grow
without a new program, and costs little, since loops cover only the rows in use.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..solvers.chunks import chunk_length
from ..solvers.series import terms_for
from ..solvers.squaring import MAX_RATE, MAX_STATES, squaring_work
from .equilibrium import StationaryBursts, StationaryRows, band_of, stationary_bursts
from .graph import Graph
from .table import TYPICAL_DEPTH

LEAST_TILE_ROOM, LEAST_TOTAL_ROOM = 8192, 131072  # rows of one tile, and of them all
LEAST_HISTORY_ROOM = 65536  # less, since it is filled and copied at every call
LEAST_PULSE_ROOM = 2**19  # for the links from one tile to the next, where a pulse makes many from each state
LEAST_SOLVE_ROOM = 1024  # since rates that vary in time get more substeps as sets grow
TAPE_VECTORS = 16  # the adjoint has room for at least so many terms of a series
LARGE_ROOM = 2**18  # past this a power of 2, since memory then matters more than compiling does
DENSE_ROOMS = (16, 128, MAX_STATES)
# A step may be squared if that would pay at rates this many times those for which its set was grown.
STIFFNESS_HEADROOM = 4.0
# For the states of a stationary law, and for the reach of its bursts. Past the narrow band comes 4 times that.
LEAST_STATIONARY_ROOM, LARGE_BURST_ROOM, NARROW_BAND = 256, 1024, 4
CELL_ROOMS = 8  # times the room for a stationary law: enough for any list, where no time passes after it
_ALIGNMENT = 64  # bytes. On a CPU, JAX then uses an array where it lies, and its padding is never touched


def room_for(count: float, least: int, factor: int = 4) -> int:
    return least * factor ** int(np.ceil(np.log(max(count / least, 1.0)) / np.log(factor) - 1e-9))


def padded(array: np.ndarray, room: int) -> np.ndarray:
    """With zeros, which index a row that exists. Whole numbers become int32."""
    shape, dtype = (room, *array.shape[1:]), np.dtype(np.int32 if array.dtype.kind == "i" else array.dtype)
    memory = np.zeros(math.prod(shape) * dtype.itemsize + _ALIGNMENT, np.uint8)
    found = np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    found[: len(array)] = array
    return found


def all_padded(rows: Any, room: int) -> Any:
    return type(rows)(*(padded(np.asarray(field), room) for field in rows))


class Rooms(NamedTuple):
    is_tight: bool  # the table gets a program of its own, and will not grow
    ample: float  # no least room need be larger

    def holding(self, count: float, least: int) -> int:
        if self.is_tight:
            return room_for(count, 2 * chunk_length(), 2)
        return room_for(count, int(min(least, self.ample)), 2 if count > LARGE_ROOM else 4)

    def for_tape(self, strides: np.ndarray, terms: np.ndarray, tile_room: int) -> int:
        """With room for the root of a series' length in vectors, the adjoint computes each term only a few times."""
        rows = (np.maximum(strides, 1) * np.clip(np.sqrt(terms), 8, 100)).max()
        return self.holding(rows, min(TAPE_VECTORS * tile_room, 8 * LARGE_ROOM))


def dense_room(sizes: np.ndarray, peak_rate: np.ndarray, uses: np.ndarray, most_work: float) -> int:
    """For the stiff tiles, whose `sizes` are [tile, level]. One that has outgrown squaring needs no room."""
    rate, uses = STIFFNESS_HEADROOM * peak_rate[:, None], uses[:, None]
    is_affordable = squaring_work(sizes, 0.0, uses=uses) < most_work
    pays = squaring_work(sizes, np.minimum(rate, MAX_RATE), uses=uses) < sizes * terms_for(rate, TYPICAL_DEPTH)
    largest = sizes[is_affordable & (pays | (sizes <= DENSE_ROOMS[-2]))].max(initial=0)
    return min(room for room in (0, *DENSE_ROOMS) if room >= largest)


def stationary_rooms(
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
