"""Explore a posterior: temper from the prior, climb to the peaks, and then sample by importance."""

from collections.abc import Callable

import numpy as np

from ..estimator import Sample, Surface
from . import budgets
from .mixture import Mixture, around, mixed
from .modes import NOTHING, Survey, find_peaks
from .newton import Peak
from .profiles import walk_profiles
from .proposal import fit_components
from .rounds import Exploration, Rounds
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
    target, generator = Target(surface, effort), np.random.default_rng(seed)
    announce("warm-up: exploring from the prior")
    if survey.peaks:
        target.restart_at(survey.peaks[0].point)
        first, scattered = np.zeros((2, 0, target.size))
    elif hints:
        best = [hint.scores[(hint.log_likelihood + target.log_prior(hint.scores)).argmax()] for hint in hints]
        target.restart_at(best[0])
        first, scattered = np.split(np.array(best), [1])
    else:
        candidates = starting_points(surface.problem)
        first, scattered = first_possible(target, candidates, generator)[None], candidates[1:]
    populations = temper(target, generator)

    peaks: list[Peak] = []
    ends: list[np.ndarray] = []
    if populations or len(scattered):
        announce("warm-up: finding the modes")
        bests = [points[heights.argmax()] for points, heights in populations]
        starts = np.vstack([*bests, first, scattered])
        peaks, climbed = find_peaks(target, starts, at_least=len(starts) if hints else len(bests) + 1, known=survey)
        if not populations and (populations := temper(target, generator)):  # the first guess was the costly part
            bests = [points[heights.argmax()] for points, heights in populations]
            peaks, climbed = find_peaks(target, np.array(bests), at_least=len(bests), known=Survey(peaks))
        ends = [np.vstack([points, end.point]) for (points, _), end in zip(populations, climbed)]

    announce("warm-up: fitting a proposal")
    clouds = [hint.scores[resampled(hint.weights, 1000, generator)] for hint in hints]
    if populations:
        points, heights = map(np.concatenate, zip(*populations))
        clouds.append(points[heights > peaks[0].height - budgets.NEGLIGIBLE_NATS - target.size])
    if any(map(survey.lacks, peaks)):
        ridges = walk_profiles(target, peaks)
    elif (ridges := survey.ridges) and len(ridges.resolved):
        target.resolve(ridges.resolved, budgets.POSTERIOR_ALLOWANCE)
    rounds = Rounds(target, generator, share, max(len(peaks), 1))
    rounds.run(first_pilot(peaks, ridges and ridges.mixture, [np.unique(cloud, axis=0) for cloud in clouds]))
    found = rounds.result(ends)
    if ridges:  # few points lie at a ridge's ends, so the fit is thin there
        guarded = mixed([found.mixture, ridges.mixture], [1 - budgets.RIDGE_GUARD, budgets.RIDGE_GUARD])
        found = found._replace(mixture=guarded)
    return found._replace(survey=Survey(peaks, ridges, _bulk_of(found))) if peaks else found


def _bulk_of(found: Exploration) -> Callable[[np.ndarray], bool]:
    """Says whether the fitted mixture is denser at a point than in the outermost part of the posterior."""
    densities = found.mixture.log_density(found.sample.scores)
    least = np.quantile(densities, budgets.MOST_MISSED, weights=found.sample.weights, method="inverted_cdf")
    return lambda point: bool(found.mixture.log_density(point) > least)


def first_pilot(peaks: list[Peak], ridges: Mixture | None, clouds: list[np.ndarray]) -> Mixture:
    parts = [around([peak.point for peak in peaks], [peak.covariance for peak in peaks])] if peaks else []
    for cloud in clouds:
        size = cloud.shape[1]
        if len(cloud) > 3 * (size + 1) or not parts:
            components = int(np.clip(len(cloud) / (10 * (size + 1) + size**2), 1, 16))
            parts.append(fit_components(cloud, np.ones(len(cloud)), components))
    return mixed([*parts, ridges], [1.0] * len(parts) + [2.0]) if ridges else mixed(parts, [1.0] * len(parts))
