"""The check of fit: uniform ranks under a true model, and complaints about false ones."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjp_jax as pmjp
from experiments import check_of_fit
from pmjp_jax.analysis import goodness
from pmjp_jax.results import build_result

QUEUE = {"arrive": "0 -> X @ k", "die": "X -> 0 @ 0.7 * X"}
TRUTH = {"k": 4.0}


def checked(model, table, seed=0):
    """At the true parameters, which makes the ranks exactly uniform with no sampler."""
    data = pmjp.load_data(table, model)
    return pmjp.check_fit(model, data, build_result(model, data, {"k": np.full((4, 10), 4.0)}, {}, {}), seed)


def simulated(model, columns, seed, times=range(1, 7), n=50, data=None):
    table = pmjp.simulate(model, TRUTH, None if data else list(times), n=n, seed=seed, data=data).to_dataframe()
    return table[columns].dropna(how="all").reset_index()


def queue(law=None, species="poisson(3)", **parts):
    laws = {"y": law} if law else {}
    return pmjp.Model({"X": species}, {"k": "gamma(2, 1)"}, parts.pop("reactions", QUEUE), laws, start=0, **parts)


def noisy():
    return (model := queue("poisson(X)")), simulated(model, ["y"], 1)


def censored():
    model, table = noisy()
    return model, table.assign(y=[f"{y:.0f}" if y > 3 else "<=3" for y in table["y"]])


def totals_with_blanks():
    model = queue("binomial(count_since_report(die), 0.3)")
    design = pmjp.load_data({"time": range(1, 7), "y": [None, 0, 0, None, None, 0]}, model)
    return model, simulated(model, ["y"], 2, n=80, data=design)


def pulses_and_covariates():
    reactions = QUEUE | {"arrive": "0 -> X @ k * dose"}
    model = queue(reactions=reactions, covariates=["dose"], pulses={"cull": "X -> 0 @ binomial(X, 0.8)"}, species=3)
    design = {
        "time": [0, 1, 2, 2, 3, 4],
        "dose": [1, 3, 0.2, 0.2, 2, 2],
        "cull": [0, 1, 0, 1, 0, 0],
        "X": [3] + [None] * 5,
    }
    return model, simulated(model, ["X", "dose", "cull"], 3, data=pmjp.load_data(design, model))


def timed():
    model = queue("timed(die)", 2, reactions={"die": "X -> 0 @ k * X / 8"})
    return model, simulated(model, ["y"], 4, times=[1, 3], n=80)


def stationary():
    model = queue(species=0, stationary=True)
    return model, {"X": np.random.default_rng(5).poisson(4 / 0.7, 300)}


@pytest.mark.parametrize(
    "make",
    [
        noisy,
        timed,
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in (pulses_and_covariates, stationary, censored, totals_with_blanks)
        ),
    ],
)
def test_scores_are_standard_normal_under_the_true_model(make):
    check = checked(*make())
    assert len(check.readings) > 150 and stats.kstest(check.readings["score"], "norm").pvalue > 0.001
    assert not check.complaints


def test_a_slip_is_named_by_its_row():
    model, table = noisy()
    table.loc[77, "y"] = 45
    check = checked(model, table)
    assert check.worst["row"].iloc[0] == 77 and "row 77 ('y' is 45" in check.complaints[-1]


def test_counts_with_too_much_scatter():
    model, table = stationary()
    table["X"] = np.random.default_rng(0).negative_binomial(8, 8 / (8 + 4 / 0.7), 300)
    assert any("scatter more" in complaint for complaint in checked(model, table).complaints)


@pytest.mark.slow
@pytest.mark.parametrize("is_sorted", [False, True])
def test_new_cases_that_never_fall(is_sorted):
    model = queue("poisson(count(arrive))")
    table = simulated(model, ["y"], 2, times=range(1, 26), n=1)
    table["y"] = np.sort(table["y"]) if is_sorted else table["y"]
    with pytest.warns(pmjp.PmjpWarning, match="never falls") if is_sorted else contextlib.nullcontext():
        complaints = checked(model, table).complaints
    assert any("never fall" in complaint for complaint in complaints) == is_sorted


@pytest.mark.slow
def test_a_large_table_is_judged_in_part(monkeypatch):
    monkeypatch.setattr(goodness, "MOST_ROWS", 100)
    check = checked(*noisy())
    assert check.notes == ["It judged 100 of the 300 rows."] and len(check.readings) == 100


@pytest.mark.slow
def test_a_misfit_turns_the_report(tmp_path):
    model, table = check_of_fit.COLONY, pd.DataFrame(check_of_fit.overdispersed(0))
    data = pmjp.load_data(table, model)
    idata = pmjp.sample(model, data, progress=False)
    with pytest.warns(pmjp.PmjpWarning, match="does not fit.*row"):
        pmjp.write_report(model, data, idata, tmp_path / "report.html")
    assert '<div class="good">' not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_running_totals():
    assert check_of_fit.complaints(check_of_fit.OUTBREAK, check_of_fit.running_totals(0), 0)
