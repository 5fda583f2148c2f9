"""The training procedure, from weighted rows to a trained ensemble."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import entropy
from sklearn.exceptions import ConvergenceWarning

from sk_wbn._preprocessing import Rows
from sk_wbn._training._assembly import make_net, needs_validation, progress_of, resume
from sk_wbn._training._batches import Sampler, WeightedRows
from sk_wbn._training._ensemble_net import EnsembleNet, divergence_error
from sk_wbn._training._folds import Folds, bounded_sample, stratified_folds
from sk_wbn._training._intercept import corrected_intercept
from sk_wbn._training._machine import check_memory, training_conditions
from sk_wbn._training._settings import Settings
from sk_wbn.nn._mlp import EnsembleMLP

Floats = NDArray[np.float64]

_OVERSAMPLING_POWER = 0.5
_MIN_VALIDATION_ROWS = 5_000
_INTERCEPT_VALUES = 2**18
_FINAL_STATISTICS_BATCHES = 40
_MIN_STREAM_BATCH = 16
_FULL_STREAM_BATCH = 128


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

    def row_weights(self, class_sizes: Floats) -> Floats:
        """Weight the rows so that each class that is present totals its effective size."""
        totals = np.bincount(self.y, self.sample_weight)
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


def train(
    settings: Settings,
    sample: Sample,
    class_sizes: Floats,
    *,
    validation: Sample | None,
    seed: int,
    previous: Model | None,
) -> Model:
    """Train on a whole table, whose classes have these effective sizes."""
    n_rows, n_members = len(sample.y), settings.n_estimators
    stopper = settings.stopper(entropy(class_sizes))
    net, rng = _start(settings, sample, len(class_sizes), n_rows, seed, previous, stopper=stopper)

    # The folds depend on the seed alone, so a warm start never trains on held-out rows.
    split_rng = np.random.default_rng(seed)
    training_folds = Folds.shared(n_rows, n_members)
    if validation is not None:
        folds = Folds.shared(len(validation.y), n_members)
    elif stopper or any(map(needs_validation, settings.callbacks or [])):
        training_folds, folds = stratified_folds(sample.y, n_members, split_rng)
        validation = sample
    n_draws = settings.rows_per_epoch(n_rows)
    rows = _with_sampler(sample.weighted(class_sizes, training_folds), settings, n_draws, rng)

    if validation is None:
        with _training(net, rows):
            net.partial_fit((rows, None))
            _average_final_statistics(net, rows)
        return Model(net, np.zeros(len(class_sizes)), None)

    used = folds.used_rows()
    held_out, folds = validation.subset(used), folds.subset(used)
    chosen = bounded_sample(held_out.y, max(_MIN_VALIDATION_ROWS, n_draws), split_rng)
    with _training(net, rows):
        net.partial_fit((rows, held_out.subset(chosen).weighted(class_sizes, folds.subset(chosen))))
        if stopper is None:
            _average_final_statistics(net, rows)
        scored = held_out.weighted(class_sizes, folds)
        logits = torch.cat(list(net.forward_iter(scored)), dim=2)[0].numpy()
    if not np.isfinite(logits).all():
        raise divergence_error()
    if stopper and not stopper.converged and len(net.history) - _epochs(previous) == net.max_epochs:
        warnings.warn(
            f"Training used all {settings.max_epochs} epochs while the validation loss was still "
            "improving. Raise max_epochs or learning_rate.",
            ConvergenceWarning,
            stacklevel=4,
        )

    intercept = np.zeros(len(class_sizes))
    if settings.correct_intercept:
        intercept = _fit_intercept(logits, held_out, class_sizes, split_rng)
    by_row = np.full((len(class_sizes), len(held_out.table)), np.nan, dtype=np.float32)
    by_row[:, held_out.index] = logits
    if validation is sample:
        by_row[:, sample.index[np.bincount(sample.y)[sample.y] == 1]] = np.nan
    return Model(net, intercept, by_row)


def train_on_chunk(
    settings: Settings,
    sample: Sample,
    class_weight: Floats,
    *,
    mean_weight: float,
    n_rows_seen: int,
    seed: int,
    previous: Model | None,
) -> Model:
    """Make one pass over a chunk of a stream whose rows weigh ``mean_weight`` on average.

    Dividing by each batch's own weight would make a chunk of common rows count as much as one
    of rare rows, so the loss is scaled by the chunk's weight relative to the stream's. A chunk
    of less than a batch takes a shorter step, as its gradient is noisier.
    """
    callbacks = [item for item in settings.callbacks or [] if not needs_validation(item)]
    settings = replace(settings, max_epochs=1, early_stopping=False, callbacks=callbacks)
    n_rows, n_classes = len(sample.y), len(class_weight)
    sizes = class_weight * np.bincount(sample.y, sample.sample_weight, n_classes)
    scale = float(sizes.sum() / n_rows / mean_weight)
    net, rng = _start(
        settings, sample, n_classes, n_rows_seen, seed, previous, criterion__scale=scale
    )
    net.module_.min_batch_rows = settings.rows_per_batch(_MIN_STREAM_BATCH)
    rows = sample.weighted(sizes, Folds.shared(n_rows, settings.n_estimators))
    fullness = min(1, n_rows / settings.rows_per_batch(_FULL_STREAM_BATCH))
    with _training(net, rows), _damped(net.optimizer_, fullness**0.5):
        net.partial_fit((_with_sampler(rows, settings, n_rows, rng), None))
    return Model(net, previous.intercept if previous else np.zeros(n_classes), None)


@contextmanager
def _damped(optimizer: torch.optim.Optimizer, factor: float) -> Iterator[None]:
    """Shorten each step, leaving the learning rate that schedulers see as it is."""
    group = optimizer.param_groups[0]
    with (
        optimizer.register_step_pre_hook(lambda *_: group.update(lr=group["lr"] * factor)),
        optimizer.register_step_post_hook(lambda *_: group.update(lr=group["lr"] / factor)),
    ):
        yield


def _epochs(model: Model | None) -> int:
    return len(model.net.history) if model else 0


def _start(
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
    rng = np.random.default_rng([seed, 1 + _epochs(previous)])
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


def _with_sampler(
    rows: WeightedRows, settings: Settings, n_draws: int, rng: np.random.Generator
) -> WeightedRows:
    power = _OVERSAMPLING_POWER if settings.oversample else 0.0
    rows.sampler = Sampler(rows.weight, power, n_draws, rng)
    return rows


@contextmanager
def _training(net: EnsembleNet, rows: WeightedRows) -> Iterator[None]:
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


def _average_final_statistics(net: EnsembleNet, rows: WeightedRows) -> None:
    """Replace the moving statistics, which lag, by those of the final weights."""
    batches = islice(net.get_iterator(rows, training=True), _FINAL_STATISTICS_BATCHES)
    with torch.no_grad():
        net.module_.average_statistics((X["x"], X["weight"]) for X, _ in batches)


def _fit_intercept(
    logits: NDArray[np.float32], held_out: Sample, class_sizes: Floats, rng: np.random.Generator
) -> Floats:
    limit = max(_MIN_VALIDATION_ROWS, _INTERCEPT_VALUES // len(class_sizes))
    chosen = bounded_sample(held_out.y, limit, rng)
    part = held_out.subset(chosen)
    return corrected_intercept(
        logits[:, chosen].astype(np.float64), part.y, part.row_weights(class_sizes)
    )
