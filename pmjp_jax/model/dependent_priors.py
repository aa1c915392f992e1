"""Priors whose arguments use other parameters."""

import math
from collections.abc import Mapping
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from ..errors import ModelError
from .expressions import IS_FIRST_LABEL, Expression, evaluate, names_in
from .priors import FAMILIES, Distribution

BETWEEN_ARGUMENTS = ("uniform", "loguniform")
_STAND_INS = (1.0, 2.0)  # arguments that every family accepts
SKETCH_DRAWS, _AVERAGED = 4096, 512  # from which a marginal prior is sketched
# A normal or lognormal prior that is narrower than this, beside its mean, is a point to all digits that matter, and
# floats could not hold its draws. So it is taken to be this wide; and a walk's step, or any sd, at least the other two.
NARROWEST, _LEAST_STEP, _LEAST_SD = 1e-8, 1e-12, 1e-150
_TRUSTED_SCORE = 2.75  # so many draws show no quantile further out


class Conditional(Distribution):
    """Its arguments are arrays. Where they are out of range it has no mass."""

    def __init__(self, family: str, arguments: list[Any], xp: ModuleType) -> None:
        with np.errstate(all="ignore"):
            self.is_valid = FAMILIES[family].is_valid(*arguments) & xp.isfinite(sum(arguments))
        self.family = family
        self.arguments = tuple(xp.where(self.is_valid, x, other) for x, other in zip(arguments, _STAND_INS))
        self.low, self.high = FAMILIES[family].support(*self.arguments)

    @property
    def _open_ends(self) -> tuple[bool, bool]:
        return (False, False) if self.family in BETWEEN_ARGUMENTS else super()._open_ends

    @property
    def _unit(self) -> float:
        return 1.0

    def _middle(self, xp: ModuleType) -> Any:
        return self.value_at(0.0, xp)

    def log_density(self, x: Any, xp: ModuleType = np) -> Any:
        return xp.where(self.is_valid, super().log_density(x, xp), -xp.inf)

    def log_density_at(self, position: Any, xp: ModuleType = np) -> Any:
        return xp.where(self.is_valid, super().log_density_at(position, xp), -xp.inf)

    def quantile(self, probability: Any) -> Any:
        return np.where(self.is_valid, super().quantile(probability), np.nan)

    def rough_moments(self, xp: ModuleType = np) -> tuple[Any, Any]:
        """The mode of the position, and about its sd."""
        a, b = (*self.arguments, 1.0)[:2]
        match self.family:
            case "normal" | "lognormal":
                return a, b
            case "gamma":
                return xp.log(a / b), a**-0.5
            case "exponential":
                return -xp.log(a), 1.0
            case "halfnormal":
                return xp.log(a), 0.8
            case "beta":
                return xp.log(a / b), xp.sqrt(1 / a + 1 / b)
        return 0.0, 1.6


class DependentDistribution(Distribution):
    """All that is exact goes through `given`. Its own methods sketch the marginal prior, for searches and plots."""

    def __init__(self, family: str, expressions: tuple[Expression, ...], where: str) -> None:
        self.family, self.expressions, self.where = family, expressions, where
        self.names = frozenset().union(*map(names_in, expressions))
        self.arguments = _STAND_INS
        self.low, self.high = (-math.inf, math.inf) if family in BETWEEN_ARGUMENTS else FAMILIES[family].support(0, 1)
        self._draws: dict[str, Any] = {}

    @property
    def spread_names(self) -> frozenset[str]:
        """The names that say how wide it is."""
        places = {"normal": [1], "lognormal": [1], "gamma": [0]}.get(self.family, [])
        return frozenset().union(*(names_in(self.expressions[place]) for place in places))

    def sketched(self, draws: dict[str, Any]) -> "DependentDistribution":
        """With `SKETCH_DRAWS` draws from the prior of all that it uses."""
        found = DependentDistribution(self.family, self.expressions, self.where)
        found._draws = draws
        return found

    def given(self, values: Mapping[str, Any], xp: ModuleType = np) -> Conditional:
        prior = Conditional(self.family, [xp.asarray(evaluate(x, values, xp), float) for x in self.expressions], xp)
        if self.family in ("normal", "lognormal"):
            mean, sd = prior.arguments
            least = _LEAST_STEP if IS_FIRST_LABEL in self.names else _LEAST_SD
            prior.arguments = mean, xp.maximum(sd, NARROWEST * (xp.abs(mean) + (self.family == "lognormal")) + least)
        return prior

    @property
    def is_linear(self) -> bool:
        return self.family == "normal"

    @cached_property
    def _sketch(self) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
        """Draws of the earlier parameters, and of its own value and position in order."""
        values = self._draws
        own, scores = self.given(values), np.random.default_rng(1).standard_normal(SKETCH_DRAWS)
        positions = own.position_at_score(scores)
        is_usable = np.isfinite(positions) & own.is_valid
        if is_usable.sum() < SKETCH_DRAWS / 100:
            requirement = FAMILIES[self.family].requirement
            raise ModelError(
                f"{self.where}: in {self.family}, {requirement}, but the earlier priors seldom allow that."
            )
        return values, np.sort(own.value_at(positions)[is_usable]), np.sort(positions[is_usable])

    def quantile(self, probability: Any) -> Any:
        return np.quantile(self._sketch[1], probability, method="nearest")

    def position_at_score(self, score: np.ndarray) -> np.ndarray:
        knots = np.linspace(-_TRUSTED_SCORE, _TRUSTED_SCORE, 9)
        quantiles = np.quantile(self._sketch[2], special.ndtr(knots))
        return np.interp(score, knots, quantiles, left=np.nan, right=np.nan)

    def log_density(self, x: Any, xp: ModuleType = np) -> Any:
        values = {name: x[:_AVERAGED] if np.ndim(x) else x for name, x in self._sketch[0].items()}
        terms = self.given(values).log_density(np.asarray(x)[..., None])
        return special.logsumexp(terms, axis=-1) - math.log(terms.shape[-1])

    def position_of(self, x: Any, xp: ModuleType = np) -> Any:
        return x if self.family in BETWEEN_ARGUMENTS or self.is_linear else super().position_of(x, xp)
