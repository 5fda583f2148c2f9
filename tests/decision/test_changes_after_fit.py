"""A target keeps its meaning through what users do with a fitted model."""

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_array_equal


def test_a_budget_that_changes_after_recalibrating_holds_on_the_recent_rows(quick, overlapping):
    X, y, X_new, _ = overlapping
    X_new = X_new + np.array([1, 0, 0, 0])
    model = quick(operating_point={"flagged": 0.05}).fit(X, y).recalibrate(X_new[:10_000])
    model.set_params(operating_point={"flagged": 0.02})
    assert model.predict(X_new[10_000:]).mean() == pytest.approx(0.02, abs=0.006)


def test_a_warm_start_keeps_the_positive_class(quick, overlapping):
    X, y, X_new, y_new = overlapping
    model = quick(operating_point={"recall": 0.8}, warm_start=True).fit(X, y)
    outbreak = (y_new == 1) | (np.arange(len(y_new)) < 300)
    assert model.fit(X_new[outbreak], y_new[outbreak]).pos_label_ == 1
    assert model.predict(X[y == 1]).mean() == pytest.approx(0.8, abs=0.1)


def test_skops_keeps_a_prior_whose_keys_are_booleans(quick, data):
    X, y = data
    model = quick(prior={False: 0.99, True: 0.01}).fit(X, y == 1)
    stored = skops.io.dumps(model)
    loaded = skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
    assert loaded.prior == model.prior
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))


def test_writing_to_an_attribute_changes_no_probability(quick, data):
    X, y = data
    model = quick(prior="observed").fit(X, y)
    before = model.predict_proba(X)
    model.class_weight_[1] = model.class_count_[1] = 1000
    assert_array_equal(model.predict_proba(X), before)


def test_a_device_that_is_set_after_fit_must_exist(quick, data):
    model = quick().fit(*data)
    with pytest.raises(ValueError, match="device"):
        model.set_params(device="cuda:99")


def test_a_budget_that_ties_defeat_is_warned_of(quick):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"plan": rng.choice(["free", "pro"], 2000)})
    y = rng.random(2000) < np.where(X["plan"] == "pro", 0.2, 0.02)
    with pytest.warns(UserWarning, match="have the same score"):
        quick(operating_point={"flagged": 0.05}).fit(X, y)
