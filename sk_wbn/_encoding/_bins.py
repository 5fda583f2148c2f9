"""Piecewise-linear bins, with which a network can place a sharp threshold.

The encoding is that of Gorishniy, Rubachev and Babenko (2022).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.special import chdtrc, xlogy

from sk_wbn._data import LabelledData, undersample
from sk_wbn._encoding._scaling import Take, quantile_rows
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._graph import Graph

_MOST_PER_COLUMN = 12  # Tuned.
_MOST_IN_ALL = 512  # Budget.
_UNTESTED_BINS = 128  # Tuned: with more in all, only significant columns are binned.
_RARE_ROWS_PER_BIN = 20  # Tuned.
_TAIL = 0.005  # Tuned: the share of the weight beyond each outer edge.
_SIGNIFICANCE = 1e-3  # Tuned: of a column's G-test.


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
