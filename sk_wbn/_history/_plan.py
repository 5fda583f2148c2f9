"""What ``fit`` settles for good: the windows, and which columns are added."""

import datetime as dt
import re
from itertools import permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sk_wbn._columns import DAY, is_whole, read_duration
from sk_wbn._history._events import VECTOR, Events, Readings
from sk_wbn._utils._arrays import Floats

_AUTO_WINDOWS = (2, 12, 72)  # Tuned: in an entity's median gap between two events.
_CHANGING = 0.05  # Tuned: a number has a history if it changes in this share of an entity's steps.
_SAMPLED_ROWS = 200_000  # Budget: the rows that the plan is made from.
_MOST_NUMBERS = 50  # Budget: those that get a history.


_UNITS = {"D": DAY, "h": 3600, "min": 60, "s": 1}
_MONTH_OR_MINUTE = re.compile(r"\d ?M\b")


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
