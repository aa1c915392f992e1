"""`check_fit`: does the model explain the readings? By randomised one-step-ahead probability transforms."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtr, ndtr, ndtri

from ..data import Data, counts_firings
from ..errors import PmjpError, require_count
from ..model import Model
from ..model.laws import FUNCTION, within
from ..precision import in_float64
from ..problem.problem import paired
from ..progress import shows
from ..results.adapter import InferenceData
from .excerpts import count_rows, excerpt
from .one_step import replicate_steps

MOST_ROWS = 3000  # so many show a misfit of a twentieth of an sd
_PATHS, _REPLICATES = 4, 99
# Of the four or five tests of a column together, shared among the columns. Averaging over paths only makes false
# alarms rarer. The test for one far reading adds 1%.
_LEVEL = 0.04
_AGREEING_PATHS = 3  # that must find one reading further out than any of any replicate
_NAMED_ROWS, _FAR = 5, 2.0  # rows that are named as the worst, if they are so many sds out
_FEWEST = 5  # readings, for a test of their order


class FitCheck(NamedTuple):
    """What `check_fit` returns."""

    complaints: list[str]  # empty if the model fits
    readings: pd.DataFrame  # a row for each one that was judged
    notes: list[str]  # on what was not judged

    @property
    def worst(self) -> pd.DataFrame:
        """The few readings that lie furthest from their predictions."""
        order = self.readings["distance"].sort_values(ascending=False, kind="stable")
        return self.readings.loc[order.index[order > _FAR][:_NAMED_ROWS]]


class _Residuals(NamedTuple):
    """Of one column, over the steps that can be judged."""

    steps: np.ndarray
    scores: np.ndarray  # [path, step]: independent standard normals along a path, if the model is true
    distances: np.ndarray  # [path, the reading and then its replicates, step], in sds
    quantiles: np.ndarray  # [3, step]


def _residuals(
    y: np.ndarray, codes: np.ndarray, drawn: np.ndarray, is_timed: bool, generator: np.random.Generator
) -> _Residuals:
    is_drawn = ~np.isnan(drawn)
    if is_timed:  # the row's time is that of a firing, so what is judged is the wait
        below, tied = (drawn == 0) & (y > 0), (drawn == 0) & (y == 0)
    else:
        tied = (
            np.where(codes == 0, np.isclose(drawn, y, rtol=1e-12, atol=1e-12), within(drawn, y, codes, np)) & is_drawn
        )
        below = ~tied & np.where(codes == 0, drawn < y, codes > 0) & is_drawn
    # A reading that all its replicates repeat says nothing.
    is_told = (is_drawn & ~tied).any(axis=(0, 1)) if not is_timed else np.ones(len(y), bool)
    steps = np.flatnonzero(~np.isnan(y) & is_drawn.any(axis=1).all(axis=0) & is_told)
    below, tied, total = (x.sum(axis=1)[:, steps] for x in (below, tied, is_drawn))
    scores = ndtri((below + generator.uniform(1e-9, 1, tied.shape) * (tied + 1)) / (total + 1 + 1e-9))
    y, drawn = y[steps], drawn[..., steps]
    values = np.concatenate([np.broadcast_to(y, (len(drawn), 1, len(y))), drawn], axis=1)
    # Among counts, one rare event is not a thousand sds out.
    grain = 0.5 if np.array_equal(values, np.round(values), equal_nan=True) else 1e-300
    distances = np.abs(values - np.nanmean(values, axis=1, keepdims=True)) / (
        np.nanstd(values, axis=1, keepdims=True) + grain
    )
    distances = np.nan_to_num(distances) * ((codes[steps] == 0) & (not is_timed))
    quantiles = np.nanquantile(np.concatenate(drawn), [0.025, 0.5, 0.975], axis=0, method="inverted_cdf")
    return _Residuals(steps, scores, distances, quantiles.reshape(3, -1))


def _complaints(column: str, scores: np.ndarray, series: np.ndarray, times: np.ndarray, level: float) -> Iterator[str]:
    def verdict(statistic: np.ndarray, if_high: str, if_low: str) -> Iterator[str]:
        """`statistic` [path] is standard normal if the model is true."""
        if 2 * ndtr(-abs(statistic.mean())) < level:
            yield f"The readings of '{column}' {if_high if statistic.mean() > 0 else if_low}"

    count, advice = scores.shape[1], " Look at the priors, the first counts, and what the column measures."
    yield from verdict(
        scores.sum(axis=1) / count**0.5,
        f"are higher than the model predicts.{advice}",
        f"are lower than the model predicts.{advice}",
    )
    yield from verdict(
        ndtri(np.clip(chdtr(count, (scores**2).sum(axis=1)), 1e-15, 1 - 1e-15)),
        "scatter more than the model allows. A noisier law, such as negative_binomial, or rates that vary may fit.",
        "scatter less than the model expects. Its law may be too noisy, or they may be running totals or averages.",
    )
    even = (ndtr(scores) - 0.5) * 12**0.5  # bounded, so that sums of products are nearly normal
    if (pairs := np.flatnonzero(series[1:] == series[:-1])).size >= _FEWEST:
        yield from verdict(
            (even[:, pairs] * even[:, pairs + 1]).sum(axis=1) / len(pairs) ** 0.5,
            "miss on the same side, row after row. The model lacks something slow, such as a season or a stage; or "
            "they are running totals, which need --cumulative.",
            "zigzag around the predictions. They probably have more noise than their law gives them.",
        )
    if count >= _FEWEST and np.ptp(times) > 0:
        order = pd.Series(times).rank().to_numpy() - (count + 1) / 2
        changes = " A rate may change over time"
        yield from verdict(
            even @ order / np.linalg.norm(order),
            f"drift above the predictions as time goes on.{changes}, or they may be running totals.",
            f"drift below the predictions as time goes on.{changes}.",
        )


def _chance_of_no_fall(y: np.ndarray, drawn: np.ndarray, series: np.ndarray) -> float:
    """1 if the readings ever fall. Otherwise the product of each step's chance of not falling, which is a p-value:
    its reciprocal is a martingale with mean 1. A growing outbreak can match running totals in everything but this.
    """
    later = np.flatnonzero(series[1:] == series[:-1]) + 1
    if (y[later] < y[later - 1]).any():
        return 1.0
    kept_up, total = (drawn[..., later] >= y[later - 1]).sum(axis=1), (~np.isnan(drawn[..., later])).sum(axis=1)
    return float(np.exp(np.log((kept_up + 1) / (total + 1)).sum(axis=1).mean()))


@in_float64
@shows("checking the fit")
def check_fit(model: Model, data: Data, idata: InferenceData, seed: int = 0) -> FitCheck:
    """Judge whether `model` explains `data`, given the result `idata`. `seed` fixes the random numbers.

    Each reading is ranked among replicates that are simulated from the hidden counts at the row before. Returns
    `complaints`, a list of sentences that is empty for a good fit; `readings`, a DataFrame with each reading's
    prediction and normal `score`; `worst`, its few rows that fit least; and `notes` on what was not judged. A true
    model draws a complaint less than once in twenty.
    """
    model = paired(model, data)
    generator, whole = np.random.default_rng(require_count("seed", seed, 0)), count_rows(data)
    data, idata = excerpt(model, data, idata, MOST_ROWS)
    notes = [f"It judged {count_rows(data):,} of the {whole:,} rows."] * (count_rows(data) < whole)
    columns = [column for column in data.columns if model.law_of(column).family != FUNCTION]
    notes += [f"'{column}' was not judged: its law is a function." for column in data.columns if column not in columns]
    if not columns:
        raise PmjpError("No column can be judged: a law that is given as a function cannot be simulated.")
    steps, replicates = replicate_steps(model, data, idata, columns, _PATHS, _REPLICATES, seed)
    places = [(data.series[index], row) for index, row in zip(steps.series, steps.row)]
    readings = dict(zip(data.columns, np.array([series.readings[row] for series, row in places]).T))
    times = np.array([series.times[row] for series, row in places])
    waits = times - [series.times[row - 1] if row else series.start for series, row in places]
    timed = [column for column in columns if column in model.timed]
    has_fired, would_fire = (np.any([part[column] > 0 for column in timed], axis=0) for part in (readings, replicates))

    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about slices that are all blank
        for column in columns:
            codes = np.array([series.code(row, data.columns.index(column)) for series, row in places])
            if column in model.timed:
                y, drawn = np.where(waits > 0, readings[column], np.nan), replicates[column]
            else:  # a row at a timed firing has no time of its own, and any other is known to have had none
                y, drawn = (
                    np.where(has_fired, np.nan, readings[column]),
                    np.where(would_fire, np.nan, replicates[column]),
                )
            if len((own := _residuals(y, codes, drawn, column in model.timed, generator)).steps):
                found[column] = own
    if not found:
        raise PmjpError("No reading can be judged: the model fixes them all, or could not be simulated.")

    complaints, tables = list[str](), []
    for column, own in found.items():
        clock = times - waits * (column in model.timed)  # when a timed row comes is itself the reading
        could_be_totals = counts_firings(model, column) and column not in model.timed
        level, labels = _LEVEL / len(found) / (4 + could_be_totals), steps.series[own.steps]
        complaints += _complaints(column, own.scores, labels, clock[own.steps], level)
        y, drawn = readings[column][own.steps], replicates[column][..., own.steps]
        if could_be_totals and _chance_of_no_fall(y, drawn, labels) < level:
            complaints.append(
                f"The readings of '{column}' never fall, though the model expects them to. They are probably running "
                "totals, which need --cumulative."
            )
        own_places = [places[step] for step in own.steps]
        tables.append(pd.DataFrame({
            "series": [series.label for series, _ in own_places],
            "row": [series.rows[row] for series, row in own_places],
            "time": times[own.steps], "column": column, "reading": readings[column][own.steps],
            **dict(zip(("2.5%", "50%", "97.5%"), own.quantiles)), "score": own.scores[0],
            "distance": own.distances[:, 0].mean(axis=0),
        }))  # fmt: skip
    check = FitCheck(complaints, pd.concat(tables, ignore_index=True), notes)
    furthest = np.max([own.distances.max(axis=2) for own in found.values()], axis=0)
    if (furthest[:, 0] > furthest[:, 1:].max(axis=1)).sum() >= _AGREEING_PATHS:
        complaints.append(
            "At least one reading lies further from its prediction than chance explains. Check it for a slip."
        )
    if complaints and len(check.worst):
        named = (
            f"row {x['row']} ('{x['column']}' is {x['reading']:g}, expected {x['2.5%']:.4g} to {x['97.5%']:.4g})"
            for x in check.worst.to_dict("records")
        )
        complaints.append(f"The readings that fit least are in {', '.join(named)}.")
    return check
