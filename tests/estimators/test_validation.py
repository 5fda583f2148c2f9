"""The held-out rows can be trusted, or the user hears why not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from imblearn.over_sampling import RandomOverSampler
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sk_wbn import WBNMLPClassifierCV, compare_resamplers, compute_class_weights
from sk_wbn._evaluation._methods import make_methods
from sk_wbn._rows._folds import stratified_folds


@pytest.fixture
def noise():
    """Rows whose labels can only be learned by heart."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(400, 20)), (rng.random(400) < 0.25).astype(int)


def held_out_auc(model, y):
    return roc_auc_score(y, model.oob_decision_function_[:, 1])


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 300)), min_size=2, max_size=600),
    st.integers(1, 12),
)
def test_kin_share_a_fold(rows, n_members):
    y, group = np.array(rows).T
    fold = stratified_folds(y, n_members, np.random.default_rng(0), hold_out=True, group=group).fold
    assert fold.min() >= 0
    assert pd.Series(fold).groupby(group).nunique().max() == 1


def test_groups_of_any_size_are_stratified():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(2000), rng.geometric(0.1, 2000))
    y = (rng.random(len(group)) < np.where(group % 10, 0.005, 0.3)).astype(np.int16)
    table = pd.crosstab(y, stratified_folds(y, 8, rng, hold_out=True, group=group).fold)
    assert_allclose(table.div(table.mean(axis=1), axis=0), np.ones((2, 8)), atol=0.05)


@pytest.mark.parametrize(
    "copy",
    [
        lambda X, y: (X.loc[X.index.repeat(4)], y.repeat(4)),
        RandomOverSampler(random_state=0).fit_resample,
    ],
)
def test_copies_raise_no_held_out_score(noise, quick, copy):
    X, y = copy(
        pd.DataFrame(noise[0]).rename(columns=str).assign(id=[f"r{i}" for i in range(400)]),
        noise[1],
    )
    model = quick().fit(X, y)
    scored = ~np.isnan(model.oob_decision_function_[:, 1])  # A sampler's copies are not.
    assert scored[:399].all()
    assert roc_auc_score(np.asarray(y)[scored], model.oob_decision_function_[scored, 1]) < 0.65
    risk = pd.Series(model.oob_decision_function_[:, 1]).groupby(X["id"].to_numpy())
    assert (risk.max() - risk.min()).max() < 1e-6


def test_a_row_that_is_a_third_of_the_table_is_shared_out(overlapping, quick):
    X, y = overlapping[0][:1500].copy(), overlapping[1][:1500]
    X[:500] = 0
    risk = quick().fit(X, y).oob_decision_function_[:500, 1]
    assert len(np.unique(risk.round(5))) == 5


@pytest.mark.parametrize("n_levels", [4, 100])
def test_rows_that_agree_by_chance_may_part(quick, n_levels):
    level = np.random.default_rng(0).integers(n_levels, size=1500)
    X, y = pd.DataFrame({"c": pd.Categorical(level)}), level % 4 == 0
    assert held_out_auc(quick(categorical_features=["c"]).fit(X, y), y) > 0.99


def test_groups_keep_near_copies_together(noise, quick):
    owner = np.repeat(np.arange(200), 6)
    X, y = noise[0][owner] + np.random.default_rng(1).normal(0, 0.01, (1200, 20)), noise[1][owner]
    assert held_out_auc(quick().fit(X, y), y) > 0.9
    names = pd.Series(owner).map("c{}".format)
    assert held_out_auc(quick().fit(X, y, groups=names), y) < 0.68


@pytest.mark.parametrize(
    "wrap", [lambda model: model, lambda m: make_pipeline(StandardScaler(), m)]
)
def test_groups_reach_the_fit(data, quick, wrap, monkeypatch):
    seen, groups = [], np.arange(300) // 10
    monkeypatch.setattr(
        "sk_wbn._model._reading.encode_groups", lambda groups, _: seen.append(groups) or groups
    )
    model = wrap(quick(early_stopping=False))
    with config_context(enable_metadata_routing=True):
        cross_validate(model, *data, cv=GroupKFold(2), params={"groups": groups})
    methods = dict.fromkeys(make_methods(None, 0)) | {"ours": model}
    compare_resamplers(*data, estimators=methods, cv=GroupKFold(2), groups=groups)
    assert_array_equal(seen, [groups[train] for train, _ in GroupKFold(2).split(*data, groups)] * 2)


