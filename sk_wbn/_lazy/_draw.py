"""Draw the rows to fit on: all that fit of each rare class, and a random share of the others."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sk_wbn._labels import MAX_CLASSES
from sk_wbn._lazy._engines import LOT, Engine, as_lazy
from sk_wbn._weighting import Floats

CLASS, WEIGHT = "__sk_wbn_class", "__sk_wbn_weight"

_AUTO_CELLS, _AUTO_ROWS = 50_000_000, (50_000, 1_000_000)
# The engine draws this many standard deviations more than is wanted, and the surplus is dropped.
_SURPLUS = 6


@dataclass(frozen=True)
class Source:
    """A lazy frame of which only some rows were drawn."""

    engine: Engine
    frame: Any
    """Its rows of positive weight, with the further columns `CLASS` and `WEIGHT`."""

    class_rows: NDArray[np.intp]
    factor: Floats
    """By class, what the drawn rows' weights were multiplied by to stand for all rows."""


@dataclass(frozen=True)
class Data:
    """The arguments of ``fit``. After `draw`, they are in memory."""

    X: Any
    y: Any
    sample_weight: Any = None
    groups: Any = None
    source: Source | None = None

    def without(self, name: Any) -> "Data":
        """Drop the column of this ``name``, if it is a name and there is such a column."""
        frame = nw.from_native(self.X, pass_through=True) if isinstance(name, str) else None
        if not isinstance(frame, nw.DataFrame):
            return self
        return replace(self, X=frame.drop(name, strict=False).to_native())


def draw(
    given: Data, max_rows: Any, seed: Callable[[], int], suffix: str = "", *, amounts: bool = False
) -> Data:
    """Load what was ``given`` with names in place of vectors. Anything else is left as it is.

    For a target of ``amounts``, the classes are their sizes.
    """
    lazy = as_lazy(given.X)
    if lazy is None and not isinstance(given.y, str):
        return given
    frame = lazy[1] if lazy else nw.from_native(given.X, pass_through=True)
    if not lazy and not isinstance(frame, nw.DataFrame):
        return given
    columns = frame.collect_schema().names()
    roles = {f"y{suffix}": given.y, f"sample_weight{suffix}": given.sample_weight}
    roles["groups"] = given.groups
    _check_names(roles, columns)
    source, factor = None, None
    if lazy:
        if max_rows == "auto":
            max_rows = int(np.clip(_AUTO_CELLS // len(columns), *_AUTO_ROWS))
        frame, source, factor = _thinned(lazy[0], frame, given, max_rows, seed(), amounts)
    y, weight, groups = (None if n is None else frame[n].to_numpy() for n in roles.values())
    if factor is not None:
        weight = factor * frame[WEIGHT].to_numpy()
    X = frame.drop([name for name in (*roles.values(), CLASS, WEIGHT, LOT) if name], strict=False)
    return Data(X.to_native(), y, weight, groups, source)


def _check_names(roles: dict[str, Any], columns: list[str]) -> None:
    for position, (argument, name) in enumerate(roles.items()):
        if not isinstance(name, str) and (name is not None or position == 0):
            raise TypeError(
                f"{argument} must be the name of a column here, as in fit(frame, 'label'), but it "
                f"is a {type(name).__name__}. Add it to the frame as a column."
            )
        if name is not None and name not in columns:
            raise ValueError(f"{argument} names {name!r}, which is not among {columns}.")


def _thinned(
    engine: Engine, whole: Any, given: Data, max_rows: int, seed: int, amounts: bool
) -> tuple[Any, Source | None, Floats | None]:
    """Return the drawn rows in their order and, unless they are all, a factor on each weight."""
    label, weighted = nw.col(given.y), given.sample_weight is not None
    added = {
        CLASS: _size(label.cast(nw.Float64)) if amounts else label,
        WEIGHT: nw.col(given.sample_weight).cast(nw.Float64) if weighted else nw.lit(1.0),
    }
    classes, n_rows, total = _count_classes(engine, whole.with_columns(**added), given)

    def counting(frame: Any) -> Any:
        frame = frame.with_columns(**added)
        return frame.filter(nw.col(WEIGHT) > 0) if weighted else frame

    if n_rows.sum() <= max_rows:
        return engine.collect(counting(whole)), None, None
    quota = _quotas(n_rows, max_rows)
    rate = (quota + _SURPLUS * np.sqrt(quota) + _SURPLUS**2) / n_rows
    wanted = nw.col(LOT) < float(rate.min())
    for value in np.unique(rate.clip(max=1))[1:].tolist():
        alike = classes[rate.clip(max=1) == value].tolist()
        wanted = wanted | (nw.col(CLASS).is_in(alike) & (nw.col(LOT) <= value))
    with_lots = nw.from_native(engine.with_lots(whole.to_native(), seed))
    rows = engine.collect(counting(with_lots).filter(wanted))

    y = np.searchsorted(classes, rows[CLASS].to_numpy())
    order = np.lexsort((rows[LOT].to_numpy(), y))
    rank = np.arange(len(y)) - np.searchsorted(y[order], y[order])
    kept = np.sort(order[rank < quota[y[order]]])
    rows, y = rows[kept], y[kept]
    factor = total / np.bincount(y, rows[WEIGHT].to_numpy(), len(classes))
    return rows, Source(engine, counting(whole), n_rows, factor), factor[y]


def _size(amount: Any) -> Any:
    """Round a magnitude to a power of four, and return the exponent. Zero is the least of all."""
    return (amount.abs() + 1e-300).log(4).round(0) + 0.0  # Which turns -0 into 0.


def _count_classes(
    engine: Engine, frame: Any, given: Data
) -> tuple[NDArray[Any], NDArray[np.intp], Floats]:
    """Return the sorted classes, with the number and the weight of their rows that count."""
    weight = nw.col(WEIGHT).fill_null(-1.0)
    frame = frame.select(CLASS, total=weight, rows=(weight > 0).cast(nw.Int64), lowest=weight)
    sums = nw.col("total").sum(), nw.col("rows").sum(), nw.col("lowest").min()
    counts = engine.collect(frame.group_by(CLASS).agg(*sums).head(MAX_CLASSES + 1))
    if not 0 < len(counts) <= MAX_CLASSES:
        fault = f"over {MAX_CLASSES:,} classes" if len(counts) else "no rows"
        raise ValueError(f"The column {given.y!r} has {fault}. Check the query and the label.")
    classes, total = counts[CLASS].to_numpy(), counts["total"].to_numpy()
    if counts[CLASS].null_count() or (classes != classes).any():
        raise ValueError(
            f"The column {given.y!r} has missing or infinite values. Filter those rows out first."
        )
    if not (np.isfinite(total).all() and counts["lowest"].min() >= 0 and total.any()):
        raise ValueError(
            f"The weights in {given.sample_weight!r} must be finite and non-negative, with none "
            "missing and some above zero. To leave a row out, give it a weight of zero."
        )
    order = np.argsort(classes)
    order = order[total[order] > 0]
    return classes[order], counts["rows"].cast(nw.Int64).to_numpy()[order], total[order]


def _quotas(n_rows: NDArray[np.intp], max_rows: int) -> NDArray[np.intp]:
    """Cut all classes to one size, the largest that fits. Smaller classes stay whole."""
    if max_rows < len(n_rows):
        raise ValueError(f"max_rows={max_rows} is less than the {len(n_rows)} classes. Raise it.")
    ordered = np.sort(n_rows)
    room = (max_rows - (np.cumsum(ordered) - ordered)) // np.arange(len(ordered), 0, -1)
    return n_rows.clip(max=room[(room < ordered).argmax()])
