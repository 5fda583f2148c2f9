"""Read a frame as events, and plan for good which columns are added to them.

Each value gets a number of its own, with no table of levels to keep. Pickles hold these numbers.
"""

import datetime as dt
import re
from dataclasses import asdict
from hashlib import blake2b
from itertools import permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sk_wbn._history._timeline import Keys, as_keys
from sk_wbn._table import (
    DAY,
    KINDS,
    READ_AS_MISSING,
    Column,
    Quantity,
    Vector,
    infer_kind,
    is_whole,
    level_name,
    read_columns,
    read_duration,
    warn_of,
)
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

_AUTO_WINDOWS = (2, 12, 72)  # Tuned: in an entity's median gap between two events.
_CHANGING = 0.05  # Tuned: a number has a history if it changes in this share of an entity's steps.
_SAMPLED_ROWS = 200_000  # Budget: the rows that the plan is made from.
_MOST_NUMBERS = 50  # Budget: those that get a history.


_UNITS = {"D": DAY, "h": 3600, "min": 60, "s": 1}
_MONTH_OR_MINUTE = re.compile(r"\d ?M\b")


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


def infer_readings(table: Any, entities: list[str], time: str) -> Readings:
    """Find the columns that hold numbers, dates or durations, also as text."""
    readings: Readings = dict.fromkeys(map(str, table.columns))
    others = {i: False for i, name in enumerate(readings) if name not in entities}
    names = {kind: name for name, kind in KINDS.items()}
    rows = np.arange(table.shape[0])
    for column in read_columns(table, others, others):
        if column.content == "vector":  # It is only passed on, so it need not be valid.
            readings[str(column.name)] = VECTOR
            continue
        # Another date or a currency is the next step's to refuse, where it can be declared.
        column.lenient = str(column.name) != time
        kind, _ = infer_kind(column, rows, rows, stream=False)
        if isinstance(kind, Vector):  # Written as text.
            readings[str(column.name)] = VECTOR
        if isinstance(kind, Quantity):
            readings[str(column.name)] = names[type(kind)], asdict(kind)
    return readings


def read_events(
    table: Any, readings: Readings, entities: list[str], time: str, *, lenient: bool = False
) -> Events:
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
        column.lenient = lenient or name != time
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


class Plan(NamedTuple):
    """Pickles hold these fields as they are."""

    readings: Readings
    time: str
    delay: float | None
    classes: dict[int, str]
    """The classes that get a rate: their positions and names."""

    windows: dict[str, dict[str, float]]
    """By entity, the lengths by name."""

    numbers: dict[str, dict[str, str]]
    """By entity, each number with how it is compared with its mean: "ratio", "diff" or ""."""

    roles: list[tuple[str, str]]
    """Pairs of entities that name the same things, such as a payer and a payee."""

    pause: float
    """A time without events that is longer than this suggests that some are missing."""

    lenient: bool = False
    """See `Column.lenient`."""


def make_plan(events: Events, readings: Readings, time: str, delay: Any, windows: Any) -> Plan:
    """Choose the windows, unless they are given, and the numbers that suit each entity."""
    kinds = {
        name: reading[0] for name, reading in readings.items() if reading and reading != VECTOR
    }
    if time not in kinds:
        raise ValueError(f"time names {time!r}, which holds no dates or numbers. Convert it.")
    in_seconds = kinds.pop(time) in ("date", "duration")
    delay = None if delay is None else as_length(delay, "label_delay", in_seconds)
    given = sorted(as_length(window, "windows", in_seconds) for window in windows or ())
    if windows is not None and not (given and given[0]):
        raise ValueError(f"windows is {windows!r}. Give some lengths above zero, or 'auto'.")

    times = events.ids.real
    lengths = {}
    numbers = {}
    for entity, order in events.orders.items():
        rows = order[:_SAMPLED_ROWS]  # These are a sample of whole entities.
        keys = events.cells[entity][rows]
        spans = given or _auto_windows(keys, times[rows], np.ptp(times))
        lengths[entity] = dict(spelled_length(s, in_seconds, rounded=not given) for s in spans)
        found = {n: _comparison(keys, events.cells[n][rows]) for n in kinds if kinds[n] != "date"}
        changing = [(name, how) for name, how in found.items() if how is not None]
        numbers[entity] = dict(changing[:_MOST_NUMBERS])
    roles = [(a, b) for a, b in permutations(lengths, 2) if _overlap(events, a, b)]
    shortest = min(min(spans.values()) for spans in lengths.values())
    pause = float(max(shortest, 2 * np.diff(times).max(initial=0)))
    return Plan(readings, time, delay, {}, lengths, numbers, roles, pause)


def _auto_windows(keys: Floats, times: Floats, span: float) -> list[float]:
    gaps = np.diff(times)[(np.diff(keys) == 0) & (np.diff(times) > 0)]
    windows = np.array(_AUTO_WINDOWS) * (np.median(gaps) if len(gaps) else span or 1)
    return [windows[0], *windows[1:][windows[1:] < span]]


def _comparison(keys: Floats, values: Floats) -> str | None:
    """Return a value for `Plan.numbers`, or None for an identifier or an entity's constant."""
    known = ~np.isnan(values)
    keys = keys[known]
    values = values[known]
    changes = (np.diff(values) != 0)[np.diff(keys) == 0]
    is_id = len(values) > 1000 and is_whole(values).all() and len(np.unique(values)) == len(values)
    if is_id or changes.sum() <= _CHANGING * len(changes):
        return None
    if known.mean() < 0.5:
        return ""
    return "ratio" if values.min() >= 0 else "diff"


def _overlap(events: Events, *entities: str) -> bool:
    first, second = (np.unique(events.cells[entity]) for entity in entities)
    return bool(2 * np.isin(first, second).sum() > max(len(first), len(second)))


def as_length(value: Any, parameter: str, in_seconds: bool) -> float:
    """Return the length ``in_seconds``, or else as the plain number that it must be."""
    length = np.nan
    if not in_seconds:
        if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
            length = float(value)
    elif isinstance(value, dt.timedelta | np.timedelta64):
        length = np.timedelta64(value, "us") / np.timedelta64(1, "s")
    elif isinstance(value, str) and not _MONTH_OR_MINUTE.search(value):
        length = read_duration(value)[0]
    if not 0 <= length < np.inf:
        found = "dates" if in_seconds else "numbers"
        wanted = (
            "a timedelta, or a string such as '2h' or '30D' (months vary, so write days)"
            if in_seconds
            else "a number"
        )
        raise ValueError(
            f"{parameter} has {value!r}, but the time holds {found}. Give a length that is not "
            f"negative, as {wanted}."
        )
    return float(length)


def spelled_length(length: float, in_seconds: bool, *, rounded: bool) -> tuple[str, float]:
    """Return a length's name in its largest unit, and the length, maybe rounded to one digit."""
    units = _UNITS if in_seconds else {"": 1}
    fitting = (u for u, size in units.items() if (length >= size if rounded else not length % size))
    unit = next(fitting, [*units][-1])
    if rounded:
        length = float(f"{length / units[unit]:.1g}") * units[unit]
    return f"{length / units[unit]:.12g}{unit}", length
