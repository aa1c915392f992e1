"""Kinds of small problem that are hard to get right. Each draws a model, a table and priors, and has its likelihood."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse, stats
from scipy.interpolate import CubicSpline
from scipy.sparse.linalg import expm_multiply
from scipy.special import comb, gammaln, xlogy

from .quadrature import Prior


class Case(NamedTuple):
    model: dict[str, Any]  # without its parameters
    priors: dict[str, Prior]
    table: dict[str, Any]
    log_likelihood: Callable[..., np.ndarray]


def _around(rng: Generator, low: float, high: float) -> float:
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def _gamma(shape: float, rate: float) -> Prior:
    return Prior(f"gamma({shape}, {rate})", stats.gamma(shape, scale=1 / rate))


def _bounded(rng: Generator, value: float, most: float) -> Prior:
    """A prior that leaves little mass above `most`, for a parameter that may run along a ridge."""
    spread = math.log(most / value) / 3.5
    choices = [
        Prior(f"uniform(0, {most})", stats.uniform(0, most)),
        Prior(f"loguniform({value / 1000}, {most})", stats.loguniform(value / 1000, most)),
        Prior(f"lognormal({math.log(value)}, {spread})", stats.lognorm(spread, scale=value)),
        Prior(f"halfnormal({most / 4})", stats.halfnorm(0, most / 4)),
        _gamma(float(rng.choice([0.01, 0.5, 1])), 6 / most),
    ]
    return choices[rng.integers(len(choices))]


def _vague(rng: Generator, value: float) -> Prior:
    choices = [
        _gamma(0.001, 0.001),
        _gamma(0.01, 0.01),
        Prior("lognormal(0, 5)", stats.lognorm(5)),
        Prior("loguniform(1e-6, 1e4)", stats.loguniform(1e-6, 1e4)),
        _bounded(rng, value, value * _around(rng, 3, 300)),
    ]
    return choices[rng.integers(len(choices))]


def _chance(rng: Generator) -> Prior:
    a, b = [(1, 1), (1, 1), (0.5, 0.5), (1, 3), (2, 2)][rng.integers(5)]
    return Prior(f"beta({a}, {b})", stats.beta(a, b))


def _poisson(y: Any, mean: Any) -> Any:
    return np.exp(xlogy(y, mean) - mean - gammaln(y + 1))


def _binomial(y: Any, n: Any, p: Any, q: Any) -> Any:
    return comb(n, y) * p**y * q ** np.maximum(n - y, 0)


def _log_turnover(counts: Any, death: Any, arrived: Any) -> Any:
    """Of counts a unit of time apart. `arrived` has, for each gap, the mean number of newcomers alive at its end."""
    stays, dies = np.exp(-death), -np.expm1(-death)
    return sum(
        np.log(sum(_binomial(n, a, stays, dies) * _poisson(b - n, mean) for n in range(min(a, b) + 1)))
        for (a, b), mean in zip(itertools.pairwise(counts), arrived)
    )


def _turnover(rng: Generator, first: int, death: float, arrived: Any) -> list[int]:
    counts = [first]
    for mean in arrived:
        counts.append(rng.binomial(counts[-1], math.exp(-death)) + rng.poisson(mean))
    return counts


def queue(rng: Generator) -> Case:
    """Arrivals and deaths, counted seldom: the turnover may be any speed."""
    level, death, first = _around(rng, 1, 8), _around(rng, 0.1, 5), int(rng.integers(0, 8))
    counts = _turnover(rng, first, death, [level * -math.expm1(-death)] * rng.integers(1, 8))

    def log_likelihood(k: np.ndarray, mu: np.ndarray) -> np.ndarray:
        return _log_turnover(counts, mu, itertools.repeat(k / mu * -np.expm1(-mu)))

    model = {"species": {"X": "data"}, "reactions": {"arrive": "0 -> X @ k", "die": "X -> 0 @ mu * X"}}
    priors = {"k": _vague(rng, level * death), "mu": _vague(rng, death)}
    return Case(model, priors, {"time": range(len(counts)), "X": counts}, log_likelihood)


def detection(rng: Generator) -> Case:
    """An unknown number at each site, counted twice with unknown detection."""
    mean = _around(rng, 1, 20)
    seen = rng.binomial(rng.poisson(mean, (rng.integers(1, 6), 1)).repeat(2, axis=1), rng.uniform(0.1, 0.8))

    def log_likelihood(lam: np.ndarray, p: np.ndarray) -> np.ndarray:
        both, once = lam * p * p, lam * p * (1 - p)
        sites = (
            sum(_poisson(n, both) * _poisson(a - n, once) * _poisson(b - n, once) for n in range(min(a, b) + 1))
            for a, b in seen
        )
        return sum(map(np.log, sites), np.zeros(len(p)))

    model = {
        "species": {"N": "poisson(lam)"},
        "reactions": {"none": "N -> 0 @ 0"},
        "observations": {"y": "binomial(N, p)"},
    }
    table = {"series": np.repeat(np.arange(len(seen)), 2), "time": 0, "y": seen.ravel()}
    return Case(
        model, {"lam": _bounded(rng, mean, mean * _around(rng, 5, 60)), "p": _chance(rng)}, table, log_likelihood
    )


def reporting(rng: Generator) -> Case:
    """Only the product of a rate and its reporting is seen."""
    rate = _around(rng, 0.5, 10)
    seen = rng.poisson(rate * rng.uniform(0.1, 0.9), rng.integers(1, 12))
    model = {"species": {"X": 0}, "reactions": {"arrive": "0 -> X @ k"}, "observations": {"y": "binomial(X, p)"}}
    priors = {"k": _bounded(rng, rate, rate * _around(rng, 5, 30)), "p": _chance(rng)}
    table = {"series": range(len(seen)), "time": 1, "y": seen}
    return Case(model, priors, table, lambda k, p: xlogy(seen.sum(), k * p) - len(seen) * k * p)


def unknown_start(rng: Generator) -> Case:
    """A cohort of unknown size, first counted after some have died."""
    size, death = _around(rng, 3, 15), _around(rng, 0.2, 1.5)
    counts = [rng.poisson(size * math.exp(-death))]
    for _ in range(rng.integers(0, 3)):
        counts.append(rng.binomial(counts[-1], math.exp(-death)))

    def log_likelihood(lam: np.ndarray, mu: np.ndarray) -> np.ndarray:
        later = (np.log(_binomial(b, a, np.exp(-mu), -np.expm1(-mu))) for a, b in itertools.pairwise(counts))
        return sum(later, np.log(_poisson(counts[0], lam * np.exp(-mu))))

    model = {"species": {"X": "poisson(lam)"}, "reactions": {"die": "X -> 0 @ mu * X"}}
    priors = {
        "lam": _bounded(rng, size, size * _around(rng, 3, 10)),
        "mu": _bounded(rng, death, death * _around(rng, 3, 10)),
    }
    return Case(model, priors, {"time": np.arange(len(counts)) + 1, "X": counts}, log_likelihood)


def extinction(rng: Generator) -> Case:
    """Births and deaths, until none is left. The chances are Kendall's (1948)."""
    counts = [*rng.integers(1, 6, rng.integers(1, 4)).tolist(), 0]

    def log_likelihood(birth: np.ndarray, death: np.ndarray) -> np.ndarray:
        gap = np.where(birth == death, 1e-300, birth - death)
        span = np.expm1(gap) / gap
        lost, more = death * span / (1 + birth * span), birth * span / (1 + birth * span)

        def chance(before: int, after: int) -> Any:
            lines = range(1, min(before, after) + 1)
            terms = (
                _binomial(n, before, 1 - lost, lost) * comb(after - 1, n - 1) * (1 - more) ** n * more ** (after - n)
                for n in lines
            )
            return sum(terms) if after else lost**before

        return sum((np.log(chance(*pair)) for pair in itertools.pairwise(counts)), np.zeros(len(birth)))

    model = {"species": {"X": "data"}, "reactions": {"birth": "X -> 2 X @ b * X", "death": "X -> 0 @ d * X"}}
    priors = {name: _bounded(rng, 1.0, _around(rng, 3, 12)) for name in "bd"}
    return Case(model, priors, {"time": range(len(counts)), "X": counts}, log_likelihood)


