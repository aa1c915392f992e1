"""The log-likelihood split into terms, for cross-validation with ArviZ."""

import functools
from typing import Any

import numpy as np
import xarray as xr

from ..data import Data
from ..errors import warn
from ..likelihood.choice import PARTICLES, engine_after
from ..likelihood.engine import integrated_terms
from ..model import Model
from ..particles.batches import Filters
from ..particles.terms import estimate_terms
from ..precision import in_float64
from ..problem.intervals import Kind
from ..problem.problem import Problem
from ..progress import show, shows
from ..results import add_group, checked_draws, group_of
from ..truncation.checked import checked_sets

_TOLERANCE = 1e-6
_NOTABLE_ERROR = 0.15  # of a term: its square is then a fiftieth of a parameter in `loo`


@in_float64
@shows("computing pointwise terms")
def add_log_likelihood(model: Model, data: Data, idata: Any) -> Any:
    """Add the group `log_likelihood`, which `arviz.loo` needs, to the result `idata` of `model` on `data`. Returns it.

    With several series there is a term per series. With one there is a term per row that holds a reading: its density
    given the rows before it. The terms sum to the log-likelihood. Where state sets cost too much they are estimated by
    particles, and the coordinate `standard_error` says how well. Series parameters are integrated out, with such an
    error too.
    """
    model, draws = checked_draws(model, data, idata)
    by_row = len(data.series) == 1 and not model.series_unknowns
    problem = Problem(model, data)
    thetas, which = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_inverse=True)
    shared, dimension = len(model.unknowns), "row" if by_row else "series"
    thetas[:, :shared] = problem.scores.evaluable(thetas[:, :shared])
    engine = engine_after(problem, thetas, group_of(idata, "posterior").attrs)
    coordinates: dict[str, Any] = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    if model.series_unknowns:
        values, errors = integrated_terms(problem, engine, thetas[:, :shared])
        keys = np.unique(problem.intervals.series)
        terms, coordinates["standard_error"] = values[:, keys], (dimension, errors[keys])
    elif engine == PARTICLES:
        terms, keys, errors = _by_particles(problem, thetas, by_row)
        coordinates["standard_error"] = dimension, errors
    else:
        terms, keys = _on_state_sets(problem.without_spectators, thetas, by_row)
    if by_row:
        coordinates |= {"row": keys, "time": ("row", data.series[0].times[keys])}
    else:
        coordinates["series"] = [data.series[index].label for index in keys]
    values = terms[which.ravel()].reshape(*draws.shape[:2], -1)
    group = xr.Dataset({"readings": (("chain", "draw", dimension), values)}, coordinates, {"engine": engine})
    add_group(idata, "log_likelihood", group)
    return idata


def _on_state_sets(problem: Problem, thetas: np.ndarray, by_row: bool) -> tuple[np.ndarray, np.ndarray]:
    """[theta, term], and the row or the series of each term."""
    intervals, done = problem.steps.intervals, 0
    owners = intervals.row if by_row else intervals.series
    # An interval that leads to a row with no reading belongs to the next that has one.
    is_read = (
        ~np.isnan(problem.data.series[0].readings).all(axis=1) if by_row else np.ones(len(problem.data.series), bool)
    )
    keys = np.unique(owners[is_read[owners] & (intervals.kind != Kind.START)])
    owners = np.where(intervals.kind == Kind.START, np.roll(owners, -1), owners)
    combine = functools.partial(problem.steps.summed_by, np.searchsorted(keys, owners))
    terms = np.empty((len(thetas), len(keys)))
    for checked in checked_sets(problem, thetas, _TOLERANCE, combine):
        terms[checked.rows], done = checked.values, done + len(checked.rows)
        show("computing pointwise terms", done, len(thetas))
    return terms, keys


def _by_particles(problem: Problem, thetas: np.ndarray, by_row: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    filters = Filters(problem)
    owners = filters.places.row if by_row else filters.places.series
    is_read = [
        not np.isnan(problem.data.series[i].readings[row]).all()
        for i, row in zip(filters.places.series, filters.places.row)
    ]
    keys = np.unique(owners[is_read])
    # A stage with no reading belongs to the next one that has.
    values, errors = estimate_terms(filters, thetas, np.searchsorted(keys, owners), by_row)
    if errors.max() > _NOTABLE_ERROR:
        warn(
            f"The terms are particle estimates, with standard errors of up to {errors.max():.2g}. That noise lowers "
            f"elpd in `loo` by about {errors @ errors:.2g}. To compare models that differ by less, use `evidence`."
        )
    return values, keys, errors
