"""Follow the mass that leaked out of the boxes, by a bootstrap particle filter (Gordon, Salmond and Smith, 1993).

A leak may be innocent, or the paths that left may be the very ones that explain the data, as when an outbreak runs
its course between two readings. The smoother cannot tell, since it sees only paths that stay inside. Particles start
where mass left, so they find such a route however seldom it is taken.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ...model.expressions import TIME
from ...model.laws import Law
from ...problem.channels import Block, Kind, channel_rates
from ...problem.clock import GAUSS_NODES
from ...problem.lattice import Box
from ...problem.network import Network
from ...problem.segments import SegmentGroup
from ...solvers.host import log_sum
from ...solvers.leaping import Leaped, leap
from . import growth
from .host_filter import Filtered


class Beyond(NamedTuple):
    missed: float  # the likelihood of the paths that leaked, over that of those which did not
    boxes: dict[int, Box]  # by interval: where the former went
    unfollowed: list[int]  # intervals in which most particles ran out of steps
    steps: int


class _Particles(NamedTuple):
    states: np.ndarray
    left: np.ndarray  # the share of the interval that lies ahead
    log_weights: np.ndarray
    parents: np.ndarray  # among the previous interval's particles, or -1


def look_beyond(
    network: Network, group: SegmentGroup, filtered: list[Filtered], parameters: dict[str, float]
) -> Beyond:
    generator = np.random.default_rng(0)
    history: list[tuple[np.ndarray, Leaped] | None] = []
    arriving: list[_Particles] = _unlisted_starts(network, group, filtered[0], parameters, generator)
    worst, unfollowed = (-np.inf, 0, np.zeros(0)), []
    for position, step in enumerate(filtered):
        is_settled = step.interval.kind == Kind.STATIONARY  # its leaks are always bounded
        particles = None if is_settled else _resampled([*arriving, *_leaked(network, step)], generator)
        if particles is None:
            history.append(None)
            arriving = []
            continue
        move = _kicked if step.interval.kind == Kind.KICK else _moved
        moved, log_gains = move(network, step, particles, parameters, generator)
        particles = particles._replace(log_weights=particles.log_weights + log_gains)
        log_onward = particles.log_weights
        history.append((particles.parents, moved))
        unfollowed += [position] * bool(moved.unfinished.mean() > growth.UNFOLLOWED)
        for reading, log_predictive in step.log_predictive.items():
            log_density = network.log_weights(moved.states, reading, parameters, strict=False)
            log_weights = particles.log_weights + np.where(np.isnan(log_density), -np.inf, log_density)
            log_missed = float(log_sum(log_weights)) - step.log_scale - log_predictive
            if reading in step.interval.factors and log_missed > worst[0]:
                worst = log_missed, position, log_weights
            log_onward = log_weights if reading == step.interval.onward else log_onward
        kept = np.append(np.ones(len(network.model.species)), step.interval.carried)
        arriving = [_Particles(moved.states * kept, np.ones(len(log_onward)), log_onward, np.arange(len(log_onward)))]
    steps = sum(entry[1].steps for entry in history if entry)
    return Beyond(math.exp(min(worst[0], 700.0)), _routes(history, *worst[1:]), unfollowed, steps)


def _unlisted_starts(
    network: Network, group: SegmentGroup, first: Filtered, parameters: dict[str, float], generator: np.random.Generator
) -> list[_Particles]:
    """Draws of the initial laws that fall outside the first box."""
    if not any(isinstance(count, Law) for count in group.start):
        return []
    values: dict[str, Any] = parameters | dict(zip(network.context, first.interval.covariates))
    states = np.zeros((growth.PARTICLES, len(network.names)))
    for axis, count in enumerate(group.start):
        states[:, axis] = count.draw(generator, values, (len(states),)) if isinstance(count, Law) else count
        values[network.names[axis]] = states[:, axis]
    states = states[(first.space.box.face_passed(states) >= 0) & (states >= 0).all(axis=1)]
    ones = np.ones(len(states))
    return [_Particles(states, ones, -math.log(growth.PARTICLES) * ones, -ones.astype(int))]


def _leaked(network: Network, step: Filtered) -> list[_Particles]:
    """Entries that lie outside the box, and the states just past its faces, at about the times when mass got there."""
    space = step.space
    outside = np.flatnonzero(space.entry_escape >= 0)
    log_weights = step.log_scale + step.log_entries[outside]
    found = [_Particles(space.entries[outside], np.ones(len(outside)), log_weights, np.full(len(outside), -1))]
    reactions, sources = np.nonzero(space.escape >= 0)
    log_total = float(log_sum(step.solve.log_end[len(space.states) :]))
    if log_total > -np.inf:
        log_masses, edges = step.solve.occupancy()
        with np.errstate(divide="ignore"):
            log_fluxes = log_masses[:, sources] + np.log(step.rates[reactions, sources])
        log_fluxes = log_fluxes if np.isfinite(log_fluxes).any() else np.zeros_like(log_fluxes)
        log_weights = log_fluxes.ravel() - log_sum(log_fluxes.ravel()) + log_total + step.log_scale
        states = space.states[sources] + network.channel_change(space.channels, step.interval.counting)[reactions]
        left = np.repeat(1 - (edges[1:] + edges[:-1]) / 2, len(sources))
        found.append(_Particles(np.tile(states, (len(log_masses), 1)), left, log_weights, np.full(len(left), -1)))
    return found


def _resampled(parts: list[_Particles], generator: np.random.Generator) -> _Particles | None:
    """In proportion to the root of the weight, so that a small leak by another route is followed too."""
    pool = _Particles(*map(np.concatenate, zip(*parts)))
    if not np.isfinite(pool.log_weights).any():
        return None
    log_chances = pool.log_weights / 2 - log_sum(pool.log_weights / 2)
    points = (np.arange(growth.PARTICLES) + generator.random()) / growth.PARTICLES
    cumulative = np.cumsum(np.exp(log_chances))
    rows = np.searchsorted(cumulative, points * cumulative[-1])
    chosen = _Particles(*(field[rows] for field in pool))
    return chosen._replace(log_weights=chosen.log_weights - log_chances[rows] - math.log(len(rows)))


def _moved(
    network: Network,
    step: Filtered,
    particles: _Particles,
    parameters: dict[str, float],
    generator: np.random.Generator,
) -> tuple[Leaped, np.ndarray]:
    """With the log chance that no timed reaction fires. A burst's products come one by one, at their mean rate."""
    interval, model = step.interval, network.model
    values = parameters | dict(zip(network.context, interval.covariates))
    used = frozenset().union(*(reaction.names for reaction in model.reactions))
    is_free = network.effects_in(interval.action, 1.0)
    edges = np.array([0.0, interval.duration])
    if model.varies_in_time and interval.duration:
        edges = network.clock.checked_edges(values, interval.duration) - values[TIME]

    def rates_in(states: np.ndarray, begin: float, end: float) -> np.ndarray:
        own = values | {name: states[:, axis] for axis, name in enumerate(model.species)}
        if model.varies_in_time:
            own[TIME] = values[TIME] + begin + (end - begin) * GAUSS_NODES[:, None]
        rates = list(model.rates(own))
        rates += [rate * move.size.moments(own)[0] for rate, move in zip(rates, model.reactions) if move.size]
        rates += [0 * rates[0]] * len(model.pulses)
        return (np.mean(rates, axis=1) if model.varies_in_time else np.array(rates)).T

    moved = Leaped(particles.states, particles.states, particles.states, np.zeros(len(particles.left), bool), 0)
    log_gains, begins = np.zeros(len(particles.left)), (1 - particles.left) * interval.duration
    for begin, end in itertools.pairwise(edges):
        left = np.maximum(end - np.maximum(begins, begin), 0.0)
        part = leap(
            lambda states, begin=begin, end=end: rates_in(states, begin, end) * is_free,  # type: ignore[misc]
            network.change(interval.counting),
            np.array([name in used for name in network.names]),
            moved.states,
            left,
            int(np.clip(step.work / growth.WORK_PER_LEAP, *growth.LEAPS)),
            generator,
        )
        if model.timed:
            hazards = [
                rates_in(x.states, begin, end)[:, list(model.timed_reactions)].sum(axis=1) for x in (moved, part)
            ]
            log_gains -= left * np.nan_to_num(np.minimum(*hazards))
        low, high = np.minimum(moved.low, part.low), np.maximum(moved.high, part.high)
        moved = Leaped(part.states, low, high, moved.unfinished | part.unfinished, moved.steps + part.steps)
    return moved, log_gains


