"""A whole table, read column by column as its schema says, and the report of that reading."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._table._frames import Column, is_frame, read_columns
from sk_wbn._table._inference import (
    BY_DTYPE,
    DECLARED,
    EXACT,
    declared_kind,
    infer_kind,
    is_large,
    loses_digits,
)
from sk_wbn._table._kind import Ignored, Kind, far_more
from sk_wbn._table._levels import HIDDEN, Category, Codes, Text, Texts
from sk_wbn._table._quantities import Number
from sk_wbn._table._vectors import Vector, distances
from sk_wbn._utils._arrays import Index, Matrix, Rows, blocks, dense
from sk_wbn._utils._display import Tabular, shortened, warn

# What the user should hear, each with the name of its column.
Notes = list[tuple[Any, str]]

_NUMBER = Number()

_FEWEST_JUDGED_ROWS = 20  # Tuned: a smaller batch draws no warning of missing values.

_FLOAT32_MAX = float(np.finfo(np.float32).max)  # Fact.

_MOST_NOTES = 20  # Budget: the lines of one warning.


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

    time_is_guessed: bool = False
    """Whether the rows are only sorted by it. It then shapes the folds, and nothing else."""

    reasons: dict[int, str] | None = None
    """By position, why a column is read as it is, unless by its dtype. Old formats: None."""

    lenient: bool = False
    """See `Column.lenient`."""

    def kind(self, position: int) -> Kind:
        """Return how this column is read."""
        return self.kinds.get(position, _NUMBER)

    def deployed(self) -> "Schema":
        """Leave out the text that only one row has had."""
        kinds = {i: kind.deployed() for i, kind in self.kinds.items() if isinstance(kind, Category)}
        return replace(self, kinds=self.kinds | kinds)

    @property
    def named_time(self) -> int | None:
        """The time, if the user has named it. Its trend is then not learned."""
        return None if self.time_is_guessed else self.time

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
        """Which of a table's numbers are the columns' own values, other than a named time."""
        return np.flatnonzero(~self.is_phase & (self.sources != self.named_time))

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


class Table:
    """A result of `as_table`, as numbers, codes, text and vectors. A matrix is never copied."""

    def __init__(self, X: Any, schema: Schema, columns: dict[int, Column] | None = None) -> None:
        """Read ``X``. For training, some ``columns`` have been taken out already."""
        self.schema = schema
        self._is_training = columns is not None
        self.n_rows: int = X.shape[0]
        self.codes: dict[int, NDArray[np.int32]] = {}
        self.texts: dict[int, Texts] = {}
        self.vectors: dict[int, NDArray[np.float32]] = {}
        """By column, the `Vector.components`."""

        self.notes: Notes = []
        """What the user should hear of how the cells were read."""

        self.column_names: Sequence[Any] = X.columns if is_frame(X) else range(schema.n_columns)
        self._absent: dict[int, NDArray[np.bool_]] = {}
        self._numbers: list[NDArray[Any]] = []
        set_aside = all(isinstance(kind, Category | Ignored) for kind in schema.kinds.values())
        # Without rows there is nothing to read, and the dtypes may be anything.
        self._matrix: Matrix | None = X if _is_numeric(X) and set_aside and self.n_rows else None
        positions = range(schema.n_columns) if self._matrix is None else sorted(schema.kinds)
        kinds = {
            i: schema.kind(i)
            for i in positions
            if schema.kind(i).content != "ignored" and self.n_rows
        }
        columns = columns or {}
        unread = {i: isinstance(kind, Category) for i, kind in kinds.items() if i not in columns}
        others = read_columns(X, unread, schema.vectors)
        for position, kind in kinds.items():
            self._read(position, kind, columns.get(position) or next(others))
        for position, codes in schema.codes.items() if self.n_rows else ():
            self.codes[position] = codes.codes(self.values_of(position))

    def _read(self, position: int, kind: Kind, column: Column) -> None:
        column.lenient = self.schema.lenient
        numbers = kind.numbers(column)
        self._numbers += numbers
        if isinstance(kind, Category) and kind.levels:
            self.codes[position] = kind.codes(column, training=self._is_training)
        if isinstance(kind, Text):
            self.texts[position] = kind.texts(column)
        if isinstance(kind, Vector):
            self.vectors[position] = kind.components(column)
            numbers = [distances(self.vectors[position])]
        self._absent[position] = np.isnan(numbers[0]) if numbers else column.absent()
        self.notes += [(column.name, note) for note in column.notes]

    @classmethod
    def infer(
        cls,
        X: Any,
        rows: Rows,
        types: Mapping[int, str] = MappingProxyType({}),
        *,
        stream: bool = False,
        typical: Rows | None = None,
    ) -> "Table":
        """Read ``X`` as its ``rows`` suggest, but for the columns whose ``types`` are declared.

        What to expect of new rows is taken from the ``typical`` ones, which by default are all.
        """
        typical = rows if typical is None else typical
        positions: Iterable[int] = range(X.shape[1])
        if _is_numeric(X):  # Most of its columns need no look, and it may be very wide.
            large: Any = (
                [] if sparse.issparse(X) else np.flatnonzero(is_large(X[rows[:64]]).any(axis=0))
            )
            positions = sorted({*types, *map(int, large)})
        as_levels = {
            i: "category" in types.get(i, "") or types.get(i) == "text"
            for i in positions
            if types.get(i) != "ignore"
        }
        may_be_vectors = {i for i in as_levels if types.get(i, "vector") == "vector"}
        columns = dict(zip(as_levels, read_columns(X, as_levels, may_be_vectors), strict=True))
        found: dict[int, tuple[Kind, str]] = dict.fromkeys(types, (Ignored(), DECLARED))
        for i, column in columns.items():
            name = types.get(i)
            if (
                name in (None, "code")
                and column.content == "number"
                and (np.abs(column.values) > EXACT).any()
            ):
                exact = next(read_columns(X, {i: True}))
                if loses_digits(exact, rows):
                    columns[i] = exact
                    found[i] = (
                        declared_kind("category", exact, rows, typical),
                        "its integers are too long for numbers",
                    )
                    continue
            found[i] = (
                (declared_kind(name, column, rows, typical), DECLARED)
                if name
                else infer_kind(column, rows, typical, stream=stream)
            )
        kinds = {i: kind for i, (kind, _) in sorted(found.items()) if kind != _NUMBER}
        reasons = {i: reason for i, (_, reason) in found.items() if reason != BY_DTYPE}
        table = cls(X, Schema(X.shape[1], kinds, reasons=reasons), columns)
        codes = {
            i: Codes.blank(table.values_of(i, rows))
            for i, name in types.items()
            if name == "code" and table.schema.kind(i).content == "number"
        }
        return table.with_codes(codes, rows).with_schema(missing=table._missing_shares(typical))

    @classmethod
    def extend(cls, X: Any, rows: Rows, schema: Schema, *, stream: bool) -> "Table":
        """Read ``X`` by ``schema``, with the new levels of ``rows`` added."""
        kinds = {i: kind for i, kind in schema.categories.items() if isinstance(kind, Category)}
        columns = dict(zip(kinds, read_columns(X, dict.fromkeys(kinds, True)), strict=True))
        grown = {i: kinds[i].extended(column, rows, stream=stream) for i, column in columns.items()}
        table = cls(X, replace(schema, kinds=schema.kinds | grown), columns)
        return table.with_codes(schema.codes, rows)

    def with_schema(self, **changes: Any) -> "Table":
        """Return the same cells, under a schema with these fields changed."""
        table = copy.copy(self)
        table.schema = replace(self.schema, **changes)
        return table

    def with_codes(self, known: dict[int, Codes], rows: Rows) -> "Table":
        """Read these columns of numbers as levels too: the ``known`` and those of ``rows``."""
        grown = {i: codes.extended(self.values_of(i, rows)) for i, codes in known.items()}
        table = self.with_schema(codes=self.schema.codes | grown)
        table.codes = self.codes | {i: codes.codes(self.values_of(i)) for i, codes in grown.items()}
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

    def note_emptiness(self) -> Notes:
        """Name the columns that have lost most of the values that they had at fit."""
        notes = []
        noted = {name for name, _ in self.notes}
        for position, absent in self._absent.items() if self.n_rows >= _FEWEST_JUDGED_ROWS else ():
            count = int(np.count_nonzero(absent))
            usual = 1.0 if self.schema.missing is None else self.schema.missing[position]
            is_lost = 2 * count > self.n_rows * (1 + usual) and far_more(count, self.n_rows, usual)
            if is_lost and (name := self.column_names[position]) not in noted:
                share = f"{count:,} of {self.n_rows:,} rows, against {usual:.0%} at fit"
                notes.append((name, f"it is missing in {share}. Check how it was read or made."))
        return notes

    def name_of_number(self, number: int) -> Any:
        """Return the name of the column behind one of the `numbers`."""
        return self.column_names[self.schema.sources[number]]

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
        return len(self.schema.sources)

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
                block = block[:, self.schema.sources]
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

    def _missing_shares(self, rows: Rows) -> NDArray[np.float64]:
        """Return each column's share of missing cells. An ignored one is not read, and has NaN."""
        counts = np.full(self.schema.n_columns, np.nan)
        counts[self.schema.sources] = 0
        for part in blocks(0 if self._matrix is None else len(rows), self.values_per_row):
            if sparse.issparse(block := self.numbers(rows[part])):
                np.add.at(counts, self.schema.sources[block.indices[np.isnan(block.data)]], 1)
            else:
                counts[self.schema.sources] += np.isnan(block).sum(axis=0)
        counts[list(self._absent)] = [absent[rows].sum() for absent in self._absent.values()]
        return counts / len(rows)

    def _check(self, block: Any) -> None:
        values = block if isinstance(block, np.ndarray) else block.data
        invalid = ~(np.abs(values) <= _FLOAT32_MAX)
        if not invalid.any():
            return
        first = tuple(np.argwhere(invalid)[0])
        name = self.name_of_number(first[1] if values.ndim == 2 else block.indices[first])
        if np.isinf(values[first]):
            fault = "infinity. Replace it with a finite value, or set preprocess=True"
        elif np.isnan(values[first]):
            fault = "NaN. Impute it, or set preprocess=True"
        else:
            fault = f"{values[first]:g}, too large for float32. Scale it, or set preprocess=True"
        raise ValueError(f"Column {name!r} of X contains {fault}.")


