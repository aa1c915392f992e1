"""Sample random small problems, and compare each marginal CDF with quadrature. Exits 1 if one is wrong in silence."""

import argparse
import sys
from collections.abc import Sequence

import numpy as np

from ..tables import print_header, print_row
from ..workers import on_every_core
from .trials import run_trial


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args(arguments)
    trials = []
    for trial in on_every_core(run_trial, range(options.first_seed, options.first_seed + options.problems)):
        trials.append(trial)
        verdict = "WRONG" if trial.is_wrong else "right"
        line = f"{trial.seed} {trial.family}: {verdict}, off by {trial.largest_error:.3f}, {trial.restarts} restarts,"
        print(line, f"{trial.seconds:.0f} s.", *trial.warnings, file=sys.stderr, flush=True)
    print_header(
        "family",
        "problems",
        "wrong in silence",
        "warned",
        "restarted",
        "largest silent error",
        "median seconds",
    )
    for family in [*sorted({trial.family for trial in trials}), "all"]:
        own = [trial for trial in trials if family in (trial.family, "all")]
        quiet = [trial for trial in own if not trial.warnings]
        print_row(
            family, len(own), sum(trial.is_wrong for trial in quiet), len(own) - len(quiet),
            sum(trial.restarts > 0 for trial in own),
            max((float(trial.largest_error) for trial in quiet), default=np.nan),
            float(np.median([trial.seconds for trial in own])),
        )  # fmt: skip
    return int(any(trial.is_wrong and not trial.warnings for trial in trials))


if __name__ == "__main__":
    sys.exit(main())
