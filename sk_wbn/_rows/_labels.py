"""Check labels, amounts and weights, and hold them with their rows as every step takes them."""

from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d

from sk_wbn._table import Table, as_array, is_missing
from sk_wbn._utils._arrays import Floats

MAX_CLASSES = 10_000  # Budget: class numbers are 16-bit, and each member has a logit for each.


def _require(y: Any, name: str) -> None:
    if y is None:
        raise ValueError(f"This estimator requires {name} to be passed, but the target y is None.")
    if isinstance(y, str):
        raise TypeError(f"{name} cannot be a column's name here. Pass that column, not {y!r}.")


def check_labels(y: Any, name: str = "y") -> NDArray[Any]:
    """Return ``y`` as a vector of class labels."""
    _require(y, name)
    if isinstance(getattr(y, "name", None), str) and y.name:
        name = f"{name} (column {y.name!r})"
    if isinstance(y, Set):
        y = list(y)
    elif isinstance(y, np.ndarray) and y.dtype.kind == "T":
        y = y.astype(object)
    array = as_array(y)
    shape = getattr(y, "shape", None) or array.shape
    if len(shape) > 1 and shape[1] != 1:
        raise ValueError(
            f"{name} should be a 1d array with one label a row, got shape {tuple(shape)}. For "
            "one-hot labels pass their argmax; for multi-label data use MultiOutputClassifier."
        )
    values, missing = _with_missing(y, array)
    if missing.any():
        raise ValueError(
            f"Input {name} contains NaN or another missing label, first in row "
            f"{np.argmax(missing)}. Drop those rows or give them a label."
        )
    if values.dtype == object and len({isinstance(label, str) for label in values}) > 1:
        raise ValueError(f"{name} mixes strings with other labels. Convert them to one type.")
    labels = column_or_1d(array, warn=True)
    if labels.dtype == object and len(labels) and not isinstance(labels[0], str):
        labels = np.array(labels.tolist())
        if labels.dtype == object:
            raise ValueError(
                f"Unknown label type: {name} holds {type(labels.flat[0]).__name__} objects. "
                "Convert the labels to strings or integers, for example with astype(str)."
            )
    return labels


