"""What every kernel promises to code that drives it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lowering import assert_lowers_for_cuda
from problems import isomers, queue

import pmjp_jax as pmjp
from pmjp_jax import kernels
from pmjp_jax.sampling.runners import Runner, Span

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


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "cycle")) for x in KERNELS])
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


@pytest.mark.parametrize("name", ["roulette_gibbs", "nuts"])
def test_the_chains_of_a_kernel_lower_for_cuda(name):
    model, data = isomers()
    runner, chains = Runner(model, KERNELS[name](model, data)), np.arange(3, dtype=np.int32)
    state = jax.eval_shape(runner.start_program, SPAN.seed, (chains, np.ones((3, 2))))
    assert_lowers_for_cuda(runner.chunk_program, SPAN, (chains, state))


def test_kernels_with_different_states_do_not_combine():
    with pytest.raises(pmjp.PmjpError, match="different states"):
        kernels.cycle(kernels.roulette_mh(*isomers()), kernels.gibbs(*isomers()))
    with pytest.raises(pmjp.PmjpError, match="different states"):
        kernels.mixture(kernels.roulette_mh(*queue()), kernels.roulette_mh(*queue(), stopping="paper"))


@pytest.mark.parametrize("name", ["roulette_gibbs", "cycle"])
def test_a_kernel_is_refused_for_another_model(name):
    with pytest.raises(pmjp.PmjpError, match="built for another"):
        pmjp.sample(*queue(), KERNELS[name](*isomers()), progress=False)


def test_a_foreign_kernel_in_a_cycle_leaves_no_stale_density():
    class Doubling:
        def init(self, key, params):
            raise AssertionError("the built-in kernel makes the state")

        def step(self, key, state):
            return state._replace(params=jax.tree.map(lambda x: 2 * x, state.params)), None

    model, data = isomers()
    walk, key = kernels.roulette_mh(model, data), jax.random.key(0)
    # Even on a finite model the series of level 0 is short, so the estimate is the likelihood only on average.
    levels = np.arange(5, dtype=np.int32)
    chances = -np.diff(np.exp(walk.estimator.law.log_survival(levels)), append=0.0)
    start = walk.state_at(jnp.zeros(2), None, jnp.inf, jnp.zeros(2))  # so the walk stays, and keeps its level
    step = jax.vmap(lambda level: kernels.cycle(walk, Doubling()).step(key, start._replace(levels=level))[0])
    state = jax.jit(step)(levels)
    assert state.levels.tolist() == levels.tolist()
    np.testing.assert_allclose(state.position, np.log(2))
    expected = pmjp.log_likelihood(model, data, {"on": 2.0, "off": 2.0}) + model.log_prior_at(np.log([2.0, 2.0]))
    assert np.log(chances @ np.exp(state.log_density)) == pytest.approx(expected, abs=1e-8)


def test_kernels_refuse_float32():
    kernel = kernels.roulette_mh(*isomers())
    with jax.enable_x64(False), pytest.raises(pmjp.PmjpError, match="jax_enable_x64"):
        kernel.init(jax.random.key(0), {"on": 1.0, "off": 1.0})
