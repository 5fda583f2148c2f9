"""Sort what users pass as X into a few forms: a frame, records, an array or a CSR matrix."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

BLOCK_VALUES = 2**20
# Text of up to this many characters stays in NumPy's fixed-width type, as scikit-learn has it.
_WIDEST_FIXED = 64


@dataclass
class Records:
    """A list of dicts, as a frame. A key that a row lacks is a missing value."""

    rows: Sequence[Mapping[Any, Any]]
    columns: list[Any]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.rows), len(self.columns)

    def to_native(self) -> Any:
        """Return the user's own object."""
        return self.rows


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
        X = np.where(
            np.ma.getmaskarray(X),
            np.nan,
            X.data if X.dtype.kind in "biuf" else X.data.astype(object),
        )
    options = {"ensure_all_finite": False, "ensure_min_samples": 1 - may_be_empty}
    if sparse.issparse(X):
        return sparse.csr_array(check_array(X, accept_sparse="csr", **options))
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        X = arrow.Table.from_batches([X])
    frame = nw.from_native(X, pass_through=True)
    _check_in_memory(X, frame)
    if isinstance(frame, nw.DataFrame):
        if 0 in frame.shape[may_be_empty:]:
            raise ValueError(f"X has shape {frame.shape}, but needs a row and a column at least.")
        return frame
    if isinstance(X, list | tuple) and (cells := _objects_if_text(X)) is not None:
        X = cells  # Or NumPy would turn the numbers into text too.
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
    if isinstance(frame, nw.LazyFrame) or (
        isinstance(frame, nw.DataFrame) and nw.get_level(frame) == "interchange"
    ):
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


def blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Split the rows so that no block of this width takes much memory."""
    size = max(1, BLOCK_VALUES // max(1, width))
    return (slice(start, start + size) for start in range(0, n_rows, size))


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
        return [table.rows[row] for row in rows]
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
