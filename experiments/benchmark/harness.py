"""Timing, pinning and the reference cases."""

import contextlib
import importlib.util
import io
import json
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import pmjp_jax as pmjp

ROUNDS = 3


def keep_to(cores: int | None) -> None:
    warnings.simplefilter("ignore", pmjp.PmjpWarning)
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def case(shared: Path, name: str) -> tuple[pmjp.Model, pmjp.Data]:
    folder = shared / ("cases" if (shared / "cases" / name).exists() else "large_cases") / name
    model = pmjp.load_model(folder / "model.toml")
    return model, pmjp.load_data(folder / "data.csv", model)


def posterior_mean(shared: Path, name: str) -> dict[str, float]:
    expected = json.loads((shared / "cases" / name / "expected.json").read_text())
    return {parameter: moments["mean"] for parameter, moments in expected["posterior"].items()}


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def seconds_per_call(function: Callable[[], Any], budget: float = 0.5) -> float:
    """After a first call, which may compile."""
    function()
    calls, began = 0, time.perf_counter()
    while not calls or time.perf_counter() - began < budget:
        function()
        calls += 1
    return (time.perf_counter() - began) / calls


def interleaved(first: Callable[[], float], second: Callable[[], float]) -> tuple[float, float, float]:
    """The median of each measure, and of their ratios. A shared machine's speed drifts, so they take turns."""
    a, b = np.array([(first(), second()) for _ in range(ROUNDS)]).T
    return float(np.median(a)), float(np.median(b)), float(np.median(a / b))


def ess_per_second(model: pmjp.Model, data: pmjp.Data, **options: Any) -> Callable[[], float]:
    """Smallest bulk ESS over the time of a whole call of `sample`, once an equal call has tuned and compiled."""
    pmjp.sample(model, data, progress=False, **options)
    seeds = iter(range(1, 100))

    def measure() -> float:
        seconds, result = timed(lambda: pmjp.sample(model, data, progress=False, seed=next(seeds), **options))
        return float(pmjp.summary(result)["ess_bulk"].min() / seconds)

    return measure


@cache
def _yardstick(shared: Path) -> Any:
    specification = importlib.util.spec_from_file_location("yardstick", shared / "yardstick.py")
    assert specification is not None and specification.loader is not None
    module: Any = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    module.box = _cache_boxes(module.box)
    return module


def _cache_boxes(build: Callable[..., Any]) -> Callable[..., Any]:
    """The yardstick's untimed set-up takes longer than its timed run, so it is done once."""
    built: dict[tuple, Any] = {}

    def remembered(before: np.ndarray, after: np.ndarray, pad: int, *model: Any) -> Any:
        key = (*before, *after, pad)
        if key not in built:
            built[key] = build(before, after, pad, *model)
        return built[key]

    return remembered


def yardstick(shared: Path, name: str) -> float:
    """Its effective draws per second."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        _yardstick(shared).main(name, "1.5")
    return float(json.loads(printed.getvalue())["ess_per_second"])


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> str:
    return f"{resource.getrusage(who).ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e9:.1f} GB"
