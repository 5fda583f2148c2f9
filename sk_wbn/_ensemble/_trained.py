"""The trained networks with their encoder, and how they turn a table into logits."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor
from torch.nn.functional import embedding_bag

from sk_wbn._columns import Table
from sk_wbn._decision import HeldOut
from sk_wbn._encoding import Encoder, OneHot
from sk_wbn._ensemble._folded import Folded
from sk_wbn._ensemble._module import EnsembleMLP
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, Index, Matrix
from sk_wbn._utils._resources import Pace, one_thread

_CACHE_SIZED = 2**18  # Budget: the signals of one pass, so that they stay in the CPU's cache.
# Tuned: a lookup costs as much as a few inputs, so columns share one up to this size.
_MOST_KEYS = 64
# Tuned: BLAS rounds otherwise for a few stray rows. In whole tiles, a row's score is that of any
# batch.
_TILE = 32


def to_torch(matrix: Matrix, device: torch.device | str) -> Tensor:
    """Move encoded rows to ``device``, as a dense or a sparse tensor."""
    if isinstance(matrix, np.ndarray):
        return torch.from_numpy(matrix).to(device)
    entries = matrix.tocoo()
    positions = torch.from_numpy(np.stack([entries.row, entries.col], dtype=np.int64))
    values = torch.from_numpy(entries.data)
    tensor = torch.sparse_coo_tensor(positions, values, matrix.shape, check_invariants=False)
    return tensor.to(device).coalesce()


def rows_per_pass(module: EnsembleMLP, values_per_row: int, share_of_members: float = 1.0) -> int:
    """Choose how many rows to predict at once, so that the signals stay in the CPU's cache."""
    widest = math.ceil(module.architecture.widest * share_of_members)
    return _TILE * max(2, min(_CACHE_SIZED // widest, BLOCK_VALUES // values_per_row) // _TILE)


class Lookup:
    """The ``folded`` networks, on the inputs of `encoder` and the `keys` of the one-hot levels.

    The levels' share of the first layer is looked up, which saves multiplying by their zeros.
    """

    def __init__(self, encoder: Encoder, folded: Folded) -> None:
        self.encoder = encoder
        self.folded = folded
        self._sizes = {}
        found = [(b, inputs) for b, inputs in encoder.placed() if isinstance(b, OneHot)]
        if not found:
            return
        block, inputs = found[0]
        weight = folded.weights[0]
        self.encoder = replace(encoder, blocks=[b for b in encoder.blocks if b is not block])
        self._sizes = block.sizes
        self._weight = weight[np.delete(np.arange(len(weight)), inputs)]
        tables = [folded.biases[0][None]]
        strides = []
        self._first_columns = [0]
        for i, (column, span) in enumerate(zip(block.sizes, block.spans(inputs[0]), strict=True)):
            other = folded.tensor(block.typical.get(column, np.zeros(block.sizes[column])))
            by_level = torch.vstack([weight[span], other @ weight[span]])
            if i and len(tables[-1]) * len(by_level) > _MOST_KEYS:
                tables.append(torch.zeros_like(tables[0][:1]))
                self._first_columns.append(i)
            strides.append(len(tables[-1]))
            tables[-1] = (by_level[:, None] + tables[-1]).flatten(0, 1)
        self._table = torch.vstack(tables)
        self._strides = np.array(strides, np.int64)
        self._starts = np.cumsum([0, *map(len, tables[:-1])])

    def keys(self, table: Table, index: Index) -> NDArray[np.int64]:
        """Return (rows, lookups), or no rows if there is nothing to look up."""
        if not self._sizes:
            return np.empty((0, 0), np.int64)
        codes = np.array([table.codes[column][index] for column in self._sizes]).T
        sizes = np.array([*self._sizes.values()])
        digits = np.where(codes < 0, sizes, codes.clip(max=sizes)) * self._strides
        keys = np.add.reduceat(digits, self._first_columns, axis=1) + self._starts
        return np.ascontiguousarray(keys)

    def __call__(self, x: Tensor, keys: Tensor) -> Tensor:
        """Return the mean logits (rows, classes)."""
        if not self._sizes:
            return self.folded(x)
        first = embedding_bag(keys, self._table, mode="sum")
        logits = self.folded.after_first(first.addmm_(x[:, : len(self._weight)], self._weight))
        return self.folded.add_shortcuts(logits, x)


@dataclass(frozen=True)
class TrainedEnsemble:
    """The networks, the encoder of their inputs, and the calibration of their outputs.

    A row's logits are ``slope`` * the members' mean + ``shift`` + ``correction``.
    """

    encoder: Encoder
    net: Any
    """The skorch net, whose ``module_`` is an `EnsembleMLP`."""

    shift: Floats
    """The logarithm of the part of each class weight that training left out."""

    correction: Floats
    """What held-out rows showed the logits to lack beyond that."""

    held_out: HeldOut | None = None
    slope: float = 1.0
    """Only recalibration changes it."""

    _cache: dict[Any, Any] = field(default_factory=dict, init=False)
    """The folded networks and their lookup tables. Two threads would write the same values."""

    @property
    def intercept(self) -> Floats:
        """What is added to the members' mean logits."""
        return self.shift + self.correction

    @property
    def widest(self) -> int:
        """The most units in one layer of all members."""
        return self.net.module_.architecture.widest

    def for_prediction(self) -> "TrainedEnsemble":
        """Leave out what only further training and tuning need."""
        return replace(self, encoder=self.encoder.for_prediction(), held_out=None)

    def folded(self, dtype: DTypeLike) -> Folded:
        """Return the networks, folded once unless someone has changed them through ``net_``."""
        module = self.net.module_
        device = module.weight.device
        single = dtype == np.float32 or device.type == "mps"  # Which has no float64.
        precision = torch.float32 if single else torch.float64
        state = device, module.checksums()
        if precision not in self._cache or self._cache[precision][0] != state:
            self._cache[precision] = state, Folded.of(module, precision, self.slope)
        return self._cache[precision][1]

    @one_thread()
    def mean_logits(self, table: Table) -> Floats:
        """Return the members' mean logits (classes, rows), times the slope."""
        # Rounding to single precision could break a constraint by a hair.
        lookup = self._lookup(np.float64 if table.schema.signs else np.float32)
        like = lookup.folded.biases[0]
        dtype = np.float32 if like.dtype == torch.float32 else np.float64
        width = self.encoder.values_per_row(table)
        size = rows_per_pass(self.net.module_, width)
        per_block = size * max(1, BLOCK_VALUES // (size * width))
        n_padded = table.n_rows + -table.n_rows % _TILE
        logits = np.empty((len(self.shift), n_padded))
        pace = Pace(lambda *x: [lookup(*x)])
        for first in range(0, table.n_rows, per_block):
            rows = slice(first, first + per_block)
            index: Index = rows
            if rows.stop > table.n_rows:  # The last row fills the last tile.
                index = np.arange(*rows.indices(n_padded)).clip(max=table.n_rows - 1)
            inputs = lookup.encoder.encode(table, index, dtype), lookup.keys(table, index)
            for start in range(0, inputs[0].shape[0], size):
                x, keys = (to_torch(part[start : start + size], like.device) for part in inputs)
                found = pace.run(len(x), lookup, x, keys)
                logits[:, rows][:, start : start + size] = found.numpy(force=True).T
        logits = logits[:, : table.n_rows]
        if not np.isfinite(logits).all():
            raise ValueError(
                f"Row {np.isfinite(logits).all(axis=0).argmin()} of X overflows the network. "
                "Scale X, or fit with preprocess=True."
            )
        return logits

    def _lookup(self, dtype: DTypeLike) -> Lookup:
        folded = self.folded(dtype)
        lookup = self._cache.get("lookup")
        if lookup is None or lookup.folded is not folded:
            with torch.autocast(folded.biases[0].device.type, enabled=False):
                lookup = Lookup(self.encoder, folded)
            self._cache["lookup"] = lookup
        return lookup
