"""Results go to standard output and all else to standard error, always as plain text."""

import contextlib
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from ..display import printable

MISTAKE = 2
INTERRUPTED = 130


def tell(message: str) -> None:
    with contextlib.suppress(OSError):  # a log that is full or closed must not stop the work
        print(printable(message, keep="\n"), file=sys.stderr, flush=True)


def show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    tell(f"warning: {str(message).strip()}")


def print_table(rows: Iterable[Sequence[object]], numbers: bool = True, indent: str = "", file: Any = None) -> None:
    """Aligned columns that are never cut to the terminal's width. With `numbers`, all but the first align right."""
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells)]
    for row in cells:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths)]
        padded = [gap + cell if numbers and place else cell + gap for place, (cell, gap) in enumerate(zip(row, gaps))]
        print(indent + "  ".join(padded).rstrip(), file=file)
    sys.stdout.flush()
