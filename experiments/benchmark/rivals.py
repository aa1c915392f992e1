"""Against a compiled random walk, the paper's Gibbs sampler and SciPy's sparse solver."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pmjp_jax as pmjp
from pmjp_jax.precision import in_float64
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation import terms
from pmjp_jax.truncation.checked import checked_sets
from pmjp_jax.truncation.graph import Graph
from pmjp_jax.truncation.programs import evaluate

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


def _matrices(graph: Graph, params: dict[str, float]) -> list[tuple[sparse.csr_array, np.ndarray, np.ndarray]]:
    """For each step between two exact rows: the transpose of Q times its duration, its start, and its last state."""
    network, steps, (_, step, counts) = graph.lattice.network, graph.lattice.steps, graph.inside
    values = network.model.constants | params | network.named(counts, steps.context[step])
    rates, size = np.array(terms.rates(network, values, graph.enabled)) * steps.duration[step], len(step)
    stays = (graph.target >= 0) & (graph.target < size)
    flows = sparse.csr_array((rates[stays], (graph.target[stays], np.nonzero(stays)[1])), (size, size))
    matrix = (flows - sparse.diags_array(rates.sum(axis=0))).tocsr()
    is_first, is_last = (np.isin(np.arange(size), x) for x in (graph.onward.target, graph.emissions.state))
    blocks = (np.flatnonzero(step == number) for number in np.flatnonzero(steps.duration > 0))
    return [(matrix[rows][:, rows], 1.0 * is_first[rows], is_last[rows]) for rows in blocks]


@in_float64
def scipy() -> None:
    """Both solve on the same state sets. SciPy's matrices are built outside the timing."""
    model, data = case("eyam")
    params = CASES["eyam"].truth
    theta = model.bind(params)[1]
    pair = next(checked_sets(Problem(model, data), theta[None], 1e-6)).pair
    solves = _matrices(pair.inner.graph, params)

    def theirs() -> float:
        return float(sum(np.log(expm_multiply(matrix, start)[end]).sum() for matrix, start, end in solves))

    if abs(evaluate(pair.layout, theta[None], 0).values[0] - theirs()) > 1e-6:
        raise RuntimeError("The two likelihoods differ.")
    for label, count, lanes in (("in batches", 256, 0), ("one at a time", 1, 1)):
        ours = partial(evaluate, pair.layout, np.tile(theta, (count, 1)), 0, lanes=lanes)
        rates_of = (lambda f=f, n=n: n / seconds_per_call(f) for f, n in ((ours, count), (theirs, 1)))
        print_row(f"likelihoods/s {label}, against `expm_multiply`", "eyam", *interleaved(*rates_of))
