"""Find the peaks of the posterior, fitting the surface to each place that the search reaches."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from . import budgets
from .coordinates import Coordinates
from .newton import Peak, climb, distance
from .profiles import Ridges
from .target import Target

_SAME_PEAK, _OTHER_PEAK = 1.5, 6.0  # sds within which two peaks are one, and past which a start may lead elsewhere
_AGREEMENT = 0.3  # nats between fixed sets and the truth, for a climb on them to count
_PRIOR_SCORES = (-1.5, 0.0, 1.5)  # where each parameter is moved in turn, to find a plateau or a slight side peak
_SCANNED_SCORES = ndtri((np.arange(24) + 0.5) / 24)  # and where it is tried with all others held, to find a second peak
_SCANNED_NATS = 9.0  # below the peak: that one may lie between two of those


class Survey(NamedTuple):
    """What an earlier search found, and so need not be found again. The rivals of its peaks have been looked for."""

    peaks: list[Peak]
    ridges: Ridges | None = None
    is_mapped: Callable[[np.ndarray], bool] = lambda _: False  # whether a point lies in the posterior that it led to
    coordinates: Coordinates | None = None  # of all these
    needs_annealing: bool = False

    def lacks(self, peak: Peak) -> bool:
        return _is_new(peak, self.peaks) and not self.is_mapped(peak.point)


NOTHING = Survey([])


def find_peaks(
    target: Target, starts: np.ndarray, widest: float = 1.0, at_least: int = 1, known: Survey = NOTHING
) -> tuple[list[Peak], list[Peak]]:
    """The peaks that may have mass, best first, and where each of the `starts` that could be afforded first led.

    `widest` is the sd of a flat direction, in scores. The target is left resolved at the peaks alone.
    """
    search = _Search(target, widest)
    ends = search.climb(starts[: max(search.affordable(), at_least)])
    claimed = [*known.peaks, *filter(known.lacks, ends)]
    peaks = search.settled(claimed, np.vstack([starts, *(peak.point for peak in known.peaks)]))
    tried: list[np.ndarray] = []
    for _ in range(3):  # a peak found by one trade of parameters suggests further trades
        if not (any(map(known.lacks, peaks)) and len(rivals := search.rivals(peaks, tried))):
            break
        found = _distinct([*peaks, *search.climb(rivals)])
        if not any(_is_new(peak, peaks) for peak in _worthwhile(found, 2)):
            break
        peaks = search.settled(found, np.array([peak.point for peak in peaks]))
    if search.is_cluttered:
        peaks = search.refitted(peaks)
    return _worthwhile(peaks), ends


def nearest_peak(target: Target, start: np.ndarray) -> Peak:
    """The target is left resolved there alone."""
    search = _Search(target, 1.0)
    return search.settled(search.climb(start[None]), start[None])[0]


class _Search:
    def __init__(self, target: Target, widest: float) -> None:
        self.target, self.widest, self.is_cluttered = target, np.full(target.size, widest), False

    def affordable(self) -> int:
        per_climb = self.target.curvature_work * budgets.STEPS_PER_CLIMB
        return 1 + int(min(budgets.CLIMBING_WORK * self.target.effort / per_climb, budgets.MOST_CLIMBERS))

    def climb(self, starts: np.ndarray) -> list[Peak]:
        target = self.target
        steps = budgets.STEPS_ON_COMPLETE_SETS if target.surface.is_complete else budgets.STEPS_ON_FIXED_SETS
        return climb(target.height, starts, self.widest, target.coordinates.longest_step, steps, slopes=target.slopes)

    def _true_heights(self, points: np.ndarray) -> np.ndarray:
        heights = self.target.resolve(points, budgets.PEAK_ALLOWANCE) + self.target.log_prior(points)
        return np.where(np.isnan(heights), -np.inf, heights)

    def _affordable_resolvings(self, work: float) -> int:
        target = self.target
        return int(work * target.effort / (1 + target.first_work)) * target.surface.resolved_together

    def refitted(self, peaks: list[Peak]) -> list[Peak]:
        """With their true heights, on a surface that has forgotten all else."""
        target, best, others = self.target, peaks[0], _worthwhile(peaks, 4)[1:]
        best = best._replace(height=target.restart_at(best.point) + float(target.log_prior(best.point)))
        if others and not target.surface.is_complete:
            due = others[: max(self._affordable_resolvings(budgets.PEAK_WORK), 1)]
            heights = self._true_heights(np.array([peak.point for peak in due]))
            others[: len(due)] = [peak._replace(height=height) for peak, height in zip(due, heights.tolist())]
        self.is_cluttered = False
        return [best, *others]

    def settled(self, ends: list[Peak], starts: np.ndarray) -> list[Peak]:
        """Fixed sets give too low a value far from where they were built, so climb again until they agree."""
        for _ in range(budgets.CLIMBING_ROUNDS):
            claimed = _distinct(ends)
            peaks = self.refitted(claimed)
            is_settled = all(
                peak.height < claim.height + _AGREEMENT and self._is_top(peak, starts)
                for peak, claim in zip(peaks, claimed)
                if peak.height > peaks[0].height - 2 * budgets.NEGLIGIBLE_NATS
            )
            peaks = _worthwhile(_distinct(peaks), 2)
            if is_settled:
                break
            starts = np.array([peak.point for peak in peaks])
            ends = self.climb(starts)
        return peaks

    def _is_top(self, peak: Peak, starts: np.ndarray) -> bool:
        """Whether the climb ended at a top, and not for want of iterations."""
        if distance(starts, peak.point, peak.covariance).min() < 0.5:
            return True
        steps = np.linalg.cholesky(peak.covariance).T / 2
        return bool(self.target.height(peak.point + np.vstack([steps, -steps])).max() < peak.height + _AGREEMENT)

    def rivals(self, peaks: list[Peak], tried: list[np.ndarray]) -> np.ndarray:
        """Starts from which a climb may reach another peak. They are added to `tried`."""
        target = self.target
        least_prior = target.log_prior(peaks[0].point) - budgets.NEGLIGIBLE_NATS
        second_peaks = self._along_axes(peaks[0])
        starts = [trade for peak in _worthwhile(peaks) for trade in self._traded(peak.point)]
        for axis, score in itertools.product(self._plain_axes(), _PRIOR_SCORES):
            starts.append((np.where(np.arange(target.size) == axis, score, peaks[0].point), False))
        starts = [(point, True) for point in second_peaks] + starts
        if not starts:
            return np.zeros((0, target.size))
        (candidates, may_be_twin), fresh = map(np.array, zip(*starts)), list[int]()
        least_gap = np.where(np.arange(len(starts)) < len(second_peaks), _SAME_PEAK, _OTHER_PEAK)
        is_far = np.all([distance(candidates, peak.point, peak.covariance) > least_gap for peak in peaks], axis=0)
        whitened = np.linalg.solve(np.linalg.cholesky(peaks[0].covariance), np.vstack([candidates, *tried]).T).T
        earlier = list(range(len(candidates), len(whitened)))
        for row in np.flatnonzero(is_far & (target.log_prior(candidates) > least_prior)).tolist():
            if np.linalg.norm(whitened[earlier + fresh] - whitened[row], axis=1).min(initial=np.inf) >= _SAME_PEAK:
                fresh.append(row)
                tried.append(candidates[row])
        if not fresh:
            return np.zeros((0, target.size))
        points, heights = candidates[fresh], target.height(candidates[fresh])
        # A twin needs other state sets than its peak, so its height on these says nothing of its promise.
        most_twins = min(len(second_peaks) + self._affordable_resolvings(budgets.TWIN_WORK), budgets.MOST_PEAKS)
        twins = np.flatnonzero(may_be_twin[fresh])[:most_twins]
        order = np.argsort(-heights, kind="stable")[: self.affordable()]
        # The best is looked at whenever it could rival the peak, however expensive that is.
        is_rival = heights[order[0]] > peaks[0].height - 4 * budgets.NEGLIGIBLE_NATS
        due = np.union1d(order[: max(self._affordable_resolvings(budgets.RIVAL_WORK), int(is_rival))], twins)
        if len(due) and not target.surface.is_complete and len(due := due[target.evaluate(points[due])[1] != 0]):
            heights[due], self.is_cluttered = self._true_heights(points[due]), True
        least = peaks[0].height - budgets.NEGLIGIBLE_NATS
        # A lone climb is expensive, and must look promising.
        order = order[heights[order] > (least if self.affordable() == 1 else -np.inf)]
        return points[np.union1d(order, twins[heights[twins] > least])]

    def _plain_axes(self) -> np.ndarray:
        """Those of the unknowns that are neither latent nor by column. The others are too many for a climb each."""
        coordinates = self.target.coordinates
        axes = np.array([block.first for block in coordinates.model.blocks.values() if not block.labels], int)
        return axes[~coordinates.is_latent[axes]]

    def _along_axes(self, peak: Peak) -> np.ndarray:
        """The points, highest first, at which the density peaks again as one unknown alone crosses its prior."""
        coordinates, size = self.target.coordinates, self.target.size
        centre = coordinates.as_scores(peak.point)
        lines = np.sort(np.column_stack([centre, np.tile(_SCANNED_SCORES, (size, 1))]), axis=1)
        scores = np.where(np.eye(size, dtype=bool)[:, None], lines[..., None], centre).reshape(-1, size)
        points = coordinates.of_scores(scores)
        heights = self.target.height(points).reshape(lines.shape)
        # A second peak has a valley between it and the first.
        is_before = lines < centre[:, None]
        between = np.where(is_before, np.inf, heights), np.where(lines > centre[:, None], np.inf, heights)[:, ::-1]
        after, before = (np.minimum.accumulate(x, axis=1) for x in between)
        sides = np.pad(heights, ((0, 0), (1, 1)), constant_values=-np.inf)
        is_top = (heights > sides[:, :-2]) & (heights >= sides[:, 2:]) & (heights > peak.height - _SCANNED_NATS)
        rows = np.flatnonzero(is_top & (heights > np.where(is_before, before[:, ::-1], after) + 1.0))
        return points[rows[np.argsort(-heights.ravel()[rows], kind="stable")]]

    def _traded(self, point: np.ndarray) -> list[tuple[np.ndarray, bool]]:
        """Hidden steps or states can often trade their parameters, which makes a twin that no climb would find.

        Each trade comes with whether the two have the same prior, as interchangeable parameters mostly do.
        """
        coordinates, axes = self.target.coordinates, self._plain_axes()
        scores, (first, second) = coordinates.scores, (axes[x] for x in np.triu_indices(len(axes), 1))
        theta, rows = coordinates.theta(point), np.arange(len(first))
        traded = np.tile(theta, (len(rows), 1))
        traded[rows, first], traded[rows, second] = theta[second], theta[first]
        quantiles = scores.theta(np.outer(_PRIOR_SCORES, np.ones(len(point))))
        is_alike = (quantiles[:, first] == quantiles[:, second]).all(axis=0)
        is_allowed = (scores.inside(traded) == traded).all(axis=1)
        return list(zip(coordinates.of_scores(scores.of_theta(traded[is_allowed])), is_alike[is_allowed].tolist()))


def _is_new(peak: Peak, others: list[Peak]) -> bool:
    return all(distance(peak.point, other.point, other.covariance) > _SAME_PEAK for other in others)


def _distinct(peaks: list[Peak]) -> list[Peak]:
    kept: list[Peak] = []
    for peak in sorted(peaks, key=lambda peak: -peak.height):
        if not kept or (np.isfinite(peak.height) and _is_new(peak, kept)):
            kept.append(peak)
    return kept


def _worthwhile(peaks: list[Peak], margin: float = 1.0) -> list[Peak]:
    """`peaks` are best first. A height that may be too low needs a wider `margin`."""
    least = peaks[0].height - margin * budgets.NEGLIGIBLE_NATS
    return [peak for peak in peaks if peak.height >= least][: budgets.MOST_PEAKS]
