"""Train the networks: on a whole table with held-out folds, or on one chunk of a stream."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from sklearn.exceptions import ConvergenceWarning
from skorch.history import History

from sk_wbn._data import Folds, LabelledData, folds_in_time, stratified_folds, undersample
from sk_wbn._decision import HeldOut, quantile_map_of
from sk_wbn._encoding import CrossFit, Encoder
from sk_wbn._ensemble import Architecture, EnsembleMLP, SignBounds, TrainedEnsemble
from sk_wbn._training._batches import OVERSAMPLING_POWER, EncodedDataset, Sampler
from sk_wbn._training._callbacks import (
    needing_validation,
    schedule_of,
    scores_validation,
    unnamed,
    working_copies,
)
from sk_wbn._training._continuing import continue_from
from sk_wbn._training._net import EnsembleNet, divergence_error, make_net
from sk_wbn._training._report import Observer, Report
from sk_wbn._training._settings import Settings
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn
from sk_wbn._utils._resources import flush_denormals, memory_limit

# Budget: a larger validation set is thinned to this, or to an epoch's rows.
_MIN_VALIDATION_ROWS = 5_000
_SCORED_ROWS = 2**17  # Budget: the held-out rows that are scored at once.
_MAPPED_ROWS = 2**15  # Budget: for the quantile map.
_FINAL_STATISTICS_BATCHES = 40  # Budget.
_KEPT_EPOCHS = 1000  # Budget: of a stream's history.
_SHORTEST_STEP = 0.05  # Tuned: of a warm start on few rows, as a share of the usual step.
_WEIGHT_OF_OLDEST = 0.5  # Tuned: where rows have a time, against 1 for the latest.
_MIN_STREAM_BATCH = 64  # Tuned: a smaller chunk is normalized by the tracked statistics.
_FULL_STREAM_BATCH = 128  # Tuned: a smaller chunk takes a shorter step.
# Tuned: Adam's usual rule is 0.5, but then each lone rare row throws the network off.
_DAMPING_POWER = 0.75
# Fact: weights, gradient, two moments, the average, the best, and a temporary.
_COPIES_OF_WEIGHTS = 7
_COPIES_OF_SIGNALS = 4  # Fact: those that a training step holds.


@dataclass
class PreparedFit:
    """All that is settled before the class weights are, and so serves every beta of a search."""

    data: LabelledData
    validation: LabelledData | None
    """The user's own validation rows."""

    folds: Folds
    encoder: Encoder
    cross_fit: CrossFit | None
    seed: int
    observers: list[Observer]
    inputs_used: NDArray[np.bool_] | None = None
    """Of shape (members, inputs), if new networks are to leave some inputs out."""

    share_of_earlier: float = 1.0
    """For a warm start, these rows over the most that an earlier fit or stream had."""

    @property
    def validates(self) -> bool:
        """Whether any rows are held out."""
        return self.validation is not None or not self.folds.uses.all()


def deal_folds(
    settings: Settings, data: LabelledData, validation: LabelledData | None, seed: int, version: int
) -> Folds:
    """Return the folds to train on. A warm start on the same rows gets the same ones."""
    check_memory(settings.architecture(1, data.n_classes), 1)  # Before anything is dealt to them.
    validates = settings.early_stopping or needing_validation(settings.callbacks)
    rng, hold_out = np.random.default_rng(seed), bool(validates) and validation is None
    options: dict[str, Any] = {"hold_out": hold_out, "group": data.group, "version": version}
    deal = partial(stratified_folds, data.y, settings.n_estimators, rng, **options)
    return deal() if data.table.schema.time is None else folds_in_time(deal, data)


