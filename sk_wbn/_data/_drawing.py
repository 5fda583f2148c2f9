"""Draw the rows to fit on: all that fit of each rare class, and a random share of the others."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import FEW_LEVELS, Codes, Schema, Table, as_table
from sk_wbn._data._arguments import FitArguments, Source
from sk_wbn._data._engines import UNIFORM, Engine, engine_of
from sk_wbn._data._labelled_rows import LabelledData, Undrawn
from sk_wbn._data._labels import MAX_CLASSES
from sk_wbn._utils._arrays import Floats

CLASS = "__sk_wbn_class"
WEIGHT = "__sk_wbn_weight"

_AUTO_CELLS = 50_000_000  # Budget: the cells that max_rows="auto" draws.
_AUTO_ROWS = (50_000, 1_000_000)  # Budget: the fewest and the most rows for that.
_CELLS_OF_VECTOR = 500  # Budget: a schema need not tell a vector's length, so this stands in.
_SURPLUS = 6  # Tuned: the engine draws this many standard deviations more than is wanted.
_MOST_RATES = 16  # Budget: each rate adds a level to the query, which engines walk by recursion.
# Tuned: the share of the drawn rows that is alone in its level is about that of the rows whose
# level was not drawn. Those get no counts, and beside counted levels the networks would misjudge
# them.
_MOST_ALONE = 0.05
_MOST_COUNTS = 2**22  # Budget: the pairs of a level and a class that the engine returns.


def load_arguments(
    arguments: FitArguments,
    val_arguments: FitArguments,
    max_rows: Any,
    seed: Callable[[], int],
    *,
    amounts: bool = False,
) -> tuple[FitArguments, FitArguments]:
    """Check that the arguments of ``fit`` go together, and `draw` both tables."""
    if (val_arguments.X is None) != (val_arguments.y is None):
        raise ValueError("X_val and y_val go together: pass both, or neither.")
    if val_arguments.X is None and val_arguments.sample_weight is not None:
        raise ValueError("sample_weight_val weights X_val. Pass that too, or use sample_weight.")
    arguments = draw(arguments, max_rows, seed, amounts=amounts)
    val_arguments = draw(val_arguments, max_rows, seed, "_val", amounts=amounts)
    return arguments, val_arguments.without(arguments.groups)


def draw(
    given: FitArguments,
    max_rows: Any,
    seed: Callable[[], int],
    suffix: str = "",
    *,
    amounts: bool = False,
) -> FitArguments:
    """Bring what was ``given`` into memory, with vectors in place of names.

    For a target of ``amounts``, the classes are their sizes.
    """
    if (engine := engine_of(given.X)) is None:
        return given.as_vectors(suffix)
    for argument in ("y", "sample_weight", "groups"):
        name = getattr(given, argument)
        if not isinstance(name, str) and (name is not None or argument == "y"):
            raise TypeError(
                f"{argument}{suffix} must be the name of a column here, as in fit(frame, 'label'), "
                f"but it is a {type(name).__name__}. Add it to the frame as a column."
            )
    given.names_among(engine.columns, suffix)
    whole = engine.aliased()
    if max_rows == "auto":
        dtypes = nw.from_native(whole).collect_schema().values()
        n_cells = sum(_CELLS_OF_VECTOR if dtype in (nw.List, nw.Array) else 1 for dtype in dtypes)
        max_rows = int(np.clip(_AUTO_CELLS // n_cells, *_AUTO_ROWS))

    counted = _with_class_and_weight(nw.from_native(whole), engine, given, amounts)
    classes, n_rows, total = _count_classes(engine, counted, given)

    def counting(frame: Any) -> Any:
        frame = _with_class_and_weight(nw.from_native(frame), engine, given, amounts)
        return frame if given.sample_weight is None else frame.filter(nw.col(WEIGHT) > 0)

    def in_memory(rows: Any) -> FitArguments:
        X = engine.named(rows.select(engine.aliases).to_native())
        return replace(given, X=X).as_vectors(suffix)

    if n_rows.sum() <= max_rows:
        return in_memory(engine.collect(counting(whole)))
    quota = _quotas(n_rows, max_rows)
    with_uniform = counting(engine.with_uniform(whole, seed()))
    rows = engine.collect(with_uniform.filter(_is_wanted(classes, quota, n_rows)))

    y = np.searchsorted(classes, rows[CLASS].to_numpy())
    order = np.lexsort((rows[UNIFORM].to_numpy(), y))
    rank = np.argsort(order) - np.searchsorted(y[order], y)
    kept = np.flatnonzero(rank < quota[y])
    rows = rows[kept]
    y = y[kept]
    rank = rank[kept]
    factor = total / np.bincount(y, rows[WEIGHT].to_numpy(), len(classes))
    return replace(
        in_memory(rows),
        sample_weight=factor[y] * rows[WEIGHT].to_numpy(),
        source=Source(engine, counting(whole), n_rows, factor),
        typical=np.flatnonzero(rank + 0.5 < (quota / n_rows).min() * n_rows[y]),
    )


def _with_class_and_weight(frame: Any, engine: Engine, given: FitArguments, amounts: bool) -> Any:
    label = nw.col(engine.alias(given.y))
    weight = nw.lit(1.0)
    if given.sample_weight is not None:
        weight = nw.col(engine.alias(given.sample_weight)).cast(nw.Float64)
    size = _size(label.cast(nw.Float64)) if amounts else label
    return frame.with_columns(**{CLASS: size, WEIGHT: weight})


def _is_wanted(classes: NDArray[Any], quota: NDArray[np.intp], n_rows: NDArray[np.intp]) -> Any:
    """Return the condition under which each class almost surely gets its quota."""
    rate = ((quota + _SURPLUS * np.sqrt(quota) + _SURPLUS**2) / n_rows).clip(max=1)
    steps = np.geomspace(rate.min(), rate.max(), _MOST_RATES)
    step = np.searchsorted(steps[:-1], rate)
    wanted = nw.col(UNIFORM) <= float(steps[0])
    for k in np.setdiff1d(step, [0]):
        alike = nw.col(CLASS).is_in(classes[step == k].tolist())
        wanted = wanted | (alike & (nw.col(UNIFORM) <= float(steps[k])))
    return wanted


def _size(amount: Any) -> Any:
    """Round a magnitude to a power of four, and return the exponent. Zero is the least of all."""
    return (amount.abs() + 1e-300).log(4).round(0) + 0.0  # Which turns -0 into 0.


def _count_classes(
    engine: Engine, frame: Any, given: FitArguments
) -> tuple[NDArray[Any], NDArray[np.intp], Floats]:
    """Return the sorted classes, with the number and the weight of their rows that count."""
    weight = nw.col(WEIGHT).fill_null(-1.0)
    frame = frame.select(CLASS, total=weight, rows=(weight > 0).cast(nw.Int64), lowest=weight)
    sums = nw.col("total").sum(), nw.col("rows").sum(), nw.col("lowest").min()
    counts = engine.collect(frame.group_by(CLASS).agg(*sums).head(MAX_CLASSES + 1))
    if not 0 < len(counts) <= MAX_CLASSES:
        fault = f"over {MAX_CLASSES:,} classes" if len(counts) else "no rows"
        raise ValueError(f"The column {given.y!r} has {fault}. Check the query and the label.")
    classes = counts[CLASS].to_numpy()
    total = counts["total"].to_numpy()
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
        raise ValueError(
            f"max_rows={max_rows} is less than the {len(n_rows)} strata of y. Raise it."
        )
    ordered = np.sort(n_rows)
    room = (max_rows - (np.cumsum(ordered) - ordered)) // np.arange(len(ordered), 0, -1)
    return n_rows.clip(max=room[(room < ordered).argmax()])


def count_undrawn(source: Source, data: LabelledData, classes: NDArray[Any]) -> Undrawn:
    """Let the engine count the levels of large categories in the rows that were not drawn.

    A level has few rows in a draw, and its target encoding would be far noisier than it need be.
    """
    table = data.table
    share = data.class_rows() / source.class_rows
    share /= share.max()
    own = data.sample_weight / source.factor[data.y]
    per_weight = share * data.class_rows() / np.bincount(data.y, own)
    found = {}
    for column, kind in table.schema.categories.items():
        codes = table.codes[column][data.index]
        name = source.engine.alias(table.column_name(column))
        n_alone = (np.bincount(codes + 1) == 1).sum()
        if len(kind.levels) <= FEW_LEVELS or n_alone > _MOST_ALONE * len(data):
            continue
        query = source.frame.group_by(name, CLASS).agg(nw.col(WEIGHT).sum())
        counts = source.engine.collect(query.head(_MOST_COUNTS))
        if len(counts) == _MOST_COUNTS:
            continue
        alone = Schema(1, {}, codes={0: kind}) if isinstance(kind, Codes) else Schema(1, {0: kind})
        levels = Table(as_table(counts.select(name).to_native()), alone).codes[0]
        y = np.searchsorted(classes, counts[CLASS].to_numpy())
        weight = np.zeros((len(kind.levels) + 1, len(classes)))  # The last is for unseen levels.
        np.add.at(weight, (levels, y), counts[WEIGHT].to_numpy())
        np.subtract.at(weight, (codes, data.y), own)
        found[column] = weight[:-1].clip(min=0) * per_weight
    return Undrawn(share, found)
