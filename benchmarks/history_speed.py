"""Time `EntityHistory` beside polars' rolling expressions, and one event beside the events held."""

import os
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

os.environ["POLARS_MAX_THREADS"] = "1"  # polars reads it on import.

import numpy as np
import pandas as pd
import polars as pl

from benchmarks._runner import arguments, show
from sk_wbn import EntityHistory

WINDOWS = ["7d", "30d"]
N_SINGLE = 300


def make_events(n_rows: int) -> pl.DataFrame:
    """Return a year of payments in order of time, with ten to a card."""
    rng = np.random.default_rng(0)
    milliseconds = np.sort(rng.integers(365 * 86_400_000, size=n_rows))
    return pl.DataFrame(
        {
            "card": rng.integers(n_rows // 10, size=n_rows),
            "time": np.datetime64("2025-01-01") + milliseconds.astype("timedelta64[ms]"),
            "amount": rng.lognormal(size=n_rows),
        }
    )


def rolling(X: pl.DataFrame) -> pl.DataFrame:
    """Add each card's earlier counts and means, in the windows and over all time."""
    one, amount = pl.col("one"), pl.col("amount")
    columns = {
        "count": one.cum_sum() - 1,
        "mean": (amount.cum_sum() - amount) / (one.cum_sum() - 1),
    }
    for window in WINDOWS:
        columns[f"count {window}"] = one.rolling_sum_by("time", window, closed="left")
        columns[f"mean {window}"] = amount.rolling_mean_by("time", window, closed="left")
    return X.with_columns(one=1).with_columns(**{k: c.over("card") for k, c in columns.items()})


def rolling_by_group(X: pl.DataFrame) -> pl.DataFrame:
    """Do the windows' part of `rolling` on rows sorted by card, and leave them in that order."""
    X = X.sort("card", "time")
    for window in WINDOWS:
        groups = X.rolling("time", period=window, closed="left", group_by="card")
        found = groups.agg(count=pl.len(), mean=pl.col("amount").mean())
        X = X.hstack(found.select(pl.col("count", "mean").name.suffix(window)))
    return X


def seconds(call: Callable[..., Any], *arguments: Any) -> float:
    """Time one call."""
    start = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start


def run(n_rows: int) -> dict[str, float]:
    """Measure a whole table, and then single events that follow it."""
    X = make_events(n_rows + N_SINGLE)
    X, rows = X[:n_rows], [X[i] for i in range(n_rows, len(X))]
    history = EntityHistory("card", "time", windows=WINDOWS)
    ours = seconds(history.fit_transform, X)
    single = [(seconds(history.transform, row), seconds(history.update, row)) for row in rows]
    tracemalloc.start()
    history.fit_transform(X)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return {
        "fit_transform, s": ours,
        "÷ polars' expressions": ours / seconds(rolling, X),
        "÷ polars' sorted groups": ours / seconds(rolling_by_group, X),
        "peak bytes a row": peak / n_rows,
        "held bytes a row": held / n_rows,
        "transform one, ms": 1000 * np.mean(single, axis=0)[0],
        "update one, ms": 1000 * np.mean(single, axis=0)[1],
    }


def main() -> None:
    """Print the table."""
    parser = arguments(__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[10**5, 10**6, 10**7])
    rows = parser.parse_args().rows
    show("By events held", pd.DataFrame({f"{n:,}": run(n) for n in rows}), 2)


if __name__ == "__main__":
    main()
