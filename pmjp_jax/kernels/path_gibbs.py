"""The Gibbs samplers: paths given the parameters, then parameters given the paths.

Algorithm 2 draws a truncation independently of the path, and makes a Rao-Teh update inside it wherever the current
path lies inside. Each such update leaves the exact posterior invariant, so no acceptance step is needed. The plain
Gibbs sampler is the case of a single truncation that holds everything.
"""

import copy
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data import Data
from ..devices import lanes_for
from ..likelihood.arguments import as_params, as_vector
from ..likelihood.roulette import Roulette
from ..likelihood.stopping import Geometric, levels_to_hold
from ..limits import current_limits, refusal, require_memory
from ..model import Model
from ..paths.conditionals import Conditionals
from ..paths.rao_teh import GRID_OVERFLOW, JUMP_OVERFLOW, Path, Update, first_paths, update_paths
from ..paths.smoother import Smoother
from ..paths.tables import Tables, build_tables, largest_exit_rates
from ..precision import require_float64
from ..solvers.batching import from_lanes
from ..solvers.ffbs import VIRTUAL
from ..spaces.bounded import BoundedLadder, parse_limits
from ..spaces.ladders import PosteriorLadder
from ..tuning.warm_up import Tuning, tune
from .base import Info, Kernel, Params, choose, remembered
from .estimator import choose_roulette

LEVEL_OVERFLOW = 1


class PathState(NamedTuple):
    params: dict[str, Array]
    path: Path
    has_path: Array  # False if `init` found none; steps then report the reason and change nothing
    init_overflow: Array


