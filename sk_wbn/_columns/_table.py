"""A whole table, read column by column as its schema says."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._columns._category import Category, Codes
from sk_wbn._columns._cells import Column, read_columns
from sk_wbn._columns._containers import Records
from sk_wbn._columns._inference import infer_kind
from sk_wbn._columns._kind import Ignored, Kind, far_more
from sk_wbn._columns._numbers import Number
from sk_wbn._columns._text import Text, Texts
from sk_wbn._columns._vectors import Vector, distances
from sk_wbn._utils._arrays import Index, Matrix, blocks, dense

_NUMBER = Number()

_FEWEST_JUDGED_ROWS = 20  # Tuned: a smaller batch draws no warning of missing values.

_FLOAT32_MAX = float(np.finfo(np.float32).max)  # Fact.


@dataclass(frozen=True)
class Schema:
    """How each column is read."""

    n_columns: int
    kinds: dict[int, Kind]
    """By position, for each column that is not plain numbers."""

    missing: NDArray[np.float64] | None = None
    """Each column's share of missing cells at fit, where that is known."""

    codes: dict[int, Codes] = field(default_factory=dict)
    """By position, the columns of numbers that have levels too."""

    time: int | None = None
    """The column that says when a row happened."""

    signs: dict[int, int] = field(default_factory=dict)
    medians: dict[int, float] = field(default_factory=dict)
    """By position, the columns in ``monotonic_cst``. One that is ignored has no median."""

    trend: bool = False
    """Whether the networks may learn a trend over the time."""

    def kind(self, position: int) -> Kind:
        """Return how this column is read."""
        return self.kinds.get(position, _NUMBER)

    @cached_property
    def sources(self) -> NDArray[np.intp]:
        """The column that each of a table's numbers comes from."""
        repeats = np.ones(self.n_columns, dtype=np.intp)
        repeats[list(self.kinds)] = [kind.n_numbers for kind in self.kinds.values()]
        return np.repeat(np.arange(self.n_columns), repeats)

    @cached_property
    def is_phase(self) -> NDArray[np.bool_]:
        """Whether each of a table's numbers is a date's place in a cycle, and not a value."""
        return np.diff(self.sources, prepend=-1) == 0

    @cached_property
    def measures(self) -> NDArray[np.intp]:
        """Which of a table's numbers are the columns' own values, other than the time."""
        return np.flatnonzero(~self.is_phase & (self.sources != self.time))

    @cached_property
    def categories(self) -> dict[int, Category | Codes]:
        """The columns that have levels, in order of position."""
        named = {i: k for i, k in self.kinds.items() if isinstance(k, Category) and k.levels}
        return {i: named.get(i) or self.codes[i] for i in sorted({*named, *self.codes})}

    @property
    def texts(self) -> list[int]:
        """The columns that are read as words."""
        return [i for i, kind in self.kinds.items() if isinstance(kind, Text)]

    @cached_property
    def vectors(self) -> dict[int, Vector]:
        """The columns that hold vectors."""
        return {i: kind for i, kind in self.kinds.items() if isinstance(kind, Vector)}

    @property
    def cells_per_row(self) -> int:
        """The number of columns, with each number of a vector as one."""
        return self.n_columns + sum(kind.length - 1 for kind in self.vectors.values())


