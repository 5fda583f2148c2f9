"""Compare the default estimator with gradient boosting on large real tables, or on text tables."""

from pathlib import Path

import pandas as pd

from benchmarks._large import (
    LARGE,
    METRICS,
    PEERS,
    TEXT,
    Skrub,
    as_read_csv,
    declared,
    evaluate,
    split,
)
from benchmarks._runner import arguments, run_all, show
from sk_wbn import WBNMLPClassifier

METHODS = {"ours": lambda seed, _: WBNMLPClassifier(random_state=seed), "skrub": Skrub, **PEERS}
# Ours is told nothing of the columns. skrub gets categories as text, and the others as categories.
FORMS = {"ours": as_read_csv, "skrub": pd.DataFrame.copy}


def main() -> None:
    """Run what is missing, and print the tables. Run nothing else on the machine meanwhile."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds tables/ and text/")
    parser.add_argument("--text", action="store_true", help="run the four tables with text")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    parser.add_argument("--methods", nargs="+", choices=METHODS)
    args = parser.parse_args()
    methods = args.methods or (list(METHODS)[:4] if args.text else ["ours", *PEERS])

    def run(table: str, method: str, seed: int) -> dict[str, float]:
        data = split(args.data_dir, table, seed, FORMS.get(method, declared))
        return evaluate(METHODS[method](seed, data[1]), data)

    jobs = [
        {"table": table, "method": method, "seed": seed}
        for seed in args.seeds
        for table in (TEXT if args.text else LARGE)
        for method in methods
    ]
    runs = run_all(args.results / "large.log", jobs, run)
    means = runs.groupby(["method", "table"], sort=False)[[*METRICS, "CPU s"]].mean()
    show("Means over the tables", means.groupby("method", sort=False).mean(), [0, 4, 4, 4, 4, 1])
    columns = {
        f"{short}: {method}": means.loc[method, metric]
        for metric, short in [("average precision", "AP"), ("balanced accuracy", "BA")]
        for method in methods[:3]
    }
    show("By table", pd.DataFrame(columns))


if __name__ == "__main__":
    main()
