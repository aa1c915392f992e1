"""Observation laws, which also describe unknown initial counts, and the sizes of bursts and pulses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .expressions import Expression, Name, Values, evaluate, evaluate_partly, names_in
from .functions import ARGUMENT
from .parser import ANY_NUMBER
from .special import log_gamma, special_of, times_log
from .tails import log_tail

CENSORING = {"<": -2.0, "<=": -1.0, ">=": 1.0, ">": 2.0}  # and 0 for a plain reading
LARGEST_ARGUMENT = 1e15  # beyond it NumPy cannot draw a count, or a float cannot hold one
_SUM_TOLERANCE, _ROUNDING = 1e-9, 1e-12  # of a categorical law's probabilities


class Domain(NamedTuple):
    """The values that an argument of a law may take."""

    description: str
    holds: Callable[[Any, Any], Any]


REAL = Domain("finite", lambda xp, x: xp.isfinite(x))
NON_NEGATIVE = Domain("finite and not negative", lambda xp, x: (x >= 0) & xp.isfinite(x))
POSITIVE = Domain("finite and positive", lambda xp, x: (x > 0) & xp.isfinite(x))
COUNT = Domain("a whole number, 0 or more", lambda xp, x: (x >= 0) & xp.isfinite(x) & (x == xp.round(x)))
PROBABILITY = Domain("a probability in 0..1", lambda xp, x: (x >= 0) & (x <= 1))
SHARE = Domain("a probability in 0..1", lambda xp, x: (x >= -_ROUNDING) & (x <= 1 + _SUM_TOLERANCE))


class Family(NamedTuple):
    arguments: dict[str, Domain]
    log_density: Callable[..., Any]  # (xp, y, *arguments)
    rules_out: Callable[..., Any]  # (y, *arguments), where NaN is an argument that may be anything
    draw: Callable[..., Any]  # (generator, *arguments)
    moments: Callable[..., tuple[Any, Any]]  # (*arguments): the mean, and the variance as a function of the mean
    counts: bool  # whether y is a whole number
    is_open_ended: bool = False  # it takes any number of arguments, all like the one that is listed

    @property
    def signature(self) -> tuple[str, ...]:
        first = next(iter(self.arguments))
        return (f"{first}1", f"{first}2", ANY_NUMBER) if self.is_open_ended else tuple(self.arguments)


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


def _lognormal(xp: ModuleType, y: Any, mean_log: Any, sd_log: Any) -> Any:
    log_y = xp.log(xp.where(y > 0, y, 1.0))
    return xp.where(y > 0, _normal(xp, log_y, mean_log, sd_log) - log_y, -xp.inf)


def _beta_binomial(xp: ModuleType, y: Any, n: Any, a: Any, b: Any) -> Any:
    # Each factor is a negative binomial chance, whose form stays accurate for large shapes.
    missed, total = xp.maximum(n - y, 0.0), xp.maximum(n, y)
    odds = xp.maximum(total, 1.0) / (a + b)
    parts = [
        _negative_binomial(xp, count, odds * shape, shape) for count, shape in ((y, a), (missed, b), (total, a + b))
    ]
    return xp.where(y <= n, parts[0] + parts[1] - parts[2], -xp.inf)


def _chosen(y: Any, options: tuple[Any, ...], xp: ModuleType = np) -> Any:
    return sum(xp.where(y == position, option, 0.0) for position, option in enumerate(options, 1))


def _categorical(xp: ModuleType, y: Any, *chances: Any) -> Any:
    return xp.where(xp.abs(sum(chances) - 1) <= _SUM_TOLERANCE, times_log(xp, 1.0, _chosen(y, chances, xp)), xp.nan)


def _draw_category(generator: np.random.Generator, *chances: Any) -> Any:
    levels = np.cumsum(chances, axis=0)
    return 1 + (levels[:-1] <= generator.random(levels.shape[1:]) * levels[-1]).sum(axis=0)


def _category_moments(*chances: Any) -> tuple[Any, Callable[[Any], Any]]:
    mean = sum(position * chance for position, chance in enumerate(chances, 1))
    return mean, lambda centre: sum(chance * (position - mean) ** 2 for position, chance in enumerate(chances, 1))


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
    "lognormal": Family(
        {"mean_log": REAL, "sd_log": POSITIVE},
        _lognormal,
        lambda y, mean_log, sd_log: y <= 0,
        lambda generator, mean_log, sd_log: generator.lognormal(mean_log, sd_log),
        lambda mean_log, sd_log: (math.e**mean_log, lambda centre: (centre * sd_log) ** 2),
        counts=False,
    ),
    "beta_binomial": Family(
        {"n": COUNT, "a": POSITIVE, "b": POSITIVE},
        _beta_binomial,
        lambda y, n, a, b: y > n,
        lambda generator, n, a, b: generator.binomial(np.asarray(n, np.int64), generator.beta(a, b)),
        lambda n, a, b: (n * a / (a + b), lambda centre: centre * b / (a + b) * (a + b + n) / (a + b + 1)),
        counts=True,
    ),
    "categorical": Family(
        {"p": SHARE},
        _categorical,
        lambda y, *chances: _chosen(y, chances) == 0,
        _draw_category,
        _category_moments,
        counts=True,
        is_open_ended=True,
    ),
    "one_of": Family(
        {"species": COUNT},
        lambda xp, y, *counts: xp.where((_chosen(y, counts, xp) == 1) & (sum(counts) == 1), 0.0, -xp.inf),
        lambda y, *counts: (_chosen(y, counts) != 1) | (sum(counts) != 1),
        lambda generator, *counts: np.where(sum(counts) == 1, 1 + np.argmax(counts, axis=0), np.nan),
        _category_moments,
        counts=True,
        is_open_ended=True,
    ),
}
FUNCTION = "function"  # the family of a law given as a JAX function, which is its one argument


@dataclass(frozen=True)
class Law:
    family: str
    arguments: tuple[Expression, ...]
    zero_share: Expression | None = None  # of a zero-inflated law
    censoring: str | None = None  # the name under which `values` holds each reading's code from CENSORING

    @property
    def names(self) -> frozenset[str]:
        parts = [*self.arguments, *([self.zero_share] if self.zero_share else [])]
        return frozenset([self.censoring] if self.censoring else []).union(*map(names_in, parts)) - {ARGUMENT}

    @property
    def domains(self) -> list[tuple[str, Domain, Expression]]:
        family = FAMILIES[self.family]
        listed = list(family.arguments.items()) * (len(self.arguments) if family.is_open_ended else 1)
        found = [(f"{name} of {self.family}", domain, x) for (name, domain), x in zip(listed, self.arguments)]
        return found + ([("p of zero_inflated", PROBABILITY, self.zero_share)] if self.zero_share else [])

    @property
    def is_discrete(self) -> bool:
        """Whether it gives probabilities, which unlike densities never exceed 1."""
        return self.family == "exact" or (self.family in FAMILIES and FAMILIES[self.family].counts)

    @property
    def exact_name(self) -> str | None:
        """The name that the law reveals outright, as `exact(X)` and `exact(count(onset))` do."""
        first = self.arguments[0]
        return first.name if self.family == "exact" and isinstance(first, Name) and not self.zero_share else None

    @property
    def revealed_names(self) -> tuple[str, ...]:
        """Those whose values a plain reading gives."""
        if self.family == "one_of":
            return tuple(argument.name for argument in self.arguments if isinstance(argument, Name))
        return (self.exact_name,) if self.exact_name else ()

    def revealed(self, y: Any) -> dict[str, Any]:
        if self.family == "one_of":
            return {name: 1.0 * (y == position) for position, name in enumerate(self.revealed_names, 1)}
        return dict.fromkeys(self.revealed_names, y)

    def log_density(self, y: Any, values: Values, xp: ModuleType = np) -> Any:
        """NaN where an argument is outside its domain; `fault` says which."""
        if self.family == FUNCTION:
            value = evaluate(self.arguments[0], {**values, ARGUMENT: y}, xp)
            return xp.where(value == xp.inf, xp.nan, value)
        arguments = [xp.asarray(evaluate(argument, values, xp), float) for *_, argument in self.domains]
        own = arguments[: len(self.arguments)]
        with np.errstate(all="ignore"):
            value, holds_zero = FAMILIES[self.family].log_density(xp, y, *own), y == 0
            if self.censoring and (xp is not np or np.any(values[self.censoring])):
                code = values[self.censoring]
                value = xp.where(code == 0, value, self._log_range(y, code, own, xp))
                holds_zero = xp.where(code == 0, holds_zero, within(0.0, y, code, xp))
            if self.zero_share:
                share, log_kept = arguments[-1], times_log(xp, 1.0, 1 - arguments[-1])
                is_mixed = holds_zero & (share > 0)
                mixed = xp.log(xp.where(is_mixed, share + (1 - share) * xp.exp(value), 1.0))
                value = xp.where(is_mixed, mixed, value + log_kept)
        for (_, domain, _), argument in zip(self.domains, arguments):
            holds = domain.holds(xp, argument)
            value = value if xp is np and holds.all() else xp.where(holds, value, xp.nan)
        return value

    def _log_range(self, y: Any, code: Any, arguments: list[Any], xp: ModuleType) -> Any:
        family = FAMILIES[self.family]
        if self.family == "exact":
            return xp.where(within(arguments[0], y, code, xp), 0.0, -xp.inf)
        if family.is_open_ended:
            chance = sum(xp.where(within(k, y, code, xp), x, 0.0) for k, x in enumerate(arguments, 1))
            is_whole = xp.abs(sum(arguments) - 1) <= _SUM_TOLERANCE
            return xp.where(is_whole, times_log(xp, 1.0, chance), -xp.inf if self.family == "one_of" else xp.nan)
        if not family.counts:
            limit = xp.log(xp.maximum(y, 1e-300)) if self.family == "lognormal" else y
            return special_of(xp).log_ndtr(xp.where(code < 0, 1.0, -1.0) * (limit - arguments[0]) / arguments[1])
        # A plain reading beside a censored one sums nothing.
        cut = xp.where(code == 0, -1.0, xp.where((code == CENSORING["<"]) | (code == CENSORING[">="]), y - 1, y))
        end = arguments[0] if self.family == "beta_binomial" else None
        return log_tail(xp, family.log_density, arguments, family.moments(*arguments)[0], cut, code > 0, end)

    def log_beyond(self, cut: Any, values: Values, xp: ModuleType = np, side: str = ">") -> Any:
        """log P(count > cut), or with another `side` of CENSORING."""
        return replace(self, censoring=ARGUMENT).log_density(cut, {**values, ARGUMENT: CENSORING[side]}, xp)

    def support(self, known: Values) -> tuple[Any, Any]:
        """The least and the greatest count that it can give, whatever the names missing from `known`."""
        first = np.asarray(evaluate_partly(self.arguments[0], known), float)
        is_bounded = ~np.isnan(first) & (self.family in ("exact", "binomial", "beta_binomial") or first == 0)
        return np.where(is_bounded & (self.family == "exact"), first, 0.0), np.where(is_bounded, first, np.inf)

    def moments(self, values: Values, xp: ModuleType = np) -> tuple[Any, Callable[[Any], Any]]:
        """The mean, and the variance as a function of the mean. A law given as a function has none."""
        mean, variance = FAMILIES[self.family].moments(*(evaluate(x, values, xp) for x in self.arguments))
        if not self.zero_share:
            return mean, variance
        share = evaluate(self.zero_share, values, xp)
        return (1 - share) * mean, lambda centre: (1 - share) * (variance(centre) + share * mean**2)

    def rules_out(self, y: Any, known: Values) -> Any:
        """Where y is impossible for every value of the names missing from `known`."""
        if self.family == FUNCTION:
            return evaluate_partly(self.arguments[0], {**known, ARGUMENT: y}) == -np.inf
        arguments = [evaluate_partly(argument, known) for argument in self.arguments]
        if self.censoring and (code := known[self.censoring]):
            least, most = self.support(known) if self.is_discrete else (-np.inf, np.inf)
            if self.family == "exact":
                least = most = np.where(np.isnan(arguments[0]), np.sign(code) * np.inf, arguments[0])
            elif FAMILIES[self.family].is_open_ended:
                return sum(np.where(within(k, y, code, np), x, 0.0) for k, x in enumerate(arguments, 1)) == 0
            is_out = ~within(most if code > 0 else least, y, code, np)
            return is_out & ~within(0.0, y, code, np) if self.zero_share else is_out
        is_out = FAMILIES[self.family].rules_out(y, *arguments)
        return is_out & (y != 0) if self.zero_share else is_out

    def fault(self, values: Values) -> str | None:
        """What is wrong with the arguments that `values` determine, if anything."""
        if self.family == FUNCTION:
            return None
        for name, domain, expression in self.domains:
            if names_in(expression) <= values.keys():
                argument = np.atleast_1d(np.asarray(evaluate(expression, values), float))
                wrong = argument[~domain.holds(np, argument)]
                if wrong.size:
                    return f"{name} must be {domain.description}, but it is {wrong[0]:.6g}"
        if self.family == "categorical" and all(names_in(x) <= values.keys() for x in self.arguments):
            total = np.atleast_1d(sum(evaluate(argument, values) for argument in self.arguments))
            for wrong in total[np.abs(total - 1) > _SUM_TOLERANCE][:1]:
                return (
                    f"the probabilities of categorical must sum to 1 in every state, but they sum to {wrong:.10g}. "
                    "Write the last as 1 less the others"
                )
        return None

    def draw(self, generator: np.random.Generator, values: Values, shape: tuple[int, ...]) -> np.ndarray:
        """Draws as floats, and NaN where an argument is out of range. A function cannot be drawn from."""
        family = FAMILIES[self.family]
        arguments = [np.broadcast_to(np.asarray(evaluate(x, values), float), shape) for *_, x in self.domains]
        valid = np.logical_and.reduce([domain.holds(np, x) for (_, domain, _), x in zip(self.domains, arguments)])
        if family.counts:
            valid &= arguments[0] <= LARGEST_ARGUMENT
        if self.family == "negative_binomial":
            valid &= arguments[0] / LARGEST_ARGUMENT <= arguments[1]  # the scale of its gamma draw
        if self.family == "categorical":
            valid &= np.abs(sum(arguments) - 1) <= _SUM_TOLERANCE
        drawn = np.full(shape, np.nan)
        drawn[valid] = family.draw(generator, *(x[valid] for x in arguments[: len(self.arguments)]))
        if self.zero_share:
            drawn[valid & (generator.random(shape) < arguments[-1])] = 0.0
        return drawn


def within(x: Any, limit: Any, code: Any, xp: ModuleType) -> Any:
    """Whether x lies in the range of a censored reading."""
    is_beyond = xp.where(code > 0, x > limit, x < limit)
    return xp.where(_differs(xp, limit, x), is_beyond, xp.abs(code) == 1)
