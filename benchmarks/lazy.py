"""Fit on lazy frames: the cost on 100 million rows of Parquet, and what a sample loses."""

import time
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import polars as pl
import psutil
from sklearn.metrics import average_precision_score, log_loss
from sklearn.model_selection import train_test_split

from benchmarks._protocol import timed_fit
from benchmarks._runner import arguments, run_all, show
from sk_wbn import WBNMLPClassifier, load

N_LEVELS, ROWS_PER_FILE = 100_000, 1_000_000
LONG = (
    "tables/creditcard_fraud", "time/australia_heavy_rain", "time/flights_cancelled",
    "time/hard_drive_failure",
)  # fmt: skip


def payments(number: int) -> pl.DataFrame:
    """Make a million rows, with eight numbers and a merchant that matters. About 1% are fraud."""
    effect = np.random.default_rng(0).standard_normal(N_LEVELS)
    rng = np.random.default_rng([1, number])
    x = rng.standard_normal((8, ROWS_PER_FILE), dtype=np.float32)
    merchant = rng.integers(N_LEVELS, size=ROWS_PER_FILE)
    odds = x[0] * x[1] + x[2] + 1.5 * effect[merchant] - 6.5
    columns = {f"x{i}": values for i, values in enumerate(x)}
    frame = pl.DataFrame(
        {**columns, "merchant": merchant, "fraud": rng.logistic(size=len(odds)) < odds}
    )
    return frame.with_columns(merchant="m" + pl.col("merchant").cast(pl.String))


def fit_on_files(engine: str, files: list[str], counted: bool) -> float:
    """Fit with the defaults. Leave the model beside the files, and return the seconds."""
    with ExitStack() as stack:
        frame: Any = pl.scan_parquet(files)
        if engine == "dask":
            import dask.dataframe as dd
            from distributed import Client, LocalCluster

            options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
            cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
            stack.enter_context(Client(stack.enter_context(cluster)))
            frame = dd.read_parquet(files)
        if not counted:
            stack.enter_context(patch("sk_wbn._model._prepare.count_undrawn", return_value=None))
        model, start = WBNMLPClassifier(random_state=0), time.perf_counter()
        model.fit(frame, "fraud")
        seconds = time.perf_counter() - start
    model.save(Path(files[0]).with_name("model.wbn"), predict_only=True)
    return seconds


def measure(engine: str, millions: int, counted: bool, folder: Path) -> dict[str, float]:
    """Fit in a fresh process, and sum the resident memory of it and its workers."""
    folder.mkdir(parents=True, exist_ok=True)
    files = [folder / f"{number:03}.parquet" for number in range(millions)]
    for number, file in enumerate(files):
        if not file.exists():
            payments(number).write_parquet(file.with_suffix(".part"))
            file.with_suffix(".part").rename(file)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        job, peak = pool.submit(fit_on_files, engine, list(map(str, files)), counted), 0
        while not wait([job], timeout=0.1).done:
            children = psutil.Process().children(recursive=True)
            usage = [child.as_dict(["memory_info"])["memory_info"] for child in children]
            peak = max(peak, sum(used.rss for used in usage if used))
    test = payments(10**6)
    scores = load(folder / "model.wbn").decision_function(test.lazy())
    precision = average_precision_score(test["fraud"], scores)
    return {"seconds": job.result(), "peak GiB": peak / 2**30, "average precision": precision}


def score_on_a_share(table: str, seed: int, share: float, data_dir: Path) -> dict[str, float]:
    """Fit on 60% of a long table, of which this ``share`` is drawn, and test on the rest."""
    frame = pd.read_parquet(data_dir / f"{table}.parquet")
    frame["target"] = frame["target"] == frame["target"].value_counts().idxmin()
    shuffled = {"stratify": frame["target"], "random_state": seed}
    options = {"shuffle": False} if table.startswith("time") else shuffled
    train, test = map(pl.from_pandas, train_test_split(frame, train_size=0.6, **options))
    model = WBNMLPClassifier(prior="observed", max_rows=int(share * len(train)), random_state=seed)
    seconds = timed_fit(model, train.lazy(), "target")
    risk = model.predict_proba(test.lazy())[:, 1]
    return {
        "average precision": average_precision_score(test["target"], risk),
        "log loss": log_loss(test["target"], risk),
        "seconds": seconds,
    }


def main() -> None:
    """Run what is missing, and print the tables. Run nothing else on the machine meanwhile."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, help="holds tables/ and time/; runs the samples")
    parser.add_argument("--scratch", type=Path, help="gets 4 GiB of Parquet; runs the large fits")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    args = parser.parse_args()
    if not (args.data_dir or args.scratch):
        parser.error("give --data-dir, --scratch or both")
    if args.scratch:
        cases = [("polars", True), ("dask", True), ("polars", False)]
        jobs: list[dict[str, Any]] = [
            {"engine": e, "millions": n, "counted": c} for e, c in cases for n in (10, 100)
        ]
        runs = run_all(args.results / "lazy.log", jobs, partial(measure, folder=args.scratch))
        show("Fits on Parquet", runs.set_index("engine"))
    if args.data_dir:
        jobs = [
            {"table": t, "seed": s, "share": f} for s in args.seeds for t in LONG for f in (1, 0.2)
        ]
        run = partial(score_on_a_share, data_dir=args.data_dir)
        runs = run_all(args.results / "lazy.log", jobs, run).drop(columns="seed")
        show("All rows, and a fifth", runs.groupby(["table", "share"]).mean().reset_index(1), 5)


if __name__ == "__main__":
    main()
