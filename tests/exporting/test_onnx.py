import json
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import skl2onnx
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import sk_wbn
from sk_wbn import ColumnWarning, WBNMLPClassifier
from tests.persistence import tables
from tests.persistence.test_released import MATRIX, SHOPS
from tests.samples import sentences

N = 240
COLUMNS = {
    "number": lambda r: r.lognormal(5, 3, N),
    "estimate": lambda r: np.arange(N) + r.random(N),
    "extreme": lambda r: r.choice([np.inf, -np.inf, 0, 1e12, 1e12 + 1], N),
    "boolean": lambda r: r.random(N) < 0.5,
    "constant": lambda r: np.ones(N),
    "empty": lambda r: np.full(N, np.nan),
    "date": lambda r: pd.Timestamp("1960") + pd.to_timedelta(r.integers(10**9, size=N), "s"),
    "day": lambda r: pd.Timestamp("2024") + pd.to_timedelta(12 * r.integers(99, size=N) + 6, "h"),
    "duration": lambda r: pd.to_timedelta(r.integers(999, size=N), "s"),
    "few levels": lambda r: r.choice(["a", "Ä", "038", "38", " "], N),
    "many levels": lambda r: [f"m{i}" for i in r.integers(40, size=N)],
    "whole codes": lambda r: pd.Categorical(2**40 + r.integers(30, size=N)),
    "text": lambda r: [f"{s}, №{i}" for i, s in enumerate(sentences(r, N))],
    "repeated text": lambda r: r.choice(sentences(r, 90), N),
    "vector": lambda r: list(r.normal(size=(N, 5)) * [1, 1e6, 0, 1, 1]),
    "codes": lambda r: pd.Categorical(r.integers(-30, 30, N) / 2),
}
LABELS = [["no", "yes"], [3, -1], [True, False], [0.0, 2.0], ["a", "b", "ü"]]
NAMES = st.sampled_from(
    ["label", "label_", "probabilities", "", "_0", "X", "a b", "é/1"]
) | st.text(st.characters(exclude_categories=["Cs", "Cc"]))


def run(proto, feed):
    onnx.checker.check_model(proto, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(proto.SerializeToString(), options).run(None, feed)


def feed_of(proto, X):
    """Follow the graph's metadata, as a program that has never seen the model would."""
    if not isinstance(X, pd.DataFrame):
        return {"X": X.toarray() if sparse.issparse(X) else X}
    feed = {}
    for entry in json.loads({p.key: p.value for p in proto.metadata_props}["inputs"]):
        column = X[entry["column"]]
        if entry["kind"] == "vector":
            missing = np.full(entry["length"], np.nan)
            feed[entry["name"]] = np.array([v if np.ndim(v) else missing for v in column], float)
            continue
        if entry["unit"].startswith("seconds"):
            column = (
                column - pd.Timestamp(0) if entry["kind"] == "date" else column
            ).dt.total_seconds()
        text = entry["type"] == "string"
        values = column.astype(object)
        values = values.fillna(entry["missing"]) if text else pd.to_numeric(values, "coerce")
        feed[entry["name"]] = values.to_numpy(object if text else float)[:, None]
    return feed


def assert_exports(model, X):
    proto = model.to_onnx()
    labels, proba = run(proto, feed_of(proto, X))
    assert_allclose(proba, model.predict_proba(X), atol=2e-5)
    assert_array_equal(labels, model.predict(X))


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@settings(max_examples=20)
@given(
    kinds=st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=7),
    names=st.lists(NAMES, min_size=7, max_size=7, unique=True),
    labels=st.sampled_from(LABELS),
    layers=st.sampled_from([(), (5,), (5, 4), (5, 4, 3)]),
    activation=st.sampled_from(["relu", "tanh", "logistic", "identity"]),
    stream=st.booleans(),
)
def test_any_table_exports(quick, kinds, names, labels, layers, activation, stream):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({name: COLUMNS[kind](rng) for name, kind in zip(names, kinds, strict=False)})
    X, y = X.mask(rng.random(X.shape) < 0.05), rng.choice(labels, N)
    model = quick(early_stopping=False, hidden_layer_sizes=layers, activation=activation)
    model.partial_fit(X[:150], y[:150], classes=labels) if stream else model.fit(X[:150], y[:150])
    assert_exports(model.set_params(prior="observed"), X)


def test_contrasts_and_pairs_with_unseen_levels(quick):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {i: COLUMNS[k](rng) for i, k in enumerate(["estimate"] * 2 + ["many levels"] * 3)}
    )
    X = X.rename(columns=str)
    model = quick().fit(X, X["0"] > X["1"])
    numbers, *_, levels = model._fitted.ensemble.encoder.blocks
    assert numbers.contrasts
    assert len(levels.sources) == 6
    X.iloc[::20, 2], X.iloc[::30, 3] = "new", None
    assert_exports(model, X)


@pytest.mark.parametrize(
    ("n_classes", "point"),
    [(2, 0.3), (2, 0), (2, {"recall": 0.7}), (2, {"cost": [[0, 1], [9, 0]]}), (3, "f1_macro"),
     (3, {"cost": [[0, 1, 1], [9, 0, 1], [1, 3, 0]]})],
)  # fmt: skip
def test_the_operating_point_is_in_the_graph(data, quick, n_classes, point):
    X = data[0]
    y = np.digitize(X[:, 0], np.quantile(X[:, 0], [0.2, 0.8][: n_classes - 1]))
    assert_exports(quick(operating_point=point).fit(X[:, 1:], y), X[:, 1:])


