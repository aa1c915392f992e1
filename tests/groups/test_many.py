"""One model on many data sets."""

import io
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax.cli import main
from pmjp_jax.groups import sampling, workers

TEXT = """
[species]
X = 0
[parameters]
k = "gamma(2, 1)"
[reactions]
arrive = "0 -> X @ k"
"""
TOTALS = {"a": 13, "b/1": 4, "B/1": 30}


def table(totals=TOTALS):
    rows = [(label, time, count) for label, total in totals.items() for time, count in ((0, 0), (3, total))]
    return pd.DataFrame(rows, columns=["gene", "time", "X"])


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.toml").write_text(TEXT)
    return pmjp.load_model("m.toml")


def test_each_group_has_its_own_posterior_and_one_that_fails_stops_no_other(model):
    groups = pmjp.load_groups(table(TOTALS | {"bad": -2}), model, "gene")
    with pytest.warns(pmjp.PmjpWarning, match="1 of 4 groups failed: 'bad'"):
        results = pmjp.sample_many(model, groups, progress=False)
    assert list(results) == list(groups) and isinstance(results["bad"], pmjp.DataError)
    for label, total in TOTALS.items():
        found, truth = pmjp.summary(results[label]).loc["k"], stats.gamma(2 + total, scale=1 / 4)
        assert abs(found["mean"] - truth.mean()) < 4 * truth.std() / found["ess_bulk"] ** 0.5


@pytest.mark.slow
def test_workers_give_the_draws_of_sample(model):
    groups = dict(pmjp.load_groups(table(), model, "gene"))
    with pytest.warns(pmjp.PmjpWarning, match="3 of 3 groups gave warnings"):
        results = pmjp.sample_many(model, groups, draws=50, seed=3, progress=False, workers=2)
    with pytest.warns(pmjp.PmjpWarning, match="too few"):
        alone = pmjp.sample(model, groups["a"], draws=50, seed=3, progress=False)
    assert np.allclose(results["a"]["posterior"]["k"], alone["posterior"]["k"])
    assert "too few" in results["a"].attrs["warnings"]


def test_fit_many(model):
    groups = dict(pmjp.load_groups(table(), model, "gene")) | {7: "not a table"}
    with pytest.warns(pmjp.PmjpWarning, match="1 of 4 groups failed"):
        found = pmjp.fit_many(model, groups, progress=False)
    totals = np.array(list(TOTALS.values()))
    assert np.allclose(found.loc[list(TOTALS), ["k", "k_se"]].T, [totals / 3, totals**0.5 / 3], rtol=1e-3)
    assert found["converged"].tolist() == [True] * 3 + [False] and found.loc[7, "error"] and np.isnan(found.loc[7, "k"])


def test_a_folder_keeps_finished_groups_and_never_mixes_runs(model, monkeypatch, capsys):
    table().to_csv("t.csv", index=False)
    command = ["sample", "m.toml", "t.csv", "--by", "gene", "-o", "out", "--no-progress"]
    assert main(command) == 0
    first = pd.read_csv("out/summary.csv")
    assert first["file"].str.casefold().nunique() == 3 and first.set_index("gene").loc["a", "file"] == "a.nc"
    os.remove("out/a.nc")
    sampled, real = [], sampling.sample
    monkeypatch.setattr(sampling, "sample", lambda *given, **named: sampled.append(1) or real(*given, **named))
    assert main(command) == 0 and len(sampled) == 1
    pd.testing.assert_frame_equal(pd.read_csv("out/summary.csv"), first)

    table(TOTALS | {"a": 14}).to_csv("t.csv", index=False)
    assert main(command) == 1 and "other data" in capsys.readouterr().err
    assert main([*command, "--seed", "1"]) == 2 and len(sampled) == 1
    assert main(["fit", "m.toml", "t.csv", "--by", "gene"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index("gene").loc["a", "k"] == pytest.approx(
        14 / 3, 1e-3
    )


def test_a_mistake_that_every_group_would_meet_is_raised_at_once(model):
    groups = pmjp.load_groups(table(), model, "gene")
    for options in ({"method": "fast"}, {"draws": 0}, {"checkpoint": "x"}, {"stoping": "paper"}, {"workers": 0}):
        with pytest.raises(pmjp.PmjpError):
            pmjp.sample_many(model, groups, **options)
    for column in ("X", "genes"):
        with pytest.raises(pmjp.DataError):
            pmjp.load_groups(table(), model, column)


@pytest.mark.slow
def test_a_worker_that_dies_costs_one_group():
    outcomes = dict(
        workers.run_each(lambda label: os._exit if label == "a" else abs, {"a": 1, "b": -2, "c": -3}, "abc", 2, "")
    )
    assert outcomes["a"].has_failed and [outcomes[label].value for label in "bc"] == [2, 3]


@pytest.mark.slow
def test_a_killed_run_goes_on(model):
    table({f"g{n}": n for n in range(1, 13)}).to_csv("t.csv", index=False)
    command = [sys.executable, "-m", "pmjp_jax", "sample", "m.toml", "t.csv", "--by", "gene", "-o", "out"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as run:
        while not os.path.exists("out/g2.nc"):
            assert run.poll() is None
            time.sleep(0.1)
        run.send_signal(signal.SIGKILL)
        run.communicate(timeout=30)  # the workers hold the pipe, so they have gone too
    written = os.stat("out/g2.nc").st_mtime_ns
    subprocess.run(command, check=True)
    assert os.stat("out/g2.nc").st_mtime_ns == written and len(pd.read_csv("out/summary.csv")) == 12
