"""Time training, prediction and the layer, each as a ratio to a peer in the same run."""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.datasets import make_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from skorch import NeuralNetClassifier
from threadpoolctl import threadpool_limits
from torch import nn

from benchmarks._runner import show
from sk_wbn import WBNMLPClassifier
from sk_wbn._ensemble import Architecture, EnsembleMLP, MemberCrossEntropy
from sk_wbn.nn import WeightedBatchNorm1d, WeightedBatchNorm2d
from sk_wbn.nn._functional import batch_shares


class Workload(NamedTuple):
    """What every contender has to do."""

    rows: int
    features: int
    layers: tuple[int, ...]
    batch: int
    epochs: int

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        """Make float32 rows, one in twenty of them rare."""
        X, y = make_classification(
            self.rows, self.features, n_informative=10, weights=[0.95], random_state=0
        )
        return X.astype(np.float32), y

    def ours(self, n_estimators: int = 1, **params: Any) -> WBNMLPClassifier:
        """Return our estimator, otherwise at its defaults."""
        return WBNMLPClassifier(
            self.layers,
            n_estimators=n_estimators,
            early_stopping=False,
            batch_size=self.batch,
            max_epochs=self.epochs,
            random_state=0,
            **params,
        )

    def scikit_learn(self) -> MLPClassifier:
        """Return scikit-learn's network, which has no normalization to pay for."""
        return MLPClassifier(self.layers, batch_size=self.batch, max_iter=self.epochs)

    def stock_skorch(self) -> NeuralNetClassifier:
        """Return the net that skorch's manual leads to, with torch's BatchNorm1d."""
        layers: list[nn.Module] = []
        for n_in, n_out in pairwise((self.features, *self.layers)):
            layers += [nn.Linear(n_in, n_out, bias=False), nn.BatchNorm1d(n_out), nn.ReLU()]
        return NeuralNetClassifier(
            nn.Sequential(*layers, nn.Linear(self.layers[-1], 2)),
            criterion=nn.CrossEntropyLoss,
            optimizer=torch.optim.Adam,
            batch_size=self.batch,
            max_epochs=self.epochs,
            iterator_train__shuffle=True,
            train_split=None,
            verbose=0,
        )

    def matmuls(self) -> None:
        """Do nothing but the matrix products of the forward and backward passes."""
        for depth, (n_in, n_out) in enumerate(pairwise((self.features, *self.layers, 2))):
            x, weight = torch.ones(self.batch, n_in), torch.ones(n_in, n_out)
            for _ in range(self.epochs * self.rows // self.batch):
                out = x @ weight
                torch.mm(x.T, out)
                if depth:
                    torch.mm(out, weight.T)


WORKLOADS = {
    "small": Workload(20_000, 30, (64, 64), 128, 5),
    "wide": Workload(5_000, 784, (300, 300), 128, 8),
    "tall": Workload(200_000, 30, (128, 128), 1024, 2),
}


def medians(calls: dict[str, Callable[[], Any]], repeats: int, loops: int = 1) -> pd.Series:
    """Time the calls in turn, after a round of warm-up, and return median seconds a call."""
    seconds = np.empty((1 + repeats, len(calls)))
    for row in seconds:
        for column, call in enumerate(calls.values()):
            time.sleep(0.2)  # Let the last contender's thread pool stop spinning.
            start = time.perf_counter()
            for _ in range(loops):
                call()
            row[column] = (time.perf_counter() - start) / loops
    return pd.Series(np.median(seconds[1:], axis=0), index=list(calls))


def _training_row(work: Workload, repeats: int) -> dict[str, float]:
    X, y = work.data()
    took = medians(
        {
            "ours": partial(work.ours(preprocess=False, learn_input_scale=False).fit, X, y),
            "all steps": partial(work.ours().fit, X, y),
            "skorch": lambda: work.stock_skorch().fit(X, y),
            "MLP": partial(work.scikit_learn().fit, X, y),
            "matmuls": work.matmuls,
        },
        repeats,
    )
    return {
        "one network, s": took["ours"],
        "stock skorch ÷ ours": took["skorch"] / took["ours"],
        "ours ÷ MLPClassifier": took["ours"] / took["MLP"],
        "ours ÷ bare matmuls": took["ours"] / took["matmuls"],
        "with our inputs ÷ MLPClassifier": took["all steps"] / took["MLP"],
        "stock skorch ÷ with our inputs": took["skorch"] / took["all steps"],
    }


def training(repeats: int) -> None:
    """Compare fits at equal inputs, layers, batch size and epochs."""
    rows = {name: _training_row(work, repeats) for name, work in WORKLOADS.items()}
    show("Training", pd.DataFrame(rows).T, digits=2)


def _autograd_step(module: Any, x: torch.Tensor, y: torch.Tensor, weight: torch.Tensor) -> None:
    """Compute the ensemble's gradients with autograd, from the same batched equations."""
    share, unbias = batch_shares(weight)
    signal = x.expand(len(weight), -1, -1)
    for hidden in module.hidden:
        scale = 1 if hidden.input_scale is None else hidden.input_scale
        signal = signal @ (hidden.weight * scale)
        signal = signal - share @ signal
        slope = hidden.gain * (share @ (signal * signal) * unbias + 1e-8).rsqrt()
        signal = torch.addcmul(hidden.bias, signal, slope).relu_()
    losses = MemberCrossEntropy()(torch.baddbmm(module.bias, module.weight, signal.mT), y)
    torch.autograd.grad((losses * share).sum(), list(module.parameters()))


def backward(repeats: int) -> None:
    """Compare the default ensemble's written-out backward pass with autograd, on one thread."""
    rows, hidden = {}, WBNMLPClassifier().get_params()["hidden_layer_sizes"]
    for n_rows, width in [(128, 20), (256, 300)]:
        module = EnsembleMLP(Architecture(8, width, hidden, 2, "relu", "weighted", True))
        x, y, weight = (
            torch.randn(n_rows, width),
            torch.arange(n_rows) % 2,
            torch.rand(8, 1, n_rows),
        )
        ours = partial(module.backpropagate, y, MemberCrossEntropy(), x, weight)
        calls: dict[str, Callable[[], Any]] = {
            "ours": torch.inference_mode()(ours),
            "autograd": partial(_autograd_step, module, x, y, weight),
        }
        with threadpool_limits(1):
            took = medians(calls, repeats, loops=100)
        rows[f"{n_rows} × {width}"] = {"autograd ÷ ours": took["autograd"] / took["ours"]}
    show("The backward pass", pd.DataFrame(rows).T, digits=2)


def prediction(repeats: int) -> None:
    """Compare ``predict_proba`` with that of an MLPClassifier of the same layers."""
    work = Workload(
        100_000, 30, tuple(WBNMLPClassifier().get_params()["hidden_layer_sizes"]), 512, 1
    )
    X, y = work.data()
    frame = pd.DataFrame(X).add_prefix("x")
    rows = {}
    for name, table, n_rows in [
        ("100,000 rows, float32", X, len(X)),
        ("100,000 rows, float64", X.astype(np.float64), len(X)),
        ("one row, float32", X, 1),
        ("one row, float64", X.astype(np.float64), 1),
        ("one row, DataFrame", frame, 1),
    ]:
        models = {"MLP": work.scikit_learn(), "one": work.ours(), "eight": work.ours(8)}
        calls: dict[str, Callable[[], Any]] = {
            key: partial(model.fit(table[:5000], y[:5000]).predict_proba, table[:n_rows])
            for key, model in models.items()
        }
        took = medians(calls, repeats, loops=200 if n_rows == 1 else 2)
        rows[name] = {
            "one network, ms": 1000 * took["one"],
            "one network ÷ MLPClassifier": took["one"] / took["MLP"],
            "eight networks ÷ MLPClassifier": took["eight"] / took["MLP"],
        }
    show("Prediction", pd.DataFrame(rows).T, digits=2)


def _forward_and_backward(module: nn.Module, x: torch.Tensor, *weight: torch.Tensor) -> None:
    torch.autograd.grad(module(x, *weight), [x, *module.parameters()], x.detach())


def layer(repeats: int) -> None:
    """Compare a forward and a backward pass with torch's BatchNorm."""
    rows = {}
    for shape, ours, theirs, loops in [
        ((128, 300), WeightedBatchNorm1d, nn.BatchNorm1d, 500),
        ((64, 32, 28, 28), WeightedBatchNorm2d, nn.BatchNorm2d, 50),
    ]:
        x, weight = torch.randn(shape, requires_grad=True), torch.rand(shape[0]) + 0.1
        calls: dict[str, Callable[[], Any]] = {
            "ours": partial(_forward_and_backward, ours(shape[1]), x, weight),
            "torch": partial(_forward_and_backward, theirs(shape[1]), x),
        }
        took = medians(calls, repeats, loops)
        rows[str(shape)] = {
            "ours, ms": 1000 * took["ours"],
            "ours ÷ torch": took["ours"] / took["torch"],
        }
    show("The layer", pd.DataFrame(rows).T, digits=2)


def main() -> None:
    """Print the tables. Run nothing else on the machine meanwhile."""
    parts = {part.__name__: part for part in (training, backward, prediction, layer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in args.parts:
        parts[name](args.repeats)


if __name__ == "__main__":
    main()