def _kicked(
    network: Network,
    step: Filtered,
    particles: _Particles,
    parameters: dict[str, float],
    generator: np.random.Generator,
) -> tuple[Leaped, np.ndarray]:
    """Those that the kick itself took out of the box have had it."""
    interval, model, states = step.interval, network.model, particles.states.astype(float)
    values, moves = parameters | network.state_values(states, interval.covariates), interval.action.moves
    enabled, change = network.enabled(states, interval.covariates, moves), network.change(interval.counting)
    levels = np.nan_to_num(channel_rates(model, tuple(map(Block, moves)), values, enabled)).cumsum(axis=0)
    chosen, after = (levels[:-1] <= generator.random(len(states)) * levels[-1]).sum(axis=0), states.copy()
    for place, index in enumerate(moves):
        move = model.moves[index]
        shift = np.zeros_like(states) + (0 if move.is_pulse else change[index])
        if move.size:
            shift += move.size.draw(generator, values, chosen.shape)[:, None] * change[model.unit_effect(index)]
        after += np.where(((chosen == place) & (particles.left > 0))[:, None], shift, 0.0)
    is_possible = after.min(axis=1) >= 0
    with np.errstate(divide="ignore"):
        log_gains = np.where(particles.left > 0, np.log(levels[-1] * is_possible), 0.0)
    after = np.where(is_possible[:, None], after, states)
    return Leaped(after, np.minimum(states, after), np.maximum(states, after), np.zeros(len(after), bool), 1), log_gains


def _routes(history: list[tuple[np.ndarray, Leaped] | None], position: int, log_weights: np.ndarray) -> dict[int, Box]:
    """Around the ancestors of the particles that explain most at `position`."""
    rows = np.flatnonzero(log_weights > log_weights.max(initial=-np.inf) - growth.ROUTE_NATS)
    boxes = {}
    while len(rows) and position >= 0 and (entry := history[position]):
        parents, moved = entry
        boxes[position] = Box.around(np.vstack([moved.low[rows], moved.high[rows]]).astype(np.int64))
        rows, position = parents[rows][parents[rows] >= 0], position - 1
    return boxes
