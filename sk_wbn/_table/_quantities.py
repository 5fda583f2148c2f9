"""Columns of numbers, durations and dates, and how their format is fixed when they are text."""

import re
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._table._frames import Column
from sk_wbn._table._kind import Counts, Quantity
from sk_wbn._table._spellings import (
    DATE_FORMATS,
    DATE_ORDERS,
    DAY,
    DECIMAL_MARKS,
    EPOCH,
    YEAR,
    currencies_in,
    read_date_loosely,
    read_duration,
    read_number,
    read_number_or_limit,
    read_short_duration,
    read_zone,
    reader_of,
    shapes_of,
)
from sk_wbn._utils._arrays import Rows

_BOOLEANS = {"true": 1, "yes": 1, "false": 0, "no": 0}

_ORDER_NAMES = dict(zip(DATE_ORDERS, ("month first", "day first", "year first"), strict=True))
_ORDER_FORMATS = dict(zip(DATE_ORDERS, ("%m/%d/%Y", "%d/%m/%Y", "%y/%m/%d"), strict=True))
_CENTURY = 36_525 * DAY  # Fact: from a day in 1901 to 1999, to the same one a century later.
_PLAIN = re.compile(r"[-+]?\d*\.?\d*(e[-+]?\d+)?", re.IGNORECASE)
_LONG_YEAR = re.compile(r"(?<!\d)\d{4}(?!\d)|^\d{8}")


class Number(Quantity):
    """Numbers and booleans."""

    content = "number"

    def parse(self, column: Column) -> NDArray[np.float64]:
        """Read text where fit had none, and so fixed no decimal mark. A point is one."""
        text = NumericText()
        if column.lenient:  # Old formats.
            return replace(text.settled(column, column.counts()), percent=False).parse(column)
        point, comma = text.readings(column).T
        if (either := np.abs(point) > np.abs(comma)).any():
            column.refuse(
                f"the comma in {column.texts[either.argmax()]!r} may be decimal or group "
                "thousands, and fit saw no text that would tell. Convert the column to numbers."
            )
        return text.parse(column)


@dataclass(frozen=True)
class NumericText(Quantity):
    """Numbers that were text at fit."""

    content = "number"

    unreadable: float | None = 1.0
    decimal: str = "."
    percent: bool = False
    unit: str = ""
    currencies: tuple[str, ...] = ()
    whole: bool = False
    """Whether all were whole numbers, and some had a thousands mark."""

    any_currency: bool = False
    """Whether the user has said that these are numbers, whatever their currencies."""

    plain: bool = True
    """Whether all were written as a program would, so that a cast can read them."""

    limits: bool = True
    """Whether "<2" is read as 2. Old formats: False, and it is unreadable."""

    def readings(self, column: Column) -> NDArray[np.float64]:
        read = read_number_or_limit if self.limits else read_number
        return column.readings("number", read, self.unit)

    def settled(self, column: Column, counts: Counts) -> Self:
        """Choose the decimal mark. If all cells fit both, it changes only their common scale."""
        point, comma = np.abs(self.readings(column)[counts > 0]).T
        texts = [text for text, count in zip(column.texts, counts, strict=True) if count]
        fits = counts[counts > 0] @ ~np.isnan([point, comma]).T
        choice = int(fits.argmax())
        either = (point > comma) | (point < comma)
        # Beside whole numbers, a mark that always has three digits behind it groups them.
        if fits[0] == fits[1] and (point == comma).any() and either.sum() > 2:
            choice = int((point < comma)[either.argmax()])
        currencies = currencies_in(texts)
        if len(currencies) > 1 and not self.any_currency:
            column.refuse(
                f"it has the currencies {currencies}. Convert the amounts or, to read them as one, "
                "give the column the type 'number' in column_types."
            )
        return replace(
            self,
            decimal=DECIMAL_MARKS[choice],
            percent=any("%" in text for text in texts),
            currencies=currencies,
            plain=not choice and all(map(_PLAIN.fullmatch, texts)),
            whole=bool(either.any() and not ((point, comma)[choice] % 1 > 0).any()),
        )

    def parse(self, column: Column) -> NDArray[np.float64]:
        """Read a cell that fits only the other decimal mark by that one."""
        readings = self.readings(column)
        usual, other = (readings if self.decimal == "." else readings[:, ::-1]).T
        foreign = np.isnan(usual) & ~np.isnan(other)
        if (either := (usual > other) | (usual < other)).any() and column.is_common(foreign):
            column.refuse(
                f"{column.texts[foreign.argmax()]!r} has another decimal mark than the column's, "
                f"so {column.texts[either.argmax()]!r} has two readings. Write all cells alike, or "
                "convert the column to numbers."
            )
        known = currencies_in(list(self.currencies))
        if known and (new := set(currencies_in(column.texts)) - set(known)):
            column.refuse(f"it has the currency {min(new)!r}, and had {known} at fit. Convert it.")
        values = np.where(foreign, other, usual)
        for position in np.flatnonzero(np.isnan(values) & column.filled):
            values[position] = _BOOLEANS.get(column.texts[position].lower(), np.nan)
        self._note_percent(column, values, np.array(["%" in text for text in column.texts]))
        return values

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        if column.content == "number":
            self._note_percent(column, column.values, np.zeros(1, bool))
            if self.whole and (column.values[np.abs(column.values) < 1000] % 1).any():
                column.refuse(
                    "it had whole numbers at fit, and now fractions, as when a CSV reader takes "
                    "1.234 for other than 1234. Read it as text, or name the thousands mark."
                )
        return super().numbers(column)

    def _note_percent(
        self, column: Column, values: NDArray[Any], signed: NDArray[np.bool_]
    ) -> None:
        if ((np.abs(values) > 1) & ~signed if self.percent else signed).any():
            column.notes.append(
                "its cells have a percent sign at times, and at other times none. 5% is read as "
                "0.05. If the numbers without a sign are not such shares, write all alike."
            )

    def _conventions(self) -> list[str]:
        mark = "decimal point" if self.decimal == "." else "decimal comma"
        percent = ["percent"] if self.percent else []
        unit = [f"in {self.unit}"] if self.unit else []
        return [mark, *percent, *unit]


