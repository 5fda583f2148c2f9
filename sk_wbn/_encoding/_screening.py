"""In a wide table with few rare rows, choose the columns that each network may use.

A network cannot find five useful columns among a thousand from sixty rare rows, but a ranking
of the columns can. Each member ranks them on its own training folds, so that its held-out rows
stay unseen. A linear score, cross-validated, decides how many to keep and whether to choose at all.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import rankdata

from sk_wbn._data import Folds, LabelledData, undersample
from sk_wbn._encoding._block import CrossFit
from sk_wbn._encoding._encoder import Encoder
from sk_wbn._utils._arrays import Floats

_SIZES = [8 << doublings for doublings in range(12)]  # Tuned: the numbers of columns tried.

_FEWEST_COLUMNS = 32  # Tuned: a narrower table is not screened.
_RARE_ROWS_PER_COLUMN = 2  # Tuned: nor is one with more rare rows than this.
_MOST_CLASSES = 32  # Budget: nor one with more classes.
_RANKED_VALUES = 2**21  # Budget: the inputs that the ranking is made on.
_FEWEST_RANKED_ROWS = 1000  # Budget.
_LEAST_GAIN = 0.03  # Tuned: the AUC that choosing must gain.
# Tuned: the AUC given up for fewer columns, as a useless one harms a network more.
_TOLERANCE = 0.03


def screen(
    encoder: Encoder, data: LabelledData, folds: Folds, cross_fit: CrossFit | None
) -> NDArray[np.bool_] | None:
    """Return (members, inputs): which inputs each member uses. None means all."""
    schema = data.table.schema
    n_rare = data.n_rare
    wide = schema.n_columns >= max(_FEWEST_COLUMNS, n_rare / _RARE_ROWS_PER_COLUMN)
    if not wide or encoder.summed_inputs or data.n_classes > _MOST_CLASSES:
        return None
    n_rows = max(_FEWEST_RANKED_ROWS, _RANKED_VALUES // encoder.width)
    rows = undersample(data.y, n_rows, np.random.default_rng(0))
    part = data.subset(rows)
    fold = folds.fold[rows]
    # Cross-fitted inputs are few, and always kept.
    none = np.empty((len(rows), 0)) if cross_fit else None
    x = np.asarray(encoder.encode(part.table, part.index, cross_fitted=none))
    x -= x.mean(axis=0)
    x /= x.std(axis=0).clip(min=1e-6)
    column = encoder.origins(schema).columns[: x.shape[1], 0]
    sizes = [n for n in _SIZES if 4 * n <= len(np.unique(column))]
    if not sizes:
        return None

    scores = np.zeros((len(sizes) + 1, len(rows), data.n_classes))
    for held_out in (fold == number for number in np.unique(fold)):
        lead, rank = _rank_columns(x, column, part, ~held_out)
        for score, size in zip(scores, [*sizes, schema.n_columns], strict=True):
            score[held_out] = x[held_out] @ (lead * (rank < size)).T
    *chosen, whole = (_mean_auc(score, part) for score in scores)
    chance = 0.5 + 3 / np.sqrt(12 * n_rare)  # Three standard errors above guessing.
    if max(chosen) < max(chance, whole + _LEAST_GAIN):
        return None

    size = sizes[np.flatnonzero(np.array(chosen) >= max(chosen) - _TOLERANCE)[0]]
    used = np.ones((folds.n_members, encoder.width), dtype=bool)
    for inputs, trains in zip(used, folds.mask(rows), strict=True):
        inputs[: len(column)] = _rank_columns(x, column, part, trains)[1] < size
    return used


def _rank_columns(
    x: NDArray[np.float32], column: NDArray[np.intp], part: LabelledData, used: NDArray[np.bool_]
) -> tuple[Floats, NDArray[np.intp]]:
    """Return each class's lead over the mean (classes, inputs), and each input's column's rank."""
    weight = (part.y == np.arange(part.n_classes)[:, None]) * part.sample_weight * used
    share = weight / weight.sum(axis=1, keepdims=True).clip(min=1e-300)
    means = share.astype(np.float32) @ x
    n_rows = 1 / (share**2).sum(axis=1).clip(min=1e-300) * share.any(axis=1)
    lead = means - n_rows @ means / max(1, n_rows.sum())
    z_score = np.zeros(column.max() + 1)
    np.maximum.at(z_score, column, n_rows @ lead**2)
    return lead, np.argsort(np.argsort(-z_score, kind="stable"))[column]


def _mean_auc(scores: Floats, part: LabelledData) -> float:
    """Average the one-vs-rest AUC of scores (rows, classes), by the Mann-Whitney statistic."""
    ranks = rankdata(scores, axis=0)
    sizes = part.class_rows()
    rank_sums = np.bincount(part.y, ranks[np.arange(len(part)), part.y], part.n_classes)
    return float(np.mean((rank_sums / sizes.clip(min=1) - (sizes + 1) / 2) / (len(part) - sizes)))
