"""Repeat the paper's experiment: three data sets and five methods, beside its figures."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from sklearn.metrics import recall_score, roc_auc_score

from benchmarks._images import TASKS, draw_task
from benchmarks._runner import arguments, mean_and_error, run_all, show
from sk_wbn import WBNMLPClassifier

METHODS: dict[str, dict[str, Any]] = {
    "(a) unweighted, BN": {"class_weight": None, "normalization": "batch"},
    "(b) ICF, BN": {"class_weight": "icf", "normalization": "batch"},
    "(c) CBL, BN": {"class_weight": "cbl", "normalization": "batch"},
    "(d) ICF, WBN": {"class_weight": "icf"},
    "(e) CBL, WBN": {"class_weight": "cbl"},
}

# Yasuda, Yeo and Ueno (2020), tables 7 to 9: percent correct in each class, then overall.
PUBLISHED: dict[str, list[tuple[float, ...]]] = {
    "mnist": [
        (13.7, 3.4, 6.0, 100.0, 30.8),
        (15.3, 4.8, 9.9, 100.0, 32.6),
        (14.7, 4.6, 9.9, 100.0, 32.4),
        (57.4, 40.3, 42.9, 99.5, 60.1),
        (52.2, 36.9, 37.7, 99.7, 56.7),
    ],
    "fashion_mnist": [
        (6.6, 21.4, 100.0, 42.7),
        (8.3, 25.2, 100.0, 44.5),
        (8.1, 25.7, 100.0, 44.6),
        (25.7, 40.4, 99.1, 55.1),
        (23.3, 38.9, 99.8, 54.0),
    ],
    "cifar10": [
        (2.3, 2.1, 99.9, 34.8),
        (4.6, 4.3, 99.8, 36.2),
        (4.6, 4.1, 99.8, 36.2),
        (18.6, 13.0, 95.0, 42.1),
        (11.7, 11.3, 96.3, 39.8),
    ],
}


def run(task: str, method: str, draw: int, epochs: int, data_dir: Path | None) -> dict[str, float]:
    """Train one method on one draw, and return its accuracy by class and overall."""
    X, y, X_test, y_test = draw_task(task, draw, data_dir)
    model = WBNMLPClassifier.from_paper(**METHODS[method], max_epochs=epochs, random_state=draw)
    predicted = model.fit(X, y).predict(X_test)
    recalls = 100 * recall_score(y_test, predicted, average=None)
    by_class = dict(zip(_class_names(task), recalls, strict=True))
    logits, codes = model.predict_log_proba(X_test), np.searchsorted(model.classes_, y_test)
    return by_class | {
        "overall": 100 * (predicted == y_test).mean(),
        "AUC": 100 * roc_auc_score(codes, np.exp(logits), multi_class="ovr"),
        "shifted": 100 * shifted_accuracy(logits, codes),
    }


def shifted_accuracy(logits: np.ndarray, y: np.ndarray) -> float:
    """Find the best intercepts on every other test row, and score the rest with them."""

    def accuracy(shift: np.ndarray, rows: slice) -> float:
        return float(((logits[rows] + shift).argmax(axis=1) == y[rows]).mean())

    shift = -logits[::2].mean(axis=0)
    for axis in np.tile(np.eye(len(shift)), (5, 1)):
        moves = shift + np.linspace(-5, 5, 201)[:, None] * axis
        shift = max(moves, key=partial(accuracy, rows=slice(0, None, 2)))
    return accuracy(shift, slice(1, None, 2))


def _class_names(task: str) -> list[str]:
    return [name for name, _ in TASKS[task].classes.values()]


def table(runs: pd.DataFrame, task: str) -> pd.DataFrame:
    """Lay out one task's means and standard errors, with the paper's figures in brackets."""
    columns = [*_class_names(task), "overall"]
    ours = runs[runs["task"] == task].groupby("method")[columns].agg(mean_and_error)
    published = pd.DataFrame(PUBLISHED[task], index=list(METHODS), columns=columns).loc[ours.index]
    return ours + " (" + published.astype(str) + ")"


def plot(runs: pd.DataFrame, path: Path) -> None:
    """Draw each task's overall accuracy beside the paper's."""
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    tasks = runs.groupby("task", sort=False)
    panels = figure.subplots(1, len(tasks), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (task, group) in zip(panels, tasks, strict=True):
        ours = group.groupby("method")["overall"].agg(["mean", "sem"])
        axes.errorbar(ours["mean"], ours.index, xerr=ours["sem"], fmt="o", label="ours ± s.e.")
        axes.plot([row[-1] for row in PUBLISHED[task]], list(METHODS), "kx", label="paper")
        axes.set(title=TASKS[task].title, xlabel="overall test accuracy, %")
        axes.grid(alpha=0.3)
    panels[0].invert_yaxis()
    panels[-1].legend()
    figure.savefig(path, dpi=130)


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = arguments(__doc__, images=True)
    parser.add_argument("--runs", type=int, default=10, help="training draws for each method")
    parser.add_argument("--epochs", type=int, default=200)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--methods", default="abcde", help="the paper's letters for them")
    parser.add_argument("--plot", type=Path, help="where to write the picture")
    args = parser.parse_args()
    jobs = [
        {"task": task, "method": method, "draw": draw, "epochs": args.epochs}
        for draw in range(args.runs)
        for task in args.tasks
        for method in METHODS
        if method[1] in args.methods
    ]
    runs = run_all(args.results / "paper.log", jobs, partial(run, data_dir=args.data_dir))
    for task in args.tasks:
        show(TASKS[task].title, table(runs, task))
    ranking = runs.groupby(["task", "method"], sort=False)[["overall", "AUC", "shifted"]]
    show("Accuracy, AUC and accuracy after the best shift, %", ranking.agg(mean_and_error))
    if args.plot:
        plot(runs, args.plot)


if __name__ == "__main__":
    main()
