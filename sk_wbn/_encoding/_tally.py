"""Sum amounts, such as the weight of each class, at each level of a category and in each fold."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._weighting import Floats

MOST_GROUPS = 16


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
