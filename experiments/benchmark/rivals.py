"""Against a compiled random walk, the paper's Gibbs sampler and SciPy's sparse solver."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pmjp_jax as pmjp
from pmjp_jax.problem.problem import Problem
from pmjp_jax.solvers.uniformisation import Series
from pmjp_jax.truncation.checked import checked_truncations
from pmjp_jax.truncation.filter.batches import evaluate_many
from pmjp_jax.truncation.filter.plan import build_plan

from ..tables import print_row
from .cases import CASES, case
from .compiled_walk import walk_ess_per_second
from .harness import (
    ess_per_second,
    interleaved,
    least_ess,
    peak_gigabytes,
    seconds_per_call,
)


def throughput() -> None:
    for name, draws in (("eyam", 3000), ("lotka_volterra", 20_000), ("predation", 1000)):
        ours = ess_per_second(*case(name), draws=draws)
        print_row("ESS/s, against the compiled walk", name, *interleaved(ours, walk_ess_per_second(name)))


def paper_samplers() -> None:
    pair = case("lotka_volterra")
    walk = ess_per_second(*pair, method="roulette_mh", draws=5000)
    theirs = walk_ess_per_second("lotka_volterra")
    print_row("ESS/s of `roulette_mh`, against the compiled walk", "lotka_volterra", *interleaved(walk, theirs))
    truncated = ess_per_second(*pair, method="roulette_gibbs", draws=1000, warmup=100, proposals=0)()
    limited = pmjp.sample(*pair, "gibbs", chains=1, draws=120, warmup=0, limits=100, progress=False)
    slow = least_ess(limited) / float(limited.attrs["sampling_seconds"])
    label = f"ESS/s of `roulette_gibbs` with `proposals=0`, against `gibbs` limited to 100 (peak {peak_gigabytes()})"
    print_row(label, "lotka_volterra", truncated, slow, truncated / slow)


def scipy() -> None:
    """Both solve on every state that connects two rows. SciPy's matrices are built outside the timing."""
    model, data = case("eyam")
    params, problem = CASES["eyam"].truth, Problem(model, data)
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
