"""The example service gives Python's answers."""

import json
import warnings
from http.client import HTTPConnection
from threading import Thread

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from examples.onnx_service import Model, make_server
from sk_wbn import ColumnWarning
from tests.samples import sentences

N = 200
MARKERS = [None, "", " ", "N/A", "null", "?"]
MOMENTS = pd.date_range("1965", "2030", periods=N, unit="s")


def some(*values):
    return lambda r: r.choice(np.array(values, dtype=object), N)


# By name: cells to train on, and other cells that a client may send for that column.
COLUMNS = {
    "identifier": (lambda r: [r.bytes(8).hex() for _ in range(N)], ["new", 5, None]),
    "empty": (lambda r: [None] * N, ["late", 1.5]),
    "number": (lambda r: r.lognormal(3, 3, N), [0, -1e300, True, "2.5", "-", "unknown", *MARKERS]),
    "boolean": (some(True, False, None), [0, 1.0, "true", "False", "N/A"]),
    "words for booleans": (some("true", "false"), [True, False, "TRUE", 1, 0.0, *MARKERS]),
    "twins": (some("true", "True", "1", "x"), [True, 1.0, "TRUE"]),
    "blank and missing": (some("a", "b", "", None), MARKERS),
    "blank alone": (some("a", "b", ""), MARKERS),
    "markers": (some("a", "", "NA"), MARKERS),
    "marker and missing": (some("a", "NA", None), MARKERS),
    "cities": (some("São Paulo", "oslo", "Rio"), ["SÃO PAULO", "Oslo ", "Sa\u0303o Paulo", "X"]),
    "oddly spelled": (some("oslo", "Rio"), ["oSLO", "  Rio", "Rio    ", "oslo\t"]),
    "padded digits": (some("007", "038", "100"), [7, 38.0, "38", 100, 5]),
    "padded fractions": (some("1.50", "2.5", "0", "x"), [1.5, 2.5, 0.0, False]),
    "numbers among words": (some("a", 1, 2.5), [1.0, True, "1", "2.5"]),
    "integer levels": (lambda r: pd.Categorical(r.integers(30, size=N)), [3.0, 3.5, "4", 99, None]),
    "long integers": (lambda r: pd.Categorical(2**60 + r.integers(5, size=N)), [2**60 + 9, None]),
    "dates": (lambda r: MOMENTS, ["2024-02-29", 20240131, "2024-01-31T23:30:00", None]),
    "dates with a zone": (lambda r: MOMENTS.tz_localize("+05:30"), ["2024-01-31T23:30:00-08:00"]),
    "text": (lambda r: sentences(r, N), ["Bram, STIN!", "a\x00b", "😀 退款", 12, 1.0, *MARKERS]),
    "repeated text": (lambda r: r.choice(["", *sentences(r, 70)], N), MARKERS),
}  # fmt: skip


@settings(max_examples=25)
@given(
    st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=5, unique=True), st.integers(0, 9)
)
@example(list(COLUMNS), 0)
@example(["identifier", "empty"], 0)
def test_awkward_rows_get_pythons_answers(quick, tmp_path_factory, names, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("service")
    X = pd.DataFrame({name: COLUMNS[name][0](rng) for name in names})
    rows = json.loads(X[:30].to_json(orient="records", date_format="iso", double_precision=15))
    rows += [{**rows[0], name: cell} for name in names for cell in COLUMNS[name][1]] + [{}]
    with warnings.catch_warnings(action="ignore", category=ColumnWarning):
        model = quick(early_stopping=False).fit(X, rng.choice(["no", "yes"], N))
        model.to_onnx(folder / "fraud.onnx")
        labels, proba = model.predict(rows), model.predict_proba(rows)
    answer = Model(folder / "fraud.onnx").answer
    assert_allclose(answer(rows)["probabilities"], proba, atol=2e-5)
    assert answer(rows)["label"] == labels.tolist()
    assert_allclose([answer([row])["probabilities"][0] for row in rows[30:]], proba[30:], atol=2e-5)
    with pytest.raises(ValueError, match="amuont"):
        answer([{"amuont": 5}])
    assert answer([]) == {"label": [], "probabilities": []}


def test_it_answers_over_http_and_refuses_what_it_cannot_convert(quick, tmp_path):
    X = pd.DataFrame({"amount": np.arange(100.0)})
    model = quick().fit(X, X["amount"] > 80)
    model.to_onnx(tmp_path / "fraud.onnx")

    def post(rows):
        Thread(target=server.handle_request).start()
        connection = HTTPConnection(*server.server_address, timeout=30)
        connection.request("POST", "/", json.dumps(rows))
        return connection.getresponse()

    with make_server(Model(tmp_path / "fraud.onnx"), 0) as server:
        assert json.load(post([{"amount": 3}, {"amount": 99}]))["label"] == [False, True]
        for rows, cause in [([{"amount": "much"}], "'amount'"), ({"amount": 3}, "a list")]:
            response = post(rows)
            assert response.status == 400
            assert cause in json.load(response)["error"]


def test_the_export_says_what_a_simpler_service_would_get_wrong(quick):
    X = pd.DataFrame({"c": ["a", "", None] * 30})
    model = quick(early_stopping=False).fit(X, X["c"] == "")
    with pytest.warns(ColumnWarning, match="Feed the first as '<blank>' and the second as ''"):
        metadata = {entry.key: entry.value for entry in model.to_onnx().metadata_props}
    assert json.loads(metadata["limits"])[-1].startswith("Column 'c': an empty string")
