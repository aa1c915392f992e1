"""Run a job on each group: in worker processes, one for each core or GPU, since a small problem is bound by Python."""

import contextlib
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, NamedTuple

import jax

from ..data import Data
from ..devices import CORES_VARIABLE, cores, on_cpu
from ..errors import PmjpError, PmjpWarning
from ..limits import Limits, current_limits, resource_limits
from ..progress import no_progress, show

Job = Callable[[Data], Any]
_FEWEST_TO_SHARE = 6  # groups: a worker takes some seconds to start
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_WATCH_SECONDS = 1.0


class Outcome(NamedTuple):
    value: Any  # the PmjpError, if there was one
    warnings: list[str]

    @property
    def has_failed(self) -> bool:
        return isinstance(self.value, PmjpError)


def attempted(call: Callable[[], Any]) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PmjpWarning)
        try:
            value = call()
        except PmjpError as error:
            value = type(error)(str(error))  # without the frames, which hold the state sets
        except Exception as error:  # the other groups are worth more than a traceback
            value = PmjpError(f"It met {error!r}. Run this group alone to see where.")
    return Outcome(value, [str(each.message) for each in caught if issubclass(each.category, PmjpWarning)])


def _run(job: Job, data: Data, limits: Limits) -> Outcome:
    with no_progress(), resource_limits(**limits._asdict()):
        return attempted(lambda: job(data))


def _begin(parent: int, cache: str | None) -> None:
    """The parent answers Ctrl-C, and a worker does not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    if cache:
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def worker_settings(count: int | None, groups: int) -> list[dict[str, str]]:
    """The environment of each worker. With none, the groups are run in this process."""
    devices = [] if on_cpu() else [device.local_hardware_id or 0 for device in jax.local_devices()]
    if count is None:
        count = (len(devices) or cores()) if groups >= _FEWEST_TO_SHARE else 1
    # In a process that has joined others every program waits for them all, so there even one worker is needed.
    if (count := min(count, groups)) <= 1 and jax.process_count() == 1:
        return []
    threads = str(max(cores() // max(count, 1), 1))
    shared = dict.fromkeys((*_THREAD_VARIABLES, CORES_VARIABLE), threads) | {"JAX_NUM_CPU_DEVICES": "1"}
    if not devices:
        return [shared | {"JAX_PLATFORMS": "cpu"}] * count
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    names = [visible[device] if visible != [""] else str(device) for device in devices]
    shared["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    return [shared | {"CUDA_VISIBLE_DEVICES": names[index % len(names)]} for index in range(count)]


class _Worker:
    """It has a process to itself, so that a crash costs one group."""

    def __init__(self, settings: dict[str, str]) -> None:
        self._settings = settings
        self._executor: Any = None

    def submit(self, *arguments: Any) -> Future[Outcome]:
        from loky import ProcessPoolExecutor

        given = os.getpid(), jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        executor = self._executor or ProcessPoolExecutor(1, initializer=_begin, initargs=given, env=self._settings)
        self._executor = executor
        return executor.submit(_run, *arguments)

    def outcome(self, future: Future[Outcome]) -> Outcome:
        try:
            return future.result()
        except Exception as error:
            self.stop()
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            return Outcome(PmjpError(f"Its worker process failed ({cause}). Try fewer workers, or only one."), [])

    def stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = None


def own_share(labels: Sequence[Any]) -> list[Any]:
    """Of this host."""
    return list(labels[jax.process_index() :: jax.process_count()])


def run_each(
    job_for: Callable[[Any], Job], groups: Mapping[Any, Data], labels: Sequence[Any], workers: int | None, phase: str
) -> Generator[tuple[Any, Outcome], None, None]:
    """Outcomes as they arrive. Only the groups that are being worked on are held."""
    idle = [_Worker(settings) for settings in worker_settings(workers, len(labels))]
    waiting, busy, done = deque(labels), dict[Future[Outcome], tuple[_Worker, Any, list[str]]](), 0
    with contextlib.ExitStack() as stack:
        for worker in idle:
            stack.callback(worker.stop)
        while waiting or busy:
            show(phase, done, len(labels))
            if waiting and (idle or not busy):
                label = waiting.popleft()
                loaded = attempted(lambda label=label: groups[label])  # type: ignore[misc]
                if not loaded.has_failed and idle:
                    worker = idle.pop()
                    busy[worker.submit(job_for(label), loaded.value, current_limits())] = worker, label, loaded.warnings
                    continue
                earlier = loaded.warnings
                outcome = (
                    Outcome(loaded.value, [])
                    if loaded.has_failed
                    else _run(job_for(label), loaded.value, current_limits())
                )
            else:
                future = next(iter(wait(busy, return_when=FIRST_COMPLETED).done))
                worker, label, earlier = busy.pop(future)
                outcome = worker.outcome(future)
                idle.append(worker)
            done += 1
            yield label, Outcome(outcome.value, earlier + outcome.warnings)
