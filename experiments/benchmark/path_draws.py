"""1,000 paths against 4,000 default draws. Each case has a fresh process, so both calls size sets and compile."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import pmjp_jax as pmjp

from ..tables import print_row
from .cases import case
from .harness import keep_to, peak_gigabytes, timed


def _measure(name: str) -> None:
    keep_to(None)
    model, data = case(name)
    sampling, result = timed(lambda: pmjp.sample(model, data, progress=False))
    start, end = min(one.start for one in data.series), max(one.times[-1] for one in data.series)
    times = np.linspace(start, start + 1.2 * (end - start), 50)
    with pmjp.no_progress():
        drawing, _ = timed(lambda: pmjp.sample_paths(model, data, result, times, draws=1000))
    print_row(
        f"seconds for 1,000 paths (peak {peak_gigabytes()}), against 4,000 draws",
        name,
        drawing,
        sampling,
        drawing / sampling,
    )


def paths() -> None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in ("eyam", "lotka_volterra_noisy", "predation", "birds"):
            pool.submit(_measure, name).result()
