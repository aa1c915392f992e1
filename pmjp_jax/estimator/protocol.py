"""An unbiased estimator of the likelihood, as pseudo-marginal methods need it (Andrieu and Roberts, 2009)."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..problem.problem import Problem

# Bits of an estimate's status.
INVALID = 1  # a rate was negative or not finite, or an argument of a law was outside its domain
TOO_COSTLY = 2  # past the limit on work
OVERFLOW = 8  # the value is void, and must be asked for again with a larger capacity
UNRESOLVED = 16  # from a `Surface`: the value may be too low
UNSETTLED = 32  # a stationary law's set or a grid in time is too small, so the value may be off either way

Estimates = tuple[np.ndarray, np.ndarray]  # log estimates, and a status for each


def is_rejected(status: Any) -> Any:
    return status & (INVALID | TOO_COSTLY) != 0


class Estimator(Protocol):
    """An estimate is a function of theta and of an *auxiliary* variable, an int32 array that holds all its randomness.

    It is never negative, and its mean over the auxiliary variable is the likelihood at theta.
    """

    problem: Problem
    shape: tuple[int, ...]  # of the auxiliary variable

    @property
    def work(self) -> float:
        """The counted cost of a typical estimate, in state updates."""

    def auxiliary(self, exponentials: Any, xp: ModuleType = np) -> Any:
        """Draws of the auxiliary variable, from standard exponentials of the same shape."""

    def level(self, auxiliary: Any) -> Any:
        """For a step's report: the roulette level in each auxiliary variable of a batch, or 0 where there is none."""

    def first_auxiliary(self) -> np.ndarray:
        """A value at which a chain may start."""

    def capacity(self, at_least: int | None = None) -> int:
        """A size for the buffers of `log_estimate`. No estimate depends on it."""

    def log_estimate(self, theta: Any, auxiliary: Any, capacity: int) -> tuple[Any, Any]:
        """With its status. Pure, for one theta, under `jit`, `vmap` and `grad`; minus infinity if rejected."""

    @property
    def together(self) -> int:
        """How many estimates the host had best ask for at once."""

    def log_attained(self, theta: np.ndarray) -> np.ndarray:
        """For rows of theta: the part of the likelihood that comes from estimates common enough for a run to meet."""

    def estimate_ahead(self, theta: np.ndarray, auxiliary: np.ndarray) -> Callable[[Any], Estimates]:
        """`log_estimate` from the host, for rows of theta. Returns a function from an index of rows to estimates.

        It sees all the rows first, so that rare and expensive work can be batched.
        """


class Missed(NamedTuple):
    mass: float
    error: float
    place: str  # in words


@runtime_checkable
class Integrating(Protocol):
    """What an `Estimator` adds if it integrates some unknowns out, so that the chains cannot show what it misses."""

    def missed_within(self, theta: np.ndarray) -> Missed:
        """The most that is left out of any one integral, on average over these rows."""
