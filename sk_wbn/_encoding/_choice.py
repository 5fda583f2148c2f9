"""Choose the blocks that suit a table."""

import numpy as np

from sk_wbn._columns import Table
from sk_wbn._encoding._block import Block
from sk_wbn._encoding._encoder import Encoder
from sk_wbn._encoding._levels import Levels
from sk_wbn._encoding._non_zeros import NonZeros, split_sparse
from sk_wbn._encoding._numbers import Numbers
from sk_wbn._encoding._one_hot import OneHot
from sk_wbn._encoding._raw import Raw
from sk_wbn._encoding._relatives import Relatives
from sk_wbn._encoding._scaling import Scaler
from sk_wbn._encoding._text import TextScore
from sk_wbn._encoding._vectors import Components, VectorScore
from sk_wbn._sample import Sample

# The name under which each kind of block is stored.
BLOCKS: dict[str, type[Block]] = {
    "raw": Raw,
    "numbers": Numbers,
    "one-hot": OneHot,
    "levels": Levels,
    "non-zeros": NonZeros,
    "relatives": Relatives,
    "text score": TextScore,
    "components": Components,
    "vector score": VectorScore,
}

# A sparse matrix of up to this many columns is treated as the same numbers dense.
_NARROW = 512


def full_encoder(sample: Sample, *, stream: bool) -> Encoder:
    """Choose all inputs, ready for `Encoder.learn`. A ``stream`` keeps what may vary later."""
    kept, non_zeros = split_sparse(sample, stream) if _is_wide(sample.table) else (None, None)
    return _encoder(
        sample.table,
        Numbers.fit(sample, kept, stream),
        OneHot.fit(sample, stream),
        *Components.of_short_vectors(sample.table),
        Levels.choose(sample, stream),
        non_zeros,
        Relatives.choose(sample, list(sample.table.schema.categories)),
        *(TextScore.blank(sample, column, stream) for column in sample.table.texts),
        *(VectorScore.blank(sample, column) for column in sample.table.vectors),
    )


def plain_encoder(table: Table) -> Encoder:
    """Learn scaling, one-hot levels and components alone, as any classifier could use them."""
    rows = np.arange(table.n_rows)
    if table.is_sparse:
        return _encoder(table, Raw(table.n_numbers, True, Scaler.fit_sparse(table.numbers(rows))))
    numbers = Numbers(Scaler.fit_dense(table.numbers, rows, False))
    vectors = [Components(column, x.shape[1]) for column, x in table.vectors.items()]
    return _encoder(table, numbers, OneHot.plain(table), *vectors)


def raw_encoder(table: Table) -> Encoder:
    """Return the encoder that changes nothing."""
    return _encoder(table, Raw(table.n_numbers, _is_wide(table)))


def _is_wide(table: Table) -> bool:
    return table.is_sparse and table.n_numbers > _NARROW


def _encoder(table: Table, *blocks: Block | None) -> Encoder:
    return Encoder(table.n_numbers, [block for block in blocks if block and block.width])
