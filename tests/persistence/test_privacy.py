"""A model that is meant for deployment holds no cell of text that a single row had."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sk_wbn
from tests.exporting.test_onnx import feed_of, run
from tests.samples import sentences

N = 600
RNG = np.random.default_rng(0)
ALONE = RNG.random(N) < 0.2
X = pd.DataFrame(
    {
        "address": np.where(
            ALONE,
            [f"secret{i}@x.org" for i in range(N)],
            [f"shared{i}@x.org" for i in RNG.integers(30, size=N)],
        ),
        "note": np.where(ALONE, [f"secret {s}" for s in sentences(RNG, N)], "seen, and all well"),
        "plan": ["secret plan", *RNG.choice(["free", "pro"], N - 1)],
        "size": RNG.normal(size=N),
    }
)
Y = X["size"] + RNG.logistic(size=N) > 2

pytestmark = pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")


@pytest.fixture(scope="module", params=["fit", "partial_fit"])
def model(quick, request):
    if request.param == "fit":
        return quick().fit(X, Y)
    return (
        quick().partial_fit(X[:400], Y[:400], classes=[False, True]).partial_fit(X[400:], Y[400:])
    )


def test_neither_the_file_nor_the_graph_has_such_text(model, tmp_path):
    model.save(tmp_path / "model.wbn", predict_only=True)
    for content in ((tmp_path / "model.wbn").read_bytes(), model.to_onnx().SerializeToString()):
        assert b"shared7@x.org" in content
        assert b"secret" not in content


def test_nor_has_an_encoder():
    content = pickle.dumps(sk_wbn.TableEncoder(random_state=0).fit(X, Y))
    assert b"shared7@x.org" in content
    assert b"secret" not in content


def test_all_forms_agree_on_the_rows_that_had_it(model, tmp_path):
    model.save(tmp_path / "model.wbn", predict_only=True)
    proba, graph = model.predict_proba(X), model.to_onnx()
    assert_array_equal(sk_wbn.load(tmp_path / "model.wbn").predict_proba(X), proba)
    assert_allclose(run(graph, feed_of(graph, X))[1], proba, atol=1e-5)


def test_such_a_level_scores_as_one_that_was_never_seen(model):
    row = X[:1]
    assert_array_equal(model.predict_proba(row), model.predict_proba(row.assign(plan="other")))
