"""The stepwise filter and the compiled plan, against enumeration and each other, on random models and tables."""

import numpy as np
import pytest
from brute_force import PARAMS, Case

from pmjp_jax.problem.problem import Problem
from pmjp_jax.solvers.uniformisation import Series
from pmjp_jax.truncation.filter.fixed import FixedTruncation
from pmjp_jax.truncation.sets.growth import EXACT
from pmjp_jax.truncation.sets.nested import TrimmedTruncations
from pmjp_jax.truncation.sets.projection import Projection

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")]


def truncation_of(case, losses, log_space=False):
    built = Problem(*case.build())
    theta = built.model.bind(PARAMS)[1]
    projection = Projection(built, EXACT)
    state_sets = TrimmedTruncations(projection, [projection.solve(theta)], losses).state_sets(0)
    return FixedTruncation(built, state_sets, theta, Series(), [log_space] * len(state_sets), survival=True)


@pytest.mark.parametrize(("seed", "log_space"), [(seed, seed % 4 == 3) for seed in range(30, 38)])
def test_stepwise_against_enumeration(seed, log_space):
    fixed, scales = truncation_of(case := Case(seed), (), log_space), np.linspace(0.8, 1.0, 70)
    values = fixed.totals(fixed.solve(fixed.typical * scales[:, None], learns=False))
    for row in (0, -1):
        truth = case.log_likelihood({name: value * scales[row] for name, value in PARAMS.items()})
        assert values[row] == pytest.approx(truth, abs=1e-7)


@pytest.mark.parametrize("seed", [40, 41, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(42, 50))])
def test_the_two_routes_agree_on_sets_that_leak(seed):
    fixed = truncation_of(Case(seed), (0.3,))
    theta = fixed.typical * np.exp(np.random.default_rng(seed).uniform(-1, 0.4, (40, 4)))
    theta[0, 0] = -1.0
    stepwise, compiled = fixed.solve(theta, learns=False), fixed.by_plan(theta)
    assert (stepwise.status & 3).tolist() == (compiled.status & 3).tolist() == [1] + [0] * 39
    assert stepwise.log_survival[1:].min() < -0.01
    np.testing.assert_allclose(stepwise.log_factors[1:], compiled.log_factors[1:], atol=1e-8)
    np.testing.assert_allclose(stepwise.log_survival[1:], compiled.log_survival[1:], atol=1e-8)
