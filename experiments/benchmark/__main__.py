"""Run the benchmark and print its table. Each section gets a fresh process, on one core unless it says otherwise."""

import argparse
import os
import platform
import subprocess
import sys
from collections.abc import Sequence
from importlib import import_module, metadata

from ..tables import print_header

# name: (module, cores or None for all)
SECTIONS = {
    "throughput": ("rivals", 1),
    "paper_samplers": ("rivals", 1),
    "particle_mcmc": ("particle_mcmc", 1),
    "town": ("particle_mcmc", 1),
    "population": ("particle_mcmc", None),
    "scipy": ("rivals", 1),
    "large_tables": ("dense_scipy", 1),
    "first_runs": ("release", 1),
    "gibbs_compilation": ("release", 1),
    "demo": ("whole_runs", None),
    "genes": ("whole_runs", None),
    "report": ("whole_runs", None),
    "cores": ("whole_runs", None),
    "chains": ("whole_runs", None),
    "paths": ("path_draws", None),
    "gradient": ("engine", 1),
    "inner_loop": ("engine", 1),
    "rows_and_series": ("engine", 1),
    "series_parameters": ("whole_runs", 1),
    "labels": ("whole_runs", 1),
    "growth": ("engine", 1),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"default: all of {', '.join(SECTIONS)}")
    parser.add_argument("--quick", action="store_true", help="the inner loop alone, to see that it works")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    if options.inside:
        from .harness import keep_to

        module, cores = SECTIONS[options.sections[0]]
        keep_to(cores)
        getattr(import_module(f"{__package__}.{module}"), options.sections[0])()
        return
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}, JAX {metadata.version('jax')}")
    print_header("measure", "case", "pmjp_jax", "against", "ratio")
    for section in ["inner_loop"] if options.quick else options.sections or SECTIONS:
        subprocess.run([sys.executable, "-m", __package__, section, "--inside"], check=True)


if __name__ == "__main__":
    main()
