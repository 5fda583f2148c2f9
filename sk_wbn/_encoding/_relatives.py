"""The block of numbers relative to their category, such as a price that is high for its product."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from sk_wbn._columns import FEW_LEVELS, Date, Schema, Table
from sk_wbn._data import Folds, LabelledData, undersample
from sk_wbn._encoding._bins import count_bins, cut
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
from sk_wbn._utils._arrays import Floats, Index
from sk_wbn._utils._graph import FLOAT, Graph

_MOST_PAIRS = 8  # Tuned.
_MOST_TESTED = 48  # Budget: the pairs that are tested against the label.
_TESTED_ROWS = 5000  # Budget.
_SAMPLED_ROWS = 20_000  # Budget: the rows that give the levels' means for that.
_WIDEST = 128  # Budget: a table of more numbers is not searched.
_MOST_DATES = 3  # Budget: the dates that are tried as the order in time.
_FEW_VALUES = 12  # Tuned: a number of fewer values is left alone.
_FEWEST_BINS = 3  # Tuned: of the G-test.
_EXPLAINED = 0.1  # Tuned: the share of a number's variance that a large category must explain.
_EXPLAINED_BY_FEW = 0.8  # Tuned: the same for a small one.
_LEAST_Z_SCORE = 4.0  # Tuned: of the relative number's G statistic.
_GAIN = 1.5  # Tuned: that must also be this many times the z-score of the number itself.
_ASYMMETRY = 1.5  # Tuned: the most that the z-scores against earlier and later rows may differ by.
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

    @classmethod
    def choose(cls, data: LabelledData, columns: list[int]) -> "RelativeNumbers | None":
        """Pair these categorical ``columns`` with the numbers that then tell more of the class."""
        table = data.table
        rng = np.random.default_rng(0)
        n_bins = max(_FEWEST_BINS, count_bins(data))
        positions = table.schema.measures
        if not columns or not 0 < len(positions) <= _WIDEST:
            return None
        part = data.distinct.subset(undersample(data.distinct.y, _SAMPLED_ROWS, rng))
        tested = undersample(part.y, _TESTED_ROWS, rng)
        x = table.some_numbers(part.index, positions)
        center, factor = np.array([_log_scale_for(values) for values in x[tested].T]).T
        logged = _signed_log(x, center, factor)
        codes = {column: table.codes[column][part.index] for column in columns}

        def z_score(values: Floats) -> float:
            known = tested[~np.isnan(values[tested])]
            rows = part.subset(known)
            weight = rows.row_weights(np.ones(rows.n_classes)) if len(rows) else np.empty(0)
            found = cut(values[known], rows, weight, n_bins)
            return found.z_score if found else 0.0

        def is_asymmetric(column: int, number: int, order: NDArray[np.intp]) -> bool:
            both_ways = order, order[::-1]
            one_way = (_less_running_means(codes[column], logged[:, number], o) for o in both_ways)
            weaker, stronger = sorted(map(z_score, one_way))
            return stronger >= _ASYMMETRY * weaker + _LEAST_Z_SCORE

        orders = _orders_in_time(part)
        needed: dict[int, float] = {}
        chosen = []
        for column, number in _explained_pairs(codes, logged, table.schema):
            relative = _less_level_means(codes[column], logged[:, number], part.sample_weight)
            if number not in needed:
                needed[number] = max(_LEAST_Z_SCORE, _GAIN * z_score(logged[:, number]))
            if (found := z_score(relative)) <= needed[number]:
                continue
            # A lag feature of the later rows holds this row's label, and new rows have no later
            # ones. An honest number tells as much against the earlier rows as against the later.
            if not any(is_asymmetric(column, number, order) for order in orders):
                spread = 2 * np.median(np.abs(relative[np.abs(relative) > 1e-6]))
                chosen.append((found, column, number, spread))
        if not chosen:
            return None
        _, kept, numbers, spread = map(
            np.array, zip(*sorted(chosen)[::-1][:_MOST_PAIRS], strict=True)
        )
        return cls(kept, positions[numbers], center[numbers], factor[numbers], spread)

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


def _log_scale_for(values: Floats) -> tuple[float, float]:
    """Choose the centre and the factor. With too few values to be relative, the factor is NaN."""
    values = np.sort(values[np.isfinite(values)])
    if np.count_nonzero(np.diff(values)) < _FEW_VALUES:
        return 0.0, np.nan
    sizes = np.sort(np.abs(values[values != 0]))
    small, middle, large = sizes[np.array([1, 50, 95]) * len(sizes) // 100]
    if values[len(values) // 20] >= 0 and large - middle > 2 * (middle - small):
        return 0.0, 1 / max(small, 1 / _FAR)
    low, center, high = values[np.array([1, 50, 99]) * len(values) // 100]
    return center, 0.5 / max(high / 2 - low / 2, 1 / _FAR)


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


def _orders_in_time(data: LabelledData) -> list[NDArray[np.intp]]:
    """Return the rows' order in time or, if there is no time, the orders that may be it."""
    table = data.table
    if table.schema.time is not None:
        return [np.argsort(table.time(data.index), kind="stable")]
    dates = [i for i, kind in table.schema.kinds.items() if isinstance(kind, Date)][:_MOST_DATES]
    times = [data.index, *(table.values_of(i, data.index) for i in dates)]
    return [np.argsort(time, kind="stable") for time in times]


def _less_running_means(codes: NDArray[Any], values: Floats, order: NDArray[np.intp]) -> Floats:
    """Subtract from each value the mean of the rows of its level that come before it in order."""
    order = order[np.argsort(codes[order], kind="stable")]
    first = np.searchsorted(codes[order], codes[order])
    amounts = np.array([~np.isnan(values[order]), np.nan_to_num(values[order])])
    before = np.cumsum(amounts, axis=1) - amounts
    relative = np.empty(len(values))
    relative[order] = values[order] - _mean(*(before - before[:, first]))
    return relative


def _explained_pairs(
    codes: dict[int, NDArray[np.int32]], logged: Floats, schema: Schema
) -> list[tuple[int, int]]:
    """Return pairs of a category and a number whose variance it explains, by adjusted R²."""
    known = (~np.isnan(logged)).astype(np.float64)
    n_known = known.sum(axis=0)
    z = np.nan_to_num(logged)
    z = (z - z.sum(axis=0) / n_known.clip(min=1)) * known
    total = (z * z).sum(axis=0)
    found = []
    both = np.hstack([known, z])
    for column, levels in codes.items():
        rows = sparse.csc_array((np.ones(len(z)), levels + 1, np.arange(len(z) + 1)))
        count, sums = np.hsplit(rows @ both, 2)
        dof = n_known - np.count_nonzero(count, axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            within = 1 - (sums * sums / count.clip(min=1)).sum(axis=0) / total
            explained = 1 - within * (n_known - 1) / dof
        least = _EXPLAINED if len(count) > 1 + FEW_LEVELS else _EXPLAINED_BY_FEW
        # If the level fixes the number, nothing is left to be relative.
        useful = (explained > least) & (within > 1e-9) & (4 * dof > n_known)
        useful &= schema.sources[schema.measures] != column
        found += [(-explained[i], column, i) for i in np.flatnonzero(useful).tolist()]
    return [(column, number) for _, column, number in sorted(found)[:_MOST_TESTED]]
