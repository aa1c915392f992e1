"""Progress on standard error: a bar in a terminal, and a line per phase in a log."""

import sys
from typing import Any, Self


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._bar: Any = None
        self._seen: set[str] = set()

    def __enter__(self) -> Self:
        if self._enabled:
            from rich import progress
            from rich.console import Console

            console = Console(stderr=True)
            if console.is_terminal or console.is_jupyter:
                columns = (progress.TextColumn("{task.description:30}"), progress.BarColumn(),
                           progress.TaskProgressColumn(), progress.TimeElapsedColumn())  # fmt: skip
                self._bar = progress.Progress(*columns, console=console, transient=True, redirect_stdout=False)
                self._task = self._bar.add_task("starting", total=None)
                self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def announce(self, phase: str) -> None:
        self.show(phase, 0, None)

    def show(self, phase: str, done: int, total: int | None) -> None:
        if self._bar is not None:
            self._bar.update(self._task, description=phase, completed=done)
            self._bar.tasks[0].total = total  # `update` cannot go back to an unknown total
        elif self._enabled and phase not in self._seen:
            self._seen.add(phase)
            print(f"{phase} ...", file=sys.stderr, flush=True)
