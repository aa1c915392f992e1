"""The first state sets: small ones that hold a path to every reading. Or a proof that none does, and the row to blame.

Both start from the balance of the counts, which is linear in the numbers of firings n >= 0 of each interval:

    counts at its end = counts carried from the interval before + n @ change.

The fewest firings that pass through the known counts give a route, and the sets are widened around it until they hold
a path. If no whole numbers of firings do, or if sets with no rim hold no path, the data are impossible.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..errors import ImpossibleDataError, LimitError
from ..limits import current_limits, refusal
from ..model.expressions import evaluate
from ..model.laws import Law
from ..problem.intervals import UNKNOWN, Intervals, Kind
from ..problem.problem import Problem
from ..problem.rows import distinct, latest, ragged, reduced_by, selected
from ..problem.steps import segment_kinds
from . import terms
from .equilibrium import probe_for_other_laws
from .graph import Graph, connect
from .states import Lattice, States, union

FIRST_MARGIN = 2  # jumps around the route
SEARCH_SHARE = 0.35  # of its length, by which a set that holds no path is widened at each end
_SEARCHED_STEPS = 8  # on either side of the first that no path gets through. It doubles with each failure there
_MISSED_COUNT = 1e3  # the cost of missing a known count by one, in firings
_SETTLING_FIRING = 0.5  # the cost of one in a stationary step, where it lengthens no series
_SURE_SHARE = 0.9  # of the expected firings, which a route at face value must make
_LARGE_MOVE = 1000  # smaller moves of a noisy count are cheap to follow
_OVERWHELMING = 1000.0  # nats by which a reading must prefer a far state, for a problem to be refused on that ground


class Balance(NamedTuple):
    """The unknowns are each interval's firings and then its counts at the end, less `origin`."""

    matrix: Any
    total: np.ndarray  # matrix @ unknowns = total
    low: np.ndarray  # [interval, unknown]
    high: np.ndarray
    change: np.ndarray  # [interval, effect, coordinate]
    origin: np.ndarray  # [interval, coordinate]: where its segment starts, so that huge counts lose no digits


def _effects(lattice: Lattice, shifts: np.ndarray) -> np.ndarray:
    return np.vstack([lattice.network.full_change, shifts, -shifts])


def _balance(
    lattice: Lattice, intervals: Intervals, step: np.ndarray, start: np.ndarray, shifts: np.ndarray
) -> Balance:
    """`start` [interval, coordinate] is read at the starts, and random counts may move from there by the `shifts`."""
    network, model, count = lattice.network, lattice.model, len(step)
    change = _effects(lattice, shifts) * lattice.ticking[step, None]
    effects, size = change.shape[1:]
    is_free = np.hstack([lattice.effects[step], np.repeat(lattice.steps.is_drawn[step, None], 2 * len(shifts), axis=1)])
    origin, is_start = start[latest(intervals.kind == Kind.START)], intervals.kind == Kind.START
    low = np.hstack([np.zeros((count, effects)), -origin])
    high = np.hstack([np.where(is_free, np.inf, 0.0), np.full((count, size), np.inf)])
    for index, pulse in enumerate(model.pulses, len(model.reactions)):
        rows = np.flatnonzero(intervals.kick[:, index])
        assert pulse.size is not None
        known = network.known | dict(zip(network.context, intervals.context[rows].T))
        low[rows, model.unit_effect(index)], high[rows, model.unit_effect(index)] = pulse.size.support(known)

    # One equation for each count, and one that a timed kick is a single firing.
    is_timed, blocks = intervals.kick[:, : len(model.reactions)], np.zeros((count, size + 1, 2 * (effects + size)))
    before, own = np.split(blocks, 2, axis=2)
    own[:, :size, :effects], own[:, :size, effects:] = change.swapaxes(1, 2), -np.eye(size)
    own[:, size, : len(model.reactions)] = is_timed
    before[:, :size, effects:] = np.eye(size) * (np.roll(lattice.kept[step], 1, axis=0) & ~is_start[:, None])[:, None]
    interval, row, column = np.nonzero(blocks)
    places = interval * (size + 1) + row, (interval - 1) * (effects + size) + column
    matrix = sparse.csr_array((blocks[interval, row, column], places), (count * (size + 1), low.size))
    return Balance(
        matrix, np.column_stack([np.zeros((count, size)), is_timed.any(axis=1)]).ravel(), low, high, change, origin
    )


