import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

DAYS = [
    "%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y", "%d.%m.%y",
    "%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%A, %B %d, %Y", "%d%b%Y", "%Y%m%d", "%Y-%b-%d",
]  # fmt: skip
TIMES = ["", " %H:%M", " %H:%M:%S", " %I:%M:%S %p", "T%H:%M:%SZ", " %H:%M:%S UTC"]


def seconds(moments):
    return [moment.replace(tzinfo=dt.UTC).timestamp() for moment in moments]


@given(
    moments=st.lists(st.datetimes(dt.datetime(1970, 1, 1), dt.datetime(2049, 1, 1)), max_size=20),
    day=st.sampled_from(DAYS),
    time=st.sampled_from(TIMES),
)
def test_dates_are_read_back_in_any_format(read, moments, day, time):
    telling = [dt.datetime(1999, 3, 25, 13, 5), dt.datetime(2001, 2, 3)]
    texts = [moment.strftime(day + time) for moment in telling + moments]
    wanted = [dt.datetime.strptime(text, day + time) for text in texts]
    fitted = read([*texts, "?"])
    assert not fitted.notes
    assert_array_equal(fitted.values, [*seconds(wanted), np.nan])
    if day[:2] not in ("%d", "%m") or "%b" in day.lower():  # Or fit has not seen their order.
        typed = [t.replace(tzinfo=dt.UTC) for t in wanted] if time[-1:] in ("Z", "C") else wanted
        assert_array_equal(read(typed).later(texts).values, seconds(wanted))
    assert fitted.later(texts[1:2]).values == seconds(wanted[1:2])


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("Sept. 3rd, 2021", "2021-09-03"),
        ("Thu Jan  5 10:00:00 2023", "2023-01-05 10:00"),
        ("Thu, 5 Jan 2023 10:00:00 -0330", "2023-01-05 13:30"),
        ("2023-01-05T10:00:00.5+01:00", "2023-01-05 09:00:00.5"),
        ("13/1/2023 12:05 am", "2023-01-13 00:05"),
        ("2024-01-31+01:00", "2024-01-30 23:00"),
        ("2024-01-31-05:00", "2024-01-31 05:00"),
        ("2024-01-31Z", "2024-01-31"),
        ("2024-01-31 02:05:00.123456 PM", "2024-01-31 14:05:00.123456"),
        ("2024-01-31 02:05:00.1234567 PM +01:00", "2024-01-31 13:05:00.1234567"),
        ("2024-01-31_14:05:00", "2024-01-31 14:05"),
        ("2024-01-31 14:05:00+01", "2024-01-31 13:05"),
        ("2024-01-31T24:00", "2024-02-01"),
        ("20240131T140500Z", "2024-01-31 14:05"),
        ("20240131T1405-0130", "2024-01-31 15:35"),
        ("2024-W05-3", "2024-01-31"),
        ("2024W053T14", "2024-01-31 14:00"),
        ("2024-W05", "2024-01-29"),
        ("2024-031T14:05", "2024-01-31 14:05"),
        ("2023-04", "2023-04-01"),
        ("2023Q2", "2023-04-01"),
        ("2023-04-03/2023-04-09", "2023-04-03"),
        ("April 2023", "2023-04-01"),
    ],
)
def test_other_spellings(read, text, wanted):
    assert read([text, "2000-01-01"]).values[0] == pytest.approx(
        pd.Timestamp(wanted).timestamp(), abs=1e-5
    )


def test_a_two_digit_year_may_come_first(read):
    days = pd.date_range("2023-01-01", periods=90)
    assert_array_equal(read(days.strftime("%y-%m-%d")).values, read(days).values)


@pytest.mark.parametrize(
    ("at_fit", "later", "words"),
    [
        (["01/02/2023", "03/04/2023"], [], "cannot be told apart in '01/02/2023'.*column_types"),
        (["2023-01-02", "2023-04-03"], ["03/04/2023", "13/04/2023"], "cannot be told apart"),
        (["13/02/2023", "03/04/2023"], ["02/13/2023"], "day first, but '02/13/2023'"),
    ],
)
def test_two_readings_are_refused(read, at_fit, later, words):
    with pytest.raises(ValueError, match=f"Column 'c'.*{words}"):
        read(at_fit).later(later)


@pytest.mark.parametrize(
    "pattern",
    ["%d%b%Y:%H:%M:%S", "%d-%b-%y %I.%M.%S.%f000 %p", "%Y-%m-%d-%H.%M.%S.%f", "%Y%m%d%H%M%S"],
    ids=["SAS", "Oracle", "Db2", "digits"],
)
def test_the_exports_of_databases(read, pattern):
    moments = pd.date_range("2024-01-31 14:05:09", periods=60, freq="31h")
    assert_array_equal(read(moments.strftime(pattern).str.upper()).values, read(moments).values)


def test_short_years_run_on_through_1969(read):
    months = pd.date_range("1955", "2012", freq="5MS")
    fitted = read(months.strftime("%b-%y"))
    assert_array_equal(fitted.values, read(months).values)
    assert fitted.later(["Jan-55"]).values == fitted.values[0]


def test_integers_that_spell_days_are_dates_and_other_large_ones_are_not(read):
    days = pd.date_range("2024-11-01", periods=99)
    assert_array_equal(read(days.strftime("%Y%m%d").astype(int)).values, read(days).values)
    assert read(20_240_000 + 37 * np.arange(99)).kind.content == "number"


def test_compact_dates_that_came_back_as_integers(read):
    fitted = read(["20230105", "20231231"])
    assert_array_equal(fitted.later([20230105, 20231231]).values, fitted.values)


@given(st.lists(st.integers(-(10**7), 10**7), min_size=2, unique=True))
def test_durations_are_read_back(read, values):
    for spell in (
        pd.Timedelta,
        dt.timedelta,
        lambda seconds: pd.Timedelta(seconds, "s").isoformat(),
    ):
        assert_allclose(read([str(spell(seconds=value)) for value in values]).values, values)


def test_other_durations(read):
    texts = ["1h 30m", "90 min", "1:30", "PT1H30M", "1.5 hours", "-01:30:00", "1:30 PM"]
    assert read(texts).values.tolist() == [5400] * 5 + [-5400, 48600]


@pytest.mark.parametrize("later", [["soon"], [1.5]])
def test_what_is_no_date_is_refused(read, later):
    with pytest.raises(ValueError, match="'c' must hold dates"):
        read(pd.date_range("2023", periods=2)).later(later)


def test_the_day_of_the_month_is_that_of_pandas(read):
    moments = pd.Series(pd.date_range("1899-12-25", "2101-01-05", freq="131h"))
    assert (read(moments).table.numbers(slice(None))[:, -1] == moments.dt.day).all()


@pytest.mark.parametrize("mark", "_-/#x.")
def test_lot_numbers_are_no_dates(read, mark):
    for digits in ("03", "0315", "031500"):
        assert (
            read([f"2024-01-{day}{mark}{digits}" for day in (10, 11, 12)] * 3).kind.content
            == "category"
        )


def test_iso_durations_have_months_before_the_t_and_minutes_after(read):
    day, month = 86_400, 86_400 * 365.2425 / 12
    found = read(["P1M", "PT1M", "P1Y2M3DT4M", "-P6M", "P2W", "1m"]).values
    assert_allclose(found, [month, 60, 14 * month + 3 * day + 240, -6 * month, 14 * day, 60])
