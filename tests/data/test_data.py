"""What `load_data` promises about a table under a model."""

import io

import numpy as np
import pandas as pd
import pytest

from pmjp_jax import DataError, ImpossibleDataError, Model, ModelError, PmjpWarning, load_data
from pmjp_jax.data import initial_counts

pytestmark = pytest.mark.filterwarnings("error::pmjp_jax.errors.PmjpWarning")


def load(text, species=None, options=None, **tables):
    species = species or {"X": "data"}
    model = Model(species, **{"reactions": {"die": f"{next(iter(species))} -> 0 @ 1"}} | tables)
    return model, load_data(io.StringIO(text.replace(" ", "\n")), model, **options or {})


def test_series_are_sorted_stably_and_covariates_filled_within_them():
    model, data = load(
        "note,dose,y,X,time,series a,,7,,3,10 b,2,1,9,1,10 c,,,4,0,9 d,5,3,,3,10 e,1,2,6,-1,9",
        {"X": "data", "H": "poisson(3)", "Z": 2},
        observations={"y": "poisson(X)"},
        covariates=["dose"],
    )
    nine, ten = data.series
    assert (data.columns, data.ignored, data.used) == (("X", "y"), ("note",), ("dose", "y", "X", "time", "series"))
    assert (nine.label, nine.start, ten.label, ten.start) == ("9", -1, "10", 1)
    assert (list(ten.times), list(ten.rows), list(ten.covariates[:, 0])) == ([1, 3, 3], [3, 2, 5], [2, 2, 5])
    np.testing.assert_array_equal(ten.readings, [[9, 1], [np.nan, 7], [np.nan, 3]])
    assert list(nine.covariates[:, 0]) == [1, 1]
    assert initial_counts(model, data, ten) == {"X": 9, "H": model.initial["H"], "Z": 2}


def test_order_of_rows_does_not_change_the_fingerprint():
    first = load("series,time,X a,0,5 a,1,4 b,0,3")[1]
    assert first.fingerprint == load("series,time,X b,0,3.0 a,1,4 a,0,5")[1].fingerprint
    assert first.fingerprint != load("series,time,X a,0,5 a,1,3 b,0,3")[1].fingerprint


def test_labels_stay_distinct():
    labels = ["01", "1", "1.1", "1.10", "NA"]
    data = load("series,time,X " + " ".join(f"{label},0,1" for label in labels))[1]
    assert sorted(series.label for series in data.series) == labels
    frame = pd.DataFrame({"series": [2**60, 2**60 + 1], "time": 0, "X": 1})
    assert len(load_data(frame, load("time,X 0,1")[0]).series) == 2


def test_letter_case_tells_species_apart():
    species = {"X": "data", "x": "data"}
    assert load("time,x,X 0,1,2", species)[1].series[0].readings.tolist() == [[2, 1]]
    assert load("time,x 0,1", {"X": 2, "x": 1})[1].columns == ("x",)
    with pytest.raises(DataError, match="could be 'Ab' or 'aB'"):
        load("time,AB 0,1", {"Ab": 1, "aB": 1})


@pytest.mark.parametrize(("header", "time"), [("t,T", "t"), ("day,T", "day"), ("time,t", "time"), ("year,t", "year")])
def test_a_species_may_share_its_letter_with_the_time(header, time):
    data = load(f"{header} 3,5", {"T": "data"})[1]
    assert (data.time_column, data.series[0].start, data.series[0].readings[0, 0]) == (time, 3, 5)


def test_time_column_names_any_other():
    assert load("Week,time,X 2,9,5", options={"time_column": "week"})[1].series[0].start == 2
    with pytest.raises(DataError, match="Did you mean 'Week'"):
        load("Week,X 2,5", options={"time_column": "Weak"})


def test_first_count_may_come_from_a_renamed_column():
    model, data = load("time,birds 0,12", observations={"birds": "exact(X)"})
    assert initial_counts(model, data, data.series[0]) == {"X": 12}


DRIVEN = {"covariates": ["u"], "reactions": {"die": "X -> 0 @ u * X"}}
FIRINGS = {"species": {"X": 99}, "observations": {"new": "exact(count(die))"}}


