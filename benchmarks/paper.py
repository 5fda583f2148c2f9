"""The paper's experiment, and its three image tasks with the defaults and with a small CNN."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from imblearn.ensemble import BalancedRandomForestClassifier
from sklearn.metrics import recall_score, roc_auc_score
from skorch import NeuralNetClassifier
from torch import nn

from benchmarks._data import Data
from benchmarks._runner import Part, Row, grid
from sk_wbn import WBNMLPClassifier, WBNNetClassifier, compute_class_weights
from sk_wbn.nn import batch_weights

# By label, the training images of each task.
_TASKS = {
    "mnist": {3: 5, 4: 5, 7: 5, 9: 5000},
    "fashion_mnist": {5: 5, 7: 5, 9: 5000},
    "cifar10": {0: 20, 4: 30, 9: 4500},
}
_N_DRAWS = 10
_N_OTHER_DRAWS = 3
_PAPER_METHODS: dict[str, dict[str, Any]] = {
    "(a) unweighted, BN": {"class_weight": None, "normalization": "batch"},
    "(b) ICF, BN": {"class_weight": "icf", "normalization": "batch"},
    "(c) CBL, BN": {"class_weight": "cbl", "normalization": "batch"},
    "(d) ICF, WBN": {"class_weight": "icf"},
    "(e) CBL, WBN": {"class_weight": "cbl"},
}


def _draw(data: Data, task: str, draw: int) -> tuple[np.ndarray, ...]:
    """Return training images and all test images, as flat pixels in [0, 1], with class numbers."""
    X, y, X_test, y_test = data.images(task)
    rng = np.random.default_rng(draw)
    sizes = {label: min(size, data.rows(size)) for label, size in _TASKS[task].items()}
    rows = np.hstack([rng.choice(np.flatnonzero(y == k), n, False) for k, n in sizes.items()])
    tested = np.isin(y_test, list(sizes))
    X, X_test = (x.reshape(len(x), -1).astype(np.float32) / 255 for x in (X[rows], X_test[tested]))
    return X, np.searchsorted([*sizes], y[rows]), X_test, np.searchsorted([*sizes], y_test[tested])


def repeat_the_paper(data: Data, task: str, method: str, draw: int) -> Row:
    """Train one of the paper's methods on one draw."""
    X, y, X_test, y_test = _draw(data, task, draw)
    model = WBNMLPClassifier.from_paper(**_PAPER_METHODS[method], random_state=draw)
    logits = model.fit(X, y).predict_log_proba(X_test)
    by_class = recall_score(y_test, logits.argmax(axis=1), average=None)
    return {
        **{f"class {k}": 100 * share for k, share in zip(_TASKS[task], by_class, strict=True)},
        "accuracy": 100 * model.score(X_test, y_test),
        "AUC": 100 * roc_auc_score(y_test, np.exp(logits), multi_class="ovr"),
        "accuracy after the best shift": 100 * _shifted_accuracy(logits, y_test),
    }


def _shifted_accuracy(logits: np.ndarray, y: np.ndarray) -> float:
    """Find the best intercepts on every other test row, and score the rest with them."""

    def accuracy(shift: np.ndarray, rows: slice) -> float:
        return float(((logits[rows] + shift).argmax(axis=1) == y[rows]).mean())

    shift = -logits[::2].mean(axis=0)
    for axis in np.tile(np.eye(len(shift)), (5, 1)):
        moves = shift + np.linspace(-5, 5, 201)[:, None] * axis
        shift = max(moves, key=partial(accuracy, rows=slice(0, None, 2)))
    return accuracy(shift, slice(1, None, 2))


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


_OTHER_MODELS: dict[str, Callable[[int, np.ndarray], Any]] = {
    "`WBNMLPClassifier`": lambda seed, _: WBNMLPClassifier(random_state=seed),
    "the same with BN": lambda seed, _: WBNMLPClassifier(normalization="batch", random_state=seed),
    "balanced forest": lambda seed, _: BalancedRandomForestClassifier(random_state=seed),
    "CNN in `WBNNetClassifier`": partial(cnn, WBNNetClassifier),
    "that CNN with BN": partial(cnn, PlainBatchNormNet),
    "that CNN with WBN, but no oversampling or correction": partial(
        cnn, WBNNetClassifier, oversample=False, correct_intercept=False
    ),
    "that CNN in stock skorch, with class weights": partial(cnn, NeuralNetClassifier),
}


def try_other_models(data: Data, task: str, method: str, draw: int) -> Row:
    """Train one other model on one draw."""
    X, y, X_test, y_test = _draw(data, task, draw)
    return {"accuracy": 100 * _OTHER_MODELS[method](draw, y).fit(X, y).score(X_test, y_test)}


_OTHER_JOBS = grid(draw=range(_N_OTHER_DRAWS), task=_TASKS, method=_OTHER_MODELS)
PARTS = [
    Part("paper", repeat_the_paper, grid(draw=range(_N_DRAWS), task=_TASKS, method=_PAPER_METHODS)),
    Part(  # The CNN takes 28 × 28 pixels.
        "images",
        try_other_models,
        [job for job in _OTHER_JOBS if job["task"] != "cifar10" or "CNN" not in job["method"]],
        peers=["balanced forest", "that CNN in stock skorch, with class weights"],
    ),
]
