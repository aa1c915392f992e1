"""Paths that leave a box and never return to its faces may be the ones that explain the data."""

import functools
import math

import jax
import numpy as np
import pytest
from problems import fixed_result, problem
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pmjp_jax as pmjp
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation import growth
from pmjp_jax.truncation.sets import first_sets

PEOPLE, END = 100, 9.0


@functools.cache
def outbreak():
    """Nobody is ill at the end: the first cases infected few, or nearly all."""
    return problem(
        {"time": [END], "I": [0]},
        start=0,
        species={"S": PEOPLE, "I": 2, "R": 0},
        parameters={"R0": "lognormal(1.5, 0.2)"},
        reactions={"infection": f"S + I -> 2 I @ R0 * S * I / {PEOPLE}", "recovery": "I -> R @ I"},
    )


@functools.cache
def chances_of_ending(r0):
    """By the number still susceptible, on the whole space."""
    s, i = np.divmod(np.arange((PEOPLE + 1) * (width := PEOPLE + 3)), width)
    infection, recovery = r0 * s * i / PEOPLE * (s + i < width), 1.0 * i * (s + i < width)
    flows = sparse.diags_array([infection[width - 1 :], recovery[1:], -infection - recovery], offsets=[width - 1, 1, 0])
    return expm_multiply(END * flows.tocsr(), 1.0 * ((s == PEOPLE) & (i == 2)))[i == 0]


def test_a_far_route_is_found_only_by_following_the_leak(monkeypatch, x64):
    def solved():
        built, theta = Problem(*outbreak()), np.array([9.0])
        grown = growth.grow(first_sets(built, theta), theta[None], growth.TUNING._replace(bounding_work=0))
        return built.steps.log_likelihood(grown.required().solutions[0].log_factors)

    truth = math.log(chances_of_ending(9.0).sum())
    assert solved() == pytest.approx(truth, abs=1e-4)
    monkeypatch.setattr(growth._Growth, "followed", lambda *_: None)
    assert solved() < truth - 2


@pytest.mark.slow
def test_the_likelihood_the_terms_and_the_paths_hold_the_outbreak():
    model, data = outbreak()
    chances, result = chances_of_ending(9.0), fixed_result(model, 60, R0=9.0)
    assert pmjp.log_likelihood(model, data, {"R0": 9.0}) == pytest.approx(math.log(chances.sum()), abs=1e-6)
    terms = pmjp.add_log_likelihood(model, data, result)["log_likelihood"]["readings"]
    np.testing.assert_allclose(terms, math.log(chances.sum()), atol=1e-5)
    ill = pmjp.sample_paths(model, data, result, times=[END])["R"].values.ravel()
    assert chances[: PEOPLE // 2].sum() > 0.9 and (ill > PEOPLE / 2).mean() > 0.85


def test_a_built_likelihood_is_nan_where_a_far_route_opens(x64):
    built = jax.jit(pmjp.build_likelihood(*outbreak(), at={"R0": 0.3}).with_error)
    value, error = built({"R0": 0.35})
    assert error < 1e-6 and value == pytest.approx(math.log(chances_of_ending(0.35).sum()), abs=1e-6)
    assert built({"R0": 9.0})[1] == np.inf


def test_a_leak_without_a_bound_is_reported_with_its_size(monkeypatch):
    monkeypatch.setattr("pmjp_jax.likelihood.exact.EXACT", growth.EXACT._replace(bounding_work=0))
    reactions = {"split": "X -> 2 X @ 5 * X", "die": "X -> 0 @ X"}
    pair = problem({"time": [0, 4], "X": [1, 0]}, species={"X": 1}, reactions=reactions)
    with pytest.warns(pmjp.PmjpWarning, match=r"probability of 0\.8 leaves.*was followed"):
        assert pmjp.log_likelihood(*pair) == pytest.approx(math.log(0.2), abs=1e-6)