def train(
    settings: Settings,
    task: PreparedFit,
    class_weight: Floats,
    previous: TrainedEnsemble | None,
    title: str = "",
) -> TrainedEnsemble:
    """Train with these class weights, afresh or from a ``previous`` model."""
    data, zeros = task.data, np.zeros(len(class_weight))
    corrects = task.validates and settings.correct_intercept
    # Milder weights make a network lean further, so "auto" wants the correction behind them.
    usual = previous.shift if previous else None if corrects else zeros
    shift = settings.shift(data, class_weight, usual)
    sizes = class_weight * data.class_counts() / np.exp(shift)
    singleton = task.folds.singleton_rows()
    single = singleton[data.class_rows()[data.y[singleton]] == 1]
    spread = single if len(single) and settings.oversample else None
    rows = EncodedDataset(data, task.encoder, task.folds, task.cross_fit, sizes, singleton=spread)
    stopper = settings.stopper(rows.class_sizes, data.n_rare)
    net = prepare_net(
        settings,
        rows,
        shift,
        len(rows),
        task.seed,
        previous,
        validates=task.validates,
        stopper=stopper,
    )
    # Full steps on a few rows would overwrite too much.
    net.step_factor_ = min(1.0, max(_SHORTEST_STEP, task.share_of_earlier))
    if task.inputs_used is not None:
        net.module_.use_only(torch.from_numpy(task.inputs_used))
    ensemble = TrainedEnsemble(task.encoder, net, shift, zeros)
    observers = [Report(title), *task.observers] if settings.verbose else task.observers
    if not task.validates:
        with guarded(ensemble, rows, observers):
            net.partial_fit((rows, None))
            _average_final_statistics(net, rows)
        return ensemble

    rng = np.random.default_rng([task.seed, 0, 1])
    held_out = _held_out(task, rows)
    used = held_out.folds.used_rows()
    limit = max(_MIN_VALIDATION_ROWS, settings.rows_per_epoch(data))
    if any(map(scores_validation, unnamed(net.callbacks))):  # A thinned class would skew a score.
        limit = len(used)
    checked = held_out.subset(used[undersample(held_out.data.y[used], limit, rng)])
    with guarded(ensemble, rows, observers):
        net.partial_fit((rows, checked))
        if stopper is None:
            _average_final_statistics(net, rows)
        rows.sampler = None
        logits = _logits_by_row(net, held_out, used)
        quantile_map = _quantile_map(net, rows, task.seed) if task.validation is None else None
    if stopper and not stopper.converged and net.ran_out_:
        warn(
            f"Training used all {settings.max_epochs} epochs while the validation loss was still "
            "improving. Raise max_epochs or learning_rate.",
            ConvergenceWarning,
        )

    if task.validation is None:
        logits[:, data.index[singleton]] = np.nan
    record = _record(logits, held_out.data, is_training=task.validation is None)
    return replace(ensemble, held_out=replace(record, quantile_map=quantile_map))


def _record(logits: NDArray[np.float32], data: LabelledData, *, is_training: bool) -> HeldOut:
    """Keep the labels and weights of ``data`` beside the logits of its table's rows."""
    y, weight = np.zeros(logits.shape[1], dtype=np.int16), None
    y[data.index] = data.y
    if np.ptp(data.sample_weight):
        weight = np.zeros(len(y), dtype=np.float32)
        weight[data.index] = (data.sample_weight / data.sample_weight.max()).clip(min=1e-30)
    return HeldOut(logits, y, weight, is_training)


def _held_out(task: PreparedFit, rows: EncodedDataset) -> EncodedDataset:
    """Return the rows to validate on, with the members that do so."""
    if task.validation is None:
        return rows.with_folds(task.folds.held_out())
    folds = Folds.shared(len(task.validation), task.folds.n_members)
    return EncodedDataset(task.validation, task.encoder, folds, None, rows.class_sizes)


def _logits_by_row(
    net: EnsembleNet, held_out: EncodedDataset, used: NDArray[np.intp]
) -> NDArray[np.float32]:
    """Return (classes, rows of the table), with NaN but for the ``used`` rows of ``held_out``."""
    logits = np.full((held_out.data.n_classes, held_out.data.table.n_rows), np.nan, np.float32)
    for start in range(0, len(used), _SCORED_ROWS):
        part = held_out.subset(used[start : start + _SCORED_ROWS])
        index = part.data.index
        # Written at once: a list of small results would pin the memory of every block.
        for batch in net.forward_iter(part):
            if not batch.isfinite().all():
                raise divergence_error()
            logits[:, index[: batch.shape[2]]] = batch[0].numpy()
            index = index[batch.shape[2] :]
    return logits


