"""Events in order of entity and time, which can be added to and searched in logarithmic time.

A key is the complex number entity + time * 1j, as NumPy sorts and searches those by their real
part first. Keys are held in a few sorted runs, as in a log-structured merge tree.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sk_wbn._utils._arrays import Floats

Keys = NDArray[np.complex128]
# A run has sorted keys, and may have a value or a record for each. With single numbers for values,
# it also has each entity's running total of them.
# Each run is over twice as long as the next. Pickles hold this as it is.
Timeline = tuple[tuple[Keys, Any, Any], ...]


class Past(NamedTuple):
    """What came before some keys. `n` and `total` have a row for all time, and one a window."""

    n: Floats
    total: Floats
    last_time: Floats
    last_value: Floats


def as_keys(first: Any, second: Any) -> Keys:
    """Pair two numbers. Multiplying by 1j would turn an infinite one into NaN."""
    keys = np.empty(np.broadcast(first, second).shape, np.complex128)
    keys.real = first
    keys.imag = second
    return keys


def with_run(timeline: Timeline, keys: Keys, values: Any = None, *, merge: bool = True) -> Timeline:
    """Return the timeline with these sorted keys too. Merging pays only if they are to stay."""
    while merge and timeline and len(timeline[-1][0]) <= 2 * len(keys):
        held_keys, held_values, _ = timeline[-1]
        timeline = timeline[:-1]
        keys = np.append(held_keys, keys)
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        values = None if values is None else np.concatenate([held_values, values])[order]
    totals = None
    if values is not None and values.ndim == 1 and values.dtype == float:
        # Ties go by value, so that the order of the rows changes nothing.
        tied = ties(keys)
        values[tied] = values[tied][np.lexsort((values[tied], keys[tied]))]
        totals = running_totals(keys.real, values)
    return (*timeline, (keys, values, totals)) if len(keys) else timeline


def ties(keys: Keys) -> NDArray[np.intp]:
    """Return the positions of those sorted keys that equal a neighbour."""
    same = keys[1:] == keys[:-1]
    return np.flatnonzero(np.append(same, False) | np.append(False, same))


def without(timeline: Timeline, keys: Keys) -> Timeline:
    """Take these sorted keys out of a timeline that has no values, each as often as it is given."""
    runs = []
    for run, _, _ in timeline:
        position = run.searchsorted(keys) + np.arange(len(keys)) - keys.searchsorted(keys)
        found = position < run.searchsorted(keys, "right")
        runs.append(np.delete(run, position[found]) if found.any() else run)
        keys = keys[~found]
    return tuple((run, None, None) for run in runs if len(run))


def filtered(timeline: Timeline, keep: Callable[[Keys], NDArray[np.bool_]]) -> Timeline:
    """Return the timeline with only the keys to ``keep``."""
    kept: Timeline = ()
    for keys, values, _ in timeline:
        chosen = keep(keys)
        kept = with_run(kept, keys[chosen], None if values is None else values[chosen])
    return kept


def rank(timeline: Timeline, keys: Keys, side: Any = "left") -> NDArray[np.intp]:
    """Count the held keys that are lower, or with "right" no higher."""
    return sum((run.searchsorted(keys, side) for run, _, _ in timeline), np.zeros(len(keys), int))


def holds(timeline: Timeline, keys: Keys) -> NDArray[np.bool_]:
    """Tell of each key whether it is held."""
    return rank(timeline, keys, "right") > rank(timeline, keys)


def past_of(timeline: Timeline, keys: Keys, windows: Iterable[Keys] = ()) -> Past:
    """Sum up the entity's events strictly before the sorted ``keys``, and from each window's on."""
    starts = [as_keys(keys.real, -np.inf), *windows]
    n, total = np.zeros((2, len(starts), len(keys)))
    last = as_keys(np.full(len(keys), -np.inf), 0)  # Its time, and then its value.
    for run, values, totals in timeline:
        low, high = run.searchsorted([starts[0][0], keys[-1]])  # A short search is far quicker.
        edges = np.array([low + run[low:high].searchsorted(edge) for edge in (keys, *starts)])
        n += edges[0] - edges[1:]
        latest = as_keys(run.imag[edges[0] - 1], 0 if values is None else values[edges[0] - 1])
        np.maximum(last, latest, out=last, where=edges[0] > edges[1])
        if totals is not None:
            up_to = np.where(edges > edges[1], totals[edges - 1], 0)
            total += up_to[0] - up_to[1:]
    last[n[0] == 0] = complex(np.nan, np.nan)
    return Past(n, total, last.real, last.imag)


@np.errstate(over="ignore", invalid="ignore")
def running_totals(entities: Floats, values: Floats) -> Floats:
    """Sum by doubling. One cumulative sum would let other entities' values round each total."""
    totals = values.copy()
    step = 1
    while (same := entities[step:] == entities[:-step]).any():
        totals[step:] += np.where(same, totals[:-step], 0)
        step *= 2
    return totals
