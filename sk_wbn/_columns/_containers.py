"""Sort what users pass as X into a frame, records, an array or a CSR matrix, and take it apart.

No column's name is ever read as a pattern.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

_WIDEST_FIXED = 64  # Budget: text up to this long stays in NumPy's fixed-width type.


@dataclass
class Records:
    """A list of dicts, as a frame. A key that a row lacks is a missing value."""

    rows: Sequence[Mapping[Any, Any]]
    columns: list[Any]
    notes: Sequence[tuple[Any, str]] = ()
    """What the user should hear of the keys, which the cells no longer show."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.rows), len(self.columns)

    def to_native(self) -> Any:
        """Return the user's own object."""
        return self.rows

    def aligned(self, names: list[str]) -> "Records":
        """Return the rows with the columns that fit saw, in its order, whatever their own is."""
        keys = {str(key): key for key in self.columns}
        if unknown := sorted(keys.keys() - set(names)):
            raise ValueError(f"X has the keys {unknown}, unseen at fit. The columns are {names}.")
        return Records(self.rows, [keys.get(name, name) for name in names])

    def filled(self) -> list[dict[Any, Any]]:
        """Return rows that each have just the `columns`, so that any few make the same table."""
        return [{key: row.get(key) for key in self.columns} for row in self.rows]


def as_table(X: Any, *, may_be_empty: bool = False) -> Any:
    """Return ``X`` in one of the forms, copying only if it must."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind == "f":
        return X
    if isinstance(X, Mapping) and not sparse.issparse(X):
        raise TypeError("X is one dict. Put each row's dict in a list, even if there is one row.")
    if (
        isinstance(X, list | tuple)
        and (X or may_be_empty)
        and all(isinstance(row, Mapping) for row in X)
    ):
        return Records(X, list(dict.fromkeys(chain.from_iterable(X))))
    if isinstance(X, np.ma.MaskedArray):
        cells = X.data if X.dtype.kind in "biuf" else X.data.astype(object)
        X = np.where(np.ma.getmaskarray(X), np.nan, cells)
    options = {"ensure_all_finite": False, "ensure_min_samples": 0 if may_be_empty else 1}
    if sparse.issparse(X):
        return sparse.csr_array(check_array(X, accept_sparse="csr", **options))
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        X = arrow.Table.from_batches([X])
    frame = nw.from_native(X, pass_through=True)
    _check_in_memory(X, frame)
    if isinstance(frame, nw.DataFrame):
        n_rows, n_columns = frame.shape
        if not n_columns or not (n_rows or may_be_empty):
            raise ValueError(f"X has shape {frame.shape}, but needs a row and a column at least.")
        return frame
    if isinstance(X, list | tuple) and (objects := _objects_if_text(X)) is not None:
        X = objects  # Or NumPy would turn the numbers into text too.
    return check_array(X, dtype=None, input_name="X", **options)


def as_array(values: Any) -> NDArray[Any]:
    """Do as ``np.asarray`` does, but keep long text as objects, or each cell would be as wide."""
    series = nw.from_native(values, pass_through=True, series_only=True)
    is_polars = isinstance(series, nw.Series) and series.implementation.is_polars()
    listed = series.to_list() if is_polars and not series.dtype.is_numeric() else values
    if isinstance(listed, list | tuple) and (cells := _objects_if_text(listed)) is not None:
        texts = (cell for cell in cells.flat if isinstance(cell, str | bytes))
        if max(map(len, texts), default=0) > _WIDEST_FIXED:
            return cells
    return np.asarray(values)


def _objects_if_text(values: Sequence[Any]) -> NDArray[Any] | None:
    """Return a list, or a list of rows, as objects if any of its cells is text or a vector."""
    if all(isinstance(row, np.ndarray) and row.dtype.kind in "biuf" for row in values):
        return None
    cells = np.array(values, dtype=object)
    kinds = set(map(type, cells.flat))
    wanted = str | bytes | list | np.ndarray if cells.ndim == 2 else str | bytes
    return cells if any(issubclass(kind, wanted) for kind in kinds) else None


def _check_in_memory(X: Any, frame: Any) -> None:
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            "X is a lazy frame. Only fit and the predict methods take one, from polars, DuckDB, "
            "Dask or Spark. Load it or a sample first, with X.collect(), X.df() or X.compute()."
        )
    if isinstance(X, Iterator):
        raise TypeError(
            "X can be read only once, a part at a time, so only the predict methods take it. To "
            "train, call partial_fit on each chunk, or give fit a lazy frame, such as "
            "polars.scan_csv(path). If the table fits in memory, load all of it."
        )
    if frame is X and type(X).__module__.startswith("pyarrow.") and not hasattr(X, "__len__"):
        raise TypeError(
            f"X is an Arrow {type(X).__name__}, which is not in memory. Load it as a table, or "
            "make a lazy frame of it, as with duckdb.from_arrow(X) or polars.scan_parquet(path)."
        )


def is_frame(table: Any) -> bool:
    """Tell whether a result of `as_table` has named columns."""
    return isinstance(table, nw.DataFrame | Records)


def as_indexable(X: Any) -> Any:
    """Return ``X`` in a form that scikit-learn can take rows of: a frame stays the user's own."""
    table = as_table(X)
    return table.to_native() if is_frame(table) else table


def take_rows(X: Any, rows: NDArray[np.intp]) -> Any:
    """Return these rows of ``X``, in its own form if it is a frame."""
    table = as_table(X)
    if isinstance(table, Records):
        return Records([table.rows[row] for row in rows], table.columns).filled()
    return table[rows].to_native() if isinstance(table, nw.DataFrame) else table[rows]


def cells_of(table: Any) -> NDArray[Any]:
    """Return a copy of the cells (rows, columns): floats if all are numbers, else objects."""
    if isinstance(table, Records):
        rows = [tuple(map(row.get, table.columns)) for row in table.rows]
    elif not isinstance(table, nw.DataFrame):
        return table.toarray() if sparse.issparse(table) else np.array(table)
    elif all(dtype.is_numeric() for dtype in table.schema.values()):
        return np.column_stack([one.cast(nw.Float64).to_numpy() for one in table.iter_columns()])
    else:
        rows = table.rows()
    return np.fromiter(chain.from_iterable(rows), object).reshape(table.shape)


def positions_of(names: Sequence[str], columns: Iterable[Any]) -> list[int]:
    """Return where the ``names`` that fit saw are among these ``columns``."""
    positions = {str(column): position for position, column in enumerate(columns)}
    if absent := [name for name in names if name not in positions]:
        raise ValueError(f"X lacks the columns {absent}, which fit saw. It has {list(positions)}.")
    return [positions[name] for name in names]


def pick_columns(X: Any, names: list[str] | None) -> Any:
    """Return just these columns of a frame, in this order. Anything else is left as it is.

    Dicts only lose their other keys, and must still be `Records.aligned`.
    """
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
        return Records(table.rows, keys).filled()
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
        pandas = nw.get_native_namespace(table)
        frame = table.to_native()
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
