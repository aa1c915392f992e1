"""Grow the state sets until they explain the data, for a few parameter sets at once: smooth, dilate, and repeat.

This is finite state projection (Munsky and Khammash, 2006). A set grows on three signs:

    edge:    given the data, paths are expected to visit states next to the rim;
    leak:    the mass that reaches the rim is not small beside the reading, and a wider set is cheap;
    route:   particles that follow a leak explain the data (`look_beyond`).

If the leaks are small even beside all later readings, the error is bounded and no particle is needed.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from ..devices import lanes_for
from ..errors import LimitError, PmjpError
from ..estimator import INVALID, TOO_COSTLY
from ..limits import current_limits, require_within
from ..problem.rows import selected
from ..solvers.series import terms_for
from .equilibrium import far_reach, no_law
from .faults import fault_at, too_costly
from .feasibility import at_face_value
from .filter import EMISSION_WORK
from .look_beyond import Beyond
from .programs import Smoothing
from .rooms import LEAST_TILE_ROOM, STIFFNESS_HEADROOM
from .sets import Sets, Visits, exit_rates, least_work, pieces_fault, sized, with_pieces
from .signs import Signs, smoothed
from .states import States
from .table import Layout
from .time_grid import refined

SERIES_SLACK = 3.0  # nats by which a surprise may pass what the series allowed for


class Accuracy(NamedTuple):
    tolerance: float  # on the expected visits to the edge, and on the leaks, over all steps
    bounding_work: float  # sets grow for a leak alone while those that leak cost less than this
    in_time: float  # on the change in the log-likelihood when the substeps in time are halved
    squaring_saving: float  # on one likelihood, that repays compiling the dense solver
    series_slack: float = SERIES_SLACK


EXACT = Accuracy(tolerance=1e-8, bounding_work=1e8, in_time=4e-7, squaring_saving=2e7)
# For sets that only lower the roulette's variance, or that are checked again where they are used.
TUNING = Accuracy(tolerance=3e-4, bounding_work=1e5, in_time=1e-3, squaring_saving=6e6, series_slack=7.0)

LANES = 8  # parameter sets that are smoothed together
ACCELERATION = 1.6  # each dilation of a set that presses on is so many times the one before
# While a pass gains this much, the sets are still on their way to the data. The length of the series can wait.
TRAVEL_NATS = 20.0
QUICK_WORK = 1e7  # up to this, a lone parameter set borrows the program for many, to save compiling its own
ROUTE_SLACK = 10.0  # times the tolerance: what leaks may be worth unfollowed, and routes without being taken in
LOST_BOUNDING_WORK = 1e8  # for a leak whose paths are too long to follow
MAX_LOOKS = 12  # each multiplies the sets, so more would not be affordable anyway
# Plain floats hold a mass down to exp(-708), so its loss can matter once a future is past exp(600).
UNDERFLOW_SURPRISE = 600.0
# A set that loses this share may itself be why the readings are so unlikely. So before logarithms are tried it grows,
# if paths press on its edge, or if it has so few states that more cost nothing.
CRAMPED_LEAK, TINY_SET = 0.99, 32
# Away from where the sets began, a longer series for an unlikely point would slow down all the likely ones.
MAX_FURTHER_SURPRISE = 15.0
# A further point is left as it is once it would stay this far below the best after so many more passes like the last.
HOPELESS_NATS, HOPELESS_PASSES = 50.0, 10
NEGLIGIBLE_VISITS = 1e-2  # of the tolerance: the future of a state that is visited less does not matter
# For the budgets: a pass in filters, and the host's share.
PASS_WORK, HOST_STATE_WORK, HOST_BURST_WORK, LEAP_WORK = 5.0, 3e3, 1e3, 1e6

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
        self.is_lengthened = self.is_reach_known = self.is_travelling = self.has_short_cut = False
        self.looks, self.bounding_work = 0, np.full(len(thetas), accuracy.bounding_work)
        self.least_surprise = sets.workload.surprise  # what sets that are still too small show is soon out of date
        self.has_company = len(thetas) > 1 or accuracy is not EXACT  # other parameter sets will share the programs
        self.depth = np.log(self.steps.passes.sum() / accuracy.tolerance) + SERIES_SLACK

    def drop(self, is_dropped: np.ndarray, error: PmjpError) -> None:
        """A lane keeps what it showed before other lanes made the sets too costly for it."""
        for lane in self.lanes[is_dropped].tolist():
            self.solutions.setdefault(lane, Solution(error))

    def batch_width(self, layout: Layout) -> int:
        workload, shape = self.sets.workload, layout.table.shape
        is_quick = workload.size @ workload.rate < QUICK_WORK
        if self.has_company:
            is_wide = len(self.thetas) > 1 or is_quick or shape.dense_room
        else:
            is_wide = is_quick and shape.tile_room == LEAST_TILE_ROOM and not shape.dense_room
        rows = layout.history_rows + layout.tape_rows + 3 * len(layout.table.slots.step)
        return lanes_for(8.0 * rows, LANES) if is_wide else 1

    def smoothed(self) -> Signs:
        """Lanes that fail are dropped."""
        thetas = self.thetas[self.lanes]
        rates = exit_rates(self.sets.graph, thetas)
        # Rates that are too fast for either solver must not have the dense one compiled for them.
        could_afford = least_work(self.sets, rates) < self.most_work
        least_saving = min(self.accuracy.squaring_saving, STIFFNESS_HEADROOM * self.most_work)
        self.sets = sized(self.sets, rates * could_afford, least_saving)
        graph, layout = self.sets.graph, self.sets.layout(self.depth, self.most_work, with_rim=True)
        found = smoothed(layout, thetas, width := self.batch_width(layout))
        self.spent += PASS_WORK * max(width, len(thetas)) * found.work.max()
        self.spent += HOST_STATE_WORK * len(layout.slot) + HOST_BURST_WORK * len(graph.bursts.source)
        status = np.bitwise_or.reduce(found.status, axis=0)
        for place in np.flatnonzero(status & (INVALID | TOO_COSTLY)):
            is_lane, work = np.arange(len(thetas)) == place, self.sets.workload.size * rates[:, place]
            if status[place] & INVALID:
                self.drop(is_lane, fault_at(graph, thetas[place]))
            else:
                self.drop(is_lane, too_costly(graph, thetas[place], work, self.most_work))
        if not (is_kept := status & (INVALID | TOO_COSTLY) == 0).all():
            found, self.lanes = Smoothing(*(field[..., is_kept] for field in found)), self.lanes[is_kept]
        self.rates = rates[:, is_kept]
        return Signs.of(self.sets, layout, thetas[is_kept], found, self.accuracy.tolerance)

    def hopeful(self, found: Signs) -> np.ndarray:
        """Marks the lanes that are near the best, or that the last pass brought much nearer."""
        values, before = self.steps.log_likelihood(found.log_factors.T), self.values[self.lanes]
        self.values[self.lanes] = values
        with np.errstate(invalid="ignore"):
            self.is_travelling = self.is_first and bool((np.isfinite(before) & (values - before > TRAVEL_NATS)).all())
            return ~(self.best - values > HOPELESS_NATS + HOPELESS_PASSES * (values - before))

    def lengthened(self, found: Signs, is_hopeful: np.ndarray) -> bool:
        """Whether the pass must be made again: with a longer series, in logarithms, or on sets that do not underflow.

        What a series leaves out is at most its Poisson tail times the largest future of a state that matters.
        """
        graph, workload, steps = self.sets.graph, self.sets.workload, self.steps
        is_zero = np.any(found.is_zero[steps.chain], axis=1) & (self.is_first or found.is_zero.any(axis=0).all())
        if is_zero.any() and not self.is_lengthened:
            low, high = graph.inside.box(steps.count)
            jumps = np.maximum(2 * workload.least_jumps, np.minimum(workload.size, 2 * (high - low).sum(axis=1)))
            self.sets = self.sets.changed(
                least_jumps=np.where(is_zero, jumps * workload.substeps, workload.least_jumps)
            )
            self.is_lengthened = True
            return True
        may_underflow = is_zero.any() or not (found.log_future < UNDERFLOW_SURPRISE).all()
        if self.is_first and may_underflow and not workload.in_logs:
            is_cramped = found.leak > CRAMPED_LEAK
            if (is_tiny := is_cramped & (workload.size < TINY_SET)[:, None]).any():
                self.sets = self.sets.on(self.dilated(found, is_tiny & False, is_tiny))
                return True
            if is_zero.any() or not (is_cramped & found.pressed).any():
                self.sets, self.is_lengthened = self.sets.changed(in_logs=True), False
                return True
        if self.is_travelling and found.pressed.any():
            return True
        is_near = is_hopeful & (self.values[self.lanes] > self.best - HOPELESS_NATS)
        matters = is_near & (found.visits > NEGLIGIBLE_VISITS * self.accuracy.tolerance) & (found.log_future < np.inf)
        needed = found.by_step(np.maximum, graph.inside.step, np.where(matters, found.log_future, 0.0).max(axis=1), 0.0)
        needed = np.minimum(needed - np.log(steps.passes), np.inf if self.is_first else MAX_FURTHER_SURPRISE)
        needed *= steps.duration > 0
        self.sets = self.sets.changed(surprise=np.maximum(self.least_surprise, needed))
        return bool((needed > workload.surprise + self.accuracy.series_slack).any())

    def worth_holding(self, found: Signs, leaking: np.ndarray) -> np.ndarray:
        """[step, lane]: the leaks that are cheap, and those of a stationary law, which no particle can follow."""
        work = self.sets.workload.size[:, None] * terms_for(self.rates, self.depth)
        share = (work * leaking).sum(axis=0) / work.sum(axis=0)
        return leaking & ((share * found.work < self.bounding_work[self.lanes]) | self.lattice.is_frozen[:, None])

    def stretched(self, step: np.ndarray, low: np.ndarray, high: np.ndarray) -> States:
        """With the box of each of these steps stretched over those counts, and filled."""
        inside, is_due = self.sets.graph.inside, np.isin(np.arange(self.steps.count), step)
        ends = States(np.zeros(0), np.concatenate([inside.step, step, step]), np.vstack([inside.counts, low, high]))
        return self.lattice.dilated(self.lattice.filled(inside, *ends.box(self.steps.count), is_due), 0.0, is_due)

    def record(self, found: Signs, is_settled: np.ndarray, leaking: np.ndarray) -> None:
        inside, is_unproved = self.sets.graph.inside, found.may_hide_a_path
        is_large = is_unproved | (leaking & (found.relative_leak.sum(axis=0) > ROUTE_SLACK * self.accuracy.tolerance))
        if self.lattice.model.stationary:
            read = selected(inside, (found.visits[:, is_settled] > self.accuracy.tolerance).any(axis=1))
            read_high = np.maximum(self.sets.workload.read_high, read.box(self.steps.count)[1].T)
            self.sets = self.sets.changed(read_high=read_high)
        for place, lane in enumerate(self.lanes.tolist()):
            self.solutions.pop(lane, None)
            if is_settled[place]:
                expected = np.where(self.lattice.is_frozen[inside.step], np.inf, found.visits[:, place])
                self.solutions[lane] = Solution(
                    None,
                    found.log_factors[:, place],
                    Visits(selected(inside, expected > 0), expected[expected > 0]),
                    found.work[place],
                    found.leak[is_large[:, place], place].max(initial=0.0),
                    bool(is_unproved[:, place].any()),
                )

    def further_laws(self, found: Signs, pressed: np.ndarray) -> tuple[np.ndarray, Boxes]:
        """The lanes whose drift shows a stable state beyond a stationary set, and boxes that reach it."""
        reach = far_reach(self.sets.graph, found.log_mass, found.thetas)
        for lane in np.flatnonzero((reach.runaway >= 0) & pressed.any(axis=0)):
            self.drop(np.arange(len(self.lanes)) == lane, no_law(self.lattice.network.names[reach.runaway[lane]]))
        low, high = self.sets.graph.inside.box(self.steps.count)
        is_further = ((reach.low < low[..., None]) | (reach.high > high[..., None])).any(axis=1) & (reach.runaway < 0)
        step, place = np.nonzero(is_further)
        return np.asarray(is_further.any(axis=0)), (step, reach.low[step, :, place], reach.high[step, :, place])

    def followed(self, found: Signs, is_hopeful: np.ndarray) -> Beyond | None:
        beyond = found.followed(is_hopeful, ROUTE_SLACK * self.accuracy.tolerance)
        self.spent += LEAP_WORK * beyond.leaps if beyond else 0.0
        return beyond

    def require_reach(self, found: Signs, is_hopeful: np.ndarray) -> None:
        """Refuse before the costly passes, if the paths that explain the data go further than any set may."""
        self.is_reach_known = True
        if (beyond := self.followed(found, is_hopeful)) and (beyond.missed > 1).all():
            lengths = found.by_step(np.maximum, beyond.step, (beyond.high - beyond.low).max(axis=1), 0)
            self.lattice.require_room(self.sets.graph.inside, lengths)

    def further_routes(self, found: Signs, leaking: np.ndarray, is_hopeful: np.ndarray) -> tuple[np.ndarray, Boxes]:
        """The lanes whose leaks explain the data, and where they went."""
        self.looks += 1
        if not (beyond := self.followed(found, is_hopeful)):
            return np.zeros(len(self.lanes), bool), NO_BOXES
        has_route, is_last = beyond.missed > ROUTE_SLACK * self.accuracy.tolerance, self.looks >= MAX_LOOKS
        is_lost = beyond.is_lost & leaking.any(axis=0)
        for lane in self.lanes[is_lost | (has_route & is_last)].tolist():
            self.solutions[lane] = self.solutions[lane]._replace(is_unfollowed=True)
        # What cannot be followed may yet be held.
        self.bounding_work[self.lanes[is_lost]] = max(self.accuracy.bounding_work, LOST_BOUNDING_WORK)
        rows = has_route[beyond.lane]
        return has_route & (not is_last), (beyond.step[rows], beyond.low[rows], beyond.high[rows])

    def dilated(self, found: Signs, pressed: np.ndarray, leaking: np.ndarray) -> States:
        haste = np.where(is_due := (pressed | leaking).any(axis=1), self.haste, 0.0)
        self.haste[is_due] *= ACCELERATION
        return found.dilated(pressed, leaking, haste)

    def affordable(self, sets: Sets) -> Sets:
        """Refuses sets whose readings alone would cost too much, before a program is compiled for them."""
        require_within(EMISSION_WORK * len(sets.graph.emissions.state), self.most_work)
        return sets

    def short_cut(self) -> Sets | None:
        """In place of sets that are on their way to noisy readings: those around a route that goes straight there."""
        self.has_short_cut, intervals = True, self.steps.intervals
        is_noisy = np.isfinite(self.lattice.network.face_values(intervals.reading, intervals.known)) & (
            intervals.known < 0
        )
        with contextlib.suppress(LimitError):  # dilation may yet find a way that is affordable
            if is_noisy.any():
                sets = self.sets.on(at_face_value(self.lattice, self.thetas[self.lanes[0]]))
                is_new = (self.sets.graph.inside.find(sets.graph.inside.key) < 0).any()
                return sets if is_new and sets.graph.is_reached.all() else None
        return None

    def is_alive(self) -> np.ndarray:
        return np.array([not (lane in self.solutions and self.solutions[lane].error) for lane in self.lanes.tolist()])

    def run(self) -> None:
        while len(self.lanes) and len((found := self.smoothed()).work):
            is_hopeful = self.hopeful(found)
            is_short = self.lengthened(found, is_hopeful)
            pressed, leaking = found.pressed & is_hopeful, found.leaking & is_hopeful
            if is_short and not (pressed.any() and np.isfinite(found.log_factors).all()):
                continue
            self.record(found, ~pressed.any(axis=0) & (not is_short), leaking)
            is_further, boxes = np.zeros(len(self.lanes), bool), NO_BOXES
            if self.lattice.model.stationary:
                is_further, boxes = self.further_laws(found, pressed)
            is_alive = self.is_alive()
            pressed &= is_alive
            if is_alive.all() and not (pressed | self.worth_holding(found, leaking) | is_further).any():
                is_further, boxes = self.further_routes(found, leaking, is_hopeful)
            bounded = self.worth_holding(found, leaking) & is_alive
            is_growing = is_further if is_further.any() else (pressed | bounded).any(axis=0)
            if is_alive.all() and not is_growing.any():
                return
            for lane in self.lanes[is_further].tolist():
                self.solutions.pop(lane, None)
            try:
                if is_further.any():
                    self.sets = self.sets.on(self.stretched(*boxes))
                elif self.is_travelling and not self.has_short_cut and (sets := self.short_cut()):
                    self.sets, self.haste[:] = sets, 1.0
                elif is_growing.any():
                    if self.is_first and not self.is_reach_known and pressed.any() and found.work.min() > QUICK_WORK:
                        self.require_reach(found, is_hopeful)
                    self.sets = self.affordable(self.sets.on(self.dilated(found, pressed, bounded)))
            except LimitError as error:
                self.drop(is_growing, error)
                is_alive &= ~is_growing
            self.lanes = self.lanes[is_alive]

    def refine_in_time(self) -> None:
        lanes = [lane for lane, one in self.solutions.items() if not one.error and np.isfinite(one.log_factors).all()]
        if lanes:
            depth, width = self.depth + SERIES_SLACK, int(not self.has_company)
            self.sets, log_factors, spent = refined(self.sets, self.thetas[lanes], self.accuracy.in_time, depth, width)
            self.spent += spent
            for lane, own in zip(lanes, log_factors):
                self.solutions[lane] = self.solutions[lane]._replace(log_factors=own)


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
            growth.refine_in_time()
        except LimitError as error:
            growth.solutions = dict.fromkeys(growth.solutions, Solution(error))
    return Grown(growth.sets, [growth.solutions[lane] for lane in range(len(thetas))], growth.spent)
