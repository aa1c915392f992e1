"""The log-likelihood split into terms, for cross-validation with ArviZ."""

from typing import Any

import numpy as np
import xarray as xr

from ..data import Data
from ..likelihood.batches import evaluate_many
from ..model import Model
from ..precision import in_float64
from ..results import add_group, check_same_data, posterior_draws
from ..spaces.segments import Problem
from ..spaces.survey import EXACT, Survey
from ..tuning.cover import covers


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
    endings = np.empty((len(thetas), problem.ending_count))
    for cover in covers(problem, thetas, 1e-6):
        if cover.log_endings is not None:
            endings[cover.rows] = cover.log_endings
            continue
        endings[cover.rows], status = evaluate_many(cover.plan(problem), thetas[cover.rows])
        for row in cover.rows[status != 0]:
            endings[row] = Survey(problem, EXACT).explore(thetas[row]).log_endings

    terms: dict[int, np.ndarray] = {}
    for segment in problem.segments:
        if not by_row:
            terms[segment.series] = terms.get(segment.series, 0.0) + endings[:, problem.ending_of(segment)]
            continue
        before = np.zeros(len(thetas))
        for stage, row in enumerate(segment.rows):
            if not np.isnan(data.series[0].readings[row]).all():
                so_far = endings[:, problem.ending_of(segment, stage)]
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
