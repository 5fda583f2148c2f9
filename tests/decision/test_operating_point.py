import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest, norm
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

import sk_wbn
from sk_wbn import WBNMLPClassifier, WBNMLPClassifierCV, load
from sk_wbn._decision import HeldOut, fit_line, quantile_map_of, tune

mpl.use("Agg")

LABELS = np.array(["ok", "fraud"])  # The rarer one sorts first.


def rates(y, flagged, weight=None):
    hit, mean = y == "fraud", lambda x: np.average(x, weights=weight)
    return {
        "precision": mean(hit & flagged) / mean(flagged),
        "recall": mean(hit & flagged) / mean(hit),
        "fpr": mean(~hit & flagged) / mean(~hit),
        "flagged": mean(flagged),
    }


@pytest.fixture(scope="module")
def table(overlapping):
    X, y, X_test, y_test = overlapping
    return X, LABELS[y], X_test, LABELS[y_test]


@pytest.fixture(scope="module")
def _fitted(table, quick):
    return {
        "folds": quick().fit(*table[:2]),
        "X_val": quick().fit(*table[:2], X_val=table[2][:3000], y_val=table[3][:3000]),
    }


@pytest.fixture
def models(_fitted):
    return pickle.loads(pickle.dumps(_fitted))


@pytest.fixture
def model(models):
    return models["folds"]


TARGETS = [("precision", 0.5), ("recall", 0.8), ("fpr", 0.02), ("flagged", 0.1)]


@pytest.mark.parametrize(("rate", "target"), TARGETS)
def test_a_target_is_met_on_new_rows_and_changes_no_probability(model, table, rate, target):
    X, y = table[2:]
    before = model.predict_proba(X)
    flagged = model.set_params(operating_point={rate: target}).predict(X) == "fraud"
    assert rates(y, flagged)[rate] == pytest.approx(target, abs=0.075 * target**0.5)
    assert_array_equal(model.predict_proba(X), before)
    assert_array_equal(flagged, before[:, 0] >= model.threshold_)
    assert_array_equal(model.set_params(prior="observed").predict(X) == "fraud", flagged)


@pytest.mark.parametrize(("rate", "target"), TARGETS)
def test_on_validation_rows_the_threshold_is_the_best_there_is(models, table, rate, target):
    model, X, y = models["X_val"], table[2][:3000], table[3][:3000]
    risk = model.predict_proba(X)[:, 0]
    every = [rates(y, risk >= cut) for cut in np.sort(risk)[-1500:]]
    sign = 1 if rate in ("precision", "recall") else -1
    goal, best = ("fpr", min) if rate == "recall" else ("recall", max)
    found = rates(y, model.set_params(operating_point={rate: target}).predict(X) == "fraud")
    assert sign * found[rate] >= sign * target
    assert found[goal] == best(r[goal] for r in every if sign * r[rate] >= sign * target)


@pytest.mark.parametrize(
    ("name", "metric"), [("f1", metrics.f1_score), ("matthews_corrcoef", metrics.matthews_corrcoef)]
)
def test_a_metric_is_maximized_on_new_rows(model, table, name, metric):
    X, rare = table[2], table[3] == "fraud"
    risk = model.predict_proba(X)[:, 0]
    best = max(metric(rare, risk >= cut) for cut in np.quantile(risk, np.linspace(0.9, 0.99, 19)))
    found = metric(rare, model.set_params(operating_point=name).predict(X) == "fraud")
    assert found == pytest.approx(best, abs=0.015)


def f1_at(odds, y, cuts):
    flagged = odds >= np.reshape(cuts, (-1, 1))
    return 2 * (flagged @ y) / (flagged.sum(axis=1) + y.sum())


def best_f1_cut(odds, y):
    held_out = HeldOut(np.stack([0 * odds, odds]), y.astype(np.int16))
    return -np.diff(tune("f1", held_out, 1, [np.zeros(2)]).shift)


@pytest.mark.parametrize("scale", [0.1, 5])
def test_few_rare_rows_give_a_better_cut_than_their_best_one_however_calibrated(scale):
    rng, y = np.random.default_rng(0), np.arange(200) < 12
    cuts = []
    for odds in scale * (1.5 * y + rng.normal(size=(25, 200))):
        cuts.append([*best_f1_cut(odds, y), odds[f1_at(odds, 1 * y, odds).argmax()]])
    hits, false_alarms = 12 * norm.sf(cuts, 1.5 * scale, scale), 188 * norm.sf(cuts, 0, scale)
    ours, luckiest = (2 * hits / (hits + false_alarms + 12)).mean(axis=0)
    assert ours > luckiest + 0.005


def test_many_rows_overrule_a_calibration_curve_of_the_wrong_shape():
    rng = np.random.default_rng(0)
    odds = rng.exponential(size=100_000)
    y = 1 * (rng.random(len(odds)) < np.where(odds > 1.5, 0.5, 0.02))
    assert best_f1_cut(odds, y) == pytest.approx(1.5, abs=0.03)


