"""Find the rows that an over-sampler has made up, and the real rows that each was made from.

imbalanced-learn puts a class's new rows in one run after its real ones. Each is a copy of a real
row, or lies on the line through two. They may be trained on, but would flatter any validation.
"""

import copy
from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.stats import kstest, mannwhitneyu
from sklearn.neighbors import NearestNeighbors

from sk_wbn._rows._folds import Folds, fingerprints
from sk_wbn._rows._labels import LabelledData
from sk_wbn._utils._arrays import Floats, Rows, blocks

_MOST_COLUMNS = 64  # Budget: those in which rows are compared.
_SEARCHED_VALUES = 2**24  # Budget: the numbers that one search for far parents goes through.
_PROBED_ROWS = 40  # Budget: the real rows and the new ones whose misfits are compared.
_PROBED_POOL = 2000  # Budget: the nearest rows that each of those is fitted to.
_NEIGHBOURS = 16  # Tuned: the nearest rows, among which most rows have both parents.
_FIRST_ENDS = 6  # Tuned: the nearest rows, among which a line is taken to start.
_FEWEST_MADE = 4  # Tuned: fewer rows show nothing, and do no harm.
_MOST_WEIGHT = 0.5  # Tuned: that of a class's made-up rows, over that of its real ones.
_LONG_RUN = 20  # Tuned.
_SIGNIFICANCE = 1e-4  # Tuned.
_ROUNDING = 1e-6  # Fact: a generous bound on the relative error of float32.


@dataclass(frozen=True)
class Children:
    """The rows that a sampler has made up."""

    data: LabelledData
    parents: Rows
    """Of shape (rows, 2): positions among the real rows. A copy has one parent twice."""

    def joined_to(self, real: LabelledData, folds: Folds) -> tuple[LabelledData, Folds, Rows]:
        """Return all rows, the real ones first, with their folds and each one's first parent.

        A member then trains on a child only if it trains on both of its parents.
        """
        first, second = np.vstack([np.c_[: len(real), : len(real)], self.parents]).T
        index = np.append(real.index, self.data.index)
        table = copy.copy(real.table)
        table.codes = dict(table.codes)
        for column in table.schema.codes:  # A blend of two codes is no code.
            table.codes[column] = table.codes[column].copy()
            table.codes[column][index] = table.codes[column][real.index[first]]
        # A network can often tell blends by their fractions, and would then learn little else.
        most = _MOST_WEIGHT * real.class_counts()
        factor = most / np.maximum(most, self.data.class_counts())
        weight = np.append(real.sample_weight, self.data.sample_weight * factor[self.data.y])
        data = LabelledData(table, index, np.append(real.y, self.data.y), weight, real.n_classes)
        own = folds.fold[:, None] if folds.also is None else np.c_[folds.fold, folds.also]
        return data, replace(folds.subset(first), also=np.c_[own[first], own[second]]), first


def split_off_children(data: LabelledData) -> tuple[LabelledData, Children | None]:
    """Return the real rows, and the others if there are any."""
    grown = {k: found for k in np.unique(data.y).tolist() if (found := _made_rows(data, k))}
    if not grown:
        return data, None
    children = np.concatenate([made for made, _ in grown.values()])
    real = np.setdiff1d(np.arange(len(data)), children)
    hashes = fingerprints(data)
    parents = []
    for k, (made, lines) in grown.items():
        own = real[data.y[real] == k]
        own = own[np.argsort(hashes[own])]
        twin = own.take(hashes[own].searchsorted(hashes[made]), mode="clip")
        parents.append(np.c_[twin, twin])
        if (is_blend := hashes[twin] != hashes[made]).any():
            parents[-1][is_blend] = lines.parents(made[is_blend], own, real)
    return data.subset(real), Children(data.subset(children), real.searchsorted(np.vstack(parents)))


