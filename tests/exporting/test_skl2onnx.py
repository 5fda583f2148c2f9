import numpy as np
import pandas as pd
import pytest
import skl2onnx
from numpy.testing import assert_allclose, assert_array_equal
from skl2onnx.common.data_types import DoubleTensorType, FloatTensorType, StringTensorType
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingClassifier, StackingClassifier, VotingClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sk_wbn
from sk_wbn import ColumnWarning
from tests.exporting.test_onnx import run
from tests.samples import sentences

PLAIN = {"zipmap": False}
WRAPPERS = {
    "calibrated": lambda m: CalibratedClassifierCV(m, cv=2),
    "calibrated pipeline": lambda m: CalibratedClassifierCV(
        make_pipeline(StandardScaler(), m), cv=2
    ),
    "calibrated search": lambda m: CalibratedClassifierCV(GridSearchCV(m, {}, cv=2), cv=2),
    "stacked": lambda m: StackingClassifier([("a", m)], cv=2),
    "stacked raw": lambda m: StackingClassifier(
        [("a", m), ("b", make_pipeline(StandardScaler(), m))],
        cv=2,
        stack_method="decision_function",
    ),
    "voting": lambda m: VotingClassifier([("a", m)], voting="soft", flatten_transform=False),
    "bagging": lambda m: BaggingClassifier(m, 2, random_state=0),
    "one against the rest": OneVsRestClassifier,
}


@pytest.fixture(scope="module", autouse=True)
def _registered():
    sk_wbn.register_skl2onnx()


@pytest.fixture
def model(quick):
    return quick(early_stopping=False)


@pytest.mark.parametrize("labels", [["no", "yes"], [0, 1], [False, True]])
@pytest.mark.parametrize("options", [None, PLAIN])
def test_a_pipeline_converts(data, model, labels, options):
    X, y = data[0].astype(np.float32), np.array(labels)[data[1]]
    pipeline = make_pipeline(StandardScaler(), model).fit(X, y)
    found, proba = run(skl2onnx.to_onnx(pipeline, X[:1], options=options), {"X": X})
    assert_allclose(pd.DataFrame(proba), pipeline.predict_proba(X), atol=1e-4)
    assert_array_equal(found, pipeline.predict(X))


@pytest.mark.parametrize("encodes", [True, False])
def test_a_pipeline_of_a_frame_converts(frame, model, encodes):
    X, y = frame[0][["amount", "plan"]].astype({"plan": object, "amount": "f4"}), frame[1]
    encoder = make_column_transformer((OneHotEncoder(), ["plan"]), remainder="passthrough")
    pipeline = make_pipeline(*[encoder] * encodes, model).fit(X, y)
    _, proba = run(skl2onnx.to_onnx(pipeline, X[:1]), {name: X[[name]].to_numpy() for name in X})
    assert_allclose(pd.DataFrame(proba), pipeline.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(("n_classes", "dtype"), [(2, "f4"), (3, "f4"), (2, "f8")])
@pytest.mark.parametrize("wrapper", ["calibrated", "stacked raw"])
def test_raw_scores_in_each_form(data, model, wrapper, n_classes, dtype):
    X, y = data[0].astype(dtype), data[1] + (n_classes - 2) * (data[0][:, 0] > 0) * (2 - data[1])
    meta = WRAPPERS[wrapper](model).fit(X, y)
    _, proba = run(skl2onnx.to_onnx(meta, X[:1], options={id(meta): PLAIN}), {"X": X})
    assert_allclose(proba, meta.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_meta_estimator_gets_the_scores_that_it_was_fitted_on(data, model, wrapper):
    X, y = data[0].astype(np.float32), data[1]
    meta = WRAPPERS[wrapper](model).fit(X, y)
    _, proba = run(skl2onnx.to_onnx(meta, X[:1], options={id(meta): PLAIN}), {"X": X})
    assert_allclose(proba, meta.predict_proba(X), atol=1e-4)


@pytest.fixture
def mixed(data):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(data[0][:, :2], columns=["a", "b"])
    return X.assign(plan=rng.choice(["free", "pro"], 300), note=sentences(rng, 300)), data[1]


@pytest.mark.parametrize(
    "inputs",
    [
        {"numbers": ["a", "b"], "strings": ["plan", "note"]},
        {c: [c] for c in ["note", "b", "plan", "a"]},
    ],
    ids=["several columns each", "by name"],
)
def test_inputs_may_be_grouped_or_reordered(mixed, model, inputs):
    X, _ = mixed
    model.fit(*mixed)
    feed = {name: X[columns].to_numpy() for name, columns in inputs.items()}
    types = [
        (name, (DoubleTensorType if x.dtype == float else StringTensorType)([None, x.shape[1]]))
        for name, x in feed.items()
    ]
    _, proba = run(skl2onnx.convert_sklearn(model, initial_types=types, options=PLAIN), feed)
    assert_allclose(proba, model.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(("width", "words"), [(3, "have 3 columns"), (4, r"\['plan', 'note'\]")])
def test_inputs_that_cannot_hold_the_table_are_refused(mixed, model, width, words):
    types = [("X", FloatTensorType([None, width]))]
    with pytest.raises(ValueError, match=words):
        skl2onnx.convert_sklearn(model.fit(*mixed), initial_types=types)


@pytest.mark.parametrize(
    ("cells", "declared", "words"),
    [
        ([f"{1000.5 + i:.2f}" for i in range(300)], StringTensorType, "can only cast"),
        ([f"{i}%" for i in range(300)], FloatTensorType, "cannot parse"),
        (pd.date_range("2024", periods=300), FloatTensorType, "float32"),
        (["a", "", None] * 100, StringTensorType, "different levels"),
    ],
)
def test_it_warns_of_what_the_graph_reads_otherwise(data, model, cells, declared, words):
    model.fit(pd.DataFrame({"c": cells}), data[1])
    with pytest.warns(ColumnWarning, match=f"Column 'c': .*{words}"):
        skl2onnx.convert_sklearn(model, initial_types=[("c", declared([None, 1]))])


@pytest.mark.parametrize(
    "cells",
    [[f"{1000.5 + i:,.2f}" for i in range(300)], pd.date_range("2024", periods=300).astype(str)],
)
def test_strings_that_the_graph_would_misread_are_refused(data, model, cells):
    model.fit(pd.DataFrame({"c": cells}), data[1])
    with pytest.raises(ValueError, match="'c' would be a string"):
        skl2onnx.convert_sklearn(model, initial_types=[("c", StringTensorType([None, 1]))])
    with pytest.raises(ValueError, match="0 would be a string"):
        model.fit(np.array([cells, ["a", "b"] * 150], object).T, data[1]).to_onnx()
