import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst
from numpy.testing import assert_allclose, assert_array_equal

import sk_wbn

LABELS = [["a", "b", "é"], [-5, 0, 10**12], [False, True], [1.0, 2.0]]
CELLS = [
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-(2**62), 2**62),
    st.booleans(),
    st.sampled_from(["", "red", "green", "1", "<b>"]),
    st.dates(),
]


@st.composite
def tables(draw, n_rows):
    n_columns = draw(st.integers(1, 4))
    library = draw(st.sampled_from([np, pd, pl]))
    if library is np:
        dtype = draw(st.sampled_from(["float16", "float32", "float64", "int64", "uint8", "bool"]))
        elements = npst.from_dtype(np.dtype(dtype), allow_infinity=False)
        return draw(npst.arrays(dtype, (n_rows, n_columns), elements=elements))
    cells = [draw(st.sampled_from(CELLS)) | st.none() for _ in range(n_columns)]
    columns = [draw(st.lists(cell, min_size=n_rows, max_size=n_rows)) for cell in cells]
    return library.DataFrame({f"c{i}": values for i, values in enumerate(columns)})


@st.composite
def problems(draw):
    n_rows = draw(st.integers(2, 40))
    labels = draw(st.sampled_from(LABELS))
    rest = {"min_size": n_rows - 2, "max_size": n_rows - 2}
    y = labels[:2] + draw(st.lists(st.sampled_from(labels), **rest))
    weights = st.lists(st.sampled_from([0, 1e-9, 1, 3.5, 1e9]), **rest).map(lambda w: [1, 1, *w])
    params = {
        "beta": draw(st.none() | st.floats(0, 1)),
        "normalization": draw(st.sampled_from(["weighted", "batch", None])),
        "n_estimators": draw(st.integers(1, 6)),
        "batch_size": draw(st.sampled_from([2, 7, "auto"])),
        "early_stopping": draw(st.booleans()),
        "prior": draw(st.sampled_from(["weighted", "observed"])),
    }
    return draw(tables(n_rows)), y, draw(st.none() | weights), params


@pytest.mark.filterwarnings("ignore:Training used all", "ignore:Column .* is (text|ignored)")
@given(problem=problems())
def test_what_holds_of_every_fitted_model(quick, tmp_path_factory, problem):
    X, y, sample_weight, params = problem
    model = quick(max_epochs=2, **params).fit(X, y, sample_weight)
    proba = model.predict_proba(X)

    assert np.isfinite(proba).all()
    assert_allclose(proba.sum(axis=1), 1)
    assert_array_equal(model.predict(X), model.classes_[proba.argmax(axis=1)])

    tolerance = 1e-3 if getattr(X, "dtype", None) == np.float32 else 1e-9
    assert_allclose(model.predict_proba(X[::-1])[::-1], proba, atol=tolerance)
    chunks = [model.predict_proba(X[:1]), model.predict_proba(X[1:])]
    assert_allclose(np.vstack(chunks), proba, atol=tolerance)

    path = tmp_path_factory.mktemp("property") / "model.wbn"
    model.save(path)
    loaded = sk_wbn.load(path)
    assert_array_equal(loaded.predict_proba(X), proba)
    assert_array_equal(loaded.classes_, model.classes_, strict=True)
