"""The roulette on common sets. From the host it shares work; as a pure function it solves the same boxes by a plan."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from ...estimator import INVALID, TOO_COSTLY, Estimates, Sample
from ...problem.channels import Kind
from ...problem.design import thinned
from ...problem.lattice import Box
from .. import tuning_rules as rules
from ..roulette import Roulette
from ..sets import growth
from ..sets.equilibrium import drifts_away
from ..sets.nested import NestedTruncations
from ..stopping import Geometric
from . import costs
from .beginnings import Settled
from .filter import Care, solve
from .schedule import Unsuited
from .space import CommonSpace

_LANES = 128  # rows that are worth asking for at once


class CommonTruncations(NestedTruncations):
    """Each level gives every interval the same box."""

    def __init__(self, first: Sequence[CommonSpace]) -> None:
        super().__init__(first[0].schedule.problem)
        self._boxes, self._common = [space.box for space in first], dict(enumerate(first))
        self._last, self._first_box = first[-1], first[0].box

    def _box(self, level: int) -> Box:
        while len(self._boxes) <= level:
            self._boxes.append(self._boxes[-1].widened(self._faces(), growth.LEVEL_STEP, self.problem.network.reach))
        return self._boxes[level]

    def _faces(self) -> np.ndarray:
        """A face that is closed may open once another has moved."""
        return np.full(len(self._last.open_faces), self._last.open_faces.any())

    def common(self, level: int) -> CommonSpace:
        """Raises Unsuited if it is too large."""
        if level not in self._common:
            self._common[level] = CommonSpace(self._last.schedule, self._box(level))
        return self._common[level]

    def boxes(self, level: int) -> list[list[Box]]:
        return [
            [self._first_box if interval.kind == Kind.STATIONARY else self._box(level) for interval in group.intervals]
            for group in self.problem.groups
        ]

    def is_last(self, level: int) -> bool:
        if self.problem.model.stationary and not self._last.generators:
            return True
        return any(not space.open_faces.any() for index, space in self._common.items() if index <= level)


class CommonRoulette(Roulette):
    truncations: CommonTruncations
    is_common = True

    def __init__(self, spaces: Sequence[CommonSpace], typical: np.ndarray, is_fine: bool) -> None:
        super().__init__(CommonTruncations(spaces), Geometric(), typical)
        self.care, self._work = Care(is_fine=is_fine), spaces[0].work(typical)

    @property
    def work(self) -> float:
        return self._work

    def first_level(self) -> int:
        return 0

    def prepare(self, estimates: float) -> int:
        return int(np.clip(self.truncations.common(0).lanes, costs.SERIES_LANES, _LANES))

    def totals(self, level: int, theta: np.ndarray) -> Estimates:
        try:
            found = solve(self.truncations.common(level), theta, self.care)
        except Unsuited:
            return self.one_by_one(level, theta)
        return found.log_likelihood, found.status & (INVALID | TOO_COSTLY)

    def log_attained(self, theta: np.ndarray) -> np.ndarray:
        return self.totals(int(self.is_random), theta)[0]


class SettledRoulette(CommonRoulette):
    """With a stationary start no level is a lower bound, so a row takes the first of `spaces` within tolerance."""

    def __init__(self, spaces: Sequence[CommonSpace], typical: np.ndarray, is_fine: bool) -> None:
        super().__init__(spaces[-1:], typical, is_fine)
        self.spaces, self.care, self._work = spaces, Care(True, is_fine), spaces[0].work(typical)

    def prepare(self, estimates: float) -> int:
        return _LANES

    def totals(self, level: int, theta: np.ndarray) -> Estimates:
        values, status = np.full(len(theta), -np.inf), np.full(len(theta), TOO_COSTLY, np.int32)
        rows = np.arange(len(theta))
        for space in self.spaces:
            found = solve(space, theta[rows], self.care)
            is_done = (found.error < growth.STATIONARY_ERROR) | (found.status != 0)
            values[rows[is_done]] = found.log_likelihood[is_done]
            status[rows[is_done]] = found.status[is_done] & (INVALID | TOO_COSTLY)
            if not len(rows := rows[~is_done]):
                return values, status
        status[rows[runs_away(self.spaces[-1], theta[rows])]] = INVALID
        return values, status


def runs_away(space: CommonSpace, theta: np.ndarray) -> np.ndarray:
    """The rows that have no stationary law."""
    found = np.zeros(len(theta), bool)
    for one in space.beginnings:
        if isinstance(one, Settled):
            found |= drifts_away(one.network, one.states, one.covariates, theta)
    return found


def fit_roulette(spaces: list[CommonSpace], sample: Sample, needed: np.ndarray, is_fine: bool) -> CommonRoulette:
    """`needed` is the level of `spaces` that gave each point of the sample its value."""
    scores = spaces[0].schedule.problem.scores
    typical = scores.theta(sample.scores[sample.weights.argmax()])
    mass_above = 1 - np.cumsum(np.bincount(needed, sample.weights, len(spaces)))
    usual, ample = (int((mass_above > share).sum()) for share in (1 - costs.SETTLED_SHARE, rules.LEAST_REGION / 10))
    if spaces[0].schedule.problem.model.stationary:
        return SettledRoulette(_with_spares(spaces[max(usual - 1, 0) : ample + 1]), typical, is_fine)
    work = spaces[usual].work(typical)
    count = int(np.clip(rules.CHECKING_WORK / work, *rules.CHECKED_POINTS))
    rows, weights = thinned(sample.weights, count, np.random.default_rng(0))
    theta, is_expensive = scores.theta(sample.scores[rows]), bool(work > rules.CHEAP_WORK)

    def serves(space: CommonSpace) -> bool:
        values = solve(space, theta, Care(is_fine=is_fine)).log_likelihood
        lost = -np.expm1(np.minimum(values - sample.log_likelihood[rows], 0.0))
        is_quiet = weights @ lost**2 / Geometric().chance < rules.MOST_NOISE[is_expensive] * costs.NOISE_SHARE
        return bool(is_quiet and weights @ (lost > rules.STICKY_LOSS[False]) < rules.MOST_STICKY[False])

    first = next((level for level in range(ample) if serves(spaces[level])), ample)
    base = spaces[first]
    if first and is_expensive:  # the cost grows as the cube of a size that was found in long steps
        base = _halved(spaces[first - 1].box, base, serves)
    above = spaces[min(max(ample, first + (base is spaces[first])), len(spaces) - 1)]
    return CommonRoulette([base] if above is base else [base, above], typical, is_fine)


def _halved(failing: Box, serving: CommonSpace, serves: Callable[[CommonSpace], bool]) -> CommonSpace:
    for _ in range(costs.BISECTIONS):
        low, high = (np.add(getattr(failing, side), getattr(serving.box, side)) // 2 for side in ("low", "high"))
        try:
            middle = CommonSpace(serving.schedule, Box(tuple(low.tolist()), tuple(high.tolist())))
        except Unsuited:
            break
        failing, serving = (failing, middle) if serves(middle) else (middle.box, serving)
    return serving


def _with_spares(spaces: list[CommonSpace]) -> list[CommonSpace]:
    with contextlib.suppress(Unsuited):
        for _ in range(costs.SPARE_LEVELS * bool(spaces[-1].open_faces.any())):
            spaces.append(spaces[-1].widened(spaces[-1].open_faces, growth.LONG_STEP))
    return spaces
