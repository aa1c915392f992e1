"""A stationary step inside a program: the law that the first counts lead to, on the states of one tile.

A jump that would leave the set is not made. A burst that would leave it lands at its edge instead.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..model.expressions import shielded
from ..model.reactions import Reaction
from ..solvers.arithmetic import log_sum_by, safe_log
from ..solvers.chunks import rows_at, take
from ..solvers.stationary import log_stationary
from . import terms
from .equilibrium import StationaryRows
from .tiles import Tile

_ROUNDING = 1e-13  # what the listed sizes of a burst leave of 1 is taken for 0 below this
STATE_WORK, CELL_WORK = 400.0, 2.0  # in state updates: for each state, and for each entry of its window


class StationaryLaw(NamedTuple):
    log_mass: Array  # [slot, lane]
    is_invalid: Array  # [lane]
    error: Array  # [lane]: in the log-likelihood, as the mass at the edge of the set suggests it


def stationary_work(states: Any, band: tuple[int, int]) -> Any:
    return states * (STATE_WORK + CELL_WORK * (band[0] + 1) * (sum(band) + 1))


def rows_of(tile: Tile) -> StationaryRows:
    """Padded to the room for a stationary law."""
    assert tile.table.stationary is not None
    room = tile.table.shape.stationary_room
    return StationaryRows._make(lax.dynamic_slice_in_dim(x, tile.first_slot, room) for x in tile.table.stationary)


def _size_chances(tile: Tile, burst: Reaction, enabled: Array) -> Callable[[Array], Array]:
    """From a slot to the chances [size, lane or 1]. A law that uses only parameters is evaluated once."""
    law, sizes = burst.size, jnp.arange(tile.table.shape.stationary_band[1] + 1.0)[:, None]
    assert law is not None

    def chances(values: dict[str, Any], is_used: Array) -> Array:
        log_chances = law.log_density(sizes, shielded(values, law.names, is_used, jnp), jnp)
        return jnp.where(is_used, jnp.exp(log_chances), 0.0)

    if law.names <= tile.parameters.keys():
        shared = chances(tile.parameters, enabled.any())
        return lambda _: shared
    return lambda slot: chances(tile.named(slot[None])[0], rows_at(enabled, slot))


def stationary_law(tile: Tile, start: Array, count: Any) -> StationaryLaw:
    """The law that `start` leads to. `count` is at least the tile's size: see `log_stationary`."""
    table, (room, lanes), rows = tile.table, start.shape, rows_of(tile)
    slot, (down, up) = jnp.arange(room, dtype=jnp.int32), table.shape.stationary_band
    is_due, moves = slot < tile.size, jnp.arange(-down, up + 1, dtype=jnp.int32)[:, None]
    enabled, target = (take(x, tile.first_slot + slot).T for x in (table.slots.enabled, table.slots.target))
    enabled, is_recurrent = enabled & is_due, is_due & rows.is_recurrent
    rates = terms.rates(tile.network, tile.named(slot)[0], enabled[..., None], jnp)
    reactions = list(enumerate(tile.model.reactions))
    bursts = [(index, _size_chances(tile, one, enabled[index])) for index, one in reactions if one.size]

    def row_of(state: Array) -> Array:
        own = jnp.minimum(state, room - 1)
        row = jnp.zeros((len(moves), lanes))
        for index in (index for index, one in reactions if not one.size):
            end = rows_at(target[index], own)
            row += jnp.where((end >= 0) & (end < tile.size) & (moves == end - own), rows_at(rates[index], own), 0.0)
        for number, (index, chances_in) in enumerate(bursts):
            assert table.stationary_bursts is not None
            size, landing = (rows_at(x, rows_at(rows.rank, own))[number] for x in table.stationary_bursts)
            chances = jnp.where(size[:, None] >= 0, take(chances_in(own), jnp.maximum(size, 0)), 0.0)
            rest = 1 - chances.sum(axis=0)
            chances += jnp.where((moves == landing) & (rest > _ROUNDING), rest, 0.0)
            row += rows_at(rates[index], own) * chances
        return jnp.where(rows_at(is_recurrent, own) & (state < room), row, 0.0)

    log_law, is_faulty = log_stationary(row_of, (down, up), rows.is_last | ~is_recurrent, count, lanes)

    # Each closed class gets the mass of the states that lead to it.
    owner, log_law = jnp.where(is_due, rows.owner, 0), jnp.where(is_recurrent[:, None], log_law, -jnp.inf)
    log_start = jnp.where(is_due[:, None], start if table.shape.in_logs else safe_log(start), -jnp.inf)
    log_shares = log_sum_by(log_start, owner, room) - jnp.maximum(log_sum_by(log_law, owner, room), -1e300)
    log_mass = log_law + take(log_shares, owner)
    error = (jnp.exp(log_mass) * rows.edge_weight[:, None]).sum(axis=0)
    return StationaryLaw(log_mass, is_faulty | jnp.isnan(sum(rates)).any(axis=0), error)
