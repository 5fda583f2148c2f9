"""Measure what an entity's history adds, on tables of events that are cut in time."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

from benchmarks._large import PEERS, as_read_csv, declared
from benchmarks._runner import arguments, run_all, show
from sk_wbn import ColumnWarning, EntityHistory, WBNMLPClassifier

# The entities, the time and the delay. A patient's label stays set, so it is not used.
EVENTS: dict[str, tuple[list[str], str, str | None]] = {
    "bitcoin_distrust": (["trader", "rater"], "time", "1D"),
    "simulated_card_fraud": (["CUSTOMER_ID", "TERMINAL_ID"], "TX_DATETIME", "7D"),
    "houston_flight_delay": (["TailNum", "Origin"], "scheduled", "2h"),
    "sepsis_hourly": (["patient"], "time", None),
    "louisville_low_score": (["business_id"], "date", "1D"),
}


class Method(NamedTuple):
    """A model, and what it is told of the past."""

    peer: str | None = None
    history: bool = True
    labels: bool = True
    update: bool = True
    drop_entities: bool = False
    dropped: str | None = None
    """A pattern for the added columns to leave out."""


METHODS = {
    "ours alone": Method(history=False),
    "history without labels": Method(labels=False),
    "history": Method(),
    "history, never updated": Method(update=False),
    "LightGBM, history": Method("LightGBM, balanced"),
    "LightGBM, history, no entities": Method("LightGBM, balanced", drop_entities=True),
    "CatBoost alone": Method("CatBoost", history=False),
}
ABLATION = {
    "history": Method(),
    "no counts or time since the last event": Method(dropped="_count|_since_last"),
    "no other role": Method(dropped="_as_"),
    "no last value": Method(dropped="(?<!since)_last$"),
    "no ratios": Method(dropped="_ratio|_diff"),
    "no rates": Method(dropped="_rate(_|$)"),
    "no last label": Method(dropped="_last_was_"),
}


def score(data_dir: Path, table: str, method: Method, seed: int, cut: float) -> float:
    """Return the average precision on the rows after the share ``cut``."""
    X = pd.read_parquet(data_dir / "events" / f"{table}.parquet")
    y = np.unique(X.pop("target"), return_inverse=True)[1]
    X = X if method.peer else as_read_csv(X)
    n, (entities, time, delay) = int(cut * len(y)), EVENTS[table]
    if method.history:
        history = EntityHistory(entities, time, label_delay=delay if method.labels else None)
        past = history.fit_transform(X[:n], y[:n])
        if method.update:  # A row sees nothing too early, so this equals an update after each row.
            history.update(X[n:], y[n:])
        dropped = [
            c for c in past.columns.difference(X.columns) if re.search(method.dropped or "^$", c)
        ]
        X = pd.concat([past, history.transform(X[n:])]).drop(columns=dropped)
    model: Any = WBNMLPClassifier(random_state=seed)
    if method.peer:
        X = declared(X.drop(columns=entities * method.drop_entities))
        model = PEERS[method.peer](seed, y[:n])
    with warnings.catch_warnings(action="ignore", category=ColumnWarning):
        risk = model.fit(X[:n], y[:n]).predict_proba(X[n:])[:, 1]
    return float(average_precision_score(y[n:], risk))


def main() -> None:
    """Run what is missing, and print the table."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds events/NAME.parquet")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11])
    parser.add_argument("--cut", type=float, default=0.7)
    parser.add_argument("--ablation", action="store_true", help="leave out each group of columns")
    args = parser.parse_args()
    methods = ABLATION if args.ablation else METHODS

    def run(table: str, method: str, seed: int, cut: float) -> dict[str, float]:
        return {"AP": score(args.data_dir, table, methods[method], seed, cut)}

    jobs = [
        {"table": table, "method": method, "seed": seed, "cut": args.cut}
        for seed in args.seeds
        for method in methods
        for table in EVENTS
    ]
    runs = run_all(args.results / "events.log", jobs, run)
    means = runs.pivot_table("AP", "method", "table", sort=False)
    show("Average precision", means.assign(mean=means.mean(axis=1)))


if __name__ == "__main__":
    main()
