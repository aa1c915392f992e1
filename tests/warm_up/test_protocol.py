"""A toy engine, written against the protocols alone, is tuned, sampled and audited like the real one."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_posterior, problem
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.estimator import ResolvesInTurn
from pmjp_jax.kernels.hamiltonian import build_nuts
from pmjp_jax.kernels.independence import build_auto
from pmjp_jax.kernels.random_walk import build_roulette_mh
from pmjp_jax.likelihood import engine

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")


def toy_log_likelihood(theta, xp=np):
    """Not the model's own, so that no real engine could give the right answer. The posterior is Gamma(23, 5)."""
    return 20 * xp.log(theta[..., 0]) - 4 * theta[..., 0]


class CoinEstimator:
    """The likelihood times 1 + s or 1 - s, by two fair coins. s depends on theta, so mishandling them is a bias."""

    shape, work = (2,), 1.0

    def __init__(self, problem):
        self.problem = problem

    def auxiliary(self, exponentials, xp=np):
        return (exponentials > np.log(2)).astype(xp.int32)

    def level(self, auxiliary):
        return auxiliary.max(axis=-1)

    def first_auxiliary(self):
        return np.ones(2, np.int32)

    def capacity(self, at_least=None):
        return 1

    def _value(self, theta, coins, xp):
        swing = 0.8 * xp.tanh(theta / 5) ** 4
        return toy_log_likelihood(theta, xp) + xp.log1p(swing * (2 * coins - 1)).sum(axis=-1)

    def log_estimate(self, theta, auxiliary, capacity):
        return self._value(theta, auxiliary, jnp), jnp.int32(0)

    together = 1

    def log_attained(self, theta):
        return toy_log_likelihood(theta)

    def estimate_ahead(self, theta, auxiliary):
        return lambda rows: (self._value(theta[rows], auxiliary[rows], np), np.zeros(len(theta[rows]), np.int32))


class ToySurface(ResolvesInTurn):
    spent, work, is_complete = 0.0, 1.0, True

    def __init__(self, problem):
        self.problem = problem

    def resolve(self, theta, allowance=np.inf):
        return float(toy_log_likelihood(theta)), 0

    def evaluate(self, theta, check=True, floor=-np.inf):
        return toy_log_likelihood(theta), np.zeros(len(theta), np.int32)

    def forget(self):
        pass

    def estimator(self, sample):
        return CoinEstimator(self.problem)


@functools.cache
def toy():
    table = {"time": [0, 1.25], "X": [0, 1]}
    return problem(table, species={"X": 0}, parameters={"toy": "gamma(3, 1)"}, reactions={"a": "0 -> X @ toy"})


@pytest.fixture(autouse=True)
def toy_engine(monkeypatch):
    monkeypatch.setattr(engine, "surface_on", lambda _, problem, *limit: ToySurface(problem))


@pytest.mark.parametrize("build", [build_auto, build_roulette_mh, pytest.param(build_nuts, marks=pytest.mark.slow)])
def test_the_marginal_kernels(build):
    result = pmjp.sample(*toy(), build(engine.tune(*toy())), chains=32, draws=1500, progress=False)
    assert_posterior(result, ({"toy": (23 / 5, np.sqrt(23) / 5)},), precision=0.02)
    assert result.attrs["missed_mass"] < 0.01


def test_the_evidence():
    value, error = pmjp.evidence(*toy())
    assert (
        error < 0.02
        and abs(value - np.log(stats.gamma.pdf(1, 3) * np.exp(-4) / stats.gamma.pdf(1, 23, scale=0.2))) < 4 * error
    )
