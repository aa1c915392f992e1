"""Tiles that do more than flow at constant rates: bursts, rates that vary in time, kicks and stationary starts.

Their rates are evaluated in the program, from the counts in each slot. A tile holds sets of one kind.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...estimator import INVALID, TOO_COSTLY, UNSETTLED
from ...model.expressions import TIME, evaluate, evaluate_where
from ...problem.channels import Block, Channels, Kind, channel_rates, rows_of
from ...problem.clock import GAUSS_NODES, halves
from ...problem.network import Network
from ...problem.segments import Problem
from ...solvers.generator import Generator, log_sum_by, take
from ...solvers.stationary import Band, lay_band, stationary_law
from ..sets.equilibrium import shares_of
from ..sets.growth import STATIONARY_ERROR
from ..sets.state_sets import StateSet

_SPARE_PIECES = (2, 6)  # times those at the typical parameters, and so many more

# From a generator, a log start and the number of solves that share the tolerance: every slot's log mass, and a status.
Flow = Callable[[Generator, Array, int], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class Shapes:
    """What a program is compiled for."""

    network: Network
    channels: tuple[tuple[Kind, Channels], ...]
    band: tuple[int, int]
    pieces: int
    substeps: int


class Links(NamedTuple):
    enabled: Any  # [tile, block, slot]
    target: Any  # [tile, channel, slot]
    source: Any


class Actions(NamedTuple):
    kind: Any  # [tile]
    counts: Any  # [tile, species, slot]
    context: Any  # [tile, name, state set]
    duration: Any  # [tile, state set]
    substeps: Any
    edge_weight: Any  # [tile]
    links: dict[int, Links]  # by kind
    band: Band | None


def needs_actions(network: Network, state_set: StateSet) -> bool:
    return state_set.interval.kind != Kind.FLOW or not network.has_plain_flows


def _union(sets: Sequence[StateSet]) -> Channels:
    sizes: dict[int, list[int]] = {}
    for block in (block for one in sets for block in one.channels):
        sizes.setdefault(block.move, []).extend(() if block.sizes is None else (block.sizes.start, block.sizes.stop))
    return tuple(Block(move, range(min(ends), max(ends)) if ends else None) for move, ends in sorted(sizes.items()))


def write_actions(
    problem: Problem, tiles: Sequence[Sequence[StateSet]], size: int, most_sets: int, theta: np.ndarray
) -> tuple[Actions, Shapes] | tuple[None, None]:
    """`tiles` holds the sets of each, in order. `theta` is a typical point."""
    network, count, species = problem.network, len(tiles), len(problem.model.species)
    general = [one for sets in tiles for one in sets if needs_actions(network, one)]
    if not general:
        return None, None
    channels = {
        kind: _union([x for x in general if x.interval.kind == kind])
        for kind in sorted({x.interval.kind for x in general})
    }
    links = {
        int(kind): Links(
            np.zeros((count, len(own), size), bool), *np.full((2, count, rows_of(own)[-1].stop, size), -1, np.int32)
        )
        for kind, own in channels.items()
    }
    counts, context = np.zeros((count, species, size)), np.zeros((count, len(network.context), most_sets))
    duration, substeps, edge_weight = (
        np.zeros((count, most_sets)),
        np.ones((count, most_sets), np.int32),
        np.zeros(count),
    )
    band, bands = tuple(np.max([(1, 1), *(one.classes.band for one in general if one.classes)], axis=0).tolist()), []
    for tile, sets in enumerate(tiles):
        order, owner, offset = [np.zeros(0, int)], np.zeros(size, int), 0
        context[tile] = np.array(sets[0].interval.covariates)[:, None]
        for index, one in enumerate(sets):
            slots = slice(offset, offset + len(one.states))
            counts[tile, :, slots], context[tile, :, index] = one.states.T[:species], one.interval.covariates
            duration[tile, index], substeps[tile, index] = one.interval.duration, one.substeps
            if needs_actions(network, one):
                _put_links(links[one.interval.kind], channels[one.interval.kind], tile, slots, one)
            if one.classes:
                order.append(one.classes.order + offset)
                owner[slots], edge_weight[tile] = (
                    one.classes.owner + offset,
                    max(edge_weight[tile], one.edge_weight(problem)),
                )
            offset = slots.stop
        if Kind.STATIONARY in links:
            bands.append(lay_band(np.concatenate(order), owner, links[Kind.STATIONARY].target[tile], band))
    for _, target, source in links.values():
        tile_of, channel, slot = np.nonzero(target >= 0)
        source[tile_of, channel, target[tile_of, channel, slot]] = slot
    pieces = max(
        one.solves(network, network.parameters(theta, one.interval.series)) // (2 * one.substeps) for one in general
    )
    kinds = np.array([sets[0].interval.kind for sets in tiles], np.int32)
    actions = Actions(
        kinds,
        counts,
        context,
        duration,
        substeps,
        edge_weight,
        links,
        Band(*map(np.array, zip(*bands))) if bands else None,
    )
    room = -(-(_SPARE_PIECES[0] * pieces + _SPARE_PIECES[1]) // 4) * 4
    return actions, Shapes(network, tuple(channels.items()), band, room, 2 ** int(np.ceil(np.log2(substeps.max()))))


def _put_links(links: Links, channels: Channels, tile: int, slots: slice, one: StateSet) -> None:
    places = {block.move: (index, block, rows) for index, (block, rows) in enumerate(zip(channels, rows_of(channels)))}
    for own, rows, enabled in zip(one.channels, rows_of(one.channels), one.enabled):
        index, block, wide = places[own.move]
        links.enabled[tile, index, slots] = enabled
        first = wide.start + (own.amounts[0] - block.amounts[0] if own.sizes is not None else 0)
        target = one.target[rows]
        links.target[tile, first : first + len(target), slots] = np.where(target >= 0, target + slots.start, -1)


class Acting(NamedTuple):
    """One tile, in the program. Each action takes the log start [slot, lane], and gives the log end and a status."""

    shapes: Shapes
    tile: Actions
    state_set: Array  # [slot]
    parameters: dict[str, Any]
    flow: Flow

    def of_kind(self, kind: Kind) -> Callable[[Array], tuple[Array, Array]]:
        in_time = self.shapes.network.model.varies_in_time
        return {
            Kind.FLOW: self._in_time if in_time else self._bursts,
            Kind.KICK: self._kick,
            Kind.STATIONARY: self._settle,
        }[kind]

    @property
    def _by_set(self) -> dict[str, Any]:
        return self.parameters | dict(zip(self.shapes.network.context, self.tile.context[..., None]))

    def _rates(self, kind: Kind, lanes: int, signals: dict[str, Array] | None = None) -> tuple[Array, Array]:
        """[channel, ..., slot, lane] with none undefined, and the status."""
        network, in_logs = self.shapes.network, kind == Kind.KICK
        values = self.parameters | dict(zip(network.context, self.tile.context[:, self.state_set, None]))
        values |= dict(zip(network.model.species, self.tile.counts[..., None])) | (signals or {})
        enabled, moves = self.tile.links[kind].enabled[..., None], network.clock.reactions if signals else None
        rates = channel_rates(network.model, dict(self.shapes.channels)[kind], values, enabled, jnp, moves, in_logs)
        rates = jnp.broadcast_to(rates, (*rates.shape[:-1], lanes))
        undefined = jnp.isnan(rates)
        return jnp.where(undefined, -jnp.inf if in_logs else 0.0, rates), INVALID * undefined.reshape(-1, lanes).any(
            axis=0
        )

    def _generator(self, rates: Array) -> Generator:
        return Generator(rates, jnp.ones((len(rates), rates.shape[-1])), *self.tile.links[Kind.FLOW][1:])

    def _kick(self, log_start: Array) -> tuple[Array, Array]:
        (size, lanes), target = log_start.shape, self.tile.links[Kind.KICK].target
        log_rates, status = self._rates(Kind.KICK, lanes)
        terms = (log_start + log_rates).reshape(-1, lanes)
        return log_sum_by(terms, jnp.where(target >= 0, target, size).reshape(-1), size + 1)[:-1], status

    def _settle(self, log_start: Array) -> tuple[Array, Array]:
        rates, status = self._rates(Kind.STATIONARY, log_start.shape[1])
        assert self.tile.band is not None
        log_law, is_in_doubt = stationary_law(self.tile.band, self.shapes.band, rates, log_start, jnp)
        shares = shares_of(dict(self.shapes.channels)[Kind.STATIONARY], rates, jnp)
        leaving = jnp.exp(log_law) * (shares * (self.tile.links[Kind.STATIONARY].target < 0)[..., None]).sum(axis=0)
        at_edge = jax.ops.segment_sum(leaving, self.state_set, len(self.tile.duration)).max(axis=0)
        return log_law, status | INVALID * is_in_doubt | UNSETTLED * (
            at_edge * self.tile.edge_weight > STATIONARY_ERROR
        )

    def _bursts(self, log_start: Array) -> tuple[Array, Array]:
        rates, status = self._rates(Kind.FLOW, log_start.shape[1])
        log_end, own = self.flow(
            self._generator(rates * take(self.tile.duration, self.state_set)[:, None]), log_start, 1
        )
        return log_end, status | own

    def _shared_generator(self) -> tuple[Generator, Array]:
        """From the factor of each rate that all lanes and times share, with its sign taken out; and those signs."""
        network, enabled = self.shapes.network, self.tile.links[Kind.FLOW].enabled
        values = self._by_set | dict(zip(network.model.species, self.tile.counts[..., None]))
        rests = [network.clock.factors[block.move][1] for block in dict(self.shapes.channels)[Kind.FLOW]]
        rates = jnp.stack(
            [jnp.where(on[:, None], evaluate(rest, values, jnp), 0.0) for rest, on in zip(rests, enabled)]
        )
        signs = jnp.where((rates > 0).any(axis=1), 1.0, jnp.where((rates == 0).all(axis=1), 0.0, -1.0))
        return self._generator(rates * signs[:, None]), signs

    def _scales(self, values: dict[str, Any], signs: Any, lanes: int) -> Array:
        """The other factor, [node, reaction, lane]. It does not matter where no state can react."""
        factors, scales = self.shapes.network.clock.factors, []
        for block, sign in zip(dict(self.shapes.channels)[Kind.FLOW], signs):
            scale = evaluate_where(factors[block.move][0], values, sign != 0, jnp)
            scales.append(jnp.broadcast_to(jnp.where(sign != 0, sign * scale, 0.0), (len(GAUSS_NODES), 1, lanes)))
        return jnp.concatenate(scales, axis=1)

    def _in_time(self, log_start: Array) -> tuple[Array, Array]:
        shapes, lanes, count = self.shapes, log_start.shape[1], self.tile.substeps
        clock, values, sets = shapes.network.clock, self._by_set, jnp.arange(len(count))
        grid = clock.traced_grid(values, self.tile.duration[:, None], shapes.pieces)
        steps = ((grid.edges[1:] > grid.edges[:-1]).sum(axis=0).max(axis=-1) * count).max()
        shared, signs = self._shared_generator() if clock.is_separable and len(count) == 1 else (None, None)

        @jax.checkpoint
        def substep(log_start: Array, index: Array) -> tuple[Array, Array]:
            piece = jnp.minimum(index // count, shapes.pieces)
            begin, end = grid.edges[piece, sets], grid.edges[jnp.minimum(piece + 1, shapes.pieces), sets]
            length = (end - begin) / count[:, None]
            # A lane that has finished looks at a time within its interval, where the rates are defined.
            middle = (grid.edges[0] + grid.edges[1]) / 2
            times = jnp.where(
                length > 0, begin + ((index % count)[:, None] + GAUSS_NODES[:, None, None]) * length, middle
            )
            signals = {name: evaluate(signal, values | {TIME: times}, jnp) for name, signal in clock.signals.items()}
            if shared is None:
                by_slot = {name: x[:, self.state_set] for name, x in signals.items()}
                at_nodes, status = self._rates(Kind.FLOW, lanes, by_slot)
                both = jnp.stack(halves(at_nodes.swapaxes(0, 1), take(length, self.state_set), jnp))
            else:
                at_nodes, status = self._scales(values | signals, signs, lanes), jnp.zeros(lanes, jnp.int32)
                both = jnp.stack(halves(at_nodes, length, jnp))
            log_end, statuses = lax.scan(
                lambda start, rates: self.flow(
                    self._generator(rates) if shared is None else shared._replace(scales=rates),
                    start,
                    shapes.substeps * shapes.pieces,
                ),
                log_start,
                both,
            )
            return log_end, (status | statuses[0] | statuses[1]).astype(jnp.int32)

        def if_due(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
            log_end, status = lax.cond(index < steps, substep, lambda start, _: (start, carry[1]), carry[0], index)
            return (log_end, carry[1] | status), None

        status = INVALID * grid.is_unbounded.any(axis=0) | TOO_COSTLY * ~grid.is_complete.all(axis=0)
        start = log_start, jnp.broadcast_to(status, (lanes,)).astype(jnp.int32)
        return lax.scan(if_due, start, jnp.arange(shapes.pieces * shapes.substeps))[0]
