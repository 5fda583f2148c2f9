"""Large categories, sharp thresholds, sparse input and extreme imbalance, end to end."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, balanced_accuracy_score, roc_auc_score

from sk_wbn import WBNMLPClassifier, WBNMLPClassifierCV
from sk_wbn._table import Table
from tests.samples import auc

N = 6000


@pytest.fixture(scope="module")
def merchants():
    """One in seven of 400 merchants is risky. The first half of the rows is for training."""
    rng = np.random.default_rng(0)
    merchant = rng.integers(400, size=2 * N)
    y = rng.random(2 * N) < np.where(merchant % 7 == 0, 0.6, 0.02)
    X = pd.DataFrame({"x": rng.normal(size=2 * N), "merchant": [f"m{m}" for m in merchant]})
    return X[:N], y[:N], X[N:], y[N:]


def stream(model, X, y, passes=1):
    for start in list(range(0, len(y), 500)) * passes:
        model.partial_fit(X[start : start + 500], y[start : start + 500], classes=[False, True])
    return model


@pytest.mark.parametrize(
    "train",
    [
        lambda make, X, y: make().fit(X, y),
        lambda make, X, y: make(early_stopping=False).fit(X, y),
        lambda make, X, y: make().fit(X[:5000], y[:5000], X_val=X[5000:], y_val=y[5000:]),
        lambda make, X, y: make(warm_start=True).fit(X[:300], y[:300]).fit(X, y),
        lambda make, X, y: make(WBNMLPClassifierCV, betas=2).fit(X, y),
        lambda make, X, y: stream(make(), X, y),
        lambda make, X, y: stream(make().partial_fit(X[:9], y[:9], [False, True]), X, y),
        lambda make, X, y: stream(make().fit(X[:500], y[:500]), X, y),
    ],
    ids=["fit", "no folds", "X_val", "warm", "CV", "stream", "tiny first chunk", "fit, stream"],
)
def test_every_level_of_a_large_category_counts(merchants, quick, train):
    assert auc(train(quick, *merchants[:2]), *merchants[2:]) > 0.84  # The best is about 0.88.


def test_a_large_category_tells_many_classes_apart(quick):
    level = np.random.default_rng(0).integers(300, size=N)
    X, y = level[:, None], level % 30
    model = quick(hidden_layer_sizes=32, categorical_features=[0]).fit(X[:4000], y[:4000])
    assert model.score(X[4000:], y[4000:]) > 0.95


def test_rows_of_little_weight_give_little_evidence(merchants, quick):
    X, y, *test = merchants
    false = np.arange(N) % 2 == 0
    labels = np.where(false, X["merchant"].str[1:].astype(int) % 7 == 1, y)
    assert auc(quick().fit(X, labels, np.where(false, 1e-3, 1)), *test) > 0.82
    assert auc(quick().fit(X, labels), *test) < 0.78


@pytest.mark.parametrize("n_levels", [200, 1500])
def test_random_identifiers_change_no_score(overlapping, quick, n_levels):
    X, y, X_test, y_test = overlapping
    ids = np.random.default_rng(1).integers(n_levels, size=len(y) + len(y_test))
    X_ids, X_test_ids = np.split(np.column_stack([np.vstack([X, X_test]), ids]), [len(y)])
    plain, model = quick().fit(X, y), quick(categorical_features=[4]).fit(X_ids, y)
    wanted = auc(plain, X_test, y_test)
    assert auc(model, X_test_ids, y_test) == pytest.approx(wanted, abs=0.01)
    out_of_fold = [roc_auc_score(y, m.oob_decision_function_[:, 1]) for m in (plain, model)]
    assert_allclose(*out_of_fold, atol=0.015)
    streamed = stream(quick(categorical_features=[4]), X_ids, y == 1, passes=3)
    assert auc(streamed, X_test_ids, y_test) == pytest.approx(wanted, abs=0.02)


def test_a_pair_of_large_categories_counts(quick):
    rng = np.random.default_rng(0)
    X = rng.integers(25, size=(N, 2))
    y = (rng.random((25, 25)) < 0.1)[*X.T]
    model = quick(categorical_features=[0, 1]).fit(X[:4000], y[:4000])
    assert auc(model, X[4000:], y[4000:]) > 0.98


@pytest.mark.parametrize(
    ("features", "container"),
    [
        (["code"], pd.DataFrame),
        (pd.Index(["code"]), pl.from_pandas),
        ([1], np.asarray),
        (np.array([False, True]), pd.DataFrame),
        ((1,), sparse.csr_array),
    ],
)
def test_categorical_features_are_read_as_a_categorical_dtype_is(data, quick, features, container):
    X, y = pd.DataFrame({"x": data[0][:, 0], "code": np.arange(300) % 25}), data[1]
    wanted = quick(early_stopping=False).fit(X.astype({"code": "category"}), y).predict_proba(X)
    model = quick(early_stopping=False, categorical_features=features).fit(container(X), y)
    assert_allclose(model.predict_proba(container(X)), wanted, atol=1e-6)


def test_a_sharp_threshold_is_found(quick):
    X = np.random.default_rng(0).lognormal(0, 2, size=(2 * N, 3))
    y = (X[:, 0] > 40) & (X[:, 0] < 150) | (X[:, 1] < 0.02)
    model = quick().fit(X[:N], y[:N])
    assert average_precision_score(y[N:], model.decision_function(X[N:])) > 0.97


def test_narrow_sparse_input_gives_the_dense_model(data, quick):
    X, y = data[0].clip(min=0), data[1]
    wanted = quick().fit(X, y).predict_proba(X)
    assert_allclose(quick().fit(sparse.csr_array(X), y).predict_proba(X), wanted, atol=1e-6)


@pytest.mark.parametrize("how", ["fit", "stream", "as it is"])
def test_wide_sparse_input_matches_logistic_regression(quick, how):
    rng = np.random.default_rng(0)
    X = sparse.random_array((2 * N, 3000), density=0.003, format="csr", random_state=rng)
    X.data = np.ones_like(X.data)
    y = X[:, :40].sum(axis=1) + 0.2 * rng.normal(size=2 * N) > 0.7
    wanted = auc(LogisticRegression(class_weight="balanced").fit(X[:N], y[:N]), X[N:], y[N:])
    model = quick(preprocess=how != "as it is")
    model = stream(model, X[:N], y[:N]) if how == "stream" else model.fit(X[:N], y[:N])
    assert auc(model, X[N:], y[N:]) > wanted - (0.03 if how == "as it is" else 0.01)
    rows = X[:50]
    assert_allclose(model.predict_proba(rows.toarray()), model.predict_proba(rows), atol=1e-5)


def shifted(n_rare, n_common, seed):
    y = np.repeat([1, 0], [n_rare, n_common])
    X = np.random.default_rng(seed).normal(size=(len(y), 10))
    X[:, :3] += 1.7 * y[:, None]
    return X, y


def test_more_common_rows_do_no_harm():
    (X, y), test = shifted(15, 150_000, 0), shifted(500, 5000, 1)
    model = WBNMLPClassifier((32, 16), n_estimators=5, random_state=0)
    few, many = (auc(model.fit(X[:n], y[:n]), *test) for n in (515, None))
    assert many > few - 0.005


def test_one_rare_row_gives_a_direction_and_a_usable_threshold():
    (X, y), (X_test, y_test) = shifted(1, 300, 0), shifted(500, 5000, 1)
    model = WBNMLPClassifier(random_state=0).fit(X, y)
    logistic = LogisticRegression(class_weight="balanced").fit(X, y)
    assert auc(model, X_test, y_test) > auc(logistic, X_test, y_test) - 0.08
    ours, theirs = (balanced_accuracy_score(y_test, m.predict(X_test)) for m in (model, logistic))
    assert ours > theirs


def test_the_intercept_supplies_what_the_power_leaves_out(data, quick):
    X, y = data
    frozen = {"early_stopping": False, "learning_rate": 1e-30}
    mild = quick(class_weight={1: 9}, weight_power=0.5, **frozen).fit(X, y)
    full = quick(class_weight={1: 3}, weight_power=1, **frozen).fit(X, y)
    first = [model.net_.module_.hidden[0].running_mean for model in (mild, full)]
    assert_allclose(*first, atol=1e-6)
    network = np.diff(
        np.log(
            mild.net_.predict_proba(
                mild._fitted.ensemble.encoder.encode(Table(X, mild._fitted.schema), slice(None))
            )
        )
    )
    assert_allclose(mild.decision_function(X), network[:, 0] + np.log(3), atol=1e-4)


@pytest.mark.parametrize("power", [0, 0.5, 1])
@pytest.mark.parametrize("correct_intercept", [True, False])
def test_any_power_gives_the_same_decisions(overlapping, quick, power, correct_intercept):
    X, y, X_test, y_test = overlapping
    model = quick(weight_power=power, correct_intercept=correct_intercept).fit(X, y)
    predicted = model.predict(X_test)
    assert_allclose([np.mean(predicted[y_test == k] == k) for k in (0, 1)], 0.841, atol=0.07)
    assert_array_equal(model.class_weight_, len(y) / np.bincount(y))


def test_a_stream_after_a_fit_keeps_its_operating_point(overlapping, quick):
    X, y, X_more, y_more = overlapping
    model = quick().fit(X, y).partial_fit(X_more[:8000], y_more[:8000])
    rare = model.predict_proba(X)[:, 1]
    assert np.average(rare, weights=model.class_weight_[y]) == pytest.approx(0.5, abs=0.07)


def test_changing_the_power_does_not_move_a_fitted_model(data, quick):
    X, y = data
    model = quick().fit(X, y)
    before = model.decision_function(X)
    model.set_params(weight_power=1, learning_rate=1e-30).partial_fit(X[:1], y[:1])
    assert_allclose(model.decision_function(X), before, atol=1e-5)


@pytest.mark.parametrize(
    "frame",
    [
        lambda ids: pl.DataFrame({"id": ids}),
        lambda ids: pd.DataFrame({"id": pd.array(ids, "Int64")}),
        lambda ids: np.array(ids, dtype=object)[:, None],
    ],
)
def test_long_codes_stay_exact_beside_a_missing_one(quick, frame):
    ids, y = [2**60 + i % 30 for i in range(300)], np.arange(300) % 30 < 5
    model = quick(categorical_features=[0], early_stopping=False).fit(frame(ids), y)
    wanted = model.predict_proba(frame(ids))
    assert len(np.unique(wanted[:, 0].round(9))) > 1
    assert_allclose(model.predict_proba(frame([*ids, None]))[:-1], wanted)


def test_a_stream_of_one_category_learns_from_tiny_chunks(quick):
    X = np.random.default_rng(0).integers(60, size=(400, 1))
    model, y = quick(categorical_features=[0]), X[:, 0] % 3 == 0
    for start in range(0, 400, 2):
        model.partial_fit(X[start : start + 2], y[start : start + 2], [False, True])
    assert auc(model, X, y) > 0.98


def test_sparse_columns_that_were_empty_have_no_effect(quick):
    X = sparse.random_array((300, 700), density=0.02, random_state=0)
    zeros, ones = (sparse.hstack([X, np.full((300, 50), value)]) for value in (0.0, 1.0))
    model = quick(early_stopping=False).fit(zeros, np.arange(300) % 5 == 0)
    assert_allclose(model.predict_proba(ones), model.predict_proba(zeros), atol=1e-6)
