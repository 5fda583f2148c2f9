"""Hold events and their labels in timelines: add them once each, and take them out again."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._history._events import Cells, Events, Reader
from sk_wbn._history._keys import hashed
from sk_wbn._history._plan import Plan
from sk_wbn._history._timeline import (
    Keys,
    Timeline,
    as_keys,
    filtered,
    holds,
    rank,
    with_run,
    without,
)
from sk_wbn._utils._arrays import Floats, Rows
from sk_wbn._utils._display import warn

ALL = -1  # Frozen: the subjects of timelines, beside a class's position and a number's name.
LABELLED = -2  # Frozen.
MARKS = -3  # Frozen: its keys are the id or a hash of the `Plan.telling` cells, and the time.
_FEWEST_EARLY_ROWS = 20  # Tuned: fewer rows out of order draw no warning.


@dataclass(frozen=True)
class Store:
    """All that a history holds. A change makes a new one, so that readers need no lock."""

    reader: Reader
    plan: Plan
    timelines: dict[tuple[str | None, str | int], Timeline] = field(default_factory=dict)
    """By entity and subject. The entity None has the events' ids for keys, and ALL of it has their
    `_columns` for values."""

    horizon: float = -np.inf
    n_forgotten: dict[int, int] = field(default_factory=dict)
    """By subject, the labels before that time. They still count for the overall shares."""

    def __getitem__(self, key: tuple[str | None, str | int]) -> Timeline:
        return self.timelines.get(key, ())

    def with_events(self, events: Events, *, to_keep: bool = True) -> "Store":
        """Add the events that are not held yet, for good or for one `transform`."""
        grown = dict(self.timelines)
        new = ~holds(self[None, ALL], events.ids)
        new[1:] &= events.ids[1:] != events.ids[:-1]
        for entity, rows, keys in _chosen(events, new):
            if entity:
                grown[entity, ALL] = with_run(self[entity, ALL], keys, merge=to_keep)
                for name in self.plan.numbers[entity]:
                    values = events.cells[name][rows]
                    known = ~np.isnan(values) if np.isnan(values).any() else slice(None)  # A view.
                    timeline = self[entity, name]
                    grown[entity, name] = with_run(
                        timeline, keys[known], values[known], merge=to_keep
                    )
            elif to_keep:
                cells = np.column_stack([events.cells[name][rows] for name in self._columns])
                grown[None, ALL] = with_run(
                    self[None, ALL], keys, None if self.reader.is_old else cells
                )
                if (marks := self._marks(events)) is not None:
                    grown[None, MARKS] = with_run(self[None, MARKS], np.sort(marks[rows]))
        return replace(self, timelines=grown)

    def with_labels(self, events: Events, y: Rows) -> "Store":
        """Give the frame's rows the classes ``y``, in place of any that they had. -1 is unknown."""
        grown = dict(self.timelines)
        y = y[events.rows]
        known = np.flatnonzero(y >= 0)
        y[known[:-1][events.ids[known[1:]] == events.ids[known[:-1]]]] = -1  # The last one counts.
        for subject in (LABELLED, *self.plan.classes):
            had = holds(self[None, subject], events.ids)
            has = y >= 0 if subject == LABELLED else y == subject
            for entity, _, keys in _chosen(events, had & ~has & (y >= 0)):
                grown[entity, subject] = without(self[entity, subject], keys)
            for entity, _, keys in _chosen(events, has & ~had):
                grown[entity, subject] = with_run(grown.get((entity, subject), ()), keys)
        return replace(self, timelines=grown)

    def since(self, time: float) -> "Store":
        """Drop the events before ``time``."""
        kept = {}
        for (entity, subject), timeline in self.timelines.items():
            part = np.real if entity is None and subject != MARKS else np.imag
            kept[entity, subject] = filtered(timeline, lambda keys: part(keys) >= time)  # noqa: B023
        edge = as_keys([time], -np.inf)
        counts = {
            subject: self.n_forgotten.get(subject, 0) + int(rank(self[None, subject], edge)[0])
            for subject in (LABELLED, *self.plan.classes)
        }
        return replace(self, timelines=kept, horizon=max(time, self.horizon), n_forgotten=counts)

    def erased(self, entities: dict[str, Floats]) -> "Store":
        """Drop the events that have one of these keys, also from other entities' histories."""
        if self.reader.is_old:
            raise ValueError(
                "This history was stored by an earlier release, which did not note whose each "
                "event is. To erase an entity, fit it again without their rows."
            )
        if not self[None, ALL]:
            return self
        ids, table = (np.concatenate([run[i] for run in self[None, ALL]]) for i in (0, 1))
        cells = dict(zip(self._columns, table.T, strict=True))
        gone = np.any([np.isin(cells[name], keys) for name, keys in entities.items()], axis=0)
        rows = np.flatnonzero(~gone)[np.argsort(ids[~gone])]
        events = self.reader.ordered(
            rows, ids[rows], {n: values[rows] for n, values in cells.items()}
        )
        y = np.where(holds(self[None, LABELLED], ids), np.iinfo(int).max, -1)
        for k in self.plan.classes:
            y[holds(self[None, k], ids)] = k
        return replace(self, timelines={}).with_events(events).with_labels(events, y)

    def times_of(self, event_ids: Floats) -> Floats:
        """Return the time of the held event that has each id, or NaN."""
        times = np.full(len(event_ids), np.nan)
        for marks, _, _ in self[None, MARKS]:
            found = marks.take(marks.searchsorted(as_keys(event_ids, -np.inf)), mode="clip")
            np.copyto(times, found.imag, where=found.real == event_ids)
        return times

    def recalled(self, cells: Cells) -> Cells:
        """Give rows whose id is held the time and the entities of that event."""
        name = self.reader.event_id
        if name is None:
            return cells
        event_ids = cells[name]
        for row in np.flatnonzero(np.isnan(event_ids))[:1]:
            raise ValueError(f"The event_id {name!r} is missing in row {row}. Fill it in.")
        names = [self.reader.time, *self.reader.entities]
        given = np.array([cells.get(n, event_ids * np.nan) for n in names])
        held = np.full_like(given, np.nan)
        held[0] = self.times_of(event_ids)
        ids = as_keys(held[0], hashed([event_ids]))
        for keys, table, _ in self[None, ALL]:
            at = keys.searchsorted(ids).clip(max=len(keys) - 1)
            np.copyto(held[1:], table[at, : len(names) - 1].T, where=keys[at] == ids)
        differs = (given < held) | (given > held)
        merged = np.where(np.isnan(held[0]), given, held)
        _, first, same = np.unique(event_ids, return_index=True, return_inverse=True)
        hashes = hashed([*merged])
        # A corrected time or entity leaves it the same event. With both changed, it is another.
        if (
            reused := (differs[0] & differs[1:].any(axis=0)) | (hashes != hashes[first][same])
        ).any():
            raise ValueError(
                f"The event_id {name!r} of row {reused.argmax()} is also that of another event. "
                "Name a column that no two events share."
            )
        return cells | dict(zip(names, merged, strict=True))

    def check_labelled(self, events: Events, y: Rows) -> None:
        """Refuse a label that has no event, or whose row is a held event with a changed cell."""
        reader = self.reader
        if reader.event_id and len(lost := np.setdiff1d(np.flatnonzero(y >= 0), events.rows)):
            raise ValueError(
                f"Row {lost[0]} has a label and no time, and its {reader.event_id!r} is not held. "
                "Add the event first, unless it has been forgotten."
            )
        if self.plan.telling and (marks := self._marks(events)) is not None:
            is_held = holds(self[None, ALL], events.ids)
            twins = rank(self[None, MARKS], marks, "right") - rank(self[None, MARKS], marks)
            in_batch = np.sort(marks[is_held])
            twins -= in_batch.searchsorted(marks, "right") - in_batch.searchsorted(marks)
            if (changed := (y[events.rows] >= 0) & ~is_held & (twins > 0)).any():
                raise ValueError(
                    f"Row {events.rows[changed][0]} has the {self.plan.telling} of a held event, "
                    "but differs in another cell, so its label would make a second event. Pass the "
                    "cells as they were, or fit with event_id. If it is a new event, add it "
                    "without its label first."
                )

    def warn_of_gaps(self, events: Events) -> None:
        """Warn if what is held ends long before these events, or goes on long after them."""
        if not len(events.ids):
            return
        plan = self.plan
        ids = self[None, ALL]
        start = events.ids[0].real
        if _silence(ids, start) > plan.pause:
            warn(
                "These rows begin long after the last held event. Add those between with update, "
                "or check their time."
            )
        elif (
            plan.delay is not None
            and _silence(self[None, LABELLED], start) > 2 * plan.delay + plan.pause
        ):
            warn("The held labels end long before label_delay allows. Add newer ones with update.")

        # Rows that come a little late are usual.
        early = rank(ids, events.ids) < 0.9 * sum(len(run) for run, _, _ in ids)
        for entity, _, keys in _chosen(events, early & ~holds(ids, events.ids)):
            timeline = self[entity, ALL] if entity else ()
            have_later = rank(timeline, as_keys(keys.real, np.inf)) > rank(timeline, keys)
            if have_later.sum() >= max(_FEWEST_EARLY_ROWS, len(events.ids) / 4):
                warn(
                    "Many of these rows are older than their entities' held events, as after a "
                    "shuffled split. A model that has seen their future scores too well on them. "
                    "Split by time, as TimeSeriesSplit does."
                )
                return

    @property
    def _columns(self) -> list[str]:
        """What is kept of each event, so that it can be found by its id, or taken out again."""
        reader = self.reader
        numbers = (name for names in self.plan.numbers.values() for name in names)
        marks = [reader.event_id] if reader.event_id else self.plan.telling
        return list(dict.fromkeys([*reader.entities, *numbers, *marks]))

    def _marks(self, events: Events) -> Keys | None:
        if self.reader.event_id:
            return as_keys(events.cells[self.reader.event_id], events.ids.real)
        if self.plan.telling:
            return as_keys(hashed([events.cells[n] for n in self.plan.telling]), events.ids.real)
        return None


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
