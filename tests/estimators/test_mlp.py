import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import norm
from sklearn.metrics import balanced_accuracy_score, recall_score
from skorch.callbacks import Callback

from sk_wbn import WBNMLPClassifier


@pytest.fixture(scope="module")
def default(overlapping):
    with warnings.catch_warnings(action="error"):
        return WBNMLPClassifier(random_state=0).fit(*overlapping[:2])


def test_the_default_nears_the_best_possible_balanced_accuracy(default, overlapping):
    *_, X, y = overlapping
    assert_allclose(recall_score(y, default.predict(X), average=None), norm.cdf(1), atol=0.04)


def test_the_observed_prior_is_calibrated_without_a_refit(default, overlapping, monkeypatch):
    *_, X, y = overlapping
    monkeypatch.setattr(default, "prior", "observed")
    truth = 1 / (1 + 19 * np.exp(2 - 2 * X[:, 0]))
    proba = default.predict_proba(X)[:, 1]
    assert np.abs(proba - truth).mean() < 0.02
    assert proba.mean() == pytest.approx(y.mean(), abs=0.01)


@pytest.mark.parametrize("prior", [[1, 4], {1: 0.8, 0: 0.2}])
def test_a_given_prior_moves_the_odds_by_bayes_rule(default, overlapping, monkeypatch, prior):
    X = overlapping[0][:50]
    balanced = default.decision_function(X)
    monkeypatch.setattr(default, "prior", prior)
    assert_allclose(default.decision_function(X), balanced + np.log(4))


@pytest.mark.parametrize("beta", [0, 0.999, 1])
def test_out_of_fold_probabilities_have_the_weighted_shares(overlapping, quick, beta):
    X, y, *_ = overlapping
    model = quick(beta=beta).fit(X, y)
    totals = model.class_weight_[y] @ model.oob_decision_function_
    assert_allclose(totals, model.effective_class_size_, rtol=1e-3)
    assert model.beta_ == beta


def test_out_of_fold_predictions_do_not_leak(quick):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(600, 200)), np.arange(600) % 3 == 0
    model = quick().fit(X, y)
    assert balanced_accuracy_score(y, model.predict(X)) > 0.8
    assert balanced_accuracy_score(y, model.oob_decision_function_.argmax(1)) < 0.58


def test_from_paper_is_the_papers_setup(data):
    assert WBNMLPClassifier.from_paper().max_epochs == 200
    model = WBNMLPClassifier.from_paper(max_epochs=1, learning_rate=1e-30).fit(*data)
    parameters = dict(model.net_.module_.named_parameters())
    assert sum(p.numel() for p in parameters.values()) == 6 * 300 + 300 * 300 + 4 * 300 + 301 * 2
    assert parameters["hidden.1.weight"].abs().max().item() == pytest.approx(0.1, rel=1e-3)
    optimizer = WBNMLPClassifier.from_paper(max_epochs=1).fit(*data).net_.optimizer_
    assert type(optimizer) is torch.optim.Adamax
    wanted = {"lr": 0.002, "betas": (0.9, 0.999), "weight_decay": 0}
    assert wanted.items() <= optimizer.defaults.items()


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: np.array(["no", "yes"])[y],
        lambda y: y.astype(bool),
        lambda y: (y * 90 - 7).astype(np.int8),
        lambda y: y.astype(float).tolist(),
        lambda y: pd.Series(np.array(["no", "yes"])[y], dtype="category"),
        lambda y: pd.Series(np.array(["no", "yes"])[y], dtype="string"),
        lambda y: pd.Series(y, dtype="Int64"),
        lambda y: pd.Series(y, dtype="boolean"),
        lambda y: pl.Series(np.array(["no", "yes"])[y]),
    ],
)
def test_any_labels_give_the_same_model(data, quick, labels):
    X, y = data
    given = labels(y)
    predicted = quick(early_stopping=False).fit(X, given).predict(X)
    wanted = np.asarray(labels(quick(early_stopping=False).fit(X, y).predict(X)))
    assert_array_equal(predicted, wanted)
    assert predicted.dtype.kind == wanted.dtype.kind


@pytest.mark.parametrize("preprocess", [True, False])
def test_any_container_gives_the_same_model_and_is_not_changed(data, quick, preprocess):
    X, y = (data[0] * 10).round(), data[1]
    X.flags.writeable = y.flags.writeable = False
    model = quick(early_stopping=False, preprocess=preprocess)
    wanted = model.fit(X, y).predict_proba(X)
    for given in (
        X.astype(int),
        X.tolist(),
        np.asfortranarray(X),
        pd.DataFrame(X),
        pl.DataFrame(X),
    ):
        assert_allclose(model.fit(given, y).predict_proba(given), wanted, atol=1e-12)


