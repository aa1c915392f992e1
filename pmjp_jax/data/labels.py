"""The labels of the columns under [parameters_by]: which there are, in what order, and whether they can serve."""

import datetime
from collections.abc import Mapping, Sequence

import numpy as np

from ..decoding import quoted
from ..errors import DataError
from ..limits import current_limits, refusal
from ..model import Model
from ..model.blocks import Labels
from ..model.dependent_priors import DependentDistribution
from ..model.expressions import IS_FIRST_LABEL, TIME, label_code
from .data import Data
from .dates import read_dates

_FEW_LABELS = 5  # fewer numbers are never taken for measurements


def find_labels(model: Model, data: Data, texts: Mapping[str, Sequence[str]]) -> dict[str, Labels]:
    """`texts` holds the labels of each text covariate, in order of appearance."""
    rows = dict(zip(model.inputs, np.concatenate([series.covariates for series in data.series]).T))
    found = {}
    for column in dict.fromkeys(model.column_of.values()):
        if column in texts:
            present = set(rows[column].tolist())
            by_code = {label_code(text): text for text in texts[column] if label_code(text) in present}
            names = _in_order(list(by_code.values()), data.date_format)
            found[column] = Labels(tuple(names), tuple(map(label_code, names)), True)
            continue
        is_dated = column == TIME and data.origin is not None
        found[column] = Labels.of_numbers(rows[model.input_of(column)], data.date_of if is_dated else None)
        if column != TIME and not any(IS_FIRST_LABEL in _used(model, name) for name in _entries(model, column)):
            _refuse_measurements(data.source, column, found[column].codes, len(rows[column]))
    _require_few(model, data.source, found)
    numbers = {column: labels.number_of(rows[model.input_of(column)]) for column, labels in found.items()}
    return {
        column: x._replace(within=_nesting(model, data.source, column, found, numbers)) for column, x in found.items()
    }


def _entries(model: Model, column: str) -> list[str]:
    return [name for name, own in model.column_of.items() if own == column]


def _used(model: Model, name: str) -> frozenset[str]:
    prior = model.written_priors[name]
    return prior.names if isinstance(prior, DependentDistribution) else frozenset()


def _in_order(texts: list[str], date_format: str | None) -> list[str]:
    """Dates are sorted. Other text stays as it came."""
    for own_format in dict.fromkeys([date_format, None]):
        try:
            dates: list[datetime.datetime] = read_dates(texts, own_format, lambda _, problem: DataError(problem))
            return [text for _, text in sorted(zip(dates, texts))]
        except DataError as error:
            if " could be " in str(error):  # they are dates, but which?
                raise DataError(f"Under [parameters_by], the label {error}") from None
    return texts


def _refuse_measurements(source: str, column: str, values: Sequence[float], rows: int) -> None:
    """Numbers that hardly repeat and are not evenly spaced, as weeks or the numbers of plots would be."""
    gaps = np.unique(np.diff(values).round(9), return_counts=True)[1]
    if len(values) >= _FEW_LABELS and 2 * len(values) > rows and 2 * gaps.max() < gaps.sum():
        raise DataError(
            f"{source}: '{column}' has {len(values)} different numbers in {rows} rows, so [parameters_by.{column}] "
            f"would make a parameter for nearly every row. For a trend, write a slope as in exp(slope * {column}). Or "
            "group the values into classes. If the numbers are names, write them as text, such as id17."
        )


def _require_few(model: Model, source: str, found: Mapping[str, Labels]) -> None:
    sizes = {name: len(found[column].names) for name, column in model.column_of.items()}
    if sizes and (total := len(model.written_priors) - len(sizes) + sum(sizes.values())) > current_limits().unknowns:
        name = max(sizes, key=sizes.__getitem__)
        raise refusal(
            "unknowns",
            f"With {source} the model has {total:,} unknowns, since '{name}' has one for each of {sizes[name]:,} "
            f"labels of '{model.column_of[name]}'. Use a coarser column, such as the week in place of the day. For a "
            "value in each series, use [series_parameters], which does not count.",
        )


def _nesting(
    model: Model, source: str, column: str, found: Mapping[str, Labels], numbers: Mapping[str, np.ndarray]
) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """A prior may use a parameter by another column if each of its own labels lies within one label of that."""
    within = {}
    for name in _entries(model, column):
        for used in sorted(_used(model, name) & model.column_of.keys()):
            if (other := model.column_of[used]) == column:
                continue
            own, outer = np.unique([numbers[column], numbers[other]], axis=1)
            for place in np.flatnonzero(np.diff(own) == 0)[:1]:
                first, second = (quoted(found[other].names[label]) for label in outer[place : place + 2])
                raise DataError(
                    f"{source}: the prior of '{name}' uses '{used}', but the {column} "
                    f"{quoted(found[column].names[own[place]])} occurs with both {first} and {second} under '{other}'. "
                    f"Give each {column} one {other}, or add the two effects in the rate and keep their priors apart."
                )
            within[other] = tuple(outer.tolist())
    return tuple(within.items())
