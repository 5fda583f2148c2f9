"""The training parameters, and what "auto" means for each."""

import inspect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.stats import entropy

from sk_wbn._data import LabelledData
from sk_wbn._ensemble import Architecture
from sk_wbn._training._stopping import MemberEarlyStopping
from sk_wbn._utils._arrays import Floats
from sk_wbn._weighting import Scheme

OPTIMIZERS: dict[str, type[torch.optim.Optimizer]] = {
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
    "adamax": torch.optim.Adamax,
    "sgd": torch.optim.SGD,
}

_MIN_STEPS = 8  # Tuned: between two checks of the validation loss.
_TOLERANCE = 1.5e-3  # Tuned: a smaller gain, as a share of the loss of guessing, is a stall.
_SLACK = 0.6  # Tuned: over the root of the rare rows, it is `MemberEarlyStopping`'s slack.
_MOST_SLACK = 0.03  # Tuned.
_EPOCH_SCALE = 64  # Tuned: an epoch has this many draws times the root of the rows.
_WHOLE_ROWS = 1_000_000  # Budget: the most rows of a lazy frame that count for that.
# Tuned: by the rows of a rare class. With more, a stall is less often noise.
_PATIENCE = ((2000, 3), (500, 4), (0, 7))
_BATCH_SIZES = ((200_000, 512), (10_000, 256), (0, 128))  # Tuned: by the rows of the table.
_AUTO_POWER = 0.3  # Tuned: weight_power="auto".
_TINY_CLASS = 5  # Tuned: with classes of this many rows, that power rises to 1.
_DECAY_ROWS = 100_000  # Tuned: weight_decay="auto" is this over the rows.


def torch_optimizer(name: str) -> type[torch.optim.Optimizer]:
    """Return the class of that name in torch.optim, or AdamW for a name from elsewhere."""
    known = {cls.__name__: cls for cls in vars(torch.optim).values() if is_optimizer(cls)}
    return known.get(name, torch.optim.AdamW)


def is_optimizer(value: Any) -> bool:
    """Tell whether ``value`` is a torch optimizer class."""
    return isinstance(value, type) and issubclass(value, torch.optim.Optimizer)


@dataclass(frozen=True)
class Settings:
    """The estimators' parameters that concern training, under the same names."""

    hidden_layer_sizes: Any
    activation: str
    class_weight: Scheme
    beta: float | None
    weight_power: Any
    normalization: str | None
    n_estimators: int
    early_stopping: bool
    n_iter_no_change: Any
    max_epochs: int
    batch_size: Any
    learning_rate: float
    optimizer: Any
    weight_decay: Any
    dropout: float
    oversample: bool
    correct_intercept: bool
    learn_input_scale: bool
    callbacks: Any
    device: Any
    verbose: int
    inference_statistics: str

    def architecture(
        self, n_inputs: int, n_classes: int, shortcuts: tuple[int, ...] = ()
    ) -> Architecture:
        """Describe the networks for this table."""
        sizes = self.hidden_layer_sizes
        hidden = tuple(map(int, sizes if hasattr(sizes, "__iter__") else [sizes]))
        return Architecture(
            n_members=int(self.n_estimators),
            n_inputs=n_inputs,
            hidden_sizes=hidden,
            n_classes=n_classes,
            activation=str(self.activation),
            normalization=self.normalization and str(self.normalization),
            input_scale=bool(self.learn_input_scale),
            shortcuts=shortcuts,
        )

    def shift(self, data: LabelledData, class_weight: Floats, otherwise: Floats | None) -> Floats:
        """Resolve ``weight_power``: return the log of each class weight's part in the intercept.

        "auto" gives ``otherwise`` if there is one. If not, it also softens sample weights and
        copies of rows that differ between the classes: they are class weights by another name.
        """
        power = self.weight_power
        weight = class_weight
        if power == "auto":
            if otherwise is not None:
                return otherwise
            rows = data.distinct.class_rows()
            # Under mild weights, the border between two tiny classes hardly counts in the loss.
            power = np.clip(_TINY_CLASS / np.sort(rows)[1], _AUTO_POWER, 1)
            weight = class_weight * data.class_counts() / (rows * data.stands_for)
        shift = np.zeros(len(weight))
        seen = weight > 0
        shift[seen] = (1 - power) * (np.log(weight[seen]) - np.log(weight[seen]).mean())
        return shift

    def rows_per_batch(self, n_rows: int) -> int:
        """Resolve ``batch_size``. It is never more than the table."""
        automatic = next(size for rows, size in _BATCH_SIZES if n_rows >= rows)
        return min(n_rows, automatic if self.batch_size == "auto" else int(self.batch_size))

    def rows_per_epoch(self, data: LabelledData) -> int:
        """Count an epoch's draws: the table, or under early stopping what lies between checks.

        Checks need a few steps between them to differ, and a large table needs no full pass.
        """
        if not self.early_stopping:
            return len(data)
        batch = self.rows_per_batch(len(data))
        n_distinct = len(data.distinct)
        # A draw has the rare rows of its whole table, and needs as many steps to learn from them.
        n_whole = min(_WHOLE_ROWS, (data.distinct.class_rows() * data.stands_for).sum())
        n_draws = min(n_distinct, _EPOCH_SCALE * math.sqrt(max(n_distinct, n_whole)))
        return batch * max(_MIN_STEPS, math.ceil(n_draws / batch))

    def stopper(self, class_sizes: Floats, n_rare: int) -> MemberEarlyStopping | None:
        """Return the early-stopping callback, if it is wanted."""
        if not self.early_stopping:
            return None
        tolerance = _TOLERANCE * entropy(class_sizes)  # That is the loss of guessing.
        slack = min(_MOST_SLACK, _SLACK / math.sqrt(n_rare))
        patience = self.n_iter_no_change
        if patience == "auto":
            per_class = n_rare / (len(class_sizes) - 1)
            patience = next(epochs for rows, epochs in _PATIENCE if per_class >= rows)
        return MemberEarlyStopping(patience, tolerance, slack, self._decays_automatically)

    @property
    def _decays_automatically(self) -> bool:
        # Other optimizers add the decay to the gradient, which this much would swamp.
        return self.weight_decay == "auto" and self.optimizer in ("adamw", torch.optim.AdamW)

    def optimizer_options(self, n_rows: int) -> dict[str, Any]:
        """Return the optimizer's class and arguments, named as skorch takes them."""
        optimizer = OPTIMIZERS.get(self.optimizer, self.optimizer)
        decay = self.weight_decay
        if decay == "auto":
            decay = min(0.5, _DECAY_ROWS / n_rows) if self._decays_automatically else 0.0
        options = {"optimizer": optimizer, "lr": float(self.learning_rate)}
        if decay or "weight_decay" in inspect.signature(optimizer).parameters:
            options["optimizer__weight_decay"] = float(decay)
        if optimizer in (torch.optim.Adam, torch.optim.AdamW):
            options["optimizer__fused"] = True
        if self.optimizer == "sgd":
            options["optimizer__momentum"] = 0.9
        return options
