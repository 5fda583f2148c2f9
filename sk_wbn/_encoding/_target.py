"""Out-of-fold target encoding, and its block for the rarely filled columns of a sparse matrix.

A *source* gives each row keys: its level of one column, its levels of a pair of columns, or its
non-zero columns in a wide sparse matrix. For each source, the networks get the log frequency of
the keys, and how far the keys move the odds of each class.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from itertools import starmap
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import coo_array, csr_array

from sk_wbn._encoding._block import (
    CrossFit,
    CrossFitPlan,
    CrossFitted,
    GraphTable,
    Naming,
    Origins,
    beside,
)
from sk_wbn._rows import Folds, LabelledData
from sk_wbn._table import Schema, Table
from sk_wbn._utils._arrays import Floats, Index, blocks
from sk_wbn._utils._graph import FLOAT, Graph

FEWEST_LEVEL_ROWS = 10  # Tuned: the rows that a level needs for an input of its own.
MOST_GROUPS = 16  # Frozen: see `class_groups`.
# Tuned: the periods before its own that a row does not see, as new rows come well after training.
_GAP = 1

_MOST_KEPT = 256  # Budget: the fullest columns, which are read as plain numbers.
_SHARE_OF_KEPT = 0.005  # Tuned: they must be non-zero in this share of the rows.
_LARGEST_MULTIPLE = 3.0  # Frozen: a value counts for at most this many usual ones.
_LARGEST_LOG_ODDS = 2.0  # Frozen: where a key's log-odds ratio is clipped, before its exponential.


@cache
def class_groups(n_classes: int) -> NDArray[np.float32]:
    """Return (classes, groups): the sets of classes that are each counted against the rest.

    That is one class of two, or every class of up to 16. More are written as numbers in a small
    base, and there is a group for each value of each digit.
    """
    if n_classes == 2:
        return np.array([[0], [1]], dtype=np.float32)
    n_digits = next(n for n in range(1, 9) if MOST_GROUPS**n >= n_classes)
    base = next(b for b in range(2, MOST_GROUPS + 1) if b**n_digits >= n_classes)
    digits = np.arange(n_classes)[:, None] // base ** np.arange(n_digits) % base
    return np.eye(base, dtype=np.float32)[digits].reshape(n_classes, -1)


def log_odds_ratio(
    weight: NDArray[Any], class_total: Floats, prior_rows: float
) -> NDArray[np.float32]:
    """Map weights (1 + groups, ...) to each group's smoothed log-odds, less its overall ones.

    To smooth, every level gets imaginary rows in the overall class proportions: ``prior_rows`` of
    the group or of the rest, whichever is rarer, and correspondingly more of the other.
    """
    inside = class_total @ class_groups(len(class_total))
    sides = np.maximum([inside, class_total.sum() - inside], 1.0)
    per_row = (sides.min(axis=0) / sides / prior_rows).astype(np.float32)
    per_row = per_row.reshape(2, -1, *[1] * (weight.ndim - 1))
    outside = np.maximum(weight[:1] - weight[1:], 0)
    return np.log((1 + weight[1:] * per_row[0]) / (1 + outside * per_row[1]))


@dataclass(frozen=True)
class Tally:
    """Several sums, by fold and level. The first is the weight of the rows."""

    keys: NDArray[np.int64]
    """The levels, sorted."""

    weight: NDArray[np.float32]
    """Of shape (sums, folds, 1 + levels). The last level is empty: it is any unseen one."""

    @classmethod
    def of(
        cls,
        keys: NDArray[np.int64],
        fold: NDArray[np.int8],
        n_folds: int,
        amounts: Iterable[NDArray[Any]],
    ) -> "Tally":
        """Sum each of the ``amounts`` of entries with a key and a fold. Negative keys are lost."""
        levels = np.unique(keys)
        levels = levels[levels >= 0]
        cell = positions_in(levels, keys)
        cell += fold.astype(np.intp) * (1 + len(levels))
        shape = n_folds, 1 + len(levels)
        rows = [np.bincount(cell, a, math.prod(shape)).astype(np.float32) for a in amounts]
        sums = np.reshape(rows, (-1, *shape))
        sums[..., -1] = 0
        return cls(levels, sums)

    def find(self, keys: NDArray[np.int64]) -> NDArray[np.intp]:
        """Return the position of each key on the last axis of ``weight``."""
        return positions_in(self.keys, keys)

    def merged(self) -> "Tally":
        """Add up the folds."""
        return Tally(self.keys, self.weight.sum(axis=1, keepdims=True))

    def __add__(self, other: "Tally") -> "Tally":
        new = other.keys[self.find(other.keys) == len(self.keys)]
        places = np.searchsorted(self.keys, new)
        total = Tally(np.insert(self.keys, places, new), np.insert(self.weight, places, 0, axis=2))
        total.weight[..., total.find(other.keys)] += other.weight[..., :-1]
        return total


def positions_in(levels: NDArray[np.int64], keys: NDArray[np.int64]) -> NDArray[np.intp]:
    """Return each key's position in the sorted ``levels``, or their number if it is absent."""
    if not len(levels):
        return np.zeros(len(keys), dtype=np.intp)
    if levels[-1] < len(keys):  # A direct table is then cheap, and far quicker than a search.
        table = np.full(levels[-1] + 2, len(levels))
        table[levels] = np.arange(len(levels))
        return table[keys.clip(-1, len(table) - 1)]
    found = np.searchsorted(levels, keys)
    found[levels.take(found, mode="clip") != keys] = len(levels)
    return found


