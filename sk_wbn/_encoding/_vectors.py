"""The blocks for a column of vectors: its components, and the scores learned from them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sk_wbn._encoding._block import Block, CrossFit, CrossFitPlan, GraphTable, Naming, Origins
from sk_wbn._encoding._scores import LinearScore, Schedule
from sk_wbn._rows import LabelledData
from sk_wbn._table import Schema, Table
from sk_wbn._utils._arrays import Index
from sk_wbn._utils._graph import FLOAT, Graph

_LONGEST_SHORT = 16  # Tuned: the components of a longer vector are no inputs.
_VECTORS_FOR_GROUPS = Schedule(epochs=2, rate=0.5)  # Tuned.
_VECTORS_FOR_CLASSES = Schedule(epochs=4, rate=2.0)  # Tuned.


@dataclass(frozen=True)
class Components(Block):
    """All principal components, from which the networks can learn what is not linear."""

    column: int
    n_components: int

    @classmethod
    def of_short_vectors(cls, table: Table) -> list["Components"]:
        """Leave long vectors out. Even a few of their components drown the other columns."""
        widths = {column: x.shape[1] for column, x in table.vectors.items()}
        return [cls(column, width) for column, width in widths.items() if width <= _LONGEST_SHORT]

    @property
    def width(self) -> int:
        return self.n_components

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        return table.vectors[self.column][index].astype(dtype)

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.full(self.width, self.column))

    def input_names(self, naming: Naming) -> list[str]:
        return [f"{naming.columns[self.column]}_component_{i}" for i in range(self.width)]

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        return graph("Cast", table.vectors[self.column], to=FLOAT)


@dataclass(frozen=True)
class VectorScore(LinearScore):
    """A vector's distance from the mean, which is 0 if it is missing, and its scores."""

    size_name = "distance"

    radius: float
    """The usual distance. Dividing by it makes a row about as long as one of TF-IDF."""

    @classmethod
    def blank(cls, data: LabelledData, column: int) -> "VectorScore":
        """Return the block that has seen no label yet."""
        components = data.table.vectors[column]
        distance = np.linalg.norm(components, axis=1)[data.index]
        radius = float(np.median(distance[distance > 0])) if distance.any() else 1.0
        untrained = cls.untrained(components.shape[1], data.n_classes)
        return cls(column, **untrained, radius=max(radius, 1.0))

    def learn(self, plan: CrossFitPlan) -> tuple[Self, CrossFit]:
        x = plan.data.table.vectors[self.column] / np.float32(self.radius)
        block = self
        if not plan.stream:  # It starts afresh.
            block = replace(self, weights=0 * self.weights, accumulator=0 * self.accumulator)
        schedule = _VECTORS_FOR_CLASSES if self.n_classes else _VECTORS_FOR_GROUPS
        size = np.linalg.norm(x, axis=1) - 1
        return block._cross_fit(x, size, plan.data.index, plan, schedule)

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        x = table.vectors[self.column][index].astype(np.float64) / self.radius
        return np.c_[np.linalg.norm(x, axis=1) - 1, x @ self._mean[:-1]].astype(dtype)

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        x = graph("Div", table.vectors[self.column], self.radius)
        squares = graph("MatMul", graph("Mul", x, x), np.ones((len(self.weights), 1)))
        size = graph("Sub", graph("Sqrt", squares), 1.0)
        return graph("Cast", graph.beside([size, graph("MatMul", x, self._mean[:-1])]), to=FLOAT)
