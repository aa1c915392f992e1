"""The command line, as a user meets it."""

import io
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax import cli
from pmjp_jax.cli import arguments, cache, cluster, inputs
from pmjp_jax.examples import EXAMPLES, example_files
from pmjp_jax.results import build_result

# Ten arrivals in two units of time: the posterior of k is gamma(12, 3).
MODEL = '[species]\nX = 0\n[parameters]\nk = "gamma(2, 1)"\n[reactions]\narrive = "0 -> X @ k"\n'
DATA = "time,X,[bold]note\n0,0,a\n2,10,b\n"
FILES = "model.toml data.csv"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PMJP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("PMJP_NO_CACHE", "1")
    monkeypatch.setenv("PYTHONPATH", str(Path(pmjp.__file__).parent.parent))
    Path("model.toml").write_text(MODEL)
    Path("data.csv").write_text(DATA)


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        try:
            returned = cli.main(line.split())
        except SystemExit as stop:
            returned = stop.code
        output = capsys.readouterr()
        assert returned == status, output.err
        return output

    return run


def launch(line, *flags):
    command = [sys.executable, *flags, "-m", "pmjp_jax", *line.split()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(*processes, status=0):
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [status] * len(processes), outputs
    return outputs


def read_csv(text):
    return pd.read_csv(io.StringIO(text))


def read_table(text):
    return pd.read_csv(io.StringIO(text), sep=r"\s+", index_col=0)


def exact_result(draws=1000, **attrs):
    model = pmjp.load_model("model.toml")
    posterior = {"k": np.random.default_rng(0).gamma(12, 1 / 3, (4, draws))}
    return build_result(model, pmjp.load_data("data.csv", model), posterior, {}, attrs)


def test_help_imports_nothing_heavy():
    ((out, imports),) = finish(launch("--help", "-X", "importtime"))
    assert "simulate" in out
    assert not {"jax", "numpy", "pandas"} & {line.split("|")[-1].strip() for line in imports.splitlines()}


def test_the_docs_name_every_command_and_flag(run):
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text(encoding="utf-8")
    for command, *_ in arguments._COMMANDS:
        assert f"pmjp {command}" in page
        flags = {word.strip("[](),;") for word in run(f"{command} --help").out.split() if word.startswith("--")}
        assert not [flag for flag in flags if flag not in page]


def test_loglik_prints_the_number_alone(run):
    output = run(f"loglik {FILES} --at k=3")
    assert float(output.out) == pytest.approx(stats.poisson.logpmf(10, 6), abs=1e-6)
    assert "Used the columns time, X; ignored [bold]note" in output.err


def test_fit(run):
    table, footer = run(f"fit {FILES}").out.split("\n\n")
    np.testing.assert_allclose(read_table(table).loc["k"], [5, 10**0.5 / 2], rtol=0.01)
    assert "converged: yes" in footer


def test_check_says_how_the_files_were_read(run):
    out = " ".join(run(f"check {FILES}").out.split())
    for words in (
        "k ~ gamma(2, 1)",
        "ignored [bold]note",
        "2 readings, from 0 to 10",
        "hidden species none",
        "seconds, with warm-up",
    ):
        assert words in out


def test_sample_prints_and_saves(run):
    output = run(f"sample {FILES} -o out.nc --seed 3 --no-progress --predictive --log-likelihood")
    row = read_table(output.out).loc["k"]
    assert row["mean"] == pytest.approx(4, abs=4.5 * row["sd"] / row["ess_bulk"] ** 0.5)
    saved = pmjp.load_result("out.nc")
    assert saved.attrs["seed"] == 3
    assert all(group in saved for group in ("log_likelihood", "prior_predictive", "posterior_predictive"))
    assert run("summary out.nc").out == output.out


def test_an_interrupted_run_is_saved(run, monkeypatch):
    monkeypatch.setattr("pmjp_jax.sampling.sample.sample", lambda *_, **__: exact_result(30, interrupted=1))
    run(f"sample {FILES} -o out.nc", status=130)
    assert pmjp.load_result("out.nc")["posterior"].sizes["draw"] == 30


def test_summary_repeats_the_warnings_briefly(run):
    pmjp.save_result(exact_result(20), "out.nc")
    output = run("summary out.nc -o table.csv")
    assert "warning: There are too few effective draws of k" in output.err and ".py" not in output.err
    saved = pd.read_csv("table.csv")["mean"][0]
    assert saved == pytest.approx(exact_result(20)["posterior"]["k"].mean().item(), rel=1e-12)
    assert read_table(output.out)["mean"]["k"] == round(saved, 1)


def test_paths_from_a_saved_result_alone(run):
    pmjp.save_result(exact_result(), "out.nc")
    os.remove("model.toml"), os.remove("data.csv")
    paths = read_csv(run("paths out.nc --times 0:2 --draws 40 --firings").out)
    assert list(paths) == ["chain", "draw", "series", "time", "X", "firings_arrive"] and len(paths) == 120
    assert (paths["X"][paths["time"] == 2] == 10).all()
    bands = read_csv(run("paths out.nc --times 1,3 --quantiles").out)
    assert (abs(bands["mean"] - [5, 14]) < 4.5 * np.sqrt(np.array([2.5, 4 + 4 / 3]) / 1000)).all()
    events = read_csv(run("paths out.nc --events --draws 4").out)
    assert events["X"].tolist() == list(range(11)) * 4
    assert events["reaction"].fillna("").tolist() == ["", *["arrive"] * 10] * 4
    assert "before" in run("paths out.nc --times=-1,1", status=2).err


def test_compare_ranks_by_evidence(run):
    Path("fixed.toml").write_text(MODEL.replace('"gamma(2, 1)"', "5"))
    table = read_table(run("compare data.csv model.toml fixed.toml --no-progress").out)
    assert list(table.index) == ["fixed.toml", "model.toml"]
    expected = np.array([stats.poisson.pmf(10, 10), stats.nbinom.pmf(10, 2, 1 / 3)])
    np.testing.assert_allclose(table["log_evidence"], np.log(expected), atol=0.1)
    np.testing.assert_allclose(table["probability"], expected / expected.sum(), atol=0.03)


def test_compare_refuses_models_of_different_data(run):
    Path("data.csv").write_text("time,X,Y\n0,0,1\n2,10,1\n")
    for name, species in (("more", "X = 0\nY = 1"), ("given", 'X = "data"'), ("unknown", 'X = "poisson(1)"')):
        Path(f"{name}.toml").write_text(MODEL.replace("X = 0", species))
    assert "more.toml explains X, Y" in run("compare data.csv model.toml more.toml", status=2).err
    assert "first value of 'X' as given" in run("compare data.csv unknown.toml given.toml", status=2).err


def test_simulate_writes_a_table_that_reads_back(run):
    run("simulate model.toml --at k=4 --times 0:1:0.1 -n 3 --seed 5 -o out.csv")
    model = pmjp.load_model("model.toml")
    expected = pmjp.simulate(model, {"k": 4}, np.arange(11) / 10, n=3, seed=5)
    for series, counts in zip(pmjp.load_data("out.csv", model).series, expected["X"], strict=True):
        np.testing.assert_array_equal(series.times, expected["time"])
        np.testing.assert_array_equal(series.readings[:, 0], counts)


def test_simulate_keeps_dates_and_makes_labels_text(run):
    Path("model.toml").write_text(MODEL + '[observations]\n"@seen" = "exact(X - 1)"')
    Path("plan.csv").write_text("series;date\n=1+1;01/03/2020\n=1+1;04/03/2020\n-2;02/03/2020\n")
    lines = run("simulate model.toml --at k=0 --data plan.csv --date-format %d/%m/%Y").out.splitlines()
    assert lines == ["series,time,X,'@seen", "-2,2020-03-02,0,-1", "'=1+1,2020-03-01,0,-1", "'=1+1,2020-03-04,0,-1"]


def test_control_characters_do_not_reach_the_terminal(capsys):
    cli.console.tell("a\x1b[2Jb")
    cli.console.print_table([["\x07λ", 1]])
    assert capsys.readouterr() == ("\\x07λ  1\n", "a\\x1b[2Jb\n")


@pytest.mark.parametrize(
    ("text", "times"), [("0:2", [0, 1, 2]), ("0:1:0.4", [0, 0.4, 0.8]), ("3,1", [1, 3]), ("-1:0:0.5", [-1, -0.5, 0])]
)
def test_times(text, times):
    assert inputs.parse_times(text, None).tolist() == times


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("smaple", "invalid choice"),
        ("sample absent.toml data.csv", "absent.toml"),
        (f"sample {FILES} --draws 0", "at least 1"),
        (f"sample {FILES} -o no/out.nc", "no folder"),
        (f"sample {FILES} --report data.csv", "already reads or writes"),
        (f"sample {FILES} --predictive", "-o"),
        (f"sample {FILES} --limit X=2.5", "whole number"),
        (f"sample {FILES} --processes 2", "--distributed"),
        (f"sample {FILES} --max-file-size 10", "--max-file-size"),
        (f"loglik {FILES}", "No value was given for k"),
        (f"loglik {FILES} --at k", "NAME=NUMBER"),
        (f"loglik {FILES} --at k=1 --at k=2", "twice"),
        (f"loglik {FILES} --at K=1", "Did you mean 'k'"),
        ("simulate model.toml --at k=1", "--times"),
        ("simulate model.toml --at k=1 --times 0:nan", "FIRST:LAST:STEP"),
        ("simulate model.toml --at k=1 --times 0:5:0", "positive"),
        ("simulate model.toml --at k=1 --times 0:1e300", "longer step"),
        ("simulate model.toml --at k=1000 --times 0,1 --max-jumps 100", "reaction 'arrive'"),
        ("summary data.csv", "not a netCDF result"),
        ("compare data.csv model.toml", "two different models"),
    ],
)
def test_a_mistake_is_one_short_message(run, line, message):
    output = run(line, status=2)
    assert output.out == ""
    assert output.err.splitlines()[-1].startswith("error: ") and message in output.err.splitlines()[-1]


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples_can_be_copied_and_read(run, name):
    run(f"demo {name} --copy-to mine")
    data = pmjp.load_data(f"mine/{name}.csv", pmjp.load_model(f"mine/{name}.toml"))
    assert data.columns and not data.ignored
    Path(f"mine/{name}.toml").write_text("edited")
    assert "already exists" in run(f"demo {name} --copy-to mine", status=2).err
    assert example_files(name)[0].read_text() != Path(f"mine/{name}.toml").read_text() == "edited"


