"""Read a frame as events, so that a row is the same event whatever its library and dtypes."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import (
    KINDS,
    Quantity,
    Vector,
    hashed,
    infer_kind,
    keys_of,
    read_columns,
    warn_of,
)
from sk_wbn._history._timeline import Keys, as_keys
from sk_wbn._weighting import Floats

# By column, the name and the fields of its kind. An entity or a category has None.
Readings = dict[str, tuple[str, dict[str, Any]] | None]
# Vectors are passed on unread.
VECTOR: tuple[str, dict[str, Any]] = ("vector", {})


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
        kind = infer_kind(column, rows, rows, stream=False, declared=False)
        if isinstance(kind, Vector):
            readings[str(column.name)] = VECTOR
        if isinstance(kind, Quantity):
            readings[str(column.name)] = names[type(kind)], asdict(kind)
    return readings


def read_events(table: Any, readings: Readings, entities: list[str], time: str) -> Events:
    """Read a table that has just the columns of these ``readings``."""
    read = {i: item for i, item in enumerate(readings.items()) if item[1] != VECTOR}
    columns = read_columns(table, {i: not reading for i, (_, reading) in read.items()})
    hashes = np.zeros(table.shape[0], np.uint64)
    cells = {}
    for (name, reading), column in zip(read.values(), columns, strict=True):
        kind: Any = reading and KINDS[reading[0]](**reading[1])
        values = kind.measured(column).astype(np.float64) if kind else keys_of(column)
        cells[name] = np.where(np.isfinite(values), values, np.nan)
        hashes = hashed(hashes, cells[name])
        warn_of((name, note) for note in column.notes if name == time)

    ids = as_keys(cells[time], hashes >> np.uint64(11))  # A double holds 53 bits.
    rows = np.argsort(ids, kind="stable")[: np.count_nonzero(~np.isnan(cells[time]))]
    ids = ids[rows]
    twins = 1 + np.flatnonzero(ids[1:] == ids[:-1])
    ids[twins] += 1j * (twins - ids.searchsorted(ids[twins]))
    cells = {name: values[rows] for name, values in cells.items()}
    return Events(rows, ids, cells, {e: np.argsort(cells[e], kind="stable") for e in entities})
