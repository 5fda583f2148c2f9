"""Columns of numbers, and how their format is chosen when they are text."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._cells import Column
from sk_wbn._columns._kind import Counts, Quantity
from sk_wbn._columns._spellings import CURRENCY, DECIMAL_MARKS, read_number, read_number_or_limit

_SAMPLED_ROWS = 500  # Budget: the rows in which lost thousands marks are looked for.
_FEWEST_OF_EACH = 5  # Tuned: that needs this many whole numbers, and as many fractions.

_THOUSANDS = (
    "it {}, as when 1.234 stood for 1234. If so, read the column as text, or tell the reader the "
    "thousands mark."
)
_BOOLEANS = {"true": 1, "yes": 1, "false": 0, "no": 0}


class Number(Quantity):
    """Numbers and booleans."""

    content = "number"

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        if column.content == "number" and _lost_thousands(column.values[:_SAMPLED_ROWS]):
            column.notes.append(_THOUSANDS.format("mixes whole numbers with three decimals"))
        return super().numbers(column)

    def settled(self, column: Column, counts: Counts) -> Any:
        return replace(NumericText().settled(column, counts), percent=False)


def _currencies(texts: list[str]) -> tuple[str, ...]:
    return tuple(sorted(set(CURRENCY.findall(" ".join(texts)))))


def _lost_thousands(values: NDArray[Any]) -> bool:
    """Recognize whole numbers whose thousands mark a CSV reader took for a decimal one."""
    if len(values) < 2 * _FEWEST_OF_EACH or values.dtype != np.float64:
        return False
    size = np.abs(values[np.abs(values) < 1000])
    is_whole = size == size.round()
    whole = np.unique(size[is_whole])
    other = size[~is_whole]
    if min(len(whole), len(other)) < _FEWEST_OF_EACH or (np.abs(values) >= 1000).any():
        return False
    # Most must need all three, as measurements to four digits need them only below ten.
    three_decimals = (other == other.round(3)).all() and (other != other.round(2)).mean() > 0.5
    return bool(three_decimals and other.min() > 1 and np.median(whole) > 3 * np.median(other))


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

    limits: bool = True
    """Whether "<2" is read as 2. Old formats: False, and it is unreadable."""

    def settled(self, column: Column, counts: Counts) -> Self:
        readings = self._readings(column)[counts > 0]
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
        kind = replace(
            self,
            decimal=DECIMAL_MARKS[choice],
            percent=any("%" in text for text in texts),
            currencies=_currencies(texts),
        )
        read = np.isfinite(readings[:, choice])
        values = readings[read, choice]
        kind._note_mixtures(column, list(compress(texts, read)), values)
        return replace(kind, whole=bool(either.any() and not (values % 1).any()))

    def _note_mixtures(self, column: Column, texts: list[str], values: NDArray[Any]) -> None:
        bare = None
        if self.unit:
            bare = next((text for text in texts if not text.endswith(self.unit)), None)
        elif self.percent:
            bare = next((t for t in compress(texts, np.abs(values) > 1) if "%" not in t), None)
        if bare:
            column.notes.append(
                f"only some cells have {self.unit or '%'!r}, so {bare!r} may be read on the wrong "
                "scale. Write all alike, or convert the column to numbers."
            )
        if len(self.currencies) > 1:
            column.notes.append(
                f"its currencies {self.currencies} are read as one. Convert the amounts."
            )

    def parse(self, column: Column) -> NDArray[np.float64]:
        """Read a cell that fits only the other decimal mark by that one."""
        readings = self._readings(column)
        usual, other = (readings if self.decimal == "." else readings[:, ::-1]).T
        values = np.where(np.isnan(usual), other, usual)
        either = ~np.isnan(usual) & ~np.isnan(other) & (usual != other)
        if either.any() and (foreign := np.isnan(usual) & ~np.isnan(other)).any():
            column.notes.append(
                f"{column.texts[foreign.argmax()]!r} has another decimal mark than the column "
                f"had at fit, so {column.texts[either.argmax()]!r} may not be "
                f"{usual[either.argmax()]:g}, as it is read. Convert the column to numbers."
            )
        if np.isfinite(values).any() and self.percent != any("%" in t for t in column.texts):
            self._note_percent(column)
        if self.currencies and (new := set(_currencies(column.texts)) - set(self.currencies)):
            column.notes.append(
                f"{min(new)!r} is read as {self.currencies[0]!r}, the currency at fit. Convert "
                "the amounts, if they differ."
            )
        for position in np.flatnonzero(np.isnan(values) & column.filled):
            values[position] = _BOOLEANS.get(column.texts[position].lower(), np.nan)
        return values

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        if self.percent and column.content == "number" and (np.abs(column.values) > 1).any():
            self._note_percent(column)
        if self.whole and column.content == "number":
            small = column.values[np.abs(column.values) < 1000]
            if (small % 1).any():
                column.notes.append(
                    _THOUSANDS.format("had whole numbers at fit, and now fractions")
                )
        return super().numbers(column)

    def _readings(self, column: Column) -> NDArray[np.float64]:
        read = read_number_or_limit if self.limits else read_number
        return column.readings("number", read, self.unit)

    def _note_percent(self, column: Column) -> None:
        column.notes.append(
            f"it had {'' if self.percent else 'no '}percent signs at fit, unlike now. 5% is read "
            "as 0.05. If the numbers without a sign are not such shares, write both alike."
        )

    def _conventions(self) -> list[str]:
        mark = "decimal point" if self.decimal == "." else "decimal comma"
        percent = ["percent"] if self.percent else []
        unit = [f"in {self.unit}"] if self.unit else []
        return [mark, *percent, *unit]
