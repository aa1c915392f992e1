"""The parameters of a pure function: a dict outside, a vector inside."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..errors import ModelError
from ..model import Model
from ..precision import require_float64


def as_vector(model: Model, params: Mapping[str, Any]) -> Array:
    require_float64()
    if missing := [name for name in model.unknowns if name not in params]:
        raise ModelError(f"No value was given for {', '.join(missing)}. Every unknown parameter needs one.")
    if others := [name for name in params if name not in model.unknowns]:
        raise ModelError(f"'{others[0]}' is not among the model's unknowns, which are {', '.join(model.unknowns)}.")
    if any(jnp.ndim(value) for value in params.values()):
        raise ModelError("Each parameter must be one number. For several parameter sets, use jax.vmap.")
    return jnp.array([params[name] for name in model.unknowns], float)


def as_params(model: Model, theta: Array) -> dict[str, Array]:
    return {name: theta[..., index] for index, name in enumerate(model.unknowns)}
