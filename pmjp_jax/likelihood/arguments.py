"""The parameters of a pure function: a dict outside, a vector inside."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..errors import ModelError
from ..model import Model
from ..precision import require_float64


def as_vector(model: Model, params: Mapping[str, Any], series: Sequence[str] = ()) -> Array:
    """With the labels of the `series`, the values of each series parameter follow the other unknowns."""
    require_float64()
    names = model.own_unknowns if series else model.unknowns
    if missing := [name for name in names if name not in params]:
        raise ModelError(f"No value was given for {', '.join(missing)}. Every unknown parameter needs one.")
    if others := [name for name in params if name not in names]:
        raise ModelError(f"'{others[0]}' is not among the model's unknowns, which are {', '.join(names)}.")
    if any(jnp.ndim(params[name]) for name in model.unknowns):
        raise ModelError("Each parameter must be one number. For several parameter sets, use jax.vmap.")
    parts = [jnp.array([params[name] for name in model.unknowns], float)]
    for name in names[len(model.unknowns) :]:
        given = params[name]
        if isinstance(given, Mapping):
            by_label = {str(label): value for label, value in given.items()}
            given = [by_label[label] for label in series if label in by_label]
        parts.append(jnp.asarray(given, float))
        if parts[-1].shape != (len(series),):
            raise ModelError(
                f"'{name}' takes an array with a value for each of the {len(series)} series, in their order."
            )
    return jnp.concatenate(parts)


def as_params(model: Model, theta: Array) -> dict[str, Array]:
    return {name: theta[..., index] for index, name in enumerate(model.unknowns)}
