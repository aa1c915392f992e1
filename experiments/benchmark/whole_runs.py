"""Whole runs as users make them: the command, several cores, many chains, and a large hidden space."""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import pmjp_jax as pmjp
from pmjp_jax.likelihood.engine import tune
from pmjp_jax.problem.lattice import Box
from pmjp_jax.solvers.uniformisation import Series
from pmjp_jax.truncation.filter.batches import evaluate_many
from pmjp_jax.truncation.filter.plan import build_plan
from pmjp_jax.truncation.regions import common_roulette
from pmjp_jax.truncation.sets.nested import NestedTruncations, count_states

from ..tables import print_row
from .harness import case, ess_per_second, interleaved, peak_gigabytes, timed, yardstick


def _pmjp(folder: str, *arguments: object, cores: int | None = None) -> float:
    pinned = sorted(os.sched_getaffinity(0))[:cores]
    command = [sys.executable, "-m", "pmjp_jax", *map(str, arguments)]
    environment = os.environ | {"PMJP_CACHE_DIR": folder, "PMJP_NO_CACHE": ""}
    return timed(
        lambda: subprocess.run(
            command,
            env=environment,
            check=True,
            capture_output=True,
            preexec_fn=lambda: os.sched_setaffinity(0, pinned),
        )
    )[0]


def _files(shared: Path, name: str) -> tuple[Path, Path]:
    return shared / "cases" / name / "model.toml", shared / "cases" / name / "data.csv"


def command(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        result = Path(folder) / "out.nc"
        first, *later = (_pmjp(folder, "sample", *_files(shared, "eyam")) for _ in range(3))
        _pmjp(folder, "sample", *_files(shared, "eyam"), "-o", result)
        demo = _pmjp(f"{folder}/cold", "demo", "--report", f"{folder}/demo.html")
        memory = peak_gigabytes(resource.RUSAGE_CHILDREN)
        needed = float(pmjp.summary(pmjp.load_result(result))["ess_bulk"].min() / yardstick(shared, "eyam"))
    for label, seconds in (("first", first), ("later", float(np.mean(later)))):
        print_row(
            f"seconds of a {label} `pmjp sample`, against the yardstick to the same ESS",
            "eyam",
            seconds,
            needed,
            seconds / needed,
        )
    print_row(f"seconds of a first `pmjp demo`, with its report (peak {memory})", "eyam", demo, "", "")


def cores(shared: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def rate(cores: int) -> float:
            _pmjp(folder, "sample", *_files(shared, "lv20"), "--draws", 2000, "-o", f"{folder}/out.nc", cores=cores)
            return float(8000 / pmjp.load_result(f"{folder}/out.nc").attrs["sampling_seconds"])

        print_row("draws/s on two cores, against one", "lv20", *interleaved(lambda: rate(2), lambda: rate(1)))


def chains(shared: Path) -> None:
    pair = case(shared, "lotka_volterra")
    rates = []
    for count, draws in ((4, 25_000), (1024, 1000)):
        result = pmjp.sample(*pair, chains=count, draws=draws, progress=False)
        rates.append(count * draws / float(result.attrs["sampling_seconds"]))
    label = f"draws/s of 1,024 chains (peak {peak_gigabytes()}), against 4"
    print_row(label, "lotka_volterra", rates[1], rates[0], rates[1] / rates[0])


class _PlainBox(NestedTruncations):
    def boxes(self, level: int) -> list[list[Box]]:
        return [[Box((0, 0, 0), (762, 420, 763))] * len(group.intervals) for group in self.problem.groups]


def influenza(shared: Path) -> None:
    model, data = case(shared, "influenza")
    seconds, result = timed(lambda: pmjp.sample(model, data, progress=False))
    ess = pmjp.summary(result)["ess_bulk"].min()
    print_row(
        f"seconds of a first run by {result.attrs['engine']} (ESS {ess:.0f}, peak {peak_gigabytes()})",
        "influenza",
        seconds,
        "",
        "",
    )

    roulette = common_roulette(tune(model, data).estimator)
    state_sets = _PlainBox(roulette.problem).state_sets(0)
    plain, pair = (
        build_plan(roulette.problem, [state_sets], roulette.typical, Series(), uses=1),
        np.tile(roulette.typical, (2, 1)),
    )
    evaluate_many(plain, pair * 1e-3, 1)  # compiles
    theirs = 2 / timed(lambda: evaluate_many(plain, pair, 1))[0]
    # One estimate in 32 also solves level 1.
    theta, levels = np.tile(roulette.typical, (512, 1)), np.arange(512) // 496
    ours = 512 / timed(lambda: roulette.estimate_ahead(theta, levels)(slice(None)))[0]
    daily = count_states(roulette.truncations.state_sets(0)) / 14
    sizes = f"{daily:,.0f} states a day against {len(state_sets[0][5].states):,}"
    print_row(f"likelihood estimates/s, against a plain box ({sizes})", "influenza", ours, theirs, ours / theirs)


def series_parameters(_: Path) -> None:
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
        first.append(1000 * seconds / pmjp.summary(result)["ess_bulk"].min())
        later.append(ess_per_second(model, data))
    print_row("seconds for 1,000 effective draws, first run", "200 series against 20", *first, first[0] / first[1])
    print_row(
        "seconds for 1,000 effective draws, after warm-up",
        "200 series against 20",
        *interleaved(*(lambda x=x: 1000 / x() for x in later)),
    )  # type: ignore[misc]
