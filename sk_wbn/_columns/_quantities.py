"""The kinds of column that are measured: numbers, durations and dates."""

import re
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._cells import Column
from sk_wbn._columns._kind import Kind, far_more
from sk_wbn._columns._spellings import (
    CURRENCY,
    DATE_ORDERS,
    DAY,
    DECIMAL_MARKS,
    read_date,
    read_duration,
    read_number,
)

Counts = NDArray[np.intp]

_YEAR = 365.2425 * DAY
_GLANCE, _ENOUGH = 500, 5
_BOOLEANS = {"true": 1, "yes": 1, "false": 0, "no": 0}
_ORDER_NAMES = dict(zip(DATE_ORDERS, ("month first", "day first", "year first"), strict=True))
# strptime reads a two-digit year as 1969 to 2068. From this year on, that is likely wrong.
_DOUBTFUL_YEAR = 2050


@dataclass(frozen=True)
class Quantity(Kind):
    """A column that is measured, whether it comes in a dtype for that or as text."""

    n_numbers = 1
    measured_in: ClassVar[str] = ""
    cycles: ClassVar[tuple[float, ...]] = ()
    """The periods whose phase is added, each as a sine and a cosine."""

    unreadable: float | None = None
    """The share of text at fit that spelled no value. None if it was no text: then none may."""

    @property
    def format(self) -> str:
        return "" if self.unreadable is None else ", ".join(["text", *self._conventions()])

    def settled(self, column: Column, counts: Counts) -> Self:
        """Choose the conventions that suit text whose distinct values occur this often."""
        return self

    def parse(self, column: Column) -> NDArray[np.float64]:
        """Return what each distinct value spells, or NaN."""
        raise NotImplementedError

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        if column.content == self.content:
            return [column.values]
        counts = column.counts()
        kind = self.settled(column, counts) if self.unreadable is None else self
        values = kind.parse(column)
        faults = np.isnan(values) & column.filled
        if column.codes is None and column.content != "number":
            faults = column.filled  # Seconds would pass for numbers.
        if faults.any():
            self._report(column, faults, int(counts[faults].sum()))
        return [values[column.distinct[1]]]

    def _conventions(self) -> list[str]:
        return []

    def _report(self, column: Column, faults: NDArray[np.bool_], count: int) -> None:
        values, codes = column.distinct
        row = int(faults[codes].argmax())
        cell = f"{values.tolist()[codes[row]]!r} in row {row}"
        if self.unreadable is None or column.codes is None:
            found = f"{column.content}s" if column.codes is None else cell
            raise ValueError(
                f"Column {column.name!r} must hold {self.content}s, but it holds {found}. "
                f"Convert the column to {self.content}s, with a missing value where there is none."
            )
        if not self.unreadable or far_more(count, len(codes), self.unreadable):
            column.notes.append(
                f"{count:,} of {len(codes):,} cells, such as {cell}, are not {self.content}s as "
                f"fit found them ({self.format}), and count as missing. Correct them or, if the "
                "column is a category, name it in categorical_features and fit again."
            )


class Number(Quantity):
    """Numbers and booleans."""

    content = "number"

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        if column.content == "number" and _lost_thousands(column.values[:_GLANCE]):
            column.notes.append(
                "it mixes whole numbers with smaller ones of three decimals, as when 1.234 stood "
                "for 1234. If so, read the column as text, or tell the reader the thousands mark."
            )
        return super().numbers(column)

    def settled(self, column: Column, counts: Counts) -> Any:
        return replace(NumericText().settled(column, counts), percent=False)

    def parse(self, column: Column) -> NDArray[np.float64]:
        return NumericText().parse(column)


def _lost_thousands(values: NDArray[Any]) -> bool:
    """Recognize whole numbers whose thousands mark a CSV reader took for a decimal one."""
    if len(values) < 2 * _ENOUGH or values.dtype != np.float64:
        return False
    size = np.abs(values[np.abs(values) < 1000])
    is_whole = size == size.round()
    whole, other = np.unique(size[is_whole]), size[~is_whole]
    if min(len(whole), len(other)) < _ENOUGH or (np.abs(values) >= 1000).any():
        return False
    three_decimals = (other == other.round(3)).all() and (other != other.round(2)).any()
    return bool(three_decimals and other.min() > 1 and np.median(whole) > 3 * np.median(other))


