"""What the labels say of each level of a large category, kept out of the rows that it came from.

A *source* gives each row keys: its level of one column, its levels of a pair of columns, or its
non-zero columns in a wide sparse matrix. For each source, the networks get how common the keys
are, and how far they move the odds of each class.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._columns import Index, Table, blocks
from sk_wbn._encoding._tally import Tally, class_groups, log_odds_ratio
from sk_wbn._folds import Folds, content_folds
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

_MOST_PAIR_INPUTS = 36
_MOST_PAIR_VALUES = 2**22
LARGEST_MULTIPLE = 3.0
_LOUDEST = 2.0
_N_PARTS = 4


@dataclass(frozen=True)
class Levels:
    """A source with one key a row: its levels of one or two categorical columns."""

    columns: tuple[int, ...]
    n_summaries = 1

    def entries(self, table: Table, index: Index) -> tuple[NDArray[np.int64], None]:
        """Return each row's key, which is negative if a level is unseen."""
        codes = [table.codes[column][index].astype(np.int64) for column in self.columns]
        return (codes[0] if len(codes) == 1 else codes[0] << 32 | codes[1]), None


@dataclass(frozen=True)
class NonZeros:
    """A source with a key for each non-zero number in a row, by its column and its sign."""

    factor: Floats
    """By column, what turns a usual magnitude into one. Zero leaves the column out."""

    n_summaries = 3

    def entries(self, table: Table, index: Index) -> tuple[NDArray[np.int64], sparse.csr_array]:
        """Return the keys, and (rows, keys): how much each counts in its row."""
        block = sparse.csr_array(table.numbers(index), copy=True)
        block.sum_duplicates()
        with np.errstate(over="ignore", invalid="ignore"):
            amount = np.nan_to_num(np.abs(block.data) * self.factor[block.indices])
        keys = np.where(amount > 0, 2 * block.indices.astype(np.int64) + (block.data < 0), -1)
        layout = amount.clip(max=LARGEST_MULTIPLE), np.arange(len(keys)), block.indptr
        return keys, sparse.csr_array(layout, (block.shape[0], len(keys)), dtype=np.float32)


Source = Levels | NonZeros


@dataclass
class CrossFit:
    """The evidence for training rows, in which no row has its own say."""

    commonness: NDArray[np.float16]
    """Of shape (rows, sources)."""

    odds: NDArray[np.float16]
    """Of shape (members or 1, rows, inputs), from the member's training folds but the row's."""

    def take(self, rows: NDArray[np.intp]) -> "CrossFit":
        """Keep only these rows."""
        return CrossFit(self.commonness[rows], self.odds.take(rows, axis=1))


