"""One column's distribution in the training rows, and a test of new rows against it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from sk_wbn._columns import DAY, Table
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

_SHARES = np.array([0.01, *np.arange(1, 10) / 10, 0.99])
_HEAVY_TIE = 0.02
_LEVEL_BINS = 32
_FEWEST_EXPECTED = 3


@dataclass(frozen=True)
class Histogram:
    """The last bin holds missing numbers, or more unseen levels than are to be expected."""

    column: int
    edges: Floats | None
    """None for levels, which take turns in the bins. So no bin is chosen by its count."""

    counts: Floats
    unseen: float = 0.0
    """The share of new rows that is expected to have a new level."""

    @classmethod
    def of(cls, sample: Sample, part: Sample, column: int) -> Iterator["Histogram"]:
        """Yield one for a column's values in ``part`` of a sample, and one for its levels."""
        table = sample.table
        if (values := _values(table, column, part.index)) is not None:
            ordered = np.sort(values[~np.isnan(values)])
            edges = ordered[(_SHARES * len(ordered)).astype(int)] if len(ordered) else ordered
            tied = ordered.searchsorted(edges, "right") - ordered.searchsorted(edges)
            above_ties = np.nextafter(edges[tied > _HEAVY_TIE * len(ordered)], np.inf)
            yield cls(column, np.union1d(edges, above_ties), np.zeros(1)).including(part)
        if column in table.codes:
            n_once = np.count_nonzero(np.bincount(table.codes[column][sample.index] + 1) == 1)
            yield cls(column, None, np.zeros(1), n_once / len(sample)).including(part)

    def including(self, rows: Sample) -> "Histogram":
        """Count these rows too, by their weights but at their effective number."""
        weight = rows.sample_weight / rows.sample_weight.max()
        weight = weight * (weight.sum() / (weight @ weight))
        return replace(self, counts=self.counts + self._count(rows.table, rows.index, weight))

    def compare(self, table: Table, index: NDArray[np.intp]) -> tuple[float, float]:
        """Return the population stability index, and the p-value of a chi-squared test."""
        both = np.array([self.counts, self._count(table, index, np.ones(len(index)))])
        totals, pooled = both.sum(axis=1, keepdims=True), both.sum(axis=0) / both.sum()
        then, now = ((both + pooled) / (totals + 1))[:, pooled > 0]  # One row of smoothing.
        # A bin of very few rows would break the test, so its expected count gets a floor.
        expected = np.maximum(totals * pooled, _FEWEST_EXPECTED)
        statistic = ((both - totals * pooled) ** 2 / expected).sum()
        chance = chdtrc(max(1, len(now) - 1), statistic)
        return float((now - then) @ np.log(now / then)), float(chance)

    def _count(self, table: Table, index: NDArray[np.intp], weight: Floats) -> Floats:
        if self.edges is not None:
            values = np.asarray(_values(table, self.column, index))
            bins = np.searchsorted(self.edges, values, "right") + np.isnan(values)
            return np.bincount(bins, weight, len(self.edges) + 2).astype(np.float64)
        codes = table.codes[self.column][index]
        bins = np.where(codes < 0, _LEVEL_BINS, codes % _LEVEL_BINS)
        counts = np.bincount(bins, weight, _LEVEL_BINS + 1).astype(np.float64)
        usual = self.unseen * weight.sum()
        excused = min(counts[-1], 1.25 * usual + 3 * np.sqrt(usual))
        return counts + np.append(np.full(_LEVEL_BINS, excused / _LEVEL_BINS), -excused)


def _values(table: Table, column: int, index: NDArray[np.intp]) -> Floats | None:
    """Return a column's numbers: for text its length, and for the time its time of day."""
    kind = table.schema.kind(column)
    if column in table.texts:
        texts = table.texts[column].take(index)
        return np.array([len(cell) for cell in texts.distinct], dtype=np.float64)[texts.codes]
    if not kind.n_numbers:
        return None
    values = table.values_of(column, index)
    if column == table.schema.time:  # It always moves on.
        return values % DAY if kind.content == "date" else values * 0
    return values
