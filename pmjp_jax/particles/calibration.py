"""Fit the filter's effort to some parameter sets by pilot runs, before any estimate that counts is made.

A log estimate has a variance of about the sum over stages of v / n, for n particles whose weights have the relative
variance v. If a particle costs c, the cheapest n is proportional to the root of v / c.
"""

from typing import Any, NamedTuple

import numpy as np

from ..limits import Limits, current_limits
from . import costs
from .batches import Filters, new_keys
from .filter import LINEAGES, Outcome
from .stages import Effort

_MOST_VARIANCE = 3.0  # that one pair of estimates may count for, as when one of them lost all its particles


class Calibration(NamedTuple):
    effort: Effort
    work: float  # of one estimate
    variance: float  # of its logarithm, as far as the pilots show it
    hardest: int  # the stage at which the weights are most uneven
    is_lost: bool  # hardly a filter got past that stage
    unfollowed: int | None  # a stage in which many paths were too long to follow


class _Pilot(NamedTuple):
    effort: Effort
    unevenness: np.ndarray  # [stage]
    merging: np.ndarray  # the chance that two paths merge there, beyond what the number of particles forces
    particle_work: np.ndarray
    cut: np.ndarray
    variance: float  # as measured, or by the weights' own account if that is more
    survivors: float  # the share of filters that kept a particle to the end of a segment, where that is least
    hardest: int  # the stage that loses most filters, or else has the most uneven weights

    @property
    def work(self) -> float:
        return float(self.effort.particles @ self.particle_work)

    @property
    def cost(self) -> float:
        """A full guide has little defence, so what it hides comes as rare, large weights that a pilot seldom meets."""
        is_risky = self.hides_variance and self.effort.strength == 1
        return self.variance * self.work / (costs.HEAVY_TAILED if is_risky else 1.0)

    @property
    def hides_variance(self) -> bool:
        """Most of it does not show in the weights, so h is wrong."""
        own = (self.unevenness / self.effort.particles).sum()
        return bool(
            self.unevenness.max() > costs.FLAWLESS_GUIDE and self.variance > max(2 * own, costs.SLIGHT_VARIANCE)
        )

    @property
    def is_in_doubt(self) -> bool:
        return self.hides_variance or bool(self.unevenness.max() > costs.GOOD_GUIDE)


def calibrate(
    filters: Filters,
    thetas: np.ndarray,
    generator: np.random.Generator,
    variance: float = costs.SAMPLING_VARIANCE,
    looks_ahead: bool = True,
    most_work: float = costs.MOST_WORK,
) -> Calibration:
    """For a log estimate of about this `variance` at the rows of `thetas`, if `most_work` an estimate allows it."""
    pilots = _Pilots(filters, thetas, generator, min(most_work, current_limits().work))
    first, unfollowed = pilots.first(looks_ahead)
    best = pilots.settled(first, variance)
    variance *= costs.HEAVY_TAILED if best.hides_variance else 1.0
    is_lost = best.survivors < costs.TRIMMED
    effort = best.effort if is_lost else pilots.improved(best, variance)
    expected = float((pilots.blamed(best) / effort.particles).sum())
    work = float(effort.particles @ best.particle_work) + costs.guide_work(filters.network, effort)
    return Calibration(effort, work, expected, best.hardest, is_lost, unfollowed)


def rough_work(filters: Filters, thetas: np.ndarray) -> float:
    """Of an estimate for sampling, from a pilot or two. Where those are far too small it is too low."""
    pilots = _Pilots(filters, thetas, np.random.default_rng(0), costs.FOLLOWING_WORK / costs.LANES / 2)
    pilot = pilots.first(True)[0]
    if pilot.variance > costs.ROUGH_VARIANCE and pilot.work < pilots.most_work / costs.MOST_GROWTH:
        pilot = pilots.run(pilots.improved(pilot, costs.ROUGH_VARIANCE))
    particles = np.sqrt(pilots.blamed(pilot) * pilot.particle_work).sum() ** 2 / costs.SAMPLING_VARIANCE
    return max(particles, pilot.particle_work.sum()) + costs.guide_work(filters.network, pilot.effort)


def _median(values: Any, otherwise: float) -> np.ndarray:
    """Over the lanes in which the guide is sound."""
    return np.ma.median(np.ma.masked_array(values, np.isnan(values)), axis=-1).filled(otherwise)


def _grids(filters: Filters, jumps: np.ndarray, noise_share: np.ndarray) -> list[np.ndarray]:
    """Even steps where the jumps are many, and ever shorter ones towards a sharp reading."""
    even = np.clip(costs.EVEN_STEPS * np.sqrt(jumps), 1, costs.MOST_EVEN_STEPS)
    noise_share, left = np.clip(noise_share, 1e-9, 1e9), np.append(0.0, np.geomspace(1e-11, 1, 300))
    measures = even[:, None] * left + np.log1p(left / noise_share[:, None]) / costs.SHRINKAGE
    wanted = np.ceil(measures[:, -1])
    steps = 1 + np.floor((wanted - 1) * min(1.0, (filters.step_room - len(wanted)) / wanted.sum())).astype(int)
    return [np.interp(np.linspace(row[-1], 0, count + 1), row, left) for row, count in zip(measures, steps)]


