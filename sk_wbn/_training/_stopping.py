"""Callbacks that pick each member's weights on its own validation rows."""

import math
from typing import Any

import torch
from skorch.callbacks import Callback
from torch import Tensor
from torch.optim.swa_utils import get_ema_multi_avg_fn

from sk_wbn._ensemble import STATISTICS_HORIZON

_DECAY_CUT = 0.25  # Tuned: the factor on the weight decay at a stall.
_STEP_CUT = 0.5  # Tuned: that on the steps.
_CUTS_AT = (1 / 4, 5 / 8)  # Tuned: the shares of the patience at which they are applied.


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
