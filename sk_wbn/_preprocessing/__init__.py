"""Turn tables into the float matrices that a network takes."""

from sk_wbn._preprocessing._columns import is_missing
from sk_wbn._preprocessing._encoder import Matrix, Rows, TableEncoder
from sk_wbn._preprocessing._input import as_indexable, as_table, is_frame
from sk_wbn._preprocessing._scaling import BLOCK_VALUES, Scaler
from sk_wbn._preprocessing._schema import Reading

__all__ = [
    "BLOCK_VALUES",
    "Matrix",
    "Reading",
    "Rows",
    "Scaler",
    "TableEncoder",
    "as_indexable",
    "as_table",
    "is_frame",
    "is_missing",
]
