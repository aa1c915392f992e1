"""Lay blocks side by side in tiles of one size, so that a single compiled solve serves them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..spaces.costs import series_length

_STEP_OVERHEAD = 32  # the fixed cost of a step, in states
_CACHED_STATES = (600, 2000)  # over this range, a tile of 32 lanes outgrows a typical second-level cache
_WORTH_COMPILING = 5e9  # the work that one more size must save, over all uses


class Packing(NamedTuple):
    tile_size: int
    first_tile: list[int]  # per track; its later stages lie in the tiles that follow
    jumps: np.ndarray  # per tile: the uniformisation rate, which its blocks share
    used: np.ndarray  # per tile
    sizes: tuple[int, ...]  # for which a solve is compiled; the last is the tile size

    @property
    def work(self) -> float:
        solved = np.array(self.sizes)[np.searchsorted(self.sizes, self.used)]
        return float((solved + _STEP_OVERHEAD) @ [series_length(jumps) for jumps in self.jumps])


def rounded(length: int) -> int:
    """Lengths are padded a little, so that similar problems share a compiled program."""
    return max(length, 1) if length <= 4 else -(-length // 16) * 16


def pack(
    sizes: Sequence[np.ndarray], jumps: Sequence[np.ndarray], levels: Sequence[int], dense: bool, uses: float
) -> Packing:
    """The cheapest of a few tile sizes. `sizes` and `jumps` hold, per track, a value for each stage.

    `uses` is about how many likelihoods will be computed.
    """
    largest, total = max(int(size.max()) for size in sizes), sum(int(size.max()) for size in sizes)
    # Low levels first, so that a low draw skips whole tiles; then like rates together.
    order = sorted(range(len(sizes)), key=lambda track: (levels[track], -len(sizes[track]), -jumps[track].max()))
    if dense:
        return _first_fit(-(-largest // 4) * 4, order, sizes, jumps)
    candidates = {round(largest * factor) for factor in (1, 1.05, 1.1, 1.16, 1.23, 1.3, 1.4, 1.5, 1.65, 1.8, 2, 3)}
    candidates |= {-(-total // parts) + slack for parts in (1, 2, 3, 4, 8, 16) for slack in (0, largest // 3)}
    packings = [
        _first_fit(size, order, sizes, jumps)
        for size in {rounded(min(max(size, largest), total)) for size in candidates}
    ]
    best = min(packings, key=lambda packing: packing.work * np.interp(packing.tile_size, _CACHED_STATES, (1.0, 1.4)))
    while len(best.sizes) < 5:
        smaller = np.unique(np.quantile(best.used, np.linspace(0, 1, 17), method="lower")).tolist()
        finer = min((best._replace(sizes=tuple(sorted({*best.sizes, size}))) for size in smaller), key=lambda p: p.work)
        if best.work - finer.work < max(_WORTH_COMPILING / uses, 0.05 * best.work):
            break
        best = finer
    return best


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
    return Packing(tile_size, first_tile, tile_jumps[:used], tile_size - room[:used], (tile_size,))
