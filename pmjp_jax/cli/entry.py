"""Runs one command, and turns whatever stops it into a short message and an exit status."""

import atexit
import contextlib
import errno
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from ..errors import PmjpError, PmjpWarning
from ..limits import Limits, resource_limits
from ..progress import no_progress
from .arguments import build_parser
from .console import INTERRUPTED, MISTAKE, show_warning, tell

_CLOSED_PIPE = 141  # what a shell reports for SIGPIPE
# Importing and tracing make a million lasting objects. Python's default of 700 spends a second or two on them.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:  # the process is the command's own
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)  # or Python searches all that the imports made for garbage, several times over
    status = _run(argv)
    if status == INTERRUPTED and argv is None:
        # An interrupted compilation goes on in a thread of XLA's, and would crash while Python takes itself apart.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status


def _run(argv: Sequence[str] | None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help()
        return 0
    limits = {name: value for name in Limits._fields if (value := getattr(options, f"max_{name}")) is not None}
    quiet = no_progress() if options.no_progress else contextlib.nullcontext()
    try:
        with warnings.catch_warnings(), resource_limits(**limits), quiet:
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
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        # Python flushes once more as it exits, and would complain again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            tell("The output was cut short: the program that was reading it has closed the pipe.")
            return _CLOSED_PIPE
        tell(f"error: The output could not be written: {error.strerror}. Free some space, or send it elsewhere.")
        return MISTAKE
