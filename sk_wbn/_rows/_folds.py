"""Share rows out among folds: evenly by class, with each group, period or set of copies in one.

The folds hold out whole periods, so that no row is scored beside its neighbours. If the user has
named the time, its trend is not learned either.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.stats import spearmanr

from sk_wbn._rows._arguments import TrainingRecord
from sk_wbn._rows._labels import LabelledData
from sk_wbn._table import BY_DTYPE, YEAR, Category, Date, Quantity, Table, as_array, is_missing
from sk_wbn._utils._arrays import BLOCK_VALUES, blocks, dense
from sk_wbn._utils._display import warn

_MIN_FOLDS = 5  # Frozen: a warm start must hold out the rows that the first fit did.
_MAX_FOLDS = 10  # Frozen.
_PLACED_SINGLY = 100  # Frozen: the largest groups of a class, which are placed one by one.
_NOTABLE_SHARE = 0.05  # Tuned: with more of the rows in groups of several, folds count as grouped.
# Frozen: the rows that show whether copies are chance, and so decide the folds.
_SHUFFLED_ROWS = 20_000
_WIDEST_SHUFFLE = 1024  # Frozen: in a wider table, copies are never chance.

_SAMPLED_ROWS = 2000  # Budget: for rank correlations.
_FEWEST_TIMES = 3  # Tuned: a sorted column with fewer distinct dates is not taken for the time.
_FEWEST_DATED_ROWS = 50  # Tuned: nor is one with fewer rows.
_NEARLY_SORTED = 0.995  # Tuned: the rank correlation with the row number that counts as sorted.
_SAME_TREND = 0.9  # Tuned: another date with this rank correlation carries the time's trend.
_NEARLY_ALL = 0.9  # Tuned: if more of the later rows have a new level, all may.
_WHOLE = 0.95  # Tuned: the share of a cycle that counts as all of it.
_MOSTLY = 0.75  # Tuned: groups follow their periods if this share of their rows can.
_LEAST_TRAINED_ON = 0.7  # Tuned: of its usual rows, a member must keep this share beside groups.
_PERIODS_PER_FOLD = 2  # Frozen: a warm start must hold out the rows that the first fit did.
_VALIDATED_ROWS = 80  # Tuned: where groups overrule periods, each class keeps this many, or half.


@dataclass
class Folds:
    """Each row's fold, and a table (members, folds) of which member uses which fold."""

    fold: NDArray[np.int8]
    uses: NDArray[np.bool_]
    grouped: bool = False
    """Whether a notable share of the rows are in groups or periods, which share a fold."""

    also: NDArray[np.int8] | None = None
    """Of shape (rows, any): further folds that a member must use if it is to use a row. They are
    that of its time, where groups have overruled it, and those of a made-up row's parents."""

    age: NDArray[np.int16] | None = None
    """If the rows have a time, how many periods ago each was. Target encodings are then
    cross-fitted on older rows alone, as a new row has no others."""

    @classmethod
    def shared(cls, n_rows: int, n_members: int) -> "Folds":
        """Let every member use every row."""
        return cls(np.zeros(n_rows, dtype=np.int8), np.ones((n_members, 1), dtype=bool))

    @property
    def n_members(self) -> int:
        """The size of the ensemble."""
        return len(self.uses)

    def mask(self, rows: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Return (members, rows): whether each member uses each row."""
        mask = self.uses.take(self.fold[rows], axis=1)
        return mask if self.also is None else mask & self.uses[:, self.also[rows]].all(axis=2)

    def subset(self, rows: NDArray[np.intp]) -> "Folds":
        """Keep only these rows."""
        also = None if self.also is None else self.also[rows]
        age = None if self.age is None else self.age[rows]
        return replace(self, fold=self.fold[rows], also=also, age=age)

    def held_out(self) -> "Folds":
        """Return the folds to validate on: those left out, and that of the `singleton_rows`."""
        validates = ~self.uses
        validates[:, -1] = True
        return replace(self, uses=validates)

    def singleton_rows(self) -> NDArray[np.intp]:
        """Return the rows that, with their group, are all of a class. They are in the last fold.

        They cannot be spared, yet validation would ignore their classes without them. So every
        member both trains and validates on them.
        """
        return np.flatnonzero(self.fold == self.uses.shape[1] - 1)

    def used_rows(self) -> NDArray[np.intp]:
        """Return the rows that some member uses, fold by fold."""
        used = np.flatnonzero(self.uses.any(axis=0))
        rows = np.concatenate([np.flatnonzero(self.fold == fold) for fold in used])
        return rows if self.also is None else rows[self.mask(rows).any(axis=0)]


def count_folds(n_members: int) -> int:
    """Choose how many folds an ensemble of this size holds out."""
    return min(max(n_members, _MIN_FOLDS), _MAX_FOLDS)


def stratified_folds(
    y: NDArray[np.int16],
    n_members: int,
    rng: np.random.Generator,
    *,
    hold_out: bool,
    group: NDArray[np.intp] | None = None,
    version: int = 2,
    most_folds: int = _MAX_FOLDS,
) -> Folds:
    """Return the folds to train on. With ``hold_out``, each member leaves one out.

    Rows with the same number in ``group`` share a fold. Old formats: a model of ``version`` 1
    shuffled otherwise, and needs its own folds to warm start.
    """
    n_folds = min(count_folds(n_members), most_folds)
    grouped = False
    if group is None:
        rank = _rank_in_class(y, rng) if version > 1 else _rank_as_version_1(y, rng)
        fold = (rank % n_folds).astype(np.int8)
        fold[(np.bincount(y) == 1)[y]] = n_folds
    else:
        sizes = np.bincount(group)
        n_folds = min(n_folds, int(np.count_nonzero(sizes)))
        grouped = bool(sizes[sizes > 1].sum() > _NOTABLE_SHARE * len(y))
        fold = _deal_groups(y, group, n_folds, rng)
    left_out = np.arange(n_members)[:, None] % n_folds == np.arange(n_folds + 1)
    return Folds(fold, ~(left_out & hold_out), grouped)


def _deal_groups(
    y: NDArray[np.int16], group: NDArray[np.intp], n_folds: int, rng: np.random.Generator
) -> NDArray[np.int8]:
    """Even out one class after another, the rarest first, with the groups that are not yet placed.

    The largest go one by one to the fold that has least, and the others fill what is left.
    """
    fold = np.full(group.max() + 1, -1, dtype=np.int8)
    classes = [
        np.unique(group[rows], return_counts=True) for rows in _rows_by_class(y) if len(rows)
    ]
    for units, sizes in sorted(classes, key=lambda found: len(found[0])):
        if len(units) == 1:
            fold[units] = n_folds
            continue
        placed = fold[units] >= 0
        load = np.bincount(fold[units[placed]], sizes[placed], n_folds + 1)[:n_folds]
        order = rng.permutation(np.flatnonzero(~placed))
        order = order[np.argsort(-sizes[order], kind="stable")]
        for position in order[:_PLACED_SINGLY]:
            lightest = load.argmin()
            fold[units[position]] = lightest
            load[lightest] += sizes[position]
        if len(rest := rng.permutation(order[_PLACED_SINGLY:])):
            room = np.cumsum((sizes.sum() / n_folds - load).clip(min=0))
            middles = np.cumsum(sizes[rest]) - sizes[rest] / 2
            fold[units[rest]] = np.searchsorted(room[:-1] / room[-1], middles / sizes[rest].sum())
    return fold[group]


def hash_folds(
    data: LabelledData, hashes: NDArray[np.uint64], n_folds: int, n_earlier: int = 0
) -> Folds:
    """Deal by `fingerprints`, so that a row always gets the same fold. Copies take turns.

    A single category says nothing of which row it is, so its turns start anew with ``n_earlier``.
    """
    order = np.argsort(hashes, kind="stable")
    hashes = hashes[order]
    turn = np.arange(len(hashes)) - np.searchsorted(hashes, hashes)
    if data.table.n_numbers == 0 and len(data.table.identities) == 1:
        turn += np.random.default_rng(n_earlier).integers(n_folds)
    fold = np.empty(len(hashes), dtype=np.int8)
    fold[order] = ((hashes >> np.uint64(40)).astype(np.intp) + turn) % n_folds
    return Folds(fold, np.ones((1, n_folds), dtype=bool))


def undersample(y: NDArray[np.int16], limit: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Choose at most about ``limit`` rows, thinning the largest classes and keeping rare rows."""
    if len(y) <= limit:
        return np.arange(len(y))
    rank = _rank_in_class(y, rng)
    return np.flatnonzero(rank <= np.partition(rank, limit - 1)[limit - 1])


def _rank_in_class(y: NDArray[np.int16], rng: np.random.Generator) -> NDArray[np.int32]:
    """Rank the rows of each class from zero, in random order."""
    rank = np.empty(len(y), dtype=np.int32)
    for rows in _rows_by_class(y):
        rank[rows] = rng.permutation(len(rows))
    return rank


def _rows_by_class(y: NDArray[np.int16]) -> list[NDArray[np.intp]]:
    return np.split(np.argsort(y, kind="stable"), np.cumsum(np.bincount(y))[:-1])


def _rank_as_version_1(y: NDArray[np.int16], rng: np.random.Generator) -> NDArray[np.intp]:
    order = np.lexsort((np.argsort(rng.permutation(len(y))), y))
    return np.argsort(order) - np.searchsorted(y[order], y)


def encode_groups(groups: Any, n_rows: int) -> NDArray[np.intp]:
    """Give each of the user's groups a number. A row without a group is one of its own."""
    values = as_array(groups)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups has shape {values.shape}, expected ({n_rows},): one group for each row. "
            "If a sampler has dropped rows, and the groups are meant for the splitter alone, "
            "call set_fit_request(groups=False) on this estimator."
        )
    values = values.ravel()
    if values.dtype != object:
        return np.unique(values, return_inverse=True, equal_nan=False)[1]
    seen: dict[Any, int] = {}
    keys = (object() if is_missing(value) else value for value in values)
    try:
        return np.fromiter((seen.setdefault(key, len(seen)) for key in keys), np.intp, n_rows)
    except TypeError:
        raise TypeError(
            "groups holds lists or the like. Give each row one name or number."
        ) from None


