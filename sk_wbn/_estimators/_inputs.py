"""Check the data that an estimator is given against what it has seen."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import validate_data

from sk_wbn._columns import Records, as_table, is_frame, pick_columns
from sk_wbn._labels import check_labels, check_sample_weight
from sk_wbn._weighting import Floats


def check_table(estimator: Any, X: Any, *, reset: bool, may_be_empty: bool = False) -> Any:
    """Return ``X`` as a table, after recording or comparing its columns."""
    if not reset and estimator._by_name:
        X = pick_columns(X, estimator._column_names)
    table = as_table(X, may_be_empty=may_be_empty)
    if isinstance(table, Records):
        return _check_records(estimator, table, reset)
    names = [str(name) for name in table.columns] if is_frame(table) else None
    if reset:
        # scikit-learn records only names that are strings, but numbers can be reordered too.
        estimator._column_names = names
    expected = estimator._column_names
    if not reset and names == expected and table.shape[1] == estimator.n_features_in_:
        return table

    mismatch = ""
    if names and expected and names != expected and len(names) == len(expected):
        given, wanted = next((a, b) for a, b in zip(names, expected, strict=True) if a != b)
        mismatch = f"Column {given!r} stands where {wanted!r} did. Select the columns as in fit."
    try:
        validate_data(
            estimator, table.to_native() if names else table, reset=reset, skip_check_array=True
        )
    except ValueError as error:
        raise ValueError(f"{error}{mismatch}") from None
    if mismatch:
        raise ValueError(mismatch)
    return table


def _check_records(estimator: Any, table: Records, reset: bool) -> Records:
    if reset:
        if not table.columns:
            raise ValueError("The dicts in X have no key, but X needs a column at least.")
        estimator._column_names = [str(key) for key in table.columns]
        estimator.n_features_in_ = len(table.columns)
        estimator.feature_names_in_ = np.array(estimator._column_names, dtype=object)
        return table
    expected = estimator._column_names
    if not table.rows:
        return Records([], list(range(estimator.n_features_in_)))
    if expected is None:
        raise ValueError("X is a list of dicts, but fit saw no column names. Pass lists of values.")
    keys = {str(key): key for key in table.columns}
    if unknown := sorted(keys.keys() - set(expected)):
        raise ValueError(f"X has the keys {unknown}, unseen at fit. The columns are {expected}.")
    return Records(table.rows, [keys.get(name, name) for name in expected])


def check_rows(
    n_rows: int, y: Any, sample_weight: Any, suffix: str = ""
) -> tuple[NDArray[np.intp], NDArray[Any], Floats]:
    """Return the positions, labels and weights of the rows of positive weight."""
    labels = check_labels(y, f"y{suffix}")
    if len(labels) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X{suffix} has {n_rows} rows and "
            f"y{suffix} has {len(labels)} labels. Give one label for each row."
        )
    weight = check_sample_weight(sample_weight, n_rows, f"sample_weight{suffix}")
    index = np.flatnonzero(weight)
    return (
        (index, labels, weight) if len(index) == n_rows else (index, labels[index], weight[index])
    )


def declared_columns(parameter: str, features: Any, table: Any) -> set[int]:
    """Return the positions that ``features``, the value of this ``parameter``, stands for."""
    items = [] if features is None or isinstance(features, str) else list(features)
    width = table.shape[1]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != width:
            raise ValueError(
                f"{parameter} is a mask of length {len(items)}, but X has {width} "
                "columns. Give one boolean for each column, or a list of names or positions."
            )
        return set(np.flatnonzero(items).tolist())
    names = list(table.columns) if is_frame(table) else []
    for item in items:
        if isinstance(item, str) and item not in names:
            unnamed = "X has no names, so give positions, or call set_output on the Pipeline."
            raise ValueError(
                f"{parameter} names {item!r}, which is not a column of X. "
                + (f"Choose among {names}." if names else unnamed)
            )
        if not isinstance(item, str) and not 0 <= item < width:
            raise ValueError(
                f"{parameter} has the position {item}, but X has {width} columns. "
                f"Give positions from 0 to {width - 1}."
            )
    return {names.index(item) if isinstance(item, str) else int(item) for item in items}
