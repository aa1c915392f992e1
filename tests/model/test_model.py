"""The model language: expressions, reactions, priors and laws."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from pmjp_jax import Model, ModelError, Prior
from pmjp_jax.model import laws, priors
from pmjp_jax.model.expressions import evaluate
from pmjp_jax.model.parser import parse_expression

PRIORS = {
    "gamma(2.5, 4)": stats.gamma(2.5, scale=1 / 4),
    "lognormal(log(0.5), 0.7)": stats.lognorm(0.7, scale=0.5),
    "exponential(3)": stats.expon(scale=1 / 3),
    "uniform(-1, 4)": stats.uniform(-1, 5),
    "loguniform(1e-3, 20)": stats.loguniform(1e-3, 20),
    "beta(8, 3)": stats.beta(8, 3),
    "normal(-2, 0.3)": stats.norm(-2, 0.3),
    "halfnormal(2)": stats.halfnorm(scale=2),
}
LAWS = {
    "exact(X / 2)": stats.rv_discrete(values=([3], [1]))(),
    "poisson(k * X)": stats.poisson(1.5),
    "binomial(X, k)": stats.binom(6, 0.25),
    "negative_binomial(X, 8 * k)": stats.nbinom(2, 2 / 8),
    "normal(X, 8 * k)": stats.norm(6, 2),
    "lognormal(log(X), k)": stats.lognorm(0.25, scale=6),
    "beta_binomial(X, k, 2)": stats.betabinom(6, 0.25, 2),
    "categorical(k, 0, 1 - k)": stats.rv_discrete(values=([1, 3], [0.25, 0.75]))(),
}
STATE = {"X": 6.0, "k": 0.25}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def build(**changes):
    return Model(**{"species": {"X": 6}, "parameters": {"k": 0.25}, "reactions": {"r": "X -> 0 @ k * X"}} | changes)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-X^2", -9),
        ("(-X)^2", 9),
        ("2^X^2", 512),
        ("2**-X", 1 / 8),
        ("2^-1*X", 1.5),
        ("X - 1 - 1", 1),
        ("12 / X / 2", 2),
        ("12 / X * 2", 8),
        ("1 + 2 * X", 7),
        ("X * -2", -6),
        ("--X", 3),
        ("1e-1 * X + .7", 1),
        ("max(1, X, 2) + min(X, 0.5)", 3.5),
        ("exp(log(X)) * sqrt(abs(-4))", 6),
        ("X² − 2×X", 3),
        ("X - 1 < 1 + 2", 1),
        ("(X >= 3) + 2 * (X > 3) + 4 * (X != 2) + 8 * (X == 3) + 16 * (X ≤ 2)", 13),
        ("ifelse(X > 5, log(-X), floor(X / 2) + ceil(X / 2))", 3),
        ("logistic(log(X)) + sin(pi / 2) * cos(0) + tan(0) + tanh(0)", 1.75),
    ],
)
def test_precedence_and_functions(text, value):
    expression = parse_expression(text, "Here", ["X"])
    assert evaluate(expression, {"X": 3.0}) == pytest.approx(value)
    assert float(evaluate(expression, {"X": jnp.asarray(3.0)}, jnp)) == pytest.approx(value)


@pytest.mark.parametrize(
    "name", ["lambda", "gamma", "beta", "I", "E", "N", "e", "exp", "count", "pi", "cos", "β", "_k2"]
)
def test_any_identifier_is_a_name(name):
    model = build(parameters={name: 2}, reactions={"r": f"X -> 0 @ {name} * X"})
    assert model.rates({"X": 3.0} | model.constants) == [6]


def test_a_rate_is_the_whole_propensity_while_reactants_last():
    model = build(species={"X": 6, "Y": 0}, reactions={"r": "X + X + Y -> 3X @ X^2", "s": "0 -> Y @ k"})
    assert (model.reactions[0].reactants, model.reactions[0].change) == ((2, 1), (1, -1))
    rates = model.rates({"X": np.array([1.0, 2, 2]), "Y": np.array([1.0, 1, 0]), "k": 0.25})
    assert rates.tolist() == [[0, 4, 0], [0.25] * 3]


@pytest.mark.parametrize("text", ["X^k", "sqrt(k * X)", "ifelse(X > 0, k * log(X) / X, 0)"])
def test_slopes_are_finite_in_an_empty_state(text):
    expression = parse_expression(text, "Here", ["X", "k"])
    assert jax.grad(lambda k: evaluate(expression, {"X": jnp.asarray(0.0), "k": k}, jnp))(0.5) == 0


def test_every_family_has_a_reference():
    assert {text.partition("(")[0] for text in PRIORS} == set(priors.FAMILIES)
    assert {text.partition("(")[0] for text in LAWS} == set(laws.FAMILIES) - {
        "one_of"
    }  # that one is in test_tables_with_labels


@pytest.mark.parametrize("text", PRIORS)
def test_prior_matches_scipy(text):
    prior, reference = build(parameters={"k": text}).priors["k"], PRIORS[text]
    levels = np.array([1e-4, 0.2, 0.5, 0.9, 0.9999])
    x = np.append(reference.ppf(levels), [-7, 30])
    np.testing.assert_allclose(prior.quantile(levels), x[:-2], rtol=1e-9)
    np.testing.assert_allclose(prior.log_density(x), reference.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(jax.jit(lambda x: prior.log_density(x, jnp))(x), reference.logpdf(x), rtol=1e-9)


@pytest.mark.parametrize("text", PRIORS)
def test_prior_transform_carries_its_jacobian(text):
    prior, reference = build(parameters={"k": text}).priors["k"], PRIORS[text]
    x = reference.ppf([0.01, 0.4, 0.95])
    z = prior.position_of(x)
    slope = (prior.value_at(z + 1e-5) - prior.value_at(z - 1e-5)) / 2e-5
    np.testing.assert_allclose(prior.value_at(z), x, rtol=1e-10)
    np.testing.assert_allclose(prior.log_density_at(z), reference.logpdf(x) + np.log(slope), atol=1e-7)
    assert integrate.quad(lambda at: math.exp(prior.log_density_at(at)), z[0], z[2])[0] == pytest.approx(0.94)


@pytest.mark.parametrize("text", LAWS)
def test_law_matches_scipy(text):
    law, reference = build(observations={"y": text}).observations["y"], LAWS[text]
    y = np.arange(9.0)
    expected = reference.logpdf(y) if "normal" in text else reference.logpmf(y)
    np.testing.assert_allclose(law.log_density(y, STATE), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(lambda state: law.log_density(y, state, jnp))(STATE), expected, rtol=1e-10)
    assert (np.broadcast_to(law.rules_out(y, STATE), y.shape) == np.isinf(expected)).all()
    draws = law.draw(np.random.default_rng(0), STATE, (20_000,))
    assert draws.mean() == pytest.approx(reference.mean(), abs=4 * reference.std() / math.sqrt(20_000))
    assert draws.std() == pytest.approx(reference.std(), rel=0.04)


@pytest.mark.parametrize("text", ["poisson(k * X)", "binomial(X, k)", "negative_binomial(k * X, 2)"])
def test_nothing_is_seen_of_an_empty_state(text):
    law = build(observations={"y": text}).observations["y"]
    assert law.log_density(np.array([0.0, 1.0]), {"X": 0.0, "k": 0.25}).tolist() == [0, -np.inf]
    assert jax.jit(jax.grad(lambda k: law.log_density(0.0, {"X": 0.0, "k": k}, jnp)))(0.25) == 0


def test_jax_functions_stand_in_for_text():
    text = build(parameters={"k": "exponential(3)"}, observations={"y": "normal(X, k)"})
    functions = build(
        parameters={"k": Prior(lambda x: jnp.log(3.0) - 3 * x, (0, math.inf))},
        reactions={"r": ("X -> 0", lambda values: values["k"] * values["X"])},
        observations={"y": lambda y, values: jax.scipy.stats.norm.logpdf(y, values["X"], values["k"])},
    )
    state, positions = {"X": np.arange(4.0), "k": 0.25}, np.array([[-1.0], [0.5]])
    for xp in (np, jnp):
        np.testing.assert_allclose(functions.rates(state, xp), text.rates(state))
        np.testing.assert_allclose(functions.log_prior_at(positions, xp), text.log_prior_at(positions))
        np.testing.assert_allclose(*(model.law_of("y").log_density(1.5, state, xp) for model in (functions, text)))
    assert functions.priors["k"].quantile(0.3) == pytest.approx(text.priors["k"].quantile(0.3), rel=1e-3)
    assert functions.law_of("y").names == {"X", "k"}


def test_description_rebuilds_the_model():
    model = build(species={"X": "poisson(k)"}, observations={"y": "poisson(count(r))"}, start="2020-03-01")
    assert Model(**json.loads(json.dumps(model.description))).fingerprint == model.fingerprint != build().fingerprint


def rate(text):
    return {"reactions": {"r": f"X -> 0 @ {text}"}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (rate("kk * X"), "Reaction 'r'.*'kk' is unknown here. Did you mean 'k'"),
        (rate("k X"), r"Write a product with '\*'"),
        (rate("k * (X"), r"'\)' is missing"),
        (rate("ln(X)"), "'ln' is not a function"),
        (rate("9^9^9"), "too large"),
        (rate("X.real"), "has no meaning"),
        (rate("count(r)"), r"only under \[observations\]"),
        ({"reactions": {"r": "X -> 0"}}, "needs one '@'"),
        ({"reactions": {"r": "X = 0 @ k"}}, "needs one arrow"),
        ({"reactions": {"r": "X <-> 0 @ k"}}, "two-way arrow"),
        ({"reactions": {"r": "0.5 X -> 0 @ k"}}, "whole number"),
        ({"reactions": {"r": "x -> 0 @ k"}}, "Did you mean 'X'"),
        ({"reactions": {"r": ("X -> 0", lambda values: values["kk"])}}, "unknown name 'kk'"),
        ({"reactions": {"r": ("X -> 0", lambda values: math.exp(values["X"]))}}, "must be written with jax.numpy"),
        ({"species": {"X": -1}}, "whole number, 0 or more"),
        ({"species": {"X": 2.5}}, "whole number, 0 or more"),
        ({"species": {"X": 1, "time": 1}}, "reserved"),
        ({"species": {"X": 1, "k": 1}}, "used twice"),
        ({"parameters": {"k": "gama(1, 1)"}}, "Did you mean 'gamma'"),
        ({"parameters": {"k": "gamma(1)"}}, r"gamma\(shape, rate\)"),
        ({"parameters": {"k": "gamma(1, -1)"}}, "must be positive"),
        ({"parameters": {"k": math.nan}}, "finite number"),
        ({"parameters": {"k": jnp.log}}, "with its support"),
        ({"observations": {"y": "binomial(X, 1.2)"}}, "probability in 0..1, but it is 1.2"),
        ({"observations": {"y": "poisson(count(s))"}}, "'s' is not a reaction"),
        ({"parameters": {"k": "beta(1, 1)"}, "observations": {"y": "exact(k * X)"}}, "depends on the unknown 'k'"),
        ({"start": "01/03/2020"}, "a date such as 2020-03-01"),
        ({"covariates": "dose"}, "must be a list"),
    ],
)
def test_mistakes_name_the_cause(changes, message):
    with pytest.raises(ModelError, match=message):
        build(**changes)


@pytest.mark.parametrize(
    ("params", "message"),
    [({}, "No value was given for k"), ({"K": 1}, "Did you mean 'k'"), ({"k": math.inf}, "must be finite")],
)
def test_parameter_values_are_checked(params, message):
    with pytest.raises(ModelError, match=message):
        build(parameters={"k": "gamma(1, 1)"}).bind(params)
