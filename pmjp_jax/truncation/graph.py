"""The jumps between the states of the sets, the readings that each state can give, and the *rim* around the sets.

The rim is every state outside the sets that one jump reaches from inside. A state is left out for good only on grounds
that hold for every value of the unknowns: nothing leads to it, or `Lattice.allows` proves that it leads to no reading.
So sets without a rim hold every path that fits the data.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from ..errors import ModelError
from ..limits import current_limits, refusal
from ..model.expressions import TIME, evaluate_partly
from ..problem.design import spread_out
from ..problem.intervals import Kind
from ..problem.probes import Probes
from ..problem.rows import ragged, selected, stacked
from .states import Lattice, States, key_of

# Jumps of all sizes, and pairs of a state and a reading, may number this many times the limit on states.
LINKS_PER_STATE = 10
_PROBES, _CANDIDATES = 48, 2000  # states whose rates stand for the cost of a parameter set, and whence they come
NO_MOVE = -1


class Links(NamedTuple):
    source: np.ndarray
    target: np.ndarray  # a state
    move: np.ndarray  # the reaction or pulse, or NO_MOVE
    size: np.ndarray  # of a burst or a pulse


class Emissions(NamedTuple):
    """Each pair of a state and a factor whose reading it could give."""

    state: np.ndarray
    factor: np.ndarray


@dataclass(frozen=True, eq=False)
class Graph:
    """States are numbered through `inside`, and then on through the `rim`."""

    lattice: Lattice
    inside: States
    rim: States
    enabled: np.ndarray  # [reaction, state inside]: its rate may be above 0
    target: np.ndarray  # [reaction, state inside]: the state after it, or -1 if none. Always -1 for a burst
    bursts: Links  # from a state
    emissions: Emissions
    onward: Links  # from an emission, to the state in which the next step begins

    @cached_property
    def probes(self) -> Probes:
        """States that are far apart in their counts and covariates, since the fastest rates set a solve's cost."""
        steps = self.lattice.steps
        _, step, counts = selected(self.inside, np.flatnonzero(steps.duration[self.inside.step] > 0)[:_CANDIDATES])
        every = Probes(counts, steps.context[step], steps.series[step], steps.duration[step])
        return selected(every, spread_out(np.column_stack(every), _PROBES)) if len(step) else every

    @cached_property
    def states(self) -> States:
        """Not in order."""
        return stacked([self.inside, self.rim])

    @cached_property
    def is_reached(self) -> np.ndarray:
        """[factor]: some path within the sets gives its reading."""
        return np.bincount(self.emissions.factor, minlength=len(self.lattice.steps.factors.step)) > 0

    @cached_property
    def at_edge(self) -> np.ndarray:
        """[state inside]: it lies next to the rim."""
        return self.lattice.at_edge(self.inside, self.rim)


def emissions_of(lattice: Lattice, step: np.ndarray, counts: np.ndarray) -> Emissions:
    steps, network, factors = lattice.steps, lattice.network, lattice.steps.factors
    _require_links(lattice, step, counts, steps.factor_counts[step], "readings to explain")
    state, place = ragged(steps.factor_counts[step])
    factor, is_possible = steps.first_factor[step[state]] + place, np.ones(len(state), bool)
    for column, law in enumerate(network.laws):
        codes = factors.context[:, network.context.index(law.censoring)] if law.censoring else 0 * factors.step
        for code in np.unique(codes):
            rows = np.flatnonzero(((codes == code) & ~np.isnan(factors.reading[:, column]))[factor] & is_possible)
            known = network.known | network.named_for(column, counts[state[rows]], factors.context[factor[rows]])
            known |= {law.censoring: code} if law.censoring else {}
            is_possible[rows] = ~np.asarray(law.rules_out(factors.reading[factor[rows], column], known))
    return Emissions(state[is_possible], factor[is_possible])


def _require_links(lattice: Lattice, step: np.ndarray, counts: np.ndarray, links: np.ndarray, what: str) -> None:
    if links.sum(dtype=float) > LINKS_PER_STATE * current_limits().states:
        worst = step[links.argmax()]
        where = lattice.describe(States(step, step, counts), worst)
        raise refusal(
            "states",
            f"One interval has {(step == worst).sum():,} states, with {where}, and each has {links.max():,} {what}.",
        )


