"""What the report says, and in what order."""

import functools
import math
import warnings
from collections.abc import Callable
from os import PathLike
from pathlib import PurePath

from matplotlib.figure import Figure

from .. import __version__, plots
from ..analysis.goodness import FitCheck, check_fit
from ..data import Data
from ..display import counted, summary_cells
from ..errors import LimitError, ModelError, PmjpError, PmjpWarning, require_count, warn
from ..model import Model
from ..plots.by_label import names_by_label
from ..progress import show, shows
from ..results import check_writable, checked_draws, convergence_problems, group_of, posterior_draws, summary
from ..results.adapter import InferenceData, groups_of
from ..results.diagnostics import HIGHEST_R_HAT, LOWEST_ESS
from ..results.files import replacing
from ..warm_up.budgets import MOST_MISSED
from .identifiability import identifiability_notes
from .markup import box, bullets, document, element, folded, picture, table
from .prior import column_table, parameter_table

_PATHS = "The counts given all the data, and after the last row a forecast. Both carry the parameters' uncertainty."
_POSTERIOR = "Each posterior beside its prior. A prior that lies flat along the axis is far wider than the posterior."
_PAIRS = "Posterior draws in pairs. A narrow, slanting cloud means that two parameters trade off."
_PREDICTIVE = (
    "The data beside new tables, simulated from the start with posterior parameters. Readings that stray far outside "
    "the bands point to something that the model lacks. Neighbouring readings tend to stray together."
)
_POOLED = (
    " The simulated series keep the data's times. If when a series was read depends on its course, as when it ends at "
    "a death, the two differ even under a good model."
)
_RESIDUALS = (
    "Each reading's rank among replicates that are simulated from the row before, as a normal score. Under a true "
    "model the scores show no pattern. A number beside a point is its row in the table."
)
_PRIOR_PREDICTIVE = (
    "The data beside tables simulated from the priors. The bands should cover all that is plausible, and little that "
    "is absurd."
)
_MISFIT = "The model does not fit these data, so its intervals may mislead."
_TRACES = "Healthy chains overlap, with no drift and no flat stretch."
_OPEN_ROWS = 12


@shows("writing the report")
def write_report(
    model: Model,
    data: Data,
    idata: InferenceData,
    path: str | PathLike[str],
    title: str | None = None,
    until: float | None = None,
    seed: int = 0,
) -> None:
    """Write one HTML page to `path` about the result `idata` of `model` on `data`.

    It holds verdicts on the chains and on the fit, the summary, the plots and the model. For a result of
    `sample_prior` it shows what the priors expect. `title` heads the page, `until` is where the forecast ends, and
    `seed` fixes the simulations. A plot that cannot be drawn gives way to the reason, with a warning.
    """
    seed = require_count("seed", seed, minimum=0)
    check_writable(path)
    group = "prior" if set(groups_of(idata)) & {"posterior", "prior"} == {"prior"} else "posterior"
    model = checked_draws(model, data, idata, group)[0]
    parts = _prior(model, data, idata) if group == "prior" else _posterior(model, data, idata, until, seed)
    parts += [
        element("h2", "Model"),
        *_model_tables(model, data),
        element("p", f"Written by pmjp_jax {__version__}.", "aside"),
    ]
    title = title or f"{group.capitalize()} for {PurePath(data.source).name}"
    with replacing(path, "HTML") as temporary:
        temporary.write_text(document(title, parts), encoding="utf-8")


def _prior(model: Model, data: Data, idata: InferenceData) -> list[str]:
    (heading, *parameters), ((columns_heading, *columns), cautions) = parameter_table(idata), column_table(data, idata)
    if blank := group_of(idata, "prior_predictive").attrs.get("blank_draws"):
        cautions.append(f"{blank} of the tables exploded or could not be simulated. The plots show the tamer ones.")
    return [
        element("p", f"{counted(group_of(idata, 'prior').sizes['draw'], 'draw')}. Nothing has been fitted.", "aside"),
        box("bad", "Look at the priors again.", cautions) if cautions else box("good", "The priors allow these data."),
        element("h2", "Parameters"),
        *_tables_by_name(heading, parameters),
        _plot(lambda: plots.plot_posterior(model, idata), "The priors, and the quantities that are derived from them."),
        *_by_label(model, data, idata),
        element("h2", "Tables that the priors expect"),
        table(columns_heading, columns, "numbers"),
        _plot(lambda: plots.plot_predictive(model, data, idata), _PRIOR_PREDICTIVE),
    ]


def _posterior(model: Model, data: Data, idata: InferenceData, until: float | None, seed: int) -> list[str]:
    posterior, notes = summary(idata), identifiability_notes(model, posterior_draws(model, idata))
    try:
        check, fit_notes = (check := check_fit(model, data, idata, seed)), check.notes
    except PmjpError as error:
        check, fit_notes = None, [f"The fit could not be checked. {error}"]
    if check and check.complaints:
        warn(f"{_MISFIT} {' '.join(check.complaints)}")
    return [
        element("p", _description(data, idata), "aside"),
        _verdict(idata, check, fit_notes),
        element("h2", "Posterior"),
        *_tables_by_name(
            ["parameter", *posterior.columns],
            [[str(name), *summary_cells(row)] for name, row in posterior.to_dict("index").items()],
        ),
        bullets(notes) or element("p", "The data inform every unknown, and no two trade off strongly."),
        element("h2", "Counts and forecast"),
        _plot(lambda: _paths(model, data, idata, until, seed), _PATHS),
        element("h2", "Parameters"),
        _plot(lambda: plots.plot_posterior(model, idata), _POSTERIOR),
        *_by_label(model, data, idata),
        _plot(lambda: plots.plot_pairs(model, idata), _PAIRS) if len(model.blocks) - len(model.column_of) > 1 else "",
        element("h2", "Check of fit"),
        _plot(lambda: plots.plot_fit(data, check), _RESIDUALS) if check else bullets(fit_notes),
        element("h2", "Predictive check"),
        _plot(
            lambda: plots.plot_predictive(model, data, idata, seed=seed), _PREDICTIVE + _POOLED * (len(data.series) > 1)
        ),
        element("h2", "Traces"),
        _plot(lambda: plots.plot_traces(model, idata), _TRACES),
    ]


def _tables_by_name(heading: list[str], rows: list[list[str]]) -> list[str]:
    """A parameter with many labels gets a table of its own, which opens on a click."""
    by_name: dict[str, list[list[str]]] = {}
    for row in rows:
        by_name.setdefault(row[0].partition("[")[0], []).append(row)
    open_rows = [row for own in by_name.values() if len(own) <= _OPEN_ROWS for row in own]
    return [table(heading, open_rows, "numbers")] * bool(open_rows) + [
        folded(f"{name}: {len(own)} values", table(heading, own, "numbers"))
        for name, own in by_name.items()
        if len(own) > _OPEN_ROWS
    ]


def _by_label(model: Model, data: Data, idata: InferenceData) -> list[str]:
    return [
        _plot(functools.partial(plots.plot_by_label, model, data, idata, name), f"{name}, at each label of {column}.")
        for name, column in names_by_label(model).items()
    ]


def _description(data: Data, idata: InferenceData) -> str:
    posterior = group_of(idata, "posterior")
    rows = counted(sum(len(series.times) for series in data.series), "row")
    series = f" in {len(data.series):,} series" if len(data.series) > 1 else ""
    ignored = f" Ignored columns: {', '.join(data.ignored)}." if data.ignored else ""
    settings = "".join(
        f", {name} {posterior.attrs[name]}"
        for name in ("method", "kernel", "engine", "seed")
        if name in posterior.attrs
    )
    run = f"{counted(posterior.sizes['chain'], 'chain')} of {counted(posterior.sizes['draw'], 'draw')}{settings}"
    return f"{rows}{series}, observing {', '.join(data.columns)}.{ignored} {run}."


def _verdict(idata: InferenceData, check: FitCheck | None, fit_notes: list[str]) -> str:
    attrs = group_of(idata, "posterior").attrs
    cautions = str(attrs.get("notes", "")).splitlines()
    missed = float(attrs.get("missed_mass", math.nan))
    if not math.isnan(missed):
        error = float(attrs["missed_mass_error"])
        cautions.append(
            f"The audit puts the posterior mass that the run missed at {missed:.1%} (standard error {error:.1%})."
        )
    misfit = check.complaints if check else []
    if check and not misfit:
        cautions.append(f"The check of fit finds nothing amiss in {counted(len(check.readings), 'reading')}.")
    cautions += fit_notes
    if (problems := convergence_problems(idata)) or missed > MOST_MISSED:
        return box(
            "bad", "Do not rely on these results yet.", [*problems, *[_MISFIT] * bool(misfit), *misfit, *cautions]
        )
    headline = (
        f"The chains show no sign of trouble: every R-hat is at most {HIGHEST_R_HAT}, "
        f"every ESS is at least {LOWEST_ESS}, and no chain stuck."
    )
    if misfit:
        approximate = ["The draws are approximate."] * (not attrs.get("exact", 1))
        return box("bad", _MISFIT, [*misfit, headline, *approximate, *cautions])
    if not attrs.get("exact", 1):
        return box("bad", f"{headline} But the draws are approximate.", cautions)
    return box("good", headline, cautions)


def _paths(model: Model, data: Data, idata: InferenceData, until: float | None, seed: int) -> Figure:
    try:
        return plots.plot_paths(model, data, idata, until=until, seed=seed)
    except (LimitError, ModelError) as error:
        figure = plots.plot_paths(model, data, idata, until=min(series.start for series in data.series), seed=seed)
        warn(f"The forecast was left out. {error}")
        return figure


def _plot(draw: Callable[[], Figure], caption: str) -> str:
    """Warnings bear on what a plot shows, so the page carries them too."""
    figure = None
    show("writing the report")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PmjpWarning)
        try:
            figure = draw()
        except PmjpError as error:
            warn(f"A plot was left out of the report. {error}")
    for each in caught:
        warnings.warn(each.message, stacklevel=3)
    cautions = [box("bad", str(each.message)) for each in caught if each.category is PmjpWarning]
    return "".join(cautions) + (picture(figure, caption) if figure else "")


def _model_tables(model: Model, data: Data) -> list[str]:
    described = model.description
    laws = {column: described["observations"].get(column, f"exact({column})") for column in data.columns}
    start = "the first row" if model.start is None else described["start"]
    tables = [
        table(["reaction", "reactants -> products @ rate"], described["reactions"].items(), "code"),
        table(["parameter", "prior, or fixed value"], described["parameters"].items(), "code"),
        table(["species", f"count at {start}"], described["species"].items(), "code"),
        table(["column", "law"], laws.items(), "code"),
    ]
    headings = {
        "series_parameters": ["series parameter", "prior"],
        "derived": ["derived", "is"],
        "pulses": ["pulse", "reactants -> products @ firings"],
    }
    tables += [
        table(heading, described[part].items(), "code") for part, heading in headings.items() if part in described
    ]
    for column, priors in described.get("parameters_by", {}).items():
        tables.append(table([f"parameter by {column}", "prior"], priors.items(), "code"))
    notes = {
        f"Covariates: {', '.join(model.covariates)}.": model.covariates,
        f"Interval covariates: {', '.join(model.interval_covariates)}.": model.interval_covariates,
        "Each series starts in the stationary law that is reached from these counts.": model.stationary,
        f"The unit of time is the {model.time_unit}.": model.time_unit,
    }
    return tables + [element("p", note) for note, applies in notes.items() if applies]
