"""Explore a posterior: temper from the prior, climb to the peaks, and then sample by importance."""

from collections.abc import Callable

import numpy as np

from ..estimator import Sample, Surface
from . import budgets
from .mixture import Mixture, around, mixed
from .modes import find_peaks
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
) -> Exploration:
    """`hints` say where other explorations found mass; nothing else of theirs is used. `share` scales the rounds."""
    target, generator = Target(surface, effort), np.random.default_rng(seed)
    announce("warm-up: exploring from the prior")
    if hints:
        best = [hint.scores[(hint.log_likelihood + target.log_prior(hint.scores)).argmax()] for hint in hints]
        target.restart_at(best[0])
        scattered = np.array(best[1:]).reshape(-1, target.size)
        first = best[0]
    else:
        candidates = starting_points(surface.problem)
        first, scattered = first_possible(target, candidates, generator), candidates[1:]
    populations = temper(target, generator)

    peaks: list[Peak] = []
    ends: list[np.ndarray] = []
    if populations or not hints:
        announce("warm-up: finding the modes")
        bests = [points[heights.argmax()] for points, heights in populations]
        peaks, climbed = find_peaks(target, np.vstack([first, *bests, scattered]), at_least=1 + len(bests))
        if not populations and (populations := temper(target, generator)):  # the first guess was the costly part
            bests = [points[heights.argmax()] for points, heights in populations]
            known = [peak.point for peak in peaks]
            peaks, climbed = find_peaks(target, np.vstack([known[0], *bests, *known[1:]]), at_least=len(known + bests))
        ends = [np.vstack([points, end.point]) for (points, _), end in zip(populations, climbed[1:])]
        ends += [points for points, _ in populations[len(ends) :]]

    announce("warm-up: fitting a proposal")
    clouds = [hint.scores[resampled(hint.weights, 1000, generator)] for hint in hints]
    if populations:
        points, heights = map(np.concatenate, zip(*populations))
        clouds.append(points[heights > peaks[0].height - budgets.NEGLIGIBLE_NATS - target.size])
    rounds = Rounds(target, generator, share, max(len(peaks), 1))
    ridges = walk_profiles(target, peaks, rounds.most_resolving) if peaks else None
    rounds.run(first_pilot(peaks, ridges, [np.unique(cloud, axis=0) for cloud in clouds]))
    return rounds.result(ends)


def first_pilot(peaks: list[Peak], ridges: Mixture | None, clouds: list[np.ndarray]) -> Mixture:
    parts = [around([peak.point for peak in peaks], [peak.covariance for peak in peaks])] if peaks else []
    for cloud in clouds:
        size = cloud.shape[1]
        if len(cloud) > 3 * (size + 1) or not parts:
            components = int(np.clip(len(cloud) / (10 * (size + 1) + size**2), 1, 16))
            parts.append(fit_components(cloud, np.ones(len(cloud)), components))
    return mixed([*parts, ridges], [1.0] * len(parts) + [2.0]) if ridges else mixed(parts, [1.0] * len(parts))
