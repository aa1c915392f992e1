"""Small problems with independent answers, and checks scaled by Monte Carlo error."""

import functools

import numpy as np
import pandas as pd
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.cache import CACHE


def forget_all_but_programs():
    """As in a new process, without the wait for compiling."""
    for store in vars(CACHE).values():
        if store is not CACHE.programs:
            store.clear()


def problem(table, **model):
    built = pmjp.Model(**model)
    return built, pmjp.load_data(pd.DataFrame(table), built)


def queue_transition(before, after, time, arrival, death):
    """Immigration and death: binomial survivors plus Poisson newcomers. Broadcasts over the rates."""
    survival = np.exp(-death * time)
    newcomers = arrival / death * (1 - survival)
    return sum(
        stats.binom.pmf(kept, before, survival) * stats.poisson.pmf(after - kept, newcomers)
        for kept in range(min(before, after) + 1)
    )


QUEUE_TIMES, QUEUE_COUNTS = [0, 1.5, 3, 3.5], [3, 3, 2, 4]
QUEUE_REACTIONS = {"arrive": "0 -> X @ k", "die": "X -> 0 @ mu * X"}


@functools.cache
def queue():
    """Unbounded, and likely paths climb well above the counts."""
    parameters = {"k": "gamma(6, 1.5)", "mu": "gamma(6, 5)"}
    table = {"time": QUEUE_TIMES, "X": QUEUE_COUNTS}
    return problem(table, species={"X": 3}, parameters=parameters, reactions=QUEUE_REACTIONS)


def queue_likelihood(k, mu):
    steps = zip(QUEUE_COUNTS, QUEUE_COUNTS[1:], np.diff(QUEUE_TIMES))
    return np.prod([queue_transition(*step, k, mu) for step in steps], axis=0)


def quadrature(density, **ranges):
    """The posterior mean and sd of each parameter, and the log evidence, by the midpoint rule."""
    edges = [np.linspace(*span, 121 if len(ranges) < 3 else 61) for span in ranges.values()]
    grids = np.meshgrid(*[(edge[1:] + edge[:-1]) / 2 for edge in edges], indexing="ij")
    mass = density(*grids) * np.prod([edge[1] - edge[0] for edge in edges])
    means = [np.average(grid, weights=mass) for grid in grids]
    sds = [np.sqrt(np.average((grid - mean) ** 2, weights=mass)) for grid, mean in zip(grids, means)]
    return dict(zip(ranges, zip(means, sds))), np.log(mass.sum())


@functools.cache
def queue_truth():
    def density(k, mu):
        return queue_likelihood(k, mu) * stats.gamma.pdf(k, 6, scale=1 / 1.5) * stats.gamma.pdf(mu, 6, scale=1 / 5)

    return quadrature(density, k=(0, 18), mu=(0, 6))


@functools.cache
def hidden_queue():
    """Hidden counts, an unknown start, two series, a covariate, equal net changes, and nothing conjugate but k."""
    return problem(
        {"series": ["a", "b", "b"], "time": [1.0, 0.5, 1.5], "seen": [2, None, 4], "dose": [1, 1, 2]},
        start=0,
        covariates=["dose"],
        species={"X": "poisson(2)"},
        parameters={"k": "gamma(6, 2)", "mu": "lognormal(0, 0.4)", "p": "beta(5, 4)"},
        reactions={"arrive": "0 -> X @ k * dose", "die": "X -> 0 @ mu^2 * X", "leave": "X -> 0 @ 0.3 * X"},
        observations={"seen": "binomial(X, p)"},
    )


@functools.cache
def hidden_queue_truth():
    """A Poisson start stays Poisson, and so does its thinning."""

    def density(k, mu, p):
        loss = mu**2 + 0.3

        def after(mean, time, dose):
            return mean * np.exp(-loss * time) + k * dose / loss * (1 - np.exp(-loss * time))

        a, b = after(2, 1, 1), after(2, 1.5, 1)
        prior = stats.gamma.pdf(k, 6, scale=0.5) * stats.lognorm.pdf(mu, 0.4) * stats.beta.pdf(p, 5, 4)
        return prior * stats.poisson.pmf(2, p * a) * stats.poisson.pmf(4, p * b)

    return quadrature(density, k=(0, 13), mu=(0, 4.5), p=(0, 1))


@functools.cache
def isomers():
    """A finite model: each of 6 molecules flips by itself."""
    return problem(
        {"time": [0, 0.7, 1.2, 2.5], "A": [6, 4, 2, 3]},
        species={"A": 6, "B": 0},
        parameters={"on": "gamma(3, 3)", "off": "exponential(1)"},
        reactions={"flip": "A -> B @ on * A", "flop": "B -> A @ off * B"},
    )


@functools.cache
def isomers_truth():
    def density(on, off):
        value = stats.gamma.pdf(on, 3, scale=1 / 3) * stats.expon.pdf(off)
        for before, after, time in [(6, 4, 0.7), (4, 2, 0.5), (2, 3, 1.3)]:
            gained = off / (on + off) * (1 - np.exp(-(on + off) * time))
            kept = gained + np.exp(-(on + off) * time)
            value = value * sum(
                stats.binom.pmf(n, before, kept) * stats.binom.pmf(after - n, 6 - before, gained) for n in range(7)
            )
        return value

    return quadrature(density, on=(0, 7), off=(0, 8))


def assert_mean(samples, expected, what=""):
    """`samples` are independent."""
    samples = np.asarray(samples, float)
    error = samples.std(ddof=1) / np.sqrt(len(samples))
    assert abs(samples.mean() - expected) <= 4 * error, (
        f"{what}: {samples.mean():.5g} +- {error:.2g}, not {expected:.5g}"
    )
    return error


def assert_moments(draws, mean, variance):
    draws = np.asarray(draws, float)
    for values, expected in ((draws, mean), ((draws - mean) ** 2, variance)):
        error = values.std(axis=0) / len(values) ** 0.5
        assert (np.abs(values.mean(axis=0) - expected) <= 4.5 * error).all(), (values.mean(axis=0), expected)


def assert_posterior(result, truth, precision=0.05):
    """Chains are independent, so the spread of their means is the Monte Carlo error, which must also be small."""
    for name, (mean, sd) in truth[0].items():
        draws = result["posterior"][name].values
        error = assert_mean(draws.mean(axis=1), mean, f"mean of {name}")
        assert_mean(((draws - mean) ** 2).mean(axis=1), sd**2, f"variance of {name}")
        assert error < precision * sd, f"too few draws to tell: the error of {name} is {error / sd:.3f} sd"


def assert_below(result, name, cuts, masses):
    """The error is that of the spread between chains, and no less than that of independent draws."""
    draws = result["posterior"][name].values
    for cut, mass in zip(cuts, masses, strict=True):
        shares = (draws <= cut).mean(axis=1)
        error = np.sqrt(max(shares.var(ddof=1) / len(shares), mass * (1 - mass) / draws.size))
        assert abs(shares.mean() - mass) <= 4 * error, f"{name} below {cut:.3g}: {shares.mean():.4f}, not {mass:.4f}"
        assert error < 0.02, f"too few draws to tell: the error is {error:.3f}"


def fixed_result(model, draws=2000, **params):
    """A posterior that puts all its mass on one point."""
    import xarray as xr

    from pmjp_jax.results.adapter import from_groups

    variables = {name: (("chain", "draw"), np.broadcast_to(params[name], (1, draws))) for name in model.unknowns}
    return from_groups({"posterior": xr.Dataset(variables, {"chain": [0], "draw": np.arange(draws)})}, {})
