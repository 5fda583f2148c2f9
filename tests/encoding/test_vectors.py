"""A column of vectors: its forms, its faults, and what is learned from it."""

import io

import duckdb
import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score

from sk_wbn import ColumnWarning, EntityHistory, WBNMLPRegressor
from sk_wbn._evaluation._methods import make_methods
from sk_wbn._table import Table, as_table
from tests.exporting.test_onnx import assert_exports
from tests.samples import auc, labels, sentences

pytestmark = pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")

N, LENGTH = 1500, 40
RNG = np.random.default_rng(0)
VECTORS = RNG.normal(size=(2 * N, LENGTH)).astype(np.float32)
AMOUNT, DIRECTION = RNG.normal(size=2 * N), RNG.normal(size=LENGTH)
SCORE = AMOUNT + 0.4 * VECTORS @ DIRECTION
X, Y = pd.DataFrame({"amount": AMOUNT, "v": list(VECTORS)}), labels(RNG, SCORE)


def through_csv(frame):
    return pd.read_csv(io.StringIO(frame.to_csv(index=False)))


def each(frame, convert):
    return frame.assign(v=frame["v"].map(convert, na_action="ignore"))


def as_arrow(frame, *size):
    column = pa.array(frame["v"], pa.list_(pa.float32(), *size))
    return pa.table({"amount": frame["amount"], "v": column})


FORMS = {
    "lists": lambda f: each(f, np.ndarray.tolist),
    "tuples": lambda f: each(f, tuple),
    "rows of one": lambda f: each(f, lambda v: v[None]),
    "dicts": lambda f: f.to_dict("records"),
    "polars list": lambda f: pl.from_arrow(as_arrow(f)),
    "polars array": lambda f: pl.from_arrow(as_arrow(f, LENGTH)),
    "Arrow list": as_arrow,
    "Arrow array": lambda f: as_arrow(f, LENGTH),
    "pandas on Arrow": lambda f: as_arrow(f).to_pandas(types_mapper=pd.ArrowDtype),
    "CSV of arrays": through_csv,
    "CSV of lists": lambda f: through_csv(each(f, np.ndarray.tolist)),
    "CSV of NumPy's scalars": lambda f: through_csv(each(f, list)),
    "joined": lambda f: each(f, lambda v: ",".join(map(str, v))),
    "repr": lambda f: each(f, repr),
    "PostgreSQL": lambda f: each(f, lambda v: f"{{{','.join(map(str, v))}}}"),
    "polars text": lambda f: pl.from_pandas(each(f, str)),
}


@pytest.fixture(scope="module")
def model(quick):
    return quick().fit(X[:N], Y[:N])


@pytest.fixture(scope="module")
def gaps():
    """Rows whose first hundred and twenty vectors are missing."""
    return X[N : N + 400].assign(v=[None] * 120 + list(VECTORS[N + 120 : N + 400]))


def test_it_is_as_good_as_a_logistic_regression(model):
    numbers = np.c_[AMOUNT, VECTORS]
    peer = LogisticRegression().fit(numbers[:N], Y[:N])
    assert auc(model, X[N:], Y[N:]) > auc(peer, numbers[N:], Y[N:]) - 0.015


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_alike(model, gaps, form):
    rows = FORMS[form](gaps)
    assert_allclose(model.predict_proba(rows), model.predict_proba(gaps), atol=1e-5)
    found, wanted = (Table.infer(as_table(f), np.arange(400)).schema for f in (rows, gaps))
    assert_allclose(found.kind(1).center, wanted.kind(1).center, atol=1e-6)
    assert found.missing[1] == 0.3


def test_the_components_are_those_of_ridge_whitening():
    x = VECTORS[:200] @ np.random.default_rng(0).normal(size=(LENGTH, LENGTH))
    found = Table.infer(as_table(pd.DataFrame({"v": list(x)})), np.arange(200)).vectors[0]
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    wanted = 200 * z @ np.linalg.solve(z.T @ z + 4 * LENGTH * np.eye(LENGTH), z.T)
    assert_allclose(found @ found.T, wanted, atol=1e-3)


