"""The draws of series parameters, which the chains integrate out."""

from typing import Any

import numpy as np

from ..data import Data
from ..errors import PmjpError, warn
from ..estimator import Estimator
from ..likelihood.choice import PARTICLES
from ..likelihood.engine import pooled_alone
from ..model import Model
from ..pooling.estimator import PooledEstimator
from ..results import KEY_STATS, build_result
from ..warm_up.audit import missed_within_series
from .runners import Trace

_VARIANCE = 3e-3  # of a series' log estimate, where only draws are wanted: `drawn_afresh` then errs by about 1e-5
INVALID_NOTE = (
    "At some values of the series parameters a rate was negative or not finite, or a law's argument was out of range. "
    "The posterior leaves those values out; use a prior that excludes them."
)


def series_draws(
    estimator: Estimator | None, trace: Trace, can_replay: bool, seed: int
) -> tuple[dict[str, np.ndarray], bool]:
    """[chain, draw, series] by name, and whether the model was undefined at some values that were weighed for them.

    With `can_replay`, the trace's keys are those of this estimator.
    """
    assert isinstance(estimator, PooledEstimator)
    model = estimator.problem.model
    theta = model.joined(trace.params)
    flat = estimator.problem.scores.evaluable(np.concatenate(theta))
    if can_replay and KEY_STATS[0] in trace.stats:
        own, is_invalid = estimator.replayed(flat, np.column_stack([trace.stats[name].ravel() for name in KEY_STATS]))
    else:
        own, is_invalid = estimator.drawn_afresh(flat, np.random.default_rng(seed))
    return {
        name: own[:, index].reshape(*theta.shape[:2], -1) for index, name in enumerate(model.series_unknowns)
    }, is_invalid


def sample_series_alone(model: Model, data: Data, method: Any, chains: int, draws: int, seed: int) -> Any:
    """With nothing shared to infer, the series are independent and so are the draws."""
    if method not in ("auto", "particles"):
        raise PmjpError("Only series parameters are unknown, so they need no chain. Use method 'auto' or 'particles'.")
    estimator = pooled_alone(model, data, PARTICLES if method == "particles" else None, _VARIANCE)
    own, is_invalid = estimator.drawn_afresh(np.zeros((chains * draws, 0)), np.random.default_rng(seed))
    missed = estimator.missed_within(np.zeros((1, 0)))
    notes = missed_within_series(missed) + [INVALID_NOTE] * is_invalid
    for note in notes:
        warn(note)
    attrs: dict[str, Any] = {
        "method": method,
        "seed": seed,
        "exact": 1,
        "interrupted": 0,
        "notes": "\n".join(notes),
        "missed_mass": missed.mass,
        "missed_mass_error": missed.error,
        "engine": estimator.engine,
    }
    posterior = {name: own[:, index].reshape(chains, draws, -1) for index, name in enumerate(model.series_unknowns)}
    return build_result(model, data, posterior, {}, attrs)
