import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from skorch.callbacks import Callback


class Fail(Callback):
    def __init__(self, error):
        self.error = error

    def on_epoch_end(self, net, **_):
        raise self.error


@pytest.fixture
def untrainable(quick):
    """Makes estimators that fail the test if training so much as starts."""
    return lambda **params: quick(**{"callbacks": [Fail(AssertionError)], **params})


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (lambda y: 0 * y, "only one class"),
        (lambda y: y + 0.5, "continuous"),
        (lambda y: np.c_[y, y], "multi-label"),
        (lambda y: np.ma.masked_equal(y, 1), "missing label"),
        (lambda y: pd.cut(y, 2), r"Interval objects.*astype\(str\)"),
        (lambda y: y[:-1], "300 rows and y has 299"),
        (lambda y: [f"id{i}" for i in range(len(y))], "looks like an identifier"),
        (lambda y: pd.Series([*y[:-1], None], name="churn", dtype="Int64"), "'churn'.*row 299"),
        (lambda y: pl.Series("churn", [None, *map(str, y[1:])]), "'churn'.*missing label"),
        (lambda y: [np.nan, *map(str, y[1:])], "missing label"),
        (lambda y: pd.Series(["a", *y[1:]]), "mixes strings"),
    ],
)
def test_bad_labels(data, untrainable, labels, message):
    with pytest.raises(ValueError, match=message):
        untrainable().fit(data[0], labels(data[1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda X, y: {"sample_weight": y - 0.5}, "non-negative, but row 0 has -0.5"),
        (lambda X, y: {"sample_weight": y * np.nan}, "finite"),
        (lambda X, y: {"sample_weight": 0 * y}, "Every sample_weight is zero"),
        (lambda X, y: {"sample_weight": y * 1e308 + 1}, "overflows"),
        (lambda X, y: {"sample_weight": y}, "only one class.*positive weight"),
        (lambda X, y: {"sample_weight": np.where(y, 1e-300, 1e10)}, "Rescale sample_weight"),
        (lambda X, y: {"X_val": X}, "pass both"),
        (lambda X, y: {"X_val": X, "y_val": y + 1}, "y_val has the label 2"),
        (lambda X, y: {"X_val": X[:, 1:], "y_val": y}, "5 features"),
    ],
)
def test_bad_fit_arguments(data, untrainable, arguments, message):
    with pytest.raises(ValueError, match=message):
        untrainable().fit(*data, **arguments(*data))


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"hidden_layer_sizes": (8, 0)}, r"'hidden_layer_sizes'.*Got \(8, 0\)"),
        ({"activation": "swish"}, "'activation'.*'relu'"),
        ({"batch_size": 1}, "'batch_size'.*at least 2"),
        ({"learning_rate": np.inf}, "'learning_rate'"),
        ({"weight_power": 1.5}, r"'weight_power'.*\[0, 1\]"),
        ({"categorical_features": "x"}, "'categorical_features'.*list of names"),
        ({"categorical_features": [True, 2]}, "'categorical_features'.*list of names"),
        ({"categorical_features": ["x"]}, "names 'x'.*give positions"),
        ({"categorical_features": [6]}, "position 6.*from 0 to 5"),
        ({"categorical_features": [True]}, "mask of length 1.*6 columns"),
        ({"categorical_features": [0], "preprocess": False}, "need preprocess=True"),
        ({"dropout": 1}, "'dropout'"),
        ({"optimizer": "lion"}, "'optimizer'.*torch optimizer class"),
        ({"callbacks": [print]}, "'callbacks'"),
        ({"class_weight": {"1": 2}}, r"no label of y: \['1'\]"),
        ({"prior": "uniform"}, "'prior'"),
        ({"prior": [1, 2, 3]}, "prior must give.*each of the classes"),
        ({"prior": {0: 1}}, "prior must give"),
        ({"device": "cuda:99"}, "'cuda:99' is not available.*device='cpu'"),
        ({"device": "abacus"}, "'abacus' is not available"),
        ({"hidden_layer_sizes": (10**6, 10**6)}, "GiB of memory.*Lower hidden_layer_sizes"),
        ({"n_estimators": 10**12}, "GiB of memory"),
    ],
)
def test_bad_parameters(data, untrainable, params, message):
    with pytest.raises(ValueError, match=message):
        untrainable(**params).fit(*data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X: X.drop(columns="age"), "missing:\n- age"),
        (lambda X: X.assign(extra=1), "unseen at fit time:\n- extra"),
        (lambda X: X[X.columns[::-1]], "'blank' stands where 'amount' did"),
        (lambda X: pl.from_pandas(X[X.columns[::-1]]), "'blank' stands where 'amount' did"),
    ],
)
def test_changed_columns_are_named(frame, quick, change, message):
    model = quick(early_stopping=False).fit(*frame)
    with pytest.raises(ValueError, match=message):
        model.predict(change(frame[0]))


def test_numbered_columns_must_keep_their_order_too(data, quick):
    X = pd.DataFrame(data[0])
    with pytest.raises(ValueError, match="Column '5' stands where '0' did"):
        quick(early_stopping=False).fit(X, data[1]).predict(X[X.columns[::-1]])


@pytest.mark.parametrize("early_stopping", [True, False])
@pytest.mark.parametrize(("scale", "rate"), [(1, 1e30), (1e25, 0.01)])
def test_divergence_names_the_remedy(data, quick, scale, rate, early_stopping):
    model = quick(learning_rate=rate, preprocess=False, early_stopping=early_stopping)
    with pytest.raises(ValueError, match=r"diverged.*learning_rate.*preprocess=True"):
        model.fit(data[0] * scale, data[1])
    with pytest.raises(NotFittedError):
        model.predict(data[0])


def test_overflow_at_predict_is_an_error_and_not_nan(data, quick):
    model = quick(preprocess=False).fit(data[0] / 1000, data[1])
    with pytest.raises(ValueError, match="Row 0 of X overflows"):
        model.predict_proba(np.full((1, 6), 3e38, dtype=np.float32))


def test_running_out_of_epochs_warns(data, quick):
    with pytest.warns(ConvergenceWarning, match="Raise max_epochs"):
        quick(max_epochs=2).fit(*data)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("call", ["fit", "warm fit", "partial_fit"])
def test_a_failed_fit_leaves_the_old_model_whole(data, frame, quick, call, error):
    X, y = data
    model, untouched = quick().fit(X, y), quick().fit(X, y)
    model.set_params(callbacks=[Fail(error)], warm_start=call == "warm fit")
    with pytest.raises(error):
        getattr(model, call.split()[-1])(*(frame if call == "fit" else (-X, y)))
    assert vars(model).keys() == vars(untouched).keys()
    for each in (model.set_params(callbacks=None), untouched):
        each.partial_fit(X, y)
    assert_array_equal(model.predict_proba(X), untouched.predict_proba(X))
    assert_array_equal(model.class_count_, untouched.class_count_)


def test_a_single_network_may_hold_out_all_of_the_first_batch(quick):
    model = quick(n_estimators=1, batch_size=2).fit(
        np.zeros((4, 1)), [0, 1, 0, 1], [1, 1, 1e-9, 1e-9]
    )
    assert np.isfinite(model.predict_proba([[0]])).all()
