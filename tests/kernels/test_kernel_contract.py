"""What every kernel promises to code that drives it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import isomers, queue

import pmjp_jax as pmjp
from pmjp_jax import kernels
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.sampling.look_ahead import choice_program, normals_program
from pmjp_jax.sampling.runners import Runner, Span
from pmjp_jax.truncation.filter.batches import evaluate_batches

pytestmark = pytest.mark.usefixtures("x64")
KERNELS = {
    "auto": kernels.auto,
    "gibbs": kernels.gibbs,
    "roulette_mh": kernels.roulette_mh,
    "roulette_gibbs": kernels.roulette_gibbs,
    "nuts": kernels.nuts,
    "cycle": lambda *pair: kernels.cycle(kernels.roulette_mh(*pair), kernels.independence_mh(*pair, 2), repeats=2),
    "mixture": lambda *pair: kernels.mixture(kernels.roulette_mh(*pair), kernels.independence_mh(*pair)),
}
SPAN = Span(np.zeros(2, np.uint32), np.int32(0), np.int32(1), np.int32(0))


def assert_lowers_for_cuda(function, *arguments):
    """`export` refuses host callbacks, and the text would show any other transfer."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text or "threefry" in text
    assert not any(word in text for word in ("callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv"))


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in ("gibbs", "mixture"))) for x in KERNELS]
)
def test_contract(name):
    model, data = isomers()
    kernel, traces = KERNELS[name](model, data), []

    def step(state, key):
        traces.append(1)
        state, info = kernel.step(key, state)
        return state, (state.params, info)

    def chain(key, params):
        return jax.lax.scan(step, kernel.init(key, params), jax.random.split(key, 40))

    run = jax.jit(jax.vmap(chain))
    keys, params = jax.random.split(jax.random.key(0), 3), {"on": jnp.array([0.5, 1.0, 1.0]), "off": jnp.ones(3)}
    state, (draws, info) = run(keys, params)
    again = run(keys[::-1], jax.tree.map(lambda x: x[::-1], params))[1][0]
    # A scan traces its body again if a type changes, and jit does if a call's types do.
    assert len(traces) == 1
    np.testing.assert_allclose(again["on"][::-1], draws["on"], rtol=1e-9)
    assert isinstance(info, kernels.Info) and not info.overflow.any() and np.isfinite(info.lp).all()
    assert draws["on"].dtype == jnp.float64 and len(np.unique(draws["on"])) > 15
    assert_lowers_for_cuda(Runner(model, kernel).chunk_program, SPAN, (np.arange(3, dtype=np.int32), state))


def test_the_default_samplers_programs_lower_for_cuda():
    plan = tune(*queue()).estimator.fixed(0).plan
    assert_lowers_for_cuda(evaluate_batches, plan, (np.ones((2, 4, 2)), np.int32(2)))
    assert_lowers_for_cuda(lambda *arguments: normals_program(5, 8, *arguments), (SPAN, np.int32(2)), np.arange(2))
    assert_lowers_for_cuda(choice_program, None, (np.zeros(2), np.zeros((2, 8)), np.zeros((2, 8))))


def test_kernels_with_different_states_do_not_combine():
    with pytest.raises(pmjp.PmjpError, match="different states"):
        kernels.cycle(kernels.roulette_mh(*isomers()), kernels.gibbs(*isomers()))
    with pytest.raises(pmjp.PmjpError, match="different states"):
        kernels.mixture(kernels.roulette_mh(*queue()), kernels.roulette_mh(*queue(), stopping="paper"))


def test_a_foreign_kernel_in_a_cycle_leaves_no_stale_density():
    class Doubling:
        def init(self, key, params):
            raise AssertionError("the built-in kernel makes the state")

        def step(self, key, state):
            return state._replace(params=jax.tree.map(lambda x: 2 * x, state.params)), None

    model, data = isomers()
    kernel, key = kernels.cycle(kernels.roulette_mh(model, data), Doubling()), jax.random.key(0)
    state = jax.jit(lambda: kernel.step(key, kernel.init(key, {"on": 1.0, "off": 1.0}))[0])()
    expected = pmjp.log_likelihood(model, data, state.params) + model.log_prior_at(
        np.log(list(map(state.params.get, model.unknowns)))
    )
    assert state.log_density == pytest.approx(expected, abs=1e-8)


def test_kernels_refuse_float32():
    kernel = kernels.roulette_mh(*isomers())
    with jax.enable_x64(False), pytest.raises(pmjp.PmjpError, match="jax_enable_x64"):
        kernel.init(jax.random.key(0), {"on": 1.0, "off": 1.0})