def test_sparse_rows_predict_as_dense_ones_do(data, quick):
    X, y = data[0].clip(min=0), data[1]
    model = quick(preprocess=False).fit(X, y)
    assert_allclose(
        quick(preprocess=False).fit(sparse.coo_array(X), y).predict_proba(X),
        model.predict_proba(X),
        atol=1e-2,
    )


def test_rows_of_zero_weight_have_no_effect_at_all(frame, quick):
    X, y = frame
    junk = X[:20].assign(amount=1e15, city="Atlantis", constant=0.0)
    padded, labels = pd.concat([junk, X]), np.r_[["other"] * 20, y]
    model = quick().fit(padded, labels, np.r_[np.zeros(20), np.ones(len(y))])
    assert_array_equal(model.predict_proba(X), quick().fit(X, y).predict_proba(X))
    assert np.isnan(model.oob_decision_function_).any(1).tolist() == [True] * 20 + [False] * len(y)


def test_sample_weight_multiplies_the_class_weight(data, quick):
    X, y = data
    by_row = quick(class_weight={1: 2}).fit(X, y, np.where(y, 4.0, 1.0))
    assert_allclose(by_row.effective_class_size_, [270, 240])
    assert_allclose(by_row.predict_proba(X), quick(class_weight={1: 8}).fit(X, y).predict_proba(X))


@pytest.mark.parametrize("early_stopping", [True, False])
@pytest.mark.parametrize("counts", [(1, 1), (2, 1), (128, 1), (127, 2), (20, 3, 1)])
def test_tiny_classes_and_a_last_batch_of_one_row_train(counts, early_stopping):
    y = np.repeat(range(len(counts)), counts)
    X = 5 * np.eye(len(counts))[y] + np.random.default_rng(0).normal(0, 0.1, (len(y), len(counts)))
    model = WBNMLPClassifier(early_stopping=early_stopping, max_epochs=30, random_state=0)
    assert_array_equal(model.fit(X, y).predict(X), y)


def test_validation_rows_replace_the_folds(overlapping, quick):
    X, y, X_val, y_val = (part[:2000] for part in overlapping)
    honest = quick().fit(X, y, X_val=X_val, y_val=y_val)
    misled = quick().fit(X, y, X_val=-X_val, y_val=y_val)
    lowest = [min(model.net_.history[:, "valid_loss"]) for model in (honest, misled)]
    assert lowest[1] > 1.3 * lowest[0]
    assert np.mean(
        [honest.predict_proba(X_val[y_val == k])[:, 1].mean() for k in (0, 1)]
    ) == pytest.approx(0.5, abs=1e-3)
    assert not hasattr(honest, "oob_decision_function_")


@pytest.mark.parametrize(
    "change",
    [
        {"normalization": "batch"},
        {"normalization": None},
        {"activation": "tanh"},
        {"hidden_layer_sizes": 12},
        {"hidden_layer_sizes": ()},
        {"n_estimators": 1},
        {"n_estimators": 12},
        {"optimizer": "adam"},
        {"optimizer": "sgd"},
        {"optimizer": torch.optim.RMSprop},
        {"weight_decay": 0},
        {"dropout": 0.2},
        {"batch_size": 32},
        {"oversample": False},
        {"correct_intercept": False},
        {"learn_input_scale": False},
        {"preprocess": False},
    ],
    ids=str,
)
def test_each_setting_has_an_effect_and_still_learns(overlapping, quick, change):
    X, y, X_test, y_test = (part[:1500] for part in overlapping)
    model = quick(**change).fit(X, y)
    assert balanced_accuracy_score(y_test, model.predict(X_test)) > 0.75
    assert not np.allclose(model.predict_proba(X), quick().fit(X, y).predict_proba(X))


@pytest.mark.parametrize("statistics", ["last_epoch", "final"])
def test_the_paper_predicts_with_the_mean_statistics_of_its_last_epochs_batches(data, statistics):
    means = []

    class Record(Callback):
        def on_epoch_begin(self, net, **_):
            means.clear()

        def on_batch_begin(self, net, batch, **_):
            weight = batch[0]["weight"][0, 0]
            signal = batch[0]["x"] @ net.module_.hidden[0].weight[0].detach()
            means.append((weight @ signal / weight.sum()).numpy())

    options = {} if statistics == "last_epoch" else {"inference_statistics": statistics}
    model = WBNMLPClassifier.from_paper(
        max_epochs=2, batch_size=20, callbacks=[Record()], random_state=0, **options
    )
    found = model.fit(*data).net_.module_.hidden[0].running_mean[0, 0]
    assert len(means) == 15
    assert np.allclose(found, np.mean(means, axis=0), atol=1e-5) == (statistics == "last_epoch")
