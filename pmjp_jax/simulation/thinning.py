"""Exact jumps where rates vary in time, by thinning (Lewis and Shedler, 1979); with bursts and timed reactions.

Jumps are proposed at a bound on the rates over a *window*, which adapts until the bound is tight. Arrays end in [lane].
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..model import Model
from ..model.enclosures import enclose
from ..model.expressions import TIME, evaluate
from ..model.laws import Law
from .jump_loop import FAULT, Progress, Stretch, direct_method, moved
from .streams import substream, uniform

# A bound is tight if it adds so few proposals to the window, or so small a share.
_SPARE_PROPOSALS, _SPARE_SHARE = 0.5, 0.15
_SPARE_HAZARD = 0.005  # a timed reaction's bounds must be closer, since the gap between them is noise in a weight
_SHRINKAGE = 4.0
_SHORTEST = 1e-13  # window, relative to the time: a rate that has no bound even there has none
_SKIPPED_SDS = 9.0  # sizes further below the mean have a chance under 1e-17


def is_needed(model: Model) -> bool:
    return model.varies_in_time or model.has_bursts or bool(model.timed)


def draw_size(law: Law, values: Mapping[str, Any], level: Array, is_due: Array) -> Array:
    """By inversion, with the recursion that these laws share (Panjer, 1981). NaN where the law is undefined."""
    first, *others = (jnp.asarray(evaluate(argument, values, jnp), float) for argument in law.arguments)
    if law.family == "exact":
        return jnp.where(is_due, jnp.where((first >= 0) & (first == jnp.round(first)), first, jnp.nan), 0.0)
    mean, variance = law.moments(values, jnp)
    size = jnp.broadcast_to(
        jnp.maximum(jnp.floor(mean - _SKIPPED_SDS * jnp.sqrt(variance(mean)) - _SKIPPED_SDS**2), 0.0), level.shape
    )
    if law.family == "binomial":
        size = jnp.where(others[0] == 1, first, size)
    chance = jnp.exp(law.log_density(size, values, jnp))

    def ratio(size: Array) -> Array:
        if law.family == "binomial":
            return (first - size) * others[0] / (1 - others[0]) / (size + 1)
        return first / (size + 1) * ((size + others[0]) / (first + others[0]) if others else 1.0)

    def goes_on(size: Array, chance: Array, left: Array) -> Array:
        return is_due & (left > chance) & ((chance * ratio(size) > 0) | (size < mean))

    def one_more(carry: Any) -> Any:
        size, chance, left = carry
        return tuple(
            jnp.where(goes_on(*carry), new, old)
            for new, old in zip((size + 1, chance * ratio(size), left - chance), carry)
        )

    is_due &= ~(is_undefined := is_due & jnp.isnan(chance))
    size = lax.while_loop(lambda carry: goes_on(*carry).any(), one_more, (size, chance, level))[0]
    return jnp.where(is_undefined, jnp.nan, jnp.where(is_due, size, 0.0))


class Attempt(NamedTuple):
    elapsed: Array
    proposed: Array  # the reaction, from 1, or 0 for none
    has_fired: Array
    is_faulty: Array
    # The rest is None where jumps are not thinned.
    size: Any = None
    window: Any = None  # the next
    log_survival: Any = None  # an unbiased estimate, in logarithms, of the chance that no blocked reaction fired
    bounds: Any = None  # [reaction]: at which they were proposed, before their factors


def attempt(
    model: Model,
    values: Mapping[str, Any],
    left: Array,
    window: Array,
    factors: Any,
    blocked: Sequence[int],
    draws: Sequence[Array],
) -> Attempt:
    """One proposal, or a move to the end of the window. `draws` are an exponential and two uniforms."""
    varies, span = model.varies_in_time, jnp.minimum(window, left)
    now = values[TIME] if varies else 0.0

    def where_possible(rate: Any, reaction: int) -> Array:
        rate = jnp.broadcast_to(jnp.asarray(rate, float), left.shape)
        for name, needed in zip(model.species, model.reactions[reaction].reactants):
            rate = jnp.where(values[name] >= needed, rate, 0.0) if needed else rate
        return rate

    ranges = [
        [where_possible(x, i) for x in enclose(r.rate, values, now, now + span, jnp)[:2]]
        for i, r in enumerate(model.reactions)
    ]
    free = [index for index in range(len(ranges)) if index not in blocked]
    floors = [jnp.maximum(low, 0.0) if index in blocked else 0.0 for index, (low, _) in enumerate(ranges)]
    bounds = [jnp.maximum(high - floor, 0.0) for (_, high), floor in zip(ranges, floors)]
    weights = [bound * (1.0 if index in blocked else factors[index]) for index, bound in enumerate(bounds)]
    wait, reaction, levels, threshold = direct_method(weights, draws[0], draws[1])
    is_bounded, is_usable = jnp.isfinite(levels[-1] + sum(floors)), left > 0
    is_faulty = ~is_bounded
    if varies:
        gap, least = (
            sum((x(*ranges[i]) for i in free), jnp.zeros(left.shape)) for x in (lambda a, b: b - a, lambda a, b: a)
        )
        looseness = jnp.fmin(gap * span / _SPARE_PROPOSALS, gap / (_SPARE_SHARE * jnp.maximum(least, 0.0)))
        looseness += sum(ranges[i][1] - ranges[i][0] for i in blocked) * span / _SPARE_HAZARD
        is_shortest = span <= _SHORTEST * (jnp.abs(now) + left)
        is_usable &= is_bounded & ((looseness <= 1) | is_shortest)
        is_faulty &= is_shortest
        window = jnp.where(is_usable, jnp.where(looseness < 1 / _SHRINKAGE, 2.0, 1.0) * span, span / _SHRINKAGE)

    is_proposed = is_usable & (wait < span)
    elapsed = jnp.where(is_usable, jnp.where(is_proposed, wait, span), 0.0)
    then = {**values, TIME: now + elapsed} if varies else values
    has_fired, size, log_survival = jnp.zeros(left.shape, bool), jnp.zeros(left.shape), -elapsed * sum(floors)
    for index, move in enumerate(model.reactions):
        rate = where_possible(evaluate(move.rate, then, jnp), index) if varies else ranges[index][1]
        is_faulty |= ~(rate >= 0) & ((elapsed < left) | (not varies))
        is_chosen, share = is_proposed & (reaction == index), (rate - floors[index]) / bounds[index]
        if index in blocked:
            log_survival += jnp.where(is_chosen, jnp.log1p(-jnp.minimum(share, 1.0)), 0.0)
            continue
        # Where the threshold fell within this reaction's part is itself uniform.
        fires = is_chosen & (levels[index] - threshold <= share * weights[index]) if varies else is_chosen
        has_fired |= fires
        if move.size:
            size += draw_size(move.size, then, draws[2], fires)
    is_faulty = (is_faulty | jnp.isnan(size)) & (left > 0)
    fields = elapsed, jnp.where(is_proposed, reaction + 1, 0), has_fired, size
    elapsed, proposed, has_fired, size = (jnp.where(is_faulty, jnp.zeros_like(x), x) for x in fields)
    return Attempt(
        elapsed,
        proposed,
        has_fired,
        is_faulty,
        size,
        window,
        jnp.where(is_usable & ~is_faulty, log_survival, 0.0),
        bounds,
    )


def effects_of(model: Model, found: Attempt) -> list[Array]:
    """How often each effect of the reactions happened."""
    fired = [1.0 * (found.has_fired & (found.proposed == index + 1)) for index in range(len(model.reactions))]
    return fired + [own * found.size for own, move in zip(fired, model.reactions) if move.size]


class Ledger(NamedTuple):
    proposals: Array  # [reaction, lane]: a factor weighs these, whether they fired or not
    steps: Array
    window: Array
    log_survival: Array
    size: Array  # of the last jump


def start(model: Model, duration: Array) -> Progress:
    zeros = jnp.zeros(len(duration))
    ledger = Ledger(jnp.zeros((len(model.reactions), len(duration))), zeros, zeros + jnp.inf, zeros, zeros)
    return Progress.at_start(len(model.effects) - len(model.pulses), duration)._replace(ledger=ledger)


def step(
    model: Model, stretch: Stretch, progress: Progress, wait: Array, choice: Array, pause: Any = None
) -> tuple[Progress, Array]:
    """As `jump_loop.step`, with the timed reactions blocked. The time in the stretch's values is that of its end."""
    ledger, left, blocked = progress.ledger, progress.left, model.timed_reactions
    values = {**stretch.values, **dict(zip(model.species, moved(stretch.counts, progress.firings, model.effects)))}
    values |= {TIME: values[TIME] - left} if model.varies_in_time else {}
    draws = wait, choice, uniform(substream(stretch.stream, ledger.steps))
    found = attempt(model, values, jnp.maximum(left, 0.0), ledger.window, stretch.factors, blocked, draws)
    free = jnp.array([index not in blocked for index in range(len(model.reactions))])[:, None]
    clock = jnp.where(found.is_faulty, FAULT, left - found.elapsed)
    tilted = (free * stretch.tilts * jnp.stack(found.bounds)).sum(axis=0)
    moved_on = Progress(
        jnp.stack([*(so_far + new for so_far, new in zip(progress.firings, effects_of(model, found))), clock]),
        progress.exposure + jnp.where(found.elapsed > 0, found.elapsed * tilted, 0.0),
        Ledger(
            ledger.proposals + free * (found.proposed == jnp.arange(1, len(free) + 1)[:, None]),
            ledger.steps + (left > 0),
            found.window,
            ledger.log_survival + found.log_survival,
            found.size,
        ),
    )
    event = jnp.where(found.has_fired, found.proposed, 0)
    if pause is None:
        return moved_on, event
    waits = ~found.is_faulty & (clock < pause)
    return jax.tree.map(lambda old, new: jnp.where(waits, old, new), progress, moved_on), jnp.where(waits, 0, event)