@pytest.mark.parametrize("groups", [lambda y: np.where(y, -1, np.arange(300)), lambda y: 0 * y])
def test_a_class_in_one_group_warns(data, quick, groups):
    with pytest.warns(UserWarning, match="cannot be held out"):
        quick().fit(*data, groups=groups(data[1]))


def test_a_class_of_one_row_warns(data, quick):
    with pytest.warns(UserWarning, match=r"classes \[True\] has only one row"):
        quick().fit(data[0], np.arange(300) == 0)


def test_groups_of_another_length_are_refused(data, quick):
    with pytest.raises(ValueError, match="one group for each row"):
        quick().fit(*data, groups=[1, 2])


def test_validation_rows_of_one_class_give_way_to_folds(data, quick):
    X, y = data
    with pytest.warns(UserWarning, match=r"y_val lacks the classes \[1\].*X_val is ignored"):
        model = quick().fit(X, y, X_val=X[y == 0] + 0.01, y_val=y[y == 0])
    assert_array_equal(model.predict_proba(X), quick().fit(X, y).predict_proba(X))


@pytest.mark.parametrize(("offset", "scale"), [(1000, 50), (5, 1), (0, 30), (0, 0.02)])
def test_validation_rows_that_missed_a_transformation_are_refused(data, quick, offset, scale):
    X, y = offset + scale * data[0] / data[0].std(0), data[1]
    model = make_pipeline(StandardScaler(), quick(early_stopping=False))
    with pytest.raises(ValueError, match=r"far from those of X.*transform_input"):
        model.fit(X, y, wbnmlpclassifier__X_val=X, wbnmlpclassifier__y_val=y)


def test_validation_rows_may_be_later_in_time(data, quick):
    X, y = np.c_[data[0], np.arange(300)], data[1]
    with warnings.catch_warnings(action="error"):
        quick().fit(X[:200], y[:200], X_val=X[200:], y_val=y[200:])


def test_weights_that_sum_to_one_warn_of_the_grid(data, quick):
    with pytest.warns(UserWarning, match="Divide sample_weight by its mean"):
        quick(WBNMLPClassifierCV).fit(*data, np.full(300, 1 / 300))


def test_a_spare_class_weight_is_allowed_if_no_label_lacks_one():
    assert compute_class_weights([0, 1], {0: 1, 1: 5, 2: 9}).tolist() == [1, 5]
    with pytest.raises(ValueError, match=r"no label of y: \[2\]"):
        compute_class_weights([0, 1], {1: 5, 2: 9})


def test_sample_weight_val_restores_thinned_validation_rows(quick, overlapping):
    X, y, later, y_later = overlapping
    kept = np.flatnonzero(y_later | (np.arange(len(y_later)) % 10 == 0))
    held = {"X_val": later[kept], "y_val": y_later[kept]}
    model = quick(operating_point={"precision": 0.5})
    with pytest.warns(UserWarning, match=r"classes, 1 is 3\d.\d% of X_val.*sample_weight_val"):
        model.fit(X, y, **held)
    assert y_later[model.predict(later) == 1].mean() < 0.2
    with warnings.catch_warnings(action="error"):
        model.fit(X, y, **held, sample_weight_val=np.where(held["y_val"], 1, 10))
    assert y_later[model.predict(later) == 1].mean() == pytest.approx(0.5, abs=0.06)
    with pytest.raises(ValueError, match="sample_weight_val has shape"):
        model.fit(X, y, **held, sample_weight_val=[1, 2])
    with pytest.raises(ValueError, match="sample_weight_val weights X_val"):
        model.fit(X, y, sample_weight_val=y)
