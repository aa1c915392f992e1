import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from problems import isomers, queue

import pmjp_jax as pmjp
from pmjp_jax.sampling import checkpoint, driver

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")
TESTS = Path(__file__).parents[1]


def run(folder=None, **options):
    return pmjp.sample(*isomers(), **{"draws": 100, "progress": False, "checkpoint": folder} | options)


def assert_same_draws(a, b):
    for name in ("on", "off"):
        np.testing.assert_array_equal(a["posterior"][name], b["posterior"][name])


def stored_iteration(folder):
    with np.load(folder / "checkpoint.npz") as archive:
        return json.loads(str(archive["header"]))["iteration"]


@pytest.mark.parametrize("method", ["auto", "roulette_mh", pytest.param("gibbs", marks=pytest.mark.slow)])
def test_more_draws_extend_a_finished_run(tmp_path, method, monkeypatch):
    monkeypatch.setattr("pmjp_jax.warm_up.budgets.RESTARTS", 0)  # an audit of so few draws may call for one by chance
    run(tmp_path, method=method, draws=30)
    assert_same_draws(run(tmp_path, method=method), run(method=method))
    assert_same_draws(run(tmp_path, method=method, draws=10), run(method=method, draws=10))


@pytest.mark.slow
def test_resuming_after_a_kill(tmp_path):
    script = (
        "import time, pmjp_jax as pmjp, problems\n"
        "from pmjp_jax.sampling import checkpoint, driver\n"
        "checkpoint._SECONDS, driver._CHUNK_SECONDS = 0.0, 1e-4\n"
        f"pmjp.sample(*problems.isomers(), draws=50_000, progress=False, checkpoint={str(tmp_path)!r})"
    )
    paths = os.pathsep.join([str(TESTS), str(TESTS.parent)])
    process = subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": paths})
    try:
        while not ((tmp_path / "checkpoint.npz").exists() and stored_iteration(tmp_path) > 100):
            assert process.poll() is None
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    assert stored_iteration(tmp_path) < 50_000
    assert_same_draws(run(tmp_path, draws=50_000), run(draws=50_000))


def test_ctrl_c_keeps_the_draws_so_far(tmp_path, monkeypatch):
    def interrupt(self, run):
        if run.draws >= 20:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.warns(pmjp.PmjpWarning, match="Interrupted"):
        patch.setattr(driver, "_CHUNK_SECONDS", 1e-6)
        patch.setattr(checkpoint.Checkpoint, "save_if_due", interrupt)
        partial = run(tmp_path)
    assert partial.attrs["interrupted"] == 1
    kept = partial["posterior"].sizes["draw"]
    assert 20 <= kept < 100
    assert_same_draws(partial, run(draws=kept))
    assert_same_draws(run(tmp_path), run())


def test_another_run_is_refused(tmp_path):
    run(tmp_path, draws=5)
    for options, message in [
        ({"seed": 1}, "seed"),
        ({"chains": 2}, "number of chains"),
        ({"method": "nuts"}, "method"),
    ]:
        with pytest.raises(pmjp.PmjpError, match=f"another {message}"):
            run(tmp_path, **options)
    with pytest.raises(pmjp.PmjpError, match="another model"):
        pmjp.sample(*queue(), checkpoint=tmp_path)
    model = isomers()[0]
    with pytest.raises(pmjp.PmjpError, match="another data set"):
        pmjp.sample(model, pmjp.load_data({"time": [0, 1], "A": [6, 3]}, model), checkpoint=tmp_path)


def test_damaged_and_unwritable(tmp_path):
    (tmp_path / "checkpoint.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(pmjp.PmjpError, match="damaged"):
        run(tmp_path)
    with pytest.raises(pmjp.PmjpError, match="Cannot write checkpoints"):
        run(tmp_path / "checkpoint.npz" / "below")


def test_format_1_still_opens(tmp_path):
    """Whether or not today's warm-up is that of the release which wrote it, its draws are kept."""
    shutil.copy(TESTS / "fixtures" / "checkpoint-format-1.npz", tmp_path / "checkpoint.npz")
    with np.load(tmp_path / "checkpoint.npz") as archive:
        stored = archive["draws.0"]
    extended = run(tmp_path)["posterior"]["on"].values
    np.testing.assert_array_equal(extended[:, :10], stored)
    assert len(np.unique(extended[:, 10:])) > 100


def test_a_differently_tuned_checkpoint_goes_on_with_a_warning(tmp_path, monkeypatch):
    first = run(tmp_path, draws=30)["posterior"]["on"].values
    resume = checkpoint.Checkpoint.resume
    monkeypatch.setattr(checkpoint.Checkpoint, "resume", lambda self, kernel, run, _: resume(self, kernel, run, [0.0]))
    with pytest.warns(pmjp.PmjpWarning, match="tuned differently"):
        extended = run(tmp_path)["posterior"]["on"].values
    np.testing.assert_array_equal(extended[:, :30], first)
    assert extended.shape == (4, 100)
