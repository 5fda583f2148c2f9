"""Beyond 16 classes, each has a score of its own from text, which goes straight to its logit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import balanced_accuracy_score
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

import sk_wbn
from sk_wbn._encoding import full_encoder, scores_of_classes
from sk_wbn._encoding._scores import count_scores
from sk_wbn._rows._folds import stratified_folds
from sk_wbn._rows._labels import MAX_CLASSES
from tests.exporting.test_onnx import assert_exports
from tests.samples import sample_of, sentences

pytestmark = pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")


def tickets(n_rows, n_classes):
    """Each ticket has one of its queue's three words."""
    rng = np.random.default_rng(0)
    y = rng.permutation(n_rows) % n_classes
    words = np.array([rng.bytes(4).hex() for _ in range(3 * n_classes)])
    text = sentences(rng, n_rows, words[3 * y + rng.integers(3, size=n_rows)])
    return pd.DataFrame({"plan": rng.choice(["free", "pro"], n_rows), "text": text}), y


X, Y = tickets(1600, 60)


@pytest.fixture(scope="module")
def model(quick):
    return quick().fit(X[:1200], Y[:1200])


def test_eight_hidden_units_serve_sixty_classes_as_well_as_an_svm(model):
    svm = make_pipeline(TfidfVectorizer(), LinearSVC()).fit(X["text"][:1200], Y[:1200])
    wanted = balanced_accuracy_score(Y[1200:], svm.predict(X["text"][1200:]))
    assert balanced_accuracy_score(Y[1200:], model.predict(X[1200:])) > wanted - 0.02


def test_reasons_add_up_and_name_the_queues_word(model):
    rows, y = X[1200:1220], Y[1200:1220]
    found = model.explain(rows)
    logits = log_softmax(found.values.sum(axis=1) + found.base_values, axis=1)
    assert_allclose(logits, model.predict_log_proba(rows), atol=1e-4)
    best = [
        max(words, key=lambda w: words[w][k])
        for words, k in zip(found.words["text"], y, strict=True)
    ]
    assert np.mean([len(word) == 8 for word in best]) > 0.9
    assert model.feature_importances_[1] > 0.95


def test_it_exports_is_stored_and_gains_a_level(model, tmp_path):
    assert_exports(model, X[1200:1300])
    model.save(tmp_path / "model.wbn")
    loaded = sk_wbn.load(tmp_path / "model.wbn")
    assert_array_equal(loaded.predict_proba(X[:50]), model.predict_proba(X[:50]))
    loaded.partial_fit(X[1200:1400].assign(plan="team"), Y[1200:1400])
    assert loaded.score(X[1400:], Y[1400:]) > 0.9


@pytest.mark.filterwarnings("ignore:The held-out scores are no better")
@pytest.mark.parametrize("copies", [1, 3])
def test_random_words_promise_nothing_out_of_fold(quick, copies):
    rng = np.random.default_rng(0)
    text = [" ".join(rng.bytes(3).hex() for _ in range(5)) for _ in range(600)]
    rows = pd.DataFrame({"text": np.repeat(text, copies)})
    y = np.repeat(np.arange(600) % 20, copies)
    model = quick(text_features=["text"]).fit(rows, y, groups=np.arange(len(y)) // copies)
    assert np.mean(model.oob_decision_function_.argmax(axis=1) == y) < 0.08


def test_a_rows_scores_do_not_depend_on_the_labels_of_its_group():
    sample = sample_of(X[["text"]], Y)
    group = np.arange(len(Y)) // 4
    folds = stratified_folds(sample.y, 5, np.random.default_rng(0), hold_out=True, group=group)
    own, changed = folds.fold == 1, Y.copy()
    changed[own] = Y[own][::-1]
    before, after = (
        full_encoder(part, stream=False).learn(part, folds)[1].shared
        for part in (sample, sample_of(X[["text"]], changed))
    )
    assert_array_equal(before[own], after[own])
    assert not np.allclose(before[~own], after[~own])


@pytest.mark.parametrize("n_classes", [17, 512, 513, MAX_CLASSES])
def test_no_two_classes_have_the_same_scores_and_the_scores_are_bounded(n_classes):
    scores = scores_of_classes(n_classes)
    assert np.unique(scores, axis=1).shape[1] == n_classes
    assert_array_equal(np.unique(scores), np.arange(count_scores(n_classes)))
    assert count_scores(n_classes) <= 512


@pytest.mark.filterwarnings("ignore:Training used all")
def test_more_classes_than_scores_are_learned_and_exported(quick):
    y = np.arange(3600) % 600
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"v": list(rng.normal(size=(600, 64))[y] + rng.normal(0, 0.3, (3600, 64)))})
    model = quick(max_epochs=3).fit(rows[:3000], y[:3000])
    assert model.score(rows[3000:], y[3000:]) > 0.8
    assert_exports(model, rows[3000:3050])
