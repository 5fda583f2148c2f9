"""Check that `drift` finds a changed column, and that unchanged rows draw no alarm."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks._large import LARGE, split
from benchmarks._runner import arguments, run_all, show
from benchmarks.speed import medians
from sk_wbn import WBNMLPClassifier

SEED, N_ROWS, N_COLUMNS = 10, 5000, 5
CHANGES = {
    "shifted": lambda values: values + values.std(),
    "rescaled": lambda values: values * 100,
    "blanked": lambda values: values * np.nan,
}


def run(table: str, data_dir: Path) -> dict[str, Any]:
    """Change each of the most important columns in turn. One that is no number is only blanked."""
    X, y, X_test, _ = split(data_dir, table, SEED)
    with warnings.catch_warnings(record=True, action="always") as at_fit:
        model = WBNMLPClassifier(random_state=SEED).fit(X, y)
    with warnings.catch_warnings(record=True, action="always") as later:
        model.predict(X_test)
        false_alarms = int(model.drift(X_test).drifted.sum())
    found = {
        "suspect columns": sum(
            "looks like" in str(w.message) or "tells the" in str(w.message) for w in at_fit
        ),
        "warnings on test rows": len(later),
        "columns falsely drifted": false_alarms,
    }
    rows, first = X_test[:N_ROWS], []
    for name in X.columns[model.feature_importances_.argsort()[::-1][:N_COLUMNS]]:
        numeric = pd.api.types.is_numeric_dtype(X[name])
        cells = (
            [change(rows[name].astype(float)) for change in CHANGES.values()] if numeric else [None]
        )
        with warnings.catch_warnings(action="ignore"):
            drifts = [model.drift(rows.assign(**{name: changed})) for changed in cells]
        first += [bool(drift.drifted[0] and drift.column[0] == name) for drift in drifts]

    def unwatched(batch: pd.DataFrame) -> None:
        with patch.object(model, "_profile", None):
            model.predict_proba(batch)

    took = medians(
        {"on": partial(model.predict_proba, rows[:1000]), "off": partial(unwatched, rows[:1000])},
        3,
        5,
    )
    return found | {
        "changes": len(first),
        "ranked first": sum(first),
        **took.add_prefix("seconds, check "),
    }


def main() -> None:
    """Run what is missing, and print the table."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds tables/NAME.parquet")
    args = parser.parse_args()
    jobs = [{"table": table} for table in LARGE]
    runs = run_all(args.results / "drift.log", jobs, partial(run, data_dir=args.data_dir))
    runs = runs.set_index("table")
    show("Drift", pd.concat([runs, runs.sum().to_frame("total").T]), [0] * 6 + [4, 4])


if __name__ == "__main__":
    main()
