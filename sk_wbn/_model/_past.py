"""Keep the columns that a history has added from doing harm.

The folds cannot tell whether the past helps: an entity's rows in the next period give it away. So
some members have the history in place of the entities' memorized levels, and the others do without
it, unless it plainly helps to predict later rows from earlier ones, and more than the levels do.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._encoding import CategoryTargetEncoding, CrossFit, Encoder
from sk_wbn._history._names import Added
from sk_wbn._rows import LabelledData, undersample

_TESTED_ROWS = 12_000  # Budget.
_ORIGINS = (1 / 2, 2 / 3, 5 / 6)  # Tuned: the shares of the rows from which the next are predicted.
_RIDGE = 0.005  # Tuned: for each row.
_LEAST_Z_SCORE = 4.0  # Tuned: rows of one entity are not independent, which inflates it.
_MOST_CLASSES = 32  # Budget: further ones share outputs.


def with_expiry(encoder: Encoder, data: LabelledData, added: list[Added]) -> Encoder:
    """Let an entity's level expire after as long a time as it was learned from.

    By then its history has had as many newer labels.
    """
    table = data.table
    names = [str(name) for name in table.column_names]
    rated = [names.index(one.entity) for one in added if one.has_labels and one.entity in names]
    blocks = list(encoder.blocks)
    for i, block in enumerate(blocks):
        if isinstance(block, CategoryTargetEncoding) and (block.expiring or not block.tallies):
            time = table.time(data.index)
            first, last = np.nanquantile(time, [0.01, 0.99])  # Or a stray date would decide.
            expires = float(2 * last - first)
            expires = max(expires, block.expires) if block.tallies else expires
            blocks[i] = replace(block, expiring=rated, expires=expires)
    return replace(encoder, blocks=blocks)


def share_out_history(
    encoder: Encoder,
    data: LabelledData,
    cross_fit: CrossFit | None,
    added: list[Added],
    n_members: int,
) -> NDArray[np.bool_]:
    """Return (members, inputs): which inputs each member uses."""
    origins = encoder.origins(data.table.schema).columns
    history = np.isin(origins, [i for one in added for i in one.positions]).any(axis=1)
    levels = np.zeros(encoder.width, dtype=bool)
    for block, inputs in encoder.placed():
        if isinstance(block, CategoryTargetEncoding):
            levels[inputs] = np.isin(origins[inputs], block.expiring).any(axis=1)
    of_history, of_levels = _gains(encoder, data, cross_fit, [history, levels])
    # Where the levels are worth far more, two members in three keep them.
    every = 3 if of_levels > max(2 * _LEAST_Z_SCORE, of_history) else 2
    used = np.ones((n_members, encoder.width), dtype=bool)
    used[:, history] = of_history > max(_LEAST_Z_SCORE, of_levels)
    used[::every] = ~levels if n_members > 1 else True
    return used


def _gains(
    encoder: Encoder, data: LabelledData, cross_fit: CrossFit | None, sets: list[Any]
) -> list[float]:
    """Return z-scores of what each of these sets of inputs adds to a ridge fit, on later rows."""
    rows = undersample(data.y, _TESTED_ROWS, np.random.default_rng(0))
    part = data.subset(rows)
    x = encoder.encode_training_rows(data, rows, cross_fit)
    x = np.c_[x, np.full(len(x), 10, x.dtype)]  # The intercept, which is hardly shrunk.
    y = np.eye(min(data.n_classes, _MOST_CLASSES), dtype=x.dtype)[part.y % _MOST_CLASSES]
    weight = part.row_weights(np.ones(data.n_classes)) ** 0.7
    weight = (weight / weight.mean()).astype(x.dtype)[:, None]
    origins = np.nanquantile(data.table.time(data.index), _ORIGINS)
    period = origins.searchsorted(data.table.time(part.index), "right")
    choices = [np.ones(x.shape[1], bool), *(np.append(~tested, True) for tested in sets)]
    gram = _RIDGE * len(x) * np.eye(x.shape[1])
    moments = np.zeros((x.shape[1], y.shape[1]))
    losses = np.zeros((len(choices), len(x)))
    for number in range(len(origins)):
        past, later = period == number, period == number + 1
        weighted = (weight[past] * x[past]).T
        gram += weighted @ x[past]
        moments += weighted @ y[past]
        for loss, used in zip(losses, choices, strict=True):
            slopes = np.linalg.solve(gram[np.ix_(used, used)], moments[used]).astype(x.dtype)
            errors = (x[later][:, used] @ slopes).clip(0, 1) - y[later]
            loss[later] = (weight[later] * errors**2).sum(axis=1)
    gains = losses[1:] - losses[0]
    return (gains.sum(axis=1) / (np.linalg.norm(gains, axis=1) + 1e-12)).tolist()
