"""A table that holds many data sets, told apart by the labels in a column."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..decoding import quoted
from ..errors import DataError
from ..model import Model
from .columns import Named, Vocabulary, observable, positions
from .data import Data
from .load import Names, listed_names, load_data
from .numbers import blanks, is_number
from .rows import series_labels
from .sources import read_table


class Groups(Mapping[str, Data]):
    """A group is checked when it is asked for, so that a mistake in one does not stop the rest."""

    def __init__(self, source: Any, model: Model, by: Names, **options: Any) -> None:
        self.model, self.options, names = model, options, listed_names("by", by)
        lists = (listed_names(name, options.get(name)) for name in ("time_column", "series_column", "long"))
        times, series, long = lists
        vocabulary = Vocabulary(model, Named(times, (*series, *names), long, ()))
        table = read_table(source, vocabulary, options.get("sheet"), options.get("encoding"))
        parts = positions(table, names)
        if not parts:
            raise DataError("by must name the column whose labels tell the data sets apart.")
        for name in {table.header[index] for index in parts} & {*observable(model), *model.inputs}:
            raise DataError(f"The model reads the column {quoted(name)}, so that cannot also label the groups.")
        self.by = "/".join(table.header[index] for index in parts)
        is_heading = np.all([table.columns[index] == table.header[index] for index in parts], axis=0)
        # A row with neither a label nor a number is empty, or a note.
        is_empty = np.all([blanks(table.columns[index]) for index in parts], axis=0)
        is_empty[is_empty] = [not any(is_number(x[row]) for x in table.columns) for row in np.flatnonzero(is_empty)]
        table = table.select(~(is_heading | is_empty))
        if not len(table.rows):
            raise DataError(f"{table.source} has no rows of data under its header.")
        labels, owners = series_labels(table, tuple(parts))
        order = np.argsort(owners, kind="stable")
        self._rows = dict(zip(labels, np.split(order, np.cumsum(np.bincount(owners))[:-1])))
        kept = [index for index in range(len(table.header)) if index not in parts]
        header, columns = tuple(table.header[index] for index in kept), tuple(table.columns[index] for index in kept)
        self.table = replace(table, header=header, columns=columns)

    def __getitem__(self, label: str) -> Data:
        return load_data(self.table.select(self._rows[label]), self.model, **self.options)

    def __contains__(self, label: object) -> bool:
        return label in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)


def load_groups(source: Any, model: Model, by: Names, **options: Any) -> Mapping[str, Data]:
    """Read a table that holds many data sets, for `sample_many` or `fit_many`.

    `source` and `model` are as for `load_data`, which also takes the `options`. `by` names the column, or the columns,
    whose labels tell the data sets apart. The result maps each label to its data.
    """
    if not isinstance(model, Model):
        raise DataError("load_groups takes the table first, then the model, then the column of labels.")
    return Groups(source, model, by, **options)
