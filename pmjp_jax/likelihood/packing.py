"""Lay blocks side by side in tiles of one size, so that a single compiled solve serves them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..spaces.flows import series_length

_STEP_OVERHEAD = 32  # the fixed cost of a step, in states
_CACHED_STATES = 1200  # a tile of 32 lanes that is larger no longer fits a typical second-level cache


class Packing(NamedTuple):
    tile_size: int
    first_tile: list[int]  # per track; its later stages lie in the tiles that follow
    jumps: np.ndarray  # per tile: the uniformisation rate, which its blocks share

    @property
    def work(self) -> float:
        return (self.tile_size + _STEP_OVERHEAD) * sum(map(series_length, self.jumps))


def pack(sizes: Sequence[np.ndarray], jumps: Sequence[np.ndarray], levels: Sequence[int], dense: bool) -> Packing:
    """The cheapest of a few tile sizes. `sizes` and `jumps` hold, per track, a value for each stage."""
    largest, total = max(int(size.max()) for size in sizes), sum(int(size.max()) for size in sizes)
    # Low levels first, so that a low draw skips whole tiles; then like rates together.
    order = sorted(range(len(sizes)), key=lambda track: (levels[track], -len(sizes[track]), -jumps[track].max()))
    if dense:
        return _first_fit(largest, order, sizes, jumps)
    candidates = {round(largest * factor) for factor in (1, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 3)}
    candidates |= {-(-total // parts) + slack for parts in (1, 2, 3, 4, 8, 16) for slack in (0, largest // 3)}
    packings = [_first_fit(size, order, sizes, jumps) for size in sorted(candidates) if largest <= size <= total]
    return min(packings, key=lambda packing: packing.work * (1.0 if packing.tile_size <= _CACHED_STATES else 1.3))


def _first_fit(tile_size: int, order: list[int], sizes: Sequence[np.ndarray], jumps: Sequence[np.ndarray]) -> Packing:
    capacity = sum(map(len, sizes))
    room, tile_jumps = np.full(capacity, tile_size), np.zeros(capacity)
    first_tile, used = [0] * len(sizes), 0
    for track in order:
        length = len(sizes[track])
        fits = np.ones(used + 1, bool)
        for offset, size in enumerate(sizes[track]):
            fits &= room[offset : offset + used + 1] >= size
        first_tile[track] = first = int(fits.argmax())
        span = slice(first, first + length)
        room[span] -= sizes[track]
        tile_jumps[span] = np.maximum(tile_jumps[span], jumps[track])
        used = max(used, first + length)
    return Packing(tile_size, first_tile, tile_jumps[:used])
