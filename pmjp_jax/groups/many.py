"""`sample_many` and `fit_many`."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..data import Data
from ..devices import gathered
from ..display import counted
from ..errors import ModelError, PmjpError, require_count, warn
from ..model import Model, require_model
from ..progress import showing
from .workers import Job, Outcome, own_share, run_each

INTERRUPTION = "The run was interrupted before this group was finished."
_NAMED = 5  # labels in a warning


def sample_many(
    model: Model,
    groups: Mapping[Any, Data],
    method: str = "auto",
    chains: int = 4,
    draws: int = 1000,
    warmup: int | None = None,
    seed: int = 0,
    progress: bool = True,
    *,
    folder: str | PathLike[str] | None = None,
    workers: int | None = None,
    **options: Any,
) -> dict[Any, Any]:
    """Sample one `model` on each of many data sets. Returns a dict from each label to its result, or to its error.

    `groups` maps labels to data, as `load_groups` gives them. `method`, `chains`, `draws`, `warmup`, `seed`,
    `progress` and the `options` are those of `sample`, and each result is the one that `sample` would give. Its
    warnings are kept in `attrs["warnings"]`, and one warning names the groups that have any.

    With `folder`, each result is saved there as it is finished, and the same call skips those that it finds. `workers`
    is the number of processes: by default one for each core, or for each GPU.
    """
    from .sampling import Sampling, file_names

    settings = {"method": method, "chains": chains, "draws": draws, "warmup": warmup, "seed": seed}
    sampling = Sampling.checked(model, folder, **settings, **options)
    names = file_names(labels_of(groups)) if sampling.folder else {}
    outcomes = run_all(
        lambda label: functools.partial(sampling.result, names.get(label, "")), groups, workers, progress, "sampling"
    )
    return {label: outcome.value for label, outcome in outcomes.items()}


def fit_many(
    model: Model, groups: Mapping[Any, Data], prior: bool = False, progress: bool = True, *, workers: int | None = None
) -> pd.DataFrame:
    """Fit one `model` to each of many data sets, as `fit` does. Returns a DataFrame with a row for each label.

    The columns are each unknown and its standard error `NAME_se`, then `log_likelihood`, `converged`, `warnings`, and
    `error` for a group that failed. `groups`, `progress` and `workers` are as for `sample_many`, and `prior` as for
    `fit`.
    """
    require_model(model)
    if not model.written_priors:
        raise ModelError("The model has no unknown parameter. Give at least one a prior, such as gamma(1, 1).")
    model.require_fixed_effects()
    outcomes = run_all(lambda _: functools.partial(_fit, model, prior), groups, workers, progress, "fitting")
    fits = [one.value for one in outcomes.values() if not one.has_failed]
    names = dict.fromkeys([*model.unknowns, *(name for fit in fits for name in fit[0])])  # labels differ between groups
    is_noisy, rows = any(fit[-2] for fit in fits), []
    for one in outcomes.values():
        own: list[Any] = [{}, {}, np.nan, np.nan, False] if one.has_failed else one.value
        params, errors, value, noise, converged = own
        estimates = [part.get(name, np.nan) for name in names for part in (params, errors)]
        rows.append([*estimates, value, *[noise] * is_noisy, converged])
    columns = [*(part for name in names for part in (name, f"{name}_se")), "log_likelihood"]
    table = pd.DataFrame(rows, columns=[*columns, *["monte_carlo_error"] * is_noisy, "converged"])
    table = with_remarks(table, list(outcomes.values()))
    return table.set_axis(pd.Index(list(outcomes), name="label", tupleize_cols=False))


def _fit(model: Model, prior: bool, data: Data) -> list[Any]:
    from ..analysis.fit import fit

    found = fit(model, data, prior)
    return [found.params, found.standard_errors, found.log_likelihood, found.monte_carlo_error, found.converged]


def with_remarks(table: pd.DataFrame, outcomes: list[Outcome]) -> pd.DataFrame:
    remarks = [[" ".join(one.warnings), str(one.value) if one.has_failed else ""] for one in outcomes]
    return pd.concat([table, pd.DataFrame(remarks, columns=["warnings", "error"])], axis=1)


def labels_of(groups: Mapping[Any, Data]) -> list[Any]:
    if not isinstance(groups, Mapping) or hasattr(groups, "attrs"):  # a result is a mapping too
        raise PmjpError(f"Give a dict from labels to data after the model, not {type(groups).__name__}.")
    return list(groups)


def run_all(
    job_for: Callable[[Any], Job], groups: Mapping[Any, Data], workers: int | None, progress: bool, phase: str
) -> dict[Any, Outcome]:
    """Every host gets every outcome, in the order of `groups`. Ctrl-C keeps those that are finished."""
    labels, phase = own_share(labels_of(groups)), f"{phase} {counted(len(groups), 'group')}"
    workers, found = None if workers is None else require_count("workers", workers), {}
    arriving = run_each(job_for, groups, labels, workers, phase)
    with showing(progress and jax.process_index() == 0), contextlib.closing(arriving):
        try:
            for label, outcome in arriving:
                found[label] = outcome
        except KeyboardInterrupt:
            if not found or jax.process_count() > 1:
                raise
    found = {label: outcome for part in gathered(found) for label, outcome in part.items()}
    outcomes = {label: found.get(label) or Outcome(PmjpError(INTERRUPTION), []) for label in groups}
    _sum_up(outcomes)
    return outcomes


def _sum_up(outcomes: Mapping[Any, Outcome]) -> None:
    failed = {label: str(one.value) for label, one in outcomes.items() if one.has_failed}
    doubted = {label: one.warnings[0] for label, one in outcomes.items() if one.warnings and not one.has_failed}
    for what, messages in (("failed", failed), ("gave warnings", doubted)):
        if labels := [f"'{label}'" for label in messages]:
            more = f" and {len(labels) - _NAMED:,} more" if len(labels) > _NAMED else ""
            warn(
                f"{len(labels):,} of {counted(len(outcomes), 'group')} {what}: {', '.join(labels[:_NAMED])}{more}. "
                f"For {labels[0]}: {next(iter(messages.values()))}"
            )
