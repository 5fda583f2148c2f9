"""The arguments of ``fit``, of which all but X may be the names of its columns."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import Records, as_table, is_frame, pick_columns
from sk_wbn._data._engines import Engine
from sk_wbn._data._labelled_rows import LabelledData
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn

_VECTORS = ("y", "sample_weight", "groups")
# Under these names, pandas and Dask write an index that has none into Parquet and Arrow.
_STORED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class Source:
    """A lazy frame of which only some rows were drawn."""

    engine: Engine
    frame: Any
    """Its rows of positive weight, under aliases, with the further columns `CLASS` and `WEIGHT`."""

    class_rows: NDArray[np.intp]
    factor: Floats
    """By class, what the drawn rows' weights were multiplied by to stand for all rows."""


@dataclass(frozen=True)
class FitArguments:
    """A table with its labels, weights and groups."""

    X: Any
    y: Any
    sample_weight: Any = None
    groups: Any = None
    source: Source | None = None
    typical: NDArray[np.intp] | None = None
    """If rows were drawn by class, those of them that are a plain random sample of the frame."""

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