def _quantile_map(net: EnsembleNet, rows: EncodedDataset, seed: int) -> NDArray[np.float64] | None:
    """Measure, on training rows, how much narrower the ensemble's scores are than a member's."""
    n_members = rows.folds.n_members
    if rows.data.n_classes > 2 or n_members == 1:
        return None
    limit = max(_MIN_VALIDATION_ROWS, min(len(rows) // n_members, _MAPPED_ROWS))
    chosen = undersample(rows.data.y, limit, np.random.default_rng(seed))
    part = rows.subset(chosen[rows.folds.mask(chosen).any(axis=0)])
    trained = part.folds.mask(np.arange(len(part)))
    part.folds = Folds.shared(len(part), n_members)
    with torch.no_grad():
        odds = [
            net.module_(X["x"], X.get("by_member")).diff(dim=1)[:, 0]
            for X, _ in net.get_iterator(part)
        ]
    # The member that held a row out differs by more than noise, as it alone has not seen the label.
    seen = np.where(trained, torch.cat(odds, dim=1).numpy(force=True), np.nan)
    return quantile_map_of(seen, part.data.y)


def _average_final_statistics(net: EnsembleNet, rows: EncodedDataset) -> None:
    """Replace the moving statistics, which lag, by those of the final weights."""
    if net.module_.architecture.normalization is not None:
        batches = islice(net.get_iterator(rows, training=True), _FINAL_STATISTICS_BATCHES)
        with torch.no_grad():
            net.module_.average_statistics(X for X, _ in batches)


class _LatestEpochs(History):
    """The end of a history, with the length of all of it, which callbacks take for the epoch."""

    n_dropped = 0

    def __len__(self) -> int:
        return self.n_dropped + super().__len__()


def train_on_chunk(
    settings: Settings,
    data: LabelledData,
    encoder: Encoder,
    class_weight: Floats,
    *,
    weight_per_row: Floats,
    n_rows_seen: int,
    seed: int,
    previous: TrainedEnsemble | None,
) -> tuple[TrainedEnsemble, CrossFit | None]:
    """Make one pass over a stream's chunk. Return the model, and the chunk's cross-fitted inputs.

    ``weight_per_row`` is each class's sample weight in the stream, over the stream's rows.
    Dividing by each batch's own weight would make a chunk of common rows count as much as one
    of rare rows, so the loss is scaled by the chunk's weight relative to the stream's. A chunk
    of less than a batch takes a shorter step, as its gradient is noisier.
    """
    settings = replace(settings, max_epochs=1, early_stopping=False)
    n_rows, zeros = len(data), np.zeros(data.n_classes)
    shift = settings.shift(data, class_weight, previous.shift if previous else zeros)
    weight = class_weight / np.exp(shift)
    sizes = weight * data.class_counts()
    scale = float(sizes.sum() / n_rows / (weight @ weight_per_row))

    encoder, cross_fit = encoder.learn(data, None)
    rows = EncodedDataset(
        data, encoder, Folds.shared(n_rows, settings.n_estimators), cross_fit, sizes
    )
    net = prepare_net(
        settings, rows, shift, n_rows_seen, seed, previous, validates=False, criterion__scale=scale
    )
    net.module_.min_batch_rows = settings.rows_per_batch(_MIN_STREAM_BATCH)
    fullness = min(1, n_rows / settings.rows_per_batch(_FULL_STREAM_BATCH))
    net.step_factor_ = fullness**_DAMPING_POWER
    ensemble = TrainedEnsemble(encoder, net, shift, previous.correction if previous else zeros)
    if previous:
        ensemble.slope, ensemble.shares = previous.slope, previous.shares
    n_dropped, net.history = net.n_epochs - len(net.history), _LatestEpochs(net.history)
    net.history.n_dropped = n_dropped
    with guarded(ensemble, rows, [Report("", by_epoch=False)] if settings.verbose == 1 else []):
        net.partial_fit((rows, None))
    net.history = History(net.history.to_list()[-_KEPT_EPOCHS:])
    return ensemble, cross_fit


def epochs_run(ensemble: TrainedEnsemble | None) -> int:
    """Count the epochs behind ``ensemble``."""
    return ensemble.net.n_epochs if ensemble else 0


def prepare_net(
    settings: Settings,
    rows: EncodedDataset,
    shift: Floats,
    n_rows_seen: int,
    seed: int,
    previous: TrainedEnsemble | None,
    *,
    validates: bool,
    **options: Any,
) -> EnsembleNet:
    """Make the net for one call, and give ``rows`` the sampler that draws its epochs."""
    architecture = settings.architecture(rows.encoder.width, len(shift), rows.encoder.shortcuts)
    batch_size = settings.rows_per_batch(len(rows))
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
    module = EnsembleMLP(architecture, settings.dropout, seed=int(rng.integers(2**63)))
    net = make_net(
        module,
        max_epochs=settings.max_epochs,
        batch_size=batch_size,
        callbacks=working_copies(settings.callbacks, validates=validates, continues=bool(previous)),
        device=settings.device,
        verbose=settings.verbose,
        **settings.optimizer_options(n_rows_seen),
        **options,
    )
    net.schedule_ = schedule_of(unnamed(net.callbacks))
    if previous:
        continue_from(net, previous.net)
    if (schema := rows.data.table.schema).signs:
        net.bounds_ = SignBounds(module, rows.encoder.origins(schema).signs(schema.signs))
        net.project()
    # The biases cancel a new shift, so that training starts undecided or from where it was.
    change = shift - previous.shift if previous else shift
    module.bias.detach().sub_(torch.tensor(change, device="cpu").to(module.bias)[:, None])
    power = OVERSAMPLING_POWER if settings.oversample else 0.0
    data, age = rows.data, rows.folds.age
    if age is not None:
        recency = _WEIGHT_OF_OLDEST ** (age / max(1, age.max()))
        data = replace(data, sample_weight=data.sample_weight * recency)
    weight = data.row_weights(rows.class_sizes)
    rows.sampler = Sampler(weight, power, settings.rows_per_epoch(rows.data), rng)
    return net


@contextmanager
def guarded(
    ensemble: TrainedEnsemble, rows: EncodedDataset, observers: Sequence[Observer]
) -> Iterator[None]:
    """Run a block that trains the model's net, and leave the net fit to predict or raise."""
    net, module = ensemble.net, ensemble.net.module_
    for observer in observers:
        observer.ensemble = ensemble
    callbacks, net.callbacks_ = net.callbacks_, [*net.callbacks_, *(("", o) for o in observers)]
    with flush_denormals(True), torch.autocast(module.weight.device.type, enabled=False):
        yield
        net.callbacks_ = callbacks
        net.project()  # A callback may have changed the weights since the last step.
        module.eval().zero_grad()
        X, _ = next(iter(rows.subset(np.arange(net.batch_size)).in_order(len(rows), net.device)))
        with torch.no_grad():
            tensors = [module(X["x"], X.get("by_member")), *module.state_dict().values()]
        if not all(tensor.sum().isfinite() for tensor in tensors):
            raise divergence_error()


def check_memory(architecture: Architecture, batch_size: int) -> None:
    """Refuse networks whose training needs more memory than the machine has."""
    n_units = architecture.n_members * (sum(architecture.hidden_sizes) + architecture.n_classes)
    values = _COPIES_OF_WEIGHTS * architecture.n_weights + _COPIES_OF_SIGNALS * batch_size * n_units
    available = memory_limit()
    if 4 * values > available:
        raise ValueError(
            f"Training {architecture.n_weights:,} weights needs about {4 * values / 2**30:,.0f} "
            f"GiB of memory, and the limit is {available / 2**30:,.0f} GiB. Lower "
            "hidden_layer_sizes, n_estimators, batch_size or the number of features."
        )
