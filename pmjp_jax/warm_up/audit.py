"""The audit: how much of the posterior did a run miss?

It holds the run against a second exploration, which shares neither its proposal nor its state sets. Mass is missed
where the run's estimator falls short of the likelihood, where the draws did not go, and where it cost too much.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from ..estimator import Estimator, Integrating, Missed
from ..limits import how_to_raise
from ..model.priors import EDGE_OF_LOGARITHMS
from ..problem.design import thinned
from ..results.adapter import mixing_of
from ..results.diagnostics import HIGHEST_R_HAT, LOWEST_ESS
from . import budgets
from .proposal import fit_components
from .rounds import Exploration
from .tuning import Announce, Tuning

Result = TypeVar("Result")
_MOST_DRAWS = 8000  # more would only sharpen a test that is limited by the reference
_BATCHES = 32  # whose means give the draws' effective size
_CUTS = np.array([0.002, 0.01, 0.05, 0.25, 0.5])  # shares of the draws beyond which the reference is compared with them
_SERIES_ERROR = 2e-3  # differences this small between two solves are not a loss

_SETS = (
    "needs larger state sets than the run had",
    "Raise `limits` if you gave any. Otherwise use method 'auto' with its default stopping law, in a fresh run.",
)
_PARTICLES = (
    "needs more particles than the run had",
    "Use method 'particles' in a fresh run. An observation law with more noise is easier for particles to follow.",
)
_DRAWS = (
    "was visited too seldom, or not at all",
    "Use method 'auto' in a fresh run, with more draws, or give narrower priors.",
)
_COST = ("was too costly to evaluate", "Give priors that rule out such values if they are absurd, or allow more work. ")
_UNFOLLOWED = ("probability leaves the largest state sets that could be solved, and its paths were", "some paths were")
_IMPROPER = ("lies at the end of the range of floats, so it may be improper", "Give a proper prior.")


class Finding(NamedTuple):
    mass: float
    error: float
    where: np.ndarray  # [point of the reference]: how the mass is spread
    cause: tuple[str, str]  # what is wrong, and the remedy


class Audit(NamedTuple):
    missed_mass: float
    standard_error: float
    warnings: list[str]
    is_sticky: bool = False  # the chains mixed so slowly that a better proposal or less noise is worth a fresh start

    @property
    def fails(self) -> bool:
        return self.missed_mass > budgets.MOST_MISSED


def audit(
    tuning: Tuning,
    estimator: Estimator | None,
    theta: np.ndarray,
    announce: Announce = lambda _: None,
    uses_proposal: bool = False,
) -> Audit:
    """`theta` is [chain, draw, unknown], and `estimator` the one behind the draws, if that is known.

    If the sampler `uses_proposal` of the tuning alone, slow mixing is the fault of that.
    """
    reference = tuning.reference(announce)
    thinning = -(-theta.shape[0] * theta.shape[1] // _MOST_DRAWS)
    theta = theta[:, :: min(thinning, theta.shape[1])]
    draws = tuning.problem.scores.of_draws(np.nan_to_num(theta), np.random.default_rng(0))
    # A loss in the sets also keeps the draws away, so those two are not added up.
    unvisited = _unvisited(reference, draws)
    seen = [unvisited, _improper(tuning, reference)]
    if estimator is not None:
        seen.insert(0, tuning.built.get((_unattained, estimator), lambda: _unattained(reference, estimator)))
    worst, costly = max(seen, key=lambda finding: finding.mass), _unaffordable(reference)
    if estimator is not None and seen[0].mass > max(budgets.MOST_MISSED, worst.mass / 2):
        worst = worst._replace(where=seen[0].where, cause=seen[0].cause)
    mass, error = (
        float(costly.mass + (1 - costly.mass) * worst.mass),
        float(np.hypot(costly.error, max(worst.error, unvisited.error))),
    )

    warnings = []
    if mass > budgets.MOST_MISSED:
        main = costly if costly.mass > min(worst.mass, budgets.MOST_MISSED) else worst
        warnings.append(
            f"The audit estimates that {mass:.1%} (± {error:.1%}) of the posterior is missing from these draws. That "
            f"part, at {_direction(tuning, reference, main.where, draws)}, {main.cause[0]}. {main.cause[1]}"
        )
    if isinstance(estimator, Integrating):
        within = estimator.missed_within(tuning.problem.scores.evaluable(np.concatenate(theta)))
        warnings += missed_within_series(within)
        mass, error = max((mass, error), within[:2])
    if reference.is_doubted or tuning.exploration.is_doubted:
        warnings.append(
            f"Within the posterior, {_UNFOLLOWED[reference.is_noisy]} too long to follow by simulation. If they could "
            "explain the data, the posterior leaves them out."
        )
    if 1 / (reference.sample.weights**2).sum() < budgets.LEAST_EFFECTIVE:
        warnings.append(
            "The audit could not map this posterior by itself, so it cannot say whether the run missed part of it. "
            "That happens with many unknowns or a very thin ridge. Compare runs of 'nuts' from several `init`."
        )
    can_do_better = (reference.is_noisy or uses_proposal) and tuning.estimator.work < budgets.STICKY_WORK
    return Audit(mass, error, warnings, can_do_better and _is_sticky(draws))


def missed_within_series(missed: Missed) -> list[str]:
    return [
        f"The audit estimates that {missed.mass:.1%} (± {missed.error:.1%}) of the posterior is missing from these "
        f"draws. That part, at {missed.place}, is a peak in one series' own parameters that the run did not cover. "
        "Give them a narrower prior, or fit that series alone with them under [parameters]."
    ] * (missed.mass > budgets.MOST_MISSED)


def _is_sticky(draws: np.ndarray) -> bool:
    """Whether a run of the default length or more would end in a warning about its chains."""
    if draws.shape[0] * draws.shape[1] < budgets.JUDGED_DRAWS or draws.shape[1] < budgets.JUDGED_LENGTH:
        return False
    bulk, tail, r_hat = np.array([mixing_of(column) for column in np.moveaxis(draws, -1, 0)]).T
    return not (min(bulk.min(), tail.min()) >= LOWEST_ESS and r_hat.max() <= HIGHEST_R_HAT)


def _error(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of the weighted mean along the first axis."""
    return np.sqrt(weights**2 @ (values - weights @ values) ** 2)


