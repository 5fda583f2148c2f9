"""Folds, batches and the intercept, each on its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from sk_wbn._decision import corrected_intercept
from sk_wbn._network import Sampler
from sk_wbn._rows import undersample
from sk_wbn._rows._folds import stratified_folds

Y = np.repeat([0, 1, 2, 3], [800, 16, 2, 1])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_each_row_trains_all_members_but_the_one_that_validates_on_it(rng):
    folds = stratified_folds(Y, 8, rng, hold_out=True)
    trains, validates = (each.mask(np.arange(len(Y))) for each in (folds, folds.held_out()))
    assert_array_equal(trains[:, :-1], ~validates[:, :-1])
    assert (validates[:, :-1].sum(0) == 1).all()
    assert (validates[:, Y == 1].sum(1) == 2).all()
    assert trains[:, -1].all()


def test_one_network_holds_out_a_fifth_and_keeps_every_class_on_both_sides(rng):
    trains = stratified_folds(Y, 1, rng, hold_out=True)
    validates = trains.held_out()
    assert np.bincount(Y[validates.used_rows()]).tolist() == [160, 4, 1, 1]
    assert np.bincount(Y[trains.used_rows()]).tolist() == [640, 12, 1, 1]


def test_a_bounded_sample_keeps_the_rare_rows(rng):
    assert np.bincount(Y[undersample(Y, 100, rng)]).tolist() == [81, 16, 2, 1]


def test_power_zero_is_a_plain_shuffle(rng):
    rows, _ = Sampler(rng.random(1000), 0.0, 1000, rng).draw()
    assert sorted(rows) == list(range(1000)) != list(rows)


def test_oversampling_keeps_each_rows_expected_weight(rng):
    weight = np.repeat([1.0, 100.0], [50, 2])
    sampler = Sampler(weight, 0.5, 32, rng)
    rows, weights = map(np.concatenate, zip(*(sampler.draw() for _ in range(5000)), strict=True))
    draws = np.bincount(rows)
    assert draws[-1] / draws[0] == pytest.approx(10, rel=0.05)
    total = np.bincount(rows, weights)
    assert_allclose(total / total.sum(), weight / weight.sum(), rtol=0.06)


@pytest.mark.parametrize("class_weight", [[1, 1, 1], [1, 50, 400], [1, 1e-3, 1e-3]])
def test_the_intercept_gives_each_class_its_weighted_share(rng, class_weight):
    y = Y[:-1]
    logits = rng.normal(size=(3, len(y))) + np.eye(3)[:, y] + [[4], [0], [-3]]
    weight = np.array(class_weight, dtype=float)[y]
    proba = softmax(logits + corrected_intercept(logits, y, weight)[:, None], axis=0)
    assert_allclose(proba @ weight, np.bincount(y, weight), rtol=5e-3)


def test_the_intercept_leaves_an_absent_class_alone(rng):
    intercept = corrected_intercept(rng.normal(size=(3, 4)), np.array([0, 0, 2, 2]), np.ones(4))
    assert intercept[1] == 0
    assert intercept.sum() == pytest.approx(0)
