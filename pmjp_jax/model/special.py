"""Special functions that work under both NumPy and JAX."""

from types import ModuleType
from typing import Any

import numpy as np


def log_gamma(xp: ModuleType, x: Any) -> Any:
    if xp is np:
        from scipy.special import gammaln

        return gammaln(x)
    from jax import lax

    return lax.lgamma(xp.asarray(x, float))


def times_log(xp: ModuleType, x: Any, y: Any) -> Any:
    """x log y, taken as 0 where x is 0, with a finite slope where y is 0."""
    return xp.where(y > 0, x * xp.log(xp.where(y > 0, y, 1.0)), xp.where(x == 0, 0.0, -xp.inf))
