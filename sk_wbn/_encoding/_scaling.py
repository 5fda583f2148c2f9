"""Scale numbers of any shape, and fill in those that are missing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, blocks
from sk_wbn._utils._graph import Graph

Take = Callable[[NDArray[np.intp]], NDArray[Any]]

_QUANTILE_ROWS = 20_000  # Budget.
_PARTS = 5  # Tuned: no single value counts for more than one part in this many.
_CLIP = 3.0  # Frozen: the bound of `smooth_clip`.
_FAR = 1e9  # Frozen: where z is clipped before that.

_TINY = np.finfo(np.float64).tiny  # Fact.


def quantile_rows(width: int) -> int:
    """Choose how many rows of this width to take quantiles from."""
    return min(_QUANTILE_ROWS, max(1000, BLOCK_VALUES // max(1, width)))


@dataclass(frozen=True)
class Scaler:
    """Computes z = (x - center) * factor."""

    center: Floats
    factor: Floats
    fill: Floats
    """The z of a missing value."""

    flagged: NDArray[np.intp]
    """The columns that were partly missing at fit, and so get an indicator."""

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
        with np.errstate(over="ignore", invalid="ignore"):
            median, center, spread = np.reshape([_locate(v) for v in ordered], (width, 3)).T
            center = np.nan_to_num(np.where(np.isnan(center), low, center))
            spread = np.where((spread > 0) & (spread < np.inf), spread, high / 2 - low / 2)
            # A constant column is silenced: its weights in the network would be untrained.
            fallback = np.where(stream | has_infinite, np.maximum(np.abs(center), 1.0), np.inf)
            factor = 1 / np.where(spread > _TINY, spread, fallback)
            fill = np.nan_to_num((median - center) * factor).clip(-_FAR, _FAR)
        return cls(center, factor, fill, np.flatnonzero(has_missing & ~np.isnan(low)))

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
            z = values - self.center[columns].astype(dtype)
            z *= self.factor[columns].astype(dtype)
        if (missing := np.isnan(z)).any():
            np.copyto(z, self.fill[columns], where=missing, casting="same_kind")
        return z.clip(-_FAR, _FAR, out=z)

    def to_onnx(self, graph: Graph, x: str) -> str:
        """Add the nodes of `standardize`."""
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
