import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.ensemble import VotingClassifier
from sklearn.pipeline import make_pipeline

import sk_wbn
from sk_wbn import ColumnWarning

pytestmark = pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")


@pytest.fixture
def clean(frame):
    return frame[0].drop(columns=["constant", "blank"]), frame[1]


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "options",
    [{}, {"na_rep": "?"}, {"decimal": ","}, {"date_format": "%d %b %Y %H:%M", "na_rep": "#N/A"}],
)
def test_a_trip_through_a_csv_file_changes_nothing(clean, quick, library, options):
    X, y = clean
    back = library.read_csv(io.StringIO(X.to_csv(index=False, **options)))
    wanted = quick(early_stopping=False).fit(X, y)
    assert_allclose(wanted.predict_proba(back), wanted.predict_proba(X), atol=1e-9)
    refitted = quick(early_stopping=False).fit(back, y)
    assert_allclose(refitted.predict_proba(X), refitted.predict_proba(back), atol=1e-9)
    assert refitted.columns_.to_frame()["kind"].equals(wanted.columns_.to_frame()["kind"])


def test_columns_shows_how_each_was_read_and_is_stored(clean, quick, tmp_path):
    X, y = clean
    X = X.assign(amount=X["amount"].map("{:.2f} €".format).str.replace(".", ","))
    quick(early_stopping=False).fit(X.rename(columns={"age": "<b>"}), y).save(tmp_path / "m")
    columns = sk_wbn.load(tmp_path / "m").columns_
    assert columns["amount"] == {
        "kind": "number", "reason": "its text spells numbers", "format": "text, decimal comma",
        "levels": None, "missing": 0,
    }  # fmt: skip
    assert columns["plan"]["levels"] == ["free", "pro", "team"]
    assert_allclose([columns[name]["missing"] for name in columns], X.isna().mean())
    assert "3: 'free', 'pro', 'team'" in repr(columns)
    assert "&lt;b&gt;" in columns._repr_html_()


@pytest.mark.parametrize(
    "wrap", [lambda model: model, make_pipeline, lambda model: VotingClassifier([("ours", model)])]
)
def test_a_fit_gives_one_warning_that_points_at_the_caller(frame, quick, wrap):
    X, y = frame
    stray = [f"{i}.5" if i else "pending" for i in X.index]
    with warnings.catch_warnings(record=True, action="always") as caught:
        wrap(quick(early_stopping=False)).fit(X.assign(fee=stray, rate=stray), y)
    (warning,) = caught
    assert (warning.category, warning.filename) == (ColumnWarning, __file__)
    assert "Columns 'fee', 'rate', each" in str(warning.message)


def test_codes_in_place_of_levels_warn_at_prediction(clean, quick):
    X, y = clean
    model = quick(early_stopping=False).fit(X, y)
    with pytest.warns(ColumnWarning, match="'plan'.*such as '0'.*such as 'free'"):
        model.predict(X.assign(plan=X["plan"].cat.codes))


def test_a_stream_refuses_text_in_a_column_that_began_empty_unless_it_is_declared(clean, quick):
    X, y = clean
    model = quick().partial_fit(X.assign(city=None), y, classes=np.unique(y))
    with pytest.raises(ValueError, match=r"'city' must hold numbers.*column_types"):
        model.partial_fit(X, y)
    model = quick(column_types={"city": "category"})
    model.partial_fit(X.assign(city=None), y, classes=np.unique(y)).partial_fit(X, y)
    assert set(model.columns_["city"]["levels"]) == {"Oslo", "Lima", None}


@pytest.mark.parametrize("container", [np.array, sparse.csr_array, pd.DataFrame])
def test_infinity_is_the_columns_extreme(overlapping, quick, container):
    X, y = overlapping[0][:1000].copy(), overlapping[1][:1000]
    X[X[:, 0] > 2.5, 0] = np.inf
    rows = np.zeros((5, 4))
    rows[:, 0] = [-np.inf, -1e30, 0, 1e30, np.inf]
    risk = quick().fit(container(X), y).predict_proba(container(rows))[:, 1]
    assert_allclose(risk[[0, 4]], risk[[1, 3]])
    assert risk[4] > 0.5 > risk[2]


@pytest.mark.parametrize(
    "convert", [pa.RecordBatch.from_pandas, lambda X: X.astype(pd.SparseDtype(float, 0))]
)
def test_other_containers_are_the_same_table(data, quick, convert, monkeypatch):
    X, y = pd.DataFrame(data[0].clip(min=0)).add_prefix("x"), data[1]
    wanted = quick(early_stopping=False).fit(X, y).predict_proba(X)
    monkeypatch.setattr("sk_wbn._table._frames._measure", None)  # No cell is read by itself.
    model = quick(early_stopping=False).fit(convert(X), y)
    assert_array_equal(model.predict_proba(convert(X)), wanted)


def test_a_row_alone_finds_the_levels_that_it_does_in_a_batch(quick):
    levels = {
        "text": ["a", "b", None],
        "whole": [2**60, 2**60 + 1, 3],
        "single": np.float32([0.1, 0.2, np.nan]),
        "flag": [True, False, None],
        "day": pd.to_datetime(["2024-01-01", "2024-01-02", None]),
    }
    X = pd.concat([pd.DataFrame(levels).astype("category")] * 10)
    model = quick(early_stopping=False).fit(X, [0, 1, 0] * 10)
    assert_allclose(model.predict_proba(X[:3]), model.predict_proba(X)[:3])


@pytest.mark.parametrize(
    "empty",
    [
        lambda X: X[:0],
        lambda X: pd.DataFrame(columns=X.columns),
        lambda X: pa.table(X[:0]),
        lambda X: [],
    ],
)
def test_an_empty_batch_gets_an_empty_answer(clean, quick, empty):
    X, y = clean
    model = quick(early_stopping=False).fit(X, y)
    assert (model.predict(empty(X)).shape, model.predict_proba(empty(X)).shape) == ((0,), (0, 2))
    assert model.explain(empty(X)).to_frame().shape == (0, X.shape[1])
    with pytest.raises(ValueError, match="city"):
        model.predict(X[:0].drop(columns="city"))
    with pytest.raises(ValueError, match=r"needs a row|Expected 2D"):
        model.fit(empty(X), y[:0])


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, list])
def test_an_empty_matrix_gets_an_empty_answer(data, quick, convert):
    model = quick(early_stopping=False).fit(*data)
    assert model.decision_function(convert(data[0][:0])).shape == (0,)
