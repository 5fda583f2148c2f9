"""The skorch nets, and the callbacks that pick each member's weights on its own held-out rows."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from skorch import NeuralNetClassifier
from skorch.callbacks import Callback, EarlyStopping, EpochTimer, PrintLog
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from sk_wbn._network._batches import Batch, EncodedDataset, Epoch
from sk_wbn._network._ensemble import (
    STATISTICS_HORIZON,
    EnsembleMLP,
    MemberCrossEntropy,
    SignBounds,
)
from sk_wbn._network._trained import TrainedEnsemble, rows_per_pass
from sk_wbn.nn._functional import share_of_total, weighted_loss

_DECAY_CUT = 0.25  # Tuned: the factor on the weight decay at a stall.
_STEP_CUT = 0.5  # Tuned: that on the steps.
_CUTS_AT = (1 / 4, 5 / 8)  # Tuned: the shares of the patience at which they are applied.

Steps = Iterator[tuple[Batch, dict[str, Tensor]]]


class ValidateAveragedWeights(Callback):
    """Put a moving average of the weights in the module from validation to the next epoch.

    The average spans as many steps as the normalization statistics do, so the two match.
    """

    def on_train_begin(self, net: Any, **_: Any) -> None:
        self._live = [parameter.detach() for parameter in net.module_.parameters()]
        self._spare = [parameter.clone() for parameter in self._live]
        self._n_steps = 0
        self._swapped = False

    def on_batch_begin(self, net: Any, training: bool = False, **_: Any) -> None:
        if self._swapped == training:
            self._swapped = not training
            for live, spare in zip(self._live, self._spare, strict=True):
                previous = live.clone()
                live.copy_(spare)
                spare.copy_(previous)

    def on_batch_end(self, net: Any, training: bool = False, **_: Any) -> None:
        if training:
            self._n_steps += 1
            if self._n_steps <= STATISTICS_HORIZON:
                self._update = get_ema_multi_avg_fn(1 - 1 / self._n_steps)
            self._update(self._spare, self._live, None)

    def on_train_end(self, net: Any, **_: Any) -> None:
        self._live = self._spare = []

    def __getstate__(self) -> dict[str, Any]:
        """Let a checkpoint pickle the net: all state here is rebuilt when training begins."""
        return {}


class MemberEarlyStopping(Callback):
    """Keep each member's best epoch, and tell when most members have stalled.

    An epoch whose loss is within the share ``slack`` of the lowest also replaces an earlier one:
    the gap is noise, and averaging over members removes more of a later epoch's error.

    A stall shortens the steps and, with ``relax_decay``, cuts the weight decay. Noisy tables need
    strong decay, and then keep their earlier best; intricate ones go on to a better fit.
    """

    def __init__(self, patience: int, tolerance: float, slack: float, relax_decay: bool) -> None:
        self.patience = patience
        self.tolerance = tolerance
        self.slack = slack
        self.relax_decay = relax_decay

    def on_train_begin(self, net: Any, **_: Any) -> None:
        self._best = {name: value.clone() for name, value in net.module_.state_dict().items()}
        self._best_loss = torch.full_like(net.module_.n_tracked.flatten(), torch.inf)
        self._loss_to_beat = self._best_loss.clone()
        self._stalled_for = torch.zeros_like(self._best_loss)

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        loss: Tensor = net.member_valid_loss_
        better = (loss < self._best_loss * (1 + self.slack))[:, None, None]
        for name, value in net.module_.state_dict().items():
            torch.where(better, value, self._best[name], out=self._best[name])
        self._best_loss = self._best_loss.minimum(loss)

        gained = loss < self._loss_to_beat
        self._loss_to_beat = torch.where(gained, loss - self.tolerance, self._loss_to_beat)
        self._stalled_for = torch.where(gained, 0, self._stalled_for + 1)
        if self._stalled_for.median().item() in [math.ceil(self.patience * at) for at in _CUTS_AT]:
            net.step_factor_ *= _STEP_CUT
            if self.relax_decay:
                net.optimizer_.param_groups[0]["weight_decay"] *= _DECAY_CUT

    @property
    def converged(self) -> bool:
        """Whether more than half of the members have used up their patience."""
        return bool(self._stalled_for.median() >= self.patience)

    def on_train_end(self, net: Any, **_: Any) -> None:
        net.module_.load_state_dict(self._best)
        self._best = {}


class StopTraining(Exception):
    """Raised by a callback to end training normally."""


class InterruptibleNet(NeuralNetClassifier):
    """A skorch classifier that tells a request to stop early from Ctrl-C."""

    ran_out_ = False
    """Whether the last run went through all its epochs."""

    def partial_fit(self, X: Any, y: Any = None, classes: Any = None, **fit_params: Any) -> Any:
        """Train on without re-initializing, and let a real ``KeyboardInterrupt`` through."""
        if not self.initialized_:
            self.initialize()
        self.notify("on_train_begin", X=X, y=y)
        self.ran_out_ = False
        try:
            self.fit_loop(X, y, **fit_params)
            self.ran_out_ = True
        except StopTraining:
            pass
        except KeyboardInterrupt:
            # skorch's EarlyStopping signals with this exception, so skorch swallows them all.
            stoppers = [c for _, c in self.callbacks_ if isinstance(c, EarlyStopping)]
            if not any(stopper.misses_ >= stopper.patience for stopper in stoppers):
                raise
        self.notify("on_train_end", X=X, y=y)
        return self


class Observer(Callback):
    """Watches one run of a net, after all of its callbacks, and is then let go."""

    ensemble: TrainedEnsemble
    """The model in training, without its intercept correction."""

    def __getstate__(self) -> dict[str, Any]:
        """Let a checkpoint pickle the net without all that this refers to."""
        return {}


class Report(Observer):
    """Old formats: checkpoints hold one of these, and no longer use it."""


def ensemble_proba(logits: Tensor) -> Tensor:
    """Map logits (members, classes, rows) to probabilities (rows, classes)."""
    return logits.mean(0).softmax(0).T


def divergence_error() -> ValueError:
    """Explain non-finite numbers in training."""
    return ValueError(
        "Training diverged: the loss or the weights are no longer finite. Lower learning_rate "
        "or weight_decay, and scale X or set preprocess=True."
    )


class EnsembleNet(InterruptibleNet):
    """Is fitted on a pair of `EncodedDataset`: those to train on, and those to validate on or None.

    With a ``stopper``, each member ends with the averaged weights of its own best epoch.
    """

    step_factor_ = 1.0
    """Shortens each step, and leaves the learning rate that schedulers see as it is."""

    schedule_ = ""
    """Describes the schedule that has set the learning rate, if one has."""

    restarts_statistics_ = False
    """Whether inference uses the mean statistics of the last epoch's own batches."""

    bounds_: SignBounds | None = None
    """What the parameters are projected into after each step, for ``monotonic_cst``."""

    def __init__(self, *args: Any, stopper: MemberEarlyStopping | None = None, **kwargs: Any):
        super().__init__(*args, **kwargs)
        self.stopper = stopper

    @property
    def n_epochs(self) -> int:
        """The number of epochs run, including those that a stream's history has dropped."""
        return self.history[-1].get("epoch", len(self.history)) if self.history else 0

    def get_default_callbacks(self) -> list[tuple[str, Any]]:
        callbacks = [("epoch_timer", EpochTimer())]
        if self.stopper is not None:
            callbacks += [("averaging", ValidateAveragedWeights()), ("stopper", self.stopper)]
        return [*callbacks, ("print_log", PrintLog())] if self.verbose else callbacks

    def __repr__(self) -> str:
        if not self.initialized_:
            return super().__repr__()
        shape = self.module_.architecture
        layers = "-".join(map(str, (shape.n_inputs, *shape.hidden_sizes, shape.n_classes)))
        return f"<net of {shape.n_members} x {layers}>"  # A notebook cuts it at 30 characters.

    def check_data(self, X: Any, y: Any) -> None:
        """Do nothing: the estimator has checked the data."""

    def get_dataset(self, X: Any, y: Any = None) -> Any:
        return X if isinstance(X, Mapping) else super().get_dataset(X, y)

    def get_split_datasets(self, X: Any, y: Any = None, **_: Any) -> Any:
        return X

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        if isinstance(dataset, Mapping):
            return [(dataset, None)]  # BatchScoring predicts on one batch again if it has no cache.
        if not isinstance(dataset, EncodedDataset):
            return super().get_iterator(dataset, training=training)
        if training:
            return dataset.drawn(self.batch_size, self.device)
        n_rows = rows_per_pass(self.module_, dataset.values_per_row, dataset.share_of_members)
        return dataset.in_order(n_rows, self.device)

    def _rehearse(self) -> None:
        """Old formats: pickled nets name this method."""

    def train_step(self, batch: Batch, **_: Any) -> dict[str, Tensor]:
        """Take one step. The module overwrites its gradients, so nothing needs zeroing."""
        X, y = batch
        step = {}

        def closure() -> Tensor:
            # Inference mode is the faster of the two, but sparse tensors do not work in it.
            with torch.no_grad() if X["x"].is_sparse else torch.inference_mode():
                step["loss"], step["y_pred"] = self.module_.backpropagate(y, self.criterion_, **X)
            if self.callbacks:
                parameters = list(self.get_all_learnable_params())
                for _, parameter in parameters:
                    if not parameter.requires_grad:
                        parameter.grad = None
                self.notify(
                    "on_grad_computed", named_parameters=parameters, batch=batch, training=True
                )
            return step["loss"]

        group = self.optimizer_.param_groups[0]
        rate = group["lr"]
        group["lr"] = group["lr"] * self.step_factor_
        self.optimizer_.step(closure)
        group["lr"] = rate
        self.project()
        return step

    def project(self) -> None:
        """Bring the parameters within their bounds, if they have any."""
        if self.bounds_:
            self.bounds_.project()

    @torch.no_grad()
    def validation_step(self, batch: Batch, **_: Any) -> dict[str, Tensor]:
        X, y = batch
        logits = self._logits_where_used(X)
        losses = self.criterion_(logits, y)
        loss = weighted_loss(losses, share_of_total(X["weight"]))
        return {"loss": loss, "y_pred": _pool(logits, X["weight"]), "losses": losses}

    @torch.no_grad()
    def evaluation_step(self, batch: Any, training: bool = False) -> Tensor:
        X = batch[0]
        if isinstance(X, Mapping):
            return _pool(self._logits_where_used(X), X["weight"])
        return self.infer(X)

    def _logits_where_used(self, X: Mapping[str, Any]) -> Tensor:
        """Return all members' logits, with zeros for members that have no use for these rows."""
        members = X.get("members", slice(None))
        found = self.module_(X["x"], X.get("by_member"), members)
        logits = found.new_zeros(len(X["weight"]), *found.shape[1:])
        logits[members] = found
        return logits

    def on_epoch_begin(self, net: Any, **kwargs: Any) -> None:
        # Not at the end of the last epoch, which every callback must get to see.
        if self.stopper is not None and self.stopper.converged:
            raise StopTraining
        if self.restarts_statistics_:
            self.module_.restart_statistics()
        epoch = self.n_epochs + 1
        super().on_epoch_begin(net, **kwargs)
        self.history.record("epoch", epoch)

    def on_batch_begin(self, net: Any, **kwargs: Any) -> None:
        """Keep a history of batches only if there is a callback to read it."""
        if self.callbacks:
            super().on_batch_begin(net, **kwargs)

    def run_single_epoch(
        self, iterator: Epoch | None, training: bool, prefix: str, step_fn: Any, **_: Any
    ) -> None:
        """Run the batches, and record the mean loss of the members."""
        if iterator is None:
            return
        steps = self._run_batches(iterator, training, prefix, step_fn)
        if training:
            total = sum(step["loss"] for _, step in steps)
            loss = float(total) / len(iterator) / self.module_.architecture.n_members
        else:
            self.member_valid_loss_ = self._member_loss(steps, iterator.dataset)
            loss = float(self.member_valid_loss_.mean())
        if not math.isfinite(loss):
            raise divergence_error()

        name = f"{prefix}_loss"
        best = next((row[name] for row in reversed(self.history) if row.get(f"{name}_best")), None)
        self.history.record(name, loss)
        self.history.record(f"{name}_best", best is None or loss < best)
        self.history.record(f"{prefix}_batch_count", len(iterator))

    def _run_batches(self, epoch: Epoch, training: bool, prefix: str, step_fn: Any) -> Steps:
        for batch in epoch:
            self.notify("on_batch_begin", batch=batch, training=training)
            step = step_fn(batch)
            if self.callbacks:
                loss = step["loss"].item() / self.module_.architecture.n_members
                self.history.record_batch(f"{prefix}_loss", loss)
                self.history.record_batch(f"{prefix}_batch_size", len(batch[1]))
            self.notify("on_batch_end", batch=batch, training=training, **step)
            yield batch, step

    def _member_loss(self, steps: Steps, dataset: EncodedDataset) -> Tensor:
        """Return each member's weighted loss, borrowing the others' for a class that it lacks."""
        shape = self.module_.architecture.n_members, len(self.classes)
        loss, mass = torch.zeros(2, *shape, dtype=torch.float32, device=self.device)
        for (X, y), step in steps:
            loss.index_add_(1, y, (step["losses"] * X["weight"])[:, 0])
            mass.index_add_(1, y, X["weight"][:, 0])
        borrowed = (loss.sum(0) / mass.sum(0)).where(mass.sum(0) > 0, 0.0)
        by_class = torch.where(mass > 0, loss / mass, borrowed)
        share = dataset.class_share
        return by_class @ torch.from_numpy(share).to(by_class)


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


def _pool(logits: Tensor, weight: Tensor) -> Tensor:
    """Average each row's logits over the members that give it weight, as an ensemble of one."""
    uses = weight.sign()
    return (logits * uses).sum(0, keepdim=True) / uses.sum(0).clamp_min(1)
