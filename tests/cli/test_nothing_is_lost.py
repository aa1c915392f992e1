"""Outputs and interrupts, with real processes, signals and folders."""

import inspect
import os
import shutil
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import pmjp_jax as pmjp
from pmjp_jax.cli import main, sampling
from pmjp_jax.results import group_of, load_inputs
from pmjp_jax.sampling.checkpoint import sole_use

MODEL = '[species]\nX = "data"\n[parameters]\nk = "gamma(2, 2)"\n[reactions]\ndie = "X -> 0 @ k * X"\n'
COMMAND = [sys.executable, "-m", "pmjp_jax"]
pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses /dev/full and POSIX signals")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("problem")
    (folder / "m.toml").write_text(MODEL)
    (folder / "d.csv").write_text("time,X\n0,9\n1,4\n2,1\n")
    return [str(folder / "m.toml"), str(folder / "d.csv")]


@pytest.fixture(scope="module")
def problem(files):
    model = pmjp.load_model(files[0])
    data = pmjp.load_data(files[1], model)
    return model, data, pmjp.sample(model, data, progress=False)


def test_a_result_opens_under_a_read_only_home(problem, tmp_path):
    pmjp.save_result(problem[2], tmp_path / "r.nc")
    (home := tmp_path / "home").mkdir(mode=0o555)
    # The superuser writes anywhere, unless it gives that power up.
    powerless = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    if (powerless and not shutil.which("setpriv")) or not subprocess.run([*powerless, "mkdir", home / "x"]).returncode:
        home = tmp_path / "r.nc" / "home"  # below a file, where nobody can write
        powerless = []
    env = {key: value for key, value in os.environ.items() if not key.startswith(("XDG", "MPL"))} | {"HOME": str(home)}
    done = subprocess.run([*powerless, *COMMAND, "summary", tmp_path / "r.nc"], env=env, capture_output=True, text=True)
    assert done.returncode == 0 and "ess_bulk" in done.stdout, done.stderr


def test_ctrl_c_while_compiling_ends_cleanly(files):
    env = os.environ | {"JAX_LOG_COMPILES": "1"}
    with subprocess.Popen(
        [*COMMAND, "sample", *files, "--no-cache"], env=env, stderr=subprocess.PIPE, text=True
    ) as run:
        next(line for line in run.stderr if "MLIR" in line)
        time.sleep(0.02)
        run.send_signal(signal.SIGINT)
        said = run.stderr.read()
    assert run.returncode == 130 and "Interrupted" in said and "Traceback" not in said


def test_a_second_run_in_one_checkpoint_folder_is_refused(problem, files, tmp_path):
    with sole_use(tmp_path):
        done = subprocess.run([*COMMAND, "sample", *files, "--checkpoint", tmp_path], capture_output=True, text=True)
    assert done.returncode == 2 and "Another run is using" in done.stderr
    assert group_of(pmjp.sample(*problem[:2], progress=False, checkpoint=tmp_path), "posterior").sizes["draw"] == 1000


def test_the_draws_are_saved_whatever_fails_afterwards(problem, files, tmp_path, monkeypatch):
    def fail(*_):
        raise RuntimeError("broken")

    for name in ("audit", "convergence_problems"):
        monkeypatch.setattr(f"pmjp_jax.sampling.sample.{name}", fail)
    monkeypatch.setattr(sampling, "summary", fail)
    with pytest.raises(RuntimeError):
        main(["sample", *files, "--no-cache", "-o", str(tmp_path / "r.nc")])
    saved = group_of(pmjp.load_result(tmp_path / "r.nc"), "posterior")
    assert saved["k"].equals(group_of(problem[2], "posterior")["k"]) and "could not be audited" in saved.attrs["notes"]


def test_a_damaged_result_is_refused(problem, tmp_path):
    pmjp.save_result(problem[2], path := tmp_path / "r.nc")
    content = path.read_bytes()
    for start in np.linspace(0, len(content) - 512, 100).astype(int):
        path.write_bytes(damaged := content[:start] + bytes(512) + content[start + 512 :])
        if damaged != content:
            with pytest.raises(pmjp.PmjpError, match="damaged"):
                pmjp.load_result(path)


def test_other_readers_have_checksums_and_may_edit_a_result(problem, tmp_path):
    pmjp.save_result(problem[2], path := tmp_path / "r.nc")
    with h5py.File(path, "r+") as file:
        assert file["posterior/k"].fletcher32
        file.attrs["remark"] = "edited"
    assert pmjp.load_result(path).attrs["remark"] == "edited"


