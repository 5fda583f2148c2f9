"""The events and labels that are held: add to them, and see whether a batch follows on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._history._events import Events
from sk_wbn._history._plan import Plan
from sk_wbn._history._timeline import Keys, Timeline, as_keys, holds, rank, with_run, without
from sk_wbn._warnings import warn

# By entity and subject: ALL events, the LABELLED ones, a class's position or a number's name.
# The entity None has the events' ids for keys, by which they are known again.
Held = dict[tuple[str | None, str | int], Timeline]
ALL, LABELLED = -1, -2

_FEWEST_ROWS = 20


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
    ids, labelled = held[None, ALL], held.get((None, LABELLED), ())
    start = events.ids[0].real
    if start - _end(ids) > plan.pause:
        warn("These rows begin long after the last held event. Add those between with update.")
    elif plan.delay is not None and start - _end(labelled) > 2 * plan.delay + plan.pause:
        warn("The held labels end long before label_delay allows. Add newer ones with update.")

    # Rows that come a little late are usual.
    early = rank(ids, events.ids) < 0.9 * sum(len(run) for run, _, _ in ids)
    for entity, _, keys in _chosen(events, early & ~holds(ids, events.ids)):
        timeline = held.get((entity, ALL), ()) if entity else ()
        have_later = rank(timeline, as_keys(keys.real, np.inf)) > rank(timeline, keys)
        if have_later.sum() >= max(_FEWEST_ROWS, len(events.ids) / 4):
            warn(
                "Many of these rows are older than their entities' held events, as after a "
                "shuffled split. A model that has seen their future scores too well on them. "
                "Split by time, as TimeSeriesSplit does."
            )
            return


def _end(ids: Timeline) -> float:
    return max((run[-1].real for run, _, _ in ids), default=-np.inf)


def _chosen(events: Events, chosen: NDArray[np.bool_]) -> Iterator[tuple[str | None, Any, Keys]]:
    """Yield None and each entity, with the ``chosen`` rows that have one and their sorted keys."""
    if chosen.any():
        yield None, chosen, events.ids[chosen]
        for entity, order in events.orders.items():
            rows = order[(chosen & ~np.isnan(events.cells[entity]))[order]]
            yield entity, rows, as_keys(events.cells[entity][rows], events.ids.real[rows])
