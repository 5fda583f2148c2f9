"""Scale numbers of any shape, fill in those that are missing, and cut them into bins.

The encoding is that of Gorishniy, Rubachev and Babenko (2022).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse
from scipy.special import chdtrc, xlogy

from sk_wbn._rows import LabelledData, undersample
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, blocks
from sk_wbn._utils._graph import Graph

Take = Callable[[NDArray[np.intp]], NDArray[Any]]

_QUANTILE_ROWS = 20_000  # Budget.
_PARTS = 5  # Tuned: no single value counts for more than one part in this many.
_LONG_TAIL = 3.0  # Tuned: a right tail this many times as long as the left one is compressed.
_CLIP = 3.0  # Frozen: the bound of `smooth_clip`.
_FAR = 1e9  # Frozen: where z is clipped before that.

_TINY = np.finfo(np.float64).tiny  # Fact.

_MOST_PER_COLUMN = 12  # Tuned.
_MOST_IN_ALL = 512  # Budget.
_UNTESTED_BINS = 128  # Tuned: with more in all, only significant columns are binned.
_RARE_ROWS_PER_BIN = 20  # Tuned.
_TAIL = 0.005  # Tuned: the share of the weight beyond each outer edge.
_SIGNIFICANCE = 1e-3  # Tuned: of a column's G-test.


def quantile_rows(width: int) -> int:
    """Choose how many rows of this width to take quantiles from."""
    return min(_QUANTILE_ROWS, max(1000, BLOCK_VALUES // max(1, width)))


@dataclass(frozen=True)
class Scaler:
    """Computes z = (x - center) * factor, after taking the logarithm of long-tailed amounts."""

    center: Floats
    factor: Floats
    fill: Floats
    """The z of a missing value."""

    flagged: NDArray[np.intp]
    """The columns that were partly missing at fit, and so get an indicator."""

    unit: Floats | None = None
    """Where it is positive, x stands for log(1 + x / unit)."""

    @classmethod
    def fit_dense(cls, take: Take, rows: NDArray[np.intp], stream: bool) -> "Scaler":
        """Learn from the numbers (rows, columns) that ``take`` returns."""
        width = take(rows[:1]).shape[1]
        low, high = np.full((2, width), np.nan)
        has_missing, has_infinite = np.zeros((2, width), dtype=bool)
        for part in blocks(len(rows), width):
            block = take(rows[part])
            if not np.isfinite(block).all():
                has_missing |= np.isnan(block).any(axis=0)
                has_infinite |= np.isinf(block).any(axis=0)
                block = _finite(block)
            low = np.fmin(low, np.fmin.reduce(block))
            high = np.fmax(high, np.fmax.reduce(block))

        size = min(len(rows), quantile_rows(width))
        sample = take(np.sort(np.random.default_rng(0).choice(rows, size, replace=False)))
        ordered = np.sort(np.ascontiguousarray(_finite(sample).T))
        unit = np.array([_unit_of_logarithm(values) for values in ordered]) * (low >= 0)
        low, high, ordered = (_compressed(x.T, unit).T for x in (low, high, ordered))
        with np.errstate(over="ignore", invalid="ignore"):
            median, center, spread = np.reshape([_locate(v) for v in ordered], (width, 3)).T
            center = np.nan_to_num(np.where(np.isnan(center), low, center))
            spread = np.where((spread > 0) & (spread < np.inf), spread, high / 2 - low / 2)
            # A constant column is silenced: its weights in the network would be untrained.
            fallback = np.where(stream | has_infinite, np.maximum(np.abs(center), 1.0), np.inf)
            factor = 1 / np.where(spread > _TINY, spread, fallback)
            fill = np.nan_to_num((median - center) * factor).clip(-_FAR, _FAR)
        flagged = np.flatnonzero(has_missing & ~np.isnan(low))
        return cls(center, factor, fill, flagged, unit if unit.any() else None)

    @classmethod
    def fit_sparse(cls, X: sparse.csr_array) -> "Scaler":
        """Divide by the largest magnitude, which keeps zeros at zero."""
        zeros, largest = np.zeros((2, X.shape[1]))
        np.fmax.at(largest, X.indices, np.abs(_finite(X.data)))
        factor = 1 / np.where(largest > _TINY, largest, np.inf)
        return cls(zeros, factor, zeros, np.empty(0, dtype=np.intp))

    def without(self, numbers: list[int], kept: NDArray[np.intp] | None) -> "Scaler":
        """Silence these of a table's numbers, of which this scales all or the ``kept`` ones."""
        used = np.ones(len(self.factor))
        used[numbers if kept is None else np.flatnonzero(np.isin(kept, numbers))] = 0
        return replace(self, factor=self.factor * used, fill=self.fill * used)

    def standardize(self, values: NDArray[Any], columns: Any = slice(None)) -> NDArray[Any]:
        """Return the finite z of ``values``, whose last axis holds ``columns``."""
        dtype = np.float32 if values.dtype == np.float32 else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            values = values if self.unit is None else _compressed(values, self.unit)
            z = values - self.center[columns].astype(dtype)
            z *= self.factor[columns].astype(dtype)
        if (missing := np.isnan(z)).any():
            np.copyto(z, self.fill[columns], where=missing, casting="same_kind")
        return z.clip(-_FAR, _FAR, out=z)

    def to_onnx(self, graph: Graph, x: str) -> str:
        """Add the nodes of `standardize`."""
        if self.unit is not None:
            ratio = graph("Div", graph("Where", graph("Less", x, 0.0), 0.0, x), self.unit)
            x = graph("Where", self.unit == 0, x, graph("Log", graph("Add", ratio, 1.0)))
        z = graph("Mul", graph("Sub", x, self.center), self.factor)
        return graph("Clip", graph("Where", graph("IsNaN", z), self.fill, z), -_FAR, _FAR)