class Table:
    """A result of `as_table`, as numbers, codes, text and vectors. A matrix is never copied."""

    def __init__(self, X: Any, schema: Schema, columns: dict[int, Column] | None = None) -> None:
        """Read ``X``, of which some ``columns`` may have been taken out already."""
        self.schema = schema
        self.n_rows: int = X.shape[0]
        self.codes: dict[int, NDArray[np.int32]] = {}
        self.texts: dict[int, Texts] = {}
        self.vectors: dict[int, NDArray[np.float32]] = {}
        """By column, the `Vector.components`."""

        self.notes: list[tuple[Any, str]] = list(X.notes) if isinstance(X, Records) else []
        """What the user should hear, each with the name of its column."""

        set_aside = all(isinstance(kind, Category | Ignored) for kind in schema.kinds.values())
        whole = _is_numeric(X) and set_aside
        self._matrix: Matrix | None = X if whole else None
        self._numbers: list[NDArray[Any]] = []
        self.names: Any = []
        """The name of the column behind each of the `numbers`."""

        self._column_names: dict[int, Any] = {}
        if not self.n_rows:  # There is nothing to read, and its dtypes may be anything.
            self._matrix = None
            return
        columns = columns or {}
        positions = sorted(schema.kinds) if whole else range(schema.n_columns)
        unread = {i: isinstance(schema.kind(i), Category) for i in positions if i not in columns}
        ignored = [i for i, kind in schema.kinds.items() if isinstance(kind, Ignored)]
        others = read_columns(X, unread, {*schema.vectors, *ignored})
        for position in positions:
            kind = schema.kind(position)
            column = columns.get(position) or next(others)
            self._column_names[position] = column.name
            if isinstance(kind, Category) and kind.levels:
                self.codes[position] = kind.codes(column)
            if isinstance(kind, Text):
                self.texts[position] = kind.texts(column)
            numbers = kind.numbers(column)
            measured = numbers
            if isinstance(kind, Vector):
                self.vectors[position] = kind.components(column)
                measured = [distances(self.vectors[position])]
            if schema.missing is not None and not isinstance(kind, Ignored):
                _note_emptiness(column, measured, schema.missing[position])
            self._numbers += numbers
            self.names += [column.name] * len(numbers)
            self.notes += [(column.name, note) for note in column.notes]
        if whole:
            self.names = range(schema.n_columns)
            if schema.kinds:
                self.names = np.delete(self.names, list(schema.kinds)).tolist()
        for position, codes in schema.codes.items():
            self.codes[position] = codes.codes(self.values_of(position))

    @classmethod
    def infer(
        cls,
        X: Any,
        rows: NDArray[np.intp],
        categories: Collection[int] = (),
        texts: Collection[int] = (),
        *,
        stream: bool = False,
        typical: NDArray[np.intp] | None = None,
    ) -> "Table":
        """Read ``X`` as its ``rows`` suggest, but for the declared ``categories`` and ``texts``.

        What to expect of new rows is taken from the ``typical`` ones, which by default are all.
        """
        typical = rows if typical is None else typical
        declared = {*categories, *texts}
        positions = sorted(declared) if _is_numeric(X) else range(X.shape[1])
        found = read_columns(X, {i: i in declared for i in positions}, {*positions} - declared)
        columns = dict(zip(positions, found, strict=True))
        kinds = {
            i: Text.of(column, rows, keep_levels=i in categories)
            if i in texts
            else infer_kind(column, rows, typical, stream=stream, declared=i in declared)
            for i, column in columns.items()
        }
        schema = Schema(X.shape[1], {i: kind for i, kind in kinds.items() if kind != _NUMBER})
        table = cls(X, schema, columns)
        table.schema = replace(schema, missing=table._missing_shares(typical, columns))
        return table

    @classmethod
    def extend(cls, X: Any, rows: NDArray[np.intp], schema: Schema) -> "Table":
        """Read ``X`` by ``schema``, with the new levels of ``rows`` added."""
        kinds = {i: kind for i, kind in schema.categories.items() if isinstance(kind, Category)}
        columns = dict(zip(kinds, read_columns(X, dict.fromkeys(kinds, True)), strict=True))
        grown = {i: kinds[i].extended(column, rows) for i, column in columns.items()}
        table = cls(X, replace(schema, kinds=schema.kinds | grown), columns)
        return table.with_codes(schema.codes, rows)

    def with_codes(self, known: dict[int, Codes], rows: NDArray[np.intp]) -> "Table":
        """Read these columns of numbers as levels too: the ``known`` and those of ``rows``."""
        table = copy.copy(self)
        grown = {}
        table.codes = dict(self.codes)
        for position, codes in known.items():
            values = self.values_of(position)
            grown[position] = codes.extended(values[rows])
            table.codes[position] = grown[position].codes(values)
        table.schema = replace(self.schema, codes=self.schema.codes | grown)
        return table

    def at_medians(self, columns: list[int]) -> "Table":
        """Return a copy in which every row has the median in these constrained columns."""
        table = copy.copy(self)
        medians = self.schema.medians
        if (X := self._matrix) is not None:
            X = X.astype(np.float32 if X.dtype == np.float32 else np.float64)
            changed: Any = X if isinstance(X, np.ndarray) else X.tolil()
            changed[:, columns] = [medians[column] for column in columns]
            table._matrix = X if isinstance(X, np.ndarray) else changed.tocsr()
        else:  # A date's phases get it too. They have no effect, unless they are missing.
            table._numbers = [
                np.broadcast_to(medians[column], self.n_rows) if column in columns else vector
                for column, vector in zip(self.schema.sources, self._numbers, strict=False)
            ]
        return table

    def column_name(self, position: int) -> Any:
        """Return the name by which the user knows a column."""
        return self._column_names.get(position, position)

    @property
    def identities(self) -> list[NDArray[np.int32]]:
        """What tells rows apart beside their `numbers`: a code for each other column."""
        named = {i: codes for i, codes in self.codes.items() if i not in self.schema.codes}
        named |= {i: texts.checksums for i, texts in self.texts.items()}
        # Vectors that differ all but surely do so in their first component.
        named |= {i: vectors[:, 0].view(np.int32) for i, vectors in self.vectors.items()}
        return list(named.values())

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
        elif self._numbers:
            block = np.array([vector[index] for vector in self._numbers], dtype=np.float64).T
        else:
            return np.empty((self.n_rows, 0))[index]
        if finite:
            self._check(block)
        return block

    def some_numbers(self, index: Index, positions: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return only these columns of `numbers`, as a dense copy."""
        if self._matrix is None and len(positions):
            return np.array([self._numbers[i][index] for i in positions], dtype=np.float64).T
        rows = np.arange(*index.indices(self.n_rows)) if isinstance(index, slice) else index
        if isinstance(self._matrix, np.ndarray):
            return self._matrix[np.ix_(rows, self.schema.sources[positions])].astype(np.float64)
        found = np.empty((len(rows), len(positions)))
        for part in blocks(len(rows) if len(positions) else 0, self.values_per_row):
            found[part] = dense(self.numbers(rows[part])[:, positions])
        return found

    def values_of(self, position: int, index: Index = slice(None)) -> NDArray[np.float64]:
        """Return a column that is read as numbers, dates or durations."""
        return self.some_numbers(index, self.schema.sources.searchsorted([position]))[:, 0]

    def time(self, index: Index) -> NDArray[np.float64]:
        """Return when these rows happened."""
        assert self.schema.time is not None
        return self.values_of(self.schema.time, index)

    def _missing_shares(self, rows: NDArray[np.intp], columns: dict[int, Column]) -> NDArray[Any]:
        by_number = np.zeros(self.n_numbers)
        counts = np.zeros(self.schema.n_columns)
        for part in blocks(len(rows), self.values_per_row):
            block = self.numbers(rows[part])
            if sparse.issparse(block):
                np.add.at(by_number, block.indices[np.isnan(block.data)], 1)
            elif (missing := np.isnan(block)).any():
                by_number += missing.sum(axis=0)
        counts[self.schema.sources] = by_number
        for position, kind in self.schema.kinds.items():
            if position in self.vectors:
                counts[position] = np.isnan(distances(self.vectors[position]))[rows].sum()
            elif not kind.n_numbers:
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


def _note_emptiness(column: Column, numbers: list[NDArray[Any]], usual: float) -> None:
    """Note a column that has lost most of the values that it used to have."""
    n_rows = len(column.values if column.codes is None else column.codes)
    if n_rows < _FEWEST_JUDGED_ROWS or column.notes:
        return
    count = int(np.count_nonzero(np.isnan(numbers[0]) if numbers else column.absent()))
    if 2 * count > n_rows * (1 + usual) and far_more(count, n_rows, usual):
        column.notes.append(
            f"it is missing in {count:,} of {n_rows:,} rows, against {usual:.0%} at fit. Check "
            "how it was read or made."
        )


def _is_numeric(X: Any) -> bool:
    return sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "biuf")
