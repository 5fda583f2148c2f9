"""Read one column of a frame or an object array, as numbers or as category names."""

import datetime as dt
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import narwhals.stable.v1 as nw
import numpy as np
from numpy.typing import NDArray

Kind = Literal["number", "date", "duration", "text", "category"]

_NUMBERS = (Real, Decimal, np.bool_)
_BOOLEANS = {"true": "1", "false": "0"}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_SECOND = np.timedelta64(1, "s")


def is_missing(value: Any) -> bool:
    """Recognize None, NaN, NaT and pandas' NA, without importing pandas."""
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA has no truth value.
        return True


@dataclass
class Column:
    """A column's values: floats if its kind is a quantity, else objects with None for missing."""

    name: Any
    kind: Kind
    values: NDArray[Any]

    def quantity(self, kind: str) -> NDArray[Any]:
        """Return the values as floats, provided that they are of this kind or all missing."""
        if self.kind == kind:
            return self.values
        present = [value for value in self.values.tolist() if not is_missing(value)]
        numbers = self.values.dtype == object and all(isinstance(v, _NUMBERS) for v in present)
        if not present or (kind == "number" and numbers):
            return self.values.astype(np.float64)
        found = f"{self.kind}s"
        if self.values.dtype == object:
            example = next((value for value in present if parse_number(value) is None), present[0])
            found = f"text, such as {example!r}"
        raise ValueError(
            f"Column {self.name!r} must hold {kind}s, but it holds {found}. "
            f"Convert the column to {kind}s, with a missing value where there is none."
        )

    def parsed(self) -> NDArray[Any]:
        """Return the numbers that the values spell, with NaN where they spell none."""
        if self.values.dtype != object:
            return self.quantity("number")
        number = {value: parse_number(value) for value in set(self.values)}
        return np.array([number[value] for value in self.values], dtype=np.float64)

    def level_counts(self, rows: NDArray[np.intp]) -> Counter[str | None]:
        """Count the categories in ``rows``. Missing values are the category None."""
        counts: Counter[str | None] = Counter()
        for value, count in Counter(self.values[rows].tolist()).items():
            counts[_level_name(value)] += count
        return counts

    def codes(self, levels: list[str | None]) -> NDArray[np.int16]:
        """Return each value's position in ``levels``, or -1."""
        position = {level: code for code, level in enumerate(levels)}
        values = self.values.tolist()
        code = {value: position.get(_level_name(value), -1) for value in set(values)}
        return np.array([code[value] for value in values], dtype=np.int16)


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


def read_columns(table: Any) -> Iterator[Column]:
    """Read each column of a narwhals frame or a 2D array."""
    if isinstance(table, np.ndarray):
        return (_from_array(index, values) for index, values in enumerate(table.T))
    return (_from_series(name, table.get_column(name)) for name in table.columns)


def _from_series(name: Any, series: Any) -> Column:
    dtype = series.dtype
    if dtype == nw.Datetime and dtype.time_zone is not None:
        series = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    if dtype in (nw.Int128, nw.UInt128):
        series = series.cast(nw.Float64)
    is_category = dtype in (nw.Categorical, nw.Enum)
    if dtype.is_numeric() or dtype in (nw.Boolean, nw.Datetime, nw.Duration):
        return _from_array(name, series.to_numpy())
    values = np.fromiter(series.to_list(), dtype=object, count=len(series))
    if is_category or dtype == nw.String:
        values[series.is_null().to_numpy()] = None
        return Column(name, "category" if is_category else "text", values)
    return _from_array(name, values)


def _from_array(name: Any, values: NDArray[Any]) -> Column:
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
    if all(issubclass(kind, _NUMBERS) for kind in types):
        return Column(name, "number", values.astype(np.float64))
    return Column(name, "text", values)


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
