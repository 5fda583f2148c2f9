"""The little that narwhals does not offer for every engine: random numbers, and batches."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

LOT = "__sk_wbn_lot"


class Engine(NamedTuple):
    """How to work with one library's lazy frames."""

    name: str
    with_lots: Callable[[Any, int], Any]
    """Adds the column `LOT` to a native frame: uniform numbers in [0, 1) that a seed fixes."""

    batches: Callable[[Any, int], Iterable[Any]] | None = None
    """Yields a native frame in order, about so many rows at a time."""

    def collect(self, frame: Any) -> Any:
        """Run a query with little memory, and return its result as a narwhals frame."""
        return frame.collect(**({"engine": "streaming"} if self.name == "polars" else {}))


def _polars_lots(frame: Any, seed: int) -> Any:
    import polars as pl

    return frame.with_row_index(LOT).with_columns(pl.col(LOT).hash(seed) / 2.0**64)


def _duckdb_lots(frame: Any, seed: int) -> Any:
    return frame.project(f"*, hash(row_number() OVER () + {seed % 2**62}) / pow(2, 64) AS {LOT}")


def _dask_lots(frame: Any, seed: int) -> Any:
    def add(part: Any, partition_info: Any = None) -> Any:
        rng = np.random.default_rng([seed, partition_info["number"] if partition_info else 0])
        return part.assign(**{LOT: rng.random(len(part))})

    return frame.map_partitions(add)


def _spark_lots(frame: Any, seed: int) -> Any:
    return frame.selectExpr("*", f"rand({seed}) AS {LOT}")


_ENGINES = {
    ("polars", "LazyFrame"): Engine(
        "polars", _polars_lots, lambda frame, size: frame.collect_batches(chunk_size=size)
    ),
    ("duckdb", "DuckDBPyRelation"): Engine(
        "duckdb", _duckdb_lots, lambda frame, size: frame.to_arrow_reader(size)
    ),
    ("dask", "DataFrame"): Engine("dask", _dask_lots),
    ("pyspark", "DataFrame"): Engine("spark", _spark_lots),
}


def as_lazy(X: Any) -> tuple[Engine, Any] | None:
    """Return the engine of ``X`` and a narwhals frame, if it is a lazy frame that we know."""
    X = X.to_native() if isinstance(X, nw.LazyFrame) else X
    for cls in type(X).__mro__:
        if engine := _ENGINES.get((cls.__module__.split(".")[0].lstrip("_"), cls.__name__)):
            return engine, nw.from_native(X)
    return None
