"""The part of `speed` that measures time and memory on large synthetic inputs."""

import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import psutil
from scipy import sparse
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score

from benchmarks._data import Data
from benchmarks._runner import Part, Row, grid, seconds
from sk_wbn import EntityHistory, HistoryJoiner, WBNMLPClassifier, evaluate

_N_MERCHANTS = 100_000
_WINDOWS = ["7d", "30d"]


def _dense(n_rows: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Make 50 float32 columns, of which five matter."""
    X = rng.standard_normal((n_rows, 50), dtype=np.float32)
    risk = X[:, 0] * X[:, 1] + np.abs(X[:, 2]) + np.sin(2 * X[:, 3]) + X[:, 4]
    return X, risk + rng.standard_normal(n_rows)


def _wide_sparse(n_rows: int, rng: np.random.Generator) -> tuple[Any, np.ndarray]:
    """Make 50,000 columns with 50 values a row, of which 500 columns matter."""
    rows = np.repeat(np.arange(n_rows, dtype=np.int32), 50)
    columns = rng.integers(50_000, size=len(rows), dtype=np.int32)
    X = sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)))
    return X, X[:, :500].sum(axis=1) + 0.3 * rng.standard_normal(n_rows)


_BOOSTING = HistGradientBoostingClassifier(class_weight="balanced", random_state=0)
# By name, what makes the table, its training rows, and the peer.
_ARRAYS: dict[str, tuple[Callable[..., Any], int, Any]] = {
    "1,000,000 × 50": (_dense, 10**6, _BOOSTING),
    "10,000,000 × 50": (_dense, 10**7, _BOOSTING),
    "sparse, 100,000 × 50,000": (_wide_sparse, 10**5, LogisticRegression(class_weight="balanced")),
}


def fit_an_array(data: Data, array: str) -> Row:
    """Time and score our fit and a peer's, with a class of 2%."""
    make, n_rows, peer = _ARRAYS[array]
    n = data.rows(n_rows)
    X, risk = make(n + data.rows(50_000), np.random.default_rng(0))
    y = risk > np.quantile(risk, 0.98)
    found = {}
    for name, model in {"ours": WBNMLPClassifier(random_state=0), "peer": peer}.items():
        found[f"{name}, seconds"] = seconds(partial(model.fit, X[:n], y[:n]))
        scores = model.decision_function(X[n:])
        found[f"{name}, average precision"] = average_precision_score(y[n:], scores)
    return found


def evaluate_a_model(data: Data, rows: int) -> Row:
    """Time a report on 25 numbers and 5 categories, in one level of which the model is blind."""
    rng = np.random.default_rng(0)
    n = data.rows(20_000)
    numbers, risk = _dense(n + data.rows(rows), rng)
    levels = {f"level {i}": rng.choice(list("abcdefgh"), len(risk)) for i in range(5)}
    X = pd.DataFrame(numbers[:, :25]).add_prefix("x").assign(**levels)
    risk = np.where(X["level 0"] == "a", rng.permutation(risk), risk)
    y = risk > np.quantile(risk, 0.98)
    model = WBNMLPClassifier(random_state=0).fit(X[:n], y[:n])
    found = {
        "predict_proba": seconds(partial(model.predict_proba, X[n:])),
        "evaluate": seconds(partial(evaluate, model, X[n:], y[n:])),
    }
    tracemalloc.start()
    evaluate(model, X[n:], y[n:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found | {"bytes at the peak": peak / (len(y) - n)}


def _payments(n_rows: int, seed: int) -> pl.DataFrame:
    """Make eight numbers and a merchant that matters. About 1% are fraud."""
    effect = np.random.default_rng(0).standard_normal(_N_MERCHANTS)
    rng = np.random.default_rng([1, seed])
    x = rng.standard_normal((8, n_rows), dtype=np.float32)
    merchant = rng.integers(_N_MERCHANTS, size=n_rows)
    log_odds = x[0] * x[1] + x[2] + 1.5 * effect[merchant] - 6.5
    return pl.DataFrame(x, orient="col").with_columns(
        merchant="m" + pl.Series(merchant).cast(pl.String),
        fraud=rng.logistic(size=n_rows) < log_odds,
    )


@contextmanager
def _scanned(engine: str, files: list[Path]) -> Iterator[Any]:
    if engine == "polars":
        yield pl.scan_parquet(files)
        return
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        yield dd.read_parquet(files)


def _fit_on_files(engine: str, files: list[Path]) -> float:
    with _scanned(engine, files) as frame:
        return seconds(partial(WBNMLPClassifier(random_state=0).fit, frame, "fraud"))


def _average_by_merchant(engine: str, files: list[Path]) -> float:
    """Time a query that reads every cell once."""
    with _scanned(engine, files) as frame:
        if engine == "polars":
            return seconds(partial(frame.group_by("merchant").mean().collect, engine="streaming"))
        return seconds(frame.groupby("merchant").mean().compute)


def fit_a_lazy_frame(data: Data, engine: str, millions: int) -> Row:
    """Fit in a fresh process, and sum the resident memory of it and its workers."""
    files = [data.scratch / f"payments-{number}.parquet" for number in range(millions)]
    for number, file in enumerate(files):
        if not file.exists():
            _payments(data.rows(10**6), number).write_parquet(file.with_suffix(".part"))
            file.with_suffix(".part").rename(file)
    others = set(psutil.Process().children(recursive=True))
    peak = 0
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        fit = pool.submit(_fit_on_files, engine, files)
        while not wait([fit], timeout=0.1).done:
            ours = set(psutil.Process().children(recursive=True)) - others
            usage = [process.as_dict(["memory_info"])["memory_info"] for process in ours]
            peak = max(peak, sum(used.rss for used in usage if used))
        query = pool.submit(_average_by_merchant, engine, files)
    return {"fit, seconds": fit.result(), "query, seconds": query.result(), "GiB": peak / 2**30}


def _rolling(X: pl.DataFrame) -> pl.DataFrame:
    """Add each card's earlier counts and means, in the windows and over all time."""
    one = pl.col("one")
    amount = pl.col("amount")
    count = one.cum_sum() - 1
    columns = {"count": count, "mean": (amount.cum_sum() - amount) / count}
    for window in _WINDOWS:
        columns[f"count {window}"] = one.rolling_sum_by("time", window, closed="left")
        columns[f"mean {window}"] = amount.rolling_mean_by("time", window, closed="left")
    return X.with_columns(one=1).with_columns(**{k: c.over("card") for k, c in columns.items()})


def keep_a_history(data: Data, events: int) -> Row:
    """Time a year of payments with ten to a card, and then single events that follow it."""
    n = data.rows(events)
    size = n + data.repeats(300)
    rng = np.random.default_rng(0)
    elapsed = np.sort(rng.integers(365 * 86_400_000, size=size)).astype("timedelta64[ms]")
    X = pl.DataFrame(
        {
            "card": rng.integers(n // 10, size=size),
            "time": np.datetime64("2025-01-01") + elapsed,
            "amount": rng.lognormal(size=size),
        }
    )
    history = EntityHistory("card", "time", windows=_WINDOWS)
    found = {
        "ours": seconds(partial(history.fit_transform, X[:n])),
        "polars": seconds(partial(_rolling, X[:n])),
    }
    single = [
        {step: seconds(partial(getattr(history, step), X[i])) for step in ("transform", "update")}
        for i in range(n, size)
    ]
    tracemalloc.start()
    history.fit_transform(X[:n])
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    memory = {"bytes held": held / n, "bytes at the peak": peak / n}
    return found | pd.DataFrame(single).mean().to_dict() | memory


def _log_and_rows(n_rows: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Make a year of purchases, and a tenth as many rows, five for each customer."""
    rng = np.random.default_rng(0)

    def table(size: int) -> pl.DataFrame:
        elapsed = rng.integers(365 * 86_400_000, size=size).astype("timedelta64[ms]")
        customer = rng.integers(n_rows // 5, size=size)
        return pl.DataFrame({"customer": customer, "time": np.datetime64("2025-01-01") + elapsed})

    log = table(10 * n_rows)
    channel = pl.Series(["shop", "web", "phone"]).gather(rng.integers(3, size=len(log)))
    return log.with_columns(amount=rng.lognormal(size=len(log)), channel=channel), table(n_rows)


def _join_in_polars(log: pl.DataFrame, X: pl.DataFrame) -> pl.DataFrame:
    """Make the joiner's columns from running totals, with an as-of join for each window's start."""
    amount = pl.col("amount")
    totals = {"count": amount.cum_count(), "sum": amount.cum_sum(), "first": pl.first("time")}
    totals |= {name: (pl.col("channel") == name).cum_sum() for name in ("shop", "web", "phone")}
    running = log.sort("time").with_columns(
        last="time", **{name: total.over("customer") for name, total in totals.items()}
    )
    options: dict[str, Any] = {
        "on": "time", "by": "customer", "allow_exact_matches": False, "check_sortedness": False
    }  # fmt: skip
    rows = X.with_row_index().sort("time")
    found = rows.join_asof(running.drop("channel"), **options)
    found = found.with_columns(
        first=pl.col("time") - pl.col("first"),
        last=pl.col("time") - pl.col("last"),
        mean=pl.col("sum") / pl.col("count"),
    )
    for window in _WINDOWS:
        starts = rows.with_columns(pl.col("time").dt.offset_by(f"-{window}"))
        before = starts.join_asof(running.select("customer", "time", "count", "sum"), **options)
        count, total = (found[name] - before[name].fill_null(0) for name in ("count", "sum"))
        named = {"count": count, "sum": total, "mean": total / count}
        found = found.with_columns(**{f"{name} {window}": one for name, one in named.items()})
    return found.sort("index")


def _time_a_join(method: str, n_rows: int) -> Row:
    log, X = _log_and_rows(n_rows)
    process = psutil.Process()
    start = peak = process.memory_info().rss
    joiner = HistoryJoiner(log, "customer", "time", windows=_WINDOWS)
    join = (
        partial(joiner.fit_transform, X) if method == "ours" else partial(_join_in_polars, log, X)
    )
    with ThreadPoolExecutor(1) as pool:
        took = pool.submit(seconds, join)
        while not wait([took], timeout=0.02).done:
            peak = max(peak, process.memory_info().rss)
    return {"seconds": took.result(), "GiB": (peak - start) / 2**30}


def join_a_log(data: Data, method: str) -> Row:
    """Join a million rows to ten million entries, in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_time_a_join, method, data.rows(10**6)).result()


PARTS = [
    Part("arrays", fit_an_array, grid(array=_ARRAYS), timed=True),
    Part("evaluation", evaluate_a_model, grid(rows=[10**6, 3 * 10**6]), timed=True),
    Part("lazy", fit_a_lazy_frame, grid(engine=["polars", "Dask"], millions=[10, 100]), timed=True),
    Part("history", keep_a_history, grid(events=[10**5, 10**7]), timed=True),
    Part("joiner", join_a_log, grid(method=["ours", "polars"]), timed=True),
]
