"""Decide which members train on a row and which hold it out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_MIN_FOLDS, _MAX_FOLDS = 5, 10


@dataclass
class Folds:
    """Each row's fold, and a table (members, folds) of which member uses which fold."""

    fold: NDArray[np.int8]
    uses: NDArray[np.bool_]

    @classmethod
    def shared(cls, n_rows: int, n_members: int) -> "Folds":
        """Let every member use every row."""
        return cls(np.zeros(n_rows, dtype=np.int8), np.ones((n_members, 1), dtype=bool))

    @property
    def n_members(self) -> int:
        """The size of the ensemble."""
        return len(self.uses)

    def mask(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Return (members, rows): whether each member uses each row."""
        return self.uses.take(self.fold[rows], axis=1)

    def subset(self, rows: NDArray[np.intp]) -> "Folds":
        """Keep only these rows."""
        return Folds(self.fold[rows], self.uses)

    def used_rows(self) -> NDArray[np.intp]:
        """Return the rows that some member uses."""
        return np.flatnonzero(np.take(self.uses.any(axis=0), self.fold))


def stratified_folds(
    y: NDArray[np.int64], n_members: int, rng: np.random.Generator
) -> tuple[Folds, Folds]:
    """Give each member a fold to hold out. Return the folds for training and for validation.

    The only row of a class cannot be spared, yet validation without it would ignore its class.
    It goes in an extra fold that every member uses for both.
    """
    n_folds = min(max(n_members, _MIN_FOLDS), _MAX_FOLDS)
    fold = (_rank_in_class(y, rng) % n_folds).astype(np.int8)
    fold[np.bincount(y)[y] == 1] = n_folds
    held_out = np.arange(n_members)[:, None] % n_folds == np.arange(n_folds + 1)
    validates = held_out.copy()
    validates[:, n_folds] = True
    return Folds(fold, ~held_out), Folds(fold, validates)


def bounded_sample(y: NDArray[np.int64], limit: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Choose at most about ``limit`` rows, thinning the largest classes and keeping rare rows."""
    if len(y) <= limit:
        return np.arange(len(y))
    rank = _rank_in_class(y, rng)
    return np.flatnonzero(rank <= np.partition(rank, limit - 1)[limit - 1])


def _rank_in_class(y: NDArray[np.int64], rng: np.random.Generator) -> NDArray[np.intp]:
    """Rank the rows of each class from zero, in random order."""
    shuffled = rng.permutation(len(y))
    order = shuffled[np.argsort(y[shuffled], kind="stable")]
    counts = np.bincount(y)
    rank = np.empty(len(y), dtype=np.intp)
    rank[order] = np.arange(len(y)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank
