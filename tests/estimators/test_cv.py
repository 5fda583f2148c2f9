import pickle

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import balanced_accuracy_score, f1_score, make_scorer

from sk_wbn import WBNMLPClassifierCV


@pytest.mark.parametrize(("scoring", "best"), [("balanced_accuracy", 1), ("neg_log_loss", 0)])
def test_the_scorer_decides_and_the_winner_is_the_plain_fit(overlapping, quick, scoring, best):
    X, y, *_ = overlapping
    model = quick(WBNMLPClassifierCV, betas=[0, 1], scoring=scoring).fit(X, y)
    plain = quick(beta=best).fit(X, y)
    assert model.beta_ == best == model.scores_.argmax()
    assert_array_equal(model.class_weight_, plain.class_weight_)
    assert_array_equal(model.predict_proba(X), plain.predict_proba(X))


def test_scores_are_out_of_fold_with_the_users_labels_and_weights(frame, quick):
    X, y = frame
    weight = np.arange(len(y)) % 3
    scoring = make_scorer(f1_score, pos_label="churn")
    model = quick(WBNMLPClassifierCV, betas=2, scoring=scoring).fit(X, y, weight)
    predicted = model.classes_[model.oob_decision_function_.argmax(1)]
    wanted = f1_score(y, predicted, pos_label="churn", sample_weight=weight)
    assert model.scores_.max() == pytest.approx(wanted)


def test_validation_rows_replace_the_folds(overlapping, quick):
    X, y, X_val, y_val = (part[:1000] for part in overlapping)
    model = quick(WBNMLPClassifierCV, betas=2).fit(X, y, X_val=X_val, y_val=y_val)
    assert model.scores_.max() == pytest.approx(
        balanced_accuracy_score(y_val, model.predict(X_val))
    )


def test_the_default_grid_follows_the_class_counts(data, quick):
    X, y = data
    model = quick(WBNMLPClassifierCV).fit(X, y, np.where(y, 500 / 30, 8000 / 270))
    assert_allclose(model.betas_, [0, 1 - 1 / 1000, 1 - 1 / 2000, 1 - 1 / 4000, 1])


def test_partial_fit_keeps_the_chosen_beta(data, quick):
    model = quick(WBNMLPClassifierCV, betas=[0.5, 0.9], scoring=lambda *_: 1.0).fit(*data)
    assert model.partial_fit(*data).beta_ == 0.5


def test_a_scorer_that_only_gives_nan_is_an_error(data, quick):
    with pytest.raises(ValueError, match="NaN for every beta"):
        quick(WBNMLPClassifierCV, betas=2, scoring=lambda *_: np.nan).fit(*data)


def test_a_scorer_without_sample_weight_warns(data, quick):
    model = quick(WBNMLPClassifierCV, betas=[1], scoring=lambda model, X, y: len(y))
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        assert model.fit(*data, data[1] + 1).scores_ == [300]


def test_a_scorer_may_not_predict_on_other_rows(data, quick):
    model = quick(WBNMLPClassifierCV, scoring=lambda model, X, y: model.predict(X[:9]).mean())
    with pytest.raises(ValueError, match="must predict on the whole X"):
        model.fit(*data)


@pytest.mark.parametrize(
    "convert",
    [pa.table, pa.RecordBatch.from_pandas, pl.from_pandas, lambda X: X.to_dict("records")],
)
def test_the_scorer_gets_its_rows_from_any_frame(frame, quick, convert):
    X, y, seen = frame[0][["amount", "city"]], frame[1], []
    model = quick(WBNMLPClassifierCV, betas=[1], scoring=lambda _, X, y: seen.append(len(X)) or 1)
    model.fit(convert(X), y, np.arange(200) >= 20)
    assert seen == [180]


def test_a_prior_changes_the_probabilities_but_not_the_search(data, quick):
    X, y = data
    plain, observed = (
        quick(WBNMLPClassifierCV, betas=3, prior=prior).fit(X, y)
        for prior in ("weighted", "observed")
    )
    assert np.ptp(observed.scores_) > 0
    assert observed.scores_.tolist() == plain.scores_.tolist()
    assert (pickle.loads(pickle.dumps(observed)).predict(X) == plain.predict(X)).all()
    assert observed.predict_proba(X)[:, 1].mean() == pytest.approx(0.1, abs=0.03)
    assert observed.threshold_ < 0.5
    ranked = quick(WBNMLPClassifierCV, betas=2, prior="observed", scoring="roc_auc").fit(X, y)
    assert ranked.threshold_ == 0.5
