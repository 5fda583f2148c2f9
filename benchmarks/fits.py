"""Time default fits on the real tables: against SMOTE, and choosing beta against a grid search."""

from typing import Any

from sklearn.model_selection import GridSearchCV

from benchmarks._protocol import PEERS, scores, split, timed_fit
from benchmarks._runner import arguments, run_all, show
from benchmarks._tables import MAIN
from sk_wbn import WBNMLPClassifier, WBNMLPClassifierCV

BETAS = [0, 0.99, 0.999, 1]
MODELS: dict[str, Any] = {
    "WBNMLPClassifier": lambda seed, _: WBNMLPClassifier(random_state=seed),
    "SMOTE + MLP": PEERS["SMOTE + MLP"],
    "WBNMLPClassifierCV": lambda seed, _: WBNMLPClassifierCV(betas=BETAS, random_state=seed),
    "GridSearchCV": lambda seed, _: GridSearchCV(
        WBNMLPClassifier(random_state=seed), {"beta": BETAS}, scoring="balanced_accuracy", cv=5
    ),
}


def run(table: str, method: str) -> dict[str, float]:
    """Time and score one method on a table's first fold."""
    X, y, X_test, y_test = split(table, 0)
    model = MODELS[method](0, y)
    return {"seconds": timed_fit(model, X, y)} | scores(model, X_test, y_test)


def main() -> None:
    """Run what is missing, and print the table. Run nothing else on the machine meanwhile."""
    parser = arguments(__doc__)
    parser.add_argument(
        "--searches", action="store_true", help="also time the two ways to choose β"
    )
    args = parser.parse_args()
    pairs = [list(MODELS)[:2], list(MODELS)[2:]][: 1 + args.searches]
    for method in pairs[0]:
        run(MAIN[0], method)  # Warm up.
    jobs = [{"table": t, "method": method} for t in MAIN for pair in pairs for method in pair]
    by_method = run_all(args.results / "fits.log", jobs, run).groupby("method", sort=False)
    table = by_method["seconds"].agg(["median", "mean"]).add_suffix(" s")
    show("Fits", table.join(by_method["balanced accuracy"].mean()))
    for ours, peer in pairs:
        ratio = table.loc[peer] / table.loc[ours]
        print(f"{peer} ÷ {ours}: {ratio.iloc[0]:.1f} by medians, {ratio.iloc[1]:.1f} by means")


if __name__ == "__main__":
    main()
