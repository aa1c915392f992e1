"""Resource limits: past one, work is refused before its time or memory is taken."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from .errors import LimitError, PmjpError, suggest


class Limits(NamedTuple):
    states: float = 1e6  # in the set of one interval
    work: float = 1e10  # state updates in one likelihood
    memory: float = 3e9  # bytes in any one array of paths
    jumps: float = 1e7  # in one simulated or sampled path
    file_size: float = 1e8  # bytes
    expression_depth: float = 150
    unknowns: float = 500  # in a model with parameters by column. Warm-up's cost grows with their square


_current: ContextVar[Limits | None] = ContextVar("limits", default=None)


def current_limits() -> Limits:
    return _current.get() or Limits()


@contextmanager
def resource_limits(**limits: float) -> Iterator[None]:
    """Change the `limits` on resources, for the calls inside a `with` block.

    `states` is for the state set of one interval, `work` for the state updates in one likelihood, `memory` for the
    bytes in one array of paths, `jumps` for one path, `file_size` for the bytes in an input file,
    `expression_depth` for the nesting of an expression, and `unknowns` for those that [parameters_by] may come to.
    """
    for name, value in limits.items():
        if name not in Limits._fields:
            raise PmjpError(f"There is no limit called '{name}'.{suggest(name, Limits._fields)}")
        if not (isinstance(value, int | float) and value > 0):
            raise PmjpError(f"The limit on {name} must be a positive number, not {value!r}.")
    token = _current.set(current_limits()._replace(**limits))
    try:
        yield
    finally:
        _current.reset(token)


def how_to_raise(limit: str) -> str:
    return f"Raise it with --max-{limit.replace('_', '-')} or pmjp.resource_limits({limit}=...)."


def refusal(limit: str, cause: str) -> LimitError:
    """The error for passing `limit`. `cause` is a sentence with the estimate and what is at fault."""
    return LimitError(f"{cause} The limit is {getattr(current_limits(), limit):.3g}. {how_to_raise(limit)}")


def require_within(work: float, most_work: float) -> None:
    if work > most_work:
        raise refusal("work", f"One likelihood needs {work:.3g} state updates.")


def require_memory(numbers: float, what: str, remedy: str) -> None:
    if 8 * numbers > current_limits().memory:
        raise refusal("memory", f"{what} would take {8 * numbers:.3g} bytes; {remedy}.")
