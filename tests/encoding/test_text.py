"""Which columns are text, what their tokens are, and what is learned from them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.feature_extraction.text import CountVectorizer, TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from sk_wbn._encoding import _text, full_encoder
from sk_wbn._encoding._text import distinct_tokens
from sk_wbn._rows._folds import stratified_folds
from sk_wbn._table import LONGEST_TEXT, Table, Words, as_table
from tests.exporting.test_onnx import assert_exports
from tests.samples import FILLER, auc, labels, sample_of, sentences

N = 1200
HAN = list("的一是在不了有和人这中大为上个国我以要他时来用们生到作地于出就分")
THAI = list("กขคงจฉชซญดตถทนบปผพฟมยรลวสหอ")


def unspaced(rng, letters, word, bad):
    halves = rng.choice(letters, (len(bad), 2, 7))
    return [(word * b).join(map("".join, pair)) for pair, b in zip(halves, bad, strict=True)]


TEXTS = {
    "reviews": lambda r, bad: sentences(r, len(bad), np.where(bad, "Broken,", "fine")),
    "tags": lambda r, bad: [
        s.replace(" ", "|") for s in sentences(r, len(bad), np.where(bad, "gift", "book"))
    ],
    "e-mail": lambda r, bad: [f"u{i}@d{r.integers(3) + 3 * b}.example" for i, b in enumerate(bad)],
    "URLs": lambda r, bad: [
        f"https://a.example/{'login' if b else 'shop'}/{i}?q=1" for i, b in enumerate(bad)
    ],
    "IP": lambda r, bad: [f"10.{i % 3 + 9 * b}.{i // 250}.{i % 250}" for i, b in enumerate(bad)],
    "Chinese": lambda r, bad: unspaced(r, HAN, "退款", bad),
    "Thai": lambda r, bad: unspaced(r, THAI, "คืนเงิน", bad),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def learned(cells, y, weight=None, folds=None):
    sample = sample_of(pd.DataFrame({"c": cells}), y, weight, types={0: "text"})
    folds = folds or stratified_folds(sample.y, 5, np.random.default_rng(0), hold_out=True)
    encoder, fitted = full_encoder(sample, stream=False).learn(sample, folds)

    def score(new):
        table = Table(as_table(pd.DataFrame({"c": new})), sample.table.schema)
        return encoder.encode(table, slice(None))[:, -1]

    return score, fitted, encoder.blocks[-1]


@pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")
@pytest.mark.parametrize("kind", TEXTS)
def test_text_is_recognized_learned_and_exported(quick, rng, kind):
    bad = rng.random(N) < 0.2
    X = pd.DataFrame({"c": TEXTS[kind](rng, bad.tolist()), "other": sentences(rng, N)})
    y = bad ^ (rng.random(N) < 0.1)
    model = quick().fit(X[:800], y[:800])
    assert [model.columns_[name]["kind"] for name in X] == ["text", "text"]
    assert auc(model, X[800:], bad[800:]) > 0.97
    assert_exports(model, X[800:900])
    if word := {"Chinese": "退款", "reviews": "Broken", "URLs": "login"}.get(kind):
        found = model.explain(X[800:][bad[800:]]).words["c"]
        assert np.mean([word in next(iter(words)) for words in found]) > 0.9


@pytest.mark.parametrize(
    ("cells", "kind", "has_levels"),
    [
        (lambda r: [f"ID-{i:06}" for i in range(N)], "ignored", False),
        (lambda r: [r.bytes(8).hex() for _ in range(N)], "ignored", False),
        (lambda r: r.choice(sentences(r, 30), N), "category", True),
        (lambda r: r.choice(sentences(r, 400), N), "text", True),
        (lambda r: pd.Categorical(sentences(r, N)), "ignored", False),
    ],
)
def test_what_is_taken_for_text(rng, cells, kind, has_levels):
    schema = sample_of(pd.DataFrame({"c": cells(rng)}), np.arange(N) % 2).table.schema
    assert (schema.kind(0).content, 0 in schema.categories) == (kind, has_levels)


@pytest.mark.parametrize("features", [["c"], [1], [False, True]])
def test_text_features_names_further_columns(quick, rng, features):
    bad = rng.random(400) < 0.3
    X = pd.DataFrame({"x": rng.normal(size=400)})
    X["c"] = [f"{i:03x}{'zzqq' if b else 'kkww'}{i}" for i, b in enumerate(bad)]
    model = quick(text_features=features).fit(X[:300], bad[:300])
    assert auc(model, X[300:], bad[300:]) > 0.95


def test_text_features_is_checked(quick, frame):
    with pytest.raises(ValueError, match="text_features names 'note'"):
        quick(text_features=["note"]).fit(*frame)
    with pytest.raises(ValueError, match="text_features need preprocess=True"):
        quick(text_features=["city"], preprocess=False).fit(*frame)


def test_tokens_are_those_of_a_count_vectorizer(rng):
    cells = [s.replace(" ", ", ", 1).title() for s in sentences(rng, 100)]
    cell, key, counts = distinct_tokens(cells, fine=False)
    ours = np.zeros((100, len(np.unique(key))))
    ours[cell, np.unique(key, return_inverse=True)[1]] = counts
    theirs = CountVectorizer(ngram_range=(1, 2)).fit_transform(f"begin {cell}" for cell in cells)
    assert_array_equal(ours @ ours.T, (theirs @ theirs.T).toarray())


def test_the_features_are_those_of_a_tfidf_vectorizer_also_in_a_stream(rng):
    cells = [f"{cell} {cell[:9]}" for cell in sentences(rng, 200)]
    sample = sample_of(pd.DataFrame({"c": cells}), np.arange(200) % 2, types={0: "text"})
    encoder = full_encoder(sample, stream=True)
    encoder = replace(encoder, blocks=[replace(encoder.blocks[-1], fine=False)])
    for rows in np.split(np.arange(200), 2):
        encoder, _ = encoder.learn(sample.subset(rows), None)
    ((ours, _),) = encoder.blocks[-1]._matrices(cells)
    vectorizer = TfidfVectorizer(ngram_range=(1, 2), sublinear_tf=True, token_pattern=r"\w+")
    theirs = vectorizer.fit_transform(f"begin {cell}" for cell in cells)
    assert_allclose((ours @ ours.T).toarray(), (theirs @ theirs.T).toarray(), atol=1e-6)


def test_case_accents_and_width_do_not_matter():
    spellings = ["café au lait", "CAFE\u0301  AU\u00a0LAIT", "\uff43afe au, lait\u200b"]
    assert len({tuple(Words([cell]).key) for cell in spellings}) == 1


def test_the_score_is_as_good_as_a_logistic_regression(rng):
    cells, effect = sentences(rng, 6000), dict(zip(FILLER, rng.normal(size=75), strict=True))
    y = labels(rng, [sum(map(effect.get, cell.split())) for cell in cells])
    peer = make_pipeline(TfidfVectorizer(ngram_range=(1, 2)), LogisticRegression())
    wanted = auc(peer.fit(cells[:3000], y[:3000]), cells[3000:], y[3000:])
    assert roc_auc_score(y[3000:], learned(cells[:3000], y[:3000])[0](cells[3000:])) > wanted - 0.01


@pytest.mark.parametrize("n_classes", [2, 16])
def test_a_member_learns_nothing_from_its_validation_labels(rng, n_classes):
    cells, y = sentences(rng, N), rng.integers(n_classes, size=N)
    folds, shuffled = stratified_folds(y, 5, rng, hold_out=True), y.copy()
    shuffled[folds.fold == 0] = rng.permutation(y[folds.fold == 0])
    before, after = (learned(cells, v, folds=folds)[1].by_member for v in (y, shuffled))
    assert_array_equal(before[0], after[0])
    assert_array_equal(before[:, folds.fold == 0], after[:, folds.fold == 0])
    assert not np.allclose(before[1], after[1])


@pytest.mark.parametrize("trusted", [0, 1])
def test_sample_weight_decides_between_rows_that_disagree(rng, trusted):
    has_word, half = rng.random(N) < 0.5, np.arange(N) % 2
    cells = sentences(rng, N, np.where(has_word, "refund", "thanks"))
    score, *_ = learned(cells, has_word ^ half, np.where(half == trusted, 1, 0.05))
    assert np.sign(np.diff(score(["refund", "thanks"]))) == (1 if trusted else -1)


def test_the_vocabulary_and_a_cell_are_bounded(rng, monkeypatch):
    monkeypatch.setattr(_text, "_MOST_TOKENS", 300)
    y = rng.random(N) < 0.3
    score, _, block = learned(sentences(rng, N, np.where(y, "refund", "thanks")), y)
    assert len(block.keys) == 300
    padding = "x" * (LONGEST_TEXT - len(" refund"))
    within, beyond, without = score([f"{padding} refund", f"{padding * 9} refund", padding * 2])
    assert within > beyond
    assert_allclose(beyond, without)

    sample = sample_of(pd.DataFrame({"c": sentences(rng, N)}), y, stream=True)
    encoder = full_encoder(sample, stream=True)
    for rows in np.split(np.arange(N), 4):
        encoder, _ = encoder.learn(sample.subset(rows), None)
    assert len(encoder.blocks[-1].keys) == 300


@pytest.mark.parametrize("n_first", [1, 20])
def test_a_short_first_chunk_of_sentences_is_text(quick, rng, n_first):
    y = rng.random(N) < 0.3
    X = pd.DataFrame({"c": sentences(rng, N, np.where(y, "refund", "thanks"))})
    model = quick().partial_fit(X[:n_first], y[:n_first], classes=[False, True])
    for rows in np.array_split(np.arange(n_first, 1000), 10):
        model.partial_fit(X.iloc[rows], y[rows])
    assert model.columns_["c"]["levels"] is None
    assert auc(model, X[1000:], y[1000:]) > 0.95


def test_text_that_repeats_finds_its_level_despite_case_and_spaces(quick):
    rng = np.random.default_rng(0)
    name = rng.zipf(1.1, 2000) % 1500
    X = pd.DataFrame({"name": np.array(sentences(rng, 1500))[name]})
    model = quick().fit(X, labels(rng, 3 * rng.normal(size=1500)[name]))
    assert (model.columns_["name"]["kind"], bool(model.columns_["name"]["levels"])) == (
        "text",
        True,
    )
    others = [X["name"].str.replace(" ", "\xa0"), X["name"].str.upper()]
    for other in map(pd.DataFrame, others):
        assert_allclose(model.predict_proba(other), model.predict_proba(X), atol=1e-6)
        assert_exports(model, other[:100])
    stored = replace(model._fitted.schema.kind(0), any_spelling=False)  # As an older file loads.
    assert stored.codes_of([X["name"][0].upper()]) == [-1]


@pytest.mark.parametrize(("time", "has_idf"), [("day", False), (None, True)])
def test_names_that_repeat_over_time_get_no_idf(quick, rng, time, has_idf):
    name = rng.integers(400, size=N)
    X = pd.DataFrame({"day": np.arange(N), "name": np.array(sentences(rng, 400))[name]})
    model = quick(time_feature=time).fit(X, labels(rng, 3 * rng.normal(size=400)[name]))
    assert (model._fitted.ensemble.encoder.blocks[-1].rows_with_token is not None) == has_idf