def test_between_classes_that_do_not_overlap_the_cut_is_halfway():
    odds = np.r_[np.linspace(-30, -20, 500), np.linspace(0.1, 2, 12)]
    assert best_f1_cut(odds, odds > 0) == pytest.approx(-9.95)


def test_a_class_with_no_held_out_row_keeps_its_place():
    rng, y = np.random.default_rng(0), np.repeat([0, 1, 2], [700, 200, 200])
    logits = 3.0 * np.eye(3)[:, y] + rng.normal(size=(3, len(y)))
    held_out = HeldOut(logits[:, :900], y[:900].astype(np.int16))
    shift = tune("balanced_accuracy", held_out, 2, [np.zeros(3)]).shift
    assert metrics.balanced_accuracy_score(y, (logits.T + shift).argmax(axis=1)) > 0.94


def test_recalibration_is_logistic_regression():
    rng = np.random.default_rng(0)
    odds, weight = rng.normal(size=5000), rng.exponential(1e-6, size=5000)
    y = rng.logistic(size=5000) < 2 * odds - 3
    reference = LogisticRegression(C=np.inf).fit(odds[:, None], y, weight * 1e6)
    slope, intercepts = fit_line(np.stack([0 * odds, odds]), np.stack([~y, y]) * weight)
    assert_allclose(
        [slope, *np.diff(intercepts)], [*reference.coef_[0], *reference.intercept_], atol=0.005
    )


def test_the_ensembles_narrower_scores_are_allowed_for(model):
    rng = np.random.default_rng(0)
    y = (rng.random(50_000) < 0.02).astype(np.int16)
    members = 2 * y + rng.normal(size=len(y)) + rng.normal(size=(8, len(y)))
    raw = HeldOut(np.stack([0 * members[0], members[0]]), y)
    flagged = [
        np.mean(members.mean(axis=0) + tune({"flagged": 0.05}, held_out, 1, []).shift[1] > 0)
        for held_out in (raw, replace(raw, quantile_map=quantile_map_of(members, y)))
    ]
    assert flagged == pytest.approx([0.018, 0.05], abs=0.004)
    single, together = model._fitted.ensemble.held_out.quantile_map[1]
    assert np.ptp(together) < np.ptp(single)


def test_sample_weight_counts_towards_a_precision(table, quick):
    X, y, X_test, y_test = table
    model = quick(operating_point={"precision": 0.9}, pos_label="fraud").fit(
        X, y, np.where(y == "fraud", 30, 1)
    )
    found = rates(y_test, model.predict(X_test) == "fraud", np.where(y_test == "fraud", 30, 1))
    assert found["precision"] == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize("prior", ["weighted", "observed"])
@pytest.mark.parametrize("cost", [[[0, 20], [1, 0]], [[0, 1, 5], [9, 0, 1], [2, 30, -1]]])
def test_costs_give_the_cheapest_class(overlapping, quick, cost, prior):
    X = overlapping[0][:600]
    y = np.digitize(X[:, 0] + X[:, 1], [-2, 2][: len(cost) - 1])
    model = quick(prior="observed", early_stopping=False).fit(X[:, 1:], y)
    wanted = (model.predict_proba(X[:, 1:]) @ cost).argmin(axis=1)
    model.set_params(prior=prior, operating_point={"cost": cost})
    assert_array_equal(model.predict(X[:, 1:]), wanted)
    assert len(set(wanted)) > 1


def test_more_classes_get_offsets(overlapping, quick):
    X = overlapping[2][:8000]
    y = np.digitize(X[:, 1] + X[:, 2], [-2.7, 2.2])
    model = quick().fit(X[:3000, :2], y[:3000])
    scores = [
        metrics.f1_score(y[3000:], model.set_params(**p).predict(X[3000:, :2]), average="macro")
        for p in ({}, {"prior": "observed"}, {"operating_point": "f1_macro"})
    ]
    assert scores[2] > max(scores[:2]) + 0.03
    assert not hasattr(model, "threshold_")
    for point in (0.3, {"recall": 0.9}, "f1"):
        with pytest.raises(ValueError, match="f1_macro"):
            model.set_params(operating_point=point).predict(X[:1, :2])


@pytest.mark.parametrize(
    "point", [1.5, True, "roc_auc", "best", {"recall": 90}, {"recall": 0.9, "fpr": 0.1}, {"tpr": 1},
              {"cost": [1, 20]}, {"cost": [[1, 0], [0, 1]]}],
)  # fmt: skip
def test_nonsense_is_refused(data, quick, point):
    with pytest.raises(ValueError, match="operating_point"):
        quick(operating_point=point).fit(*data)


def test_a_target_out_of_reach_or_on_few_rows_warns(data, quick):
    y = np.arange(300) % 5 == 0
    with pytest.warns(UserWarning, match="cannot be met") as caught:
        quick(operating_point={"precision": 0.99}).fit(np.zeros((300, 1)), y)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="handful"):
        quick(operating_point={"flagged": 0.01}).fit(*data)


