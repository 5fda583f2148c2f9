"""Pick columns of a frame in memory by name, and add others. No name is ever read as a pattern."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import narwhals.stable.v1 as nw
from numpy.typing import NDArray

from sk_wbn._columns._containers import Records, as_table, is_frame


def positions_of(names: Sequence[str], columns: Iterable[Any]) -> list[int]:
    """Return where the ``names`` that fit saw are among these ``columns``."""
    positions = {str(column): position for position, column in enumerate(columns)}
    if absent := [name for name in names if name not in positions]:
        raise ValueError(f"X lacks the columns {absent}, which fit saw. It has {list(positions)}.")
    return [positions[name] for name in names]


def pick_columns(X: Any, names: list[str] | None) -> Any:
    """Return just these columns of a frame, in this order. Anything else is left as it is."""
    table = as_table(X, may_be_empty=True)
    if not (names and is_frame(table)):
        return X
    columns = [str(column) for column in table.columns]
    absent = set(names).difference(columns)
    if columns == names:
        return X
    if isinstance(table, Records):
        # A row may lack a key, but beside an unknown key that is likely a slip of the pen.
        keys = [key for key in table.columns if absent or str(key) in names]
        return [{key: row.get(key) for key in keys} for row in table.rows]
    if absent and table.implementation.is_pandas():  # Parquet shows a named index as a column.
        frame = table.to_native()
        table = as_table(frame.reset_index([*absent & {*frame.index.names}]), may_be_empty=True)
    return table[:, positions_of(names, table.columns)].to_native()


def check_new_names(columns: Iterable[Any], names: Iterable[str]) -> None:
    """Refuse to overwrite a column."""
    if taken := sorted(set(names).intersection(columns)):
        raise ValueError(f"X has the columns {taken} already. Drop or rename them first.")


def with_columns(X: Any, make: Callable[[Any], Mapping[str, NDArray[Any]]]) -> Any:
    """Return a new frame of the kind of ``X``, with the further columns ``make(X)``."""
    table = as_table(X, may_be_empty=True)
    if not is_frame(table):
        raise TypeError(
            f"X is a {type(X).__name__}, which has no named columns to add to. Pass a frame."
        )
    columns = make(X)
    check_new_names(table.columns, columns)
    if isinstance(table, Records):
        cells = zip(*(values.tolist() for values in columns.values()), strict=True)
        added = (dict(zip(columns, row, strict=True)) for row in cells)
        return [{**row, **new} for row, new in zip(table.rows, added, strict=True)]
    if table.implementation.is_pandas():  # One step, where narwhals would take one a column.
        pandas, frame = nw.get_native_namespace(table), table.to_native()
        return pandas.concat([frame, pandas.DataFrame(columns, frame.index)], axis=1)
    # The type of empty text cannot be inferred.
    series = [
        nw.new_series(name, v.tolist(), nw.String, backend=table.implementation)
        if v.dtype.kind in "OU"
        else nw.new_series(name, v, backend=table.implementation)
        for name, v in columns.items()
    ]
    frame = table.with_columns(series).to_native()
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        return arrow.record_batch([column.combine_chunks() for column in frame], frame.schema)
    return frame