class _Connector:
    """Lists the jumps from some states. A state of the rim gets a new number each time that it is met."""

    def __init__(self, lattice: Lattice, states: States) -> None:
        self.lattice, self.steps, self.model, self.states = lattice, lattice.steps, lattice.model, states
        self.beyond, self.numbered = [selected(states, slice(0))], len(states.key)

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.states.box(self.steps.count)

    def number(self, step: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """-1 for a state that is not allowed."""
        keys = key_of(step, counts)
        found = self.states.find(keys)
        outside = np.flatnonzero(found < 0)
        outside = outside[self.lattice.allows(step[outside], counts[outside])]
        found[outside] = self.numbered + np.arange(len(outside))
        self.beyond.append(States(keys[outside], step[outside], counts[outside]))
        self.numbered += len(outside)
        return found

    def known(self, step: np.ndarray, counts: np.ndarray, in_kick: bool) -> dict[str, Any]:
        network = self.lattice.network
        values = network.known | network.named(counts, self.steps.context[step])
        return {name: value for name, value in values.items() if in_kick or name != TIME}

    def is_enabled(self, index: int, counts: np.ndarray, known: dict[str, Any]) -> np.ndarray:
        move, is_on = self.model.moves[index], np.ones(len(counts), bool)
        for axis in () if move.is_pulse else np.flatnonzero(move.reactants):
            is_on &= counts[:, axis] >= move.reactants[axis]
        return is_on & (evaluate_partly(move.rate, known) != 0)

    def jumps(self, index: int, sources: np.ndarray, step: np.ndarray, counts: np.ndarray, in_kick: bool) -> Links:
        """By one move, from counts at which it is enabled."""
        move, change, size = self.model.moves[index], self.lattice.network.full_change, np.zeros(len(step), np.int64)
        after = counts + (0 if move.is_pulse else change[index] * self.lattice.ticking[step])
        if move.size:
            unit = change[self.model.unit_effect(index)] * self.lattice.ticking[step]
            rows, size = self._sizes(index, step, counts, after, unit, in_kick)
            sources, step, after = sources[rows], step[rows], after[rows] + size[:, None] * unit[rows]
        links = Links(sources, self.number(step, after), np.full(len(step), index), size)
        return selected(links, links.target >= 0)

    def _sizes(
        self, index: int, step: np.ndarray, counts: np.ndarray, after: np.ndarray, unit: np.ndarray, in_kick: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row, every size that stays within the step's range of counts, and one more on either side."""
        move, (low, high) = self.model.moves[index], self.box
        assert move.size is not None
        least, most = (np.broadcast_to(x, len(step)) for x in move.size.support(self.known(step, counts, in_kick)))
        if (np.abs(least - np.round(least)) > 1e-9).any() or (least < 0).any():
            raise ModelError(
                f"The size of {move.title} must be a whole number, 0 or more. Check its law and its column."
            )
        for axis in np.flatnonzero(move.reactants) if move.is_pulse else ():
            most = np.minimum(most, counts[:, axis] // move.reactants[axis])
        axis = np.abs(move.unit).argmax()
        ends = [(x[step, axis] - after[:, axis]) / unit[:, axis] for x in (np.minimum(low, high), high)]
        first = np.clip(np.ceil(np.minimum(*ends)) - 1, np.round(least), np.maximum(most, least))
        last = np.minimum(np.maximum(np.floor(np.maximum(*ends)) + 1, first), np.round(most))
        widths = np.maximum(last - first + 1, 0).astype(np.int64)
        _require_links(self.lattice, step, counts, widths, f"sizes of {move.title}")
        rows, place = ragged(widths)
        size = first[rows] + place
        is_out = move.size.rules_out(size, self.known(step[rows], counts[rows], in_kick))
        is_possible = ~np.broadcast_to(is_out, len(rows))
        return rows[is_possible], size[is_possible].astype(np.int64)

    def reactions(self) -> tuple[np.ndarray, np.ndarray, Links]:
        (_, step, counts), reactions = self.states, self.model.reactions
        known, bursts = self.known(step, counts, False), [_no_links()]
        enabled = np.array([self.is_enabled(r, counts, known) & self.steps.moves[step] for r in range(len(reactions))])
        target = np.full(enabled.shape, -1)
        for index, reaction in enumerate(reactions):
            # Between the rows a timed reaction takes probability away, and leads nowhere.
            is_free = (self.steps.kind[step] == Kind.STATIONARY) | (index not in self.model.timed_reactions)
            rows = np.flatnonzero(enabled[index] & is_free)
            links = self.jumps(index, rows, step[rows], counts[rows], False)
            if reaction.size:
                bursts.append(links)
            else:
                target[index, links.source] = links.target
        return enabled, target, stacked(bursts)

    def onward(self, emissions: Emissions) -> Links:
        steps, (_, step, counts) = self.steps, selected(self.states, emissions.state)
        rows = np.flatnonzero(steps.onward[step] == emissions.factor)
        step, counts = step[rows] + 1, counts[rows] * self.lattice.kept[step[rows]]
        plain = steps.kind[step] != Kind.KICK
        target = self.number(step[plain], counts[plain])
        links = [selected(Links(rows[plain], target, np.full(len(target), NO_MOVE), 0 * target), target >= 0)]
        for index in np.flatnonzero(steps.kick.any(axis=0)).tolist():
            own = np.flatnonzero(steps.kick[step, index])
            own = own[self.is_enabled(index, counts[own], self.known(step[own], counts[own], True))]
            links.append(self.jumps(index, rows[own], step[own], counts[own], True))
        return stacked(links)

    def further_starts(self) -> np.ndarray:
        """The states that differ from a start by one in a random count."""
        _, step, counts = selected(self.states, self.steps.is_drawn[self.states.step])
        found = [np.zeros(0, int)]
        for shift in np.eye(counts.shape[1], dtype=int)[self.lattice.random_species]:
            for sign in (1, -1):
                others, is_possible = self.lattice.first_counts(step, counts + sign * shift)
                found.append(self.number(step[is_possible], others[is_possible]))
        return np.concatenate(found)


def _no_links() -> Links:
    return Links(*np.zeros((4, 0), np.int64))


def reachable(tails: np.ndarray, heads: np.ndarray, seeds: np.ndarray, count: int) -> np.ndarray:
    """Marks the nodes that the edges lead to from the seeds."""
    tails, heads = (
        np.append(tails, np.full(len(seeds), count)).astype(np.int32),
        np.append(heads, seeds).astype(np.int32),
    )
    edges, marks = csr_array((np.ones(len(tails)), (tails, heads)), (count + 1, count + 1)), np.zeros(count + 1, bool)
    marks[breadth_first_order(edges, count, return_predecessors=False)] = True
    return marks[:count]


def connect(lattice: Lattice, states: States) -> Graph:
    """The graph on those of the states that a path from a start reaches without leaving them."""
    starts = np.flatnonzero(lattice.steps.kind[states.step] == Kind.START)
    counts, is_possible = lattice.first_counts(states.step[starts], states.counts[starts])
    is_kept = np.ones(len(states.key), bool)
    is_kept[starts] = is_possible & (counts == states.counts[starts]).all(axis=1)
    states = selected(states, is_kept)

    connector, emissions = _Connector(lattice, states), emissions_of(lattice, states.step, states.counts)
    (enabled, target, bursts), onward = connector.reactions(), connector.onward(emissions)
    seeds = np.append(np.flatnonzero(lattice.steps.kind[states.step] == Kind.START), connector.further_starts())
    tails = np.concatenate([np.nonzero(target >= 0)[1], bursts.source, emissions.state[onward.source]])
    heads = np.concatenate([target[target >= 0], bursts.target, onward.target])
    is_reached, is_met = np.split(reachable(tails, heads, seeds[seeds >= 0], connector.numbered), [len(states.key)])

    beyond = stacked(connector.beyond)
    rim = States.of(beyond.step[is_met], beyond.counts[is_met])
    number = np.concatenate([np.cumsum(is_reached) - 1, is_reached.sum() + rim.find(beyond.key), [-1]])
    emits = is_reached[emissions.state]
    bursts, onward = selected(bursts, is_reached[bursts.source]), selected(onward, emits[onward.source])
    return Graph(
        lattice,
        selected(states, is_reached),
        rim,
        enabled[:, is_reached],
        number[target[:, is_reached]],
        bursts._replace(source=number[bursts.source], target=number[bursts.target]),
        Emissions(number[emissions.state[emits]], emissions.factor[emits]),
        onward._replace(source=(np.cumsum(emits) - 1)[onward.source], target=number[onward.target]),
    )