def test_arrays_of_every_kind(data, quick):
    X, y = data
    assert_exports(WBNMLPClassifier.from_paper(max_epochs=2, random_state=0).fit(X, y), X)
    codes = np.c_[X, (X[:, 0] * 9).round()]
    assert_exports(quick(categorical_features=[6]).fit(codes, y), codes)
    wide = sparse.random(300, 900, density=0.02, format="csr", random_state=0)
    wide.data -= 0.3
    assert_exports(quick().fit(wide, y), wide)
    mixed = np.c_[X.astype(object), np.where(y, "a", "b")]
    model, text = quick().fit(mixed, y), mixed.astype(str).astype(object)
    text[0, 0], mixed[0, 0] = "", None
    with pytest.warns(ColumnWarning, match="Columns 0, 1, 2, 3, 4, 5, each: its input is a string"):
        proto = model.to_onnx()
    assert_allclose(run(proto, {"X": text})[1], model.predict_proba(mixed), atol=2e-5)


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize(
    "name", ["version_1/plain.wbn", "version_1/sparse.wbn", "version_2/frame.wbn"]
)
def test_stored_models_export(name):
    model = sk_wbn.load(Path(__file__).parents[1] / "persistence" / name)
    assert_exports(model, MATRIX if "sparse" in name else SHOPS[list(model.columns_)])


def test_what_the_graph_cannot_do_is_warned_of(data, quick, tmp_path):
    X = pd.DataFrame({"price": [f"{x:.2f} €" for x in data[0][:, 0]], "label": data[0][:, 1]})
    model = quick(early_stopping=False).fit(X, data[1])
    with pytest.warns(ColumnWarning, match=r"'price': the graph cannot parse.*\n.*as 'label_'"):
        proto = model.to_onnx(tmp_path / "m.onnx")
    assert onnx.load(tmp_path / "m.onnx") == proto
    assert json.loads({p.key: p.value for p in proto.metadata_props}["classes"]) == [0, 1]


def test_without_onnx_the_extra_is_named(data, quick, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match=r"sk-wbn\[onnx\]"):
        quick(early_stopping=False).fit(*data).to_onnx()


def test_an_ignored_column_may_be_fed_or_left_out(data, quick):
    X = pd.DataFrame({"id": [f"n{i}" for i in range(300)], "x": data[0][:, 0]})
    model = quick(early_stopping=False).fit(X, data[1])
    proto, feed = model.to_onnx(), {"x": X[["x"]].to_numpy()}
    assert [(i.name, i.type.tensor_type.elem_type) for i in proto.graph.input] == [
        (name, onnx.TensorProto.DOUBLE) for name in X
    ]
    for more in ({}, {"id": np.full((300, 1), np.nan)}):
        assert_allclose(run(proto, feed | more)[1], model.predict_proba(X), atol=2e-5)


@pytest.mark.parametrize("cell", [np.nan, np.inf, 1e300])
def test_without_preprocessing_the_graph_refuses_what_python_does(data, quick, cell):
    X, y = data
    model = quick(preprocess=False, early_stopping=False).fit(X, y)
    X[7, 2] = cell
    with pytest.raises(ValueError, match="Column 2"):
        model.predict(X)
    with pytest.raises(Exception, match="X contains NaN or infinity"):
        run(model.to_onnx(), {"X": X})


def test_the_day_of_the_month_holds_across_centuries(quick):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"day": pd.date_range("1895-01-01", "2105-01-01", freq="29h")})
    train = X.iloc[rng.integers(len(X), size=500)]
    assert_exports(quick().fit(train, train["day"].dt.day > 25), X)


def test_labels_beyond_int64_are_not_wrapped(data, quick):
    model = quick(early_stopping=False).fit(data[0], np.uint64(2**63) + data[1].astype(np.uint64))
    assert run(model.to_onnx(), {"X": data[0]})[0].tolist() == model.predict(data[0]).tolist()
    sk_wbn.register_skl2onnx()
    with pytest.raises(ValueError, match="int64, which cannot hold these"):
        skl2onnx.to_onnx(model, data[0][:1])


def test_the_metadata_says_where_the_label_cuts(quick, data):
    model = quick(operating_point={"recall": 0.7}).fit(*data)
    graph = model.to_onnx()
    metadata = {entry.key: json.loads(entry.value) for entry in graph.metadata_props}
    labels, proba = run(graph, {"X": data[0]})
    assert metadata["threshold"] == pytest.approx(model.threshold_)
    assert_array_equal(labels == metadata["pos_label"], proba[:, 1] >= metadata["threshold"])


def test_a_failed_export_leaves_the_old_graph(quick, data, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("The disk is full.")

    model, path = quick().fit(*data), tmp_path / "model.onnx"
    path.write_bytes(b"old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="full"):
        model.to_onnx(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_an_array_whose_strings_need_parsing_is_refused(quick, data):
    X = np.array(
        [[f"{1000 * value:,.2f}", "ab"[int(value > 0)]] for value in data[0][:, 0]], dtype=object
    )
    with pytest.raises(ValueError, match="cannot parse"):
        quick().fit(X, data[1]).to_onnx()


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
def test_an_old_model_with_a_retired_kind_of_input_exports():
    model = sk_wbn.load(Path(tables.__file__).parent / "version_3/whole.wbn")
    X, graph = tables.orders()[0][tables.NEW], model.to_onnx()
    X = X.assign(lab=5.0, paid=X["paid"].dt.tz_localize(None))
    assert_allclose(run(graph, feed_of(graph, X))[1], model.predict_proba(X), atol=1e-4)