class _Pilots:
    def __init__(self, filters: Filters, thetas: np.ndarray, generator: np.random.Generator, most_work: float) -> None:
        self.filters, self.generator, self.most_work = filters, generator, most_work
        # In pairs, whose differences show the noise.
        self.thetas = np.repeat(np.resize(thetas, (costs.LANES // 2, thetas.shape[1])), 2, axis=0)
        self.expected_jumps = self.telling_jumps = np.zeros(filters.count)

    def first(self, looks_ahead: bool) -> tuple[_Pilot, int | None]:
        """With allowances that are raised until few particles are cut; or else also the stage where many still are."""
        filters = self.filters
        guided = filters.run(filters.guide_only, self.thetas)
        firings = _median(guided.firings, 0.0)
        filters.require_few_jumps(firings)
        jumps = self.expected_jumps = firings.sum(axis=1)
        effort = filters.effort_on(_grids(filters, jumps, _median(guided.noise_share, np.inf)))
        work = costs.particle_work(filters.network, jumps, np.diff(effort.first_step))
        count = int(np.clip(costs.PILOT_WORK / (costs.LANES * work.sum()), *costs.FIRST_PARTICLES))
        effort = effort._replace(
            particles=np.full(filters.count, count),
            allowance=costs.ALLOWANCE_GROWTH * (jumps + costs.LEAST_ALLOWANCE),
            looks_ahead=np.bool_(looks_ahead),
        )
        while (is_short := (pilot := self.run(effort)).cut > costs.MANY_CUT).any():
            allowance = np.where(is_short, costs.ALLOWANCE_GROWTH, 1.0) * effort.allowance
            longest = costs.particle_work(filters.network, costs.LUCKIEST * allowance, 1) * is_short
            following = costs.LANES * effort.particles @ longest * Limits().jumps / current_limits().jumps
            if following > costs.FOLLOWING_WORK and effort.particles.max() > costs.FIRST_PARTICLES[0]:
                effort = effort._replace(particles=np.full(filters.count, costs.FIRST_PARTICLES[0]))
            elif following > costs.FOLLOWING_WORK or allowance[is_short].max() > current_limits().jumps:
                stage = int(pilot.cut.argmax())
                if pilot.survivors < costs.TRIMMED and pilot.cut[stage] > costs.MOSTLY_CUT:
                    raise filters.too_many_jumps(stage, f"over {effort.allowance[stage]:.2g}")
                return pilot, stage
            else:
                effort = effort._replace(allowance=allowance)
        return pilot, None

    def run(self, effort: Effort) -> _Pilot:
        filters = self.filters
        keys = new_keys(self.generator, len(self.thetas))
        outcome = filters.run(effort, self.thetas, keys, path_keys=~keys)
        if outcome.filtered.is_invalid.all():
            raise filters.undefined(self.thetas[0])
        # A later pilot with fewer particles may miss a rare route that this one saw.
        telling = np.quantile(outcome.filtered.record.telling_jumps, 1 - costs.RARE_LANES, axis=1)
        self.telling_jumps = np.maximum(self.telling_jumps, telling)
        return self._summary(effort, outcome)

    def _summary(self, effort: Effort, outcome: Outcome) -> _Pilot:
        filters, record, particles = self.filters, outcome.filtered.record, effort.particles
        opens, closes = filters.stages.opens[: filters.count], filters.stages.closes[: filters.count]
        is_alive = record.log_estimate > -np.inf
        is_reached = opens[:, None] | np.roll(is_alive, 1, axis=0)
        reached = np.maximum(is_reached.sum(axis=1), 1)

        # As a share of the most that so many particles can show, which is all the weight on one of them.
        shares = np.where(is_alive, record.unevenness / np.maximum(particles - 1, 1)[:, None], 1.0)
        ordered, kept = np.sort(np.where(is_reached, shares, np.inf), axis=1), np.ceil((1 - costs.TRIMMED) * reached)
        share = np.where(np.arange(ordered.shape[1]) < kept[:, None], np.minimum(ordered, 1.0), 0.0).sum(axis=1) / kept
        unevenness = particles * np.maximum(share, 1e-6) / np.maximum(1 - share, 1 / costs.MOST_GROWTH)
        # A stage that no filter reached is taken to be like those before it.
        is_known = is_reached.any(axis=1)
        unevenness = np.where(is_known, unevenness, np.median(unevenness[is_known]))
        jumps = np.where(is_known, (record.jumps * is_reached).sum(axis=1) / reached, self.expected_jumps)

        by_segment = np.maximum(record.log_estimate[closes], -1e100)
        halved_squares = np.minimum((by_segment[:, ::2] - by_segment[:, 1::2]) ** 2 / 2, _MOST_VARIANCE)
        is_either_alive = is_alive[closes][:, ::2] | is_alive[closes][:, 1::2]
        variance = ((halved_squares.sum(axis=1) + 1e-9) / (is_either_alive.sum(axis=1) + 1e-10)).sum()
        return _Pilot(
            effort,
            unevenness,
            _merging(outcome.filtered.lineage, particles, closes, is_alive),
            costs.particle_work(filters.network, jumps, np.diff(effort.first_step)),
            (record.cut * is_reached).sum(axis=1) / reached,
            float(max(variance, (unevenness / particles).sum())),
            float(is_alive[closes].mean(axis=1).min()),
            int((share * is_known + (is_reached & ~is_alive).sum(axis=1)).argmax()),
        )

    def blamed(self, pilot: _Pilot) -> np.ndarray:
        """The v of each stage. What the weights do not show there, because h is not exact, shows where paths merge."""
        particles, local = pilot.effort.particles, pilot.unevenness.copy()
        for stage in np.flatnonzero(~self.filters.stages.closes[: self.filters.count])[::-1]:
            local[stage] += costs.INHERITED * local[stage + 1]
        shares = local / particles
        # Merging is measured with noise, so a part of what is hidden follows the weights all the same.
        hidden = np.maximum(pilot.merging - shares, 0.0) + shares * pilot.merging.sum() / shares.sum() / 4 + 1e-12
        if (rest := pilot.variance - shares.sum()) > 0:
            return particles * (shares + rest * hidden / hidden.sum())
        return local * pilot.variance / shares.sum()

    def improved(self, pilot: _Pilot, variance: float) -> Effort:
        blamed, work, before = self.blamed(pilot), pilot.particle_work, pilot.effort.particles
        roots = np.sqrt(blamed * work).sum()
        wanted = np.sqrt(blamed / work) * min(roots / variance, self.most_work / roots)
        wanted = np.clip(wanted, before / costs.MOST_GROWTH**2, costs.MOST_GROWTH * np.maximum(before, 4))
        # A few particles more are not worth a larger program.
        most = next((size for size in costs.CAPACITIES if 2 * size > wanted.max()), costs.CAPACITIES[-1])
        allowance = costs.ALLOWANCE_MARGIN * np.maximum(self.telling_jumps, self.expected_jumps)
        return pilot.effort._replace(
            particles=np.clip(np.ceil(wanted - 0.4), 1, most).astype(np.int64),
            allowance=allowance + costs.LEAST_ALLOWANCE,
        )

    def settled(self, pilot: _Pilot, variance: float) -> _Pilot:
        """A pilot whose own variance is not far above that of the effort which it suggests.

        Where the guide is in doubt, weaker ones run beside it until they fall behind. A bad guide shows itself
        slowly, as a variance that hardly falls with more particles.
        """
        strengths = costs.STRENGTHS[: None if pilot.is_in_doubt else 1]
        field = [pilot, *(self.run(pilot.effort._replace(strength=np.float64(one))) for one in strengths[1:])]
        for _ in range(costs.MOST_PILOTS):
            pilot = min(field, key=lambda one: one.cost)
            effort = self.improved(pilot, variance)
            if pilot.variance < costs.SETTLED_GROWTH * (self.blamed(pilot) / effort.particles).sum():
                break
            if pilot.survivors == 0 and pilot.effort.particles[pilot.hardest] >= costs.HOPELESS_PARTICLES:
                break
            # One particle shows no unevenness.
            effort = effort._replace(particles=np.maximum(effort.particles, 2))
            is_costly = costs.LANES * effort.particles @ pilot.particle_work > costs.RACING_WORK
            rivals = [pilot] if is_costly else [one for one in field if one.cost < costs.FAR_BEHIND * pilot.cost]
            field = [self.run(effort._replace(strength=one.effort.strength)) for one in rivals]
        return min(field, key=lambda one: one.cost)


def _merging(lineage: Any, particles: np.ndarray, closes: np.ndarray, is_alive: Any) -> np.ndarray:
    """Traced back, two paths merge in a stage with a chance of about v / n (Lee and Whiteley, 2018)."""
    finishes = is_alive[closes][np.cumsum(closes) - closes]
    same = sum((lineage[:, gap:] == lineage[:, :-gap]).sum(axis=1) for gap in range(1, LINEAGES))
    pairs = LINEAGES * (LINEAGES - 1) / 2
    apart = ((pairs - same) * finishes).sum(axis=1)
    later, children = np.where(closes, pairs * finishes.sum(axis=1), np.roll(apart, -1)), np.roll(particles, -1)
    forced = np.where(closes, 1 / particles, np.maximum(children / particles - 1, 0.0) / np.maximum(children - 1, 1))
    # Where few pairs are left, they say little.
    return np.maximum((later - apart - forced * later) / (later + 2 * pairs), 0.0)
