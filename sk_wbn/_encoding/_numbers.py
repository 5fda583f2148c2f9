"""The blocks for numbers: scaled, with contrasts, indicators and bins, or else left raw.

Scaled apart, two dates, or a price and its estimate, give almost the same input, and a network is
slow to find what lies in the gap. Their difference, scaled and binned by itself, shows it.

A network also draws a curved border, such as that of torque times speed, only roughly from a few
rare rows. A product or a ratio is kept if it explains what an additive model leaves unexplained.
"""

from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array
from sklearn.linear_model import LogisticRegression

from sk_wbn._encoding._block import EITHER_WAY, STAYS, Block, GraphTable, Naming, Origins, beside
from sk_wbn._encoding._scaling import (
    Bins,
    Scaler,
    Take,
    count_bins,
    cut,
    smooth_clip,
    smooth_clip_in_onnx,
)
from sk_wbn._rows import LabelledData, undersample, unlearnable
from sk_wbn._table import Schema, Table
from sk_wbn._utils._arrays import Floats, Index, Matrix, blocks, dense
from sk_wbn._utils._graph import FLOAT, Graph

MINUS = 0  # Frozen: the operations, as they are stored.
TIMES = 1  # Frozen.
OVER = 2  # Frozen.
_MOST_DIFFERENCES = 16  # Tuned.
_MOST_PER_COLUMN = 3  # Tuned: the differences that one column is in.
_MOST_DATES = 6  # Budget: the dates whose gaps are all taken.
_MOST_COMPARED = 512  # Budget: the pairs whose spread is measured.
_COMPARED_ROWS = 500  # Budget.
_MOST_TESTED = 128  # Budget: the pairs that are tested against the label.
_TESTED_ROWS = 5000  # Budget.
_WIDEST = 512  # Budget: a table of more numbers is not searched.
_FEW_VALUES = 12  # Tuned: a column of fewer values is in no difference.
_CLOSE = 0.7  # Tuned: a difference must spread less than this share of either column's spread.
_LEAST_Z_SCORE = 4.0  # Tuned: of a candidate's test statistic.
_MOST_PRODUCTS = 4  # Tuned.
_MOST_FACTORS = 8  # Budget: the columns that are tried in products.
_WIDEST_FOR_PRODUCTS = 128  # Budget.
_FEWEST_BINS = 6  # Tuned: a table with too few rare rows for these gets no products.


