"""Grow the state sets until they explain the data, for a few parameter sets at once: smooth, and dilate where it presses.

This is finite state projection (Munsky and Khammash, 2006), with the error measured against the likelihood and not
against 1, since an unlikely reading may be explained by the very paths that left. A set grows on three signs:

    edge:    given the data, paths are expected to visit states next to the rim;
    leak:    the mass that reaches the rim is not small beside the reading, and a wider set is cheap;
    route:   particles that follow a leak explain the data (`look_beyond`).

If the leaks are small even beside all later readings, the error is bounded and no particle is needed.
"""

from typing import NamedTuple

import numpy as np

from ..devices import Spread, lanes_for
from ..errors import LimitError, PmjpError
from ..estimator import INVALID, TOO_COSTLY
from ..limits import current_limits, refusal
from ..problem.intervals import Kind
from ..problem.rows import reduced_by, selected
from ..problem.steps import Steps
from ..solvers.series import terms_for
from . import terms
from .equilibrium import classes_of, far_reach, no_law
from .faults import fault_at
from .landings import with_far_landings
from .look_beyond import Beyond, look_beyond
from .programs import Smoothing, evaluate, smoother_program
from .sets import Sets, Visits, exit_rates, pieces_fault, sized, with_pieces
from .states import States, union
from .table import LEAST_TILE_ROOM


class Accuracy(NamedTuple):
    tolerance: float  # on the expected visits to the edge, and on the leaks, over all steps
    bounding_work: float  # sets grow for a leak alone while those that leak cost less than this
    in_time: float  # on the change in the log-likelihood when the substeps in time are halved
    squaring_saving: float  # on one likelihood, that repays compiling the dense solver


EXACT = Accuracy(tolerance=1e-8, bounding_work=1e8, in_time=4e-7, squaring_saving=2e7)
# For sets that only lower the roulette's variance, or that are checked again where they are used.
TUNING = Accuracy(tolerance=3e-4, bounding_work=1e5, in_time=1e-3, squaring_saving=1e6)

LANES = 8  # parameter sets that are smoothed together
# A set that presses is lengthened at both ends by a share of its length, or some jumps. Both grow while it presses on.
FIRST_SHARE, LAST_SHARE, FIRST_JUMPS, ACCELERATION = 0.2, 1.0, 2.0, 1.6
CROWDED_EDGE = 0.3  # of the visits to a set: with so many at its edge, it is far too small
QUICK_WORK = 1e7  # up to this, a lone parameter set borrows the program for many, to save compiling its own
ROUTE_SLACK = 10.0  # times the tolerance: what leaks may be worth unfollowed, and routes without being taken in
MAX_LOOKS = 12  # each multiplies the sets, so more would not be affordable anyway
LEAPS, WORK_PER_LEAP = (500, 20_000), 1e4  # following a leak may take about as long as the solve did
# Plain floats hold a mass down to exp(-708), so its loss can matter once a future is past exp(600).
UNDERFLOW_SURPRISE = 600.0
# Away from where the sets began, a longer series for an unlikely point would slow down all the likely ones.
MAX_FURTHER_SURPRISE = 15.0
# A further point is left as it is once it would stay this far below the best after so many more passes like the last.
HOPELESS_NATS, HOPELESS_PASSES = 50.0, 10
SERIES_SLACK = 3.0  # nats by which a surprise may pass what the series allowed for
MAGNUS_ORDER, MAX_REFINEMENT, MAX_SUBSTEPS = 4, 8, 20_000
PASS_WORK, HOST_STATE_WORK, LEAP_WORK = 5.0, 3e3, 1e6  # for the budgets: a pass in filters, and the host's share

Boxes = tuple[np.ndarray, np.ndarray, np.ndarray]  # steps, with the least and the greatest counts that each should hold
NO_BOXES: Boxes = np.zeros(0, int), np.zeros((0, 0), int), np.zeros((0, 0), int)


class Solution(NamedTuple):
    """What one parameter set showed. With an `error` it showed nothing."""

    error: PmjpError | None
    log_factors: np.ndarray = np.zeros(0)
    visits: Visits | None = None
    work: float = np.inf  # of one likelihood on the sets that it needed
    unbounded_leak: float = 0.0  # the most that leaves a step, of leaks that are not small beside their own reading
    is_unfollowed: bool = False  # such a leak could not be followed by simulation either


