"""Problems whose series have parameters of their own, with several modes, steps, or mass at a bound.

Each counts arrivals, so a series' likelihood is a product of Poisson terms, and the truth is a sum over a grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.special import logsumexp, xlogy

from .quadrature import Marginal

_LEVELS = np.linspace(0.01, 0.99, 25)  # of each marginal, at which it is compared


class SeriesCase(NamedTuple):
    model: dict[str, Any]
    table: dict[str, Any]
    truth: dict[str, Marginal]  # by the summary's names


class Grid(NamedTuple):
    """Cells of equal width in the prior's normal score, from -5 to 5."""

    scores: np.ndarray
    log_mass: np.ndarray

    @staticmethod
    def of(*cells: int) -> "Grid":
        """`scores` is [parameter, cell]."""
        axes = [(np.arange(count) + 0.5) * 10 / count - 5 for count in cells]
        scores = np.array([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
        log_mass = stats.norm.logpdf(scores).sum(axis=0)
        return Grid(scores, log_mass - logsumexp(log_mass))


def _marginal(values: np.ndarray, mass: np.ndarray) -> Marginal:
    """Cut between the grid's values, so that no cell is split."""
    distinct, which = np.unique(values.round(10), return_inverse=True)
    below = np.bincount(which.ravel(), mass.ravel()).cumsum()[:-1] / mass.sum()
    rows = np.unique(np.minimum(np.searchsorted(below, _LEVELS), len(below) - 1))
    return Marginal((distinct[rows] + distinct[rows + 1]) / 2, below[rows])


def _case(
    rng: Generator,
    model: dict[str, Any],
    rate: str,
    cells: tuple[tuple[int, ...], tuple[int, ...]],
    values: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]],
    mean: Callable[..., np.ndarray],
    x: np.ndarray,
    true_scores: np.ndarray,
) -> SeriesCase:
    """`values` takes the shared and the own scores. `mean` takes those values by name, and the covariate `x`."""
    (shared, own), count = (Grid.of(*sizes) for sizes in cells), int(rng.integers(3, 7))
    drawn = values(true_scores[:, None, None], rng.standard_normal((len(cells[1]), count, 1)))
    seen = rng.poisson(np.broadcast_to(mean(**drawn, x=x), (count, len(x))))
    grid = values(shared.scores[..., None], own.scores[:, None])
    log_terms = np.zeros((count, len(shared.log_mass), len(own.log_mass))) + own.log_mass
    for column, covariate in zip(seen.T, x):
        expected = mean(**grid, x=covariate)
        log_terms += xlogy(column[:, None, None], expected) - expected
    by_series = logsumexp(log_terms, axis=2)
    mass = np.exp((total := by_series.sum(axis=0) + shared.log_mass) - total.max())
    truth = {name: _marginal(grid[name][:, 0], mass) for name in model["parameters"]}
    for index, terms in enumerate(log_terms):
        joint = mass[:, None] * np.exp(terms - by_series[index, :, None])
        for name in model["series_parameters"]:
            truth[f"{name}[{index}]"] = _marginal(np.broadcast_to(grid[name], joint.shape), joint)
    model |= {"species": {"X": 0}, "interval_covariates": ["x"], "reactions": {"arrive": f"0 -> X @ {rate}"}}
    table = {"series": np.repeat(range(count), len(x)), "time": np.arange(len(x)) + 1, "x": x, "seen": seen.ravel()}
    return SeriesCase(model | {"observations": {"seen": "exact(count(arrive))"}}, table, truth)


def _with_base(rng: Generator, own: str, top: float, factor: str, function: Callable[..., Any], x: Any) -> SeriesCase:
    """A shared rate, times a `factor` in one uniform parameter for each series."""
    centre = round(rng.uniform(0.5, 2.5), 2)
    model = {"parameters": {"base": f"lognormal({centre}, 0.4)"}, "series_parameters": {own: f"uniform(0, {top})"}}

    def values(shared: np.ndarray, scores: np.ndarray) -> dict[str, np.ndarray]:
        return {"base": np.exp(centre + 0.4 * shared[0]), own: top * stats.norm.cdf(scores[0])}

    def mean(base: np.ndarray, x: Any, **others: np.ndarray) -> np.ndarray:
        return base * function(others[own], x)

    return _case(rng, model, f"base * ({factor})", ((300,), (3000,)), values, mean, x, rng.standard_normal(1))


