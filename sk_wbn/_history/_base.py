"""What the two transformers share: how they take a frame, and how they give it back."""

import threading
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sk_wbn._format import PickledByPublicName
from sk_wbn._history._events import Cells, Reader
from sk_wbn._history._plan import listed
from sk_wbn._table import Records, as_table, is_frame, pick_columns, read_series, with_columns
from sk_wbn._utils._display import optional

# One for all histories, as a lock of each would have to be kept out of pickles and copies.
CHANGING = threading.Lock()


class BaseHistory(PickledByPublicName, TransformerMixin, BaseEstimator):
    """Passes the columns of ``fit`` on, and adds some."""

    feature_names_in_: NDArray[Any]
    _added: list[str]
    _output: str | None = None

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """Return the names of the columns of `fit`, and then of those that are added."""
        check_is_fitted(self)
        if input_features is not None and list(input_features) != list(self.feature_names_in_):
            raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
        return np.array([*self.feature_names_in_, *self._added], dtype=object)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose "pandas" or "polars" for the kind of frame that `transform` returns."""
        self._output = transform or self._output
        return super().set_output(transform=transform)

    def __sklearn_clone__(self) -> Self:
        """Share the parameters, which are never changed, as one may be a long log."""
        return type(self)(**self.get_params(deep=False)).set_output(transform=self._output)

    def _note_columns(self, table: Any, added: Cells) -> None:
        self.feature_names_in_ = np.array([str(name) for name in table.columns], dtype=object)
        self.n_features_in_ = len(self.feature_names_in_)
        self._added = list(added)

    def _joined(self, X: Any, table: Any, added: Cells) -> Any:
        """Add the columns, and convert the frame, as scikit-learn would lose its dtypes."""
        table = as_table(
            with_columns(table.filled() if isinstance(table, Records) else X, lambda _: added),
            may_be_empty=True,
        )
        wanted = self._output or get_config()["transform_output"]
        if isinstance(table, Records):
            if wanted == "default":
                return table.rows
            cells = list(zip(*(row.values() for row in table.rows), strict=True))
            columns = dict(
                zip(self.get_feature_names_out(), cells or [()] * len(self._added), strict=False)
            )
            options = {"strict": False} if wanted == "polars" else {}
            return optional(wanted, "set_output").DataFrame(columns, **options)
        if wanted != "default":
            frame = table.to_pandas() if wanted == "pandas" else table.to_polars()
        else:
            frame = table.to_native()
        is_numbered = not all(isinstance(name, str) for name in table.columns)
        return frame.rename(columns=str) if is_numbered and wanted != "polars" else frame


def as_frame(X: Any, name: str = "X", *, may_be_empty: bool = False) -> Any:
    """Return a result of `as_table` that has named columns."""
    if not is_frame(table := as_table(X, may_be_empty=may_be_empty)):
        raise TypeError(
            f"A history needs a frame with named columns as {name}. Make it the first step."
        )
    return table


def picked(X: Any, names: list[str]) -> tuple[Any, Any]:
    """Return just these columns, in the form of ``X`` and as a table."""
    X = pick_columns(X, names)
    table = as_frame(X, may_be_empty=True)
    return X, table.aligned(names) if isinstance(table, Records) else table


def to_forget(reader: Reader, before: Any, entities: Any) -> tuple[float | None, Cells]:
    """Read the arguments of ``forget`` as a time and as keys."""
    if before is None and entities is None:
        raise ValueError("forget needs before, entities or both.")
    entities = {} if entities is None else entities
    if not hasattr(entities, "items") or not set(map(str, entities)) <= set(reader.entities):
        raise ValueError(
            f"entities must be a dict that gives values for some of {reader.entities}. "
            f"Got {entities!r}."
        )
    keys = {
        str(name): reader.values_of(str(name), read_series(cells, str(name), as_levels=True))
        for name, values in entities.items()
        if (cells := listed(values))
    }
    return None if before is None else reader.moment(before, "before"), keys
