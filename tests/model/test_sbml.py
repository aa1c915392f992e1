import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pmjp_jax as pmjp

libsbml = pytest.importorskip("libsbml")

SUITE = Path(__file__).parents[3] / "shared" / "sbml"
COUNTED = 'hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"'
CONCENTRATION = COUNTED.replace("true", "false")
HELD = 'hasOnlySubstanceUnits="true" boundaryCondition="true" constant="false"'


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listing(kind, items):
    return f"<listOf{kind}>{items}</listOf{kind}>" if items else ""


def side(kind, counts):
    items = (f'<speciesReference species="{s}" stoichiometry="{n}" constant="true"/>' for s, n in counts.items())
    return listing(kind, "".join(items))


def document(law, reversible=False, a=f'initialAmount="10" {COUNTED}', used=1, local="", extra="", fast="false"):
    """The reaction `used` A -> B, in a compartment V of size 2, with kf = 3 and kr = 5."""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
    <sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"><model>
    <listOfCompartments><compartment id="V" size="2" constant="true"/></listOfCompartments>
    <listOfSpecies>
      <species id="A" compartment="V" {a}/> <species id="B" compartment="V" initialAmount="0" {COUNTED}/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="kf" value="3" constant="true"/> <parameter id="kr" value="5" constant="true"/>
      <parameter id="free" constant="false"/>
    </listOfParameters>{extra}
    <listOfReactions><reaction id="r" reversible="{str(reversible).lower()}" fast="{fast}">
      {side("Reactants", {"A": used})}{side("Products", {"B": 1})}
      <kineticLaw>{math(law)}{listing("LocalParameters", local)}</kineticLaw>
    </reaction></listOfReactions></model></sbml>"""


def rule(variable, formula, kind="assignmentRule"):
    return listing("Rules", f'<{kind} variable="{variable}">{math(formula)}</{kind}>')


def functions(**bodies):
    items = (f'<functionDefinition id="{name}">{math(body)}</functionDefinition>' for name, body in bodies.items())
    return listing("FunctionDefinitions", "".join(items))


def assigned(symbol, formula):
    return listing("InitialAssignments", f'<initialAssignment symbol="{symbol}">{math(formula)}</initialAssignment>')


@pytest.fixture
def load(tmp_path):
    def read(xml, toml=None):
        (tmp_path / "net.xml").write_bytes(xml.encode() if isinstance(xml, str) else xml)
        (tmp_path / "model.toml").write_text(f'sbml = "net.xml"\n{toml}')
        return pmjp.load_model(tmp_path / ("net.xml" if toml is None else "model.toml"))

    return read


def rates(model, **values):
    return model.rates(model.constants | {"A": 4.0, "B": 7.0} | values).tolist()


@pytest.mark.parametrize(
    ("law", "options", "value"),
    [
        ("kf * A", {}, 12),
        ("A - (kf - B) + A / (kf / B) - -A^2", {}, 8 + 28 / 3 + 16),
        ("(-A)^2 * (2^kf)^2 * 2^-2", {}, 256),
        ("ln(exp(A)) + log10(100) + log(2, A) + sqrt(A) + root(3, 2 * A) + abs(-1) + pi", {}, 13 + np.pi),
        ("V * kf * A", {"a": f'initialAmount="10" {CONCENTRATION}'}, 12),
        ("kf * kr", {"local": '<localParameter id="kf" value="11"/>'}, 55),
        ("f(B, A)", {"extra": functions(g="lambda(A, 2 * A)", f="lambda(A, B, g(A) - B)")}, 10),
        ("free * kf", {"extra": rule("free", "kf + A"), "local": '<localParameter id="kf" value="2"/>'}, 14),
        ("free * A", {"extra": assigned("free", "A + kf")}, 52),
    ],
)
def test_kinetic_laws(load, law, options, value):
    model = load(document(law, **options))
    assert rates(model) == [pytest.approx(value)]
    assert pmjp.Model(**model.description).reactions == model.reactions


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"a": f'initialConcentration="2.5" {CONCENTRATION}'}, 5),
        ({"a": f'initialConcentration="2.5" {COUNTED}'}, 5),
        ({"a": CONCENTRATION, "extra": assigned("A", "kf + kr")}, 16),
        ({"a": COUNTED, "extra": assigned("A", "kf + kr")}, 8),
    ],
)
def test_initial_counts_are_amounts(load, options, count):
    assert load(document("kf", **options)).initial == {"A": count, "B": 0}


def test_boundary_species_neither_change_nor_run_out(load):
    model = load(document("kf", a=f'initialAmount="0" {HELD}'))
    assert (model.reactions[0].change, rates(model, A=0.0)) == ((0, 1), [3])
    model = load(document("kf * A", a=f'initialAmount="0.5" {HELD}'))
    assert (model.species, model.constants["A"]) == (("B",), 0.5)


def test_a_species_set_by_a_rule_is_reported(load):
    model = load(document("A", a=CONCENTRATION, extra=rule("A", "B + 1")))
    assert (model.species, rates(model)) == (("B",), [8])
    assert model.observations["A"].log_density(16.0, model.constants | {"B": 7.0}) == 0


def test_reserved_names_are_renamed(load):
    assert load(document("kf * A").replace("kf", "draw")).constants["draw_"] == 3


def test_level_2_and_other_encodings(load):
    converted = libsbml.readSBMLFromString(document("kf * A", local='<localParameter id="kf" value="11"/>'))
    assert converted.setLevelAndVersion(2, 4, False)
    xml = libsbml.writeSBMLToString(converted).replace("<model", '<model name="Zürich"')
    for encoding in ("UTF-8", "UTF-16", "ISO-8859-1"):
        assert rates(load(xml.replace("UTF-8", encoding).encode(encoding))) == [44]


@pytest.mark.parametrize(
    ("law", "used", "expected"),
    [
        ("kf * A - kr * B", 1, [12, 35]),
        ("-kr * B + kf * A", 1, [12, 35]),
        ("V * (kf * A - kr * B) / (1 + A + B)", 1, [2, 35 / 6]),
        ("kf * (A - B / kr)", 1, [12, 4.2]),
        ("kf * A * (A - 1) / 2 - kr * B", 2, [18, 35]),
        ("kf * A * (A - 1) / 2", 2, [18]),
        ("kf * A * exp(-B / 7)", 1, [12 / np.e]),
    ],
)
def test_reversible_laws_are_split(load, law, used, expected):
    model = load(document(law, reversible=True, used=used))
    assert rates(model) == pytest.approx(expected)
    assert [reaction.change for reaction in model.reactions] == [(-used, 1), (used, -1)][: len(expected)]


def test_equilibrium_still_jumps(load):
    counts = pmjp.simulate(load(document("kf * A - kr * B", reversible=True)), {}, [0, 3], n=4000)["A"].values[:, 1]
    assert (counts.mean(), counts.var()) == pytest.approx((10 * 5 / 8, 10 * 15 / 64), abs=0.2)


EVENT = f"""<listOfEvents><event id="reset" useValuesFromTriggerTime="true">
<trigger initialValue="true" persistent="true">{math("A > 3")}</trigger></event></listOfEvents>"""
DOUBLING = {f"f{n}": f"lambda(x, f{n - 1}(f{n - 1}(x)))" for n in range(1, 5)} | {"f0": "lambda(x, x * x)"}


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        (document("kf", extra=EVENT), "event 'reset'"),
        (document("kf", extra=rule("free", "1", "rateRule")), "rate rule for 'free'"),
        (document("kf", fast="true"), "'r' is marked fast"),
        (document("delay(A, 1)"), "uses 'delay'"),
        (document("arcsin(A)"), "uses 'arcsin'"),
        (document("kf * ln(A / B)", reversible=True), "'r' is reversible.*cannot be split"),
        (document("kf * A - kr * A", reversible=True), "cannot be split"),
        (document("kf * A * (1 - B / A)", reversible=True), "cannot be split"),
        (document("(A - B) * (kf - kr)", reversible=True), "cannot be split"),
        (document("kf", used=0.5), "stoichiometry of 'A' is 0.5"),
        (document("kf", a=f'initialAmount="0.1" {COUNTED}'), "initial amount of 'A' is 0.1"),
        (document("kf", a=COUNTED), "'A' has no initial amount"),
        (document("kf", a=f'initialAmount="1" conversionFactor="kf" {COUNTED}'), "conversion factor 'kf'"),
        (document("free"), "'free' has no value"),
        (document("other"), "uses 'other'"),
        (document("free", extra=rule("free", "free + 1")), "refer to themselves"),
        (document("f4(A)", extra=functions(**DOUBLING)), "expands to more than"),
        (
            document("kf", extra="<comp:listOfSubmodels/>").replace(
                ' level="3"', ' xmlns:comp="urn:comp" comp:required="true" level="3"'
            ),
            "'comp'",
        ),
        (document("kf").replace('value="3"', 'value="three"'), "Line 8 is not valid SBML"),
        (document("kf")[:300], "XML has an error"),
        ("<html></html>", "not SBML"),
        ('<!DOCTYPE sbml [<!ENTITY a "b">]><sbml/>', "entities"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_cannot_be_represented_is_refused_by_name(load, xml, message):
    with pytest.raises(pmjp.ModelError, match=rf"net\.xml: .*{message}"):
        load(xml)


def test_deep_nesting_is_refused_before_libsbml_reads_it(load):
    deep = "<apply><minus/>" * 20_000 + "<cn>1</cn>" + "</apply>" * 20_000
    with pytest.raises(pmjp.LimitError, match="--max-expression-depth"):
        load(document("kf").replace("<ci> kf </ci>", deep))


def test_moles_get_a_warning(load):
    with pytest.warns(pmjp.PmjpWarning, match="moles"):
        load(document("kf").replace("<model>", '<model substanceUnits="mole">'))


def test_toml_adds_priors_counts_and_observations(load):
    model = load(
        document("kf * A", extra=rule("free", "A + B")),
        'start = 0\n[species]\nA = "poisson(9)"\n[parameters]\nkf = "gamma(1, 1)"\np = "beta(1, 1)"\n'
        '[observations]\nfree = "binomial(free, p)"\nnew = "exact(count(r))"',
    )
    assert (model.start, model.unknowns, model.initial["A"].family) == (0, ("kf", "p"), "poisson")
    assert model.observations["free"].names == {"A", "B", "p"}
    assert rates(model, kf=2.0) == [8]


def test_toml_replaces_a_reaction_that_cannot_be_split(load):
    model = load(document("ln(A / B)", reversible=True), '[reactions]\nr = "A -> B @ kf * A"\nback = "B -> A @ B"')
    assert rates(model) == [12, 7]


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('[parameters]\nkff = "gamma(1, 1)"', "'kff' under .* Did you mean 'kf'"),
        ('[parameters]\nk = "gamma(1, 1)"', "local parameter is called 'r_k'"),
        ("[species]\na = 3", "Did you mean 'A'"),
        ("[parameters]\nfree = 3", "set by an assignment rule"),
        ('[parameters]\nkr = "gamma(1, 1)"', "initial amount of 'A' depends on 'kr'"),
    ],
)
def test_toml_entries_that_would_have_no_effect_are_refused(load, toml, message):
    xml = document("k", local='<localParameter id="k" value="1"/>', extra=assigned("A", "kr") + rule("free", "A"))
    with pytest.raises(pmjp.ModelError, match=message):
        load(xml, toml)


def test_missing_libsbml_says_what_to_install(tmp_path):
    (tmp_path / "net.xml").write_text(document("kf"))
    program = "import sys; sys.modules['libsbml'] = None; import pmjp_jax; pmjp_jax.load_model(sys.argv[1])"
    result = subprocess.run([sys.executable, "-c", program, tmp_path / "net.xml"], capture_output=True, text=True)
    assert "ModelError" in result.stderr and "pip install python-libsbml" in result.stderr


@pytest.mark.slow
@pytest.mark.skipif(not SUITE.is_dir(), reason="needs the Discrete Stochastic Model Test Suite")
@pytest.mark.parametrize("path", sorted(SUITE.glob("*/*.xml")), ids=lambda path: path.parent.name)
def test_discrete_stochastic_model_test_suite(path):
    if "<event " in path.read_text():
        with pytest.raises(pmjp.ModelError, match="event"):
            pmjp.load_model(path)
        return
    n, truth = 10_000, pd.read_csv(path.parent / f"{path.parent.name}-results.csv")
    simulated = pmjp.simulate(pmjp.load_model(path), {}, truth["time"], n=n, seed=0)
    for name in [column.removesuffix("-mean") for column in truth if column.endswith("-mean")]:
        values, mean, sd = simulated[name].values, truth[f"{name}-mean"].to_numpy(), truth[f"{name}-sd"].to_numpy()
        varies = sd > 0
        assert (values[:, ~varies] == mean[~varies]).all()
        standardised = (values[:, varies] - mean[varies]) / sd[varies]
        z = np.sqrt(n) * standardised.mean(axis=0)
        y = np.sqrt(n / 2) * ((standardised**2).mean(axis=0) - 1)
        # The suite's own ranges. Neighbouring times are correlated, so chance excursions come a few together.
        assert (np.abs(z) >= 3).sum() <= 3 and (np.abs(y) >= 5).sum() <= 3, (name, z, y)


@pytest.mark.parametrize(
    ("law", "rates"),
    [
        ("kf * (1 + sin(pi * time))", [6, 0, 6]),
        ("piecewise(kf, time < 1, kr, 1 <= time < 2, 7)", [3, 5, 7]),
        ("piecewise(A, (time > 1 && A != 3) || !(A >= 2), floor(time))", [0, 10, 10]),
        ("piecewise(kf, xor(time > 1, time > 2))", [np.nan, 3, np.nan]),
    ],
)
def test_time_and_conditions(law, rates, tmp_path):
    (tmp_path / "net.xml").write_text(document(law))
    model = pmjp.load_model(tmp_path / "net.xml")
    found = model.rates(model.constants | {"A": 10.0, "B": 0.0, "time": np.array([0.5, 1.5, 2.5])})
    np.testing.assert_allclose(found[0], rates, atol=1e-12)


def reaction_rates(load, law, *edits, toml=None):
    """For a reversible reaction at A = 4 and B = 7, after replacing pairs of texts in the document."""
    xml = document(law, reversible=True)
    for old, new in edits:
        assert old in xml
        xml = xml.replace(old, new)
    return rates(load(xml, toml))


UNMARKED = (' reversible="true"', "")
GROWS = ('species="B" stoichiometry="1"', 'species="A" stoichiometry="2"')
PAIRS = ('species="A" stoichiometry="1"', 'species="A" stoichiometry="2"')


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("law", "edits", "expected"),
    [
        ("kf * (A^2 - A) / 2", [PAIRS], [18]),
        ("kf * A * (A / V - 1)", [PAIRS], [12]),
        ("kf * (1 - exp(-A))", [], [3 * (1 - np.exp(-4))]),
        ("2 * (V * (kf * A - kr * B) - B) + A", [], [52, 154]),
        ("A - (kr * B - kf * A) / V", [], [10, 17.5]),
        ("kf * A * (1 - 1 / kr)", [UNMARKED], [9.6]),
        (" + ".join(["A"] * 400) + " - B", [], [1600, 7]),
    ],
    ids=range(7),
)
def test_only_a_true_net_rate_is_split(load, law, edits, expected):
    assert reaction_rates(load, law, *edits) == pytest.approx(expected)


@pytest.mark.parametrize(("edits", "expected"), [([GROWS], [12, 9.6]), ([GROWS, UNMARKED], [2.4])])
def test_a_judgement_about_a_difference_is_spoken(load, edits, expected):
    with pytest.warns(pmjp.PmjpWarning, match="reaction 'r'.*room"):
        assert reaction_rates(load, "kf * A * (1 - A / kr)", *edits) == pytest.approx(expected)


def test_a_flag_may_be_missing_only_where_it_is_in_no_doubt(load):
    bare = re.sub(r' (constant|fast|boundaryCondition|reversible)="\w+"', "", document("kf * A"))
    assert rates(load(bare)) == [12]
    bare = bare.replace(' hasOnlySubstanceUnits="true"', "")
    assert rates(load(bare.replace('size="2"', 'size="1"'))) == [12]
    with pytest.raises(pmjp.ModelError, match="hasOnlySubstanceUnits"):
        load(bare)


def test_an_initial_amount_follows_a_value_that_is_given_later(load):
    model = load(document("kr * A", extra=assigned("A", "2 * kf")), "start = 0")
    data = pmjp.load_data({"time": [0.1], "A": [5]}, model)
    expected = stats.binom.logpmf(5, 8, np.exp(-0.5))
    assert pmjp.log_likelihood(model, data, {"kf": 4}) == pytest.approx(expected, abs=1e-6)


def test_a_stoichiometry_cannot_be_overridden_later(load):
    xml = document("A^n", extra=assigned("n", "kf")).replace('Reference species="A"', 'Reference id="n" species="A"')
    model = load(xml)
    assert rates(model) == [64] and model.reactions[0].change[0] == -3
    with pytest.raises(pmjp.ModelError, match="'kf' gives a stoichiometry"):
        model.bind({"kf": 2})


def test_what_is_not_converted_is_spoken(load):
    delay = '<annotation><x:delay xmlns:x="urn:x" value="3"/></annotation><listOfReactants>'
    with pytest.warns(pmjp.PmjpWarning, match="'r' gives a delay"):
        load(document("kf").replace("<listOfReactants>", delay))
    unit = '<unit kind="item" exponent="1" scale="0" multiplier="100"/>'
    units = listing("UnitDefinitions", f'<unitDefinition id="hundred">{listing("Units", unit)}</unitDefinition>')
    with pytest.warns(pmjp.PmjpWarning, match="'A' in the unit 'hundred'"):
        load(document("kf").replace("<model>", f'<model substanceUnits="hundred">{units}'))
    with pytest.warns(pmjp.PmjpWarning, match="no start.*start = 0"):
        pmjp.load_data({"time": [1, 2], "A": [None, 3]}, load(document("kf")))
