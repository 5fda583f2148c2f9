"""Sort what users pass as X into three forms: a frame, an array or a CSR matrix."""

import sys
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array


def as_table(X: Any) -> Any:
    """Return ``X`` as a narwhals frame, a 2D array or a CSR matrix, copying only if it must."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind == "f":
        return X
    if isinstance(X, np.ma.MaskedArray):
        X = np.where(
            np.ma.getmaskarray(X),
            np.nan,
            X.data if X.dtype.kind in "biuf" else X.data.astype(object),
        )
    if sparse.issparse(X):
        return sparse.csr_array(check_array(X, accept_sparse="csr", ensure_all_finite=False))
    if (arrow := sys.modules.get("pyarrow")) and isinstance(X, arrow.RecordBatch):
        X = arrow.Table.from_batches([X])
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Load it first, with X.collect() or X.compute().")
    if isinstance(frame, nw.DataFrame):
        if 0 in frame.shape:
            raise ValueError(f"X has shape {frame.shape}, but needs a row and a column at least.")
        return frame
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind in "US":
        X = np.array(X, dtype=object)  # Or NumPy would turn the numbers into text too.
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def is_frame(table: Any) -> bool:
    """Tell whether a result of `as_table` is a frame."""
    return isinstance(table, nw.DataFrame)


def as_indexable(X: Any) -> Any:
    """Return ``X`` in a form that scikit-learn can take rows of: a frame stays the user's own."""
    table = as_table(X)
    return table.to_native() if is_frame(table) else table
