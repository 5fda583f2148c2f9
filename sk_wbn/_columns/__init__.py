"""Read columns: from what users pass as X to numbers and category codes."""

from sk_wbn._columns._category import Category
from sk_wbn._columns._cells import is_missing
from sk_wbn._columns._containers import Records, as_indexable, as_table, cells_of, is_frame
from sk_wbn._columns._inference import KINDS
from sk_wbn._columns._kind import FEW_LEVELS
from sk_wbn._columns._quantities import Quantity
from sk_wbn._columns._report import ColumnReport, ColumnWarning, warn_of
from sk_wbn._columns._table import BLOCK_VALUES, Index, Matrix, Schema, Table, blocks

__all__ = [
    "BLOCK_VALUES",
    "FEW_LEVELS",
    "KINDS",
    "Category",
    "ColumnReport",
    "ColumnWarning",
    "Index",
    "Matrix",
    "Quantity",
    "Records",
    "Schema",
    "Table",
    "as_indexable",
    "as_table",
    "blocks",
    "cells_of",
    "is_frame",
    "is_missing",
    "warn_of",
]
