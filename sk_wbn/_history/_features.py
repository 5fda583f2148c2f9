"""Read each row's features off the timelines."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sk_wbn._history._events import Cells, Events
from sk_wbn._history._names import SINCE_LAST
from sk_wbn._history._store import ALL, LABELLED, Store
from sk_wbn._history._timeline import as_keys, past_of, rank
from sk_wbn._utils._arrays import Floats, Rows

_BLOCK = 2**14  # Budget: the rows that are worked on at once.


def features(store: Store, events: Events, n_rows: int) -> Cells:
    """Return the added columns by name. A row without a time has NaN."""
    columns: Cells = {}
    for entity, order in events.orders.items():

        def of_block(rows: Rows, entity: str = entity) -> Iterator[tuple[str, Floats]]:
            held = store if len(rows) else replace(store, timelines={})
            return _of_entity(held, events, entity, rows)

        fill(columns, entity, of_block, order, events.rows, n_rows)
    return columns


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def fill(
    columns: Cells,
    prefix: str,
    of_block: Callable[[Rows], Iterator[tuple[str, Floats]]],
    order: Rows,
    positions: Rows,
    n_rows: int,
) -> None:
    """Add ``columns``, a block of the rows in ``order`` at a time, at their ``positions``."""
    for start in range(0, max(1, len(order)), _BLOCK):  # Even no rows have the columns.
        rows = order[start : start + _BLOCK]
        where = positions[rows]
        for ending, values in of_block(rows):
            if not start:
                if prefix + ending in columns:
                    raise ValueError(
                        f"Two features are named {prefix + ending!r}. Rename its source."
                    )
                columns[prefix + ending] = np.full(n_rows, np.nan)
            columns[prefix + ending][where] = values


def _of_entity(
    store: Store, events: Events, entity: str, rows: Rows
) -> Iterator[tuple[str, Floats]]:
    plan = store.plan
    reader = store.reader
    lengths = [*plan.windows[entity].values()]
    suffixes = ["", *(f"_{name}" for name in plan.windows[entity])]
    now = events.ids.real[rows]
    # No event has an infinite key, so a missing entity is a new one.
    keys = as_keys(np.nan_to_num(events.cells[entity][rows], nan=np.inf), now)
    starts = [as_keys(keys.real, reader.earlier(now, length)) for length in lengths]

    past = past_of(store[entity, ALL], keys, starts)
    yield from zip((f"_count{suffix}" for suffix in suffixes), past.n, strict=True)
    yield f"{SINCE_LAST}{reader.time}", now - past.last_time

    for role in (other for own, other in plan.roles if own == entity):
        past = past_of(store[role, ALL], keys)
        yield f"_as_{role}_count", past.n[0]
        yield f"_as_{role}{SINCE_LAST}{reader.time}", now - past.last_time

    for number, how in plan.numbers[entity].items():
        past = past_of(store[entity, number], keys, starts[:2] if how else ())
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
    then = as_keys(keys.real, reader.earlier(now, plan.delay))
    starts = [as_keys(keys.real, reader.earlier(then.imag, length)) for length in lengths]
    ids = as_keys(then.imag, -np.inf)
    labelled = past_of(store[entity, LABELLED], then, starts)
    n_labels = {
        k: rank(store[None, k], ids) + store.n_forgotten.get(k, 0) * (then.imag >= store.horizon)
        for k in (LABELLED, *plan.classes)
    }
    for k, label in plan.classes.items():
        past = past_of(store[entity, k], then, starts)
        is_last = past.last_time == labelled.last_time
        yield f"_last_was_{label}", np.where(labelled.n[0], is_last, np.nan)
        # One imaginary event has the share among all labels so far. A new entity gets just that.
        rates = (past.n + n_labels[k] / n_labels[LABELLED]) / (labelled.n + 1)
        yield from zip((f"_{label}_rate{suffix}" for suffix in suffixes), rates, strict=True)
