"""Time default fits beside CatBoost's on one core and on two, and beside a busy process."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.datasets import make_classification
from threadpoolctl import threadpool_limits

from benchmarks._large import LARGE, PEERS, CatBoost, as_read_csv, declared, evaluate, split
from benchmarks._runner import arguments, run_all, show
from sk_wbn import WBNMLPClassifier

SEED = 10
MODELS: dict[str, Callable[..., Any]] = {
    "ours": lambda *_: WBNMLPClassifier(random_state=SEED),
    "CatBoost": partial(CatBoost, SEED),
    "LightGBM": lambda y, _: PEERS["LightGBM, balanced"](SEED, y),
}


def time_fits(data_dir: Path, results: Path) -> None:
    """Fit and predict each large table, with the methods in turn."""

    def run(table: str, method: str, threads: int) -> dict[str, float]:
        data = split(data_dir, table, SEED, as_read_csv if method == "ours" else declared)
        with threadpool_limits(threads):
            return evaluate(MODELS[method](data[1], threads), data)

    run(LARGE[-1], "ours", 1)  # Warm up.
    contenders = [(m, n) for n in (1, 2) for m in MODELS if (m, n) != ("LightGBM", 2)]
    jobs = [{"table": t, "method": m, "threads": n} for t in LARGE for m, n in contenders]
    runs = run_all(results / "cores.log", jobs, run).set_index(["threads", "table", "method"])
    cpu, wall = runs.loc[1, "CPU s"].unstack(), runs.loc[2, "wall s"].unstack()
    show("Seconds", cpu.add_prefix("CPU, one core: ").join(wall.add_prefix("wall, two: ")), 1)
    ratios = {
        "CPU time ÷ CatBoost's": cpu["ours"].sum() / cpu["CatBoost"].sum(),
        "CPU time ÷ LightGBM's": cpu["ours"].sum() / cpu["LightGBM"].sum(),
        "wall time on two cores ÷ CatBoost's": wall["ours"].sum() / wall["CatBoost"].sum(),
        "the same, for the median table": (wall["ours"] / wall["CatBoost"]).median(),
        "the same, for the worst table": (wall["ours"] / wall["CatBoost"]).max(),
        "our wall time on two cores ÷ on one": wall["ours"].sum() / cpu["ours"].sum(),
    }
    show("Ratios", pd.Series(ratios).to_frame("ratio"))


@contextmanager
def busy_process() -> Iterator[None]:
    """Keep one core busy."""
    process = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def time_beside_a_busy_process() -> None:
    """Time a large fit, a large prediction and the demo, three times each."""
    X, y = make_classification(200_000, 200, n_informative=20, weights=[0.95], random_state=0)
    model = WBNMLPClassifier(random_state=0).fit(X[:1000], y[:1000])

    def demo(threads: int | None) -> None:
        limit = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"] if threads else [], "1")
        command = [sys.executable, "-m", "sk_wbn"]
        subprocess.run(command, env=os.environ | limit, capture_output=True, check=True)

    work: dict[str, Callable[[int | None], Any]] = {
        "fit, 50,000 × 200": lambda _: model.fit(X[:50_000], y[:50_000]),
        "prediction, 200,000 × 200": lambda _: model.predict_proba(X),
        "the demo": demo,
    }
    settings = {"idle": (False, None), "busy, one thread": (True, 1), "busy": (True, None)}
    runs = []
    for name, _, (setting, (busy, threads)) in product(work, range(3), settings.items()):
        with busy_process() if busy else nullcontext(), threadpool_limits(threads):
            start = time.perf_counter()
            work[name](threads)
            runs.append({"work": name, "setting": setting, "seconds": time.perf_counter() - start})
    table = pd.DataFrame(runs).pivot_table("seconds", "work", "setting", "median")
    show("Seconds", table.assign(ratio=table["busy"] / table["busy, one thread"]), 2)


def main() -> None:
    """Print the tables. Run it on two cores, and nothing else on the machine meanwhile."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, help="holds tables/NAME.parquet, for the fits")
    parser.add_argument("--parts", nargs="+", choices=["fits", "busy"], default=["fits", "busy"])
    args = parser.parse_args()
    if "fits" in args.parts:
        if args.data_dir is None:
            parser.error("the fits need --data-dir")
        time_fits(args.data_dir, args.results)
    if "busy" in args.parts:
        time_beside_a_busy_process()


if __name__ == "__main__":
    main()
