"""Read each row's features off the timelines."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import SINCE_LAST
from sk_wbn._history._events import Events
from sk_wbn._history._held import ALL, LABELLED, Held
from sk_wbn._history._plan import Plan
from sk_wbn._history._timeline import as_keys, past_of, rank
from sk_wbn._weighting import Floats

_BLOCK = 2**14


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
        lengths, suffixes = [lengths[middle]], ["", suffixes[1 + middle]]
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
