"""A number less the mean of its level."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sk_wbn._columns import Table, as_table
from sk_wbn._data._folds import stratified_folds
from sk_wbn._encoding import Encoder
from sk_wbn._encoding._relatives import RelativeNumbers
from tests.samples import labels, sample_of

N = 2000
RNG = np.random.default_rng(0)
PRODUCT, MARKUP = RNG.integers(50, size=N), RNG.normal(size=N)
X = pd.DataFrame(
    {
        "product": [f"p{k}" for k in PRODUCT],
        "price": np.exp(2 * RNG.normal(size=50)[PRODUCT] + 0.2 * MARKUP),
    }
)
Y = labels(RNG, 2 * MARKUP)


def squashed(z):
    return z / np.sqrt(1 + z**2 / 9)


@pytest.mark.parametrize("weight", [np.ones(N), RNG.uniform(0.1, 3, N) * (1 + 4 * Y)])
def test_it_matches_a_group_mean_by_pandas(weight):
    sample = sample_of(X, Y, weight)
    block = RelativeNumbers.choose(sample, [0])
    folds = stratified_folds(Y, 5, np.random.default_rng(0), hold_out=True)
    encoder, fitted = Encoder(1, [block]).learn(sample, folds)

    logged = np.log1p(X["price"] * block.factor[0])
    parts = pd.DataFrame({"sum": logged * weight, "weight": weight})
    totals = parts.groupby(X["product"]).transform("sum")
    for found, sums in [
        (encoder.encode(sample.table, slice(None)), totals),
        (fitted.shared, totals - parts),
    ]:
        wanted = (logged - sums["sum"] / sums["weight"]) / block.spread[0]
        assert_allclose(found[:, 0], squashed(wanted), atol=3e-3)
    assert np.corrcoef(fitted.shared[:, 0], MARKUP)[0, 1] > 0.95

    new = pd.DataFrame({"product": ["new", "p1"], "price": [1e6, np.nan]})
    assert not encoder.encode(Table(as_table(new), sample.table.schema), slice(None)).any()


@pytest.mark.parametrize("log_odds", [np.zeros(N), np.log(X["price"])], ids=["noise", "the price"])
def test_a_pair_that_adds_nothing_is_left_out(log_odds):
    assert (
        RelativeNumbers.choose(sample_of(X, labels(np.random.default_rng(1), log_odds)), [0])
        is None
    )
