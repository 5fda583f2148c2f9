"""Serve whole batches, sliced from blocks of encoded rows."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch import Tensor

from sk_wbn._encoding import CrossFit, Encoder
from sk_wbn._network._trained import to_torch
from sk_wbn._rows import Folds, LabelledData
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, Matrix

Batch = tuple[dict[str, Any], Tensor]

OVERSAMPLING_POWER = 0.5  # Tuned: see `Sampler`.
# Budget: encoded rows are kept if they have up to this many numbers, or four times as many in a
# table that small. Others are encoded as they are read.
_CACHED_VALUES = 2**22
# Tuned: a held-out fold this large gets batches of its own, which only its members run.
_FOLD_ROWS = 128


class Sampler:
    """Draws rows in proportion to w**power, and leaves w**(1 - power) as their weight.

    The product is w, so the expected weighted loss and statistics are the paper's. The draw is
    systematic: a row's count is its expected count, rounded up or down. At power zero, drawing
    as many rows as there are is therefore a plain shuffle.
    """

    def __init__(
        self, weight: Floats, power: float, n_draws: int, rng: np.random.Generator
    ) -> None:
        self.n_draws = n_draws
        self._weight = weight
        self._power = power
        self._rng = rng
        self._cumulative = weight**power
        np.cumsum(self._cumulative, out=self._cumulative)

    def draw(self) -> tuple[NDArray[np.intp], Floats]:
        """Return ``n_draws`` row positions, in random order, and their weights."""
        spacing = self._cumulative[-1] / self.n_draws
        marks = (self._rng.random() + np.arange(self.n_draws)) * spacing
        rows = np.searchsorted(self._cumulative[:-1], marks, side="right")
        self._rng.shuffle(rows)
        return rows, self._weight[rows] ** (1 - self._power)

    def spread(self, encoded: NDArray[np.float32], singleton: NDArray[np.bool_]) -> None:
        """Add to each ``singleton`` row a random difference of two others, with their variance.

        A network would learn a single row by heart. From a cloud it learns the direction.
        """
        if not singleton.all():
            first, second = self._rng.choice(np.flatnonzero(~singleton), (2, singleton.sum()))
            encoded[singleton] += (encoded[first] - encoded[second]) / math.sqrt(2)


@dataclass(eq=False)
class EncodedDataset(Dataset):
    """A sample as a net reads it: encoded, weighted, and shared out among the members."""

    data: LabelledData
    encoder: Encoder
    folds: Folds
    cross_fit: CrossFit | None
    """The inputs of rows that the encoder has learned from."""

    class_sizes: Floats
    """The total weight of each class."""

    sampler: Sampler | None = None
    singleton: NDArray[np.intp] | None = None
    """Rows that are alone in their class, and borrow the others' spread whenever they are drawn."""

    def __post_init__(self) -> None:
        self.values_per_row = self.encoder.values_per_row(self.data.table)
        self._cache: Matrix | None = None
        self._cached_at: NDArray[np.intp] | None = None
        """Where the rows are in the cache, if it is that of a larger sample."""

    # skorch's scoring callbacks predict on a dataset's X, and compare with its y.
    @property
    def X(self) -> "EncodedDataset":
        return self

    @property
    def y(self) -> NDArray[np.int64]:
        return self.data.y.astype(np.int64)

    @property
    def class_share(self) -> Floats:
        """Each class's share of the weight."""
        sizes = self.class_sizes * (self.data.class_rows() > 0)
        return sizes / sizes.sum()

    @property
    def share_of_members(self) -> float:
        """About how many of the members run a batch that comes `in_order`."""
        return max(self.folds.uses.mean(), 1 / self.folds.n_members) if self._by_fold else 1.0

    @property
    def _by_fold(self) -> bool:
        fold = self.folds.fold
        enough = _FOLD_ROWS * self.folds.uses.shape[1]
        return bool(len(self) >= enough and (fold[1:] >= fold[:-1]).all())

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, row: int) -> tuple[Matrix, int]:
        return self.encoded(np.array([row])), int(self.data.y[row])

    def subset(self, rows: NDArray[np.intp]) -> "EncodedDataset":
        """Keep only these rows, but the whole weight of their classes."""
        data = self.data.subset(rows)
        folds = self.folds.subset(rows)
        cross_fit = self.cross_fit and self.cross_fit.take(rows)
        part = replace(self, data=data, folds=folds, cross_fit=cross_fit)
        if self._cached() is not None:
            part._cache = self._cache
            part._cached_at = rows if self._cached_at is None else self._cached_at[rows]
        return part

    def with_folds(self, folds: Folds) -> "EncodedDataset":
        """Share the same rows out otherwise."""
        rows = copy.copy(self)
        rows.folds = folds
        rows.sampler = None
        rows._cache = self._cached()
        return rows

    def in_order(self, batch_size: int, device: torch.device | str) -> "Epoch":
        """Return every row once, in order."""
        fold = self.folds.fold
        starts = [0]
        if self._by_fold:
            starts += (1 + np.flatnonzero(fold[1:] != fold[:-1])).tolist()
        spans = pairwise([*starts, len(self)])
        edges = [edge for span in spans for edge in range(*span, batch_size)]
        return Epoch(self, [*edges, len(self)], device, None)

    def drawn(self, batch_size: int, device: torch.device | str) -> "Epoch":
        """Return the sampler's draws. A remainder too short for statistics joins the last batch."""
        assert self.sampler is not None
        n_draws = self.sampler.n_draws
        shortest = max(2, batch_size // 8)
        edges = [*range(0, max(1, n_draws - shortest + 1), batch_size), n_draws]
        return Epoch(self, edges, device, self.sampler)

    def encoded(self, rows: NDArray[np.intp]) -> Matrix:
        """Return the inputs of these rows that all members share."""
        if (cache := self._cached()) is None:
            return self._encode(rows)
        return cache[rows if self._cached_at is None else self._cached_at[rows]]

    def _cached(self) -> Matrix | None:
        size = min(len(self), self.data.table.n_rows / 4) * self.values_per_row
        if self._cache is None and size <= _CACHED_VALUES:
            cache = self._encode(np.arange(len(self)))
            self._cache = np.ascontiguousarray(cache) if isinstance(cache, np.ndarray) else cache
        return self._cache

    def _encode(self, rows: NDArray[np.intp]) -> Matrix:
        shared = self.cross_fit.shared[rows] if self.cross_fit else None
        return self.encoder.encode(self.data.table, self.data.index[rows], cross_fitted=shared)


@dataclass
class Epoch:
    """Batches of a dict and y (rows,), redrawn each pass.

    The dict has x (rows, inputs) and weight (members, 1, rows). It may have the members' own
    inputs, and the slice of members to which alone the rows have weight.
    """

    dataset: EncodedDataset
    edges: list[int]
    device: torch.device | str
    sampler: Sampler | None

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __iter__(self) -> Iterator[Batch]:
        dataset = self.dataset
        if self.sampler:
            rows, weight = self.sampler.draw()
        else:
            rows = np.arange(len(dataset))
            weight = dataset.data.row_weights(dataset.class_sizes)
        n_by_member = dataset.cross_fit.by_member.shape[2] if dataset.cross_fit else 0
        row_size = dataset.values_per_row + dataset.folds.n_members * (1 + n_by_member)
        per_block = math.ceil(BLOCK_VALUES / (int(np.diff(self.edges).max()) * row_size))
        for first in range(0, len(self), per_block):
            edges = self.edges[first : first + per_block + 1]
            block = slice(edges[0], edges[-1])
            yield from self._block(rows[block], weight[block], [e - edges[0] for e in edges])

    def _block(self, rows: NDArray[np.intp], weight: Floats, edges: list[int]) -> Iterator[Batch]:
        dataset = self.dataset
        sizes = np.diff(edges).tolist()
        encoded = dataset.encoded(rows)
        uses = dataset.folds.mask(rows)
        if self.sampler and dataset.singleton is not None and isinstance(encoded, np.ndarray):
            self.sampler.spread(encoded, np.isin(rows, dataset.singleton))
        parts = {"weight": self._torch((uses * weight)[:, None].astype(np.float32)).split(sizes, 2)}
        if dataset.cross_fit:
            by_member = self._torch(dataset.cross_fit.by_member.take(rows, axis=1))
            parts["by_member"] = by_member.float().split(sizes, 1)
        labels = self._torch(dataset.data.y[rows].astype(np.int64)).split(sizes)
        for batch, (start, stop) in enumerate(pairwise(edges)):
            X: dict[str, Any] = {name: split[batch] for name, split in parts.items()}
            X["x"] = self._torch(encoded[start:stop])
            if not self.sampler:
                X["members"] = _covering_slice(uses[:, start:stop])
            yield X, labels[batch]

    def _torch(self, matrix: Matrix) -> Tensor:
        return to_torch(matrix, self.device)


def _covering_slice(uses: NDArray[np.bool_]) -> slice:
    """Return the shortest slice of the members (members, rows) that holds all who use a row."""
    positions = np.flatnonzero(uses.any(axis=1)).tolist() or [0]
    step = math.gcd(*(position - positions[0] for position in positions))
    return slice(positions[0], positions[-1] + 1, step or 1)
