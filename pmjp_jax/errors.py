"""The errors and the warning that a user can meet."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class PmjpError(ValueError):
    """A mistake that the user can mend. The message names the cause and the remedy."""


class ModelError(PmjpError):
    """The model, or a parameter value given for it, is at fault."""


class DataError(PmjpError):
    """The data table is at fault."""


class ImpossibleDataError(DataError):
    """The model provably cannot produce the data, whatever its parameters."""


class LimitError(PmjpError):
    """The problem is larger than a resource limit allows."""


class PmjpWarning(UserWarning):
    """A result that should be read with care."""


def warn(message: str) -> None:
    """Issue a warning that points at the caller's own line, outside this package."""
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("pmjp_jax", "contextlib", "numpy.")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, PmjpWarning, stacklevel=depth)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the nearest known name or else lists them."""
    names = list(known)
    folded = {known_name.casefold(): known_name for known_name in names}
    nearest = difflib.get_close_matches(name, names, n=1) or [
        folded[match] for match in difflib.get_close_matches(name.casefold(), folded, n=1)
    ]
    if nearest:
        return f" Did you mean '{nearest[0]}'?"
    return f" Known names: {', '.join(names[:12])}{', ...' if len(names) > 12 else ''}." if names else ""


def require_path(name: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise PmjpError(f"{name} must be a path, not {type(value).__name__}. Check the order of the arguments.")
    return os.fsdecode(value)


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """An argument that must be a whole number, such as `chains` or `seed`."""
    index = getattr(value, "__index__", None)
    if index is None or isinstance(value, bool) or not minimum <= index() < 2**63:
        raise PmjpError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(index())
