"""Score a table that is not in memory, a batch of rows at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from numpy.typing import NDArray

from sk_wbn._lazy._engines import as_lazy
from sk_wbn._warnings import warn

_BATCH_CELLS = 2**21


def batches_of(X: Any, names: list[str] | None, n_columns: int) -> Iterable[Any]:
    """Return the batches of a reader or a lazy frame, or else ``X`` as the only one."""
    if isinstance(X, Iterator):
        return _checked(X)
    if (lazy := as_lazy(X)) is None:
        return [X]
    engine, frame = lazy
    if engine.batches is None:
        raise TypeError(
            "X is a Spark frame. Score it on its executors, by calling this method on each batch "
            "in X.mapInPandas. The manual's page on large data has the recipe."
        )
    return engine.batches(_selected(frame, names), max(1, _BATCH_CELLS // n_columns))


def is_dask(X: Any) -> bool:
    """Tell whether ``X`` is a Dask frame."""
    lazy = as_lazy(X)
    return lazy is not None and lazy[0].name == "dask"


def on_workers(
    X: Any, names: list[str] | None, answer: Callable[[Any], NDArray[Any]], classes: list[Any]
) -> Any:
    """Return the ``answer`` for each partition of ``X``, as a lazy Dask series or frame.

    A Dask array could not be assigned to ``X``, whose partitions the optimizer may merge.
    """
    from dask.dataframe.dispatch import make_meta
    from dask.delayed import delayed

    lazy = as_lazy(X)
    assert lazy is not None
    X = _selected(lazy[1], names)
    meta = _labelled(make_meta(X), answer, classes)
    once = delayed(answer, traverse=False)  # So that the graph holds the model only once.
    return X.map_partitions(_labelled, once, classes, meta=meta)


def _labelled(partition: Any, answer: Callable[[Any], NDArray[Any]], classes: list[Any]) -> Any:
    import pandas as pd

    values = answer(partition)
    if values.ndim == 1:
        return pd.Series(values, partition.index)
    return pd.DataFrame(values, partition.index, classes)


def _selected(frame: Any, names: list[str] | None) -> Any:
    """Keep the columns of these ``names``, so that a lazy frame may hold the label and others."""
    columns = [str(name) for name in frame.collect_schema().names()]
    if absent := [name for name in names or [] if name not in columns]:
        raise ValueError(f"X lacks the columns {absent}, which fit saw. It has {columns}.")
    return (frame.select(*names) if names and names != columns else frame).to_native()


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