def test_no_held_out_rows_is_said(data, quick):
    with pytest.raises(ValueError, match=r"needs held-out rows.*early_stopping=True"):
        WBNMLPClassifier.from_paper(operating_point="f1").fit(*data)
    with pytest.raises(ValueError, match=r"needs held-out rows.*recalibrate"):
        quick(operating_point="f1").partial_fit(*data, classes=[0, 1])
    stream = quick().partial_fit(*data, classes=[0, 1]).set_params(operating_point={"recall": 0.9})
    with pytest.raises(ValueError, match="held none out"):
        stream.predict(data[0])
    assert stream.set_params(operating_point=0.3).threshold_ == 0.3
    old = sk_wbn.load(Path(__file__).parents[1] / "persistence/version_1/plain.wbn")
    with pytest.raises(ValueError, match="stored without their labels"):
        old.set_params(operating_point="f1_macro").predict(None)


def test_the_observed_prior_does_not_undo_costs_silently(data, quick):
    model = quick(class_weight={1: 20}, prior="observed", early_stopping=False).fit(*data)
    with pytest.warns(UserWarning, match="undoes class_weight.*cost"):
        model.predict(data[0])


def test_in_a_search(table, quick):
    X, y = table[0][:1000], table[1][:1000]
    grid = {"operating_point": [0.01, "f1_macro"]}
    search = GridSearchCV(quick(), grid, scoring="f1_macro", cv=2).fit(X, y)
    assert search.best_params_ == {"operating_point": "f1_macro"}


@pytest.mark.parametrize("scoring", ["average_precision", "f1"])
@pytest.mark.parametrize("names", [["no", "yes"], ["stay", "churn"]])
def test_beta_is_chosen_for_the_rarer_of_any_two_labels(data, quick, scoring, names):
    X, y = data
    model = quick(WBNMLPClassifierCV, betas=[1], scoring=scoring).fit(X, np.array(names)[y])
    risk = model.oob_decision_function_[:, model.classes_.tolist().index(names[1])]
    wanted = (
        metrics.f1_score(y, risk > 0.5)
        if scoring == "f1"
        else metrics.average_precision_score(y, risk)
    )
    assert model.scores_ == pytest.approx([wanted])


def test_the_curve_is_what_its_thresholds_give(models, table):
    model, X, y = models["X_val"], table[2][:3000], table[3][:3000]
    curve = model.set_params(prior="observed", operating_point=0.3).operating_curve()
    frame, risk = curve.to_frame(), model.predict_proba(X)[:, 0]
    assert 0.3 in curve.threshold
    for row in frame[::20].itertuples():
        flagged = risk >= row.threshold
        wanted = rates(y, flagged)
        assert_allclose([getattr(row, rate) for rate in wanted], list(wanted.values()), atol=1e-3)
        interval = binomtest((y[flagged] == "fraud").sum(), flagged.sum()).proportion_ci(
            0.95, "wilson"
        )
        assert_allclose([row.precision_low, row.precision_high], interval, atol=1e-3)
    assert "0.300 *" in repr(curve)
    assert len(curve.plot().axes[0].collections) == 2


@pytest.mark.parametrize("predict_only", [False, True])
def test_a_stored_model_decides_as_before(model, table, tmp_path, predict_only):
    model.set_params(operating_point={"recall": np.float64(0.8)})
    model.save(tmp_path / "m", predict_only=predict_only)
    with warnings.catch_warnings(action="error"):
        loaded = sk_wbn.load(tmp_path / "m")
        assert loaded.threshold_ == model.threshold_
    assert_array_equal(
        loaded.set_params(prior="observed").predict(table[2]), model.predict(table[2])
    )


@pytest.mark.parametrize("labels", [("ok", "fraud"), (0, 1)])
def test_named_and_labelled_costs_mean_what_they_say(overlapping, quick, labels, tmp_path):
    X, y, X_new, _ = overlapping
    common, rare = labels
    model = quick(prior="observed").fit(X, np.array(labels)[y])
    wanted = model.predict_proba(X_new)[:, model.classes_.tolist().index(rare)] >= 1 / 21
    frame = pd.DataFrame([[0, 20], [1, 0]], [rare, common], [rare, common])
    named = {"false_negative": 20, "false_positive": 1}
    for cost in (named, frame, frame[[common, rare]], frame.rename(columns=str)):
        model.set_params(operating_point={"cost": cost}).save(tmp_path / "model.wbn")
        for one in (model, load(tmp_path / "model.wbn")):
            assert ((one.predict(X_new) == rare) == wanted).all()
    model.set_params(operating_point={"cost": named}, pos_label=common)
    assert model.threshold_ == pytest.approx(1 / 21)
    for cost in (frame.rename({rare: "other"}), {"false_negative": 20}, named | {"other": 1}):
        with pytest.raises(ValueError, match=r"false_negative.* labels \["):
            model.set_params(operating_point={"cost": cost}).predict(X_new)
