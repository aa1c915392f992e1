"""The dense solve, for small stiff sets: scaling and squaring (Moler and Van Loan, 2003), with no negative entry."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .costs import MOST_SQUARINGS, TAYLOR_ORDER
from .generator import Generator, safe_log

LARGEST_RATE = 2.0**MOST_SQUARINGS / 4


def exponential(generator: Generator, rate: Array) -> Array:
    """exp(Q) as [lane, from, to], with relative accuracy in every entry. NaN past `LARGEST_RATE`."""
    size = generator.target.shape[1]
    rate = jnp.where(rate <= LARGEST_RATE, rate, jnp.nan)[:, None, None]
    # Entries many jumps apart need that many substeps, however slow the chain.
    squarings = jnp.ceil(jnp.log2(4 * jnp.maximum(rate, size)))
    identity = jnp.eye(size)
    step = (generator.dense() + rate * identity) * 2.0**-squarings

    def horner(power: Array, order: Array) -> tuple[Array, None]:
        return identity + step @ power / order, None

    def square(power: Array, count: Array) -> tuple[Array, None]:
        needed = count < squarings
        return lax.cond(needed.any(), lambda: jnp.where(needed, power @ power, power), lambda: power), None

    power, _ = lax.scan(horner, identity + step / TAYLOR_ORDER, jnp.arange(TAYLOR_ORDER - 1.0, 0.0, -1.0))
    power, _ = lax.scan(square, power * jnp.exp(-rate * 2.0**-squarings), jnp.arange(MOST_SQUARINGS))
    return power


@jax.checkpoint
def square(generator: Generator, rate: Array, log_start: Array, wanted: Array) -> Array:
    """What `uniformise` gives, in a time that grows only with the logarithm of the rates."""
    matrix = exponential(generator, rate)
    end = (jnp.exp(log_start).T[:, :, None] * matrix).sum(axis=1).T[wanted]
    return jnp.where(jnp.isnan(end), jnp.nan, safe_log(end))
