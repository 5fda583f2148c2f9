"""Set importances beside permutation importance, and `explain` beside shap's KernelExplainer."""

import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import shap
from scipy.stats import spearmanr
from sklearn.inspection import permutation_importance
from threadpoolctl import threadpool_limits

from benchmarks import _protocol
from benchmarks._large import LARGE, split
from benchmarks._runner import arguments, run_all, show
from benchmarks._tables import MAIN
from sk_wbn import WBNMLPClassifier
from sk_wbn._inspection import Background

SEEDS = (10, 11)
# A column matters if permuting it costs this share of what permuting the first does.
MATTERS = 0.02


def added_to_fit(model: WBNMLPClassifier, X: Any, y: np.ndarray) -> float:
    """Fit ``model``, and return what the importances add to the time of the rest."""
    summarize, spent = Background.of, []

    def timed(*args: Any) -> Background:
        start = time.perf_counter()
        found = summarize(*args)
        spent.append(time.perf_counter() - start)
        return found

    with patch.object(Background, "of", timed):
        seconds = _protocol.timed_fit(model, X, y)
    return spent[0] / (seconds - spent[0])


def run(table: str, seed: int, data_dir: Path) -> dict[str, float]:
    """Compare the two rankings of the columns that matter. A small table is only timed."""
    model = WBNMLPClassifier(random_state=seed)
    if table not in LARGE:
        return {"added to the fit": added_to_fit(model, *_protocol.split(table, 0)[:2])}
    X, y, X_test, y_test = split(data_dir, table, seed)
    added = added_to_fit(model, X, y)
    rare_first = np.argsort(np.bincount(y_test)[y_test], kind="stable")
    rows = np.unique([*rare_first[:1500], *range(min(len(y_test), 6000))])
    scoring = "roc_auc" if y.max() == 1 else "roc_auc_ovr"
    with warnings.catch_warnings(action="ignore"):
        loss = permutation_importance(
            model, X_test.iloc[rows], y_test[rows], scoring=scoring, n_repeats=3, random_state=0
        ).importances_mean
    matter = loss >= MATTERS * loss.max()
    return {
        "columns that matter": int(matter.sum()),
        "Spearman": spearmanr(loss[matter], model.feature_importances_[matter]).statistic,
        "added to the fit": added,
    }


def against_kernel_shap(data_dir: Path) -> None:
    """Explain 1,000 rows. KernelExplainer gets 100 rows of background, and is timed on five."""
    X, y, X_test, _ = split(data_dir, "give_me_credit", SEEDS[0])
    X, X_test = X.to_numpy(float), X_test.to_numpy(float)[:1000]
    model = WBNMLPClassifier(random_state=SEEDS[0]).fit(X, y)
    start = time.perf_counter()
    ours = model.explain(X_test).values[:5]
    middle = time.perf_counter()
    theirs = shap.KernelExplainer(model.decision_function, X[:100]).shap_values(
        X_test[:5], silent=True
    )
    ratio = 200 * (time.perf_counter() - middle) / (middle - start)
    agreement = np.corrcoef(ours.flat, theirs.flat)[0, 1]
    print(f"\nexplain: {middle - start:.2f} s, {ratio:,.0f} times as fast; r = {agreement:.3f}")


def main() -> None:
    """Run what is missing, and print the results."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds tables/NAME.parquet")
    parser.add_argument("--parts", nargs="+", default=["importances", "shap"])
    args = parser.parse_args()
    if "importances" in args.parts:
        jobs = [{"table": table, "seed": seed} for seed in SEEDS for table in LARGE]
        jobs += [{"table": table, "seed": 0} for table in MAIN]
        runs = run_all(args.results / "reasons.log", jobs, partial(run, data_dir=args.data_dir))
        by_table, large = runs.drop(columns="seed").set_index("table"), list(LARGE)
        show("Importances", by_table.loc[large].groupby("table").mean())
        show("By seed; 0 is the small tables", runs.drop(columns="table").groupby("seed").mean())
        print(f"\nThe most added to a fit is {runs['added to the fit'].max():.1%}.")
    if "shap" in args.parts:
        with threadpool_limits(1):
            against_kernel_shap(args.data_dir)


if __name__ == "__main__":
    main()
