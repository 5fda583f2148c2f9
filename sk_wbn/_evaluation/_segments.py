"""Split rows by a column, and search the columns for segments where a model does worse."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import timedelta
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, stats

from sk_wbn._evaluation._metrics import OneClass, share_below
from sk_wbn._table import DAY, FEW_LEVELS, Column, Quantity, infer_kind, level_name, read_columns
from sk_wbn._utils._arrays import Floats, Rows

_MOST_LEVELS = 100  # Budget: rarer ones share a segment.
_SAMPLED_ROWS = 20_000  # Budget: those that settle a column's kind and bins, and the rare ones.
_FIFTHS = (0.2, 0.4, 0.6, 0.8)  # Tuned: the bins of `by`.
_SEARCHED_CUTS = ((0.1, 0.9), (0.25, 0.5, 0.75), (0.5,))  # Tuned.
_FEWEST_ROWS = 5  # Tuned: of the class, within a segment and outside it.
_SIGNIFICANCE = 0.05  # Tuned: of the whole search.
_LEAST_LOSS = 0.05  # Tuned: in AUC. With many rows, a trifle would be significant too.
_MOST_FOUND = 3  # Budget.


class Partition(NamedTuple):
    """Each row's segment. The last one holds the missing cells."""

    codes: NDArray[np.intp]
    names: list[str]
    is_ordered: bool = False


