"""`build_likelihood`: the log-likelihood as a pure function with fixed shapes, which knows when it is wrong."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data import Data
from ..errors import PmjpError
from ..likelihood.arguments import as_vector
from ..likelihood.batches import lanes_of
from ..likelihood.filter import log_endings, total
from ..likelihood.plan import Plan, build_plan
from ..likelihood.roulette import differentiable
from ..model import Model
from ..precision import in_float64
from ..solvers.uniformisation import Series
from ..spaces.blocks import prune
from ..spaces.ladders import Level, PosteriorLadder, is_closed
from ..spaces.lattice import find, find_shifted
from ..spaces.regions import Region
from ..spaces.segments import Problem
from ..spaces.survey import EXACT, Sighting, Survey
from .modes import needs_log_space, try_explore
from .warm_up import tune

TOLERANCE = 1e-6
_WHOLE_WORK = 3e7  # a closed problem below this keeps every state, and is right everywhere
_RADIUS_DROP = 12.0  # the default region reaches to where the log posterior has fallen this far: about 5 sd
_SURPRISE = 25.0  # how far a segment may fall below its worst value at the sizing points


class Likelihood:
    """Call it with a dict of the unknowns. It works under `jit`, `vmap` and `grad`, and needs float64."""

    def __init__(self, problem: Problem, survey: Survey, sightings: Sequence[Sighting], typical: np.ndarray) -> None:
        self._problem = problem

        def plan_for(level: Level) -> Plan:
            return build_plan(problem, [level], typical, Series(), needs_log_space(sightings))

        self._inner: Plan | None = None
        if is_closed(survey.regions) and sightings[0].work < _WHOLE_WORK:
            self._outer = plan_for(PosteriorLadder(survey, sightings, ()).blocks(0))
        else:
            ladder = PosteriorLadder(survey, sightings, (1e-8 / len(sightings), 1e-11 / len(sightings)))
            self._inner, self._outer = plan_for(ladder.blocks(0)), plan_for(_with_rim(ladder))
            self._least = np.min([sighting.log_endings for sighting in sightings], axis=0) - _SURPRISE
        self._function = differentiable(self._batched, lanes_of(self._outer))

    def _batched(self, theta: Array) -> tuple[Array, Array]:
        values, status = log_endings(self._outer, theta)
        value, error = total(values, self._problem.multiplicity, jnp), jnp.zeros(len(theta))
        if self._inner is not None:
            inner = total(log_endings(self._inner, lax.stop_gradient(theta))[0], self._problem.multiplicity, jnp)
            # Far from the sizing points the data may be explained by a route that neither set holds.
            error = jnp.where((values >= self._least).all(axis=1), jnp.abs(value - inner), jnp.inf)
        return value, lax.stop_gradient(jnp.where((status == 0) & ~jnp.isnan(error), error, jnp.inf))

    def with_error(self, params: Mapping[str, Any]) -> tuple[Array, Array]:
        """The value on the fixed sets, and an estimate of its error: infinite where no estimate can be trusted."""
        return self._function(as_vector(self._problem.model, params))

    def __call__(self, params: Mapping[str, Any]) -> Array:
        value, error = self.with_error(params)
        return value * jnp.where(error <= TOLERANCE, 1.0, jnp.nan)  # a product, so that the slope is NaN too


@in_float64
def build_likelihood(
    model: Model, data: Data, at: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None
) -> Likelihood:
    """The log-likelihood as a pure JAX function, sized for the parameter sets `at` or else around the posterior.

    Where its estimated error exceeds 1e-6 it returns NaN.
    """
    problem = Problem(model, data)
    survey = Survey(problem, EXACT._replace(bounding_work=1e6))
    if at is None and model.unknowns:
        thetas = _around_posterior(model, data)
        first = survey.explore(thetas[0])
        found = [first, *(try_explore(survey, theta, first.work) for theta in thetas[1:])]
    else:
        bound = [model.bind(params) for params in ([at] if isinstance(at, Mapping) else [{}] if at is None else at)]
        if not bound or any(changed is not model for changed, _ in bound):
            raise PmjpError("`at` must list at least one parameter set, and may not change a fixed parameter.")
        thetas = np.array([theta for _, theta in bound])
        found = [survey.explore(theta) for theta in thetas]
    return Likelihood(problem, survey, [sighting for sighting in found if sighting is not None], thetas[0])


def _around_posterior(model: Model, data: Data) -> np.ndarray:
    """The best pilot point, then far points along the posterior's principal axes and between them."""
    tuning = tune(model, data)
    centre, size = tuning.points[tuning.log_posterior.argmax()], len(model.unknowns)
    variances, axes = np.linalg.eigh(tuning.moments[1])
    diagonals = (1 - 2 * np.tri(size, k=-1)) / np.sqrt(size) if size > 1 else np.zeros((0, 1))
    directions = np.vstack([np.eye(size), diagonals]) @ (axes * np.sqrt(variances)).T
    rays = centre + np.vstack([directions, -directions])[:, None] * np.linspace(1.0, 6.0, 11)[:, None]
    heights = tuning.roulette.totals(tuning.roulette.capacity(2) - 1, model.theta_at(rays.reshape(-1, size)))
    is_high = (heights[0] + model.log_prior_at(rays).ravel() > tuning.log_posterior.max() - _RADIUS_DROP) & (
        heights[1] == 0
    )
    reach = np.cumprod(is_high.reshape(len(rays), -1), axis=1).sum(axis=1)
    return model.theta_at(np.vstack([centre, rays[np.arange(len(rays)), np.minimum(reach, 10)]]))


def _with_rim(ladder: PosteriorLadder) -> Level:
    """Level 1, and all within a few jumps of level 0: a state that no sizing point visits may matter elsewhere."""
    problem = ladder.problem
    steps = min(max(3, 2 * int(problem.network.reach.max())), 200)
    wide = ladder.regions(ladder.first_box_level + 1)
    level = []
    for track, regions, inner, outer in zip(problem.tracks, wide, ladder.blocks(0), ladder.blocks(1)):
        masks = [_dilated(region, block.states, steps) for region, block in zip(regions, inner)]
        for region, mask, block in zip(regions, masks, outer):
            mask[find(region.states, block.states)] = True
        level.append(prune(track, regions, masks))
    return level


def _dilated(region: Region, states: np.ndarray, steps: int) -> np.ndarray:
    mask = np.zeros(len(region.states) + 1, bool)
    mask[find(region.states, states)] = True
    # States one count apart are neighbours too, as are the initial states of a species that never changes.
    units = np.eye(region.states.shape[1], dtype=int)
    links = np.vstack([region.target, find_shifted(region.states, region.states, np.vstack([units, -units]))])
    for _ in range(steps):
        mask[-1] = False
        before = mask[links].any(axis=0)
        mask[links[:, mask[:-1]]] = True
        mask[:-1] |= before
    return mask[:-1]
