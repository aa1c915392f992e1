"""The values of parameters as a user gives them: numbers, and dicts or lists by label."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import ModelError, suggest

if TYPE_CHECKING:
    from .model import Model


def given_values(
    model: Model, params: Mapping[str, Any] | None, series: Sequence[str] | None
) -> tuple[dict[str, float], dict[str, list[float]]]:
    """Those of [parameters], and those that are by label or by series. `bias[obs3]` names one value of `bias`."""
    if params is not None and (not hasattr(params, "items") or hasattr(params, "groups")):
        raise ModelError(f"Give the parameters as a dict such as {{'k': 0.5}}, not as {type(params).__name__}.")
    plain, gathered, listed = {}, dict[Any, Any](), {}
    for key, value in ({} if params is None else params).items():
        name, bracket, label = str(key).removesuffix("]").partition("[")
        if bracket and model.axes_of([name]) and name not in (params or {}):
            gathered.setdefault(name, {})[label] = value
        else:
            gathered[key] = value
    for name, value in gathered.items():
        if name in model.series_unknowns:
            listed[name] = values_by_label(name, value, series) if series else []
        elif name in model.column_of:
            column = model.column_of[name]
            listed[name] = values_by_label(name, value, model.labels_by[column].names, column)
        elif name in model.constants or name in model.blocks:
            plain[name] = _one_number(name, value)
        else:
            hint = " It is derived, so give what it is made of." if name in model.derived else ""
            known = [*model.constants, *model.own_unknowns]
            raise ModelError(f"'{name}' is not a parameter.{hint or suggest(str(name), known)}")
    return plain, listed


def _one_number(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ModelError(f"The value of '{name}' must be one number, not {value!r}.") from None
    if not math.isfinite(number):
        raise ModelError(f"The value of '{name}' must be finite, not {value}.")
    return number


def label_text(label: object) -> str:
    """As a table would spell it."""
    if isinstance(label, float | np.floating):
        return f"{label:.0f}" if float(label).is_integer() else f"{label:.15g}"
    return str(label).removesuffix(" 00:00:00")


def keyed_by_label(given: Mapping[Any, Any], labels: Sequence[str]) -> dict[str, Any]:
    """With its keys spelt as among the `labels`, so that 2001, "2001" and "2001.0" are the same."""

    def spelt(key: object) -> str:
        if str(key) in known:
            return str(key)
        try:
            return label_text(float(str(key)))
        except ValueError:
            return label_text(key)

    known = set(labels)
    return {spelt(key): value for key, value in given.items()}


def values_by_label(name: str, given: Any, labels: Sequence[str], column: str | None = None) -> list[float]:
    """From a dict by label, a list in their order, or one number for all. With no `column` the labels are of series."""
    kind, kinds = ("series", "series") if column is None else (f"label of '{column}'", f"labels of '{column}'")
    if hasattr(given, "to_series"):
        given = given.to_series()
    if not hasattr(given, "items"):
        listed = list(given) if np.ndim(given) else [given] * len(labels)
        if len(listed) != len(labels):
            raise ModelError(f"'{name}' needs a value for each of the {len(labels)} {kinds}. Give a dict by label.")
        return [_one_number(name, value) for value in listed]
    by_label = keyed_by_label(given, labels)
    for label in sorted(by_label.keys() - set(labels))[:1]:
        raise ModelError(f"'{name}' has a value for '{label}', which is not a {kind}.{suggest(label, labels)}")
    for label in (label for label in labels if label not in by_label):
        raise ModelError(f"No value of '{name}' was given for the {kind.split()[0]} '{label}'. Every {kind} needs one.")
    return [_one_number(f"{name}[{label}]", by_label[label]) for label in labels]
