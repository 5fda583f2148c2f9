"""Contributions of the columns in ``monotonic_cst``, which must keep to their signs.

Sharing out inputs would not: a contrast gives a column part of another's effect. So these columns
are set to their medians one after another, and each is credited with the change that it makes.
"""

from itertools import accumulate
from typing import Any

import numpy as np

from sk_wbn._columns import Table, dense
from sk_wbn._model import Model
from sk_wbn._weighting import Floats


def without_constrained(model: Model, table: Table, typical: Any) -> tuple[Table, Any, Any]:
    """Return the table and the typical inputs with those columns at their medians.

    The third result is a factor on each input's share. It is 2 for a pair with one constrained
    column, so that the other column's half is the whole.
    """
    columns = list(table.schema.medians)
    if not (columns and table.n_rows):
        return table, typical, 1
    table, sides = table.at_medians(columns), model.encoder.origins(table.schema).columns
    constrained = np.isin(sides, columns)
    any_row = dense(model.encoder.encode(table, slice(1), np.float64))
    return table, np.where(constrained.all(axis=1), any_row, typical), 1 + constrained.any(axis=1)


def walk_to_medians(model: Model, table: Table) -> Floats:
    """Return contributions (rows, constrained columns) to the log-odds, over both orders."""
    columns = list(table.schema.medians)
    found = np.zeros((len(columns), table.n_rows))
    for order in (slice(None), slice(None, None, -1)):
        tables = accumulate(
            ([column] for column in columns[order]), Table.at_medians, initial=table
        )
        odds = [np.diff(model.mean_logits(step), axis=0)[0] for step in tables]
        found[order] -= np.diff(odds, axis=0) / 2
    return found.T
