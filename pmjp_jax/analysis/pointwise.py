"""The log-likelihood split into terms, for cross-validation with ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from ..data import Data
from ..model import Model
from ..precision import in_float64
from ..problem.segments import Problem
from ..results import add_group, check_same_data, posterior_draws
from ..truncation.checked import checked_truncations


@in_float64
def add_log_likelihood(model: Model, data: Data, idata: Any) -> Any:
    """Add the group `log_likelihood` to `idata`, and return it. The terms sum to the log-likelihood.

    With several series there is a term per series. With one there is a term per row that holds a reading: its
    density given the rows before it.
    """
    draws = posterior_draws(model, idata)
    check_same_data(data, idata)
    by_row = len(data.series) == 1
    problem = Problem(model, data, every_row=by_row)
    thetas, which = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_inverse=True)
    factors = np.empty((len(thetas), problem.factor_count))
    for checked in checked_truncations(problem, problem.scores.evaluable(thetas), 1e-6):
        factors[checked.rows] = checked.log_factors

    terms: dict[int, np.ndarray] = {}
    for segment in problem.segments:
        if not by_row:
            terms[segment.series] = terms.get(segment.series, 0.0) + factors[:, problem.factor_of(segment)]
            continue
        before = np.zeros(len(thetas))
        for interval, row in enumerate(segment.rows):
            if not np.isnan(data.series[0].readings[row]).all():
                so_far = factors[:, problem.factor_of(segment, interval)]
                terms[row], before = so_far - before, so_far
    keys = list(terms)
    coordinates: dict[str, Any] = {"series": [data.series[index].label for index in keys]} if not by_row else {
        "row": keys, "time": ("row", data.series[0].times[keys])
    }  # fmt: skip
    values = np.stack(list(terms.values()), axis=-1)[which.ravel()].reshape(*draws.shape[:2], -1)
    coordinates |= {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    dimensions = ("chain", "draw", "row" if by_row else "series")
    add_group(idata, "log_likelihood", xr.Dataset({"readings": (dimensions, values)}, coordinates))
    return idata
