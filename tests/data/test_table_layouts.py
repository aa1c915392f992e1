"""Tables as they come: other layouts, other sources, and the doubts that they raise."""

import datetime
import gzip
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import pmjp_jax as pmjp

SURVEY = {
    "species": {"N": "poisson(10)"},
    "reactions": {"die": "N -> 0 @ 0.1 * N"},
    "observations": {"y": "binomial(N, 0.6)"},
}
ARRIVALS = {
    "species": {"X": 0},
    "reactions": {"come": "0 -> X @ 2"},
    "observations": {"y": "exact(count(come))"},
    "start": 0,
}
EFFORT = ARRIVALS | {"reactions": {"come": "0 -> X @ 2 * u"}, "covariates": ["u"]}
WINDY = SURVEY | {"observations": {"y": "binomial(N, exp(-u))"}, "covariates": ["u"]}
PAIR = {"species": {"A": 10, "B": 6}, "reactions": {"a": "A -> 0 @ A", "b": "B -> 0 @ B"}}


def load(text, tables=SURVEY, **options):
    """Spaces part the rows."""
    source = io.StringIO(text.replace(" ", "\n").replace("~", " ")) if isinstance(text, str) else text
    return pmjp.load_data(source, pmjp.Model(**tables), **options)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return load(*arguments, **options)


@pytest.mark.parametrize(
    ("text", "options", "days"),
    [
        ("Jahr_year,wk,y 2020,52,3 2020,W53,2 2021,1,2", {"time_column": ["Jahr_year", "wk"]}, [0, 7, 14]),
        ("month,year,y Dec,2019,3 2,2020,2 march,2020,1", {"time_column": "month,year"}, [0, 62, 91]),
        ("year,month,day,y 2020,2,28,3 2020,3,1,2", {"time_column": ["day", "month", "year"]}, [0, 2]),
        (
            "date,time,y 2021-03-01,600,3 2021-03-01,18:00,2 2021-03-02,0000,2",
            {"time_column": "date,time"},
            [0, 0.5, 0.75],
        ),
        ("date,hour,y 2021-03-01,6,3 2021-03-02,12,2", {"time_column": "date,hour"}, [0, 1.25]),
        ("w,y 202052,3 202053,2 202101,2", {"time_column": "w", "date_format": "%G%V"}, [0, 7, 14]),
        ("w,y 2021-11,3 2021-13,2", {"time_column": "w", "date_format": "%Y-%W"}, [0, 14]),
        ("series,date,y #1,2020-03-01,NA #1,2020-03-02,3,", {}, [0, 1]),
        ("time,y #comment 0,3 #a,~b,~c 1,2 #note,", {}, [0, 1]),
    ],
)
def test_times_in_other_forms(text, options, days):
    assert quietly(text, **options).to_frame()["time"].tolist() == days


def test_labels_in_several_columns():
    frame = quietly("plot,site,time,y 2,b,0,4 1,a,1,2 1,a,0,3", series_column=["site", "plot"]).to_frame()
    assert frame.to_dict("list") == {"series": ["a/1", "a/1", "b/2"], "time": [0, 1, 0], "y": [3, 2, 4]}


def test_a_long_table_equals_the_wide_one():
    long = "site,time,what,n a,0,A,10 a,1,B,5 a,1.0,A,7 a,1,other,1 b,0,B,6 b,2,A,<3"
    wide = quietly("series,time,A,B a,0,10, a,1,7,5 b,0,,6 b,2,<3,", PAIR)
    assert quietly(long, PAIR, long=("what", "n"), series_column="site").fingerprint == wide.fingerprint
    assert wide.to_frame()["A"].tolist()[-1] == "<3"


