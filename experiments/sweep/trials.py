"""One problem of the sweep: the default sampler against the truth."""

import time
import warnings
from typing import NamedTuple

import numpy as np

import pmjp_jax as pmjp
from pmjp_jax.results.diagnostics import scalar_draws

from .families import FAMILIES
from .quadrature import marginals
from .series_families import SERIES_FAMILIES, SeriesCase

ALLOWED, STANDARD_ERRORS = 0.02, 4


class Trial(NamedTuple):
    seed: int
    family: str
    largest_error: float  # of a marginal CDF
    is_wrong: bool
    warnings: list[str]  # or the refusal
    restarts: int
    seconds: float


def run_trial(seed: int) -> Trial:
    families = (*FAMILIES, *SERIES_FAMILIES)
    family = families[seed % len(families)]  # so a change to the list gives every seed another problem
    case = family(np.random.default_rng(seed))
    if isinstance(case, SeriesCase):
        truth, model = case.truth, pmjp.Model(start=0, **case.model)
    else:
        truth = dict(zip(case.priors, marginals(list(case.priors.values()), case.log_likelihood)))
        model = pmjp.Model(parameters={name: prior.text for name, prior in case.priors.items()}, start=0, **case.model)
    length = max(np.size(column) for column in case.table.values())
    data, began = (
        pmjp.load_data({name: np.resize(column, length) for name, column in case.table.items()}, model),
        time.perf_counter(),
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmjp.PmjpWarning)
        try:
            result = pmjp.sample(model, data, seed=seed, progress=False)
        except pmjp.PmjpError as error:
            return Trial(seed, family.__name__, np.nan, False, [f"Refused: {error}"], 0, time.perf_counter() - began)
    seconds, errors, excesses = time.perf_counter() - began, [], []
    by_name, sizes = scalar_draws(result), pmjp.summary(result)["ess_bulk"]
    for name, (cuts, below) in truth.items():
        draws, size = np.sort(by_name[name].ravel()), sizes[name]
        errors.append(np.abs(np.searchsorted(draws, cuts, side="right") / len(draws) - below))
        excesses.append(
            errors[-1] - ALLOWED - STANDARD_ERRORS * np.sqrt(np.abs(below * (1 - below)) / np.fmax(size, 1.0))
        )
    said = [str(each.message) for each in caught if issubclass(each.category, pmjp.PmjpWarning)]
    is_wrong = max(map(np.max, excesses)) > 0
    return Trial(seed, family.__name__, max(map(np.max, errors)), is_wrong, said, result.attrs["restarts"], seconds)
