"""The Gibbs samplers: paths given the parameters, then parameters given the paths.

Algorithm 2 draws a truncation independently of the path, and makes a Rao-Teh update inside it wherever the current
path lies inside. Each such update leaves the exact posterior invariant, so no acceptance step is needed. The plain
Gibbs sampler is the case of a single truncation that holds everything.

Given a path with many jumps the rates are all but fixed, so that alone mixes slowly. At level 0, `roulette_gibbs`
therefore lets each path update choose among a few parameter sets from the warm-up's proposal.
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
from ..errors import ModelError, PmjpError, require_count
from ..likelihood.arguments import as_vector
from ..likelihood.engine import tune
from ..limits import current_limits, refusal, require_memory
from ..model import Model
from ..precision import require_float64
from ..problem.problem import Problem
from ..solvers.backward_sampling import NO_JUMP
from ..solvers.batching import from_lanes
from ..solvers.series import terms_for
from ..truncation.bounded import BoundedLevels, parse_limits, require_bounded
from ..truncation.conditionals import Conditionals
from ..truncation.rao_teh import (
    GRID_OVERFLOW,
    JUMP_OVERFLOW,
    Path,
    PathSpace,
    Proposals,
    Update,
    first_paths,
    update_paths,
)
from ..truncation.roulette import Roulette
from ..truncation.stopping import Geometric, levels_to_hold
from ..warm_up.tuning import Tuning
from .base import Info, Kernel, Params, choose
from .roulette import choose_roulette

LEVEL_OVERFLOW = 1
_PROPOSALS = 7  # with the current parameters, they fill a vector register
# Buffers are first sized at so many points, with some headroom, for this share of real jumps on the grid.
# One that is too small costs only a compilation.
_SIZING_POINTS, _HEADROOM, _REAL_JUMPS = 24, 1.15, 0.3
_GRID_GROWTH = 1.6
_GRID_DEPTH = 14.0  # a grid is longer than its buffer with a chance below exp(-14)
_GOOD_FIT, _SHORT_WARMUP = 0.3, 100  # proposals this efficient reach the posterior within a few steps


class PathState(NamedTuple):
    params: dict[str, Array]
    path: Path
    has_path: Array  # False if `init` found none; steps then report the reason and change nothing
    init_overflow: Array


class RaoTeh(Kernel):
    is_long = True

    def __init__(self, name: str, tuning: Tuning, roulette: Roulette, proposals: int = 0) -> None:
        self.name, self.tuning, self.roulette, self.proposals = name, tuning, roulette, proposals
        self.problem, self.model, self.state_space = roulette.problem, roulette.problem.model, roulette.levels
        self.estimator = roulette
        self.exact = not roulette.levels.is_at_limit(roulette.levels.up_to(0)[0].graph).any()
        self.warmup = _SHORT_WARMUP if proposals and tuning.efficiency > _GOOD_FIT else Kernel.warmup
        self.start_level = roulette.levels.first_with_path
        self.size(max(levels_to_hold(roulette.law, math.prod(roulette.shape)), self.start_level + 1), 1.0)

    def size(self, levels: int, grid_factor: float, places: int | None = None) -> None:
        """Set the buffers. No draw depends on them."""
        self.levels = next((level + 1 for level in range(levels) if self.roulette.levels.is_last(level)), levels)
        self.space, self.grid_factor = PathSpace(self.roulette.levels.up_to(self.levels - 1)), grid_factor
        self.ceiling, highest = self._highest_grid_rates(0), self._highest_grid_rates(self.levels - 1)
        self.capacity = int(terms_for(grid_factor * highest.max(), _GRID_DEPTH))
        if self.capacity > current_limits().jumps:
            raise refusal("jumps", f"{self.name} needs a grid of {self.capacity:.3g} jumps in one interval; try auto.")
        self.places = places or int(
            terms_for(_REAL_JUMPS * self._highest_grid_rates(self.start_level).max(), _GRID_DEPTH)
        )
        self.conditionals = Conditionals(self.space, np.sqrt(self.tuning.moments[1].diagonal()))
        layout, self.is_at_limit = self.space.layout, np.zeros(len(self.space.slots.step), bool)
        self.is_at_limit[layout.slot[: len(self.is_at_limit)]] = self.roulette.levels.is_at_limit(layout.graph)
        floats = (
            (1 + self.proposals) * 3 * layout.history_rows + layout.tape_rows + 8 * len(self.space.rows) * self.capacity
        )
        require_memory(floats, f"The filter of {self.name}", "use lower limits, or method auto")
        self.lanes = lanes_for(12 * floats)

    def _highest_grid_rates(self, level: int) -> np.ndarray:
        """[interval], over the posterior and a little beyond."""
        thetas = self.tuning.dispersed(np.random.default_rng(0), _SIZING_POINTS)
        rates = self.space.grid_rates(
            self.space.exit_rates(thetas, np), np.full((len(thetas), self.space.segments), level), np
        )
        return _HEADROOM * np.nan_to_num(rates, posinf=0.0).max(axis=0)

    def enlarged(self, overflow: int) -> Self:
        larger = copy.copy(self)
        larger.size(
            self.levels + max(1, self.levels // 5) * bool(overflow & LEVEL_OVERFLOW),
            self.grid_factor * (_GRID_GROWTH if overflow & GRID_OVERFLOW else 1.0),
            self.places * (2 if overflow & JUMP_OVERFLOW else 1),
        )
        return larger

    def adopt(self, state: PathState) -> PathState:
        return state._replace(path=state.path.padded(self.places))

    def check(self, state: PathState) -> None:
        if not np.all(state.has_path):
            raise PmjpError(f"'{self.name}' found no first path that fits the data. Try method auto, or other `init`.")

    def init(self, key: Array, params: Params) -> PathState:
        theta, shape = as_vector(self.model, params), (len(self.space.rows), self.places)
        empty = Path(jnp.zeros(shape, jnp.int32), jnp.ones(shape), jnp.full(shape, NO_JUMP, jnp.int32))
        attempt = functools.partial(first_paths, self.space, self.capacity, self.start_level)

        def lengthen(carry: tuple[Array, Update]) -> tuple[Array, Update]:
            return 2 * carry[0], from_lanes(attempt, self.lanes)(key, theta, empty, carry[0])

        def is_short(carry: tuple[Array, Update]) -> Array:
            # A path never needs more jumps than there are states.
            could_help = carry[0] <= 4 * self.space.table.shape.tile_room + 8
            return ~carry[1].moved.all() & (carry[1].overflow == 0) & (carry[1].invalid == 0) & could_help

        unset = Update(theta, empty, jnp.zeros(self.space.segments, bool), jnp.int32(0), jnp.int32(0))
        found = lax.while_loop(is_short, lengthen, (jnp.int32(4), unset))[1]
        return PathState(
            self.model.by_name(theta), found.path, found.moved.all() & (found.overflow == 0), found.overflow
        )

    def _proposals(self, key: Array, theta: Array) -> Proposals:
        if not self.proposals:
            return Proposals(theta[None], jnp.zeros(1))
        proposal = self.tuning.proposal
        drawn = proposal.transform(jax.random.normal(key, (self.proposals, proposal.normals_needed)), jnp)
        thetas = jnp.vstack([theta, self.model.theta_at(drawn, jnp)])
        # From the values, so that one which rounds to the edge of its support has no weight.
        positions = self.model.position_of(thetas, jnp)
        return Proposals(thetas, self.model.log_prior_at(positions, jnp) - proposal.log_density(positions, jnp))

    def step(self, key: Array, state: PathState) -> tuple[PathState, Info]:
        require_float64()
        level_key, proposal_key, path_key, parameter_key = jax.random.split(key, 4)
        proposals = self._proposals(proposal_key, as_vector(self.model, state.params))
        drawn = self.roulette.auxiliary(jax.random.exponential(level_key, self.roulette.shape), jnp)
        level = jnp.minimum(jnp.broadcast_to(drawn, (self.space.segments,)), self.levels - 1)
        update_all = functools.partial(update_paths, self.space, self.capacity, self.ceiling)
        update = from_lanes(update_all, self.lanes)(path_key, proposals, state.path, level)
        theta, undefined = self.conditionals.update(parameter_key, update.theta, update.path)
        is_past_levels = (drawn.max() >= self.levels) & (not self.roulette.levels.is_last(self.levels - 1))
        overflow = update.overflow | LEVEL_OVERFLOW * is_past_levels
        moved = state._replace(params=self.model.by_name(theta), path=update.path)
        lp = self.conditionals.log_joint(theta, update.path) + self._log_prior(theta)
        at_limit = self.space.along(self.is_at_limit, update.path.states)
        info = Info.of(
            jnp.where(state.has_path, lp, -jnp.inf),
            update.moved.mean() * state.has_path,
            state.has_path,
            drawn.max(),
            overflow=jnp.where(state.has_path, overflow, state.init_overflow),
            invalid=undefined + update.invalid,
            at_limit=at_limit.any(),
        )
        return choose(state.has_path, moved, state), info

    def _log_prior(self, theta: Array) -> Any:
        return sum(prior.log_density(value, jnp) for prior, value in zip(self.model.priors.values(), theta))


def require_plain(model: Model) -> None:
    """The path update and the conditionals know only constant rates, fixed jumps and independent priors."""
    features = {
        "time in a rate": model.varies_in_time,
        "a stationary start": model.stationary,
        "timed(...)": model.timed,
        "a random number of products": model.has_bursts,
        "[pulses]": model.pulses,
        "[series_parameters]": model.series_unknowns,
        "[parameters_by]": model.column_of,
        "a prior that uses another parameter": any(block.used for block in model.blocks.values()),
    }
    if used := [name for name, is_used in features.items() if is_used]:
        raise ModelError(
            f"The Gibbs samplers cannot take {' or '.join(used)}. Use method 'auto', 'roulette_mh' or 'nuts'."
        )


def require_finite(model: Model, data: Data, limits: Mapping[str, int] | int | None) -> None:
    """What `gibbs` would refuse, found before any time is spent on warm-up."""
    problem = Problem(model, data)
    require_bounded(problem, parse_limits(problem, limits))


def gibbs(model: Model, data: Data, limits: Mapping[str, int] | int | None = None) -> Kernel:
    """A Gibbs sampler that draws paths and rates in turn, on every state that `model` and `data` allow.

    This is Section 3.1 of the paper. Counts with no bound need `limits`: the largest count of each species, as a dict,
    or one number for all. They make the posterior approximate.
    """
    require_plain(model)
    return build_gibbs(tune(model, data), limits)


def build_gibbs(tuning: Tuning, limits: Mapping[str, int] | int | None = None) -> Kernel:
    bounds = parse_limits(tuning.problem, limits)

    def build() -> RaoTeh:
        tuned = choose_roulette(tuning)
        levels = BoundedLevels(tuning.problem, bounds, tuned.levels.up_to(1)[1])
        return RaoTeh("gibbs", tuning, Roulette(tuning.problem, levels, Geometric(), tuned.typical, tuned.most_work))

    return tuning.built.get((gibbs, *bounds.tolist()), build)


def roulette_gibbs(
    model: Model, data: Data, stopping: str = "geometric", a: float | None = None, proposals: int | None = None
) -> Kernel:
    """A Gibbs sampler for `model` and `data` that draws paths and rates in turn, with no bound on the counts.

    This is Algorithm 2 of the paper, with a corrected rule. `stopping` and `a` are as for `roulette_mh`.

    Each path update may also move to one of `proposals` other parameter sets. With 0, as always under the paper's
    stopping law, the parameters move only given the path.
    """
    require_plain(model)
    return build_roulette_gibbs(tune(model, data), stopping, a, proposals)


def build_roulette_gibbs(
    tuning: Tuning, stopping: str = "geometric", a: float | None = None, proposals: int | None = None
) -> Kernel:
    roulette = choose_roulette(tuning, stopping, a)
    default = 0 if roulette.per_segment else _PROPOSALS
    count = default if proposals is None else require_count("proposals", proposals, 0)
    if count and roulette.per_segment:
        raise PmjpError("roulette_gibbs takes no proposals under the paper's stopping law.")
    key = (roulette_gibbs, roulette, count)
    return tuning.built.get(key, lambda: RaoTeh("roulette_gibbs", tuning, roulette, count))