class Entries(NamedTuple):
    """The keys of some rows. A negative key is one that was never counted."""

    keys: NDArray[np.int64]
    amounts: Any = None
    """A CSR matrix (rows, keys) of how much each key counts. None if each row has one key."""

    @property
    def rows(self) -> Index:
        """The row of each key."""
        return slice(None) if self.amounts is None else self.amounts.tocoo().row

    def weights(self, sample_weight: Floats) -> NDArray[np.float32]:
        """Return the weight of each key."""
        weight = sample_weight.astype(np.float32)
        return weight if self.amounts is None else weight[self.rows] * self.amounts.data


@dataclass(frozen=True, kw_only=True)
class TargetEncoding(CrossFitted):
    """In order: each source's log frequency, then each source's inputs from the odds."""

    class_total: Floats
    """The weight of each class in the tallies."""

    tallies: list[Tally] = field(default_factory=list)
    """For each source, the tally of all rows so far, by `CrossFitPlan.hash_folds`."""

    prior_rows: float = 0.5
    """See `log_odds_ratio`."""

    @property
    @abstractmethod
    def n_sources(self) -> int:
        """The number of sources."""

    @abstractmethod
    def _entries(self, source: int, table: Table, index: Index) -> Entries:
        """Return the keys of these rows."""

    @abstractmethod
    def _frequency_input(self, source: int, count: NDArray[Any], entries: Entries) -> NDArray[Any]:
        """Map the keys' counts to one input for each row."""

    @abstractmethod
    def _odds_inputs(self, ratio: NDArray[np.float32], entries: Entries) -> NDArray[np.float32]:
        """Map the keys' log-odds ratios (keys, class groups) to inputs (rows, inputs)."""

    def _keys_per_row(self, table: Table) -> int:
        return 1

    @property
    def width(self) -> int:
        return self.n_sources + self.n_by_member

    @property
    def n_groups(self) -> int:
        """The number of groups of classes, each of which has its odds."""
        return class_groups(len(self.class_total)).shape[1]

    def learn(self, plan: CrossFitPlan) -> tuple[Self, CrossFit]:
        sources = range(self.n_sources)
        data = plan.data
        tallies = [self._tally(source, data, plan.hash_folds) for source in sources]
        if plan.stream and self.tallies:
            tallies = [old + new for old, new in zip(self.tallies, tallies, strict=True)]
        block = replace(self, class_total=plan.class_total, tallies=tallies)

        fitted = CrossFit.empty(block, plan)
        size = self.n_by_member // self.n_sources
        for source in sources:
            for rows, frequency, odds in block._inputs_for_training(source, plan):
                fitted.shared[rows, source] = frequency
                fitted.by_member[:, rows, source * size : (source + 1) * size] = odds
        return block, fitted

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        frequencies = []
        odds = []
        for source, (count, ratio) in enumerate(self._totals):
            entries = self._entries(source, table, index)
            levels = self.tallies[source].find(entries.keys)
            frequencies.append(self._frequency_input(source, count[levels], entries))
            odds.append(self._odds_inputs(ratio[levels], entries))
        return beside([np.array(frequencies).T, *odds], dtype)

    def for_prediction(self) -> Self:
        return replace(self, tallies=[tally.merged() for tally in self.tallies])

    @cached_property
    def _totals(self) -> list[tuple[NDArray[np.float32], NDArray[np.float32]]]:
        """For each source, its levels' counts (levels,) and log-odds ratios (levels, groups)."""
        totals = (tally.weight.sum(axis=1) for tally in self.tallies)
        return [
            (t[0], log_odds_ratio(t, self.class_total, self.prior_rows).T.copy()) for t in totals
        ]

    def _in_pieces(
        self, source: int, data: LabelledData, values_per_key: int
    ) -> Iterator[tuple[slice, Entries, NDArray[np.float32]]]:
        """Yield some rows at a time, with their keys and the weight of each key."""
        for rows in blocks(len(data), self._keys_per_row(data.table) * values_per_key):
            entries = self._entries(source, data.table, data.index[rows])
            yield rows, entries, entries.weights(data.sample_weight[rows])

    def _tally(self, source: int, data: LabelledData, folds: Folds) -> Tally:
        groups = [np.ones(data.n_classes), *class_groups(data.n_classes).T]

        def count(rows: slice, entries: Entries, weight: NDArray[np.float32]) -> Tally:
            fold = folds.fold[rows][entries.rows]
            y = data.y[rows][entries.rows]
            amounts = (weight * group[y] for group in groups)
            return Tally.of(entries.keys, fold, folds.uses.shape[1], amounts)

        return reduce(Tally.__add__, starmap(count, self._in_pieces(source, data, 2)))

    def _inputs_for_training(
        self, source: int, plan: CrossFitPlan
    ) -> Iterator[tuple[Any, Any, Any]]:
        """Do `_cross_fit` on the right tally.

        A level, such as a device, has labels that follow each other in time, and new rows will
        have no later ones. So if the rows have a time, each period sees the older ones alone.
        """
        data = plan.data
        folds = plan.folds
        if plan.stream or folds.age is None:
            tally = self.tallies[source] if plan.stream else self._tally(source, data, folds)
            yield from self._cross_fit(source, tally, plan)
            return
        shape = 1 + self.n_groups, folds.uses.shape[1], 1
        older = Tally(np.empty(0, np.int64), np.zeros(shape, np.float32))
        pending: list[Tally] = []
        for age in np.unique(folds.age)[::-1]:
            rows = np.flatnonzero(folds.age == age)
            period = replace(plan, data=data.subset(rows), folds=folds.subset(rows))
            for piece, frequency, odds in self._cross_fit(source, older, period):
                yield rows[piece], frequency, odds
            pending.append(self._tally(source, period.data, period.folds))
            if len(pending) > _GAP:
                older += pending.pop(0)

    def _cross_fit(
        self, source: int, tally: Tally, plan: CrossFitPlan
    ) -> Iterator[tuple[slice, NDArray[np.float32], NDArray[np.float32]]]:
        """Yield some rows, their log frequency (rows,) and their odds (members, rows, inputs)."""
        n_sums, n_folds, _ = tally.weight.shape
        folds = plan.folds
        for rows, entries, weight in self._in_pieces(source, plan.data, n_sums * n_folds):
            cells = tally.weight.take(tally.find(entries.keys), axis=2)
            others = np.maximum(cells[0].sum(axis=0) - weight, 0)
            cells *= np.arange(n_folds)[:, None] != folds.fold[rows][entries.rows]
            if plan.stream or folds.grouped:  # The row, or one of its group, is in the count.
                others = cells[0].sum(axis=0) * (n_folds / (n_folds - 1))
            by_member = folds.uses.astype(np.float32) @ cells
            ratio = log_odds_ratio(by_member, self.class_total, self.prior_rows)
            odds = [self._odds_inputs(member.T, entries) for member in ratio.swapaxes(0, 1)]
            yield rows, self._frequency_input(source, others, entries), np.stack(odds)


