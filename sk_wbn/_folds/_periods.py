"""Deal whole periods of time to the folds, so that no row is scored beside its neighbours."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from sk_wbn._folds._deal import Folds
from sk_wbn._sample import Sample
from sk_wbn._warnings import warn

_PERIODS_PER_FOLD = 2
# Where groups overrule periods, this many rows of each class must still be validated on, or half.
_ENOUGH_ROWS = 200


def folds_in_time(deal: Callable[..., Folds], sample: Sample) -> Folds:
    """Deal the rows by their time. ``deal`` gives the folds that they would have without one.

    A group goes to the fold of most of its rows. The members of that fold never train on it, and
    validate on those of its rows that lie in their periods.
    """
    time = sample.table.time(sample.index)
    folds = deal(most_folds=max(2, len(np.unique(time[~np.isnan(time)]))))
    n_folds = folds.uses.shape[1] - 1
    movable = folds.fold < n_folds
    for n_periods in n_folds * _PERIODS_PER_FOLD * 4 ** np.arange(4):
        age = _periods(time, n_periods)
        # The latest period is in the last fold, which a small ensemble never holds out.
        period = np.where(movable & ~np.isnan(time), (-1 - age) % n_folds, folds.fold).astype(
            np.int8
        )
        fold = period if sample.group is None else _commonest(period, sample.group, n_folds)
        agree = fold == period
        trained_on = agree.mean() + (1 - agree.mean()) * (n_folds - 2) / (n_folds - 1)
        if trained_on > 0.8 and _spread(fold[agree], sample.y[agree], folds, sample):
            overruled = None if agree.all() else period
            return Folds(fold, folds.uses, True, overruled, age.astype(np.int16))
    if not folds.uses.all():
        warn(
            "Whole periods cannot be held out, as too few rows of a class would be validated on: "
            "there are too few times, or the groups last too long. So the folds ignore the time, "
            "and scores may be too good for the future. Set time_feature=None to accept that."
        )
    return deal()


def _periods(time: NDArray[np.float64], n_periods: int) -> NDArray[np.intp]:
    """Cut time into periods of about equally many rows, the latest first. Equal times share one.

    The two at the ends are half as long, so that no member lacks much of the latest rows.
    """
    _, moment, counts = np.unique(-time, return_inverse=True, return_counts=True)
    periods = np.round((np.cumsum(counts) - counts / 2) * n_periods / len(time))
    return np.unique(periods, return_inverse=True)[1][moment]


def _commonest(period: NDArray[np.int8], group: NDArray[np.intp], n_folds: int) -> NDArray[np.int8]:
    """Give all rows of a group its commonest fold. Ties are broken at random."""
    cells, counts = np.unique(group * (n_folds + 1) + period, return_counts=True)
    owner, fold = np.divmod(cells, n_folds + 1)
    order = np.lexsort((np.random.default_rng(0).random(len(cells)), -counts, owner))
    return fold[order[np.searchsorted(owner, group)]].astype(np.int8)


def _spread(fold: NDArray[np.int8], y: NDArray[np.int16], before: Folds, sample: Sample) -> bool:
    """Tell whether enough rows are validated on, in every fold, and each class in several."""
    shape = sample.n_classes, before.uses.shape[1]
    now, then = (
        np.bincount(k.astype(np.intp) * shape[1] + f, minlength=np.prod(shape)).reshape(shape)
        for k, f in ((y, fold), (sample.y, before.fold))
    )
    rows, wanted = now.sum(axis=1), np.minimum(then.sum(axis=1) / 2, _ENOUGH_ROWS)
    parts = np.count_nonzero(now, axis=1) >= np.minimum(np.count_nonzero(then, axis=1), 3)
    return bool((rows >= wanted).all() and parts.all() and now[:, :-1].any(axis=0).all())
