"""What every kind of column has in common.

A kind is a dataclass in `KINDS`. It is stored as its name and fields, and it hands the encoder
numbers, codes, text or vectors, so the encoder and the file format need not know of a new one.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc

from sk_wbn._table._frames import Column
from sk_wbn._utils._display import shortened

FEW_LEVELS = 20  # Tuned: a category with more levels is large, and gets a target encoding.
_SIGNIFICANCE = 1e-6  # Tuned: of the test in `far_more`.
_LEAST_SHARE = 1e-3  # Tuned: the usual share is taken to be this at least.
_LEAST_RISE = 0.05  # Tuned: a smaller rise in the share is not worth a warning.


Counts = NDArray[np.intp]


@dataclass(frozen=True)
class Kind:
    """How one column is read."""

    content: ClassVar[str]

    @property
    def n_numbers(self) -> int:
        """How many arrays `numbers` returns."""
        return 0

    @property
    def suffixes(self) -> list[str]:
        """What follows the column's name in the name of each of those."""
        return [""] * self.n_numbers

    @property
    def format(self) -> str:
        """How the column was written, if it was text that had to be parsed."""
        return ""

    @property
    def type(self) -> str:
        """What ``column_types`` calls this reading."""
        return self.content

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        """Return the arrays of numbers that stand for the column."""
        return []


class Ignored(Kind):
    """A column from which nothing can be learned."""

    content = "ignored"
    type = "ignore"


def far_more(count: int, n_rows: int, usual: float) -> bool:
    """Tell whether ``count`` of the rows is well above a ``usual`` share, and not by chance."""
    rise = min(max(usual, _LEAST_RISE), (1 - usual) / 2)
    return count > n_rows * (usual + rise) and (
        bdtrc(count - 1, n_rows, max(usual, _LEAST_SHARE)) < _SIGNIFICANCE
    )


@dataclass(frozen=True)
class Quantity(Kind):
    """A column that is measured, whether it comes in a dtype for that or as text."""

    measured_in: ClassVar[str] = ""
    cycles: ClassVar[tuple[float, ...]] = ()
    """The periods whose phase is added, each as a sine and a cosine."""

    unreadable: float | None = None
    """The share of text at fit that spelled no value. None if it was no text: then none may."""

    digits: bool = False
    """Whether a numeric dtype spelled it at fit, as 20250131 does a date."""

    @property
    def n_numbers(self) -> int:
        return 1

    @property
    def format(self) -> str:
        source = "digits" if self.digits else "text"
        return "" if self.unreadable is None else ", ".join([source, *self._conventions()])

    def readings(self, column: Column) -> NDArray[np.float64]:
        """Return (distinct values, conventions): what each value spells under each, or NaN."""
        raise NotImplementedError

    def is_readable(self, column: Column) -> NDArray[np.bool_]:
        """Tell of each distinct value whether some convention reads it."""
        return np.asarray(~np.isnan(self.readings(column)).all(axis=1))

    def settled(self, column: Column, counts: Counts) -> Self:
        """Choose the conventions that suit text whose distinct values occur this often."""
        return self

    def with_zone_of(self, column: Column) -> Self:
        """Remember the time zone, if the kind has one."""
        return self

    def parse(self, column: Column) -> NDArray[np.float64]:
        """Return what each distinct value spells under the conventions of fit, or NaN."""
        return self.readings(column)[:, 0]

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        return [self.measured(column)]

    def measured(self, column: Column) -> NDArray[Any]:
        """Return each row's value, with a date or a duration in seconds."""
        if column.content == self.content:
            return column.values
        cells, codes = column.distinct
        values = self.parse(column)
        faults = np.isnan(values) & column.filled
        is_text = column.codes is not None or (self.digits and column.content == "number")
        if column.codes is None and column.content != "number":
            faults = column.filled  # Seconds would pass for numbers.
        if not faults.any():
            return values[codes]
        row = int(faults[codes].argmax())
        cell = shortened(f"{cells.tolist()[codes[row]]!r} in row {row}")
        if self.unreadable is None or not is_text:
            raise ValueError(
                f"Column {column.name!r} must hold {self.content}s, but it holds "
                f"{cell if is_text else column.content + 's'}. Convert it, with a missing value "
                "where there is none, or give it another type in column_types and start afresh."
            )
        count = int(faults[codes].sum())
        if not self.unreadable or far_more(count, len(codes), self.unreadable):
            column.notes.append(
                f"{count:,} of {len(codes):,} cells, such as {cell}, are not {self.content}s as "
                f"fit found them ({self.format}), and count as missing. Correct them."
            )
        return values[codes]

    def _conventions(self) -> list[str]:
        return []
