"""One log-likelihood of a small model on a large table, against a few lines of SciPy on an ample box."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, stats

import pmjp_jax as pmjp

from ..tables import print_row
from .harness import interleaved, seconds_per_call

SURVEY: dict[str, Any] = {
    "start": 0,
    "species": {"Empty": "binomial(1, 0.6)", "Held": "1 - Empty"},
    "parameters": {"gain": "gamma(1, 1)", "loss": "gamma(1, 1)", "detection": "beta(2, 2)"},
    "reactions": {"settle": "Empty -> Held @ gain", "vanish": "Held -> Empty @ loss"},
    "observations": {"seen": "binomial(3 * Held, detection)"},
}
SURVEY_RATES = {"gain": 0.2, "loss": 0.3, "detection": 0.5}
_QUEUE = {"parameters": {"k": "gamma(1, 1)"}, "reactions": {"arrive": "0 -> X @ k", "leave": "X -> 0 @ 0.5 * X"}}


def _queue(k: float, size: int) -> np.ndarray:
    counts = np.arange(size)
    return np.diag(np.full(size - 1, k), 1) + np.diag(0.5 * counts[1:], -1) - np.diag(k + 0.5 * counts)


def _filter(first: np.ndarray, step: np.ndarray, weights: np.ndarray) -> float:
    """`weights` is [row, series, state], and the first row is at the start."""
    mass, total = first, 0.0
    for weight in weights:
        chance = (mass := mass * weight).sum(axis=1, keepdims=True)
        mass, total = mass / chance @ step, total + np.log(chance).sum()
    return total


def _compare(name: str, model: pmjp.Model, table: Any, at: dict[str, float], theirs: Callable[[], float]) -> None:
    data = pmjp.load_data(table, model)

    def ours() -> float:
        return pmjp.log_likelihood(model, data, at)

    if abs(ours() - theirs()) > 2e-6:
        raise RuntimeError(f"The two likelihoods of {name} differ.")
    times = interleaved(lambda: 1e3 * seconds_per_call(ours), lambda: 1e3 * seconds_per_call(theirs))
    print_row("ms for `log_likelihood`, against dense SciPy", name, *times)


def _long_series() -> None:
    model = pmjp.Model({"X": "poisson(40)"}, observations={"y": "normal(X, 4)"}, start=0, **_QUEUE)  # type: ignore[arg-type]
    table, counts = pmjp.simulate(model, {"k": 20}, range(2000), seed=0)[["y"]], np.arange(130)

    def theirs() -> float:
        weights = stats.norm.pdf(table["y"].to_numpy().T[..., None], counts, 4)
        return _filter(stats.poisson.pmf(counts, 40), linalg.expm(_queue(20, len(counts))), weights)

    _compare("2,000 noisy rows", model, table, {"k": 20}, theirs)


def _many_series() -> None:
    model = pmjp.Model(**SURVEY)
    table = pmjp.simulate(model, SURVEY_RATES, range(10), n=1000, seed=0)[["seen"]]

    def theirs() -> float:
        weights = stats.binom.pmf(table["seen"].to_numpy().T[..., None], [0, 3], 0.5)
        return _filter(np.array([0.6, 0.4]), linalg.expm([[-0.2, 0.2], [0.3, -0.3]]), weights)

    _compare("1,000 sites of 10 rows", model, table, SURVEY_RATES, theirs)


def _cells(generator: np.random.Generator) -> None:
    laws = {"covariates": ["share"], "observations": {"y": "binomial(X, share)"}}
    model, share = pmjp.Model({"X": 0}, start=0, **laws, **_QUEUE), generator.uniform(0.1, 0.5, 2000)  # type: ignore[arg-type]
    table, counts = (
        {"series": range(2000), "time": 9, "share": share, "y": generator.poisson(40 * share)},
        np.arange(130),
    )

    def theirs() -> float:
        weights = stats.binom.pmf(np.c_[table["y"]], counts, np.c_[share])
        return float(np.log(weights @ linalg.expm(9 * _queue(20, len(counts)))[0]).sum())

    _compare("2,000 cells, each with its own capture", model, table, {"k": 20}, theirs)


def _irregular_gaps(generator: np.random.Generator) -> None:
    model, times = pmjp.Model({"X": 8}, **_QUEUE), generator.exponential(1.0, 2000).cumsum()  # type: ignore[arg-type]
    table = pmjp.simulate(model, {"k": 4}, times, seed=0)
    counts = table["X"].to_numpy()[0].astype(int)

    def theirs() -> float:
        steps = linalg.expm(np.multiply.outer(np.diff(times), _queue(4, 45)))
        return float(np.log(steps[range(len(steps)), counts[:-1], counts[1:]]).sum())

    _compare("2,000 irregular gaps", model, table, {"k": 4}, theirs)


def large_tables() -> None:
    generator = np.random.default_rng(0)
    _long_series()
    _many_series()
    _cells(generator)
    _irregular_gaps(generator)
