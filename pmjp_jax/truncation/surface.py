"""The state-set engine as a `Surface` for warm-up, and the roulette that is fitted to what warm-up found."""

import numpy as np

from ..errors import ModelError
from ..estimator import INVALID, TOO_COSTLY, UNRESOLVED, UNSETTLED, Estimates, Estimator, Sample
from ..limits import current_limits
from ..problem.design import spread_out, thinned
from ..problem.problem import Problem
from . import growth, programs
from .equilibrium import has_no_law
from .growing import GrowingSets
from .roulette import Landmarks, Roulette
from .sets import Visits, exit_rates, pooled, sized
from .stopping import Geometric

INNER_LOSS = 2e-3  # expected visits to the states that the inner sets drop
RESOLVED_NATS = 0.02  # between the inner and the outer sets; the outer value is far closer than that
# A point that costs this many times the costliest solved one has a value but is not resolved. So the edge of what has
# been paid for always shows.
RESOLVED_COST_RATIO = 2.0

# Level 0 of the roulette changes an estimate's variance, and not its mean.
BASE_LOSS = 0.03  # expected visits to the states that it drops, averaged over the parameter sets that it is fitted to
BULK = 0.97  # the share of the posterior at whose extremes those first lie
CHECKING_WORK, CHECKED_POINTS = 3e8, (256, 1000)  # for finding what it loses elsewhere
MAX_NOISE = 0.2  # the relative variance of an estimate, averaged over the posterior
# Where level 0 loses this share a chain would stick, so the sum starts at level 1. Little mass should pay for that.
STICKY_LOSS, MAX_STICKY_MASS = 0.25, 0.03
MAX_REPAIRS = 5
# A proposal that costs so many times the costliest solved point is counted, and not solved. Warm-up has shown that next
# to no mass lies past twice that, and one wild proposal holds up a whole batch.
MAX_DRAW_COST_RATIO = 16.0
DESIGN_ALLOWANCE = 100.0  # times the work at the peak, for a point of the posterior to which level 0 is fitted
DRAW_SHARE_OF_LIMIT = 1e-3  # of the limit on work: a proposal may always cost this much, so raising the limit helps