def effect(rng: Generator) -> Case:
    """An exposure that may add nothing, in any unit of time."""
    unit = float(rng.choice([1e-2, 1, 1, 1e2]))
    times = np.array([_around(rng, 3, 40), _around(rng, 2, 15)]) * unit
    counts = rng.poisson(times / unit * [1, rng.uniform(1, 3)])

    def log_likelihood(base: np.ndarray, extra: np.ndarray) -> Any:
        return sum(xlogy(n, rate) - rate * time for n, rate, time in zip(counts, (base, base + extra), times))

    model = {"species": {"X": 0}, "covariates": ["exposed"], "reactions": {"event": "0 -> X @ base + extra * exposed"}}
    table = {"series": ["control", "exposed"], "time": times, "exposed": [0, 1], "X": counts}
    return Case(model, {name: _vague(rng, 1 / unit) for name in ("base", "extra")}, table, log_likelihood)


def outbreak(rng: Generator) -> Case:
    """An epidemic that is over, and badly reported: it either fizzled or swept through."""
    people, reported = int(rng.integers(8, 28)), int(rng.integers(0, 3))
    states = [(s, i) for s in range(people) for i in range(people - s + 1)]
    index, (susceptible, infected) = {state: n for n, state in enumerate(states)}, np.array(states).T

    def generator(rates: np.ndarray, change: tuple[int, int]) -> Any:
        sources = np.flatnonzero(rates)
        targets = [index[states[n][0] + change[0], states[n][1] + change[1]] for n in sources]
        return sparse.csr_array((rates[sources], (targets, sources)), (len(states),) * 2) - sparse.diags_array(rates)

    infection, recovery = generator(susceptible * infected / people, (-1, 1)), generator(infected * 1.0, (0, -1))

    def log_likelihood(r0: np.ndarray, p: np.ndarray) -> np.ndarray:
        # The chance of each final size is smooth in R0, so it is solved on a grid and interpolated.
        grid, start = np.linspace(0, r0.max() ** 0.5, 30) ** 2, np.eye(len(states))[index[people - 1, 1]]
        ends = [expm_multiply(6 * (value * infection + recovery), start)[infected == 0] for value in grid]
        sizes, by_r0 = people - susceptible[infected == 0], CubicSpline(grid**0.5, ends)
        (r0s, r0_rows), (ps, p_rows) = (np.unique(x, return_inverse=True) for x in (r0, p))
        chances = np.maximum(by_r0(r0s**0.5), 0) @ _binomial(reported, sizes[:, None], ps, 1 - ps)
        return np.log(chances[r0_rows, p_rows])

    model = {
        "species": {"S": people - 1, "I": 1, "R": 0},
        "reactions": {"infection": f"S + I -> 2 I @ R0 * S * I / {people}", "recovery": "I -> R @ I"},
        "observations": {"y": "binomial(R, p)"},
    }
    most = _around(rng, 4, 10)
    r0 = [
        Prior(f"uniform(0, {most})", stats.uniform(0, most)),
        Prior(f"loguniform(0.05, {most})", stats.loguniform(0.05, most)),
    ]
    return Case(
        model, {"R0": r0[rng.integers(2)], "p": _chance(rng)}, {"time": [6], "I": [0], "y": [reported]}, log_likelihood
    )


