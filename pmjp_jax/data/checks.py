"""What a table must satisfy to be read under a model, short of whether the model can produce it."""

import numpy as np

from ..errors import DataError, ImpossibleDataError, warn
from ..model import Model
from ..model.entries import FROM_DATA, LARGEST_COUNT
from ..model.expressions import TIME, evaluate
from ..model.laws import FAMILIES, Law
from ..model.parser import COUNTS
from .data import Data, Series

_FIRINGS = tuple(f"{function}(" for function in COUNTS)


def initial_counts(model: Model, data: Data, series: Series) -> dict[str, int | Law]:
    """Each species' count at the series' start, or its law, with the "data" entries read from the first row."""
    counts: dict[str, int | Law] = {}
    for name, entry in model.initial.items():
        counts[name] = _first_count(model, data, series, name) if isinstance(entry, str) else entry
        if isinstance(entry, Law) and entry.family == "exact":
            known = (
                model.constants | first_values(model, series) | {k: v for k, v in counts.items() if isinstance(v, int)}
            )
            if entry.names <= known.keys():
                count = float(evaluate(entry.arguments[0], known))
                if not abs(count) < LARGEST_COUNT or abs(count - round(count)) > 1e-9:
                    raise DataError(
                        f"{data.locate(series, 0)}: the initial count of '{name}' comes to {count:.12g}, but a count "
                        "is a whole number. Correct what it follows from, or round it with floor(...)."
                    )
                counts[name] = round(count) if count > -0.5 else entry  # a negative one has probability 0
    return counts


def first_values(model: Model, series: Series) -> dict[str, float]:
    """The covariates and the time at the series' start."""
    return dict(zip(model.inputs, series.covariates[0].tolist())) | {TIME: series.start}


def check_data(model: Model, data: Data) -> None:
    for index, column in enumerate(data.columns):
        law = model.law_of(column)
        if holds_counts(model, column):
            _check_counts(data, index)
        if model.start is None and counts_firings(model, column):
            _check_firings_have_a_start(data, index)
        if column not in data.since_report and any(name.startswith("count(") for name in law.names):
            _warn_of_regular_blanks(data, index)
        if law.family in FAMILIES and FAMILIES[law.family].is_open_ended:
            _check_categories(data, index, len(law.arguments))
    for series in data.series:
        _check_start(model, data, series)


def counts_firings(model: Model, column: str) -> bool:
    return any(name.startswith(_FIRINGS) for name in model.law_of(column).names)


def holds_counts(model: Model, column: str) -> bool:
    law = model.law_of(column)
    if law.exact_name is not None:
        return law.exact_name in model.species or law.exact_name.startswith((*_FIRINGS, "timed("))
    return law.family in FAMILIES and FAMILIES[law.family].counts


def _first_count(model: Model, data: Data, series: Series, species: str) -> int:
    columns = [index for index, column in enumerate(data.columns) if species in model.law_of(column).revealed_names]
    needs = f"The initial count of '{species}' is \"{FROM_DATA}\""
    remedy = 'or give the count under [species], as a number or a law such as "poisson(3)".'
    if not columns:
        raise DataError(f"{data.source}: {needs}, but no column holds its exact count. Add one, {remedy}")
    if series.times[0] != series.start:
        raise DataError(
            f"{data.locate(series, 0)}: {needs}, but this first row lies after start. Add a row at start, {remedy}"
        )
    for index in columns:
        if not np.isnan(series.readings[0, index]) and not series.code(0, index):
            return int(model.law_of(data.columns[index]).revealed(series.readings[0, index])[species])
    raise DataError(
        f"{data.locate(series, 0)}: {needs}, but it is blank or censored in this first row. Fill it in, {remedy}"
    )


