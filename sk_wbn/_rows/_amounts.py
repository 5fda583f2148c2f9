"""Cut amounts into ordered classes, and turn the classes' logits back into amounts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel, log_softmax

from sk_wbn._rows._labels import LabelledData
from sk_wbn._utils._arrays import Floats, softmax

_MOST_RANGES = 16  # Tuned: the classes that the amounts are cut into.
_ROWS_PER_RANGE = 20  # Tuned: the rows that a class needs, where there are plenty.
_STEPS = 128  # Budget: the quantiles that are kept of each class.


@dataclass(frozen=True)
class Amounts:
    """The classes, and the distribution of the training amounts within each.

    All logits here have the shape (classes, rows).
    """

    lowest: Floats
    means: Floats
    values: Floats
    """Some of each class's amounts, in rising order."""

    positions: Floats
    """For each value, the number of its class plus the share of that class up to the value."""

    @classmethod
    def of(cls, y: Floats, weight: Floats, *, soft: bool = False) -> "Amounts":
        """Learn from the rows of positive weight. A constant gets two classes that are alike.

        If rows are to be `softened`, each class stands for one of the usual borders instead.
        """
        values, inverse, rows = np.unique(y[weight > 0], return_inverse=True, return_counts=True)
        if len(values) == 1:
            return cls(values.repeat(2), values.repeat(2), values.repeat(2), np.array([1.0, 2.0]))
        starts = _starts(values, rows)
        mass = np.bincount(inverse, weight[weight > 0])
        borders = np.unique(values[[0, *starts, -1]])
        if soft:  # Each value belongs to its nearest border.
            halfway = np.maximum(
                borders[:-1] / 2 + borders[1:] / 2, np.nextafter(borders[:-1], np.inf)
            )
            starts = values.searchsorted(halfway).tolist()
        means = []
        kept = []
        positions = []
        for k, part in enumerate(np.split(np.arange(len(values)), starts)):
            total = np.cumsum(mass[part])
            share = total / total[-1]
            steps = np.unique(share.searchsorted(np.linspace(0, 1, _STEPS + 1)))
            means.append(values[part] @ (mass[part] / mass[part].sum()))
            kept.append(values[part[steps]])
            positions.append(k + share[steps])
        centres = borders if soft else np.array(means)
        return cls(values[[0, *starts]], centres, np.hstack(kept), np.hstack(positions))

    def softened(self, y: Floats, data: LabelledData) -> LabelledData:
        """Share each row between the two classes around it, so that their mean is its amount."""
        position = np.interp(y[data.index], self.means, np.arange(len(self.means)))
        lower = np.floor(position)
        shares = np.c_[1 - (position - lower), position - lower]
        rows, is_upper = np.nonzero(shares)
        if len(rows) == len(data):  # There are so few values that each has its own class.
            return data
        return replace(
            data,
            index=data.index[rows],
            y=(lower[rows] + is_upper).astype(np.int16),
            sample_weight=data.sample_weight[rows] * shares[rows, is_upper],
            group=rows if data.group is None else data.group[rows],
            typical=None if data.typical is None else np.flatnonzero(np.isin(rows, data.typical)),
        )

    def labels(self, y: Floats, weight: Floats) -> NDArray[Any]:
        """Name each row's class, so that a warning about it can be understood."""
        names = np.array([f"{k:02}: from {low:.6g}" for k, low in enumerate(self.lowest)], object)
        if not np.ptp(self.lowest):
            return names[np.cumsum(weight > 0) % 2]
        return names[self.lowest[1:].searchsorted(y, side="right")]

    def mean(self, logits: Floats) -> Floats:
        """Return the expected amounts."""
        return self.means[0] + softmax(logits) @ (self.means - self.means[0])

    def quantiles(self, levels: Floats, logits: Floats) -> Floats:
        """Return (rows, levels): the least amounts that are not exceeded with these chances."""
        proba = softmax(logits).clip(min=1e-300)
        before = proba.cumsum(axis=1) - proba
        found = np.empty((len(proba), len(levels)))
        for column, level in zip(found.T, levels, strict=True):
            position = ((level - before) / proba).clip(0, 1).sum(axis=1)
            column[:] = self.values[self.positions.searchsorted(position)]
        return found

    def exceedance(self, amount: float, logits: Floats) -> Floats:
        """Return the probabilities of more than ``amount``."""
        position = np.append(0, self.positions)[self.values.searchsorted(amount, side="right")]
        above = (np.arange(len(logits)) + 1 - position).clip(0, 1)
        return (softmax(logits) @ above).clip(max=1)

    def secant(self, offset: Floats, logits: Floats, base: Floats) -> Floats:
        """Return slopes that carry the `mean` exactly from ``base`` to ``logits`` (rows, classes).

        They are the softmax's gradient, with each probability replaced by the logarithmic mean of
        its values at the two ends.
        """
        here = log_softmax(logits + offset, axis=1)
        there = log_softmax(base + offset)
        between = np.exp(np.maximum(here, there)) * exprel(-np.abs(here - there))
        means = self.means - self.means[0]
        return between * (means - (between @ means / between.sum(axis=1))[:, None])


def _starts(values: Floats, rows: NDArray[np.intp]) -> list[int]:
    """Choose the distinct ``values`` at which a new class begins.

    Cutting at quantiles would leave a long tail in one class. So a row counts once for itself, and
    again by its distance from the median, and the classes take equal shares of that count. A value
    that fills a class, such as zero, has its own.
    """
    n_rows = rows.sum()
    before = np.cumsum(rows) - rows
    n_varied = n_rows - rows.max()
    n_classes = int(np.clip(np.cbrt(n_varied), 2, _MOST_RANGES))
    fewest = np.clip(n_varied // (2 * n_classes), 2, _ROWS_PER_RANGE)
    distance = np.abs(values / 2 - values[before.searchsorted(n_rows / 2, side="right") - 1] / 2)
    distance /= distance.max()
    mass = rows * (1 / n_varied + distance / (rows @ distance))
    alone = mass * n_classes >= 2
    step = (np.cumsum(mass * ~alone) - mass / 2) * n_classes // 2
    starts = [0]
    for start in 1 + np.flatnonzero((np.diff(step) > 0) | alone[1:] | alone[:-1]):
        if min(before[start] - before[starts[-1]], n_rows - before[start]) >= fewest:
            starts.append(int(start))
    return starts[1:] or [len(values) // 2]
