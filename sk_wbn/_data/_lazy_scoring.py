"""Score a table that is not in memory, a batch of rows at a time."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
from numpy.typing import NDArray

from sk_wbn._columns import check_new_names, pick_columns, positions_of, with_columns
from sk_wbn._data._engines import Dask, Engine, Outputs, Score, engine_of
from sk_wbn._utils._display import warn

_BATCH_CELLS = 2**21  # Budget.


def batches_of(X: Any, names: list[str] | None, cells_per_row: int) -> Iterable[Any]:
    """Return the batches of a reader or a lazy frame, or else ``X`` as the only one."""
    if isinstance(X, Iterator):
        return _checked(X)
    if (engine := engine_of(X)) is None:
        return [X]
    engine.check_version(engine.scores_from)
    frame = engine.aliased()
    if names:  # So a lazy frame may hold the label and other columns.
        wanted = [engine.aliases[i] for i in positions_of(names, engine.columns)]
        frame = nw.from_native(frame).select(wanted).to_native()
    _warn_of_order(engine)
    return map(engine.named, engine.batches(frame, max(1, _BATCH_CELLS // cells_per_row)))


def on_workers(
    engine: Dask,
    names: list[str] | None,
    answer: Callable[[Any], NDArray[Any]],
    classes: list[Any],
) -> Any:
    """Return the ``answer`` for each partition, as a lazy Dask series or frame.

    A Dask array could not be assigned to the frame, whose partitions the optimizer may merge.
    """
    import pandas as pd

    def labelled(partition: Any) -> Any:
        values = answer(pick_columns(partition, names))
        if values.ndim == 1:
            return pd.Series(values, partition.index)
        return pd.DataFrame(values, partition.index, classes)

    engine.check_version(engine.scores_from)
    _warn_of_order(engine)
    read = [column for column in engine.columns if not names or str(column) in names]
    return engine.mapped(engine.frame[read], labelled)


def with_outputs(X: Any, names: list[str] | None, score: Score, empty: Outputs) -> Any:
    """Add to ``X`` the columns that ``score`` makes of its ``names``, like the ``empty`` ones."""
    if isinstance(X, Iterator):
        return map(partial(with_outputs, names=names, score=score, empty=empty), _checked(X))

    def score_picked(rows: Any) -> Outputs:
        return score(pick_columns(rows, names))

    if (engine := engine_of(X)) is None:
        return with_columns(X, score_picked)
    engine.check_version(engine.adds_from)
    check_new_names(engine.columns, empty)
    if not isinstance(engine, Dask):  # Which may have some in its index, and checks at once.
        positions_of(names or [], engine.columns)

    return engine.with_outputs(score_picked, empty)


def _warn_of_order(engine: Engine) -> None:
    if engine.may_reorder():
        warn(
            "X is a lazy query with a join, a group-by or the like, so its rows may come in "
            "another order each time, and these scores cannot be matched to them. Call "
            "with_predictions(X), which keeps each score on its row, or sort by a unique key last."
        )


def _checked(batches: Iterator[Any]) -> Iterator[Any]:
    batch = None
    for batch in batches:
        if len(getattr(batch, "shape", ())) != 2:
            raise TypeError(
                "X is an iterator, so it must yield frames or matrices, but it gave a "
                f"{type(batch).__name__}. Put single rows in a list."
            )
        yield batch
    if batch is None:
        warn("X gave no batch. A reader can be read only once, so open it again for each call.")
