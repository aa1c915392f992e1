"""Derived names, linked counts, dependent priors, bursts, pulses and censored laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from pmjp_jax import Model, ModelError
from pmjp_jax.model.enclosures import enclose
from pmjp_jax.model.expressions import evaluate
from pmjp_jax.model.parser import parse_expression


def build(**changes):
    parts = {"species": {"X": 6, "Y": 0}, "parameters": {"k": "gamma(2, 2)"}, "reactions": {"r": "X -> Y @ k * X"}}
    return Model(**parts | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"derived": {"a": "b + 1", "b": "2 * a"}}, "Derived name 'a'.*'b'.*cycle"),
        ({"derived": {"k": "2"}}, "'k' is used twice"),
        ({"reactions": {"r": "X -> Y @ 1 < X < 4"}}, "Reaction 'r'.*cannot be chained"),
        ({"reactions": {"r": "X -> Y @ ifelse(X, 1)"}}, "a test and two values"),
        ({"reactions": {"r": "X -> Y @ (k == 'a')"}}, "listed under covariates"),
        ({"reactions": {"r": "X -> Y @ u * (u == 'a')"}, "covariates": ["u"]}, "'u'.*also be used as a number"),
        ({"reactions": {"r": "X -> Y @ 1 + u == 'a'"}, "covariates": ["u"]}, "in brackets"),
        ({"reactions": {"r": "0 -> poisson(1) X + poisson(2) Y @ 1"}}, "two random products"),
        ({"reactions": {"r": "0 -> binomial(3, 2) X @ 1"}}, "size of reaction 'r'.*probability"),
        ({"reactions": {"r": ("X -> Y", lambda values: values["time"])}}, "reads time.*as text"),
        ({"species": {"X": "5 - Y", "Y": 0}}, "'Y' cannot stand here.*species above it"),
        ({"species": {"X": "2 * k", "Y": 0}}, "depends on the unknown 'k'"),
        ({"species": {"X": "data", "Y": 0}, "stationary": True}, "'X'.*stationary"),
        ({"stationary": "yes"}, "true or false"),
        ({"parameters": {"k": "gamma(j, 1)", "j": 2}}, "'j' cannot stand here.*above it"),
        ({"parameters": {"k": "gamma(2, 1)", "j": "2 * k"}}, r"under \[derived\]"),
        ({"series_parameters": {"own": 3}}, "Series parameter 'own' needs a prior"),
        ({"observations": {"y": "categorical(0.5, 0.4)"}}, "Observation 'y'.*must sum to 1"),
        ({"observations": {"y": "one_of(X, k)"}}, "different species"),
        ({"observations": {"y": "zero_inflated(0.1, normal(X, 1))"}}, "a law for counts"),
        ({"observations": {"y": "timed(q)"}}, "'q' is not a reaction"),
        ({"observations": {"y": "timed(r)", "z": "timed(r)"}}, "'z'.*'y' times too"),
        ({"pulses": {"cull": "X -> 0 @ 3"}}, "Pulse 'cull'.*exact"),
        ({"pulses": {"r": "X -> 0 @ exact(1)"}}, "both a reaction and a pulse"),
    ],
)
def test_a_mistake_names_the_entry_and_the_remedy(changes, message):
    with pytest.raises(ModelError, match=message):
        build(**changes)


def test_a_model_that_uses_none_of_this_keeps_its_description():
    assert list(build().description) == ["species", "parameters", "reactions", "observations", "start", "covariates"]


def test_spaces_in_a_label_make_another_model():
    one, other = (build(reactions={"r": f"X -> Y @ (u == '{label}')"}, covariates=["u"]) for label in ("a b", "ab"))
    assert one.fingerprint != other.fingerprint


def test_what_follows_a_fixed_parameter_follows_its_override():
    model = build(parameters={"n": 2, "twice": "2 * n", "k": "gamma(twice, 1)"}).bind({"n": 5, "k": 1})[0]
    assert (model.constants["twice"], model.priors["k"].arguments) == (10, (10, 1))


def test_a_function_may_read_derived_names():
    model = build(derived={"half": "k * X / 2"}, reactions={"r": ("X -> Y", lambda values: values["half"])})
    assert model.rates({"X": 3.0, "Y": 0.0, "k": 2.0}) == [3]


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("uniform(k, 2 * k)", lambda k: stats.uniform(k, k)),
        ("loguniform(k, 9)", lambda k: stats.loguniform(k, 9)),
        ("gamma(3 * k, k)", lambda k: stats.gamma(3 * k, scale=1 / k)),
        ("beta(k, 2)", lambda k: stats.beta(k, 2)),
        ("normal(k, k / 2)", lambda k: stats.norm(k, k / 2)),
        ("halfnormal(k)", lambda k: stats.halfnorm(scale=k)),
    ],
)
def test_a_dependent_prior_has_its_density_and_its_jacobian(text, reference, x64):
    model, k = build(parameters={"k": "gamma(2, 2)", "j": text}), 1.3
    theta = np.column_stack([np.full(2, k), reference(k).ppf([0.1, 0.85])])
    position = model.position_of(theta)
    np.testing.assert_allclose(model.theta_at(position), theta)
    np.testing.assert_allclose(model.prior.log_densities(theta)[:, 1], reference(k).logpdf(theta[:, 1]))
    np.testing.assert_allclose(jax.jit(lambda x: model.log_prior_at(x, jnp))(position), model.log_prior_at(position))
    mass = integrate.quad(lambda z: np.exp(model.log_prior_at(np.array([np.log(k), z]))), *position[:, 1])[0]
    assert mass == pytest.approx(0.75 * k * stats.gamma.pdf(k, 2, scale=0.5))


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("poisson(k)", stats.poisson),
        pytest.param("binomial(400, k / 1000)", lambda k: stats.binom(400, k / 1000), marks=pytest.mark.slow),
        ("negative_binomial(30, k / 100)", lambda k: stats.nbinom(k / 100, k / (k + 3000))),
        pytest.param(
            "beta_binomial(90, k / 100, 0.4)", lambda k: stats.betabinom(90, k / 100, 0.4), marks=pytest.mark.slow
        ),
    ],
)
def test_tails_keep_their_digits_and_their_slopes(text, reference, x64):
    law, cuts = build(observations={"y": text}).observations["y"], np.array([0.0, 3, 20, 80])
    tails = jax.jit(lambda k: jnp.stack([law.log_beyond(cuts, {"k": k}, jnp, side) for side in ("<=", ">")]))

    def truth(k):
        return np.log([reference(k).cdf(cuts), reference(k).sf(cuts)])

    for k in (0.5, 40.0, 300.0):
        np.testing.assert_allclose(law.log_beyond(cuts, {"k": k}), truth(k)[1], atol=1e-8)
        np.testing.assert_allclose(tails(k), truth(k), atol=1e-8)
    np.testing.assert_allclose(jax.jacrev(tails)(40.0), (truth(40.001) - truth(39.999)) / 0.002, atol=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "sin(3 * time) * cos(time) - tan(time / 3)",
        "exp(-((time - 1.3) / 0.1)^2) + logistic(5 - 9 * time) * tanh(time)",
        "ifelse(time > 1, sqrt(time - 1), abs(time)) + (time == 2) + (floor(time) != 0)",
        "max(0, 2 - time) / (1 + time^2) + min(time, 1)^3 + ceil(time) * log(3 + time) + (3 + time)^-time",
    ],
)
def test_an_enclosure_holds_every_value(text):
    expression, rng = parse_expression(text, "Here", ["time"]), np.random.default_rng(0)
    begin, length = rng.uniform(-2, 3, 500), 10 ** rng.uniform(-4, 0.2, 500)
    low, high, _ = enclose(expression, {}, begin, begin + length)
    values = evaluate(expression, {"time": begin + length * np.linspace(0, 1, 200)[:, None]})
    assert (low <= values + 1e-12).all() and (values <= high + 1e-12).all()
    assert np.median((high - low)[length < 1e-3]) < 0.01