def smooth_clip(z: NDArray[Any]) -> NDArray[Any]:
    """Bend ``z`` smoothly into (-3, 3), as RealMLP does (Holzmüller and others, 2024)."""
    damping = np.square(z)
    damping *= 1 / _CLIP**2
    damping += 1
    return np.divide(z, np.sqrt(damping, out=damping), out=damping)


def smooth_clip_in_onnx(graph: Graph, z: str) -> str:
    """Add the nodes of `smooth_clip`, for doubles."""
    damping = graph("Add", graph("Mul", graph("Mul", z, z), 1 / _CLIP**2), 1.0)
    return graph("Div", z, graph("Sqrt", damping))


def _unit_of_logarithm(ordered: NDArray[Any]) -> float:
    """Return a small one of these sorted amounts, or 0 if they have no long tail.

    Scaled by their bulk, all that lie in the tail would be clipped to almost the same input.
    """
    positive = ordered[ordered > 0]
    if not len(positive):
        return 0.0
    small, median, large = positive[len(positive) * np.array([5, 50, 95]) // 100].tolist()
    return small if large - median > _LONG_TAIL * (median - small) else 0.0


def _compressed(values: NDArray[Any], unit: Floats) -> NDArray[Any]:
    """Take the logarithm of those columns of ``values``, its last axis, that have a ``unit``."""
    values = values.astype(np.result_type(values, np.float32), order="K")
    with np.errstate(over="ignore"):
        values[..., unit > 0] = np.log(1 + values[..., unit > 0].clip(min=0) / unit[unit > 0])
    return values


def _finite(values: NDArray[Any]) -> NDArray[Any]:
    """Hide infinite values, which do not count for the scale and end up at its extremes."""
    return np.where(np.isinf(values), np.nan, values)


def _locate(ordered: NDArray[Any]) -> tuple[float, float, float]:
    """Return the median of sorted values, their centre, and twice their usual distance from it.

    On smooth data the last two are about the median and the interquartile range. But a value
    that fills many rows, such as zero or a code like -999, is given a bounded weight.
    """
    ordered = ordered[: np.searchsorted(ordered, np.nan)].astype(np.float64)
    if not len(ordered):
        return np.nan, np.nan, np.nan
    median = ordered[len(ordered) // 2]
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    if len(starts) < 3:
        return median, median, ordered[-1] - ordered[0]
    values = ordered[starts]
    weight = _bounded(np.diff(starts, append=len(ordered)))
    middle = _middle(weight)
    distance = np.abs(values - values[middle])
    weight = weight * (np.arange(len(weight)) != middle)
    order = np.argsort(distance, kind="stable")
    return median, values[middle], 2 * distance[order[_middle(weight[order])]]


def _bounded(counts: NDArray[np.intp]) -> Floats:
    """Lower the largest counts until none is more than one part of the lowered total."""
    if len(counts) <= _PARTS:
        return np.ones(len(counts))
    if counts.max() * _PARTS <= counts.sum():
        return counts.astype(np.float64)
    largest = np.sort(counts)[::-1][: _PARTS - 1]
    caps = (counts.sum() - np.cumsum(largest)) / np.arange(_PARTS - 1, 0, -1)
    return np.minimum(counts, caps.min())


def _middle(weight: Floats) -> int:
    cumulative = np.cumsum(weight)
    return int(np.searchsorted(cumulative, cumulative[-1] / 2))


@dataclass(frozen=True)
class Bins:
    """Inputs that each rise from -1/2 to 1/2 as one column's z crosses one bin."""

    column: NDArray[np.intp]
    middle: Floats
    slope: Floats

    @classmethod
    def between(cls, edges: dict[int, Floats]) -> "Bins":
        """Make the bins between these increasing edges, given by column."""
        low = np.concatenate([[], *(e[:-1] for e in edges.values())])
        high = np.concatenate([[], *(e[1:] for e in edges.values())])
        column = np.array([i for i, e in edges.items() for _ in e[1:]], dtype=np.intp)
        return cls(column, (low + high) / 2, 1 / (high - low))

    @classmethod
    def fit(cls, take: Take, data: LabelledData, width: int) -> "Bins":
        """Bin the ``width`` columns of z, from ``take``. Of many, bin those that tell of the class.

        The edges are quantiles under equal classes, so they crowd where the rare rows are.
        """
        n_bins = count_bins(data)
        data = data.distinct
        if n_bins < 2:
            return cls.between({})
        part = data.subset(undersample(data.y, quantile_rows(width), np.random.default_rng(0)))
        weight = part.row_weights(np.ones(data.n_classes))
        columns = enumerate(np.ascontiguousarray(take(part.index).T, dtype=np.float32))
        cuts = {i: found for i, z in columns if (found := cut(z, part, weight, n_bins))}
        if len(cuts) * n_bins > _UNTESTED_BINS:
            significant = [i for i in cuts if cuts[i].p_value < _SIGNIFICANCE]
            significant.sort(key=lambda i: cuts[i].p_value)
            cuts = {i: cuts[i] for i in sorted(significant[: _MOST_IN_ALL // n_bins])}
        return cls.between({i: found.edges for i, found in cuts.items()})

    def __len__(self) -> int:
        return len(self.column)

    def encode(self, z: NDArray[Any], dtype: DTypeLike = np.float64) -> NDArray[Any]:
        """Map z (rows, columns) to (rows, bins). A narrow bin needs all the precision of z."""
        ramps = np.empty((len(self), len(z)), dtype)
        rise = z.T.take(self.column, axis=0), self.middle.astype(z.dtype)[:, None]
        np.subtract(*rise, out=ramps, casting="same_kind")
        with np.errstate(over="ignore"):
            ramps *= self.slope.clip(max=np.finfo(np.float32).max).astype(dtype)[:, None]
        return ramps.clip(-0.5, 0.5, out=ramps).T

    def to_onnx(self, graph: Graph, z: str) -> str:
        """Add the nodes of `encode`."""
        rise = graph("Mul", graph("Sub", graph.columns(z, self.column), self.middle), self.slope)
        return graph("Clip", rise, -0.5, 0.5)


class Cut(NamedTuple):
    """A column's edges, and a G-test that its bins and the class are independent."""

    edges: Floats
    statistic: float
    dof: int

    @property
    def p_value(self) -> float:
        """The p-value."""
        return float(chdtrc(self.dof, self.statistic))

    @property
    def z_score(self) -> float:
        """How many standard deviations the statistic lies above what chance gives."""
        return (self.statistic - self.dof) / max(1, 2 * self.dof) ** 0.5


def count_bins(data: LabelledData) -> int:
    """Choose how many bins a column may have."""
    return min(_MOST_PER_COLUMN, data.n_rare // _RARE_ROWS_PER_BIN)


def cut(column: NDArray[Any], data: LabelledData, weight: Floats, n_bins: int) -> Cut | None:
    """Cut a column of ``data`` at its weighted quantiles, if it has more than two values."""
    values, inverse = np.unique(column, return_inverse=True)
    if len(values) <= 2:
        return None
    cuts = edges_among(np.bincount(inverse, weight), n_bins)
    bin_of_value = np.searchsorted(cuts, np.arange(len(values)))
    return Cut(values[cuts].astype(np.float64), *_g_test(bin_of_value[inverse], data))


def edges_among(weight: NDArray[Any], n_bins: int) -> NDArray[np.intp]:
    """Choose edges among sorted distinct values of these weights: all of them, if they are few."""
    if len(weight) <= n_bins + 1:
        return np.arange(len(weight))
    cumulative = np.cumsum(np.minimum(weight, weight.sum() / n_bins))
    shares = np.linspace(0, 1, n_bins + 1).clip(_TAIL, 1 - _TAIL)
    return np.unique(np.searchsorted(cumulative, shares * cumulative[-1]))


def _g_test(bin_of_row: NDArray[np.intp], data: LabelledData) -> tuple[float, int]:
    shape = bin_of_row.max() + 1, data.n_classes
    found = np.bincount(bin_of_row * shape[1] + data.y, minlength=np.prod(shape)).reshape(shape)
    found = found[found.any(axis=1)][:, found.any(axis=0)]
    expected = np.outer(found.sum(axis=1), found.sum(axis=0)) / found.sum()
    dof = (found.shape[0] - 1) * (found.shape[1] - 1)
    return float(2 * xlogy(found, found / expected).sum()), dof
