"""Runs one command, and turns whatever stops it into a short message and an exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..errors import PmjpError, PmjpWarning
from ..limits import Limits, resource_limits
from .arguments import build_parser
from .console import INTERRUPTED, MISTAKE, show_warning, tell

_CLOSED_PIPE = 141  # what a shell reports for SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help()
        return 0
    limits = {name: value for name in Limits._fields if (value := getattr(options, f"max_{name}")) is not None}
    try:
        with warnings.catch_warnings(), resource_limits(**limits):
            warnings.showwarning = show_warning
            warnings.simplefilter("always", PmjpWarning)
            status = getattr(import_module(f".{options.module}", __package__), f"run_{options.command}")(options)
        sys.stdout.flush()
        return status or 0
    except PmjpError as error:
        tell(f"error: {error}")
        return MISTAKE
    except MemoryError:
        tell("error: There is not enough memory for this. Ask for fewer draws, replicates or times.")
        return MISTAKE
    except KeyboardInterrupt:
        tell("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _CLOSED_PIPE
