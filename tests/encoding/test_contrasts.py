import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import average_precision_score

import sk_wbn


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
    contrasts = model._model.encoder.blocks[0].contrasts
    assert (contrasts.left.tolist(), contrasts.right.tolist()) == ([1], [3])
    assert average_precision_score(y[2000:], model.decision_function(X[2000:])) > 0.95
    model.save(tmp_path / "m")
    assert_array_equal(sk_wbn.load(tmp_path / "m").predict_proba(X), model.predict_proba(X))


def test_missing_and_infinite_cells_do_not_hide_a_gap(prices, quick):
    X, y = prices[0].copy(), prices[1]
    X[::9, 1], X[::50, [1, 3]] = np.nan, np.inf
    numbers = quick(early_stopping=False).fit(X, y)._model.encoder.blocks[0]
    assert numbers.contrasts.left.tolist() == [1]
