"""The block that gives each frequent level of a category an input of its own."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sk_wbn._columns import FEW_LEVELS, Index, Schema, Table
from sk_wbn._encoding._block import Block, GraphTable, Origins
from sk_wbn._graph import FLOAT, Graph
from sk_wbn._sample import Sample

_MOST_LEVELS, _MOST_PLAIN_LEVELS = 32, 256
FEWEST_ROWS = 10


@dataclass(frozen=True)
class OneHot(Block):
    """One-hot levels, column after column."""

    sizes: dict[int, int]
    """By categorical column, how many of its first levels have an input. None has zero."""

    @classmethod
    def fit(cls, sample: Sample, stream: bool) -> "OneHot":
        """Choose the levels. In a ``stream``, those of a small category may all come again."""
        sizes = {}
        for column, kind in sample.table.schema.categories.items():
            codes, large = sample.table.codes[column][sample.index], len(kind.levels) > FEW_LEVELS
            if stream and not large:
                sizes[column] = len(kind.levels)
            else:
                sizes[column] = _n_levels(codes, FEWEST_ROWS if large else 2, _MOST_LEVELS)
        return cls({column: size for column, size in sizes.items() if size})

    @classmethod
    def plain(cls, table: Table) -> "OneHot":
        """Take many levels, as is usual where there is no target encoding."""
        sizes = {i: _n_levels(codes, 2, _MOST_PLAIN_LEVELS) for i, codes in table.codes.items()}
        return cls({column: size for column, size in sizes.items() if size})

    @property
    def width(self) -> int:
        return sum(self.sizes.values())

    def spans(self, start: int = 0) -> list[slice]:
        """Return where each column's levels lie, if the first is at ``start``."""
        return [slice(*span) for span in pairwise(accumulate(self.sizes.values(), initial=start))]

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        columns = [table.codes[column][index] for column in self.sizes]
        encoded = np.zeros((len(columns[0]), self.width), dtype)
        for codes, span in zip(columns, self.spans(), strict=True):
            known = np.flatnonzero((codes >= 0) & (codes < span.stop - span.start))
            encoded[known, span.start + codes[known]] = 1
        return encoded

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(self._columns)

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        levels = np.concatenate([np.arange(size, dtype=np.int64) for size in self.sizes.values()])
        return graph("Cast", graph("Equal", table.codes_of(graph, self._columns), levels), to=FLOAT)

    @property
    def _columns(self) -> list[int]:
        return [column for column, size in self.sizes.items() for _ in range(size)]


def _n_levels(codes: NDArray[np.int32], fewest_rows: int, most: int) -> int:
    """Count the leading levels that are worth an input. One that every row has is not."""
    counts = np.bincount(codes)[:most]
    return int(((counts >= fewest_rows) & (counts < len(codes))).sum())
