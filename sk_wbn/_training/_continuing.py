"""Carry what training has achieved from one net to its successor, which may have more inputs."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from skorch.callbacks import LRScheduler, ParamMapper
from skorch.history import History

from sk_wbn._data import LabelledData
from sk_wbn._ensemble import EnsembleMLP, TrainedEnsemble
from sk_wbn._inspection import Background
from sk_wbn._training._callbacks import carry_state, unnamed
from sk_wbn._training._net import EnsembleNet, make_net

# What torch's schedulers keep in the optimizer, or change there.
_SCHEDULED = (
    "initial_lr", "max_lr", "min_lr", "base_momentum", "max_momentum", "betas", "momentum"
)  # fmt: skip
# Old formats: the schedule of a model that was stored without its description.
_UNKNOWN = "?"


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
        "initial_lr": float(net.lr),
        "lr": float(group["lr"]),
        "schedule": net.schedule_,
        "scheduled": {key: group[key] for key in _SCHEDULED if key in group},
        "frozen": [name for name, p in net.module_.named_parameters() if not p.requires_grad],
        "history": list(net.history),
    }


def restore(net: EnsembleNet, progress: Mapping[str, Any]) -> None:
    """Copy all of ``progress`` into ``net``. A changed optimizer starts afresh."""
    net.module_.load_state_dict(progress["weights"])
    net.history = History(progress["history"])
    was_scheduled = progress["lr"] != progress["initial_lr"]
    net.schedule_ = progress.get("schedule", _UNKNOWN if was_scheduled else "")
    state = net.optimizer_.state_dict()
    state["param_groups"][0].update(progress.get("scheduled", {}), lr=progress["lr"])
    for position, (name, parameter) in enumerate(net.module_.named_parameters()):
        parameter.requires_grad_(name not in progress.get("frozen", []))
        if name in progress["moments"] and progress["optimizer"] == type(net.optimizer_).__name__:
            state["state"][position] = copy.deepcopy(progress["moments"][name])
    net.optimizer_.load_state_dict(state)


def continue_from(net: EnsembleNet, previous: EnsembleNet) -> None:
    """Let ``net`` continue from ``previous``. What a callback did lasts as long as that callback.

    So a schedule goes on if it is the same, and otherwise the learning rate is the parameter's.
    """
    progress = progress_of(previous)
    callbacks = unnamed(net.callbacks)
    schedule = net.schedule_
    guessed = progress["schedule"] == _UNKNOWN and schedule and "OneCycleLR" not in schedule
    same = (
        callbacks
        and (progress["schedule"] == schedule or guessed)
        and progress["initial_lr"] == net.lr
        and progress["optimizer"] == type(net.optimizer_).__name__
    )
    progress["scheduled"] = {"initial_lr": net.lr} | progress["scheduled"] if same else {}
    if not same:
        progress["lr"] = net.lr
    if not any(isinstance(callback, ParamMapper) for callback in callbacks):
        progress["frozen"] = []
    restore(net, progress | {"schedule": schedule})
    carry_state(previous.callbacks_, net.callbacks_)
    for callback in callbacks:
        if isinstance(callback, LRScheduler) and "ReduceLROnPlateau" not in str(callback.policy):
            # skorch would count the history, of which a stream keeps only the end.
            vars(callback).setdefault("last_epoch", net.n_epochs - 1 if same else -1)


def with_new_levels(
    ensemble: TrainedEnsemble, background: Background | None, data: LabelledData
) -> tuple[TrainedEnsemble, Background | None]:
    """Give both a one-hot input for each new level that is frequent in ``data``."""
    encoder, positions = ensemble.encoder.widened(data)
    if encoder is ensemble.encoder:
        return ensemble, background
    old = ensemble.net
    progress = progress_of(ensemble.net)
    architecture = replace(old.module_.architecture, n_inputs=encoder.width)
    axes = (
        {"hidden.0.weight": 1, "hidden.0.input_scale": 1} if old.module_.hidden else {"weight": 2}
    )

    def widened(tensor: torch.Tensor, name: str, new: float = 0.0) -> torch.Tensor:
        if name not in axes or not torch.is_tensor(tensor) or tensor.dim() < 3:
            return tensor
        kept = tensor.movedim(axes[name], 0)[: len(positions)]
        wide = kept.new_full((encoder.width, *kept.shape[1:]), new)
        wide[positions.tolist()] = kept
        return wide.movedim(0, axes[name]).contiguous()

    progress["weights"] = {
        name: widened(tensor, name, float(name.endswith("scale")))
        for name, tensor in progress["weights"].items()
    }
    progress["moments"] = {
        name: {key: widened(tensor, name) for key, tensor in moments.items()}
        for name, moments in progress["moments"].items()
    }
    options = {"optimizer": type(old.optimizer_), "lr": old.lr, "device": old.device, "verbose": 0}
    net = make_net(EnsembleMLP(architecture), **options)
    restore(net, progress)
    net.callbacks_ = old.callbacks_
    if background:
        typical = np.zeros((len(background.typical), encoder.width), dtype=np.float32)
        typical[:, positions] = background.typical[:, : len(positions)]
        background = replace(background, typical=typical)
    return replace(ensemble, encoder=encoder, net=net), background
