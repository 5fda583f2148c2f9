"""Read a frame as events: each with a time, an identity, and keys or numbers for its cells."""

from collections.abc import Collection
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sk_wbn._history._keys import EXACT, hashed, keys_of, width_of
from sk_wbn._history._timeline import Keys, as_keys
from sk_wbn._table import (
    KINDS,
    Column,
    Quantity,
    Vector,
    infer_kind,
    is_whole,
    read_columns,
    read_series,
    warn_of,
)
from sk_wbn._utils._arrays import Floats, Rows

Cells = dict[str, Floats]
VECTOR: tuple[str, dict[str, Any]] = ("vector", {})


class Events(NamedTuple):
    """The rows that have a time, in its order."""

    rows: Rows
    """Their positions in the frame."""

    ids: Keys
    """Each one's time + a hash of what identifies it * 1j."""

    cells: Cells
    """By column, the key or the number. NaN is missing."""

    orders: dict[str, Rows]
    """By entity, the events in order of its key, and then of time. A missing key comes last."""


class Reader(NamedTuple):
    """How the columns are read. Pickles hold these fields as they are."""

    readings: dict[str, tuple[str, dict[str, Any]] | None]
    """By column, the name and the fields of its kind. An entity or a category has None."""

    entities: list[str]
    time: str
    event_id: str | None
    widths: dict[str, int | None]
    """The `width_of` each entity and of the id."""

    is_old: bool = False
    """Old formats: no cell is refused, and keys, times and hashes are made as they were."""

    @classmethod
    def infer(
        cls, table: Any, rows: Rows, entities: list[str], time: str, event_id: str | None = None
    ) -> "Reader":
        """Settle the readings by these ``rows``."""
        readings, widths = infer_readings(table, rows, [*entities, event_id], time)
        if readings[time] in (None, VECTOR):
            raise ValueError(f"The time {time!r} holds no dates or numbers. Convert it.")
        return cls(readings, entities, time, event_id, widths)

    def kind(self, name: str) -> Any:
        """Return the `Quantity` that a column is, or else None."""
        reading = self.readings[name]
        return KINDS[reading[0]](**reading[1]) if reading and reading != VECTOR else None

    @property
    def in_seconds(self) -> bool:
        """Whether the time is a date or a duration, and no plain number."""
        return bool(self.kind(self.time).content != "number")

    def earlier(self, times: Floats, length: float) -> Floats:
        """Subtract from times, and round as they were, so that a window's edge is exact."""
        return (
            np.round(times - length, 6) if self.in_seconds and not self.is_old else times - length
        )

    def read(self, table: Any, unhashed: Collection[str] = ()) -> tuple[Cells, Floats]:
        """Return the cells of those columns that ``table`` has, and a hash of each row."""
        names = {i: str(name) for i, name in enumerate(table.columns)}
        names = {i: name for i, name in names.items() if self.readings[name] != VECTOR}
        if not table.shape[0]:  # There is nothing to read, and its dtypes may be anything.
            return {name: np.empty(0) for name in names.values()}, np.empty(0)
        columns = read_columns(table, {i: not self.readings[name] for i, name in names.items()})
        cells = {}
        identities = []
        for (i, name), column in zip(names.items(), columns, strict=True):
            cells[name] = values = self.values_of(name, column)
            if name in unhashed:
                continue
            is_number = self.readings[name] is not None and name != self.time
            if is_number or self.is_old:  # A CSV file may change a fraction's last digit.
                with np.errstate(over="ignore"):
                    values = np.where(is_whole(values), values, values.astype(np.float32))
            if is_number and not self.is_old and (is_long := np.abs(values) >= EXACT).any():
                values = np.where(is_long, keys_of(next(read_columns(table, {i: True}))), values)
            identities.append(values)
        return cells, hashed(identities) if identities else np.zeros(table.shape[0])

    def values_of(self, name: str, column: Column) -> Floats:
        """Return one column's keys or numbers."""
        column.lenient = self.is_old or name != self.time
        if kind := self.kind(name):
            values = kind.measured(column).astype(np.float64)
        else:
            values = keys_of(column, self.widths.get(name), is_old=self.is_old)
        if name == self.time:
            warn_of((name, note) for note in column.notes)
            if column.stamps is not None and not self.is_old:  # Python's dates have no nanoseconds.
                values = (column.stamps.astype("M8[us]") - np.datetime64(0, "s")) / np.timedelta64(
                    1, "s"
                )
            values = self.earlier(values, 0)
        return np.where(np.isfinite(values), values, np.nan)

    def moment(self, value: Any, parameter: str) -> float:
        """Read one time."""
        column = read_series([value], parameter)
        time = float(self.values_of(self.time, column)[0])
        if np.isnan(time):
            raise ValueError(f"{parameter}={value!r} is no time. Give one as {self.time!r} has.")
        return time

    def events(self, cells: Cells, hashes: Floats) -> Events:
        """Sort the rows. Without an id, identical rows are separate events."""
        times = cells[self.time]
        if n_lost := np.count_nonzero(np.isnan(times)):
            note = (
                f"{n_lost:,} of {len(times):,} rows have no time, so they get no history and are "
                "in none. Fill in their time, or drop them."
            )
            warn_of([(self.time, note)])
        ids = as_keys(times, hashed([cells[self.event_id]]) if self.event_id else hashes)
        rows = np.argsort(ids, kind="stable")[: len(times) - n_lost]
        ids = ids[rows]
        if not self.event_id:
            twins = 1 + np.flatnonzero(ids[1:] == ids[:-1])
            ids[twins] += 1j * (twins - ids.searchsorted(ids[twins]))
        return self.ordered(rows, ids, {name: values[rows] for name, values in cells.items()})

    def ordered(self, rows: NDArray[np.intp], ids: Keys, cells: Cells) -> Events:
        """Order events by each entity too."""
        orders = {entity: np.argsort(cells[entity], kind="stable") for entity in self.entities}
        return Events(rows, ids, cells, orders)


def infer_readings(
    table: Any, rows: Rows, keys: list[Any], time: str
) -> tuple[dict[str, Any], dict[str, int | None]]:
    """Find the columns of numbers, dates or durations, also as text, and the widths of ``keys``."""
    readings: dict[str, Any] = dict.fromkeys(map(str, table.columns))
    is_key = {i: name in keys for i, name in enumerate(readings)}
    columns = read_columns(table, is_key, [i for i in is_key if not is_key[i]])
    names = {kind: name for name, kind in KINDS.items()}
    widths = {}
    for name, column in zip(readings, columns, strict=True):
        if name in keys:
            widths[name] = width_of(column, rows)
            continue
        # Another date or a currency is the next step's to refuse, where it can be declared.
        column.lenient = name != time
        is_vector = column.content == "vector"  # It is only passed on, so it need not be valid.
        kind = None if is_vector else infer_kind(column, rows, rows, stream=False)[0]
        if is_vector or isinstance(kind, Vector):
            readings[name] = VECTOR
        if isinstance(kind, Quantity):
            readings[name] = names[type(kind)], asdict(kind)
    return readings, widths
