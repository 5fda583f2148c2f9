"""Take what users pass as X apart: sort its container, and read out each column's cells.

No column's name is ever read as a pattern.
"""

import datetime as dt
import math
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache, cached_property
from itertools import chain
from numbers import Real
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

from sk_wbn._table._spellings import (
    DAY,
    EPOCH,
    LONGEST_VALUE,
    OFFSET,
    YEAR,
    is_marker,
    since_epoch,
    tidy,
)
from sk_wbn._utils._display import shortened

_WIDEST_FIXED = 64  # Budget: text up to this long stays in NumPy's fixed-width type.

Content = Literal["number", "date", "duration", "text", "category", "vector"]
Reader = Callable[[str], Sequence[float]]

NUMBERS = (Real, Decimal, np.bool_)
_HUGE = (nw.Int128, nw.UInt128)

_CELLWISE_ROWS = 8  # Tuned: up to this many rows, reading cell by cell is the quicker way.
_STRAY = 0.01  # Tuned: the share of cells that may be in another format by mistake.
_TEXT_BLOCK = 2**16  # Budget: the cells that become Python strings at once.

_SECOND = np.timedelta64(1, "s")


@dataclass
class Records:
    """A list of dicts, as a frame. A key that a row lacks is a missing value."""

    rows: Sequence[Mapping[Any, Any]]
    columns: list[Any]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.rows), len(self.columns)

    def to_native(self) -> Any:
        """Return the user's own object."""
        return self.rows

    def aligned(self, names: list[str]) -> "Records":
        """Return the rows with the columns that fit saw, in its order, whatever their own is."""
        keys = {str(key): key for key in self.columns}
        if unknown := sorted(keys.keys() - set(names)):
            raise ValueError(f"X has the keys {unknown}, unseen at fit. The columns are {names}.")
        return Records(self.rows, [keys.get(name, name) for name in names])

    def filled(self) -> list[dict[Any, Any]]:
        """Return rows that each have just the `columns`, so that any few make the same table."""
        return [{key: row.get(key) for key in self.columns} for row in self.rows]


def as_table(X: Any, *, may_be_empty: bool = False) -> Any:
    """Return ``X`` in one of the forms, copying only if it must."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind == "f":
        return X
    if isinstance(X, Mapping) and not sparse.issparse(X):
        raise TypeError("X is one dict. Put each row's dict in a list, even if there is one row.")
    if (
        isinstance(X, list | tuple)
        and (X or may_be_empty)
        and all(isinstance(row, Mapping) for row in X)
    ):
        return Records(X, list(dict.fromkeys(chain.from_iterable(X))))
    if isinstance(X, np.ma.MaskedArray):
        cells = X.data if X.dtype.kind in "biuf" else X.data.astype(object)
        X = np.where(np.ma.getmaskarray(X), np.nan, cells)
    options = {"ensure_all_finite": False, "ensure_min_samples": 0 if may_be_empty else 1}
    if sparse.issparse(X):
        return sparse.csr_array(check_array(X, accept_sparse="csr", **options))
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        X = arrow.Table.from_batches([X])
    frame = nw.from_native(X, pass_through=True)
    _check_in_memory(X, frame)
    if isinstance(frame, nw.DataFrame):
        n_rows, n_columns = frame.shape
        if not n_columns or not (n_rows or may_be_empty):
            raise ValueError(f"X has shape {frame.shape}, but needs a row and a column at least.")
        return frame
    if isinstance(X, list | tuple) and (objects := _objects_if_text(X)) is not None:
        X = objects  # Or NumPy would turn the numbers into text too.
    return check_array(X, dtype=None, input_name="X", **options)


def as_array(values: Any) -> NDArray[Any]:
    """Do as ``np.asarray`` does, but keep long text as objects, or each cell would be as wide."""
    series = nw.from_native(values, pass_through=True, series_only=True)
    is_polars = isinstance(series, nw.Series) and series.implementation.is_polars()
    listed = series.to_list() if is_polars and not series.dtype.is_numeric() else values
    if isinstance(listed, list | tuple) and (cells := _objects_if_text(listed)) is not None:
        texts = (cell for cell in cells.flat if isinstance(cell, str | bytes))
        if max(map(len, texts), default=0) > _WIDEST_FIXED:
            return cells
    return np.asarray(values)


def _objects_if_text(values: Sequence[Any]) -> NDArray[Any] | None:
    """Return a list, or a list of rows, as objects if any of its cells is text or a vector."""
    if all(isinstance(row, np.ndarray) and row.dtype.kind in "biuf" for row in values):
        return None
    cells = np.array(values, dtype=object)
    kinds = set(map(type, cells.flat))
    wanted = str | bytes | list | np.ndarray if cells.ndim == 2 else str | bytes
    return cells if any(issubclass(kind, wanted) for kind in kinds) else None


def _check_in_memory(X: Any, frame: Any) -> None:
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            "X is a lazy frame. Only fit and with_predictions take one, from polars, DuckDB, "
            "Dask or Spark. Load it or a sample first, with X.collect(), X.df() or X.compute()."
        )
    if isinstance(X, Iterator):
        raise TypeError(
            "X can be read only once, a part at a time, so only the predict methods take it. To "
            "train, call partial_fit on each chunk, or give fit a lazy frame, such as "
            "polars.scan_csv(path). If the table fits in memory, load all of it."
        )
    if frame is X and type(X).__module__.startswith("pyarrow.") and not hasattr(X, "__len__"):
        raise TypeError(
            f"X is an Arrow {type(X).__name__}, which is not in memory. Load it as a table, or "
            "make a lazy frame of it, as with duckdb.from_arrow(X) or polars.scan_parquet(path)."
        )


def is_frame(table: Any) -> bool:
    """Tell whether a result of `as_table` has named columns."""
    return isinstance(table, nw.DataFrame | Records)


def as_indexable(X: Any) -> Any:
    """Return ``X`` in a form that scikit-learn can take rows of: a frame stays the user's own."""
    table = as_table(X)
    return table.to_native() if is_frame(table) else table


