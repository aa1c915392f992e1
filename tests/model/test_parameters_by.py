"""Parameters by column: which value each row gets, their joint prior, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from problems import assert_mean, problem
from scipy import stats

import pmjp_jax as pmjp

ARRIVALS = {"species": {"X": 0}, "start": 0, "observations": {"y": "binomial(count(arrive), 0.5)"}}
TABLE = {"time": [1, 2.5, 3, 4], "y": [2, 0, 3, 1], "gear": ["net", "trap", "net", "hook"]}
GAPS, RATES = np.array([1, 1.5, 0.5, 1]), {"net": 3.0, "trap": 1.0, "hook": 2.0}


def by_gear(table=TABLE, prior="gamma(2, 1)", kind="interval_covariates", **parts):
    model = {"parameters_by": {"gear": {"k": prior}}, "reactions": {"arrive": "0 -> X @ k"}, kind: ["gear"]}
    return problem(table, **ARRIVALS | model | parts)


@pytest.mark.parametrize(("kind", "in_force"), [("interval_covariates", [3, 1, 3, 2]), ("covariates", [3, 3, 1, 3])])
@pytest.mark.filterwarnings("ignore:.*holds from its row on")
def test_the_column_decides_which_interval_a_value_covers(kind, in_force):
    expected = stats.poisson.logpmf(TABLE["y"], 0.5 * GAPS * in_force).sum()
    assert pmjp.log_likelihood(*by_gear(kind=kind), {"k": RATES}) == pytest.approx(expected, abs=1e-6)


def test_a_value_by_time_covers_the_interval_before_and_the_readings_then():
    by_time = {"time": {"k": "gamma(2, 1)", "p": "beta(2, 2)"}}
    parts = {"observations": {"y": "binomial(count(arrive), p)"}, "reactions": {"arrive": "0 -> X @ k"}}
    pair, k, p = problem(TABLE, **ARRIVALS | parts, parameters_by=by_time), [3, 1, 4, 2], [0.2, 0.4, 0.6, 0.9]
    params = {"k": dict(zip(["1", 2.5, "3.0", 4], k)), **{f"p[{t}]": x for t, x in zip(TABLE["time"], p)}}
    expected = stats.poisson.logpmf(TABLE["y"], GAPS * k * p).sum()
    assert pmjp.log_likelihood(*pair, params) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("cells", "labels"),
    [
        (["10", "9", "10", "2.5"], ("2.5", "9", "10")),
        (["2021-01-04", "2020-12-28", "2021-01-11", "2020-12-28"], ("2020-12-28", "2021-01-04", "2021-01-11")),
        ([0.1 + 0.2, 0.3, 1.0, 0.3], ("0.3", "1")),
        (["spring", "summer", "autumn", "7"], ("spring", "summer", "autumn", "7")),
    ],
)
def test_the_order_of_labels(cells, labels):
    assert by_gear(TABLE | {"gear": cells})[1].labels_by["gear"].names == labels


def nested_walk():
    by_column = {
        "region": {"local": "normal(0, spread)"},
        "site": {"own": "gamma(3, exp(-local))"},
        "time": {"slope": "normal(0, 0.1)", "level": "normal(0.8 * previous(level, 2) + previous(slope, 0), spread)"},
    }
    model, data = problem(
        TABLE | {"region": list("nsnn"), "site": list("abca")}, **ARRIVALS, interval_covariates=["region", "site"],
        parameters={"spread": "halfnormal(1)"}, parameters_by=by_column,
        reactions={"arrive": "0 -> X @ own * exp(level)"},
    )  # fmt: skip
    return model.with_labels(data.labels_by)


def test_the_joint_prior_of_nested_effects_and_a_walk():
    model, generator = nested_walk(), np.random.default_rng(0)
    levels = generator.random((50, len(model.unknowns)))
    theta = model.prior.quantiles(levels)
    x = model.by_name(theta)
    spread, before = x["spread"][:, None], 0.8 * x["level"][:, :-1] + x["slope"][:, :-1]
    laws = [
        (stats.halfnorm(), spread),
        (stats.norm(0, spread), x["local"]),
        (stats.gamma(3, scale=np.exp(x["local"][:, [0, 1, 0]])), x["own"]),
        (stats.norm(0, 0.1), x["slope"]),
        (stats.norm(np.column_stack([np.full(50, 1.6), before]), spread), x["level"]),
    ]
    np.testing.assert_allclose(np.hstack([law.cdf(value) for law, value in laws]), levels, atol=1e-9)
    np.testing.assert_allclose(np.hstack([law.logpdf(value) for law, value in laws]), model.prior.log_densities(theta))


def test_fit_maximises_over_a_factor_and_refuses_a_random_effect():
    found = pmjp.fit(*by_gear(TABLE | {"y": [2, 3, 4, 1]}))
    assert found.params == pytest.approx({"k[net]": 8.0, "k[trap]": 4.0, "k[hook]": 2.0}, rel=1e-3)
    with pytest.raises(pmjp.ModelError, match=r"fit cannot take 'k'.*Use sample"):
        pmjp.fit(*by_gear(prior="exponential(rate)", parameters={"rate": "gamma(2, 2)"}))


def test_simulate_uses_the_values_that_it_is_given_or_draws():
    model, data = by_gear()
    given = pmjp.simulate(model, {"k": RATES}, data=data, n=2000)
    drawn = pmjp.simulate(model, data=data, n=2000, seed=1)
    for table, rates in ((given, RATES), (drawn, {gear: drawn.attrs[f"k[{gear}]"] for gear in RATES})):
        for counts, gap, gear in zip(table["y"].to_numpy().T, GAPS, TABLE["gear"]):
            assert_mean(counts, 0.5 * gap * rates[gear])


def many(labels):
    return pd.DataFrame({"time": np.arange(len(labels)) + 1, "y": 1, "gear": labels})


@pytest.mark.parametrize(
    ("table", "parts", "message"),
    [
        (TABLE, {"parameters_by": {"gears": {"k": "gamma(2, 1)"}}}, r"parameters_by.gears\] .* no covariate.*'gear'"),
        (TABLE, {"parameters_by": {"series": {"k": "gamma(2, 1)"}}}, r"use \[series_parameters\]"),
        (TABLE, {"parameters_by": {"k": "gamma(2, 1)"}}, "Name a column in the heading"),
        (TABLE, {"prior": 3}, r"'k' under \[parameters_by.gear\] needs a prior"),
        (TABLE, {"reactions": {"arrive": "0 -> X @ previous(k, 1)"}}, "Reaction 'arrive'.*only in a prior under"),
        (TABLE, {"parameters": {"c": "normal(previous(c, 0), 1)"}}, "Parameter 'c'.*only in a prior under"),
        (TABLE, {"prior": "lognormal(previous(X, 0), 1)"}, "previous takes this entry or one above"),
        (TABLE, {"prior": "lognormal(previous(k), 1)"}, r"The form is previous\(k, first\)"),
        (TABLE, {"prior": "uniform(0, previous(k, 9))"}, "cannot have uniform steps"),
        (TABLE | {"gear": ["net", "", "net", "hook"]}, {}, "row 1, column 'gear': the label is blank.*'k'.*Fill"),
        (TABLE | {"gear": ["net", "net", "NA", "hook"]}, {}, "row 2, column 'gear': the label is blank or NA"),
        (TABLE | {"gear": ["1/2/2020", "2/2/2020", "3/2/2020", "3/2/2020"]}, {}, "could be .* Write dates as"),
        (many(np.random.default_rng(0).random(30)), {}, "a parameter for nearly every row. For a trend"),
        (many(np.arange(501)), {}, "501 unknowns, since 'k'.*limit is 500.*--max-unknowns"),
    ],
)
def test_bad_input_is_named_with_its_remedy(table, parts, message):
    with pytest.raises(pmjp.PmjpError, match=message):
        by_gear(table, **parts)


def test_a_prior_may_use_another_column_only_if_its_labels_nest():
    by_column = {"region": {"local": "gamma(2, 1)"}, "gear": {"k": "exponential(local)"}}
    with pytest.raises(pmjp.DataError, match="the gear 'net' occurs with both 'n' and 's'"):
        by_gear(TABLE | {"region": list("nnss")}, parameters_by=by_column, covariates=["region"])
