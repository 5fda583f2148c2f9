"""The little that narwhals does not offer for every engine.

Engines read a column's name as syntax: a dot in DuckDB and Spark, a star or a pattern in polars.
So every query runs on columns that have been renamed by position.
"""

import re
import sys
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any, ClassVar

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import as_table, with_columns

UNIFORM = "__sk_wbn_uniform"
_SQL_TYPES = {"b": "BOOLEAN", "i": "BIGINT", "u": "UBIGINT", "f": "DOUBLE"}

Outputs = dict[str, NDArray[Any]]
Score = Callable[[Any], Outputs]
Version = tuple[int, ...]


class Engine:
    """One library's lazy ``frame``, and what we need of it."""

    package: ClassVar[str]
    scores_from: ClassVar[Version] = ()
    """The first version whose rows we can score in order."""

    adds_from: ClassVar[Version] = ()
    """The first version in which `with_outputs` works."""

    collect_options: ClassVar[dict[str, str]] = {}

    def __init__(self, frame: Any) -> None:
        self.frame = frame

    @cached_property
    def columns(self) -> list[Any]:
        """The user's names."""
        return list(self.frame.columns)

    @cached_property
    def aliases(self) -> list[str]:
        """A name for each column that no engine can misread."""
        return [f"__sk_wbn_{position}" for position in range(len(self.columns))]

    def alias(self, name: Any) -> str:
        """Return the alias of one column."""
        return self.aliases[self.columns.index(name)]

    def aliased(self) -> Any:
        """Return the native frame under its `aliases`."""
        raise NotImplementedError

    def named(self, batch: Any) -> Any:
        """Give a native frame in memory the user's names back."""
        table = as_table(batch, may_be_empty=True)
        names = zip(self.aliases, self.columns, strict=True)
        present = set(table.columns)
        return table.rename({alias: name for alias, name in names if alias in present}).to_native()

    def collect(self, query: Any) -> Any:
        """Run a narwhals query with little memory."""
        return query.collect(**self.collect_options)

    def with_uniform(self, frame: Any, seed: int) -> Any:
        """Add the column `UNIFORM` to a native frame: numbers in [0, 1) that a seed fixes."""
        raise NotImplementedError

    def batches(self, frame: Any, size: int) -> Iterable[Any]:
        """Yield a native frame in order, about so many rows at a time."""
        raise NotImplementedError

    def may_reorder(self) -> bool:
        """Tell whether the query may give its rows in another order each time that it runs."""
        return False

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        """Return the lazy frame with the columns that ``score`` gives each batch of it."""
        raise NotImplementedError

    def check_version(self, oldest: Version) -> None:
        """Refuse to score with a version before ``oldest``."""
        version = sys.modules[self.package].__version__
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < oldest:
            needed = ".".join(map(str, oldest))
            raise ImportError(
                f"Scoring a lazy frame needs {self.package} {needed} or newer, but this is "
                f"{version}. Run: pip install '{self.package}>={needed}'"
            )


class Polars(Engine):
    """A LazyFrame."""

    package = "polars"
    scores_from = (1, 34)
    adds_from = (1, 34)
    collect_options: ClassVar[dict[str, str]] = {"engine": "streaming"}

    @cached_property
    def columns(self) -> list[Any]:
        return list(self.frame.collect_schema().names())

    def aliased(self) -> Any:
        return self.frame.rename(dict(zip(self.columns, self.aliases, strict=True)))

    def with_uniform(self, frame: Any, seed: int) -> Any:
        import polars as pl

        return frame.with_row_index(UNIFORM).with_columns(pl.col(UNIFORM).hash(seed) / 2.0**64)

    def batches(self, frame: Any, size: int) -> Iterable[Any]:
        return frame.collect_batches(chunk_size=size)

    def may_reorder(self) -> bool:
        unordered = r"(?<!ASOF) JOIN:$|\[maintain_order: false|\.unique\(\)"
        return _comes_first(unordered, r"^ *SORT BY", self.frame.explain(optimized=False))

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        import polars as pl

        no_rows = pl.DataFrame(schema=self.frame.collect_schema())
        return self.frame.map_batches(
            partial(with_columns, make=score),
            schema=with_columns(no_rows, lambda _: empty).schema,
            predicate_pushdown=False,
            projection_pushdown=False,
            streamable=True,
        )


