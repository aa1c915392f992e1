"""Against bootstrap particle MCMC.

Each peer starts at the posterior mean, with a proposal and a number of particles that are optimal by Sherlock, Thiery,
Roberts and Rosenthal (2015). Neither its tuning nor its compiling is timed.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import pmjp_jax as pmjp
from pmjp_jax.likelihood.engine import tune_cheaper
from pmjp_jax.particles.batches import new_keys
from pmjp_jax.results.adapter import mixing_of

from ..tables import print_row
from .cases import case
from .harness import (
    ess_per_second,
    interleaved,
    least_ess,
    peak_gigabytes,
    timed,
)

_BEST_VARIANCE, _BEST_SCALE = 3.3, 2.562


def _compare(name: str, peer: str, ours: Callable[[], float], chain: Callable[[], np.ndarray]) -> None:
    before = ours()
    seconds, draws = timed(chain)
    theirs, mine = min(mixing_of(column[None])[0] for column in draws.T) / seconds, (before + ours()) / 2
    print_row(f"ESS/s, against {peer}", name, mine, theirs, mine / theirs)


def _proposal(model: pmjp.Model, data: pmjp.Data) -> tuple[np.ndarray, np.ndarray]:
    mean, covariance = tune_cheaper(model, data)[0].moments
    return mean, _BEST_SCALE / np.sqrt(len(mean)) * np.linalg.cholesky(covariance)


def particle_mcmc() -> None:
    import jsmfsb

    name = "lotka_volterra_noisy"
    model, data = case(name)
    ours, (mean, factor) = ess_per_second(model, data, draws=3000), map(jnp.array, _proposal(model, data))
    reactants = np.array([reaction.reactants for reaction in model.reactions])
    products, labels = reactants + [one.change for one in model.reactions], [one.name for one in model.reactions]

    def hazards(x: Any) -> Any:
        return jnp.array([x[0] * x[1], x[0], x[1], x[0] * x[1]])

    def advance(key: Any, state: Any, time: Any, duration: Any, position: Any) -> Any:
        network = jsmfsb.Spn(
            model.species, labels, reactants, products, lambda x, _: jnp.exp(position) * hazards(x), state
        )
        return network.step_gillespie()(key, state, time, duration)

    def log_density(state: Any, _: Any, reading: Any, __: Any) -> Any:
        return jax.scipy.stats.norm.logpdf(reading, state, 2.0).sum()

    table = jnp.column_stack([data.series[0].times, data.series[0].readings])
    for particles in (25, 35, 50, 70, 100, 140, 200, 400, 800):
        estimate = jsmfsb.pf_marginal_ll(particles, lambda *_: jnp.array([5.0, 20.0]), 0.0, advance, log_density, table)
        if np.var([estimate(jax.random.key(seed), mean) for seed in range(60)]) < _BEST_VARIANCE:
            break

    def chain(key: Any) -> Any:
        return jsmfsb.metropolis_hastings(
            key, mean, estimate, lambda key, z: z + factor @ jax.random.normal(key, z.shape),
            ldprior=lambda z: model.log_prior_at(z, jnp), iters=6000, thin=1, verb=False,
        )  # fmt: skip

    compiled = jax.jit(chain).lower(jax.random.key(0)).compile()
    _compare(name, f"jsmfsb with {particles} particles", ours, lambda: np.asarray(compiled(jax.random.key(0))))


def _bootstrap_town(theta: Any, cases: Any, particles: int, generator: Any) -> tuple[float, int]:
    """The log estimate, less a constant, and the jumps that it took."""
    beta, gamma, reporting = theta[0] * theta[1] / 8e4, theta[1], theta[2]
    states, log_weights, total, jumps = np.zeros((particles, 3)), np.zeros(particles), 0.0, 0
    states[:, 0], states[:, 2] = 79992, 8
    for y in cases:
        for particle in range(particles):
            susceptible, exposed, infectious = states[particle]
            left, onsets = 7.0, 0
            while exposed + infectious > 0:
                exposure = beta * susceptible * infectious
                onset = exposure + exposed * 0.4
                rate = onset + gamma * infectious
                left -= generator.standard_exponential() / rate
                if left < 0:
                    break
                level, jumps = generator.random() * rate, jumps + 1
                exposes, recovers = level < exposure, level >= onset
                sickens = 1 - exposes - recovers
                susceptible, exposed = susceptible - exposes, exposed + exposes - sickens
                infectious, onsets = infectious + sickens - recovers, onsets + sickens
            states[particle] = susceptible, exposed, infectious
            log_weights[particle] = y * np.log(reporting * onsets + 1e-300) - reporting * onsets
        cumulative = np.cumsum(np.exp(log_weights - log_weights.max()))
        total += log_weights.max() + np.log(cumulative[-1] / particles)
        levels = (np.arange(particles) + generator.random()) / particles * cumulative[-1]
        states = states[np.searchsorted(cumulative, levels)]
    return total, jumps


def town() -> None:
    import numba

    model, data = case("town")
    ours, (mean, factor) = ess_per_second(model, data, draws=500), _proposal(model, data)
    bootstrap, generator = numba.njit(fastmath=True)(_bootstrap_town), np.random.default_rng(0)
    cases, theta = np.ascontiguousarray(data.series[0].readings[:, 0]), model.theta_at(mean)
    for particles in (6, 8, 11, 16, 22, 32, 45, 64):
        if np.var([bootstrap(theta, cases, particles, generator)[0] for _ in range(60)]) < _BEST_VARIANCE:
            break

    def chain() -> np.ndarray:
        draws, held = [mean], -np.inf
        for _ in range(1500):
            proposed = draws[-1] + factor @ generator.standard_normal(len(mean))
            height = bootstrap(model.theta_at(proposed), cases, particles, generator)[0] + model.log_prior_at(proposed)
            is_taken = height + generator.standard_exponential() > held
            draws.append(proposed if is_taken else draws[-1])
            held = height if is_taken else held
        return np.array(draws)

    _compare("town", f"a bootstrap filter in numba with {particles} particles", ours, chain)
    estimator: Any = tune_cheaper(model, data)[0].estimator

    def our_jump() -> float:
        seconds, outcome = timed(
            lambda: estimator.filters.run(estimator.effort, np.tile(theta, (256, 1)), new_keys(generator, 256))
        )
        return float(1e9 * seconds / (estimator.effort.particles @ outcome.filtered.record.jumps).sum())

    def their_jump() -> float:
        seconds, (_, jumps) = timed(lambda: bootstrap(theta, cases, 100, generator))
        return float(1e9 * seconds / jumps)

    print_row("ns for a jump, guide included, against the numba filter's", "town", *interleaved(our_jump, their_jump))


def population() -> None:
    """Whole first runs, in one process, so each compiles a program of its own."""
    runs = [timed(lambda name=name: pmjp.sample(*case(name), progress=False)) for name in ("town", "city")]  # type: ignore[misc]
    (small, small_ess), (large, large_ess) = ((seconds, least_ess(run)) for seconds, run in runs)
    print_row(f"seconds of a first run (peak {peak_gigabytes()}), against `town`", "city", large, small, large / small)
    rates = [float(run.attrs["sampling_seconds"]) / ess for (_, run), ess in zip(runs, (small_ess, large_ess))]
    print_row(
        "ms of sampling for an effective draw, against `town`",
        "city",
        1e3 * rates[1],
        1e3 * rates[0],
        rates[1] / rates[0],
    )
