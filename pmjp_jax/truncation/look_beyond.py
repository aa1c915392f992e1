"""Follow the mass that leaked out of the sets, by simulation.

A leak may be innocent, or the paths that left may be the very ones that explain the data, as when an outbreak runs its
course between two readings. The smoother cannot tell, since it sees only paths that stay inside. So particles start on
the rim, which finds such a route however seldom it is taken. One that comes back into a set is worth its weight times
the smoother's future there, and one that stays outside is weighed by the readings that it meets.

The particles move by tau-leaping (Cao, Gillespie and Petzold, 2006). That is approximate, and only steers the growth.
"""

from typing import Any, NamedTuple

import numpy as np

from ..model.expressions import TIME
from ..problem.intervals import Kind
from ..problem.rows import selected, stacked
from . import terms
from .graph import Graph, emissions_of
from .states import Lattice, key_of

# So many miss a route that 2% of a leak takes less than once in 100 times. Many leaks share the maximum.
PARTICLES_PER_LEAK, MAX_PARTICLES = 256, 2048
FOLLOWED_STEPS = 6  # a particle that is still outside after so many is taken to suit the later readings as well as any
ROUTE_NATS = 3.0  # particles this far below the best still show where the route lies
_CRITICAL = 10  # firings that a reaction's reactants must suffice for, if it is to leap
_CHANGE = 0.1  # of a count that affects a rate, in one leap
_EXPLODED = 1e12  # a path that gets so far is left there
_LEAPS_IN_TIME = 8  # at least, over a step in which rates vary in time


class Beyond(NamedTuple):
    missed: np.ndarray  # [lane]: the likelihood of the paths that leaked, over that of those which did not
    is_lost: np.ndarray  # [lane]: most of its particles ran out of leaps
    lane: np.ndarray  # [stretch] of the routes that explain most
    step: np.ndarray
    low: np.ndarray  # [stretch, coordinate]: the least and the greatest counts on it
    high: np.ndarray
    leaps: int


class _Particles(NamedTuple):
    number: np.ndarray
    lane: np.ndarray
    step: np.ndarray
    counts: np.ndarray
    left: np.ndarray  # of the step's duration
    log_weight: np.ndarray  # given the readings before the step


def _values(lattice: Lattice, thetas: np.ndarray, particles: _Particles) -> dict[str, Any]:
    model, steps, own = lattice.model, lattice.steps, thetas[particles.lane]
    named = lattice.network.named(particles.counts, steps.context[particles.step])
    values = model.values(own[:, : len(model.unknowns)], named)
    for name, by_series in zip(
        model.series_unknowns, np.split(own[:, len(model.unknowns) :], max(len(model.series_unknowns), 1), axis=1)
    ):
        values[name] = by_series[np.arange(len(own)), steps.series[particles.step]]
    return values