class Splitter:
    """One column, read as the estimators would read it."""

    def __init__(self, column: Column, rows: Rows) -> None:
        self._name = f"column {column.name}" if isinstance(column.name, int) else column.name
        self._sample = slice(None, None, 1 + len(rows) // _SAMPLED_ROWS)
        column.lenient = True  # The model has taken it.
        kind, _ = infer_kind(column, rows[self._sample], rows[self._sample], stream=False)
        self._content = kind.content
        self._column = column
        self._rows = rows
        self._values = None
        if isinstance(kind, Quantity) and column.values.dtype != bool:
            values = kind.measured(column)[rows].astype(np.float64)
            if kind.content == "date" and np.nanmax(values) - np.nanmin(values) > FEW_LEVELS * DAY:
                values = np.floor(values / DAY) * DAY  # So that no day is split.
            self._values = values

    def split(self) -> Partition:
        """Split by level or, for a number or a date of many values, in fifths."""
        return self._levels() if self._values is None else self._ranges(_FIFTHS, FEW_LEVELS)

    def candidates(self) -> Iterator[Partition]:
        """Yield each partition that is worth a search."""
        first = self._levels() if self._values is None else self._ranges((), _MOST_LEVELS)
        yield first
        if self._values is not None and len(first.names) not in (3, 4):
            yield from (self._ranges(cuts, 0) for cuts in _SEARCHED_CUTS)
        missing = first.codes == len(first.names) - 1
        if missing.any() and len(first.names) > 2:
            yield self._partition(missing.astype(np.intp), ["is not missing"])

    def _levels(self) -> Partition:
        values, codes = self._column.distinct
        counts = self._column.counts(self._rows)
        absent = np.bincount(codes, self._column.absent(), len(values)) > 0
        kept = np.argsort(np.where(absent, 0, -counts), kind="stable")[:_MOST_LEVELS]
        texts = {
            position: str(value) if isinstance(value, bool) else level_name(value)
            for position, value in zip(kept, values[kept].tolist(), strict=True)
            if not absent[position]
        }
        levels = sorted(set(map(str, texts.values())))
        segments = np.where(absent, len(levels) + 1, len(levels))
        segments[list(texts)] = [levels.index(str(text)) for text in texts.values()]
        names = [*(f"= {level}" for level in levels), "is another level"]
        return self._partition(segments[codes[self._rows]], names)

    def _ranges(self, shares: Sequence[float], most_levels: int) -> Partition:
        """Cut at these quantiles or, if there are no more than ``most_levels``, at each value."""
        assert self._values is not None
        values = self._values
        known = ~np.isnan(values)
        sample = values[self._sample][known[self._sample]]
        edges = np.unique(sample)[:-1]
        if len(edges) >= most_levels:
            edges = np.unique(np.quantile(sample, shares, method="lower"))
        codes = np.where(known, edges.searchsorted(values), len(edges) + 1)
        ends = np.full((2, len(edges) + 2), np.nan)
        np.fmin.at(ends[0], codes, values)
        np.fmax.at(ends[1], codes, values)
        spelled = ([_spelled(end, self._content) for end in pair] for pair in ends.T[:-1])
        names = [f"= {low}" if low == high else f"from {low} to {high}" for low, high in spelled]
        if len(names) == 1 and not known.all():
            names = ["is not missing"]
        return self._partition(codes, names)._replace(is_ordered=len(names) > 2 or bool(shares))

    def _partition(self, codes: NDArray[np.intp], names: list[str]) -> Partition:
        return Partition(codes, [f"{self._name} {name}" for name in [*names, "is missing"]])


def _spelled(value: float, content: str) -> str:
    if np.isnan(value):
        return ""
    if content == "date":
        return str(np.datetime64(round(value), "s")).removesuffix("T00:00:00")
    digits = 15 if value.is_integer() else 7
    return str(timedelta(seconds=value)) if content == "duration" else f"{value:.{digits}g}"


@np.errstate(divide="ignore", invalid="ignore")  # A segment may be empty.
def weak_segments(table: Any, rows: Rows, classes: list[OneClass]) -> dict[str, Rows]:
    """Search every column that has levels, numbers or dates."""

    def candidates(position: int) -> list[Partition]:
        with suppress(TypeError):  # Its cells are lists or dicts.
            return [*Splitter(next(read_columns(table, {position: False})), rows).candidates()]
        return []

    searches = [_Search(scored) for scored in classes]
    for position in range(table.shape[1]):
        for (number, partition), search in product(enumerate(candidates(position)), searches):
            search.add((position, number), partition)
    found = {}
    for search in searches:
        for (position, number), k in search.weakest(len(searches)):
            codes, names, _ = candidates(position)[number]  # Keeping all would take much memory.
            found[names[k]] = np.flatnonzero(codes == k)
    return found


class _Test(NamedTuple):
    """What is kept of a partition: of each rare row, and then of each segment."""

    source: tuple[int, int]
    codes: NDArray[Any]
    ranks: Floats
    searched: NDArray[np.bool_]
    inflation: Floats


class _Search:
    """For one class, tests whether a segment's rows of it rank lower than the others do.

    A row ranks among all rows of the other classes, which shows a low recall, and among those of
    its own segment, which shows a low AUC.
    """

    def __init__(self, scored: OneClass) -> None:
        rare = np.flatnonzero(scored.actual)
        self._rare = rare[:: 1 + len(rare) // _SAMPLED_ROWS]
        self._scored = scored
        self._common_weight = scored.bootstrap.weight * ~scored.actual
        self._expected = scored.bootstrap.weight * scored.risk
        self._expected /= self._expected.sum()
        self._unit = np.average(self._common_weight, weights=self._common_weight)
        self._below = share_below(np.bincount(scored.step, self._common_weight, scored.n_steps))
        self._tests: list[_Test] = []

    def add(self, source: tuple[int, int], partition: Partition) -> None:
        scored = self._scored
        shape = len(partition.names), scored.n_steps
        cells = partition.codes * shape[1] + scored.step
        common = np.bincount(cells, self._common_weight, np.prod(shape)).reshape(shape)
        codes = partition.codes[self._rare]
        step = scored.step[self._rare]
        overall = self._below[step]
        within = share_below(common)[codes, step]
        weight = scored.bootstrap.weight[self._rare]
        of_others = np.nan_to_num(common @ self._below / common.sum(axis=1))[codes]
        own, shared = (_loss(codes, ranks, weight, shape[0]) for ranks in (overall, of_others))
        low_recall = np.ones(shape[0], bool)
        if partition.is_ordered:
            # The low end of a number that carries risk looks weak under any model. So a range is
            # passed over if all its rows rank lower, unless they should not.
            found = np.bincount(codes, weight, shape[0]) / weight.sum()
            expected = np.bincount(partition.codes, self._expected, shape[0])
            is_wrong = (found > 3 * expected) & (found > 0.8 * common.sum(axis=1) / common.sum())
            low_recall = (own > 2 * shared) | is_wrong
        # Among the riskiest rows any model has a lower AUC, and no harm comes of it.
        low_auc = low_recall & (own > -_LEAST_LOSS)
        # The ranks within a segment all share the luck of its other rows.
        inflation = 1 + np.bincount(codes, minlength=shape[0]) / (common.sum(axis=1) / self._unit)
        within = np.where(np.isnan(within), overall, within)
        codes = codes.astype(np.int16)
        self._tests.append(_Test(source, codes, overall, low_recall, np.ones(shape[0])))
        self._tests.append(_Test(source, codes, within, low_auc, inflation))

    def weakest(self, n_searches: int) -> Iterator[tuple[tuple[int, int], int]]:
        """Yield a partition's source and its segment, the plainest first.

        A segment's rows are then left out, so that no other column names them again.
        """
        bootstrap = self._scored.bootstrap
        weight = bootstrap.weight[self._rare]
        group = None if bootstrap.group is None else bootstrap.group[self._rare]
        for _ in range(_MOST_FOUND):
            found = []
            for source, codes, ranks, searched, inflation in self._tests:
                counts = np.bincount(codes[weight > 0], minlength=len(searched))
                tested = np.minimum(counts, counts.sum() - counts) >= _FEWEST_ROWS
                plain = searched & (_loss(codes, ranks, weight, len(counts)) >= _LEAST_LOSS)
                z = np.zeros(len(counts))
                if (plain & tested).any():
                    z = _rank_sum(codes, ranks, weight, group, len(counts)) / np.sqrt(inflation)
                    z = np.nan_to_num(z) * plain
                found += [(z[k], source, k, codes) for k in np.flatnonzero(tested)]
            if not found:
                return
            best, source, k, codes = max(found, key=lambda test: test[0])
            # Bonferroni's bound.
            if stats.norm.sf(best) * len(found) * n_searches > _SIGNIFICANCE:
                return
            yield source, int(k)
            weight = weight * (codes != k)


def _loss(codes: NDArray[Any], values: Floats, weight: Floats, n_segments: int) -> Floats:
    """Return by how much each segment's mean lies below that of the other rows."""
    sums, sizes = (np.bincount(codes, w, n_segments) for w in (weight * values, weight))
    return (sums.sum() - sums) / (sizes.sum() - sizes) - sums / sizes


def _rank_sum(
    codes: NDArray[Any], values: Floats, weight: Floats, group: Rows | None, n_segments: int
) -> Floats:
    """Return Wilcoxon's z of each segment against the rest, positive where ``values`` are lower."""
    ranks = stats.rankdata(np.where(weight > 0, values, np.inf))
    ranks -= np.average(ranks, weights=weight)
    share = np.bincount(codes, weight, n_segments) / weight.sum()

    def spread(units: Rows, terms: Floats) -> Floats:
        """Sum over the units the square of: their terms, times (is in the segment − its share)."""
        inside = sparse.csr_array((terms, (units, codes)), (units.max() + 1, n_segments))
        total = inside.sum(axis=1)
        return (inside**2).sum(axis=0) - 2 * share * (total @ inside) + share**2 * (total @ total)

    variance = np.average(ranks**2, weights=weight) * spread(np.arange(len(codes)), weight)
    if group is not None:
        variance = np.maximum(variance, spread(group, weight * ranks))
    return -np.bincount(codes, weight * ranks, n_segments) / np.sqrt(variance)