def switch(rng: Generator) -> Case:
    """A hidden switch between two brightnesses, which may be either way round."""
    rate, levels = _around(rng, 0.1, 1), np.array([_around(rng, 0.3, 5), _around(rng, 3, 40)])
    flips = -math.expm1(-2 * rate) / 2
    seen = rng.poisson(levels[np.cumsum(rng.random(rng.integers(2, 12)) < flips) % 2])

    def log_likelihood(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        on, total = np.zeros(len(a)), np.zeros(len(a))
        for y in seen:
            on = on * (1 - flips) + (1 - on) * flips
            with_a, with_b = (np.log(share) + xlogy(y, mean) - mean for share, mean in ((1 - on, a), (on, b)))
            total, on = total + np.logaddexp(with_a, with_b), np.exp(with_b - np.logaddexp(with_a, with_b))
        return total

    model = {
        "species": {"A": 1, "B": 0},
        "reactions": {"flip": f"A -> B @ {rate}", "flop": f"B -> A @ {rate}"},
        "observations": {"y": "poisson(a * A + b * B)"},
    }
    return Case(
        model, dict.fromkeys("ab", _vague(rng, 5.0)), {"time": np.arange(len(seen)) + 1, "y": seen}, log_likelihood
    )


def offset(rng: Generator) -> Case:
    """Bleaching molecules over a background that is far from its prior's centre, in any unit."""
    unit, death, size = _around(rng, 1e-4, 1e4), _around(rng, 0.1, 1), 4
    background, counts = rng.normal(0, 300) * unit, [size]
    for _ in range(rng.integers(1, 5)):
        counts.append(rng.binomial(counts[-1], math.exp(-death)))
    seen, every = background + unit * rng.normal(counts[1:], 0.4), np.arange(size + 1)

    def log_likelihood(mu: np.ndarray, level: np.ndarray) -> np.ndarray:
        rates, rows = np.unique(mu, return_inverse=True)
        steps = _binomial(every, every[:, None], np.exp(-rates)[:, None, None], -np.expm1(-rates)[:, None, None])[rows]
        mass = np.tile(every == size, (len(mu), 1)) * 1.0
        for y in seen:
            mass = np.einsum("ni,nij->nj", mass, steps) * np.exp(-(((y - level[:, None]) / unit - every) ** 2) / 0.32)
        return np.log(mass.sum(axis=1))

    model = {
        "species": {"X": size},
        "reactions": {"bleach": "X -> 0 @ mu * X"},
        "observations": {"y": f"normal(level + {unit} * X, {0.4 * unit})"},
    }
    edges, width = (seen[0] + unit * np.linspace(-9, 5, 71)).tolist(), 1000 * unit
    levels = [
        Prior(f"normal(0, {width})", stats.norm(0, width), edges),
        Prior(f"uniform({-2 * width}, {2 * width})", stats.uniform(-2 * width, 4 * width), edges),
    ]
    table = {"time": np.arange(len(seen)) + 1, "y": seen}
    return Case(model, {"mu": _vague(rng, death), "level": levels[rng.integers(2)]}, table, log_likelihood)


def two_steps(rng: Generator) -> Case:
    """Two hidden steps in a row, which can trade their rates, and of which either may be instant."""
    first, second, size = _around(rng, 0.3, 3), _around(rng, 0.3, 3), int(rng.integers(2, 7))
    times = rng.choice([0.5, 1.0, 2.0, 4.0], rng.integers(2, 12))

    def waiting(a: Any, b: Any, time: float) -> Any:
        slow, gap = np.minimum(a, b), np.abs(a - b) + 1e-300
        return np.exp(-slow * time) * (1 - slow * np.expm1(-gap * time) / gap)

    done = [rng.binomial(size, 1 - waiting(first, second, time)) for time in times]

    def log_likelihood(a: np.ndarray, b: np.ndarray) -> Any:
        chances = (np.minimum(waiting(a, b, time), 1.0) for time in times)
        return sum(xlogy(n, 1 - chance) + xlogy(size - n, chance) for n, chance in zip(done, chances))

    model = {
        "species": {"A": size, "B": 0, "C": 0},
        "reactions": {"first": "A -> B @ a * A", "second": "B -> C @ b * B"},
    }
    table = {"series": range(len(times)), "time": times, "C": done}
    return Case(model, {"a": _vague(rng, first), "b": _vague(rng, second)}, table, log_likelihood)


def season(rng: Generator) -> Case:
    """Arrivals whose rate swings smoothly, by an unknown share of an unknown mean."""
    level, death, period = _around(rng, 1, 8), _around(rng, 0.2, 2), _around(rng, 1.5, 12)
    ends, turn = np.arange(1, rng.integers(3, 9)), 2j * math.pi / period
    # The integrals over each gap of 1 and of the cosine, times the chance of living to its end.
    steady = -math.expm1(-death) / death
    waves = (np.exp(turn * ends) * (1 - np.exp(-death - turn)) / (death + turn)).real
    counts = _turnover(rng, int(rng.integers(0, 8)), death, level * death * (steady + rng.uniform(0, 1) * waves))

    def log_likelihood(k: np.ndarray, swing: np.ndarray) -> np.ndarray:
        return _log_turnover(counts, death, (k * (steady + swing * wave) for wave in waves))

    arrive = f"0 -> X @ k * (1 + swing * cos(2 * pi * time / {period}))"
    model = {"species": {"X": "data"}, "reactions": {"arrive": arrive, "die": f"X -> 0 @ {death} * X"}}
    priors = {"k": _vague(rng, level * death), "swing": _chance(rng)}
    return Case(model, priors, {"time": range(len(counts)), "X": counts}, log_likelihood)


def change_point(rng: Generator) -> Case:
    """A known rate that gives way to an unknown one, at an unknown time which may be after the last row."""
    before, rows = _around(rng, 0.5, 5), int(rng.integers(3, 16))
    after, last = before * _around(rng, 0.15, 4), 1.2 * rows

    def mean(rate: Any, change: Any, row: int) -> Any:
        early = np.clip(change - row, 0, 1)
        return before * early + rate * (1 - early)

    change = rng.uniform(0, rows)
    seen = [rng.poisson(mean(after, change, row)) for row in range(rows)]

    def log_likelihood(rate: np.ndarray, change: np.ndarray) -> Any:
        means = (mean(rate, change, row) for row in range(rows))
        return sum(xlogy(n, expected) - expected for n, expected in zip(seen, means))

    model = {"species": {"X": 0}, "reactions": {"event": f"0 -> X @ ifelse(time < change, {before}, rate)"}}
    priors = {
        "rate": _bounded(rng, after, after * _around(rng, 3, 30)),
        "change": Prior(f"uniform(0, {last})", stats.uniform(0, last), range(1, rows + 1)),
    }
    return Case(model, priors, {"time": np.arange(rows) + 1, "X": np.cumsum(seen)}, log_likelihood)


def equilibrium(rng: Generator) -> Case:
    """Stationary queues, each counted once or a few times: the first counts tell only the ratio of the rates."""
    level, death, sites, rows = _around(rng, 0.5, 15), _around(rng, 0.1, 3), rng.integers(1, 8), rng.integers(1, 4)
    arrived = [level * -math.expm1(-death)] * (rows - 1)
    counts = np.array([_turnover(rng, rng.poisson(level), death, arrived) for _ in range(sites)])

    def log_likelihood(k: np.ndarray, mu: np.ndarray) -> Any:
        arrived = itertools.repeat(k / mu * -np.expm1(-mu))
        return sum(xlogy(own[0], k / mu) - k / mu + _log_turnover(own, mu, arrived) for own in counts)

    model = {
        "stationary": True,
        "species": {"X": 0},
        "reactions": {"arrive": "0 -> X @ k", "die": "X -> 0 @ mu * X"},
    }
    table = {"series": np.repeat(np.arange(sites), rows), "time": np.arange(rows), "X": counts.ravel()}
    priors = {"k": _vague(rng, level * death), "mu": _bounded(rng, death, death * _around(rng, 3, 30))}
    return Case(model, priors, table, log_likelihood)


def silent_gene(rng: Generator) -> Case:
    """Cells with hardly a transcript, whose bursts may be rare or empty. The stationary law is negative binomial."""
    seen = np.zeros(rng.integers(10, 200), int)
    seen[:3] = rng.integers(1, 4, 3) * (np.arange(3) < rng.choice([0, 0, 1, 3]))

    def log_likelihood(frequency: np.ndarray, size: np.ndarray) -> Any:
        ways = sum(np.log(frequency + k) for n in seen for k in range(n))
        return ways + xlogy(seen.sum(), size / (1 + size)) - len(seen) * frequency * np.log1p(size)

    def lognormal(centre: float, spread: float) -> Prior:
        return Prior(f"lognormal({centre}, {spread})", stats.lognorm(spread, scale=math.exp(centre)))

    model = {
        "stationary": True,
        "species": {"M": 0},
        "reactions": {"burst": "0 -> geometric(size) M @ frequency", "degrade": "M -> 0 @ M"},
    }
    priors = {"frequency": lognormal(0, _around(rng, 1, 2.5)), "size": lognormal(1, _around(rng, 0.7, 1.5))}
    return Case(model, priors, {"series": range(len(seen)), "time": 0, "M": seen}, log_likelihood)


FAMILIES = (
    season, change_point, queue, detection, reporting, unknown_start, extinction, effect, outbreak, switch, offset,
    two_steps, equilibrium, silent_gene,
)  # fmt: skip
