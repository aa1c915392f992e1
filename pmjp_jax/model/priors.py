"""Priors, and the maps between a parameter and the whole real line."""

import math
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..errors import ModelError
from .functions import ARGUMENT, UserFunction

_LOG_ROOT_TAU = 0.5 * math.log(2 * math.pi)
_TINY = 1e-30  # below it a quantile follows its power law to all digits
# A prior function with more than this share of its mass near the end of the floats is taken to be improper.
_IMPROPER_SHARE = 1e-3
EDGE_OF_LOGARITHMS, _EDGE_OF_LINE = 600.0, 1e6


class Family(NamedTuple):
    arguments: tuple[str, ...]
    requirement: str
    is_valid: Callable[..., bool]
    support: Callable[..., tuple[float, float]]
    log_density: Callable[..., Any]  # (xp, x, *arguments), inside the support
    quantile: Callable[..., Any]  # (probability, *arguments)


def _positive_line(*_: float) -> tuple[float, float]:
    return 0.0, math.inf


FAMILIES = {
    "gamma": Family(
        ("shape", "rate"),
        "shape and rate must be positive",
        lambda a, b: min(a, b) > 0,
        _positive_line,
        lambda xp, x, a, b: a * math.log(b) - special.gammaln(a) + (a - 1) * xp.log(x) - b * x,
        lambda p, a, b: special.gammaincinv(a, p) / b,
    ),
    "lognormal": Family(
        ("mean_log", "sd_log"),
        "sd_log must be positive",
        lambda m, s: s > 0,
        _positive_line,
        lambda xp, x, m, s: -0.5 * ((xp.log(x) - m) / s) ** 2 - xp.log(x) - math.log(s) - _LOG_ROOT_TAU,
        lambda p, m, s: np.exp(m + s * special.ndtri(p)),
    ),
    "exponential": Family(
        ("rate",),
        "rate must be positive",
        lambda b: b > 0,
        _positive_line,
        lambda xp, x, b: math.log(b) - b * x,
        lambda p, b: -np.log1p(-p) / b,
    ),
    "uniform": Family(
        ("low", "high"),
        "low must be below high",
        lambda a, b: 0 < b - a < math.inf,
        lambda a, b: (a, b),
        lambda xp, x, a, b: xp.zeros_like(x) - math.log(b - a),
        lambda p, a, b: a + p * (b - a),
    ),
    "loguniform": Family(
        ("low", "high"),
        "low must be positive and below high",
        lambda a, b: 0 < a < b,
        lambda a, b: (a, b),
        lambda xp, x, a, b: -xp.log(x) - math.log(math.log(b) - math.log(a)),
        lambda p, a, b: np.exp(math.log(a) + p * (math.log(b) - math.log(a))),
    ),
    "beta": Family(
        ("a", "b"),
        "a and b must be positive",
        lambda a, b: min(a, b) > 0,
        lambda a, b: (0.0, 1.0),
        lambda xp, x, a, b: (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x) - special.betaln(a, b),
        lambda p, a, b: special.betaincinv(a, b, p),
    ),
    "normal": Family(
        ("mean", "sd"),
        "sd must be positive",
        lambda m, s: s > 0,
        lambda m, s: (-math.inf, math.inf),
        lambda xp, x, m, s: -0.5 * ((x - m) / s) ** 2 - math.log(s) - _LOG_ROOT_TAU,
        lambda p, m, s: m + s * special.ndtri(p),
    ),
    "halfnormal": Family(
        ("sd",),
        "sd must be positive",
        lambda s: s > 0,
        _positive_line,
        lambda xp, x, s: -0.5 * (x / s) ** 2 - math.log(s / 2) - _LOG_ROOT_TAU,
        lambda p, s: s * special.ndtri(0.5 + p / 2),
    ),
}


# Densities of the position, for priors that can have mass where the value rounds to the edge of the support.
_AT_POSITION: dict[str, Callable[..., Any]] = {
    "gamma": lambda xp, z, a, b: a * (z + math.log(b)) - special.gammaln(a) - b * xp.exp(z),
    "lognormal": lambda xp, z, m, s: -0.5 * ((z - m) / s) ** 2 - math.log(s) - _LOG_ROOT_TAU,
    "beta": lambda xp, z, a, b: -a * xp.logaddexp(0.0, -z) - b * xp.logaddexp(0.0, z) - special.betaln(a, b),
}


def _gamma_position(score: np.ndarray, a: float, b: float) -> np.ndarray:
    value = np.where(
        score < 0, special.gammaincinv(a, special.ndtr(score)), special.gammainccinv(a, special.ndtr(-score))
    )
    return np.where(value > _TINY, np.log(value), (special.log_ndtr(score) + special.gammaln(a + 1)) / a) - math.log(b)


def _beta_position(score: np.ndarray, a: float, b: float) -> np.ndarray:
    def log_value(score: np.ndarray, a: float, b: float) -> np.ndarray:
        value = special.betaincinv(a, b, special.ndtr(score))
        return np.where(
            value > _TINY, np.log(value), (special.log_ndtr(score) + math.log(a) + special.betaln(a, b)) / a
        )

    return log_value(score, a, b) - log_value(-score, b, a)


# The position with a given normal score, for the same priors.
_AT_SCORE: dict[str, Callable[..., np.ndarray]] = {
    "gamma": _gamma_position,
    "lognormal": lambda score, m, s: m + s * score,
    "beta": _beta_position,
    **dict.fromkeys(("uniform", "loguniform"), lambda score, *_: special.log_ndtr(score) - special.log_ndtr(-score)),
}


class Prior(NamedTuple):
    """A prior given as a JAX function of one number. `evidence` needs it to integrate to 1 over the support."""

    log_prior: Callable[[Any], Any]
    support: tuple[float, float] = (0.0, math.inf)


