"""What `fit` can see and must say: rows out of step, and no signal."""

import numpy as np
import pandas as pd
import pytest
from imblearn.pipeline import make_pipeline
from imblearn.under_sampling import RandomUnderSampler
from sklearn import config_context
from sklearn.model_selection import GroupKFold, cross_validate

import sk_wbn
from sk_wbn import WBNMLPRegressor
from tests.exporting.test_onnx import assert_exports
from tests.samples import auc, labels

N = 3000
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 2)), columns=["a", "b"])
Y = pd.Series(labels(RNG, 2 * X["a"]))
SHARE = np.sort(RNG.random(N))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def dates(n_days):
    return pd.Timestamp("2018") + pd.to_timedelta((SHARE * n_days).round(), "D")


@pytest.fixture
def brief(quick):
    return quick(early_stopping=False, max_epochs=1)


def test_indexes_in_another_order_are_named(brief, quick):
    rows, weight = X.sort_values("b"), 1 + Y
    for call, name in [
        (lambda: brief.fit(rows, Y), "y"),
        (lambda: brief.fit(rows, Y[rows.index], weight), "sample_weight"),
        (lambda: brief.fit(X + 0.01, Y, X_val=rows, y_val=Y), "y_val"),
        (lambda: brief.partial_fit(rows, Y), "y"),
        (lambda: brief.recalibrate(rows, Y), "y"),
        (lambda: quick(WBNMLPRegressor).fit(rows, X["a"]), "y"),
    ]:
        with pytest.warns(UserWarning) as caught:  # noqa: PT030
            call()
        assert f" and {name} hold the same labels in another order" in str(caught[0].message)
    brief.fit(rows, Y[rows.index]).fit(X[1000:], Y[1000:].reset_index(drop=True))


@pytest.mark.parametrize("n_classes", [2, 4])
def test_scores_that_are_no_better_than_chance(quick, n_classes):
    y = np.random.default_rng(1).integers(3 * n_classes, size=N).clip(max=n_classes - 1)
    with pytest.warns(UserWarning, match="no better than chance"):
        quick().fit(X, y)
    quick().fit(X.assign(a=X["a"] + 0.5 * (y == 0)), y)


def test_the_order_of_customers_does_not_cost_their_trend(quick, tmp_path):
    rows, y = X.assign(signup=dates(2500)), labels(RNG, X["a"] + 6 * SHARE)
    shuffled = RNG.permutation(N)
    quick().fit(rows, y).save(tmp_path / "model")
    model = sk_wbn.load(tmp_path / "model")
    assert auc(model, rows, y) > auc(quick().fit(rows.iloc[shuffled], y[shuffled]), rows, y) - 0.01
    assert_exports(model, rows[::50])
    assert auc(quick(time_feature="signup").fit(rows, y), rows, y) < auc(model, rows, y) - 0.08


def test_groups_past_a_sampler_get_their_remedy(brief):
    model = make_pipeline(RandomUnderSampler(random_state=0), brief)
    options = {"cv": GroupKFold(2), "params": {"groups": X.index // 5}, "error_score": "raise"}
    with config_context(enable_metadata_routing=True):
        with pytest.raises(ValueError, match=r"set_fit_request\(groups=False\)"):
            cross_validate(model, X, Y, **options)
        brief.set_fit_request(groups=False)
        assert cross_validate(model, X, Y, **options)["test_score"].min() > 0.5
