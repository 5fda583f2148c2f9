"""Read a frame as events, so that a row is the same event whatever its library and dtypes.

Each value gets a number of its own, with no table of levels to keep. Pickles hold these numbers.
"""

import re
from dataclasses import asdict
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import (
    KINDS,
    READ_AS_MISSING,
    Column,
    Quantity,
    Vector,
    infer_kind,
    is_whole,
    level_name,
    read_columns,
    warn_of,
)
from sk_wbn._history._timeline import Keys, as_keys
from sk_wbn._utils._arrays import Floats

# By column, the name and the fields of its kind. An entity or a category has None.
Readings = dict[str, tuple[str, dict[str, Any]] | None]
# Vectors are passed on unread.
VECTOR: tuple[str, dict[str, Any]] = ("vector", {})

_EXACT = 2**53  # Frozen: larger whole numbers are hashed.
# Frozen: the multipliers of that hash function.
_SPLITMIX64 = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)

_NUMERAL = re.compile(r"([-+]?\d{1,99})(\.\d{0,99})?")  # Frozen.
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(READ_AS_MISSING, np.nan)  # Frozen.


class Events(NamedTuple):
    """The rows that have a time, in its order."""

    rows: NDArray[np.intp]
    """Their positions in the frame."""

    ids: Keys
    """Each one's time + a hash of all its cells * 1j. Identical rows get different hashes."""

    cells: dict[str, Floats]
    """By column, the entity's key or the number. NaN is missing."""

    orders: dict[str, NDArray[np.intp]]
    """By entity, the events in order of its key, and then of time. A missing key comes last."""


def infer_readings(table: Any, entities: list[str]) -> Readings:
    """Find the columns that hold numbers, dates or durations, also as text."""
    readings: Readings = dict.fromkeys(map(str, table.columns))
    others = {i: False for i, name in enumerate(readings) if name not in entities}
    names = {kind: name for name, kind in KINDS.items()}
    rows = np.arange(table.shape[0])
    for column in read_columns(table, others, others):
        if column.content == "vector":  # It is only passed on, so it need not be valid.
            readings[str(column.name)] = VECTOR
            continue
        kind = infer_kind(column, rows, rows, stream=False, declared=False)
        if isinstance(kind, Vector):  # Written as text.
            readings[str(column.name)] = VECTOR
        if isinstance(kind, Quantity):
            readings[str(column.name)] = names[type(kind)], asdict(kind)
    return readings


def read_events(table: Any, readings: Readings, entities: list[str], time: str) -> Events:
    """Read a table that has just the columns of these ``readings``."""
    read = {i: item for i, item in enumerate(readings.items()) if item[1] != VECTOR}
    if not table.shape[0]:  # There is nothing to read, and its dtypes may be anything.
        none = np.arange(0)
        empty = {name: np.empty(0) for name, _ in read.values()}
        return Events(none, as_keys(none, none), empty, dict.fromkeys(entities, none))
    columns = read_columns(table, {i: not reading for i, (_, reading) in read.items()})
    hashes = np.zeros(table.shape[0], np.uint64)
    cells = {}
    for (name, reading), column in zip(read.values(), columns, strict=True):
        kind: Any = reading and KINDS[reading[0]](**reading[1])
        values = kind.measured(column).astype(np.float64) if kind else keys_of(column)
        cells[name] = np.where(np.isfinite(values), values, np.nan)
        hashes = hashed(hashes, cells[name])
        if name == time:
            _warn_of_times(column, cells[name])

    ids = as_keys(cells[time], hashes >> np.uint64(11))  # A double holds 53 bits.
    rows = np.argsort(ids, kind="stable")[: np.count_nonzero(~np.isnan(cells[time]))]
    ids = ids[rows]
    twins = 1 + np.flatnonzero(ids[1:] == ids[:-1])
    ids[twins] += 1j * (twins - ids.searchsorted(ids[twins]))
    cells = {name: values[rows] for name, values in cells.items()}
    return Events(rows, ids, cells, {e: np.argsort(cells[e], kind="stable") for e in entities})


def _warn_of_times(column: Column, times: Floats) -> None:
    notes = list(column.notes)
    if n_lost := np.count_nonzero(np.isnan(times)):
        notes.append(
            f"{n_lost:,} of {len(times):,} rows have no time, so they get no history, and "
            "their events and labels are not held. Fill in their time, or drop them."
        )
    warn_of((str(column.name), note) for note in notes)


def keys_of(column: Column) -> NDArray[np.float64]:
    """Return each row's key, which is NaN for a missing value."""
    if column.codes is None:
        numbers = column.values.astype(np.float64)
        if not (np.abs(numbers) >= _EXACT).any():
            return numbers
    values, codes = column.distinct
    return np.fromiter(map(_key, values.tolist()), np.float64, len(values))[codes]


def hashed(hashes: NDArray[np.uint64], values: NDArray[np.float64]) -> NDArray[np.uint64]:
    """Mix one more column of keys or numbers into the rows' ``hashes``."""
    with np.errstate(over="ignore"):  # A CSV file may change a fraction's last digit.
        values = np.where(is_whole(values), values, values.astype(np.float32))
    values += 0.0  # Zero has two signs, and NaN many spellings.
    values[np.isnan(values)] = np.pi
    hashes = hashes + values.view(np.uint64)
    for multiplier in _SPLITMIX64:
        hashes ^= hashes >> np.uint64(31)
        hashes *= np.uint64(multiplier)
    return hashes


def _key(cell: Any) -> float:
    """Give 7, 7.0 and "007" one key, as a CSV file turns each into the other. Hash the rest."""
    name = (level_name(cell) or "").strip()
    if (word := _WORDS.get(name.lower())) is not None:
        return word
    if numeral := _NUMERAL.fullmatch(name):
        if abs(number := float(name)) < _EXACT:
            return number
        name = str(int(numeral[1]))
    digest = int.from_bytes(blake2b(name.encode(errors="replace"), digest_size=8).digest())
    return (_EXACT + digest % _EXACT) * 2.0 ** (digest >> 56)  # Beyond the numbers, in 60 bits.
