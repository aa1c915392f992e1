"""The log-likelihood split into terms, for cross-validation with ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from ..data import Data
from ..errors import warn
from ..likelihood.choice import PARTICLES, engine_after
from ..model import Model
from ..particles.batches import Filters
from ..particles.terms import estimate_terms
from ..precision import in_float64
from ..problem.segments import Problem
from ..results import add_group, check_same_data, group_of, posterior_draws
from ..truncation.checked import checked_truncations

_TOLERANCE = 1e-6
_NOTABLE_ERROR = 0.15  # of a term: its square is then a fiftieth of a parameter in `loo`


@in_float64
def add_log_likelihood(model: Model, data: Data, idata: Any) -> Any:
    """Add the group `log_likelihood` to `idata`, and return it. The terms sum to the log-likelihood.

    With several series there is a term per series. With one there is a term per row that holds a reading: its
    density given the rows before it. Where state sets cost too much the terms are estimated by particles, and the
    coordinate `standard_error` says how well.
    """
    draws = posterior_draws(model, idata)
    check_same_data(data, idata)
    by_row = len(data.series) == 1
    problem = Problem(model, data, every_row=by_row)
    thetas, which = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_inverse=True)
    thetas, dimension = problem.scores.evaluable(thetas), "row" if by_row else "series"
    engine = engine_after(problem, thetas, group_of(idata, "posterior").attrs)
    coordinates: dict[str, Any] = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    if engine == PARTICLES:
        terms, errors = _by_particles(problem, thetas, by_row)
        coordinates["standard_error"] = dimension, errors
    else:
        terms = _on_state_sets(problem, thetas, by_row)
    keys = list(terms)
    if by_row:
        coordinates |= {"row": keys, "time": ("row", data.series[0].times[keys])}
    else:
        coordinates["series"] = [data.series[index].label for index in keys]
    values = np.stack(list(terms.values()), axis=-1)[which.ravel()].reshape(*draws.shape[:2], -1)
    group = xr.Dataset({"readings": (("chain", "draw", dimension), values)}, coordinates, {"engine": engine})
    add_group(idata, "log_likelihood", group)
    return idata


def _on_state_sets(problem: Problem, thetas: np.ndarray, by_row: bool) -> dict[int, np.ndarray]:
    factors = np.empty((len(thetas), problem.factor_count))
    for checked in checked_truncations(problem, thetas, _TOLERANCE):
        factors[checked.rows] = checked.log_factors
    terms: dict[int, np.ndarray] = {}
    for segment in problem.segments:
        if not by_row:
            terms[segment.series] = terms.get(segment.series, 0.0) + factors[:, problem.factor_of(segment)]
            continue
        before = np.zeros(len(thetas))
        for interval, row in enumerate(segment.rows):
            if not np.isnan(problem.data.series[0].readings[row]).all():
                so_far = factors[:, problem.factor_of(segment, interval)]
                terms[row], before = so_far - before, so_far
    return terms


def _by_particles(problem: Problem, thetas: np.ndarray, by_row: bool) -> tuple[dict[int, np.ndarray], np.ndarray]:
    filters = Filters(problem)
    owners = filters.places.row if by_row else filters.places.series
    keys = np.unique(owners[~np.isnan(filters.stages.readings[: filters.count]).all(axis=1)])
    # A stage with no reading belongs to the next one that has.
    values, errors = estimate_terms(filters, thetas, np.searchsorted(keys, owners), by_row)
    if errors.max() > _NOTABLE_ERROR:
        warn(
            f"The terms are particle estimates, with standard errors of up to {errors.max():.2g}. That noise lowers "
            f"elpd in `loo` by about {errors @ errors:.2g}. To compare models that differ by less, use `evidence`."
        )
    return dict(zip(keys.tolist(), values.T)), errors
