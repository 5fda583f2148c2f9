"""Each call has a new net. Carry the user's callbacks, and what training has achieved, into it."""

import copy
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from skorch import callbacks as cb
from skorch.callbacks import LRScheduler, ParamMapper
from skorch.history import History

from sk_wbn._decision import scorer_for
from sk_wbn._network._ensemble import EnsembleMLP
from sk_wbn._network._net import EnsembleNet, make_net
from sk_wbn._network._trained import TrainedEnsemble
from sk_wbn._rows import LabelledData

Named = tuple[str, cb.Callback]

# What torch's schedulers keep in the optimizer, or change there.
_SCHEDULED = (
    "initial_lr", "max_lr", "min_lr", "base_momentum", "max_momentum", "betas", "momentum"
)  # fmt: skip
# Old formats: the schedule of a model that was stored without its description.
_UNKNOWN = "?"


def unnamed(items: Iterable[Any] | None) -> list[Any]:
    """Return the callbacks of a list in which some may be (name, callback) pairs."""
    return [item[1] if isinstance(item, tuple | list) else item for item in items or []]


def _state(callback: Any) -> dict[str, Any]:
    """Return what a callback keeps besides its arguments, with containers of its own."""
    arguments = inspect.signature(type(callback)).parameters
    return {
        name: copy.copy(value) if isinstance(value, list | dict | set) else value
        for name, value in vars(callback).items()
        if name not in arguments
    }


def _copied(callback: Any) -> Any:
    """Copy a callback, but share what it was given: a writer or a trial must stay the user's."""
    twin = object.__new__(type(callback))
    vars(twin).update(vars(callback) | _state(callback))
    return twin


def _monitored(callback: Any) -> list[str]:
    """Return the keys of the history that a callback reads."""
    if isinstance(callback, cb.WandbLogger) and callback.save_model:
        return ["valid_loss_best"]
    found = (value for name, value in vars(callback).items() if name.endswith("monitor"))
    return [value for value in found if isinstance(value, str)]


def scores_validation(callback: Any) -> bool:
    """Tell whether a callback scores the validation rows."""
    return isinstance(callback, cb.EpochScoring | cb.BatchScoring) and not callback.on_train


def needing_validation(items: Iterable[Any] | None) -> list[Any]:
    """Return the callbacks that score validation rows, or read such a score."""
    callbacks = unnamed(items)
    scorers = list(filter(scores_validation, callbacks))
    names = {_copied(scorer).initialize().name_ for scorer in scorers}

    def reads(key: str) -> bool:
        return key.startswith("valid") or key.removesuffix("_best") in names

    return scorers + [c for c in callbacks if any(map(reads, _monitored(c)))]


def working_copies(items: Iterable[Any] | None, *, validates: bool, continues: bool) -> list[Any]:
    """Return the list for one net: copies of the callbacks that apply, and their helpers."""
    idle = [] if validates else needing_validation(items)
    copies = []
    for item, callback in zip(items or [], unnamed(items), strict=True):
        twin = _copied(callback)
        if any(callback is other for other in idle):
            if not isinstance(twin, cb.WandbLogger):
                continue
            twin.save_model = False
        # The networks size themselves, and a model that goes on training is its own initial state.
        if isinstance(twin, cb.InputShapeSetter) or (
            continues and isinstance(twin, cb.LoadInitState)
        ):
            continue
        if isinstance(twin, cb.EpochScoring) and twin.on_train:
            twin.use_caching = False  # An epoch's batches hold more rare rows than the table.
        twin.source_ = callback
        copies.append(twin if item is callback else (item[0], twin))
        if isinstance(twin, cb.Checkpoint) and twin.load_best and twin.monitor is not None:
            twin.load_best = False
            copies.append(_RestoreBest(twin))
    keys = {key.removesuffix("_best") for c in unnamed(copies) for key in _monitored(c)}
    if "valid_acc" in keys and not any(
        getattr(c, "name", "") == "valid_acc" for c in unnamed(copies)
    ):
        copies.insert(0, cb.EpochScoring("accuracy", name="valid_acc", lower_is_better=False))
    return copies


def point_scorers(callbacks: Iterable[Named], positive: int | None) -> None:
    """Let each initialized callback that names a scorer score the class ``positive``."""
    for _, callback in callbacks:
        is_scoring = isinstance(callback, cb.EpochScoring | cb.BatchScoring)
        if is_scoring and isinstance(callback.scoring, str):
            callback.scoring_ = scorer_for(callback.scoring, positive)


def carry_state(earlier: Iterable[Named], later: Iterable[Named]) -> None:
    """Let each copy go on from the last call's copy of the same callback."""
    states = {id(c.source_): c for _, c in earlier if hasattr(c, "source_")}
    for _, callback in later:
        previous = states.get(id(getattr(callback, "source_", None)))
        # These two work from the history alone.
        if previous is not None and not isinstance(callback, cb.LRScheduler | cb.ParamMapper):
            vars(callback).update(_state(previous))


def schedule_of(callbacks: Iterable[Any]) -> str:
    """Describe the schedules of the learning rate, so that a change of them can be seen."""
    plain = int | float | str | list | tuple
    found = [
        (getattr(c.policy, "__name__", c.policy), c.step_every, sorted(c.kwargs.items()))
        for c in callbacks
        if isinstance(c, cb.LRScheduler)
    ]
    return "; ".join(
        f"{policy} by {step} {[(k, v) for k, v in options if isinstance(v, plain)]}"
        for policy, step, options in found
    )


class _RestoreBest(cb.Callback):
    """Does a checkpoint's ``load_best`` from memory, as parallel fits write to the same files."""

    def __init__(self, checkpoint: cb.Checkpoint) -> None:
        self.checkpoint = checkpoint

    def on_train_begin(self, net: Any, **_: Any) -> None:
        self._best = self._snapshot(net) if net.history else None

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        key = self.checkpoint.event_name or self.checkpoint.monitor
        if key(net) if callable(key) else net.history[-1, key]:
            self._best = self._snapshot(net)

    def on_train_end(self, net: Any, **_: Any) -> None:
        if self._best is not None:
            weights, optimizer, n_epochs = self._best
            net.module_.load_state_dict(weights)
            if self.checkpoint.f_optimizer is not None:
                net.optimizer_.load_state_dict(optimizer)
            if self.checkpoint.f_history is not None:
                net.history = History(list(net.history)[:n_epochs])
        self._best = None

    def _snapshot(self, net: Any) -> Any:
        states = net.module_.state_dict(), net.optimizer_.state_dict()
        return *copy.deepcopy(states), len(net.history.to_list())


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
    ensemble: TrainedEnsemble, data: LabelledData
) -> tuple[TrainedEnsemble, NDArray[np.intp]]:
    """Add an input for each new level that is frequent. Also return where the old inputs go."""
    encoder, positions = ensemble.encoder.widened(data)
    if encoder is ensemble.encoder:
        return ensemble, positions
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
    return replace(ensemble, encoder=encoder, net=net), positions
