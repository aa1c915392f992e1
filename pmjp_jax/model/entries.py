"""The entries of a model file other than reactions: parameters, derived names, initial counts and observations."""

import datetime
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from ..errors import ModelError, suggest
from . import laws, priors
from .dependent_priors import BETWEEN_ARGUMENTS, DependentDistribution
from .expressions import Expression, Name, Number, evaluate, names_in, previous_of, replaced
from .functions import ARGUMENT
from .laws import Law
from .parser import FUNCTIONS, NESTED, Call, Scope, parse_call, parse_expression
from .priors import Distribution, FunctionDistribution, Prior
from .reactions import function_in

RESERVED = ("time", "series", "chain", "draw")
FROM_DATA: Literal["data"] = "data"
LARGEST_COUNT = 2**53  # counts pass through float64
_IDENTIFIER = re.compile(r"[^\W\d]\w*")
_INFLATED, _TIMED = "zero_inflated", "timed"
_LAWS = {name: family.signature for name, family in laws.FAMILIES.items()} | {_INFLATED: ("p", NESTED)}
_INITIAL_LAWS = {name: _LAWS[name] for name in ("poisson", "binomial", "negative_binomial", "beta_binomial", _INFLATED)}
_PRIORS = {name: family.arguments for name, family in priors.FAMILIES.items()}


def is_number(entry: Any) -> bool:
    return isinstance(entry, numbers.Real) and not isinstance(entry, bool) and bool(abs(entry) <= 1e308)  # type: ignore[operator]


def check_table(name: str, table: Any, required: bool = False) -> dict[str, Any]:
    if table is not None and not (isinstance(table, Mapping) and all(isinstance(key, str) for key in table)):
        raise ModelError(f"[{name}] must be a table of 'name = value' entries.")
    if required and not table:
        raise ModelError(f"The model needs at least one entry under [{name}].")
    return dict(table or {})


def check_labelled_tables(tables: Any, columns: Collection[str]) -> dict[str, dict[str, Any]]:
    """[parameters_by], as a table of entries for each column."""
    found = {}
    for column, table in check_table("parameters_by", tables).items():
        if not isinstance(table, Mapping):
            raise ModelError(
                f"'{column}' stands directly under [parameters_by]. Name a column in the heading, as in "
                "[parameters_by.year], and put the entries under that."
            )
        if column not in (*columns, "time"):
            remedy = f'List it at the top, as covariates = ["{column}"], or for the times write [parameters_by.time].'
            if column == "series":
                remedy = "For a value in each series, use [series_parameters]."
            hint = suggest(column, [*columns, "time"])
            raise ModelError(f"[parameters_by.{column}] names a column that is no covariate. {remedy}{hint}")
        found[column] = check_table(f"parameters_by.{column}", table, required=True)
    return found


def check_columns(key: str, names: Any) -> tuple[str, ...]:
    if isinstance(names, str) or not isinstance(names, Sequence | None):
        raise ModelError(f'{key} must be a list of column names, such as ["lockdown"].')
    return tuple(names or ())


def check_names(names: list[str]) -> None:
    seen = set()
    for name in names:
        if not (isinstance(name, str) and _IDENTIFIER.fullmatch(name)):
            raise ModelError(f"{name!r} is not a valid name. Use letters, digits and '_', and start with a letter.")
        if name in RESERVED:
            raise ModelError(f"The name '{name}' is reserved, as are {', '.join(RESERVED)}. Choose another.")
        if name in seen:
            raise ModelError(
                f"The name '{name}' is used twice among the species, parameters, covariates, derived names and pulses."
            )
        seen.add(name)


def parse_start(start: Any) -> float | datetime.datetime | None:
    if start is None or isinstance(start, datetime.datetime):
        return start
    if is_number(start) or (isinstance(start, str) and re.fullmatch(r"-?[0-9]{1,7}(\.[0-9]+)?", start)):
        return float(start)
    try:
        return datetime.datetime.fromisoformat(str(start))
    except ValueError:
        raise ModelError(f"start must be a number or a date such as 2020-03-01, not {start!r}.") from None


def _opens_with_a_law(text: str, names: Collection[str]) -> bool:
    """And not with a function, a number or a name of the model."""
    opening = re.match(r"\s*([^\W\d]\w*)\s*(\(?)", text)
    return bool(opening and opening[1] not in (FUNCTIONS if opening[2] else [*names, "pi"]))


def parse_derived(table: Mapping[str, Any], scope: Scope) -> dict[str, Expression]:
    """Each is written out in the names of the model."""
    found: dict[str, Expression] = {}
    for index, (name, entry) in enumerate(table.items()):
        where = f"Derived name '{name}'"
        if not (isinstance(entry, str) or is_number(entry)):
            raise ModelError(f'{where} must be an expression such as "beta / gamma", not {entry!r}.')
        reason = "a derived name may use only those above it. Reorder them; if they form a cycle, write one of them out"
        own = replace(scope, derived=dict(found), barred=dict.fromkeys(list(table)[index:], reason))
        found[name] = parse_expression(str(entry), where, own)
    return found


