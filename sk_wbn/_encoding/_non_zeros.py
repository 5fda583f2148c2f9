"""The block that target-encodes the rarely filled columns of a wide sparse matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csr_array

from sk_wbn._columns import Schema, Table
from sk_wbn._data import LabelledData
from sk_wbn._encoding._block import GraphTable, Naming, Origins
from sk_wbn._encoding._one_hot import FEWEST_LEVEL_ROWS
from sk_wbn._encoding._target import Entries, TargetEncoding, log_frequency
from sk_wbn._utils._arrays import Floats, Index, blocks
from sk_wbn._utils._graph import FLOAT, Graph

_MOST_KEPT = 256  # Budget: the fullest columns, which are read as plain numbers.
_SHARE_OF_KEPT = 0.005  # Tuned: they must be non-zero in this share of the rows.
_LARGEST_MULTIPLE = 3.0  # Frozen: a value counts for at most this many usual ones.
_LARGEST_LOG_ODDS = 2.0  # Frozen: where a key's log-odds ratio is clipped, before its exponential.


@dataclass(frozen=True, kw_only=True)
class SparseTargetEncoding(TargetEncoding):
    """A row has a key for each of its non-zero numbers, by the column and the sign."""

    sums_columns = True

    factor: Floats
    """By column, what turns a usual magnitude into one. Zero leaves the column out."""

    @property
    def n_sources(self) -> int:
        return 1

    @property
    def n_by_member(self) -> int:
        return 3 * self.n_groups

    @property
    def n_numbers(self) -> int:
        return len(self.factor)

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.full(self.width, -1))

    def input_names(self, naming: Naming) -> list[str]:
        labels = naming.outputs(self.n_groups)
        sums = ("log_odds", "odds", "top_odds")  # See `_three_ways`.
        return [
            "non_zeros_log_count",
            *(f"non_zeros_{s}_{label}" for s in sums for label in labels),
        ]

    def by_column(self, shares: Floats, table: Table, index: Index, of_pair: float) -> Floats:
        """Pass each input's share on to the numbers that it sums."""
        entries = self._entries(0, table, index)
        keys, amounts = entries
        terms = self._terms(keys).astype(np.float64)
        rows = entries.rows
        sums = amounts @ terms
        per_unit = np.divide(shares, sums, out=np.zeros_like(sums), where=sums != 0)
        values = (per_unit[rows] * terms).sum(axis=1) * amounts.data
        columns = table.schema.sources[keys.clip(min=0) // 2]
        return coo_array((values, (rows, columns)), (len(sums), table.schema.n_columns)).toarray()

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        x = graph("Mul", table.numbers, self.factor)
        x = graph("Cast", graph("Where", graph("IsNaN", x), 0.0, x), to=FLOAT)
        bounds = np.float32(0), np.float32(_LARGEST_MULTIPLE)
        amounts = graph.beside([graph("Clip", x, *bounds), graph("Clip", graph("Neg", x), *bounds)])
        keys = 2 * np.arange(len(self.factor))
        terms = self._terms(np.append(keys, keys + 1))
        total = graph("MatMul", amounts, np.ones((len(terms), 1), "f4"))
        frequency = graph("MatMul", amounts, terms[:, :1])
        frequency = graph("Div", frequency, graph("Add", total, np.float32(1)))
        odds = graph("Asinh", graph("MatMul", amounts, terms[:, 1:] / 4))
        return graph.beside([frequency, graph("Mul", odds, np.float32(2))])

    def _terms(self, keys: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return (keys, width): what each key adds to the sums behind the inputs."""
        count, ratio = self._totals[0]
        levels = self.tallies[0].find(keys)
        return np.c_[log_frequency(count[levels]), _three_ways(ratio[levels])]

    def _keys_per_row(self, table: Table) -> int:
        return table.values_per_row

    def _entries(self, source: int, table: Table, index: Index) -> Entries:
        x = csr_array(table.numbers(index), copy=True)
        x.sum_duplicates()
        with np.errstate(over="ignore", invalid="ignore"):
            amount = np.nan_to_num(np.abs(x.data) * self.factor[x.indices])
        keys = np.where(amount > 0, 2 * x.indices.astype(np.int64) + (x.data < 0), -1)
        layout = amount.clip(max=_LARGEST_MULTIPLE), np.arange(len(keys)), x.indptr
        return Entries(keys, csr_array(layout, (x.shape[0], len(keys)), dtype=np.float32))

    def _frequency_input(self, source: int, count: NDArray[Any], entries: Entries) -> NDArray[Any]:
        return entries.amounts @ log_frequency(count) / (1 + entries.amounts.sum(axis=1))

    def _odds_inputs(self, ratio: NDArray[np.float32], entries: Entries) -> NDArray[np.float32]:
        return np.arcsinh(entries.amounts @ _three_ways(ratio) / 4) * 2


def split_sparse(data: LabelledData, stream: bool) -> tuple[NDArray[np.intp], SparseTargetEncoding]:
    """Return a sparse matrix's fullest and constrained columns, and the block for the others."""
    width = data.table.n_numbers
    schema = data.table.schema
    count, total = np.zeros((2, width))
    for rows in blocks(len(data), data.table.values_per_row):
        x = data.table.numbers(data.index[rows])
        magnitude = np.nan_to_num(np.abs(x.data), posinf=1)
        count += np.bincount(x.indices, magnitude > 0, width)
        total += np.bincount(x.indices, magnitude, width)
    fullest = np.argsort(-count, kind="stable")[:_MOST_KEPT]
    fullest = fullest[count[fullest] >= max(FEWEST_LEVEL_ROWS, _SHARE_OF_KEPT * len(data))]
    kept = np.union1d(fullest, schema.sources.searchsorted(list(schema.medians)))
    unseen = np.full(width, float(stream))
    factor = np.divide(count, total, out=unseen, where=total > np.finfo(np.float64).tiny)
    factor[kept] = 0
    return kept, SparseTargetEncoding(factor=factor, class_total=np.zeros(data.n_classes))


def _three_ways(ratio: NDArray[np.float32]) -> NDArray[np.float32]:
    """Map log-odds ratios (keys, groups) to the terms of three sums over a row's keys.

    They add up as in naive Bayes, as in a linear model's first step, and so that the keys with
    the highest odds outweigh all others.
    """
    gain = np.expm1(ratio.clip(max=_LARGEST_LOG_ODDS))
    return np.hstack([ratio, gain, gain * gain * gain / 8])
