import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, recall_score

import sk_wbn
from sk_wbn import WBNMLPClassifier
from tests.exporting.test_onnx import assert_exports

RNG = np.random.default_rng(0)
X = RNG.normal(size=(33_000, 3))
PAST, RECENT, FUTURE = slice(3000), slice(3000, 13_000), slice(13_000, None)
# After training, the rare class becomes rarer and harder to tell.
SLOPE, BASE = np.where(np.arange(len(X)) < 3000, [[3], [-3.5]], [[1.2], [-3.8]])
Y = (RNG.logistic(size=len(X)) < SLOPE * X[:, 0] + BASE).astype(int)
RECALL = {"recall": 0.8}


def light(model, folder):
    model.save(folder / "light", predict_only=True)
    return sk_wbn.load(folder / "light")


@pytest.fixture(scope="module")
def stored(quick):
    return pickle.dumps(quick(prior="observed").fit(X[PAST], Y[PAST]))


@pytest.fixture
def model(stored):
    return pickle.loads(stored)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "make",
    [
        lambda model, _: model,
        light,
        lambda model, _: model.partial_fit(X[PAST], Y[PAST]),
        lambda *_: WBNMLPClassifier.from_paper(max_epochs=2, random_state=0).fit(X[PAST], Y[PAST]),
    ],
    ids=["fit", "predict_only", "stream", "paper"],
)
def test_probabilities_and_a_target_hold_again(model, tmp_path, make):
    model = make(model, tmp_path).set_params(prior="observed", operating_point=RECALL)
    before = model.decision_function(X)[:, None]
    assert model.recalibrate(X[RECENT], Y[RECENT]) is model
    platt = LogisticRegression(C=1e6, tol=1e-8).fit(before[RECENT], Y[RECENT])
    assert_allclose(model.predict_proba(X), platt.predict_proba(before), atol=5e-3)
    assert recall_score(Y[FUTURE], model.predict(X[FUTURE])) == pytest.approx(0.8, abs=0.05)
    assert "From 10,000 held-out rows" in str(model.operating_curve())

    model.save(tmp_path / "model")
    for loaded in (sk_wbn.load(tmp_path / "model"), light(model, tmp_path)):
        assert_array_equal(loaded.predict_proba(X[:500]), model.predict_proba(X[:500]))
        assert loaded.threshold_ == model.threshold_
    assert_exports(model, X[:500])
    reasons = model.explain(X[:9])
    assert_allclose(
        reasons.values.sum(axis=1) + reasons.base_values, model.decision_function(X[:9])
    )

    risk = model.set_params(prior="weighted").predict_proba(X[RECENT])[:, 1]
    assert risk[Y[RECENT] == 0].mean() == pytest.approx(1 - risk[Y[RECENT] == 1].mean(), abs=0.02)


def test_twice_is_once_and_weights_are_copies(model, stored):
    rows, copies = np.arange(3000, 6000), np.random.default_rng(0).integers(3, size=3000)
    model.set_params(operating_point=RECALL).recalibrate(X[FUTURE], Y[FUTURE])
    model.recalibrate(X[rows], Y[rows], copies)
    rows = rows.repeat(copies)
    twin = pickle.loads(stored).set_params(operating_point=RECALL).recalibrate(X[rows], Y[rows])
    assert_allclose(model.predict_proba(X), twin.predict_proba(X), atol=3e-3)
    assert (model.predict(X) != twin.predict(X)).mean() < 0.01


def test_three_classes_of_which_one_is_absent(quick):
    y = np.where(np.arange(len(Y)) % 50, Y, 2)
    model, rows = (
        quick(prior="observed").fit(X[PAST], y[PAST]),
        3000 + np.flatnonzero(y[RECENT] < 2),
    )
    before = log_loss(y[FUTURE], model.predict_proba(X[FUTURE]))
    with pytest.warns(UserWarning, match="{2: 0}"):
        proba = model.recalibrate(X[rows], y[rows]).predict_proba(X[FUTURE])
    assert log_loss(y[FUTURE], proba) < 0.9 * before
    assert proba[:, 2].mean() == pytest.approx(0.02, abs=0.006)


@pytest.mark.parametrize("n_rare", [0, 3])
@pytest.mark.parametrize("lean", [False, True])
def test_few_rare_rows_lean_on_the_old_calibration(model, tmp_path, n_rare, lean):
    model.set_params(operating_point=RECALL)
    model = light(model, tmp_path) if lean else model
    risk, flagged = model.predict_proba(X)[:, 1].mean(), model.predict(X).mean()
    rows = 3000 + np.r_[np.flatnonzero(Y[RECENT])[:n_rare], np.flatnonzero(1 - Y[RECENT])[:300]]
    with pytest.warns(UserWarning, match=f"1: {n_rare}}}, so it leans on their old"):
        model.recalibrate(X[rows], Y[rows])
    assert 0.85 * risk < model.predict_proba(X)[:, 1].mean() <= risk
    assert model.predict(X).mean() == pytest.approx(flagged, rel=0.25)


@pytest.mark.parametrize("y", [Y[RECENT][::-1], 1 - Y[RECENT]], ids=["out of order", "flipped"])
def test_labels_that_do_not_match_warn_and_never_turn_the_ranking(model, y):
    before = model.decision_function(X[:99]).argsort()
    with pytest.warns(UserWarning, match="hardly tell these labels apart"):
        model.recalibrate(X[RECENT], y)
    assert_array_equal(model.decision_function(X[:99]).argsort(), before)


def test_without_labels_only_a_budget_moves(model, tmp_path):
    model, moved = light(model.set_params(operating_point={"flagged": 0.05}), tmp_path), X + 0.7
    before = model.predict_proba(moved)
    assert model.predict(moved).mean() > 0.12
    assert model.recalibrate(moved[RECENT]).predict(moved).mean() == pytest.approx(0.05, abs=0.005)
    assert_array_equal(model.predict_proba(moved), before)


@pytest.mark.parametrize(
    ("rows", "y", "words"),
    [
        (X[:50], None, "Without y"),
        (X[:50], [7] * 50, "7"),
        (X[:50], Y[:9], "inconsistent"),
        (X[:0], [], "no rows"),
        (X[:50, :2], Y[:50], "features"),
    ],
)
def test_bad_input_is_explained(model, rows, y, words):
    with pytest.raises(ValueError, match=words):
        model.recalibrate(rows, y)


@pytest.mark.filterwarnings("error")
def test_a_late_failure_leaves_the_model_as_it_was(model):
    model.set_params(operating_point={"precision": 0.999})
    before = pickle.dumps(model)
    with pytest.raises(UserWarning, match="precision"):
        model.recalibrate(X[RECENT], Y[RECENT])
    assert pickle.dumps(model) == before
