"""The model's formulas on arrays of states: rates, the chances of jumps with a size, and the weights of readings.

`counts` is [..., coordinate] and `context` [..., name]. `parameters` holds arrays that broadcast against the rest,
usually along a last axis of lanes. NaN marks a value at which the model is undefined.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..model.expressions import Values, shielded
from ..model.laws import Law
from ..problem.network import Network


def rates(network: Network, values: Values, enabled: Any, xp: ModuleType = np) -> list[Any]:
    """For each reaction. `values` comes from `Network.named` and the parameters, and `enabled` is [reaction, ...]."""
    return [move.rate_where(values, is_on, xp) for move, is_on in zip(network.model.reactions, enabled)]


def log_jump(network: Network, moves: Sequence[int], values: Values, move: Any, size: Any, xp: ModuleType = np) -> Any:
    """The log rate of each `move`, which is among the `moves`, and of its having this `size`. For any other it is 0."""
    total = xp.zeros(())
    for index in moves:
        own, is_due = network.model.moves[index], move == index
        rate = own.rate_where(values, is_due, xp)
        term = xp.where(rate == 0, -xp.inf, xp.log(xp.where(rate == 0, 1.0, rate)))
        if own.size:
            term = term + own.size.log_density(1.0 * size, shielded(values, own.size.names, is_due, xp), xp)
        total = xp.where(is_due, term, total)
    return total


def log_reading(
    network: Network, parameters: Values, counts: Any, reading: Any, context: Any, xp: ModuleType = np
) -> Any:
    """The log density of `reading` [..., column]. A law may be undefined in a state that another column rules out."""
    total, is_ruled_out = xp.zeros(counts.shape[:-1]), xp.zeros((), bool)
    for column, law in enumerate(network.laws):
        is_read = ~xp.isnan(reading[..., column])
        values = shielded({**parameters, **network.named_for(column, counts, context)}, law.names, is_read, xp)
        term = xp.where(is_read, law.log_density(xp.where(is_read, reading[..., column], 1.0), values, xp), 0.0)
        total, is_ruled_out = total + term, is_ruled_out | (term == -xp.inf)
    return xp.where(is_ruled_out, -xp.inf, total)


def log_initial(
    network: Network, parameters: Values, counts: Any, start: Any, context: Any, xp: ModuleType = np
) -> Any:
    """The log probability of the random first counts: those that `start` [..., coordinate] leaves below 0."""
    total, named = xp.zeros(counts.shape[:-1]), {**parameters, **network.named(counts, context)}
    for axis, law in enumerate(network.model.initial.values()):
        if isinstance(law, Law) and law.family != "exact":
            is_drawn = start[..., axis] < 0
            term = law.log_density(1.0 * counts[..., axis], shielded(named, law.names, is_drawn, xp), xp)
            total = total + xp.where(is_drawn, term, 0.0)
    return total
