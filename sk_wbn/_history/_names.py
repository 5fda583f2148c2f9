"""Recognize the added columns in a later step, to which no frame carries more than names."""

import re
from typing import NamedTuple

SINCE_LAST = "_since_last_"  # Frozen: it stands between an entity's name and the time's.


class Added(NamedTuple):
    """The columns that hold one entity's history."""

    entity: str
    time: str
    positions: list[int]
    has_labels: bool


def find_added(names: list[str]) -> list[Added]:
    """Find each history among ``names``. It takes three of its columns to agree."""
    parts = (name.partition(SINCE_LAST) for name in names if SINCE_LAST in name)
    times = {
        entity: time
        for entity, _, time in parts
        if f"{entity}_count" in names
        and any(re.match(rf"{re.escape(entity)}_count_\d", name) for name in names)
    }
    found = []
    end = len(names)
    for entity in sorted(times, key=lambda entity: -names.index(f"{entity}_count")):
        start = names.index(f"{entity}_count")
        own = [i for i in range(start, end) if names[i].startswith(f"{entity}_")]
        has_labels = any(names[i].startswith(f"{entity}_last_was_") for i in own)
        found.append(Added(entity, times[entity], own, has_labels))
        end = start
    return found[::-1]