@pytest.mark.slow
def test_the_demo_finds_the_published_rates_and_writes_a_report(run):
    output = run("demo --no-progress")
    np.testing.assert_allclose(read_table(output.out)["mean"], [0.01985, 3.242, 1.56], rtol=0.02)
    assert str(Path("pmjp-eyam.html").absolute()) in output.err and "warning" not in output.err
    assert Path("pmjp-eyam.html").read_text(encoding="utf-8").count("<img") == 6


@pytest.mark.slow
def test_the_town_is_fitted_by_particles(run):
    output = run("demo town")
    table = read_table(output.out)
    assert (np.abs(table["mean"] - [2, 0.2, 0.4]) < 2 * table["sd"]).all()
    assert "engine: particles" in output.err and "warning" not in output.err
    assert Path("pmjp-town.html").read_text(encoding="utf-8").count("<img") == 6
    run("demo town --copy-to .")
    assert re.search("engine +particles, because", run("check town.toml town.csv").out)
    value, error = map(
        float, run("loglik town.toml town.csv --at R0=2,recovery=0.2,reporting=0.4 --estimate").out.split()
    )
    assert error <= 0.05 and -96 < value < -92


def test_the_cache_is_filled_then_read_and_is_harmless_when_unwritable(monkeypatch):
    line = "simulate model.toml --at k=4 --times 0:3"
    monkeypatch.delenv("PMJP_NO_CACHE")
    first = finish(launch(line))
    kept = {path: path.stat().st_mtime_ns for path in cache.cache_folder().glob("*-cache")}
    assert kept and first[0][1] == ""
    assert finish(launch(line)) == first
    assert {path: path.stat().st_mtime_ns for path in cache.cache_folder().glob("*-cache")} == kept
    monkeypatch.setenv("PMJP_CACHE_DIR", "data.csv")
    assert finish(launch(line)) == first


