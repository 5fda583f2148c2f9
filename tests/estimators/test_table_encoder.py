"""`TableEncoder`: scikit-learn's contract, cross-fitting, and the outputs' names."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
import skops.io
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.utils import estimator_checks

from sk_wbn import ColumnWarning, TableEncoder, compare_resamplers
from tests.persistence import tables
from tests.samples import labels, orders

N = 3000


@estimator_checks.parametrize_with_checks([TableEncoder()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_get_feature_names_out_error,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_set_output_transform_polars,
        estimator_checks.check_global_output_transform_pandas,
    ],
)
def test_the_checks_of_names_and_frames(check):
    check("TableEncoder", TableEncoder())


def random_words(rng):
    return [" ".join(f"w{k}" for k in row) for row in rng.integers(4000, size=(N, 6))]


NOISE = {
    "identifiers": lambda rng: pd.DataFrame(rng.integers(N // 3, size=(N, 2)).astype(str)) + "a",
    "words": lambda rng: pd.DataFrame({"text": random_words(rng)}),
    "vectors": lambda rng: pd.DataFrame({"vector": list(rng.normal(size=(N, 400)))}),
    "sparse": lambda rng: sparse.random(N, 20_000, 3e-4, "csr", random_state=0, data_rvs=np.ones),
}


def largest_lead(outputs, y):
    """Return how far the best output's AUC for a class lies from a half, in standard errors."""
    leads = []
    for k in range(1, min(y.max() + 1, 4)):
        error = np.sqrt((1 / (y == k).sum() + 1 / (y != k).sum()) / 12)
        leads += [abs(roc_auc_score(y == k, values) - 0.5) / error for values in outputs.T]
    return max(leads)


@pytest.mark.parametrize("n_classes", [2, 20])
@pytest.mark.parametrize("kind", NOISE)
def test_noise_gives_fit_transform_no_output_that_predicts_the_label(kind, n_classes):
    rng = np.random.default_rng(0)
    X, y = NOISE[kind](rng), rng.integers(n_classes, size=N)
    encoder = TableEncoder(categorical_features=[0, 1] if kind == "identifiers" else None)
    assert largest_lead(encoder.set_params(random_state=0).fit_transform(X, y), y) < 4
    assert largest_lead(encoder.transform(X), y) > 5  # Which is why it is cross-fitted.


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize("tie", ["groups", "copies"])
def test_a_row_learns_nothing_from_its_group_or_its_copies(tie):
    rng = np.random.default_rng(0)
    group = np.arange(N) // 3
    X = pd.DataFrame({"customer": [f"c{k}" for k in group], "x": rng.normal(size=N)[group]})
    y = (rng.random(N) < 0.3)[group].astype(int)
    groups = group if tie == "groups" else None
    if tie == "groups":
        X["x"] = rng.normal(size=N)
    outputs = TableEncoder(random_state=0).fit_transform(X, y, groups=groups)
    assert largest_lead(outputs[::3], y[::3]) < 3


@pytest.fixture(scope="module")
def fitted():
    X, score = orders(2 * N)
    y = np.where(labels(np.random.default_rng(0), score), "fraud", "ok")
    X["age"] = np.random.default_rng(0).choice(["<18", "18, or [more]", None], len(X))
    encoder = TableEncoder(random_state=0).set_output(transform="pandas")
    return encoder, encoder.fit_transform(X[:N], y[:N]), X, y


def test_the_outputs_have_readable_names_that_lead_to_their_columns(fitted):
    encoder, outputs, X, _ = fitted
    assert {
        "price", "shop_log_count", "shop_log_odds_ok", "shop_and_product_log_odds_ok",
        "review_length", "review_score_ok", "opened_minus_paid",
        "paid_week_sin", "paid_day_of_month", "age_under_18", "age_18_or_more_", "age_missing",
    } <= set(outputs)  # fmt: skip
    assert not any(re.search(r'[<,:"\[\]{}]|_bin', name) for name in outputs)
    for column in X:
        assert encoder.columns_[column]["outputs"] == [name for name in outputs if column in name]
    assert_array_equal(outputs["age_under_18"], X["age"][:N] == "<18")
    assert outputs["price"].corr(X["price"][:N], "spearman") == pytest.approx(1)
    gap = (X["opened"] - X["paid"])[:N].dt.days
    assert outputs["opened_minus_paid"].corr(gap, "spearman") == pytest.approx(1)
    assert outputs["review_score_ok"][X["review"][:N].str.contains("refund")].mean() < -0.1