def _made_rows(data: LabelledData, k: int) -> "tuple[Rows, _Lines] | None":
    """Return the made-up rows of one class, if it has some."""
    rows = np.flatnonzero(data.y == k)
    start = int(np.flatnonzero(np.diff(rows, prepend=-2) > 1).max())
    n_run = len(rows) - start
    n_largest = np.delete(data.class_rows(), k).max()
    by_chance = (start / max(1, rows[start])) ** n_run > _SIGNIFICANCE
    if n_run < _FEWEST_MADE or by_chance or start >= n_largest:
        return None
    lines = _Lines(data, rows, n_run)
    is_sudden = start > 1 and kstest(rows[:start] / rows[start], "uniform").pvalue > _SIGNIFICANCE
    if is_sudden:  # The last few real rows may happen to be of this class too.
        fits = (lines.misfit(row, np.arange(row)) <= 1 for row in rows[start:][:_FEWEST_MADE])
        start += next((n_real for n_real, is_made in enumerate(fits) if is_made), 0)
    else:
        start = _change_point(lines, rows, max(2, start))
    real, made = np.split(rows, [start])
    if not len(made) or start >= n_largest:
        return None

    before = [lines.misfit(row, real[real != row]) for row in real[:_PROBED_ROWS]]
    after = [lines.misfit(row, real) for row in made[:: 1 + len(made) // _PROBED_ROWS]]
    p_value = mannwhitneyu(before, after, alternative="greater").pvalue
    is_plain = p_value < _SIGNIFICANCE and np.median(after) <= 1 < np.quantile(before, 0.25)
    # Among few values, real rows fit nearly as well. Then a sudden, long run needs only weak signs.
    is_likely = p_value < 0.01 or not any(after) or len(rows) == n_largest
    is_long = is_sudden and len(made) >= _LONG_RUN
    return (
        (made, lines) if (is_plain and start >= _FEWEST_MADE) or (is_long and is_likely) else None
    )


def _change_point(lines: "_Lines", rows: Rows, lowest: int) -> int:
    """Find where the rows of a class begin to fit those before them, as in a sorted table."""

    @cache
    def fits(position: int) -> bool:
        return lines.misfit(rows[position], rows[:position]) <= 1

    def most_fit(position: int) -> bool:
        return bool(np.median([*map(fits, range(position, len(rows))[:9])]))

    if not most_fit(max(lowest, len(rows) - _FEWEST_MADE)):
        return len(rows)
    candidates = range(lowest, len(rows))
    return next(filter(fits, candidates[bisect_left(candidates, True, key=most_fit) :]), len(rows))


class _Lines:
    """Fits rows to the lines through two others. A misfit of up to 1 is only rounding."""

    def __init__(self, data: LabelledData, rows: Rows, n_run: int) -> None:
        """Learn each column's precision from the ``rows`` of a class, and the last of its run."""
        latest = rows[-min(n_run, _PROBED_ROWS) :]

        def are_new(values: NDArray[np.generic]) -> bool:
            distinct, counts = np.unique(values[rows], return_counts=True)
            return bool((counts[distinct.searchsorted(values[latest])] == 1).mean() > 0.1)

        self.points = _coordinates(data)
        tolerances = []
        for values in self.points.T:
            # A sampler rounds its blends to the column's dtype, which may be an integer.
            step = np.diff(np.unique(values[rows])).min(initial=np.ptp(values[rows]) or 1)
            rounding = max(step, _ROUNDING * np.quantile(np.abs(values[rows]), 0.99))
            # If it gave a column no new values, it may have voted on them, as SMOTENC does.
            tolerances.append(rounding if are_new(values) else rounding + 2 * values[rows].std())
        self.scaled = self.points / tolerances
        if not are_new(hashes := fingerprints(data)):  # They are copies, so only a copy may fit.
            self.scaled = hashes.view(np.uint16).reshape(-1, 4).astype(np.float64)

    def misfit(self, row: int, pool: Rows) -> float:
        """Return how far one row lies from the best line through the ``pool``."""
        distance = np.square(self.points[pool] - self.points[row]).sum(axis=1)
        nearest = pool[np.argsort(distance)[:_PROBED_POOL]]
        return float(self._best(np.array([row]), nearest[None])[1][0])

    def parents(self, rows: Rows, own: Rows, real: Rows) -> Rows:
        """Search ever wider for the rows that no line has fitted yet. They keep their nearest."""
        found, misfit = self._search(rows, own, self.points, _NEIGHBOURS)
        # A later scaler changes which rows are near, but the gaps between parents still show it.
        gaps = np.abs(np.diff(self.points[found[misfit <= max(1, misfit.min())]], axis=1))
        rescaled = self.points / (gaps.mean(axis=(0, 1)) + 0.01 * self.points.std(axis=0) + 1e-300)
        # BorderlineSMOTE may blend two classes.
        for pool, space in ((own, rescaled), (own, self.points), (real, self.points)):
            if len(lost := np.flatnonzero(misfit > 1)):
                reach = max(_NEIGHBOURS, _SEARCHED_VALUES // (len(lost) * space.shape[1]))
                found[lost], misfit[lost] = self._search(rows[lost], pool, space, reach)
        if len(lost := np.flatnonzero(misfit > 1)):
            found[lost] = self._search(rows[lost], own, self.points, 2)[0]
        return found

    def _search(self, rows: Rows, pool: Rows, space: Floats, reach: int) -> tuple[Rows, Floats]:
        reach = min(len(pool), reach)
        index = NearestNeighbors(n_neighbors=reach, algorithm="brute").fit(space[pool])
        found = np.empty((len(rows), 2), np.intp)
        misfit = np.empty(len(rows))
        for part in blocks(len(rows), reach * space.shape[1]):
            nearest = pool[index.kneighbors(space[rows[part]], return_distance=False)]
            found[part], misfit[part] = self._best(rows[part], nearest)
        return found, misfit

    def _best(self, rows: Rows, nearest: Rows) -> tuple[Rows, Floats]:
        """Choose two of ``nearest`` (rows, candidates), and return them with the misfit."""
        spokes = self.scaled[nearest] - self.scaled[rows, None]
        squares = np.square(spokes).sum(axis=2)
        first = squares[:, :_FIRST_ENDS, None]
        products = spokes[:, :_FIRST_ENDS] @ spokes.swapaxes(1, 2)
        length = (first + squares[:, None] - 2 * products).clip(min=1e-12)
        along = ((first - products) / length).clip(-1, 1)  # SVMSMOTE also steps backwards.
        misfit = (first - along * (2 * (first - products) - along * length)).reshape(len(rows), -1)
        ends = np.column_stack(np.divmod(misfit.argmin(axis=1), nearest.shape[1]))
        return np.take_along_axis(nearest, ends, 1), misfit.min(axis=1).clip(0) / spokes.shape[2]


def _coordinates(data: LabelledData) -> Floats:
    """Return some of each row's numbers or, if there are none, its levels roughly one-hot."""
    table = data.table
    if table.is_sparse and table.n_numbers:  # Sums of columns keep a row on its line.
        columns = np.arange(table.n_numbers)
        folding = sparse.csr_array((np.ones(len(columns)), (columns, columns % _MOST_COLUMNS)))
        points = (table.numbers(data.index) @ folding).toarray()
    elif len(measures := table.schema.measures):
        points = table.some_numbers(data.index, measures[:: 1 + len(measures) // _MOST_COLUMNS])
    else:
        levels = [codes[data.index, None] % 8 == np.arange(8) for codes in table.identities]
        points = np.hstack([np.zeros((len(data), 1)), *levels[:_MOST_COLUMNS]])
    return np.nan_to_num(points).clip(-1e30, 1e30)
