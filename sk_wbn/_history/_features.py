"""Hold events and their labels in timelines, and read each row's features off those."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._history._events import Events, Plan
from sk_wbn._history._timeline import (
    Keys,
    Timeline,
    as_keys,
    holds,
    past_of,
    rank,
    with_run,
    without,
)
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn

# By entity and subject: ALL events, the LABELLED ones, a class's position or a number's name.
# The entity None has the events' ids for keys, by which they are known again.
Held = dict[tuple[str | None, str | int], Timeline]

ALL = -1  # Frozen: the subjects of timelines, beside a class's position and a number's name.
LABELLED = -2  # Frozen.
SINCE_LAST = "_since_last_"  # Frozen: it stands between an entity's name and the time's.
_BLOCK = 2**14  # Budget: the rows that are worked on at once.
_FEWEST_EARLY_ROWS = 20  # Tuned: fewer rows out of order draw no warning.


def with_events(held: Held, plan: Plan, events: Events, *, merge: bool = True) -> Held:
    """Add the events that are not held yet."""
    grown = dict(held)
    for entity, rows, keys in _chosen(events, ~holds(held.get((None, ALL), ()), events.ids)):
        grown[entity, ALL] = with_run(held.get((entity, ALL), ()), keys, merge=merge)
        for name in plan.numbers[entity] if entity else ():
            values = events.cells[name][rows]
            known = ~np.isnan(values) if np.isnan(values).any() else slice(None)  # It shares keys.
            timeline = held.get((entity, name), ())
            grown[entity, name] = with_run(timeline, keys[known], values[known], merge=merge)
    return grown


def with_labels(held: Held, plan: Plan, events: Events, y: NDArray[np.intp]) -> Held:
    """Give the frame's rows the classes ``y``, in place of any that they had. -1 is unknown."""
    grown = dict(held)
    y = y[events.rows]
    for subject in (LABELLED, *plan.classes):
        had = holds(held.get((None, subject), ()), events.ids)
        has = y >= 0 if subject == LABELLED else y == subject
        for entity, _, keys in _chosen(events, had & ~has & (y >= 0)):
            grown[entity, subject] = without(grown[entity, subject], keys)
        for entity, _, keys in _chosen(events, has & ~had):
            grown[entity, subject] = with_run(grown.get((entity, subject), ()), keys)
    return grown


def warn_of_gaps(held: Held, plan: Plan, events: Events) -> None:
    """Warn if what is held ends long before these events, or goes on long after them."""
    if not len(events.ids):
        return
    ids = held[None, ALL]
    labelled = held.get((None, LABELLED), ())
    start = events.ids[0].real
    if _silence(ids, start) > plan.pause:
        warn(
            "These rows begin long after the last held event. Add those between with update, "
            "or check their time."
        )
    elif plan.delay is not None and _silence(labelled, start) > 2 * plan.delay + plan.pause:
        warn("The held labels end long before label_delay allows. Add newer ones with update.")

    # Rows that come a little late are usual.
    early = rank(ids, events.ids) < 0.9 * sum(len(run) for run, _, _ in ids)
    for entity, _, keys in _chosen(events, early & ~holds(ids, events.ids)):
        timeline = held.get((entity, ALL), ()) if entity else ()
        have_later = rank(timeline, as_keys(keys.real, np.inf)) > rank(timeline, keys)
        if have_later.sum() >= max(_FEWEST_EARLY_ROWS, len(events.ids) / 4):
            warn(
                "Many of these rows are older than their entities' held events, as after a "
                "shuffled split. A model that has seen their future scores too well on them. "
                "Split by time, as TimeSeriesSplit does."
            )
            return


def _silence(ids: Timeline, time: float) -> float:
    """Return how long before ``time`` the last event was. One with a mistyped year may follow."""
    if not ids:
        return np.inf
    earlier = (run[: run.searchsorted(complex(time, np.inf))] for run, _, _ in ids)
    return time - max((run[-1].real for run in earlier if len(run)), default=time)


