"""Scaling and bins, on numbers of awkward shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sk_wbn._encoding import Bins, Scaler, full_encoder
from sk_wbn._rows import LabelledData
from sk_wbn._table import Table

RNG = np.random.default_rng(0)
NORMAL, CHANCE = RNG.normal(size=5000), RNG.random(5000)


def scaler_of(values):
    return Scaler.fit_dense(lambda rows: values[rows, None], np.arange(len(values)), False)


def bins_of(X, y):
    rows = np.arange(len(y))
    sample = LabelledData(Table.infer(X, rows), rows, y.astype(int), np.ones(len(y)), 2)
    return full_encoder(sample, stream=False).blocks[0].bins


def test_smooth_numbers_get_their_median_and_interquartile_range():
    scaler = scaler_of(5 + 3 * NORMAL)
    assert_allclose([scaler.center[0], 1 / scaler.factor[0]], [5, 3 * 1.349], rtol=0.03)


@pytest.mark.parametrize(
    "real", [NORMAL, NORMAL.round(), np.sign(NORMAL)], ids=["any", "few", "two"]
)
@pytest.mark.parametrize(
    ("code", "share"), [(-999, 0.33), (-999, 0.9), (9999, 0.5), (0, 0.99), (1e300, 0.001)]
)
def test_no_code_scales_the_real_values_to_nothing(real, code, share):
    values = np.where(share > CHANCE, code, real)
    assert 0.2 < scaler_of(values).standardize(real[:, None]).std() < 2


def test_one_huge_cell_in_a_column_of_mostly_zeros():
    values = np.r_[1e12, np.where(CHANCE < 0.05, np.ceil(60 * CHANCE), 0)]
    zero, one = scaler_of(values).standardize(np.array([[0.0], [1.0]]))[:, 0]
    assert one - zero > 0.2


def test_a_missing_value_is_the_median_even_where_the_centre_is_not():
    scaler = scaler_of(np.where(CHANCE < 0.9, 0, 100 + NORMAL))
    assert scaler.center[0] > 90
    assert_allclose(*scaler.standardize(np.array([[np.nan], [0.0]])))


def test_a_bin_rises_linearly_between_its_edges():
    edges, z = np.array([-1.0, 0.0, 0.1, 3.0]), NORMAL.reshape(-1, 2)
    wanted = [np.interp(z[:, 1], edges[i : i + 2], [-0.5, 0.5]) for i in range(3)]
    assert_allclose(Bins.between({1: edges}).encode(z), np.transpose(wanted), atol=1e-12)


@pytest.mark.parametrize(("n_rare", "n_bins"), [(39, 0), (100, 5), (2000, 12)])
def test_the_number_of_bins_follows_the_rare_rows(n_rare, n_bins):
    assert len(bins_of(NORMAL[:, None], np.arange(5000) < n_rare)) == n_bins


def test_half_of_the_bins_lie_among_the_rare_rows():
    middles = bins_of(CHANCE[:, None], CHANCE > 0.9).middle
    assert 5 <= (middles > (0.9 - 0.5) / 0.5).sum() <= 6


def test_of_many_columns_only_the_telling_ones_get_bins():
    X = np.random.default_rng(1).normal(size=(5000, 30))
    assert set(bins_of(X, np.abs(X[:, 7]) > 1.5).column) == {7}