def find_copies(data: LabelledData, n_folds: int) -> NDArray[np.intp] | None:
    """Give identical rows one number. Return None if no rows need to stay together.

    Rows that agree only because the columns have few values are separate observations, and a
    member that lacked all of them could learn nothing of their kind. They may part, and so may
    a row that fills more than a fold, unless it is one of only a few in its class.
    """
    hashes = fingerprints(data)
    order = np.argsort(hashes)
    hashes = hashes[order]
    starts = np.append(True, hashes[1:] != hashes[:-1])
    if starts.all():
        return None
    group = np.empty(len(data), dtype=np.intp)
    group[order] = np.cumsum(starts) - 1
    first = order[starts]
    if _disagree(group, first, data) or _agree_by_chance(group, data):
        return None
    varied = np.bincount(data.y[first], minlength=data.n_classes) >= n_folds
    crowded = ((np.bincount(group) * n_folds > len(group)) & varied[data.y[first]])[group]
    group[crowded] = len(first) + np.arange(crowded.sum())
    return group


def _disagree(group: NDArray[np.intp], first: NDArray[np.intp], data: LabelledData) -> bool:
    """Tell whether most rows recur, and often with another label, as copies would not."""
    mixed = np.bincount(group, data.y != data.y[first][group]) > 0
    rare = np.bincount(group, data.y != np.bincount(data.y[first]).argmax()) > 0
    return bool(3 * len(first) < len(group) and 4 * mixed.sum() > rare.sum())


