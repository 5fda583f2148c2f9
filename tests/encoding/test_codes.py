"""Numbers are codes where the data shows it, and only there."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sk_wbn._encoding import with_codes
from tests.samples import auc, labels, sample_of

N = 4000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def codes_in(X, y, weight=None):
    return sorted(with_codes(sample_of(X, y, weight)).table.schema.codes)


@pytest.mark.parametrize(
    "write",
    [
        lambda code: pd.DataFrame({"c": code}),
        lambda code: pd.DataFrame({"c": np.where(code % 40 == 0, np.nan, code)}),
        lambda code: pd.DataFrame({"c": np.where(code % 40 == 0, "unknown", code.astype(str))}),
        lambda code: code[:, None].astype(np.float32),
        lambda code: sparse.csr_array(code[:, None]),
    ],
    ids=["integers", "with NaN", "text with a marker", "array", "sparse"],
)
def test_an_undeclared_code_scores_as_a_declared_one(quick, rng, write):
    code = rng.integers(80, size=N)
    X, y = write(code), labels(rng, 2 * rng.normal(size=80)[code])
    found, wanted = (
        auc(quick(categorical_features=declared).fit(X[:2000], y[:2000]), X[2000:], y[2000:])
        for declared in (None, [0])
    )
    assert found > wanted - 0.01 > 0.8


@pytest.mark.parametrize("seed", range(5))
def test_quantities_and_noise_are_no_codes(seed):
    rng = np.random.default_rng(seed)
    age, count = rng.integers(18, 90, N), rng.poisson(rng.gamma(0.2, 20, N))
    X = np.c_[age, count, rng.integers(300, size=N), rng.lognormal(4, 1, N).round()]
    log_odds = 3 * np.sin(age / 9) + np.log1p(count) + 2 * (X[:, 3] > 100)
    assert codes_in(X, labels(rng, log_odds)) == []


def test_a_column_can_be_a_code_and_a_quantity(quick, rng):
    price = rng.integers(300, size=N)
    y = labels(rng, price / 60 + 2 * rng.normal(size=300)[price])
    model = quick().fit(2 * price[:, None], y)
    assert model.columns_[0]["format"] == "also a code"
    low, high = model.decision_function(np.arange(1, 600, 2)[:, None]).reshape(2, -1).mean(axis=1)
    assert high > low + 0.5  # No odd value has been seen.


def test_rows_without_weight_show_no_code(rng):
    code, first = rng.integers(80, size=(N, 1)), np.arange(N) < N // 2
    y = labels(rng, 2 * rng.normal(size=80)[code[:, 0]] * first)
    assert codes_in(code, y, np.where(first, 1, 1e-3)) == [0]
    assert codes_in(code, y, np.where(first, 1e-3, 1)) == []


@pytest.mark.parametrize(
    "write",
    [
        lambda code: np.where(code == 0, code.mean(), code),
        lambda code: (code - code.mean()) / code.std(),
        lambda code: 250 + 7.01 * code,
    ],
    ids=["an imputed mean", "scaled", "decimal"],
)
def test_fractions_are_no_codes_unless_declared(quick, rng, write):
    code = rng.integers(80, size=N)
    X, y = pd.DataFrame({"c": write(code)}), labels(rng, 2 * rng.normal(size=80)[code])
    assert codes_in(X, y) == []
    model = quick(categorical_features=["c"]).fit(X[:2000], y[:2000])
    assert auc(model, X[2000:], y[2000:]) > 0.85


def test_quantities_that_were_rounded_are_no_codes(rng):
    X = rng.normal(size=(N, 3)).round(1)
    assert codes_in(X, labels(rng, 2 * np.sin(3 * X[:, 0]) + X[:, 1])) == []
