"""The log-likelihood at one parameter set, on state sets that are sized for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import Data
from ..errors import ImpossibleDataError, warn
from ..model import Model
from ..problem.segments import Problem
from ..truncation.sets.growth import EXACT
from ..truncation.sets.projection import Projection


def log_likelihood(model: Model, data: Data, params: Mapping[str, Any] | None = None) -> float:
    """The log-likelihood, within 1e-6. It is minus infinity only where the data are proved impossible."""
    model, theta = model.bind(params)
    # With every parameter known, zeros that hold only at these values prune states too.
    problem = Problem(model, data, known={name: float(value) for name, value in model.values(theta).items()})
    try:
        solution = Projection(problem, EXACT).solve(theta)
    except ImpossibleDataError:
        return -np.inf
    if not solution.bounded:
        warn(
            "At these parameters much probability lies at counts far from the data. The value is stable as the state "
            "sets grow, but its error is estimated rather than bounded."
        )
    return solution.log_likelihood(problem)