def _unattained(reference: Exploration, estimator: Estimator) -> Finding:
    sample = reference.sample
    count = int(np.clip(budgets.ATTAINED_WORK / estimator.work, *budgets.ATTAINED_POINTS))
    rows, weights = thinned(sample.weights, count, np.random.default_rng(0))
    gaps = estimator.log_attained(estimator.problem.scores.theta(sample.scores[rows])) - sample.log_likelihood[rows]
    lost = -np.expm1(gaps if reference.is_noisy else np.where(gaps > -_SERIES_ERROR, 0.0, gaps))
    where = np.bincount(rows, weights * np.maximum(lost, 0.0), len(sample.weights))
    mass, error = float(weights @ lost), float(_error(weights, lost))
    if not reference.is_noisy:
        return Finding(mass, error, where, _SETS)
    # The weights are proportional to the reference's own estimates, so the ratios to those have a mean of 1.
    # That is far too noisy to estimate a small loss, and serves as a test for a large one.
    is_shown = mass > budgets.SIGNIFICANT_LOSS * error
    return Finding(mass * is_shown, error * is_shown, where, _PARTICLES)


def _unaffordable(exploration: Exploration) -> Finding:
    extra = exploration.unaffordable
    cause = _COST[0], _COST[1] + how_to_raise("work")
    return Finding(extra.sum() / (1 + extra.sum()), float(np.linalg.norm(extra)) / (1 + extra.sum()), extra, cause)


def _improper(tuning: Tuning, reference: Exploration) -> Finding:
    """A prior given as a function has no density past the range of floats, so mass that piles up there is cut off."""
    sample, priors = reference.sample, tuning.problem.model.priors.values()
    is_function = np.array([prior.family == "function" and not prior.is_linear for prior in priors])
    at_edge = (is_function & (np.abs(tuning.problem.scores.position(sample.scores)) > EDGE_OF_LOGARITHMS)).any(axis=1)
    return Finding(
        float(sample.weights @ at_edge),
        float(_error(sample.weights, 1.0 * at_edge)),
        sample.weights * at_edge,
        _IMPROPER,
    )


