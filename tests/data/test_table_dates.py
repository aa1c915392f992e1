import datetime
import io

import numpy as np
import pandas as pd
import pytest

from pmjp_jax import DataError, Model, load_data


def death(start=None):
    return Model({"X": "poisson(5)"}, {}, {"die": "X -> 0 @ X"}, start=start)


def load(*dates, start=None, **options):
    return load_data(io.StringIO("date\tX\n" + "".join(f"{date}\t1\n" for date in dates)), death(start), **options)


@pytest.mark.parametrize(
    "dates",
    [
        ("2020-02-27", "2020-03-01"),
        ("2020/2/27", "2020/3/1"),
        ("27/02/2020", "01/03/2020"),
        ("2/27/2020", "3/1/2020"),
        ("2/27/20", "3/1/20"),
        ("27.02.2020", "1. 3. 2020"),
        ("27 Feb 2020", "1st March 2020"),
        ("Thursday, February 27, 2020", "Mar. 1, 2020"),
        ("27-Feb-20", "01-Mar-20"),
        ("27feb2020", "01MAR2020"),
        ("20200227", "20200301"),
        ("2020年2月27日", "2020年3月1日"),
        ("2020-W09-4", "2020-W09-7"),
        ("2020-02-27T00:00:00Z", "2020-03-01T01:00:00+01:00"),
        ("2/27/2020 12:00 AM", "3/1/2020 0:00"),
    ],
)
def test_spellings_of_dates(dates):
    data = load(*dates)
    assert data.origin == datetime.datetime(2020, 2, 27)
    assert list(data.series[0].times) == [0, 3]


def test_day_and_month_are_never_guessed():
    with pytest.raises(DataError, match=r"row 3.*'02/03/2020' could be 02 March 2020 or 03 February 2020.*%d/%m/%Y"):
        load("01/01/2020", "02/03/2020")
    assert load("01/01/2020", "02/03/2020", date_format="%d/%m/%Y").series[0].times[1] == 61
    assert load("01/01/2020", "02/03/2020", date_format="%m/%d/%Y").series[0].times[1] == 33


@pytest.mark.parametrize(
    ("dates", "options", "message"),
    [
        (("27/02/2020", "02/28/2020"), {}, "row 3.*another order"),
        (("2021-02-28", "2021-02-29"), {}, "row 3.*neither a number nor a date"),
        (("15/03/20", "16/03/20"), {}, "%d/%m/%y' or '%y/%m/%d"),
        (("1-Jan-68", "1-Jan-70"), {}, "century"),
        (("2020-03-01T00:00Z", "2020-03-02"), {}, "time zone"),
        (("1.3.2020",), {"date_format": "%d/%m/%Y"}, "does not fit the date format"),
        (("2020-03-01",), {"start": 0}, "start = 2020-03-01"),
        (("43891",), {"start": "2020-03-01"}, "is a number, but the model's start is a date"),
        (("2020-03-01",), {"start": "2020-03-02"}, "before the model's start, 2020-03-02"),
    ],
)
def test_unclear_dates_name_the_cause(dates, options, message):
    with pytest.raises(DataError, match=message):
        load(*dates, **options)


def test_start_is_the_origin():
    data = load("1666-07-03", "1666-07-04 18:00", start=datetime.date(1666, 6, 18))
    assert (data.series[0].start, list(data.series[0].times)) == (0, [15, 16.75])
    assert data.locate(data.series[0], 0).endswith("row 2 (1666-07-03)")


def test_start_without_a_zone_is_on_the_tables_clock():
    data = load("2020-03-29T00:00+01:00", "2020-03-30T00:00+02:00", start=datetime.date(2020, 3, 29))
    np.testing.assert_allclose(data.series[0].times, [0, 23 / 24])


def test_frames_with_dates_periods_and_durations():
    days = pd.date_range("2020-02-27", periods=2, freq="3D")
    for frame in (
        pd.DataFrame({"X": [5, 4]}, index=days),
        pd.DataFrame({"date": days.tz_localize("UTC"), "X": [5, 4]}),
        pd.DataFrame({"date": days.to_period("D"), "X": [5, 4]}),
        pd.DataFrame({"time": days - days[0], "X": [5, 4]}),
    ):
        assert list(load_data(frame, death()).series[0].times) == [0, 3]


def test_to_times_takes_numbers_and_dates():
    data = load("2020-02-27")
    mixed = [1.5, "2", "1 March 2020", datetime.date(2020, 3, 2), np.datetime64("2020-03-03"), 20200304]
    assert list(data.to_times(mixed)) == [1.5, 2, 3, 4, 5, 6]
    assert list(data.to_times(pd.date_range("2020-02-28", periods=2))) == [1, 2]
    assert list(data.to_times("2020-02-26")) == [-1]
    assert list(load(0).to_times(np.arange(2))) == [0, 1]


@pytest.mark.parametrize(
    ("first", "values", "message"),
    [("2020-02-27", ["1/3/2020"], "could be"), (0, ["2020-03-01"], "is not a number"), (0, [np.inf], "finite")],
)
def test_to_times_refuses_what_is_unclear(first, values, message):
    with pytest.raises(DataError, match=message):
        load(first).to_times(values)
