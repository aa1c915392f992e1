"""Dozens of unknowns, against sums over a grid in which the effects are integrated out exactly."""

import functools

import numpy as np
import pytest
from problems import assert_below, assert_mean, assert_posterior, forget_all_but_programs, problem, quadrature
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax import cli
from pmjp_jax.warm_up import budgets

pytestmark = pytest.mark.filterwarnings("error::pmjp_jax.errors.PmjpWarning")
slow = pytest.mark.slow


@functools.cache
def walk(steps, noise):
    """A Gaussian walk that is read with Gaussian noise. The truth is its drift's posterior, and its last level's."""
    generator, times = np.random.default_rng(steps), np.arange(1, steps + 1)
    y = (generator.normal(0, 0.15, steps).cumsum() + generator.normal(0, noise, steps)).round(3)
    pair = problem(
        {"time": times, "y": y}, species={"X": 0}, parameters={"drift": "halfnormal(0.3)"},
        parameters_by={"time": {"level": "normal(previous(level, 0), drift)"}},
        observations={"y": f"normal(level, {noise})"}, derived={"height": "exp(level)"},
    )  # fmt: skip
    drifts = (np.arange(1500) + 0.5) / 1000
    signal = drifts[:, None, None] ** 2 * np.minimum.outer(times, times)
    total = signal + noise**2 * np.eye(steps)
    pulls = np.linalg.solve(total, y[:, None])[..., 0]
    log_likelihood = -(pulls @ y + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    mass = np.exp(log_likelihood) * stats.halfnorm.pdf(drifts, 0, 0.3) / 1000
    below, last = mass.cumsum() / mass.sum(), np.average((signal[:, -1] * pulls).sum(axis=1), weights=mass)
    rows = np.searchsorted(below, [0.02, 0.2, 0.5, 0.9])
    return pair, (drifts[rows] + 0.0005, below[rows]), last, np.log(mass.sum())


def assert_walk(steps, noise, kernel, **options):
    pair, cuts, last, log_evidence = walk(steps, noise)
    result = pmjp.sample(*pair, chains=16, progress=False, **options)
    assert result.attrs["kernel"] == kernel
    assert_below(result, "drift", *cuts)
    assert_mean(result["posterior"]["level"].sel(time=steps).mean("draw"), last)
    value, error = pmjp.evidence(*pair, result)
    assert abs(value - log_evidence) < 4 * error < 0.2
    return result


@pytest.mark.parametrize("noise", [1.0, pytest.param(0.02, marks=slow)], ids=["weak data", "strong data"])
def test_a_walk_has_no_funnel(noise):
    result = assert_walk(14, noise, "independence_mh", draws=300)
    np.testing.assert_allclose(result["posterior"]["height"], np.exp(result["posterior"]["level"]))
    assert {"drift", "level[1]", "height[14]"} <= set(pmjp.summary(result).index)


@slow
def test_where_no_proposal_fits_auto_anneals_and_turns_to_nuts(monkeypatch):
    monkeypatch.setattr(budgets, "POOR_FIT", 2.0)
    result = assert_walk(40, 0.5, "nuts", draws=400)
    assert result["sample_stats"]["n_steps"].mean() < 16
    pair, *_, log_evidence = walk(40, 0.5)
    value, error = pmjp.evidence(*pair)
    assert abs(value - log_evidence) < 4 * error


COUNTS = np.array([0, 2, 3, 9, 5, 1, 4, 4, 12, 2, 3, 6])


@functools.cache
def plots():
    """Gamma effects on Poisson counts, whose integral is a negative binomial."""
    table = {"series": range(12), "time": 1, "X": COUNTS, "plot": [f"p{number}" for number in range(12)]}
    return problem(
        table, species={"X": 0}, start=0, covariates=["plot"], reactions={"arrive": "0 -> X @ own"},
        parameters={"mean": "gamma(8, 2)", "shape": "gamma(4, 1)"},
        parameters_by={"plot": {"own": "gamma(shape, shape / mean)"}},
    )  # fmt: skip


def plots_density(mean, shape):
    terms = stats.nbinom.pmf(COUNTS, shape[..., None], (shape / (shape + mean))[..., None])
    return terms.prod(axis=-1) * stats.gamma.pdf(mean, 8, scale=0.5) * stats.gamma.pdf(shape, 4)


@slow
@pytest.mark.parametrize("method", ["auto", "nuts", "particles"])
def test_random_effects(method):
    result = pmjp.sample(*plots(), method, chains=16, draws=500, progress=False)
    assert_posterior(result, quadrature(plots_density, mean=(0, 12), shape=(0, 18)))


@slow
def test_a_second_mode_in_one_effect_of_many_is_found():
    """The first site's readings fit a sign either way. Those of the others are too few to matter."""
    table = {"series": range(12), "time": 0, "y": [4.0, *[0.0] * 11], "site": list("abcdefghijkl")}
    pair = problem(
        table, species={"X": 0}, covariates=["site"], parameters_by={"site": {"x": "normal(0.1, 1)"}},
        observations={"y": "normal(x^2, 0.5)"},
    )  # fmt: skip
    x = np.linspace(-6, 6, 6000)
    mass = stats.norm.pdf(x, 0.1) * stats.norm.pdf(4, x**2, 0.5)
    result = pmjp.sample(*pair, chains=16, draws=500, progress=False)
    assert_mean((result["posterior"]["x"].sel(site="a") < 0).mean("draw"), mass[x < 0].sum() / mass.sum())


SURVEY = """
start = 2020-01-06
time_unit = "week"
covariates = ["observer"]
[species]
N = "poisson(first)"
[parameters]
drift = "halfnormal(0.3)"
[parameters_by.observer]
first = "gamma(6, 2)"
detection = "beta(4, 2)"
[parameters_by.time]
level = "normal(previous(level, 1), drift)"
[derived]
inflow = "exp(level)"
[reactions]
arrive = "0 -> N @ inflow"
leave = "N -> 0 @ N"
[observations]
seen = "binomial(N, detection)"
"""
VISITS = "series,date,observer,seen\n" + "".join(
    f"{site},2020-01-{day},{'Ann' if (day + ord(site)) % 2 else 'Bo'},{(day * ord(site)) % 5}\n"
    for site in "ab"
    for day in (13, 20, 27)
)


@slow
def test_every_command_and_function_takes_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(SURVEY)
    (tmp_path / "d.csv").write_text(VISITS)
    at = "drift=0.2,first=3,detection[Ann]=0.5,detection[Bo]=0.7,level=1"
    for words in (
        "check m.toml d.csv",
        f"loglik m.toml d.csv --at {at}",
        "simulate m.toml --data d.csv --at drift=0.2",
        "prior m.toml d.csv --draws 50 --report prior.html",
        "sample m.toml d.csv -o r.nc --log-likelihood --predictive --checkpoint saved --report r.html",
        "summary r.nc",
    ):
        assert not cli.main(words.split())
    printed = capsys.readouterr()
    assert "level[2020-01-20]" in printed.out and "The sampler was independence_mh." in printed.err
    assert (tmp_path / "r.html").read_text(encoding="utf-8").count("<img") == 5 + 4

    result = pmjp.load_result("r.nc")
    model, data = pmjp.load_inputs(result)
    assert result["posterior"].attrs["pmjp_format"] == 3
    assert data.fingerprint == pmjp.load_data("d.csv", model).fingerprint
    draw = {name: result["posterior"][name].to_numpy()[1, 7] for name in ("drift", "first", "detection", "level")}
    exact = pmjp.log_likelihood(model, data, draw)
    assert float(result["log_likelihood"]["readings"][1, 7].sum()) == pytest.approx(exact, abs=1e-5)
    value, error = pmjp.estimate_log_likelihood(model, data, draw)
    assert abs(value - exact) < 4 * error
    with pytest.warns(pmjp.PmjpWarning, match="keep their last values"):
        assert pmjp.sample_paths(model, data, result, times=[1, 5], draws=8)["N"].shape == (4, 2, 2, 2)
    forget_all_but_programs()
    longer = pmjp.sample(model, data, draws=1100, checkpoint="saved", progress=False)
    np.testing.assert_array_equal(longer["posterior"]["level"][:, :1000], result["posterior"]["level"])


@slow
def test_a_stationary_start_uses_the_first_rows_label():
    model, data = problem(
        {"series": range(2), "time": 0, "X": [2, 9], "strain": ["wild", "mutant"]}, species={"X": 0}, stationary=True,
        covariates=["strain"], parameters_by={"strain": {"k": "gamma(2, 0.5)"}},
        reactions={"make": "0 -> X @ k", "lose": "X -> 0 @ X"},
    )  # fmt: skip
    params = {"k": {"wild": 1.5, "mutant": 8.0}}
    assert pmjp.log_likelihood(model, data, params) == pytest.approx(stats.poisson.logpmf([2, 9], [1.5, 8]).sum())
    for counts, mean in zip(pmjp.simulate(model, params, data=data, n=500)["X"].to_numpy().reshape(2, -1), (1.5, 8)):
        assert_mean(counts, mean)