@dataclass(frozen=True)
class Contrasts:
    """Further numbers, each the column ``left`` less the column ``right``, or times or over it."""

    left: NDArray[np.intp]
    right: NDArray[np.intp]
    operation: NDArray[np.intp] | int = MINUS

    @classmethod
    def fit(cls, take: Take, data: LabelledData) -> "Contrasts | None":
        """Take the gaps between dates, and the other pairs that tell most of the class."""
        schema = data.table.schema
        dates = [i for i, kind in schema.kinds.items() if kind.content == "date"][:_MOST_DATES]
        gaps = [(*pair, MINUS) for pair in combinations(schema.sources.searchsorted(dates), 2)]
        pairs = list(dict.fromkeys([*gaps, *cls._informative_pairs(take, data)]))
        return cls(*np.array(pairs, dtype=np.intp).T) if pairs else None

    @property
    def signs(self) -> Floats:
        """Of shape (contrasts, 2): how each moves with its two columns, or NaN for either way."""
        is_gap = np.broadcast_to(self.operation == MINUS, len(self.left))
        return np.where(is_gap[:, None], [1.0, -1.0], np.nan)

    @staticmethod
    def _informative_pairs(take: Take, data: LabelledData) -> list[tuple[int, int, int]]:
        n_bins = count_bins(data)
        data = data.distinct
        rng = np.random.default_rng(0)
        if n_bins < 2 or not 1 < take(data.index[:1]).shape[1] <= _WIDEST:
            return []
        part = data.subset(undersample(data.y, _TESTED_ROWS, rng))
        numbers = take(part.index).astype(np.float64)
        schema = data.table.schema
        is_measure = np.ones(numbers.shape[1])
        if len(schema.sources) == numbers.shape[1]:
            numbers[:, schema.is_phase] = 0
            is_measure *= [
                i != schema.named_time and schema.kind(i).content != "date" for i in schema.sources
            ]
        weight = part.row_weights(np.ones(data.n_classes))
        z_score = {}
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for left, right in _close_pairs(numbers[rng.permutation(len(part))[:_COMPARED_ROWS]]):
                gap = numbers[:, left] - numbers[:, right]
                known = np.flatnonzero(np.isfinite(gap))
                if found := cut(gap[known], part.subset(known), weight[known], n_bins):
                    z_score[left, right] = found.z_score
            products = informative_products(numbers * is_measure, part, n_bins)

        chosen: list[tuple[int, int]] = []
        uses: Counter[int] = Counter()
        for pair in sorted(z_score, key=z_score.__getitem__, reverse=True):
            if z_score[pair] > _LEAST_Z_SCORE and max(uses[i] for i in pair) < _MOST_PER_COLUMN:
                chosen.append(pair)
                uses.update(pair)
        products = [found for found in products if found[:2] not in chosen]
        return [*((*pair, MINUS) for pair in chosen[:_MOST_DIFFERENCES]), *products]

    def names(self, numbers: list[str]) -> list[str]:
        """Name each contrast, given the names of the numbers."""
        words = {MINUS: "minus", TIMES: "times", OVER: "over"}
        triples = np.broadcast(self.left, self.operation, self.right)
        return [f"{numbers[a]}_{words[operation]}_{numbers[b]}" for a, operation, b in triples]

    def append_to(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Map (rows, numbers) to (rows, numbers + contrasts)."""
        left = numbers[:, self.left]
        right = numbers[:, self.right]
        with np.errstate(all="ignore"):
            found = left - right
            if np.any(self.operation):
                found = np.choose(self.operation, [found, left * right, left / right])
        return np.hstack([numbers, found])

    def to_onnx(self, graph: Graph, numbers: str) -> str:
        """Add the nodes of `append_to`."""
        left = graph.columns(numbers, self.left)
        right = graph.columns(numbers, self.right)
        found = graph("Sub", left, right)
        if np.any(self.operation):
            results = [found, graph("Mul", left, right), graph("Div", left, right)]
            chosen = self.operation * len(self.left) + np.arange(len(self.left))
            found = graph.columns(graph.beside(results), chosen)
        return graph.beside([numbers, found])


def _close_pairs(numbers: NDArray[np.float64]) -> list[tuple[int, int]]:
    """Return pairs of columns, the closest first. Correlation narrows the search."""
    ordered = np.sort(np.where(np.isfinite(numbers), numbers, np.nan), axis=0)
    varied = np.flatnonzero((np.diff(ordered, axis=0) > 0).sum(axis=0) >= _FEW_VALUES)
    median = ordered[(~np.isnan(ordered)).sum(axis=0)[varied] // 2, varied]
    x = np.where(np.isfinite(numbers[:, varied]), numbers[:, varied], median)
    spread = _spread(x)
    z = np.nan_to_num(np.tanh((x - median) / spread))
    z /= np.sqrt((z * z).sum(axis=0))
    left, right = np.triu_indices(len(varied), 1)
    similar = np.argsort(-(z.T @ z)[left, right], kind="stable")[:_MOST_COMPARED]
    left = left[similar]
    right = right[similar]
    ratio = _spread(x[:, left] - x[:, right]) / np.minimum(spread[left], spread[right])
    closest = [i for i in np.argsort(ratio, kind="stable")[:_MOST_TESTED] if ratio[i] < _CLOSE]
    return [(int(varied[left[i]]), int(varied[right[i]])) for i in closest]


def _spread(x: NDArray[np.float64]) -> NDArray[np.float64]:
    ordered = np.sort(x, axis=0)
    return ordered[len(x) * 4 // 5] - ordered[len(x) // 5]


def informative_products(
    numbers: Floats, part: LabelledData, n_bins: int
) -> list[tuple[int, int, int]]:
    """Return two columns of ``numbers`` (rows of ``part``, columns) and an operation, for each."""
    if n_bins < _FEWEST_BINS or numbers.shape[1] > _WIDEST_FOR_PRODUCTS:
        return []
    balanced = part.row_weights(np.ones(part.n_classes))
    # A missing or zero value would make a product look useful merely by being in either column.
    usable = np.isfinite(numbers) & (numbers > 0)
    x = np.where(usable, numbers, 0)
    positive = np.flatnonzero(usable.mean(axis=0) > 0.95).tolist()
    cuts = {i: c for i in positive if (c := cut(x[:, i], part, balanced, n_bins))}
    varied = (i for i in cuts if 2 * len(cuts[i].edges) > n_bins)
    columns = sorted(varied, key=lambda i: -cuts[i].z_score)[:_MOST_FACTORS]
    if len(columns) < 2:
        return []

    design = Bins.between({i: cuts[i].edges for i in columns}).encode(x)
    weight = balanced * part.class_rows()[part.y] / np.bincount(part.y, balanced)[part.y]
    is_rare = part.y != part.class_rows().argmax()
    additive = LogisticRegression(solver="newton-cholesky", tol=1e-3).fit(design, is_rare, weight)
    risk = additive.predict_proba(design)[:, 1]
    residual = weight * (is_rare - risk)
    variance = weight**2 * risk * (1 - risk)

    found = []
    for left, right in combinations(sorted(columns), 2):
        for operation, combine in ((TIMES, np.multiply), (OVER, np.divide)):
            values = np.nan_to_num(combine(x[:, left], x[:, right]))
            order = np.argsort(values)
            total = np.cumsum(balanced[order])
            edges = values[order[total.searchsorted(total[-1] * np.arange(1, n_bins) / n_bins)]]
            bins = edges.searchsorted(values)
            sums = np.bincount(bins, residual)
            spread = np.bincount(bins, variance)
            dof = (spread / (spread + 1)).sum()
            excess = ((sums**2 / (spread + 1)).sum() - dof) / np.sqrt(2 * dof)
            if excess > _LEAST_Z_SCORE:
                found.append((-excess, left, right, operation))
    return [candidate[1:] for candidate in sorted(found)[:_MOST_PRODUCTS]]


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
