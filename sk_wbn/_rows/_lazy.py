"""Tables that are not in memory: draw the rows to fit on, and score them a batch at a time.

Engines read a column's name as syntax: a dot in DuckDB and Spark, a star or a pattern in polars.
So every query runs on columns that have been renamed by position.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from sk_wbn._rows._arguments import FitArguments
from sk_wbn._rows._labels import MAX_CLASSES
from sk_wbn._table import as_table, check_new_names, pick_columns, positions_of, with_columns
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn

UNIFORM = "__sk_wbn_uniform"
_SQL_TYPES = {"b": "BOOLEAN", "i": "BIGINT", "u": "UBIGINT", "f": "DOUBLE", "M": "TIMESTAMP"}

Outputs = dict[str, NDArray[Any]]
Score = Callable[[Any], Outputs]

CLASS = "__sk_wbn_class"
WEIGHT = "__sk_wbn_weight"

_AUTO_CELLS = 50_000_000  # Budget: the cells that max_rows="auto" draws.
_AUTO_ROWS = (50_000, 1_000_000)  # Budget: the fewest and the most rows for that.
_CELLS_OF_VECTOR = 500  # Budget: a schema need not tell a vector's length, so this stands in.
_SURPLUS = 6  # Tuned: the engine draws this many standard deviations more than is wanted.
_MOST_RATES = 16  # Budget: each rate adds a level to the query, which engines walk by recursion.


class Engine:
    """One library's lazy ``frame``, and what we need of it."""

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

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        """Return the lazy frame with the columns that ``score`` gives each batch of it."""
        raise NotImplementedError


class Polars(Engine):
    """A LazyFrame."""

    collect_options: ClassVar[dict[str, str]] = {"engine": "streaming"}

    @cached_property
    def columns(self) -> list[Any]:
        return list(self.frame.collect_schema().names())

    def aliased(self) -> Any:
        return self.frame.rename(dict(zip(self.columns, self.aliases, strict=True)))

    def with_uniform(self, frame: Any, seed: int) -> Any:
        import polars as pl

        return frame.with_row_index(UNIFORM).with_columns(pl.col(UNIFORM).hash(seed) / 2.0**64)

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

    def aliased(self) -> Any:
        return self.frame.project(", ".join(f"#{i} AS {a}" for i, a in enumerate(self.aliases, 1)))

    def with_uniform(self, frame: Any, seed: int) -> Any:
        uniform = f"hash(row_number() OVER () + {seed % 2**62}) / pow(2, 64)"
        return frame.project(f"*, {uniform} AS {UNIFORM}")

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        """Pass each row through ``map`` as one string, as its pandas frames would change types."""
        import duckdb
        import pandas as pd

        if duckdb.__version__.startswith(("0.", "1.")):  # They read a result after freeing it.
            raise ImportError("with_predictions needs duckdb 2.0. Run: pip install 'duckdb>=2.0'")
        folded = [name.lower() for name in [*self.columns, *empty]]
        if twins := [n for n in [*self.columns, *empty] if folded.count(n.lower()) > 1]:
            raise ValueError(f"DuckDB ignores case, and cannot tell {twins} apart. Rename them.")
        kinds = zip(self.columns, map(str, self.frame.types), strict=True)
        if lost := [name for name, kind in kinds if re.search(r"\b(VARIANT|UNION)\b", kind)]:
            raise TypeError(f"{lost} hold variants or unions. Cast them, or join them on later.")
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

    def aliased(self) -> Any:
        return self.frame.rename(columns=dict(zip(self.columns, self.aliases, strict=True)))

    def with_uniform(self, frame: Any, seed: int) -> Any:
        def add(part: Any, partition_info: Any = None) -> Any:
            rng = np.random.default_rng([seed, partition_info["number"] if partition_info else 0])
            return part.assign(**{UNIFORM: rng.random(len(part))})

        return frame.map_partitions(add)

    def with_outputs(self, score: Score, empty: Outputs) -> Any:
        from dask.dataframe.dispatch import make_meta
        from dask.delayed import delayed

        add = partial(with_columns, make=score)
        once = delayed(add, traverse=False)  # So that the graph holds only one copy of the model.
        return self.frame.map_partitions(_call, once, meta=add(make_meta(self.frame)))


class Spark(Engine):
    """A DataFrame."""

    def aliased(self) -> Any:
        return self.frame.toDF(*self.aliases)

    def with_uniform(self, frame: Any, seed: int) -> Any:
        return frame.selectExpr("*", f"rand({seed}) AS {UNIFORM}")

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


def _sql_types(outputs: Outputs) -> dict[str, str]:
    """Give each output an alias and a type, which DuckDB and Spark spell alike."""
    kinds = (_SQL_TYPES.get(values.dtype.kind, "STRING") for values in outputs.values())
    return {f"__sk_wbn_output_{position}": kind for position, kind in enumerate(kinds)}


def _call(partition: Any, function: Callable[[Any], Any]) -> Any:
    return function(partition)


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
        class_rows=n_rows,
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


def batches_of(X: Any) -> Iterable[Any]:
    """Return the batches of a reader, or else ``X`` as the only one."""
    if engine_of(X):
        raise TypeError(
            "X is a lazy frame, whose rows may come in another order each time, so bare scores "
            "could not be matched to them. Call with_predictions(X), which keeps each on its row."
        )
    return _checked(X) if isinstance(X, Iterator) else [X]


def with_outputs(X: Any, names: list[str] | None, score: Score, empty: Outputs) -> Any:
    """Add to ``X`` the columns that ``score`` makes of its ``names``, like the ``empty`` ones."""
    if isinstance(X, Iterator):
        return map(partial(with_outputs, names=names, score=score, empty=empty), _checked(X))

    def score_picked(rows: Any) -> Outputs:
        return score(pick_columns(rows, names))

    if (engine := engine_of(X)) is None:
        return with_columns(X, score_picked)
    check_new_names(engine.columns, empty)
    if not isinstance(engine, Dask):  # Which may have some in its index, and checks at once.
        positions_of(names or [], engine.columns)
    return engine.with_outputs(score_picked, empty)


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
