import re
import signal
import subprocess
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import joblib
import matplotlib as mpl
import numpy as np
import pandas as pd
import polars as pl
import pytest
from imblearn.combine import SMOTEENN
from imblearn.metrics import geometric_mean_score
from imblearn.over_sampling import SMOTE, SMOTENC, RandomOverSampler
from imblearn.pipeline import make_pipeline as imblearn_pipeline
from imblearn.under_sampling import RandomUnderSampler, TomekLinks
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression, RidgeClassifier
from sklearn.metrics import make_scorer
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from torch import nn

from sk_wbn import TableEncoder, WBNNetClassifier, compare_resamplers
from sk_wbn._evaluation import _compare
from sk_wbn._evaluation._methods import make_methods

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
    assert "\nSMOTEENN + MLP " in text
    assert "The raw table goes to WBNMLPClassifier, HistGradientBoosting." in text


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


def test_the_print_says_which_methods_cannot_be_told_from_the_best(data):
    methods = only(
        good=LogisticRegression(),
        twin=LogisticRegression(C=1.01),
        bad=DummyClassifier(strategy="stratified", random_state=0),
    )
    text = str(compare_resamplers(*data, estimators=methods, random_state=0))
    assert "*" not in text
    for metric in ("average precision", "log loss"):
        assert re.search(
            rf"{metric}: (good|twin) leads, and cannot be told from (good|twin)\.", text
        )


def test_differences_have_nadeau_and_bengios_interval(data):
    methods = only(a=LogisticRegression(), b=DummyClassifier(), c=RidgeClassifier())
    cv = StratifiedShuffleSplit(6, test_size=0.3, random_state=0)
    result = compare_resamplers(*data, estimators=methods, cv=cv, scoring="roc_auc")
    gaps = result.scores["a"]["roc_auc"] - result.scores["b"]["roc_auc"]
    error = np.sqrt((1 / 6 + 90 / 210) * gaps.var(ddof=1))
    found = result.differences("b").set_index(["method", "metric"]).loc["a", "roc_auc"]
    assert_allclose(found, [gaps.mean(), *stats.t.interval(0.95, 5, gaps.mean(), error)])
    assert set(result.differences()["method"]) == {"b", "c"}
    with pytest.raises(ValueError, match=r"baseline='d'.*\['a', 'b', 'c'\]"):
        result.differences("d")


def test_one_split_has_no_spread_and_no_winner(data):
    methods = only(a=LogisticRegression(), b=DummyClassifier())
    result = compare_resamplers(*data, estimators=methods, cv=[(np.r_[:200], np.r_[200:300])])
    assert not re.search(r"\d±|more than chance", str(result))
    assert result.differences()[["low", "high"]].isna().all(axis=None)


def beside_smote(classifier, X, y, keep=("SMOTE",), **options):
    skipped = dict.fromkeys(set(STANDARD) - {*keep})
    result = compare_resamplers(
        X, y, classifier=classifier, estimators=skipped, cv=2, random_state=0, **options
    )
    assert result.failures == {}
    return result


def test_a_classifier_runs_alone_and_after_each_resampler_on_the_same_inputs(frame):
    scoring = {
        "rows": lambda model, X, y: len(model.classifier_.seen_[1]),
        "first": lambda model, X, y: model.classifier_.seen_[0][:100].sum(),
    }
    result = beside_smote(Recorder(), *frame, scoring=scoring)
    alone, smote = result.scores.values()
    assert list(result.scores) == ["Recorder alone", "SMOTE"]
    assert (alone["rows"] == 100).all()
    assert (smote["rows"] > 150).all()
    assert_allclose(alone["first"], smote["first"])
    assert "SMOTE + Recorder" in str(result)
    assert (
        "SMOTE + Recorder"
        in result.plot_precision_recall().axes[0].get_legend().texts[1].get_text()
    )


class WantsNumbers(LogisticRegression):
    """As XGBoost does, and it predicts a column, as CatBoost can."""

    def fit(self, X, y):
        if set(y) != {0, 1}:
            raise ValueError("Invalid classes inferred from unique values of `y`.")
        assert np.mean(y) <= 0.5
        return super().fit(X, y)

    def predict(self, X):
        return super().predict(X)[:, None]


