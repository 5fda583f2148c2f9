"""What every kind of column has in common.

A kind is a dataclass in `KINDS`. It is stored as its name and fields, and it hands the encoder
numbers, codes, text or vectors, so the encoder and the file format need not know of a new one.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from numpy.typing import NDArray
from scipy.special import bdtrc

from sk_wbn._columns._cells import Column

FEW_LEVELS = 20

_CHANCE = 1e-6
_LEAST_SHARE, _LEAST_RISE = 1e-3, 0.05


@dataclass(frozen=True)
class Kind:
    """How one column is read."""

    content: ClassVar[str]

    @property
    def n_numbers(self) -> int:
        """How many arrays `numbers` returns."""
        return 0

    @property
    def format(self) -> str:
        """How the column was written, if it was text that had to be parsed."""
        return ""

    def numbers(self, column: Column) -> list[NDArray[Any]]:
        """Return the arrays of numbers that stand for the column."""
        return []


class Ignored(Kind):
    """A column from which nothing can be learned."""

    content = "ignored"


def far_more(count: int, n_rows: int, usual: float) -> bool:
    """Tell whether ``count`` of the rows is well above a ``usual`` share, and not by chance."""
    rise = min(max(usual, _LEAST_RISE), (1 - usual) / 2)
    return count > n_rows * (usual + rise) and (
        bdtrc(count - 1, n_rows, max(usual, _LEAST_SHARE)) < _CHANCE
    )
