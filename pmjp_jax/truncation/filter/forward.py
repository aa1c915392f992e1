"""The forward filter: a scan over tiles that alternates "propagate" and "weigh by a reading"."""

import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...estimator import INVALID, TOO_COSTLY, UNDERFLOW, UNSETTLED
from ...model.expressions import evaluate
from ...model.laws import Law
from ...problem.channels import Kind
from ...solvers.generator import Generator, log_sum_by, take
from ...solvers.squaring import square
from ...solvers.uniformisation import uniformise
from ..sets.host_filter import UNDERFLOW as LOG_UNDERFLOW
from .actions import Acting
from .plan import Plan, TileStack
from .tiles import READING, Emissions, Formulas, Term, Tiles


def log_factors(plan: Plan, theta: Array, top_level: Array | None = None) -> tuple[Array, Array]:
    """For theta [lane, unknown]: the log-likelihood of each factor [lane, level * factor], and a status per lane.

    The plan's survivals, if any, follow the factors along the last axis, and then any status of each series.
    With `top_level` [lane, group], tiles that only higher levels need are skipped, and their values mean nothing.
    """
    formulas, lanes = plan.formulas, len(theta)
    parameters = dict(formulas.constants) | dict(zip(formulas.unknowns, theta.T))
    own = theta.T[len(formulas.unknowns) :].reshape(len(formulas.series_unknowns), plan.series, lanes)
    scales, by_series = (
        None if plan.series else _scales(formulas, parameters, lanes),
        jnp.zeros((plan.series, lanes), jnp.int32),
    )
    outputs, status = [], jnp.zeros(lanes, jnp.int32)
    survivals = jnp.zeros((plan.survivals, lanes))
    for stack in plan.stacks:
        tiles = stack.tiles
        run: Callable[[Any, Tiles], tuple[Any, Any]] = functools.partial(
            _run_tile, plan, stack, parameters, scales, own
        )
        if top_level is not None:
            run = functools.partial(_run_if_needed, run, top_level)
        carry = None
        if tiles.onward is not None:
            carry = jnp.full((tiles.state_set.shape[1], lanes), -jnp.inf), jnp.zeros((tiles.parent.shape[1], lanes))
        _, (values, statuses, survived) = lax.scan(run, carry, tiles)
        if plan.survivals:
            survivals = survivals.at[tiles.group].add(survived)
        outputs.append(values.reshape(-1, lanes))
        for bit in (INVALID, TOO_COSTLY, UNDERFLOW, UNSETTLED) if plan.series else ():
            by_series |= jnp.zeros_like(by_series).at[tiles.series].max(statuses & bit)
        status |= lax.reduce(statuses, jnp.int32(0), lax.bitwise_or, (0,))
    values = take(jnp.concatenate([*outputs, jnp.full((1, lanes), -jnp.inf)]), plan.order)
    return (jnp.concatenate([values, survivals, by_series]) if plan.survivals or plan.series else values).T, status


def _scales(formulas: Formulas, parameters: dict[str, Any], lanes: int) -> Array:
    return jnp.stack([jnp.broadcast_to(evaluate(scale, parameters, jnp), (lanes,)) for scale in formulas.scales])


def total(values: Any, multiplicity: np.ndarray, xp: ModuleType = np) -> Any:
    """The sum over segments, from values per factor along the last axis."""
    return (xp.where(multiplicity > 0, values, 0.0) * multiplicity).sum(axis=-1)


def _run_if_needed(run: Any, top_level: Array, carry: Any, tile: Tiles) -> Any:
    needed = (top_level[:, tile.group] >= tile.level).any(axis=1)
    idle = carry, (jnp.zeros((len(tile.factor_state_set), len(needed))), jnp.zeros(len(needed), jnp.int32), None)
    carry, (values, status, _) = lax.cond(needed.any(), lambda: run(carry, tile), lambda: idle)
    return carry, (values, jnp.where(needed, status, 0), None)