def take_rows(X: Any, rows: NDArray[np.intp]) -> Any:
    """Return these rows of ``X``, in its own form if it is a frame."""
    table = as_table(X)
    if isinstance(table, Records):
        return Records([table.rows[row] for row in rows], table.columns).filled()
    return table[rows].to_native() if isinstance(table, nw.DataFrame) else table[rows]


def cells_of(table: Any) -> NDArray[Any]:
    """Return a copy of the cells (rows, columns): floats if all are numbers, else objects."""
    if isinstance(table, Records):
        rows = [tuple(map(row.get, table.columns)) for row in table.rows]
    elif not isinstance(table, nw.DataFrame):
        return table.toarray() if sparse.issparse(table) else np.array(table)
    elif all(dtype.is_numeric() for dtype in table.schema.values()):
        return np.column_stack([one.cast(nw.Float64).to_numpy() for one in table.iter_columns()])
    else:
        rows = table.rows()
    return np.fromiter(chain.from_iterable(rows), object).reshape(table.shape)


def positions_of(names: Sequence[str], columns: Iterable[Any]) -> list[int]:
    """Return where the ``names`` that fit saw are among these ``columns``."""
    positions = {str(column): position for position, column in enumerate(columns)}
    if absent := [name for name in names if name not in positions]:
        raise ValueError(f"X lacks the columns {absent}, which fit saw. It has {list(positions)}.")
    return [positions[name] for name in names]


def pick_columns(X: Any, names: list[str] | None) -> Any:
    """Return just these columns of a frame, in this order. Anything else is left as it is.

    Dicts only lose their other keys, and must still be `Records.aligned` for their order.
    """
    table = as_table(X, may_be_empty=True)
    if not (names and is_frame(table)):
        return X
    columns = [str(column) for column in table.columns]
    absent = set(names).difference(columns)
    if columns == names:
        return X
    if isinstance(table, Records):
        # A row may lack a key, but beside an unknown key that is likely a slip of the pen.
        known = {key for key in table.columns if str(key) in names}
        short = (row for row in table.rows if absent or not known <= row.keys())
        kept = known.union(*short)
        keys = [key for key in table.columns if key in kept]
        Records(table.rows, keys).aligned(names)
        return Records(table.rows, keys).filled()
    if absent and table.implementation.is_pandas():  # Parquet shows a named index as a column.
        frame = table.to_native()
        table = as_table(frame.reset_index([*absent & {*frame.index.names}]), may_be_empty=True)
    return table[:, positions_of(names, table.columns)].to_native()


def check_new_names(columns: Iterable[Any], names: Iterable[str]) -> None:
    """Refuse to overwrite a column."""
    if taken := sorted(set(names).intersection(columns)):
        raise ValueError(f"X has the columns {taken} already. Drop or rename them first.")


