"""The engine against enumeration, on random combinations of every feature of models and tables."""

import jax
import pytest
from brute_force import PARAMS, Case

import pmjp_jax as pmjp

pytestmark = pytest.mark.filterwarnings("ignore:.*regular:pmjp_jax.errors.PmjpWarning")
ELSEWHERE = {"a": 1.1, "b": 0.3, "p": 0.4, "s": 2.0}


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, slow))]


@pytest.mark.parametrize("seed", seeds(6, 150))
def test_log_likelihood(seed):
    case = Case(seed)
    model, data = case.build()
    for params in (PARAMS, ELSEWHERE):
        assert pmjp.log_likelihood(model, data, params) == pytest.approx(case.log_likelihood(params), abs=1e-7)


@pytest.mark.parametrize("seed", seeds(1, 16))
def test_compiled_value_and_gradient(seed, x64):
    case = Case(seed)
    loglik = pmjp.build_likelihood(*case.build(), at=[PARAMS, ELSEWHERE])
    value, slopes = jax.jit(jax.value_and_grad(loglik))(PARAMS)
    assert value == pytest.approx(case.log_likelihood(PARAMS), abs=1e-7)
    for name, at in PARAMS.items():
        above, below = (case.log_likelihood(PARAMS | {name: at + step}) for step in (1e-5, -1e-5))
        assert slopes[name] == pytest.approx((above - below) / 2e-5, abs=1e-5)
