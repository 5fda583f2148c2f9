"""Which class targets refer to: behind a sampler, under weights, and when the user names it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from imblearn.pipeline import make_pipeline
from imblearn.under_sampling import RandomUnderSampler
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import recall_score

import sk_wbn
from sk_wbn import WBNMLPClassifierCV

LABELS = np.array(["ok", "fraud"])  # A tie goes to the last in sorted order, which is "ok".

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def table(overlapping):
    X, y, X_test, y_test = overlapping
    return X, LABELS[y], X_test, LABELS[y_test]


@pytest.fixture(scope="module")
def even(table):
    return RandomUnderSampler(random_state=0).fit_resample(*table[:2])


def recall(model, table, label="fraud"):
    return recall_score(table[3], model.predict(table[2]), pos_label=label)


def test_the_other_class_needs_no_refit_and_changes_no_score(table, quick, tmp_path):
    model = quick(operating_point={"recall": 0.8}).fit(*table[:2])
    X = table[2][:2000] + np.array([1, 0, 0, 0])
    scores, drift, threshold = model.decision_function(X), model.drift(X), model.threshold_
    assert model.pos_label_ == "fraud"
    model.set_params(pos_label="ok").save(tmp_path / "model", predict_only=True)
    for other in (model, sk_wbn.load(tmp_path / "model")):
        assert other.pos_label_ == "ok"
        assert recall(other, table, "ok") == pytest.approx(0.8, abs=0.03)
        assert_array_equal(other.decision_function(X), scores)
        assert_allclose(other.drift(X).mean_change, -drift.mean_change, atol=1e-6)
        assert other.drift(X).risk_now == pytest.approx(1 - drift.risk_now)
        assert repr(other.explain(X[:1])).splitlines()[-1].split()[1] == "ok"
    assert drift.mean_change[0] > 1
    assert model.set_params(pos_label=None).threshold_ == threshold


def test_a_label_that_cannot_be_positive_is_refused(table, quick):
    X, y = table[0][:300], table[1][:300]
    with pytest.raises(ValueError, match=r"pos_label=1 is not.*\['fraud', 'ok'\]"):
        quick(pos_label=1).fit(X, y)
    with pytest.raises(ValueError, match="pos_label needs two classes"):
        quick(pos_label=1).fit(X, np.arange(300) % 3)


def test_even_classes_are_refused_only_where_the_choice_matters(even, table, quick):
    model = quick().fit(*even)
    for point in (None, "f1_macro", {"cost": [[0, 5], [1, 0]]}):
        model.set_params(operating_point=point).predict(table[2][:5])
    for point in (0.3, "f1", {"recall": 0.8}):
        with pytest.raises(ValueError, match=r"nearly even.*pos_label"):
            model.set_params(operating_point=point).predict(table[2][:5])
    assert recall(model.set_params(pos_label="fraud"), table) == pytest.approx(0.8, abs=0.07)


@pytest.mark.parametrize("point", [{"flagged": 0.05}, {"precision": 0.6}])
def test_real_rows_mend_a_target_behind_an_under_sampler(table, quick, point):
    X, y, X_test, y_test = table
    model = quick(operating_point=point, pos_label="fraud")
    with pytest.warns(UserWarning, match="resampled, it cannot hold in production"):
        make_pipeline(RandomUnderSampler(random_state=0), model).fit(X[:1000], y[:1000])
    model = pickle.loads(pickle.dumps(model.recalibrate(X_test[:8000], y_test[:8000])))
    X_test, y_test = X_test[8000:], y_test[8000:]
    flagged = model.predict(X_test) == "fraud"
    found = {"flagged": flagged.mean(), "precision": (y_test[flagged] == "fraud").mean()}
    assert [found[rate] for rate in point] == pytest.approx([*point.values()], rel=0.2)


def test_real_validation_rows_mend_it_too(even, table, quick):
    model = quick(operating_point={"flagged": 0.05}).fit(
        *even, X_val=table[2][:4000], y_val=table[3][:4000]
    )
    assert (model.predict(table[2]) == "fraud").mean() == pytest.approx(0.05, abs=0.01)


def test_a_tie_goes_by_weight_but_a_stored_model_keeps_its_class(even, table, quick):
    model = quick(operating_point={"recall": 0.8}).fit(*even, np.where(even[1] == "ok", 19, 1))
    assert recall(model, table) == pytest.approx(0.8, abs=0.07)
    info = model._fitted.info  # Make it as a file that lacks the field loads.
    info = replace(info, record=replace(info.record, rare=None))
    model._set_fitted(replace(model._fitted, info=info))
    assert model.pos_label_ == "ok"


def test_rows_and_weights_that_disagree_need_pos_label(table, quick):
    X, y = table[:2]
    kept = (y == "fraud") | (np.arange(len(y)) % 30 == 0)
    model = quick(operating_point={"recall": 0.8})
    rows = X[kept], y[kept], np.where(y[kept] == "ok", 30, 1)
    with pytest.raises(ValueError, match=r"sample_weight.*pos_label"):
        model.fit(*rows)
    assert recall(model.set_params(pos_label="fraud").fit(*rows), table) == pytest.approx(
        0.8, abs=0.07
    )


def test_the_search_scores_the_positive_class(table, even, quick):
    X, y = table[0][:1000], table[1][:1000]
    search = quick(WBNMLPClassifierCV, betas=[0, 1], scoring="recall")
    assert search.fit(X, np.where(y == "fraud", 0, 1)).beta_ == 1
    assert search.set_params(pos_label=1).fit(X, np.where(y == "fraud", 0, 1)).beta_ == 0
    with pytest.raises(ValueError, match=r"scoring='recall' refers.*pos_label"):
        search.set_params(pos_label=None).fit(*even)
