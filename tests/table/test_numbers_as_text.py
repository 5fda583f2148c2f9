import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes, load_iris, load_wine

MARKS = [(",", "."), (".", ","), ("", ","), ("", "."), (" ", ","), ("\xa0", ","), ("\u202f", "."),
         ("'", "."), ("\u2019", ".")]  # fmt: skip
DRESSES = ["{}", " {} ", "${}", "{} €", "R$ {}", "{} zł", "USD {}", "£{}", "{}%", "{}\xa0%"]
NEGATIVES = ["-{}", "({})", "{}-", "\u2212{}"]
MISSING = ["?", "N/A", "-", "#DIV/0!", "#VALUE!", "", " ", "NULL", "n.a.", "\u2014", None]
MANY = [f"{i}.25" for i in range(60)]


@given(
    cents=st.lists(st.integers(-(10**12), 10**12) | st.none(), min_size=1, max_size=30),
    marks=st.sampled_from(MARKS),
    dress=st.sampled_from(DRESSES),
    negative=st.sampled_from(NEGATIVES),
    missing=st.sampled_from(MISSING),
)
def test_numbers_are_read_back_in_any_format(read, cents, marks, dress, negative, missing):
    def spell(value):
        text = dress.format(
            f"{abs(value):,.2f}".translate(str.maketrans(dict(zip(",.", marks, strict=True))))
        )
        return negative.format(text) if value < 0 else text

    values = np.array([123456, -7, *cents], dtype=float) / 100
    texts = [missing if np.isnan(value) else spell(value) for value in values]
    wanted = values / (100 if "%" in dress else 1)
    fitted = read(texts)
    assert not fitted.notes
    assert_allclose(fitted.values, wanted)
    assert_allclose(read(wanted).later(texts).values, wanted)
    assert_allclose(fitted.later(texts[-1:]).values, wanted[-1:])


@pytest.mark.parametrize(
    ("texts", "wanted"),
    [
        (["950", "1.234", "12.500", "3.000"], [950, 1234, 12500, 3000]),
        (["950", "1,234", "12,500", "3,000"], [950, 1234, 12500, 3000]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["1,23,456.5", "2"], [123456.5, 2]),
        (["1,5E+03", "2e-1"], [1500, 0.2]),
        (["$ -", "$(5.00)", "inf", "-Infinity"], [0, -5, np.inf, -np.inf]),
        (["1", "2", "?"], [1, 2, np.nan]),
        ([1.234, "2,5", 7], [1.234, 2.5, 7]),
        ([f"{i},5 kg" for i in range(30)], np.arange(30) + 0.5),
        ([f"{i} m" for i in range(30)], np.arange(30)),
    ],
)
def test_the_column_shows_what_a_cell_means(read, texts, wanted):
    fitted = read(texts)
    assert not fitted.notes
    assert_allclose(fitted.values, wanted)


@pytest.mark.parametrize("load", [load_breast_cancer, load_diabetes, load_iris, load_wine])
def test_plain_measurements_draw_no_note(read, load):
    assert not [notes for column in load().data.T if (notes := read(column).notes)]


def test_the_format_of_fit_decides_a_later_cell(read):
    assert read(["1,5", "2"]).later(["1.234"]).values == [1234]
    assert read(["1.5", "2"]).later(["1.234"]).values == [1.234]


@pytest.mark.parametrize(
    ("at_fit", "later", "note"),
    [
        ([1.0, 2.0], ["#REF!"] * 30, "missing in 30 of 30 rows, against 0%"),
        (["5%", "7", "0"], None, "percent sign at times"),
        ([*MANY, "pending"], None, "1 cells such as 'pending' count as missing"),
        ([*MANY[:21], *["not asked"] * 500], None, "500 cells such as 'not asked'"),
        (["5%", "7%"], [5.0, 7.0], "percent sign at times"),
        ([5.0, 7.0], ["5%", "7%"], "percent sign at times"),
        (MANY, ["1.5", "oops"], "'oops' in row 1"),
        ([*MANY, "pending"], ["oops"] * 9, "9 of 9 cells"),
    ],
)
def test_a_loss_is_noted(read, at_fit, later, note):
    fitted = read(at_fit)
    assert note in (fitted if later is None else fitted.later(later)).notes


@pytest.mark.parametrize(
    ("at_fit", "later", "words"),
    [
        (["$5", "$7"], ["¥5"], "the currency '¥'"),
        (["$5", "€7"], [], "currencies.*column_types"),
        (["1.000", "2.081", "1.200.000"], [2.081], "had whole numbers at fit"),
        ([1.0, 2.0], ["9,500"], "may be decimal or group thousands"),
        ([1.0, 2.0], ["9,500", "1,5"], "may be decimal or group thousands"),
        (["1,5", "2"], ["1.5", "1.234"], "another decimal mark"),
    ],
)
def test_two_readings_are_refused(read, at_fit, later, words):
    with pytest.raises(ValueError, match=f"Column 'c'.*{words}"):
        read(at_fit).later(later)


def test_as_much_stray_text_as_at_fit_is_no_news(read):
    assert not read([*MANY, "pending"]).later([*MANY, "pending", "oops"]).notes


@pytest.mark.parametrize(
    "codes",
    [
        [f"{37 * i:05}" for i in range(300)],
        ["1", "2", "3"],
        ["1", "2", "3+"],
        ["1.1", "1.2", "1.10"],
        [f"{7 * i:03}.1" for i in range(50)],
        [str(94000 + i) for i in range(50)],
        [*MANY, *(f"V{i}" for i in range(9))],
    ],
)
def test_codes_stay_categories(read, codes):
    assert read(codes * 3).levels == codes * 3


def test_an_error_quotes_the_cell_at_fault(read):
    with pytest.raises(ValueError, match="'c' must hold numbers, but it holds 'x1' in row 3"):
        read([1.0, 2.0]).later([" ", "1,5", "?", "x1"])


def test_booleans_survive_as_text(read):
    assert_array_equal(read([True, False]).later(["TRUE", "false", ""]).values, [1, 0, np.nan])


def test_an_integer_beyond_floats_is_infinite(read):
    assert read([10**400, -(10**400), 1], object).values.tolist() == [np.inf, -np.inf, 1]


def test_a_limit_is_read_as_its_number(read):
    column = read([*(f"{2 + i / 10:.1f}" for i in range(60)), "<2", "> 35", "≤0.5", ">=90"])
    assert (column.values[-4:].tolist(), column.notes) == ([2, 35, 0.5, 90], "")
    assert read(["<18", "18", ">65"] * 20).kind.content == "category"
