"""Try the defaults, a balanced forest and a small CNN on the paper's tasks."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from imblearn.ensemble import BalancedRandomForestClassifier
from skorch import NeuralNetClassifier
from torch import nn

from benchmarks._images import TASKS, draw_task
from benchmarks._runner import arguments, mean_and_error, run_all, show
from sk_wbn import WBNMLPClassifier, WBNNetClassifier, compute_class_weights
from sk_wbn.nn import batch_weights


class PlainBatchNormNet(WBNNetClassifier):
    """The same weighted loss, with equal weights in the normalization: the paper's BN."""

    def infer(self, x: Any, **fit_params: Any) -> Any:
        with batch_weights(self.module_, None):
            return super().infer(x, **fit_params)


def cnn(net: type[NeuralNetClassifier], seed: int, y: np.ndarray, **options: Any) -> Any:
    """Make two strided convolutions and a linear layer, with the paper's optimizer and batches."""
    torch.manual_seed(seed)
    module = nn.Sequential(
        nn.Unflatten(1, (1, 28, 28)),
        *(nn.Conv2d(1, 8, 5, stride=2, bias=False), nn.BatchNorm2d(8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2, bias=False), nn.BatchNorm2d(16), nn.ReLU()),
        nn.Flatten(),
        nn.Linear(16 * 5 * 5, y.max() + 1),
    )
    if net is NeuralNetClassifier:
        weight = torch.tensor(compute_class_weights(y), dtype=torch.float32)
        options = {"criterion": nn.CrossEntropyLoss(weight)}
    return net(
        module,
        optimizer=torch.optim.Adamax,
        lr=0.002,
        iterator_train__shuffle=True,
        verbose=0,
        **options,
    )


METHODS: dict[str, Callable[[int, np.ndarray], Any]] = {
    "defaults": lambda seed, _: WBNMLPClassifier(random_state=seed),
    "defaults, BN": lambda seed, _: WBNMLPClassifier(normalization="batch", random_state=seed),
    "balanced forest": lambda seed, _: BalancedRandomForestClassifier(random_state=seed),
    "CNN in WBNNetClassifier": partial(cnn, WBNNetClassifier),
    "CNN, with BN": partial(cnn, PlainBatchNormNet),
    "CNN, WBN alone": partial(cnn, WBNNetClassifier, oversample=False, correct_intercept=False),
    "CNN in stock skorch, class weights": partial(cnn, NeuralNetClassifier),
}


def run(task: str, method: str, draw: int, data_dir: Path | None) -> dict[str, float]:
    """Train one method on one draw, and return its overall accuracy."""
    X, y, X_test, y_test = draw_task(task, draw, data_dir)
    classes, y = np.unique(y, return_inverse=True)
    model, y_test = METHODS[method](draw, y), np.searchsorted(classes, y_test)
    return {"accuracy": 100 * model.fit(X, y).score(X_test, y_test)}


def main() -> None:
    """Run what is missing, and print the table."""
    parser = arguments(__doc__, images=True)
    parser.add_argument("--runs", type=int, default=5, help="training draws for each method")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    args = parser.parse_args()
    jobs = [
        {"task": task, "method": method, "draw": draw}
        for draw in range(args.runs)
        for task in TASKS
        for method in args.methods
        if task != "cifar10" or "CNN" not in method
    ]
    runs = run_all(args.results / "images.log", jobs, partial(run, data_dir=args.data_dir))
    table = runs.pivot_table("accuracy", "method", "task", mean_and_error, sort=False).fillna("")
    show("Overall test accuracy, %", table.rename(columns=lambda task: TASKS[task].title))


if __name__ == "__main__":
    main()
