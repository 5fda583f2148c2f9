"""Old formats: numbers relative to their category, such as a price that is high for its product.

They gain too little for a new model to get them, but a stored one predicts and trains on by them.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sk_wbn._encoding._block import (
    EITHER_WAY,
    RISES,
    CrossFit,
    CrossFitPlan,
    CrossFitted,
    GraphTable,
    Naming,
    Origins,
)
from sk_wbn._encoding._scaling import smooth_clip, smooth_clip_in_onnx
from sk_wbn._encoding._target import Tally
from sk_wbn._rows import Folds
from sk_wbn._table import Schema, Table
from sk_wbn._utils._arrays import Floats, Index
from sk_wbn._utils._graph import FLOAT, Graph

_FAR = 1e100  # Frozen: where z is clipped.


@dataclass(frozen=True)
class RelativeNumbers(CrossFitted):
    """For some pairs, the number less the mean of the other rows of its level.

    The number is first bent to sign(z) log(1 + |z|), with z = (x - center) * factor. That is a
    logarithm for a skewed amount, and otherwise a straight line that damps outliers.
    """

    columns: NDArray[np.intp]
    """Each pair's categorical column."""

    numbers: NDArray[np.intp]
    """Each pair's position in `Table.numbers`."""

    center: Floats
    factor: Floats
    spread: Floats
    tallies: list[Tally] = field(default_factory=list)
    """For each pair, the weight of the rows and the weighted sum of their bent numbers."""

    @property
    def width(self) -> int:
        return len(self.columns)

    def learn(self, plan: CrossFitPlan) -> tuple[Self, CrossFit]:
        data = plan.data
        folds = plan.folds
        fitted = CrossFit.empty(self, plan)
        tallies = []
        weight = data.sample_weight * (plan.unit / plan.unit.max())[data.y]
        for pair, column in enumerate(self.columns):
            logged = self._logged(data.table, data.index, [pair])[:, 0]
            codes = data.table.codes[column][data.index].astype(np.int64)
            tally = _tally(codes, logged, weight, plan.hash_folds)
            tallies.append(self.tallies[pair] + tally if plan.stream and self.tallies else tally)
            if plan.stream or folds.grouped:  # The row, or one of its group, is in the count.
                tally = tallies[-1] if plan.stream else _tally(codes, logged, weight, folds)
                others = np.einsum("sfl,fg->sgl", tally.weight, 1 - np.eye(tally.weight.shape[1]))
                relative = logged - _mean(*others[:, folds.fold, tally.find(codes)])
            else:
                relative = _less_level_means(codes, logged, weight)
            fitted.shared[:, pair] = _as_input(relative / self.spread[pair])
        return replace(self, tallies=tallies), fitted

    def for_prediction(self) -> Self:
        return replace(self, tallies=[tally.merged() for tally in self.tallies])

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        relative = self._logged(table, index, slice(None))
        for pair, (column, means) in enumerate(zip(self.columns, self._means, strict=True)):
            relative[:, pair] -= means.take(table.codes[column][index] + 1, mode="clip")
        return _as_input(relative / self.spread).astype(dtype)

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.c_[schema.sources[self.numbers], self.columns], [RISES, EITHER_WAY])

    def input_names(self, naming: Naming) -> list[str]:
        numbers = naming.numbers()
        pairs = zip(self.numbers, self.columns, strict=True)
        return [f"{numbers[number]}_within_{naming.columns[column]}" for number, column in pairs]

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        z = graph(
            "Mul",
            graph("Sub", graph.columns(table.numbers, self.numbers), self.center),
            self.factor,
        )
        size = graph("Log", graph("Add", graph("Clip", graph("Abs", z), 0.0, _FAR), 1.0))
        logged = graph("Where", graph("Less", z, 0.0), graph("Neg", size), size)
        sizes = np.array([len(means) for means in self._means], dtype=np.int64)
        level = graph("Add", table.codes_of(graph, self.columns.tolist()), np.int64(1))
        level = graph("Add", graph("Min", level, sizes - 1), np.cumsum(sizes) - sizes)
        means = graph("Gather", np.concatenate(self._means), level)
        relative = graph("Div", graph("Sub", logged, means), self.spread)
        unknown = graph("Or", graph("IsNaN", z), graph("IsNaN", means))
        return graph(
            "Cast", smooth_clip_in_onnx(graph, graph("Where", unknown, 0.0, relative)), to=FLOAT
        )

    def _logged(self, table: Table, index: Index, pairs: Any) -> Floats:
        x = table.some_numbers(index, self.numbers[pairs])
        return _signed_log(x, self.center[pairs], self.factor[pairs])

    @cached_property
    def _means(self) -> list[Floats]:
        """For each pair, the mean at each code plus one. It is NaN at both ends."""
        found = []
        for tally in self.tallies:
            found.append(np.full(tally.keys.max(initial=0) + 3, np.nan))
            found[-1][tally.keys + 1] = _mean(*tally.weight.sum(axis=1))[:-1]
        return found


def _signed_log(x: Floats, center: Floats, factor: Floats) -> Floats:
    with np.errstate(over="ignore"):
        z = (x - center) * factor
    return np.copysign(np.log1p(np.abs(z).clip(max=_FAR)), z)


def _as_input(z: Floats) -> Floats:
    """Take a missing number, or one whose level has no mean, for a typical one."""
    return smooth_clip(np.nan_to_num(z))


def _mean(weight: NDArray[Any], total: NDArray[Any]) -> Floats:
    return np.divide(total, weight, out=np.full(weight.shape, np.nan), where=weight > 0)


def _tally(codes: NDArray[np.int64], logged: Floats, weight: Floats, folds: Folds) -> Tally:
    amounts = [weight * ~np.isnan(logged), weight * np.nan_to_num(logged)]
    return Tally.of(codes, folds.fold, folds.uses.shape[1], amounts)


def _less_level_means(codes: NDArray[Any], values: Floats, weight: Floats) -> Floats:
    """Subtract from each value the mean of the other rows of its level."""
    weight = weight * (~np.isnan(values) & (codes >= 0))
    amounts = weight, weight * np.nan_to_num(values)
    return values - _mean(*(np.bincount(codes + 1, a)[codes + 1] - a for a in amounts))
