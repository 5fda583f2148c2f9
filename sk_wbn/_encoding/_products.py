"""Find products and ratios of two numbers that matter, such as torque times speed.

A network draws such a curved border only roughly from a few rare rows. A candidate is kept if it
explains what an additive model of the single columns leaves unexplained.
"""

from itertools import combinations

import numpy as np
from sklearn.linear_model import LogisticRegression

from sk_wbn._encoding._bins import Bins, cut
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

MINUS, TIMES, OVER = range(3)

_MOST, _MOST_COLUMNS, _WIDEST = 4, 8, 128
_FEWEST_BINS = 6
# In standard deviations of the score statistic under chance.
_TELLING = 4.0


def telling_products(numbers: Floats, part: Sample, n_bins: int) -> list[tuple[int, int, int]]:
    """Return two columns of ``numbers`` (rows of ``part``, columns) and an operation, for each."""
    if n_bins < _FEWEST_BINS or numbers.shape[1] > _WIDEST:
        return []
    balanced = part.row_weights(np.ones(part.n_classes))
    # A missing or zero value would make a product look telling merely by being in either column.
    usable = np.isfinite(numbers) & (numbers > 0)
    x, positive = np.where(usable, numbers, 0), np.flatnonzero(usable.mean(axis=0) > 0.95).tolist()
    cuts = {i: c for i in positive if (c := cut(x[:, i], part, balanced, n_bins))}
    varied = (i for i in cuts if 2 * len(cuts[i].edges) > n_bins)
    columns = sorted(varied, key=lambda i: -cuts[i].strength)[:_MOST_COLUMNS]
    if len(columns) < 2:
        return []

    design = Bins.between({i: cuts[i].edges for i in columns}).encode(x)
    weight = balanced * part.class_rows()[part.y] / np.bincount(part.y, balanced)[part.y]
    is_rare = part.y != part.class_rows().argmax()
    additive = LogisticRegression(solver="newton-cholesky", tol=1e-3).fit(design, is_rare, weight)
    risk = additive.predict_proba(design)[:, 1]
    residual, variance = weight * (is_rare - risk), weight**2 * risk * (1 - risk)

    found = []
    for left, right in combinations(sorted(columns), 2):
        for operation, combine in ((TIMES, np.multiply), (OVER, np.divide)):
            order = np.argsort(values := np.nan_to_num(combine(x[:, left], x[:, right])))
            total = np.cumsum(balanced[order])
            edges = values[order[total.searchsorted(total[-1] * np.arange(1, n_bins) / n_bins)]]
            bins = edges.searchsorted(values)
            sums, spread = np.bincount(bins, residual), np.bincount(bins, variance)
            freedom = (spread / (spread + 1)).sum()
            excess = ((sums**2 / (spread + 1)).sum() - freedom) / np.sqrt(2 * freedom)
            if excess > _TELLING:
                found.append((-excess, left, right, operation))
    return [candidate[1:] for candidate in sorted(found)[:_MOST]]
