"""Look at what moves with the time: a steady trend, new levels, or labels that are not in yet."""

from dataclasses import replace

import numpy as np
from scipy.special import pdtr
from scipy.stats import spearmanr

from sk_wbn._columns import YEAR, Category, Date
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

_N_PERIODS, _FEWEST_RARE_ROWS = 20, 40
# The latest periods are plainly short of rare rows under this share of the lowest early rate.
_PLAIN_DROP, _CHANCE = 0.25, 1e-4
# A trend is steady if ten periods' rates have this rank correlation with the time, and matters if
# the time alone has this AUC.
_STEADY, _TELLING_AUC = 0.85, 0.6
_NEARLY_ALL = 0.9


def examine_time(sample: Sample, *, guessed: bool) -> None:
    """Add to the table's notes, and keep a steady trend of a time that was only ``guessed``."""
    table, column = sample.table, sample.table.schema.time
    if column is None:
        return
    _expect_new_levels(sample)
    if sample.n_rare < _FEWEST_RARE_ROWS:
        return
    rare, rows = _by_period(sample)
    name = table.column_name(column)
    if share := _unlabelled_share(rare, rows):
        note = (
            f"the latest {share:.0%} of the rows have far fewer rare labels than any early period. "
            "If their labels have not come in yet, drop those rows, or risks will be too low."
        )
        table.notes.append((name, note))
    if not (guessed and isinstance(table.schema.kind(column), Date) and _has_trend(rare, rows)):
        return
    time = table.time(sample.index)
    if np.nanmax(time) - np.nanmin(time) >= 2 * YEAR:  # So it is no season.
        table.schema = replace(table.schema, trend=True)
    elif not share:
        note = (
            "the rows are sorted by it, so it is taken for the time, whose trend is not learned. "
            "But the label follows it. If it describes a row, as a signup date does, set "
            "time_feature=None. If it says when the row happened, name it in time_feature."
        )
        table.notes.append((name, note))


def _expect_new_levels(sample: Sample) -> None:
    """Expect as many new levels as the later half of the rows brought. Patients come and go."""
    table = sample.table
    earlier, later = np.array_split(sample.index[np.argsort(table.time(sample.index))], 2)
    kinds = dict(table.schema.kinds)
    for column, kind in table.schema.categories.items():
        if isinstance(kind, Category):
            new = ~np.isin(table.codes[column][later], table.codes[column][earlier])
            share = 1.0 if new.mean() > _NEARLY_ALL else float(new.mean())
            kinds[column] = replace(kind, unseen=max(kind.unseen, share))
    table.schema = replace(table.schema, kinds=kinds)


def _by_period(sample: Sample) -> tuple[Floats, Floats]:
    """Count the rows outside the largest class, and all rows, in periods of equally many."""
    time = sample.table.time(sample.index)
    known = ~np.isnan(time)
    time, is_rare = time[known], sample.y[known] != sample.class_counts().argmax()
    period = np.sort(time).searchsorted(time) * _N_PERIODS // max(1, len(time))  # Ties share one.
    rare, rows = (np.bincount(period, w, _N_PERIODS) for w in (is_rare, np.ones(len(time))))
    return rare.astype(np.float64), rows.astype(np.float64)


def _unlabelled_share(rare: Floats, rows: Floats) -> float:
    """Return the share of the latest rows that lack most of their rare labels, or 0.

    Rare labels come in bursts, so the measure is the quietest stretch of the first half.
    """
    half = _N_PERIODS // 2
    for length in (5, 2, 1):
        early_rare, early_rows = (a[:half].reshape(-1, length).sum(axis=1) for a in (rare, rows))
        lowest = (early_rare[early_rows > 0] / early_rows[early_rows > 0]).min(initial=1)
        found, expected = rare[-length:].sum(), lowest * rows[-length:].sum()
        if found < _PLAIN_DROP * expected and pdtr(found, expected) < _CHANCE:
            return float(rows[-length:].sum() / rows.sum())
    return 0.0


def _has_trend(rare: Floats, rows: Floats) -> bool:
    common = rows - rare
    auc = rare @ (np.cumsum(common) - common / 2) / max(1, rare.sum() * common.sum())
    if abs(auc - 0.5) < _TELLING_AUC - 0.5 or not (rare.any() and common.any()):
        return False
    rare, rows = (a.reshape(-1, 2).sum(axis=1) for a in (rare, rows))
    rates = rare[rows > 0] / rows[rows > 0]
    return bool(np.ptp(rates) and abs(spearmanr(rates, np.arange(len(rates)))[0]) > _STEADY)
