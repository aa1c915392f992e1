"""The draws depend on the model, the table and the seed, and not on what the process has done before."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from kinds import KINDS
from problems import forget_all_but_programs

import pmjp_jax as pmjp

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning")


def draws_of(name):
    return pmjp.sample(*KINDS[name][0](), draws=200, seed=5, progress=False)["posterior"]["k"].values


def warm_draws_of(name):
    model, data = KINDS[name][0]()
    pmjp.log_likelihood(model, data, dict.fromkeys(model.unknowns, 9.0))
    pmjp.sample(model, data, draws=50, seed=1, progress=False)
    pmjp.evidence(model, data)
    return draws_of(name)


@pytest.mark.parametrize("name", KINDS)
def test_earlier_calls_change_no_draw(name):
    warm = warm_draws_of(name)
    forget_all_but_programs()
    np.testing.assert_array_equal(draws_of(name), warm)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_a_new_process_gives_the_same_draws(name, tmp_path):
    script = f"import numpy, test_cold_and_warm as own; numpy.save({str(tmp_path / 'cold')!r}, own.draws_of({name!r}))"
    folders = [str(folder) for folder in Path(__file__).parents[:2]]
    subprocess.run([sys.executable, "-c", f"import sys; sys.path += {folders!r}; {script}"], check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "cold.npy"), warm_draws_of(name))
