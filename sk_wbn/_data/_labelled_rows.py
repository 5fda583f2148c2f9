"""Labelled rows, in the one form that every step of a fit takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import Table
from sk_wbn._data._labels import check_rows, class_numbers
from sk_wbn._utils._arrays import Floats


@dataclass(frozen=True)
class Undrawn:
    """What large categories hold in the rows of a lazy frame that were not drawn."""

    share: Floats
    """By class, how much one row of the frame counts, so that the classes keep the draw's
    proportions. It is 1 for the class that was thinned least."""

    weight: dict[int, Floats]
    """By column, (levels, classes): those rows, each counted by its ``share``."""


@dataclass(frozen=True)
class LabelledData:
    """The rows ``index`` of a table, with their class numbers and positive sample weights."""

    table: Table
    index: NDArray[np.intp]
    y: NDArray[np.int16]
    sample_weight: Floats
    n_classes: int
    group: NDArray[np.intp] | None = None
    """A number that is the same for rows that must share a fold."""

    undrawn: Undrawn | None = None
    stands_for: Floats | float = 1.0
    """By class, the rows of a lazy frame for each one that was drawn."""

    typical: NDArray[np.intp] | None = None
    """If rows were drawn by class, those of them that are a plain random sample of the frame."""

    @classmethod
    def of(
        cls, table: Table, y: Any, sample_weight: Any, classes: NDArray[Any], suffix: str = ""
    ) -> "LabelledData":
        """Check the user's labels and weights. ``suffix`` is that of their arguments' names."""
        index, labels, weight = check_rows(table.n_rows, y, sample_weight, suffix)
        return cls(table, index, class_numbers(labels, classes, f"y{suffix}"), weight, len(classes))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n_rare(self) -> int:
        """The number of `distinct` rows outside the largest class."""
        return len(self.distinct) - int(self.distinct.class_rows().max())

    @property
    def unbiased(self) -> "LabelledData":
        """The rows that look like new ones: all, or the `typical` ones of a draw."""
        return self if self.typical is None else self.subset(self.typical)

    @property
    def distinct(self) -> "LabelledData":
        """The independent rows: of a group whose rows all have one label, only the first."""
        return self if self.group is None else self._first_of_groups

    @cached_property
    def _first_of_groups(self) -> "LabelledData":
        assert self.group is not None
        _, first, group = np.unique(self.group, return_index=True, return_inverse=True)
        kept = (np.bincount(group, self.y != self.y[first][group]) > 0)[group]
        kept[first] = True
        return self.subset(np.flatnonzero(kept))

    def subset(self, rows: NDArray[np.intp]) -> "LabelledData":
        """Keep only these rows. They lose their groups, and all that ties them to a draw."""
        parts = self.index[rows], self.y[rows], self.sample_weight[rows]
        return LabelledData(self.table, *parts, self.n_classes)

    def class_rows(self) -> NDArray[np.intp]:
        """Count the rows of each class."""
        return np.bincount(self.y, minlength=self.n_classes)

    def class_counts(self) -> Floats:
        """Sum the sample weights of each class."""
        return np.bincount(self.y, self.sample_weight, self.n_classes).astype(np.float64)

    def row_weights(self, class_sizes: Floats) -> Floats:
        """Weight the rows so that each class that is present totals its effective size."""
        weight = self.sample_weight / self.class_counts()[self.y]
        weight *= class_sizes[self.y]
        weight /= weight.max()
        return weight
