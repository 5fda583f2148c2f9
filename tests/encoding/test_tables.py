import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sk_wbn._encoding import full_encoder, plain_encoder, raw_encoder
from sk_wbn._rows import Folds, LabelledData
from sk_wbn._table import Schema, Table, as_table


def fit(X, preprocess=True):
    """Return the schema and the encoder, for labels that alternate."""
    X = as_table(X)
    rows = np.arange(X.shape[0])
    table = Table.infer(X, rows) if preprocess else Table(X, Schema(X.shape[1], {}))
    sample = LabelledData(table, rows, rows % 2, np.ones(len(rows)), 2)
    encoder = full_encoder(sample, stream=False) if preprocess else raw_encoder(table)
    encoder.check(sample)
    return table.schema, encoder.learn(sample, Folds.shared(len(rows), 1))[0]


def encode(fitted, X):
    schema, encoder = fitted
    return encoder.encode(Table(as_table(X), schema), slice(None), np.float64)


def column(values, dtype=None):
    return pd.DataFrame({"c": pd.Series(values, dtype=dtype)})


def test_numbers_are_scaled_by_median_and_quartiles_and_clipped_smoothly():
    X = np.array([[-10.0], [0], [10], [20], [1e300]])
    z = np.array([-1, -0.5, 0, 0.5])
    assert_allclose(encode(fit(X), X)[:, 0], [*(z / np.sqrt(1 + z**2 / 9)), 3])


def test_amounts_with_a_long_tail_are_scaled_by_their_logarithm():
    X = np.array([[1.0], [3], [7], [15], [63]])
    z = np.array([-1, -0.5, 0, 0.5, 1.5])
    assert_allclose(encode(fit(X), X)[:, 0], z / np.sqrt(1 + z**2 / 9))
    assert_allclose(encode(fit(X), [[-5.0]]), encode(fit(X), [[0.0]]))


@pytest.mark.parametrize(("scale", "offset"), [(1e-200, 0), (1e200, 0), (1, 1e12)])
def test_scale_and_offset_do_not_matter(scale, offset):
    X = np.arange(9.0)[:, None]
    moved = X * scale + offset
    assert_allclose(encode(fit(moved), moved), encode(fit(X), X), atol=1e-12)


def test_missing_is_the_median_with_an_indicator_if_fit_saw_it():
    seen, unseen = fit([[1.0], [2], [3], [np.nan]]), fit([[1.0], [2], [3]])
    assert encode(seen, [[np.nan], [2]]).tolist() == [[0, 1], [0, 0]]
    assert encode(unseen, [[np.nan]]).tolist() == [[0]]


def test_categories_are_one_hot_and_unseen_ones_a_mixture():
    encoder = fit(column(["b", "b", "b", "a", "a", None, None, "once"]))
    encoded = encode(encoder, column(["b", "a", None, "once", "new"]))
    assert_array_equal(encoded[:3], np.eye(3))
    assert_allclose(encoded[3:], [[3 / 7, 2 / 7, 2 / 7]] * 2, atol=0.05)


@pytest.mark.parametrize(
    ("fitted", "later"), [(7.0, 1e6), (np.nan, 5.0), (np.nan, "text"), ("a", "b")]
)
def test_constant_and_empty_columns_have_no_effect(fitted, later):
    assert not encode(fit(column([fitted] * 4)), column([later])).any()


CONVERSIONS = {
    "strings": lambda X: X.astype({"plan": str}),
    "objects": lambda X: X.astype(object),
    "object array": lambda X: X.to_numpy(),
    "reordered": lambda X: X.assign(plan=X["plan"].cat.reorder_categories(["team", "free", "pro"])),
    "categories": lambda X: X.astype({"city": "category", "age": "category"}),
    "nullable": lambda X: X.convert_dtypes(),
    "arrow": lambda X: X.astype({"plan": str}).convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "seconds": lambda X: X.astype({"since": "datetime64[s]", "wait": "timedelta64[s]"}),
}


@pytest.mark.parametrize("name", CONVERSIONS)
def test_the_dtype_or_library_at_predict_does_not_matter(frame, name):
    X, _ = frame
    X.loc[3, ["since", "wait"]] = pd.NaT
    encoder, converted = fit(X), CONVERSIONS[name](X)
    wanted = encode(encoder, X)
    assert_allclose(encode(encoder, converted), wanted, atol=1e-6)
    for row in range(6):
        assert_allclose(encode(encoder, converted[row : row + 1]), wanted[[row]], atol=1e-6)


