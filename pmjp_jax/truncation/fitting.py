"""From patches to an estimator: trim their sets to the posterior, and repair them wherever they lose too much."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import LimitError, ModelError
from ..estimator import UNSETTLED, Estimator, Sample
from ..problem.design import spread_out, thinned
from . import tuning_rules as rules
from .filter.costs import EMISSION_WORK
from .patches import Patch
from .regions import Partition, RegionalRoulette
from .roulette import Roulette
from .sets.growth import WORTH_TRIMMING
from .sets.nested import TrimmedTruncations, count_states
from .sets.projection import Solution, needs_log_space
from .stopping import Geometric

Resolve = Callable[[Patch, np.ndarray, float], object]


def fit_estimator(patches: list[Patch], resolve: Resolve, sample: Sample) -> Estimator:
    """`resolve` grows a patch for one more theta, or adds a patch to the list."""
    fit = _Fit(patches, sample)
    is_expensive = patches[0].pair.inner.work > rules.CHEAP_WORK
    for repairs in range(rules.REPAIRS[is_expensive] + 1):
        # With one free count a box is nearly as tight as a trimmed set, and it has no holes along a ridge.
        trims = repairs <= rules.TRIMMED_REPAIRS if patches[0].trims else repairs == 0 and len(patches) == 1
        estimator, owners = fit.assembled(trims)
        lost = fit.lost_at_level_0(estimator)
        noise = fit.weights * lost**2 / Geometric().chance
        sticky = fit.weights @ (lost > rules.STICKY_LOSS[is_expensive])
        is_good = noise.sum() < rules.MOST_NOISE[is_expensive] and sticky < rules.MOST_STICKY[is_expensive]
        # The roulette cannot make up for a stationary law's set.
        is_good &= not fit.problem.model.stationary or fit.weights @ (lost == 1) < rules.LEAST_REGION
        if is_good or repairs == rules.REPAIRS[is_expensive]:
            break
        worst = np.argsort(-noise)
        worst = worst[: max(np.searchsorted(np.cumsum(noise[worst]), 0.9 * noise.sum()) + 1, rules.POINTS_PER_REPAIR)]
        chosen = worst[spread_out(fit.scores[worst], rules.POINTS_PER_REPAIR)]
        for theta, region in zip(fit.theta[chosen], estimator.partition.region_of(fit.theta[chosen])):
            fit.repaired.add(theta.tobytes())
            with contextlib.suppress(ModelError, LimitError):  # the audit reports what stays out of reach
                resolve(owners[region], theta, rules.REPAIR_ALLOWANCE)
    return estimator if len(owners) > 1 else estimator.roulettes[0]


class _Fit:
    def __init__(self, patches: list[Patch], sample: Sample) -> None:
        self.patches, self.problem = patches, patches[0].projection.problem
        count = int(np.clip(rules.CHECKING_WORK / patches[0].pair.inner.work, *rules.CHECKED_POINTS))
        rows, self.weights = thinned(sample.weights, count, np.random.default_rng(0))
        self.scores, self.log_likelihood = sample.scores[rows], sample.log_likelihood[rows]
        self.theta = self.problem.scores.theta(self.scores)
        self.heights = self.log_likelihood + self.problem.scores.log_prior(self.scores)
        self.repaired: set[bytes] = set()

    def _partition(self, patches: Sequence[Patch]) -> tuple[Partition, np.ndarray]:
        """With the posterior mass of each region."""
        anchors = self.problem.scores.of_theta(np.concatenate([patch.thetas for patch in patches]))
        regions = np.repeat(np.arange(len(patches)), [len(patch.thetas) for patch in patches])
        spread = np.sqrt(self.weights @ (self.scores - self.weights @ self.scores) ** 2) + 1e-12
        partition = Partition(self.problem.scores, anchors, regions, spread)
        return partition, np.bincount(partition.region_of(self.theta), self.weights, len(patches))

    def assembled(self, trims: bool) -> tuple[RegionalRoulette, list[Patch]]:
        """With the patch behind each region."""
        shares = self._partition(self.patches)[1]
        patches = [patch for patch, share in zip(self.patches, shares) if share > rules.LEAST_REGION]
        partition, shares = self._partition(patches)
        solutions = [(patch, solution) for patch in patches for solution in self._weighted(patch)]
        distances, region = partition.distances(self.theta), partition.region_of(self.theta)
        roulettes = []
        for index, patch in enumerate(patches):
            # A border lies halfway between two anchors, so the sets must reach on towards the one beyond it.
            own = distances[region == index]
            foreign = np.where(partition.regions == index, np.inf, own)
            bordering = foreign.argmin(axis=1)[foreign.min(axis=1) < rules.OVERLAP**2 * own.min(axis=1)]
            anchors = np.union1d(np.flatnonzero(partition.regions == index), bordering)
            roulettes.append(self._roulette(patch, [solutions[anchor] for anchor in anchors], region == index, trims))

        def common() -> Roulette:
            return self._roulette(patches[0], solutions, region >= 0, trims)

        return RegionalRoulette(roulettes, partition, shares, common), patches

    def _roulette(
        self, first: Patch, owned: list[tuple[Patch, Solution]], is_inside: np.ndarray, trims: bool
    ) -> Roulette:
        others = [patch.projection for patch in dict.fromkeys(patch for patch, _ in owned) if patch is not first]
        projection, solutions = (
            first.projection.joined(others) if others else first.projection,
            [one for _, one in owned],
        )
        whole = TrimmedTruncations(projection, solutions, ())
        states, sets = count_states(whole.state_sets(0)), sum(map(len, projection.boxes))
        is_tiny = max(one.work for one in solutions) + EMISSION_WORK * states < rules.TINY_WORK
        truncations = whole
        if not is_tiny and not (first.is_whole and states < rules.TINY_SET * sets):
            losses = rules.LOSSES[:1] if first.is_whole else rules.LOSSES
            trimmed = TrimmedTruncations(projection, solutions, losses, filled=not trims)
            if first.first_cost > rules.ALWAYS_TRIMMED or count_states(trimmed.state_sets(0)) < WORTH_TRIMMING * states:
                truncations = trimmed
        typical = self._typical(first, is_inside)
        return Roulette(truncations, Geometric(), typical, needs_log_space(solutions), self.weights @ is_inside)

    def _weighted(self, patch: Patch) -> list[Solution]:
        """The tails need not lie in level 0, but level 1 must hold them, or no run would ever see them."""
        log_priors = self.problem.scores.log_prior(self.problem.scores.of_theta(np.array(patch.thetas)))
        weights = []
        for theta, solution, log_prior in zip(patch.thetas, patch.solutions, log_priors):
            below = self.weights @ (self.heights < solution.log_likelihood(self.problem) + log_prior)
            weights.append(
                1.0 if theta.tobytes() in self.repaired else np.clip(below / rules.BULK, rules.TAIL_WEIGHT, 1.0)
            )
        return [solution.discounted(weight / np.mean(weights)) for solution, weight in zip(patch.solutions, weights)]

    def _typical(self, patch: Patch, is_inside: np.ndarray) -> np.ndarray:
        """The parameters by which a plan chooses its solver and its packing."""
        if not is_inside.any():
            return patch.thetas[0]
        theta, weights = self.theta[is_inside], self.weights[is_inside] / self.weights[is_inside].sum()
        jumps = patch.pair.inner.jumps(theta).sum(axis=1)
        order = np.argsort(jumps, kind="stable")
        median, fast = order[np.minimum(np.searchsorted(np.cumsum(weights[order]), [0.5, 0.999]), len(order) - 1)]
        return theta[fast if weights @ jumps > rules.SKEWED_RATES * jumps[median] else median]

    def lost_at_level_0(self, estimator: RegionalRoulette) -> np.ndarray:
        """The share of the likelihood, at each point."""
        values = np.empty(len(self.theta))
        for roulette, rows in estimator.members(self.theta):
            fixed = roulette.fixed(0)
            fixed.expect(len(rows))
            solved = fixed.solve(self.theta[rows], learns=False)
            values[rows] = np.where(solved.status & UNSETTLED, -np.inf, fixed.totals(solved))
        return -np.expm1(np.minimum(values - self.log_likelihood, 0.0))
