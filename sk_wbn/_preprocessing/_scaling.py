"""Scale numbers robustly, and fill in those that are missing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

BLOCK_VALUES = 2**20
_QUANTILE_ROWS = 20_000
_CLIP = 3.0


def blocks(rows: NDArray[np.intp], width: int) -> list[NDArray[np.intp]]:
    """Split ``rows`` so that no block of this width takes much memory."""
    size = max(1, BLOCK_VALUES // max(1, width))
    return [rows[start : start + size] for start in range(0, len(rows), size)]


@dataclass
class Scaler:
    """Computes (x - center) * factor, bent smoothly into (-3, 3). Missing becomes zero."""

    center: NDArray[np.float64]
    factor: NDArray[np.float64]
    flagged: NDArray[np.intp]
    """The columns that were partly missing at fit, and so get an indicator."""

    @classmethod
    def fit_dense(
        cls, take: Callable[[NDArray[np.intp]], NDArray[Any]], rows: NDArray[np.intp], stream: bool
    ) -> "Scaler":
        """Center on the median and divide by the interquartile range, or half the range."""
        width = take(rows[:1]).shape[1]
        low, high = np.full((2, width), np.nan)
        has_missing = np.zeros(width, dtype=bool)
        for block in map(take, blocks(rows, width)):
            low = np.fmin(low, np.fmin.reduce(block))
            high = np.fmax(high, np.fmax.reduce(block))
            has_missing |= np.isnan(block).any(axis=0)

        size = min(len(rows), _QUANTILE_ROWS, max(1000, BLOCK_VALUES // max(1, width)))
        sample = np.sort(np.random.default_rng(0).choice(rows, size, replace=False))
        first, median, third = _quartiles(take(sample))
        center = np.nan_to_num(np.where(np.isnan(median), low, median))
        with np.errstate(over="ignore"):
            spread = np.where(third > first, third - first, high / 2 - low / 2)
        # A constant column is silenced: its weights in the network would be untrained.
        fallback = np.maximum(np.abs(center), 1.0) if stream else np.inf
        factor = 1 / np.where(spread > np.finfo(np.float64).tiny, spread, fallback)
        return cls(center, factor, np.flatnonzero(has_missing & ~np.isnan(low)))

    @classmethod
    def fit_sparse(cls, X: sparse.csr_array, rows: NDArray[np.intp], stream: bool) -> "Scaler":
        """Divide by the largest magnitude, which keeps zeros at zero."""
        largest = np.zeros(X.shape[1])
        for block in blocks(rows, X.nnz // X.shape[0]):
            part = X[block]
            np.fmax.at(largest, part.indices, np.abs(part.data, dtype=np.float64))
        usable = largest > np.finfo(np.float64).tiny
        factor = 1 / np.where(usable, largest, 1.0 if stream else np.inf)
        return cls(np.zeros_like(factor), factor, np.empty(0, dtype=np.intp))

    def scale(self, values: NDArray[Any], columns: Any = slice(None)) -> NDArray[Any]:
        """Scale ``values``, whose last axis holds ``columns``."""
        dtype = np.float32 if values.dtype == np.float32 else np.float64
        with np.errstate(over="ignore", invalid="ignore"):
            z = values - self.center[columns].astype(dtype)
            z *= self.factor[columns].astype(dtype)
        np.copyto(z, 0.0, where=np.isnan(z))
        np.minimum(np.maximum(z, -1e9, out=z), 1e9, out=z)
        damping = np.square(z)
        damping *= 1 / _CLIP**2
        damping += 1
        z /= np.sqrt(damping, out=damping)
        return z


def _quartiles(values: NDArray[Any]) -> NDArray[np.float64]:
    """Return each column's three quartiles, ignoring NaN; much faster than nanquantile."""
    ordered = np.sort(values, axis=0)
    last = np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)
    positions = np.rint(np.outer([0.25, 0.5, 0.75], last)).astype(np.intp)
    return np.take_along_axis(ordered, positions, axis=0).astype(np.float64)
