"""Kernels on a truncation so tight that a sampler which ignored the higher levels would be plainly wrong."""

import dataclasses
import functools

import numpy as np

from pmjp_jax.cache import Store
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.precision import in_float64
from pmjp_jax.truncation.growth import TUNING, grow
from pmjp_jax.truncation.roulette import Landmarks, Roulette
from pmjp_jax.truncation.sets import first_sets
from pmjp_jax.truncation.stopping import Geometric


@in_float64
def tight_roulette(problem, theta, losses, chance=0.3, landmarks=()):
    """Each of the falling `losses` gives a level that drops so many expected visits. The next level drops none.

    Near the second of two `landmarks` the sum starts one level higher, so the estimate jumps between them.
    """
    grown = grow(first_sets(problem, theta), theta[None], TUNING).required()
    trimmed = [grown.sets.trimmed(grown.solutions[0].visits, loss) for loss in losses]
    levels = []
    for sets in [*trimmed, grown.sets]:
        levels.append(sets.around(levels[-1])[1] if levels else sets)
    marks = None
    if len(landmarks):
        marks = Landmarks(problem.model.position_of(np.array(landmarks)), np.eye(len(theta)), np.int32([0, 1]))
    return Roulette(problem, levels, Geometric(chance), theta, np.inf, landmarks=marks)


@functools.cache
def tight_tuning(make, loss=1.5, at=None, landmarks=()):
    """The sets are trimmed `at` some parameters, by default the best."""
    tuning = tune(*make())
    theta = tuning.problem.model.theta_at(tuning.best) if at is None else np.array(at)
    roulette = tight_roulette(tuning.problem, theta, (loss,), 0.1, landmarks)
    return dataclasses.replace(tuning, estimator=roulette, built=Store())
