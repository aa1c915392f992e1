"""Kernels on a truncation so tight that a sampler which ignored the higher levels would be plainly wrong."""

import dataclasses
import functools

import numpy as np

from pmjp_jax.likelihood.roulette import Roulette
from pmjp_jax.likelihood.stopping import Geometric
from pmjp_jax.spaces.ladders import PosteriorLadder
from pmjp_jax.spaces.segments import Problem
from pmjp_jax.spaces.survey import TUNING, Survey
from pmjp_jax.tuning.warm_up import tune


def tight_roulette(problem, theta, losses, chance=0.3):
    survey = Survey(problem, TUNING)
    ladder = PosteriorLadder(survey, [survey.explore(theta)], losses)
    return Roulette(ladder, Geometric(chance), theta)


@functools.cache
def tight_tuning(make, loss=1.5):
    tuning = tune(*make())
    theta = np.array(tuning.roulette.typical)
    roulette = tight_roulette(Problem(*make()), theta, (loss,), 0.1)
    return dataclasses.replace(tuning, roulette=roulette, built={})