def with_columns(X: Any, make: Callable[[Any], Mapping[str, NDArray[Any]]]) -> Any:
    """Return a new frame of the kind of ``X``, with the further columns ``make(X)``."""
    table = as_table(X, may_be_empty=True)
    if not is_frame(table):
        raise TypeError(
            f"X is a {type(X).__name__}, which has no named columns to add to. Pass a frame."
        )
    columns = make(X)
    check_new_names(table.columns, columns)
    if isinstance(table, Records):
        cells = zip(*(values.tolist() for values in columns.values()), strict=True)
        added = (dict(zip(columns, row, strict=True)) for row in cells)
        return [{**row, **new} for row, new in zip(table.rows, added, strict=True)]
    if table.implementation.is_pandas():  # One step, where narwhals would take one a column.
        pandas = nw.get_native_namespace(table)
        frame = table.to_native()
        added = pandas.DataFrame(columns, frame.index)
        if not len(frame):  # Dask takes the types from this.
            added = added.astype(dict.fromkeys(added.select_dtypes(object), "string"))
        return pandas.concat([frame, added], axis=1)
    # The type of empty text cannot be inferred.
    series = [
        nw.new_series(name, v.tolist(), nw.String, backend=table.implementation)
        if v.dtype.kind in "OU"
        else nw.new_series(name, v, backend=table.implementation)
        for name, v in columns.items()
    ]
    frame = table.with_columns(series).to_native()
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        return arrow.record_batch([column.combine_chunks() for column in frame], frame.schema)
    return frame


def is_missing(value: Any) -> bool:
    """Recognize None, NaN, NaT and pandas' NA, without importing pandas."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value.
        return True
    except ValueError:  # Nor has an array.
        return False


def is_collection(kind: type) -> bool:
    """Tell whether a cell of this type holds several values, as a list or an array does."""
    return issubclass(kind, Collection) and not issubclass(kind, str | bytes)


@dataclass
class Column:
    """A column's values: floats for a quantity, else its distinct objects and each row's code."""

    name: Any
    content: Content
    values: NDArray[Any]
    codes: NDArray[np.int32] | None = None
    notes: list[str] = field(default_factory=list)
    """What the user should hear of how it was read."""

    zones: frozenset[str] = frozenset([""])
    """For dates that were objects or had a dtype, what `read_zone` would find."""

    lenient: bool = False
    """Old formats: a batch may settle its own format, and what is refused today is only noted."""

    stamps: NDArray[np.datetime64] | None = None
    """For dates that had a dtype, their exact values."""

    _readings: dict[tuple[Reader, str], NDArray[np.float64]] = field(default_factory=dict)

    @cached_property
    def distinct(self) -> tuple[NDArray[Any], NDArray[np.int32]]:
        """The distinct values, and each row's position among them."""
        if self.codes is not None:
            return self.values, self.codes
        values = np.unique(self.values)
        return values, np.searchsorted(values, self.values).astype(np.int32)

    def counts(self, rows: NDArray[np.intp] | slice = slice(None)) -> NDArray[np.intp]:
        """Count how many of ``rows`` have each `distinct` value."""
        values, codes = self.distinct
        return np.bincount(codes[rows], minlength=len(values))

    def is_common(self, chosen: NDArray[np.bool_]) -> bool:
        """Tell whether these `distinct` values fill more rows than slips of the pen would."""
        return bool(self.counts()[chosen].sum() > _STRAY * len(self.distinct[1]))

    def refuse(self, reason: str) -> None:
        """Raise for cells that have two readings."""
        if not self.lenient:
            raise ValueError(shortened(f"Column {self.name!r}: {reason}"))
        self.notes.append(reason)

    def absent(self) -> NDArray[np.bool_]:
        """Tell of each row whether it holds None or the like. A marker in text does not count."""
        if self.codes is None:
            return np.isnan(self.values)
        return np.fromiter(map(is_missing, self.values), bool)[self.codes]

    @cached_property
    def texts(self) -> list[str]:
        """Each `distinct` value as tidy text, which is empty if it stands for no value."""
        return [as_text(value) for value in self.distinct[0].tolist()]

    @cached_property
    def filled(self) -> NDArray[np.bool_]:
        """Whether each of `texts` says anything."""
        return np.fromiter(map(bool, self.texts), bool)

    def readings(self, content: str, read: Reader, unit: str = "") -> NDArray[np.float64]:
        """Return (distinct values, conventions): what ``read`` makes of `texts`, less a ``unit``.

        An object that has this ``content`` already is the same under every convention.
        """
        if (read, unit) not in self._readings:
            texts = (text if len(text) <= LONGEST_VALUE else "" for text in self.texts)
            found = np.array([read(text.removesuffix(unit).rstrip()) for text in texts])
            for position, value in enumerate(self.distinct[0].tolist()):
                if _content_of(value.__class__) == content:
                    found[position] = _measure(value)
            self._readings[read, unit] = found
        return self._readings[read, unit]


