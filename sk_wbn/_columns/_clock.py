"""Choose the column that says when a row happened, and what may not be learned from it."""

from dataclasses import replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray
from scipy.stats import spearmanr

from sk_wbn._columns._quantities import Quantity
from sk_wbn._columns._spellings import YEAR
from sk_wbn._columns._table import Table
from sk_wbn._columns._times import Date

# `EntityHistory` puts this before the time's name. Its columns need folds by time in any row order.
SINCE_LAST = "_since_last_"

_FEWEST_TIMES, _FEWEST_ROWS, _GLANCE = 8, 50, 2000
# Another date with this rank correlation carries the same trend.
_ALIKE = 0.9
_NEARLY_SORTED = 0.995


def with_time(table: Table, rows: NDArray[np.intp], column: int | None) -> Table:
    """Note in the table's schema that ``column`` is the time, or with None find one."""
    schema = table.schema
    if column is None:
        dates = (i for i, kind in schema.kinds.items() if isinstance(kind, Date))
        in_order = (i for i in dates if _is_sorted(table.values_of(i, rows)))
        column = next(chain(_times_of_history(table), in_order), None)
    elif not isinstance(schema.kind(column), Quantity):
        raise ValueError(
            f"time_feature names {table.column_name(column)!r}, which is read as "
            f"{schema.kind(column).content!r}. Fill it with dates or numbers, and keep it out of "
            "categorical_features and text_features."
        )
    table.schema = replace(schema, time=column)
    return table


def unlearnable(table: Table, rows: NDArray[np.intp], stream: bool) -> list[int]:
    """Return the positions in `Table.numbers` of trends, and of cycles seen less than twice.

    A ``stream`` will soon have seen the shorter cycles often. A trend that ``monotonic_cst``
    or the schema declares is learned.
    """
    schema, rows = table.schema, rows[:: 1 + len(rows) // _GLANCE]
    if schema.time is None:
        return []
    time, found = table.time(rows), []
    for column in {schema.time, *(i for i, k in schema.kinds.items() if isinstance(k, Date))}:
        kind, values = schema.kind(column), table.values_of(column, rows)
        known = ~np.isnan(values + time)
        varies = known.sum() > 2 and np.ptp(values[known]) and np.ptp(time[known])
        if column == schema.time or (varies and spearmanr(values[known], time[known])[0] > _ALIKE):
            span = max(np.ptp(values[known]) if varies else 0, stream * YEAR / 2)
            periods = [
                0 if schema.trend else np.inf,
                *(kind.periods if isinstance(kind, Date) else []),
            ]
            found += (
                schema.sources.searchsorted(column) + np.flatnonzero(span < 2 * np.array(periods))
            ).tolist()
    return [i for i in found if schema.sources[i] not in schema.signs]


def _times_of_history(table: Table) -> list[int]:
    names = {name: i for i, name in enumerate(table.names) if isinstance(name, str)}
    times = (name.partition(SINCE_LAST)[2] for name in names if SINCE_LAST in name)
    return [int(table.schema.sources[names[time]]) for time in times if time in names]


def _is_sorted(values: NDArray[np.float64]) -> bool:
    steps = np.diff(known := values[~np.isnan(values)])
    enough = (
        len(known) >= max(_FEWEST_ROWS, len(values) / 2)
        and np.count_nonzero(steps) >= _FEWEST_TIMES - 1
    )
    if not enough or (steps >= 0).all() or (steps <= 0).all():
        return bool(enough)
    some = known[:: 1 + len(known) // _GLANCE]
    return bool(np.ptp(some) and abs(spearmanr(some, np.arange(len(some)))[0]) > _NEARLY_SORTED)
