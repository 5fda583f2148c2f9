"""Predict without multiplying by the zeros of one-hot inputs: look their share of a layer up."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import embedding_bag

from sk_wbn._columns import Index, Table
from sk_wbn._encoding import Encoder, OneHot
from sk_wbn._ensemble import Folded

# A lookup costs as much as a few inputs, so neighbouring columns share one, up to this many keys.
_MOST_KEYS = 64


class Lookup:
    """The ``folded`` networks, on the inputs of `encoder` and the `keys` of the one-hot levels."""

    def __init__(self, encoder: Encoder, folded: Folded) -> None:
        self.encoder, self.folded, self._sizes = encoder, folded, {}
        found = [(b, inputs) for b, inputs in encoder.placed() if isinstance(b, OneHot)]
        if not found:
            return
        (block, inputs), weight = found[0], folded.weights[0]
        self.encoder = replace(encoder, blocks=[b for b in encoder.blocks if b is not block])
        self._sizes, self._weight = block.sizes, weight[np.delete(np.arange(len(weight)), inputs)]
        tables, strides, self._first_columns = [folded.biases[0][None]], [], [0]
        for i, (column, span) in enumerate(zip(block.sizes, block.spans(inputs[0]), strict=True)):
            other = folded.tensor(block.typical.get(column, np.zeros(block.sizes[column])))
            by_level = torch.vstack([weight[span], other @ weight[span]])
            if i and len(tables[-1]) * len(by_level) > _MOST_KEYS:
                tables.append(torch.zeros_like(tables[0][:1]))
                self._first_columns.append(i)
            strides.append(len(tables[-1]))
            tables[-1] = (by_level[:, None] + tables[-1]).flatten(0, 1)
        self._table, self._strides = torch.vstack(tables), np.array(strides, np.int64)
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