def _run_tile(
    plan: Plan, stack: TileStack, parameters: dict[str, Any], scales: Array | None, own: Array, carry: Any, tile: Tiles
) -> tuple[Any, tuple[Array, Array, Array | None]]:
    formulas, lanes = plan.formulas, own.shape[-1]
    if scales is None:
        parameters = parameters | dict(zip(formulas.series_unknowns, own[:, tile.series]))
        scales = _scales(formulas, parameters, lanes)
    invalid = jnp.zeros(lanes, bool)
    log_start = tile.log_initial[:, None]
    for species, term in tile.initial_terms.items():
        law = formulas.initial[species]
        assert law is not None
        log_density, undefined = _log_density(law, term, parameters)
        log_start, invalid = log_start + log_density, invalid | undefined

    # Each state set starts with mass 1, and its true mass is kept as a logarithm.
    log_scale = jnp.zeros((len(tile.parent), 1))
    underflow = jnp.zeros_like(invalid)
    if carry is not None or tile.initial_terms:
        if carry is not None:
            log_start = jnp.where(take(tile.parent, tile.state_set)[:, None] >= 0, carry[0], log_start)
        log_mass = lax.stop_gradient(log_sum_by(log_start, tile.state_set, len(tile.parent)))
        underflow |= ((log_mass < LOG_UNDERFLOW) & (tile.parent[:, None] >= 0)).any(axis=0)
        log_scale = jnp.where(log_mass > -jnp.inf, log_mass, 0.0)
        log_start = log_start - take(log_scale, tile.state_set)
        if carry is not None:
            log_scale += jnp.where(tile.parent[:, None] >= 0, take(carry[1], jnp.maximum(tile.parent, 0)), 0.0)

    log_end, status = _advance(stack, tile, formulas, parameters, scales, log_start)
    values, undefined = _weigh(formulas, parameters, log_end, tile.factors, len(tile.factor_state_set))
    invalid |= undefined
    underflow |= ((values < LOG_UNDERFLOW) & (tile.factor_state_set[:, None] >= 0)).any(axis=0)
    if tile.onward is not None:
        entering, undefined = _weigh(formulas, parameters, log_end, tile.onward, len(tile.state_set))
        carry, invalid = (entering, log_scale), invalid | undefined
    underflow &= not (stack.series and stack.series.log_space)
    survived = _survival(tile, log_end, log_scale) if plan.survivals else None
    status |= INVALID * invalid + UNDERFLOW * underflow
    return carry, (values + take(log_scale, jnp.maximum(tile.factor_state_set, 0)), status.astype(jnp.int32), survived)


def _survival(tile: Tiles, log_end: Array, log_scale: Array) -> Array:
    """[state set, lane], where every state is wanted. A first set also loses what the initial laws put outside it."""
    is_real = jnp.arange(len(tile.wanted))[:, None] < tile.used
    stayed = log_sum_by(jnp.where(is_real, log_end, -jnp.inf), take(tile.state_set, tile.wanted), len(tile.parent))
    parent = tile.parent[:, None]
    stayed = stayed if tile.actions is None else jnp.where(tile.actions.kind == Kind.FLOW, stayed, 0.0)
    return jnp.where(parent < -1, 0.0, stayed + jnp.where(parent == -1, log_scale, 0.0))


def _rates(formulas: Formulas, parameters: dict[str, Any], tile: Tiles) -> Array:
    if not tile.rate_terms:
        return tile.weight[:, :, None]
    rates = list(tile.weight[:, :, None])
    for reaction, term in tile.rate_terms.items():
        factor = evaluate(formulas.rests[reaction], _values(term, parameters), jnp)
        rates[reaction] *= jnp.where(term.active[:, None], factor, 0.0)
    return jnp.stack(jnp.broadcast_arrays(*rates))


def _checked_rate(stack: TileStack, generator: Generator) -> tuple[Array, Array]:
    """The uniformisation rate, which is infinite in a lane that is to be skipped, and the status."""
    rate = generator.uniformisation_rate()
    status = jnp.where(rate == jnp.inf, INVALID, TOO_COSTLY * (rate > stack.most_jumps))
    return jnp.where(status != 0, jnp.inf, rate), status.astype(jnp.int32)


