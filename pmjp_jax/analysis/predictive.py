"""Prior and posterior predictive draws: whole tables simulated afresh, in the layout of the observed one."""

import functools

import numpy as np
import xarray as xr

from ..data import Data
from ..errors import ModelError, require_count, warn
from ..limits import current_limits, how_to_raise
from ..model import Model
from ..pooling.members import Members
from ..problem.problem import paired
from ..progress import show, shows
from ..results import add_group, build_result, checked_draws, group_of
from ..results.adapter import InferenceData
from ..results.contents import as_counts, parameters_dataset, row_coordinates, variable_names
from ..simulation.plans import plan_like
from ..simulation.tables import simulate_tables
from .settling import settle
from .simulate import drawable_columns

_ROWS_PER_BATCH = 500_000
_PILOT_DRAWS = 3
_BUDGET = 4  # times the limit on jumps, shared by the unfinished runs of one batch
_ALLOWANCE = 10  # times the jumps of a typical posterior draw


@shows("simulating tables")
def add_predictive(
    model: Model,
    data: Data,
    idata: InferenceData,
    prior: bool = True,
    posterior: bool = True,
    seed: int = 0,
    prior_draws: int = 500,
) -> InferenceData:
    """Add simulated tables to the result `idata` of `model` on `data`, and return it.

    With `prior` it adds the groups `prior` and `prior_predictive`, with `prior_draws` draws. With `posterior` it adds
    `posterior_predictive`, with a table for each posterior draw. `seed` fixes the random numbers.

    Each table simulates every series from its start, and is blank where the data are. One that explodes, or meets a
    faulty rate, is left blank altogether: a warning and the group's attribute `blank_draws` count those.
    """
    seed, prior_draws = require_count("seed", seed, minimum=0), require_count("prior_draws", prior_draws)
    model, theta = checked_draws(model, data, idata)
    for_prior, for_posterior = np.random.default_rng(seed).spawn(2)
    if prior:
        drawn = draw_from_prior(model, data, prior_draws, for_prior)[None]
        add_group(idata, "prior", parameters_dataset(model, data, drawn))
        add_group(idata, "prior_predictive", replicate_data(model, data, drawn, for_prior, "prior", theta))
    if posterior:
        labels = {name: group_of(idata, "posterior")[name].to_numpy() for name in ("chain", "draw")}
        replicated = replicate_data(model, data, theta, for_posterior, "posterior", theta)
        add_group(idata, "posterior_predictive", replicated.assign_coords(labels))
    return idata


@shows("simulating tables")
def sample_prior(model: Model, data: Data, draws: int = 500, seed: int = 0) -> InferenceData:
    """What the priors of `model` expect, with no fit. Returns inference data with `prior` and `prior_predictive`.

    Each of the `draws` is a set of parameters and a table simulated from it, with the times, first counts, covariates
    and blanks of `data`. The same `seed` gives the same draws.
    """
    model = paired(model, data)
    draws, seed = require_count("draws", draws), require_count("seed", seed, minimum=0)
    if not model.own_unknowns:
        raise ModelError("The model has no unknown parameter, so it has no prior. Use simulate.")
    generator, shared = np.random.default_rng(seed), len(model.unknowns)
    theta = draw_from_prior(model, data, draws, generator)[None]
    own = theta[..., shared:].reshape(1, draws, len(model.series_unknowns), len(data.series))
    by_name = model.by_name(theta) | dict(zip(model.series_unknowns, np.moveaxis(own, 2, 0)))
    idata = build_result(model, data, by_name, {}, {"seed": seed}, group="prior")
    add_group(idata, "prior_predictive", replicate_data(model, data, theta, generator, "prior"))
    return idata


def draw_from_prior(model: Model, data: Data, draws: int, generator: np.random.Generator) -> np.ndarray:
    """[draw, unknown], with those of every series. A draw whose priors are undefined is NaN."""
    return Members(model, data.series).drawn(
        model.prior.quantiles(generator.random((draws, len(model.unknowns)))), generator
    )


def replicate_data(
    model: Model,
    data: Data,
    theta: np.ndarray,
    generator: np.random.Generator,
    kind: str,
    posterior: np.ndarray | None = None,
) -> xr.Dataset:
    """One table for each of `theta` [chain, draw, unknown], which are draws of the "prior" or the "posterior"."""
    chains, draws = theta.shape[:2]
    theta = theta.reshape(chains * draws, -1)
    plans = [plan_like(model, data, series) for series in data.series]
    columns = drawable_columns(model, data.columns)
    coordinates = row_coordinates(data)
    rows = len(coordinates["row"])
    budget, settled = _BUDGET * current_limits().jumps, functools.partial(settle, model, generator, True)

    typical_jumps = 0.0
    if posterior is not None:  # some data honestly take many jumps, so the budget grows with what a few draws need
        typical = generator.choice(posterior.reshape(posterior.shape[0] * posterior.shape[1], -1), _PILOT_DRAWS)
        pilot = simulate_tables(model, plans, typical, [], generator, budget, settled)
    else:  # the tamer draws of a prior stand in for them
        pilots = [
            simulate_tables(model, plans, row[None], [], generator, budget / _BUDGET, settled)
            for row in theta[:_PILOT_DRAWS]
        ]
        pilot = min(pilots, key=lambda one: (one.failed[0], one.jumps[0]))
    if not pilot.failed.all():
        typical_jumps = float(np.median(pilot.jumps[~pilot.failed]))

    readings = {column: np.empty((len(theta), rows)) for column in columns}
    blank = 0
    for batch in np.array_split(np.arange(len(theta)), min(len(theta), 1 + len(theta) * rows // _ROWS_PER_BATCH)):
        show("simulating tables", int(batch[0]), len(theta))
        allowed = budget + _ALLOWANCE * typical_jumps * len(batch)
        tables = simulate_tables(model, plans, theta[batch], columns, generator, allowed, settled)
        blank += int(tables.failed.sum())
        for column in columns:
            readings[column][batch] = tables.readings[column]
    if blank:
        warn(
            f"{blank} of {len(theta)} {kind} predictive draws were left blank: their paths took too many jumps, or "
            "met a rate or a law that was out of range, an impossible pulse or start, or no stationary law. The "
            "others understate the spread. Tighter priors help. "
            f"The effort spent follows the limit on jumps. {how_to_raise('jumps')}"
        )
    names = variable_names(data.columns)
    variables = {
        names[column]: (("chain", "draw", "row"), values.reshape(chains, draws, rows))
        for column, values in readings.items()
    }
    coordinates |= {"chain": np.arange(chains), "draw": np.arange(draws)}
    return as_counts(model, data, xr.Dataset(variables, coordinates, attrs={"blank_draws": blank}))
