"""Measure what monotonic_cst costs, beside the free model and constrained gradient boosting."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks._large import as_read_csv, declared, split
from benchmarks._protocol import timed_fit
from benchmarks._runner import arguments, run_all, show
from sk_wbn import WBNMLPClassifier

# The tables of credit and insurance, and the one from astronomy.
TABLES = ("belgian_motor_claim", "credit_card_default", "give_me_credit", "htru2", "kick")
METHODS = ("free", "constrained", "constrained boosting")


def strongest(X: pd.DataFrame, y: Any) -> list[int]:
    """Give the four numbers whose own AUC is furthest from a half the sign that it shows."""
    numbers = X.select_dtypes("number")
    lead = numbers.fillna(numbers.median()).apply(lambda x: roc_auc_score(y, x) - 0.5)
    chosen = lead.abs().nlargest(4).index
    return [(1 if lead[name] > 0 else -1) if name in chosen else 0 for name in X]


def score(table: str, method: str, seed: int, data_dir: Path) -> dict[str, float]:
    """Fit one method, with signs that come from the training rows."""
    X, y, X_test, y_test = split(data_dir, table, seed, declared)
    signs = strongest(X, y)
    if method == "constrained boosting":  # It takes at most 255 levels.
        model: Any = HistGradientBoostingClassifier(monotonic_cst=signs, random_state=seed)
        for name in X.select_dtypes("category"):
            kept = X[name].value_counts().index[:255].tolist()
            X[name], X_test[name] = (x[name].cat.set_categories(kept) for x in (X, X_test))
    else:
        X, y, X_test, y_test = split(data_dir, table, seed, as_read_csv)
        constraints = signs if method == "constrained" else None
        model = WBNMLPClassifier(monotonic_cst=constraints, random_state=seed)
    seconds, rare = timed_fit(model, X, y), int(y.mean() < 0.5)
    precision = average_precision_score(y_test == rare, model.predict_proba(X_test)[:, rare])
    return {"average precision": precision, "seconds": seconds}


def main() -> None:
    """Run what is missing, and print the tables. Run nothing else on the machine meanwhile."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds tables/NAME.parquet")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11, 12])
    parser.add_argument("--tables", nargs="+", default=TABLES)
    args = parser.parse_args()
    jobs = [
        {"table": t, "method": m, "seed": s}
        for s in args.seeds
        for t in args.tables
        for m in METHODS
    ]
    runs = run_all(args.results / "monotone.log", jobs, partial(score, data_dir=args.data_dir))
    for measure in ("average precision", "seconds"):
        means = runs.pivot_table(measure, "table", "method")[list(METHODS)]
        means.loc["mean"] = means.mean()
        show(measure.capitalize(), means, 4)


if __name__ == "__main__":
    main()
