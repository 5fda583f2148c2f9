"""A second way to read a column of whole numbers: as codes, each of which is a level."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

_LARGEST = 2.0**63


def is_whole(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell of each value whether a 64-bit integer can hold it."""
    return (values == np.floor(values)) & (np.abs(values) < _LARGEST)


@dataclass(frozen=True)
class Codes:
    """The levels of a column that stays a number too."""

    values: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """Whole numbers, and NaN for the level of missing ones."""

    @cached_property
    def levels(self) -> list[str | None]:
        """The names of the values, as a `Category` would give them."""
        return [str(int(value)) if value == value else None for value in self.values.tolist()]

    def codes(self, numbers: NDArray[np.float64]) -> NDArray[np.int32]:
        """Return each number's position in ``values``, or -1."""
        found = self._order.take(self.values.searchsorted(numbers, sorter=self._order), mode="clip")
        values = self.values[found]
        same = (values == numbers) | (np.isnan(values) & np.isnan(numbers))
        return np.where(same, found, -1).astype(np.int32)

    def extended(self, numbers: NDArray[np.float64]) -> "Codes":
        """Append the new values, the most frequent first."""
        values, counts = np.unique(numbers, return_counts=True)
        new = (is_whole(values) | np.isnan(values)) & (
            self.codes(values) < 0 if len(self.values) else True
        )
        order = np.argsort(-counts[new], kind="stable")
        return Codes(np.append(self.values, values[new][order]))

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return np.argsort(self.values)