def own_phases(rng: Generator) -> SeriesCase:
    """A season that peaks once, twice or three times a year, in a month of each site's own."""
    peaks, depth = int(rng.integers(1, 4)), round(rng.uniform(0.4, 0.9), 2)
    factor = f"1 + {depth} * cos({peaks} * pi * (x - month) / 6)"
    x = rng.uniform(0, 12, rng.integers(6, 16)).round(1)
    return _with_base(rng, "month", 12, factor, lambda own, x: 1 + depth * np.cos(peaks * np.pi * (x - own) / 6), x)


def own_steps(rng: Generator) -> SeriesCase:
    """Each patient's rate steps up in a week of their own, so the likelihood is flat between weeks."""
    weeks, rise = int(rng.integers(6, 20)), round(rng.uniform(0.5, 3), 1)
    factor, x = f"1 + {rise} * (x > onset)", np.arange(weeks) + 1.0
    return _with_base(rng, "onset", weeks, factor, lambda own, x: 1 + rise * (x > own), x)


def own_bounds(rng: Generator) -> SeriesCase:
    """The counts are all but blind to a share unless it is near 1, and then they press it against that bound."""
    power, x = int(rng.integers(4, 30)), np.ones(rng.integers(2, 8))
    return _with_base(rng, "share", 1, f"0.3 + 3 * share^{power} * x", lambda own, x: 0.3 + 3 * own**power * x, x)


def no_spread(rng: Generator) -> SeriesCase:
    """Sites that do not differ, under a prior that lets them."""
    centre, scale = round(rng.uniform(0, 2.5), 2), round(rng.uniform(0.2, 0.7), 2)
    model = {
        "parameters": {"typical": f"lognormal({centre}, 0.4)", "spread": f"halfnormal({scale})"},
        "series_parameters": {"rate": "lognormal(log(typical), spread)"},
    }

    def values(shared: np.ndarray, own: np.ndarray) -> dict[str, np.ndarray]:
        typical, spread = np.exp(centre + 0.4 * shared[0]), stats.halfnorm.isf(stats.norm.sf(shared[1]), 0, scale)
        return {"typical": typical, "spread": spread, "rate": typical * np.exp(spread * own[0])}

    x, true_scores = np.ones(rng.integers(1, 5)), np.array([rng.standard_normal(), -6])
    return _case(rng, model, "rate * x", ((100, 50), (200,)), values, lambda rate, x, **_: rate * x, x, true_scores)


def two_effects(rng: Generator) -> SeriesCase:
    """A level and a slope for each series. Only the square of the slope counts, so it has two modes."""
    centre = round(rng.uniform(0.5, 2), 2)
    model = {
        "parameters": {"typical": f"lognormal({centre}, 0.4)"},
        "series_parameters": {"level": "lognormal(log(typical), 0.4)", "slope": "normal(0.2, 1)"},
    }

    def values(shared: np.ndarray, own: np.ndarray) -> dict[str, np.ndarray]:
        typical = np.exp(centre + 0.4 * shared[0])
        return {"typical": typical, "level": typical * np.exp(0.4 * own[0]), "slope": 0.2 + own[1]}

    def mean(level: np.ndarray, slope: np.ndarray, x: Any, **_: np.ndarray) -> np.ndarray:
        return level * (1 + x * slope**2)

    x, grid = np.linspace(0, 1, rng.integers(3, 7)), ((61,), (83, 200))
    return _case(rng, model, "level * (1 + x * slope^2)", grid, values, mean, x, rng.standard_normal(1))


SERIES_FAMILIES = (own_phases, own_steps, own_bounds, no_spread, two_effects)
