"""`sample --by` and `fit --by`."""

import functools
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.groups import Groups
from ..display import counted
from ..errors import PmjpError
from ..groups.many import INTERRUPTION, fit_many, run_all, with_remarks
from ..model import Model, load_model
from .cache import use_cache
from .cluster import joined
from .console import INTERRUPTED, MISTAKE, tell
from .csv_output import write_csv
from .inputs import check_outputs, table_options

_TABLE = "summary.csv"
_SOME_FAILED = 1  # the exit status


def _read(options: Namespace) -> tuple[Model, Groups]:
    model = load_model(options.model)
    groups = Groups(options.data, model, options.by, **table_options(options))
    rows = counted(len(groups.table.rows), "row")
    tell(f"Read {rows} from {groups.table.source}, in {counted(len(groups), 'group')} by {groups.by}.")
    return model, groups


def _status(errors: list[str]) -> int:
    if INTERRUPTION in errors:
        return INTERRUPTED
    return MISTAKE if all(errors) else _SOME_FAILED if any(errors) else 0


def _labelled(table: pd.DataFrame, groups: Groups, labels: Any) -> pd.DataFrame:
    table = table.reset_index(drop=True)
    table.insert(0, groups.by + "_" * (groups.by in table.columns), list(labels))
    return table


def sample_groups(options: Namespace, limits: dict[str, int] | None) -> int:
    from ..groups.sampling import Sampling, file_names
    from ..results.diagnostics import COLUMNS

    for flag in ("report", "checkpoint", "log_likelihood", "predictive"):
        if getattr(options, flag):
            raise PmjpError(
                f"--{flag.replace('_', '-')} is for one table, and does not go with --by. The folder keeps the groups "
                "that are finished, and 'pmjp summary FOLDER/GROUP.nc --report FILE.html' reports on one."
            )
    if options.output is None:
        raise PmjpError("--by writes a result for each group. Name their folder with -o.")
    settings = {name: getattr(options, name) for name in ("method", "chains", "draws", "warmup", "seed")}
    table_path = str(Path(options.output, _TABLE))
    with joined(options) as cluster:
        with cluster.all_or_none():
            model, groups = _read(options)
            sampling, names = (
                Sampling.checked(model, options.output, limits=limits, **settings),
                file_names(list(groups)),
            )
            check_outputs([table_path], [options.model, options.data])
        use_cache(options)
        outcomes = run_all(
            lambda label: functools.partial(sampling.table, names[label]), groups, options.workers, True, "sampling"
        )
    if cluster.leads:
        blank = pd.DataFrame([{}])
        parts = [blank if one.has_failed else one.value for one in outcomes.values()]
        owners = [label for label, part in zip(outcomes, parts) for _ in range(len(part))]
        table = pd.concat(parts, ignore_index=True).reindex(columns=["parameter", *COLUMNS, "file"])
        write_csv(_labelled(with_remarks(table, [outcomes[label] for label in owners]), groups, owners), table_path)
    return _status([str(one.value) if one.has_failed else "" for one in outcomes.values()])


def fit_groups(options: Namespace) -> int:
    with joined(options) as cluster:
        with cluster.all_or_none():
            check_outputs([options.output] * cluster.leads, [options.model, options.data])
            model, groups = _read(options)
        use_cache(options)
        table = fit_many(model, groups, options.prior, workers=options.workers)
    if cluster.leads:
        write_csv(_labelled(table, groups, table.index), options.output)
    return _status(table.iloc[:, -1].tolist())