@dataclass(frozen=True)
class NumericText(Quantity):
    """Numbers that were text at fit."""

    content = "number"

    unreadable: float | None = 1.0
    decimal: str = "."
    percent: bool = False
    unit: str = ""

    def settled(self, column: Column, counts: Counts) -> Self:
        readings = column.readings("number", read_number, self.unit)[counts > 0]
        texts = [text for text, count in zip(column.texts, counts, strict=True) if count]
        fits = counts[counts > 0] @ ~np.isnan(readings)
        choice = int(fits.argmax())
        either = np.abs(readings[:, 0]) > np.abs(readings[:, 1])
        either |= np.abs(readings[:, 0]) < np.abs(readings[:, 1])
        if fits[0] == fits[1] and either.any():
            first = int(either.argmax())
            # Beside whole numbers, a mark that always has three digits behind it groups them.
            if (readings[:, 0] == readings[:, 1]).any() and either.sum() > 2:
                choice = int(np.abs(readings[first]).argmax())
            else:
                column.notes.append(
                    f"the mark in {texts[first]!r} may be decimal or group thousands. It is read "
                    f"as {readings[first, 0]:g}. If that is wrong, convert the column to numbers."
                )
        if len(signs := sorted(set(CURRENCY.findall(" ".join(texts))))) > 1:
            column.notes.append(
                f"its currencies {signs} are read as one. Convert the amounts, if they differ."
            )
        percent = any("%" in text for text in texts)
        return replace(self, decimal=DECIMAL_MARKS[choice], percent=percent)

    def parse(self, column: Column) -> NDArray[np.float64]:
        """Read a cell that fits only the other decimal mark by that one."""
        readings = column.readings("number", read_number, self.unit)
        own, other = (readings if self.decimal == "." else readings[:, ::-1]).T
        values = np.where(np.isnan(own), other, own)
        either = ~np.isnan(own) & ~np.isnan(other) & (own != other)
        if either.any() and (foreign := np.isnan(own) & ~np.isnan(other)).any():
            column.notes.append(
                f"{column.texts[foreign.argmax()]!r} has another decimal mark than the column "
                f"had at fit, so {column.texts[either.argmax()]!r} may not be "
                f"{own[either.argmax()]:g}, as it is read. Convert the column to numbers."
            )
        if np.isfinite(values).any() and self.percent != any("%" in t for t in column.texts):
            self._note_percent(column)
        for position in np.flatnonzero(np.isnan(values) & column.filled):
            values[position] = _BOOLEANS.get(column.texts[position].lower(), np.nan)
        return values

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        if self.percent and column.content == "number" and (np.abs(column.values) > 1).any():
            self._note_percent(column)
        return super().numbers(column)

    def _note_percent(self, column: Column) -> None:
        column.notes.append(
            f"it had {'' if self.percent else 'no '}percent signs at fit, unlike now. 5% is read "
            "as 0.05. If the numbers without a sign are not such shares, write both alike."
        )

    def _conventions(self) -> list[str]:
        mark = "decimal point" if self.decimal == "." else "decimal comma"
        return [mark, *["percent"] * self.percent, *[f"in {self.unit}"] * bool(self.unit)]


class Duration(Quantity):
    """Durations and times of day, in seconds."""

    content = "duration"
    measured_in = "seconds"

    def parse(self, column: Column) -> NDArray[np.float64]:
        return column.readings("duration", read_duration)[:, 0]


@dataclass(frozen=True)
class Date(Quantity):
    """Seconds since 1970, and their phase in the day, the week and the year."""

    content = "date"
    measured_in = "seconds since 1970-01-01 UTC"
    cycles = (DAY, 7 * DAY, _YEAR)
    n_numbers = 1 + 2 * len(cycles)

    order: str | None = None
    """One of `DATE_ORDERS`. None if no cell at fit depended on it: then each batch shows it."""

    grid: float = 0.0
    """The waves are rounded to this, or their errors near zero would be scaled up as a signal."""

    def settled(self, column: Column, counts: Counts) -> Self:
        readings = column.readings("date", read_date)
        present = np.flatnonzero((counts > 0) & ~np.isnan(readings).all(axis=1))
        readings, texts = readings[present], [column.texts[i] for i in present]
        year = 1970 + readings // _YEAR
        varies = ~(readings == readings[:, :1]).all(axis=1)
        fits = counts[present] @ ~np.isnan(readings)
        # Of the orders that fit most cells, year first wins only by spanning far fewer years.
        choice = int(fits[:2].argmax())
        n_years = [len(np.unique(year[:, order])) for order in (choice, 2)]
        if (fits[2], -2 * n_years[1]) > (fits[choice], -n_years[0]):
            choice = 2
        elif fits[0] == fits[1] and (either := varies & (readings[:, 0] != readings[:, 1])).any():
            example = texts[either.argmax()]
            choice = int("." in example[:3])
            column.notes.append(
                f"day and month cannot be told apart in {example!r}. It is read "
                f"{_ORDER_NAMES[DATE_ORDERS[choice]]}. Convert the column to dates, or write "
                "them as year-month-day."
            )
        late = (texts[i] for i in np.flatnonzero(year[:, choice] >= _DOUBTFUL_YEAR))
        if short := next((text for text in late if not re.search(r"\d{4}", text)), None):
            column.notes.append(
                f"{short!r} is read as a year after {_DOUBTFUL_YEAR - 1}. Write four-digit years."
            )
        return replace(self, order=DATE_ORDERS[choice] if varies.any() else None)

    def parse(self, column: Column) -> NDArray[np.float64]:
        order = self.order or self.settled(column, column.counts()).order or DATE_ORDERS[0]
        return column.readings("date", read_date)[:, DATE_ORDERS.index(order)]

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        (seconds,) = super().numbers(column)
        angles = (2 * np.pi * (seconds % period / period) for period in self.cycles)
        waves = (wave(angle) for angle in angles for wave in (np.sin, np.cos))
        if self.grid:
            waves = (np.round(wave / self.grid) * self.grid + 0.0 for wave in waves)
        return [seconds, *(wave.astype(np.float32) for wave in waves)]

    def _conventions(self) -> list[str]:
        return [_ORDER_NAMES[self.order]] if self.order else []
