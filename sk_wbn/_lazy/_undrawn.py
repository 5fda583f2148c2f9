"""Let the engine count the levels of large categories in the rows that were not drawn.

A level has few rows in a sample, and its target encoding would be far noisier than it need be.
"""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import FEW_LEVELS, Codes, Schema, Table, as_table
from sk_wbn._lazy._data import Source
from sk_wbn._lazy._draw import CLASS, WEIGHT
from sk_wbn._sample import Sample, Undrawn

# The share of the drawn rows that is alone in its level is about that of the rows whose level was
# not drawn. Those get no counts, and beside counted levels the networks would misjudge them.
_MOST_ALONE = 0.05
_MOST_COUNTS = 2**22


def count_undrawn(source: Source, sample: Sample, classes: NDArray[Any]) -> Undrawn:
    """Count what ``source`` holds beyond ``sample``, which was drawn from it."""
    table, share = sample.table, sample.class_rows() / source.class_rows
    share /= share.max()
    own = sample.sample_weight / source.factor[sample.y]
    per_weight, found = share * sample.class_rows() / np.bincount(sample.y, own), {}
    for column, kind in table.schema.categories.items():
        codes = table.codes[column][sample.index]
        name = source.engine.alias(table.column_name(column))
        n_alone = (np.bincount(codes + 1) == 1).sum()
        if len(kind.levels) <= FEW_LEVELS or n_alone > _MOST_ALONE * len(sample):
            continue
        query = source.frame.group_by(name, CLASS).agg(nw.col(WEIGHT).sum())
        counts = source.engine.collect(query.head(_MOST_COUNTS))
        if len(counts) == _MOST_COUNTS:
            continue
        alone = Schema(1, {}, codes={0: kind}) if isinstance(kind, Codes) else Schema(1, {0: kind})
        levels = Table(as_table(counts.select(name).to_native()), alone).codes[0]
        y = np.searchsorted(classes, counts[CLASS].to_numpy())
        weight = np.zeros((len(kind.levels) + 1, len(classes)))  # The last is for unseen levels.
        np.add.at(weight, (levels, y), counts[WEIGHT].to_numpy())
        np.subtract.at(weight, (codes, sample.y), own)
        found[column] = weight[:-1].clip(min=0) * per_weight
    return Undrawn(share, found)
