"""Priors by themselves, draws for other programs, and what ArviZ's own functions need."""

import io

import arviz
import numpy as np
import pandas as pd
import pytest
from problems import isomers, problem
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.cli import main
from pmjp_jax.display import rounded, summary_cells
from pmjp_jax.results import build_result

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
ARRIVALS = {"species": {"X": 0}, "parameters": {"k": "gamma(2, 1)"}, "reactions": {"arrive": "0 -> X @ k"}}


def test_the_prior_predictive_of_arrivals_is_negative_binomial(tmp_path):
    model, data = problem({"time": [0, 3], "X": [0, 40]}, derived={"wait": "1 / k"}, **ARRIVALS)
    pmjp.save_result(pmjp.sample_prior(model, data, draws=4000), tmp_path / "prior.nc")
    idata = pmjp.load_result(tmp_path / "prior.nc")
    assert stats.kstest(idata["prior"]["k"].values.ravel(), stats.gamma(2).cdf).pvalue > 0.001
    counts, law = idata["prior_predictive"]["X"].values[0, :, 1], stats.nbinom(2, 1 / 4)
    assert counts.dtype.kind == "i" and abs(counts.mean() - law.mean()) < 4 * law.std() / 4000**0.5
    assert np.allclose(idata["prior"]["wait"] * idata["prior"]["k"], 1)
    assert [part.fingerprint for part in pmjp.load_inputs(idata)] == [model.fingerprint, data.fingerprint]


def test_the_prior_command_says_when_the_priors_miss_the_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text('[species]\nX=0\n[parameters]\nk="gamma(2, 1)"\n[reactions]\na="0 -> X @ k"')
    (tmp_path / "t.csv").write_text("time,X\n0,0\n1,300\n2,600\n")
    assert main(["prior", "m.toml", "t.csv", "--report", "prior.html"]) == 0
    assert "do not expect these data" in capsys.readouterr().err
    assert '<div class="bad">' in (tmp_path / "prior.html").read_text()


def test_draws_for_r(tmp_path, capsys):
    model, data = problem({"time": [0, 1, 2], "X": [0, None, 4]}, **ARRIVALS)
    draws = np.random.default_rng(0).random((2, 3))
    pmjp.save_result(idata := build_result(model, data, {"k": draws}, {}, {}), tmp_path / "r.nc")
    assert idata["observed_data"]["X"].dtype.kind == "f" and main(["draws", str(tmp_path / "r.nc")]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert np.allclose(table.pop("k"), draws.ravel(), rtol=1e-12, atol=0)
    assert table.to_dict("list") == {".chain": [1, 1, 1, 2, 2, 2], ".iteration": [1, 2, 3] * 2, ".draw": [*range(1, 7)]}


@pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")
@pytest.mark.slow
def test_arviz_plots_energy_and_counts():
    import matplotlib

    matplotlib.use("agg")
    idata = pmjp.add_predictive(*isomers(), pmjp.sample(*isomers(), "nuts", draws=300, progress=False), prior=False)
    found = idata["sample_stats"]
    assert (found["energy"] >= -found["lp"] - 1e-9).mean() > 0.99 and (found["step_size"] > 0).all()
    assert (found["n_steps"] < 2 ** found["tree_depth"]).all()
    bfmi = arviz.bfmi(idata)
    assert (np.asarray(bfmi if isinstance(bfmi, np.ndarray) else bfmi["energy"]) > 0.5).all()
    arviz.plot_energy(idata)
    assert idata["observed_data"]["A"].dtype.kind == idata["posterior_predictive"]["A"].dtype.kind == "i"
    if hasattr(arviz, "plot_ppc_rootogram"):
        arviz.plot_ppc_rootogram(idata)


def test_digits_follow_the_monte_carlo_error():
    cases = [(1234.567, 30), (0.0196321, 3e-5), (5.0, 40), (1e-9 / 3, 1e-12), (1e6 + 0.123, 0.02)]
    assert [rounded(*case) for case in cases] == ["1230", "0.01963", "5.0", "3.33e-10", "1000000.12"]
    row = {"mean": 3.21234, "sd": 0.3, "2.5%": 2.62345, "50%": 3.2, "97.5%": 3.8, "ess_bulk": 40, "ess_tail": 40}
    assert summary_cells(row)[0] == "3.21" and summary_cells(row | {"ess_bulk": 4e5})[0] == "3.2123"


@pytest.mark.filterwarnings("error:Glyph")
def test_axes_show_the_calendar_and_labels_have_no_empty_boxes():
    dates = pd.date_range("2021-01-04", periods=30, freq="7D")
    name, laws = "感染者\U00013000", {"observations": {"感染者\U00013000": "exact(X)"}, "time_unit": "week"}
    model, data = problem({"date": dates, name: np.arange(30)}, **ARRIVALS, **laws)
    figure = pmjp.plots.plot_predictive(model, data, pmjp.sample_prior(model, data, draws=20))
    figure.savefig(io.BytesIO(), format="png")
    axes = figure.axes[0]
    ticks = {label.get_text(): place for label, place in zip(axes.get_xticklabels(), axes.get_xticks())}
    assert ticks["Mar"] == pytest.approx(8) and axes.get_title() == name
