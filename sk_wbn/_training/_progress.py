"""What training has achieved so far: taken from one net, and given to its successor."""

import copy
from collections.abc import Mapping
from typing import Any

from skorch.history import History

from sk_wbn._training._net import EnsembleNet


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
