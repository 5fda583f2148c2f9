"""One column's distribution in the training rows, and a test of new rows against it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from sk_wbn._columns import DAY, Table, distances
from sk_wbn._data import LabelledData
from sk_wbn._utils._arrays import Floats

_SHARES = np.array([0.01, *np.arange(1, 10) / 10, 0.99])  # Tuned: the quantiles between bins.

_HEAVY_TIE = 0.02  # Tuned: a value with this share of the rows gets a bin of its own.
_FEWEST_EXPECTED = 3  # Tuned: the floor under a bin's expected count.
_LEVEL_BINS = 32  # Frozen: the bins that levels take turns in.
_N_SIGNS = 5  # Frozen: the components whose signs are a vector's level.


class ColumnSample(NamedTuple):
    """Some rows of some columns: by column, the numbers and the codes that are counted."""

    values: dict[int, Floats]
    codes: dict[int, NDArray[np.int32]]
    weight: Floats
    """It adds up to the effective number of rows."""

    @classmethod
    def of(
        cls, table: Table, columns: NDArray[np.intp], index: NDArray[np.intp], weight: Floats
    ) -> "ColumnSample":
        """Take a text's length for its number, and the time of day for the time, which moves on.

        A vector's number is its distance from the mean. Its level tells the signs of its first
        components.
        """
        schema = table.schema
        wanted = columns.tolist()
        measured = [i for i in wanted if schema.kind(i).n_numbers]
        numbers = table.some_numbers(index, schema.sources.searchsorted(measured))
        values = dict(zip(measured, numbers.T, strict=True))
        for column in table.texts.keys() & wanted:
            texts = table.texts[column].take(index)
            values[column] = np.fromiter(map(len, texts.distinct), np.float64)[texts.codes]
        if (time := schema.time) is not None and time in values:
            values[time] = values[time] % DAY * (schema.kind(time).content == "date")
        codes = {column: table.codes[column][index] for column in table.codes.keys() & wanted}
        for column in table.vectors.keys() & wanted:
            components = table.vectors[column][index]
            values[column] = distances(components)
            is_positive = components[:, :_N_SIGNS] > 0
            codes[column] = is_positive @ 2 ** np.arange(is_positive.shape[1], dtype=np.int32)
        weight = weight / weight.max()
        return cls(values, codes, weight * (weight.sum() / (weight @ weight)))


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
    def all_of(cls, cells: ColumnSample, data: LabelledData) -> list["Histogram"]:
        """Count ``cells``, which are a part of the training ``data``."""
        found = []
        for column, values in cells.values.items():
            ordered = np.sort(values[~np.isnan(values)])
            edges = ordered[(_SHARES * len(ordered)).astype(int)] if len(ordered) else ordered
            tied = ordered.searchsorted(edges, "right") - ordered.searchsorted(edges)
            above_ties = np.nextafter(edges[tied > _HEAVY_TIE * len(ordered)], np.inf)
            found.append(cls(column, np.union1d(edges, above_ties), np.zeros(1)))
        for column in cells.codes:
            unseen = 0.0
            if column in data.table.codes:
                levels = data.table.codes[column][data.index] + 1
                alone = np.bincount(levels)[levels] == 1
                unseen = float(np.average(alone, weights=data.sample_weight))
            found.append(cls(column, None, np.zeros(1), unseen))
        return [histogram.including(cells) for histogram in found]

    def including(self, cells: ColumnSample) -> "Histogram":
        """Count these rows too."""
        return replace(self, counts=self.counts + self._count(cells))

    def compare(self, cells: ColumnSample) -> tuple[float, float]:
        """Return the population stability index, and the p-value of a chi-squared test."""
        both = np.array([self.counts, self._count(cells)])
        totals = both.sum(axis=1, keepdims=True)
        pooled = both.sum(axis=0) / both.sum()
        then, now = ((both + pooled) / (totals + 1))[:, pooled > 0]  # One row of smoothing.
        # A bin of very few rows would break the test, so its expected count gets a floor.
        expected = np.maximum(totals * pooled, _FEWEST_EXPECTED)
        statistic = ((both - totals * pooled) ** 2 / expected).sum()
        p_value = chdtrc(max(1, len(now) - 1), statistic)
        return float((now - then) @ np.log(now / then)), float(p_value)

    def _count(self, cells: ColumnSample) -> Floats:
        weight = cells.weight
        if self.edges is not None:
            values = cells.values[self.column]
            bins = np.searchsorted(self.edges, values, "right") + np.isnan(values)
            return np.bincount(bins, weight, len(self.edges) + 2).astype(np.float64)
        codes = cells.codes[self.column]
        bins = np.where(codes < 0, _LEVEL_BINS, codes % _LEVEL_BINS)
        counts = np.bincount(bins, weight, _LEVEL_BINS + 1).astype(np.float64)
        usual = self.unseen * weight.sum()
        excused = min(counts[-1], 1.25 * usual + 3 * np.sqrt(usual))
        return counts + np.append(np.full(_LEVEL_BINS, excused / _LEVEL_BINS), -excused)