def _advance(
    stack: TileStack, tile: Tiles, formulas: Formulas, parameters: dict[str, Any], scales: Array, log_start: Array
) -> tuple[Array, Array]:
    """The log mass of each wanted state at the end, and the status."""

    def plain_flow(log_start: Array) -> tuple[Array, Array]:
        generator = Generator(_rates(formulas, parameters, tile), scales, tile.target, tile.source)
        rate, status = _checked_rate(stack, generator)
        return _solve(stack, tile, generator, rate, log_start), status

    if stack.shapes is None or tile.actions is None:
        return plain_flow(log_start)
    slots = jnp.arange(len(log_start), dtype=jnp.uint32)
    is_real = slots < tile.used

    def whole_flow(generator: Generator, log_start: Array, solves: int) -> tuple[Array, Array]:
        (rate, status), every = _checked_rate(stack, generator), jnp.where(is_real, slots, 0)
        if (series := stack.series) is None:
            log_end = square(generator, rate, log_start, every)
        else:
            # Short steps from a smooth law: once its terms are small beside each entry, the rest are too.
            series = dataclasses.replace(
                series, tolerance=series.tolerance / solves, lower_bound=series.lower_bound | (solves > 1)
            )
            solver = dataclasses.replace(stack, series=series)
            log_end = _solve(solver, tile._replace(wanted=every), generator, rate, log_start)
        return jnp.where(is_real[:, None] & (status == 0), log_end, -jnp.inf), status

    def general(kind: Kind, log_start: Array) -> tuple[Array, Array]:
        assert stack.shapes is not None and tile.actions is not None
        log_end, status = Acting(stack.shapes, tile.actions, tile.state_set, parameters, whole_flow).of_kind(kind)(
            log_start
        )
        return take(log_end, tile.wanted), status.astype(jnp.int32)

    branches: dict[Kind, Any] = {Kind.FLOW: plain_flow} if stack.shapes.network.has_plain_flows else {}
    branches |= {kind: jax.checkpoint(functools.partial(general, kind)) for kind, _ in stack.shapes.channels}
    log_start = jnp.broadcast_to(log_start, (len(log_start), scales.shape[1]))
    return lax.switch((tile.actions.kind > jnp.array(list(branches), int)).sum(), list(branches.values()), log_start)


def _solve(stack: TileStack, tile: Tiles, generator: Generator, rate: Array, log_start: Array) -> Array:
    if (series := stack.series) is None:
        return square(generator, rate, log_start, tile.wanted)

    def on_prefix(size: int) -> Array:
        # Wanted states are listed in order, so no more than `size` of them lie in the prefix.
        log_end = uniformise(series, generator.prefix(size), rate, log_start[:size], tile.wanted[:size])
        return jnp.pad(log_end, ((0, len(tile.wanted) - len(log_end)), (0, 0)))

    solves = [functools.partial(on_prefix, size) for size in stack.sizes]
    return solves[0]() if len(solves) == 1 else lax.switch((tile.used > jnp.array(stack.sizes[:-1])).sum(), solves)


def _values(term: Term, parameters: dict[str, Any]) -> dict[str, Any]:
    return parameters | {name: column[:, None] for name, column in term.inputs.items()}


def _log_density(law: Law, term: Term, parameters: dict[str, Any]) -> tuple[Array, Array]:
    values = _values(term, parameters)
    log_density = jnp.where(term.active[:, None], law.log_density(values[READING], values, jnp), 0.0)
    undefined = jnp.isnan(log_density)
    return jnp.where(undefined, 0.0, log_density), undefined.any(axis=0)


def _weigh(
    formulas: Formulas, parameters: dict[str, Any], log_end: Array, emissions: Emissions, destinations: int
) -> tuple[Array, Array]:
    terms, invalid = take(log_end, emissions.wanted) + emissions.log_weight[:, None], jnp.zeros((), bool)
    for column, term in emissions.terms.items():
        log_density, undefined = _log_density(formulas.laws[column], term, parameters)
        terms, invalid = terms + log_density, invalid | undefined
    return terms if emissions.destination is None else log_sum_by(terms, emissions.destination, destinations), invalid
