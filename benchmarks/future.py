"""Train on the past and test on the future: the ranking, the promises, and recalibration."""

import time
import warnings
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

from benchmarks._large import CatBoost, as_read_csv, declared, evaluate
from benchmarks._protocol import Split
from benchmarks._runner import arguments, run_all, show
from sk_wbn import WBNMLPClassifier

TIME = (
    "australia_heavy_rain", "bird_strike_effect", "flights_cancelled", "hard_drive_failure",
    "hotel_no_show",
)  # fmt: skip
METHODS: dict[str, Callable[[int, np.ndarray], Any]] = {
    "ours": lambda seed, _: WBNMLPClassifier(random_state=seed),
    "time_feature=None": lambda seed, _: WBNMLPClassifier(time_feature=None, random_state=seed),
    "CatBoost": CatBoost,
}
TARGETS = {"recall": 0.8, "flagged": 0.05}


def split(data_dir: Path, table: str, seed: int, cut: float, form: Any = as_read_csv) -> Split:
    """Draw training rows from before the share ``cut`` and test rows from after it, in order."""
    X = pd.read_parquet(data_dir / "time" / f"{table}.parquet")
    y, rng = np.unique(X.pop("target"), return_inverse=True)[1], np.random.default_rng(seed)
    past, future = np.split(np.arange(len(y)), [int(cut * len(y))])
    past, future = (
        np.sort(rng.permutation(past)[:30_000]),
        np.sort(rng.permutation(future)[:50_000]),
    )
    X = form(X.iloc[np.r_[past, future]])
    return X[: len(past)], y[past], X[len(past) :], y[future]


def promises(model: WBNMLPClassifier, data: Split) -> dict[str, float]:
    """Set what a fitted model of two classes promises beside what the future gives."""
    _, y, X_test, y_test = data
    rare, quarters = np.bincount(y).argmin(), np.array_split(np.arange(len(y_test)), 4)
    scores = model.oob_decision_function_[:, rare]
    known = ~np.isnan(scores)
    found = {"out-of-fold AP": average_precision_score(y[known] == rare, scores[known])}

    def errors(rows: np.ndarray) -> list[float]:
        misses, risk = [], model.predict_proba(X_test.iloc[rows])[:, rare]
        for rate, value in TARGETS.items():
            flagged = risk >= model.set_params(operating_point={rate: value}).threshold_
            misses.append(
                abs(flagged[y_test[rows] == rare if rate == "recall" else ...].mean() - value)
            )
        return misses

    before, after, seconds = [errors(rows) for rows in quarters[1:]], [], np.zeros(2)
    for last, following in pairwise(quarters):
        marks = [time.perf_counter()]
        for call in (model.predict, lambda X: model.recalibrate(X, y_test[last])):  # noqa: B023
            call(X_test.iloc[last])
            marks.append(time.perf_counter())
        seconds += np.diff(marks)
        after.append(errors(following))
    for when, misses in {"as fitted": before, "recalibrated": after}.items():
        means = zip(TARGETS, np.mean(misses, axis=0), strict=True)
        found |= {f"{rate} error, {when}": miss for rate, miss in means}
    return found | {"recalibrate ÷ predict": seconds[1] / seconds[0]}


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds time/NAME.parquet")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    parser.add_argument("--cuts", nargs="+", type=float, default=[0.6, 0.7])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()

    def run(table: str, method: str, seed: int, cut: float) -> dict[str, float]:
        ours = method != "CatBoost"
        data = split(args.data_dir, table, seed, cut, as_read_csv if ours else declared)
        model = METHODS[method](seed, data[1])
        with warnings.catch_warnings(action="ignore"):
            found = evaluate(model, data)
            return found | (promises(model, data) if ours and data[1].max() == 1 else {})

    jobs = [
        {"table": table, "method": method, "seed": seed, "cut": cut}
        for seed, cut in zip(args.seeds, args.cuts, strict=True)
        for table in TIME
        for method in args.methods
    ]
    runs = run_all(args.results / "future.log", jobs, run)
    runs["out-of-fold AP error"] = (runs["out-of-fold AP"] - runs["average precision"]).abs()
    runs = runs.drop(columns=["seed", "cut"])
    show("By table", runs.groupby(["table", "method"], sort=False).mean())
    show("Means", runs.drop(columns="table").groupby("method", sort=False).mean().T, 4)


if __name__ == "__main__":
    main()
