"""A whole table, read column by column as its schema says."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._columns._category import Category
from sk_wbn._columns._cells import Column, read_columns
from sk_wbn._columns._inference import infer_kind
from sk_wbn._columns._kind import Ignored, Kind, far_more
from sk_wbn._columns._numbers import Number

Matrix: TypeAlias = NDArray[Any] | sparse.csr_array
Index = NDArray[np.intp] | slice

BLOCK_VALUES = 2**20
_NUMBER = Number()
_FEWEST_ROWS = 20
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Split the rows so that no block of this width takes much memory."""
    size = max(1, BLOCK_VALUES // max(1, width))
    return (slice(start, start + size) for start in range(0, n_rows, size))


@dataclass(frozen=True)
class Schema:
    """How each column is read."""

    n_columns: int
    kinds: dict[int, Kind]
    """By position, for each column that is not plain numbers."""

    missing: NDArray[np.float64] | None = None
    """Each column's share of missing cells at fit, where that is known."""

    def kind(self, position: int) -> Kind:
        """Return how this column is read."""
        return self.kinds.get(position, _NUMBER)

    @property
    def sources(self) -> NDArray[np.intp]:
        """The column that each of a table's numbers comes from."""
        repeats = np.ones(self.n_columns, dtype=np.intp)
        repeats[list(self.kinds)] = [kind.n_numbers for kind in self.kinds.values()]
        return np.repeat(np.arange(self.n_columns), repeats)

    @property
    def categories(self) -> dict[int, Category]:
        """The categorical columns, by position."""
        return {i: kind for i, kind in self.kinds.items() if isinstance(kind, Category)}


class Table:
    """A result of `as_table`, as numbers and category codes. A numeric matrix is never copied."""

    def __init__(self, X: Any, schema: Schema, columns: dict[int, Column] | None = None) -> None:
        """Read ``X``, of which some ``columns`` may have been taken out already."""
        self.schema = schema
        self.n_rows: int = X.shape[0]
        self.codes: dict[int, NDArray[np.int32]] = {}
        self.notes: list[tuple[Any, str]] = []
        """What the user should hear, each with the name of its column."""

        set_aside = all(isinstance(kind, Category | Ignored) for kind in schema.kinds.values())
        whole = _is_numeric(X) and set_aside
        self._matrix: Matrix | None = X if whole else None
        self._vectors: list[NDArray[Any]] = []
        self.names: Any = []
        """The name of the column behind each of the `numbers`."""

        columns = columns or {}
        positions = sorted(schema.kinds) if whole else range(schema.n_columns)
        unread = {i: isinstance(schema.kind(i), Category) for i in positions if i not in columns}
        others = read_columns(X, unread)
        for position in positions:
            kind, column = schema.kind(position), columns.get(position) or next(others)
            if isinstance(kind, Category):
                self.codes[position] = kind.codes(column)
            vectors = kind.numbers(column)
            if schema.missing is not None and not isinstance(kind, Ignored):
                _note_emptiness(column, vectors, schema.missing[position])
            for vector in vectors:
                self._vectors.append(vector)
                self.names.append(column.name)
            self.notes += [(column.name, note) for note in column.notes]
        if whole:
            self.names = range(schema.n_columns)
            if schema.kinds:
                self.names = np.delete(self.names, list(schema.kinds)).tolist()

    @classmethod
    def infer(
        cls, X: Any, rows: NDArray[np.intp], declared: Collection[int] = (), *, stream: bool = False
    ) -> "Table":
        """Read ``X`` as its ``rows`` suggest, and the ``declared`` columns as categories."""
        positions = sorted(declared) if _is_numeric(X) else range(X.shape[1])
        found = read_columns(X, {i: i in declared for i in positions})
        columns = dict(zip(positions, found, strict=True))
        kinds = {
            i: infer_kind(column, rows, stream=stream, declared=i in declared)
            for i, column in columns.items()
        }
        schema = Schema(X.shape[1], {i: kind for i, kind in kinds.items() if kind != _NUMBER})
        table = cls(X, schema, columns)
        table.schema = replace(schema, missing=table._missing_shares(rows, columns))
        return table

    @classmethod
    def extend(
        cls, X: Any, rows: NDArray[np.intp], schema: Schema, growing: Collection[int]
    ) -> "Table":
        """Read ``X`` by ``schema``, with the new levels of the ``growing`` columns added."""
        columns = dict(zip(growing, read_columns(X, dict.fromkeys(growing, True)), strict=True))
        grown = {i: schema.categories[i].extended(column, rows) for i, column in columns.items()}
        return cls(X, replace(schema, kinds=schema.kinds | grown), columns)

    @property
    def n_numbers(self) -> int:
        """The width of `numbers`."""
        return len(self.names)

    @property
    def is_sparse(self) -> bool:
        """Whether `numbers` are sparse."""
        return sparse.issparse(self._matrix)

    @property
    def values_per_row(self) -> int:
        """About how much room a row of `numbers` takes."""
        if isinstance(self._matrix, sparse.csr_array):
            return 1 + 2 * self._matrix.nnz // self.n_rows
        return self.n_numbers

    def numbers(self, index: Index, *, finite: bool = False) -> Any:
        """Return these rows' numbers as floats. Unless they must be ``finite``, NaN is missing."""
        if self._matrix is not None:
            block = self._matrix[index]
            if self.schema.kinds:
                block = block[:, self.names]
            if block.dtype not in (np.float32, np.float64):
                block = block.astype(np.float64)
        elif self._vectors:
            block = np.array([vector[index] for vector in self._vectors], dtype=np.float64).T
        else:
            return np.empty((self.n_rows, 0))[index]
        if finite:
            self._check(block)
        return block

    def _missing_shares(self, rows: NDArray[np.intp], columns: dict[int, Column]) -> NDArray[Any]:
        by_number, counts = np.zeros(self.n_numbers), np.zeros(self.schema.n_columns)
        for part in blocks(len(rows), self.values_per_row):
            block = self.numbers(rows[part])
            if sparse.issparse(block):
                np.add.at(by_number, block.indices[np.isnan(block.data)], 1)
            elif (missing := np.isnan(block)).any():
                by_number += missing.sum(axis=0)
        counts[self.schema.sources] = by_number
        for position, kind in self.schema.kinds.items():
            if not kind.n_numbers:
                counts[position] = columns[position].absent()[rows].sum()
        return counts / len(rows)

    def _check(self, block: Any) -> None:
        values = block if isinstance(block, np.ndarray) else block.data
        invalid = ~(np.abs(values) <= _FLOAT32_MAX)
        if not invalid.any():
            return
        first = tuple(np.argwhere(invalid)[0])
        name = self.names[first[1] if values.ndim == 2 else block.indices[first]]
        if np.isinf(values[first]):
            fault = "infinity. Replace it with a finite value, or set preprocess=True"
        elif np.isnan(values[first]):
            fault = "NaN. Impute it, or set preprocess=True"
        else:
            fault = f"{values[first]:g}, too large for float32. Scale it, or set preprocess=True"
        raise ValueError(f"Column {name!r} of X contains {fault}.")


def _note_emptiness(column: Column, vectors: list[NDArray[Any]], usual: float) -> None:
    """Note a column that has lost most of the values that it used to have."""
    n_rows = len(column.values if column.codes is None else column.codes)
    if n_rows < _FEWEST_ROWS or column.notes:
        return
    count = int(np.count_nonzero(np.isnan(vectors[0]) if vectors else column.absent()))
    if 2 * count > n_rows * (1 + usual) and far_more(count, n_rows, usual):
        column.notes.append(
            f"it is missing in {count:,} of {n_rows:,} rows, against {usual:.0%} at fit. Check "
            "how it was read."
        )


def _is_numeric(X: Any) -> bool:
    return sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "biuf")