class Grown(NamedTuple):
    sets: Sets
    solutions: list[Solution]
    spent: float  # counted work

    def required(self) -> "Grown":
        for solution in self.solutions:
            if solution.error:
                raise solution.error
        return self


class _Pass(NamedTuple):
    """The smoother's results on the graph. Each array ends in the lanes that are still being grown for."""

    log_factors: np.ndarray  # [factor]
    work: np.ndarray
    rates: np.ndarray  # [step]
    log_mass: np.ndarray  # [state inside]
    log_future: np.ndarray
    visits: np.ndarray
    log_leak: np.ndarray  # [state of the rim]


def _shared_with_neighbours(steps: Steps, values: np.ndarray) -> np.ndarray:
    """[step]: the largest value among the steps of a chain that end at the same time, or at the one before or after."""
    moment = np.cumsum(opens := (steps.duration > 0) | (steps.depth == 0)) - 1
    own, is_later = reduced_by(np.maximum, moment, values, moment[-1] + 1, 0.0), steps.depth[opens] > 0
    return np.maximum(own, np.maximum(np.roll(own, 1) * is_later, np.roll(own * is_later, -1)))[moment]


class _Growth:
    def __init__(
        self, sets: Sets, thetas: np.ndarray, accuracy: Accuracy, most_work: float, best: float | None
    ) -> None:
        self.sets, self.thetas, self.accuracy, self.is_first = sets, thetas, accuracy, best is None
        self.best, self.values = -np.inf if best is None else best, np.full(len(thetas), -np.inf)  # at the last pass
        self.lattice, self.steps = sets.graph.lattice, sets.graph.lattice.steps
        self.most_work, self.spent = min(most_work, current_limits().work), 0.0
        self.solutions: dict[int, Solution] = {}
        self.lanes = np.arange(len(thetas))
        self.haste = np.ones(self.steps.count)  # by how much each step's next dilation is longer than its first
        self.is_lengthened = self.is_reach_known = False
        self.looks, self.bounding_work = 0, np.full(len(thetas), accuracy.bounding_work)
        self.least_surprise = sets.workload.surprise  # what sets that are still too small show is soon out of date
        self.has_company = len(thetas) > 1 or accuracy is not EXACT  # other parameter sets will share the programs
        self.depth = np.log(self.steps.passes.sum() / accuracy.tolerance) + SERIES_SLACK

    def drop(self, is_dropped: np.ndarray, error: PmjpError) -> None:
        """A lane keeps what it showed before other lanes made the sets too costly for it."""
        for lane in self.lanes[is_dropped].tolist():
            self.solutions.setdefault(lane, Solution(error))

    def by_step(self, operation: np.ufunc, step: np.ndarray, values: np.ndarray, empty: float) -> np.ndarray:
        return reduced_by(operation, step, values, self.steps.count, empty)

    def smoothed(self) -> _Pass:
        """Lanes that fail are dropped."""
        thetas = self.thetas[self.lanes]
        self.sets = sized(self.sets, rates := exit_rates(self.sets.graph, thetas), self.accuracy.squaring_saving)
        graph, layout = self.sets.graph, self.sets.layout(self.depth, self.most_work, with_rim=True)
        rows = layout.history_rows + layout.tape_rows + 3 * len(layout.table.slots.step)
        is_quick = self.sets.workload.size @ self.sets.workload.rate < QUICK_WORK
        is_quick &= self.has_company or (
            layout.table.shape.tile_room == LEAST_TILE_ROOM and not layout.table.shape.dense_room
        )
        is_quick |= self.has_company and bool(self.sets.workload.is_stiff.any())
        width = lanes_for(8.0 * rows, LANES) if len(thetas) > 1 or is_quick else 1
        program = Spread(smoother_program, layout.history_rows, layout.tape_rows, is_long=True)
        parts = program(
            layout.table,
            [
                np.resize(thetas[first : first + width], (width, thetas.shape[1])).T
                for first in range(0, len(thetas), width)
            ],
        )
        used = len(self.steps.factors.step), layout.table.shape.series, None, *[layout.slot.max() + 1] * 3
        found = Smoothing(
            *(
                np.concatenate([x[:count] for x in field], axis=-1)[..., : len(thetas)]
                for field, count in zip(zip(*parts), used)
            )
        )
        self.spent += PASS_WORK * width * len(parts) * found.work.max() + HOST_STATE_WORK * len(layout.slot)

        status = np.bitwise_or.reduce(found.status, axis=0)
        for place in np.flatnonzero(status & (INVALID | TOO_COSTLY)):
            error = (
                fault_at(graph, thetas[place])
                if status[place] & INVALID
                else self._too_costly(thetas[place], rates[:, place])
            )
            self.drop(np.arange(len(thetas)) == place, error)
        is_kept, inside = status & (INVALID | TOO_COSTLY) == 0, len(graph.inside.key)
        found, self.lanes = Smoothing(*(x if is_kept.all() else x[..., is_kept] for x in found)), self.lanes[is_kept]
        with np.errstate(all="ignore"):
            to_log = (lambda x: x) if layout.table.shape.in_logs else np.log
            log_mass, log_future = to_log(found.mass[layout.slot]), to_log(found.future[layout.slot[:inside]])
            at_reading = np.exp(log_mass[:inside] + log_future)
            jumps = self.sets.shared_evenly(np.nan_to_num(found.jumps[layout.slot[:inside]], posinf=0.0))
            visits = np.nan_to_num(at_reading, posinf=0.0) + jumps
        log_leak = np.where((layout.slot[inside:] >= 0)[:, None], log_mass[inside:], -np.inf)
        return _Pass(
            found.log_factors,
            found.work,
            rates[:, is_kept],
            log_mass[:inside],
            log_future,
            visits,
            with_far_landings(
                graph, self.thetas[self.lanes], log_mass[:inside], log_leak, found.log_factors, self.depth
            ),
        )

    def _too_costly(self, theta: np.ndarray, rates: np.ndarray) -> LimitError:
        graph, network, work = self.sets.graph, self.lattice.network, self.sets.workload.size * rates
        counts = graph.inside.counts[graph.inside.step == work.argmax()]
        values = network.model.values(network.model.of_series(theta, self.steps.series[work.argmax()]))
        fastest = terms.mean_rates(network, values | network.named(counts, self.steps.context[work.argmax()]))
        reaction = network.model.reactions[fastest[: len(network.model.reactions)].max(axis=1).argmax()]
        return refusal(
            "work",
            f"One likelihood needs over {max(work.sum(), self.most_work):.3g} state updates, with "
            f"{self.lattice.describe(graph.inside, work.argmax())}, and reaction '{reaction.name}' the fastest.",
        )

    def hopeful(self, found: _Pass) -> np.ndarray:
        """Marks the lanes that are near the best, or that the last pass brought much nearer."""
        values, before = self.steps.log_likelihood(found.log_factors.T), self.values[self.lanes]
        self.values[self.lanes] = values
        with np.errstate(invalid="ignore"):
            return ~(self.best - values > HOPELESS_NATS + HOPELESS_PASSES * (values - before))

    def lengthened(self, found: _Pass, is_hopeful: np.ndarray) -> bool:
        """Whether the series had to be made longer, or be summed in logarithms.

        What a series leaves out is at most its Poisson tail times the largest future of a state that matters.
        """
        graph, workload, steps = self.sets.graph, self.sets.workload, self.steps
        is_zero = reduced_by(
            np.logical_or, steps.chain[steps.factors.step], found.log_factors == -np.inf, steps.chains, False
        )
        is_zero = is_zero.any(axis=1)[steps.chain] & (self.is_first or is_zero.any(axis=0).all())
        if is_zero.any() and not self.is_lengthened:
            low, high = graph.inside.box(steps.count)
            jumps = np.maximum(2 * workload.least_jumps, np.minimum(workload.size, 2 * (high - low).sum(axis=1)))
            changes, self.is_lengthened = {"least_jumps": np.where(is_zero, jumps, workload.least_jumps)}, True
        elif (
            self.is_first
            and not workload.in_logs
            and (is_zero.any() or not (found.log_future < UNDERFLOW_SURPRISE).all())
        ):
            changes, self.is_lengthened = {"in_logs": True}, False
        else:
            matters = (
                (found.visits > 1e-2 * self.accuracy.tolerance)
                & (found.log_future < np.inf)
                & is_hopeful
                & (self.values[self.lanes] > self.best - HOPELESS_NATS)
            )
            needed = self.by_step(
                np.maximum, graph.inside.step, np.where(matters, found.log_future, 0.0).max(axis=1), 0.0
            )
            needed = np.minimum(needed - np.log(steps.passes), np.inf if self.is_first else MAX_FURTHER_SURPRISE) * (
                steps.duration > 0
            )
            self.sets = Sets(graph, workload._replace(surprise=np.maximum(self.least_surprise, needed)))
            return bool((needed > workload.surprise + SERIES_SLACK).any())
        self.sets = Sets(graph, workload._replace(**changes))
        return True

    def least_factors(self, found: _Pass) -> tuple[np.ndarray, np.ndarray]:
        """[step, lane]: the log probability of its least likely reading, and of that with all later ones of its chain."""
        steps = self.steps
        log_factors = np.where(found.log_factors > -np.inf, found.log_factors, np.inf)
        own = self.by_step(np.minimum, steps.factors.step, log_factors, 0.0)
        later = np.cumsum(np.where(own < np.inf, own, 0.0)[::-1], axis=0)[::-1]
        after_chain = np.vstack([later, 0 * later[:1]])[np.flatnonzero(steps.is_last)[steps.chain] + 1]
        return own, np.where(own < np.inf, later - after_chain, np.inf)

    def excessive(self, errors: np.ndarray) -> np.ndarray:
        """[step, lane]: the steps with more than their share, in the lanes whose errors add up to too much."""
        tolerance = self.accuracy.tolerance
        return (errors.sum(axis=0) > tolerance) & (errors > tolerance / (4 * np.maximum((errors > 0).sum(axis=0), 1)))

    def relative_leaks(self, found: _Pass, log_factors: np.ndarray) -> np.ndarray:
        """[state of the rim, lane], in logarithms, for all the segments that pass it."""
        step = self.sets.graph.rim.step
        return found.log_leak - log_factors[step] + np.log(self.steps.passes[step, None])

    def signs(self, found: _Pass) -> tuple[np.ndarray, np.ndarray]:
        """[step, lane]: where paths visit the edge, and where too much leaks."""
        graph, own = self.sets.graph, self.least_factors(found)[0]
        edge = np.flatnonzero(graph.at_edge)
        at_edge, is_law = found.visits[edge], self.steps.kind[graph.inside.step[edge]] == Kind.STATIONARY
        if is_law.any():  # the tail beyond may be as long as the set, and must be small beside every reading
            step, (low, high) = graph.inside.step[edge[is_law]], graph.inside.box(self.steps.count)
            log_weight = np.maximum(np.log(self.steps.passes[step, None]), -own[np.minimum(step + 1, len(own) - 1)])
            at_edge[is_law] += (
                np.exp(np.minimum(found.log_mass[edge[is_law]] + log_weight, 50.0))
                * ((high - low).max(axis=1) + 1)[step, None]
            )
        pressed = self.excessive(self.by_step(np.add, graph.inside.step[edge], at_edge, 0.0))
        leaks = self.by_step(np.add, graph.rim.step, np.exp(np.minimum(self.relative_leaks(found, own), 50.0)), 0.0)
        if self.lattice.model.stationary:
            pressed |= classes_of(graph).is_torn[:, None]
        return pressed, self.excessive(leaks) | self.may_hide_a_path(found)

    def may_hide_a_path(self, found: _Pass) -> np.ndarray:
        """[step, lane]: it leaks, and its chain has a reading of probability 0, as when a rate is switched off."""
        steps = self.steps
        is_zero = reduced_by(
            np.logical_or, steps.chain[steps.factors.step], found.log_factors == -np.inf, steps.chains, False
        )
        leaks = self.by_step(np.logical_or, self.sets.graph.rim.step, found.log_leak > -np.inf, False)
        return is_zero[steps.chain] & leaks

    def is_cheap(self, found: _Pass, leaking: np.ndarray) -> np.ndarray:
        """[lane]. A stationary law cannot be followed by simulation, so its first counts always are."""
        workload = self.sets.workload
        work = workload.size[:, None] * terms_for(found.rates, self.depth)
        share = (work * leaking).sum(axis=0) / work.sum(axis=0)
        return (share * found.work < self.bounding_work[self.lanes]) | self.lattice.is_frozen[:, None]

    def dilated(self, found: _Pass, pressed: np.ndarray, leaking: np.ndarray) -> States:
        """Around the states that the pressing lanes visit or leak to."""
        graph, steps, tolerance = self.sets.graph, self.steps, self.accuracy.tolerance
        is_due = (pressed | leaking).any(axis=1)
        self.haste[is_due] *= ACCELERATION
        # The steps on either side must keep up, or they would take the new paths in only one pass later.
        haste = _shared_with_neighbours(steps, np.where(is_due, self.haste, 0.0) / ACCELERATION)
        is_pressing, step = (pressed | leaking).any(axis=0), graph.inside.step
        least = tolerance / np.maximum(graph.inside.sizes(steps.count), 1)[step] / max(is_due.sum(), 1)
        is_seed = (haste[step] > 0) & (
            (found.visits[:, is_pressing].max(axis=1) > least) | self.lattice.is_frozen[step]
        )
        leaks = np.where(
            leaking[graph.rim.step], self.relative_leaks(found, self.least_factors(found)[0]), -np.inf
        ).max(axis=1)
        largest = self.by_step(np.maximum, graph.rim.step, leaks, -np.inf)[graph.rim.step]
        seeds = union(
            selected(graph.inside, is_seed),
            selected(graph.rim, (leaks > largest + np.log(tolerance)) | is_due[graph.rim.step] & (leaks == -np.inf)),
        )
        # Where most paths lie along the edge the seeds are few, and their own length says nothing of the way to go.
        edge, (low, high) = np.flatnonzero(graph.at_edge), graph.inside.box(steps.count)
        along = self.by_step(np.add, step[edge], found.visits[edge], 0.0) * pressed
        is_crowded = along > CROWDED_EDGE * self.by_step(np.add, step, found.visits, 0.0)
        extent = _shared_with_neighbours(steps, is_crowded.any(axis=1) * np.maximum(high - low, 0).max(axis=1) / 2)
        share = np.minimum(FIRST_SHARE * haste, LAST_SHARE)
        jumps = np.ceil(np.maximum(FIRST_JUMPS * haste, share * extent))
        return union(graph.inside, self.lattice.dilated(seeds, share, jumps))

    def stretched(self, step: np.ndarray, low: np.ndarray, high: np.ndarray) -> States:
        """With the box of each of these steps stretched over those counts, and filled."""
        inside = self.sets.graph.inside
        ends = States(np.zeros(0), np.concatenate([inside.step, step, step]), np.vstack([inside.counts, low, high]))
        is_due = np.isin(np.arange(self.steps.count), step)
        return self.lattice.dilated(self.lattice.filled(inside, *ends.box(self.steps.count), is_due), 0.0, is_due)

    def record(self, found: _Pass, is_settled: np.ndarray, leaking: np.ndarray) -> None:
        graph = self.sets.graph
        leaks = self.by_step(np.add, graph.rim.step, np.exp(found.log_leak), 0.0)
        relative = self.by_step(
            np.add,
            graph.rim.step,
            np.exp(np.minimum(self.relative_leaks(found, self.least_factors(found)[0]), 50.0)),
            0.0,
        )
        is_large = leaking & (relative.sum(axis=0) > ROUTE_SLACK * self.accuracy.tolerance)
        is_unproved = self.may_hide_a_path(found)
        for place, lane in enumerate(self.lanes.tolist()):
            self.solutions.pop(lane, None)
            if is_settled[place]:
                expected = np.where(self.lattice.is_frozen[graph.inside.step], np.inf, found.visits[:, place])
                visits = Visits(selected(graph.inside, expected > 0), expected[expected > 0])
                leak = leaks[(is_large | is_unproved)[:, place], place].max(initial=0.0)
                self.solutions[lane] = Solution(
                    None, found.log_factors[:, place], visits, found.work[place], leak, is_unproved[:, place].any()
                )

    def further_laws(self, found: _Pass, pressed: np.ndarray) -> tuple[np.ndarray, Boxes]:
        """The lanes whose drift shows a stable state beyond a stationary set, and sets that reach it."""
        graph = self.sets.graph
        reach, (low, high) = (
            far_reach(graph, found.log_mass, self.thetas[self.lanes]),
            graph.inside.box(self.steps.count),
        )
        for place in np.flatnonzero((reach.runaway >= 0) & pressed.any(axis=0)):
            self.drop(np.arange(len(self.lanes)) == place, no_law(self.lattice.network.names[reach.runaway[place]]))
        is_further = ((reach.low < low[..., None]) | (reach.high > high[..., None])).any(axis=1) & (reach.runaway < 0)
        step, place = np.nonzero(is_further)
        return is_further.any(axis=0), (step, reach.low[step, :, place], reach.high[step, :, place])

    def followed(self, found: _Pass, is_hopeful: np.ndarray) -> Beyond | None:
        """The leaks of the lanes in which they are not small beside the later readings, if there are any."""
        graph, (own, later) = self.sets.graph, self.least_factors(found)
        is_followed = ~self.lattice.is_frozen[graph.rim.step, None]
        bound = np.exp(np.minimum(self.relative_leaks(found, later), 50.0)) * is_followed
        is_due = (bound.sum(axis=0) > ROUTE_SLACK * self.accuracy.tolerance) & is_hopeful
        if not (is_due := is_due & (found.log_factors > -np.inf).all(axis=0)).any():
            return None
        log_appeal = np.where(is_due & (bound > 0), np.minimum(self.relative_leaks(found, own), 0.0), -np.inf)
        leaps, thetas = int(np.clip(found.work.max() / WORK_PER_LEAP, *LEAPS)), self.thetas[self.lanes]
        beyond = look_beyond(graph, thetas, found.log_leak, log_appeal, found.log_future, found.log_factors, leaps)
        self.spent += LEAP_WORK * beyond.leaps
        return beyond

    def require_reach(self, found: _Pass, is_hopeful: np.ndarray) -> None:
        """Refuse at once if the paths that explain the data go further than any set may, and not after costly passes."""
        self.is_reach_known = True
        if (beyond := self.followed(found, is_hopeful)) and (beyond.missed > 1).all():
            lengths = self.by_step(np.maximum, beyond.step, (beyond.high - beyond.low).max(axis=1), 0)
            self.lattice.require_room(self.sets.graph.inside, lengths)

    def further_routes(self, found: _Pass, leaking: np.ndarray, is_hopeful: np.ndarray) -> tuple[np.ndarray, Boxes]:
        """The lanes whose leaks explain the data, and where they went."""
        self.looks += 1
        if not (beyond := self.followed(found, is_hopeful)):
            return np.zeros(len(self.lanes), bool), NO_BOXES
        has_route, is_last = beyond.missed > ROUTE_SLACK * self.accuracy.tolerance, self.looks >= MAX_LOOKS
        is_lost = beyond.is_lost & leaking.any(axis=0)
        for lane in self.lanes[is_lost | (has_route & is_last)].tolist():
            self.solutions[lane] = self.solutions[lane]._replace(is_unfollowed=True)
        self.bounding_work[self.lanes[is_lost]] = EXACT.bounding_work  # what cannot be followed may yet be held
        rows = has_route[beyond.lane]
        return has_route & (not is_last), (beyond.step[rows], beyond.low[rows], beyond.high[rows])

    def is_alive(self) -> np.ndarray:
        return np.array([not (lane in self.solutions and self.solutions[lane].error) for lane in self.lanes.tolist()])

    def run(self) -> None:
        while len(self.lanes) and len((found := self.smoothed()).work):
            is_hopeful = self.hopeful(found)
            is_short = self.lengthened(found, is_hopeful)
            pressed, leaking = (marks & is_hopeful for marks in self.signs(found))
            if is_short and not (pressed.any() and np.isfinite(found.log_factors).all()):
                continue
            self.record(found, ~pressed.any(axis=0) & (not is_short), leaking)
            is_further, boxes = np.zeros(len(self.lanes), bool), NO_BOXES
            if self.lattice.model.stationary:
                is_further, boxes = self.further_laws(found, pressed)
            is_alive = self.is_alive()
            pressed &= is_alive
            if (
                not (pressed | (leaking & self.is_cheap(found, leaking) & is_alive) | is_further).any()
                and is_alive.all()
            ):
                is_further, boxes = self.further_routes(found, leaking, is_hopeful)
            bounded = leaking & self.is_cheap(found, leaking) & is_alive
            is_growing = is_further if is_further.any() else (pressed | bounded).any(axis=0)
            if is_alive.all() and not is_growing.any():
                return
            for lane in self.lanes[is_further].tolist():
                self.solutions.pop(lane, None)
            try:
                if is_further.any():
                    self.sets = self.sets.on(self.stretched(*boxes))
                elif is_growing.any():
                    if self.is_first and not self.is_reach_known and pressed.any() and found.work.min() > QUICK_WORK:
                        self.require_reach(found, is_hopeful)
                    self.sets = self.sets.on(self.dilated(found, pressed, bounded))
            except LimitError as error:
                self.drop(is_growing, error)
                is_alive &= ~is_growing
            self.lanes = self.lanes[is_alive]

    def refine(self) -> None:
        """Divide the grid in time until halving it changes too little. The solutions get the finer values."""
        steps, clock = self.steps, self.lattice.network.clock
        lanes = [lane for lane, one in self.solutions.items() if not one.error and np.isfinite(one.log_factors).all()]
        chain, weights = steps.chain[steps.factors.step], steps.factors.multiplicity[:, None]
        allowed = self.accuracy.in_time * np.bincount(chain, weights[:, 0]) / weights.sum()

        def on_grid(substeps: np.ndarray) -> np.ndarray:
            too_fine = refusal(
                "work", f"Following the rates through time takes over {substeps.max():,} steps between two rows."
            )
            if substeps.max() > MAX_SUBSTEPS:
                raise too_fine
            layout = Sets(self.sets.graph, self.sets.workload._replace(substeps=substeps)).layout(
                self.depth + 3, current_limits().work
            )
            found = evaluate(layout, self.thetas[lanes], 0, lambda x: x, int(not self.has_company))
            self.spent += found.work.sum()
            if (found.joint_status & TOO_COSTLY).any():
                raise too_fine
            return found.values.T

        while lanes:
            substeps, change = self.sets.workload.substeps, np.zeros(steps.chains)
            # Where a switch lies within substeps, two grids can agree by chance.
            for look in (3, 1) if clock.has_moving_switch else (1,):
                gaps = on_grid(look * substeps) - (finer := on_grid(2 * look * substeps))
                bias, spread = (reduced_by(np.add, chain, weights * x, steps.chains, 0.0) for x in (gaps, gaps**2))
                change = np.maximum(change, np.nan_to_num(np.abs(bias) + np.sqrt(spread), nan=np.inf).max(axis=1))
            if (change <= allowed).all():
                for place, lane in enumerate(lanes):
                    self.solutions[lane] = self.solutions[lane]._replace(log_factors=finer[:, place])
                return
            factor = np.where(
                change > allowed, np.minimum(1.15 * (change / allowed) ** (1 / MAGNUS_ORDER), MAX_REFINEMENT), 1.0
            )
            self.sets = Sets(
                self.sets.graph,
                self.sets.workload._replace(substeps=np.ceil(substeps * factor[steps.chain]).astype(int)),
            )


def grow(
    sets: Sets, thetas: np.ndarray, accuracy: Accuracy, most_work: float = np.inf, best: float | None = None
) -> Grown:
    """Sets that hold these and suit the rows of `thetas`, but for those whose likelihood would cost over `most_work`.

    With the `best` log-likelihood of the points that the sets suit already, these rows are further ones. They are not
    worth summing in logarithms, nor much effort where they stay far below it.
    """
    growth, network = _Growth(sets, thetas, accuracy, most_work, best), sets.graph.lattice.network
    try:
        growth.sets = with_pieces(sets, thetas)
    except PmjpError:
        faults = {lane: pieces_fault(sets, theta) for lane, theta in enumerate(thetas)}
        growth.solutions = {lane: Solution(fault) for lane, fault in faults.items() if fault}
        growth.lanes = np.setdiff1d(growth.lanes, list(growth.solutions))
        growth.sets = with_pieces(sets, thetas[growth.lanes]) if len(growth.lanes) else sets
    growth.run()
    if network.needs_substeps:
        try:
            growth.refine()
        except LimitError as error:
            growth.solutions = dict.fromkeys(growth.solutions, Solution(error))
    return Grown(growth.sets, [growth.solutions[lane] for lane in range(len(thetas))], growth.spent)
