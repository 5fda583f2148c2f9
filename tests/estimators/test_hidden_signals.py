"""New levels, what dates hold, and few telling columns among many."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso
from sklearn.metrics import roc_auc_score

from sk_wbn import WBNMLPClassifier
from tests.samples import auc, labels

N = 4000


def moments(days):
    return pd.Timestamp("2024") + pd.to_timedelta((days * 86_400).round(), "s")


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize(
    ("n_levels", "seed"), [(6, 0), (15, 1), (25, 2), (60, 3), (60, 4), (300, 5)]
)
def test_an_unseen_level_is_a_typical_one_alone_and_in_pairs(quick, n_levels, seed):
    rng = np.random.default_rng(seed)
    store, area, x = *rng.integers(n_levels, size=(2, N)), rng.normal(size=N)
    X = pd.DataFrame({"x": x, "store": [f"s{k}" for k in store], "area": [f"a{k}" for k in area]})
    y = labels(rng, x + rng.normal(size=n_levels)[store] + rng.normal(size=n_levels)[area], 0.1)
    model = quick(prior="observed", random_state=seed).fit(X, y)
    for new in (X.assign(store="new"), X.assign(store="new", area="new")):
        assert 0.05 < model.predict_proba(new)[:, 1].mean() < 0.2


def test_the_gap_between_two_dates_holds_in_a_later_year(quick):
    rng = np.random.default_rng(0)
    paid, age = np.sort(rng.uniform(0, 730, N)), rng.exponential(400, N)
    X = pd.DataFrame({"opened": moments(paid - age), "paid": moments(paid)})
    y = labels(rng, 4 * (age < 40))
    assert auc(quick().fit(X[:2000], y[:2000]), X[2000:], age[2000:] < 40) > 0.98


def test_the_day_of_the_month_counts(quick):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"paid": moments(rng.uniform(0, 365, N))})
    late = X["paid"].dt.day >= 27
    assert auc(quick().fit(X[:2000], labels(rng, 3 * late)[:2000]), X[2000:], late[2000:]) > 0.98


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_wide_short_table_scores_as_with_a_lasso(n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2600, 1000))
    y = labels(rng, 1.1 * X[:, :5].sum(axis=1), 0.1)
    wanted = roc_auc_score(y[600:], Lasso(0.025).fit(X[:600], y[:600]).predict(X[600:]))
    more = np.where((n_classes == 3) & (y == 0) & (X[:, 9] > 1), -1, y)
    model = WBNMLPClassifier(random_state=0).fit(X[:600], more[:600])
    assert roc_auc_score(y[600:], model.predict_proba(X[600:])[:, -1]) > wanted - 0.04
    assert set(model.feature_importances_.argsort()[-6:]) >= {0, 1, 2, 3}


def test_choosing_among_many_columns_does_not_flatter_the_out_of_fold_score(quick):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2600, 1000))
    y = labels(rng, 1.5 * X[:, 0], 0.15)
    model = quick(n_estimators=8).fit(X[:600], y[:600])
    assert (model.net_.module_.hidden[0].input_scale == 0).float().mean() > 0.9
    assert (
        roc_auc_score(y[:600], model.oob_decision_function_[:, 1])
        < auc(model, X[600:], y[600:]) + 0.03
    )