def test_it_is_one_column_everywhere(model):
    assert [model.columns_[name]["kind"] for name in X] == ["number", "vector"]
    assert model.feature_importances_[1] > 2 * model.feature_importances_[0]
    found = model.explain(X[N : N + 200])
    assert np.corrcoef(found.values[:, 1], VECTORS[N : N + 200] @ DIRECTION)[0, 1] > 0.9
    assert "v = a vector" in str(found)
    assert not model.drift(X[N:]).drifted.any()
    for change in (lambda v: v + 0.3, lambda v: 0.7 * v):
        report = model.drift(each(X[N:], change))
        assert [*np.array(report.column)[report.drifted]] == ["v"]


def test_a_missing_vector_or_number_is_the_mean_also_in_the_graph(model, gaps):
    mean = VECTORS[:N].mean(axis=0, dtype=float)
    cells = [mean, None, np.nan, [], "", "[]", np.full(LENGTH, np.nan), [None, *mean[1:]]]
    proba = model.predict_proba([{"amount": 1.0, "v": cell} for cell in cells])
    assert_allclose(proba, np.tile(proba[0], (len(cells), 1)), atol=1e-5)
    assert_exports(model, each(gaps, lambda v: np.r_[np.nan, np.inf, v[2:]]))
    with pytest.warns(ColumnWarning, match="'v': it is missing in 120 of 120 rows"):
        model.predict(gaps[:120])


@pytest.mark.parametrize(
    ("cell", "error", "message"),
    [
        (np.ones(LENGTH + 1), ValueError, "vectors of length 40, but that of row 30 has 41"),
        (str(np.ones(2000)), ValueError, "cut short.*row 30.*tolist"),
        ("see above", ValueError, "row 30 has 'see above'"),
        (["a", "b"], TypeError, "list of other things than numbers in row 30"),
    ],
)
def test_a_faulty_cell_is_named(quick, model, cell, error, message):
    rows = X[:60].assign(v=[*VECTORS[:30], cell, *VECTORS[31:60]])
    for call in (model.predict, lambda rows: quick().fit(rows, Y[:60])):
        with pytest.raises(error, match=f"Column 'v' holds .*{message}"):
            call(rows)


def test_a_placeholder_does_not_flatten_the_other_vectors(quick, model):
    rows = X[:N].assign(v=[np.full(LENGTH, -9999.0), *VECTORS[1:N]])
    assert auc(quick().fit(rows, Y[:N]), X[N:], Y[N:]) > auc(model, X[N:], Y[N:]) - 0.01


@pytest.mark.parametrize("factor", [20, 0.05])
def test_rescaled_vectors_draw_a_warning(model, factor):
    with pytest.warns(ColumnWarning, match=f"'v': its numbers are about {factor} times those"):
        model.predict(each(X[:N], lambda v: factor * v))


def test_vectors_are_no_groups(quick):
    with pytest.raises(TypeError, match="groups holds lists"):
        quick().fit(X[:60], Y[:60], groups="v")


def test_a_column_that_numpy_cut_short_is_refused(quick):
    rows = pd.DataFrame({"v": list(np.random.default_rng(0).normal(size=(60, 1536)))})
    with pytest.raises(ValueError, match="cut short"):
        quick().fit(through_csv(rows), Y[:60])


@pytest.mark.parametrize("options", [{"preprocess": False}, {"categorical_features": ["v"]}])
def test_vectors_cannot_be_read_as_anything_else(quick, options):
    with pytest.raises(TypeError, match="Column 'v' holds lists or arrays"):
        quick(**options).fit(X[:60], Y[:60])


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (lambda r: pd.qcut(r.normal(size=N), 40).astype(str), "category"),
        (lambda r: r.choice(["[0.5, 1.5]", "[1.5, 2.5]"], N), "category"),
        (
            lambda r: [str(r.integers(50, size=r.integers(2, 12)).tolist()) for _ in range(N)],
            "text",
        ),
        (lambda r: ["[...]", *sentences(r, N - 1)], "text"),
        (lambda r: [" ".join(map(str, row)) for row in r.integers(99, size=(N, 9))], "text"),
        (lambda r: [f"({a:.4f}, {b:.4f})" for a, b in r.normal(size=(N, 2))], "vector"),
        (lambda r: [str(row) for row in r.integers(2, size=(N, 30))], "vector"),
    ],
)
def test_what_text_is_taken_for_vectors(cells, kind):
    X = pd.DataFrame({"c": cells(np.random.default_rng(0))})
    assert Table.infer(as_table(X), np.arange(N)).schema.kind(0).content == kind


