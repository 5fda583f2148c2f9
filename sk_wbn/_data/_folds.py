"""Share rows out among folds: evenly by class, with each group or set of copies in one fold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._columns import as_array, is_missing
from sk_wbn._data._labelled_rows import LabelledData
from sk_wbn._utils._arrays import BLOCK_VALUES, blocks, dense

_MIN_FOLDS = 5  # Frozen: a warm start must hold out the rows that the first fit did.
_MAX_FOLDS = 10  # Frozen.
_PLACED_SINGLY = 100  # Frozen: the largest groups of a class, which are placed one by one.
_NOTABLE_SHARE = 0.05  # Tuned: with more of the rows in groups of several, folds count as grouped.
# Frozen: the rows that show whether copies are chance, and so decide the folds.
_SHUFFLED_ROWS = 20_000
_WIDEST_SHUFFLE = 1024  # Frozen: in a wider table, copies are never chance.


@dataclass
class Folds:
    """Each row's fold, and a table (members, folds) of which member uses which fold."""

    fold: NDArray[np.int8]
    uses: NDArray[np.bool_]
    grouped: bool = False
    """Whether a notable share of the rows are in groups of several, which share a fold."""

    also: NDArray[np.int8] | None = None
    """Of shape (rows, any): further folds that a member must use if it is to use a row. They are
    that of its time, where groups have overruled it, and those of a made-up row's parents."""

    age: NDArray[np.int16] | None = None
    """If the rows have a time, how many periods ago each was. Target encodings then see only the
    labels of older rows, as they will at prediction."""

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
