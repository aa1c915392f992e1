"""Observation laws, which also describe unknown initial counts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .expressions import Expression, Name, Values, evaluate, evaluate_partly, names_in
from .functions import ARGUMENT
from .special import log_gamma, times_log


class Domain(NamedTuple):
    """The values that an argument of a law may take."""

    description: str
    holds: Callable[[Any, Any], Any]


REAL = Domain("finite", lambda xp, x: xp.isfinite(x))
NON_NEGATIVE = Domain("finite and not negative", lambda xp, x: (x >= 0) & xp.isfinite(x))
POSITIVE = Domain("finite and positive", lambda xp, x: (x > 0) & xp.isfinite(x))
COUNT = Domain("a whole number, 0 or more", lambda xp, x: (x >= 0) & xp.isfinite(x) & (x == xp.round(x)))
PROBABILITY = Domain("a probability in 0..1", lambda xp, x: (x >= 0) & (x <= 1))


class Family(NamedTuple):
    arguments: dict[str, Domain]
    log_density: Callable[..., Any]  # (xp, y, *arguments)
    rules_out: Callable[..., Any]  # (y, *arguments), where NaN is an argument that may be anything
    draw: Callable[..., Any]  # (generator, *arguments)
    moments: Callable[..., tuple[Any, Any]]  # (*arguments): the mean, and the variance as a function of the mean
    counts: bool  # whether y is a whole number


def _differs(xp: ModuleType, y: Any, x: Any) -> Any:
    # An expression such as X / 10 must equal the decimal that a user typed for it.
    return xp.abs(y - x) > xp.minimum(1e-12 * (1 + xp.abs(y)), 0.01)


def _poisson(xp: ModuleType, y: Any, mean: Any) -> Any:
    return times_log(xp, y, mean) - mean - log_gamma(xp, y + 1)


def _binomial(xp: ModuleType, y: Any, n: Any, p: Any) -> Any:
    missed = xp.maximum(n - y, 0.0)
    ways = log_gamma(xp, y + missed + 1) - log_gamma(xp, y + 1) - log_gamma(xp, missed + 1)
    return xp.where(y <= n, ways, -xp.inf) + times_log(xp, y, p) + times_log(xp, missed, 1 - p)


def _negative_binomial(xp: ModuleType, y: Any, mean: Any, k: Any) -> Any:
    # log of (y + k - 1)! / ((k - 1)! k^y). For large k the two log-gammas cancel, and Stirling's series takes over.
    small, large = xp.minimum(k, 1e3), xp.maximum(k, 1e3)
    rising = xp.where(
        k < 1e3,
        log_gamma(xp, y + small) - log_gamma(xp, small) - y * xp.log(small),
        (large + y - 0.5) * xp.log1p(y / large) - y + (1 / (large + y) - 1 / large) / 12,
    )
    return rising - log_gamma(xp, y + 1) - (k + y) * xp.log1p(mean / k) + times_log(xp, y, mean)


def _normal(xp: ModuleType, y: Any, mean: Any, sd: Any) -> Any:
    return -0.5 * ((y - mean) / sd) ** 2 - xp.log(sd) - 0.5 * math.log(2 * math.pi)


FAMILIES = {
    "exact": Family(
        {"x": REAL},
        lambda xp, y, x: xp.where(_differs(xp, y, x), -xp.inf, 0.0),
        lambda y, x: _differs(np, y, x),
        lambda generator, x: x,
        lambda x: (x, lambda centre: 0.0),
        counts=False,
    ),
    "poisson": Family(
        {"mean": NON_NEGATIVE},
        _poisson,
        lambda y, mean: (mean == 0) & (y > 0),
        lambda generator, mean: generator.poisson(mean),
        lambda mean: (mean, lambda centre: centre),
        counts=True,
    ),
    "binomial": Family(
        {"n": COUNT, "p": PROBABILITY},
        _binomial,
        lambda y, n, p: (y > n) | ((p == 0) & (y > 0)) | ((p == 1) & (y < n)),
        lambda generator, n, p: generator.binomial(np.asarray(n, np.int64), p),
        lambda n, p: (n * p, lambda centre: centre * (1 - p)),
        counts=True,
    ),
    "negative_binomial": Family(
        {"mean": NON_NEGATIVE, "k": POSITIVE},
        _negative_binomial,
        lambda y, mean, k: (mean == 0) & (y > 0),
        lambda generator, mean, k: generator.poisson(generator.gamma(k, mean / k)),
        lambda mean, k: (mean, lambda centre: centre + centre**2 / k),
        counts=True,
    ),
    "normal": Family(
        {"mean": REAL, "sd": POSITIVE},
        _normal,
        lambda y, mean, sd: False,
        lambda generator, mean, sd: generator.normal(mean, sd),
        lambda mean, sd: (mean, lambda centre: sd**2),
        counts=False,
    ),
}
FUNCTION = "function"  # the family of a law given as a JAX function, which is its one argument


@dataclass(frozen=True)
class Law:
    family: str
    arguments: tuple[Expression, ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*map(names_in, self.arguments)) - {ARGUMENT}

    @property
    def is_discrete(self) -> bool:
        """Whether it gives probabilities, which unlike densities never exceed 1."""
        return self.family == "exact" or (self.family in FAMILIES and FAMILIES[self.family].counts)

    @property
    def exact_name(self) -> str | None:
        """The name that the law reveals outright, as `exact(X)` and `exact(count(onset))` do."""
        first = self.arguments[0]
        return first.name if self.family == "exact" and isinstance(first, Name) else None

    def log_density(self, y: Any, values: Values, xp: ModuleType = np) -> Any:
        """NaN where an argument is outside its domain; `fault` says which."""
        if self.family == FUNCTION:
            value = evaluate(self.arguments[0], {**values, ARGUMENT: y}, xp)
            return xp.where(value == xp.inf, xp.nan, value)
        family = FAMILIES[self.family]
        arguments = [xp.asarray(evaluate(argument, values, xp), float) for argument in self.arguments]
        with np.errstate(all="ignore"):
            value = family.log_density(xp, y, *arguments)
        for domain, argument in zip(family.arguments.values(), arguments):
            holds = domain.holds(xp, argument)
            value = value if xp is np and holds.all() else xp.where(holds, value, xp.nan)
        return value

    def moments(self, values: Values, xp: ModuleType = np) -> tuple[Any, Callable[[Any], Any]]:
        """The mean, and the variance as a function of the mean. A law given as a function has none."""
        return FAMILIES[self.family].moments(*(evaluate(argument, values, xp) for argument in self.arguments))

    def rules_out(self, y: Any, known: Values) -> Any:
        """Where y is impossible for every value of the names missing from `known`."""
        if self.family == FUNCTION:
            return evaluate_partly(self.arguments[0], {**known, ARGUMENT: y}) == -np.inf
        return FAMILIES[self.family].rules_out(y, *(evaluate_partly(argument, known) for argument in self.arguments))

    def fault(self, values: Values) -> str | None:
        """What is wrong with the arguments that `values` determine, if anything."""
        if self.family == FUNCTION:
            return None
        for (name, domain), expression in zip(FAMILIES[self.family].arguments.items(), self.arguments):
            if names_in(expression) <= values.keys():
                argument = np.atleast_1d(np.asarray(evaluate(expression, values), float))
                wrong = argument[~domain.holds(np, argument)]
                if wrong.size:
                    return f"{name} of {self.family} must be {domain.description}, but it is {wrong[0]:.6g}"
        return None

    def draw(self, generator: np.random.Generator, values: Values, shape: tuple[int, ...]) -> np.ndarray:
        """Draws as floats. A law given as a function cannot be drawn from."""
        arguments = [np.broadcast_to(evaluate(argument, values), shape) for argument in self.arguments]
        return np.asarray(FAMILIES[self.family].draw(generator, *arguments), float)
