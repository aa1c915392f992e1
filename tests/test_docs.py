"""Every example in the docs runs, page by page, in an empty folder; every link leads somewhere; help is complete."""

import inspect
import re

import jax
import pytest

import pmjp_jax as pmjp
from experiments import figures
from experiments.pages import BLOCK, PAGES, ROOT, examples, run_examples

PACKAGES = (pmjp, pmjp.kernels, pmjp.solvers, pmjp.plots)


def interval(names, parameter):
    return pmjp.summary(names["result"]).loc[parameter, ["2.5%", "97.5%"]].tolist()


def outbreak_concludes(names):
    assert interval(names, "prevented") == pytest.approx([0.4, 0.8], abs=0.05)
    assert 1000 < names["bayes_factor"] < 10_000 and names["further"].median() == pytest.approx(30, abs=8)


def survey_concludes(names):
    assert interval(names, "K") == pytest.approx([40, 70], abs=5) and 20 < names["bayes_factor"] < 45


def cells_conclude(names):
    assert "scatter more" in " ".join(names["steady_check"].complaints) and names["log_bayes_factor"] > 300
    assert [mean for mean, _ in names["empty"].values()] == pytest.approx([0.254, 0.138], abs=0.03)


CONCLUSIONS = {"outbreak": outbreak_concludes, "survey": survey_concludes, "cells": cells_conclude}
LONG = ("tutorial-outbreak", "tutorial-survey", "tutorial-cells", "likelihood", "methods", "time-and-events")


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in LONG))
        for page in PAGES
        if examples(page)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        names = run_examples(page)
    finally:
        jax.config.update("jax_enable_x64", False)
    if page.stem.startswith("tutorial-"):
        topic = page.stem.removeprefix("tutorial-")
        assert not names["check"].complaints
        assert {path.name for path in tmp_path.glob("*.png")} == {x for x in figures.shown_figures() if topic in x}
        CONCLUSIONS[topic](names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", BLOCK.sub("", page.read_text())):
        path = page.parent / target if target else page
        headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE) if anchor and path.exists() else []
        anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
        broken += [(target, anchor)] * (not path.exists() or bool(anchor and anchor not in anchors))
    assert not broken


def test_every_figure_is_shown_and_can_be_redrawn():
    assert {path.name for path in (ROOT / "docs" / "images").iterdir()} == figures.shown_figures()
    assert all(name.startswith(tuple(figures.SOURCES)) for name in figures.shown_figures())


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    for module in PACKAGES:
        assert [name for name in module.__all__ if not re.search(rf"`{name}\b", text)] == []
        assert all(hasattr(module, name) for name in module.__all__)


def test_help_names_every_argument():
    public = [getattr(module, name) for module in PACKAGES for name in module.__all__]
    unexplained = [
        (function.__name__, argument)
        for function in (*filter(inspect.isfunction, public), pmjp.Model, pmjp.Prior)
        for argument in inspect.signature(function).parameters
        if f"`{argument}" not in function.__doc__
    ]
    assert not unexplained
