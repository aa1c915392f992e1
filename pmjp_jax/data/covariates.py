"""What a blank means in a column that is given, and not observed."""

import numpy as np

from ..decoding import quoted
from ..errors import warn
from ..model import Model
from ..model.laws import Law
from .columns import Columns
from .table import Table


def filled_covariates(
    table: Table,
    columns: Columns,
    model: Model,
    written: np.ndarray,
    is_read: np.ndarray | None,
    bounds: np.ndarray,
    is_after_start: np.ndarray,
) -> np.ndarray:
    """[row, input], with no blank. All is in the order of series and time, and `is_read` is [row, observed column].

    With no `is_read`, the table is for a simulation, which reads every row.
    """
    values, rows = written.copy(), np.arange(len(written))
    first_row = np.repeat(bounds[:-1], np.diff(bounds))
    driving = {name for law in model.initial.values() if isinstance(law, Law) for name in law.names}
    driving |= {name for move in model.moves for name in move.names}
    driving = model.with_columns(driving)
    for (name, column), own in zip(columns.covariates.items(), values.T):
        readers = [i for i, x in enumerate(columns.observed) if name in model.with_columns(model.law_of(x).names)]
        is_in_a_law = any(name in model.with_columns(law.names) for law in model.observations.values())
        is_blank = np.isnan(own)
        meets_reading = np.full(len(own), is_in_a_law) if is_read is None else is_read[:, readers].any(axis=1)
        drives = name in driving
        if entries := [entry for entry, by in model.column_of.items() if by == name]:
            covers_time = (
                ~np.isin(rows + 1, bounds) | (rows == first_row) if name in model.covariates else is_after_start
            )
            for row in np.flatnonzero(is_blank & (meets_reading | (covers_time & drives) | is_blank.all()))[:1]:
                problem = (
                    f"the label is blank or NA, but '{entries[0]}' under [parameters_by.{name}] needs one here. Fill "
                    "it in. If it is not known, give such rows a label of their own, such as unknown."
                )
                raise table.error(row, column, problem)
        if name in model.covariates:
            last_given = np.maximum.accumulate(np.where(is_blank, -1, rows))
            has_earlier = last_given >= first_row
            for row in np.flatnonzero(~has_earlier & (meets_reading | drives))[:1]:
                labels = "/".join(str(table.columns[part][row]).removesuffix(".0") for part in columns.series_parts)
                problem = (
                    f"the first value of this covariate{f' in series {quoted(labels)}' if labels else ''} is blank. "
                    "Fill it in: later blanks repeat the value above, but this one has none."
                )
                raise table.error(row, column, problem)
            for row in np.flatnonzero(is_blank & meets_reading & (is_read is not None))[:1]:
                warn(
                    f"{table.locate(row, column)}: a reading needs this covariate, which is blank, so it gets the "
                    f"value of row {table.rows[last_given[row]]}. Fill it in or, if it is unknown, blank the reading."
                )
            own[has_earlier] = own[last_given[has_earlier]]
        elif name in model.interval_covariates:
            for row in np.flatnonzero(is_blank & (meets_reading | (is_after_start & drives)))[:1]:
                problem = (
                    "an interval covariate cannot be blank. Give its value over the interval that ends at this row."
                )
                raise table.error(row, column, problem)
        else:
            own[is_blank] = 0.0
        # The rest take the next value, which a stationary start, an initial law or a predicted reading may use.
        for row in np.flatnonzero(np.isnan(own))[::-1]:
            if row + 1 not in bounds:
                own[row] = own[row + 1]
            else:
                own[row] = own[first_row[row] : row + 1][~np.isnan(own[first_row[row] : row + 1])][-1:].sum()
    return values
