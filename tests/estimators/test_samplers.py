"""Behind an over-sampler, only real rows validate, and no network meets their children."""

import numpy as np
import pandas as pd
import pytest
from imblearn import combine
from imblearn import over_sampling as over
from imblearn.pipeline import make_pipeline
from imblearn.under_sampling import RandomUnderSampler
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import balanced_accuracy_score, roc_auc_score
from sklearn.preprocessing import StandardScaler
from sklearn.utils.class_weight import compute_sample_weight
from skorch.callbacks import Callback

from sk_wbn import TableEncoder, WBNMLPClassifier


def orders(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6))
    return X, (rng.logistic(size=n) < -3.4 + 1.2 * X[:, 0] + 0.7 * X[:, 1]).astype(int)


X, Y = orders(1500)
X_NEW, Y_NEW = orders(10_000, 1)
FRAME = pd.DataFrame(X * 300).astype({0: int, 1: int, 2: "float32"}).rename(columns=str)
WITH_LEVELS = FRAME.assign(shop=np.arange(1500) % 7, plan=np.resize([*"abc"], 1500))
SORTED = np.argsort(Y, kind="stable")

pytestmark = pytest.mark.filterwarnings("ignore:Training used all")


def validated(X, y, **options):
    """Tell of each row whether some network held it out."""
    model = WBNMLPClassifier((4,), max_epochs=1, n_estimators=5, random_state=0)
    return ~np.isnan(model.fit(X, y, **options).oob_decision_function_[:, 0])


@pytest.mark.parametrize(
    ("sampler", "table"),
    [
        (over.SMOTE(), X),
        (over.SMOTE(sampling_strategy={1: Y.sum() + 8}), X),
        (over.SMOTE(sampling_strategy=0.3), FRAME),
        (over.SMOTE(), sparse.csr_array(np.c_[X, np.zeros((1500, 600))])),
        (over.SMOTENC(["shop", "plan"]), WITH_LEVELS),
        (over.SMOTEN(), pd.DataFrame(X.round().astype(int)).map("level {}".format)),
        (over.ADASYN(), X),
        (over.BorderlineSMOTE(), X),
        (over.BorderlineSMOTE(kind="borderline-2"), X),
        (over.SVMSMOTE(), X),
        (over.KMeansSMOTE(cluster_balance_threshold=0.05), X),
        (over.RandomOverSampler(sampling_strategy=0.3), WITH_LEVELS),
        (over.RandomOverSampler(shrinkage=0.5), X),
    ],
    ids=lambda value: type(value).__name__,
)
def test_just_the_real_rows_are_validated_on(sampler, table):
    found = validated(*sampler.set_params(random_state=0).fit_resample(table, Y))
    assert found[:1499].all()
    assert found[1500:].sum() <= 1 < len(found) - 1500


@pytest.mark.parametrize("sampler", [over.SMOTE, over.RandomOverSampler])
def test_the_same_holds_for_sorted_rows_and_after_a_scaler(sampler):
    X_more, y_more = sampler(random_state=0).fit_resample(
        (X * [1, 1, 9, 99, 1, 1])[SORTED], Y[SORTED]
    )
    found = validated(StandardScaler().fit_transform(X_more), y_more)
    assert found.tolist() == [True] * 1500 + [False] * (len(y_more) - 1500)


def test_each_class_of_several_may_have_grown():
    y = Y + 2 * (X[:, 5] > 1.5) * (1 - Y)
    found = validated(*over.SMOTE(random_state=0).fit_resample(X, y))
    assert found[:1499].all()
    assert not found[1500:].any()


@pytest.mark.parametrize("sampler", [combine.SMOTEENN, combine.SMOTETomek])
def test_few_made_rows_are_validated_on_where_parents_were_removed(sampler):
    X_more, y_more = sampler(random_state=0).fit_resample(X, Y)
    is_real, found = np.isin(X_more[:, 0], X[:, 0]), validated(X_more, y_more)
    assert found[~is_real].mean() < 0.02
    assert found[is_real].mean() > 0.98


@pytest.mark.parametrize("table", [X, X.round(), X[:, :1], X[:, :2].round(1), X[:, :3] > 0])
def test_a_table_without_a_sampler_is_all_real_in_any_order(table):
    even = np.r_[np.flatnonzero(Y), np.flatnonzero(1 - Y)[: Y.sum()]]
    for rows in (SORTED, SORTED[::-1], even, np.lexsort((*table.T, Y)), table[:, 0].argsort()):
        assert validated(table[rows], Y[rows]).all()


