"""The blocks for numbers: scaled, with contrasts, indicators and bins, or else left raw."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

from sk_wbn._columns import Schema, Table
from sk_wbn._data import LabelledData, unlearnable
from sk_wbn._encoding._bins import Bins
from sk_wbn._encoding._block import EITHER_WAY, STAYS, Block, GraphTable, Naming, Origins, beside
from sk_wbn._encoding._contrasts import Contrasts
from sk_wbn._encoding._scaling import Scaler, smooth_clip, smooth_clip_in_onnx
from sk_wbn._utils._arrays import Index, Matrix, blocks, dense
from sk_wbn._utils._graph import FLOAT, Graph


@dataclass(frozen=True)
class Numbers(Block):
    """In order: the scaled numbers and contrasts, the indicators, and the bins."""

    scaler: Scaler
    bins: Bins = field(default_factory=lambda: Bins.between({}))
    contrasts: Contrasts | None = None
    kept: NDArray[np.intp] | None = None
    """Which of the table's numbers are used, if not all."""

    @classmethod
    def fit(
        cls, data: LabelledData, kept: NDArray[np.intp] | None, stream: bool, *, binned: bool
    ) -> "Numbers":
        """Choose the contrasts, then the scaling, then the bins."""
        table = data.table
        contrasts = Contrasts.fit(lambda index: _dense(table, index, kept, None), data)

        def take(index: Index) -> NDArray[Any]:
            return _dense(table, index, kept, contrasts)

        scaler = Scaler.fit_dense(take, data.index, stream)
        scaler = scaler.without(unlearnable(table, data.index, stream), kept)
        if not binned:
            return cls(scaler, contrasts=contrasts, kept=kept)
        bins = Bins.fit(lambda index: scaler.standardize(take(index)), data, len(scaler.center))
        return cls(scaler, bins, contrasts, kept)

    @property
    def width(self) -> int:
        return len(self.scaler.center) + len(self.scaler.flagged) + len(self.bins)

    @property
    def n_numbers(self) -> int | None:
        n_contrasts = len(self.contrasts.left) if self.contrasts else 0
        return len(self.scaler.center) - n_contrasts if self.kept is None else None

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        x = _dense(table, index, self.kept, self.contrasts)
        z = self.scaler.standardize(x)
        scaled = smooth_clip(z.astype(dtype, copy=False))
        if z.shape[1] == self.width:
            return scaled
        parts = scaled, np.isnan(x[:, self.scaler.flagged]), self.bins.encode(z, dtype)
        return beside(parts, dtype)

    def origins(self, schema: Schema) -> Origins:
        scaled = Origins.of_numbers(schema).take(slice(None) if self.kept is None else self.kept)
        if self.contrasts:
            pairs = np.c_[self.contrasts.left, self.contrasts.right]
            gaps = Origins(
                scaled.columns[pairs, 0], scaled.directions[pairs, 0] * self.contrasts.signs
            )
            scaled = Origins.joined(scaled, gaps)
        flagged = scaled.columns[self.scaler.flagged]
        # A contrast goes missing for some values too, such as two infinite ones.
        indicators = Origins.of(flagged, np.where(np.diff(flagged), EITHER_WAY, STAYS))
        return Origins.joined(scaled, indicators, scaled.take(self.bins.column))

    def input_names(self, naming: Naming) -> list[str]:
        names = naming.numbers()
        if self.kept is not None:
            names = [names[number] for number in self.kept]
        if self.contrasts:
            names += self.contrasts.names(names)
        return [
            *(
                name if factor else ""
                for name, factor in zip(names, self.scaler.factor, strict=True)
            ),
            *(f"{names[number]}_missing" for number in self.scaler.flagged),
            *(f"{names[number]}_bin" for number in self.bins.column),
        ]

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        """Stay in doubles until the numbers are scaled and binned."""
        x = table.numbers if self.kept is None else graph.columns(table.numbers, self.kept)
        if self.contrasts:
            x = self.contrasts.to_onnx(graph, x)
        z = self.scaler.to_onnx(graph, x)
        parts = [smooth_clip_in_onnx(graph, z)]
        if len(self.scaler.flagged):
            parts.append(graph("IsNaN", graph.columns(x, self.scaler.flagged)))
        if len(self.bins):
            parts.append(self.bins.to_onnx(graph, z))
        return graph.beside([graph("Cast", part, to=FLOAT) for part in parts])


def _dense(
    table: Table, index: Index, kept: NDArray[np.intp] | None, contrasts: Contrasts | None
) -> NDArray[Any]:
    x = table.numbers(index)
    x = dense(x if kept is None else x[:, kept])
    return contrasts.append_to(x) if contrasts else x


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

    def check(self, data: LabelledData) -> None:
        if self.scaler is None:
            for rows in blocks(len(data), data.table.values_per_row):
                data.table.numbers(data.index[rows], finite=True)

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> Matrix:
        x = table.numbers(index, finite=self.scaler is None)
        if not self.sparse:
            return np.array(dense(x), dtype, order="C")
        x = csr_array(x, copy=True)
        if self.scaler:
            x.sum_duplicates()
            x.data = smooth_clip(self.scaler.standardize(x.data, x.indices))
        return x.astype(dtype, copy=False)

    def origins(self, schema: Schema) -> Origins:
        return Origins.of_numbers(schema)

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        if self.scaler:
            z = self.scaler.to_onnx(graph, table.numbers)
            return graph("Cast", smooth_clip_in_onnx(graph, z), to=FLOAT)
        x = graph("Cast", table.numbers, to=FLOAT)
        bad = graph("IsNaN", graph("ReduceSum", graph("Sub", x, x), np.array([1], np.int64)))
        return graph.refusing(x, bad, "X contains NaN or infinity, which preprocess=False refuses")
