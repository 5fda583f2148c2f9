"""A warm start keeps what was learned of categories and text, and learns their new levels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import sk_wbn
from sk_wbn._network import with_new_levels
from tests.exporting.test_onnx import assert_exports
from tests.samples import auc, labels, orders, sample_of


def test_a_few_new_rows_forget_nothing(quick):
    X, score = orders(6000)
    rng = np.random.default_rng(0)
    city = rng.integers(300, size=6000)
    X["city"], y = [f"c{k}" for k in city], labels(rng, score + 4 * rng.normal(size=300)[city])
    model = quick(warm_start=True).fit(X[:4000], y[:4000])
    before = auc(model, X[4500:], y[4500:])
    assert auc(model.fit(X[4000:4500], y[4000:4500]), X[4500:], y[4500:]) > before - 0.02


@pytest.mark.parametrize("again", [slice(2000), slice(3000), slice(1500, 2300), slice(1500, 4000)])
def test_rows_that_come_again_do_not_see_their_own_labels(quick, again):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"x": rng.normal(size=4000), "id": pd.Categorical(rng.integers(1000, size=4000))}
    )
    y = labels(rng, X["x"])
    model = quick(warm_start=True).fit(X[:2000], y[:2000]).fit(X[again], y[again])
    found = roc_auc_score(y[again], model.oob_decision_function_[:, 1])
    assert found < roc_auc_score(y[again], X["x"][again]) + 0.02


@pytest.fixture
def channels():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=3000), "plan": rng.choice(["a", "b"], 3000)})
    X["channel"], X["unit"] = rng.choice(["shop", "web"], 3000), "kg"
    X.loc[1000:, "channel"] = rng.choice(["shop", "web", "wallet", "kiosk"], 2000)
    X.loc[1000:, "unit"] = rng.choice(["kg", "lb"], 2000)
    X["shop"] = [f"s{k}" for k in rng.integers(50, size=3000)]
    return X, labels(rng, X["x"] + 4 * (X["channel"] == "wallet") + 3 * (X["unit"] == "lb"), 0.25)


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize(
    "params", [{}, {"hidden_layer_sizes": ()}, {"optimizer": "sgd", "learn_input_scale": False}]
)
@pytest.mark.parametrize("stream", [False, True])
def test_a_small_category_learns_its_new_levels(quick, channels, tmp_path, params, stream):
    X, y = channels
    model = quick(warm_start=True, **params).fit(X[:1000], y[:1000])
    for _ in range(10 if stream else 1):
        (model.partial_fit if stream else model.fit)(X[1000:2000], y[1000:2000])
    cold = quick(**params).fit(X[1000:2000], y[1000:2000])
    assert auc(model, X[2000:], y[2000:]) > auc(cold, X[2000:], y[2000:]) - 0.02
    model.save(tmp_path / "model")
    assert_exports(sk_wbn.load(tmp_path / "model"), X[::30])


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
def test_new_inputs_leave_the_old_predictions_as_they_are(quick, channels):
    X, y = channels
    model = quick().fit(X[:1000], y[:1000])
    old, sample = model._fitted.ensemble, sample_of(X, y)
    table = sample.table.extend(
        sk_wbn._table.as_table(X), sample.index, model._fitted.schema, stream=False
    )
    grown, positions = with_new_levels(old, replace(sample, table=table))
    background = model._fitted.background.widened(positions, grown)
    assert background.typical.sum() == pytest.approx(
        model._fitted.background.typical.sum(), abs=1e-4
    )
    assert grown.encoder.width == old.encoder.width + 4
    assert_allclose(*(m.mean_logits(sample.table)[:, :1000] for m in (old, grown)), atol=1e-9)


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
def test_a_small_batch_takes_short_steps_and_still_learns_a_new_level(quick, channels):
    X, y = channels[0][["x", "channel"]], channels[1]
    old = np.flatnonzero(X["channel"].isin(["shop", "web"]))
    model = quick(warm_start=True, n_iter_no_change=8).fit(X.iloc[old], y[old])
    before = auc(model, X[2000:], y[2000:])
    for rows in (slice(1000, 1300), slice(1300, 1600)):
        assert model.fit(X[rows], y[rows]).net_.step_factor_ <= 300 / len(old)
    assert auc(model, X[2000:], y[2000:]) > before + 0.1


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
def test_short_chunks_learn_a_new_level_and_keep_the_importances(quick, channels):
    X, y = channels[0][["x", "channel"]], channels[1]
    model = quick().fit(X[:1000], y[:1000])
    before = model.feature_importances_
    model.partial_fit(X[:12].assign(channel="wallet"), np.ones(12, int))
    assert_allclose(model.feature_importances_, before, atol=0.1)
    for start in range(1000, 2500, 12):
        model.partial_fit(X[start : start + 12], y[start : start + 12])
    risk = [model.predict_proba(X[:99].assign(channel=c))[:, 1].mean() for c in ("kiosk", "wallet")]
    assert risk[1] > risk[0] + 0.2
