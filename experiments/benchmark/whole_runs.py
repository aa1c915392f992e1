"""Whole runs as users make them: the command, several cores, many chains, many series and many data sets."""

import functools
import resource
import tempfile

import numpy as np
import pandas as pd

import pmjp_jax as pmjp

from ..tables import print_row
from .cases import CASES, case, write_files
from .dense_scipy import SURVEY, SURVEY_RATES
from .harness import (
    command_seconds,
    ess_per_second,
    interleaved,
    least_ess,
    peak_gigabytes,
    timed,
)


def demo() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds = command_seconds(folder, "demo", "--report", f"{folder}/demo.html")
    memory = peak_gigabytes(resource.RUSAGE_CHILDREN)
    print_row(f"seconds of a first `pmjp demo`, with its report (peak {memory})", "eyam", seconds, "", "")


def cores() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = write_files(CASES["predation"].tables, CASES["predation"].table(), folder)

        def rate(cores: int) -> float:
            command_seconds(folder, "sample", *files, "--draws", 10_000, "-o", f"{folder}/out.nc", cores=cores)
            return float(40_000 / pmjp.load_result(f"{folder}/out.nc").attrs["sampling_seconds"])

        print_row("draws/s on two cores, against one", "predation", *interleaved(lambda: rate(2), lambda: rate(1)))


def chains() -> None:
    pair = case("lotka_volterra")
    rates = []
    for count, draws in ((4, 25_000), (1024, 1000)):
        result = pmjp.sample(*pair, chains=count, draws=draws, progress=False)
        rates.append(count * draws / float(result.attrs["sampling_seconds"]))
    label = f"draws/s of 1,024 chains (peak {peak_gigabytes()}), against 4"
    print_row(label, "lotka_volterra", rates[1], rates[0], rates[1] / rates[0])


def genes(count: int = 200) -> None:
    """Stationary genes of 200 cells, with means from 1 to 100."""
    tables = {
        "stationary": True,
        "species": {"Off": 1, "On": 0, "M": 0},
        "parameters": {"on": "lognormal(0, 1)", "off": "lognormal(0.5, 1)", "make": "lognormal(3.5, 1.5)"},
        "reactions": {
            "open": "Off -> On @ on",
            "close": "On -> Off @ off",
            "transcribe": "On -> On + M @ make",
            "degrade": "M -> 0 @ M",
        },
    }
    model, generator = pmjp.Model(**tables), np.random.default_rng(0)  # type: ignore[arg-type]
    # With these rates of switching the stationary law is a Poisson mixture over beta(1, 2), whose mean is a third.
    cells = [{"M": generator.poisson(3 * mean * generator.beta(1, 2, 200))} for mean in np.geomspace(1, 100, count)]
    with tempfile.TemporaryDirectory() as folder:
        files = (write_files(tables, pd.DataFrame(table), folder) for table in cells[count // 6 :: count // 3])
        alone = float(np.mean([command_seconds(folder, "sample", *pair, "--no-cache") for pair in files]))
    groups = {number: pmjp.load_data(table, model) for number, table in enumerate(cells)}
    for many in (pmjp.fit_many, pmjp.sample_many):
        seconds, found = timed(lambda many=many: many(model, groups, progress=False))  # type: ignore[misc]
        errors = (
            found["error"] if many is pmjp.fit_many else [one for one in found.values() if isinstance(one, Exception)]
        )
        if any(errors):
            raise RuntimeError(f"Some genes failed in {many.__name__}.")
        seconds /= count
        label = f"seconds a gene in `{many.__name__}` (peak {peak_gigabytes()}), against a first `pmjp sample`"
        print_row(label, f"{count} genes", seconds, alone, seconds / alone)


def report() -> None:
    model = pmjp.Model(**SURVEY)
    table = pmjp.simulate(model, SURVEY_RATES, range(10), n=10_000, seed=0).to_dataframe()[["seen"]]
    data = pmjp.load_data(table, model)
    sampling, result = timed(lambda: pmjp.sample(model, data, progress=False))
    with tempfile.TemporaryDirectory() as folder, pmjp.no_progress():
        writing = timed(lambda: pmjp.write_report(model, data, result, f"{folder}/report.html"))[0]
    print_row("seconds for the report, against sampling", "100,000 rows", writing, sampling, writing / sampling)


def series_parameters() -> None:
    """Sites with their own rates of arrival, each counted seven times."""
    model = pmjp.Model(
        species={"N": "data"},
        parameters={"typical": "lognormal(1, 1)", "spread": "halfnormal(0.7)"},
        series_parameters={"rate": "lognormal(log(typical), spread)"},
        reactions={"arrive": "0 -> N @ rate", "leave": "N -> 0 @ 0.5 * N"},
    )
    design = pmjp.load_data({"time": range(7), "N": [8] + [None] * 6}, model)
    first, later = [], []
    for count in (200, 20):
        table = pmjp.simulate(model, {"typical": 4, "spread": 0.5}, n=count, data=design).to_dataframe()
        data = pmjp.load_data(table[["N"]], model)
        seconds, result = timed(lambda data=data: pmjp.sample(model, data, progress=False))  # type: ignore[misc]
        first.append(1000 * seconds / least_ess(result))
        later.append(ess_per_second(model, data))
    print_row("seconds for 1,000 effective draws, first run", "200 series against 20", *first, first[0] / first[1])
    print_row(
        "seconds for 1,000 effective draws, after warm-up",
        "200 series against 20",
        *interleaved(*(lambda x=x: 1000 / x() for x in later)),
    )  # type: ignore[misc]


def labels() -> None:
    """Weekly counts whose rate takes a random walk."""
    model = pmjp.Model(
        start=0,
        species={"N": 0},
        parameters={"drift": "halfnormal(0.3)"},
        parameters_by={"time": {"level": "normal(previous(level, log(6)), drift)"}},
        reactions={"arrive": "0 -> N @ exp(level)"},
        observations={"seen": "exact(count(arrive))"},
    )
    costs = []
    for weeks in (20, 200):
        data = pmjp.load_data(pmjp.simulate(model, {"drift": 0.1}, range(1, weeks + 1))[["seen"]], model)
        seconds, result = timed(functools.partial(pmjp.sample, model, data, progress=False))
        costs.append(1000 * seconds / least_ess(result))
        print_row(
            f"seconds for a first run, by {result.attrs['kernel']}", f"{weeks} weeks", seconds, peak_gigabytes(), ""
        )
    short, long = costs
    print_row("seconds for 1,000 effective draws, first run", "200 weeks against 20", long, short, long / short)