def choose_sources(sample: Sample, large: list[int], single: list[int]) -> list[Source]:
    """Return the ``single`` columns, and as many pairs of ``large`` ones as are affordable."""
    n_groups = class_groups(sample.n_classes).shape[1]
    n_pairs = min(_MOST_PAIR_INPUTS, _MOST_PAIR_VALUES // len(sample)) // n_groups
    sizes = {i: len(sample.table.schema.categories[i].levels) for i in large}
    # A pair of fewer levels has more rows for each.
    pairs = sorted(combinations(large, 2), key=lambda pair: sizes[pair[0]] * sizes[pair[1]])
    return [*(Levels((i,)) for i in single), *map(Levels, pairs[:n_pairs])]


@dataclass(frozen=True)
class Evidence:
    """Sources, with the tallies of all rows so far.

    The tallies are kept in parts, and a row's content decides its part. So a stream can hide a
    row's own label from it even if it has seen that row before.
    """

    sources: list[Source]
    tallies: list[Tally]
    class_total: Floats
    """The weight of each class in the tallies."""

    unit: Floats
    """By class, the sample weight that counts as one row: the mean where it was first seen."""

    @classmethod
    def empty(cls, sources: list[Source], n_classes: int) -> "Evidence":
        """Return evidence that has seen no row."""
        return cls(sources, [], np.zeros(n_classes), np.zeros(n_classes))

    @property
    def columns(self) -> list[int]:
        """The categorical columns that have evidence, and so can take in new levels."""
        return sorted({i for s in self.sources if isinstance(s, Levels) for i in s.columns})

    @property
    def n_odds(self) -> int:
        """The number of inputs that depend on labels."""
        n_groups = class_groups(len(self.class_total)).shape[1]
        return n_groups * sum(source.n_summaries for source in self.sources)

    def learn(self, sample: Sample, folds: Folds | None) -> tuple["Evidence", CrossFit]:
        """Count ``sample``, and cross-fit it by ``folds``. Without them, add it to a stream's."""
        earlier = self if folds is None else self.empty(self.sources, sample.n_classes)
        mean = sample.class_counts() / sample.class_rows().clip(min=1)
        unit = np.where(earlier.unit > 0, earlier.unit, mean)
        sample = replace(sample, sample_weight=sample.sample_weight / unit[sample.y])
        class_total = earlier.class_total + sample.class_counts()

        parts = content_folds(sample, _N_PARTS, int(earlier.class_total.sum()))
        used = folds or parts
        used = replace(used, uses=used.uses[:1]) if used.uses.all() else used
        fitted = CrossFit(
            np.empty((len(sample), len(self.sources)), dtype=np.float16),
            np.empty((used.n_members, len(sample), self.n_odds), dtype=np.float16),
        )
        tallies, start = [], 0
        for position, source in enumerate(self.sources):
            kept = _tally(source, sample, parts)
            tallies.append(earlier.tallies[position] + kept if earlier.tallies else kept)
            tally = tallies[-1] if folds is None else _tally(source, sample, folds)
            found = _cross_fit(source, tally, class_total, sample, used, stream=folds is None)
            for rows, commonness, odds in found:
                fitted.commonness[rows, position] = commonness
                fitted.odds[:, rows, start : start + odds.shape[2]] = odds
            start += odds.shape[2]
        return Evidence(self.sources, tallies, class_total, unit), fitted

    def encode(self, table: Table, index: Index) -> NDArray[np.float32]:
        """Return (rows, sources + odds) for new rows, from all rows so far."""
        commonness, odds = [], []
        for source, tally, (count, ratio) in zip(
            self.sources, self.tallies, self._totals, strict=True
        ):
            keys, amounts = source.entries(table, index)
            levels = tally.find(keys)
            commonness.append(_commonness(count[levels], amounts))
            odds.append(_summaries(ratio[levels], amounts))
        return np.column_stack([*commonness, *odds])

    def merged(self) -> "Evidence":
        """Add up the parts, which only a stream needs apart."""
        tallies = [Tally(t.keys, t.weight.sum(axis=1, keepdims=True)) for t in self.tallies]
        return replace(self, tallies=tallies)

    @property
    def inputs(self) -> list[NDArray[np.intp]]:
        """For each source, where its commonness and its odds lie in `encode`'s result."""
        n_groups = class_groups(len(self.class_total)).shape[1]
        sizes = [n_groups * source.n_summaries for source in self.sources]
        odds = np.split(len(sizes) + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        return [np.append(position, own) for position, own in enumerate(odds)]

    def terms(self, position: int) -> NDArray[np.float32]:
        """Return (levels + 1, inputs): what each level of a source, and then an unseen one, gives.

        For `Levels` these are the inputs themselves. For `NonZeros` they are summed over a row.
        """
        count, ratio = self._totals[position]
        several = isinstance(self.sources[position], NonZeros)
        return np.column_stack([_commonness(count, None), _three_ways(ratio) if several else ratio])

    def share_among_non_zeros(self, shares: Floats, table: Table, index: Index) -> Floats:
        """Pass each share (rows, inputs) of the last source on to the numbers that it sums."""
        keys, amounts = self.sources[-1].entries(table, index)
        assert amounts is not None
        terms = self.terms(-1)[self.tallies[-1].find(keys)].astype(np.float64)
        sums, row = amounts @ terms, amounts.tocoo().row
        per_unit = np.divide(shares, sums, out=np.zeros_like(sums), where=sums != 0)
        entries = (per_unit[row] * terms).sum(axis=1) * amounts.data, (row, keys.clip(min=0) // 2)
        return sparse.coo_array(entries, (len(sums), table.n_numbers)).toarray()

    @cached_property
    def _totals(self) -> list[tuple[NDArray[np.float32], NDArray[np.float32]]]:
        """For each source, its levels' counts (levels,) and log-odds ratios (levels, groups)."""
        totals = (tally.weight.sum(axis=1) for tally in self.tallies)
        return [(t[0], log_odds_ratio(t, self.class_total).T.copy()) for t in totals]


def _entries_in_blocks(
    source: Source, sample: Sample, values_per_key: int
) -> Iterator[tuple[slice, NDArray[np.int64], sparse.csr_array | None, Index, NDArray[np.float32]]]:
    """Yield a block's rows, keys and amounts, and each key's row in the block and its weight."""
    keys_per_row = 1 if isinstance(source, Levels) else sample.table.values_per_row
    for rows in blocks(len(sample), keys_per_row * values_per_key):
        keys, amounts = source.entries(sample.table, sample.index[rows])
        weight = sample.sample_weight[rows].astype(np.float32)
        if amounts is None:
            yield rows, keys, None, slice(None), weight
        else:
            owner = np.repeat(np.arange(len(weight)), np.diff(amounts.indptr))
            yield rows, keys, amounts, owner, weight[owner] * amounts.data


def _tally(source: Source, sample: Sample, folds: Folds) -> Tally:
    shape = {"n_folds": folds.uses.shape[1], "n_classes": sample.n_classes}
    parts = (
        Tally.of(keys, folds.fold[rows][owner], sample.y[rows][owner], weight, **shape)
        for rows, keys, _, owner, weight in _entries_in_blocks(source, sample, 2)
    )
    return reduce(Tally.__add__, parts)


def _cross_fit(
    source: Source, tally: Tally, class_total: Floats, sample: Sample, folds: Folds, *, stream: bool
) -> Iterator[tuple[slice, NDArray[np.float32], NDArray[np.float32]]]:
    """Yield blocks of rows, with their commonness (rows,) and odds (members, rows, inputs)."""
    n_sums, n_folds, _ = tally.weight.shape
    for rows, keys, amounts, owner, weight in _entries_in_blocks(source, sample, n_sums * n_folds):
        cells = tally.weight.take(tally.find(keys), axis=2)
        others = np.maximum(cells[0].sum(axis=0) - weight, 0)
        cells *= np.arange(n_folds)[:, None] != folds.fold[rows][owner]
        if stream or folds.grouped:  # The row may have been counted before, or its kin are.
            others = cells[0].sum(axis=0) * (n_folds / (n_folds - 1))
        ratio = log_odds_ratio(folds.uses.astype(np.float32) @ cells, class_total)
        odds = np.stack([_summaries(member.T, amounts) for member in ratio.swapaxes(0, 1)])
        yield rows, _commonness(others, amounts), odds


def _commonness(count: NDArray[Any], amounts: sparse.csr_array | None) -> NDArray[Any]:
    """Map the keys' counts to one input for each row."""
    logarithm = np.log1p(count) / 2
    return logarithm if amounts is None else amounts @ logarithm / (1 + amounts.sum(axis=1))


def _summaries(ratio: NDArray[np.float32], amounts: sparse.csr_array | None) -> NDArray[np.float32]:
    """Map the keys' log-odds ratios (keys, groups) to the rows' inputs.

    A row's keys add up in three ways: as in naive Bayes, as in a linear model's first step,
    and so that only the loudest are heard.
    """
    if amounts is None:
        return ratio
    return np.arcsinh(amounts @ _three_ways(ratio) / 4) * 2


def _three_ways(ratio: NDArray[np.float32]) -> NDArray[np.float32]:
    gain = np.expm1(ratio.clip(max=_LOUDEST))
    return np.hstack([ratio, gain, gain * gain * gain / 8])
