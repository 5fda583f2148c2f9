"""What a model remembers of its training data: the columns, the classes and the counts."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sk_wbn._columns import Records, as_table, is_frame, pick_columns
from sk_wbn._data._labelled_rows import LabelledData
from sk_wbn._utils._arrays import Floats

# Frozen: `EntityHistory` puts this before the time's name, as its columns need folds by time.
SINCE_LAST = "_since_last_"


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
        skipped = [name for name in self.names if SINCE_LAST in name and name not in table.columns]
        note = "no row has this key, which EntityHistory adds. Pass the rows through it first."
        return replace(table.aligned(self.names), notes=[(name, note) for name in skipped])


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
