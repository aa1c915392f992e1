"""Whatever the input, a parser returns a result or raises the project's own error."""

import io
import math
import tomllib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pmjp_jax import Model, PmjpError, load_data, load_model
from pmjp_jax.model.expressions import Name, Number, Operation, evaluate, names_in
from pmjp_jax.model.model import SETTINGS, TABLES
from pmjp_jax.model.parser import parse_expression
from pmjp_jax.model.reactions import parse_reaction

pytestmark = pytest.mark.filterwarnings("ignore::pmjp_jax.errors.PmjpWarning", "error::RuntimeWarning")
fuzz = settings(max_examples=200, derandomize=True, database=None, deadline=None, suppress_health_check=[*HealthCheck])


def pieces(words):
    return st.sampled_from(words) | st.sampled_from(words) | st.text(max_size=3)


def joined(words, max_size=12):
    return st.lists(pieces(words), max_size=max_size).map("".join)


def mutations(text, words):
    """The text with a few stretches replaced, so that most of it stays valid."""

    def apply(edits):
        result = text
        for at, length, replacement in edits:
            result = result[:at] + replacement + result[at + length :]
        return result

    return st.lists(st.tuples(st.integers(0, len(text)), st.integers(0, 6), pieces(words)), max_size=3).map(apply)


EXPRESSION = [*"Xk+-*/^(),. 019e²", "**", "exp(", "log(", "max(", "count(", "1e308", "1e-999", "9^9", "٣"]
EXPRESSION += [*"<>=!'", "<=", "==", "'a'", "time", "pi", "ifelse(", "floor(", "sin("]
REACTION = [
    *EXPRESSION,
    "->",
    "<->",
    "→",
    "∅",
    " @ ",
    "2 X",
    " + X",
    "99999999999",
    "geometric(2) ",
    "binomial(X, ",
    "exact(",
]
TOML = [*REACTION, *"\"'[]{}=#\n\\", "nan", "inf", "true", "1979-05-27", "07:32:00", "[[species]]", "sbml", "9" * 400]
CELLS = [
    *'0123-,;\t"# ',
    "",
    "NA",
    "1.5",
    "1,5",
    "1,234",
    "1e308",
    "-1e308",
    "1e999",
    "time",
    "X",
    "Total",
    "\n",
    "\0",
    "2020-03-01",
    "01/02/2020",
    "31.12.99",
    "0001-01-01T00:00+14:00",
    "9999-12-31T23:00-11:00",
    "20200301",
    "1 Mar 20",
    "<5",
    ">=",
    "≤1,5",
    "On",
]
MODEL_FILE = """start = 0
covariates = ["u"]
[species]
X = "data"
Y = "poisson(k)"
[parameters]
k = "gamma(1, 10)"
p = 0.5
[reactions]
r = "X + Y -> 2 Y @ k * u * X * Y"
[observations]
y = "binomial(count(r), p)"
"""
FULL_MODEL_FILE = """time_unit = "week"
stationary = true
covariates = ["arm"]
interval_covariates = ["u"]
[species]
On = "binomial(1, p)"
Off = "1 - On"
X = 2
[parameters]
p = 0.5
q = "2 * p"
k = "gamma(1, q)"
s = "uniform(0, k)"
[series_parameters]
own = "lognormal(log(k), s)"
[derived]
ratio = "k / s"
wave = "ifelse(time < s, 1, 1 + sin(pi * time)) * (arm == 'a')"
[reactions]
r = "On -> Off + geometric(own) X @ wave * u"
[pulses]
cull = "X -> 0 @ exact(cull)"
[observations]
y = "zero_inflated(p, beta_binomial(X, k, s))"
state = "one_of(On, Off)"
fired = "timed(r)"
"""
FULL_TABLE = "series,time,y,state,fired,arm,u,cull\na,0,<3,On,,a,,1\na,1.5,4,2,1,,2,\nb,0,>=2,Off,0,b,1,0\n"
TABLE = "series,time,X,y,u\na,0,5,,1\na,1.5,4,2.5,\nb,0,7,1,2\n"
MODEL = Model({"X": "data"}, {}, {"r": "X -> 0 @ u * X"}, {"y": "normal(X, 1)"}, covariates=["u"])
TREES = st.recursive(
    st.sampled_from([Name("X"), Name("k")]) | st.sampled_from([-2.0, 0.0, 0.5, 3.0, 1e-7]).map(Number),
    lambda inner: (
        st.builds(Operation, st.sampled_from(["negate", "exp", "abs"]), st.tuples(inner))
        | st.builds(Operation, st.sampled_from([*"+-*/^<", "min", "=="]), st.tuples(inner, inner))
    ),
    max_leaves=8,
)