def _leaped(
    lattice: Lattice, thetas: np.ndarray, particles: _Particles, most_leaps: int, generator: np.random.Generator
) -> tuple[_Particles, np.ndarray, np.ndarray, int]:
    """To the end of their steps, with the least and the greatest counts on the way. A burst comes a unit at a time."""
    model, network, steps = lattice.model, lattice.network, lattice.steps
    particles = particles._replace(
        counts=1.0 * particles.counts, left=particles.left.copy(), log_weight=particles.log_weight.copy()
    )
    low, high, leaps = particles.counts.copy(), particles.counts.copy(), 0
    change = 1.0 * network.full_change[: len(model.reactions) + sum(x.size is not None for x in model.reactions)]
    affects_rates = np.array([name in network.rate_names for name in network.names])
    needed, watched = np.maximum(-change, 0) * _CRITICAL, change[:, affects_rates]
    while len(rows := np.flatnonzero(particles.left > 0)) and leaps < most_leaps:
        own, leaps = selected(particles, rows), leaps + 1
        values, longest = _values(lattice, thetas, own), own.left
        if model.varies_in_time:
            longest = np.minimum(own.left, steps.duration[own.step] / _LEAPS_IN_TIME)
            values[TIME] = values[TIME] + steps.duration[own.step] - own.left + longest / 2
        rates = np.maximum(network.mean_rates(values).T, 0.0)
        hazard, rates = (
            rates[:, list(model.timed_reactions)].sum(axis=1),
            rates * lattice.effects[own.step, : len(change)],
        )
        critical = rates * (own.counts[:, None] < needed).any(axis=2)
        others, cumulative = rates - critical, critical.cumsum(axis=1)
        allowed = np.maximum(_CHANGE * own.counts[:, affects_rates], 1.0)
        with np.errstate(divide="ignore", over="ignore"):
            safe = np.minimum(allowed / np.abs(others @ watched), allowed**2 / (others @ watched**2))
            wait = generator.standard_exponential(len(rows)) / cumulative[:, -1]
        length = np.minimum(np.minimum(safe.min(axis=1, initial=np.inf), wait), longest)
        firings = generator.poisson(np.minimum(others * length[:, None], _EXPLODED))
        chosen = (cumulative > generator.random((len(rows), 1)) * cumulative[:, -1:]).argmax(axis=1)
        firings[np.arange(len(rows)), chosen] += wait <= length
        there = own.counts + firings @ change * lattice.ticking[own.step]
        rows, there, length, hazard = (x[(there >= 0).all(axis=1)] for x in (rows, there, length, hazard))
        particles.counts[rows], particles.log_weight[rows] = there, particles.log_weight[rows] - hazard * length
        particles.left[rows] = np.where(there.max(axis=1) < _EXPLODED, particles.left[rows] - length, 0.0)
        low[rows], high[rows] = np.minimum(low[rows], there), np.maximum(high[rows], there)
    return particles._replace(counts=particles.counts.astype(np.int64)), low, high, leaps


def _kicked(lattice: Lattice, thetas: np.ndarray, particles: _Particles, generator: np.random.Generator) -> _Particles:
    model, change, kick = lattice.model, lattice.network.full_change, lattice.steps.kick[particles.step]
    values, is_due, counts = _values(lattice, thetas, particles), kick.any(axis=1), 1.0 * particles.counts
    rates = np.array([move.rate_where(values, is_on, np) for move, is_on in zip(model.moves, kick.T)])
    levels = np.nan_to_num(rates).cumsum(axis=0)
    chosen = (levels[:-1] <= generator.random(len(kick)) * levels[-1]).sum(axis=0)
    for index in np.flatnonzero(kick.any(axis=0)).tolist():
        move = model.moves[index]
        shift = 0 * counts + (0 if move.is_pulse else change[index])
        if move.size:
            shift += move.size.draw(generator, values, chosen.shape)[:, None] * change[model.unit_effect(index)]
        counts += np.where(((chosen == index) & is_due)[:, None], shift * lattice.ticking[particles.step], 0.0)
    is_alive = ~is_due | ((counts >= 0).all(axis=1) & (levels[-1] > 0))
    log_weight = particles.log_weight + np.log(np.where(is_due & is_alive, levels[-1], 1.0))
    return selected(particles._replace(counts=np.nan_to_num(counts).astype(np.int64), log_weight=log_weight), is_alive)


def _on_the_rim(
    graph: Graph, log_leak: np.ndarray, log_appeal: np.ndarray, generator: np.random.Generator
) -> _Particles:
    """In proportion to the root of the appeal, so that a small leak by another route is followed too."""
    steps, chances = graph.lattice.steps, np.exp((log_appeal - log_appeal.max()) / 2)
    leaks = len(np.unique(graph.rim.step[chances.any(axis=1)])) * chances.any(axis=0).sum()
    count, cumulative = min(PARTICLES_PER_LEAK * leaks, MAX_PARTICLES), np.cumsum(chances)
    places = np.searchsorted(cumulative, (np.arange(count) + generator.random()) / count * cumulative[-1])
    state, lane = np.unravel_index(places, chances.shape)
    step, log_weight = (
        graph.rim.step[state],
        log_leak[state, lane] - np.log(count * chances[state, lane] / cumulative[-1]),
    )
    return _Particles(
        np.arange(count),
        lane,
        step,
        graph.rim.counts[state],
        steps.duration[step] * generator.random(count),
        log_weight,
    )


