"""The arguments of ``fit``, and what a model remembers of them: columns, classes and counts."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sk_wbn._rows._labels import LabelledData
from sk_wbn._table import Records, as_table, is_frame, pick_columns
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn

_VECTORS = ("y", "sample_weight", "groups")
# Under these names, pandas and Dask write an index that has none into Parquet and Arrow.
_STORED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class FitArguments:
    """A table with its labels, weights and groups."""

    X: Any
    y: Any
    sample_weight: Any = None
    groups: Any = None
    class_rows: NDArray[np.intp] | None = None
    typical: NDArray[np.intp] | None = None
    """If rows were drawn by class: the whole frame's counts, and a plain random sample of it."""

    by_name: bool = False
    """Whether a vector was taken out of the frame."""

    soften: Callable[[LabelledData], LabelledData] | None = None
    """Shares each row's weight among several classes, for training."""

    def names_among(self, columns: list[Any], suffix: str = "") -> dict[str, str]:
        """Return the arguments that are names, which must be among these ``columns``."""
        names = {key: name for key in _VECTORS if isinstance(name := getattr(self, key), str)}
        for argument, name in names.items():
            if name not in columns:
                raise ValueError(
                    f"{argument}{suffix} names {name!r}, which is not among {columns}."
                )
        return names

    def as_vectors(self, suffix: str = "") -> "FitArguments":
        """Take the columns that are named out of a frame in memory."""
        self._warn_of_other_order(suffix)
        named = [key for key in _VECTORS if isinstance(getattr(self, key), str)]
        if not named:
            return self
        table = as_table(self.X)
        if not is_frame(table):
            raise TypeError(
                f"{named[0]}{suffix} is the name {getattr(self, named[0])!r}, but X{suffix} has no "
                "named columns. Pass a frame, or the values in place of the name."
            )
        names = self.names_among(list(table.columns), suffix)
        vectors = {argument: _values(table, name) for argument, name in names.items()}
        return replace(self, by_name=True, **vectors).without(*names.values())

    def without(self, *names: Any) -> "FitArguments":
        """Drop the columns of these ``names`` that the frame has, and a stored index."""
        dropped = {name for name in names if isinstance(name, str)}
        if self.X is None or not dropped or not is_frame(table := as_table(self.X)):
            return self
        columns = (str(column) for column in table.columns if column not in dropped)
        inputs = [name for name in columns if not _STORED_INDEX.fullmatch(name)]
        if not inputs:
            raise ValueError(f"X has no column beside {sorted(dropped)}. Add some to learn from.")
        return replace(self, X=pick_columns(self.X, inputs))

    def _warn_of_other_order(self, suffix: str) -> None:
        """Rows are matched by position, as everywhere in scikit-learn, and not by pandas' index."""
        rows = getattr(self.X, "index", None)
        for argument in _VECTORS if hasattr(rows, "equals") else ():
            other = getattr(getattr(self, argument), "index", None)
            if _is_permutation(rows, other):
                name = f"{argument}{suffix}"
                warn(
                    f"The indexes of X{suffix} and {name} hold the same labels in another order, "
                    f"but rows are matched by position. Pass {name}.loc[X{suffix}.index] or, if "
                    f"the order is right, {name}.to_numpy()."
                )


def _is_permutation(index: Any, other: Any) -> bool:
    if not hasattr(other, "equals") or len(index) != len(other) or index.equals(other):
        return False
    return bool(
        index.nlevels == other.nlevels and index.isin(other).all() and other.isin(index).all()
    )


def _values(table: Any, name: str) -> Any:
    if isinstance(table, Records):
        return [row.get(name) for row in table.rows]
    return table.get_column(name).to_numpy()


