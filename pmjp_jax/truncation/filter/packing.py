"""Lay state sets side by side in tiles of one size, so that a single compiled solve serves them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...solvers.costs import series_length
from . import costs


class Packing(NamedTuple):
    tile_size: int
    first_tile: list[int]  # per segment group; its later intervals lie in the tiles that follow
    jumps: np.ndarray  # per tile: the uniformisation rate, which its state sets share
    used: np.ndarray  # per tile
    sizes: tuple[int, ...]  # for which a solve is compiled; the last is the tile size

    @property
    def work(self) -> float:
        solved = np.array(self.sizes)[np.searchsorted(self.sizes, self.used)]
        return float((solved + costs.STEP_OVERHEAD) @ series_length(self.jumps))


def rounded(length: int) -> int:
    """Lengths are padded a little, so that similar problems share a compiled program."""
    return max(length, 1) if length <= 4 else -(-length // 16) * 16


def pack(
    sizes: Sequence[np.ndarray],
    jumps: Sequence[np.ndarray],
    levels: Sequence[int],
    dense: bool,
    uses: float,
    labels: Sequence[np.ndarray],
) -> Packing:
    """The cheapest of a few tile sizes. `sizes` and `jumps` hold, per segment group, a value for each interval.

    `uses` is about how many likelihoods will be computed. Sets share a tile only if they have the same of `labels`.
    """
    largest, total = max(int(size.max()) for size in sizes), sum(int(size.max()) for size in sizes)
    # Low levels first, so that a low draw skips whole tiles; then like rates together.
    order = sorted(range(len(sizes)), key=lambda group: (levels[group], -len(sizes[group]), -jumps[group].max()))
    if dense:
        return _first_fit(-(-largest // 4) * 4, order, sizes, jumps, labels)
    candidates = {round(largest * factor) for factor in costs.TILE_FACTORS}
    candidates |= {-(-total // parts) + slack for parts in (1, 2, 3, 4, 8, 16) for slack in (0, largest // 3)}
    by_label = np.bincount(np.concatenate(labels), np.concatenate(sizes))
    candidates |= {int(by_label.max())} if np.count_nonzero(by_label) > 1 else set()
    packings = [
        _first_fit(size, order, sizes, jumps, labels)
        for size in {rounded(min(max(size, largest), total)) for size in candidates}
    ]
    best = min(
        packings,
        key=lambda packing: packing.work * np.interp(packing.tile_size, costs.CACHED_STATES, costs.CACHE_SLOWDOWN),
    )
    while len(best.sizes) < costs.MOST_SIZES:
        smaller = np.unique(np.quantile(best.used, np.linspace(0, 1, 17), method="lower")).tolist()
        finer = min((best._replace(sizes=tuple(sorted({*best.sizes, size}))) for size in smaller), key=lambda p: p.work)
        if best.work - finer.work < max(costs.WORTH_COMPILING / uses, costs.WORTH_A_SIZE * best.work):
            break
        best = finer
    return best


def _first_fit(
    tile_size: int,
    order: list[int],
    sizes: Sequence[np.ndarray],
    jumps: Sequence[np.ndarray],
    labels: Sequence[np.ndarray],
) -> Packing:
    capacity = sum(map(len, sizes))
    room, tile_jumps = np.full(capacity, tile_size), np.zeros(capacity)
    first_tile, used, taken = [0] * len(sizes), 0, np.full(capacity, -1)
    for group in order:
        length = len(sizes[group])
        fits = np.ones(used + 1, bool)
        for offset, (size, label) in enumerate(zip(sizes[group], labels[group])):
            span = slice(offset, offset + used + 1)
            fits &= (room[span] >= size) & ((taken[span] == label) | (taken[span] < 0))
        first_tile[group] = first = int(fits.argmax())
        span = slice(first, first + length)
        room[span] -= sizes[group]
        taken[span] = labels[group]
        tile_jumps[span] = np.maximum(tile_jumps[span], jumps[group])
        used = max(used, first + length)
    return Packing(tile_size, first_tile, tile_jumps[:used], tile_size - room[:used], (tile_size,))
