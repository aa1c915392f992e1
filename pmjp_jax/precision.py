"""float64 is scoped by the high-level calls and demanded by the pure functions."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from .errors import PmjpError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_float64(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a host function with JAX in float64 and its default random streams, leaving the caller's settings alone."""

    @functools.wraps(function)
    def scoped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        import jax

        with jax.enable_x64(True), jax.threefry_partitionable(True):
            return function(*args, **kwargs)

    return scoped


def require_float64() -> None:
    """A pure function cannot switch float64 on by itself: inside a caller's `jit` or `grad` that is unsafe."""
    import jax

    if jax.dtypes.canonicalize_dtype("float64") != "float64":
        raise PmjpError(
            'This function needs float64. Put jax.config.update("jax_enable_x64", True) at the start of your program.'
        )
