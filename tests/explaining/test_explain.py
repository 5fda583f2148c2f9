from itertools import permutations
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import shap
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.inspection import permutation_importance

import sk_wbn
from tests.persistence.test_released import MATRIX, ROWS
from tests.samples import labels, orders

mpl.use("Agg")

HOSTILE = "_<script>$\\x$"


@pytest.fixture(scope="module")
def shop(quick):
    rng, n = np.random.default_rng(0), 3000
    X = pd.DataFrame(
        {
            "amount": np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
            HOSTILE: pd.Categorical(rng.integers(50, size=n)).rename_categories("<i>${}$".format),
            "time": pd.Timestamp("2024") + pd.to_timedelta(rng.integers(9000, size=n), "h"),
            "noise": rng.normal(size=n),
            "id": [f"c{i}" for i in rng.integers(n // 3, size=n)],
        }
    )
    odds = 3 * X["amount"].fillna(0) + 4 * (X[HOSTILE].cat.codes < 12) + 3 * (X["time"].dt.hour < 6)
    y = np.where(rng.logistic(size=n) < odds - 6, "fraud", "ok")
    return quick().fit(X, y), X


def test_importances_find_the_users_columns_that_matter(shop):
    importances = shop[0].feature_importances_
    assert importances.sum() == pytest.approx(1)
    assert importances[0] > importances[1] > 0.1
    assert importances[2] > 0.03 > importances[3:].max() >= 0


@pytest.mark.parametrize("edges", [[2], [-3, 3]])
def test_importances_are_shares_of_the_auc_that_permutation_loses(quick, edges):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12_000, 4))
    odds = 3 * X[:, 0] * X[:, 1] + 2 * X[:, 2] + X[:, 3]
    y = np.digitize(odds + rng.logistic(size=len(X)), edges)
    y[:6000], X[:6000] = np.sort(y[:6000]), X[np.argsort(y[:6000], kind="stable")]
    model = quick().fit(X[:6000], y[:6000])
    loss = permutation_importance(
        model, X[6000:], y[6000:], scoring="roc_auc_ovr", n_repeats=2, random_state=0
    ).importances_mean
    assert_allclose(model.feature_importances_, loss / loss.sum(), atol=0.03)


def test_contributions_add_up_whatever_the_batch(shop):
    model, X = shop
    found = model.explain(X[:200])
    assert_allclose(found.values.sum(axis=1) + found.base_values, model.decision_function(X[:200]))
    assert_allclose(model.explain(X[7:8]).values, found.values[7:8], atol=1e-9)
    assert found.base_values[0] == pytest.approx(model.decision_function(X).mean(), abs=0.5)
    assert (found.feature_names, found.data[3, 4]) == (list(X), X["id"][3])


@pytest.mark.parametrize(
    "params",
    [{}, {"hidden_layer_sizes": ()}, {"hidden_layer_sizes": (6, 5, 4), "activation": "tanh"},
     {"normalization": None, "activation": "logistic", "hidden_layer_sizes": 5}],
)  # fmt: skip
def test_with_more_classes_they_add_up_to_the_logits(frame, quick, params):
    X = frame[0]
    model = quick(early_stopping=False, prior="observed", **params).fit(X, X["plan"])
    found = model.explain(X)
    assert found.values.shape == (200, 9, 3)
    assert_allclose(softmax(found.values.sum(1) + found.base_values, 1), model.predict_proba(X))
    assert not found.values[:, -2:].any()
    assert found.to_frame()["plan", "pro"].tolist() == found.values[:, 2, 1].tolist()


def test_they_are_close_to_exact_shapley_values(quick):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 4))
    y = rng.logistic(size=3000) < 2 * X[:, 0] + np.abs(X[:, 1]) * 2 + X[:, 0] * X[:, 2] - 5
    model, rows, background = quick().fit(X, y), X[:30], X[30:430]
    exact = np.zeros_like(rows)
    for order in permutations(range(4)):
        mixed = np.tile(background, (len(rows), 1, 1))
        before = model.decision_function(background).mean()
        for column in order:
            mixed[:, :, column] = rows[:, [column]]
            after = model.decision_function(mixed.reshape(-1, 4)).reshape(len(rows), -1).mean(1)
            exact[:, column] += (after - before) / 24
            before = after
    error = np.abs(model.explain(rows).values - exact).mean() / np.abs(exact).mean()
    assert error < 0.2


def test_a_wide_sparse_matrix_is_explained_by_its_non_zeros(quick):
    X = sparse.random(2000, 3000, density=0.003, format="csr", random_state=0)
    y = X[:, :40].sum(axis=1).A1 > 0
    model = quick().fit(X, y)
    found = model.explain(X[:300])
    total = found.values.sum(axis=1) + found.base_values
    assert_allclose(total, model.decision_function(X[:300]), atol=1e-4)
    assert model.feature_importances_[:40].sum() > 0.7


