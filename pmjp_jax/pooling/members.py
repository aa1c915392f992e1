"""The priors of the series' own parameters. Their arrays end in [series, parameter], and theta is what all share."""

from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..data import Series
from ..model import Model
from ..model.dependent_priors import NARROWEST, Conditional

_WIDEST = 1e3  # of a rough sd


class Members:
    def __init__(self, model: Model, series: Sequence[Series]) -> None:
        self.model, self.count, self.size = model, len(series), len(model.series_unknowns)
        self._covariates = dict(zip(model.inputs, np.array([one.covariates[0] for one in series]).T))

    def _in_turn(self, theta: Any, xp: ModuleType) -> Iterator[tuple[str, Conditional, dict[str, Any]]]:
        """Each prior, given the values that the caller has put under the names before it."""
        values = self.model.values(theta[..., None, :], self._covariates, xp)
        for name, marginal in self.model.series_priors.items():
            yield name, marginal.given(values, xp), values

    def expanded(self, theta: Any, own: Sequence[Any], xp: ModuleType = np) -> Any:
        """Theta, and then each parameter's values [..., series]."""
        shape = np.broadcast_shapes(theta.shape[:-1], *(x.shape[:-1] for x in own))
        parts = [
            xp.broadcast_to(theta, (*shape, theta.shape[-1])),
            *(xp.broadcast_to(x, (*shape, self.count)) for x in own),
        ]
        return xp.concatenate(parts, axis=-1)

    def at(self, theta: Any, position: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """The expanded theta, and each series' log prior density of its position."""
        own, total = [], 0.0
        for index, (name, prior, values) in enumerate(self._in_turn(theta, xp)):
            values[name] = prior.value_at(position[..., index], xp)
            own.append(values[name] if prior.is_linear else xp.where(values[name] == 0, 1e-300, values[name]))
            total = total + xp.where(xp.isfinite(values[name]), prior.log_density_at(position[..., index], xp), -xp.inf)
        return self.expanded(theta, own, xp), xp.where(xp.isnan(total), -xp.inf, total)

    def at_levels(self, theta: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The positions at these quantiles of each prior, given the parameters before it."""
        positions = []
        for index, (name, prior, values) in enumerate(self._in_turn(theta, np)):
            positions.append(prior.position_at_score(ndtri(levels[..., index])))
            values[name] = prior.value_at(positions[-1])
        return np.stack(positions, axis=-1)

    def rough(self, theta: Any, xp: ModuleType = np) -> tuple[Any, Any]:
        """About the mean and the sd of the positions."""
        found = []
        for name, prior, values in self._in_turn(theta, xp):
            found.append([xp.broadcast_to(x, (*theta.shape[:-1], self.count)) for x in prior.rough_moments(xp)])
            values[name] = prior.value_at(found[-1][0], xp)
        mean, sd = (xp.stack(parts, axis=-1) for parts in zip(*found))
        is_linear = np.array([prior.is_linear for prior in self.model.series_priors.values()])
        return mean, xp.where(is_linear, sd, xp.clip(sd, NARROWEST, _WIDEST))

    def drawn(
        self, theta: np.ndarray, generator: np.random.Generator, given: Mapping[str, Any] | None = None
    ) -> np.ndarray:
        """The expanded theta, with draws from the priors for all that is not `given`."""
        own = []
        for name, prior, values in self._in_turn(theta, np):
            levels = generator.random((len(theta), self.count))
            values[name] = np.asarray(given[name]) if given and name in given else prior.quantile(levels)
            own.append(values[name])
        return self.expanded(theta, own)
