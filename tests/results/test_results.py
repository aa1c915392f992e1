"""Results: their contents, their files and their diagnostics."""

import dataclasses
import datetime
import errno
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import signal

import pmjp_jax as pmjp
from pmjp_jax import results

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result_format_1.nc"
TABLES = {
    "species": {"X": "data"},
    "parameters": {"k": "gamma(2, 1)", "λ": 0.5},
    "reactions": {"arrive": "0 -> X @ k * dose", "leave": "X -> 0 @ λ * X"},
    "observations": {"new/day": "poisson(count(arrive))", "row": "normal(X, 1)"},
    "covariates": ["dose"],
    "start": "2020-03-01",
}
ROWS = {
    "series": ["a", "a", "a", "β", "β"],
    "date": [f"2020-03-0{day}T00:00+01:00" for day in (1, 2, 4, 1, 3)],
    "X": [3, 4, None, 0, 2],
    "new/day": [None, 2, 1, None, 3],
    "row": [2.5, None, None, None, 1.5],
    "dose": [1, 2, 2, 1, 1],
    "remark": [""] * 5,
}
DRAWS = np.linspace(1, 3, 20).reshape(2, 10)


def problem():
    model = pmjp.Model(**TABLES)
    return model, pmjp.load_data(pd.DataFrame(ROWS), model)


def result(draws=DRAWS, **stats):
    return results.build_result(*problem(), {"k": draws}, stats, {"method": "auto", "seed": 7, "exact": 1, "notes": ""})


def assert_holds_the_problem(idata):
    (model, data), (stored_model, stored_data) = problem(), results.load_inputs(idata)
    assert stored_model.fingerprint == model.fingerprint
    assert stored_data.fingerprint == data.fingerprint
    for field in dataclasses.fields(data):
        assert field.name == "series" or getattr(stored_data, field.name) == getattr(data, field.name)
    assert stored_data.zone == datetime.timezone(datetime.timedelta(hours=1))
    assert stored_data.series[1].rows.tolist() == data.series[1].rows.tolist()
    np.testing.assert_array_equal(results.posterior_draws(model, idata), DRAWS[..., None])
    assert idata.attrs["seed"] == idata["posterior"].attrs["seed"] == 7
    assert idata["sample_stats"]["accepted"].dtype == bool


def test_observed_data_runs_through_the_series():
    observed = result()["observed_data"]
    assert observed["series"].values.tolist() == ROWS["series"]
    assert observed["time"].values.tolist() == [0, 1, 3, 0, 2]
    np.testing.assert_array_equal(observed["new_day"], [np.nan, 2, 1, np.nan, 3])
    assert observed["row_"][0] == 2.5


@pytest.mark.parametrize("save", [pmjp.save_result, lambda idata, path: idata.to_netcdf(str(path))])
def test_a_saved_result_holds_its_model_and_data(tmp_path, save):
    idata = result(accepted=DRAWS > 2)
    save(idata, tmp_path / "out.nc")
    loaded = pmjp.load_result(tmp_path / "out.nc")
    assert type(loaded) is type(idata)
    save(loaded, tmp_path / "out.nc")
    assert_holds_the_problem(pmjp.load_result(tmp_path / "out.nc"))


def test_format_1_still_opens():
    assert_holds_the_problem(pmjp.load_result(FIXTURE))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_reads_a_saved_result():
    import arviz

    assert list(arviz.summary(arviz.from_netcdf(str(FIXTURE))).index) == ["k"]


def test_add_group_replaces_in_place():
    idata = result()
    for value in (1.0, 2.0):
        results.add_group(idata, "prior", xr.Dataset({"k": (("chain", "draw"), [[value]])}))
    assert idata["prior"]["k"].item() == 2


def test_a_result_from_another_model_is_refused():
    other = pmjp.Model(**TABLES | {"parameters": {"k": "gamma(3, 1)", "λ": 0.5}})
    idata = result()
    with pytest.raises(pmjp.PmjpError, match="another model: they differ in parameters"):
        results.posterior_draws(other, idata)
    results.add_group(idata, "posterior", xr.Dataset({"k": (("draw", "chain"), DRAWS.T)}))
    np.testing.assert_array_equal(results.posterior_draws(other, idata)[..., 0], DRAWS)
    results.add_group(idata, "posterior", xr.Dataset({"rate": (("chain", "draw"), DRAWS)}))
    with pytest.raises(pmjp.PmjpError, match=r"another model.*'k'"):
        results.posterior_draws(other, idata)


