"""Many small, independent runs: a process for each core."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any


def _keep_to_a_core(cores: Any) -> None:
    os.sched_setaffinity(0, [cores.get()])


def on_every_core(function: Callable[[int], Any], seeds: Sequence[int]) -> Iterator[Any]:
    """The results, as they come."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(cores) < 2 or len(seeds) < 2 * len(cores):
        yield from map(function, seeds)
        return
    context = multiprocessing.get_context("spawn")
    free = context.Queue()
    for core in cores:
        free.put(core)
    with ProcessPoolExecutor(len(cores), context, _keep_to_a_core, (free,)) as pool:
        yield from (done.result() for done in as_completed([pool.submit(function, seed) for seed in seeds]))
