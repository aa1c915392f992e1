"""What the priors expect, beside the data."""

import warnings

import numpy as np

from ..data import Data
from ..display import rounded
from ..results import group_of
from ..results.adapter import InferenceData
from ..results.contents import variable_names
from ..results.diagnostics import scalar_draws

_LEVELS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
_OUTSIDE = 0.5  # of the readings: those of one series stray together, so a smaller share means little


def _cells(draws: np.ndarray) -> list[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about draws that are all blank
        low, middle, high = np.nanquantile(draws, list(_LEVELS.values()), method="inverted_cdf").tolist()
    return [rounded(x, min(abs(x), high - low) / 20) for x in (low, middle, high)]


def parameter_table(idata: InferenceData) -> list[list[str]]:
    return [["parameter", *_LEVELS], *([name, *_cells(x)] for name, x in scalar_draws(idata, "prior").items())]


def column_table(data: Data, idata: InferenceData) -> tuple[list[list[str]], list[str]]:
    """Each column's largest reading beside that of the simulated tables; and where the priors miss the data."""
    group, rows, cautions = group_of(idata, "prior_predictive"), [], []
    readings = dict(zip(data.columns, np.concatenate([series.plain_readings for series in data.series]).T))
    for column, name in variable_names(data.columns).items():
        if name not in group or not (is_read := ~np.isnan(readings[column])).any():
            continue
        y, drawn = readings[column][is_read], group[name].to_numpy()[0][:, is_read]
        if not len(drawn := drawn[~np.isnan(drawn).any(axis=1)]):
            continue
        low, high = np.quantile(drawn, [0.025, 0.975], axis=0)
        outside = int(((y < low) | (y > high)).sum())
        rows.append([column, f"{y.max():g}", *_cells(drawn.max(axis=1)), f"{outside} of {len(y)}"])
        if outside > _OUTSIDE * len(y):
            cautions.append(
                f"The priors do not expect these data: {outside} of the {len(y)} readings of '{column}' lie outside "
                "their 95% interval. Check the units of the rates, and widen the priors that are guesses."
            )
    return [["column", "largest reading", *(f"simulated {x}" for x in _LEVELS), "outside 95%"], *rows], cautions
