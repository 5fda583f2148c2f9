"""Choose for good which columns an `EntityHistory` adds, and read lengths of time."""

import datetime as dt
import re
from itertools import permutations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sk_wbn._history._events import Events, Reader
from sk_wbn._history._keys import hashed
from sk_wbn._table import DAY, read_duration
from sk_wbn._utils._arrays import Floats, Rows

_AUTO_WINDOWS = (2, 12, 72)  # Tuned: in an entity's median gap between two events.
# Tuned: a number has a history if it changes in this share of the steps, or in a third of the
# entities.
_CHANGING = 0.05
_SAMPLED_ROWS = 200_000  # Budget: the rows that the plan is made from.
_NEVER_BUSY = 100  # Tuned: so many events of any entity count for the plan.
_MOST_NUMBERS = 50  # Budget: those that get a history.

_UNITS = {"D": DAY, "h": 3600, "min": 60, "s": 1}
_MONTH_OR_MINUTE = re.compile(r"\d ?MS?\b")


class Plan(NamedTuple):
    """Pickles hold these fields as they are."""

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

    telling: list[str]
    """Without an id: columns that together told all events apart at fit, if any did."""


def make_plan(events: Events, reader: Reader, delay: Any, windows: Any) -> Plan:
    """Choose the windows, unless they are given, and the numbers that suit each entity."""
    delay = None if delay is None else as_length(delay, "label_delay", reader.in_seconds)
    times = events.ids.real
    # A stray date, such as 1970 for a missing one, must not pass for a pause.
    usual_times = times[len(times) // 100 : len(times) - len(times) // 100]
    lengths = {}
    numbers = {}
    for entity, order in events.orders.items():
        rows = _typical_rows(order, events.cells[entity][order])
        keys = events.cells[entity][rows]
        usual = _auto_windows(keys, times[rows], np.ptp(usual_times))
        lengths[entity] = named_windows(windows, usual, reader.in_seconds)
        found = {name: _comparison(keys, events.cells[name][rows]) for name in numbers_of(reader)}
        changing = [(name, how) for name, how in found.items() if how is not None]
        numbers[entity] = dict(changing[:_MOST_NUMBERS])
    roles = [(a, b) for a, b in permutations(lengths, 2) if _overlap(events, a, b)]
    shortest = min(min(spans.values()) for spans in lengths.values())
    pause = float(max(shortest, 2 * np.diff(usual_times).max(initial=0)))
    telling = [] if delay is None or reader.event_id else _telling_columns(events, reader)
    return Plan(delay, {}, lengths, numbers, roles, pause, telling)


def numbers_of(reader: Reader) -> list[str]:
    """Name the columns that can be summed."""
    kinds = {name: reader.kind(name) for name in reader.readings if name != reader.time}
    return [name for name, kind in kinds.items() if kind and kind.content != "date"]


def named_windows(windows: Any, usual: list[float], in_seconds: bool) -> dict[str, float]:
    """Return the user's lengths by name or, for "auto", the ``usual`` ones to one digit."""
    if isinstance(windows, str) and windows == "auto":
        return dict(_spelled(length, in_seconds, rounded=True) for length in usual)
    given = sorted(as_length(window, "windows", in_seconds) for window in listed(windows))
    if not (given and given[0]):
        raise ValueError(f"windows is {windows!r}. Give some lengths above zero, or 'auto'.")
    return dict(_spelled(length, in_seconds, rounded=False) for length in given)


def listed(value: Any) -> list[Any]:
    """Put a lone value in a list."""
    return list(value) if np.iterable(value) and not isinstance(value, str | bytes) else [value]


def is_identifier(values: Floats, fewest: int = 1000) -> bool:
    """Tell whether these are many whole numbers or keys that all differ."""
    are_many = len(values) > fewest and (values == np.floor(values)).all()
    return bool(are_many and len(np.unique(values)) == len(values))


def _typical_rows(order: Rows, keys: Floats) -> Rows:
    """Sample whole entities, but of a very busy one, such as a placeholder, only the start."""
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    sizes = np.diff(starts, append=len(keys))
    most = max(_NEVER_BUSY, 3 * np.quantile(sizes, 0.9, method="lower"))
    return order[np.arange(len(keys)) - starts.repeat(sizes) < most][:_SAMPLED_ROWS]


def _telling_columns(events: Events, reader: Reader) -> list[str]:
    cells = {name: values[-_SAMPLED_ROWS:] for name, values in events.cells.items()}
    names = [reader.time, *reader.entities]
    names += [name for name in cells if name not in names and is_identifier(cells[name], 0)]
    return names if is_identifier(hashed([cells[name] for name in names]), 0) else []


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
    n_changing = len(np.unique(keys[1:][np.diff(keys) == 0][changes]))
    is_constant = changes.sum() <= _CHANGING * len(changes) and 3 * n_changing <= len(
        np.unique(keys)
    )
    if is_constant or is_identifier(values):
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


def _spelled(length: float, in_seconds: bool, *, rounded: bool) -> tuple[str, float]:
    """Return a length's name in its largest unit, and the length, maybe rounded to one digit."""
    units = _UNITS if in_seconds else {"": 1}
    fitting = (u for u, size in units.items() if (length >= size if rounded else not length % size))
    unit = next(fitting, [*units][-1])
    if rounded:
        length = float(f"{length / units[unit]:.1g}") * units[unit]
    return f"{length / units[unit]:.12g}{unit}", length