class TruncationSurface:
    """`most_work` bounds the solves that start it afresh, which warm-up makes at its first guess and at the peak."""

    resolved_together = growth.LANES

    def __init__(self, problem: Problem, most_work: float = np.inf) -> None:
        self.problem = problem.without_spectators
        self.sets, self._evaluated = GrowingSets(self.problem, most_work, INNER_LOSS), 0.0

    @property
    def spent(self) -> float:
        return self.sets.spent + self._evaluated

    @property
    def work(self) -> float:
        return self.sets.pair.work

    @property
    def is_complete(self) -> bool:
        return self.sets.pair.is_whole and not self.problem.has_tolerances

    def forget(self) -> None:
        self.sets.forget()

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        (solution,) = self.sets.grown(theta[None], allowance).required().solutions
        return float(self.problem.steps.log_likelihood(solution.log_factors)), UNRESOLVED * solution.is_unfollowed

    def resolve_many(self, thetas: np.ndarray, allowance: float) -> Estimates:
        values, status = np.full(len(thetas), -np.inf), np.zeros(len(thetas), np.int32)
        for row, solution in enumerate(self.sets.grown(thetas, allowance).solutions):
            if solution.error:
                status[row] = INVALID if isinstance(solution.error, ModelError) else TOO_COSTLY
            else:
                values[row] = self.problem.steps.log_likelihood(solution.log_factors)
                status[row] = UNRESOLVED * solution.is_unfollowed
        return values, status

    def _count(self, found: programs.Evaluated) -> None:
        """A batch costs as much for its padding."""
        self._evaluated += found.work.sum() + -len(found.work) % programs.LANES * found.work.max()

    def evaluate(self, theta: np.ndarray, check: bool = True, floor: float = -np.inf) -> Estimates:
        pair, floor = self.sets.pair, -np.inf if self.problem.network.has_densities else floor
        if check and not self.is_complete:
            inner, found, leaks_anew = pair.checked(theta, floor=floor)
            if inner is not found:
                self._count(inner)
            with np.errstate(invalid="ignore"):
                is_sure = (np.abs(found.values - inner.values) < RESOLVED_NATS) & ~leaks_anew.any(axis=1)
            found = found._replace(values=np.where(found.values > -np.inf, found.values, inner.values))
        else:
            found = programs.evaluate(pair.layout, theta, int(check), floor=floor)
            is_sure = found.values > -np.inf
        self._count(found)
        is_unsettled, is_invalid = (found.joint_status & bit != 0 for bit in (UNSETTLED, INVALID))
        is_sure &= ~is_unsettled & (not check or found.work < RESOLVED_COST_RATIO * self.sets.costliest)
        if self.problem.model.stationary:
            is_invalid[is_unsettled] |= has_no_law(pair.inner.graph, theta[is_unsettled])
        return np.where(is_invalid, -np.inf, found.values), np.where(is_invalid, INVALID, UNRESOLVED * ~is_sure)

    def slopes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._evaluated += growth.PASS_WORK * self.work * len(theta)
        return programs.evaluate_slopes(self.sets.pair.layout, theta)

    def _roulette(self, visits: list[Visits], bulk: np.ndarray, landmarks: Landmarks | None = None) -> Roulette:
        """Level 0 is trimmed by the mean of the `visits`. `bulk` holds parameter sets, the most central first."""
        sets, limit, base = self.sets, current_limits().work, self.sets.pair.inner
        if visits and not base.is_small_and_whole:
            base = base.trimmed(pooled(visits, [1 / len(visits)] * len(visits)), BASE_LOSS)
            # These sets are smaller, so squaring may pay in further steps.
            base = base.changed(is_stiff=sized(base, exit_rates(base.graph, bulk), np.inf).workload.is_stiff)
        most_work = min(max(MAX_DRAW_COST_RATIO * sets.costliest, DRAW_SHARE_OF_LIMIT * limit), limit)
        levels = sets.pair.outer.around(base)
        return Roulette(self.problem, levels, Geometric(), bulk[0], most_work, sets.peak_work, landmarks)

    def estimator(self, sample: Sample) -> Estimator:
        """Level 0 holds what the bulk of the posterior visits, and level 1 all that the exploration reached.

        Where level 0 loses a share s of the likelihood, an estimate's relative variance is about s^2 / P(level > 0).
        """
        count, sets = int(np.clip(CHECKING_WORK / self.work, *CHECKED_POINTS)), self.sets
        rows, weights = thinned(sample.weights, count, np.random.default_rng(0))
        scores, truth = sample.scores[rows], sample.log_likelihood[rows]
        thetas, order = self.problem.scores.theta(scores), np.argsort(-(truth + self.problem.scores.log_prior(scores)))
        bulk = order[: max(np.searchsorted(np.cumsum(weights[order]), BULK), 1)]
        design = extremes = bulk[spread_out(scores[bulk], growth.LANES)]
        visits: list[Visits] = []
        for _ in range(MAX_REPAIRS + 1):
            if not (sets.pair.inner.is_small_and_whole and self.is_complete):
                visits += [x.visits for x in sets.grown(thetas[design], DESIGN_ALLOWANCE).solutions if x.visits]
            roulette = self._roulette(visits, thetas[extremes])
            lost = -np.expm1(np.minimum(roulette.at_level(0, thetas)[0] - truth, 0.0))
            noise, is_sticky = weights * lost**2 / Geometric().chance, lost > STICKY_LOSS
            if (noise @ ~is_sticky < MAX_NOISE and weights @ is_sticky < MAX_STICKY_MASS) or not visits:
                break
            worst = np.argsort(-noise)
            worst = worst[: max(np.searchsorted(np.cumsum(noise[worst]), 0.9 * noise.sum()) + 1, growth.LANES)]
            design = worst[spread_out(scores[worst], growth.LANES)]
        if not is_sticky.any():
            return roulette
        landmarks = Landmarks.around(self.problem.scores.position(scores), is_sticky)
        return self._roulette(visits, thetas[extremes], landmarks)
