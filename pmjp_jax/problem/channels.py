"""What an interval does to the counts, and the *channels* through which it does so: a move, with one of its sizes."""

import enum
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..model import Model
from ..model.expressions import Values, evaluate, shielded
from ..model.reactions import Reaction
from ..model.special import times_log

_NARROW = 8  # channels, up to which a step costs what `solvers.costs` counts


class Kind(enum.IntEnum):
    FLOW = 0  # time passes. The timed reactions do not fire
    KICK = 1  # one timed firing, or a pulse
    STATIONARY = 2  # the process runs for ever


class Action(NamedTuple):
    kind: Kind = Kind.FLOW
    moves: tuple[int, ...] = ()  # of a kick: one of these happens

    def moves_of(self, model: Model) -> Sequence[int]:
        return self.moves if self.kind == Kind.KICK else range(len(model.reactions))


FLOW = Action()


class Block(NamedTuple):
    """A move's channels: one for each of `sizes` and one for all larger sizes, or with None just one."""

    move: int
    sizes: range | None = None

    @property
    def width(self) -> int:
        return 1 if self.sizes is None else len(self.sizes) + 1

    @property
    def amounts(self) -> np.ndarray:
        return np.zeros(1, int) if self.sizes is None else np.arange(self.sizes.start, self.sizes.stop + 1)


Channels = tuple[Block, ...]


def rows_of(channels: Channels) -> list[slice]:
    ends = np.cumsum([block.width for block in channels]).tolist()
    return [slice(end - block.width, end) for block, end in zip(channels, ends)]


def breadth(channels: Channels) -> float:
    """How many ordinary updates one state's update is worth."""
    return max(1.0, sum(block.width for block in channels if block.sizes is not None) / _NARROW)


def channel_rates(
    model: Model,
    channels: Channels,
    values: Values,
    enabled: Any,
    xp: ModuleType = np,
    moves: Sequence[Reaction] | None = None,
    in_logs: bool = False,
    sums_tails: bool = False,
) -> Any:
    """[channel, ...], NaN where undefined. `enabled` is [block, ...]. For a pulse they are probabilities.

    The chance of all larger sizes is lost in rounding, unless it `sums_tails`. Only a leak needs that.
    """
    moves, found = moves or model.moves, []
    used = frozenset().union(*(moves[block.move].names for block in channels))
    shape = np.broadcast_shapes(enabled.shape[1:], *(np.shape(values[name]) for name in used))
    with np.errstate(all="ignore"):
        for block, is_on in zip(channels, enabled):
            move = moves[block.move]
            own = shielded(values, move.names, is_on, xp)
            rate = xp.where(is_on, evaluate(move.rate, own, xp), 0.0)
            rate = xp.broadcast_to(xp.where((rate >= 0) & (rate < xp.inf), rate, xp.nan), shape)[None]
            if in_logs:
                rate = xp.where(xp.isnan(rate), xp.nan, times_log(xp, 1.0, rate))
            if move.size and block.sizes is not None:
                sizes = np.array(block.sizes, float).reshape(-1, *[1] * len(shape))
                log_chances = xp.where(is_on, move.size.log_density(sizes, own, xp), -xp.inf)
                if sums_tails:
                    log_rest = xp.where(is_on, move.size.log_beyond(block.sizes.stop - 1.0, own), -xp.inf)
                else:
                    log_rest = times_log(xp, 1.0, 1 - xp.exp(log_chances).sum(axis=0))
                log_rest = xp.broadcast_to(log_rest, log_chances.shape[1:])
                log_chances = xp.concatenate([log_chances, log_rest[None]])
                rate = rate + log_chances if in_logs else rate * xp.exp(log_chances)
            found.append(rate)
    return xp.concatenate(found)
