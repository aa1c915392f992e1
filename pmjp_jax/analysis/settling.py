"""Draws of a stationary start, from its law on a state set that is checked at every parameter set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data import Data, Series
from ..errors import LimitError, ModelError
from ..limits import current_limits, resource_limits
from ..model import Model
from ..model.laws import CENSORING
from ..problem.channels import channel_rates
from ..problem.design import spread_out
from ..problem.segments import Problem
from ..simulation.plans import Plan
from ..truncation.sets.equilibrium import balance
from ..truncation.sets.growth import TUNING
from ..truncation.sets.projection import Projection
from ..truncation.sets.state_sets import prune

_LOST = 1e-7  # of the law, at most, lies beyond the set
_LENIENT_STATES, _LENIENT_FAILURES = 2e4, 12  # the effort for draws that may be left blank
_BURST_ALLOWANCE = 10  # a state counts once for every few sizes of a burst, so a mean of 30 is past that effort
_FLOATS = 4e6  # in one batch


def settle(
    model: Model,
    generator: np.random.Generator,
    lenient: bool,
    theta: np.ndarray,
    counts: np.ndarray,
    plans: Sequence[Plan],
) -> np.ndarray:
    """A `simulation.tables.Settle`, given its first three arguments."""
    used = np.array([any(name in move.names for move in model.reactions) for name in model.inputs], bool)
    own = {id(plan): plan.series for plan in plans}  # every table repeats the same plans
    numbers = {key: number for number, key in enumerate(own)}
    settings = np.array([[series.start, *series.covariates[0] * used] for series in own.values()])
    settings = settings[[numbers[id(plan)] for plan in plans]]
    kinds, which = np.unique(np.hstack([np.nan_to_num(counts, nan=-1.0), settings]), axis=0, return_inverse=True)
    drawn, limits = np.full(counts.shape, np.nan), current_limits()
    most = _LENIENT_STATES * (_BURST_ALLOWANCE if model.has_bursts else 1)
    with resource_limits(states=min(limits.states, most) if lenient else limits.states):
        for index in np.flatnonzero((kinds[:, : counts.shape[1]] >= 0).all(axis=1)):
            runs = np.flatnonzero(which.ravel() == index)
            drawn[runs] = _draws(
                _unread_cell(model, counts[runs[0]], plans[runs[0]].series), theta[runs], generator, lenient
            )
    return drawn


def _unread_cell(model: Model, counts: np.ndarray, series: Series) -> Problem:
    """Its one reading, that a count is at least 0, says nothing."""
    tables: dict[str, Any] = {"species": dict(zip(model.species, counts.tolist())), "observations": {}}
    bare = Model(**model.tables | tables)
    cell = replace(
        series, times=np.full(1, series.start), readings=np.zeros((1, 1)), covariates=series.covariates[:1],
        censoring=np.full((1, 1), CENSORING[">="]),
    )  # fmt: skip
    return Problem(bare, Data(model.species[:1], model.inputs, (cell,), labels=bare.labels))


def _draws(problem: Problem, theta: np.ndarray, generator: np.random.Generator, lenient: bool) -> np.ndarray:
    model, projection, failures = problem.model, Projection(problem, TUNING._replace(tolerance=_LOST / 10)), 0
    distinct, which = np.unique(theta, axis=0, return_inverse=True)
    drawn, waiting, which = np.full((len(theta), len(model.species)), np.nan), np.arange(len(distinct)), which.ravel()
    while len(waiting) and failures < _LENIENT_FAILURES:
        chosen = waiting[spread_out(problem.coordinates(distinct[waiting]), 1)[0]]
        try:
            projection.solve(distinct[chosen])
        except (ModelError, LimitError):
            if not lenient:
                raise
            waiting, failures = waiting[waiting != chosen], failures + 1
            continue
        (own,), left = prune(problem.groups[0], projection.spaces[0]), []
        assert own.classes is not None
        for rows in np.array_split(waiting, min(len(waiting), 1 + int(len(waiting) * own.target.size // _FLOATS))):
            values = model.values(distinct[rows]) | problem.network.state_values(
                own.states[:, None], own.interval.covariates
            )
            rates = np.broadcast_to(
                channel_rates(model, own.channels, values, own.enabled[..., None]), (*own.target.shape, len(rows))
            )
            log_start = np.full(rates.shape[1:], -np.inf)
            log_start[own.initial] = 0.0
            log_law, is_in_doubt, at_edge = balance(own.classes, own.channels, own.target, rates, log_start)
            is_right = (~is_in_doubt & (at_edge * own.edge_weight(problem) < _LOST)) | (rows == chosen)
            for row, cumulative in zip(rows[is_right], np.exp(log_law.T[is_right]).cumsum(axis=1)):
                runs = np.flatnonzero(which == row)
                drawn[runs] = own.states[np.searchsorted(cumulative, generator.random(len(runs)) * cumulative[-1])]
            left.append(rows[~is_right])
        waiting = np.concatenate(left)
    return drawn
