"""1,000 paths against 4,000 default draws. Each case has a fresh process, so both calls size sets and compile."""

import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import pmjp_jax as pmjp

from ..tables import print_row
from .harness import case, keep_to, peak_gigabytes, timed

_EXPENSIVE = ("toggle", "influenza")


def _measure(shared: Path, name: str) -> None:
    keep_to(None)
    model, data = case(shared, name)
    sampling, result = timed(lambda: pmjp.sample(model, data, progress=False))
    start, end = min(one.start for one in data.series), max(one.times[-1] for one in data.series)
    times = np.linspace(start, start + 1.2 * (end - start), 50)
    drawing, _ = timed(lambda: pmjp.sample_paths(model, data, result, times, draws=1000))
    label = name if len(data.series) == 1 else f"{name}, {len(data.series)} series"
    print_row(f"seconds for paths (peak {peak_gigabytes()})", label, drawing, sampling, drawing / sampling)


def _each(shared: Path, names: Iterable[str]) -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in names:
            pool.submit(_measure, shared, name).result()


def paths(shared: Path) -> None:
    names = sorted(folder.name for folder in (shared / "cases").iterdir() if folder.is_dir())
    _each(shared, [name for name in names if name not in _EXPENSIVE])


def expensive_paths(shared: Path) -> None:
    _each(shared, _EXPENSIVE)
