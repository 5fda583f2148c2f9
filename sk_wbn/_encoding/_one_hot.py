"""The block that gives each frequent level of a category an input of its own."""

from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sk_wbn._columns import FEW_LEVELS, Schema, Table
from sk_wbn._data import LabelledData
from sk_wbn._encoding._block import Block, GraphTable, Naming, Origins
from sk_wbn._utils._arrays import Index
from sk_wbn._utils._graph import FLOAT, Graph

_MOST_LEVELS = 32  # Tuned: those of one column that get an input.
_MOST_PLAIN_LEVELS = 256  # Budget: the same where there is no target encoding.
FEWEST_LEVEL_ROWS = 10  # Tuned: the rows that a level of a large category needs for an input.
_FEWEST_SHARE = 0.02  # Tuned: and their share.
ENOUGH_ROWS = 50  # Frozen: the networks learn what rare levels mean if this many rows have one.
ENOUGH_SHARE = 0.02  # Frozen: and this share of all.


@dataclass(frozen=True)
class OneHot(Block):
    """One-hot levels, column after column."""

    sizes: dict[int, int]
    """By categorical column, how many of its first levels have an input. None has zero."""

    typical: dict[int, NDArray[np.float32]] = field(default_factory=dict)
    """By column, the mixture of those levels that any other level gets in place of zeros. It is
    there if so few rows had another level that the networks cannot learn what zeros mean."""

    @classmethod
    def fit(cls, data: LabelledData, stream: bool) -> "OneHot":
        """Choose the levels. In a ``stream``, those of a small category may all come again."""
        sizes = {}
        for column, kind in data.table.schema.categories.items():
            codes = data.table.codes[column][data.index]
            large = len(kind.levels) > FEW_LEVELS
            if stream and not large:
                sizes[column] = len(kind.levels)
            else:
                fewest = max(FEWEST_LEVEL_ROWS, _FEWEST_SHARE * len(codes)) if large else 2
                sizes[column] = _n_levels(codes, fewest, _MOST_LEVELS)
        sizes = {column: size for column, size in sizes.items() if size}
        mixtures = {column: _typical_mixture(data, column, n) for column, n in sizes.items()}
        return cls(sizes, {i: mixture for i, mixture in mixtures.items() if mixture is not None})

    @classmethod
    def plain(cls, table: Table) -> "OneHot":
        """Take many levels, as is usual where there is no target encoding."""
        sizes = {i: _n_levels(codes, 2, _MOST_PLAIN_LEVELS) for i, codes in table.codes.items()}
        return cls({column: size for column, size in sizes.items() if size})

    def widened(self, data: LabelledData, columns: list[int]) -> "OneHot":
        """Extend these columns' inputs to their last level that ``data`` has enough rows of."""
        sizes = dict(self.sizes)
        typical = dict(self.typical)
        fewest = np.clip(len(data) // 20, 2, FEWEST_LEVEL_ROWS)
        for column in columns:
            codes = data.table.codes[column][data.index]
            counts = np.bincount(codes + 1)[1 : 1 + 2 * _MOST_LEVELS]
            size = 1 + np.flatnonzero(counts >= fewest).max(initial=-1).item()
            if size > max(sizes.get(column, 0), 1):
                sizes[column] = size
                if column in typical:
                    typical[column] = np.pad(typical[column], (0, size - len(typical[column])))
        return OneHot(sizes, typical)

    @property
    def width(self) -> int:
        return sum(self.sizes.values())

    def spans(self, start: int = 0) -> list[slice]:
        """Return where each column's levels lie, if the first is at ``start``."""
        return [slice(*span) for span in pairwise(accumulate(self.sizes.values(), initial=start))]

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        columns = [table.codes[column][index] for column in self.sizes]
        encoded = np.empty((len(columns[0]), self.width), dtype, order="F")
        for column, codes, span in zip(self.sizes, columns, self.spans(), strict=True):
            levels = np.arange(self.sizes[column], dtype=codes.dtype)
            encoded[:, span] = (levels[:, None] == codes).T
            if column in self.typical and (other := (codes < 0) | (codes > levels[-1])).any():
                encoded[other, span] = self.typical[column]
        return encoded

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(self._columns)

    def input_names(self, naming: Naming) -> list[str]:
        return [
            f"{naming.columns[column]}_{naming.word(level)}"
            for column, size in self.sizes.items()
            for level in naming.schema.categories[column].levels[:size]
        ]

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        levels = np.concatenate([np.arange(size, dtype=np.int64) for size in self.sizes.values()])
        codes = table.codes_of(graph, self._columns)
        hot = graph("Cast", graph("Equal", codes, levels), to=FLOAT)
        if not self.typical:
            return hot
        sizes = np.array([self.sizes[column] for column in self._columns], dtype=np.int64)
        other = graph(
            "Or", graph("Less", codes, np.int64(0)), graph("GreaterOrEqual", codes, sizes)
        )
        mixtures = [self.typical.get(i, np.zeros(n, np.float32)) for i, n in self.sizes.items()]
        return graph("Where", other, np.concatenate(mixtures), hot)

    @property
    def _columns(self) -> list[int]:
        return [column for column, size in self.sizes.items() for _ in range(size)]


def _n_levels(codes: NDArray[np.int32], fewest_rows: float, most: int) -> int:
    """Count the leading levels that are worth an input. One that every row has is not."""
    counts = np.bincount(codes + 1)[1 : 1 + most]
    return int(((counts >= fewest_rows) & (counts < len(codes))).sum())


def _typical_mixture(data: LabelledData, column: int, size: int) -> NDArray[np.float32] | None:
    """Mix the first ``size`` levels so that their mean log-odds is about that of all rows.

    Mixing by rows alone would give too low a risk, as the mean of log-odds lies below the
    log-odds of the mean. So a level also counts by the standard deviation of its labels.
    """
    codes = data.table.codes[column][data.index]
    known = (codes >= 0) & (codes < size)
    if len(codes) - known.sum() >= max(ENOUGH_ROWS, ENOUGH_SHARE * len(codes)):
        return None
    cell = codes[known].astype(np.intp) * data.n_classes + data.y[known]
    weight = data.sample_weight[known] / data.sample_weight.max()
    counts = np.bincount(cell, weight, size * data.n_classes).reshape(size, -1)
    counts += counts.mean(axis=0) / len(codes) * size + 1e-12  # No level is taken to be pure.
    mixture = np.sqrt((counts.sum(axis=1) ** 2 - (counts**2).sum(axis=1)).clip(min=1e-30))
    return (mixture / mixture.sum()).astype(np.float32)