class Distribution:
    """The prior of one unknown. A *position* is its value mapped to the whole real line."""

    def __init__(self, family: str, arguments: tuple[float, ...], where: str) -> None:
        if not FAMILIES[family].is_valid(*arguments):
            raise ModelError(f"{where}: in {family}, {FAMILIES[family].requirement}.")
        self.family, self.arguments = family, arguments
        self.low, self.high = FAMILIES[family].support(*arguments)

    def _log_density_inside(self, x: Any, xp: ModuleType) -> Any:
        return FAMILIES[self.family].log_density(xp, x, *self.arguments)

    def log_density(self, x: Any, xp: ModuleType = np) -> Any:
        inside = (x > self.low) & (x < self.high)
        with np.errstate(all="ignore"):
            value = self._log_density_inside(xp.where(inside, x, float(self.value_at(0.0))), xp)
        return xp.where(inside, value, -xp.inf)

    def quantile(self, probability: Any) -> Any:
        with np.errstate(all="ignore"):
            return FAMILIES[self.family].quantile(np.asarray(probability, float), *self.arguments)

    @property
    def is_linear(self) -> bool:
        """Whether the position is in the parameter's own units, and not a logarithm."""
        return math.isinf(self.low) and math.isinf(self.high)

    @property
    def is_proper(self) -> bool:
        return True

    def position_at_score(self, score: np.ndarray) -> np.ndarray:
        """The quantile of the position at the standard normal's `score`. Not finite where floats cannot say."""
        if self.family not in _AT_SCORE:
            return self.position_of(self.quantile(special.ndtr(score)))
        with np.errstate(all="ignore"):
            return _AT_SCORE[self.family](score, *self.arguments)

    def value_at(self, position: Any, xp: ModuleType = np) -> Any:
        return self._from_line(position, xp)[0]

    def log_density_at(self, position: Any, xp: ModuleType = np) -> Any:
        """The log density of the position: that of the value, plus the log Jacobian."""
        if self.family in _AT_POSITION:
            with np.errstate(over="ignore"):
                return _AT_POSITION[self.family](xp, position, *self.arguments)
        value, log_jacobian = self._from_line(position, xp)
        return self.log_density(value, xp) + log_jacobian

    def _from_line(self, z: Any, xp: ModuleType) -> tuple[Any, Any]:
        with np.errstate(all="ignore"):
            if self.is_linear:
                return z * self._unit, xp.zeros_like(z) + math.log(self._unit)
            if math.isinf(self.high):
                return self.low + xp.exp(z), z
            if math.isinf(self.low):
                return self.high - xp.exp(-z), -z
            low, high = self._interval
            log_share = -xp.logaddexp(0.0, -z)
            value, log_jacobian = low + (high - low) * xp.exp(log_share), math.log(high - low) + 2 * log_share - z
            return (xp.exp(value), log_jacobian + value) if self.family == "loguniform" else (value, log_jacobian)

    def position_of(self, x: Any, xp: ModuleType = np) -> Any:
        with np.errstate(all="ignore"):
            if self.is_linear:
                return x / self._unit
            if math.isinf(self.high):
                return xp.log(x - self.low)
            if math.isinf(self.low):
                return -xp.log(self.high - x)
            low, high = self._interval
            x = xp.log(x) if self.family == "loguniform" else x
            return xp.log(x - low) - xp.log(high - x)

    @property
    def _interval(self) -> tuple[float, float]:
        return (math.log(self.low), math.log(self.high)) if self.family == "loguniform" else (self.low, self.high)

    @property
    def _unit(self) -> float:
        # Searches take steps near 1, so a narrow normal prior is stretched to that width.
        return min(self.arguments[1], 1.0) if self.family == "normal" else 1.0


class FunctionDistribution(Distribution):
    def __init__(self, prior: Prior, where: str) -> None:
        try:
            self.low, self.high = map(float, prior.support)
        except (TypeError, ValueError):
            raise ModelError(f"{where}: the support must be a pair of numbers (low, high).") from None
        if not self.low < self.high:
            raise ModelError(f"{where}: the low end of the support must be below the high end.")
        self.family, self.arguments = "function", ()
        self.function = UserFunction(lambda values: prior.log_prior(values[ARGUMENT]), [ARGUMENT], where)

    def _log_density_inside(self, x: Any, xp: ModuleType) -> Any:
        # JAX takes the very smallest floats for 0, where a density may be infinite.
        value = self.function({ARGUMENT: x}, xp)
        return xp.where(value == xp.inf, -xp.inf, value)

    @cached_property
    def _cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.sinh(np.linspace(-15, 15, 60001))
        log_mass = np.nan_to_num(self.log_density_at(positions), nan=-np.inf, neginf=-np.inf) + np.log(
            np.gradient(positions)
        )
        mass = np.exp(log_mass - log_mass.max())
        return (np.cumsum(mass) - mass / 2) / mass.sum(), positions

    @property
    def is_proper(self) -> bool:
        cumulative, positions = self._cumulative
        edge = _EDGE_OF_LINE if self.is_linear else EDGE_OF_LOGARITHMS
        below, above = np.interp([-edge, edge], positions, cumulative)
        return bool(above - below > 1 - _IMPROPER_SHARE)

    def position_at_score(self, score: np.ndarray) -> np.ndarray:
        """An improper prior has no quantiles, so a distribution that spans many orders of magnitude stands in."""
        if self.is_proper:
            return np.interp(special.ndtr(score), *self._cumulative)
        return np.sinh(3 * score) if self.is_linear else 3 * np.sinh(score)

    def quantile(self, probability: Any) -> Any:
        """By quadrature. It serves starting points, plots and prior draws, never the posterior."""
        return self.value_at(np.interp(probability, *self._cumulative))
