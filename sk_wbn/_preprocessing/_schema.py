"""Decide at fit how to read each column, and read it that way ever after."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from sk_wbn._preprocessing._columns import Column, parse_number

MAX_LEVELS = 256
_ALMOST_ALL = 0.9
_FEW_LEVELS = 20
_DAY = 86_400
_CYCLES = (_DAY, 7 * _DAY, 365.2425 * _DAY)


@dataclass
class Reading:
    """How one column becomes numbers."""

    kind: Literal["number", "numeric text", "date", "duration", "category", "ignored"]
    levels: list[str | None] = field(default_factory=list)

    def quantities(self, column: Column) -> list[NDArray[Any]]:
        """Return the vectors to scale. A date adds its phase in the day, week and year."""
        if self.kind in ("category", "ignored"):
            return []
        values = column.parsed() if self.kind == "numeric text" else column.quantity(self.kind)
        if self.kind != "date":
            return [values]
        angles = (2 * np.pi * (values % period / period) for period in _CYCLES)
        return [values, *(wave(a).astype(np.float32) for a in angles for wave in (np.sin, np.cos))]


def infer_reading(column: Column, rows: NDArray[np.intp], stream: bool) -> Reading:
    """Choose a reading from ``rows``. A ``stream`` keeps what may vary in later chunks."""
    if column.kind != "text" and column.kind != "category":
        if not np.isnan(column.values[rows]).all():
            return Reading(column.kind)
        # An empty column shows no type. Later chunks may bring numbers or text.
        return Reading("numeric text" if stream and column.kind == "number" else "ignored")

    counts = column.level_counts(rows)
    if column.kind == "text" and _spells_numbers(Counter(column.values[rows].tolist())):
        as_numbers = len(counts) > _FEW_LEVELS
        warnings.warn(
            f"Column {column.name!r} is text, but almost all of it is numbers. It is read as "
            f"{'numbers, with the rest missing' if as_numbers else 'categories'}. Convert it "
            "to a numeric or a categorical dtype to say which you mean.",
            stacklevel=2,
        )
        if as_numbers:
            return Reading("numeric text")
    # Nothing is learned from a level seen once, or from one that every row has.
    useful = [level for level, count in counts.items() if stream or 1 < count < len(rows)]
    if len(counts) > _FEW_LEVELS and not any(useful):
        warnings.warn(
            f"Column {column.name!r} is ignored, because no value in it repeats. Drop it if it "
            "is an identifier, or convert it if it holds numbers or dates.",
            stacklevel=2,
        )
    useful.sort(key=lambda level: (-counts[level], level is None, level or ""))
    return Reading("category", useful[:MAX_LEVELS])


def _spells_numbers(counts: Counter[Any]) -> bool:
    numbers = words = 0
    for value, count in counts.items():
        number = parse_number(value)
        if number is None:
            words += count
        elif not np.isnan(number):
            numbers += count
    return numbers > 0 and numbers >= _ALMOST_ALL * (numbers + words)
