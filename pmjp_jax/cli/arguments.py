"""Every command and flag."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn

from .. import __version__
from ..examples import EXAMPLES
from ..limits import Limits
from .console import MISTAKE, tell

METHODS = ("auto", "gibbs", "roulette_mh", "roulette_gibbs", "nuts", "particles")
_LIMITS = {
    "states": "states in the set of one interval",
    "work": "state updates in one likelihood",
    "jumps": "jumps in one path",
    "file_size": "bytes in an input file",
    "memory": "bytes in one array of paths",
    "expression_depth": "levels of nesting in an expression",
    "unknowns": "unknowns in a model with parameters by column",
}
_MODEL = "a model file: TOML or SBML"
_DATA = "a data table: CSV, TSV, xlsx or Parquet; - for standard input"
_RESULT = "a file written by 'pmjp sample -o'"
_TIMES = "FIRST:LAST:STEP with LAST included, or a list such as 0,1,2.5"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break as soon as a flag is added.
        super().__init__(**settings, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        tell(f"error: {message}. See '{self.prog} --help'.")
        raise SystemExit(MISTAKE)


def _whole(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and len(text) < 19 and int(text) >= minimum):
            raise argparse.ArgumentTypeError(f"'{text}' is not a whole number of at least {minimum}")
        return int(text)

    return parse


def _positive(text: str) -> float:
    try:
        if 0 < float(text) <= math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a positive number such as 1e8")


def _add_problem(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", metavar="MODEL", help=_MODEL)
    command.add_argument("data", metavar="DATA", help=_DATA)


def _add_values(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--at", action="append", default=[], metavar="NAME=VALUE", help="a parameter's value; give one for each unknown"
    )


def _add_seed(command: argparse.ArgumentParser) -> None:
    command.add_argument("--seed", type=_whole(0), default=0, metavar="N", help="of the random numbers (default: 0)")


def _add_sampling(command: argparse.ArgumentParser) -> None:
    command.add_argument("--chains", type=_whole(1), default=4, metavar="N", help="default: 4")
    command.add_argument("--draws", type=_whole(1), default=1000, metavar="N", help="kept per chain (default: 1000)")
    _add_seed(command)


def _add_shared(command: argparse.ArgumentParser, reads_table: bool) -> None:
    if reads_table:
        table = command.add_argument_group("reading the table, where it is ambiguous")
        table.add_argument("--time-column", metavar="NAME", help="the column of times, or a date's parts: year,week")
        table.add_argument("--series-column", action="append", metavar="NAME", help="the column that labels replicates")
        table.add_argument("--cumulative", action="append", metavar="NAME", help="a column of running totals")
        table.add_argument("--long", metavar="NAMES,VALUES", help="the two columns of a row per time and variable")
        table.add_argument("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y")
        table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
        table.add_argument("--encoding", metavar="NAME", help="the code page of a text file, such as cp1251")
        table.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook")
    command.add_argument("--no-progress", action="store_true", help="show no progress")
    resources = command.add_argument_group("resources")
    for name, default in Limits()._asdict().items():
        flag = f"--max-{name.replace('_', '-')}"
        resources.add_argument(flag, type=_positive, metavar="N", help=f"{_LIMITS[name]} (default: {default:g})")
    resources.add_argument("--no-cache", action="store_true", help="neither read nor keep compiled programs")


def _check(command: argparse.ArgumentParser) -> None:
    _add_problem(command)
    command.add_argument("--table", action="store_true", help="only print the table as it was understood, as CSV")


def _demo(command: argparse.ArgumentParser) -> None:
    listed = "; ".join(f"{name}: {title}" for name, title in EXAMPLES.items())
    command.add_argument("name", nargs="?", default="eyam", choices=list(EXAMPLES), metavar="NAME", help=listed)
    command.add_argument("-o", "--output", metavar="FILE.nc", help="save the result")
    command.add_argument("--report", metavar="FILE.html", help="where to write the report (default: pmjp-NAME.html)")
    command.add_argument("--copy-to", metavar="DIR", help="only copy the example's model and data into a folder")
    _add_sampling(command)


def _sample(command: argparse.ArgumentParser) -> None:
    _add_problem(command)
    command.add_argument("-o", "--output", metavar="FILE.nc", help="save the result, with its model and data")
    command.add_argument("--report", metavar="FILE.html", help="write a page with the summary and plots")
    command.add_argument("--method", choices=METHODS, default="auto", metavar="M", help=", ".join(METHODS))
    _add_sampling(command)
    command.add_argument("--warmup", type=_whole(0), metavar="N", help="steps per chain (default: the method's own)")
    command.add_argument(
        "--limit", action="append", default=[], metavar="SPECIES=N", help="bound a species, for --method gibbs"
    )
    command.add_argument("--checkpoint", metavar="DIR", help="save progress there, and resume from it")
    command.add_argument("--log-likelihood", action="store_true", help="save pointwise terms too, for arviz.loo")
    command.add_argument("--predictive", action="store_true", help="save prior and posterior predictive draws too")
    _add_groups(command, "with a result for each in the folder -o, and one table")


def _add_groups(command: argparse.ArgumentParser, outcome: str) -> None:
    groups = command.add_argument_group("many data sets in one table")
    groups.add_argument("--by", action="append", metavar="NAME", help=f"the column that labels them; {outcome}")
    groups.add_argument("--workers", type=_whole(1), metavar="N", help="processes (default: one for each core or GPU)")
    hosts = command.add_argument_group("several hosts")
    hosts.add_argument("--distributed", action="store_true", help="join other processes; process 0 prints and writes")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="process 0's address (default: ask the scheduler)")
    hosts.add_argument("--processes", type=_whole(1), metavar="N", help="how many processes take part")
    hosts.add_argument("--process-id", type=_whole(0), metavar="K", help="which one this is, from 0")


def _loglik(command: argparse.ArgumentParser) -> None:
    _add_problem(command)
    _add_values(command)
    command.add_argument("--estimate", action="store_true", help="by particles, at any size, with a standard error")
    command.add_argument("--error", type=_positive, metavar="E", help="the standard error wanted (default 0.05)")
    _add_seed(command)


def _fit(command: argparse.ArgumentParser) -> None:
    _add_problem(command)
    command.add_argument("--prior", action="store_true", help="find the posterior mode instead")
    command.add_argument("-o", "--output", metavar="FILE.csv", help="for the table of --by (default: standard output)")
    _add_groups(command, "with a row for each")


def _simulate(command: argparse.ArgumentParser) -> None:
    command.add_argument("model", metavar="MODEL", help=_MODEL)
    _add_values(command)
    command.add_argument("--times", help=_TIMES)
    command.add_argument("--data", help="a table that gives the times, first counts and covariates")
    command.add_argument("-n", type=_whole(1), default=1, metavar="N", help="replicates (default: 1)")
    command.add_argument("-o", "--output", metavar="FILE.csv", help="default: standard output")
    _add_seed(command)


def _paths(command: argparse.ArgumentParser) -> None:
    command.add_argument("result", metavar="RESULT", help=_RESULT)
    command.add_argument("--times", help=f"{_TIMES}; times after the data are a forecast (default: those of the data)")
    command.add_argument("--draws", type=_whole(1), metavar="N", help="paths in all (default: 1000; of events, 100)")
    command.add_argument("--series", action="append", metavar="LABEL", help="only this series; may be repeated")
    command.add_argument("--firings", action="store_true", help="add each reaction's firings since the start")
    form = command.add_mutually_exclusive_group()
    form.add_argument("--quantiles", action="store_true", help="write the mean and quantiles, not the draws")
    form.add_argument("--events", action="store_true", help="write every jump, up to the last of the times")
    command.add_argument("-o", "--output", metavar="FILE.csv", help="default: standard output")
    _add_seed(command)


def _summary(command: argparse.ArgumentParser) -> None:
    command.add_argument("result", metavar="RESULT", help=_RESULT)
    command.add_argument("-o", "--output", metavar="FILE.csv", help="save the table too, unrounded")
    command.add_argument("--report", metavar="FILE.html", help="write a page with the summary and plots")


def _prior(command: argparse.ArgumentParser) -> None:
    _add_problem(command)
    command.add_argument("--report", metavar="FILE.html", help="write a page with the priors and simulated tables")
    command.add_argument("-o", "--output", metavar="FILE.nc", help="save the draws")
    command.add_argument("--draws", type=_whole(1), default=500, metavar="N", help="default: 500")
    _add_seed(command)


def _draws(command: argparse.ArgumentParser) -> None:
    command.add_argument("result", metavar="RESULT", help=_RESULT)
    command.add_argument("-o", "--output", metavar="FILE.csv", help="default: standard output")


def _compare(command: argparse.ArgumentParser) -> None:
    command.add_argument("data", metavar="DATA", help=_DATA)
    command.add_argument("models", nargs="+", metavar="MODEL", help="models that explain the same columns")
    _add_sampling(command)


# Name, the module that holds run_NAME, its arguments, and what it does.
_COMMANDS = (
    ("demo", "sampling", _demo, "run a built-in example from start to finish"),
    ("check", "checking", _check, "say how the model and data were read, and how large the problem is"),
    ("prior", "drawing", _prior, "show what the priors expect, before any fit"),
    ("sample", "sampling", _sample, "draw from the posterior"),
    ("summary", "sampling", _summary, "print the posterior table of a saved result"),
    ("draws", "drawing", _draws, "write the draws of a saved result as CSV, for R or a spreadsheet"),
    ("paths", "drawing", _paths, "draw hidden counts and forecasts from a saved result"),
    ("compare", "scoring", _compare, "rank models by their evidence"),
    ("fit", "scoring", _fit, "find the maximum-likelihood estimate"),
    ("loglik", "scoring", _loglik, "print the log-likelihood at given values"),
    ("simulate", "drawing", _simulate, "simulate the model exactly"),
)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pmjp",
        description="Exact Bayesian inference for population Markov jump processes.",
        epilog="Start with 'pmjp demo'. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"pmjp {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, module, add_arguments, purpose in _COMMANDS:
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        command.set_defaults(module=module)
        add_arguments(command)
        _add_shared(command, reads_table=name not in ("demo", "summary", "draws", "paths"))
    return parser
