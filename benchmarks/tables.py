"""Compare the default estimator with its peers on real imbalanced tables."""

import pandas as pd
from scipy.stats import wilcoxon

from benchmarks._protocol import N_FOLDS, PEERS, evaluate, split
from benchmarks._runner import arguments, run_all, show
from benchmarks._tables import MAIN, MIXED, UNSEEN
from sk_wbn import WBNMLPClassifier

OURS = {
    "ours": lambda seed, _: WBNMLPClassifier(random_state=seed),
    'ours, operating_point="f1_macro"': lambda seed, _: WBNMLPClassifier(
        prior="observed", operating_point="f1_macro", random_state=seed
    ),
}
METHODS = OURS | PEERS
HEADLINE = ["balanced accuracy", "average precision"]
METRICS = [*HEADLINE, "macro F1", "log loss"]


def run(table: str, method: str, fold: int) -> dict[str, float]:
    """Score one method on one fold, with the fold's number as its seed."""
    data = split(table, fold)
    return evaluate(METHODS[method](fold, data[1]), data)


def paired(means: pd.DataFrame) -> pd.DataFrame:
    """Count our wins and losses against each peer, with Wilcoxon's signed-rank test."""

    def record(lead: pd.Series) -> str:
        return f"{(lead > 0).sum()}–{(lead < 0).sum()}, p = {wilcoxon(lead).pvalue:.1g}"

    leads = {metric: means[metric].unstack() for metric in METRICS[:3]}
    return pd.DataFrame(
        {m: {peer: record(s["ours"] - s[peer]) for peer in PEERS} for m, s in leads.items()}
    )


def by_table(means: pd.DataFrame) -> pd.DataFrame:
    """Set our score on each table beside SMOTE's, and beside whichever peer did best there."""
    columns = {}
    for metric, short in zip(METRICS[:3], ["BA", "AP", "F1"], strict=True):
        score = means[metric].unstack(sort=False)
        columns[f"{short}: ours"] = score["ours"]
        columns[f"{short}: SMOTE"] = score["SMOTE + MLP"]
        columns[f"{short}: best peer"] = score[list(PEERS)].max(axis=1)
    return pd.DataFrame(columns)


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = arguments(__doc__)
    parser.add_argument("--unseen", action="store_true", help="the tables not used for tuning")
    parser.add_argument("--only-ours", action="store_true", help="leave the peers out")
    args = parser.parse_args()
    tables = UNSEEN if args.unseen else MAIN
    jobs = [
        {"table": table, "method": method, "fold": fold}
        for table in tables
        for fold in range(N_FOLDS)
        for method in (OURS if args.only_ours else METHODS)
    ]
    runs = run_all(args.results / "tables.log", jobs, run)
    means = runs.groupby(["table", "method"], sort=False)[METRICS].mean()
    overall = means.groupby("method", sort=False).mean()
    show(f"Means over {len(tables)} tables", overall)
    if args.only_ours:
        return
    if not args.unseen:
        show("The mixed tables", means.loc[list(MIXED)].groupby("method", sort=False).mean())
    show("Wins and losses", paired(means))
    show("By table", by_table(means))


if __name__ == "__main__":
    main()
