"""What every training call takes, sets up and returns, whether on a table or on a stream."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from sk_wbn._preprocessing import Rows
from sk_wbn._training._assembly import make_net, progress_of, resume
from sk_wbn._training._batches import Sampler, WeightedRows
from sk_wbn._training._ensemble_net import EnsembleNet, divergence_error
from sk_wbn._training._folds import Folds
from sk_wbn._training._machine import check_memory, training_conditions
from sk_wbn._training._settings import Settings
from sk_wbn._weighting import Floats
from sk_wbn.nn._mlp import EnsembleMLP

_OVERSAMPLING_POWER = 0.5


@dataclass
class Sample:
    """The rows ``index`` of a table, with their class numbers and positive sample weights."""

    table: Rows
    index: NDArray[np.intp]
    y: NDArray[np.int64]
    sample_weight: Floats

    def subset(self, rows: NDArray[np.intp]) -> "Sample":
        """Keep only these rows."""
        return Sample(self.table, self.index[rows], self.y[rows], self.sample_weight[rows])

    def class_counts(self, n_classes: int) -> Floats:
        """Sum the sample weights of each class."""
        return np.bincount(self.y, self.sample_weight, n_classes).astype(np.float64)

    def row_weights(self, class_sizes: Floats) -> Floats:
        """Weight the rows so that each class that is present totals its effective size."""
        totals = self.class_counts(len(class_sizes))
        weight = self.sample_weight / totals[self.y] * class_sizes[self.y]
        return weight / weight.max()

    def weighted(self, class_sizes: Floats, members: Folds) -> WeightedRows:
        """Return the dataset that a net reads."""
        return WeightedRows(self.table, self.index, self.y, self.row_weights(class_sizes), members)


@dataclass
class Model:
    """A trained ensemble."""

    net: EnsembleNet
    intercept: Floats
    """Added to the members' mean logits."""

    held_out_logits: NDArray[np.float32] | None
    """Shape (classes, rows of the validated table), before the intercept; NaN if trained on."""


def epochs_run(model: Model | None) -> int:
    """Count the epochs behind ``model``."""
    return len(model.net.history) if model else 0


def prepare_net(
    settings: Settings,
    sample: Sample,
    n_classes: int,
    n_rows_seen: int,
    seed: int,
    previous: Model | None,
    **options: Any,
) -> tuple[EnsembleNet, np.random.Generator]:
    """Make the net for one call, and the generator of its batches."""
    architecture = settings.architecture(sample.table.encoder.width, n_classes)
    batch_size = settings.rows_per_batch(len(sample.y))
    check_memory(architecture, batch_size)
    if previous and previous.net.module_.architecture != architecture:
        before = vars(previous.net.module_.architecture)
        changes = [
            f"{k} from {before[k]} to {v}" for k, v in vars(architecture).items() if v != before[k]
        ]
        raise ValueError(
            f"Training cannot continue, because the networks changed: {', '.join(changes)}. "
            "Restore the parameters, or start again with fit and warm_start=False."
        )
    rng = np.random.default_rng([seed, 1 + epochs_run(previous)])
    net = make_net(
        EnsembleMLP(architecture, settings.dropout, seed=int(rng.integers(2**63))),
        max_epochs=settings.max_epochs,
        batch_size=batch_size,
        callbacks=copy.deepcopy(list(settings.callbacks or [])),
        device=settings.device,
        verbose=settings.verbose,
        **settings.optimizer_options(n_rows_seen),
        **options,
    )
    if previous:
        resume(net, progress_of(previous.net))
    return net, rng


def with_sampler(
    rows: WeightedRows, settings: Settings, n_draws: int, rng: np.random.Generator
) -> WeightedRows:
    """Give ``rows`` the sampler that draws their epochs."""
    power = _OVERSAMPLING_POWER if settings.oversample else 0.0
    rows.sampler = Sampler(rows.weight, power, n_draws, rng)
    return rows


@contextmanager
def guarded(net: EnsembleNet, rows: WeightedRows) -> Iterator[None]:
    """Run a block that trains ``net``, and leave the net fit to predict or raise."""
    module = net.module_
    step_size = module.architecture.n_weights * net.batch_size
    with training_conditions(step_size), torch.autocast(module.weight.device.type, enabled=False):
        yield
        module.eval().zero_grad()
        X, _ = next(iter(rows.in_order(net.batch_size, net.device)))
        with torch.no_grad():
            tensors = [module(X["x"]), *module.state_dict().values()]
        if not all(tensor.sum().isfinite() for tensor in tensors):
            raise divergence_error()
