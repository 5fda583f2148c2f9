"""The labels here run against the constraints, so that only the construction can uphold them."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from skorch.callbacks import Callback

import sk_wbn
from sk_wbn import ColumnWarning, WBNMLPClassifier, WBNMLPClassifierCV
from sk_wbn._encoding._block import EITHER_WAY, RISES, STAYS, Origins
from tests.exporting.test_onnx import feed_of, run
from tests.samples import auc, labels, orders

pytestmark = pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")

ORDERED = ["shop", "price", "opened", "paid", "noise", "estimate", "torque", "speed"]
EXTREMES = [-np.inf, -1e300, -1e9, -1.0, 0.0, 1e9, 1e300, np.inf]


def table(n=1500):
    """Return columns that give a code, contrasts, a product and indicators."""
    (X, score), rng = orders(n), np.random.default_rng(1)
    gap, (torque, speed) = rng.normal(size=n), rng.lognormal(0, 0.5, (2, n))
    X = X.assign(estimate=X["noise"] + 0.1 * gap, torque=torque, speed=speed)
    X.loc[::20, ["noise", "price"]] = np.nan
    score = score + 5 * (X["shop"] % 2) + 2 * gap + 12 * (abs(np.log(torque * speed)) > 0.7)
    return X, labels(rng, score, 0.3)


X, Y = table()


def sweep(name, n_rows=6):
    """Return some rows, each repeated with rising values in one column."""
    values = X[name].dropna().sort_values()[::40].to_numpy()
    if values.dtype.kind == "M":
        values = np.r_[values[:1] - np.timedelta64(9999, "D"), values, values[-1:] + 10**15]
    else:
        values = np.sort(np.r_[values, values + 1, EXTREMES])
    rows = X[:n_rows].assign(estimate=[np.inf, np.nan, *X["estimate"][2:n_rows]])
    return rows.loc[rows.index.repeat(len(values))].assign(**{name: np.tile(values, n_rows)})


def worst_step(scores, sign=1, n_rows=6):
    return np.diff(sign * scores.reshape(n_rows, -1)).min()


def assert_monotone(model, signs):
    proto = model.to_onnx()
    for name, sign in signs.items():
        rows = sweep(name)
        assert worst_step(model.decision_function(rows), sign) > -1e-12, name
        assert worst_step(run(proto, feed_of(proto, rows))[1][:, 1], sign) > -5e-7, name


def test_the_table_gives_every_kind_of_input_and_a_free_model_falls(quick):
    model, other = (quick(random_state=seed).fit(X, Y) for seed in range(2))
    blocks = {type(block).__name__: block for block in model._fitted.ensemble.encoder.blocks}
    assert "code" in model.columns_["shop"]["format"]
    assert len(set(blocks["Numbers"].contrasts.operation)) > 1
    for name in ORDERED:  # One model may be monotone in a column by chance.
        scores = np.append(*(free.decision_function(sweep(name)) for free in (model, other)))
        assert max(worst_step(scores, 1, 12), worst_step(scores, -1, 12)) < -1e-6, name


@settings(max_examples=15)
@given(
    signs=st.dictionaries(st.sampled_from(ORDERED), st.sampled_from([1, -1]), min_size=2),
    layers=st.sampled_from([(), (1,), (7,), (8, 4), (5, 4, 3)]),
    activation=st.sampled_from(["relu", "tanh", "logistic", "identity"]),
    normalization=st.sampled_from(["weighted", "batch", None]),
    stops=st.booleans(),
    stream=st.booleans(),
)
def test_no_value_breaks_a_sign(quick, signs, layers, activation, normalization, stops, stream):
    model = quick(
        monotonic_cst=signs,
        hidden_layer_sizes=layers,
        activation=activation,
        normalization=normalization,
        early_stopping=stops,
        n_estimators=2,
        learning_rate=0.3,  # Large enough to turn gains and scales round.
    )
    assert_monotone(model.partial_fit(X, Y, [0, 1]) if stream else model.fit(X, Y), signs)


SIGNS = {"shop": 1, "price": -1, "opened": -1, "noise": 1, "torque": 1}


@pytest.fixture(scope="module")
def fitted(quick):
    return quick(monotonic_cst=SIGNS).fit(X, Y)


def test_it_lasts_through_all_that_comes_after_fit(fitted, tmp_path):
    fitted.save(tmp_path / "model.wbn")
    model = sk_wbn.load(tmp_path / "model.wbn")
    assert_array_equal(model.predict_proba(X), fitted.predict_proba(X))
    assert_monotone(model.set_params(warm_start=True).fit(X, Y), SIGNS)
    model = pickle.loads(pickle.dumps(model))
    assert_monotone(model.partial_fit(X.assign(product="new"), 1 - Y), SIGNS)
    with pytest.warns(UserWarning, match="hardly tell these labels apart"):
        model.recalibrate(X, model.decision_function(X) < np.median(model.decision_function(X)))
    assert_monotone(model, SIGNS)


def test_a_callback_cannot_undo_it(quick):
    class Scramble(Callback):
        def on_train_end(self, net, **_):
            for parameter in net.module_.parameters():
                parameter.detach().normal_(generator=torch.Generator().manual_seed(0))

    assert_monotone(quick(monotonic_cst=SIGNS, callbacks=[Scramble()]).fit(X, Y), SIGNS)


def test_the_search_over_beta_keeps_it(quick):
    assert_monotone(quick(WBNMLPClassifierCV, betas=2, monotonic_cst=SIGNS).fit(X, Y), SIGNS)


@pytest.mark.parametrize("name", SIGNS)
def test_a_contribution_follows_its_sign(fitted, name):
    rows, column = sweep(name), list(X).index(name)
    reasons = fitted.explain(rows)
    total = reasons.values.sum(axis=1) + reasons.base_values
    assert_allclose(total, fitted.decision_function(rows), atol=1e-9)
    values = SIGNS[name] * reasons.values[:, column]
    assert worst_step(values) > -1e-9
    above = (rows[name] > X[name].median()).to_numpy()
    assert values[above].min() > -1e-9
    assert values[~above].max() < 1e-9


def test_missing_dates_do_not_reach_other_contributions(quick):
    x = X.assign(opened=X["opened"].mask((Y == 1) & (X.index % 2 == 0)))
    model = quick(monotonic_cst={"opened": 1, "torque": 1}).fit(x, Y)
    reasons, first = model.explain(x), x["opened"].isna().argmax()
    alone = model.explain(x[first : first + 1])
    assert_allclose(alone.values[0], reasons.values[first], atol=1e-6)
    side = np.sign(x["torque"] - x["torque"].median())
    assert (side * reasons.values[:, list(x).index("torque")]).min() > -1e-9


def test_a_declared_trend_is_learned_in_the_time_column(quick):
    x = pd.DataFrame({"day": pd.date_range("2020", periods=2000)})
    y = np.random.default_rng(0).random(2000) < np.linspace(0.02, 0.5, 2000)
    model = quick(monotonic_cst=[1], prior="observed").fit(x, y)
    assert model.columns_["day"]["format"] == "the time_feature"
    assert_allclose(model.predict_proba(x[200::1500])[:, 1], [0.07, 0.43], atol=0.07)


def test_the_contributions_of_a_linear_model_are_its_terms(quick):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(401, 3))
    model = quick(hidden_layer_sizes=(), preprocess=False, monotonic_cst=[1, 0, -1])
    model.fit(x, labels(rng, x @ [2, 1, -1]))
    slopes = model.decision_function(np.eye(3)) - model.decision_function(np.zeros((1, 3)))
    values = model.explain(x).values
    assert_allclose(values[:, ::2], ((x - np.median(x, axis=0)) * slopes)[:, ::2], atol=1e-9)
    assert_allclose(np.diff(values[:, 1]), np.diff(x[:, 1]) * slopes[1], atol=1e-9)
    assert model.explain(x[:0]).values.shape == (0, 3)


@pytest.mark.parametrize("preprocess", [True, False])
def test_a_rarely_filled_column_of_a_wide_matrix(quick, preprocess):
    rng = np.random.default_rng(0)
    x = (rng.random((1500, 600)) < 0.004) * rng.normal(size=(1500, 600))
    y = (x[:, :40] != 0).any(axis=1)
    model = quick(monotonic_cst={3: 1}, preprocess=preprocess).fit(sparse.csr_array(x), y)
    rows = x[:6].repeat(21, axis=0)
    rows[:, 3] = np.tile(np.linspace(-3, 3, 21), 6)
    rows = sparse.csr_array(rows)
    assert worst_step(model.decision_function(rows)) > -1e-12
    assert worst_step(model.explain(rows).values[:, 3]) > -1e-9


def test_true_signs_cost_nothing_and_missing_values_stay_free():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(8000, 3)), columns=["arrears", "income", "age"])
    unknown = rng.random(len(x)) < 0.1
    risk = 3 * np.tanh(2 * x["arrears"]) - x["income"] + x["age"] ** 2
    x, y = x.mask(np.outer(unknown, [1, 0, 0]) > 0), labels(rng, risk.mask(unknown, 8))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        free, bound = (
            WBNMLPClassifier(monotonic_cst=signs, random_state=0).fit(x[:3000], y[:3000])
            for signs in (None, [1, -1, 0])
        )
    assert auc(bound, x[3000:], y[3000:]) > auc(free, x[3000:], y[3000:]) - 0.003
    missing, highest = bound.decision_function(x[:2].assign(arrears=[np.nan, 99], income=0, age=0))
    assert missing > highest + 1


def test_zeros_are_no_constraint(quick, data):
    models = [quick(monotonic_cst=signs).fit(*data) for signs in (None, np.zeros(6), {})]
    for model in models[1:]:
        assert_array_equal(model.predict_proba(data[0]), models[0].predict_proba(data[0]))


def test_the_signs_of_inputs():
    columns = [[0, 0], [1, 1], [0, 1], [0, 1], [2, 1], [0, 2], [0, 2], [0, 0], [2, 2]]
    moves = [[RISES] * 2] * 3 + [[RISES, -RISES]] * 2 + [[RISES, EITHER_WAY], [EITHER_WAY] * 2]
    signs = Origins.of(columns, [*moves, [STAYS] * 2, [EITHER_WAY] * 2]).signs({0: 1, 1: -1})
    assert_array_equal(signs, [1, -1, np.nan, 1, 1, 1, np.nan, 0, 0])


def test_a_backward_sign_is_pointed_out(quick):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(1000, 2)), columns=["arrears", "noise"])
    y = np.where(labels(rng, 2 * x["arrears"]), "bad", "good")
    with pytest.warns(ColumnWarning, match="'arrears'.*make 'good' more likely.*want -1") as caught:
        quick(monotonic_cst=[1, 1]).fit(x, y)
    assert "noise" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("signs", "message"),
    [
        ({"product": 1}, "'product', which has levels or words and so no order"),
        ({"review": -1}, "'review', which has levels or words"),
        ({"nope": 1}, "'nope', which is not a column"),
        ([1, 0], "2 entries, but X has 10 columns"),
        ({"price": 2}, "1, 0 or -1"),
        ({"price": "up"}, "1, 0 or -1"),
        ([[1] * 10], "1, 0 or -1"),
        ({"price": False}, "1, 0 or -1"),
        (1, "1, 0 or -1"),
    ],
)
def test_what_cannot_be_constrained(quick, signs, message):
    with pytest.raises(ValueError, match=message):
        quick(monotonic_cst=signs).fit(X, Y)


def test_it_needs_two_classes_and_cannot_change(quick, fitted):
    with pytest.raises(ValueError, match="needs two classes, but there are 3"):
        quick(monotonic_cst=SIGNS).fit(X, np.arange(len(Y)) % 3)
    model = pickle.loads(pickle.dumps(fitted)).set_params(monotonic_cst={"price": 1})
    with pytest.raises(ValueError, match="monotonic_cst changed"):
        model.partial_fit(X, Y)
    assert_array_equal(model.predict_proba(X), fitted.predict_proba(X))


def test_signs_that_all_run_against_the_data_are_refused(quick, overlapping):
    X, y, *_ = overlapping
    with pytest.raises(ValueError, match="Every sign runs against the data"):
        quick(monotonic_cst=[-1, 0, 0, 0]).fit(X, y)