class RaoTeh(Kernel):
    def __init__(self, name: str, tuning: Tuning, roulette: Roulette) -> None:
        self.name, self.tuning, self.roulette = name, tuning, roulette
        self.problem, self.model, self.state_space = roulette.problem, roulette.problem.model, roulette.ladder
        self.limits = roulette.ladder.limits if isinstance(roulette.ladder, BoundedLadder) else None
        self.exact = not (isinstance(roulette.ladder, BoundedLadder) and roulette.ladder.cuts_paths)
        self.log_space = any(tuning.roulette.log_space or ())
        self.start_level = roulette.first_level()
        self._size(roulette.capacity(), 1.0)

    def _size(self, levels: int, grid_factor: float, slots: int | None = None) -> None:
        self.levels, self.grid_factor = levels, grid_factor
        blocks = [self.roulette.ladder.blocks(level) for level in range(levels)]
        self.tables = build_tables(self.problem, blocks, self.limits)
        # Most steps draw a low level, and get a program of its size.
        usual = (levels_to_hold(self.roulette.law) // 2,) if self.roulette.per_segment else (0, 1)
        self.tier_levels = sorted({min(level, levels - 1) for level in (*usual, levels)})
        self.tiers = [self.tables.up_to(level) for level in self.tier_levels]
        thetas = self.model.theta_at(self.tuning.dispersed(np.random.default_rng(0), 8))
        fastest = [largest_exit_rates(self.problem, blocks[level], thetas) for level in self.tier_levels]
        self.grids = [_room_for(2.4 * grid_factor * rate) for rate in fastest]
        self.slots = slots or _room_for(0.7 * fastest[0])
        self.conditionals = Conditionals(self.problem.network, self.tables, np.sqrt(self.tuning.moments[1].diagonal()))
        floats = self.grids[-1] * (self.tables.sets.level.shape[1] + 16 * len(self.tables.intervals.set))
        if self.grids[-1] > current_limits().jumps:
            raise refusal("jumps", f"{self.name} needs a grid of {self.grids[-1]:.3g} jumps in one interval; try auto.")
        require_memory(floats, f"The filter of {self.name}", "use lower limits, or method auto")
        self.lanes = lanes_for(24 * floats)

    def enlarged(self, overflow: int) -> Self:
        larger = copy.copy(self)
        larger._size(
            self.roulette.capacity(self.levels + max(1, self.levels // 5))
            if overflow & LEVEL_OVERFLOW
            else self.levels,
            self.grid_factor * (1.6 if overflow & GRID_OVERFLOW else 1.0),
            self.slots * (2 if overflow & JUMP_OVERFLOW else 1),
        )
        return larger

    def adopt(self, state: PathState) -> PathState:
        return state._replace(path=state.path.padded(self.slots))

    def _smoother(self, tables: Tables, theta: Array, level: Array) -> Smoother:
        return Smoother(self.problem.network, tables, self.model.values(theta), level.T, self.log_space)

    def init(self, key: Array, params: Params) -> PathState:
        theta, intervals = as_vector(self.model, params), len(self.tables.intervals.set)
        tier = next(index for index, level in enumerate(self.tier_levels) if level >= self.start_level)
        shape = (intervals, self.slots)
        empty = Path(jnp.zeros(shape, jnp.int32), jnp.ones(shape), jnp.full(shape, VIRTUAL, jnp.int32))

        def attempt(keys: Array, theta: Array, path: Path, extra_steps: Array) -> Update:
            smoother = self._smoother(self.tiers[tier], theta, jnp.full((len(theta), intervals), self.start_level))
            return first_paths(smoother, keys, path, extra_steps, self.grids[tier])

        def lengthen(carry: tuple[Array, Update]) -> tuple[Array, Update]:
            return 2 * carry[0], from_lanes(attempt, self.lanes)(key, theta, empty, carry[0])

        def is_short(carry: tuple[Array, Update]) -> Array:
            # A path never needs more jumps than there are states.
            could_help = carry[0] <= 4 * self.tables.sets.level.shape[1] + 8
            return ~carry[1].moved.all() & (carry[1].overflow == 0) & ~carry[1].invalid & could_help

        unset = Update(empty, jnp.zeros(self.tables.segments, bool), jnp.int32(0), jnp.bool_(False))
        found = lax.while_loop(is_short, lengthen, (jnp.int32(4), unset))[1]
        return PathState(
            as_params(self.model, theta), found.path, found.moved.all() & (found.overflow == 0), found.overflow
        )

    def _update(self, keys: Array, theta: Array, path: Path, level: Array) -> Update:
        needed = jnp.asarray(self.tables.sets.level)[self.tables.intervals.set[:, None], path.states].max(axis=2)

        def within(tables: Tables, capacity: int) -> Update:
            return update_paths(self._smoother(tables, theta, level), keys, path, needed, capacity)

        tier = (level.max() > np.array(self.tier_levels[:-1], int)).sum()
        return lax.switch(tier, [functools.partial(within, *pair) for pair in zip(self.tiers, self.grids)])

    def step(self, key: Array, state: PathState) -> tuple[PathState, Info]:
        require_float64()
        level_key, path_key, parameter_key = jax.random.split(key, 3)
        theta, drawn = as_vector(self.model, state.params), self.roulette.draw_levels(level_key)
        level = jnp.broadcast_to(drawn, (self.tables.segments,))[self.tables.intervals.segment]
        update = from_lanes(self._update, self.lanes)(path_key, theta, state.path, jnp.minimum(level, self.levels - 1))
        theta, undefined = self.conditionals.update(parameter_key, theta, update.path)
        overflow = update.overflow | LEVEL_OVERFLOW * self.roulette.overflows(drawn, self.levels)
        moved = state._replace(params=as_params(self.model, theta), path=update.path)
        lp = self.conditionals.log_joint(theta, update.path) + self._log_prior(theta)
        info = Info.of(
            jnp.where(state.has_path, lp, -jnp.inf),
            update.moved.mean() * state.has_path,
            state.has_path,
            drawn.max(),
            overflow=jnp.where(state.has_path, overflow, state.init_overflow),
            invalid=undefined + update.invalid,
            at_limit=jnp.asarray(self.tables.sets.at_limit)[
                self.tables.intervals.set[:, None], update.path.states
            ].any(),
        )
        return choose(state.has_path, moved, state), info

    def _log_prior(self, theta: Array) -> Any:
        return sum(prior.log_density(value, jnp) for prior, value in zip(self.model.priors.values(), theta))


def _room_for(mean: float) -> int:
    return 16 * math.ceil((mean + 6 * math.sqrt(mean) + 16) / 16)


def gibbs(model: Model, data: Data, limits: Mapping[str, int] | int | None = None) -> Kernel:
    """Section 3.1 of the paper, for a finite model. `limits` bounds the counts of an open one, and so truncates it."""
    tuning = tune(model, data)
    bounds = parse_limits(tuning.problem, limits)

    def build() -> RaoTeh:
        tuned = tuning.roulette.ladder
        assert isinstance(tuned, PosteriorLadder)
        ladder = BoundedLadder(tuning.problem, bounds, tuned.regions(tuned.first_box_level))
        return RaoTeh("gibbs", tuning, Roulette(ladder, Geometric(), tuning.roulette.typical))

    return remembered(tuning.built, (gibbs, *bounds.tolist()), build)


def roulette_gibbs(model: Model, data: Data, stopping: str = "geometric", a: float | None = None) -> Kernel:
    """Algorithm 2 of the paper, with a corrected rule. `stopping` and `a` are as for `roulette_mh`."""
    tuning = tune(model, data)
    roulette = choose_roulette(tuning, stopping, a)
    return remembered(tuning.built, (roulette_gibbs, roulette), lambda: RaoTeh("roulette_gibbs", tuning, roulette))