def _likely_starts(lattice: Lattice, step: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """[row, coordinate]: each random first count at its mean."""
    steps, network = lattice.steps, lattice.network
    counts, rows = np.maximum(steps.start[step], 0), np.flatnonzero(steps.is_drawn[step])
    step = step[rows]
    parameters = network.parameters_at(theta[None], steps.series[step], steps.context[step])
    for axis, law in enumerate(lattice.model.initial.values()):
        if isinstance(law, Law):
            with np.errstate(all="ignore"):
                mean = law.moments(parameters | network.named(counts[rows, None], steps.context[step, None]))[0]
            mean = np.clip(np.nan_to_num(np.broadcast_to(mean, (len(rows), 1))[:, 0]), 0, 2.0**53)
            counts[rows, axis] = np.where(steps.start[step, axis] == UNKNOWN, np.round(mean), counts[rows, axis])
    return counts


def _fewest_firings(balance: Balance, known: np.ndarray, least: np.ndarray, is_settling: np.ndarray) -> np.ndarray:
    """[interval, unknown]. It may miss a count at a price, so that even impossible data have an answer."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    (count, effects, size), width = balance.change.shape, balance.low.shape[1]
    interval, axis = np.nonzero((known != UNKNOWN) | (least > 0))
    wanted, misses = np.maximum(known, least)[interval, axis] - balance.origin[interval, axis], np.arange(len(axis))
    picked = sparse.csr_array(
        (np.ones(len(axis)), (misses, interval * width + effects + axis)), (len(axis), count * width)
    )
    identity = sparse.eye_array(len(axis))
    matrix = sparse.block_array([[balance.matrix, None, None], [picked, identity, -identity]], format="csc")
    prices = np.outer(np.where(is_settling, _SETTLING_FIRING, 1.0), np.arange(width) < effects).ravel()
    total = np.append(balance.total, wanted)
    costs = np.concatenate([prices, _MISSED_COUNT + 0 * misses, _MISSED_COUNT * (known[interval, axis] != UNKNOWN)])
    low, high = np.append(balance.low, [0 * misses] * 2), np.append(balance.high, np.full(2 * len(axis), np.inf))
    found = milp(costs, constraints=LinearConstraint(matrix, total, total), bounds=Bounds(low, high)).x
    return np.zeros((count, effects + size)) if found is None else found[: count * width].reshape(count, width)


def _expected_firings(lattice: Lattice, intervals: Intervals, told: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """[interval, reaction], where the counts that are `told` at both ends settle the rate, and otherwise 0."""
    network, middle = lattice.network, np.where(told == UNKNOWN, np.nan, told)
    middle = (middle + np.roll(middle, 1, axis=0)) / 2
    values = network.values_at(theta[None], intervals.series, middle, intervals.context)
    with np.errstate(all="ignore"):
        rates = [np.broadcast_to(evaluate(one.rate, values), (len(told), 1)) for one in lattice.model.reactions]
    return np.maximum(np.nan_to_num(np.hstack(rates), posinf=0.0), 0.0) * intervals.duration[:, None]


def at_face_value(lattice: Lattice, theta: np.ndarray) -> States:
    """Around a route that takes noisy readings as they stand, and fires as often as those counts suggest."""
    states = lattice.dilated(_route(lattice, theta, takes_face_values=True)[0], 0.0, FIRST_MARGIN)
    return selected(states, lattice.allows(states.step, states.counts))


def _route(lattice: Lattice, theta: np.ndarray, takes_face_values: bool = False) -> tuple[States, np.ndarray]:
    """The states on a straight way through each interval, and the jumps that each step takes on it."""
    steps, network, every = lattice.steps, lattice.network, lattice.steps.intervals
    start, least = (
        _likely_starts(lattice, steps.of_interval, theta),
        network.least_counts(every.reading, every.reading_context),
    )
    told, expected = every.known, np.zeros((len(start), len(lattice.model.reactions)))
    if takes_face_values:
        told = np.nan_to_num(network.face_values(every.reading, every.known), nan=UNKNOWN).astype(np.int64)
        expected = np.floor(_SURE_SHARE * _expected_firings(lattice, every, told, theta))
    known, segment = np.where((every.kind == Kind.START)[:, None], UNKNOWN, told), every.segment
    # Segments that differ only in their times and covariates take the same route.
    features = (
        every.kind,
        every.duration > 0,
        every.kick,
        expected,
        every.context * every.kick.any(axis=1, keepdims=True) * bool(lattice.model.pulses),
    )
    kind = distinct(
        *features, every.counting, every.carried, known, least, start * (every.kind == Kind.START)[:, None]
    )[1]
    example, alike = np.unique(
        segment_kinds(every, kind, np.ones(len(kind), bool)), return_index=True, return_inverse=True
    )[1:]
    rows, firsts = np.flatnonzero(np.isin(segment, example)), np.flatnonzero(every.kind == Kind.START)
    balance = _balance(lattice, selected(every, rows), steps.of_interval[rows], start[rows], lattice.start_directions)
    is_free = balance.high[:, : expected.shape[1]] > 0
    balance.low[:, : expected.shape[1]] = expected[rows] * is_free
    fewest = _fewest_firings(balance, known[rows], least[rows], every.kind[rows] == Kind.STATIONARY)
    firings, ends = np.split(fewest, [balance.change.shape[1]], axis=1)

    # Rounding the running totals keeps the counts on the lattice, and within a jump of the route.
    firings = np.diff(np.round(np.cumsum(firings, axis=0)), axis=0, prepend=0.0).astype(np.int64)
    moved, opened = np.einsum("ie,iec->ic", firings, balance.change), latest(every.kind[rows] == Kind.START)
    totals, species = np.cumsum(moved, axis=0), len(lattice.model.species)
    ends = np.round(ends).astype(np.int64)
    ends[:, :species] = (totals - (totals - moved)[opened])[:, :species]

    own = np.searchsorted(rows, firsts[example[alike[segment]]] + np.arange(len(segment)) - firsts[segment])
    step, own = (x[distinct(steps.of_interval, own)[0]] for x in (steps.of_interval, own))
    points, anchors = firings[own].max(axis=1) * steps.moves[step] + 1, States.of(step, (balance.origin + ends)[own])
    begins = States.of(step, (balance.origin + ends - moved)[own])
    lattice.require_room(union(anchors, begins), reduced_by(np.maximum, step, points, steps.count, 0))
    row, place = ragged(points)
    undone = firings[own[row]] * place[:, None] // np.maximum(points[row] - 1, 1)[:, None]
    counts = (balance.origin + ends)[own[row]] - undone @ _effects(lattice, lattice.start_directions) * lattice.ticking[
        step[row]
    ]
    jumps = firings[own, : len(lattice.model.reactions)].sum(axis=1) * (steps.duration[step] > 0)
    return States.of(step[row], counts), reduced_by(np.maximum, step, jumps, steps.count, 0)


def boxed(lattice: Lattice, states: States) -> States:
    """With the set of each stationary law filled out to its box, so that no corner of it becomes a trap."""
    return (
        lattice.filled(states, *states.box(lattice.steps.count), lattice.steps.kind == Kind.STATIONARY)
        if lattice.model.stationary
        else states
    )


def first_graph(problem: Problem, lattice: Lattice, theta: np.ndarray) -> tuple[Graph, np.ndarray]:
    """With the jumps that a path must make in each step. Raises ImpossibleDataError on a proof."""
    steps, stalls, progress = lattice.steps, 0, -1
    _require_followable(problem, lattice, theta)
    route, jumps = _route(lattice, theta)
    states = lattice.dilated(route, 0.0, FIRST_MARGIN)
    graph = connect(lattice, boxed(lattice, selected(states, lattice.allows(states.step, states.counts))))
    if lattice.model.stationary:
        probe_for_other_laws(graph)
    while not graph.is_reached.all():
        stalls, progress = (stalls + 1) * (graph.is_reached.sum() <= progress), graph.is_reached.sum()
        missed = np.flatnonzero(~graph.is_reached)
        missed = missed[np.unique(steps.chain[steps.factors.step[missed]], return_index=True)[1]]
        blocked = np.full(steps.chains, -steps.count * 2**20)
        blocked[steps.chain[steps.factors.step[missed]]] = steps.factors.step[missed]
        is_open = (
            graph.rim.sizes(steps.count)
            + (steps.is_drawn & (graph.inside.sizes(steps.count) == 0) & bool(lattice.random_species))
            > 0
        )
        has_way_on = np.isin(
            steps.chain[steps.factors.step[missed]],
            steps.chain[is_open & (np.arange(steps.count) <= blocked[steps.chain])],
        )
        if not has_way_on.all() or (stalls == 1 and not _can_balance(lattice, int(missed[0]))):
            raise _impossible(problem, graph, int(missed[has_way_on.argmin()]))
        is_due = np.abs(np.arange(steps.count) - blocked[steps.chain]) <= _SEARCHED_STEPS * 2 ** min(stalls, 16)
        try:
            states = union(states, graph.inside, selected(graph.rim, is_due[graph.rim.step]))
            states = lattice.dilated(states, SEARCH_SHARE * is_due, FIRST_MARGIN * is_due)
            graph = connect(lattice, boxed(lattice, selected(states, lattice.allows(states.step, states.counts))))
        except LimitError as error:
            raise LimitError(f"No path that fits the data was found, nor a proof that none does. {error}") from None
    return graph, jumps


def _up_to(lattice: Lattice, factor: int) -> np.ndarray:
    """The intervals of a segment that has this factor, from its start."""
    last = int((lattice.steps.factor_of == factor).argmax())
    return np.arange(last - lattice.steps.depth[lattice.steps.factors.step[factor]], last + 1)


def _can_balance(lattice: Lattice, factor: int, column: int | None = None) -> bool:
    """False only if no whole numbers of firings lead to the factor's reading, or to one column of it."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    network, rows = lattice.network, _up_to(lattice, factor)
    intervals = selected(lattice.steps.intervals, rows)
    if column is not None:
        told = [network.coordinates_of[column].get(name) for name in network.laws[column].revealed_names]
        intervals.known[-1, [axis not in told for axis in range(len(network.names))]] = UNKNOWN
        intervals.reading[-1, np.arange(len(network.columns)) != column] = np.nan
    shifts = np.eye(len(network.names), dtype=int)[intervals.known[0] == UNKNOWN]
    balance = _balance(lattice, intervals, lattice.steps.of_interval[rows], np.maximum(intervals.known, 0), shifts)
    low, high = (x[:, balance.change.shape[1] :] for x in (balance.low, balance.high))
    low[:] = (
        np.maximum(intervals.known, network.least_counts(intervals.reading, intervals.reading_context)) - balance.origin
    )
    high[:] = np.where(intervals.known == UNKNOWN, np.inf, intervals.known - balance.origin)
    if (balance.low > balance.high).any():
        return False
    outcome = milp(
        np.zeros(balance.low.size),
        constraints=LinearConstraint(balance.matrix, balance.total, balance.total),
        integrality=np.ones(balance.low.size),
        bounds=Bounds(balance.low.ravel(), balance.high.ravel()),
        options={"node_limit": 1000, "time_limit": 5},
    )
    return outcome.status != 2  # which says that it is infeasible


def _impossible(problem: Problem, graph: Graph, factor: int) -> ImpossibleDataError:
    """Names a column if that alone suffices for the proof."""
    lattice, network = graph.lattice, graph.lattice.network
    interval = selected(lattice.steps.intervals, _up_to(lattice, factor)[-1])
    own = graph.inside.counts[graph.inside.step == lattice.steps.factors.step[factor]]

    def is_guilty(column: int) -> bool:
        known = network.known | network.named_for(column, own, interval.reading_context)
        is_out = len(own) and np.all(network.laws[column].rules_out(interval.reading[column], known))
        return bool(is_out) or not _can_balance(lattice, factor, column)

    seen = np.flatnonzero(~np.isnan(interval.reading)).tolist()
    guilty = list(filter(is_guilty, seen))
    values = [f"{network.columns[column]} = {interval.reading[column]:g}" for column in guilty[:1] or seen]
    moves = [network.model.moves[move] for move in np.flatnonzero(interval.kick)]
    is_pulse = bool(moves) and moves[0].is_pulse
    if moves and (not guilty or not len(own)):
        values[:0] = [f"the {moves[0].title}" if is_pulse else f"a firing of {' or '.join(x.name for x in moves)}"]
    return ImpossibleDataError(
        f"{problem.locate(int(interval.series), int(interval.row - is_pulse))}: the model cannot produce "
        f"{' together with '.join(values or ['its initial counts'])} after the rows before it, whatever its unknown "
        "parameters. Check the value, add a reaction that explains it, or give the column a law with noise."
    )


def _require_followable(problem: Problem, lattice: Lattice, theta: np.ndarray) -> None:
    """Refuse before anything large is solved, if noisy readings show the counts to move very far.

    Following a move of n takes n terms on at least n states, or n^1.5 if the path is free to wander sideways.
    """
    network, intervals, limits = lattice.network, problem.intervals, current_limits()
    told = network.face_values(intervals.reading, intervals.known)[:, : len(lattice.model.species)]
    if lattice.model.stationary:
        told[intervals.kind == Kind.START] = np.nan
    last = np.column_stack([latest(~np.isnan(column) | (intervals.kind == Kind.START)) for column in told.T])
    after = np.take_along_axis(told, last, axis=0)
    moves = np.nan_to_num(np.abs(after - np.roll(after, 1, axis=0))) * (intervals.known[:, : told.shape[1]] == UNKNOWN)
    row, axis = np.unravel_index(moves.argmax(), moves.shape)
    if moves[row, axis] < _LARGE_MOVE:
        return
    ends = np.pad(np.nan_to_num(after[row - 1 : row + 1]), ((0, 0), (0, len(network.counters))))
    own = lattice.model.of_series(theta, intervals.series[row])
    parameters = lattice.model.values(own, network.row_of(intervals.reading_context[row]))
    near, far = terms.log_reading(network, parameters, ends, intervals.reading[row], intervals.reading_context[row])
    change = network.species_change[network.species_change[:, axis] != 0]
    jumps, wanders = (
        moves[row, axis] / np.abs(change[:, axis]).max(initial=1),
        len(change) and np.linalg.matrix_rank(change) > 1,
    )
    for limit, unit, power in (("states", "states", 1.0), ("work", "state updates", 2.0)):
        if (amount := jumps ** (power + wanders / 2)) > getattr(limits, limit) and far > near + _OVERWHELMING:
            raise refusal(
                limit,
                f"{problem.locate(intervals.series[row], intervals.row[row])}: {network.names[axis]} moves from about "
                f"{ends[0, axis]:.0f} to {ends[1, axis]:.0f}, and following that takes at least {amount:.3g} {unit}.",
            )