def as_text(value: Any) -> str:
    """Return a cell as tidy text, which is empty if the cell stands for no value."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = tidy(str(value))
    return "" if is_marker(text) else text


def read_columns(
    X: Any, as_levels: Mapping[int, bool], may_be_vectors: Collection[int] = ()
) -> Iterator[Column]:
    """Read the columns at these positions, which increase, from a result of `as_table`.

    ``as_levels`` keeps integers exact, where a missing one would turn them into floats.
    """
    for position, column in zip(as_levels, _columns_of(X, as_levels), strict=True):
        if column.content == "vector" and position not in may_be_vectors:
            raise TypeError(
                f"Column {column.name!r} holds lists or arrays, but each argument must be a "
                "string, a real number or a date. Vectors cannot be an entity, a category or "
                "text. As an input they need preprocess=True, and the column must have had some "
                "at fit, or in a stream's first chunk."
            )
        yield column


def read_series(values: Any, default_name: str, *, as_levels: bool = False) -> Column:
    """Read a series, an array or a list as one column."""
    series = nw.from_native(values, pass_through=True, series_only=True)
    if isinstance(series, nw.Series):
        return _from_series(series.name or default_name, series, as_levels)
    cells = values if isinstance(values, np.ndarray) else _objects(values)
    return _from_array(default_name, cells, as_levels)


def _columns_of(X: Any, as_levels: Mapping[int, bool]) -> Iterator[Column]:
    if isinstance(X, nw.DataFrame) and X.implementation.is_pandas():
        for position, (name, series) in enumerate(X.to_native().items() if as_levels else ()):
            if position in as_levels:
                yield _from_pandas(name, series, as_levels[position])
        return
    for position, exact in as_levels.items():
        if isinstance(X, np.ndarray):
            yield _from_array(position, X[:, position], exact)
        elif isinstance(X, Records):
            key = X.columns[position]
            yield _from_array(key, _objects([row.get(key) for row in X.rows]), exact)
        elif sparse.issparse(X):
            yield _from_array(position, X[:, [position]].toarray()[:, 0], exact)
        else:
            series = X[:, position]
            yield _from_series(series.name, series, exact)


def _from_pandas(name: Any, series: Any, as_levels: bool) -> Column:
    """Read the usual dtypes directly, as wrapping each column would take most of a row's time."""
    dtype = series.dtype
    if hasattr(dtype, "fill_value"):
        return _from_pandas(name, series.sparse.to_dense(), as_levels)
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _from_array(name, series.to_numpy(), as_levels)
    content: Content = "category" if dtype.name == "category" else "text"
    if dtype.name not in ("category", "str", "string"):
        wrapped = nw.from_native(series, series_only=True)
        if wrapped.dtype != nw.String:
            return _from_series(name, wrapped, as_levels)
    if len(series) <= _CELLWISE_ROWS:  # Cell by cell, which is quicker than iterating.
        cells = map(series.array.__getitem__, range(len(series)))
        plain = (cell.item() if isinstance(cell, np.generic) else cell for cell in cells)
        return Column(name, content, *_factorize(map(_or_none, plain)))
    try:
        codes, distinct = series.factorize()  # Missing is -1.
    except TypeError:  # It was taken for text by its first cells, but has lists further on.
        return _from_array(name, series.to_numpy(), as_levels)
    values = _objects([*distinct.tolist(), None])
    return Column(name, content, values, (codes % len(values)).astype(np.int32))


def _or_none(cell: Any) -> Any:
    return None if is_missing(cell) else cell