@dataclass(frozen=True)
class Header:
    """The columns that ``fit`` was given, against which later tables are checked."""

    n_columns: int
    names: list[str] | None
    """A frame's names as text. They may have been numbers, which can be reordered too."""

    feature_names: NDArray[Any] | None
    """scikit-learn's ``feature_names_in_``, which it has only if all names are strings."""

    by_name: bool = False
    """Whether the label was given by name. Then so are the columns picked."""

    @classmethod
    def of(cls, table: Any, by_name: bool = False) -> "Header":
        """Record the columns of a result of `as_table`."""
        names = _names_of(table)
        if isinstance(table, Records):
            if not names:
                raise ValueError("The dicts in X have no key, but X needs a column at least.")
            return cls(len(names), names, np.array(names, dtype=object), by_name)
        probe = BaseEstimator()
        validate_data(probe, table.to_native() if names else table, skip_check_array=True)
        return cls(table.shape[1], names, getattr(probe, "feature_names_in_", None), by_name)

    @property
    def attributes(self) -> dict[str, Any]:
        """The fitted attributes that scikit-learn expects."""
        names = {} if self.feature_names is None else {"feature_names_in_": self.feature_names}
        return {"n_features_in_": self.n_columns, **names}

    def check(self, X: Any, owner: str, *, may_be_empty: bool = False) -> Any:
        """Return ``X`` as a table with these columns. An error names the estimator ``owner``."""
        if self.by_name:
            X = pick_columns(X, self.names)
        table = as_table(X, may_be_empty=may_be_empty)
        if isinstance(table, Records):
            return self._check_records(table)
        names = _names_of(table)
        if names == self.names and table.shape[1] == self.n_columns:
            return table

        mismatch = ""
        if names and self.names and len(names) == len(self.names):
            given, wanted = next((a, b) for a, b in zip(names, self.names, strict=True) if a != b)
            mismatch = (
                f"Column {given!r} stands where {wanted!r} did. Select the columns as in fit."
            )
        # scikit-learn words its errors from an estimator, and in mid-fit there is no fitted one.
        probe = type(owner, (BaseEstimator,), self.attributes)()
        try:
            native = table.to_native() if names else table
            validate_data(probe, native, reset=False, skip_check_array=True)
        except ValueError as error:
            raise ValueError(f"{error}{mismatch}") from None
        if mismatch:
            raise ValueError(mismatch)
        return table

    def _check_records(self, table: Records) -> Records:
        if not table.rows:
            return Records([], list(range(self.n_columns)))
        if self.names is None:
            raise ValueError(
                "X is a list of dicts, but fit saw no column names. Pass lists of values."
            )
        return table.aligned(self.names)


@dataclass(frozen=True)
class TrainingRecord:
    """The seed, and counts of the rows since the latest ``fit``."""

    seed: int
    folds_version: int = 3
    """Old formats: less than 3. A warm start must hold out the rows that its first fit did."""

    n_rows: int = 0
    total_weight: float = 0.0
    class_rows: NDArray[np.intp] | None = None
    """The rows of each class, where that is known."""

    counts_given: bool = False
    """Whether the user has fixed the class counts of a stream."""

    most_rows: int = 0
    """The most that ``n_rows`` has been before it was restarted."""

    rare: int | None = None
    """The class that ``pos_label=None`` stands for. Old formats: None, to go by rows."""

    doubt: str = ""
    """Why that class may not be the rare one in production."""

    def restarted(self, n_classes: int) -> "TrainingRecord":
        """Forget the rows."""
        none = np.zeros(n_classes, dtype=np.intp)
        most = max(self.most_rows, self.n_rows)
        return TrainingRecord(self.seed, self.folds_version, class_rows=none, most_rows=most)

    def with_rows(self, data: LabelledData, class_rows: NDArray[np.intp] | None = None) -> Self:
        """Count these rows too, or the ``class_rows`` of a table that they were drawn from."""
        rows = data.class_rows() if class_rows is None else class_rows
        return replace(
            self,
            n_rows=self.n_rows + int(rows.sum()),
            total_weight=self.total_weight + float(data.class_counts().sum()),
            class_rows=None if self.class_rows is None else self.class_rows + rows,
        )


@dataclass(frozen=True)
class DataInfo:
    """All that a model knows of its training data before it has learned from them."""

    header: Header
    classes: NDArray[Any]
    class_count: Floats
    """The paper's N_k: the sample weight of each class."""

    record: TrainingRecord
    n_samples: int | None = None
    """The rows that ``fit`` used, if there has been one."""

    @property
    def class_rows(self) -> NDArray[Any]:
        """The rows of each class in the whole table or stream, or else their weights."""
        return self.class_count if self.record.class_rows is None else self.record.class_rows


def _names_of(table: Any) -> list[str] | None:
    return [str(name) for name in table.columns] if is_frame(table) else None
