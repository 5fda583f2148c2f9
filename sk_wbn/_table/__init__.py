"""Read a table: from what users pass as X to numbers, codes, text and vectors, before any label."""

from sk_wbn._table._frames import (
    NUMBERS,
    Column,
    Records,
    as_array,
    as_indexable,
    as_table,
    cells_of,
    check_new_names,
    is_frame,
    is_missing,
    pick_columns,
    positions_of,
    read_columns,
    read_series,
    take_rows,
    with_columns,
)
from sk_wbn._table._inference import BY_DTYPE, DECLARED, KINDS, TYPES, infer_kind
from sk_wbn._table._kind import FEW_LEVELS, Ignored, Kind, Quantity, far_more
from sk_wbn._table._levels import READ_AS_MISSING, Category, Codes, Text, is_whole, level_name
from sk_wbn._table._quantities import Date
from sk_wbn._table._spellings import DAY, LONGEST_VALUE, OFFSET, YEAR, read_duration, tidy
from sk_wbn._table._table import ColumnReport, ColumnWarning, Notes, Schema, Table, warn_of
from sk_wbn._table._tokens import LONGEST_TEXT, PRIME, Words, in_pieces, tokens_in_onnx
from sk_wbn._table._vectors import VECTOR_CLIP, Vector, distances
