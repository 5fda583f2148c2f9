"""Columns of durations and of dates, and how their format is chosen when they are text."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._cells import Column, offsets_of
from sk_wbn._columns._kind import Counts, Quantity
from sk_wbn._columns._spellings import (
    DATE_ORDERS,
    DAY,
    YEAR,
    read_date,
    read_date_loosely,
    read_duration,
    read_short_duration,
)

_ORDER_NAMES = dict(zip(DATE_ORDERS, ("month first", "day first", "year first"), strict=True))

# Tuned: strptime reads two digits as 1969 to 2068. From here on that is likely wrong.
_DOUBTFUL_YEAR = 2050
_FEWEST_SWAPPED = 5  # Tuned: the dates of each form that show a spreadsheet's work.
_SUMMER_TIME = 3600  # Fact: in seconds.


@dataclass(frozen=True)
class Duration(Quantity):
    """Durations and times of day, in seconds."""

    content = "duration"
    measured_in = "seconds"

    months: bool = True
    """Old formats: False where "P1M" was learned as a minute."""

    def settled(self, column: Column, counts: Counts) -> Self:
        clocks = {t.count(":"): t for t in column.texts if re.fullmatch(r"\d+(:\d\d){1,2}", t)}
        if len(clocks) > 1:
            column.notes.append(
                f"{clocks[1]!r} is read as hours and minutes, beside {clocks[2]!r}. If it is "
                "minutes and seconds, write the hours too."
            )
        return self

    def parse(self, column: Column) -> NDArray[np.float64]:
        read = read_duration if self.months else read_short_duration
        return column.readings("duration", read)[:, 0]


@dataclass(frozen=True)
class Date(Quantity):
    """Seconds since 1970, their phase in the day, week and year, and the day of the month."""

    content = "date"
    measured_in = "seconds since 1970-01-01 UTC"
    cycles = (DAY, 7 * DAY, YEAR)

    order: str | None = None
    """One of `DATE_ORDERS`. None if no cell at fit depended on it: then each batch shows it."""

    grid: float = 2.0**-20
    """The waves are rounded to this, or their errors near zero would be scaled up as a signal.
    Old formats: 0, for no rounding, and no day of the month."""

    day_of_month: bool = True
    strict: bool = True
    """Old formats: False where lot numbers such as "2024-01-10_03" were learned as times."""

    zoned: bool | None = None
    """Whether the times at fit had a zone, where that is known."""

    @property
    def n_numbers(self) -> int:
        return 1 + len(self.periods)

    @property
    def suffixes(self) -> list[str]:
        waves = [f"_{cycle}_{wave}" for cycle in ("day", "week", "year") for wave in ("sin", "cos")]
        return ["", *waves, "_day_of_month"][: self.n_numbers]

    @property
    def periods(self) -> list[float]:
        """The period of each of the `numbers` after the first."""
        return [*np.repeat(self.cycles, 2).tolist(), *[YEAR / 12] * self.day_of_month]

    def settled(self, column: Column, counts: Counts) -> Self:
        readings = self._readings(column)
        present = np.flatnonzero((counts > 0) & ~np.isnan(readings).all(axis=1))
        readings = readings[present]
        texts = [column.texts[i] for i in present]
        year = 1970 + readings // YEAR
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
        readings = self._readings(column)
        seconds = readings[:, DATE_ORDERS.index(order)]
        if _half_converted(seconds, (readings == readings[:, :1]).all(axis=1)):
            column.notes.append(
                "its dates are in two forms, one only up to the 12th of a month and the other only "
                "after it. A spreadsheet has probably converted the first and swapped their day "
                "and month. Read the original file with this column as text."
            )
        return seconds

    def measured(self, column: Column) -> NDArray[Any]:
        seconds = super().measured(column)
        if self.zoned is not None and not np.isnan(seconds).all():
            self._note_other_zone(column)
        return seconds

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        seconds = self.measured(column)
        angles = (2 * np.pi * (seconds % period / period) for period in self.cycles)
        waves = (wave(angle) for angle in angles for wave in (np.sin, np.cos))
        if self.grid:
            waves = (np.round(wave / self.grid) * self.grid + 0.0 for wave in waves)
        days = [_day_of_month(seconds)] if self.day_of_month else []
        return [seconds, *(wave.astype(np.float32) for wave in waves), *days]

    def with_zone_of(self, column: Column) -> Self:
        """Remember whether the times at fit have a zone, and note if they have several."""
        offsets = _offsets(column)
        known = [offset for offset in offsets if offset is not None]
        if known and None in offsets:
            column.notes.append(
                "only some of its times have a zone, and the rest are read as UTC. Write all alike."
            )
        elif known and max(known) - min(known) > _SUMMER_TIME:
            column.notes.append(
                "its times have different offsets from UTC, and the hour and weekday are those in "
                "UTC. If the local hour matters, drop the offsets or add that hour as a column."
            )
        return replace(self, zoned=bool(known) if len(known) in (0, len(offsets)) else None)

    def _note_other_zone(self, column: Column) -> None:
        if any((offset is not None) != self.zoned for offset in _offsets(column)):
            then, now = ("a", "none") if self.zoned else ("no", "one")
            column.notes.append(
                f"its times had {then} zone at fit, and some now have {now}. Times without a zone "
                "are read as UTC, so the hours are wrong if they are local. Write them as at fit."
            )

    def _readings(self, column: Column) -> NDArray[np.float64]:
        return column.readings("date", read_date if self.strict else read_date_loosely)

    def _conventions(self) -> list[str]:
        return [_ORDER_NAMES[self.order]] if self.order else []


def _offsets(column: Column) -> frozenset[float | None]:
    return column.offsets if column.codes is None else offsets_of(column.values)


def _half_converted(seconds: NDArray[np.float64], converted: NDArray[np.bool_]) -> bool:
    """Tell whether the dates whose order is plain are just those whose day could be a month."""
    others = ~converted & ~np.isnan(seconds)
    if min(converted.sum(), others.sum()) < _FEWEST_SWAPPED:
        return False
    day = _day_of_month(seconds)
    return bool(day[converted].max() <= 12 < day[others].min())


def _day_of_month(seconds: NDArray[np.float64]) -> NDArray[np.float32]:
    known = np.isfinite(seconds)
    days = (np.where(known, seconds, 0) // DAY).astype(np.int64).view("datetime64[D]")
    day = (days - days.astype("datetime64[M]")).view(np.int64) + 1
    return np.where(known, day, np.nan).astype(np.float32)
