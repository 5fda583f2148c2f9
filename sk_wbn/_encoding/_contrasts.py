"""Further numbers that are made from two: differences, products and ratios.

Scaled apart, two dates, or a price and its estimate, give almost the same input, and a network is
slow to find what lies in the gap. Their difference, scaled and binned by itself, shows it.

A network also draws a curved border, such as that of torque times speed, only roughly from a few
rare rows. A product or a ratio is kept if it explains what an additive model leaves unexplained.
"""

from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression

from sk_wbn._data import Sample, bounded_sample
from sk_wbn._encoding._bins import Bins, count_bins, cut
from sk_wbn._encoding._scaling import Take
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._graph import Graph

_MOST, _MOST_PER_COLUMN = 16, 3
_MOST_DATES = 6
_MOST_COMPARED, _MOST_TESTED = 512, 128
_COMPARED_ROWS, _TESTED_ROWS = 500, 5000
_WIDEST = 512
_FEW_VALUES = 12
# A difference must spread less than this share of either column's spread.
_CLOSE = 0.7
# In standard deviations of the G statistic under chance.
_TELLING = 4.0

MINUS, TIMES, OVER = range(3)

_MOST_PRODUCTS, _MOST_FACTORS, _WIDEST_FOR_PRODUCTS = 4, 8, 128
_FEWEST_BINS = 6


@dataclass(frozen=True)
class Contrasts:
    """Further numbers, each the column ``left`` less the column ``right``, or times or over it."""

    left: NDArray[np.intp]
    right: NDArray[np.intp]
    operation: NDArray[np.intp] | int = MINUS

    @classmethod
    def fit(cls, take: Take, sample: Sample) -> "Contrasts | None":
        """Take the gaps between dates, and the other pairs that tell most of the class."""
        schema = sample.table.schema
        dates = [i for i, kind in schema.kinds.items() if kind.content == "date"][:_MOST_DATES]
        gaps = [(*pair, MINUS) for pair in combinations(schema.sources.searchsorted(dates), 2)]
        pairs = list(dict.fromkeys([*gaps, *cls._telling_pairs(take, sample)]))
        return cls(*np.array(pairs, dtype=np.intp).T) if pairs else None

    @property
    def signs(self) -> Floats:
        """Of shape (contrasts, 2): how each moves with its two columns, or NaN for either way."""
        is_gap = np.broadcast_to(self.operation == MINUS, len(self.left))
        return np.where(is_gap[:, None], [1.0, -1.0], np.nan)

    @staticmethod
    def _telling_pairs(take: Take, sample: Sample) -> list[tuple[int, int, int]]:
        n_bins, sample, rng = count_bins(sample), sample.distinct, np.random.default_rng(0)
        if n_bins < 2 or not 1 < take(sample.index[:1]).shape[1] <= _WIDEST:
            return []
        part = sample.subset(bounded_sample(sample.y, _TESTED_ROWS, rng))
        numbers = take(part.index).astype(np.float64)
        schema, is_measure = sample.table.schema, np.ones(numbers.shape[1])
        if len(schema.sources) == numbers.shape[1]:
            numbers[:, schema.is_phase] = 0
            is_measure *= [
                i != schema.time and schema.kind(i).content != "date" for i in schema.sources
            ]
        weight, strength = part.row_weights(np.ones(sample.n_classes)), {}
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for left, right in _close_pairs(numbers[rng.permutation(len(part))[:_COMPARED_ROWS]]):
                gap = numbers[:, left] - numbers[:, right]
                known = np.flatnonzero(np.isfinite(gap))
                if found := cut(gap[known], part.subset(known), weight[known], n_bins):
                    strength[left, right] = found.strength
            products = telling_products(numbers * is_measure, part, n_bins)

        chosen: list[tuple[int, int]] = []
        uses: Counter[int] = Counter()
        for pair in sorted(strength, key=strength.__getitem__, reverse=True):
            if strength[pair] > _TELLING and max(uses[i] for i in pair) < _MOST_PER_COLUMN:
                chosen.append(pair)
                uses.update(pair)
        products = [found for found in products if found[:2] not in chosen]
        return [*((*pair, MINUS) for pair in chosen[:_MOST]), *products]

    def append_to(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Map (rows, numbers) to (rows, numbers + contrasts)."""
        left, right = numbers[:, self.left], numbers[:, self.right]
        with np.errstate(all="ignore"):
            found = left - right
            if np.any(self.operation):
                found = np.choose(self.operation, [found, left * right, left / right])
        return np.hstack([numbers, found])

    def to_onnx(self, graph: Graph, numbers: str) -> str:
        """Add the nodes of `append_to`."""
        left, right = graph.columns(numbers, self.left), graph.columns(numbers, self.right)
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
    left, right = left[similar], right[similar]
    ratio = _spread(x[:, left] - x[:, right]) / np.minimum(spread[left], spread[right])
    closest = [i for i in np.argsort(ratio, kind="stable")[:_MOST_TESTED] if ratio[i] < _CLOSE]
    return [(int(varied[left[i]]), int(varied[right[i]])) for i in closest]


def _spread(x: NDArray[np.float64]) -> NDArray[np.float64]:
    ordered = np.sort(x, axis=0)
    return ordered[len(x) * 4 // 5] - ordered[len(x) // 5]


def telling_products(numbers: Floats, part: Sample, n_bins: int) -> list[tuple[int, int, int]]:
    """Return two columns of ``numbers`` (rows of ``part``, columns) and an operation, for each."""
    if n_bins < _FEWEST_BINS or numbers.shape[1] > _WIDEST_FOR_PRODUCTS:
        return []
    balanced = part.row_weights(np.ones(part.n_classes))
    # A missing or zero value would make a product look telling merely by being in either column.
    usable = np.isfinite(numbers) & (numbers > 0)
    x, positive = np.where(usable, numbers, 0), np.flatnonzero(usable.mean(axis=0) > 0.95).tolist()
    cuts = {i: c for i in positive if (c := cut(x[:, i], part, balanced, n_bins))}
    varied = (i for i in cuts if 2 * len(cuts[i].edges) > n_bins)
    columns = sorted(varied, key=lambda i: -cuts[i].strength)[:_MOST_FACTORS]
    if len(columns) < 2:
        return []

    design = Bins.between({i: cuts[i].edges for i in columns}).encode(x)
    weight = balanced * part.class_rows()[part.y] / np.bincount(part.y, balanced)[part.y]
    is_rare = part.y != part.class_rows().argmax()
    additive = LogisticRegression(solver="newton-cholesky", tol=1e-3).fit(design, is_rare, weight)
    risk = additive.predict_proba(design)[:, 1]
    residual, variance = weight * (is_rare - risk), weight**2 * risk * (1 - risk)

    found = []
    for left, right in combinations(sorted(columns), 2):
        for operation, combine in ((TIMES, np.multiply), (OVER, np.divide)):
            order = np.argsort(values := np.nan_to_num(combine(x[:, left], x[:, right])))
            total = np.cumsum(balanced[order])
            edges = values[order[total.searchsorted(total[-1] * np.arange(1, n_bins) / n_bins)]]
            bins = edges.searchsorted(values)
            sums, spread = np.bincount(bins, residual), np.bincount(bins, variance)
            freedom = (spread / (spread + 1)).sum()
            excess = ((sums**2 / (spread + 1)).sum() - freedom) / np.sqrt(2 * freedom)
            if excess > _TELLING:
                found.append((-excess, left, right, operation))
    return [candidate[1:] for candidate in sorted(found)[:_MOST_PRODUCTS]]