def test_what_is_not_linear_is_learned_from_short_vectors(quick):
    rows, y = pd.DataFrame({"v": list(VECTORS[:, :2])}), VECTORS[:, 0] * VECTORS[:, 1] > 0.5
    assert auc(quick().fit(rows[:N], y[:N]), rows[N:], y[N:]) > 0.95


def test_random_vectors_change_neither_the_test_score_nor_the_promise(quick):
    rng = np.random.default_rng(0)
    y, rows = labels(rng, 2 * AMOUNT), X.assign(v=list(rng.normal(size=(2 * N, 384))))
    model = quick().fit(rows[:N], y[:N])
    assert auc(model, rows[N:], y[N:]) > roc_auc_score(y[N:], AMOUNT[N:]) - 0.015
    promised = roc_auc_score(y[:N], model.oob_decision_function_[:, 1])
    assert abs(promised - roc_auc_score(y[:N], AMOUNT[:N])) < 0.015


@pytest.mark.parametrize("n_first", [1, 20])
def test_a_stream_learns_from_a_short_first_chunk_on(quick, n_first):
    model = quick().partial_fit(X[:n_first], Y[:n_first], classes=[False, True])
    for rows in np.array_split(np.arange(n_first, N), 15) * 2:
        model.partial_fit(X.iloc[rows], Y[rows])
    assert auc(model, X[N:], Y[N:]) > 0.87


@pytest.mark.parametrize("lazy", [lambda t: pl.from_arrow(t).lazy(), duckdb.from_arrow])
def test_lazy_frames(quick, lazy):
    table = as_arrow(X).append_column("label", pa.array(Y))
    model = quick(max_rows=1000).fit(lazy(table[:N]), "label")
    scored = nw.from_native(model.with_predictions(lazy(table[N:]))).collect()
    proba = scored.select("probability_0", "probability_1").to_numpy()
    assert_allclose(proba, model.predict_proba(X[N:]), atol=1e-6)
    assert roc_auc_score(Y[N:], proba[:, 1]) > 0.88


def test_the_regressor(quick):
    model = quick(WBNMLPRegressor).fit(X[:N], SCORE[:N])
    assert r2_score(SCORE[N:], model.predict(X[N:])) > 0.9


def test_the_peers_of_a_comparison_get_the_vectors():
    peers = make_methods({"logistic": LogisticRegression()}, seed=0)
    for name in ("logistic", "HistGradientBoosting"):
        risk = peers[name].fit(X[:600], Y[:600]).predict_proba(X[N:])[:, 1]
        assert roc_auc_score(Y[N:], risk) > 0.75


def test_history_passes_vectors_on():
    events = X[:200].assign(card=np.arange(200) % 9, time=np.arange(200))
    history = EntityHistory("card", "time")
    found = history.fit_transform(events)
    assert found["v"][7] is events["v"][7]
    assert history.transform(through_csv(events))["card_count"].equals(found["card_count"])


def test_a_masked_number_is_missing(quick):
    vectors = np.random.default_rng(0).normal(size=(200, 4))
    model = quick().fit(pd.DataFrame({"v": list(vectors)}), vectors[:, 0] > 1)
    masked, missing = np.ma.array([9.0, 1, 1, 1], mask=[1, 0, 0, 0]), [np.nan, 1, 1, 1]
    first, second = model.predict_proba(pd.DataFrame({"v": [masked, missing]}))
    assert first == pytest.approx(second)