def test_no_network_trains_on_a_child_of_a_row_that_it_holds_out():
    rng, rare = np.random.default_rng(0), X[Y == 1]
    first = rng.integers(len(rare), size=600)
    second = np.square(rare[first, None] - rare).sum(axis=2).argsort()[range(600), first % 5 + 1]
    children = rare[first] + rng.random((600, 1)) * (rare[second] - rare[first])
    rows = np.vstack([X, children]).astype(np.float32)
    trained = np.zeros((5, len(rows)), bool)

    class Watch(Callback):
        def on_batch_begin(self, net, batch, training, **_):
            order = rows[:, 0].argsort()
            found = order[rows[order, 0].searchsorted(batch[0]["x"][:, 0].numpy())]
            trained[:, found] |= training & (batch[0]["weight"][:, 0].numpy() > 0)

    options = {"preprocess": False, "n_estimators": 5, "max_epochs": 25, "n_iter_no_change": 25}
    WBNMLPClassifier(callbacks=[Watch()], random_state=0, **options).fit(rows, np.r_[Y, [1] * 600])
    of_rare = trained[:, :1500][:, Y == 1]
    assert (of_rare.sum(axis=0) == 4).all()
    assert (trained[:, 1500:] == of_rare[:, first] & of_rare[:, second]).all()


@pytest.mark.parametrize("sampler", [over.SMOTE(), over.RandomOverSampler(sampling_strategy=0.3)])
def test_risks_and_targets_hold_on_real_rows(sampler):
    model = WBNMLPClassifier(random_state=0)
    pipeline = make_pipeline(sampler.set_params(random_state=0), model).fit(*orders(4000))
    assert balanced_accuracy_score(Y_NEW, pipeline.predict(X_NEW)) > 0.69
    model.set_params(prior="observed", operating_point={"recall": 0.8})
    assert pipeline.predict_proba(X_NEW)[:, 1].mean() == pytest.approx(Y_NEW.mean(), abs=0.01)
    assert pipeline.predict(X_NEW)[Y_NEW == 1].mean() == pytest.approx(0.8, abs=0.07)
    model.set_params(operating_point={"flagged": 0.05})
    assert pipeline.predict(X_NEW).mean() == pytest.approx(0.05, abs=0.015)


def test_without_class_weights_the_sampler_still_evens_the_classes(quick):
    model = make_pipeline(over.SMOTE(random_state=0), quick(class_weight=None)).fit(X, Y)
    assert_allclose(model[-1].effective_class_size_, (Y == 0).sum())
    assert model.predict(X_NEW)[Y_NEW == 1].mean() > 0.55


def test_the_groups_of_the_real_rows_are_enough():
    found = validated(*over.SMOTE(random_state=0).fit_resample(X, Y), groups=np.arange(1500) // 3)
    assert found[:1499].all()
    with pytest.raises(ValueError, match="groups has shape"):
        validated(X, Y, groups=np.arange(1400))


@pytest.mark.parametrize(
    "point", [{"flagged": 0.05}, 0.3, "f1", {"cost": {"false_negative": 9, "false_positive": 1}}]
)
def test_a_target_needs_pos_label_where_the_rare_class_cannot_be_known(quick, point):
    X_even, y_even = RandomUnderSampler(random_state=0).fit_resample(X, Y)
    with pytest.raises(ValueError, match=r"as after a sampler. Set pos_label to one of \[0, 1\]"):
        quick(operating_point=point).fit(X_even, y_even)
    with pytest.raises(ValueError, match=r"sample_weight .* pos_label"):
        quick(operating_point=point).fit(X, Y, compute_sample_weight("balanced", Y))


def test_nothing_else_needs_it_and_real_rows_settle_it(quick):
    model = quick(operating_point="f1_macro").fit(
        *RandomUnderSampler(random_state=0).fit_resample(X, 1 - Y)
    )
    assert len(model.operating_curve().threshold)
    with pytest.raises(ValueError, match="pos_label"):
        model.set_params(operating_point={"flagged": 0.05}).predict(X_NEW)
    model.recalibrate(X_NEW[:4000], 1 - Y_NEW[:4000])
    assert (model.predict(X_NEW) == 0).mean() == pytest.approx(0.05, abs=0.01)


def test_validation_rows_must_be_new_and_transformed(quick):
    with pytest.raises(ValueError, match="300 of the 600 rows of X_val are in X too"):
        quick().fit(X[:1200], Y[:1200], X_val=X[900:], y_val=Y[900:])
    few_values = X[:, :3].round()
    assert quick().fit(few_values[:900], Y[:900], X_val=few_values[900:], y_val=Y[900:]).n_iter_
    for step, table in ((StandardScaler(), 20 * X + 100), (TableEncoder(), WITH_LEVELS)):
        rows = {"wbnmlpclassifier__X_val": table[900:], "wbnmlpclassifier__y_val": Y[900:]}
        with pytest.raises(ValueError, match=r"X_val .* transform_input"):
            make_pipeline(step, quick()).fit(table[:900], Y[:900], **rows)


def test_cross_fitted_outputs_are_not_taken_for_codes(quick):
    rng = np.random.default_rng(0)
    shops = pd.DataFrame({"shop": [f"s{k}" for k in rng.integers(150, size=3000)]})
    y = rng.random(3000) < 0.15
    model = make_pipeline(TableEncoder(random_state=0), quick()).fit(shops, y)[-1]
    assert roc_auc_score(y, model.oob_decision_function_[:, 1]) < 0.6
    assert not any(model.columns_[name]["levels"] for name in model.columns_)