def parse_parameter(
    name: str,
    entry: Any,
    scope: Scope | None = None,
    earlier: Mapping[str, Any] | None = None,
    by_series: bool = False,
    where: str = "",
) -> float | Distribution:
    """`earlier` holds the value or the prior of each parameter above it."""
    where, scope, earlier = (
        where or f"{'Series parameter' if by_series else 'Parameter'} '{name}'",
        scope or Scope(),
        earlier or {},
    )
    if by_series and not (isinstance(entry, str) and _opens_with_a_law(entry, [*scope.names, *scope.derived])):
        raise ModelError(
            f'{where} needs a prior such as "lognormal(log(typical), spread)". Known values are a covariate.'
        )
    if is_number(entry):
        return float(entry)
    if isinstance(entry, tuple | list) and len(entry) == 2 and callable(entry[0]):
        return FunctionDistribution(Prior(*entry), where)
    if callable(entry):
        raise ModelError(f"{where}: give the function with its support, as pmjp.Prior(log_prior, (low, high)).")
    if not isinstance(entry, str):
        raise ModelError(f'{where} must be a finite number or a prior such as "gamma(1, 10)", not {entry!r}.')
    fixed = {key: value for key, value in earlier.items() if isinstance(value, float)}
    if not _opens_with_a_law(entry, [*scope.names, *scope.derived]):
        own = scope.only(fixed, "a fixed value may use only the fixed parameters above it. Put this under [derived]")
        if not is_number(value := float(evaluate(parse_expression(entry, where, own), fixed))):
            raise ModelError(f"{where} is {value}, but a fixed value must be finite.")
        return value
    allowed = [*earlier, *(scope.covariates if by_series else ())]
    family, arguments = parse_call(
        entry, where, _PRIORS, scope.only(allowed, "a prior may use only parameters above it")
    )
    arguments = tuple(replaced(x, {Name(key): Number(value) for key, value in fixed.items()}) for x in arguments)
    if not any(map(names_in, arguments)):
        plain = Distribution(family, tuple(float(evaluate(argument, {})) for argument in arguments), where)
        if not by_series:
            return plain
    return DependentDistribution(family, arguments, where)


def parse_labelled(name: str, entry: Any, column: str, scope: Scope, earlier: Mapping[str, Any]) -> Distribution:
    """An entry of [parameters_by]. The `scope` says which names `previous` may take."""
    where = f"Parameter '{name}' under [parameters_by.{column}]"
    if is_number(entry) or (isinstance(entry, str) and not _opens_with_a_law(entry, [*scope.names, *scope.derived])):
        raise ModelError(f'{where} needs a prior such as "normal(0, spread)". Known values are a covariate.')
    prior = parse_parameter(name, entry, scope, earlier, where=where)
    assert isinstance(prior, Distribution)
    if (
        isinstance(prior, DependentDistribution)
        and prior.family in BETWEEN_ARGUMENTS
        and previous_of(name) in prior.names
    ):
        raise ModelError(f"{where}: a random walk cannot have {prior.family} steps. Use normal or lognormal ones.")
    return prior


def _law_of(call: Call, where: str) -> Law:
    family, arguments = call
    if family != _INFLATED:
        return Law(family, arguments)
    inner = Law(*arguments[1])
    if not inner.is_discrete or laws.FAMILIES[inner.family].is_open_ended:
        raise ModelError(f"{where}: zero_inflated needs a law for counts, such as poisson, and not {inner.family}.")
    return replace(inner, zero_share=arguments[0])


def parse_initial(name: str, entry: Any, scope: Scope) -> int | Literal["data"] | Law:
    """A count that follows from other things is an exact law."""
    where = f"The initial count of '{name}'"
    if isinstance(entry, str) and entry.strip().casefold() == FROM_DATA:
        return FROM_DATA
    if isinstance(entry, str) and "(" in entry and _opens_with_a_law(entry, [*scope.names, *scope.derived]):
        return _law_of(parse_call(entry, where, _INITIAL_LAWS, scope), where)
    count = entry
    if isinstance(entry, str) and (words := set(_IDENTIFIER.findall(entry))) & {
        *scope.names,
        *scope.derived,
        *scope.barred,
    }:
        return Law("exact", (parse_expression(entry, where, scope),))
    if isinstance(entry, str) and not words and re.search(r"[0-9]", entry):
        count = evaluate(parse_expression(entry, where, scope), {})
    if not (is_number(count) and 0 <= count <= LARGEST_COUNT and count == int(count)):
        raise ModelError(
            f'{where} is {entry!r}. It must be a whole number, 0 or more; "data"; a law such as "poisson(3)"; or '
            'follow from the species above it and fixed parameters, as "N - I" does.'
        )
    return int(count)


def parse_timed(column: str, entry: Any, reactions: Sequence[str]) -> tuple[int, ...] | None:
    """The reactions that a column times, if it does."""
    if not isinstance(entry, str) or not (call := re.fullmatch(rf"\s*{_TIMED}\s*\((.*)\)\s*", entry, re.DOTALL)):
        return None
    names = [name.strip() for name in call[1].split(",")]
    for name in names:
        if name not in reactions:
            raise ModelError(f"Observation '{column}': '{name[:40]}' is not a reaction.{suggest(name, reactions)}")
    return tuple(sorted({reactions.index(name) for name in names}))


def parse_observation(column: str, entry: Any, scope: Scope, species: Sequence[str]) -> Law:
    where = f"Observation '{column}'"
    if callable(entry):
        function = function_in(scope, lambda values: entry(values[ARGUMENT], values), where, [ARGUMENT])
        return Law(laws.FUNCTION, (function,))
    if not isinstance(entry, str):
        raise ModelError(f'{where} must be a law such as "poisson(X)", not {entry!r}.')
    law = _law_of(parse_call(entry, where, _LAWS, scope), where)
    if law.family == "one_of" and len(set(law.revealed_names) & set(species)) != len(law.arguments):
        raise ModelError(f"{where}: one_of takes different species, by name, as in one_of(Well, Ill, Dead).")
    return law
