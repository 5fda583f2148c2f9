"""The kinds of column: how each is recognized at fit, and read ever after.

A kind is a dataclass in `KINDS`. It is stored as its name and fields, and it hands the encoder
numbers or codes, so nothing outside this file needs to know of a new one.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._cells import Column, parse_number

_ALMOST_ALL = 0.9
_FEW_LEVELS = 20
_DAY = 86_400
_CYCLES = (_DAY, 7 * _DAY, 365.2425 * _DAY)


@dataclass(frozen=True)
class Kind:
    """How one column is read."""

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        """Return the vectors of numbers that stand for the column."""
        return []


class Ignored(Kind):
    """A column from which nothing can be learned."""


class Number(Kind):
    """Numbers and booleans."""

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        return [column.quantity("number")]


class NumericText(Kind):
    """Numbers written as text. Other text is missing."""

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        return [column.parsed()]


class Duration(Kind):
    """Durations and times of day, in seconds."""

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        return [column.quantity("duration")]


class Date(Kind):
    """Seconds since 1970, and their phase in the day, the week and the year."""

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        seconds = column.quantity("date")
        angles = (2 * np.pi * (seconds % period / period) for period in _CYCLES)
        return [seconds, *(wave(a).astype(np.float32) for a in angles for wave in (np.sin, np.cos))]


@dataclass(frozen=True)
class Category(Kind):
    """Named levels. Missing is the level None."""

    levels: list[str | None]

    def codes(self, column: Column) -> NDArray[np.int32]:
        """Return each row's position in ``levels``, or -1."""
        names, codes = column.levels
        return np.array([self._positions.get(name, -1) for name in names], dtype=np.int32)[codes]

    def extended(self, column: Column, rows: NDArray[np.intp]) -> "Category":
        """Append the new levels of ``rows``, the most frequent first."""
        new: dict[str | None, int] = {}
        for name, count in zip(column.levels[0], column.counts(rows).tolist(), strict=True):
            if count and name not in self._positions:
                new[name] = new.get(name, 0) + count
        order = sorted(new, key=lambda level: (-new[level], level is None, level or ""))
        return Category(self.levels + order) if order else self

    @cached_property
    def _positions(self) -> dict[str | None, int]:
        return {level: position for position, level in enumerate(self.levels)}


KINDS: dict[str, type[Kind]] = {
    "ignored": Ignored,
    "number": Number,
    "numeric text": NumericText,
    "duration": Duration,
    "date": Date,
    "category": Category,
}


def infer_kind(column: Column, rows: NDArray[np.intp], *, stream: bool, declared: bool) -> Kind:
    """Choose a kind from ``rows``, unless the user has ``declared`` the column a category.

    A ``stream`` keeps what may vary in later chunks.
    """
    if column.codes is None and not declared:
        if not np.isnan(column.values[rows]).all():
            return KINDS[column.content]()
        # An empty column shows no type. Later chunks may bring numbers or text.
        return NumericText() if stream and column.content == "number" else Ignored()

    category = Category([]).extended(column, rows)
    has_many = len(category.levels) > _FEW_LEVELS
    if column.content == "text" and not declared and _spells_numbers(column, rows):
        warnings.warn(
            f"Column {column.name!r} is text, but almost all of it is numbers. It is read as "
            f"{'numbers, with the rest missing' if has_many else 'categories'}. Convert it "
            "to a numeric dtype, or name it in categorical_features, to say which you mean.",
            stacklevel=2,
        )
        if has_many:
            return NumericText()
    if has_many and len(category.levels) == len(rows) and not stream:
        warnings.warn(
            f"Column {column.name!r} is ignored, because no value in it repeats. Drop it if it "
            "is an identifier, or convert it if it holds numbers or dates.",
            stacklevel=2,
        )
        return Ignored()
    return category


def _spells_numbers(column: Column, rows: NDArray[np.intp]) -> bool:
    numbers = words = 0
    for value, count in zip(column.values, column.counts(rows).tolist(), strict=True):
        number = parse_number(value)
        if number is None:
            words += count
            if words > (1 - _ALMOST_ALL) * len(rows) + 1:
                return False
        elif not np.isnan(number):
            numbers += count
    return numbers > 0 and numbers >= _ALMOST_ALL * (numbers + words)
