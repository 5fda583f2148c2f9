"""Read columns: from what users pass as X to numbers, category codes and text."""

from sk_wbn._columns._category import READ_AS_MISSING, Category, Codes, is_whole, level_name
from sk_wbn._columns._cells import NUMBERS, Column, is_missing, read_columns
from sk_wbn._columns._containers import (
    Records,
    as_array,
    as_indexable,
    as_table,
    cells_of,
    check_new_names,
    is_frame,
    pick_columns,
    positions_of,
    take_rows,
    with_columns,
)
from sk_wbn._columns._inference import KINDS, infer_kind
from sk_wbn._columns._kind import FEW_LEVELS, Ignored, Kind, Quantity, far_more
from sk_wbn._columns._report import ColumnReport, ColumnWarning, warn_of
from sk_wbn._columns._spellings import DAY, LONGEST_VALUE, YEAR, read_duration, tidy
from sk_wbn._columns._table import Schema, Table
from sk_wbn._columns._text import Text
from sk_wbn._columns._times import Date
from sk_wbn._columns._tokens import LONGEST_TEXT, PRIME, Words, in_pieces, tokens_in_onnx
from sk_wbn._columns._vectors import VECTOR_CLIP, Vector, distances