def test_a_classifier_that_refuses_words_gets_numbers_with_the_rare_class_as_1(data):
    X, y = data
    found = beside_smote(WantsNumbers(), X, np.where(y, "fraud", "ok")).scores
    wanted = beside_smote(LogisticRegression(), X, np.where(y, "fraud", "ok")).scores
    for metric in ("average precision", "macro F1", "log loss"):
        assert_allclose(
            found["WantsNumbers alone"][metric],
            wanted["LogisticRegression alone"][metric],
            atol=1e-3,
        )


def test_our_estimators_may_follow_the_resamplers(data, quick):
    module = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 2))
    net = WBNNetClassifier(module, max_epochs=2, verbose=0)
    assert len(beside_smote(net, *data).scores) == 2
    assert beside_smote(quick(), *data).scores["SMOTE"]["balanced accuracy"].mean() > 0.7


@pytest.mark.parametrize("labels", [("ok", "fraud"), (1, 0), (False, True), (7, 3)])
def test_a_named_scorer_scores_the_rare_class(data, labels):
    X, y = data
    scoring = ["average_precision", "f1", "roc_auc", "neg_brier_score"]
    model, cv = make_pipeline(LogisticRegression()), KFold(3)
    found = compare_resamplers(
        X, np.array(labels)[y], estimators=only(m=model), cv=cv, scoring=scoring
    )
    wanted = cross_validate(model, X, y, cv=cv, scoring=scoring)
    for name in scoring:
        assert_allclose(found.scores["m"][name], wanted[f"test_{name}"], atol=1e-3)


class KeepsGroups(DummyClassifier):
    def fit(self, X, y, groups=None):
        self.X_, self.groups_ = X, groups
        return super().fit(X, y)


@pytest.mark.parametrize("sampler", [SMOTE, RandomUnderSampler, RandomOverSampler, SMOTEENN])
def test_each_real_row_keeps_its_group_behind_a_sampler(data, sampler):
    groups = np.arange(300) // 3

    def agree(model, X, y):
        known = np.array([group is not None for group in model[-1].groups_])
        assert known.sum() > 20
        return np.mean(model[-1].groups_[known] == model[-1].X_[known, 0].round() * 1.0)

    methods = only(m=imblearn_pipeline(sampler(random_state=0), KeepsGroups()))
    result = compare_resamplers(
        np.c_[groups, 50 * data[0]], data[1], estimators=methods, groups=groups, scoring=agree, cv=2
    )
    assert result.scores["m"]["agree"].tolist() == [1, 1]


def test_groups_reach_an_encoder_inside_other_steps(data, monkeypatch):
    seen, fit = [], TableEncoder._fit
    monkeypatch.setattr(TableEncoder, "_fit", lambda *args: seen.append(args[3]) or fit(*args))
    inner = make_column_transformer((TableEncoder(), [0, 1]), remainder="passthrough")
    methods = only(m=make_pipeline(inner, TableEncoder(), LogisticRegression()))
    result = compare_resamplers(
        *data, estimators=methods, groups=np.arange(300) // 3, cv=GroupKFold(2)
    )
    assert result.failures == {}
    assert [len(groups) for groups in seen] == [150] * 4


class SwallowsCtrlC(DummyClassifier):
    def fit(self, X, y):
        with suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return super().fit(X, y)


def test_ctrl_c_stops_a_run_whose_method_would_swallow_it():
    script = (
        "from tests.evaluation.test_compare import *\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "with pytest.raises(KeyboardInterrupt):\n"
        "    compare_resamplers([[0], [1]] * 9, [0, 1] * 9, estimators=only(m=SwallowsCtrlC()))\n"
        "assert signal.getsignal(signal.SIGINT) is signal.default_int_handler"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, cwd=Path(__file__).parents[2]
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
def test_any_backend_gives_each_warning_once(frame, quick, backend):
    X = frame[0].assign(fee=[f"{i}.5" if i > 2 else "pending" for i in range(200)])
    methods = only(ours=quick(max_epochs=1), again=quick(max_epochs=1))
    with (
        joblib.parallel_config(backend),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        result = compare_resamplers(X, frame[1], estimators=methods, cv=2, n_jobs=2)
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
