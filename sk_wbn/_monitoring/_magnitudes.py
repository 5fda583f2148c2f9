"""Notice a gross change in a batch at prediction: another unit, or a column of zeros."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import Table
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

_MOST_COLUMNS, _LEAST_IMPORTANCE = 32, 0.002
_FEWEST_ROWS, _GLANCE, _FEWEST_VALUES = 50, 512, 20
_LEAST_FACTOR, _MOSTLY_ZERO = 8, 0.8
# A column of fewer values, such as an hour, may well be zero in a whole batch.
_MANY_VALUES = 32


@dataclass(frozen=True)
class Magnitudes:
    """How large the values of the most important numbers were in training."""

    numbers: NDArray[np.intp]
    """Their positions in `Table.numbers`."""

    logs: Floats
    """Of shape (5, numbers): the extremes and quartiles of log |x|, over x other than zero."""

    seldom_zero: NDArray[np.bool_]

    @classmethod
    def of(cls, part: Sample, importances: Floats) -> "Magnitudes":
        """Summarize these rows."""
        schema = part.table.schema
        weight = importances[schema.sources[schema.measures]]
        first = np.argsort(-weight, kind="stable")[: _MOST_COLUMNS * (len(part) >= _FEWEST_ROWS)]
        numbers = schema.measures[first[weight[first] > _LEAST_IMPORTANCE]]
        numbers = numbers[[schema.kind(i).content != "date" for i in schema.sources[numbers]]]
        x = part.table.some_numbers(part.index, numbers)
        zeros, n_values = (x == 0).mean(axis=0), np.array([len(np.unique(v)) for v in x.T])
        return cls(
            numbers,
            _log_quartiles(x),
            (zeros == 0) | ((zeros < _MOSTLY_ZERO) & (n_values > _MANY_VALUES)),
        )

    def note_changes(self, table: Table) -> None:
        """Add to the table's notes."""
        if table.n_rows < _FEWEST_ROWS or not len(self.numbers):
            return
        x = table.some_numbers(slice(None, None, 1 + table.n_rows // _GLANCE), self.numbers)
        (low, first, middle, third, high), now = self.logs, _log_quartiles(x)
        move, spread = now[2] - middle, third - first
        # A new unit keeps the spread of the logarithms, which choosing large rows would narrow.
        kept = np.abs(now[3] - now[1] - spread) < 0.1 + 0.45 * spread
        far = np.abs(move) > np.maximum(np.log(_LEAST_FACTOR), spread)
        for i in np.flatnonzero(far & (kept | (now[2] < low) | (now[2] > high))):
            factor = float(f"{np.exp(move[i]):.1g}")
            table.notes.append((
                table.names[self.numbers[i]],
                f"its values are about {factor:,g} times those in training. If its unit "
                "has changed, convert it back. A classifier's drift(X) shows the effect.",
            ))  # fmt: skip
        for i in np.flatnonzero(
            self.seldom_zero & (x == 0).any(axis=0) & ~np.nan_to_num(x).any(axis=0)
        ):
            table.notes.append((
                table.names[self.numbers[i]],
                "it is zero in all rows, as it seldom was in training. If zero stands for no "
                "value, pass missing values instead.",
            ))  # fmt: skip


def _log_quartiles(x: Floats) -> Floats:
    """Return `Magnitudes.logs`, with NaN for a column that has too few values."""
    usable = np.isfinite(x) & (x != 0)
    ordered, counts = np.sort(np.where(usable, np.abs(x), np.nan), axis=0), usable.sum(axis=0)
    found = np.take_along_axis(ordered, np.outer(range(5), counts.clip(min=1) - 1) // 4, axis=0)
    return np.where(counts >= _FEWEST_VALUES, np.log(found), np.nan)
