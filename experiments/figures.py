"""Redraw every figure of the README and the manual, in docs/images."""

import argparse
import contextlib
import functools
import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import pmjp_jax as pmjp
from pmjp_jax.examples import example_files

from . import paper, posteriors, stopping
from .pages import PAGES, ROOT, run_examples


def _demo() -> None:
    """The first figure in the report of `pmjp demo`."""
    model_file, data_file = example_files("eyam")
    data = pmjp.load_data(data_file, model := pmjp.load_model(model_file))
    pmjp.plots.plot_paths(model, data, pmjp.sample(model, data)).savefig("eyam.png")


def _options() -> argparse.Namespace:
    return paper.parse(None, ["--figures", "."])


# Each draws into the current folder, files whose names begin with its own.
SOURCES: dict[str, Callable[[], object]] = {
    "eyam": _demo,
    **{
        page.stem.removeprefix("tutorial-"): functools.partial(run_examples, page)
        for page in PAGES
        if page.stem.startswith("tutorial-")
    },
    "sticking": lambda: stopping.sticking(_options()),
    "lotka_volterra": lambda: posteriors.draw("lotka_volterra", _options()),
    "toggle": lambda: posteriors.draw("toggle", _options()),
}


def shown_figures() -> set[str]:
    return {name for page in PAGES for name in re.findall(r"images/([\w-]+\.png)", page.read_text(encoding="utf-8"))}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", nargs="*", help=f"default: all of {', '.join(SOURCES)}")
    options = parser.parse_args(arguments)
    if unknown := set(options.sources) - set(SOURCES):
        parser.error(f"no such source: {', '.join(unknown)}")
    for source in options.sources or SOURCES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            SOURCES[source]()
            for name in sorted(name for name in shown_figures() if name.startswith(source)):
                print(shutil.copy(name, Path(ROOT, "docs", "images")))


if __name__ == "__main__":
    main()
