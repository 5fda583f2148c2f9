"""Out-of-fold target encoding, as the blocks for categories and for sparse matrices share it.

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

from sk_wbn._columns import Table
from sk_wbn._data import Folds, LabelledData
from sk_wbn._encoding._block import CrossFit, CrossFitPlan, CrossFitted, beside
from sk_wbn._utils._arrays import Floats, Index, blocks

MOST_GROUPS = 16  # Frozen: see `class_groups`.
# Tuned: the periods before its own that a row does not see, as new rows come well after training.
_GAP = 1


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
