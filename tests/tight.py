"""Kernels on a truncation so tight that a sampler which ignored the higher levels would be plainly wrong."""

import dataclasses
import functools

from pmjp_jax.cache import Store
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.problem.problem import Problem
from pmjp_jax.truncation.roulette import Roulette
from pmjp_jax.truncation.sets.growth import TUNING
from pmjp_jax.truncation.sets.nested import TrimmedTruncations
from pmjp_jax.truncation.sets.projection import Projection
from pmjp_jax.truncation.stopping import Geometric


def tight_roulette(problem, theta, losses, chance=0.3):
    projection = Projection(problem, TUNING)
    truncations = TrimmedTruncations(projection, [projection.solve(theta)], losses)
    return Roulette(truncations, Geometric(chance), theta)


@functools.cache
def tight_tuning(make, loss=1.5):
    tuning = tune(*make())
    theta = tuning.problem.model.theta_at(tuning.best)
    roulette = tight_roulette(Problem(*make()), theta, (loss,), 0.1)
    return dataclasses.replace(tuning, estimator=roulette, built=Store())