@pytest.mark.parametrize("table", [tables.payments, tables.orders, tables.tickets, tables.wide])
@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
def test_every_output_has_a_name_of_its_own_and_a_column(table):
    X, y = table()
    encoder = TableEncoder(random_state=0)
    outputs, names = encoder.fit_transform(X, y), encoder.get_feature_names_out()
    assert outputs.shape == encoder.transform(X).shape == (len(y), len(set(names)))
    assert np.isfinite(outputs).all()
    columns = encoder.columns_
    assert {name for column in columns for name in columns[column]["outputs"]} == set(names)
    assert encoder.transform(X[:0]).shape == (0, len(names))


def test_a_name_that_is_taken_gets_an_underscore_and_a_constant_no_output():
    X = pd.DataFrame({"a_b": range(40), "a": ["b", "c"] * 20, "constant": 1.0})
    encoder = TableEncoder().fit(X, [0, 0, 1, 0] * 10)
    assert encoder.get_feature_names_out().tolist() == ["a_b", "a_b_", "a_c"]


def test_boosting_gains_from_it_and_smote_runs_on_a_raw_frame(fitted):
    encoder, outputs, X, y = fitted
    boosting = HistGradientBoostingClassifier(max_iter=30, random_state=0)
    plain = X[["shop", "price", "noise"]]

    def auc(model, X, X_test):
        return roc_auc_score(y[N:], model.fit(X, y[:N]).decision_function(X_test))

    assert auc(boosting, outputs, encoder.transform(X[N:])) > 0.93
    assert auc(boosting, plain[:N], plain[N:]) < 0.8
    steps = TableEncoder(random_state=0), SMOTE(random_state=0), LogisticRegression(max_iter=500)
    assert auc(make_pipeline(*steps), X[:N], X[N:]) > 0.9


def test_it_encodes_for_a_regressor_and_takes_names_and_routed_groups():
    X, score = orders(1500)
    model = make_pipeline(TableEncoder(random_state=0), Ridge())
    with config_context(enable_metadata_routing=True):
        groups = {"groups": np.arange(len(X)) // 2}
        assert cross_val_score(model, X, score, cv=GroupKFold(2), params=groups).min() > 0.4
    frame = pl.from_pandas(X.assign(label=score > 3))
    by_name = TableEncoder(random_state=0).fit(frame, "label")
    assert_allclose(by_name.transform(frame), TableEncoder().fit(X, score > 3).transform(X))


def test_it_is_stored_without_a_private_name(fitted):
    encoder, _, X, _ = fitted
    pickled, dumped = pickle.dumps(encoder), skops.io.dumps(encoder)
    assert b"sk_wbn._" not in pickled
    trusted = skops.io.get_untrusted_types(data=dumped)
    for twin in (pickle.loads(pickled), skops.io.loads(dumped, trusted=trusted)):
        pd.testing.assert_frame_equal(twin.transform(X[N:]), encoder.transform(X[N:]))


def test_peers_catch_up_when_they_get_the_same_inputs(fitted):
    *_, X, y = fitted
    others = ["WBNMLPClassifier", "MLP", "SMOTE", "BorderlineSMOTE", "ADASYN", "SMOTEENN"]
    methods = dict.fromkeys([*others, "RandomOverSampler", "RandomUnderSampler"])
    methods["logistic"] = LogisticRegression(max_iter=500)
    plain, same = (
        compare_resamplers(X[:N], y[:N], estimators=methods, cv=2, random_state=0, **option)
        for option in ({}, {"same_inputs": True})
    )
    for method in ("HistGradientBoosting", "logistic"):
        before, after = (r.scores[method]["average precision"].mean() for r in (plain, same))
        assert after > before + 0.15
    assert "only ours reads" in repr(plain)
    assert "only ours reads" not in repr(same)


def test_odd_names_and_infinite_codes_pass_and_a_warning_points_at_the_caller():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "plan: type": rng.choice(["<basic>", "pro"], 900),
            "age, [y]": np.append(rng.integers(40, size=890), [np.inf] * 10),
            "fee": [f"{i}.5" if i else "pending" for i in range(900)],
        }
    )
    with pytest.warns(ColumnWarning, match="pending") as heard:
        names = TableEncoder().fit(X, rng.integers(2, size=900)).get_feature_names_out()
    assert [warning.filename for warning in heard] == [__file__]
    assert sorted(names) == ["age_y_", "fee", "fee_missing", "plan_type_basic>", "plan_type_pro"]
