"""Explore a posterior: temper from the prior, climb to the peaks, and then sample by importance or by annealing."""

from collections.abc import Callable

import numpy as np

from ..estimator import Sample, Surface
from . import budgets
from .annealing import anneal
from .coordinates import Coordinates
from .fitted_coordinates import can_be_fitted, fit_coordinates
from .mixture import Mixture, mixed
from .modes import NOTHING, Survey, find_peaks
from .newton import Peak
from .profiles import walk_profiles
from .proposal import around_peaks, fit_components, with_long_tails
from .rounds import Exploration, Rounds, can_anneal
from .starts import first_possible, starting_points
from .target import Target
from .tempering import temper
from .weights import resampled


def explore(
    surface: Surface,
    seed: int,
    effort: float = 1.0,
    announce: Callable[[str], None] = lambda _: None,
    hints: tuple[Sample, ...] = (),
    share: float = 1.0,
    survey: Survey = NOTHING,
) -> Exploration:
    """`hints` say where other explorations found mass, and `share` scales the rounds.

    Another's `survey` is not made again, unless tempering leads to a peak that it lacks.
    """
    own = survey.coordinates or Coordinates.before_data(surface.problem.scores)
    target, generator = Target(surface, effort, own), np.random.default_rng(seed)
    announce("warm-up: exploring from the prior")
    if survey.peaks:
        target.restart_at(survey.peaks[0].point)
        first, scattered = np.zeros((2, 0, target.size))
    elif hints:
        best = own.of_scores(np.array([_best_of(hint, own) for hint in hints]))
        target.restart_at(best[0])
        first, scattered = np.split(best, [1])
    else:
        candidates = own.of_scores(starting_points(surface.problem))
        first, scattered = first_possible(target, candidates, generator)[None], candidates[1:]
    populations = temper(target, generator)

    peaks: list[Peak] = []
    ends: list[np.ndarray] = []
    if populations or len(scattered):
        announce("warm-up: finding the modes")
        if not survey.peaks and can_be_fitted(target):
            starts = np.vstack([first, *(points[heights.argmax()] for points, heights in populations)])
            first = fit_coordinates(target, starts[target.height(starts).argmax()])[None]
            scattered, *moved = (
                target.coordinates.of_scores(own.as_scores(x)) for x in (scattered, *(x for x, _ in populations))
            )
            populations, own = [(points, target.height(points)) for points in moved], target.coordinates
        if target.size >= budgets.SEVERAL_UNKNOWNS:  # they then get only part of the way, and each climb is costly
            populations = populations[: 1 if target.slopes else 2]
        bests = [points[heights.argmax()] for points, heights in populations]
        starts = np.vstack([*bests, first, scattered])
        peaks, climbed = find_peaks(target, starts, at_least=len(starts) if hints else len(bests) + 1, known=survey)
        if not populations and (populations := temper(target, generator)):  # the first guess was the costly part
            bests = [points[heights.argmax()] for points, heights in populations]
            peaks, climbed = find_peaks(target, np.array(bests), at_least=len(bests), known=Survey(peaks))
        ends = [np.vstack([points, end.point]) for (points, _), end in zip(populations, climbed)]

    announce("warm-up: fitting a proposal")
    clouds = [own.of_scores(hint.scores[resampled(hint.weights, 1000, generator)]) for hint in hints]
    if populations:
        points, heights = map(np.concatenate, zip(*populations))
        clouds.append(points[heights > peaks[0].height - budgets.NEGLIGIBLE_NATS - target.size])
    if any(map(survey.lacks, peaks)):
        ridges = walk_profiles(target, peaks)
    elif (ridges := survey.ridges) and len(ridges.resolved):
        target.resolve(ridges.resolved, budgets.POSTERIOR_ALLOWANCE)
    rounds = Rounds(target, generator, share, peaks)
    # A restart that finds no further peak was for chains that stuck, and those would stick again.
    needs_annealing = survey.needs_annealing if survey.peaks else bool(hints) and len(peaks) == 1 and can_anneal(target)
    if not needs_annealing:
        rounds.run(first_pilot(peaks, ridges and ridges.mixture, [np.unique(cloud, axis=0) for cloud in clouds]))
    if needs_annealing or (rounds.efficiency < budgets.POOR_FIT and can_anneal(target)):
        announce("warm-up: following the slopes, since no proposal fits")
        found = anneal(target, peaks or survey.peaks, generator, share)
    else:
        found = rounds.result()
    if ridges and not found.is_annealed:  # few points lie at a ridge's ends, so the fit is thin there
        guarded = mixed([found.mixture, ridges.mixture], [1 - budgets.RIDGE_GUARD, budgets.RIDGE_GUARD])
        found = found._replace(mixture=guarded)
    if own.skew and not found.is_annealed:
        found = found._replace(mixture=with_long_tails(found.mixture, own.skew.amount))
    found = _with_ends(found, target, ends)
    return found._replace(survey=Survey(peaks, ridges, _bulk_of(found), own, found.is_annealed)) if peaks else found


def _best_of(hint: Sample, coordinates: Coordinates) -> np.ndarray:
    return hint.scores[(hint.log_likelihood + coordinates.with_prior(coordinates.of_scores(hint.scores))[1]).argmax()]


def _with_ends(found: Exploration, target: Target, ends: list[np.ndarray]) -> Exploration:
    """With the searches' last points, and the doubts, that lie within the posterior."""
    order = np.argsort(found.heights)
    lowest = found.heights[order[np.searchsorted(np.cumsum(found.sample.weights[order]), budgets.NEGLIGIBLE_MASS)]]
    doubted = np.array(target.doubted).reshape(-1, target.size)
    ends = [np.unique(end, axis=0)[:: 1 + len(end) // 64] for end in ends]
    if ends:
        are_high = np.split(target.height(np.vstack(ends)) > lowest, np.cumsum([len(end) for end in ends]))
        ends = [found.coordinates.as_scores(end[is_high]) for end, is_high in zip(ends, are_high) if is_high.any()]
    return found._replace(is_doubted=bool(len(doubted) and target.height(doubted).max() > lowest), ends=ends)


def _bulk_of(found: Exploration) -> Callable[[np.ndarray], bool]:
    """Says whether the fitted mixture is denser at a point than in the outermost part of the posterior."""
    densities = found.mixture.log_density(found.coordinates.of_scores(found.sample.scores))
    least = np.quantile(densities, budgets.MOST_MISSED, weights=found.sample.weights, method="inverted_cdf")
    return lambda point: bool(found.mixture.log_density(point) > least)


def first_pilot(peaks: list[Peak], ridges: Mixture | None, clouds: list[np.ndarray]) -> Mixture:
    parts = [around_peaks(peaks)] if peaks else []
    for cloud in clouds:
        size = cloud.shape[1]
        if len(cloud) > 3 * (size + 1) or not parts:
            components = int(np.clip(len(cloud) / (10 * (size + 1) + size**2), 1, 16))
            parts.append(fit_components(cloud, np.ones(len(cloud)), components))
    return mixed([*parts, ridges], [1.0] * len(parts) + [2.0]) if ridges else mixed(parts, [1.0] * len(parts))
