"""Priors, and the maps between a parameter and the whole real line."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..errors import ModelError
from .functions import ARGUMENT, UserFunction
from .special import special_of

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


def _log_gamma(xp: ModuleType, a: Any) -> Any:
    return special_of(np if isinstance(a, float) else xp).gammaln(a)


def _log_beta(xp: ModuleType, a: Any, b: Any) -> Any:
    return special_of(np if isinstance(a, float) and isinstance(b, float) else xp).betaln(a, b)


def _positive_line(*_: float) -> tuple[float, float]:
    return 0.0, math.inf


FAMILIES = {
    "gamma": Family(
        ("shape", "rate"),
        "shape and rate must be positive",
        lambda a, b: (a > 0) & (b > 0),
        _positive_line,
        lambda xp, x, a, b: a * xp.log(b) - _log_gamma(xp, a) + (a - 1) * xp.log(x) - b * x,
        lambda p, a, b: special.gammaincinv(a, p) / b,
    ),
    "lognormal": Family(
        ("mean_log", "sd_log"),
        "sd_log must be positive",
        lambda m, s: s > 0,
        _positive_line,
        lambda xp, x, m, s: -0.5 * ((xp.log(x) - m) / s) ** 2 - xp.log(x) - xp.log(s) - _LOG_ROOT_TAU,
        lambda p, m, s: np.exp(m + s * special.ndtri(p)),
    ),
    "exponential": Family(
        ("rate",),
        "rate must be positive",
        lambda b: b > 0,
        _positive_line,
        lambda xp, x, b: xp.log(b) - b * x,
        lambda p, b: -np.log1p(-p) / b,
    ),
    "uniform": Family(
        ("low", "high"),
        "low must be below high",
        lambda a, b: (b > a) & (b - a < math.inf),
        lambda a, b: (a, b),
        lambda xp, x, a, b: xp.zeros_like(x) - xp.log(b - a),
        lambda p, a, b: a + p * (b - a),
    ),
    "loguniform": Family(
        ("low", "high"),
        "low must be positive and below high",
        lambda a, b: (a > 0) & (a < b),
        lambda a, b: (a, b),
        lambda xp, x, a, b: -xp.log(x) - xp.log(xp.log(b) - xp.log(a)),
        lambda p, a, b: np.exp(np.log(a) + p * (np.log(b) - np.log(a))),
    ),
    "beta": Family(
        ("a", "b"),
        "a and b must be positive",
        lambda a, b: (a > 0) & (b > 0),
        lambda a, b: (0.0, 1.0),
        lambda xp, x, a, b: (a - 1) * xp.log(x) + (b - 1) * xp.log1p(-x) - _log_beta(xp, a, b),
        lambda p, a, b: special.betaincinv(a, b, p),
    ),
    "normal": Family(
        ("mean", "sd"),
        "sd must be positive",
        lambda m, s: s > 0,
        lambda m, s: (-math.inf, math.inf),
        lambda xp, x, m, s: -0.5 * ((x - m) / s) ** 2 - xp.log(s) - _LOG_ROOT_TAU,
        lambda p, m, s: m + s * special.ndtri(p),
    ),
    "halfnormal": Family(
        ("sd",),
        "sd must be positive",
        lambda s: s > 0,
        _positive_line,
        lambda xp, x, s: -0.5 * (x / s) ** 2 - xp.log(s / 2) - _LOG_ROOT_TAU,
        lambda p, s: s * special.ndtri(0.5 + p / 2),
    ),
}


# Densities of the position, for priors that can have mass where the value rounds to the edge of the support.
_AT_POSITION: dict[str, Callable[..., Any]] = {
    "gamma": lambda xp, z, a, b: a * (z + xp.log(b)) - _log_gamma(xp, a) - b * xp.exp(z),
    "lognormal": lambda xp, z, m, s: -0.5 * ((z - m) / s) ** 2 - xp.log(s) - _LOG_ROOT_TAU,
    "beta": lambda xp, z, a, b: -a * xp.logaddexp(0.0, -z) - b * xp.logaddexp(0.0, z) - _log_beta(xp, a, b),
}


def _gamma_position(score: np.ndarray, a: float, b: float) -> np.ndarray:
    value = np.where(
        score < 0, special.gammaincinv(a, special.ndtr(score)), special.gammainccinv(a, special.ndtr(-score))
    )
    return np.where(value > _TINY, np.log(value), (special.log_ndtr(score) + special.gammaln(a + 1)) / a) - np.log(b)


def _beta_position(score: np.ndarray, a: float, b: float) -> np.ndarray:
    def log_value(score: np.ndarray, a: float, b: float) -> np.ndarray:
        value = special.betaincinv(a, b, special.ndtr(score))
        return np.where(value > _TINY, np.log(value), (special.log_ndtr(score) + np.log(a) + special.betaln(a, b)) / a)

    return log_value(score, a, b) - log_value(-score, b, a)


# The position with a given normal score, for the same priors.
_AT_SCORE: dict[str, Callable[..., np.ndarray]] = {
    "gamma": _gamma_position,
    "lognormal": lambda score, m, s: m + s * score,
    "beta": _beta_position,
    **dict.fromkeys(("uniform", "loguniform"), lambda score, *_: special.log_ndtr(score) - special.log_ndtr(-score)),
}


class Prior(NamedTuple):
    """A prior of your own, for `Model`.

    `log_prior` is a JAX function that gives the log density of one number, and `support` holds the lowest and the
    highest value. `evidence` needs a density that integrates to 1.
    """

    log_prior: Callable[[Any], Any]
    support: tuple[float, float] = (0.0, math.inf)


class Distribution:
    """The prior of one unknown. A *position* is its value mapped to the whole real line."""

    family: str
    arguments: tuple[Any, ...]
    low: Any
    high: Any

    def __init__(self, family: str, arguments: tuple[float, ...], where: str) -> None:
        if not FAMILIES[family].is_valid(*arguments):
            raise ModelError(f"{where}: in {family}, {FAMILIES[family].requirement}.")
        self.family, self.arguments = family, arguments
        self.low, self.high = FAMILIES[family].support(*arguments)

    def given(self, values: Mapping[str, Any], xp: ModuleType = np) -> "Distribution":
        """The prior where the earlier parameters have these values."""
        return self

    def _log_density_inside(self, x: Any, xp: ModuleType) -> Any:
        return FAMILIES[self.family].log_density(xp, x, *self.arguments)

    def log_density(self, x: Any, xp: ModuleType = np) -> Any:
        inside = (x > self.low) & (x < self.high)
        with np.errstate(all="ignore"):
            value = self._log_density_inside(xp.where(inside, x, self._middle(xp)), xp)
        return xp.where(inside, value, -xp.inf)

    def _middle(self, xp: ModuleType) -> Any:
        return float(self.value_at(0.0))

    def quantile(self, probability: Any) -> Any:
        with np.errstate(all="ignore"):
            return FAMILIES[self.family].quantile(np.asarray(probability, float), *self.arguments)

    @property
    def is_linear(self) -> bool:
        """Whether the position is in the parameter's own units, and not a logarithm."""
        return all(self._open_ends)

    @property
    def _open_ends(self) -> tuple[bool, bool]:
        return math.isinf(self.low), math.isinf(self.high)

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
            if self._open_ends[1]:
                return self.low + xp.exp(z), z
            if self._open_ends[0]:
                return self.high - xp.exp(-z), -z
            low, high = self._interval(xp)
            log_share = -xp.logaddexp(0.0, -z)
            value, log_jacobian = low + (high - low) * xp.exp(log_share), xp.log(high - low) + 2 * log_share - z
            return (xp.exp(value), log_jacobian + value) if self.family == "loguniform" else (value, log_jacobian)

    def position_of(self, x: Any, xp: ModuleType = np) -> Any:
        with np.errstate(all="ignore"):
            if self.is_linear:
                return x / self._unit
            if self._open_ends[1]:
                return xp.log(x - self.low)
            if self._open_ends[0]:
                return -xp.log(self.high - x)
            low, high = self._interval(xp)
            x = xp.log(x) if self.family == "loguniform" else x
            return xp.log(x - low) - xp.log(high - x)

    def _interval(self, xp: ModuleType) -> tuple[Any, Any]:
        return (xp.log(self.low), xp.log(self.high)) if self.family == "loguniform" else (self.low, self.high)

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
