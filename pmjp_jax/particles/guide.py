"""The guide: a Gaussian h(x, t) for the density of all later readings, given the state x at time t.

An extended Kalman filter gives a first path to linearise about. A backward information filter along it gives h, and
the path that h steers is the next one to linearise about (Golightly and Sherlock, 2019; Corstanje and van der Meulen).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model.expressions import TIME
from ..problem.network import Network
from .linear_noise import (
    Flow,
    Sighting,
    applied,
    change_of,
    dot,
    flow,
    held,
    initial_moments,
    kick,
    product,
    sightings,
    size_moments,
    transposed,
)
from .stages import Effort, Stages

PASSES = 2
_DEEPEST_CUT = 0.1  # a correction leaves at least this share of a count, since a path at 0 could never leave it


def _sandwiched(symmetric: Array, matrix: Array) -> Array:
    """Made symmetric first: a growing population would amplify any rounding error that is not."""
    return product(transposed(matrix), held(product(held((symmetric + transposed(symmetric)) / 2), matrix)))


class Gaussian(NamedTuple):
    """log h = level + slope . d - d . bend . d / 2, where d is the deviation from `centre`."""

    centre: Array
    level: Array
    slope: Array
    bend: Array

    def about(self, centre: Array) -> "Gaussian":
        shift = centre - self.centre
        pull = held(applied(self.bend, shift))
        return Gaussian(centre, self.level + dot(self.slope - pull / 2, shift), self.slope - pull, self.bend)

    def before(self, matrix: Array) -> "Gaussian":
        """As a function of the deviation that the matrix carries to this one."""
        bend = _sandwiched(self.bend, matrix)
        return held(self._replace(slope=applied(transposed(matrix), self.slope), bend=bend))

    def blurred(self, directions: Array, variances: Array) -> "Gaussian":
        """Averaged over independent normal moves. One at a time, they need no inverse."""

        def blur(h: Gaussian, move: tuple[Array, Array]) -> tuple[Gaussian, Array]:
            direction, variance = move
            pull, along = held(applied(h.bend, direction)), dot(h.slope, direction)
            stretch = 1 + variance * jnp.maximum(dot(pull, direction), 0.0)
            gain = variance / stretch
            slope, bend = h.slope - gain * along * pull, h.bend - gain * pull[:, None] * pull
            return Gaussian(h.centre, h.level + gain * along**2 / 2, slope, bend), stretch

        h, stretches = lax.scan(blur, self, (directions, variances))
        return h._replace(level=h.level - jnp.log(stretches.prod(axis=0)) / 2)

    def times(self, seen: Sighting) -> "Gaussian":
        level, slope, bend = self[1:]
        for direction, residual, variance, height in zip(*seen):
            level += height - residual**2 / variance / 2
            slope, bend = slope + direction * (residual / variance), bend + direction[:, None] * direction / variance
        return Gaussian(self.centre, level, slope, bend)


class Steering(NamedTuple):
    """[step]. Reaction j should fire 1 + push[j] - feedback[j] . (x - centre) times as often as it would."""

    centre: Array
    push: Array
    feedback: Array

    def at(self, state: Array) -> Array:
        return self.push - applied(self.feedback, state - self.centre)


class Guide(NamedTuple):
    steering: Steering
    log_likelihood: Array  # [stage, lane], of the approximation: where a segment opens, the segment's
    future: Gaussian  # [stage]: h just after the reading
    first_mean: Array  # [stage, coordinate, lane]: of the counts where a segment opens, given the data
    first_variance: Array
    firings: Array  # [stage, reaction, lane], along the path
    noise_share: Array  # [stage, lane]: the sharpest reading's variance, as a share of what the stage adds to it


class _Path(NamedTuple):
    starts: Array  # [step]
    flows: Flow  # [step]
    ends: Array  # [stage]


def row(tree: Any, index: Any) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False), tree
    )


def with_row(tree: Any, index: Any, new: Any) -> Any:
    return jax.tree.map(
        lambda x, one: lax.dynamic_update_index_in_dim(x, one.astype(x.dtype), index, 0, allow_negative_indices=False),
        tree,
        new,
    )


def values_in(network: Network, theta: Array, stage: Stages, at_reading: bool = False) -> dict[str, Any]:
    """`theta` is [unknown, lane]."""
    model, covariates = network.model, stage.reading_covariates if at_reading else stage.covariates
    own = model.of_series(theta.T, stage.series, jnp).T if model.series_unknowns else theta
    return model.values(own.T, dict(zip(network.context, covariates)), jnp)


def values_after(
    network: Network, values: dict[str, Any], effort: Effort, index: Array, steps: Array
) -> dict[str, Any]:
    """With the time at which stage `index` has done all the steps before the step `steps`."""
    if not network.model.varies_in_time:
        return values
    numbers = jnp.arange(len(effort.steps))
    return values | {
        TIME: values[TIME]
        + jnp.where((numbers >= effort.first_step[index]) & (numbers < steps), effort.steps, 0.0).sum()
    }


def build_guide(network: Network, stages: Stages, effort: Effort, theta: Array) -> Guide:
    """`theta` is [unknown, lane]. Where the approximation breaks down the guide is NaN."""
    (reactions, size), lanes = change_of(network).shape, theta.shape[1]

    def blank(rows: int, *shape: int) -> Array:
        return jnp.zeros((rows, *shape, lanes))

    steps, count = len(effort.steps), len(stages.opens)
    by_step, by_stage, firings = blank(steps, size), blank(count, size), blank(steps, reactions)
    path = _Path(
        by_step,
        Flow(by_step, firings, blank(steps, size, size), blank(steps, 1 + size) if network.model.timed else None),
        by_stage,
    )
    steering = Steering(by_step, firings, blank(steps, reactions, size))
    future = Gaussian(by_stage, blank(count), by_stage, blank(count, size, size))
    guide = Guide(steering, blank(count), future, by_stage, by_stage, blank(count, reactions), blank(count))

    def improve(index: Array, carry: tuple[_Path, Guide]) -> tuple[_Path, Guide]:
        path = _forward(network, stages, effort, theta, *carry, is_first=index == 0)
        return path, _backward(network, stages, effort, theta, path, carry[1])

    return lax.fori_loop(0, PASSES, improve, (path, guide))[1]


def _corrected(state: Array, correction: Array) -> Array:
    return jnp.maximum(state + correction, _DEEPEST_CUT * state)


def _forward(
    network: Network, stages: Stages, effort: Effort, theta: Array, path: _Path, guide: Guide, is_first: Array
) -> _Path:
    """The first pass is the Kalman filter's, and later ones are steered."""
    change = change_of(network)[:, :, None]
    size, lanes, earlier_firings = change.shape[1], theta.shape[1], path.flows.firings

    def spread(covariance: Array, moved: Flow) -> Array:
        def carried(x: Array) -> Array:
            return held(_sandwiched(x, transposed(moved.half)))

        return carried(carried(covariance) + sum(q * (nu[:, None] * nu) for q, nu in zip(moved.firings, change)))

    def updated(state: Array, covariance: Array, stage: Stages) -> tuple[Array, Array]:
        def update(carry: tuple[Array, Array], seen: Sighting) -> tuple[tuple[Array, Array], None]:
            correction, covariance = carry
            pull = held(applied(covariance, seen.direction))
            gain = pull / (jnp.maximum(dot(pull, seen.direction), 0.0) + seen.variance)
            residual = seen.residual - dot(seen.direction, correction)
            return (correction + gain * residual, covariance - gain[:, None] * pull), None

        seen = sightings(network, values_in(network, theta, stage, True), state, stage.readings)
        correction, covariance = lax.scan(update, (jnp.zeros_like(state), covariance), seen)[0]
        return _corrected(state, correction), covariance

    def one_stage(index: Array, carry: tuple[Array, Array, _Path]) -> tuple[Array, Array, _Path]:
        (state, covariance, path), stage = carry, row(stages._replace(count=None), index)
        values = values_in(network, theta, stage)
        mean, variance = initial_moments(network, values, stage.start, lanes)
        state = jnp.where(stage.opens, jnp.where(is_first, mean, row(guide.first_mean, index)), state)
        covariance = jnp.where(stage.opens, jnp.eye(size)[:, :, None] * variance, covariance)

        def one_step(step: Array, carry: tuple[Array, Array, _Path]) -> tuple[Array, Array, _Path]:
            state, covariance, path = carry
            # The steering is a share of the firings for which it was worked out.
            extra = held(row(earlier_firings, step) * row(guide.steering, step).at(state))
            own = values_after(network, values, effort, index, step)
            if network.model.timed or network.model.pulses:
                moved = lax.cond(
                    stage.kicks.any(),
                    lambda: kick(network, own, state, stage.kicks),
                    lambda: flow(network, own, state, effort.steps[step]),
                )
            else:
                moved = flow(network, own, state, effort.steps[step])
            covariance = lax.cond(is_first, spread, lambda same, _: same, covariance, moved)
            correction = applied(moved.half, held(applied(transposed(change), extra)))
            starts, flows = with_row(path[:2], step, (state, moved))
            return _corrected(moved.end, correction), covariance, _Path(starts, flows, path.ends)

        state, covariance, path = lax.fori_loop(
            effort.first_step[index], effort.first_step[index + 1], one_step, (state, covariance, path)
        )
        state, covariance = lax.cond(is_first, updated, lambda *same: same[:2], state, covariance, stage)
        kept = stage.carried[:, None]
        return state * kept, covariance * kept * kept[:, None], path._replace(ends=with_row(path.ends, index, state))

    start = jnp.zeros((size, lanes)), jnp.zeros((size, size, lanes)), path
    return lax.fori_loop(0, stages.count, one_stage, start)[2]


