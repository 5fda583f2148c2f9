"""Contributions of the columns in ``monotonic_cst``, which must keep to their signs.

Sharing out inputs would not: a contrast gives a column part of another's effect. So these columns
are set to their medians one after another, and each is credited with the change that it makes.
"""

from itertools import accumulate

import numpy as np

from sk_wbn._columns import Table
from sk_wbn._model import Model
from sk_wbn._weighting import Floats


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
