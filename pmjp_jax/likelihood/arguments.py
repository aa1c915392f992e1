"""The parameters of a pure function: a dict outside, a vector inside."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..errors import ModelError
from ..model import Model
from ..model.given import keyed_by_label
from ..precision import require_float64


def as_vector(model: Model, params: Mapping[str, Any], series: Sequence[str] = ()) -> Array:
    """With the labels of the `series`, the values of each series parameter follow the other unknowns."""
    require_float64()
    names = model.own_unknowns if series else tuple(model.blocks)
    if missing := [name for name in names if name not in params]:
        raise ModelError(f"No value was given for {', '.join(missing)}. Every unknown parameter needs one.")
    if others := [name for name in params if name not in names]:
        raise ModelError(f"'{others[0]}' is not among the model's unknowns, which are {', '.join(names)}.")
    parts = [jnp.zeros(0)]
    for name in names:
        given, column = params[name], model.column_of.get(name)
        if not model.axes_of([name]):
            if jnp.ndim(given):
                raise ModelError("Each parameter must be one number. For several parameter sets, use jax.vmap.")
            parts.append(jnp.asarray(given, float)[None])
            continue
        labels, kind = (model.labels_by[column].names, f"labels of '{column}'") if column else (series, "series")
        if isinstance(given, Mapping):
            by_label = keyed_by_label(given, labels)
            given = [by_label[label] for label in labels if label in by_label]
        parts.append(jnp.asarray(given, float))
        if parts[-1].shape != (len(labels),):
            raise ModelError(f"'{name}' takes an array with a value for each of the {len(labels)} {kind}, in order.")
    return jnp.concatenate(parts)