@dataclass(frozen=True)
class Duration(Quantity):
    """Durations and times of day, in seconds."""

    content = "duration"
    measured_in = "seconds"

    months: bool = True
    """Old formats: False where "P1M" was learned as a minute."""

    def readings(self, column: Column) -> NDArray[np.float64]:
        return column.readings("duration", read_duration if self.months else read_short_duration)


@dataclass(frozen=True)
class Date(Quantity):
    """Seconds since 1970, their phase in the day, week and year, and the day of the month."""

    content = "date"
    measured_in = "seconds since 1970-01-01 UTC"
    cycles = (DAY, 7 * DAY, YEAR)

    order: str | None = None
    """One of `DATE_ORDERS`. None if no cell at fit depended on it: then none may later."""

    grid: float = 2.0**-20
    """The waves are rounded to this, or their errors near zero would be scaled up as a signal.
    Old formats: 0, for no rounding, and no day of the month."""

    day_of_month: bool = True
    strict: bool = True
    """Old formats: False where lot numbers such as "2024-01-10_03" were learned as times."""

    zone: str | None = None
    """What `read_zone` found at fit, if the cells had a time of day."""

    pattern: str = ""
    """A ``strptime`` format that is tried first."""

    latest: float = np.inf
    """A date with a two-digit year that would lie beyond this is a century earlier."""

    @classmethod
    def of_format(cls, pattern: str) -> Self:
        """Take the user's format. Cells in other spellings get its order of day and month."""
        fields = "".join(re.findall("%([dmyY])", pattern))
        order = {"mdy": "mdy", "mdY": "mdy", "dmy": "dmy", "dmY": "dmy", "ymd": "ymd"}.get(fields)
        return cls(pattern=pattern, order=order, digits=EPOCH.strftime(pattern).isdigit())

    @property
    def type(self) -> str:
        is_found = self.pattern in ("", *DATE_FORMATS)
        return _ORDER_FORMATS.get(self.order or "", "date") if is_found else self.pattern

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

    def readings(self, column: Column) -> NDArray[np.float64]:
        return column.readings(
            "date", reader_of(self.pattern) if self.strict else read_date_loosely
        )

    def settled(self, column: Column, counts: Counts) -> Self:
        present = np.flatnonzero((counts > 0) & self.is_readable(column))
        order = self.order or self._order_of(column, counts, present)
        seconds = self.readings(column)[present, DATE_ORDERS.index(order or "mdy")]
        # strptime puts two digits in 1969 to 2068. The century begins where the column has none.
        is_short = [not _LONG_YEAR.search(column.texts[i]) for i in present]
        short = np.unique(seconds[is_short & ~np.isnan(seconds)])
        if len(short) < 2:
            return replace(self, order=order)
        gaps = np.diff(short, append=short[0] + _CENTURY)
        latest = short[gaps.argmax()] + gaps.max() / 2
        return replace(self, order=order, latest=float(latest) if latest > 60 * YEAR else np.inf)

    def _order_of(self, column: Column, counts: Counts, present: Rows) -> str | None:
        readings = self.readings(column)[present]
        varies = ~(readings == readings[:, :1]).all(axis=1)
        fits = counts[present] @ ~np.isnan(readings)
        # Of the orders that fit most cells, year first wins only by spanning far fewer years.
        choice = int(fits[:2].argmax())
        n_years = [len(np.unique(readings[:, order] // YEAR)) for order in (choice, 2)]
        if (fits[2], -2 * n_years[1]) > (fits[choice], -n_years[0]):
            choice = 2
        elif fits[0] == fits[1] and (either := varies & (readings[:, 0] != readings[:, 1])).any():
            example = column.texts[present[either.argmax()]]
            _refuse_tie(column, example)
            choice = int("." in example[:3])  # Old formats.
        return DATE_ORDERS[choice] if varies.any() else None

    def parse(self, column: Column) -> NDArray[np.float64]:
        readings = self.readings(column)
        order = self.order
        if order is None and column.lenient:  # Old formats.
            order = self._order_of(
                column, column.counts(), np.flatnonzero(self.is_readable(column))
            )
        if order is None:
            month_first, day_first, year_first = readings.T
            if (either := (month_first > day_first) | (month_first < day_first)).any():
                _refuse_tie(column, column.texts[either.argmax()])
            seconds = np.fmin(month_first, day_first)
            seconds = np.where(np.isnan(seconds), year_first, seconds)
        else:
            seconds = readings[:, DATE_ORDERS.index(order)].copy()
        if order and column.is_common(
            other := np.isnan(seconds) & ~np.isnan(readings[:, :2]).all(axis=1)
        ):
            column.refuse(
                f"its dates are {_ORDER_NAMES[order]}, but {column.texts[other.argmax()]!r} has "
                "day and month in another order. Write all as at fit, or convert the column to "
                "dates."
            )
        for position in np.flatnonzero(seconds > self.latest):
            seconds[position] -= _CENTURY * (not _LONG_YEAR.search(column.texts[position]))
        return seconds

    def measured(self, column: Column) -> NDArray[Any]:
        seconds = super().measured(column)
        if self.zone is not None and not np.isnan(seconds).all():
            for zone in sorted(self._zones(column) - {self.zone})[:1]:
                column.refuse(
                    f"its times have {zone or 'no zone'}, and had {self.zone or 'no zone'} at fit. "
                    "Write them in that zone, or convert them with tz_localize or tz_convert."
                )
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
        zones = sorted(self._zones(column))
        if len(zones) > 1:
            column.refuse(
                f"its times have the zones {[zone or 'none' for zone in zones]}. Convert the "
                "column to dates in one zone, or write each time with its offset from UTC."
            )
        return replace(self, zone=zones[0] if len(zones) == 1 else None)

    def _zones(self, column: Column) -> set[str]:
        if column.content == "date":
            return set(column.zones)
        shapes = shapes_of(compress(column.texts, self.is_readable(column)))
        return {zone for zone in map(read_zone, shapes) if zone is not None}

    def _conventions(self) -> list[str]:
        return (
            [self.pattern or _ORDER_NAMES[self.order or ""]] if self.pattern or self.order else []
        )


def _refuse_tie(column: Column, example: str) -> None:
    column.refuse(
        f"day and month cannot be told apart in {example!r}. Convert the column to dates, or fit "
        "with its format in column_types, such as '%d/%m/%Y' or '%m/%d/%Y'."
    )


def _day_of_month(seconds: NDArray[np.float64]) -> NDArray[np.float32]:
    known = np.isfinite(seconds)
    days = (np.where(known, seconds, 0) // DAY).astype(np.int64).view("datetime64[D]")
    day = (days - days.astype("datetime64[M]")).view(np.int64) + 1
    return np.where(known, day, np.nan).astype(np.float32)