def _unvisited(reference: Exploration, draws: np.ndarray) -> Finding:
    """The mass beyond all the draws, less what chance explains; or a larger shortfall that is beyond doubt.

    The directions are each parameter's two, and outwards from a mixture that is fitted to the draws.
    """
    weights, flat = reference.sample.weights, draws.reshape(-1, draws.shape[-1])
    rows = np.flatnonzero(weights > 1e-9)
    points, weights, size = reference.sample.scores[rows], weights[rows], flat.shape[1]
    effective = float(_effective_sizes(draws).min())
    components = int(np.clip(effective / (20 * (size + 1) + size**2), 1, 16))
    ours, theirs = np.hstack([flat, -flat]), np.hstack([points, -points])
    if size < budgets.SEVERAL_UNKNOWNS or effective > size**2:  # or else it would fit the draws better than it should
        fitted = fit_components(flat, np.ones(len(flat)), components)
        ours, theirs = (np.column_stack([x, fitted.log_density(x[:, :size])]) for x in (ours, theirs))
        effective = min(effective, float(_effective_sizes(ours[:, -1:].reshape(*draws.shape[:2], 1))[0]))

    is_beyond = (theirs < ours.min(axis=0)).any(axis=1)
    beyond = weights * is_beyond
    by_chance = (budgets.CHANCE_DRAWS + ours.shape[1]) / effective + beyond.max()
    if size >= budgets.SEVERAL_UNKNOWNS:  # that share is then large enough for its own error to matter
        by_chance += budgets.SIGNIFICANT_LOSS * np.sqrt(by_chance * (weights**2).sum())
    mass, error = max(beyond.sum() - by_chance, 0.0), float(np.hypot(_error(weights, 1.0 * is_beyond), 1 / effective))

    cuts = np.quantile(ours, _CUTS, axis=0)
    in_draws, in_reference = ((x[:, None] < cuts).reshape(len(x), -1) * 1.0 for x in (ours, theirs))
    expected, found = weights @ in_reference, in_draws.mean(axis=0)
    sizes = np.minimum(_effective_sizes(in_draws.reshape(*draws.shape[:2], -1)), effective)
    dependence = budgets.ANNEALED_DEPENDENCE if reference.is_annealed else 1.0
    errors = np.hypot(
        dependence * _error(weights, in_reference), np.sqrt(np.maximum(expected * (1 - expected), 1 / sizes) / sizes)
    )
    # More comparisons need a higher bar, for as few false alarms.
    significant = np.sqrt(budgets.SIGNIFICANT**2 + 2 * np.log(max(len(errors) / 100, 1.0)))
    test = int((expected - found - significant * errors).argmax())
    if expected[test] - found[test] > max(significant * errors[test], mass):
        mass, error, beyond = expected[test] - found[test], errors[test], weights * in_reference[:, test]
    return Finding(float(mass), min(float(error), 0.5), np.bincount(rows, beyond, len(reference.heights)), _DRAWS)


def _effective_sizes(values: np.ndarray) -> np.ndarray:
    """By batch means, for values [chain, draw, quantity]. Chains that disagree give a small one."""
    chains, length = values.shape[:2]
    batch = max(length // max(_BATCHES // chains, 1), 1)
    means = values[:, : length // batch * batch].reshape(-1, batch, values.shape[2]).mean(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = len(means) * values.var(axis=(0, 1)) / means.var(axis=0)
    return np.clip(np.nan_to_num(sizes, nan=chains * length), 1.0, chains * length)


def _direction(tuning: Tuning, source: Exploration, where: np.ndarray, draws: np.ndarray) -> str:
    """The parameter in which the missed mass stands out most from the draws."""
    rows = np.flatnonzero(where > 0)
    points, weights = source.sample.scores[rows], where[rows] / where[rows].sum()
    ordered = np.sort(draws.reshape(-1, draws.shape[-1]), axis=0)
    ranks = np.array([np.searchsorted(*pair) for pair in zip(ordered.T, points.T)]) / len(ordered) - 0.5
    axis = int((ranks**2 @ weights).argmax())
    name, higher = tuning.problem.model.unknowns[axis], float(weights @ (ranks[axis] > 0))
    if 0.25 < higher < 0.75:
        return f"both higher and lower values of {name}"
    order = np.argsort(points[:, axis])
    middle = tuning.problem.scores.theta(points[order[np.searchsorted(np.cumsum(weights[order]), 0.5)]])[axis]
    return f"{'higher' if higher > 0.5 else 'lower'} values of {name} (around {middle:.3g})"


def audited(
    tuning: Tuning, attempt: Callable[[Tuning], tuple[Result, Audit | None]], may_restart: bool, announce: Announce
) -> tuple[Result, Audit | None, Tuning]:
    """Make the attempt, and again on a wider tuning while its audit fails and restarting still helps."""
    result, verdict = attempt(tuning)
    before = np.inf
    while may_restart and verdict and tuning.attempt < budgets.RESTARTS:
        if verdict.fails and verdict.missed_mass < before / 2:
            announce(f"the audit found {verdict.missed_mass:.0%} missing; starting again, wider")
        elif verdict.is_sticky and not tuning.attempt:
            remedy = "with more particles" if tuning.exploration.is_noisy else "wider"
            announce(f"the chains stuck too often; starting again, {remedy}")
        else:
            break
        before, tuning = verdict.missed_mass, tuning.widened(announce)
        result, verdict = attempt(tuning)
    return result, verdict, tuning
