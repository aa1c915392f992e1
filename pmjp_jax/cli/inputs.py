"""From the words on a command line to models, tables, values and times."""

import os
from argparse import Namespace
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from ..data import Data, load_data
from ..display import counted
from ..errors import PmjpError
from ..model import Model, load_model
from .console import tell

_TABLE_OPTIONS = ("time_column", "series_column", "cumulative", "long", "sheet", "encoding", "decimal", "date_format")
_MOST_TIMES = 10**7


def table_options(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _TABLE_OPTIONS}


def read_table(options: Namespace, model: Model, require_observations: bool = True) -> Data:
    return load_data(options.data, model, require_observations=require_observations, **table_options(options))


def read_problem(options: Namespace) -> tuple[Model, Data]:
    model = load_model(options.model)
    data = read_table(options, model)
    tell(how_read(data))
    return model, data


def how_read(data: Data) -> str:
    rows = counted(sum(len(series.times) for series in data.series), "row")
    series = f" in {len(data.series):,} series" if len(data.series) > 1 else ""
    ignored = f"; ignored {', '.join(data.ignored)}" if data.ignored else ""
    return f"Read {rows}{series} from {data.source}. Used the columns {', '.join(data.used)}{ignored}."


def parse_assignments(flag: str, entries: Sequence[str]) -> dict[str, float]:
    """Entries of the form NAME=VALUE, each of which may hold several, with commas between."""
    values: dict[str, float] = {}
    for entry in entries:
        for part in entry.split(","):
            name, _, value = (piece.strip() for piece in part.partition("="))
            if name in values:
                raise PmjpError(f"{flag} gives '{name}' twice. Keep one.")
            try:
                values[name] = float(value)
            except ValueError:
                raise PmjpError(f"{flag} takes NAME=NUMBER, with a point for decimals, not '{entry}'.") from None
    return values


def parse_parameters(entries: Sequence[str]) -> dict[str, Any]:
    """Those of `--at`, where `rate[s03]=2` is the value for one series or label."""
    params: dict[str, Any] = {}
    for key, value in parse_assignments("--at", entries).items():
        name, bracket, label = key.removesuffix("]").partition("[")
        if name in params and isinstance(params[name], dict) != bool(bracket):
            raise PmjpError(f"--at gives '{name}' both for all labels and for one. Give it one way.")
        params[name] = params.get(name, {}) | {label: value} if bracket else value
    return params


def parse_times(text: str, data: Data | None) -> np.ndarray:
    """A range FIRST:LAST:STEP, whose step is 1 if left out, or a list. Dates serve where the table has dates."""
    mistake = PmjpError(f"--times takes FIRST:LAST:STEP such as 0:50:1, or a list such as 0,1,2.5, not '{text}'.")

    def moment(word: str, dates: bool = True) -> float:
        if dates and data is not None and data.origin is not None:
            return float(data.to_times([word])[0])
        try:
            value = float(word)
        except ValueError:
            raise mistake from None
        if not np.isfinite(value):
            raise mistake
        return value

    if ":" not in text or "," in text:
        return np.sort([moment(word) for word in text.split(",") if word.strip()] or [moment(text)])
    words = text.split(":")
    if len(words) > 3:
        raise mistake
    ends, stride = (moment(words[0]), moment(words[1])), moment(words[2], dates=False) if words[2:] else 1.0
    # In decimal, so that 0:1:0.1 holds 0.3 and ends at 1.
    first, last, step = (Decimal(repr(value)) for value in (*ends, stride))
    if step <= 0 or last < first:
        raise PmjpError(f"In --times {text}, LAST must not be before FIRST, and STEP must be positive.")
    if (last - first) / step > _MOST_TIMES:
        raise PmjpError(f"--times {text} asks for more than {_MOST_TIMES:,} times. Take a longer step.")
    return np.array([float(first + index * step) for index in range(int((last - first) / step) + 1)])


def check_outputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Find out before any work whether each output can be written, without overwriting an input or another."""
    from ..results import check_writable
    from ..results.files import descriptor_of

    taken = {os.path.realpath(os.path.expanduser(path)) for path in inputs if path is not None}
    for path in outputs:
        if path is not None:
            real = os.path.realpath(os.path.expanduser(path))
            if real in taken and (descriptor_of(path) is None or os.path.isfile(real)):
                raise PmjpError(f"Cannot write {path}: this command already reads or writes it. Choose another path.")
            check_writable(path)
            taken.add(real)
