import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.datasets import make_friedman1
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import sk_wbn
from sk_wbn import WBNMLPClassifier, WBNMLPRegressor
from tests.estimators.test_common import EXPECTED_FAILURES
from tests.exporting.test_onnx import feed_of, run
from tests.lazy.test_lazy import LAZY
from tests.samples import sentences


def policies(n, seed=0):
    """Return policies, their claims, the chance of a claim, and the expected claim."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n),
            "car": rng.choice(["small", "sports"], n),
            "noise": rng.normal(size=n),
            "prediction": [f"agent {i}" for i in rng.integers(n // 2, size=n)],
        }
    )
    chance = (0.05 + 0.4 * np.exp((18 - X["age"]) / 15)).to_numpy()
    size = np.where(X["car"] == "sports", 3000, 1000)
    return X, (rng.random(n) < chance) * rng.exponential(size), chance, chance * size


X, Y, *_ = policies(12_000)
NEW, _, CHANCE, MEAN = policies(3000, 1)


@pytest.fixture(scope="module")
def model():
    return WBNMLPRegressor(random_state=0).fit(X, Y)


@estimator_checks.parametrize_with_checks(
    [WBNMLPRegressor()], expected_failed_checks=lambda _: EXPECTED_FAILURES
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_has_the_classifiers_defaults_and_checks_column_names(quick):
    assert WBNMLPRegressor().get_params().items() < WBNMLPClassifier().get_params().items()
    estimator_checks.check_dataframe_column_names_consistency("regressor", quick(WBNMLPRegressor))


def test_it_finds_the_true_distribution(model):
    assert r2_score(MEAN, model.predict(NEW)) > 0.85
    assert_allclose(model.predict(NEW).sum(), MEAN.sum(), rtol=0.05)
    assert np.abs(model.predict_exceedance(NEW, 0) - CHANCE).mean() < 0.025

    def true_exceedance(amount):
        return CHANCE * np.exp(-amount * CHANCE / MEAN)

    assert np.abs(model.predict_exceedance(NEW, 2000) - true_exceedance(2000)).mean() < 0.012
    median, high = model.predict_quantiles(NEW, [0.4, 0.99]).T
    assert not median.any()
    assert_allclose(true_exceedance(high).mean(), 0.01, atol=0.003)


def test_a_smooth_target():
    x, y = make_friedman1(4000, random_state=0)
    model = WBNMLPRegressor(random_state=0).fit(x[:2000], y[:2000] - 1e9)
    assert model.score(x[2000:], y[2000:] - 1e9) > 0.96


def test_a_constant_and_a_few_values(quick, data):
    x, y = data
    constant = quick(WBNMLPRegressor).fit(x, np.full(len(x), -0.1))
    assert (constant.predict(x) == -0.1).all()
    assert (constant.predict_quantiles(x, [0, 0.5, 1]) == -0.1).all()
    assert not constant.predict_exceedance(x, -0.1).any()
    assert not constant.explain(x).values.any()
    two = quick(WBNMLPRegressor).fit(x, 10.0 * y - 3)
    assert_allclose(two.predict(x), 10 * two.predict_exceedance(x, 0) - 3)
    assert_array_equal(two.predict(x).argsort(), quick().fit(x, y).decision_function(x).argsort())
    assert set(two.predict_quantiles(x, [0.1, 0.9]).flat) == {-3, 7}


def test_reasons_are_for_the_expected_amount(model):
    reasons = model.explain(NEW[:200])
    assert_allclose(reasons.values.sum(axis=1) + reasons.base_values, model.predict(NEW[:200]))
    assert (np.sign(reasons.values[:, 1]) == np.where(NEW["car"][:200] == "sports", 1, -1)).all()
    assert "amount" in repr(reasons)
    assert "towards" not in repr(reasons)
    for plot in (reasons.plot_row, reasons.plot_importance):
        assert plot(ax=Figure().subplots()).axes[0].get_xlabel().endswith("the expected amount")
    assert model.feature_importances_[:2].sum() > 0.9
    assert model.columns_["car"]["kind"] == "category"


def test_a_column_that_only_spreads_the_amount_is_unimportant(quick):
    rng = np.random.default_rng(0)
    x = rng.random((6000, 2))
    model = quick(WBNMLPRegressor).fit(x, 2 * x[:, 0] + 2 * x[:, 1] * rng.normal(size=6000))
    assert model.feature_importances_[0] > 0.9
    narrow, wide = np.ptp(model.predict_quantiles([[0.5, 0.1], [0.5, 0.9]], [0.1, 0.9]), axis=1)
    assert wide > 3 * narrow


@pytest.mark.parametrize("kind", ["text", "sparse"])
def test_text_and_wide_matrices(quick, kind):
    rng = np.random.default_rng(0)
    luxury = rng.random(1000) < 0.2
    x = pd.DataFrame({"title": sentences(rng, 1000, np.where(luxury, "penthouse", "flat"))})
    if kind == "sparse":
        x = sparse.csr_array(np.c_[luxury, rng.random((1000, 600)) < 0.003])
    model = quick(WBNMLPRegressor).fit(x, rng.normal(100 + 400 * luxury, 30))
    reasons = model.explain(x[:30])
    assert_array_equal(reasons.values[:, 0] > 100, luxury[:30])
    assert model.feature_importances_[0] > 0.5
    if kind == "text":
        assert reasons.words["title"][luxury.argmax()]["penthouse"] > 0


def test_it_is_stored_whole(model, tmp_path):
    model.save(tmp_path / "whole.wbn")
    model.save(tmp_path / "lean.wbn", predict_only=True)
    pickled = pickle.dumps(model)
    assert b"sk_wbn._" not in pickled
    for twin in [pickle.loads(pickled), *map(sk_wbn.load, tmp_path.iterdir())]:
        assert twin.get_params() == model.get_params()
        assert_array_equal(twin.predict(NEW), model.predict(NEW))
        assert_array_equal(twin.predict_quantiles(NEW, 0.99), model.predict_quantiles(NEW, 0.99))
        assert_array_equal(twin.feature_importances_, model.feature_importances_)


def test_the_graph_gives_the_expected_amount(model):
    with pytest.warns(sk_wbn.ColumnWarning, match="feed it as 'prediction_'"):
        proto = model.to_onnx()
    assert [output.name for output in proto.graph.output] == ["prediction"]
    assert_allclose(run(proto, feed_of(proto, NEW))[0], model.predict(NEW), rtol=1e-4)


def test_weights_are_exposures_and_zero_leaves_a_row_out(quick):
    rng = np.random.default_rng(0)
    x, exposure = rng.random((4000, 2)), rng.choice([0.1, 1.0], 4000)
    cost = rng.poisson(exposure * np.where(exposure < 1, 3, 0.3)) * 100.0
    rate = np.append(1e9, cost[1:] / exposure[1:])
    model = quick(WBNMLPRegressor).fit(x, rate, np.append(0, exposure[1:]))
    assert_allclose(model.predict(x) @ exposure, cost.sum(), rtol=0.05)
    assert model.predict_quantiles(x, 1).max() < 1e5


def test_groups_and_validation_rows_reach_the_classifier(quick):
    rng = np.random.default_rng(0)
    x, groups = rng.random((600, 2)), np.arange(600) // 6
    plain = quick(WBNMLPRegressor).fit(x, x[:, 0])
    grouped = quick(WBNMLPRegressor).fit(x, x[:, 0], groups=groups)
    assert (grouped.predict(x) != plain.predict(x)).all()
    assert grouped.score(x, x[:, 0]) > 0.9
    misled = quick(WBNMLPRegressor).fit(x, x[:, 0], X_val=x, y_val=1 - x[:, 0])
    assert misled.n_iter_ < plain.n_iter_
    with config_context(enable_metadata_routing=True):
        steps = make_pipeline(StandardScaler(), quick(WBNMLPRegressor))
        search = GridSearchCV(steps, {"wbnmlpregressor__beta": [0, 1]}, cv=GroupKFold(2))
        assert search.fit(x, x[:, 0], groups=groups).best_score_ > 0.9


def test_lazy_frames(quick, model):
    frame = pl.from_pandas(X.drop(columns="prediction").assign(claim=Y)).lazy()
    drawn = quick(WBNMLPRegressor, max_rows=4000).fit(frame, "claim")
    assert 3990 < drawn.n_samples_fit_ <= 4000
    assert_allclose(drawn.with_predictions(frame).collect()["prediction"].sum(), Y.sum(), rtol=0.07)


@pytest.mark.parametrize("lazy", LAZY.values(), ids=LAZY)
def test_a_draw_keeps_the_tail(quick, lazy):
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    y = rng.lognormal(1 + x / 2, 2) * (rng.random(len(x)) < 0.7)
    frame = pd.DataFrame({"x": x, "y": y})
    model = quick(WBNMLPRegressor, max_rows=2000).fit(lazy(frame.astype({"y": str})), "y")
    assert model.predict_quantiles(frame[["x"]], 1).max() == y.max()
    assert_allclose(model.predict(frame[["x"]]).sum(), y.sum(), rtol=0.07)
    for bad in (np.nan, np.inf):
        with pytest.raises(ValueError, match=r"missing or infinite|NaN or infinity"):
            model.fit(lazy(frame.assign(y=np.append(bad, y[1:]))), "y")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, np.nan, 2], "NaN or infinity, first in row 1"),
        ([1, 2, -np.inf], "NaN or infinity, first in row 2"),
        ([None, 1, 2], "NaN or infinity, first in row 0"),
        (pd.Series([1, None, 2], dtype="Int64"), "NaN or infinity, first in row 1"),
        (np.ma.masked_equal([1, 9, 2], 9), "NaN or infinity, first in row 1"),
        (["a", "b", "c"], "one number for each row"),
        (pd.to_timedelta([1, 2, 3], "D"), "dates or durations"),
        (np.ones((3, 2)), "one number for each row"),
        ([1, 2, 3, 4], "inconsistent numbers of samples"),
    ],
)
def test_a_bad_target_is_refused_and_nothing_is_lost(model, y, message):
    before = model.predict(NEW[:5])
    with pytest.raises(ValueError, match=message):
        model.fit(X[:3], y)
    assert_array_equal(model.predict(NEW[:5]), before)


def test_other_bad_arguments(model):
    for quantiles in ([90], [np.nan], [[0.5]], "high", None):
        with pytest.raises(ValueError, match="quantiles must be numbers in"):
            model.predict_quantiles(NEW, quantiles)
    for amount in (np.nan, [1, 2], "5"):
        with pytest.raises(ValueError, match="amount must be one number"):
            model.predict_exceedance(NEW, amount)
    with pytest.raises(ValueError, match="makes its own classes"):
        WBNMLPRegressor(class_weight={0: 1}).fit(X, Y)
    with pytest.raises(ValueError, match="'max_epochs' parameter of WBNMLPRegressor"):
        WBNMLPRegressor(max_epochs=0).fit(X, Y)
    with pytest.raises(NotFittedError, match="WBNMLPRegressor"):
        WBNMLPRegressor().predict_quantiles(NEW, [0.5])


@pytest.mark.parametrize("validates", [False, True])
def test_the_cells_of_a_tariff_are_not_rounded_to_their_classes(validates):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(np.indices((8, 3, 10)).reshape(3, -1).T, columns=["region", "way", "age"])
    rate = 0.1 * np.exp(
        0.7 * rng.normal(size=8)[cells["region"]] + cells["way"] / 2 - cells["age"] / 9
    )
    cells, exposure = cells.astype({"region": "category"}), rng.integers(500, 5000, 240)
    seen, again = rng.poisson(rate * exposure, (2, 240)) / exposure
    held = {"X_val": cells, "y_val": again, "sample_weight_val": exposure} if validates else {}
    model = WBNMLPRegressor(random_state=0).fit(cells, seen, exposure, **held)
    assert np.abs(model.predict(cells) - rate) @ exposure / (rate @ exposure) < 0.07
    low, high = model.predict_quantiles(cells, [0.05, 0.95]).T
    assert ((low <= again) & (again <= high)).mean() > 0.85
    assert model.n_samples_fit_ == 240


def test_its_messages_speak_of_itself_and_of_no_class():
    X = np.random.default_rng(0).normal(size=(400, 2))
    y = np.exp(X[:, 0])
    model = WBNMLPRegressor((4,), n_estimators=2, n_iter_no_change=1, beta=0.9, random_state=0)
    with pytest.warns(UserWarning, match="ranges of y") as heard:
        model.fit(X, y, np.full(400, 1e-3), X_val=X[y < 1] + 0.01, y_val=y[y < 1])
    messages = [str(warning.message) for warning in heard]
    assert len(messages) == 3
    assert not any("class" in message.lower() for message in messages)
    with pytest.raises(ValueError, match="WBNMLPRegressor is expecting 2 features"):
        model.predict(X[:, :1])
    with pytest.raises(ValueError, match="WBNMLPRegressor is expecting 2 features"):
        model.fit(X, y, X_val=X[:, :1], y_val=y)
    assert not any(isinstance(value, BaseEstimator) for value in vars(model).values())


def test_it_follows_the_smallest_and_the_largest_amounts():
    insured = np.random.default_rng(0).lognormal(10, 1, (4000, 1))
    model = WBNMLPRegressor(random_state=0).fit(insured, insured[:, 0] / 100)
    ends = np.quantile(insured, [[0.02], [0.995]])
    assert_allclose(model.predict(ends), ends[:, 0] / 100, rtol=0.25)
