"""The plots and the report, on results whose posterior is known."""

import base64
import io
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pmjp_jax as pmjp
from pmjp_jax import plots
from pmjp_jax.report.identifiability import identifiability_notes
from pmjp_jax.report.page import _verdict
from pmjp_jax.results import build_result

AWKWARD = "<script>$\\frac$[bold]"


def problem(columns, posterior, attrs=None, **changes):
    tables = {
        "species": {"X": 0},
        "parameters": dict.fromkeys(posterior, "gamma(2, 1)"),
        "reactions": {"arrive": "0 -> X @ k"},
        "start": 0,
    }
    model = pmjp.Model(**tables | changes)
    data = pmjp.load_data(pd.DataFrame(columns), model)
    return model, data, build_result(model, data, posterior, {}, attrs or {})


def gamma_draws(shape, rate, seed=0):
    return np.random.default_rng(seed).gamma(shape, 1 / rate, (4, 500))


def arrivals():
    return problem({"time": [2], "X": [10]}, {"k": gamma_draws(12, 3)})


def line_of(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))
        encoded = [link.partition("base64,")[2] for link in self.links if link.startswith("data:image/svg")]
        self.pictures = ["".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for svg in encoded]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_paths_pass_through_the_readings_and_go_on_as_a_forecast():
    figure = plots.plot_paths(*arrivals(), until=3)
    assert isinstance(figure, Figure)
    (axes,) = figure.axes
    assert line_of(axes, "observed").get_xydata().tolist() == [[2, 10]]
    time, median = line_of(axes, "median").get_data()
    assert (time[-1], median[-1], np.interp(1, time, median)) == (2, 10, 5)
    assert axes.dataLim.x1 == 3 and axes.dataLim.y1 > 14


@pytest.mark.slow
def test_a_switch_is_drawn_as_a_chance():
    (axes,) = plots.plot_paths(*problem({"time": [2], "X": [1]}, {"k": gamma_draws(3, 3)}), until=0).axes
    time, chance = line_of(axes, "chance of 1").get_data()
    np.testing.assert_allclose(chance, time / 2, atol=4.5 * 0.5 / 400**0.5)


@pytest.mark.slow
def test_reported_cases_are_drawn_under_the_true_firings():
    columns = {"time": [1, 2, 3], "X": [2, 5, 9], "cases": [1, None, 4]}
    laws = {"cases": "binomial(count_since_report(arrive), 0.5)"}
    axes = plots.plot_paths(*problem(columns, {"k": gamma_draws(11, 4)}, observations=laws), draws=20).axes[1]
    assert line_of(axes, "median").get_xydata().tolist() == [[1, 2], [3, 7]]
    assert line_of(axes, "observed").get_xydata().tolist() == [[1, 1], [3, 4]]


@pytest.mark.parametrize("logarithmic", [False, True])
def test_posterior_and_prior_are_densities_on_the_same_axis(logarithmic):
    draws = gamma_draws(0.4, 1) if logarithmic else gamma_draws(12, 3)
    model, _, idata = problem({"time": [2], "X": [10]}, {"k": draws})
    (axes,) = plots.plot_posterior(model, idata).axes
    assert (axes.get_xscale() == "log") == logarithmic
    x, prior = line_of(axes, "prior").get_data()
    np.testing.assert_allclose(prior, stats.gamma.pdf(x, 2) * (x if logarithmic else 1))
    heights, edges, _ = axes.patches[0].get_data()
    assert heights @ np.diff(np.log(edges) if logarithmic else edges) == pytest.approx(1, abs=0.01)


def test_many_unknowns_are_paired_by_correlation():
    posterior = {name: gamma_draws(9, 3, seed) for seed, name in enumerate("kabcdefgh")}
    model, _, idata = problem({"time": [2], "X": [10]}, posterior | {"twin": 2 * posterior["h"]})
    figure = plots.plot_pairs(model, idata)
    assert len(figure.axes) == 28 and (figure.axes[-1].get_xlabel(), figure.axes[-7].get_ylabel()) == ("h", "twin")
    traces = plots.plot_traces(model, idata, ["a"]).axes[0].lines
    np.testing.assert_array_equal([line.get_ydata() for line in traces], posterior["a"])
    with pytest.raises(pmjp.PmjpError, match="Did you mean 'twin'"):
        plots.plot_traces(model, idata, ["twine"])


