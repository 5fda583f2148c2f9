import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import average_precision_score

import sk_wbn
from sk_wbn._encoding._numbers import OVER, TIMES, informative_products
from tests.exporting.test_onnx import assert_exports
from tests.samples import auc, labels, sample_of


@pytest.fixture(scope="module")
def prices():
    """The label follows the small gap between columns 1 and 3; that between 0 and 2 is noise."""
    rng = np.random.default_rng(0)
    X, gap = rng.lognormal(8, 1, (4000, 5)), rng.normal(size=(2, 4000))
    X[:, [2, 3]] = X[:, [0, 1]] + gap.T
    return X, gap[1] > 1.3


def test_only_a_telling_gap_is_added_and_it_is_learned(prices, quick, tmp_path):
    X, y = prices
    model = quick().fit(X[:2000], y[:2000])
    contrasts = model._fitted.ensemble.encoder.blocks[0].contrasts
    assert (contrasts.left.tolist(), contrasts.right.tolist()) == ([1], [3])
    assert average_precision_score(y[2000:], model.decision_function(X[2000:])) > 0.95
    model.save(tmp_path / "m")
    assert_array_equal(sk_wbn.load(tmp_path / "m").predict_proba(X), model.predict_proba(X))


def test_missing_and_infinite_cells_do_not_hide_a_gap(prices, quick):
    X, y = prices[0].copy(), prices[1]
    X[::9, 1], X[::50, [1, 3]] = np.nan, np.inf
    numbers = quick(early_stopping=False).fit(X, y)._fitted.ensemble.encoder.blocks[0]
    assert numbers.contrasts.left.tolist() == [1]


@pytest.mark.parametrize(("combine", "operation"), [(np.multiply, TIMES), (np.divide, OVER)])
def test_a_product_or_a_ratio_is_found_and_exported(quick, combine, operation):
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 9, (4000, 5))
    joint = combine(X[:, 1], X[:, 3])
    y = (joint < np.quantile(joint, 0.04)) | (joint > np.quantile(joint, 0.96))
    model = quick().fit(X[:3000], y[:3000])
    found = model._fitted.ensemble.encoder.blocks[0].contrasts
    assert (found.left[0], found.right[0], found.operation[0]) == (1, 3, operation)
    assert auc(model, X[3000:], y[3000:]) > 0.999
    X[:4, [1, 3]] = [[0, 0], [1, 0], [np.inf, 0], [np.nan, 1e300]]
    assert_exports(model, X[:50])


@pytest.mark.parametrize("seed", range(3))
def test_additive_effects_give_no_product(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(size=(4000, 6))
    sample = sample_of(X, labels(rng, 2 * np.log(X[:, 0]) + np.sin(X[:, 1]) + X[:, 2]))
    assert informative_products(X, sample, 12) == []
