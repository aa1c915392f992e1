"""Follow the mass that leaked out of the boxes, by a bootstrap particle filter (Gordon, Salmond and Smith, 1993).

A leak may be innocent, or the paths that left may be the very ones that explain the data, as when an outbreak runs
its course between two readings. The smoother cannot tell, since it sees only paths that stay inside. Particles start
where mass left, so they find such a route however seldom it is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.expressions import names_in
from ...model.laws import Law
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
        particles = _resampled([*arriving, *_leaked(network, step)], generator)
        if particles is None:
            history.append(None)
            arriving = []
            continue
        moved = _moved(network, step, particles, parameters, generator)
        history.append((particles.parents, moved))
        unfollowed += [position] * bool(moved.unfinished.mean() > growth.UNFOLLOWED)
        for reading, log_predictive in step.log_predictive.items():
            log_density = network.log_weights(moved.states, reading, parameters, strict=False)
            log_weights = particles.log_weights + np.where(np.isnan(log_density), -np.inf, log_density)
            log_missed = float(log_sum(log_weights)) - step.log_scale - log_predictive
            if reading in step.interval.factors and log_missed > worst[0]:
                worst = log_missed, position, log_weights
        kept = np.append(np.ones(len(network.model.species)), step.interval.carried)
        arriving = [
            _Particles(moved.states * kept, np.ones(len(log_weights)), log_weights, np.arange(len(log_weights)))
        ]
    steps = sum(entry[1].steps for entry in history if entry)
    return Beyond(math.exp(min(worst[0], 700.0)), _routes(history, *worst[1:]), unfollowed, steps)


def _unlisted_starts(
    network: Network, group: SegmentGroup, first: Filtered, parameters: dict[str, float], generator: np.random.Generator
) -> list[_Particles]:
    """Draws of the initial laws that fall outside the first box."""
    if not any(isinstance(count, Law) for count in group.start):
        return []
    values = parameters | dict(zip(network.model.covariates, first.interval.covariates))
    states = np.zeros((growth.PARTICLES, len(network.names)))
    for axis, count in enumerate(group.start):
        states[:, axis] = count.draw(generator, values, (len(states),)) if isinstance(count, Law) else count
    states = states[first.space.box.face_passed(states) >= 0]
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
            log_fluxes = log_masses[:, sources] + np.log(step.chain.chances[sources, reactions + 1])
        log_fluxes = log_fluxes if np.isfinite(log_fluxes).any() else np.zeros_like(log_fluxes)
        log_weights = log_fluxes.ravel() - log_sum(log_fluxes.ravel()) + log_total + step.log_scale
        states = space.states[sources] + network.change(step.interval.counting)[reactions]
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
) -> Leaped:
    interval, model = step.interval, network.model
    used = frozenset().union(*(names_in(reaction.rate) for reaction in model.reactions))
    return leap(
        lambda states: model.rates(parameters | network.state_values(states, interval.covariates)).T,
        network.change(interval.counting),
        np.array([name in used for name in network.names]),
        particles.states,
        particles.left * interval.duration,
        int(np.clip(step.work / growth.WORK_PER_LEAP, *growth.LEAPS)),
        generator,
    )


def _routes(history: list[tuple[np.ndarray, Leaped] | None], position: int, log_weights: np.ndarray) -> dict[int, Box]:
    """Around the ancestors of the particles that explain most at `position`."""
    rows = np.flatnonzero(log_weights > log_weights.max(initial=-np.inf) - growth.ROUTE_NATS)
    boxes = {}
    while len(rows) and position >= 0 and (entry := history[position]):
        parents, moved = entry
        boxes[position] = Box.around(np.vstack([moved.low[rows], moved.high[rows]]).astype(np.int64))
        rows, position = parents[rows][parents[rows] >= 0], position - 1
    return boxes