def _check_counts(data: Data, index: int) -> None:
    values = np.concatenate([series.readings[:, index] for series in data.series])
    wrong = np.flatnonzero((values < 0) | (values > LARGEST_COUNT) | (np.floor(values) < values))
    if not wrong.size:
        return
    row, value = int(wrong[0]), values[wrong[0]]
    if value < 0:
        remedy = "Leave the cell blank if it was not observed."
    elif value > LARGEST_COUNT:
        remedy = "This one is too large to hold exactly."
    else:
        remedy = 'For a measurement, give the column a law such as "normal(X, sd)" under [observations].'
    for series in data.series:
        if row < len(series.times):
            raise DataError(
                f"{data.locate(series, row)}: '{data.columns[index]}' is {value:.12g}, "
                f"but a count is a whole number, 0 or more. {remedy}"
            )
        row -= len(series.times)


def _check_categories(data: Data, index: int, count: int) -> None:
    for series in data.series:
        for row in np.flatnonzero((series.readings[:, index] < 1) | (series.readings[:, index] > count)).tolist():
            if not series.code(row, index):
                raise DataError(
                    f"{data.locate(series, row)}: '{data.columns[index]}' is {series.readings[row, index]:g}, but its "
                    f"law has the outcomes 1 to {count}. Number them from 1, and leave an unknown one blank."
                )


def _check_firings_have_a_start(data: Data, index: int) -> None:
    for series in data.series:
        if not np.isnan(series.readings[0, index]):
            raise DataError(
                f"{data.locate(series, 0)}: '{data.columns[index]}' counts firings, but this is the first row and "
                "the model has no start to count from. Set start in the model, or add an earlier row with a blank."
            )


def _warn_of_regular_blanks(data: Data, index: int) -> None:
    for series in data.series:
        reported = np.flatnonzero(~np.isnan(series.readings[:, index]))
        steps = np.diff(reported)
        # Two reports show a rhythm only if the rows before the first keep it too.
        rhythmic = len(steps) > 1 or (len(steps) == 1 and steps[0] > 2 and reported[0] in (steps[0] - 1, steps[0]))
        if not (rhythmic and steps.min() > 1):
            continue
        gaps = np.diff(series.times[reported])
        covered = series.times[reported[1:]] - series.times[reported[1:] - 1]
        if (np.ptp(steps) == 0 or np.allclose(gaps, gaps[0])) and (covered < gaps).all():
            warn(
                f"{data.source}: '{data.columns[index]}' has regularly spaced blanks. Under count(...) a blank is a "
                "lost report, and each value covers only the time since the row before it. If the values are totals "
                "since the last report, such as weekly totals in a daily table, use count_since_report(...)."
            )
            return


def _check_start(model: Model, data: Data, series: Series) -> None:
    initial, rows = initial_counts(model, data, series), int(np.searchsorted(series.times, series.start, side="right"))
    has_fired = any(
        series.readings[:rows, index].any() for index, name in enumerate(data.columns) if name in model.timed
    )
    if has_fired and FROM_DATA in model.initial.values():
        raise DataError(
            f"{data.locate(series, 0)}: a timed reaction fires at the very start, but the initial counts are "
            f'"{FROM_DATA}", and this row shows them after it. Write 0 there, or add an earlier row.'
        )
    for row in range(0 if has_fired or model.stationary else rows):
        plain = [
            (c, y)
            for i, (c, y) in enumerate(zip(data.columns, series.readings[row]))
            if y == y and not series.code(row, i)
        ]
        for species, seen in (pair for column, y in plain for pair in model.law_of(column).revealed(y).items()):
            count = initial.get(species)
            if not isinstance(count, int) or seen == count:
                continue
            if model.initial[species] == FROM_DATA:
                cause = f"the series' first row gives {count}. Two exact counts at one time must agree."
            else:
                earlier = ", set an earlier start" if model.start is None else ""
                cause = f'[species] gives {count}. Correct one of them{earlier}, or write {species} = "data".'
            raise ImpossibleDataError(f"{data.locate(series, row)}: '{species}' is {seen:.0f} at start, but {cause}")
