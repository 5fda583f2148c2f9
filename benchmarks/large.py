"""Compare the default estimator with gradient boosting on sixteen large real tables."""

from pathlib import Path

import pandas as pd

from benchmarks._large import LARGE, METRICS, PEERS, evaluate, split
from benchmarks._runner import arguments, run_all, show
from sk_wbn import WBNMLPClassifier

METHODS = {"ours": lambda seed, _: WBNMLPClassifier(random_state=seed)} | PEERS


def main() -> None:
    """Run what is missing, and print the tables. Run nothing else on the machine meanwhile."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds tables/NAME.parquet")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()

    def run(table: str, method: str, seed: int) -> dict[str, float]:
        data = split(args.data_dir, table, seed)
        return evaluate(METHODS[method](seed, data[1]), data)

    jobs = [
        {"table": table, "method": method, "seed": seed}
        for seed in args.seeds
        for table in LARGE
        for method in args.methods
    ]
    runs = run_all(args.results / "large.log", jobs, run)
    means = runs.groupby(["method", "table"], sort=False)[[*METRICS, "CPU s"]].mean()
    show("Means over the tables", means.groupby("method", sort=False).mean(), [0, 4, 4, 4, 4, 1])
    shown = [method for method in args.methods if method in list(METHODS)[:3]]
    columns = {
        f"{short}: {method}": means.loc[method, metric]
        for metric, short in [("average precision", "AP"), ("balanced accuracy", "BA")]
        for method in shown
    }
    show("By table", pd.DataFrame(columns))


if __name__ == "__main__":
    main()
