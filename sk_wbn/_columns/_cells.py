"""Take one column out of its container, as floats or as distinct values with codes."""

import datetime as dt
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache, cached_property
from numbers import Real
from typing import Any, Literal

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._columns._containers import Records
from sk_wbn._columns._spellings import (
    DAY,
    EPOCH,
    LONGEST_VALUE,
    YEAR,
    is_marker,
    read_offset,
    since_epoch,
    tidy,
)

Content = Literal["number", "date", "duration", "text", "category", "vector"]
Reader = Callable[[str], Sequence[float]]

NUMBERS = (Real, Decimal, np.bool_)
_HUGE = (nw.Int128, nw.UInt128)

_CELLWISE_ROWS = 8  # Tuned: up to this many rows, reading cell by cell is the quicker way.
_ZONE_SAMPLE = 64  # Budget: the dates whose time zones are looked at.
_TEXT_BLOCK = 2**16  # Budget: the cells that become Python strings at once.

_SECOND = np.timedelta64(1, "s")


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

    offsets: frozenset[float | None] = frozenset([None])
    """For dates that were objects or had a dtype, their offsets from UTC. None is no zone."""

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
        return replace(_from_series(name, in_utc, as_levels), offsets=frozenset([0.0]))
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
        return Column(name, "date", (values - np.datetime64(0, "s")) / _SECOND)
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
        column.offsets = offsets_of(values)
    return column


def offsets_of(cells: NDArray[Any]) -> frozenset[float | None]:
    """Return the offsets from UTC of some of these dates, which are text or objects."""
    texts = map(as_text, cells[:: 1 + len(cells) // _ZONE_SAMPLE].tolist())
    dates = (text for text in texts if len(text) <= LONGEST_VALUE and any(map(str.isdigit, text)))
    return frozenset(map(read_offset, dates))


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
    return since_epoch(value)