def _with_missing(y: Any, array: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
    """Return the labels, and which of them are missing."""
    # NumPy would turn a NaN in a list of strings into the string "nan".
    values = (np.array(y, dtype=object) if isinstance(y, list | tuple) else array).ravel()
    if np.ma.is_masked(y):
        return values, np.ma.getmaskarray(y).ravel()
    if values.dtype == object:
        return values, np.fromiter(map(is_missing, values), bool)
    return values, values != values


def encode_known_labels(
    y: Any, n_rows: int, classes: NDArray[Any] | None = None
) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Return the classes, given or found, and each label's position there or -1 if missing."""
    _require(y, "y")
    values, missing = _with_missing(y, as_array(y))
    if len(values) != n_rows:
        raise ValueError(f"X has {n_rows} rows and y has {len(values)} labels. Give one for each.")
    labels = check_labels(values[~missing])
    if classes is None:
        classes = check_several(find_classes(labels))
        if classes.dtype.kind == "f":  # A missing label has made floats of them.
            classes = classes.astype(np.int64)
    codes = np.full(n_rows, -1)
    codes[~missing] = encode_labels(labels, classes)
    return classes, codes


def check_amounts(y: Any, name: str = "y") -> NDArray[np.float64]:
    """Return ``y`` as a vector of finite numbers."""
    _require(y, name)
    if as_array(y).dtype.kind in "mM":
        raise ValueError(f"{name} holds dates or durations. Convert them to numbers, such as days.")
    try:
        numbers = check_array(y, ensure_2d=False, dtype=np.float64, ensure_all_finite=False)
        amounts = column_or_1d(numbers, warn=True)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold one number for each row. {error}") from None
    invalid = ~np.isfinite(amounts) | np.ravel(np.ma.getmask(y) if np.ma.is_masked(y) else False)
    if invalid.any():
        raise ValueError(
            f"Input {name} contains NaN or infinity, first in row {invalid.argmax()}. Drop those "
            "rows or, if a missing amount means none, fill it with 0."
        )
    return amounts


def find_classes(labels: NDArray[Any]) -> NDArray[Any]:
    """Return the sorted classes, or explain why ``labels`` are not classes."""
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise ValueError("Input y contains infinity. Drop those rows or give them a label.")
    classes = np.array(sorted(set(labels)), object) if labels.dtype == object else np.unique(labels)
    if labels.dtype.kind == "f" and (classes % 1).any():
        raise ValueError(
            "Unknown label type: y is continuous. Bin it into classes, or use WBNMLPRegressor."
        )
    if len(classes) > MAX_CLASSES or len(classes) > max(100, 0.9 * len(labels)):
        raise ValueError(
            f"y has {len(classes):,} classes in {len(labels):,} rows, so it looks like an "
            f"identifier. The limit is {MAX_CLASSES:,} classes or, above 100 classes, nine for "
            "every ten rows. Check that you passed the label column."
        )
    check_classification_targets(classes[:2])
    return classes


def check_several(classes: NDArray[Any]) -> NDArray[Any]:
    """Return ``classes`` if there is something to tell apart."""
    if len(classes) < 2:
        raise ValueError(
            f"y has only one class, {classes.tolist()}, in the rows of positive weight. "
            "A classifier needs at least two classes; in cross-validation, stratify the folds."
        )
    return classes


def encode_labels(labels: NDArray[Any], classes: NDArray[Any], name: str = "y") -> NDArray[np.intp]:
    """Return the position of each label in the sorted ``classes``."""
    try:
        codes = np.searchsorted(classes, labels).clip(max=len(classes) - 1)
        unknown = labels[classes[codes] != labels]
    except TypeError:
        unknown = labels
    if len(unknown):
        raise ValueError(
            f"{name} has the label {unknown[:1].tolist()[0]!r}, which is not among the classes "
            f"{classes.tolist()}. Drop its rows, or start a new model that includes it."
        )
    return codes


def class_numbers(
    labels: NDArray[Any], classes: NDArray[Any], name: str = "y"
) -> NDArray[np.int16]:
    """Do as `encode_labels` does, in a quarter of the memory."""
    return encode_labels(labels, classes, name).astype(np.int16)


def check_sample_weight(
    sample_weight: ArrayLike | None, n_samples: int, name: str = "sample_weight"
) -> NDArray[np.float64]:
    """Return one finite, non-negative weight for each row."""
    weight = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weight.ndim == 0:
        weight = np.broadcast_to(weight, n_samples)
    if weight.shape != (n_samples,):
        raise ValueError(
            f"{name} has shape {weight.shape}, expected ({n_samples},): one weight a row."
        )
    invalid = ~(np.isfinite(weight) & (weight >= 0))
    if invalid.any():
        row = invalid.argmax()
        raise ValueError(
            f"{name} must be finite and non-negative, but row {row} has {weight[row]}. "
            "To leave a row out, give it a weight of zero."
        )
    if not weight.any():
        raise ValueError(f"Every {name} is zero. Give some rows a non-zero weight.")
    with np.errstate(over="ignore"):
        if np.isinf(weight.sum()):
            raise ValueError(f"The sum of {name} overflows. Divide it by its maximum.")
    return weight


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
    if len(index) == n_rows:  # This spares two copies.
        return index, labels, weight
    return index, labels[index], weight[index]


def portable_labels(labels: NDArray[Any]) -> NDArray[Any]:
    """Give labels a type that ONNX and SQL have: a boolean, a number of 64 bits, or text."""
    kind = labels.dtype.kind
    if kind == "u" and labels.max(initial=0) > np.iinfo(np.int64).max:
        return labels
    if dtype := {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}.get(kind):
        return labels.astype(dtype, copy=False)
    return np.array([str(label) for label in labels], dtype=object)


@dataclass(frozen=True)
class LabelledData:
    """The rows ``index`` of a table, with their class numbers and positive sample weights."""

    table: Table
    index: NDArray[np.intp]
    y: NDArray[np.int16]
    sample_weight: Floats
    n_classes: int
    group: NDArray[np.intp] | None = None
    """A number that is the same for rows that must share a fold."""

    stands_for: Floats | float = 1.0
    """By class, the rows of a lazy frame for each one that was drawn."""

    typical: NDArray[np.intp] | None = None
    """If rows were drawn by class, those of them that are a plain random sample of the frame."""

    @classmethod
    def of(
        cls, table: Table, y: Any, sample_weight: Any, classes: NDArray[Any], suffix: str = ""
    ) -> "LabelledData":
        """Check the user's labels and weights. ``suffix`` is that of their arguments' names."""
        index, labels, weight = check_rows(table.n_rows, y, sample_weight, suffix)
        return cls(table, index, class_numbers(labels, classes, f"y{suffix}"), weight, len(classes))

    def __len__(self) -> int:
        return len(self.y)

    @property
    def n_rare(self) -> int:
        """The number of `distinct` rows outside the largest class."""
        return len(self.distinct) - int(self.distinct.class_rows().max())

    @property
    def unbiased(self) -> "LabelledData":
        """The rows that look like new ones: all, or the `typical` ones of a draw."""
        return self if self.typical is None else self.subset(self.typical)

    @property
    def distinct(self) -> "LabelledData":
        """The independent rows: of a group whose rows all have one label, only the first."""
        return self if self.group is None else self._first_of_groups

    @cached_property
    def _first_of_groups(self) -> "LabelledData":
        assert self.group is not None
        _, first, group = np.unique(self.group, return_index=True, return_inverse=True)
        kept = (np.bincount(group, self.y != self.y[first][group]) > 0)[group]
        kept[first] = True
        return self.subset(np.flatnonzero(kept))

    def subset(self, rows: NDArray[np.intp]) -> "LabelledData":
        """Keep only these rows. They lose their groups, and all that ties them to a draw."""
        parts = self.index[rows], self.y[rows], self.sample_weight[rows]
        return LabelledData(self.table, *parts, self.n_classes)

    def class_rows(self) -> NDArray[np.intp]:
        """Count the rows of each class."""
        return np.bincount(self.y, minlength=self.n_classes)

    def class_counts(self) -> Floats:
        """Sum the sample weights of each class."""
        return np.bincount(self.y, self.sample_weight, self.n_classes).astype(np.float64)

    def row_weights(self, class_sizes: Floats) -> Floats:
        """Weight the rows so that each class that is present totals its effective size."""
        weight = self.sample_weight / self.class_counts()[self.y]
        weight *= class_sizes[self.y]
        weight /= weight.max()
        return weight