def test_a_model_with_functions_cannot_be_rebuilt():
    model = pmjp.Model(**TABLES | {"parameters": {"k": pmjp.Prior(lambda x: -x), "λ": 0.5}})
    with pytest.raises(pmjp.PmjpError, match="JAX functions"):
        results.load_inputs(results.build_result(model, problem()[1], {"k": DRAWS}, {}, {}))


def test_files_that_are_not_results_are_refused(tmp_path):
    newer = result()
    newer["posterior"].attrs["pmjp_format"] = results.contents.FORMAT + 1
    pmjp.save_result(newer, tmp_path / "newer")
    xr.Dataset({"x": ("y", [1])}).to_netcdf(tmp_path / "foreign", engine="h5netcdf")
    (tmp_path / "cut").write_bytes(FIXTURE.read_bytes()[:9000])
    (tmp_path / "text").write_text("time,X\n")
    messages = {
        "newer": "Upgrade",
        "foreign": "not a result",
        "cut": "damaged",
        "text": "not a net",
        "no": "Cannot read",
    }
    for name, message in messages.items():
        with pytest.raises(pmjp.PmjpError, match=message):
            pmjp.load_result(tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "out.nc").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(pmjp.PmjpError, match="No space left"):
        pmjp.save_result(result(), tmp_path / "out.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_check_writable_leaves_no_trace(tmp_path):
    results.check_writable(tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())
    for path, message in ((tmp_path, "names a folder"), (tmp_path / "no" / "out.nc", "no folder")):
        with pytest.raises(pmjp.PmjpError, match=message):
            results.check_writable(path)


def noise(chains=4, draws=1000):
    return np.random.default_rng(0).normal(size=(chains, draws))


def independence_chains(chains, draws):
    """Metropolis-Hastings for a standard normal, proposing from a normal three times as wide."""
    generator = np.random.default_rng(0)
    values = generator.normal(size=(draws, chains))
    for step in range(1, draws):
        old, new = values[step - 1], 3 * generator.normal(size=chains)
        values[step] = np.where(np.log(generator.random(chains)) < (old**2 - new**2) * 4 / 9, new, old)
    return values.T


def test_summary_of_an_autoregression():
    draws = 5 + signal.lfilter([0.75**0.5], [1, -0.5], noise(4, 20_000))
    table = pmjp.summary(result(draws))
    assert list(table.columns) == ["mean", "sd", "2.5%", "50%", "97.5%", "ess_bulk", "ess_tail", "r_hat"]
    np.testing.assert_allclose(table.loc["k"].iloc[:5], [5, 1, 3.04, 5, 6.96], atol=0.06)
    assert table.loc["k", "ess_bulk"] == pytest.approx(80_000 / 3, rel=0.1)
    assert table.loc["k", "r_hat"] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize("shape", [(4, 1000), (1, 4000), (1024, 1000)])
def test_no_alarm_on_a_healthy_independence_sampler(shape):
    draws = independence_chains(*shape)
    assert results.convergence_problems(result(draws, diverging=np.zeros(shape, bool))) == []


def stuck():
    draws = noise()
    draws[2, 300:450] = 0.1
    return draws


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (noise() + np.array([[0], [0], [0], [1]]), "chains disagree about k"),
        (noise(1) + np.linspace(0, 2, 1000), "chains disagree about k"),
        (noise(4, 50), "too few effective draws of k"),
        (stuck(), "Chain 2 stuck at one value for 150 of its 1000 draws"),
        (np.ones((4, 100)), "all the same"),
        (np.arange(4.0)[:, None] + np.zeros(100), "3 more did likewise"),
        (noise(1, 1), "cannot be judged"),
        (noise(1, 8), "too few"),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_each_problem_is_put_in_words(draws, message):
    idata = result(draws)
    assert message in " ".join(results.convergence_problems(idata))
    assert pmjp.summary(idata).loc["k", "mean"] == pytest.approx(draws.mean())


def test_divergences_are_counted():
    (found,) = results.convergence_problems(result(noise(), diverging=np.eye(4, 1000, dtype=bool)))
    assert found.startswith("4 of the trajectories diverged")


def test_a_saturated_tree_is_reported_unless_it_is_rare():
    (found,) = results.convergence_problems(result(noise(), reached_max_treedepth=noise() > 0))
    assert "of the trajectories were cut short" in found and "tighten its prior" in found
    assert not results.convergence_problems(result(noise(), reached_max_treedepth=np.eye(4, 1000, dtype=bool)))
