"""Large problems go to particles and hopeless ones are refused, in a process that has little memory or time."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from problems import queue

import pmjp_jax as pmjp

QUEUES = [f"X{index}" for index in range(6)]
EPIDEMIC = {
    "species": {"S": 999_990, "I": 10, "R": 0},
    "parameters": {"b": "lognormal(0, 1)", "g": "lognormal(0, 1)"},
    "reactions": {"infection": "S + I -> 2 I @ b * S * I / 1e6", "recovery": "I -> R @ g * I"},
}
HOPELESS = {
    "six hidden species": (
        {
            "species": dict.fromkeys(QUEUES, 5),
            "parameters": {"k": "gamma(20, 2)"},
            "reactions": {f"a{x}": f"0 -> {x} @ k" for x in QUEUES} | {f"d{x}": f"{x} -> 0 @ {x}" for x in QUEUES},
            "observations": {"y": f"poisson({' + '.join(QUEUES)})"},
        },
        {"time": [1, 2], "y": [50, 60]},
        r"states, with X\d from.*--max-states",
    ),
    "a million people, counted": (
        EPIDEMIC,
        {"time": [6], "S": [985_000], "I": [9000]},
        r"states, with S from.*--max-states",
    ),
    "a million people, with noise": (
        EPIDEMIC | {"observations": {"y": "poisson(I)"}},
        {"time": [3, 6, 9], "y": [300, 9000, 150_000]},
        r"row 2.*I moves from about 9000 to 150000.*--max-states",
    ),
    "exponential growth": (
        {
            "species": {"X": 1},
            "parameters": {"sd": "beta(2, 2)"},
            "reactions": {"split": "X -> 2 X @ 50 * X"},
            "observations": {"y": "normal(log(X), sd)"},
        },
        {"time": [10], "y": [500]},
        r"states, with X from.*--max-states",
    ),
    "an explosion": (
        {
            "species": {"X": 2},
            "parameters": {"k": "gamma(5, 5)"},
            "reactions": {"boom": "2 X -> 3 X @ k * X^2"},
            "observations": {"y": "poisson(1 + 1 / X)"},
        },
        {"time": [10], "y": [1]},
        r"states, with X from.*--max-states",
    ),
}
SCRIPT = """
import resource, pmjp_jax as pmjp
from pmjp_jax.analysis.inspection import inspect_problem
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120,) * 2)
model = pmjp.Model(start=0, **{model!r})
data = pmjp.load_data({table!r}, model)
if {chooses}:
    print(inspect_problem(model, data).engine)
else:
    pmjp.sample(model, data, "roulette_mh")
"""


needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def confined(name, chooses):
    model, table, _ = HOPELESS[name]
    environment = os.environ | {"PYTHONPATH": str(Path(pmjp.__file__).parents[1]), "OPENBLAS_NUM_THREADS": "1"}
    script = SCRIPT.format(model=model, table=table, chooses=chooses)
    return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)


@needs_linux
@pytest.mark.parametrize(
    "name", [x if x.startswith("a million people") else pytest.param(x, marks=pytest.mark.slow) for x in HOPELESS]
)
def test_state_sets_refuse(name):
    printed = confined(name, False).stderr
    assert re.search(f"LimitError: .*{HOPELESS[name][2]}.*'auto'", printed), printed


@needs_linux
@pytest.mark.slow
@pytest.mark.parametrize("name", list(HOPELESS)[:3])
def test_particles_take_over(name):
    finished = confined(name, True)
    assert finished.stdout == "particles\n", finished.stderr


@needs_linux
@pytest.mark.slow
@pytest.mark.parametrize("name", ["exponential growth", "an explosion"])
def test_both_engines_refuse(name):
    printed = confined(name, True).stderr
    assert re.search("LimitError: Neither engine.*jumps.*--max-jumps", printed), printed


def test_limits_can_be_changed_for_a_block():
    params = {"k": 4.0, "mu": 1.0}
    for limit in ("states", "work"):
        with pmjp.resource_limits(**{limit: 8}), pytest.raises(pmjp.LimitError, match=f"--max-{limit}"):
            pmjp.log_likelihood(*queue(), params)
    assert pmjp.log_likelihood(*queue(), params) < 0
    with pytest.raises(pmjp.PmjpError, match="Did you mean 'states'"), pmjp.resource_limits(state=1):
        pass
