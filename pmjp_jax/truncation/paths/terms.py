"""Rates and weights of states inside a program. `parameters` may hold arrays that broadcast against the states."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...model.laws import Law
from ...problem.network import Network

Parameters = Mapping[str, Any]


def _named(network: Network, parameters: Parameters, covariates: Array) -> dict[str, Any]:
    return {**parameters, **{name: covariates[..., i] for i, name in enumerate(network.context)}}


def rate_values(network: Network, parameters: Parameters, states: Any, covariates: Any) -> dict[str, Any]:
    counts = {name: states[..., axis] for axis, name in enumerate(network.model.species)}
    return _named(network, parameters, covariates) | counts


def log_reading(network: Network, parameters: Parameters, states: Array, reading: Array, covariates: Array) -> Array:
    """NaN where a law is undefined, unless another column rules the state out."""
    total, is_ruled_out = jnp.zeros(states.shape[:-1]), jnp.zeros((), bool)
    for column, (law, coordinates) in enumerate(zip(network.laws, network.coordinates_of)):
        values = _named(network, parameters, covariates) | {name: states[..., i] for name, i in coordinates.items()}
        y = reading[..., column]
        term = jnp.where(jnp.isnan(y), 0.0, law.log_density(y, values, jnp))
        total, is_ruled_out = total + term, is_ruled_out | (term == -jnp.inf)
    return jnp.where(is_ruled_out, -jnp.inf, total)


def log_initial(network: Network, parameters: Parameters, states: Array, covariates: Array) -> Array:
    total = jnp.zeros(states.shape[:-1])
    for axis, law in enumerate(network.model.initial.values()):
        if isinstance(law, Law):
            total = total + law.log_density(
                states[..., axis], rate_values(network, parameters, states, covariates), jnp
            )
    return total
