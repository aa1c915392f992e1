"""The likelihood as warm-up and the audit see it: anywhere, in batches, and honest about where it is not yet right."""

from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..errors import LimitError, ModelError
from ..problem.problem import Problem
from .protocol import INVALID, TOO_COSTLY, Estimates, Estimator


class Sample(NamedTuple):
    """Weighted points that stand for the posterior."""

    scores: np.ndarray  # [point, unknown]
    log_likelihood: np.ndarray
    weights: np.ndarray  # they sum to 1


class Surface(Protocol):
    """It is right near the points at which it has been resolved. Costs are counted, in state updates."""

    problem: Problem
    resolved_together: int  # points that cost `resolve_many` little more than one does

    @property
    def spent(self) -> float:
        """On all calls so far."""

    @property
    def work(self) -> float:
        """The cost of one unchecked evaluation near the first resolved point."""

    @property
    def is_complete(self) -> bool:
        """Whether it is right wherever it can be afforded."""

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        """Become right at one theta, and give the log-likelihood and a status.

        Raises ModelError where the model is undefined, and LimitError past a limit or `allowance` times the usual work.
        """

    def resolve_many(self, thetas: np.ndarray, allowance: float) -> Estimates:
        """The same for rows of theta, once one has been resolved. A row that fails is INVALID or TOO_COSTLY."""

    def evaluate(self, theta: np.ndarray, check: bool = True, floor: float = -np.inf) -> Estimates:
        """Log-likelihoods that are never too high. With `check`, any that may be too low is UNRESOLVED.

        One that is seen to lie below the `floor` may be given up, as minus infinity.
        """

    def forget(self) -> None:
        """Drop what has been resolved, so that places which turned out not to matter cost nothing more."""


class ResolvesInTurn:
    """For a surface that gains nothing from resolving points together."""

    resolved_together = 1

    def resolve(self, theta: np.ndarray, allowance: float = np.inf) -> tuple[float, int]:
        raise NotImplementedError

    def resolve_many(self, thetas: np.ndarray, allowance: float) -> Estimates:
        values, status = np.full(len(thetas), -np.inf), np.zeros(len(thetas), np.int32)
        for row, theta in enumerate(thetas):
            try:
                values[row], status[row] = self.resolve(theta, allowance)
            except (ModelError, LimitError) as error:
                status[row] = INVALID if isinstance(error, ModelError) else TOO_COSTLY
        return values, status


class EngineSurface(Surface, Protocol):
    def estimator(self, sample: Sample) -> Estimator:
        """An unbiased estimator whose variance is small over the sample."""


@runtime_checkable
class SlopedSurface(Protocol):
    """What a `Surface` adds if it has an adjoint."""

    def slopes(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unchecked log-likelihoods, and their slopes [row, unknown]."""


@runtime_checkable
class NoisySurface(Protocol):
    """What an `EngineSurface` adds if its values are the logarithms of unbiased estimates, and so cannot be climbed."""

    @property
    def approximation(self) -> Surface:
        """Smooth and cheap, and wrong by an unknown amount."""

    def fit_to(self, theta: np.ndarray, generator: np.random.Generator, effort: float = 1.0) -> None:
        """Make the noise small at these rows. It comes before any other call."""

    def noise(self) -> float:
        """The variance of a log estimate, as it was last fitted."""

    def is_doubted(self) -> bool:
        """Whether paths that might explain the data were too long to follow."""
