"""All that the package remembers between calls. Forgetting any of it changes no result, only the time taken."""

import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar
from weakref import WeakValueDictionary

Value = TypeVar("Value")
_MISSING = object()


class Store:
    """Values by key. Past `size` of them, the least recently used is dropped. Threads may build at once."""

    def __init__(self, size: float = math.inf) -> None:
        self.size = size
        self._values: dict[Any, Any] = {}
        self._builders: WeakValueDictionary[Any, threading.RLock] = WeakValueDictionary()
        self._lock = threading.Lock()

    def get(self, key: Any, build: Callable[[], Value]) -> Value:
        with self._lock:
            builder = self._builders.setdefault(key, threading.RLock())
        with builder:
            with self._lock:
                value: Any = self._values.get(key, _MISSING)
            value = build() if value is _MISSING else value
            with self._lock:
                self._values.pop(key, None)
                self._values[key] = value
                while len(self._values) > self.size:
                    del self._values[next(iter(self._values))]
            return value

    def __iter__(self) -> Iterator[Any]:
        return iter(list(self._values.values()))

    def clear(self) -> None:
        with self._lock:
            self._values.clear()


class Cache:
    def __init__(self) -> None:
        # By model, table and limits. Each holds its state sets, and the kernels that were built on them.
        self.tunings = Store(4)
        # By model, table and limits: the engine that was chosen, and why.
        self.engines = Store(1024)
        # By model, table and parameters: the sets with which a search begins.
        self.first_sets = Store(4)
        # By model and table: the points from which searches begin.
        self.starts = Store(4)
        # By function and shapes. One takes about a second to compile again, and some hundreds of memory mappings. Linux
        # allows a process 65,530 of those, and past that the compiler crashes.
        self.programs = Store(72)
        # By stoichiometry. They are tiny.
        self.monotone_sums = Store(1024)

    def clear(self) -> None:
        for store in vars(self).values():
            store.clear()


CACHE = Cache()