def test_a_running_total_covers_its_gaps():
    model, data = pmjp.Model(**ARRIVALS), quietly("time,y 1, 2,3 3,4 4, 5, 6,11", ARRIVALS, cumulative="y")
    assert pmjp.log_likelihood(model, data) == pytest.approx(stats.poisson.logpmf([3, 1, 7], [4, 2, 6]).sum(), abs=1e-6)
    plain = load("time,y 1, 2,3 3,1 4, 5, 6,7", ARRIVALS)
    assert pmjp.log_likelihood(model, plain) == pytest.approx(stats.poisson.logpmf([3, 1, 7], 2).sum(), abs=1e-6)
    last = pmjp.simulate(model, {}, data=data, n=2000)["y"].sel(time=6)
    assert abs(last.mean() - 6) < 4 * np.sqrt(6 / 2000)


def test_a_covariate_may_be_blank_where_nothing_needs_it():
    data = quietly("time,y,u 0,, 1,3,0.5 2,,", WINDY)
    expected = stats.poisson.logpmf(3, 10 * np.exp(-0.1 - 0.5))
    assert pmjp.log_likelihood(pmjp.Model(**WINDY), data) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "tables", "doubt"),
    [
        ("pond,time,y 1,0,9 2,0,3 1,1,8 2,1,4", SURVEY, "'pond'.*series_column"),
        ("series,tank,time,y a,x,0,9 a,z,0,3 a,x,1,8 a,z,1,4", SURVEY, "'tank'.*series_column"),
        ("year,month,y 2020,11,3 2020,12,2 2021,1,2", SURVEY, r"time_column=\['year', 'month'\]"),
        ("time,y 0,9 1,8 2,8 0,3 1,4", SURVEY, "goes back in row 5"),
        ("time,y 0,9 2,8 4,8 6,7 1,3 3,4 5,2 7,2", SURVEY, "goes back in row 6"),
        ("day,y 29,9 30,8 31,8 1,3", SURVEY, "goes back in row 5"),
        ("time,y 202011,3 202012,2 202101,2", SURVEY, "year and a week or a month"),
        ("date,time,y 2021-03-01,9,3 2021-03-01,15,3 2021-03-02,10,2", SURVEY, r"time_column=\['date', 'time'\]"),
        ("date,time,y 2021-03-01,900,3 2021-03-02,1000,2", SURVEY, "time of day"),
        ("time,y 2020.52,3 2021.01,2", SURVEY, "year and a week"),
        ("date,y 44269,3 44280,2", SURVEY, "count of days"),
        ("animal,time,y a,0,3 a,1,2 b,0,3 c,2,3", SURVEY, "'animal'.*series_column"),
        ("time,y 0930,3 1000,2", SURVEY, "time of day"),
        ("year,y 2009-10,3 2010-11,2", SURVEY, "spans two years"),
        ("series,time,y Pond-A,0,3 pond_a,1,2", SURVEY, "two series"),
        ("series,time,y Ａ1,0,3 A1,1,2", SURVEY, "two series"),
        ("series,time,y a,0,3 all~sites,0,3", SURVEY, "'all sites'.*sums up"),
        ("series,time,y a,0,3 a,1,2 a,2,1 b,0,1 b,1,1 b,2,1 UK,0,4 UK,1,3 UK,2,2", SURVEY, "'UK'.*sums up"),
        ("time,y 1,1 2,3 3,3 4,4 5,8 6,9", ARRIVALS, "cumulative"),
        ("time,y,u 1,2,1 2,9,5 3,2,1 4,2,1", EFFORT, "interval_covariates"),
        ("time,y,u 1,2,1 2,1,None", EFFORT, "'none'"),
        ("time,y,u 0,2,1 1,1,", WINDY, "row 3, column 'u'.*value of row 2"),
        ("time,y 0,2.000 1,900", SURVEY, "thousands"),
    ],
)
def test_doubt_is_spoken(text, tables, doubt):
    with pytest.warns(pmjp.PmjpWarning, match=doubt):
        load(text, tables)


