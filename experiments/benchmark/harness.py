"""Timing and pinning."""

import os
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import pmjp_jax as pmjp

ROUNDS = 3


def keep_to(cores: int | None) -> None:
    warnings.simplefilter("ignore", pmjp.PmjpWarning)
    if cores is not None:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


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
        return least_ess(result) / seconds

    return measure


def command_seconds(cache: str, *arguments: object, cores: int | None = None, source: Path | None = None) -> float:
    """Of a whole `pmjp` command, which keeps its compiled programs in `cache`. `source` holds another version."""
    own = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(own)[:cores])  # which the command inherits
    try:
        return timed(
            lambda: subprocess.run(
                [sys.executable, "-m", "pmjp_jax", *map(str, arguments)],
                cwd=source,
                env=os.environ | {"PMJP_CACHE_DIR": cache, "PMJP_NO_CACHE": ""},
                check=True,
                capture_output=True,
            )
        )[0]
    finally:
        os.sched_setaffinity(0, own)


def least_ess(result: Any) -> float:
    return float(pmjp.summary(result)["ess_bulk"].min())


def peak_gigabytes(who: int = resource.RUSAGE_SELF) -> str:
    return f"{resource.getrusage(who).ru_maxrss * (1 if sys.platform == 'darwin' else 1024) / 1e9:.1f} GB"
