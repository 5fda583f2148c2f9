"""What an estimator notes of its training so far, in order to go on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._data import LabelledData


@dataclass(frozen=True)
class TrainingRecord:
    """The seed, and counts of the rows since the latest ``fit``."""

    seed: int
    folds_version: int = 3
    """How folds are dealt. A warm start must hold out the rows that its first fit did."""

    n_rows: int = 0
    total_weight: float = 0.0
    class_rows: NDArray[np.intp] | None = None
    """The rows of each class, where that is known."""

    counts_given: bool = False
    """Whether the user has fixed the class counts of a stream."""

    most_rows: int = 0
    """The most that ``n_rows`` has been before it was restarted."""

    rare: int | None = None
    """The class that ``pos_label=None`` stands for. None in stored models that went by rows."""

    doubt: str = ""
    """Why that class may not be the rare one in production."""

    def restarted(self, n_classes: int) -> "TrainingRecord":
        """Forget the rows."""
        none, most = np.zeros(n_classes, dtype=np.intp), max(self.most_rows, self.n_rows)
        return TrainingRecord(self.seed, self.folds_version, class_rows=none, most_rows=most)

    def with_rows(self, data: LabelledData, class_rows: NDArray[np.intp] | None = None) -> Self:
        """Count these rows too, or the ``class_rows`` of a table that they were drawn from."""
        rows = data.class_rows() if class_rows is None else class_rows
        return replace(
            self,
            n_rows=self.n_rows + int(rows.sum()),
            total_weight=self.total_weight + float(data.class_counts().sum()),
            class_rows=None if self.class_rows is None else self.class_rows + rows,
        )
