"""The log-likelihood at one parameter set, on state sets that are sized for it."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import Data
from ..errors import ImpossibleDataError, LimitError, warn
from ..model import Model
from ..precision import in_float64
from ..problem.segments import Problem, check_pair
from ..progress import shows
from ..truncation.common.schedule import Unsuited
from ..truncation.common.sizing import bounded_log_likelihood
from ..truncation.sets.growth import EXACT
from ..truncation.sets.projection import Projection


@in_float64
@shows("sizing the state sets")
def log_likelihood(model: Model, data: Data, params: Mapping[str, Any] | None = None) -> float:
    """The log probability of `data` under `model`, where `params` maps each unknown to its value.

    It is within 1e-6, or warns. Minus infinity means that the data are proved impossible. A series parameter takes a
    dict by label: the value is conditional on it, and leaves its prior out.
    """
    check_pair(model, data)
    model, theta = model.bind(params, data.series_labels)
    with contextlib.suppress(Unsuited):
        return bounded_log_likelihood(model, data, theta)
    # With every parameter known, zeros that hold only at these values prune states too.
    known = {name: float(x) for name, x in model.values(theta[: len(model.unknowns)]).items()}
    problem = Problem(model, data, known=known)
    try:
        solution = Projection(problem, EXACT).solve(theta)
    except ImpossibleDataError:
        return -np.inf
    except LimitError as error:
        raise LimitError(
            f"{error} Or use estimate_log_likelihood (`pmjp loglik --estimate`), which needs no state sets."
        ) from None
    if solution.unbounded_leak:
        checked = (
            "could not be followed by simulation"
            if solution.unfollowed
            else "was followed by simulation, and explained next to nothing of the data"
        )
        warn(
            f"At these parameters a probability of {solution.unbounded_leak:.2g} leaves the largest state sets that "
            f"are worth solving. It {checked}. The value may be too low, and its error is not proved to be below 1e-6."
        )
    return solution.log_likelihood(problem)


def why_impossible(model: Model, data: Data, params: Mapping[str, Any] | None) -> str:
    """The first row that makes the log-likelihood minus infinity."""
    model, theta = model.bind(params, data.series_labels)
    known = {name: float(x) for name, x in model.values(theta[: len(model.unknowns)]).items()}
    try:
        problem = Problem(model, data, known=known, every_row=True)
        log_factors = Projection(problem, EXACT).solve(theta).log_factors
    except ImpossibleDataError as error:
        return str(error)
    for segment in problem.segments:
        for index, row in enumerate(segment.rows):
            if log_factors[problem.factor_of(segment, index)] == -np.inf:
                where = data.locate(data.series[segment.series], row)
                return f"{where}: at these values the model cannot produce this row after the rows before it."
    return "At these values the model cannot produce the data."