def _from_series(name: Any, series: Any, as_levels: bool) -> Column:
    dtype = series.dtype
    if dtype == nw.Datetime and dtype.time_zone is not None:
        in_utc = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        return replace(_from_series(name, in_utc, as_levels), zones=frozenset([OFFSET]))
    if as_levels and dtype.is_integer() and (dtype in _HUGE or series.null_count()):
        return _from_array(name, _objects(series.to_list()), as_levels)
    if dtype in _HUGE:
        series = series.cast(nw.Float64)
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Date, nw.Datetime, nw.Duration):
        return _from_array(name, series.to_numpy(), as_levels)
    if dtype in (nw.List, nw.Array):  # Arrays take an eighth of the memory of Python's lists.
        return _from_array(name, _objects(series.to_numpy()), as_levels)
    if dtype not in (nw.Categorical, nw.Enum, nw.String):
        return _from_array(name, _objects(series.to_list()), as_levels)
    if dtype == nw.String and len(series) > _TEXT_BLOCK and series.implementation.is_polars():
        # polars finds the levels several times as fast as Python does.
        values = series.drop_nulls().unique(maintain_order=True).to_list()
        codes = series.replace_strict(
            values, list(range(len(values))), default=len(values), return_dtype=nw.Int32
        )
        return Column(name, "text", _objects([*values, None]), codes.to_numpy())
    starts = range(0, len(series), _TEXT_BLOCK)
    cells = (cell for start in starts for cell in series[start : start + _TEXT_BLOCK].to_list())
    content: Content = "text" if dtype == nw.String else "category"
    return Column(
        name,
        content,
        *_factorize(map(_or_none, cells) if series.implementation.is_pandas() else cells),
    )


def _objects(values: Collection[Any]) -> NDArray[Any]:
    return np.fromiter(values, dtype=object, count=len(values))


def _factorize(cells: Iterable[Any]) -> tuple[NDArray[Any], NDArray[np.int32]]:
    seen: dict[Any, int] = {}
    codes = np.fromiter((seen.setdefault(cell, len(seen)) for cell in cells), dtype=np.int32)
    return _objects(seen), codes


def _from_array(name: Any, values: NDArray[Any], as_levels: bool) -> Column:
    if values.dtype.kind in "biuf":
        return Column(name, "number", values)
    if values.dtype.kind == "M":
        return Column(name, "date", (values - np.datetime64(0, "s")) / _SECOND, stamps=values)
    if values.dtype.kind == "m":
        return Column(name, "duration", values / _SECOND)

    values = values.astype(object)
    types = set(map(type, values))
    if str in types and types <= {str, type(None)}:  # The usual case needs no look at each cell.
        return Column(name, "text", *_factorize(values))
    if any(kind.__name__ == "MonthDayNano" for kind in types):  # An interval from DuckDB or Arrow.
        parts = np.array([cell or [np.nan] * 3 for cell in values], dtype=np.float64)
        return Column(name, "duration", parts @ [YEAR / 12, DAY, 1e-9])
    if types <= {int, float, type(None)} and not as_levels:
        with suppress(OverflowError):
            return Column(name, "number", values.astype(np.float64))
    for kind in types:
        if issubclass(kind, complex | Mapping | Set):
            raise TypeError(
                f"Column {name!r} holds a {kind.__name__}, but each argument must be a string, "
                "a real number or a date. Split the column into simple ones, or drop it."
            )
    if any(map(is_collection, types)):
        return Column(name, "vector", values, np.arange(len(values), dtype=np.int32))
    values[[is_missing(value) for value in values]] = None
    contents = {_content_of(kind) for kind in set(map(type, values)) - {type(None)}} or {"number"}
    content = contents.pop()
    if contents or content == "text" or (content == "number" and as_levels):
        return Column(name, "text", *_factorize(values))
    column = Column(name, content, np.fromiter(map(_measure, values), np.float64, len(values)))
    if content == "date":
        moments = (value for value in values if isinstance(value, dt.datetime))
        column.zones = frozenset(OFFSET if moment.tzinfo else "" for moment in moments)
    return column


@cache
def _content_of(kind: Any) -> Content:
    if issubclass(kind, dt.date | np.datetime64) or hasattr(kind, "start_time"):
        return "date"
    if issubclass(kind, dt.timedelta | np.timedelta64 | dt.time):
        return "duration"
    return "number" if issubclass(kind, NUMBERS) else "text"


def _measure(value: Any) -> float:
    """Return a number as a float, and a duration, a time of day or a date in seconds."""
    if value is None:
        return np.nan
    if _content_of(value.__class__) == "number":
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
    value = getattr(value, "start_time", value)  # A period.
    if isinstance(value, dt.time):
        value = dt.datetime.combine(EPOCH, value)
    if isinstance(value, np.datetime64):
        value = value - np.datetime64(0, "s")
    if isinstance(value, np.timedelta64):
        return float(value / _SECOND)
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if not isinstance(value, dt.datetime):
        value = dt.datetime.combine(value, dt.time())
    return since_epoch(dt.datetime.combine(value, value.timetz()))  # Without pandas' nanoseconds.