def _chosen(events: Events, chosen: NDArray[np.bool_]) -> Iterator[tuple[str | None, Any, Keys]]:
    """Yield None and each entity, with the ``chosen`` rows that have one and their sorted keys."""
    if chosen.any():
        yield None, chosen, events.ids[chosen]
        for entity, order in events.orders.items():
            rows = order[(chosen & ~np.isnan(events.cells[entity]))[order]]
            yield entity, rows, as_keys(events.cells[entity][rows], events.ids.real[rows])


def features(held: Held, plan: Plan, events: Events, n_rows: int) -> dict[str, Floats]:
    """Return the added columns by name. A row without a time has NaN."""
    columns: dict[str, Floats] = {}
    for entity, order in events.orders.items():
        for start in range(0, max(1, len(order)), _BLOCK):  # Even no rows have the columns.
            rows = order[start : start + _BLOCK]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                found = [*_of_entity(held if len(rows) else {}, plan, events, entity, rows)]
            positions = events.rows[rows]
            for name, values in ((entity + name, values) for name, values in found):
                if not start:
                    if name in columns:
                        raise ValueError(f"Two features are named {name!r}. Rename its source.")
                    columns[name] = np.full(n_rows, np.nan)
                columns[name][positions] = values
    return columns


def times_by_count(names: list[str]) -> dict[str, str]:
    """Find our added columns among ``names``. Return each entity's count, with the time's name.

    No frame carries more than names from one step to the next, so it takes three to agree.
    """
    parts = (name.partition(SINCE_LAST) for name in names if SINCE_LAST in name)
    return {
        f"{entity}_count": time
        for entity, _, time in parts
        if f"{entity}_count" in names
        and any(re.match(rf"{re.escape(entity)}_count_\d", name) for name in names)
    }


def _of_entity(
    held: Held, plan: Plan, events: Events, entity: str, rows: NDArray[np.intp]
) -> Iterator[tuple[str, Floats]]:
    lengths = [*plan.windows[entity].values()]
    suffixes = ["", *(f"_{name}" for name in plan.windows[entity])]
    now = events.ids.real[rows]
    # No event has an infinite key, so a missing entity is a new one.
    keys = as_keys(np.nan_to_num(events.cells[entity][rows], nan=np.inf), now)

    past = past_of(held.get((entity, ALL), ()), keys, lengths)
    yield from zip((f"_count{suffix}" for suffix in suffixes), past.n, strict=True)
    yield f"{SINCE_LAST}{plan.time}", now - past.last_time

    for role in (other for own, other in plan.roles if own == entity):
        past = past_of(held.get((role, ALL), ()), keys)
        yield f"_as_{role}_count", past.n[0]
        yield f"_as_{role}{SINCE_LAST}{plan.time}", now - past.last_time

    for number, how in plan.numbers[entity].items():
        past = past_of(held.get((entity, number), ()), keys, lengths[:2] if how else ())
        yield f"_{number}_last", past.last_value
        usual, *recent = past.total / past.n
        values = [events.cells[number][rows], *recent] if how else []
        for suffix, value in zip(suffixes, values, strict=False):
            compared = value / usual if how == "ratio" else value - usual
            compared[np.isinf(compared)] = np.nan
            yield f"_{number}_{how}{suffix}", np.where(past.n[0], compared, float(how == "ratio"))

    if plan.delay is None:
        return
    if len(plan.classes) > 1:  # Each has its own columns, so the middle window must do.
        middle = len(lengths) // 2
        lengths = [lengths[middle]]
        suffixes = ["", suffixes[1 + middle]]
    then = as_keys(keys.real, now - plan.delay)
    ids = as_keys(then.imag, -np.inf)
    labelled = past_of(held.get((entity, LABELLED), ()), then, lengths)
    n_labels = rank(held.get((None, LABELLED), ()), ids)
    for k, label in plan.classes.items():
        past = past_of(held.get((entity, k), ()), then, lengths)
        is_last = past.last_time == labelled.last_time
        yield f"_last_was_{label}", np.where(labelled.n[0], is_last, np.nan)
        # One imaginary event has the share among all labels so far. A new entity gets just that.
        rates = (past.n + rank(held.get((None, k), ()), ids) / n_labels) / (labelled.n + 1)
        yield from zip((f"_{label}_rate{suffix}" for suffix in suffixes), rates, strict=True)
