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
    assert_array_equal(read(wanted).later(texts).values, seconds(wanted))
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
    ("at_fit", "later", "note"),
    [
        (["01/02/2023", "03/04/2023"], None, "cannot be told apart in '01/02/2023'"),
        (["2023-01-02", "2023-04-03"], ["03/04/2023"], "cannot be told apart"),
        (["13/02/2023", "03/04/2023"], ["02/13/2023"], "not dates as fit found them (text, day"),
        (["13/02/55", "03/04/90"], None, "Write four-digit years"),
        (["59:30", "1:00:30"], None, "'59:30' is read as hours and minutes"),
        (["3. März 2024", "4. Juni 2024"], None, "not English"),
    ],
)
def test_a_guess_or_a_loss_is_noted(read, at_fit, later, note):
    fitted = read(at_fit)
    assert note in (fitted if later is None else fitted.later(later)).notes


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


@pytest.mark.parametrize("converted", [lambda moment: moment, str], ids=["objects", "ISO text"])
def test_a_half_converted_column_is_noted(read, converted):
    days = pd.date_range("2024-01-01", periods=90)
    swapped = [
        converted(dt.datetime(t.year, t.day, t.month)) if t.day <= 12 else f"{t:%d/%m/%Y}"
        for t in days
    ]
    assert "swapped their day and month" in read(swapped, object).notes
    assert "swapped their day and month" in read(days).later(swapped, object).notes
    mixed = [converted(t.to_pydatetime()) if t.day % 2 else f"{t:%d/%m/%Y}" for t in days]
    assert not read(mixed, object).notes
