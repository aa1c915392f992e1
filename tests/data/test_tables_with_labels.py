"""Text and interval covariates, states by name, censored cells, pulses, timed columns and units of time."""

import io

import numpy as np
import pytest

import pmjp_jax as pmjp

DEATHS = {"species": {"X": 5}, "reactions": {"die": "X -> 0 @ X"}, "start": 0}
STATES = {
    "species": {"On": "data", "Off": "data"},
    "reactions": {"r": "On -> Off @ 1"},
    "observations": {"state": "one_of(On, Off)"},
}
ARMS = DEATHS | {"covariates": ["arm"], "reactions": {"die": "X -> 0 @ X * (1 + (arm == 'drug'))"}}
TIMED = DEATHS | {"observations": {"died": "timed(die)"}}


def load(text, parts):
    return pmjp.load_data(io.StringIO(text), pmjp.Model(**parts))


@pytest.mark.parametrize(
    ("text", "parts", "message"),
    [
        ("time,X\n1,3\n", DEATHS | {"pulses": {"cull": "X -> 0 @ exact(cull)"}}, "no column 'cull'.*a pulse. Add it"),
        (
            "time,X,u\n0,5,\n1,3,\n",
            DEATHS | {"interval_covariates": ["u"], "reactions": {"die": "X -> 0 @ u"}},
            "row 3, column 'u'.*cannot be blank",
        ),
        ("time,state\n0,On\n1,off\n", STATES, "row 3.*none of the species.*'Off'"),
        ("time,state\n0,1\n1,0\n", STATES, "outcomes 1 to 2"),
        ("time,died\n1,>2\n", TIMED, "must be known"),
        ("time,X\n0,<9\n", DEATHS | {"species": {"X": "data"}}, "censored"),
        ("time,X,died\n0,4,1\n", TIMED | {"species": {"X": "data"}}, "fires at the very start"),
        ("date,X\n2020-03-01,5\n", DEATHS | {"start": None, "time_unit": "month"}, "second, minute"),
        ("series,X\na,1\na,2\n", DEATHS | {"stationary": True}, "each row is a cell"),
        ("time,X,n\n1,1,5\n", DEATHS | {"species": {"X": "n / 2"}, "covariates": ["n"]}, "comes to 2.5"),
    ],
)
def test_a_mistake_names_the_cell_and_the_remedy(text, parts, message):
    with pytest.raises(pmjp.DataError, match=message):
        load(text, parts)


@pytest.mark.parametrize(
    ("text", "parts", "message"),
    [
        ("time,X,arm\n1,3,Drug\n", ARMS, "'drug', which is in no row.*'Drug'"),
        ("time,X,arm\n1,3,drug\n2,2,NA\n", ARMS, "'NA' in 'arm' is read as a label"),
        ("time,died,arm\n1,1,drug\n9,,none\n", ARMS | {"observations": TIMED["observations"]}, "forecast"),
        ("minutes,X\n0,1\n10,2\n", DEATHS | {"stationary": True}, "'minutes' is ignored"),
    ],
)
def test_doubt_is_spoken(text, parts, message):
    with pytest.warns(pmjp.PmjpWarning, match=message):
        load(text, parts)


@pytest.mark.filterwarnings("error")
def test_innocent_tables_stay_quiet():
    assert load("time,died\n1,1\n9,\n", TIMED).series[0].readings.ravel().tolist() == [1, 0]
    assert load("time,X,arm\n1,3,none\n2,2,drug\n3,2,\n", ARMS).labels == {"arm": ("drug", "none")}
    assert load("X\n3\n0\n", DEATHS | {"stationary": True}).series_labels == ["0", "1"]


def test_states_by_name_and_by_position_are_one_table():
    assert load("time,state\n0,On\n1,Off\n", STATES).fingerprint == load("time,state\n0,1\n1,2\n", STATES).fingerprint


def test_censored_cells_with_a_decimal_comma():
    parts = DEATHS | {"observations": {"y": "normal(X, 1)"}}
    (series,) = load("time;y\n2;≥ 1,5\n1;<2,5\n3;0,5\n", parts).series
    np.testing.assert_array_equal(np.hstack([series.readings, series.censoring]), [[2.5, -2], [1.5, 1], [0.5, 0]])


def test_dates_follow_the_unit_of_time():
    data = load("date,X\n2020-03-01,5\n2020-03-15,4\n", DEATHS | {"start": None, "time_unit": "week"})
    assert data.series[0].times.tolist() == [0, 2] and data.to_times(["2020-03-08"]) == 1
    assert "2020-03-15" in data.locate(data.series[0], 1)
    with pytest.raises(pmjp.PmjpError, match="another model"):
        pmjp.log_likelihood(pmjp.Model(**DEATHS | {"start": None}), data)
