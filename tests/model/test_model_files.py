import datetime

import pytest

from pmjp_jax import LimitError, ModelError, PmjpWarning, load_model, resource_limits

pytestmark = pytest.mark.filterwarnings("error::pmjp_jax.errors.PmjpWarning")

CLEAN = """start = 2020-03-01  # Zürich
[species]
X = 10
[parameters]
k = "gamma(1, 10)"
[reactions]
pair = "2 X -> 0 @ k * X^2"
"""
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "code fence": f"```toml\n{CLEAN}```\n",
    "typeset": CLEAN.replace("2 X -> 0 @ k * X^2", "2X → ∅ @ k·X²"),
    "word processor": CLEAN.replace('= "', "= “").replace('"', "”").replace("->", "–>"),
    "values in quotes": CLEAN.replace("10\n", '"10"\n').replace("2020-03-01", '"2020-03-01"'),
}


@pytest.fixture
def load(tmp_path):
    def read(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_model(path)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_saved_form_reads_as_the_clean_file(load, form):
    model = load(FORMS[form])
    assert (model.start, model.initial) == (datetime.datetime(2020, 3, 1), {"X": 10})
    assert model.priors["k"].arguments == (1, 10)
    assert model.reactions == load(CLEAN).reactions
    assert model.rates({"X": 3.0, "k": 2.0}) == [18]


def test_greek_names_need_no_quotes(load):
    assert load(CLEAN.replace("k", "β")).unknowns == ("β",)


def test_assumed_code_page_is_announced_where_it_shows(load):
    with pytest.warns(PmjpWarning, match="not UTF-8"):
        assert load(CLEAN.replace("k", "µ").encode("cp1252")).unknowns == ("µ",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.replace("[reactions]", "[reaction]"), "Did you mean 'reactions'"),
        (CLEAN.replace("[species]", "[Species]"), "Did you mean 'species'"),
        ("covariate = []\n" + CLEAN, "Did you mean 'covariates'"),
        ("[parameters]\nk = 1\n", r"at least one entry under \[species\]"),
        ("species = 3\n", r"\[species\] must be a table"),
        (CLEAN.replace("X = 10", "X = 10\nstart = 0"), r"'start' stands under \[species\]. Move it"),
        (CLEAN.replace('"gamma(1, 10)"', "gamma(1, 10)"), "Line 5.*in quotes"),
        (CLEAN.replace('"gamma(1, 10)"', "0,5"), "Line 5.*decimal point"),
        (CLEAN.replace("X = 10", "X = 10\nX = 3"), "Line 4.*twice"),
        (CLEAN.replace("pair = ", ""), "Line 7.*Give each reaction a name"),
        (CLEAN.replace("k * X", "kk * X"), "Reaction 'pair'.*Did you mean 'k'"),
        ("time,X\n0,10\n", "looks like a data table"),
        ("a = " + "[" * 5000, "not valid TOML"),
        ("a = " + "9" * 5000, "not valid TOML"),
        ("sbml = 3\n", "sbml must be the path"),
        ('sbml = "net.xml"\n', r"There is no file .*net\.xml"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_name_the_file_and_the_remedy(load, content, message):
    with pytest.raises(ModelError, match=rf"model\.toml: .*{message}"):
        load(content)


def test_a_parameter_may_be_called_start(load):
    assert load(CLEAN.replace('k = "gamma(1, 10)"', "start = 2").replace("k *", "start *")).constants == {"start": 2}


def test_limits_keep_their_kind(load):
    with resource_limits(file_size=10), pytest.raises(LimitError, match="--max-file-size"):
        load(CLEAN)
    with pytest.raises(LimitError, match=r"model\.toml: Reaction 'pair'.*--max-expression-depth"):
        load(CLEAN.replace("X^2", "(" * 200 + "X" + ")" * 200))


def test_a_model_file_cannot_run_code(load, tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(ModelError):
        load(CLEAN.replace("k * X^2", f"open('{marker.as_posix()}', 'w')"))
    assert not marker.exists()
