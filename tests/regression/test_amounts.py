"""The classes and their arithmetic, against NumPy's weighted statistics of the training amounts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from sk_wbn._rows import Amounts
from tests.samples import sample_of

TARGETS = {
    "claims": lambda r, n: (r.random(n) < 0.1) * r.lognormal(7, 1.5, n),
    "refunds too": lambda r, n: (r.random(n) < 0.3) * r.standard_t(2, n),
    "capped": lambda r, n: r.exponential(1, n).clip(max=2),
    "counts": lambda r, n: r.poisson(0.4, n).astype(float),
    "offset": lambda r, n: r.normal(-1e9, 1, n),
    "huge": lambda r, n: r.uniform(-1, 1, n) * 1e300,
    "constant": lambda r, n: np.full(n, 0.1),
}
cases = given(st.sampled_from(list(TARGETS)), st.sampled_from([2, 5, 60, 5000]), st.integers(0, 99))


def drawn(name, n, seed):
    rng = np.random.default_rng(seed)
    y, weight = TARGETS[name](rng, n), rng.uniform(0.1, 1, n)
    amounts = Amounts.of(y, weight)
    classes = np.unique(amounts.labels(y, weight), return_inverse=True)[1]
    assert classes.max() + 1 == len(amounts.means) > 1
    return rng, y, weight, amounts, classes


@cases
def test_class_probabilities_reweight_the_training_amounts(name, n, seed):
    rng, y, weight, amounts, classes = drawn(name, n, seed)
    proba = rng.dirichlet(np.ones(len(amounts.means)))
    logits, weight = (
        np.log(proba)[:, None],
        weight * (proba / np.bincount(classes, weight))[classes],
    )
    assert_allclose(amounts.mean(logits), y @ weight, rtol=1e-12, atol=1e-12 * np.ptp(y))
    step = proba.max() / 128 + 1e-9  # A class is kept as 128 steps.
    for amount in [*rng.choice(y, 5), -np.inf, np.inf]:
        assert_allclose(amounts.exceedance(amount, logits), weight[y > amount].sum(), atol=step)
    levels = np.linspace(0, 1, 12)
    order = np.argsort(y)
    cdf = np.cumsum(weight[order])
    low, high = (y[order][cdf[:-1].searchsorted(levels + gap)] for gap in (-1e-9, step))
    found = amounts.quantiles(levels, logits)[0]
    assert ((low <= found) & (found <= high)).all()


@cases
def test_quantiles_never_cross_and_the_secant_is_exact(name, n, seed):
    rng, y, _, amounts, _ = drawn(name, n, seed)
    logits = rng.normal(size=(len(amounts.means), 40)) * np.geomspace(1e-9, 1e4, 40)
    quantiles = amounts.quantiles(np.linspace(0, 1, 50), logits)
    assert (quantiles[:, 1:] >= quantiles[:, :-1]).all()
    offset, base = rng.normal(size=len(logits)), logits[:, 0]
    change = (amounts.secant(offset, logits.T, base) * (logits.T - base)).sum(axis=1)
    means = amounts.mean(logits + offset[:, None])
    assert_allclose(change, means - means[0], atol=1e-6 * np.ptp(y))


@pytest.mark.parametrize(("name", "atom"), [("claims", 0), ("refunds too", 0), ("capped", 2)])
def test_a_frequent_value_is_a_class_of_its_own(name, atom):
    _, y, _, _, classes = drawn(name, 5000, 0)
    assert_array_equal(classes == classes[y == atom][0], y == atom)


def test_classes_crowd_in_the_tail_but_keep_enough_rows():
    rows = np.bincount(drawn("claims", 50_000, 0)[-1])
    assert 20 <= rows[-1] < rows[1] / 4


@pytest.mark.parametrize("name", ["claims", "refunds too", "capped", "offset", "huge"])
def test_a_softened_row_keeps_its_weight_and_its_amount(name):
    _, y, weight, _, _ = drawn(name, 500, 0)
    amounts = Amounts.of(y, weight, soft=True)
    classes = np.unique(amounts.labels(y, weight), return_inverse=True)[1]
    assert_array_equal(classes, np.abs(y[:, None] - amounts.means).argmin(axis=1))
    soft = amounts.softened(y, sample_of(y[:, None], classes, weight))
    assert_allclose(np.bincount(soft.index, soft.sample_weight), weight)
    total = np.bincount(soft.index, soft.sample_weight * amounts.means[soft.y])
    assert_allclose(total, weight * y, atol=1e-12 * np.abs(y).max())
