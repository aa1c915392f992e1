"""The commands `prior`, `simulate`, `draws` and `paths`."""

import datetime
import os
from argparse import Namespace

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import PmjpError, warn
from ..model import load_model
from ..results import group_of, load_inputs, load_result, save_result
from ..results.diagnostics import draws_table
from .cache import use_cache
from .console import print_table, tell
from .csv_output import write_csv
from .inputs import check_outputs, how_read, parse_parameters, parse_times, read_problem, read_table

_PATHS, _EVENT_PATHS = 1000, 100
_QUANTILES = {"2.5%": 0.025, "25%": 0.25, "50%": 0.5, "75%": 0.75, "97.5%": 0.975}


def run_simulate(options: Namespace) -> None:
    check_outputs([options.output], [options.model, options.data])
    params = parse_parameters(options.at)
    model = load_model(options.model)
    if options.times is None and options.data is None and not model.stationary:
        raise PmjpError("Give the times, as in --times 0:50:1, or a table that holds them with --data.")
    data, origin = None, model.start if isinstance(model.start, datetime.datetime) else None
    if options.data is not None:
        data = read_table(options, model, require_observations=False)
        origin = data.origin
        tell(how_read(data))
    times = None if options.times is None else parse_times(options.times, data)
    use_cache(options)
    from ..analysis.simulate import simulate

    write_csv(
        _long_table(simulate(model, params, times, options.n, options.seed, data)),
        options.output,
        origin,
        model.time_unit,
    )


def run_prior(options: Namespace) -> None:
    check_outputs([options.output, options.report], [options.model, options.data])
    model, data = read_problem(options)
    use_cache(options)
    from ..analysis.predictive import sample_prior
    from ..report import write_report
    from ..report.prior import column_table, parameter_table

    idata = sample_prior(model, data, options.draws, options.seed)
    columns, cautions = column_table(data, idata)
    print_table(parameter_table(idata))
    print()
    print_table(columns)
    for caution in cautions:
        warn(caution)
    if options.output is not None:
        save_result(idata, options.output)
        tell(f"Saved the draws to {options.output}")
    if options.report is not None:
        write_report(model, data, idata, options.report, seed=options.seed)
        tell(f"Wrote the report to {os.path.abspath(os.path.expanduser(options.report))}")


def run_draws(options: Namespace) -> None:
    check_outputs([options.output], [options.result])
    write_csv(draws_table(load_result(options.result)), options.output)


def run_paths(options: Namespace) -> None:
    if options.events and options.firings:
        raise PmjpError("--events lists every firing already. Leave out --firings.")
    check_outputs([options.output], [options.result])
    idata = load_result(options.result)
    model, data = load_inputs(idata)
    times = None if options.times is None else parse_times(options.times, data)
    sizes = group_of(idata, "posterior").sizes
    draws = options.draws or min(_EVENT_PATHS if options.events else _PATHS, sizes["chain"] * sizes["draw"])
    use_cache(options)
    from ..analysis.paths import sample_events, sample_paths

    shared = {"seed": options.seed, "draws": draws, "series": options.series}
    if options.events:
        table = sample_events(model, data, idata, until=None if times is None else float(times[-1]), **shared)
    else:
        paths = sample_paths(model, data, idata, times=times, firings=options.firings, **shared)
        table = _quantile_table(paths) if options.quantiles else _long_table(paths)
    write_csv(table, options.output, data.origin, data.time_unit)


def _long_table(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each place at which there is a count. Times may repeat, so there is no index."""
    first = next(iter(dataset.values()))
    places = np.nonzero(first.notnull().to_numpy())
    labels = {name: dataset[name].to_numpy()[place] for name, place in zip(first.dims, places)}
    labels |= {name: x.to_numpy()[places[0]] for name, x in dataset.coords.items() if name not in first.dims}
    return pd.DataFrame(labels | {name: variable.to_numpy()[places] for name, variable in dataset.items()})


def _quantile_table(paths: xr.Dataset) -> pd.DataFrame:
    tables = []
    for name, variable in paths.items():
        draws = np.concatenate(variable.transpose("chain", "draw", "series", "time").to_numpy())
        series, time = np.nonzero(~np.isnan(draws[0]))
        draws = draws[:, series, time]
        quantiles = np.quantile(draws, list(_QUANTILES.values()), axis=0, method="inverted_cdf")
        labels = {"series": paths["series"].to_numpy()[series], "time": paths["time"].to_numpy()[time], "name": name}
        tables.append(pd.DataFrame(labels | {"mean": draws.mean(axis=0).round(6)} | dict(zip(_QUANTILES, quantiles))))
    return pd.concat(tables, ignore_index=True)
