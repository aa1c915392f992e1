"""The log-likelihood at one parameter set, on state sets that are grown for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import Data
from ..errors import ImpossibleDataError, LimitError, warn
from ..model import Model
from ..precision import in_float64
from ..problem.problem import Problem, paired
from ..progress import shows
from ..truncation.growth import EXACT, Solution, grow
from ..truncation.sets import first_sets


def _solved(model: Model, data: Data, params: Mapping[str, Any] | None) -> tuple[Problem, Solution]:
    model, theta = paired(model, data).bind(params, data.series_labels)
    # With every parameter known, zeros that hold only at these values prune states too.
    known = {name: float(x) for name, x in model.values(theta[: len(model.unknowns)]).items()}
    problem = Problem(model, data, known).without_spectators
    if not problem.segments:
        return problem, Solution(None)
    return problem, grow(first_sets(problem, theta), theta[None], EXACT).required().solutions[0]


@in_float64
@shows("sizing the state sets")
def log_likelihood(model: Model, data: Data, params: Mapping[str, Any] | None = None) -> float:
    """The log probability of `data` under `model`, where `params` maps each unknown to its value.

    It is within 1e-6, or warns. Minus infinity means that the data are proved impossible. A series parameter takes a
    dict by label: the value is conditional on it, and leaves its prior out.
    """
    try:
        problem, solution = _solved(model, data, params)
    except ImpossibleDataError:
        return -np.inf
    except LimitError as error:
        raise LimitError(
            f"{error} Or use estimate_log_likelihood (`pmjp loglik --estimate`), which needs no state sets."
        ) from None
    if solution.unbounded_leak or solution.is_unfollowed:
        checked = (
            "could not be followed by simulation"
            if solution.is_unfollowed
            else "was followed by simulation, and explained next to nothing of the data"
        )
        warn(
            f"At these parameters a probability of {solution.unbounded_leak:.2g} leaves the largest state sets that "
            f"are worth solving. It {checked}. The value may be too low, and its error is not proved to be below 1e-6."
        )
    return float(problem.steps.log_likelihood(solution.log_factors)) if problem.segments else 0.0


@in_float64
def why_impossible(model: Model, data: Data, params: Mapping[str, Any] | None) -> str:
    """The first row that makes the log-likelihood minus infinity."""
    try:
        problem, solution = _solved(model, data, params)
    except ImpossibleDataError as error:
        return str(error)
    intervals, first = problem.steps.intervals, (solution.log_factors[problem.steps.factor_of] == -np.inf).argmax()
    where = problem.locate(intervals.series[first], intervals.row[first])
    return f"{where}: at these values the model cannot produce this row after the rows before it."
