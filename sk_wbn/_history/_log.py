"""A separate log in compact form, and what it held of an entity before a time."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._history._events import Cells, Reader, infer_readings
from sk_wbn._history._keys import hashed, keys_of
from sk_wbn._history._names import SINCE_LAST
from sk_wbn._history._plan import is_identifier, numbers_of
from sk_wbn._history._timeline import Keys, Timeline, as_keys, running_totals, ties, with_run
from sk_wbn._table import DAY, level_name, read_columns
from sk_wbn._utils._arrays import Floats, Rows

_MOST_NUMBERS = 20  # Budget.
_MOST_LEVELS = 16  # Tuned: of one column.
_MOST_IN_ALL = 48  # Budget: the levels of all columns.
_FEWEST_ENTRIES = 10  # Tuned: of a level that is counted.
_SAMPLED_ENTRIES = 200_000  # Budget: those that tell an identifier from an amount.


@dataclass(frozen=True)
class Log:
    """Each entry is a key, and a record of its hash, its numbers and the codes of its levels."""

    reader: Reader
    numbers: list[str]
    levels: dict[str, dict[str, float]]
    """By column, the key of each level that is counted, under a word for it."""

    timeline: Timeline = ()

    @classmethod
    def of(cls, keys: Reader, cells: Cells, rest: Any, early: Rows) -> "Log":
        """Hold a log whose entity and time are read, and choose from the ``rest`` of its columns.

        Only its ``early`` rows have a say in that.
        """
        readings = infer_readings(rest, early, [], "")[0] if rest is not None else {}
        reader = keys._replace(readings=keys.readings | readings)
        more, hashes = reader.read(rest) if readings else ({}, np.zeros(len(cells[keys.time])))
        sample = early[:: 1 + len(early) // _SAMPLED_ENTRIES]
        numbers = [name for name in numbers_of(reader) if not is_identifier(more[name][sample])]
        levels: dict[str, dict[str, float]] = {}
        for position, (name, reading) in enumerate(readings.items()):
            room = min(_MOST_LEVELS, _MOST_IN_ALL - sum(map(len, levels.values())))
            if reading is None and (found := _frequent_levels(rest, position, early, room)):
                levels[name] = found
        return cls(reader, numbers[:_MOST_NUMBERS], levels).with_entries(cells | more, hashes)

    def with_entries(self, cells: Cells, hashes: Floats) -> "Log":
        """Add those that are not held. Of identical ones, as many are held as one call has had."""
        records = self._records(len(hashes))
        records["hash"] = hashes.astype(np.uint64).astype(np.uint32)
        for i, name in enumerate(self.numbers):
            records["numbers"][:, i] = cells[name]
        for i, (name, levels) in enumerate(self.levels.items()):
            codes = np.zeros(len(hashes), np.uint8)
            for code, key in enumerate(levels.values(), 1):
                codes += (cells[name] == key) * np.uint8(code)
            records["levels"][:, i] = codes
        keys = as_keys(cells[self.reader.entities[0]], cells[self.reader.time])
        order = _sorting(keys)
        keys, records = keys[order], records.take(order)
        if self.timeline:
            held, new = (
                hashed([k.real, k.imag, r["hash"].astype(float)])
                for k, r in (self._of_entities(keys.real), (keys, records))
            )
            held.sort()
            order = np.argsort(new)
            new = new[order]
            turn = np.arange(len(new)) - new.searchsorted(new)
            fresh = np.sort(order[turn >= held.searchsorted(new, "right") - held.searchsorted(new)])
            keys, records = keys[fresh], records[fresh]
        return replace(self, timeline=with_run(self.timeline, keys, records))

    def first_times(self, entities: Floats) -> Floats:
        """Return the time of each one's first entry, or NaN."""
        entities, back = np.unique(entities, return_inverse=True)  # A sorted search is far faster.
        first = np.full(len(entities), np.nan)
        for keys, _, _ in self.timeline:
            found = keys.take(keys.searchsorted(as_keys(entities, -np.inf)), mode="clip")
            first = np.fmin(first, np.where(found.real == entities, found.imag, np.nan))
        return first[back]

    def features(
        self, rows: Keys, windows: dict[str, float], time: str
    ) -> Iterator[tuple[str, Floats]]:
        """Yield each name's ending, with its values for these sorted keys."""
        keys, records = self._of_entities(rows.real)
        suffixes = ["", *(f"_{name}" for name in windows)]
        times = [-np.inf, *(self.reader.earlier(rows.imag, length) for length in windows.values())]
        starts = np.array([keys.searchsorted(as_keys(rows.real, start)) for start in times])
        end = keys.searchsorted(rows)
        yield from zip((f"_count{suffix}" for suffix in suffixes), end - starts, strict=True)
        padded = np.append(keys.imag, np.nan)
        last, first = (np.where(end > starts[0], padded[i], np.nan) for i in (end - 1, starts[0]))
        unit = DAY if self.reader.in_seconds else 1
        yield f"{SINCE_LAST}{time}", (rows.imag - last) / unit
        yield f"_since_first_{time}", (rows.imag - first) / unit

        for name, values in zip(self.numbers, records["numbers"].T, strict=True):
            known = ~np.isnan(values)
            n_known = _so_far(known)
            # The last moment that has a value is one more window, so that ties have no order.
            moment = keys.searchsorted(np.append(keys[known], np.inf)[n_known[end] - 1])
            edges = np.vstack([starts, moment.clip(starts[0], end), end])
            totals = np.append(0, running_totals(keys.real, np.where(known, values, 0)))
            up_to = np.where(edges > starts[0], totals[edges], 0)
            counts = n_known[end] - n_known[edges[:-1]]
            sums = np.where(counts, up_to[-1] - up_to[:-1], 0)
            means = sums / counts
            yield from zip((f"_{name}_sum{suffix}" for suffix in suffixes), sums, strict=False)
            yield from zip((f"_{name}_mean{suffix}" for suffix in suffixes), means, strict=False)
            yield f"_{name}_last", means[-1]
        for (name, levels), codes in zip(self.levels.items(), records["levels"].T, strict=True):
            for code, level in enumerate(levels, 1):
                so_far = _so_far(codes == code)
                yield f"_{name}_{level}_count", so_far[end] - so_far[starts[0]]

    def _records(self, n: int) -> NDArray[Any]:
        fields = [("numbers", "f8", (len(self.numbers),)), ("levels", "u1", (len(self.levels),))]
        return np.zeros(n, [("hash", "u4"), *fields])

    def _of_entities(self, entities: Floats) -> tuple[Keys, NDArray[Any]]:
        """Gather just these entities' entries, in an order that follows from their content."""
        entities = np.unique(entities)
        parts = [(np.empty(0, complex), self._records(0))]
        for keys, records, _ in self.timeline:
            low, high = (keys.searchsorted(as_keys(entities, edge)) for edge in (-np.inf, np.inf))
            sizes = high - low
            rows = np.arange(sizes.sum()) + (low - sizes.cumsum() + sizes).repeat(sizes)
            parts.append((keys[rows], records.take(rows)))
        keys, records = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        keys = keys[order]
        tied = ties(keys)
        order[tied] = order[tied][np.lexsort((records["hash"][order[tied]], keys[tied]))]
        return keys, records.take(order)

    def __repr__(self) -> str:
        return f"<log of {sum(len(keys) for keys, _, _ in self.timeline):,} entries>"


