"""Encode a table one block of rows at a time, so that no encoded copy of it need exist."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from sk_wbn._preprocessing._columns import read_columns
from sk_wbn._preprocessing._scaling import Scaler, blocks
from sk_wbn._preprocessing._schema import Reading, infer_reading

Matrix: TypeAlias = NDArray[Any] | sparse.csr_array
Index = NDArray[np.intp] | slice

_FLOAT32_MAX = float(np.finfo(np.float32).max)


@dataclass
class TableEncoder:
    """What ``fit`` learned of the columns."""

    n_columns: int
    readings: dict[int, Reading]
    """By column position, for each column that is not plain numbers."""

    scaler: Scaler | None
    """None takes finite numbers as they are."""

    sparse: bool
    """Whether the encoding is sparse. This follows the table seen at fit."""

    @classmethod
    def fit(
        cls, table: Any, rows: NDArray[np.intp], *, preprocess: bool, stream: bool = False
    ) -> "Rows":
        """Learn an encoder from these rows of ``table``, and return the table under it."""
        encoder = cls(table.shape[1], {}, None, sparse.issparse(table))
        if preprocess and not _is_numeric(table):
            readings = (infer_reading(column, rows, stream) for column in read_columns(table))
            encoder.readings = {i: r for i, r in enumerate(readings) if r.kind != "number"}
        encoded = Rows(encoder, table)
        if preprocess and encoder.sparse:
            encoder.scaler = Scaler.fit_sparse(table, rows, stream)
        elif preprocess:
            with np.errstate(invalid="ignore"):  # Infinities are reported just below.
                encoder.scaler = Scaler.fit_dense(encoded.quantities, rows, stream)
        encoded.check(rows)
        return encoded

    @property
    def width(self) -> int:
        """The number of inputs that the network gets."""
        if self.scaler is None:
            return self.n_columns
        n_levels = sum(len(reading.levels) for reading in self.readings.values())
        return max(1, len(self.scaler.center) + len(self.scaler.flagged) + n_levels)

    @property
    def one_hot_spans(self) -> list[slice]:
        """Where each categorical column's levels lie among the inputs: after all the numbers."""
        sizes = [len(reading.levels) for reading in self.readings.values() if reading.levels]
        edges = accumulate(sizes, initial=self.width - sum(sizes))
        return [slice(start, stop) for start, stop in pairwise(edges)]


def _is_numeric(table: Any) -> bool:
    return sparse.issparse(table) or (isinstance(table, np.ndarray) and table.dtype.kind in "biuf")


class Rows:
    """A table under an encoder. Numeric input is held as it is, never copied."""

    def __init__(self, encoder: TableEncoder, table: Any) -> None:
        self.encoder = encoder
        self._n_rows: int = table.shape[0]
        self._matrix: Matrix | None = None
        self._vectors: list[NDArray[Any]] = []
        self._codes: list[NDArray[np.int16]] = []
        self._names: Any = range(encoder.n_columns)
        if _is_numeric(table) and not encoder.readings:
            self._matrix = table
            return
        self._names = []
        for position, column in enumerate(read_columns(table)):
            reading = encoder.readings.get(position, Reading("number"))
            if reading.levels:
                self._codes.append(column.codes(reading.levels))
            vectors = reading.quantities(column)
            self._vectors += vectors
            self._names += [column.name] * len(vectors)

    def __len__(self) -> int:
        return self._n_rows

    @property
    def values_per_row(self) -> int:
        """About how many numbers one encoded row takes."""
        if self.encoder.sparse and isinstance(self._matrix, sparse.csr_array):
            return 1 + 2 * self._matrix.nnz // self._n_rows
        return self.encoder.width

    def quantities(self, index: Index) -> Any:
        """Return the numeric part of these rows as floats, unscaled."""
        if self._matrix is not None:
            block = self._matrix[index]
            return block if block.dtype in (np.float32, np.float64) else block.astype(np.float64)
        if not self._vectors:
            return np.empty((self._n_rows, 0))[index]
        return np.stack([vector[index] for vector in self._vectors], axis=1, dtype=np.float64)

    def check(self, rows: NDArray[np.intp]) -> None:
        """Raise now whatever `encode` would raise for these rows."""
        for block in blocks(rows, self.values_per_row):
            self._check_values(self.quantities(block))

    def encode(self, index: Index, dtype: DTypeLike = np.float32) -> Matrix:
        """Return these rows as the network takes them, in memory of their own."""
        block, scaler = self.quantities(index), self.encoder.scaler
        self._check_values(block)
        if self.encoder.sparse:
            block = sparse.csr_array(block, copy=True)
            if scaler is not None:
                block.sum_duplicates()
                block.data = scaler.scale(block.data, block.indices)
            return block.astype(dtype, copy=False)
        if not isinstance(block, np.ndarray):
            block = block.toarray()
        if scaler is None:
            return np.array(block, dtype=dtype, order="C")

        scaled = scaler.scale(block)
        if scaled.shape[1] == self.encoder.width:
            return np.ascontiguousarray(scaled, dtype=dtype)
        encoded = np.zeros((len(block), self.encoder.width), dtype=dtype)
        numbers = np.hstack([scaled, np.isnan(block[:, scaler.flagged])])
        encoded[:, : numbers.shape[1]] = numbers
        for codes, span in zip(self._codes, self.encoder.one_hot_spans, strict=True):
            chosen = codes[index]
            known = np.flatnonzero(chosen >= 0)
            encoded[:, span][known, chosen[known]] = 1
        return encoded

    def _check_values(self, block: Any) -> None:
        values = block if isinstance(block, np.ndarray) else block.data
        as_is = self.encoder.scaler is None
        invalid = ~(np.abs(values) <= _FLOAT32_MAX) if as_is else np.isinf(values)
        if not invalid.any():
            return
        first = tuple(np.argwhere(invalid)[0])
        name = self._names[first[1] if values.ndim == 2 else block.indices[first]]
        if np.isinf(values[first]):
            fault = "infinity. Replace it with a finite value, or with NaN if preprocess=True"
        elif np.isnan(values[first]):
            fault = "NaN. Impute it, or set preprocess=True"
        else:
            fault = f"{values[first]:g}, too large for float32. Scale it, or set preprocess=True"
        raise ValueError(f"Column {name!r} of X contains {fault}.")