@fuzz
@given(joined(EXPRESSION) | mutations("k * X^2 / (1 + max(X, 3))", EXPRESSION))
def test_expressions(text):
    with suppress(PmjpError):
        expression = parse_expression(text, "Here", ["X", "k"])
        assert names_in(expression) <= {"X", "k"}
        assert np.shape(evaluate(expression, {"X": 0.0, "k": 2.0})) == ()


@fuzz
@given(TREES)
def test_written_expressions_read_back(tree):
    pytest.importorskip("libsbml")
    from pmjp_jax.model.sbml.formulas import to_text

    values = {"X": 3.0, "k": 0.7}
    try:
        parsed = parse_expression(to_text(tree), "Here", values)
    except PmjpError as error:
        assert "too large for a number, or undefined" in str(error)
    else:
        np.testing.assert_equal(evaluate(parsed, values), evaluate(tree, values))


@fuzz
@given(joined(REACTION) | mutations("2 X + Y -> 3 Y @ k * X", REACTION))
def test_reactions(text):
    with suppress(PmjpError):
        reaction = parse_reaction("r", text, ["X", "Y"], ["X", "Y", "k"])
        assert all(used >= 0 and used + change >= 0 for used, change in zip(reaction.reactants, reaction.change))


@fuzz
@given((mutations(MODEL_FILE, TOML) | mutations(FULL_MODEL_FILE, TOML)).map(str.encode) | st.binary(max_size=30))
def test_model_files(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.toml"
    path.write_bytes(content)
    with suppress(PmjpError):
        model = load_model(path)
        assert Model(**model.description).fingerprint == model.fingerprint


@fuzz
@given(
    st.sampled_from(TABLES + SETTINGS),
    st.one_of(
        st.floats(),
        st.integers(),
        st.booleans(),
        st.dates(),
        st.times(),
        st.lists(st.integers() | st.text()),
        st.builds("{}({}, {})".format, st.sampled_from(["gamma", "loguniform", "beta"]), st.floats(), st.floats()),
    ),
)
def test_entries_of_any_type(part, entry):
    tables = {name: {} for name in TABLES} | {"species": {"X": 1}, "reactions": {"r": "X -> 0 @ X"}}
    with suppress(PmjpError):
        model = Model(**tables | {part: tables[part] | {"z": entry} if part in tables else entry})
        assert all(map(math.isfinite, model.constants.values())) and model.fingerprint


@fuzz
@given(mutations(FULL_TABLE, CELLS))
def test_damaged_tables_with_labels_and_censoring(text):
    model = Model(**tomllib.loads(FULL_MODEL_FILE))
    with suppress(PmjpError):
        data = load_data(io.BytesIO(text.encode("utf-8", "replace")), model)
        assert all(np.isfinite(series.covariates).all() for series in data.series) and data.fingerprint


def check_table(content):
    with suppress(PmjpError):
        data = load_data(io.BytesIO(content), MODEL)
        for series in data.series:
            counts = series.readings[:, 0]
            assert np.isfinite(series.times).all() and (series.times[1:] >= series.times[:-1]).all()
            assert np.isfinite(series.covariates).all() and not np.isinf(series.readings).any()
            assert counts[0] >= 0 and all(count % 1 == 0 for count in counts[~np.isnan(counts)])
            assert data.locate(series, len(counts) - 1)


@fuzz
@given(mutations(TABLE, CELLS), st.sampled_from(",;\t |"), st.sampled_from(["utf-8", "utf-16", "cp1252"]))
def test_damaged_tables(text, separator, encoding):
    check_table(text.replace(",", separator).encode(encoding, "replace"))


@fuzz
@given(st.lists(st.tuples(pieces(CELLS), st.just("5") | pieces(CELLS)), max_size=3))
def test_tables_of_odd_cells(rows):
    check_table(("time\ty\tX\tu\n" + "".join(f"{time}\t{y}\t5\t1\n" for time, y in rows)).encode())


@fuzz
@given(st.binary(max_size=40) | joined(CELLS).map(str.encode))
def test_arbitrary_bytes(content):
    check_table(content)
