"""Run one compiled function on many tasks: sharded over all devices, or on a lone CPU device over its cores."""

import contextlib
import contextvars
import functools
import os
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .cache import CACHE, Store
from .precision import in_float64

# Tasks already fill the cores; XLA's own splitting of each step would only add waiting.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# For a long program of many small loops. It then compiles several times as fast, and runs no more slowly.
_LONG_PROGRAM_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",  # which doubles the speed of squaring
}
CORES_VARIABLE = "PMJP_CORES"
_HOST_MEMORY = 1.2e9  # bytes for all workers of a CPU together


def cores() -> int:
    """That this process may use. A worker for groups is told its share."""
    if (share := os.environ.get(CORES_VARIABLE, "")).isdecimal() and int(share):
        return int(share)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def worker_count() -> int:
    return jax.device_count() if jax.device_count() > 1 or not on_cpu() else cores()


def lanes_for(bytes_per_lane: float, preferred: int = 32) -> int:
    """How many parameter sets to solve at once. A CPU is fastest with a few that stay in cache, a GPU with many."""
    if on_cpu():
        budget = _HOST_MEMORY / min(worker_count(), 4)
    else:
        budget, preferred = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 4e9) / 4, preferred * 32
    return int(min(preferred, 2 ** max(0, np.floor(np.log2(budget / bytes_per_lane)))))


def batch_rows(count: int, lanes: int) -> np.ndarray:
    """[batch, lane]: so many rows in order, with the last repeated to fill its batch."""
    return np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)


def agree(value: int) -> int:
    """Process 0's value, in every process. Choices that follow a clock must not make the processes diverge."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return int(multihost_utils.broadcast_one_to_all(np.int64(value)))


def gathered(value: Any) -> list[Any]:
    """Every process's value, in every process."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    content = np.frombuffer(pickle.dumps(value), np.uint8)
    lengths = process_allgather(np.int32(len(content)))
    padded = process_allgather(np.pad(content, (0, lengths.max() - len(content))))
    return [pickle.loads(row[:length].tobytes()) for row, length in zip(padded, lengths)]


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="pmjp")


class _OneBlasThread:
    """The tasks fill the cores already, and on a busy machine the threads of a small product wait for each other."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @functools.cached_property
    def _controller(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def in_threads(function: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    """On this process's cores, in float64."""
    run, workers = in_float64(function), cores()
    with _ONE_BLAS_THREAD:
        return list(map(run, tasks) if workers == 1 or len(tasks) == 1 else _pool(workers).map(run, tasks))


class _Abandoned(BaseException):
    """Ends work ahead that is no longer wanted."""


_IS_ABANDONED: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("is_abandoned", default=None)


@contextlib.contextmanager
def meanwhile(prepare: Callable[[], Any]) -> Iterator[None]:
    """If there is a core to spare, it works ahead during the block.

    `prepare` may only fill a `Store`. Whoever needs the value asks there, and so waits for it or meets its error anew.
    """
    if cores() == 1 or jax.device_count() > 1:  # several devices must all run their programs in one order
        yield
        return
    is_abandoned = threading.Event()

    def work() -> None:
        _IS_ABANDONED.set(is_abandoned)
        with contextlib.suppress(Exception, _Abandoned), _ONE_BLAS_THREAD:
            in_float64(prepare)()

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), name="pmjp-ahead")
    thread.start()
    try:
        yield
    finally:
        is_abandoned.set()


def run_here(function: Callable[..., Any], static: tuple, *arguments: Any) -> Any:
    """`function(*static, *arguments)` on one local device, compiled once per shape. Call it in float64."""

    def build() -> Any:
        lowered = jax.jit(functools.partial(function, *static)).lower(*arguments)
        return lowered.compile(_CPU_OPTIONS if on_cpu() else None)

    return CACHE.programs.get((function, static, *(argument.shape for argument in arguments)), build)(*arguments)


@functools.cache
def _long_program_options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    trivial = jax.jit(lambda x: x).lower(1.0)

    def are_known(options: dict[str, Any]) -> bool:
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            return bool(trivial.compile(options))
        return False

    if are_known(_LONG_PROGRAM_OPTIONS):
        return _LONG_PROGRAM_OPTIONS
    return {name: value for name, value in _LONG_PROGRAM_OPTIONS.items() if are_known({name: value})}


class Spread:
    """Compiles `function(*static, shared, task)` once per shape. Tasks and results are trees of host arrays."""

    def __init__(
        self, function: Callable[..., Any], *static: Any, programs: Store = CACHE.programs, is_long: bool = False
    ) -> None:
        self._is_long = is_long
        self.function: Callable[[Any, Any], Any] = functools.partial(function, *static)
        self._name, self._programs = (function, static), programs

    def _signature(self, shared: Any, task: Any) -> Any:
        leaves, structure = jax.tree.flatten((shared, task))
        return structure, tuple((np.shape(leaf), str(getattr(leaf, "dtype", type(leaf)))) for leaf in leaves)

    @in_float64
    def compile(self, shared: Any, task: Any) -> Any:
        def build() -> Any:
            function, arguments = self.function, (shared, task)
            if jax.device_count() > 1:
                function, arguments = self._sharded(), _distribute(shared, [task] * jax.device_count())
            options = (_CPU_OPTIONS | _long_program_options() if self._is_long else _CPU_OPTIONS) if on_cpu() else None
            return jax.jit(function).lower(*arguments).compile(options)

        return self._programs.get((self._name, self._signature(shared, task)), build)

    def _sharded(self) -> Callable[[Any, Any], Any]:
        def on_device(shared: Any, tasks: Any) -> Any:
            result = self.function(shared, jax.tree.map(lambda x: x[0], tasks))
            # Every process gets every result, so that all of them take the same decisions.
            return jax.tree.map(lambda x: jax.lax.all_gather(x, "tasks"), result)

        specs = (PartitionSpec(), PartitionSpec("tasks"))
        return jax.shard_map(on_device, mesh=_mesh(), in_specs=specs, out_specs=PartitionSpec(), check_vma=False)

    @in_float64
    def __call__(self, shared: Any, tasks: Sequence[Any]) -> list[Any]:
        if (is_abandoned := _IS_ABANDONED.get()) and is_abandoned.is_set():
            raise _Abandoned
        program, workers = self.compile(shared, tasks[0]), worker_count()
        if jax.device_count() > 1:
            results = []
            for first in range(0, len(tasks), workers):
                group = list(tasks[first : first + workers])
                gathered = program(*_distribute(shared, group + group[-1:] * (workers - len(group))))
                stacked = jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), gathered)
                results += [jax.tree.map(lambda x, index=index: x[index], stacked) for index in range(len(group))]
            return results
        if len(tasks) > 2:
            shared = jax.device_put(shared)
        return in_threads(lambda task: jax.tree.map(np.asarray, program(shared, task)), tasks)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), ("tasks",))


def _distribute(shared: Any, tasks: Sequence[Any]) -> tuple[Any, Any]:
    def place(value: Any, spec: PartitionSpec) -> jax.Array:
        array = np.asarray(value)
        return jax.make_array_from_callback(array.shape, NamedSharding(_mesh(), spec), lambda index: array[index])

    return (
        jax.tree.map(lambda x: place(x, PartitionSpec()), shared),
        jax.tree.map(lambda *xs: place(np.stack(xs), PartitionSpec("tasks")), *tasks),
    )
