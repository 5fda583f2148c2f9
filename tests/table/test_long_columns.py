"""A long column of text is read in blocks, or by its engine, and loses nothing either way."""

import polars as pl
import pyarrow as pa
import pytest

from sk_wbn._table import as_table, read_columns
from sk_wbn._table._frames import _TEXT_BLOCK


@pytest.mark.parametrize("cells", [["b", None, "", "a ", "b", "é"], ["a"], [None]])
@pytest.mark.parametrize("frame", [pl.from_arrow, pa.table])
def test_every_cell_keeps_its_value(frame, cells):
    cells = cells * (_TEXT_BLOCK // len(cells) + 1)
    table = frame(pa.table({"c": pa.array(cells, pa.string())}))
    [column] = read_columns(as_table(table), {0: False})
    assert column.values[column.codes].tolist() == cells
