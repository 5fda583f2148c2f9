import sys
import warnings

import joblib
import matplotlib as mpl
import numpy as np
import pandas as pd
import polars as pl
import pytest
from imblearn.metrics import geometric_mean_score
from imblearn.over_sampling import SMOTENC
from imblearn.under_sampling import TomekLinks
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import make_scorer
from sklearn.model_selection import StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline

from sk_wbn import compare_resamplers
from sk_wbn._comparison import _compare
from sk_wbn._comparison._methods import make_methods

mpl.use("Agg")

STANDARD = list(make_methods(None, 0))
HOSTILE = "_<script>$\\x$"


def only(**methods):
    return dict.fromkeys(STANDARD) | methods


class Recorder(DummyClassifier):
    def fit(self, X, y):
        self.seen_ = X, y
        return super().fit(X, y)


def test_every_standard_method_runs_on_a_mixed_table_with_a_tiny_class(frame):
    X, y = frame
    rows = np.r_[np.flatnonzero(y == "churn")[:6], np.flatnonzero(y == "stay")[:40]]
    with config_context(transform_output="pandas"):
        result = compare_resamplers(pl.from_pandas(X)[rows], y[rows], cv=2, random_state=0)
    assert result.failures == {}
    assert list(result.scores) == [
        "WBNMLPClassifier", "MLP", "SMOTE", "BorderlineSMOTE", "ADASYN", "RandomOverSampler",
        "RandomUnderSampler", "SMOTEENN", "HistGradientBoosting",
    ]  # fmt: skip
    assert result.to_frame().notna().all(axis=None)
    text = str(result)
    assert max(map(len, text.splitlines())) <= 100
    assert (text.count("SMOTEENN"), "feeds an MLP" in text) == (1, True)


def test_dicts_score_as_their_frame_whatever_keys_a_fold_begins_with(data):
    X, y = data
    rng = np.random.default_rng(0)
    rows = [{f"x{i}": row[i] for i in rng.permutation(len(row))[1:]} for row in X]
    skipped = set(STANDARD) - {"HistGradientBoosting"}
    found, expected = (
        compare_resamplers(table, y, estimators=dict.fromkeys(skipped), cv=2, random_state=0)
        for table in (rows, pd.DataFrame(rows))
    )
    losses = (result.scores["HistGradientBoosting"]["log loss"] for result in (found, expected))
    assert_array_equal(*losses)


