"""Check the data that an estimator is given against what it has seen."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sk_wbn._labels import check_labels, check_sample_weight
from sk_wbn._preprocessing import as_table, is_frame


@dataclass
class Labelled:
    """A table, and the positions, labels and weights of its rows of positive weight."""

    table: Any
    index: NDArray[np.intp]
    labels: NDArray[Any]
    sample_weight: NDArray[np.float64]


def check_table(estimator: Any, X: Any, *, reset: bool) -> Any:
    """Return ``X`` as a table, after recording or comparing its columns."""
    table = as_table(X)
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
        validate_data(estimator, X if names else table, reset=reset, skip_check_array=True)
    except ValueError as error:
        raise ValueError(f"{error}{mismatch}") from None
    if mismatch:
        raise ValueError(mismatch)
    return table


def check_labelled(
    estimator: BaseEstimator, X: Any, y: Any, sample_weight: Any, *, reset: bool, suffix: str = ""
) -> Labelled:
    """Check a table with its labels and weights, and set aside the rows of zero weight."""
    table = check_table(estimator, X, reset=reset)
    labels = check_labels(y, f"y{suffix}")
    if len(labels) != table.shape[0]:
        raise ValueError(
            f"Found inconsistent numbers of samples: X{suffix} has {table.shape[0]} rows and "
            f"y{suffix} has {len(labels)} labels. Give one label for each row."
        )
    weight = check_sample_weight(sample_weight, len(labels))
    index = np.flatnonzero(weight)
    if len(index) < len(labels):
        labels, weight = labels[index], weight[index]
    return Labelled(table, index, labels, weight)


def check_several(classes: NDArray[Any]) -> NDArray[Any]:
    """Return ``classes`` if there is something to tell apart."""
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()}, in the rows of positive weight. "
            "A classifier needs at least two classes; in cross-validation, stratify the folds."
        )
    return classes
