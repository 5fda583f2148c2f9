"""Serve whole batches, sliced from blocks of encoded rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset
from torch import Tensor

from sk_wbn._preprocessing import BLOCK_VALUES, Matrix, Rows
from sk_wbn._training._folds import Folds

Batch = tuple[dict[str, Tensor], Tensor]

# An encoded table of up to this many numbers is kept; a larger one is encoded as it is read.
_CACHED_VALUES = 2**22


def to_torch(matrix: Matrix, device: torch.device | str) -> Tensor:
    """Move encoded rows to ``device``, as a dense or a sparse tensor."""
    if isinstance(matrix, np.ndarray):
        return torch.from_numpy(matrix).to(device)
    entries = matrix.tocoo()
    positions = torch.from_numpy(np.stack([entries.row, entries.col], dtype=np.int64))
    values = torch.from_numpy(entries.data)
    tensor = torch.sparse_coo_tensor(positions, values, matrix.shape, check_invariants=False)
    return tensor.to(device).coalesce()


class Sampler:
    """Draws rows in proportion to w**power, and leaves w**(1 - power) as their weight.

    The product is w, so the expected weighted loss and statistics are the paper's. The draw is
    systematic: a row's count is its expected count, rounded up or down. At power zero, drawing
    as many rows as there are is therefore a plain shuffle.
    """

    def __init__(
        self, weight: NDArray[np.float64], power: float, n_draws: int, rng: np.random.Generator
    ) -> None:
        self.n_draws = n_draws
        self._cumulative = np.cumsum(weight**power)
        self.weight = weight ** (1 - power)
        self._rng = rng

    def draw(self) -> NDArray[np.intp]:
        """Return ``n_draws`` row positions, in random order."""
        spacing = self._cumulative[-1] / self.n_draws
        marks = (self._rng.random() + np.arange(self.n_draws)) * spacing
        rows = np.searchsorted(self._cumulative[:-1], marks, side="right")
        self._rng.shuffle(rows)
        return rows


@dataclass(eq=False)
class WeightedRows(Dataset):
    """Some rows of a table, with their labels and weights and the members that use them."""

    table: Rows
    index: NDArray[np.intp]
    y: NDArray[np.int64]
    weight: NDArray[np.float64]
    members: Folds
    sampler: Sampler | None = None

    def __post_init__(self) -> None:
        self.X = self  # skorch's scoring callbacks predict on a dataset's X.
        small = len(self) * self.table.values_per_row <= _CACHED_VALUES
        self._cache = self.table.encode(self.index) if small else None

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, row: int) -> tuple[Matrix, int]:
        return self.encoded(np.array([row])), self.y[row]

    def in_order(self, batch_size: int, device: torch.device | str) -> "Epoch":
        """Return every row once, in order."""
        edges = [*range(0, len(self), batch_size), len(self)]
        return Epoch(self, edges, device, None)

    def drawn(self, batch_size: int, device: torch.device | str) -> "Epoch":
        """Return the sampler's draws. A remainder too short for statistics joins the last batch."""
        assert self.sampler is not None
        n_draws, shortest = self.sampler.n_draws, max(2, batch_size // 8)
        edges = [*range(0, max(1, n_draws - shortest + 1), batch_size), n_draws]
        return Epoch(self, edges, device, self.sampler)

    def encoded(self, rows: NDArray[np.intp]) -> Matrix:
        """Return these rows as the network takes them."""
        return self.table.encode(self.index[rows]) if self._cache is None else self._cache[rows]


@dataclass
class Epoch:
    """Batches of x (rows, inputs), weight (members, 1, rows) and y (rows,), redrawn each pass."""

    dataset: WeightedRows
    edges: list[int]
    device: torch.device | str
    sampler: Sampler | None

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __iter__(self) -> Iterator[Batch]:
        rows = self.sampler.draw() if self.sampler else np.arange(len(self.dataset))
        row_size = self.dataset.table.values_per_row + self.dataset.members.n_members
        per_block = math.ceil(BLOCK_VALUES / (self.edges[1] * row_size))
        for first in range(0, len(self), per_block):
            edges = self.edges[first : first + per_block + 1]
            yield from self._block(rows[edges[0] : edges[-1]], [e - edges[0] for e in edges])

    def _block(self, rows: NDArray[np.intp], edges: list[int]) -> Iterator[Batch]:
        encoded, spans = self.dataset.encoded(rows), list(pairwise(edges))
        sizes = [stop - start for start, stop in spans]
        weights = self.dataset.members.mask(rows) * (self.sampler or self.dataset).weight[rows]
        weight_batches = to_torch(weights[:, None].astype(np.float32), self.device).split(sizes, 2)
        y_batches = to_torch(self.dataset.y[rows], self.device).split(sizes)
        for (start, stop), weight, y in zip(spans, weight_batches, y_batches, strict=True):
            yield {"x": to_torch(encoded[start:stop], self.device), "weight": weight}, y