def test_the_cache_can_be_turned_off(run, monkeypatch):
    run("simulate model.toml --at k=4 --times 0:3")
    monkeypatch.delenv("PMJP_NO_CACHE")
    run("simulate model.toml --at k=4 --times 0:3 --no-cache")
    assert not Path("cache").exists()


def test_the_cache_sheds_its_oldest_programs(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "other"]):
        Path(name).write_bytes(bytes(100))
        os.utime(name, (1000 - age, 1000 - age))
    cache.drop_oldest(tmp_path, 150)
    assert [Path(name).exists() for name in ("new-cache", "old-cache", "other")] == [True, False, True]


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "[::1]", "node1"])
def test_a_loopback_coordinator_listens_nowhere_else(host):
    line = f"sample {FILES} --distributed --coordinator {host}:9 --processes 2 --process-id 1"
    settings = cluster.connection_settings(arguments.build_parser().parse_args(line.split()))
    assert settings.get("coordinator_bind_address") == (None if host == "node1" else f"{host}:9")
    assert settings.get("cluster_detection_method") == (None if host == "node1" else "deactivate")


def two_processes(flags, status):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = f"sample {FILES} {flags} --distributed --coordinator 127.0.0.1:{port} --processes 2 --process-id"
    return finish(launch(f"{line} 0"), launch(f"{line} 1"), status=status)


def test_one_process_that_cannot_write_stops_them_all():
    leader, other = two_processes("-o no/out.nc", status=2)
    assert leader[0] == other[0] == ""
    assert "no folder" in leader[1] and "Process 0 has stopped" in other[1]


@pytest.mark.slow
def test_only_process_0_prints_and_writes():
    leader, other = two_processes("-o out.nc --report out.html --log-likelihood --predictive", status=0)
    assert list(read_table(leader[0]).index) == ["k"]
    assert other[0] == "" and "Read" not in other[1]
    assert all(group in pmjp.load_result("out.nc") for group in ("log_likelihood", "posterior_predictive"))
    assert "<img" in Path("out.html").read_text(encoding="utf-8")
