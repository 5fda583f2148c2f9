"""The block that passes numbers on as they are, or only scaled so that zeros stay zeros."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array

from sk_wbn._columns import Index, Matrix, Schema, Table, blocks, dense
from sk_wbn._encoding._block import Block, GraphTable, Origins
from sk_wbn._encoding._scaling import Scaler, squash, squash_in_onnx
from sk_wbn._graph import FLOAT, Graph
from sk_wbn._sample import Sample


@dataclass(frozen=True)
class Raw(Block):
    """One input for each number."""

    size: int
    sparse: bool = False
    scaler: Scaler | None = None
    """Only for sparse inputs. With None, the numbers must be finite."""

    @property
    def width(self) -> int:
        return self.size

    @property
    def n_numbers(self) -> int:
        return len(self.scaler.center) if self.scaler else self.size

    def check(self, sample: Sample) -> None:
        if self.scaler is None:
            for rows in blocks(len(sample), sample.table.values_per_row):
                sample.table.numbers(sample.index[rows], finite=True)

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> Matrix:
        x = table.numbers(index, finite=self.scaler is None)
        if not self.sparse:
            return np.array(dense(x), dtype, order="C")
        x = csr_array(x, copy=True)
        if self.scaler:
            x.sum_duplicates()
            x.data = squash(self.scaler.standardize(x.data, x.indices))
        return x.astype(dtype, copy=False)

    def origins(self, schema: Schema) -> Origins:
        return Origins.of_numbers(schema)

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        if self.scaler:
            z = self.scaler.to_onnx(graph, table.numbers)
            return graph("Cast", squash_in_onnx(graph, z), to=FLOAT)
        x = graph("Cast", table.numbers, to=FLOAT)
        bad = graph("IsNaN", graph("ReduceSum", graph("Sub", x, x), np.array([1], np.int64)))
        return graph.refusing(x, bad, "X contains NaN or infinity, which preprocess=False refuses")
