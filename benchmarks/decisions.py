"""Check on test rows that targets are met, and that "f1_macro" matches its peers."""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import f1_score, precision_score, recall_score
from sklearn.model_selection import TunedThresholdClassifierCV

from benchmarks import _large, _protocol
from benchmarks._runner import arguments, run_all, show
from benchmarks._tables import MAIN
from sk_wbn import WBNMLPClassifier

TARGETS = {"precision": [0.3, 0.5, 0.8], "recall": [0.5, 0.8, 0.9], "flagged": [0.02, 0.05, 0.2]}
METHODS = ["ours", "SMOTE + MLP", "TunedThresholdClassifierCV"]
LARGE_SEED = 10


def targets(model: WBNMLPClassifier, X: pd.DataFrame, y: np.ndarray) -> dict[str, float]:
    """Return what each target that draws no warning gives on these rows, less the target."""
    rare, errors = np.bincount(y).argmin(), {}
    rates = {"precision": precision_score, "recall": recall_score, "flagged": lambda _, f: f.mean()}
    risk = model.predict_proba(X)[:, rare]
    for rate, values in TARGETS.items():
        for value in values:
            with warnings.catch_warnings(record=True, action="always") as caught:
                flagged = risk >= model.set_params(operating_point={rate: value}).threshold_
            if not caught:
                errors[f"{rate} {value}"] = float(rates[rate](y == rare, flagged)) - value
    return errors


def run(table: str, fold: int, method: str, data_dir: Path) -> dict[str, float]:
    """Fit one method on a large table's split, or on a small table's fold."""
    large = table in _large.LARGE
    seed = LARGE_SEED if large else 0
    form = _large.declared if method == "SMOTE + MLP" else _large.as_read_csv
    X, y, X_test, y_test = (
        _large.split(data_dir, table, seed, form) if large else _protocol.split(table, fold)
    )
    model: Any = WBNMLPClassifier(operating_point="f1_macro", random_state=seed)
    if method == "SMOTE + MLP":
        model = (_large.PEERS if large else _protocol.PEERS)[method](seed, y)
    elif method != "ours":
        if y.max() > 1:
            return {}
        model = TunedThresholdClassifierCV(WBNMLPClassifier(random_state=seed), scoring="f1_macro")
    with warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        model.fit(X, y)
        found = {"CPU s": time.process_time() - start}
        found["macro F1"] = f1_score(y_test, model.predict(X_test), average="macro")
    return found | (targets(model, X_test, y_test) if method == "ours" and y.max() == 1 else {})


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds tables/NAME.parquet")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--tables", nargs="+", default=[*_large.LARGE, *MAIN])
    args = parser.parse_args()
    jobs = [
        {"table": table, "fold": fold, "method": method}
        for table in args.tables
        for fold in range(1 if table in _large.LARGE else _protocol.N_FOLDS)
        for method in args.methods
    ]
    runs = run_all(args.results / "decisions.log", jobs, partial(run, data_dir=args.data_dir))
    runs["set"] = np.where(runs["table"].isin(_large.LARGE), "large", "small")

    ours = runs[(runs["set"] == "large") & (runs["method"] == "ours")]
    errors = {rate: ours.filter(regex=f"^{rate} ").stack().dropna() for rate in TARGETS}
    summary = {
        r: {"cases": len(e), "mean": e.mean(), "absolute": e.abs().mean()}
        for r, e in errors.items()
    }
    show("Test rows less the target, on the large two-class tables", pd.DataFrame(summary).T)
    for peer in args.methods[1:]:
        shared = runs.loc[(runs["method"] == peer) & runs["macro F1"].notna(), "table"]
        both = runs[runs["table"].isin(shared) & runs["method"].isin(["ours", peer])]
        show(f"Beside {peer}", both.groupby(["set", "method"])[["macro F1", "CPU s"]].mean(), 4)


if __name__ == "__main__":
    main()