def test_the_predictive_check_pools_series():
    columns = {"series": range(6), "time": [1, 1, 1, 2, 2, 2], "X": [1, 2, 6, 7, 8, 9]}
    means, shares = plots.plot_predictive(*problem(columns, {"k": np.full((4, 500), 50.0)})).axes
    np.testing.assert_allclose(line_of(means, "observed").get_xydata(), [[1, 3], [2, 8]])
    np.testing.assert_allclose(line_of(means, "median").get_ydata(), [50, 100], atol=2)
    np.testing.assert_allclose(line_of(shares, "observed").get_ydata(), np.arange(1, 7) / 6)


def test_a_prior_predictive_check_can_be_saved():
    figure = plots.plot_predictive(*arrivals(), prior=True)
    assert line_of(figure.axes[0], "median").get_ydata()[0] == pytest.approx(stats.nbinom.median(2, 1 / 3), abs=1)
    figure.savefig(picture := io.BytesIO(), format="png")
    assert picture.getvalue()[:4] == figure._repr_png_()[:4] == b"\x89PNG"


def test_notes_name_what_the_data_leave_open():
    k = gamma_draws(40, 10)
    posterior = {"k": k, "idle": gamma_draws(2, 1, 1), "moved": gamma_draws(2, 0.05, 2), "partner": 1 / k}
    model, _, _ = problem({"time": [2], "X": [10]}, posterior)
    hardly, trading = identifiability_notes(model, np.stack(list(posterior.values()), axis=-1))
    assert hardly.startswith("The data hardly inform idle")
    assert re.match(r"k and partner trade off \(rank correlation -1.00\).*product", trading)


def test_the_report_is_self_contained_and_keeps_labels_as_text(tmp_path):
    columns = {"series": [AWKWARD, "猫"], "time": [2, 2], "X": [10, 10], AWKWARD: [4, 5]}
    posterior = {"k": gamma_draws(22, 5), "idle": gamma_draws(2, 1, 1)}
    laws = {AWKWARD: "binomial(X, 0.5)"}
    pmjp.write_report(
        *problem(columns, posterior, {"notes": "<b>noted", "exact": 0}, observations=laws), tmp_path / "r.html", AWKWARD
    )
    page = Page(tmp_path / "r.html")
    assert "script" not in page.tags and all(link.startswith("data:") for link in page.links)
    assert len(page.pictures) == 6
    assert AWKWARD in page.pictures[0] and "猫" in page.pictures[0] and AWKWARD in page.pictures[4]
    for words in (AWKWARD, "no sign of trouble", "approximate", "<b>noted", "hardly inform idle", "0 -> X @ k"):
        assert words in page.text
    assert f"{posterior['k'].mean():.2f}" in page.text


@pytest.mark.parametrize(("missed", "is_trusted"), [(0.002, True), (0.07, False)])
def test_the_verdict_gives_the_audits_estimate(missed, is_trusted):
    attrs = {"missed_mass": missed, "missed_mass_error": 0.003}
    verdict = _verdict(problem({"time": [2], "X": [10]}, {"k": gamma_draws(12, 3)}, attrs)[2], None, [])
    assert f"{missed:.1%} (standard error 0.3%)" in verdict and ("Do not rely" not in verdict) == is_trusted


@pytest.mark.slow
def test_the_report_survives_a_bad_run_and_an_exploding_forecast(tmp_path):
    changes = {"species": {"X": 1}, "reactions": {"split": "X -> 2 X @ k * X"}}
    arguments = problem({"time": [1], "X": [3]}, {"k": np.ones((2, 20))}, **changes)
    with pmjp.resource_limits(jumps=1e5), pytest.warns(pmjp.PmjpWarning, match="forecast was left out"):
        pmjp.write_report(*arguments, tmp_path / "r.html", until=100)
    page = Page(tmp_path / "r.html")
    assert len(page.pictures) == 5
    for words in ("Do not rely", "reaction 'split'"):
        assert words in page.text
