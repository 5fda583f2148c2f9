"""Take one step out of the defaults at a time, as the rarest class shrinks."""

from typing import Any

import numpy as np
import pandas as pd

from benchmarks._protocol import N_FOLDS, evaluate, prepared, split
from benchmarks._runner import arguments, run_all, show
from benchmarks._tables import MAIN
from sk_wbn import WBNMLPClassifier

_UNAIDED = {"oversample": False, "correct_intercept": False}
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "BN in place of WBN": {"normalization": "batch"},
    "no normalization": {"normalization": None},
    "one network": {"n_estimators": 1},
    "20 epochs, nothing held out": {"early_stopping": False, "max_epochs": 20},
    "standard scaling": {"preprocess": False},
    "no input scale": {"learn_input_scale": False},
    "no weight decay": {"weight_decay": 0},
    "no oversampling": {"oversample": False},
    "no intercept correction": {"correct_intercept": False},
    "neither of those two": _UNAIDED,
    "neither, and BN": _UNAIDED | {"normalization": "batch"},
}
RARE_ROWS = ["all", 5]


def run(table: str, fold: int, rare_rows: Any, variant: str) -> dict[str, float]:
    """Score one variant, with at most ``rare_rows`` training rows of the rarest class."""
    X, y, X_test, y_test = split(table, fold)
    if rare_rows != "all":
        rare = np.random.default_rng(fold).permutation(np.flatnonzero(y == np.bincount(y).argmin()))
        kept = np.setdiff1d(np.arange(len(y)), rare[rare_rows:])
        X, y = X.iloc[kept], y[kept]
    model = WBNMLPClassifier(random_state=fold, **VARIANTS[variant])
    return evaluate(model if model.preprocess else prepared(model), (X, y, X_test, y_test))


def changes(runs: pd.DataFrame, metric: str) -> pd.DataFrame:
    """Give the defaults' mean score, and each variant's change from it with its standard error."""
    columns = {}
    for rare_rows, group in runs.groupby("rare_rows", sort=False):
        score = group.pivot_table(metric, "table", "variant", sort=False)
        change = score.sub(score["defaults"], axis=0)
        column = change.apply(lambda values: f"{values.mean():+.3f} ± {values.sem():.3f}")
        column["defaults"] = f"{score['defaults'].mean():.3f}"
        columns[f"{rare_rows} rare rows"] = column
    return pd.DataFrame(columns)


def main() -> None:
    """Run what is missing, and print the tables."""
    args = arguments(__doc__).parse_args()
    jobs = [
        {"table": table, "fold": fold, "rare_rows": rare_rows, "variant": variant}
        for table in MAIN
        for fold in range(N_FOLDS)
        for rare_rows in RARE_ROWS
        for variant in VARIANTS
    ]
    runs = run_all(args.results / "ablation.log", jobs, run)
    for metric in ("balanced accuracy", "average precision"):
        show(f"Change in {metric}", changes(runs, metric))


if __name__ == "__main__":
    main()