class DuckDB(Engine):
    """A relation."""

    package = "duckdb"
    scores_from = (1, 5)
    adds_from = (2, 0)  # Version 1 reads the result of ``map`` after freeing it.

    def aliased(self) -> Any:
        return self.frame.project(", ".join(f"#{i} AS {a}" for i, a in enumerate(self.aliases, 1)))

    def with_uniform(self, frame: Any, seed: int) -> Any:
        uniform = f"hash(row_number() OVER () + {seed % 2**62}) / pow(2, 64)"
        return frame.project(f"*, {uniform} AS {UNIFORM}")

    def batches(self, frame: Any, size: int) -> Iterable[Any]:
        return frame.to_arrow_reader(size)

    def may_reorder(self) -> bool:
        # Version 1 writes HASH_JOIN and version 2 Hash Join. A MARK join is only a long IN list.
        unordered = (
            r"(_JOIN| Join ─)(?![^:]*: MARK)|_GROUP_BY| Group By ─| WINDOW  |─ Window ─"
            r"|CROSS_PRODUCT|Cross Product ─"
        )
        return _comes_first(unordered, "ORDER_BY|TOP_N|Order By ─|Top N ─", self.frame.explain())

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        """Pass each row through ``map`` as one string, as its pandas frames would change types."""
        import duckdb
        import pandas as pd

        fields = ", ".join(self.aliases)
        packed = self.aliased().project(f"struct_pack({fields}) AS packed")
        unpack = f"unnest(CAST(packed AS {packed.types[0]}))"
        parser = duckdb.connect()

        def add(rows: Any) -> Any:
            with parser.cursor() as cursor:
                batch = cursor.from_df(rows).project(unpack).to_arrow_table()
            outputs = score(self.named(batch)).values()
            return pd.concat([rows, pd.DataFrame(dict(zip(types, outputs, strict=True)))], axis=1)

        types = _sql_types(empty)
        schema = {name: parser.dtype(kind) for name, kind in {"packed": "STRING", **types}.items()}
        scored = packed.project("CAST(packed AS VARCHAR) AS packed").map(add, schema=schema)
        names = ('"' + name.replace('"', '""') + '"' for name in [*self.columns, *empty])
        named = ", ".join(f"#{i} AS {name}" for i, name in enumerate(names, 1))
        return scored.project(", ".join([unpack, *types])).project(named)


class Dask(Engine):
    """A DataFrame."""

    package = "dask"
    scores_from = (2025, 5)
    adds_from = (2025, 5)

    def aliased(self) -> Any:
        return self.frame.rename(columns=dict(zip(self.columns, self.aliases, strict=True)))

    def with_uniform(self, frame: Any, seed: int) -> Any:
        def add(part: Any, partition_info: Any = None) -> Any:
            rng = np.random.default_rng([seed, partition_info["number"] if partition_info else 0])
            return part.assign(**{UNIFORM: rng.random(len(part))})

        return frame.map_partitions(add)

    def may_reorder(self) -> bool:
        """Known divisions mean a sorted index, by which the answer can be matched to the rows."""
        steps = () if self.frame.known_divisions else map(str, self.frame.__dask_graph__())
        return any("shuffle" in step or "hash-join" in step for step in steps)

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        return self.mapped(self.frame, partial(with_columns, make=score))

    @staticmethod
    def mapped(frame: Any, function: Callable[[Any], Any]) -> Any:
        """Apply ``function`` to each partition, with only one copy of its model in the graph."""
        from dask.dataframe.dispatch import make_meta
        from dask.delayed import delayed

        once = delayed(function, traverse=False)
        return frame.map_partitions(_call, once, meta=function(make_meta(frame)))


class Spark(Engine):
    """A DataFrame."""

    package = "pyspark"

    def aliased(self) -> Any:
        return self.frame.toDF(*self.aliases)

    def with_uniform(self, frame: Any, seed: int) -> Any:
        return frame.selectExpr("*", f"rand({seed}) AS {UNIFORM}")

    def batches(self, frame: Any, size: int) -> Iterable[Any]:
        raise TypeError(
            "X is a Spark frame, whose scores could not be matched to its rows. Call "
            "with_predictions(X), which scores it on its executors."
        )

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        """Use Arrow batches, as ``mapInPandas`` would shift each time by the session's zone."""
        import pyarrow as pa

        # The executors must not be sent ``self``, which holds the session.
        columns = self.columns
        types = _sql_types(empty)
        frame = self.aliased()

        def add(batches: Iterable[Any]) -> Iterable[Any]:
            for batch in batches:
                outputs = score(pa.table(batch.columns, columns)).values()
                yield pa.record_batch([*batch.columns, *outputs], [*batch.schema.names, *types])

        added = (f"CAST(NULL AS {kind}) AS {name}" for name, kind in types.items())
        return frame.mapInArrow(add, frame.selectExpr("*", *added).schema).toDF(*columns, *empty)


_ENGINES = {
    ("polars", "LazyFrame"): Polars,
    ("duckdb", "DuckDBPyRelation"): DuckDB,
    ("dask", "DataFrame"): Dask,
    ("pyspark", "DataFrame"): Spark,
}


def engine_of(X: Any) -> Engine | None:
    """Return ``X`` in its engine, if it is a lazy frame that we know."""
    X = X.to_native() if isinstance(X, nw.LazyFrame) else X
    for cls in type(X).__mro__:
        if engine := _ENGINES.get((cls.__module__.split(".")[0].lstrip("_"), cls.__name__)):
            return engine(X)
    return None


def _comes_first(step: str, sort: str, plan: str) -> bool:
    """Tell whether a plan, which lists its last step first, has such a step after any sort."""
    found = re.search(f"(?P<sort>{sort})|{step}", plan, re.MULTILINE)
    return found is not None and found["sort"] is None


def _sql_types(outputs: Outputs) -> dict[str, str]:
    """Give each output an alias and a type, which DuckDB and Spark spell alike."""
    kinds = (_SQL_TYPES.get(values.dtype.kind, "STRING") for values in outputs.values())
    return {f"__sk_wbn_output_{position}": kind for position, kind in enumerate(kinds)}


def _call(partition: Any, function: Callable[[Any], Any]) -> Any:
    return function(partition)
