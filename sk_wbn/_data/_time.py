"""The column that says when a row happened: how it is found, and what follows from it.

Its trend is not learned, and the folds hold out whole periods, so that no row is scored beside its
neighbours.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr
from scipy.stats import spearmanr

from sk_wbn._columns import YEAR, Category, Date, Quantity, Table
from sk_wbn._data._folds import Folds, stratified_folds
from sk_wbn._data._info import SINCE_LAST, TrainingRecord
from sk_wbn._data._labelled_rows import LabelledData
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn

_SAMPLED_ROWS = 2000  # Budget: for rank correlations.
_FEWEST_TIMES = 8  # Tuned: a sorted column with fewer distinct dates is not taken for the time.
_FEWEST_DATED_ROWS = 50  # Tuned: nor is one with fewer rows.
_NEARLY_SORTED = 0.995  # Tuned: the rank correlation with the row number that counts as sorted.
_SAME_TREND = 0.9  # Tuned: another date with this rank correlation carries the time's trend.
_N_PERIODS = 20  # Tuned: the periods in which the labels are counted.
_FEWEST_RARE_ROWS = 40  # Tuned: fewer show no trend.
# Tuned: late labels are missing if their rate is under this share of the lowest.
_PLAIN_DROP = 0.25
_SIGNIFICANCE = 1e-4  # Tuned: of that drop.
# Tuned: a trend is steady if ten periods' rates have this rank correlation with time.
_STEADY = 0.85
_TREND_AUC = 0.6  # Tuned: it matters if the time alone has this AUC.
_NEARLY_ALL = 0.9  # Tuned: if more of the later rows have a new level, all may.
_PERIODS_PER_FOLD = 2  # Frozen: a warm start must hold out the rows that the first fit did.
_VALIDATED_ROWS = 200  # Frozen: where groups overrule periods, each class keeps this many, or half.


def with_time(table: Table, rows: NDArray[np.intp], column: int | None) -> Table:
    """Note in the table's schema that ``column`` is the time, or with None find one."""
    schema = table.schema
    if column is None:
        dates = (i for i, kind in schema.kinds.items() if isinstance(kind, Date))
        in_order = (i for i in dates if _is_sorted(table.values_of(i, rows)))
        column = next(chain(_times_of_history(table), in_order), None)
    elif not isinstance(schema.kind(column), Quantity):
        raise ValueError(
            f"time_feature names {table.column_name(column)!r}, which is read as "
            f"{schema.kind(column).content!r}. Fill it with dates or numbers, and keep it out of "
            "categorical_features and text_features."
        )
    table.schema = replace(schema, time=column)
    return table


