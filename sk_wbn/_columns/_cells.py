"""Take one column out of its container, as floats or as distinct values with codes."""

import datetime as dt
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import narwhals.stable.v1 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Content = Literal["number", "date", "duration", "text", "category"]

_NUMBERS = (Real, Decimal, np.bool_)
_BOOLEANS = {"true": "1", "false": "0"}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_HUGE = (nw.Int128, nw.UInt128)
_TEXT_BLOCK = 2**16
_SECOND = np.timedelta64(1, "s")


def is_missing(value: Any) -> bool:
    """Recognize None, NaN, NaT and pandas' NA, without importing pandas."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value.
        return True


@dataclass
class Column:
    """A column's values: floats for a quantity, else its distinct objects and each row's code."""

    name: Any
    content: Content
    values: NDArray[Any]
    codes: NDArray[np.int32] | None = None

    def quantity(self, content: str) -> NDArray[Any]:
        """Return the rows as floats, provided that they have this content or are all missing."""
        if self.content == content:
            return self.values
        present = [value for value in self.values.tolist() if not is_missing(value)]
        numbers = self.codes is not None and all(isinstance(v, _NUMBERS) for v in present)
        if not present or (content == "number" and numbers):
            values = self.values.astype(np.float64)
            return values if self.codes is None else values[self.codes]
        found = f"{self.content}s"
        if self.codes is not None:
            example = next((value for value in present if parse_number(value) is None), present[0])
            found = f"text, such as {example!r}"
        raise ValueError(
            f"Column {self.name!r} must hold {content}s, but it holds {found}. "
            f"Convert the column to {content}s, with a missing value where there is none."
        )

    def parsed(self) -> NDArray[Any]:
        """Return the numbers that the rows spell, with NaN where they spell none."""
        if self.codes is None:
            return self.quantity("number")
        return np.array([parse_number(v) for v in self.values], dtype=np.float64)[self.codes]

    def counts(self, rows: NDArray[np.intp]) -> NDArray[np.intp]:
        """Count how many of ``rows`` have each of the `levels`."""
        names, codes = self.levels
        return np.bincount(codes[rows], minlength=len(names))

    @cached_property
    def levels(self) -> tuple[list[str | None], NDArray[np.int32]]:
        """A name for each distinct value, and each row's position among them."""
        values, codes = self.values, self.codes
        if codes is None:
            values = np.unique(self.values)
            codes = np.searchsorted(values, self.values).astype(np.int32)
        return [_level_name(value) for value in values.tolist()], codes


def parse_number(value: Any) -> float | None:
    """Return the number that ``value`` spells: NaN if it is blank, None if it is no number."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return None


def _level_name(value: Any) -> str | None:
    """Name a category so that 1, 1.0, True and "01" agree: dtypes drift between files."""
    if is_missing(value):
        return None
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        whole = value.removesuffix(".0")
        if whole.removeprefix("-").isdigit():
            return whole.lstrip("0") or "0"
        return _BOOLEANS.get(value.lower(), value)
    if isinstance(value, _NUMBERS) and float(value).is_integer():
        return str(int(value))  # type: ignore[arg-type]
    return str(value)


def read_column(X: Any, position: int, as_levels: bool) -> Column:
    """Read one column of a narwhals frame, a 2D array or a sparse matrix.

    ``as_levels`` keeps integers exact, where a missing one would turn them into floats.
    """
    if isinstance(X, np.ndarray):
        return _from_array(position, X[:, position], as_levels)
    if sparse.issparse(X):
        return _from_array(position, X[:, [position]].toarray()[:, 0], as_levels)
    series = X[:, position]
    return _from_series(series.name, series, as_levels)


def _from_series(name: Any, series: Any, as_levels: bool) -> Column:
    dtype = series.dtype
    if dtype == nw.Datetime and dtype.time_zone is not None:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if as_levels and dtype.is_integer() and (dtype in _HUGE or series.null_count()):
        return _from_array(name, _objects(series.to_list()), as_levels)
    if dtype in _HUGE:
        series = series.cast(nw.Float64)
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Datetime, nw.Duration):
        return _from_array(name, series.to_numpy(), as_levels)
    if dtype not in (nw.Categorical, nw.Enum, nw.String):
        return _from_array(name, _objects(series.to_list()), as_levels)
    content: Content = "text" if dtype == nw.String else "category"
    if series.implementation.is_pandas():
        codes, distinct = series.to_native().factorize()  # Missing is -1.
        values = _objects([*distinct.tolist(), None])
        return Column(name, content, values, (codes % len(values)).astype(np.int32))
    starts = range(0, len(series), _TEXT_BLOCK)
    cells = (cell for start in starts for cell in series[start : start + _TEXT_BLOCK].to_list())
    return Column(name, content, *_factorize(cells))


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
    for kind in types:
        if issubclass(kind, complex | Collection) and not issubclass(kind, str | bytes):
            raise TypeError(
                f"Column {name!r} holds a {kind.__name__}, but each argument must be a string, "
                "a real number or a date. Split the column into simple ones, or drop it."
            )
    values[[is_missing(value) for value in values]] = None
    types = set(map(type, values)) - {type(None)}
    if not types:
        return Column(name, "number", values.astype(np.float64))
    if all(issubclass(kind, dt.date | np.datetime64) or _is_period(kind) for kind in types):
        return Column(name, "date", np.array([_seconds(value) for value in values]))
    if all(issubclass(kind, dt.timedelta | np.timedelta64 | dt.time) for kind in types):
        return Column(name, "duration", np.array([_seconds(value) for value in values]))
    if all(issubclass(kind, _NUMBERS) for kind in types) and not as_levels:
        return Column(name, "number", values.astype(np.float64))
    return Column(name, "text", *_factorize(values))


def _is_period(kind: type) -> bool:
    return hasattr(kind, "start_time")


def _seconds(value: Any) -> float:
    """Measure a duration, a time of day or a date from 1970, in UTC unless it has a zone."""
    if value is None:
        return np.nan
    if _is_period(type(value)):
        value = value.start_time
    if isinstance(value, dt.time):
        value = dt.datetime.combine(_EPOCH, value)
    if isinstance(value, np.datetime64):
        value = value - np.datetime64(0, "s")
    if isinstance(value, np.timedelta64):
        return float(value / _SECOND)
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    if not isinstance(value, dt.datetime):
        value = dt.datetime.combine(value, dt.time())
    return (value.replace(tzinfo=value.tzinfo or dt.UTC) - _EPOCH).total_seconds()
