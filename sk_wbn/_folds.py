"""Deal folds: decide which members train on a row and which hold it out."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._columns import Table, blocks
from sk_wbn._sample import Sample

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

    def held_out(self) -> "Folds":
        """Return the folds to validate on: those left out, and that of the `lone_rows`."""
        validates = ~self.uses
        validates[:, -1] = True
        return Folds(self.fold, validates)

    def lone_rows(self) -> NDArray[np.intp]:
        """Return the rows that are alone in their class, which are in the last stratified fold.

        They cannot be spared, yet validation would ignore their classes without them. So every
        member both trains and validates on them.
        """
        return np.flatnonzero(self.fold == self.uses.shape[1] - 1)

    def used_rows(self) -> NDArray[np.intp]:
        """Return the rows that some member uses, fold by fold."""
        used = np.flatnonzero(self.uses.any(axis=0))
        return np.concatenate([np.flatnonzero(self.fold == fold) for fold in used])


def stratified_folds(
    y: NDArray[np.int16],
    n_members: int,
    rng: np.random.Generator,
    *,
    hold_out: bool,
    version: int = 2,
) -> Folds:
    """Return the folds to train on. With ``hold_out``, each member leaves one out.

    A model from format ``version`` 1 shuffled otherwise, and needs its own folds to warm start.
    """
    n_folds = min(max(n_members, _MIN_FOLDS), _MAX_FOLDS)
    fold = ((_rank_in_class if version > 1 else _rank_as_version_1)(y, rng) % n_folds).astype(
        np.int8
    )
    fold[(np.bincount(y) == 1)[y]] = n_folds
    left_out = np.arange(n_members)[:, None] % n_folds == np.arange(n_folds + 1)
    return Folds(fold, ~(left_out & hold_out))


def content_folds(sample: Sample, n_folds: int, n_earlier: int = 0) -> Folds:
    """Deal by content, so that a row gets the same fold whenever it comes. Copies take turns.

    A single category says nothing of which row it is, so its turns start anew with ``n_earlier``.
    """
    prints = np.empty(len(sample), dtype=np.uint64)
    for rows in blocks(len(sample), sample.table.values_per_row):
        prints[rows] = _fingerprints(sample.table, sample.index[rows])
    order = np.argsort(prints, kind="stable")
    prints = prints[order]
    turn = np.arange(len(prints)) - np.searchsorted(prints, prints)
    if sample.table.n_numbers == 0 and len(sample.table.codes) == 1:
        turn += np.random.default_rng(n_earlier).integers(n_folds)
    fold = np.empty(len(prints), dtype=np.int8)
    fold[order] = ((prints >> np.uint64(40)).astype(np.intp) + turn) % n_folds
    return Folds(fold, np.ones((1, n_folds), dtype=bool))


def _fingerprints(table: Table, index: NDArray[np.intp]) -> NDArray[np.uint64]:
    """Hash each row, as a sum of its cells' bits times fixed odd numbers that wraps around."""
    with np.errstate(over="ignore"):
        bits = table.numbers(index).astype(np.float32)
    if sparse.issparse(bits):
        bits.data = bits.data.view(np.uint32).astype(np.uint64)
    else:
        bits = bits.view(np.uint32).astype(np.uint64)
    odd = np.random.PCG64(0).random_raw(len(table.codes) + table.n_numbers) | np.uint64(1)
    prints = bits @ odd[len(table.codes) :]
    for codes, factor in zip(table.codes.values(), odd, strict=False):
        prints += codes[index].astype(np.uint64) * factor
    return prints


def bounded_sample(y: NDArray[np.int16], limit: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Choose at most about ``limit`` rows, thinning the largest classes and keeping rare rows."""
    if len(y) <= limit:
        return np.arange(len(y))
    rank = _rank_in_class(y, rng)
    return np.flatnonzero(rank <= np.partition(rank, limit - 1)[limit - 1])


def _rank_in_class(y: NDArray[np.int16], rng: np.random.Generator) -> NDArray[np.int32]:
    """Rank the rows of each class from zero, in random order."""
    rank = np.empty(len(y), dtype=np.int32)
    for rows in np.split(np.argsort(y, kind="stable"), np.cumsum(np.bincount(y))[:-1]):
        rank[rows] = rng.permutation(len(rows))
    return rank


def _rank_as_version_1(y: NDArray[np.int16], rng: np.random.Generator) -> NDArray[np.intp]:
    order = np.lexsort((np.argsort(rng.permutation(len(y))), y))
    return np.argsort(order) - np.searchsorted(y[order], y)