def _so_far(chosen: NDArray[np.bool_]) -> NDArray[np.int32]:
    counts = np.zeros(1 + len(chosen), np.int32)
    np.cumsum(chosen, out=counts[1:])
    return counts


def _sorting(keys: Keys) -> Rows:
    """Sort the keys that have both parts. This is far quicker than a sort of complex numbers."""
    by_time = np.argsort(keys.imag)
    by_time = by_time[~np.isnan(keys)[by_time]]
    n = len(by_time)
    entity = np.unique(keys.real[by_time], return_inverse=True)[1]
    return by_time[np.sort(entity * n + np.arange(n)) % n]


def _frequent_levels(table: Any, position: int, rows: Rows, most: int) -> dict[str, float]:
    column = next(read_columns(table, {position: True}))
    values, _ = column.distinct
    counts = column.counts(rows)
    frequent = np.flatnonzero(counts >= _FEWEST_ENTRIES)
    some = replace(column, values=values[frequent], codes=np.arange(len(frequent), dtype=np.int32))
    words = (re.sub(r"\W+", "_", level_name(value) or "")[:40].strip("_") for value in some.values)
    levels: dict[str, float] = {}
    for _, word, key in sorted(zip(-counts[frequent], words, keys_of(some).tolist(), strict=True)):
        if len(levels) < most and key == key and key not in levels.values():
            levels[f"{word}_{len(levels)}" if word in levels else word] = key
    return levels