@pytest.mark.parametrize(
    ("text", "tables", "message"),
    [
        ("time,X 0,5 1,-1", {}, r"row 3 \(time 1\): 'X' is -1, but a count is a whole number"),
        ("series,time,X a,0,5 b,0,5 b,1,2.5", {}, r"series 'b', row 4 \(time 1\): 'X' is 2.5"),
        ("time,X,y 0,5,0.5", {"observations": {"y": "binomial(X, 0.5)"}}, "'y' is 0.5"),
        ("time,new 1,0.5", FIRINGS | {"start": 0}, "'new' is 0.5"),
        ("time,X 0,1e17", {}, "too large"),
        ("time,X 0,5", {"observations": {"y": "poisson(X)"}}, "no column 'y', which the model names as an observation"),
        ("time,X 0,5", {"covariates": ["dose"]}, "no column 'dose', which the model names as a covariate"),
        ("time,count 0,5", {}, "observes nothing: no column is named after a species"),
        ("time,X 0, 1,NA", {"species": {"X": 3}}, "observes nothing: every cell"),
        ("time,X 0, 1,4", {}, "row 2.*'X' is \"data\", but it is blank"),
        ("time,X 1,4", {"start": 0}, "'X' is \"data\", but this first row lies after start"),
        ("time,X 0,4", {"observations": {"X": "poisson(X)"}}, "no column holds its exact count"),
        ("time,X 1,4 -1,5", {"start": 0}, "row 3.*before the model's start, 0"),
        ("time,new 1,3", FIRINGS, "row 2.*no start to count from"),
        ("series,time,X a,0,5 ,1,4", {}, "row 3, column 'series': the label is blank"),
        ("series,time,X,u a,0,5,1 b,0,5, b,1,4,2", DRIVEN, "row 3, column 'u'.*series 'b' is blank"),
    ],
)
def test_mistakes_name_their_place(text, tables, message):
    with pytest.raises(DataError, match=message):
        load(text, **tables)


@pytest.mark.parametrize(("text", "count"), [("time,X 0,9 1,4", 10), ("time,X 0,10 0,9", "data")])
def test_row_at_start_must_agree_with_the_initial_count(text, count):
    with pytest.raises(ImpossibleDataError, match=r"row [23] \(time 0\): 'X' is 9 at start, but .* gives 10"):
        load(text, {"X": count})


def test_frame_rows_are_named_by_their_index():
    frame = pd.DataFrame({"time": [0, 1], "X": [5, -1]}, index=[70, 71])
    with pytest.raises(DataError, match="row 71"):
        load_data(frame, load("time,X 0,1")[0])


def test_swapped_arguments():
    with pytest.raises(ModelError, match="table first"):
        load_data(load("time,X 0,1")[0], "counts.csv")


def daily(reported):
    return "time,new " + " ".join(f"{day},{3 if day in reported else ''}" for day in range(1, 22))


def test_weekly_totals_under_count_get_a_warning():
    with pytest.warns(PmjpWarning, match="regularly spaced blanks.*count_since_report"):
        load(daily({7, 14, 21}), start=0, **FIRINGS)


@pytest.mark.parametrize(
    ("reported", "law"), [({7, 14, 21}, "count_since_report"), (set(range(22)) - {4, 5, 17}, "count")]
)
def test_other_blanks_get_none(reported, law):
    data = load(daily(reported), {"X": 99}, start=0, observations={"new": f"exact({law}(die))"})[1]
    assert np.isfinite(data.series[0].readings).sum() == len(reported - {0})


@pytest.mark.parametrize(("header", "species"), [("Infectd", "Infected"), ("I_obs", "I"), ("I(n)", "I")])
def test_misspelt_species_gets_a_warning(header, species):
    with pytest.warns(PmjpWarning, match=f"is ignored and the species '{species}' is hidden"):
        load(f"time,X,{header} 0,5,1", {"X": 5, species: 1})


def test_unlabelled_replicates_get_a_warning():
    with pytest.warns(PmjpWarning, match="'replicate' is ignored.*rename it 'series'"):
        load("replicate,time,X 1,0,5 2,0,5")


def test_a_table_for_simulation_needs_no_observations():
    options = {"require_observations": False}
    data = load("time 1 2", {"X": 5}, options, observations={"y": "poisson(X)"})[1]
    assert (data.columns, data.series[0].readings.shape, list(data.series[0].times)) == ((), (2, 0), [1, 2])
    assert load("time,X 1, 2,", {"X": 5}, options)[1].columns == ("X",)
