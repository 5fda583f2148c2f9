"""Read columns: from what users pass as X to numbers, category codes and text."""

from sk_wbn._columns._category import Category
from sk_wbn._columns._cells import NUMBERS, is_missing, read_columns
from sk_wbn._columns._clock import SINCE_LAST, unlearnable, with_time
from sk_wbn._columns._codes import Codes, is_whole
from sk_wbn._columns._containers import (
    BLOCK_VALUES,
    Records,
    as_array,
    as_indexable,
    as_table,
    blocks,
    cells_of,
    is_frame,
    take_rows,
)
from sk_wbn._columns._inference import KINDS, infer_kind
from sk_wbn._columns._keys import hashed, keys_of
from sk_wbn._columns._kind import FEW_LEVELS, Ignored, Kind
from sk_wbn._columns._lengths import as_length, spelled_length
from sk_wbn._columns._names import check_new_names, pick_columns, positions_of, with_columns
from sk_wbn._columns._quantities import Quantity
from sk_wbn._columns._report import ColumnReport, ColumnWarning, warn_of
from sk_wbn._columns._spellings import DAY, LONGEST_VALUE, YEAR, tidy
from sk_wbn._columns._table import Index, Matrix, Schema, Table, dense
from sk_wbn._columns._text import Text
from sk_wbn._columns._times import Date
from sk_wbn._columns._tokens import LONGEST_TEXT, PRIME, Words, in_pieces, tokens_in_onnx
from sk_wbn._columns._vectors import VECTOR_CLIP, Vector, distances

__all__ = [
    "BLOCK_VALUES",
    "DAY",
    "FEW_LEVELS",
    "KINDS",
    "LONGEST_TEXT",
    "LONGEST_VALUE",
    "NUMBERS",
    "PRIME",
    "SINCE_LAST",
    "VECTOR_CLIP",
    "YEAR",
    "Category",
    "Codes",
    "ColumnReport",
    "ColumnWarning",
    "Date",
    "Ignored",
    "Index",
    "Kind",
    "Matrix",
    "Quantity",
    "Records",
    "Schema",
    "Table",
    "Text",
    "Vector",
    "Words",
    "as_array",
    "as_indexable",
    "as_length",
    "as_table",
    "blocks",
    "cells_of",
    "check_new_names",
    "dense",
    "distances",
    "hashed",
    "in_pieces",
    "infer_kind",
    "is_frame",
    "is_missing",
    "is_whole",
    "keys_of",
    "pick_columns",
    "positions_of",
    "read_columns",
    "spelled_length",
    "take_rows",
    "tidy",
    "tokens_in_onnx",
    "unlearnable",
    "warn_of",
    "with_columns",
    "with_time",
]