def _is_numeric(X: Any) -> bool:
    return sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "biuf")


class ColumnWarning(UserWarning):
    """A column was partly lost, gives the label away, or is not as it was in training.

    One call gives one such warning, which names each column and the remedy.
    """


def warn_of(notes: Iterable[tuple[Any, str]]) -> None:
    """Gather notes, each with the name of its column, into one warning."""
    names: dict[str, list[str]] = {}
    for name, note in dict.fromkeys(notes):
        names.setdefault(shortened(note), []).append(repr(name))
    lines = [
        f"Column {group[0]}: {note}"
        if len(group) == 1
        else f"Columns {', '.join(_at_most(group))}, each: {note}"
        for note, group in names.items()
    ]
    if lines:
        warn("\n".join(_at_most(lines)), ColumnWarning)


def _at_most(items: list[str]) -> list[str]:
    n_more = len(items) - _MOST_NOTES
    return [*items[:_MOST_NOTES], f"and {n_more:,} more"] if n_more > 0 else items


class ColumnReport(Tabular):
    """How each column was read. Print it, call ``to_frame``, or index it by a column's name.

    A column's entry is a dict. ``kind`` is number, date, duration, category, text, vector or
    ignored, and ``reason`` says why. ``format`` tells how a number or a date was parsed, and marks
    codes and the time. ``levels`` lists a category's levels, the most frequent first. A number has
    them if it is also read as a code, and text if its values repeat. ``missing`` is the share of
    missing cells in the fit or a stream's first chunk. A `TableEncoder` adds ``outputs``, the names
    of those that are made from the column.

    Attributes
    ----------
    types : dict
        Each column's type. As ``column_types``, it makes the next fit read the columns alike.
    """

    def __init__(
        self, schema: Schema, names: Sequence[Any] | None, outputs: list[list[str]] | None = None
    ) -> None:
        self._entries: dict[Any, dict[str, Any]] = {}
        self.types: dict[Any, str] = {}
        for position, name in enumerate(names or range(schema.n_columns)):
            kind = schema.kind(position)
            category = schema.categories.get(position)
            also = ["also a code"] * (position in schema.codes)
            also += ["the time_feature"] * (position == schema.time)
            missing = np.nan if schema.missing is None else float(schema.missing[position])
            self.types[name] = "code" if position in schema.codes else kind.type
            self._entries[name] = {
                "kind": kind.content,
                "reason": "" if schema.reasons is None else schema.reasons.get(position, BY_DTYPE),
                "format": ", ".join(filter(None, [kind.format, *also])),
                "levels": [k for k in category.levels if k != HIDDEN] if category else None,
                "missing": None if np.isnan(missing) else missing,
                **({"outputs": outputs[position]} if outputs else {}),
            }

    def __getitem__(self, name: Any) -> dict[str, Any]:
        return self._entries[name]

    def __iter__(self) -> Any:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def _records(self) -> list[dict[str, Any]]:
        return [{"column": name, **entry} for name, entry in self._entries.items()]

    def _cell(self, key: str, value: Any) -> str:
        if value is None:
            return ""
        if key in ("levels", "outputs"):
            shown = ", ".join(map(repr, value[:3]))
            more = "..." if len(value) > 3 or len(shown) > 40 else ""
            return f"{len(value):,}: {shown[:40]}{more}"
        return f"{value:.1%}" if key == "missing" else str(value)
