"""The direct method of Gillespie (1977), for runs in lanes.

With rates a_1, ..., a_R whose sum is a, the wait for the next jump is Exponential(a), and the jump is by reaction r
with probability a_r / a. `direct_method` draws both, for particles, for thinning and for forward simulation.

`run` loops over it with each rate multiplied by a factor, counts firings and keeps no jumps. A step is three passes
over the lanes: XLA gives every array a pass of its own, so the wait and the reaction travel in one word, and the
firings and the clock in one array.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model import Model
from ..model.expressions import evaluate
from .streams import exponential, skipped, uniform

BLOCK = 8  # steps whose random numbers are drawn together, and after which the loop asks whether it is done
FAULT = -1.0  # on the clock
_SHORTEST = 1e-300  # wait; a subnormal one would be flushed to 0 with the event that it carries


class Stretch(NamedTuple):
    """What holds while the runs go on. Arrays end in [lane]."""

    counts: Array  # [species, lane], at the start
    values: Mapping[str, Any]  # parameters and covariates
    factors: Array  # [reaction, lane]: runs are drawn with the rates multiplied by these
    tilts: Array  # [reaction, lane]: the weights of the rates in `exposure`
    stream: Array


class Progress(NamedTuple):
    tally: Array  # [reaction + 1, lane]: the firings, then the time that is left
    exposure: Array  # the integral of the tilts times the rates
    ledger: Any = None  # what `thinning` adds

    @staticmethod
    def at_start(reactions: int, duration: Array) -> "Progress":
        return Progress(jnp.zeros((reactions + 1, len(duration))).at[-1].set(duration), jnp.zeros(len(duration)))

    @property
    def firings(self) -> Any:
        return self.tally[:-1]

    @property
    def jumps(self) -> Any:
        """Or where they are thinned, the steps."""
        return sum(self.firings) if self.ledger is None else self.ledger.steps

    @property
    def left(self) -> Any:
        return self.tally[-1]

    @property
    def is_faulty(self) -> Any:
        """The run stopped at a rate that is negative or not finite."""
        return self.left == FAULT


def held(tree: Any) -> Any:
    """The same floats, computed once. XLA repeats any work short of a division for each entry that it goes into.

    It drops an optimisation barrier before it fuses, but cannot see that this divisor changes nothing.
    """
    return jax.tree.map(lambda x: x / jnp.where(jnp.isnan(x), 2.0, 1.0), tree)


def moved(counts: Any, firings: Any, change: np.ndarray) -> list[Any]:
    """The counts after the firings, as a list. `change` is [reaction, coordinate]."""
    return [
        sum((float(step) * fired for step, fired in zip(steps, firings) if step), count)
        for count, steps in zip(counts, change.T)
    ]


def _rates(model: Model, stretch: Stretch, firings: Array) -> list[Array]:
    counts = moved(stretch.counts, firings, np.array([reaction.change for reaction in model.reactions]))
    values, rates = {**stretch.values, **dict(zip(model.species, counts))}, []
    for reaction in model.reactions:
        rate = jnp.broadcast_to(jnp.asarray(evaluate(reaction.rate, values, jnp), float), firings.shape[1:])
        for count, needed in zip(counts, reaction.reactants):
            rate = jnp.where(count >= needed, rate, 0.0) if needed else rate
        rates.append(rate)
    return rates


class Draw(NamedTuple):
    wait: Array
    reaction: Array  # from 0: the first whose cumulative rate is above the threshold
    cumulative: list[Array]  # a_1 + ... + a_r, for each r
    threshold: Array  # uniform between 0 and the total rate


def direct_method(rates: Sequence[Array], unit_exponential: Array, unit_uniform: Array) -> Draw:
    cumulative = list(accumulate(rates))
    total = jnp.abs(cumulative[-1])  # a total of -0.0 never fires
    threshold = unit_uniform * total
    reaction = sum((jnp.where(level <= threshold, 1, 0) for level in cumulative[:-1]), jnp.zeros(total.shape, int))
    return Draw(unit_exponential / total, reaction, cumulative, threshold)


def next_event(rates: Sequence[Array], factors: Any, left: Array, wait: Array, choice: Array) -> tuple[Array, Array]:
    """The time to the next jump, or `left` if that is less, and the event there.

    An event is a reaction, counted from 1; or 0 for none; or `len(rates) + 1` if a rate is negative or not finite.
    """
    draw = direct_method([factor * rate for factor, rate in zip(factors, rates)], wait, choice)
    is_valid = (reduce(jnp.minimum, rates) >= 0) & (draw.cumulative[-1] < jnp.inf)
    event = jnp.where(is_valid | (left <= 0), jnp.where(draw.wait < left, draw.reaction + 1, 0), len(rates) + 1)
    return jnp.where(draw.wait < left, draw.wait, left), event


def step(
    model: Model, stretch: Stretch, progress: Progress, wait: Array, choice: Array, pause: Any = None
) -> tuple[Progress, Array]:
    """One jump, or the end. Also gives the reaction, counted from 1, or 0 for none.

    With `pause`, a time that is left, a run stands still where it would pass that. It goes on later as if it had not.
    """
    rates = _rates(model, stretch, progress.firings)
    wait, event = next_event(rates, stretch.factors, progress.left, wait, choice)
    fault = len(rates) + 1

    # The last few bits of the wait make room for the event.
    mask = 2 ** fault.bit_length() - 1
    wait = jnp.maximum(wait, _SHORTEST)
    word = lax.bitcast_convert_type(wait, jnp.int64) & ~mask | event
    word = lax.bitcast_convert_type(held(lax.bitcast_convert_type(word, jnp.float64)), jnp.int64)
    event, wait = word & mask, lax.bitcast_convert_type(word & ~mask, jnp.float64)

    row = jnp.arange(1, fault + 1)[:, None]
    clock = jnp.where(event == 0, jnp.minimum(progress.tally, 0.0), jnp.maximum(progress.tally - wait, 0.0))
    tally = jnp.where(row == fault, jnp.where(event == fault, FAULT, clock), progress.tally + (event == row))
    exposure = progress.exposure + wait * sum(tilt * rate for tilt, rate in zip(stretch.tilts, rates))
    if pause is not None:
        waits = (event != fault) & (tally[-1] < pause)
        tally, event = jnp.where(waits, progress.tally, tally), jnp.where(waits, 0, event)
    return Progress(tally, exposure), event


def draws(stream: Array, jumps: Any) -> tuple[Array, Array]:
    """The wait and the choice of the step that follows so many jumps."""
    stream = skipped(stream, 2 * jumps)
    return exponential(stream, 0), uniform(stream, 1)


def start(model: Model, duration: Array) -> Progress:
    return Progress.at_start(len(model.reactions), duration)


def run(model: Model, stretch: Stretch, progress: Progress, allowance: Any, step: Callable = step) -> Progress:
    """To the end of the duration. A run is given up soon after it has made more jumps than its `allowance`."""

    def block(carry: tuple[Progress, Array]) -> tuple[Progress, Array]:
        progress, done = carry
        waits, choices = draws(stretch.stream, done + jnp.arange(BLOCK)[:, None])
        progress = lax.fori_loop(
            0, BLOCK, lambda index, now: step(model, stretch, now, waits[index], choices[index])[0], progress
        )
        return progress, done + BLOCK

    def goes_on(carry: tuple[Progress, Array]) -> Array:
        return ((carry[0].left > 0) & (carry[1] <= allowance)).any()

    return lax.while_loop(goes_on, block, (progress, jnp.int64(0)))[0]