def test_a_result_keeps_the_gaps_of_a_running_total(tmp_path):
    model = pmjp.Model({"X": 0}, {"k": "gamma(2, 1)"}, {"come": "0 -> X @ k"}, {"y": "exact(count(come))"}, 0)
    data = pmjp.load_data({"time": [1, 2, 3], "y": [2, None, 9]}, model, cumulative="y")
    pmjp.save_result(pmjp.sample(model, data, progress=False), tmp_path / "r.nc")
    result = pmjp.load_result(tmp_path / "r.nc")
    assert load_inputs(result)[1].fingerprint == data.fingerprint
    row = pmjp.summary(result).loc["k"]
    assert abs(row["mean"] - 11 / 4) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])


def test_an_extension_that_belies_the_format_is_warned_of(problem, tmp_path):
    with pytest.warns(pmjp.PmjpWarning, match=r"draws.csv is written as netCDF"):
        pmjp.save_result(problem[2], tmp_path / "draws.csv")
    assert pmjp.summary(pmjp.load_result(tmp_path / "draws.csv")).equals(pmjp.summary(problem[2]))


def test_standard_output_is_appended_to(problem, tmp_path):
    pmjp.save_result(problem[2], tmp_path / "r.nc")
    (log := tmp_path / "log").write_text("earlier\n")
    with log.open("a") as stream:
        subprocess.run([*COMMAND, "summary", tmp_path / "r.nc", "-o", "/dev/stdout"], stdout=stream, check=True)
    assert log.read_text().startswith("earlier\n") and "parameter,mean" in log.read_text()


def test_a_full_disk_and_a_closed_pipe_give_a_message(files):
    reader, writer = os.pipe()
    os.close(reader)
    with open("/dev/full", "w") as full, open(writer, "w") as closed:
        for stream, status, words in ((full, 2, "No space left"), (closed, 141, "closed the pipe")):
            done = subprocess.run(
                [*COMMAND, "check", *files, "--table"], stdout=stream, stderr=subprocess.PIPE, text=True
            )
            assert done.returncode == status and words in done.stderr and "Traceback" not in done.stderr


def test_check_prints_a_table_from_standard_input(files):
    arguments = ["check", files[0], "-", "--table", "--time-column", "year,week", "--series-column", "site"]
    table = "site,year,week,X\na,2021,1,3\na,2020,52,5\n"
    done = subprocess.run([*COMMAND, *arguments], input=table, capture_output=True, text=True)
    assert done.stdout == "series,time,X\na,0,5\na,14,3\n"


def test_loglik_names_the_row_that_is_impossible(tmp_path, capsys):
    (tmp_path / "m.toml").write_text(MODEL.replace('"data"', "5") + '[observations]\ny = "binomial(X, 1 / k)"\n')
    (tmp_path / "d.csv").write_text("time,y\n0,5\n1,2\n2,3\n3,1\n")
    assert main(["loglik", str(tmp_path / "m.toml"), str(tmp_path / "d.csv"), "--at", "k=1", "--no-cache"]) == 0
    said = capsys.readouterr()
    assert said.out == "-inf\n" and "row 4 (time 2)" in said.err


@pytest.mark.parametrize(
    "name", [name for name in pmjp.__all__ if name.islower() and inspect.isfunction(getattr(pmjp, name))]
)
def test_an_argument_of_the_wrong_kind_gets_our_own_error(name, problem, tmp_path):
    model, data, idata = problem
    right = {"model": model, "data": data, "idata": idata, "params": {"k": 1.0}, "path": tmp_path / "x", "source": {}}
    right |= {"groups": {"one": data}, "by": "site"}
    names = [key for key in inspect.signature(getattr(pmjp, name)).parameters if key in right]
    for key in names:
        for wrong in (x for x in (model, data, idata, 1.5, [1.5], "text") if type(x) is not type(right[key])):
            if not (key in ("path", "source") and isinstance(wrong, str)):
                with pytest.raises(pmjp.PmjpError):
                    getattr(pmjp, name)(**{other: right[other] for other in names} | {key: wrong})


@pytest.mark.slow
def test_the_setting_of_threefry_changes_no_draw(problem):
    import jax

    with jax.threefry_partitionable(False):
        again = pmjp.sample(*problem[:2], progress=False)
        estimate = pmjp.estimate_log_likelihood(*problem[:2], {"k": 1.0})
    assert group_of(again, "posterior")["k"].equals(group_of(problem[2], "posterior")["k"])
    assert estimate == pmjp.estimate_log_likelihood(*problem[:2], {"k": 1.0})
