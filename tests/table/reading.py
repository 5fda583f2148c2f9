import numpy as np
import pandas as pd

from sk_wbn._table import Table, as_table


class Reading:
    """One column as `fit` reads it and then, through `later`, as a prediction does."""

    def __init__(self, values, dtype=None, schema=None, stream=False):
        X = as_table(pd.DataFrame({"c": pd.Series(values, dtype=dtype)}))
        rows = np.arange(len(values))
        self.table = Table(X, schema) if schema else Table.infer(X, rows, stream=stream)
        self.kind = self.table.schema.kind(0)
        self.notes = " ".join(note for _, note in self.table.notes + self.table.note_emptiness())

    def later(self, values, dtype=None):
        return Reading(values, dtype, self.table.schema)

    @property
    def values(self):
        return self.table.numbers(slice(None))[:, 0]

    @property
    def levels(self):
        return ["unseen" if code < 0 else self.kind.levels[code] for code in self.table.codes[0]]
