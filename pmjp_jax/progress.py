"""Progress on standard error: a bar in a terminal, and lines in a log.

A call that is made from within another shows its phases on the outer call's display.
"""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

from .display import duration

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
PATIENCE = 3.0  # seconds for which a call that is usually quick stays silent
_LINE_SECONDS = 30.0  # between two lines about one phase in a log
_TICK_SECONDS = 0.5


class Progress:
    def __init__(self, enabled: bool, delay: float = 0.0) -> None:
        self._enabled, self._delay = enabled, delay
        self._phase, self._done = "", 0
        self._total: int | None = None
        self._began = self._phase_began = self._updated = self._last_line = time.monotonic()
        self._first_done, self._seen = 0, set[str]()
        self._bar: Any = None
        self._is_open, self._lock, self._closing = False, threading.Lock(), threading.Event()

    def announce(self, phase: str) -> None:
        self.show(phase, 0, None)

    def show(self, phase: str, done: int, total: int | None) -> None:
        with self._lock:
            self._updated = time.monotonic()
            if phase != self._phase or done < self._done:
                self._phase_began, self._first_done = self._updated, done
            self._phase, self._done, self._total = phase, done, total
        self._refresh()

    def time_left(self) -> float | None:
        """At this phase's pace so far, if it has a known length."""
        if self._total is None or self._done <= self._first_done:
            return None
        pace = (self._updated - self._phase_began) / (self._done - self._first_done)
        return max(pace * (self._total - self._done) - (time.monotonic() - self._updated), 0.0)

    def _refresh(self) -> None:
        now = time.monotonic()
        if not (self._enabled and self._phase and now - self._began >= self._delay):
            return
        with self._lock, contextlib.suppress(OSError, ValueError):  # a full or closed log must not stop the work
            if not self._is_open:
                self._open()
            left = f"about {duration(seconds)} left" if (seconds := self.time_left()) else ""
            if self._bar is not None:
                self._bar.update(self._task, description=self._phase, completed=self._done, left=left)
                self._bar.tasks[0].total = self._total  # `update` cannot go back to an unknown total
            elif self._phase not in self._seen or now - self._last_line >= _LINE_SECONDS:
                share = f"{self._done / self._total:.0%}, {left}" if left and self._total else ""
                so_far = share or f"{duration(now - self._phase_began)} so far"
                print(f"{self._phase} ...{f' {so_far}' * (self._phase in self._seen)}", file=sys.stderr, flush=True)
                self._seen.add(self._phase)
                self._last_line = now

    def _open(self) -> None:
        from rich import progress
        from rich.console import Console

        self._is_open, console = True, Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            columns = (progress.TextColumn("{task.description:30}", markup=False), progress.BarColumn(),
                       progress.TaskProgressColumn(), progress.TimeElapsedColumn(),
                       progress.TextColumn("{task.fields[left]}"))  # fmt: skip
            self._bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False)
            self._task = self._bar.add_task("starting", total=None, left="")
            self._bar.tasks[0].start_time -= time.monotonic() - self._began
            self._bar.start()

    def _keep_time(self) -> None:
        while not self._closing.wait(_TICK_SECONDS):
            self._refresh()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        timer = threading.Thread(target=self._keep_time, name="pmjp-progress", daemon=True)
        if self._enabled:
            timer.start()
        try:
            yield
        finally:
            self._closing.set()
            if self._enabled:
                timer.join()
            if self._bar is not None:
                self._bar.stop()


_current: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextlib.contextmanager
def showing(enabled: bool = True, delay: float = 0.0) -> Iterator[Progress]:
    outer = _current.get()
    if outer is not None and enabled:
        yield outer
        return
    token = _current.set(progress := Progress(enabled, delay))
    try:
        with progress.running():
            yield progress
    finally:
        _current.reset(token)


def no_progress() -> contextlib.AbstractContextManager[Any]:
    """Show no progress for the calls inside the block, whatever their own `progress` says."""
    return showing(False)


def show(phase: str, done: int = 0, total: int | None = None) -> None:
    if progress := _current.get():
        progress.show(phase, done, total)


def shows(phase: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For a call that may be slow. It shows the phase, and those that it goes on to, once a few seconds have passed."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def shown(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            with showing(delay=PATIENCE) as progress:
                progress.announce(phase)
                return function(*args, **kwargs)

        return shown

    return decorate