@pytest.mark.parametrize(("name", "X"), [("plain.wbn", ROWS), ("sparse.wbn", MATRIX)])
def test_a_version_1_model_explains_but_has_no_importances(name, X):
    model = sk_wbn.load(Path(__file__).parents[1] / "persistence/version_1" / name)
    found = model.explain(X)
    logits = found.values.sum(axis=1) + found.base_values
    logits = logits if logits.ndim == 2 else np.c_[0 * logits, logits]
    assert_allclose(softmax(logits, 1), model.predict_proba(X), atol=1e-6)
    with pytest.raises(AttributeError, match="Fit it again"):
        _ = model.feature_importances_


def test_a_stream_has_importances(overlapping, quick):
    model = quick()
    for rows in np.split(np.arange(4000), 16):
        model.partial_fit(overlapping[0][rows], overlapping[1][rows], classes=[0, 1])
    assert model.feature_importances_[0] > 0.6


def test_so_has_a_stream_of_tiny_chunks(overlapping, quick):
    X, model = overlapping[0], quick()
    for rows in np.split(np.arange(400), 100):
        model.partial_fit(X[rows], X[rows, 2] > 0.5, classes=[False, True])
    assert model.feature_importances_[2] > 0.6


def test_noise_gets_nothing_beside_columns_that_each_tell_all():
    y = np.arange(1000) >= 900
    X = np.random.default_rng(0).normal(size=(1000, 8)) + 20 * np.outer(y, np.arange(8) < 3)
    model = sk_wbn.WBNMLPClassifier(random_state=0).fit(X, y)
    assert model.feature_importances_[3:].max() < 0.02


@pytest.mark.parametrize(
    "wrap", [lambda m: RFE(m, n_features_to_select=1, step=2), SelectFromModel]
)
def test_feature_selection(overlapping, quick, wrap):
    selector = wrap(quick()).fit(overlapping[0][:1000], overlapping[1][:1000])
    assert_array_equal(selector.get_support(), [True, False, False, False])


def test_a_rows_plot_speaks_for_the_rarer_class_and_names_stay_text(shop):
    model, X = shop
    found = model.explain(X[:20])
    overall, row = found.plot_importance(), found.plot_row(3)
    for figure in (overall, row):
        figure.canvas.draw()
    assert "'fraud'" in row.axes[0].get_xlabel()
    assert_allclose(
        sorted(bar.get_width() for bar in row.axes[0].patches), sorted(-found.values[3])
    )
    assert "&lt;script&gt;" in found._repr_html_()
    assert "<i>" not in found._repr_html_()


def test_a_polars_column_of_huge_integers(data, quick):
    X = pl.DataFrame({"n": pl.Series([10**25 * i for i in range(300)], dtype=pl.Int128)})
    X = X.with_columns(x=data[0][:, 0])
    for table in (X, X.with_columns(c=np.where(data[0][:, 1] > 0, "a", "b"))):
        found = quick(early_stopping=False).fit(table, data[1]).explain(table[:3])
        assert float(found.data[2, 0]) == 2e25


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_shap_plots_every_kind_of_column(frame, quick, convert):
    X = convert(
        frame[0].drop(columns="blank").mask(np.eye(200, 8, dtype=bool)).astype({"active": float})
    )
    found = quick(early_stopping=False).fit(X, frame[1]).explain(X[:12])
    theirs = shap.Explanation(
        found.values, found.base_values, found.data, feature_names=found.feature_names
    )
    labels = [label.get_text() for label in shap.plots.bar(theirs[3], show=False).get_yticklabels()]
    assert "missing = city" in labels
    assert any(label.startswith(f"{X['since'][3]:%Y-%m-%d %H}") for label in labels)
    for name in found.feature_names:
        assert shap.plots.scatter(theirs[:, name], show=False).get_xlabel() == name
        plt.close("all")


def test_contributions_of_pairs_add_up_before_any_residual_is_spread(quick, monkeypatch):
    X, score = orders(3000)
    model = quick().fit(X, labels(np.random.default_rng(0), score))
    sides = model._fitted.ensemble.encoder.origins(model._fitted.schema).columns
    assert (sides[:, 0] != sides[:, 1]).sum() > 2
    monkeypatch.setattr("sk_wbn._inspection._explanation._ROUNDING", 0)
    found = model.explain(X[:200])
    total = found.values.sum(axis=1) + found.base_values
    assert_allclose(total, model.decision_function(X[:200]), atol=1e-4)
