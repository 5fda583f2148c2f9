"""A second way to read a column of numbers: as codes, each of which is a level."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

_LARGEST = 2.0**63
_STEPS_PER_GAP = 16
# Numbers that differ by less than this share of the largest differ only by rounding.
_ROUNDING = 1e-12


def is_whole(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell of each value whether a 64-bit integer can hold it."""
    return (values == np.floor(values)) & (np.abs(values) < _LARGEST)


@dataclass(frozen=True)
class Codes:
    """The levels of a column that stays a number too."""

    values: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """Numbers, and NaN for the level of missing ones."""

    step: float = 0.0
    """Zero if the codes are whole numbers, which match exactly. Fractions change in their last
    digits on the way through a scaler or float32, so they match to within one such step."""

    @classmethod
    def blank(cls, numbers: NDArray[np.float64]) -> "Codes":
        """Return codes that have no level yet, with the step that suits these numbers."""
        values = np.unique(numbers[np.abs(numbers) < _LARGEST])
        if is_whole(values).all():
            return cls()
        gaps, largest = np.diff(values), np.abs(values).max()
        gap = gaps[gaps > _ROUNDING * largest].min(initial=largest)
        return cls(step=float(gap / _STEPS_PER_GAP))

    @cached_property
    def levels(self) -> list[str | None]:
        """The names of the values, as a `Category` would give them."""
        values = self.values.tolist()
        return [None if v != v else str(v) if v % 1 else str(int(v)) for v in values]

    @property
    def keys(self) -> dict[int, int]:
        """The code of each `_grid` point that has one. Of two levels, the lower has it."""
        points = self._grid(self.values)
        known = [code for code in self._order[::-1].tolist() if points[code] == points[code]]
        near = range(-self._reach, self._reach + 1)
        return {int(points[code]) + move: code for code in known for move in near}

    def codes(self, numbers: NDArray[np.float64]) -> NDArray[np.int32]:
        """Return each number's position in ``values``, or -1."""
        known, points = self._grid(self.values), self._grid(numbers)
        first = known.searchsorted(points - self._reach, sorter=self._order)
        found = self._order.take(first, mode="clip")
        near = np.abs(known[found] - points) <= self._reach
        same = near | (np.isnan(known[found]) & np.isnan(points))
        return np.where(same, found, -1).astype(np.int32)

    def extended(self, numbers: NDArray[np.float64]) -> "Codes":
        """Append the new values, the most frequent first."""
        values, counts = np.unique(numbers, return_counts=True)
        new = is_whole(self._grid(values)) | np.isnan(values)
        if len(self.values):
            new &= self.codes(values) < 0
        order = np.argsort(-counts[new], kind="stable")
        return replace(self, values=np.append(self.values, values[new][order]))

    def _grid(self, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            return np.floor(numbers / self.step) if self.step else numbers

    @property
    def _reach(self) -> int:
        return 1 if self.step else 0

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return np.argsort(self.values)
