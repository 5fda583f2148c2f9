import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score
from skorch.callbacks import EarlyStopping

from sk_wbn import compute_class_weights


@pytest.mark.parametrize(("size", "n_rows"), [(1, 400), (20, 2000), (500, 4000)])
def test_a_stream_learns_the_rare_class_at_any_chunk_size(overlapping, quick, size, n_rows):
    X, y, X_test, y_test = overlapping
    model = quick()
    for start in range(0, n_rows, size):
        model.partial_fit(X[start : start + size], y[start : start + size], classes=[0, 1])
    assert_array_equal(model.class_count_, np.bincount(y[:n_rows]))
    assert_allclose(model.class_weight_, compute_class_weights(y[:n_rows]))
    assert model.n_iter_ == n_rows // size
    rare = model.predict_proba(X_test)[:, 1]
    assert roc_auc_score(y_test, rare) > 0.8
    # The weights imply one half; without them this would be about a tenth.
    assert np.average(rare, weights=model.class_weight_[y_test]) == pytest.approx(0.5, abs=0.15)


def test_counts_given_up_front_fix_the_weights(data, quick):
    X, y = data
    model = quick().partial_fit(X, y, [0, 1], class_counts={0: 990, 1: 10}).partial_fit(X, y)
    assert_allclose(model.class_weight_, [1000 / 990, 100])


@pytest.mark.parametrize("prior", ["weighted", "observed", [1, 1, 1]])
def test_a_class_not_yet_seen_still_gets_a_probability(data, quick, prior):
    proba = quick(prior=prior).partial_fit(*data, classes=[0, 1, 2]).predict_proba(data[0])
    assert_allclose(proba.sum(1), 1)
    assert proba.shape == (300, 3)


def test_a_column_constant_in_the_first_chunk_can_matter_later(quick):
    model = quick().partial_fit(pd.DataFrame({"x": [0.0]}), ["a"], classes=["a", "b"])
    X, y = pd.DataFrame({"x": [0.0, 1.0] * 20}), ["a", "b"] * 20
    for _ in range(20):
        model.partial_fit(X, y)
    assert model.score(X, y) == 1


def test_a_stream_can_follow_a_fit(data, quick):
    X, y = data
    model = quick(callbacks=[EarlyStopping()]).fit(X, y)
    before, epochs = model.decision_function(X), model.n_iter_
    model.partial_fit(X, y)
    assert model.n_iter_ == epochs + 1
    assert 0.9 < np.corrcoef(before, model.decision_function(X))[0, 1] < 1


def test_a_warm_start_continues_the_weights_and_the_optimizer(data, quick):
    model = quick(early_stopping=False, warm_start=True).fit(*data).fit(*data)
    losses = model.net_.history[:, "train_loss"]
    assert len(losses) == 6
    assert losses[3] < losses[1]
    assert all(state["step"] == 6 * 3 for state in model.net_.optimizer_.state.values())


def test_mistakes_in_continuing_are_explained(data, quick):
    X, y = data
    with pytest.raises(ValueError, match="classes must be passed on the first call"):
        quick().partial_fit(X, y)
    model = quick(warm_start=True).fit(X, y)
    with pytest.raises(ValueError, match="label 2, which is not among the classes"):
        model.partial_fit(X, y + 1)
    with pytest.raises(ValueError, match="differs from the earlier"):
        model.partial_fit(X, y, classes=[0, 1, 2])
    with pytest.raises(ValueError, match=r"y lacks \[1\]"):
        model.fit(X, 0 * y)
    with pytest.raises(ValueError, match=r"from \(16, 8\) to \(4,\)"):
        model.set_params(hidden_layer_sizes=4).fit(X, y)


def test_value_counts_are_read_by_label(data, quick):
    X, y = data[0], pd.Series(1 - data[1])
    model = quick().partial_fit(X, y, {0, 1}, class_counts=y.value_counts())
    assert model.class_count_.tolist() == [30, 270]


def test_a_column_empty_in_the_first_chunk_may_hold_numbers_later(frame, quick):
    X, y = frame
    model = quick().partial_fit(X.assign(blank=None), y, ["churn", "stay"])
    assert model.partial_fit(X.assign(blank=2.5), y).n_iter_ == 2