def unlearnable(table: Table, rows: NDArray[np.intp], stream: bool) -> list[int]:
    """Return the positions in `Table.numbers` of trends, and of cycles seen less than twice.

    A ``stream`` will soon have seen the shorter cycles often. A trend that ``monotonic_cst``
    or the schema declares is learned.
    """
    schema = table.schema
    rows = rows[:: 1 + len(rows) // _SAMPLED_ROWS]
    if schema.time is None:
        return []
    time = table.time(rows)
    found = []
    for column in {schema.time, *(i for i, k in schema.kinds.items() if isinstance(k, Date))}:
        kind = schema.kind(column)
        values = table.values_of(column, rows)
        known = ~np.isnan(values + time)
        varies = known.sum() > 2 and np.ptp(values[known]) and np.ptp(time[known])
        if column == schema.time or (
            varies and spearmanr(values[known], time[known])[0] > _SAME_TREND
        ):
            span = max(np.ptp(values[known]) if varies else 0, YEAR / 2 if stream else 0)
            # The value itself comes first. A trend is like a cycle that never completes.
            cycles = kind.periods if isinstance(kind, Date) else []
            periods = [0 if schema.trend else np.inf, *cycles]
            too_long = np.flatnonzero(span < 2 * np.array(periods))
            found += (schema.sources.searchsorted(column) + too_long).tolist()
    return [i for i in found if schema.sources[i] not in schema.signs]


def _times_of_history(table: Table) -> list[int]:
    names = {name: i for i, name in enumerate(table.names) if isinstance(name, str)}
    times = (name.partition(SINCE_LAST)[2] for name in names if SINCE_LAST in name)
    return [int(table.schema.sources[names[time]]) for time in times if time in names]


def _is_sorted(values: NDArray[np.float64]) -> bool:
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    enough = (
        len(known) >= max(_FEWEST_DATED_ROWS, len(values) / 2)
        and np.count_nonzero(steps) >= _FEWEST_TIMES - 1
    )
    if not enough or (steps >= 0).all() or (steps <= 0).all():
        return bool(enough)
    some = known[:: 1 + len(known) // _SAMPLED_ROWS]
    return bool(np.ptp(some) and abs(spearmanr(some, np.arange(len(some)))[0]) > _NEARLY_SORTED)


def examine_time(data: LabelledData, *, guessed: bool) -> None:
    """Add to the table's notes, and keep a steady trend of a time that was only ``guessed``."""
    table = data.table
    column = data.table.schema.time
    if column is None:
        return
    _expect_new_levels(data)
    if data.n_rare < _FEWEST_RARE_ROWS:
        return
    rare, rows = _by_period(data)
    name = table.column_name(column)
    if share := _unlabelled_share(rare, rows):
        note = (
            f"the latest {share:.0%} of the rows have far fewer rare labels than any early period. "
            "If their labels have not come in yet, drop those rows, or risks will be too low."
        )
        table.notes.append((name, note))
    if not (guessed and isinstance(table.schema.kind(column), Date) and _has_trend(rare, rows)):
        return
    time = table.time(data.index)
    if np.nanmax(time) - np.nanmin(time) >= 2 * YEAR:  # So it is no season.
        table.schema = replace(table.schema, trend=True)
    elif not share:
        note = (
            "the rows are sorted by it, so it is taken for the time, whose trend is not learned. "
            "But the label follows it. If it describes a row, as a signup date does, set "
            "time_feature=None. If it says when the row happened, name it in time_feature."
        )
        table.notes.append((name, note))


def _expect_new_levels(data: LabelledData) -> None:
    """Expect as many new levels as the later half of the rows brought. Patients come and go."""
    table = data.table
    earlier, later = np.array_split(data.index[np.argsort(table.time(data.index))], 2)
    kinds = dict(table.schema.kinds)
    for column, kind in table.schema.categories.items():
        if isinstance(kind, Category):
            new = ~np.isin(table.codes[column][later], table.codes[column][earlier])
            share = 1.0 if new.mean() > _NEARLY_ALL else float(new.mean())
            kinds[column] = replace(kind, unseen=max(kind.unseen, share))
    table.schema = replace(table.schema, kinds=kinds)


def _by_period(data: LabelledData) -> tuple[Floats, Floats]:
    """Count the rows outside the largest class, and all rows, in periods of equally many."""
    time = data.table.time(data.index)
    known = ~np.isnan(time)
    time = time[known]
    is_rare = data.y[known] != data.class_counts().argmax()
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
        found = rare[-length:].sum()
        expected = lowest * rows[-length:].sum()
        if found < _PLAIN_DROP * expected and pdtr(found, expected) < _SIGNIFICANCE:
            return float(rows[-length:].sum() / rows.sum())
    return 0.0


def _has_trend(rare: Floats, rows: Floats) -> bool:
    common = rows - rare
    auc = rare @ (np.cumsum(common) - common / 2) / max(1, rare.sum() * common.sum())
    if abs(auc - 0.5) < _TREND_AUC - 0.5 or not (rare.any() and common.any()):
        return False
    rare, rows = (a.reshape(-1, 2).sum(axis=1) for a in (rare, rows))
    rates = rare[rows > 0] / rows[rows > 0]
    return bool(np.ptp(rates) and abs(spearmanr(rates, np.arange(len(rates)))[0]) > _STEADY)


def make_folds(
    data: LabelledData, n_members: int, record: TrainingRecord, *, hold_out: bool
) -> Folds:
    """Return folds by class, group and time. A warm start on the same rows gets the same ones."""
    rng = np.random.default_rng(record.seed)
    options: dict[str, Any] = {"group": data.group, "version": record.folds_version}
    deal = partial(stratified_folds, data.y, n_members, rng, hold_out=hold_out, **options)
    return deal() if data.table.schema.time is None else folds_in_time(deal, data)


def folds_in_time(deal: Callable[..., Folds], data: LabelledData) -> Folds:
    """Deal the rows by their time. ``deal`` gives the folds that they would have without one.

    A group goes to the fold of most of its rows. The members of that fold never train on it, and
    validate on those of its rows that lie in their periods.
    """
    time = data.table.time(data.index)
    folds = deal(most_folds=max(2, len(np.unique(time[~np.isnan(time)]))))
    n_folds = folds.uses.shape[1] - 1
    movable = folds.fold < n_folds
    for n_periods in n_folds * _PERIODS_PER_FOLD * 4 ** np.arange(4):
        age = _periods(time, n_periods)
        # The latest period is in the last fold, which a small ensemble never holds out.
        period = np.where(movable & ~np.isnan(time), (-1 - age) % n_folds, folds.fold).astype(
            np.int8
        )
        fold = period if data.group is None else _commonest(period, data.group, n_folds)
        agree = fold == period
        trained_on = agree.mean() + (1 - agree.mean()) * (n_folds - 2) / (n_folds - 1)
        if trained_on > 0.8 and _spread(fold[agree], data.y[agree], folds, data):
            overruled = None if agree.all() else period[:, None]
            return Folds(fold, folds.uses, True, overruled, age.astype(np.int16))
    if not folds.uses.all():
        warn(
            "Whole periods cannot be held out, as too few rare rows would be validated on: "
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


def _spread(
    fold: NDArray[np.int8], y: NDArray[np.int16], before: Folds, data: LabelledData
) -> bool:
    """Tell whether enough rows are validated on, in every fold, and each class in several."""
    shape = data.n_classes, before.uses.shape[1]
    now, then = (
        np.bincount(k.astype(np.intp) * shape[1] + f, minlength=np.prod(shape)).reshape(shape)
        for k, f in ((y, fold), (data.y, before.fold))
    )
    rows = now.sum(axis=1)
    wanted = np.minimum(then.sum(axis=1) / 2, _VALIDATED_ROWS)
    parts = np.count_nonzero(now, axis=1) >= np.minimum(np.count_nonzero(then, axis=1), 3)
    return bool((rows >= wanted).all() and parts.all() and now[:, :-1].any(axis=0).all())
