"""scikit-learn's contract, for every estimator."""

import numpy as np
import pytest
from imblearn.pipeline import make_pipeline as make_imblearn_pipeline
from imblearn.under_sampling import RandomUnderSampler
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import VotingClassifier
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GridSearchCV, TunedThresholdClassifierCV, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from sk_wbn import WBNMLPClassifier, WBNMLPClassifierCV
from sk_wbn._estimators._parameters import CONSTRAINTS

REASON = "A weight of k is not k copies: copies fall into different folds and mini-batches."
EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": REASON,
    "check_sample_weight_equivalence_on_sparse_data": REASON,
}


@estimator_checks.parametrize_with_checks(
    [WBNMLPClassifier(), WBNMLPClassifierCV((16,), betas=[1], n_estimators=5, n_iter_no_change=2)],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked_in_scikit_learns_words(quick):
    estimator_checks.check_dataframe_column_names_consistency("WBNMLPClassifier", quick())


def test_the_two_estimators_share_their_defaults_and_every_parameter_has_a_rule():
    plain, searching = WBNMLPClassifier().get_params(), WBNMLPClassifierCV().get_params()
    assert plain.keys() - searching.keys() == {
        "class_weight",
        "beta",
        "early_stopping",
        "warm_start",
        "inference_statistics",
    }
    assert all(plain[name] == searching[name] for name in plain.keys() & searching.keys())
    assert (plain | searching).keys() - CONSTRAINTS.keys() == {
        "class_weight",
        "beta",
        "operating_point",
    }


def test_a_grid_over_beta_changes_the_score(overlapping):
    X, y = overlapping[0][:600], overlapping[1][:600]
    search = GridSearchCV(
        make_pipeline(StandardScaler(), WBNMLPClassifier(random_state=0)),
        {"wbnmlpclassifier__beta": [0, 0.9, 0.99, 0.999]},
        scoring="balanced_accuracy",
        cv=2,
    )
    scores = search.fit(X, y).cv_results_["mean_test_score"]
    assert scores[-1] > scores[0] + 0.1


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: make_imblearn_pipeline(
            RandomUnderSampler(sampling_strategy=0.5, random_state=0), model
        ),
        lambda model: CalibratedClassifierCV(model, cv=2),
        lambda model: TunedThresholdClassifierCV(model, cv=2),
        lambda model: VotingClassifier([("a", model), ("b", LogisticRegression())], voting="soft"),
    ],
)
def test_meta_estimators(overlapping, quick, wrap):
    X, y, X_test, y_test = overlapping
    assert balanced_accuracy_score(y_test, wrap(quick()).fit(X, y).predict(X_test)) > 0.6


def test_permutation_importance_finds_the_columns_that_matter(frame, quick):
    model = quick().fit(*frame)
    result = permutation_importance(model, *frame, scoring="roc_auc", n_repeats=2, random_state=0)
    assert model.feature_names_in_[result.importances_mean.argmax()] == "plan"


def test_sample_weight_is_routed(data, quick):
    X, y = data
    with config_context(enable_metadata_routing=True):
        model = quick().set_fit_request(sample_weight=True).set_score_request(sample_weight=False)
        params = {"sample_weight": np.where(y, 3.0, 1.0)}
        result = cross_validate(model, X, y, cv=2, params=params, return_estimator=True)
    assert_allclose(result["estimator"][0].class_count_, [135, 45])