def test_polars_fits_as_pandas_does(frame):
    X, _ = frame
    assert_allclose(encode(fit(pl.from_pandas(X)), X), encode(fit(X), X))


@pytest.mark.parametrize("later", [[1, 2], [1.0, 2.0], ["1", "2"], ["01", "002"], ["1.0", "2.0"]])
def test_integer_categories_survive_a_change_of_dtype(later):
    assert_array_equal(encode(fit(column([1, 1, 2, 2], "category")), column(later)), np.eye(2))


@pytest.mark.parametrize(
    "values",
    [
        [True, False, None],
        [Decimal("1.5"), Decimal(2), None],
        [dt.date(2020, 1, 1), dt.date(2021, 6, 1), None],
        [dt.time(1), dt.time(13, 30), None],
        [dt.timedelta(1), dt.timedelta(3), None],
    ],
)
def test_python_values_are_quantities_in_both_libraries(values):
    encoder = fit(column(values, object))
    encoded = encode(encoder, column(values, object))
    assert not encoder[0].categories
    assert encoded[0, 0] != encoded[1, 0]
    assert_allclose(encode(encoder, pl.DataFrame({"c": values})), encoded)


@pytest.mark.parametrize("missing", [None, np.nan, pd.NA, pd.NaT])
def test_a_row_of_nothing_encodes(frame, missing):
    X, _ = frame
    encoder = fit(X)
    wanted = encode(encoder, pl.DataFrame({name: [None] for name in X}))
    assert_array_equal(encode(encoder, pd.DataFrame({name: [missing] for name in X})), wanted)
    assert np.isfinite(wanted).all()


def test_a_repeating_identifier_has_bounded_width():
    schema, encoder = fit(column([f"id-{i}" for i in range(100_000)] * 2))
    assert (len(schema.kinds[0].levels), encoder.width) == (100_000, 2)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("amount", pd.Timestamp(0), "'amount' must hold numbers.*dates"),
        ("since", pd.Timedelta(1), "'since' must hold dates.*durations"),
    ],
)
def test_bad_values_name_their_column(frame, name, value, message):
    X, _ = frame
    with pytest.raises(ValueError, match=message):
        encode(fit(X), X.assign(**{name: value}))


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize(
    ("value", "message"), [(-np.inf, "infinity"), (np.nan, "NaN"), (1e39, "1e.39, too large")]
)
def test_bad_numbers_are_found_at_fit(container, value, message):
    with pytest.raises(ValueError, match=f"Column 1 of X contains {message}"):
        fit(container(np.array([[1, 2], [3, value]])), preprocess=False)


@pytest.mark.parametrize("values", [[["a"], ["b"]], [{"a": 1}, {}], [1j, 2j]])
def test_compound_values_are_refused(values):
    with pytest.raises(TypeError, match="Column 'c' holds a"):
        fit(column(values))


def test_a_narrow_sparse_matrix_is_the_same_numbers_dense():
    X = sparse.random(30, 8, density=0.3, format="csc", random_state=0) * 100
    wanted = encode(fit(X.toarray()), X.toarray())
    assert_allclose(encode(fit(X), X), wanted)
    assert_allclose(encode(fit(X), X.toarray()), wanted)
    assert_allclose(encode(fit(X.toarray()), X), wanted)


def test_the_plain_encoding_keeps_a_sparse_matrix_sparse():
    X = as_table(sparse.random(30, 8, density=0.3, format="csc", random_state=0) * 100)
    table = Table.infer(X, np.arange(30))
    fitted = table.schema, plain_encoder(table)
    encoded = encode(fitted, X)
    assert encoded.nnz == X.nnz
    assert_allclose(encoded.toarray().max(axis=0), 1 / np.sqrt(1 + 1 / 9))
    assert_allclose(encode(fitted, X.toarray()).toarray(), encoded.toarray())


def test_masked_values_are_missing():
    X = np.ma.masked_equal([[1], [2], [3], [-999]], -999)
    assert_array_equal(encode(fit(X), X)[-1], [0, 1])


def test_a_period_is_its_first_day():
    days = pd.DataFrame({"c": pd.date_range("2020", periods=9, freq="MS")})
    assert_allclose(
        encode(fit(days), days.assign(c=days["c"].dt.to_period("M"))), encode(fit(days), days)
    )