def look_beyond(
    graph: Graph,
    thetas: np.ndarray,
    log_leak: np.ndarray,
    log_appeal: np.ndarray,
    log_future: np.ndarray,
    log_factors: np.ndarray,
    most_leaps: int,
) -> Beyond:
    """`log_leak` and `log_appeal` are [state of the rim, lane], and `log_future` is [state inside, lane]."""
    lattice, steps, generator = graph.lattice, graph.lattice.steps, np.random.default_rng(0)
    particles = _on_the_rim(graph, log_leak, log_appeal, generator)
    lane, worth, is_unfinished = particles.lane, np.zeros(len(particles.lane)), np.zeros(len(particles.lane), bool)
    ending = steps.factors.multiplicity - np.where(
        steps.onward[steps.factors.step] == np.arange(len(log_factors)),
        np.roll(steps.passes, -1)[steps.factors.step],
        0,
    )
    stretches, leaps = [], 0

    def credit(particles: _Particles, log_worth: np.ndarray) -> None:
        np.add.at(worth, particles.number, np.exp(np.minimum(particles.log_weight + log_worth, 700.0)))

    for _ in range(FOLLOWED_STEPS):
        particles, low, high, taken = _leaped(lattice, thetas, particles, most_leaps, generator)
        stretches.append(_Particles(particles.number, particles.lane, particles.step, low, high, particles.left))
        is_unfinished[particles.number[particles.left > 0]], leaps = True, leaps + taken
        inside = graph.inside.find(key_of(particles.step, particles.counts))
        credit(selected(particles, inside >= 0), log_future[inside, particles.lane][inside >= 0])

        particles = selected(particles, inside < 0)
        rows, factor = emissions_of(lattice, particles.step, particles.counts)
        particles, factors = selected(particles, rows), selected(steps.factors, factor)
        values = {
            name: x for name, x in _values(lattice, thetas, particles).items() if name not in lattice.network.context
        }
        with np.errstate(all="ignore"):
            log_emission = np.where(
                steps.kind[particles.step] == Kind.START,
                0.0,  # the initial laws are in the weight already
                terms.log_reading(lattice.network, values, particles.counts, factors.reading, factors.context),
            )
            log_weight = particles.log_weight + log_emission - log_factors[factor, particles.lane]
            particles = particles._replace(log_weight=np.where(np.isnan(log_weight), -np.inf, log_weight))
            credit(particles, np.log(ending[factor]))
        particles = selected(particles, (steps.onward[particles.step] == factor) & (particles.log_weight > -np.inf))
        step = particles.step + 1
        particles = particles._replace(
            step=step, counts=particles.counts * lattice.kept[step - 1], left=steps.duration[step]
        )
        particles = _kicked(lattice, thetas, particles, generator)
        if not len(particles.step):
            break
    credit(particles, 0 * particles.log_weight)

    best = np.zeros(len(thetas))
    np.maximum.at(best, lane, worth)
    routes = stacked(stretches)
    routes = selected(routes, worth[routes.number] > best[routes.lane] * np.exp(-ROUTE_NATS))
    missed, lost, followed = (np.bincount(lane, x, len(thetas)) for x in (worth, is_unfinished, None))
    return Beyond(
        missed,
        2 * lost > followed,
        routes.lane,
        routes.step,
        routes.counts.astype(np.int64),
        routes.left.astype(np.int64),
        leaps,
    )