def log_frequency(count: NDArray[Any]) -> NDArray[Any]:
    """Turn counts into inputs of a size that suits the networks."""
    return np.log1p(count) / 2


@dataclass(frozen=True, kw_only=True)
class SparseTargetEncoding(TargetEncoding):
    """A row has a key for each of its non-zero numbers, by the column and the sign."""

    sums_columns = True

    factor: Floats
    """By column, what turns a usual magnitude into one. Zero leaves the column out."""

    @property
    def n_sources(self) -> int:
        return 1

    @property
    def n_by_member(self) -> int:
        return 3 * self.n_groups

    @property
    def n_numbers(self) -> int:
        return len(self.factor)

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.full(self.width, -1))

    def input_names(self, naming: Naming) -> list[str]:
        labels = naming.outputs(self.n_groups)
        sums = ("log_odds", "odds", "top_odds")  # See `_three_ways`.
        return [
            "non_zeros_log_count",
            *(f"non_zeros_{s}_{label}" for s in sums for label in labels),
        ]

    def by_column(self, shares: Floats, table: Table, index: Index, of_pair: float) -> Floats:
        """Pass each input's share on to the numbers that it sums."""
        entries = self._entries(0, table, index)
        keys, amounts = entries
        terms = self._terms(keys).astype(np.float64)
        rows = entries.rows
        sums = amounts @ terms
        per_unit = np.divide(shares, sums, out=np.zeros_like(sums), where=sums != 0)
        values = (per_unit[rows] * terms).sum(axis=1) * amounts.data
        columns = table.schema.sources[keys.clip(min=0) // 2]
        return coo_array((values, (rows, columns)), (len(sums), table.schema.n_columns)).toarray()

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        x = graph("Mul", table.numbers, self.factor)
        x = graph("Cast", graph("Where", graph("IsNaN", x), 0.0, x), to=FLOAT)
        bounds = np.float32(0), np.float32(_LARGEST_MULTIPLE)
        amounts = graph.beside([graph("Clip", x, *bounds), graph("Clip", graph("Neg", x), *bounds)])
        keys = 2 * np.arange(len(self.factor))
        terms = self._terms(np.append(keys, keys + 1))
        total = graph("MatMul", amounts, np.ones((len(terms), 1), "f4"))
        frequency = graph("MatMul", amounts, terms[:, :1])
        frequency = graph("Div", frequency, graph("Add", total, np.float32(1)))
        odds = graph("Asinh", graph("MatMul", amounts, terms[:, 1:] / 4))
        return graph.beside([frequency, graph("Mul", odds, np.float32(2))])

    def _terms(self, keys: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return (keys, width): what each key adds to the sums behind the inputs."""
        count, ratio = self._totals[0]
        levels = self.tallies[0].find(keys)
        return np.c_[log_frequency(count[levels]), _three_ways(ratio[levels])]

    def _keys_per_row(self, table: Table) -> int:
        return table.values_per_row

    def _entries(self, source: int, table: Table, index: Index) -> Entries:
        x = csr_array(table.numbers(index), copy=True)
        x.sum_duplicates()
        with np.errstate(over="ignore", invalid="ignore"):
            amount = np.nan_to_num(np.abs(x.data) * self.factor[x.indices])
        keys = np.where(amount > 0, 2 * x.indices.astype(np.int64) + (x.data < 0), -1)
        layout = amount.clip(max=_LARGEST_MULTIPLE), np.arange(len(keys)), x.indptr
        return Entries(keys, csr_array(layout, (x.shape[0], len(keys)), dtype=np.float32))

    def _frequency_input(self, source: int, count: NDArray[Any], entries: Entries) -> NDArray[Any]:
        return entries.amounts @ log_frequency(count) / (1 + entries.amounts.sum(axis=1))

    def _odds_inputs(self, ratio: NDArray[np.float32], entries: Entries) -> NDArray[np.float32]:
        return np.arcsinh(entries.amounts @ _three_ways(ratio) / 4) * 2


def split_sparse(data: LabelledData, stream: bool) -> tuple[NDArray[np.intp], SparseTargetEncoding]:
    """Return a sparse matrix's fullest and constrained columns, and the block for the others."""
    width = data.table.n_numbers
    schema = data.table.schema
    count, total = np.zeros((2, width))
    for rows in blocks(len(data), data.table.values_per_row):
        x = data.table.numbers(data.index[rows])
        magnitude = np.nan_to_num(np.abs(x.data), posinf=1)
        count += np.bincount(x.indices, magnitude > 0, width)
        total += np.bincount(x.indices, magnitude, width)
    fullest = np.argsort(-count, kind="stable")[:_MOST_KEPT]
    fullest = fullest[count[fullest] >= max(FEWEST_LEVEL_ROWS, _SHARE_OF_KEPT * len(data))]
    kept = np.union1d(fullest, schema.sources.searchsorted(list(schema.medians)))
    unseen = np.full(width, float(stream))
    factor = np.divide(count, total, out=unseen, where=total > np.finfo(np.float64).tiny)
    factor[kept] = 0
    return kept, SparseTargetEncoding(factor=factor, class_total=np.zeros(data.n_classes))


def _three_ways(ratio: NDArray[np.float32]) -> NDArray[np.float32]:
    """Map log-odds ratios (keys, groups) to the terms of three sums over a row's keys.

    They add up as in naive Bayes, as in a linear model's first step, and so that the keys with
    the highest odds outweigh all others.
    """
    gain = np.expm1(ratio.clip(max=_LARGEST_LOG_ODDS))
    return np.hstack([ratio, gain, gain * gain * gain / 8])
