"""Build an `EnsembleNet`, new or as the continuation of another, which it leaves untouched."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from skorch.callbacks import BatchScoring, EpochScoring
from skorch.history import History

from sk_wbn._training._ensemble_net import EnsembleNet, ensemble_proba
from sk_wbn.nn._loss import MemberCrossEntropy
from sk_wbn.nn._mlp import EnsembleMLP


def make_net(module: EnsembleMLP, **options: Any) -> EnsembleNet:
    """Wrap ``module`` in an initialized net."""
    return EnsembleNet(
        module,
        criterion=MemberCrossEntropy,
        predict_nonlinearity=ensemble_proba,
        classes=np.arange(module.architecture.n_classes),
        train_split=None,
        **options,
    ).initialize()


def progress_of(net: EnsembleNet) -> dict[str, Any]:
    """Return what training has achieved so far, as views of the net's tensors."""
    group = net.optimizer_.param_groups[0]
    return {
        "weights": dict(net.module_.state_dict()),
        "optimizer": type(net.optimizer_).__name__,
        "moments": {
            name: dict(net.optimizer_.state[parameter])
            for name, parameter in net.module_.named_parameters()
            if parameter in net.optimizer_.state
        },
        "initial_lr": float(group.get("initial_lr", net.lr)),
        "lr": float(group["lr"]),
        "history": list(net.history),
    }


def resume(net: EnsembleNet, progress: Mapping[str, Any]) -> None:
    """Copy ``progress`` into ``net``. A changed optimizer or learning rate starts afresh."""
    net.module_.load_state_dict(progress["weights"])
    net.history = History(progress["history"])
    state = net.optimizer_.state_dict()
    state["param_groups"][0]["initial_lr"] = net.lr  # A resumed scheduler requires it.
    if progress["initial_lr"] == net.lr:
        state["param_groups"][0]["lr"] = progress["lr"]
    if progress["optimizer"] == type(net.optimizer_).__name__:
        state["state"] = {
            position: copy.deepcopy(progress["moments"][name])
            for position, (name, _) in enumerate(net.module_.named_parameters())
            if name in progress["moments"]
        }
    net.optimizer_.load_state_dict(state)


def needs_validation(callback: Any) -> bool:
    """Tell whether a callback, or a (name, callback) pair, reads validation results."""
    if isinstance(callback, tuple | list):
        callback = callback[1]
    if isinstance(callback, EpochScoring | BatchScoring):
        return not callback.on_train
    return str(getattr(callback, "monitor", "")).startswith("valid")