def _backward(network: Network, stages: Stages, effort: Effort, theta: Array, path: _Path, guide: Guide) -> Guide:
    change = change_of(network)[:, :, None]
    (reactions, size), lanes = change.shape[:2], theta.shape[1]

    def one_stage(done: Array, carry: tuple[Gaussian, Array, Guide]) -> tuple[Gaussian, Array, Guide]:
        (h, ceiling, guide), index = carry, stages.count - 1 - done
        stage, end = row(stages._replace(count=None), index), row(path.ends, index)
        kept = (stage.carried * (effort.looks_ahead | jnp.isnan(stage.readings).all()) > 0)[:, None]
        future = Gaussian(
            end,
            jnp.where(stage.closes, 0.0, h.level),
            jnp.where(kept, h.slope, 0.0),
            jnp.where(kept & kept[:, None], h.bend, 0.0),
        )
        seen = sightings(network, values_in(network, theta, stage, True), end, stage.readings)
        first, last = effort.first_step[index], effort.first_step[index + 1]

        def one_step(done: Array, carry: tuple[Gaussian, Steering, Array]) -> tuple[Gaussian, Steering, Array]:
            (h, steering, firings), step = carry, last - 1 - done
            start, moved = held(row(path[:2], step))
            middle = h.about(moved.end).before(moved.half).blurred(jnp.asarray(change), moved.firings)
            aims: Any = change
            for move, mean, _ in size_moments(network, values_in(network, theta, stage), start):
                if move < len(network.model.reactions):  # a burst is steered by where its mean size would lead
                    aims = (
                        jnp.broadcast_to(aims, (reactions, size, lanes))
                        .at[move]
                        .add(mean * change[network.model.unit_effect(move)])
                    )
            feedback = product(held(product(aims, middle.bend)), moved.half)
            steering = with_row(steering, step, Steering(start, applied(aims, middle.slope), feedback))
            if moved.timed is not None:
                value, slope = moved.timed[0], moved.timed[1:]
                bend = middle.bend + stage.kicks.any() * slope[:, None] * slope  # as of the logarithm of a count
                middle = Gaussian(middle.centre, middle.level + value, middle.slope + slope, bend)
            return middle.before(moved.half)._replace(centre=start), steering, firings + moved.firings

        h, steering, firings = lax.fori_loop(
            0, last - first, one_step, (future.times(seen), guide.steering, jnp.zeros((reactions, lanes)))
        )
        mean, variance = initial_moments(network, values_in(network, theta, stage), stage.start, lanes)
        h = lax.cond(stage.opens, lambda: h.about(mean).blurred(jnp.eye(size)[:, :, None], variance), lambda: h)
        first_variance = jnp.maximum(variance - variance**2 * jnp.einsum("iil->il", h.bend), 0.0)
        added = jnp.stack([dot(firings, applied(change, direction) ** 2) for direction in seen.direction])
        new = future, _corrected(mean, variance * h.slope), first_variance, firings, (seen.variance / added).min(axis=0)
        # The readings cannot be likelier than their own peaks. Where they seem so, rounding has taken over.
        ceiling = jnp.where(stage.closes, jnp.inf if network.model.timed else 0.0, ceiling) + sum(seen.level)
        h = h._replace(level=jnp.where(h.level < ceiling + 1, h.level, jnp.nan))
        return h, ceiling, Guide(steering, *with_row(guide[1:], index, (jnp.where(stage.opens, h.level, 0.0), *new)))

    nothing = Gaussian(*(jnp.zeros((*shape, lanes)) for shape in ((size,), (), (size,), (size, size))))
    return lax.fori_loop(0, stages.count, one_stage, (nothing, nothing.level, guide))[2]
