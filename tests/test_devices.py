"""A seed gives the same draws, up to rounding, on any number of devices and processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pmjp_jax as pmjp

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")
MODEL = """
[species]
X = 6
[parameters]
mu = "gamma(2, 2)"
[reactions]
die = "X -> 0 @ mu * X"
"""


@pytest.fixture
def files(tmp_path):
    (tmp_path / "model.toml").write_text(MODEL)
    (tmp_path / "data.csv").write_text("time,X\n0,6\n1,4\n2,1\n")
    return tmp_path


def launch(folder, method, *flags, **environment):
    command = ["sample", "model.toml", "data.csv", "--method", method, "--chains", "5", "--draws", "150", *flags]
    environment = os.environ | {"PYTHONPATH": str(Path(pmjp.__file__).parents[1])} | environment
    return subprocess.Popen(
        [sys.executable, "-m", "pmjp_jax", *command], cwd=folder, env=environment, stdout=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    return outputs


def assert_as_on_one_device(folder, method, name):
    model = pmjp.load_model(folder / "model.toml")
    here = pmjp.sample(model, pmjp.load_data(folder / "data.csv", model), method, chains=5, draws=150, progress=False)
    np.testing.assert_allclose(pmjp.load_result(folder / name)["posterior"]["mu"], here["posterior"]["mu"], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "particles", "roulette_mh"])
def test_three_devices(files, method):
    finish(launch(files, method, "-o", "out.nc", JAX_NUM_CPU_DEVICES="3"))
    assert_as_on_one_device(files, method, "out.nc")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "gibbs", "particles"])
def test_two_processes(files, method):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = ["--distributed", "--coordinator", address, "--processes", "2", "--process-id"]
    outputs = finish(*(launch(files, method, *flags, str(rank), "-o", f"out{rank}.nc") for rank in range(2)))
    assert "mu" in outputs[0] and "mu" not in outputs[1] and not (files / "out1.nc").exists()
    assert_as_on_one_device(files, method, "out0.nc")
