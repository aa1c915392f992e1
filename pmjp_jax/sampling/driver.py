"""Run chains in chunks, replaying any chunk that outgrew a buffer."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from ..devices import agree
from ..errors import LimitError
from ..kernels.base import Kernel
from ..model import Model
from ..progress import Progress
from .look_ahead import LookAhead
from .runners import Runner, Span, Trace, seed_words

_CHUNK_SECONDS = 2.5  # long beside a chunk's overhead, and short enough for progress and Ctrl-C
_MOST_ENLARGEMENTS = 60  # buffers grow geometrically, so a chain that needs more is running away


@dataclass
class Run:
    """All that is needed to go on."""

    seed: int
    warmup: int
    starts: np.ndarray  # [chain, unknown]
    iteration: int = 0
    state: Any = None
    overflows: list[int] = field(default_factory=list)  # the enlargements that the state has been through
    traces: list[Trace] = field(default_factory=list)  # after warm-up
    sampling_seconds: float = 0.0  # spent on steps, those of warm-up included

    @property
    def draws(self) -> int:
        return max(self.iteration - self.warmup, 0)

    def trace(self) -> Trace:
        if len(self.traces) > 1:
            # A checkpoint from an earlier release lacks the statistics that have been added since.
            names = dict.fromkeys(name for trace in self.traces for name in trace.stats)
            for trace in self.traces:
                blank = np.full((len(self.starts), trace.length), np.nan)
                trace.stats.update({name: blank for name in names if name not in trace.stats})
            self.traces = [jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self.traces)]
        return self.traces[0]


def runner_for(model: Model, kernel: Kernel) -> Runner | LookAhead:
    if kernel.independent:
        return LookAhead(kernel.independent)
    return kernel.kept.get(Runner, lambda: Runner(model, kernel))


def enlarged(kernel: Kernel, overflow: int) -> Kernel:
    """Remembered, so that a run which overflows in the same way compiles nothing."""
    return kernel.kept.get(overflow, lambda: kernel.enlarged(overflow))


def advance(
    model: Model, kernel: Kernel, run: Run, draws: int, progress: Progress, after_chunk: Callable[[Run], None]
) -> None:
    """Bring `run` to `draws` draws. It is changed only between chunks, so an interrupt leaves it whole."""
    for overflow in run.overflows:
        kernel = enlarged(kernel, overflow)
    chains, count, runner = len(run.starts), 1, runner_for(model, kernel)
    is_compiled = False
    while run.draws < draws:
        end = run.warmup if run.iteration < run.warmup else run.warmup + draws
        count = min(-(-count // runner.grain(chains)) * runner.grain(chains), runner.room(chains), end - run.iteration)
        span = Span(seed_words(run.seed), np.int32(run.iteration), np.int32(count), np.int32(run.warmup))
        if not is_compiled:
            progress.announce("compiling")
            run.state = runner.start(run.seed, run.starts) if run.state is None else run.state
            runner.compile(span, run.state, run.warmup + draws - run.iteration)
            is_compiled = True
        if run.iteration < run.warmup:
            progress.show("warm-up", run.iteration, run.warmup)
        else:
            progress.show("sampling", run.draws, draws)

        began = time.perf_counter()
        state, trace = runner.advance(span, run.state)
        seconds = time.perf_counter() - began
        if overflow := _first_overflow(trace):
            if len(run.overflows) >= _MOST_ENLARGEMENTS:
                raise LimitError(f"'{kernel.name}' keeps outgrowing its buffers. Try method auto.")
            kernel = enlarged(kernel, overflow)
            runner, is_compiled = runner_for(model, kernel), False
            state = jax.tree.map(np.asarray, kernel.adopt(run.state)) if run.iteration else None
            run.state, run.overflows = state, [*run.overflows, overflow]
            continue
        kernel.check(state)
        kept = [trace] if run.iteration >= run.warmup else []
        run.state, run.iteration, run.traces = state, run.iteration + trace.length, run.traces + kept
        run.sampling_seconds += seconds
        after_chunk(run)
        count = agree(int(np.clip(count * _CHUNK_SECONDS / seconds, 1, 64 * count)))


def _first_overflow(trace: Trace) -> int:
    """Steps after an overflow are void, and so is what they report."""
    flags = np.bitwise_or.reduce(trace.stats.get("overflow", np.zeros((1, 1), int)).astype(int), axis=0)
    return int(flags[(flags != 0).argmax()])
