"""The commands `loglik`, `fit` and `compare`."""

from argparse import Namespace

import numpy as np

from ..data import Data
from ..errors import ImpossibleDataError, PmjpError, warn
from ..model import Model, load_model
from ..model.entries import FROM_DATA
from .cache import use_cache
from .console import print_table, tell
from .inputs import how_read, parse_parameters, read_problem, read_table


def run_loglik(options: Namespace) -> None:
    params = parse_parameters(options.at)
    model, data = read_problem(options)
    use_cache(options)
    if options.estimate or options.error:
        from ..likelihood.estimate import estimate_log_likelihood

        wanted = {"error": options.error} if options.error else {}
        print(*(f"{x:.4f}" for x in estimate_log_likelihood(model, data, params, seed=options.seed, **wanted)))
        return
    from ..likelihood.exact import log_likelihood, why_impossible

    value = log_likelihood(model, data, params)
    print(round(value, 8) + 0.0)
    if value == -np.inf:
        tell(why_impossible(model, data, params))


def run_fit(options: Namespace) -> int:
    if options.by:
        from .grouped import fit_groups

        return fit_groups(options)
    if options.output or options.distributed:
        raise PmjpError("With fit, -o and --distributed go with --by. For one table, redirect the output with >.")
    model, data = read_problem(options)
    use_cache(options)
    from ..analysis.fit import fit

    found = fit(model, data, prior=options.prior)
    errors = {name: f"{error:.3g}" if np.isfinite(error) else "-" for name, error in found.standard_errors.items()}
    rows = [[name, f"{value:.6g}", errors.get(name, "-")] for name, value in found.params.items()]
    heading = ["parameter", "mode" if options.prior else "estimate", "standard_error"]
    value = f"{found.log_likelihood:.6f}"
    if found.monte_carlo_error:
        heading.append("monte_carlo_error")
        rows = [[*row, f"{found.params_monte_carlo_error[row[0]]:.2g}"] for row in rows]
        how = "series parameters integrated out" if model.series_unknowns else "by particles"
        value = f"{found.log_likelihood:.2f} ({how}, standard error {found.monte_carlo_error:.2g})"
    print_table([heading, *rows])
    print(f"\nlog-likelihood: {value}\nconverged: {'yes' if found.converged else 'no'}")
    return 0


def run_compare(options: Namespace) -> None:
    if len(set(options.models)) < 2:
        raise PmjpError("Give two different models or more, after the data: pmjp compare DATA MODEL MODEL...")
    models = {path: load_model(path) for path in options.models}
    tables = {path: read_table(options, model) for path, model in models.items()}
    _check_comparable(models, tables)
    use_cache(options)
    scores = {}
    for path, model in models.items():
        tell(f"{path}: {how_read(tables[path])}")
        scores[path] = _log_evidence(model, tables[path], options)
    best = max(value for value, _ in scores.values())
    if best == -np.inf:
        raise PmjpError(f"None of these models can produce {options.data}.")
    total = sum(np.exp(value - best) for value, _ in scores.values())
    rows = [
        [path, f"{value:.3f}", f"{error:.3f}", f"{value - best:.3f}", f"{np.exp(value - best) / total:.3g}"]
        for path, (value, error) in sorted(scores.items(), key=lambda entry: -entry[1][0])
    ]
    print_table([["model", "log_evidence", "standard_error", "log_bayes_factor", "probability"], *rows])


def _log_evidence(model: Model, data: Data, options: Namespace) -> tuple[float, float]:
    from ..analysis.evidence import evidence
    from ..results import group_of
    from ..sampling.sample import sample

    if not model.written_priors:
        return evidence(model, data, seed=options.seed)
    try:
        idata = sample(
            model, data, chains=options.chains, draws=options.draws, seed=options.seed, progress=not options.no_progress
        )
    except ImpossibleDataError as error:
        warn(f"This model's evidence is zero. {error}")
        return -np.inf, 0.0
    if group_of(idata, "posterior").attrs.get("interrupted"):
        raise KeyboardInterrupt
    value, standard_error = evidence(model, data, idata, seed=options.seed)
    return value, standard_error


def _given_columns(model: Model, data: Data) -> set[str]:
    """The columns whose first reading the model takes as a known start, so that it adds nothing to the evidence."""
    at_start = all(series.times[0] == series.start for series in data.series)
    known = {name for name, entry in model.initial.items() if isinstance(entry, int | str)}
    return {
        column
        for column in data.columns
        if at_start and not model.stationary and known & set(model.law_of(column).revealed_names)
    }


def _check_comparable(models: dict[str, Model], tables: dict[str, Data]) -> None:
    first, *others = models
    for other in others:
        if set(tables[first].columns) != set(tables[other].columns):
            raise PmjpError(
                f"{first} explains the columns {', '.join(tables[first].columns)}, but {other} explains "
                f"{', '.join(tables[other].columns)}. Evidence compares models only on the same columns: "
                "give both a species or an observation for each, or remove the rest from the table."
            )
    for path, model in models.items():
        read = [c for c in tables[path].columns if FROM_DATA in map(model.initial.get, model.law_of(c).revealed_names)]
        for other in models:
            if scored := [column for column in read if column not in _given_columns(models[other], tables[other])]:
                raise PmjpError(
                    f"{path} takes the first value of '{scored[0]}' as given, but {other} must explain it, so their "
                    "evidence is not for the same data. Give that species the same kind of initial count in both."
                )
