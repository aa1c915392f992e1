"""Against hand-written compiled code, particle MCMC and SciPy."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pmjp_jax as pmjp
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.problem.segments import Problem
from pmjp_jax.results.adapter import mixing_of
from pmjp_jax.solvers.uniformisation import Series
from pmjp_jax.truncation.checked import checked_truncations
from pmjp_jax.truncation.filter.batches import evaluate_many
from pmjp_jax.truncation.filter.plan import build_plan

from ..tables import print_row
from .harness import (
    case,
    ess_per_second,
    interleaved,
    peak_gigabytes,
    posterior_mean,
    seconds_per_call,
    timed,
    yardstick,
)


def throughput(shared: Path) -> None:
    for name, draws in (("eyam", 3000), ("lotka_volterra", 20_000), ("lv20", 1000)):
        ours = ess_per_second(*case(shared, name), draws=draws)
        print_row("ESS/s, against the yardstick", name, *interleaved(ours, partial(yardstick, shared, name)))


def paper_samplers(shared: Path) -> None:
    pair = case(shared, "lotka_volterra")
    walk = ess_per_second(*pair, method="roulette_mh", draws=5000)
    theirs = partial(yardstick, shared, "lotka_volterra")
    print_row("ESS/s of `roulette_mh`, against the yardstick", "lotka_volterra", *interleaved(walk, theirs))
    truncated = ess_per_second(*pair, method="roulette_gibbs", draws=1000, warmup=100, proposals=0)()
    limited = pmjp.sample(*pair, "gibbs", chains=1, draws=120, warmup=0, limits=100, progress=False)
    slow = float(pmjp.summary(limited)["ess_bulk"].min() / limited.attrs["sampling_seconds"])
    label = f"ESS/s of `roulette_gibbs` with `proposals=0`, against `gibbs` limited to 100 (peak {peak_gigabytes()})"
    print_row(label, "lotka_volterra", truncated, slow, truncated / slow)


def particle_mcmc(shared: Path) -> None:
    """The peer starts at the posterior mean, with an optimally scaled proposal and a tuned number of particles."""
    import jsmfsb

    model, data = case(shared, "lotka_volterra_noisy")
    ours = ess_per_second(model, data, draws=3000)
    mean, covariance = tune(model, data).moments
    reactants = np.array([reaction.reactants for reaction in model.reactions])
    products, start = reactants + [reaction.change for reaction in model.reactions], jnp.array([5.0, 20.0])

    def advance(key: Any, state: Any, time: Any, duration: Any, position: Any) -> Any:
        def hazards(x: Any, _: Any) -> Any:
            return jnp.exp(position) * jnp.array([x[0] * x[1], x[0], x[1], x[0] * x[1]])

        network = jsmfsb.Spn(model.species, list("abcd"), reactants, products, hazards, start)
        return network.step_gillespie()(key, state, time, duration)

    def log_density(state: Any, _: Any, reading: Any, __: Any) -> Any:
        return jax.scipy.stats.norm.logpdf(reading, state, 2.0).sum()

    table = jnp.column_stack([data.series[0].times, data.series[0].readings])[1:]
    for particles in (25, 50, 100, 200, 400, 800):
        estimate = jsmfsb.pf_marginal_ll(particles, lambda *_: start, 0.0, advance, log_density, table)
        # A variance near 3.3 is optimal (Sherlock et al., 2015).
        if np.var([estimate(jax.random.key(seed), jnp.array(mean)) for seed in range(200)]) < 3.3:
            break
    factor = jnp.array(2.562 / np.sqrt(len(mean)) * np.linalg.cholesky(covariance))

    def chain(key: Any) -> Any:
        return jsmfsb.metropolis_hastings(
            key, jnp.array(mean), estimate, lambda key, z: z + factor @ jax.random.normal(key, z.shape),
            ldprior=lambda z: (4 * z - 1e4 * jnp.exp(z)).sum(), iters=6000, thin=1, verb=False,
        )  # fmt: skip

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()
    before = ours()
    seconds, draws = timed(lambda: np.asarray(compiled(jax.random.key(0))))
    theirs, mine = min(mixing_of(column[None])[0] for column in draws.T) / seconds, (before + ours()) / 2
    print_row(f"ESS/s, against jsmfsb with {particles} particles", "lotka_volterra_noisy", mine, theirs, mine / theirs)


def scipy(shared: Path) -> None:
    """Both solve on every state that connects two rows. SciPy's matrices are built outside the timing."""
    model, data = case(shared, "eyam")
    params, problem = posterior_mean(shared, "eyam"), Problem(model, data)
    theta = model.bind(params)[1]
    checked = next(checked_truncations(problem, theta[None], 1e-6))
    solves = []
    for (state_set,) in checked.state_sets:
        rates = problem.network.rates(state_set.states, (), state_set.enabled, params) * state_set.interval.duration
        inside, size = state_set.target >= 0, len(state_set.states)
        flows = sparse.csr_array((rates[inside], (state_set.target[inside], np.nonzero(inside)[1])), (size, size))
        start = np.bincount(state_set.initial, minlength=size).astype(float)
        solves.append(((flows - sparse.diags_array(rates.sum(axis=0))).tocsr(), start, *state_set.factors.values()))

    def theirs() -> float:
        return float(sum(np.log(expm_multiply(matrix, start)[end]).sum() for matrix, start, end in solves))

    plan = build_plan(problem, [checked.state_sets], theta, Series())
    if abs(evaluate_many(plan, theta[None])[0].sum() - theirs()) > 1e-6:
        raise RuntimeError("The two likelihoods differ.")
    for label, count, lanes in (("in batches", 256, None), ("one at a time", 1, 1)):
        ours = partial(evaluate_many, plan, np.tile(theta, (count, 1)), lanes)
        rates_of = (lambda f=f, n=n: n / seconds_per_call(f) for f, n in ((ours, count), (theirs, 1)))
        print_row(f"likelihoods/s {label}, against `expm_multiply`", "eyam", *interleaved(*rates_of))
