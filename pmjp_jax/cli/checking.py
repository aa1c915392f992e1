"""The command `check`."""

from argparse import Namespace

import numpy as np

from ..data import Data
from ..display import counted, duration_range, printable
from ..model import Model, load_model
from .cache import use_cache
from .console import print_table
from .inputs import how_read, read_table

_ENGINES = {"truncation": "truncation (state sets)", "particles": "particles"}


def run_check(options: Namespace) -> None:
    """Each part is printed as soon as it is known, so that a refusal still shows how the files were read."""
    model = load_model(options.model)
    if options.table:
        from .csv_output import write_csv

        write_csv(read_table(options, model).to_frame(), None)
        return
    _show_model(model, options.model)
    data = read_table(options, model)
    _show_data(model, data)
    use_cache(options)
    from ..analysis.inspection import inspect_problem

    found = inspect_problem(model, data)
    rows = [
        ["hidden species", ", ".join(found.hidden) or "none"],
        ["unbounded species", ", ".join(found.unbounded) or "none"],
        ["independent segments", f"{found.segments:,}"],
        ["engine", f"{_ENGINES[found.engine]}, because {found.reason}"],
    ]
    if found.largest_set:
        rows += [
            ["distinct solves", f"{found.solves:,}"],
            ["states", f"{found.largest_set:,} in the largest set, {found.total_states:,} in all"],
        ]
    rows += [
        ["work", f"{found.work:.2g} state updates per likelihood"],
        ["a default run", f"{duration_range(*found.seconds)}, with warm-up"],
    ]
    _section("Size of the problem", rows)


def _section(heading: str, rows: list[list[str]]) -> None:
    print(printable(heading))
    print_table(rows, numbers=False, indent="  ")


def _show_model(model: Model, path: str) -> None:
    described = model.description
    rows = [["species", name, f"starts at {entry}"] for name, entry in described["species"].items()]
    rows += [
        ["unknown", name, f"~ {entry}"] if name in model.blocks else ["fixed", name, f"= {model.constants[name]:.12g}"]
        for name, entry in described["parameters"].items()
    ]
    for column, table in described.get("parameters_by", {}).items():
        rows += [[f"by {column}", name, f"~ {entry}"] for name, entry in table.items()]
    rows += [["reaction", name, entry] for name, entry in described["reactions"].items()]
    for part, kind, sign in (
        ("series_parameters", "per series", "~ "),
        ("derived", "derived", "= "),
        ("pulses", "pulse", ""),
    ):
        rows += [[kind, name, f"{sign}{entry}"] for name, entry in described.get(part, {}).items()]
    rows += [["start", "stationary", "the law that is reached from those counts"]] * model.stationary
    _section(f"Read the model from {path}.", rows)


def _show_data(model: Model, data: Data) -> None:
    times = np.concatenate([series.times for series in data.series])
    readings = np.concatenate([series.readings for series in data.series])
    covariates = np.concatenate([series.covariates for series in data.series])
    unit = "" if data.origin is None else f" {data.unit_name} since {data.origin}".removesuffix(" 00:00:00")
    start = "each series' first row" if model.start is None else f"{data.series[0].start:.12g}"
    rows = [[data.time_column, "time", f"{_span(times)}{unit}; starts at {start}"]]
    for column, values in zip(data.columns, readings.T):
        seen = values[~np.isnan(values)]
        extent = f"{counted(len(seen), 'reading')}, {_span(seen)}" if len(seen) else "no readings"
        blanks = f"; {len(values) - len(seen):,} blank" if len(seen) < len(values) else ""
        if (index := data.columns.index(column)) in data.censored:
            blanks += (
                f"; {sum(bool(x.code(row, index)) for x in data.series for row in range(len(x.times))):,} censored"
            )
        rows.append([column, model.description["observations"].get(column, "exact count"), extent + blanks])
    for name, values in zip(data.covariates, covariates.T):
        if name not in model.given_columns:
            continue
        kind = (
            "covariate"
            if name in model.covariates
            else "interval covariate"
            if name in model.interval_covariates
            else "pulse"
        )
        extent = f"after {counted(int(np.count_nonzero(values)), 'row')}" if kind == "pulse" else _span(values)
        rows.append([name, kind, ", ".join(data.labels[name][:12]) if name in data.labels else extent])
    for column, labels in data.labels_by.items():
        rows.append([column, counted(len(labels.names), "label"), f"from {labels.names[0]} to {labels.names[-1]}"])
    _section(how_read(data), rows)


def _span(values: np.ndarray) -> str:
    return f"from {values.min():.12g} to {values.max():.12g}"
