"""Random numbers by counter: the output function of SplitMix64 (Steele, Lea and Flood, 2014).

A number depends on its stream and its place there alone, so on no batch or buffer, and any of them can be drawn
again. Threefry would do the same at several times the cost of the jump that it serves.
"""

import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_LOG_TERMS = 10  # of the series for atanh, which leave an error below 1e-16


def _mixed(word: Array) -> Array:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


def skipped(stream: Array, places: Any) -> Array:
    return stream + jnp.asarray(places).astype(jnp.uint64) * _STRIDE


def substream(stream: Array, number: Any) -> Array:
    return _mixed(skipped(~stream, number))


def stream_of(key: Array) -> Array:
    """From two 32-bit words along the last axis."""
    words = key.astype(jnp.uint64)
    return _mixed((words[..., 0] << np.uint64(32)) + words[..., 1] + _STRIDE)


def uniform(stream: Array, place: Any = 0) -> Array:
    """With 52 bits, and never 0 or 1."""
    bits = (_mixed(skipped(stream, place)) >> np.uint64(12)) | np.uint64(_BITS_OF_ONE)
    return lax.bitcast_convert_type(bits, jnp.float64) - (1 - 2.0**-53)


def uniforms_of(keys: Any, count: int, xp: ModuleType = np) -> Any:
    """[..., count], the same on the host and in a program."""
    words = _mixed(stream_of(keys)[..., None] + xp.arange(count, dtype=np.uint64) * _STRIDE)
    return ((words >> np.uint64(12)).astype(float) + 0.5) / 2.0**52


def exponential(stream: Array, place: Any = 0) -> Array:
    return -vector_log(uniform(stream, place))


def vector_log(x: Array) -> Array:
    """For positive normal floats. On a CPU, XLA's own logarithm takes one number at a time."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    series: Any = 0.0
    for term in reversed(range(_LOG_TERMS)):
        series = series * ratio**2 + 1 / (2 * term + 1)
    return exponent * math.log(2) + 2 * ratio * series