def _agree_by_chance(group: NDArray[np.intp], data: LabelledData) -> bool:
    """Tell whether half as many rows agree once each column is shuffled by itself."""
    table = data.table
    rng = np.random.default_rng(0)
    width = table.n_numbers + len(table.identities)
    if not 0 < width <= _WIDEST_SHUFFLE:
        return not width
    size = min(len(data), _SHUFFLED_ROWS, BLOCK_VALUES // width)
    rows = np.sort(rng.choice(len(data), size, replace=False))
    index = data.index[rows]
    numbers = dense(table.numbers(index))
    codes = [rng.permutation(codes[index]) for codes in table.identities]
    by_chance = size - len(np.unique(_hash(rng.permuted(numbers, axis=0), codes)))
    return 2 * by_chance > size - len(np.unique(group[rows]))


def fingerprints(data: LabelledData) -> NDArray[np.uint64]:
    """Hash the content of each row."""
    table = data.table
    hashes = np.empty(len(data), dtype=np.uint64)
    for rows in blocks(len(data), table.values_per_row):
        index = data.index[rows]
        hashes[rows] = _hash(table.numbers(index), [codes[index] for codes in table.identities])
    return hashes


def _hash(numbers: Any, codes: list[NDArray[np.int32]]) -> NDArray[np.uint64]:
    """Sum the bits of each row's cells times fixed odd numbers, wrapping around."""
    with np.errstate(over="ignore"):
        bits = numbers.astype(np.float32)
    if sparse.issparse(bits):
        bits.data = bits.data.view(np.uint32).astype(np.uint64)
    else:
        bits = bits.view(np.uint32).astype(np.uint64)
    odd = np.random.PCG64(0).random_raw(len(codes) + bits.shape[1]) | np.uint64(1)
    hashes = bits @ odd[len(codes) :]
    for column, factor in zip(codes, odd, strict=False):
        hashes += column.astype(np.uint64) * factor
    return hashes


def with_time(table: Table, rows: NDArray[np.intp], named: int | None) -> Table:
    """Put the time in the schema: the ``named`` column, or else a date that the rows follow."""
    schema = table.schema
    if named is not None and not isinstance(schema.kind(named), Quantity):
        raise ValueError(
            f"time_feature names {table.column_names[named]!r}, which is read as "
            f"{schema.kind(named).content!r}. Fill it with dates or numbers, or give its format in "
            "column_types."
        )
    dates = (i for i, kind in schema.kinds.items() if isinstance(kind, Date))
    in_order = (i for i in dates if _is_sorted(table.values_of(i, rows)))
    time = next(in_order, None) if named is None else named
    if time is None:
        return table
    # Patients come and go, so expect as many new levels as the later half of the rows brought.
    earlier, later = np.array_split(rows[np.argsort(table.values_of(time, rows))], 2)
    kinds = dict(schema.kinds)
    for column, kind in schema.categories.items():
        if isinstance(kind, Category) and len(later):
            new = float(np.mean(~np.isin(table.codes[column][later], table.codes[column][earlier])))
            kinds[column] = replace(
                kind, unseen=max(kind.unseen, 1.0 if new > _NEARLY_ALL else new)
            )
    reasons = schema.reasons or {}
    if named is None:
        guess = "and the rows are in its order, which sets only the folds"
        reasons = reasons | {time: f"{reasons.get(time, BY_DTYPE)}, {guess}"}
    return table.with_schema(time=time, time_is_guessed=named is None, kinds=kinds, reasons=reasons)


def unlearnable(table: Table, rows: NDArray[np.intp], stream: bool) -> list[int]:
    """Return the positions in `Table.numbers` that would mislead on later dates.

    Those are the cycles that a date does not complete, as the date itself tells as much. A named
    time, and each date that moves with it, also loses its trend, unless ``monotonic_cst`` declares
    one. A ``stream`` will soon have seen the shorter cycles often.
    """
    schema = table.schema
    rows = rows[:: 1 + len(rows) // _SAMPLED_ROWS]
    time = np.zeros(len(rows)) if schema.named_time is None else table.time(rows)
    found = []
    dates = {i for i, kind in schema.kinds.items() if isinstance(kind, Date)}
    for column in dates if schema.named_time is None else {schema.named_time, *dates}:
        kind = schema.kind(column)
        values = table.values_of(column, rows)
        known = ~np.isnan(values + time)
        span = np.ptp(values[known]) if known.sum() > 2 else 0
        moves = (
            span and np.ptp(time[known]) and spearmanr(values[known], time[known])[0] > _SAME_TREND
        )
        cycles = np.array(kind.periods if isinstance(kind, Date) else [])
        if column == schema.named_time or moves:
            # Monthly snapshots show no weekly cycle: their weekdays would only tell them apart.
            gap = np.median(np.diff(np.unique(values[known]))) if span and not stream else 0
            is_lost = np.append(
                True, (max(span, YEAR / 2 * stream) < 2 * cycles) | (2 * gap > cycles)
            )
        else:
            is_lost = np.append(False, (span < _WHOLE * cycles) & (not stream))
        found += (schema.sources.searchsorted(column) + np.flatnonzero(is_lost)).tolist()
    return [i for i in found if schema.sources[i] not in schema.signs]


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

    A short group goes to the fold of most of its rows, and long ones to any. The members of
    that fold never train on it, and validate on those of its rows that lie in their periods.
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
        if np.mean(fold == period) < _MOSTLY:  # Short groups would be validated on far more often.
            fold = folds.fold
        agree = fold == period
        trained_on = agree.mean() + (1 - agree.mean()) * (n_folds - 2) / (n_folds - 1)
        if trained_on > _LEAST_TRAINED_ON and _spread(fold[agree], data.y[agree], folds, data):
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
