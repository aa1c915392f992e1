"""Whole commands against those of the first release, which is taken from the checkout's history."""

import contextlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import pmjp_jax as pmjp

from ..tables import print_row
from .cases import CASES, write_files
from .harness import command_seconds, least_ess

RELEASE = "8c1f7f5"


@contextlib.contextmanager
def _versions() -> Iterator[tuple[Path, Path]]:
    """The folders of this version and of the release."""
    checkout = Path(__file__).parents[2]
    archive = subprocess.run(["git", "archive", RELEASE, "pmjp_jax"], cwd=checkout, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield checkout, Path(folder)


def _first_and_later(name: str, source: Path) -> list[float]:
    """Seconds with an empty cache; then seconds and ESS with that cache, on the table less its last row."""
    seconds, table = [], CASES[name].table()
    with tempfile.TemporaryDirectory() as folder:
        for rows in (table, table[:-1]):
            files = write_files(CASES[name].tables, rows, folder)
            seconds.append(command_seconds(folder, "sample", *files, "-o", f"{folder}/out.nc", source=source))
        return [*seconds, least_ess(pmjp.load_result(f"{folder}/out.nc"))]


def first_runs() -> None:
    found, against = [], f"against release {RELEASE}"
    with _versions() as versions:
        for name in ("eyam", "lotka_volterra", "predation", "birds"):
            found.append([_first_and_later(name, source) for source in versions])
            ours, theirs = (one[0] for one in found[-1])
            print_row(f"seconds of a first `pmjp sample`, {against}", name, ours, theirs, ours / theirs)
    for label, (ours, theirs) in zip(
        ("seconds of a first", "seconds of a later", "ESS of a later"), np.sum(found, 0).T
    ):
        print_row(f"{label} `pmjp sample`, {against}", "all four", ours, theirs, ours / theirs)


# Prints the seconds for which JAX lowers and compiles in a whole run. This runs under both versions.
_COMPILING = """
import sys, warnings, jax, pmjp_jax as pmjp
warnings.simplefilter("ignore")
model = pmjp.load_model(sys.argv[1])
data, seconds = pmjp.load_data(sys.argv[2], model), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **_: seconds.append(duration * event.endswith(("compile_duration", "module_duration")))
)
pmjp.sample(model, data, sys.argv[3], draws=50, progress=False)
print(sum(seconds))
"""


def gibbs_compilation() -> None:
    with _versions() as versions, tempfile.TemporaryDirectory() as folder:
        for name, method in (("sir_finite", "gibbs"), ("sir_open", "roulette_gibbs")):
            files = write_files(CASES[name].tables, CASES[name].table(), folder)
            command = [sys.executable, "-c", _COMPILING, *map(str, files)]
            ours, theirs = (float(subprocess.check_output([*command, method], cwd=source)) for source in versions)
            print_row(f"seconds of compiling `{method}`, against release {RELEASE}", name, ours, theirs, ours / theirs)
