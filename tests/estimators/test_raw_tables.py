"""Codes, text, numbers and dates together, through every way to fit and use a model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

import sk_wbn
from sk_wbn import WBNMLPClassifierCV
from tests.exporting.test_onnx import assert_exports
from tests.samples import auc, labels, orders, sentences

N = 3000
X, SCORE = orders(2 * N)
Y = labels(np.random.default_rng(0), SCORE, 0.2)
THREE = np.digitize(SCORE, np.quantile(SCORE, [0.6, 0.85]))
PARTS = ["shop", "price", "review", "opened"]

pytestmark = pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")


def stream(model, y):
    for rows in [*np.split(np.arange(N), [1500, 1501, 2200]), *np.split(np.arange(N), 3)] * 2:
        model.partial_fit(X.iloc[rows], y[rows], classes=np.unique(y))
    return model


WAYS = {
    "fit": lambda make: make().fit(X[:N], Y[:N]),
    "three classes": lambda make: make().fit(X[:N], THREE[:N]),
    "X_val": lambda make: make().fit(X[:2500], Y[:2500], X_val=X[2500:N], y_val=Y[2500:N]),
    "groups": lambda make: make().fit(X[:N], Y[:N], groups=np.arange(N) // 3),
    "CV": lambda make: make(WBNMLPClassifierCV, betas=[1.0]).fit(X[:N], Y[:N]),
    "stream": lambda make: stream(make(weight_power=0.3), Y),
    "warm": lambda make: make(warm_start=True).fit(X[:1500], Y[:1500]).fit(X[:N], Y[:N]),
}


@pytest.fixture(scope="module", params=WAYS)
def model(request, quick):
    return WAYS[request.param](quick)


@pytest.fixture
def awkward():
    rows = X[N : N + 60].copy()
    rows.iloc[:6, 3] = ["", "REFUND!", "退款 ünïcode 😀", "refund " * 2000, "\x02\x03", " "]
    rows.iloc[6:9, :2] = 5, "new"
    return rows.mask(np.random.default_rng(0).random(rows.shape) < 0.05)


def top_class_auc(model, rows):
    y = THREE if len(model.classes_) == 3 else Y
    return roc_auc_score(y[N:] == y.max(), model.predict_proba(rows)[:, -1])


def test_every_part_is_used(model):
    whole, rows = top_class_auc(model, X[N:]), X[N:]
    assert whole > 0.92
    for name in PARTS:
        assert top_class_auc(model, rows.assign(**{name: np.roll(rows[name], 1)})) < whole - 0.03
    importance = dict(zip(X, model.feature_importances_, strict=True))
    assert min(importance[name] for name in PARTS) > 3 * importance["noise"]


def test_columns_tells_how_each_was_read(model):
    shop, review = model.columns_["shop"], model.columns_["review"]
    assert (shop["kind"], shop["format"], len(shop["levels"])) == ("number", "also a code", 40)
    assert (review["kind"], review["levels"]) == ("text", None)


def test_explain_adds_up_and_names_the_word(model, awkward):
    reasons = model.explain(awkward)
    total = reasons.values.sum(axis=1) + reasons.base_values
    total = total if total.ndim == 2 else np.c_[np.zeros(len(total)), total]
    assert_allclose(softmax(total, axis=1), model.predict_proba(awkward), atol=1e-6)
    angry = X[N:][X["review"][N:].str.contains("refund")][:20]
    reasons = model.explain(angry)
    firsts = [next(iter(words.items())) for words in reasons.words["review"]]
    assert sum(word == "refund" and np.ravel(effect)[-1] > 0 for word, effect in firsts) >= 18
    assert "review: 'refund'" in str(reasons)


@pytest.mark.parametrize("predict_only", [False, True])
def test_it_is_stored_whole(model, awkward, tmp_path, predict_only):
    model.save(tmp_path / "model", predict_only=predict_only)
    loaded = sk_wbn.load(tmp_path / "model")
    assert_allclose(loaded.predict_proba(awkward), model.predict_proba(awkward), atol=1e-6)
    assert_array_equal(loaded.to_onnx().graph.input, model.to_onnx().graph.input)


def test_the_graph_takes_the_raw_cells(model, awkward):
    assert_exports(model, awkward)


@pytest.mark.parametrize("kind", ["integers", "words", "repeated words"])
def test_a_random_column_changes_neither_score(quick, overlapping, kind):
    rng, found = np.random.default_rng(0), []
    numbers, y = (np.concatenate(overlapping[part::2])[:12_000] for part in (0, 1))
    extra = {
        "integers": rng.integers(500, size=len(y)),
        "words": [f"{s} w{rng.integers(2000)}" for s in sentences(rng, len(y))],
        "repeated words": rng.choice(sentences(rng, 1500), len(y)),
    }[kind]
    for table in (numbers, np.c_[numbers.astype(object), np.array(extra, dtype=object)]):
        model = quick().fit(table[:4000], y[:4000])
        out_of_fold = roc_auc_score(y[:4000], model.oob_decision_function_[:, 1])
        found.append([auc(model, table[4000:], y[4000:]), out_of_fold])
    assert model.columns_[4]["kind"] == ("number" if kind == "integers" else "text")
    assert_allclose(*found, atol=0.01)
