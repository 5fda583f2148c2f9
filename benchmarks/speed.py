"""Times, each as a ratio to a peer in the same run. Run nothing else on the machine meanwhile."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch
from sklearn.datasets import make_classification
from threadpoolctl import threadpool_limits

from benchmarks import _scale
from benchmarks._data import Data, tables_in
from benchmarks._methods import METHODS, OURS, CatBoost, form_for
from benchmarks._protocol import SEEDS, declared, score, splits
from benchmarks._runner import Part, Row, grid, seconds
from benchmarks.production import feed, session_of
from sk_wbn import WBNMLPClassifier
from sk_wbn._network import Architecture, EnsembleMLP
from sk_wbn._network._ensemble import MemberCrossEntropy
from sk_wbn.nn import WeightedBatchNorm1d, WeightedBatchNorm2d
from sk_wbn.nn._functional import batch_shares

_SEED = SEEDS[0]
_CONTENDERS: dict[str, tuple[str, dict[str, Any]]] = {
    "our defaults": (OURS, {}),
    **{f"`n_estimators={n}`": (OURS, {"n_estimators": n}) for n in (1, 3, 12)},
    "LightGBM": ("LightGBM", {}),
    "CatBoost": ("CatBoost", {}),
}
_LAYERS = {
    "1d": (WeightedBatchNorm1d, torch.nn.BatchNorm1d, (128, 300)),
    "2d": (WeightedBatchNorm2d, torch.nn.BatchNorm2d, (64, 32, 28, 28)),
}

Calls = dict[str, Callable[[], Any]]


def _median_seconds(calls: Calls, repeats: int, loops: int = 1) -> Row:
    """Time the calls in turn, after a round of warm-up."""
    rounds = []
    for _ in range(1 + repeats):
        time.sleep(0.02)  # Lets the last round's thread pool stop spinning.
        rounds.append({name: seconds(call, loops) for name, call in calls.items()})
    return pd.DataFrame(rounds[1:]).median().to_dict()


def fit_and_predict(data: Data, table: str, contender: str) -> Row:
    """Time a fit and the prediction of the test rows on one thread, and score it."""
    method, parameters = _CONTENDERS[contender]
    split = next(splits(data, table, _SEED, form_for(method)))
    model = METHODS[method](_SEED, split.y)
    if method == OURS:  # torch's first fit imports more of it.
        WBNMLPClassifier(max_epochs=1).fit(*make_classification())
        model.set_params(**parameters)
    with threadpool_limits(1):
        took = seconds(lambda: model.fit(split.X, split.y).predict_proba(split.X_test))
        return {"seconds": took, "average precision": score(model, split)["average precision"]}


def serve(data: Data, table: str) -> list[Row]:
    """Time prediction on one thread, from a frame that holds its categories as text."""
    split = next(splits(data, table, _SEED, declared))
    levels = list(split.X.select_dtypes("category"))
    X, X_test = (
        x.assign(**{name: x[name].astype("string").fillna("none") for name in levels})
        for x in (split.X, split.X_test)
    )
    model = WBNMLPClassifier(categorical_features=levels, random_state=_SEED).fit(X, split.y)
    n = int(0.85 * len(X))
    peer = CatBoost(_SEED, split.y).model
    peer.fit(X[:n], split.y[:n], cat_features=levels, eval_set=(X[n:], split.y[n:]))
    session = session_of(model)

    found = []
    for n_rows, loops in [(1, data.repeats(40)), (10_000, 1)]:
        rows = X_test[:n_rows]
        calls: Calls = {
            "CatBoost": partial(peer.predict_proba, rows, thread_count=1),
            "onnxruntime": partial(session.run, None, feed(session, rows)),
            "Python, a frame": partial(model.predict_proba, rows),
            "Python, a list of dicts": partial(model.predict_proba, rows.to_dict("records")),
        }
        with threadpool_limits(1):
            found.append({"rows": n_rows, **_median_seconds(calls, data.repeats(9), loops)})
    return found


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


def _ensemble_steps() -> Calls:
    sizes = WBNMLPClassifier().get_params()["hidden_layer_sizes"]
    module = EnsembleMLP(Architecture(8, 100, sizes, 2, "relu", "weighted", True))
    x = torch.randn(256, 100)
    y = torch.arange(256) % 2
    weight = torch.rand(8, 1, 256)
    ours = partial(module.backpropagate, y, MemberCrossEntropy(), x, weight)
    return {
        "ours": torch.inference_mode()(ours),
        "torch": partial(_autograd_step, module, x, y, weight),
    }


def _layer_steps(kind: str) -> Calls:
    ours, theirs, shape = _LAYERS[kind]
    x = torch.randn(shape, requires_grad=True)

    def step(layer: torch.nn.Module, *weight: torch.Tensor) -> None:
        torch.autograd.grad(layer(x, *weight), [x, *layer.parameters()], x.detach())

    return {
        "ours": partial(step, ours(shape[1]), torch.rand(shape[0]) + 0.1),
        "torch": partial(step, theirs(shape[1])),
    }


def take_a_step(data: Data, module: str) -> Row:
    """Time a forward and a backward pass on one thread, beside torch's own."""
    calls = _ensemble_steps() if module == "ensemble" else _layer_steps(module)
    with threadpool_limits(1):
        return _median_seconds(calls, data.repeats(9), data.repeats(50))


_SERVED = ("tables/bank_marketing", "tables/kick")
PARTS = [
    Part(
        "fits", fit_and_predict, grid(table=tables_in("tables"), contender=_CONTENDERS), timed=True
    ),
    Part("serving", serve, grid(table=_SERVED), timed=True),
    Part("steps", take_a_step, grid(module=["ensemble", *_LAYERS]), timed=True),
    *_scale.PARTS,
]
