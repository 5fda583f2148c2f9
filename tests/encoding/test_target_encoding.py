"""What is learned from the labels of large categories, and that none of it leaks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sk_wbn._encoding import full_encoder
from sk_wbn._encoding._target import class_groups
from sk_wbn._rows import LabelledData, fingerprints, hash_folds
from sk_wbn._rows._folds import stratified_folds
from sk_wbn._table import Table, as_table
from tests.samples import sample_of

N = 600


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def X(rng):
    levels = {name: pd.Categorical(rng.integers(30, size=N)) for name in "ab"}
    return pd.DataFrame({**levels, "x": rng.normal(size=N)})


def learn(sample, folds):
    return full_encoder(sample, stream=folds is None).learn(sample, folds)


def plain_odds(counted, y, weight):
    """The smoothed log-odds ratio of class 1, the rarer, among the counted rows."""
    weight = weight / np.where(y, weight[y == 1].mean(), weight[y == 0].mean())
    odds = y.sum() / (1 - y).sum()
    rare, common = (weight[counted & (y == k)].sum() for k in (1, 0))
    return np.log((rare + 1.5) / (common + 1.5 / odds) / odds)


def test_odds_match_a_count_by_hand(X, rng):
    y, weight = (rng.random(N) < 0.2).astype(int), rng.uniform(0.1, 3, N)
    sample, folds = sample_of(X, y, weight), stratified_folds(y, 5, rng, hold_out=True)
    encoder, fitted = learn(sample, folds)
    for row in range(20):
        a, b = (np.asarray(X[name] == X[name][row]) for name in "ab")
        for member in range(5):
            allowed = (folds.fold != member) & (folds.fold != folds.fold[row])
            wanted = [plain_odds(same & allowed, y, weight) for same in (a, b, a & b)]
            assert_allclose(fitted.by_member[member, row], wanted, atol=3e-3)
        wanted = [plain_odds(same, y, weight) for same in (a, b, a & b)]
        assert_allclose(encoder.encode(sample.table, [row])[0, -3:], wanted, atol=1e-5)


@pytest.mark.parametrize("n_classes", [2, 3, 20])
@pytest.mark.parametrize("wide_sparse", [False, True])
def test_a_member_learns_nothing_from_its_validation_labels(X, rng, n_classes, wide_sparse):
    X = sparse.random_array((N, 900), density=0.005, random_state=rng) if wide_sparse else X
    y = rng.integers(n_classes, size=N)
    folds = stratified_folds(y, 5, rng, hold_out=True)
    shuffled = y.copy()
    shuffled[folds.fold == 0] = rng.permutation(y[folds.fold == 0])
    before, after = (learn(sample_of(X, labels), folds)[1].by_member for labels in (y, shuffled))
    assert_array_equal(before[0], after[0])
    assert_array_equal(before[:, folds.fold == 0], after[:, folds.fold == 0])
    assert not np.allclose(before[1], after[1])


def test_a_stream_hides_a_rows_label_from_it_on_a_second_pass_too(rng):
    X = pd.DataFrame({"id": pd.Categorical(np.arange(N)), "x": rng.normal(size=N)})
    y, rows = rng.integers(2, size=N), np.arange(N)
    sample = LabelledData(Table.infer(as_table(X), rows, stream=True), rows, y, np.ones(N), 2)
    encoder, _ = learn(sample, None)
    encoder, fitted = encoder.learn(sample.subset(rng.permutation(N)[:200]), None)
    assert not fitted.by_member.any()
    assert_array_equal(encoder.encode(sample.table, rows)[:, -1] > 0, y)


def test_chunks_add_up_to_the_whole(X, rng):
    sample = sample_of(X, rng.integers(3, size=N))
    empty = chunked = full_encoder(sample, stream=True)
    for rows in np.split(np.arange(N), [1, 50, 400]):
        chunked, _ = chunked.learn(sample.subset(rows), None)
    whole, _ = empty.learn(sample, None)
    assert_allclose(*(e.encode(sample.table, slice(None)) for e in (chunked, whole)), atol=1e-5)


def test_an_unseen_level_has_even_odds(X, rng):
    sample = sample_of(X, rng.integers(2, size=N))
    encoder, _ = learn(sample, None)
    unseen = Table(as_table(X[:9].assign(b="new")), sample.table.schema)
    assert encoder.encode(unseen, slice(None))[:, -3:].any(axis=0).tolist() == [True, False, False]


def test_copies_of_a_row_are_spread_over_the_parts():
    sample = sample_of(pd.DataFrame({"c": ["a"] * 40 + ["b"] * 8}), np.arange(48) % 2)
    assert np.bincount(hash_folds(sample, fingerprints(sample), 4).fold).tolist() == [12] * 4


@pytest.mark.parametrize("n_classes", [2, 3, 16, 17, 300, 4096, 10_000])
def test_a_few_groups_tell_any_classes_apart(n_classes):
    groups = class_groups(n_classes)
    assert len(np.unique(groups, axis=0)) == n_classes
    assert groups.shape[1] <= 48
