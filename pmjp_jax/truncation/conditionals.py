"""The parameters given a whole path: Gamma draws where they are conjugate, Metropolis steps where not."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..model.expressions import is_proportional, names_in
from ..model.laws import Law
from ..solvers.public import PathStatistics, path_statistics
from . import terms
from .rao_teh import Path, PathSpace

_SWEEPS = 3  # of Metropolis steps over the other parameters; they cost little beside a path update


class Conditionals:
    def __init__(self, space: PathSpace, spread: np.ndarray) -> None:
        """`spread` is the posterior sd of each position."""
        network = space.network
        self.network, self.model, self.space, self.spread = network, network.model, space, spread
        laws = [*network.laws, *(law for law in self.model.initial.values() if isinstance(law, Law))]
        self.conjugate: dict[int, list[int]] = {}
        self.shapes_rates = False
        for index, (name, prior) in enumerate(self.model.priors.items()):
            users = [r for r, reaction in enumerate(self.model.reactions) if name in names_in(reaction.rate)]
            is_scale = all(is_proportional(self.model.reactions[r].rate, name) for r in users)
            if is_scale and prior.family in ("gamma", "exponential") and not any(name in law.names for law in laws):
                self.conjugate[index] = users
            self.shapes_rates |= bool(users) and (not is_scale or prior.low < 0)
        self.others = np.array([index for index in range(len(spread)) if index not in self.conjugate], int)

    def _counts(self, path: Path) -> Array:
        return self.space.along(self.space.slots.counts, path.states)

    def _statistics(self, theta: Array, path: Path, counts: Array) -> PathStatistics:
        intervals = self.space.intervals
        values = self.model.values(theta) | self.network.named(counts, intervals.context[:, None])
        return path_statistics(self.model.rates(values, jnp), path.reactions, path.dwell * intervals.duration[:, None])

    def log_joint(self, theta: Array, path: Path, counts: Array | None = None) -> Array:
        """The log density of the path and the readings; NaN where a rate or a law is undefined."""
        counts, parameters = self._counts(path) if counts is None else counts, self.model.values(theta)
        intervals, starts, opens = self.space.intervals, self.space.starts, np.diff(self.space.segment, prepend=-1) != 0
        readings = terms.log_reading(
            self.network, parameters, counts[:, -1], intervals.reading, intervals.reading_context, jnp
        )
        initial = terms.log_initial(self.network, parameters, counts[opens, 0], starts.known, starts.context, jnp)
        return readings.sum() + initial.sum() + self._statistics(theta, path, counts).log_density

    def _rates_are_valid(self, theta: Array) -> Any:
        """In every state of level 0, and not only along the path, as for the other samplers."""
        if not self.shapes_rates:
            return True
        return ~(jnp.isnan(self.space.exit_rates(theta[None])[:, 0]) & (self.space.slots.level == 0)).any()

    def update(self, key: Array, theta: Array, path: Path) -> tuple[Array, Array]:
        """New parameters, and the number of proposals at which the model was undefined."""
        gamma_key, walk_key = jax.random.split(key)
        counts = self._counts(path)
        if self.conjugate:
            priors = [self.model.priors[self.model.unknowns[index]] for index in self.conjugate]
            shapes, rates = np.array([(1.0, *prior.arguments)[-2:] for prior in priors]).T
            firings = self._statistics(theta, path, counts).firings
            fired = jnp.stack([firings[np.array(users, int)].sum() for users in self.conjugate.values()])
            draws = jax.random.gamma(gamma_key, shapes + fired)
            # In turn, since one reaction's rate may hold two of them.
            for (index, users), draw, rate in zip(self.conjugate.items(), draws, rates):
                exposure = self._statistics(theta.at[index].set(1.0), path, counts).exposure[np.array(users, int)]
                theta = theta.at[index].set(draw / (rate + exposure.sum()))
        if not len(self.others):
            return theta, jnp.int32(0)
        return self._walk(walk_key, theta, path, counts)

    def _walk(self, key: Array, theta: Array, path: Path, counts: Array) -> tuple[Array, Array]:
        model, is_other = self.model, np.isin(np.arange(len(theta)), self.others)

        def parameters(position: Array) -> Array:
            return jnp.where(is_other, model.theta_at(position, jnp), theta)

        def log_density(position: Array) -> Array:
            value = self.log_joint(parameters(position), path, counts) + model.log_prior_at(position, jnp)
            # The state holds values, so a position whose value rounds to the edge of its support has no way back.
            is_held = jnp.where(is_other, jnp.isfinite(model.position_of(parameters(position), jnp)), True).all()
            return jnp.where(self._rates_are_valid(parameters(position)) & is_held, value, jnp.nan)

        def move(carry: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (position, current), (index, normals) = carry, item
            # Given a path, a parameter is known better than given the data, by a factor that varies: try many.
            proposed = position.at[index].add(normals[0] * jnp.exp(normals[1]) * jnp.asarray(self.spread)[index])
            value = log_density(proposed)
            accepted = -(normals[2] ** 2 + normals[3] ** 2) / 2 < value - jnp.nan_to_num(current, nan=-jnp.inf)
            return (jnp.where(accepted, proposed, position), jnp.where(accepted, value, current)), jnp.isnan(value)

        order = jnp.tile(self.others, _SWEEPS)
        start = jnp.where(is_other, model.position_of(theta, jnp), 0.0)
        (position, _), undefined = lax.scan(
            move, (start, log_density(start)), (order, jax.random.normal(key, (len(order), 4)))
        )
        return parameters(position), undefined.sum().astype(jnp.int32)
