"""The paper's three image tasks."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from sklearn.datasets import fetch_openml

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class PreparedFit:
    """One of the paper's tasks, with the name and training size of each label."""

    title: str
    openml_name: str
    classes: dict[int, tuple[str, int]]


TASKS = {
    "mnist": PreparedFit(
        "MNIST", "mnist_784", {3: ("3", 5), 4: ("4", 5), 7: ("7", 5), 9: ("9", 5000)}
    ),
    "fashion_mnist": PreparedFit(
        "Fashion-MNIST",
        "Fashion-MNIST",
        {5: ("sandal", 5), 7: ("sneaker", 5), 9: ("ankle boot", 5000)},
    ),
    "cifar10": PreparedFit(
        "CIFAR-10", "CIFAR_10", {0: ("airplane", 20), 4: ("deer", 30), 9: ("truck", 4500)}
    ),
}


def draw_task(name: str, draw: int, data_dir: Path | None) -> Split:
    """Return a fresh training draw and the whole test set, as flat pixels in [0, 1]."""
    X, y, X_test, y_test = _load(name, data_dir)
    rng = np.random.default_rng(draw)
    classes = TASKS[name].classes
    rows = np.concatenate(
        [rng.choice(np.flatnonzero(y == k), n, replace=False) for k, (_, n) in classes.items()]
    )
    tested = np.isin(y_test, list(classes))
    return _pixels(X[rows]), y[rows], _pixels(X_test[tested]), y_test[tested]


def _pixels(images: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), -1).astype(np.float32) / 255


@cache
def _load(name: str, data_dir: Path | None) -> Split:
    if data_dir is not None:
        with np.load(data_dir / f"{name}.npz") as data:
            return data["X_train"], data["y_train"], data["X_test"], data["y_test"]
    X, y = fetch_openml(TASKS[name].openml_name, version=1, return_X_y=True, as_frame=False)
    if name == "cifar10":  # Three planes, made grey as ITU-R 601 says.
        X = np.einsum("ncp,c->np", X.reshape(len(X), 3, -1), [0.299, 0.587, 0.114])
    X, y = X.round().astype(np.uint8), y.astype(int)
    return X[:-10_000], y[:-10_000], X[-10_000:], y[-10_000:]
