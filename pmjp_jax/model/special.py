"""Special functions and loops that work under both NumPy and JAX."""

import functools
import math
import operator
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

_LOST_IN_A_SUM = -100.0


def log_gamma(xp: ModuleType, x: Any) -> Any:
    """For positive x. Under JAX it is Stirling's series at x + 8, good to 2e-14: `lax.lgamma` compiles slowly."""
    if xp is np:
        from scipy.special import gammaln

        return gammaln(x)
    shifted = x + 8.0
    y = 1 / (shifted * shifted)
    series = (1 / 12 + y * (-1 / 360 + y * (1 / 1260 + y * (-1 / 1680 + y * (1 / 1188 - y * 691 / 360360))))) / shifted
    falling = functools.reduce(operator.mul, [(x + step) / shifted for step in range(8)])
    return (x - 0.5) * xp.log(shifted) - shifted + 0.5 * math.log(2 * math.pi) + series - xp.log(falling)


def times_log(xp: ModuleType, x: Any, y: Any) -> Any:
    """x log y, taken as 0 where x is 0, with a finite slope where y is 0."""
    if xp is np and np.all(y > 0):
        return x * np.log(y)
    return xp.where(y > 0, x * xp.log(xp.where(y > 0, y, 1.0)), xp.where(x == 0, 0.0, -xp.inf))


def log_sum(terms: np.ndarray, axis: int | None = None) -> np.ndarray:
    """log(sum(exp(terms))), on the host."""
    peak = np.max(terms, axis=axis, keepdims=True, initial=-np.inf)
    shifted = np.asarray(terms - np.where(np.isfinite(peak), peak, 0.0))
    # Beside the peak's 1, terms this small change nothing, and their exponentials are slow.
    np.exp(np.maximum(shifted, _LOST_IN_A_SUM, out=shifted), out=shifted)
    with np.errstate(divide="ignore"):
        return np.log(shifted.sum(axis=axis)) + np.squeeze(peak, axis)


def special_of(xp: ModuleType) -> ModuleType:
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


def loop_while(xp: ModuleType, goes_on: Callable[[Any], Any], body: Callable[[Any], Any], carry: Any) -> Any:
    if xp is not np:
        return import_module("jax.lax").while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry
