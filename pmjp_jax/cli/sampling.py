"""The commands `sample`, `demo` and `summary`."""

import contextlib
import os
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from ..data import Data, load_data
from ..display import summary_cells
from ..errors import PmjpError, warn
from ..examples import EXAMPLES, example_files
from ..model import Model, load_model
from ..results import convergence_problems, group_of, load_inputs, load_result, save_result, summary
from ..results.adapter import InferenceData, as_plain_trees
from ..results.files import descriptor_of
from .cache import use_cache
from .cluster import Cluster, joined
from .console import INTERRUPTED, print_table, tell
from .csv_output import write_csv
from .inputs import check_outputs, how_read, parse_assignments, read_problem


@as_plain_trees()
def run_sample(options: Namespace) -> int:
    if (options.log_likelihood or options.predictive) and options.output is None:
        raise PmjpError("--log-likelihood and --predictive add to the saved result. Name its file with -o.")
    if (options.log_likelihood or options.predictive) and descriptor_of(options.output) is not None:
        raise PmjpError("--log-likelihood and --predictive write the result again, so -o must name an ordinary file.")
    limits = parse_assignments("--limit", options.limit)
    if not all(value >= 0 and value.is_integer() for value in limits.values()):
        raise PmjpError("--limit takes SPECIES=N, where N is a whole number, 0 or more.")
    if options.by:
        from .grouped import sample_groups

        return sample_groups(options, {name: int(value) for name, value in limits.items()} or None)
    with joined(options) as cluster:
        with cluster.all_or_none():
            if cluster.leads:
                check_outputs([options.output, options.report], [options.model, options.data])
            model, data = read_problem(options)
        use_cache(options)
        from ..sampling.sample import sample

        idata = sample(
            model,
            data,
            method=options.method,
            chains=options.chains,
            draws=options.draws,
            warmup=options.warmup,
            seed=options.seed,
            progress=cluster.leads and not options.no_progress,
            checkpoint=options.checkpoint,
            limits={name: int(value) for name, value in limits.items()} or None,
        )
        with cluster.all_or_none():
            if cluster.leads:
                _show_and_save(idata, options.output)
                if options.method == "auto" and (kernel := group_of(idata, "posterior").attrs.get("kernel")):
                    tell(f"The sampler was {kernel}.")
        if _was_interrupted(idata):
            return INTERRUPTED
        _finish_together(model, data, idata, options, cluster)
    if options.predictive and cluster.leads:
        from ..analysis.predictive import add_predictive

        save_result(add_predictive(model, data, idata, seed=options.seed), options.output)
    return 0


def _finish_together(model: Model, data: Data, idata: InferenceData, options: Namespace, cluster: Cluster) -> None:
    """Pointwise terms and paths are spread over all devices, so every process has to ask for them."""
    if options.log_likelihood:
        from ..analysis.pointwise import add_log_likelihood

        add_log_likelihood(model, data, idata)
        with cluster.all_or_none():
            if cluster.leads:
                save_result(idata, options.output)
    if options.report is not None:
        with cluster.all_or_none(), tempfile.TemporaryDirectory(prefix="pmjp-") as discarded:
            path = options.report if cluster.leads else os.path.join(discarded, "report.html")
            _report(model, data, idata, path, seed=options.seed)


@as_plain_trees()
def run_demo(options: Namespace) -> int:
    model_file, data_file = example_files(options.name)
    if options.copy_to is not None:
        _copy([model_file, data_file], Path(options.copy_to).expanduser())
        return 0
    folder = "" if os.access(".", os.W_OK) or options.report else tempfile.mkdtemp(prefix="pmjp-")
    report = options.report or os.path.join(folder, f"pmjp-{options.name}.html")
    check_outputs([options.output, report], [])
    model = load_model(model_file)
    data = load_data(data_file, model)
    tell(EXAMPLES[options.name] + ".")
    for name, reaction in model.description["reactions"].items():
        tell(f"  {name}: {reaction}")
    tell(how_read(data).replace(data.source, data_file.name))
    use_cache(options)
    from ..sampling.sample import sample

    idata = sample(
        model, data, chains=options.chains, draws=options.draws, seed=options.seed, progress=not options.no_progress
    )
    _show_and_save(idata, options.output)
    if _was_interrupted(idata):
        return INTERRUPTED
    _report(model, data, idata, report, EXAMPLES[options.name], options.seed)
    tell(f"To start your own model from this one: pmjp demo {options.name} --copy-to DIR")
    return 0


def _copy(files: list[Path], folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in files:
            if (folder / file.name).exists() and (folder / file.name).read_bytes() != file.read_bytes():
                raise PmjpError(f"{folder / file.name} already exists, and differs. Choose another folder.")
        for file in files:
            (folder / file.name).write_bytes(file.read_bytes())
    except OSError as error:
        raise PmjpError(f"Cannot write into {folder}: {error.strerror}. Choose another folder.") from None
    tell(f"Copied. Try: pmjp sample {' '.join(str(folder / file.name) for file in files)}")


@as_plain_trees()
def run_summary(options: Namespace) -> None:
    check_outputs([options.output, options.report], [options.result])
    idata = load_result(options.result)
    _show_and_save(idata, None)
    notes = str(group_of(idata, "posterior").attrs.get("notes", "")).splitlines()
    for caution in [*notes, *convergence_problems(idata)]:
        warn(caution)
    if options.output is not None:
        write_csv(summary(idata).reset_index(), options.output)
    if options.report is not None:
        use_cache(options)
        _report(*load_inputs(idata), idata, options.report)


def _was_interrupted(idata: InferenceData) -> bool:
    return bool(group_of(idata, "posterior").attrs.get("interrupted"))


def _show_and_save(idata: InferenceData, output: str | None) -> None:
    """Saving comes first, so that nothing else can cost the draws."""
    try:
        if output is not None:
            _save_somewhere(idata, output)
    finally:
        table = summary(idata)
        rows = [[name, *summary_cells(row)] for name, row in table.to_dict("index").items()]
        print_table(
            [["parameter", *table.columns], *rows], file=sys.stderr if output and descriptor_of(output) == 1 else None
        )


def _save_somewhere(idata: InferenceData, output: str) -> None:
    try:
        save_result(idata, output)
    except PmjpError as error:
        with contextlib.suppress(OSError, PmjpError):
            rescued = os.path.join(tempfile.mkdtemp(prefix="pmjp-"), "result.nc")
            save_result(idata, rescued)
            error = PmjpError(f"{error} The result was saved to {rescued} instead.")
        raise error from None
    tell(f"Saved the result to {output}")


def _report(
    model: Model, data: Data, idata: InferenceData, path: str | None, title: str | None = None, seed: int = 0
) -> None:
    if path is not None:
        from ..report import write_report

        write_report(model, data, idata, path, title=title, seed=seed)
        tell(f"Wrote the report to {os.path.abspath(os.path.expanduser(path))}")
