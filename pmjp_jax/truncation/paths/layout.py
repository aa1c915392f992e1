"""Where the filter's vectors lie on the tape. Of a long history it keeps checkpoints, and rebuilds a window at a time.

The tape holds, in order: a vector of zeros, the window, each interval's last vector, and each interval's checkpoints.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...solvers.backward_sampling import Address
from . import costs
from .tables import Tables


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    room: Any  # [interval]: its steps must be fewer
    end_row: Any  # [interval]
    checkpoint_row: Any
    repeats: Any  # [interval]: an earlier one has left these very vectors
    window: int = dataclasses.field(metadata={"static": True})
    capacity: int = dataclasses.field(metadata={"static": True})  # the largest room
    rows: int = dataclasses.field(metadata={"static": True})
    takes_turns: bool = dataclasses.field(default=False, metadata={"static": True})  # all intervals use the same rows

    def address(
        self, padded: int, interval: Array, size: Array, highest: Array, ring: int, keeps: Array | bool = True
    ) -> Address:
        """Vectors that are no checkpoints take turns in `ring` places. Those past `highest` are zero.

        `padded` is the size of the tables' sets, and `size` that of this interval's.
        """

        def first_row(j: Array) -> Array:
            checkpoint = self.checkpoint_row[interval] + (j // self.window - 1) * size
            row = jnp.where(keeps & (j % self.window == 0), checkpoint, padded + j % ring * size)
            return jnp.where(j > highest, 0, jnp.where(j == 0, self.end_row[interval], row))

        return first_row


def lay_out(tables: Tables, room: np.ndarray, level: int, shared: bool = False) -> Layout:
    """`room` is per set. Paths are drawn at `level` at most. If `shared`, intervals on one set have one clock."""
    owner = tables.intervals.set if shared else np.arange(len(tables.intervals.set))
    _, first, place = np.unique(owner, return_index=True, return_inverse=True)
    sets, size = tables.intervals.set[first], tables.size
    sizes, steps = tables.sets.sizes[sets].astype(np.int64), room[sets].astype(np.int64)
    history = int(sizes[:, level] @ steps)
    is_short = history <= (costs.SHARED_HISTORY if len(owner) > 2 * len(first) else costs.SHORT_HISTORY)
    # The square root would take least memory. Half of it takes a quarter more, and suits the cache better.
    window = 1 if is_short else max(costs.LEAST_WINDOW, round(math.sqrt(history / size) / 2))
    lengths = np.concatenate([[size * (1 + max(window, 2))], sizes[:, -1], steps // window * sizes[:, level]])
    ends, checkpoints = np.cumsum(lengths)[:-1].reshape(2, -1).astype(np.int32)
    return Layout(
        steps[place].astype(np.int32), ends[place], checkpoints[place], first[place] != np.arange(len(owner)),
        window, int(steps.max()), int(lengths.sum()) + size,
    )  # fmt: skip


def lay_out_in_turns(tables: Tables, room: np.ndarray, level: int) -> Layout:
    """Where each interval can be drawn as soon as it is filtered, its history need not be rebuilt."""
    count, size = len(tables.intervals.set), tables.size
    longest = int((tables.sets.sizes[:, level] * room).max())
    if tables.is_chained or longest > costs.ONE_HISTORY:
        return lay_out(tables, room, level)
    end, checkpoints = np.full(count, 3 * size, np.int32), np.full(count, 4 * size, np.int32)
    steps = room[tables.intervals.set].astype(np.int32)
    return Layout(steps, end, checkpoints, np.zeros(count, bool), 1, int(steps.max()), 5 * size + longest, True)
