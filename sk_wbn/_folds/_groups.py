"""Find the rows that must share a fold: those of one group, or copies of one row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sk_wbn._columns import BLOCK_VALUES, as_array, blocks, dense, is_missing
from sk_wbn._sample import Sample

_SHUFFLED_ROWS = 20_000
_WIDEST_SHUFFLE = 1024


def encode_groups(groups: Any, n_rows: int) -> NDArray[np.intp]:
    """Give each of the user's groups a number. A row without a group is one of its own."""
    values = as_array(groups)
    if values.shape not in ((n_rows,), (n_rows, 1)):
        raise ValueError(
            f"groups has shape {values.shape}, expected ({n_rows},): one group for each row. "
            "If a sampler has changed the rows, and the groups are meant for the splitter alone, "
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


def find_copies(sample: Sample, n_folds: int) -> NDArray[np.intp] | None:
    """Give identical rows one number. Return None if no rows need to stay together.

    Rows that agree only because the columns have few values are separate observations, and a
    member that lacked all of them could learn nothing of their kind. They may part, and so may
    a row that fills more than a fold, unless it is one of only a few in its class.
    """
    prints = fingerprints(sample)
    order = np.argsort(prints)
    prints = prints[order]
    starts = np.append(True, prints[1:] != prints[:-1])
    if starts.all():
        return None
    group = np.empty(len(sample), dtype=np.intp)
    group[order] = np.cumsum(starts) - 1
    first = order[starts]
    if _disagree(group, first, sample) or _agree_by_chance(group, sample):
        return None
    varied = np.bincount(sample.y[first], minlength=sample.n_classes) >= n_folds
    crowded = ((np.bincount(group) * n_folds > len(group)) & varied[sample.y[first]])[group]
    group[crowded] = len(first) + np.arange(crowded.sum())
    return group


def _disagree(group: NDArray[np.intp], first: NDArray[np.intp], sample: Sample) -> bool:
    """Tell whether most rows recur, and often with another label, as copies would not."""
    mixed = np.bincount(group, sample.y != sample.y[first][group]) > 0
    rare = np.bincount(group, sample.y != np.bincount(sample.y[first]).argmax()) > 0
    return bool(3 * len(first) < len(group) and 4 * mixed.sum() > rare.sum())


def _agree_by_chance(group: NDArray[np.intp], sample: Sample) -> bool:
    """Tell whether half as many rows agree once each column is shuffled by itself."""
    table, rng = sample.table, np.random.default_rng(0)
    width = table.n_numbers + len(table.identities)
    if not 0 < width <= _WIDEST_SHUFFLE:
        return not width
    size = min(len(sample), _SHUFFLED_ROWS, BLOCK_VALUES // width)
    rows = np.sort(rng.choice(len(sample), size, replace=False))
    index = sample.index[rows]
    numbers = dense(table.numbers(index))
    codes = [rng.permutation(codes[index]) for codes in table.identities]
    by_chance = size - len(np.unique(_hash(rng.permuted(numbers, axis=0), codes)))
    return 2 * by_chance > size - len(np.unique(group[rows]))


def fingerprints(sample: Sample) -> NDArray[np.uint64]:
    """Hash the content of each row."""
    table = sample.table
    prints = np.empty(len(sample), dtype=np.uint64)
    for rows in blocks(len(sample), table.values_per_row):
        index = sample.index[rows]
        prints[rows] = _hash(table.numbers(index), [codes[index] for codes in table.identities])
    return prints


def _hash(numbers: Any, codes: list[NDArray[np.int32]]) -> NDArray[np.uint64]:
    """Sum the bits of each row's cells times fixed odd numbers, wrapping around."""
    with np.errstate(over="ignore"):
        bits = numbers.astype(np.float32)
    if sparse.issparse(bits):
        bits.data = bits.data.view(np.uint32).astype(np.uint64)
    else:
        bits = bits.view(np.uint32).astype(np.uint64)
    odd = np.random.PCG64(0).random_raw(len(codes) + bits.shape[1]) | np.uint64(1)
    prints = bits @ odd[len(codes) :]
    for column, factor in zip(codes, odd, strict=False):
        prints += column.astype(np.uint64) * factor
    return prints