def test_the_best_of_each_metric_is_marked(data):
    methods = only(good=LogisticRegression(), bad=DummyClassifier(strategy="stratified"))
    good, bad = str(compare_resamplers(*data, estimators=methods, random_state=0)).splitlines()[3:5]
    assert [cell.endswith("*") for cell in good.split()[1:6]] == [True] * 5
    assert "*" not in "".join(bad.split()[1:6])


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_any_backend_gives_each_warning_once(frame, quick, backend):
    methods = only(ours=quick(max_epochs=1), again=quick(max_epochs=1))
    with (
        joblib.parallel_config(backend),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        result = compare_resamplers(*frame, estimators=methods, cv=2, n_jobs=2)
    assert list(result.scores) == ["ours", "again"]
    found = [w.category.__name__ for w in caught if issubclass(w.category, UserWarning)]
    assert found == ["ColumnWarning", "ConvergenceWarning"]


def test_the_metrics_are_scikit_learns(data):
    model, cv = make_pipeline(LogisticRegression()), StratifiedKFold(3)
    scores = compare_resamplers(*data, estimators=only(m=model), cv=cv).scores["m"]
    scoring = {
        "balanced accuracy": "balanced_accuracy",
        "average precision": "average_precision",
        "macro F1": "f1_macro",
        "G-mean": make_scorer(geometric_mean_score),
        "log loss": "neg_log_loss",
    }
    wanted = cross_validate(model, *data, cv=cv, scoring=scoring)
    assert list(scores) == [*scoring, "fit time"]
    for metric in scoring:
        assert_allclose(scores[metric], np.abs(wanted[f"test_{metric}"]))


@pytest.mark.parametrize("columns", [["plan", "city"], ["amount", "plan", "city"]])
def test_smote_never_blends_categories(frame, columns):
    X, y = frame
    method = make_methods(None, 0)["SMOTE"].set_params(classifier=Recorder())
    encoded, labels = method.fit(X[columns], y).classifier_.seen_
    assert np.mean(labels == "churn") == 0.5
    assert set(encoded[:, -6:].flat) == {0, 1}
    assert (encoded[:, -6:].sum(1) == 2).all()


def test_users_add_samplers_and_classifiers_and_a_failure_stops_nothing(frame):
    X, y = frame
    added = only(
        tomek=TomekLinks(),
        own=SMOTENC(["plan"], k_neighbors=2),
        ridge=RidgeClassifier(),
        broken=LogisticRegression(C=-1),
    )
    result = compare_resamplers(X[["amount", "plan"]], y, estimators=added, cv=2, random_state=0)
    assert list(result.scores) == ["tomek", "own", "ridge"]
    assert result.scores["ridge"]["average precision"].min() > 0.5
    assert np.isnan(result.scores["ridge"]["log loss"]).all()
    assert "broken failed in 2 of 2 folds: InvalidParameterError: The 'C'" in str(result)
    assert "'C'" in result.to_frame().loc["broken", "failure"]


def test_a_list_is_named_by_class():
    names = list(make_methods([TomekLinks(), TomekLinks(), ("mine", RidgeClassifier())], 0))
    assert names == [*STANDARD, "TomekLinks", "TomekLinks (2)", "mine"]


def test_all_methods_get_the_same_folds_and_groups_stay_together(data):
    X, y = data
    groups = np.arange(len(y)) // 10

    def leaked(model, X, y):
        return np.isin(X[:, 0], model[-1].seen_[0][:, 0]).sum()

    methods = only(a=make_pipeline(Recorder()), b=make_pipeline(Recorder()))
    scoring = {"leaked": leaked, "fold": lambda model, X, y: X.sum()}
    scores = compare_resamplers(
        np.c_[groups, X], y, estimators=methods, groups=groups, scoring=scoring
    ).scores
    assert not scores["a"]["leaked"].any()
    assert_array_equal(scores["a"]["fold"], scores["b"]["fold"])


def test_sparse_input_and_progress(data, capsys, monkeypatch):
    monkeypatch.setattr(_compare, "_SECONDS_BEFORE_PROGRESS", 0)
    X, methods = sparse.coo_matrix(data[0]), only(m=LogisticRegression())
    result = compare_resamplers(X, data[1], estimators=methods, scoring="roc_auc")
    assert result.scores["m"]["roc_auc"].mean() > 0.7
    assert "0/5" in capsys.readouterr().err


def test_a_fault_in_the_table_is_raised_once(frame):
    with pytest.raises(TypeError, match="'amount' holds a complex"):
        compare_resamplers(frame[0].assign(amount=1j), frame[1])


@pytest.fixture
def result(data):
    methods = only(**{HOSTILE: LogisticRegression(), "<i>": LogisticRegression(solver="<img>")})
    return compare_resamplers(pd.DataFrame(data[0]), data[1], estimators=methods, cv=2)


def test_names_stay_text_in_html(result):
    page = result._repr_html_()
    assert "&lt;script&gt;" in page
    assert not any(tag in page for tag in ("<script>", "<i>", "<img>"))


def test_the_plots_draw_every_metric_and_method(result):
    panels, curves = result.plot_scores(), result.plot_precision_recall()
    for figure in (panels, curves):
        figure.canvas.draw()
    assert [axes.get_xlabel() for axes in panels.axes] == list(result.scores[HOSTILE])
    method, _ = curves.axes[0].get_legend().get_texts()
    assert "(AP 0." in method.get_text()
    assert len(curves.axes[0].collections) == 1


def test_plots_without_matplotlib_say_what_to_install(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        result.plot_scores()


def test_a_fold_with_one_class_does_not_reward_guessing(data):
    groups = np.arange(300) // 30
    methods = only(guess=DummyClassifier())
    result = compare_resamplers(data[0], groups < 2, estimators=methods, groups=groups, cv=None)
    assert result.to_frame().loc["guess", "balanced accuracy"] == 0.5
    assert "3 test folds lack a class" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"cv": []}, "no splits"), ({"estimators": {"smote": None}}, "'SMOTE'")],
)
def test_bad_options_are_explained(data, options, message):
    with pytest.raises(ValueError, match=message):
        compare_resamplers(*data, **options)