@pytest.mark.parametrize(
    ("text", "tables"),
    [
        ("row,time,y,mass 1,0,9,3.2 2,0,8,3.3 3,1,8,2.9 4,1,7,3.0", SURVEY),
        ("time,y,note 0,9,rain 0,8, 1,8, 1,7,", SURVEY),
        ("time,y 3,2 2,3 1,4 0,9", SURVEY),
        ("time,y 0,9 1,8 3,4 4,4 5,3 2,6", SURVEY),
        ("date,time,y 2020-01-01,100,3 2020-01-11,110,2", SURVEY),
        ("series,time,y 1-11,0,3 11-1,0,2 -1,0,2 1,0,1 CD4+,0,1 CD4-,0,1", SURVEY),
        ("time,y 1,0 2,0 3,0 4,1 5,1 6,2", ARRIVALS),
        ("time,y,u 1,2,1 2,1,1 3,4,2 4,5,2 5,3,2", EFFORT),
    ],
)
def test_an_innocent_table_is_quiet(text, tables):
    assert quietly(text, tables).series


@pytest.mark.parametrize(
    ("text", "tables", "options", "message"),
    [
        ("time,y 1,3 2,2", ARRIVALS, {"cumulative": ["y"]}, "row 3.*falls from 3 to 2"),
        ("time,y 1,3 2,4", SURVEY, {"cumulative": ["y"]}, "no law of that column counts firings"),
        ("year,week,y 2021,53,3", SURVEY, {"time_column": "year,week"}, "row 2.*2021 has no ISO week 53"),
        ("w,y 202153,3", SURVEY, {"time_column": "w", "date_format": "%G%V"}, "does not fit"),
        ("date,time,y 2021-03-01,9,3", SURVEY, {"time_column": "date,time"}, "hours or minutes"),
        ("year,day,y 2021,40,3", SURVEY, {"time_column": "year,day"}, "do not name the parts"),
        ("country,1/22/20,1/23/20,1/24/20 a,1,2,3", SURVEY, {}, "column per date.*melt"),
        ("id,date,age 1,2020-03-01,40 2,2020-03-01,7", SURVEY, {}, "row per case"),
        ("time,what,n 0,A,10 0,B,6", PAIR, {}, r"long=\('what', 'n'\)"),
        ("time,what,n 0,A,10 0,B,six", PAIR, {"long": "what,n"}, "row 3, column 'B'"),
        ("time,y 0,1", SURVEY, {"series_column": 3}, "series_column must be text"),
    ],
)
def test_a_mistake_names_its_remedy(text, tables, options, message):
    with pytest.raises(pmjp.DataError, match=message):
        load(text, tables, **options)


def test_every_source_gives_the_same_table(tmp_path, monkeypatch):
    text, columns = (
        "date,y\n2020-03-01,3\n2020-03-03,\n",
        {"date": [datetime.date(2020, 3, d) for d in (1, 3)], "y": [3, None]},
    )
    (tmp_path / "a.gz").write_bytes(gzip.compress(text.encode("utf-16")))
    pd.DataFrame(columns).set_index("date").to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    for source in (tmp_path / "a.gz", tmp_path / "a.parquet", pa.table(columns), "-", "-"):
        assert pmjp.load_data(source, pmjp.Model(**SURVEY)).fingerprint == load(text).fingerprint


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused():
    with pmjp.resource_limits(file_size=1e5), pytest.raises(pmjp.LimitError, match="unpacks to"):
        load(io.BytesIO(gzip.compress(b"time,y\n" + b"0,1\n" * 10**6)))


def test_durations_in_a_workbook_keep_their_unit(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "y"])
    for row, hours in enumerate([0, 6, 36, 1500], 2):
        book.active.append([hours / 24, 3])
        book.active.cell(row, 1).number_format = "[h]:mm"
    book.save(tmp_path / "a.xlsx")
    assert quietly(tmp_path / "a.xlsx", SURVEY | {"time_unit": "hour"}).series[0].times.tolist() == [0, 6, 36, 1500]
    with pytest.warns(pmjp.PmjpWarning, match="in days.*time_unit"):
        assert load(tmp_path / "a.xlsx").series[0].times.tolist() == [0, 0.25, 1.5, 62.5]
