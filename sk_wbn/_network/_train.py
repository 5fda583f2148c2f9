"""Train the networks as the settings say: on a whole table, or on one chunk of a stream."""

import inspect
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import entropy
from sklearn.exceptions import ConvergenceWarning
from skorch.history import History

from sk_wbn._decision import HeldOut, quantile_map_of
from sk_wbn._encoding import CrossFit, Encoder
from sk_wbn._network._batches import OVERSAMPLING_POWER, EncodedDataset, Sampler
from sk_wbn._network._continuing import (
    continue_from,
    point_scorers,
    schedule_of,
    scores_validation,
    unnamed,
    working_copies,
)
from sk_wbn._network._ensemble import Architecture, EnsembleMLP, SignBounds
from sk_wbn._network._net import (
    EnsembleNet,
    MemberEarlyStopping,
    Observer,
    divergence_error,
    make_net,
)
from sk_wbn._network._trained import TrainedEnsemble
from sk_wbn._rows import Children, DataInfo, Folds, LabelledData, undersample
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn
from sk_wbn._utils._resources import flush_denormals, memory_limit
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
_COPIES_OF_LOGITS = 4  # Fact: of the held-out rows, as they are read in double precision.
_COPIES_OF_SIGNALS = 4  # Fact: those that a training step holds.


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


@dataclass(frozen=True)
class PreparedFit:
    """All that is settled before the class weights are, and so serves every beta of a search."""

    info: DataInfo
    data: LabelledData
    folds: Folds
    encoder: Encoder
    cross_fit: CrossFit | None
    previous: TrainedEnsemble | None
    """The networks to go on from, with inputs for any new levels."""

    validation: LabelledData | None = None
    """The user's own validation rows."""

    inputs_used: NDArray[np.bool_] | None = None
    """Of shape (members, inputs), if new networks are to leave some inputs out."""

    children: Children | None = None
    """Made-up rows, which are trained on beside ``data`` and used for nothing else."""

    positive: int | None = None
    """Of two classes, the one that a callback's named scorer is about."""

    @property
    def validates(self) -> bool:
        """Whether any rows are held out."""
        return self.validation is not None or not self.folds.uses.all()

    @property
    def held_out(self) -> LabelledData:
        """The data among which the held-out rows are."""
        return self.validation or self.data


def train_on_table(
    prepared: PreparedFit,
    settings: Settings,
    class_weight: Floats,
    observers: Sequence[Observer],
) -> TrainedEnsemble:
    """Train with these class weights, and score the held-out rows. There is no correction yet."""
    data = prepared.data
    zeros = np.zeros(data.n_classes)
    # Milder weights make a network lean further, so "auto" wants the correction behind them.
    auto_shift = None if prepared.validates and settings.correct_intercept else zeros
    if prepared.previous:
        auto_shift = prepared.previous.shift
    # Children add to the weight of their class's real rows.
    class_weight = class_weight * (prepared.info.class_count / data.class_counts())
    shift = settings.shift(data, class_weight, auto_shift)
    class_sizes = class_weight * data.class_counts() / np.exp(shift)

    singleton = prepared.folds.singleton_rows()
    only_rows = singleton[data.class_rows()[data.y[singleton]] == 1]
    dataset = _dataset(prepared, class_sizes)
    if len(only_rows) and settings.oversample:
        dataset.singleton = only_rows
    stopper = settings.stopper(class_sizes, data.n_rare)
    net = _prepare_net(prepared, settings, dataset, shift, len(dataset), stopper=stopper)
    # Full steps on a few rows would overwrite too much of what many have taught.
    record = prepared.info.record
    net.step_factor_ = min(1.0, max(_SHORTEST_STEP, record.n_rows / max(1, record.most_rows)))
    net.restarts_statistics_ = settings.inference_statistics == "last_epoch"
    if prepared.inputs_used is not None:
        net.module_.use_only(torch.from_numpy(prepared.inputs_used))

    ensemble = TrainedEnsemble(prepared.encoder, net, shift, zeros)
    held_out = None
    with _guarded(ensemble, dataset, observers):
        if prepared.validates:
            held_out = _run_with_validation(net, dataset, prepared, settings)
        else:
            net.partial_fit((dataset, None))
            _average_final_statistics(net, dataset)
    if held_out and stopper and not stopper.converged and net.ran_out_:
        warn(
            f"Training used all {settings.max_epochs} epochs while the validation loss was still "
            "improving. Raise max_epochs or learning_rate.",
            ConvergenceWarning,
        )
    return replace(ensemble, held_out=held_out)


class _LatestEpochs(History):
    """The end of a history, with the length of all of it, which callbacks take for the epoch."""

    n_dropped = 0

    def __len__(self) -> int:
        return self.n_dropped + super().__len__()


def train_on_chunk(
    prepared: PreparedFit, settings: Settings, class_weight: Floats
) -> TrainedEnsemble:
    """Make one pass over a stream's chunk.

    Dividing by each batch's own weight would make a chunk of common rows count as much as one
    of rare rows, so the loss is scaled by the chunk's weight relative to the stream's. A chunk
    of less than a batch takes a shorter step, as its gradient is noisier.
    """
    settings = replace(settings, max_epochs=1, early_stopping=False)
    data = prepared.data
    previous = prepared.previous
    zeros = np.zeros(data.n_classes)
    shift = settings.shift(data, class_weight, previous.shift if previous else zeros)
    weight = class_weight / np.exp(shift)
    class_sizes = weight * data.class_counts()
    counts = prepared.info.class_count
    record = prepared.info.record
    weight_per_row = counts / counts.sum() * (record.total_weight / record.n_rows)
    scale = float(class_sizes.sum() / len(data) / (weight @ weight_per_row))

    dataset = _dataset(prepared, class_sizes)
    net = _prepare_net(prepared, settings, dataset, shift, record.n_rows, criterion__scale=scale)
    net.module_.min_batch_rows = settings.rows_per_batch(_MIN_STREAM_BATCH)
    fullness = min(1, len(data) / settings.rows_per_batch(_FULL_STREAM_BATCH))
    net.step_factor_ = fullness**_DAMPING_POWER
    ensemble = TrainedEnsemble(prepared.encoder, net, shift, zeros)
    if previous:
        ensemble = replace(ensemble, correction=previous.correction, slope=previous.slope)
    n_dropped = net.n_epochs - len(net.history)
    net.history = _LatestEpochs(net.history)
    net.history.n_dropped = n_dropped
    with _guarded(ensemble, dataset, []):
        net.partial_fit((dataset, None))
    net.history = History(net.history.to_list()[-_KEPT_EPOCHS:])
    return ensemble


def _dataset(prepared: PreparedFit, class_sizes: Floats) -> EncodedDataset:
    data = prepared.data
    folds = prepared.folds
    cross_fit = prepared.cross_fit
    if prepared.children:  # Each takes from its first parent what was learned from labels.
        data, folds, parent = prepared.children.joined_to(data, folds)
        cross_fit = cross_fit and cross_fit.take(parent)
    return EncodedDataset(data, prepared.encoder, folds, cross_fit, class_sizes)


def _run_with_validation(
    net: EnsembleNet, dataset: EncodedDataset, prepared: PreparedFit, settings: Settings
) -> HeldOut:
    """Run skorch's fit loop, and then score all the held-out rows."""
    data = prepared.data
    seed = prepared.info.record.seed
    if prepared.validation is None:
        held_out = dataset.with_folds(prepared.folds.held_out())
    else:
        folds = Folds.shared(len(prepared.validation), prepared.folds.n_members)
        sizes = dataset.class_sizes
        held_out = EncodedDataset(prepared.validation, prepared.encoder, folds, None, sizes)
    used = held_out.folds.used_rows()
    used = used[used < len(prepared.held_out)]  # Children come after the real rows.
    limit = max(_MIN_VALIDATION_ROWS, settings.rows_per_epoch(data))
    if any(map(scores_validation, unnamed(net.callbacks))):  # A thinned class would skew a score.
        limit = len(used)
    checked = used[undersample(held_out.data.y[used], limit, np.random.default_rng([seed, 0, 1]))]

    net.partial_fit((dataset, held_out.subset(checked)))
    if net.stopper is None:
        _average_final_statistics(net, dataset)
    dataset.sampler = None  # This frees its memory.
    logits = _logits_by_row(net, held_out, used)
    if prepared.validation is not None:
        return HeldOut.of(logits, prepared.validation, is_training=False)
    logits[:, data.index[prepared.folds.singleton_rows()]] = np.nan
    scored = HeldOut.of(logits, data, is_training=True)
    return replace(scored, quantile_map=_quantile_map(net, dataset, len(data), seed))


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


def _quantile_map(
    net: EnsembleNet, dataset: EncodedDataset, n_real: int, seed: int
) -> NDArray[np.float64] | None:
    """Measure, on training rows, how much narrower the ensemble's scores are than a member's."""
    n_members = dataset.folds.n_members
    if dataset.data.n_classes > 2 or n_members == 1:
        return None
    limit = max(_MIN_VALIDATION_ROWS, min(len(dataset) // n_members, _MAPPED_ROWS))
    chosen = undersample(dataset.data.y[:n_real], limit, np.random.default_rng(seed))
    part = dataset.subset(chosen[dataset.folds.mask(chosen).any(axis=0)])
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


def _average_final_statistics(net: EnsembleNet, dataset: EncodedDataset) -> None:
    """Replace the moving statistics, which lag, by those of the final weights."""
    if net.module_.architecture.normalization is not None and not net.restarts_statistics_:
        batches = islice(net.get_iterator(dataset, training=True), _FINAL_STATISTICS_BATCHES)
        with torch.no_grad():
            net.module_.average_statistics(X for X, _ in batches)


def _prepare_net(
    prepared: PreparedFit,
    settings: Settings,
    dataset: EncodedDataset,
    shift: Floats,
    n_rows_seen: int,
    **options: Any,
) -> EnsembleNet:
    """Make the net for one call, and give ``dataset`` the sampler that draws its epochs."""
    encoder = prepared.encoder
    previous = prepared.previous
    architecture = settings.architecture(encoder.width, len(shift), encoder.shortcuts)
    batch_size = settings.rows_per_batch(len(dataset))
    check_memory(architecture, batch_size)
    if previous:
        _check_unchanged(previous.net.module_.architecture, architecture)
    n_epochs = previous.net.n_epochs if previous else 0
    rng = np.random.default_rng([prepared.info.record.seed, 1 + n_epochs])
    module = EnsembleMLP(architecture, settings.dropout, seed=int(rng.integers(2**63)))
    callbacks = working_copies(
        settings.callbacks, validates=prepared.validates, continues=bool(previous)
    )
    net = make_net(
        module,
        max_epochs=settings.max_epochs,
        batch_size=batch_size,
        callbacks=callbacks,
        device=settings.device,
        verbose=settings.verbose,
        **settings.optimizer_options(n_rows_seen),
        **options,
    )
    net.schedule_ = schedule_of(unnamed(net.callbacks))
    if previous:
        continue_from(net, previous.net)
    point_scorers(net.callbacks_, prepared.positive)
    if (schema := dataset.data.table.schema).signs:
        net.bounds_ = SignBounds(module, encoder.origins(schema).signs(schema.signs))
        net.project()
    # The biases cancel a new shift, so that training starts undecided or from where it was.
    change = shift - previous.shift if previous else shift
    module.bias.detach().sub_(torch.tensor(change, device="cpu").to(module.bias)[:, None])
    n_draws = settings.rows_per_epoch(prepared.data) if settings.early_stopping else len(dataset)
    dataset.sampler = _sampler(dataset, settings, n_draws, rng)
    return net


def _check_unchanged(before: Architecture, now: Architecture) -> None:
    old = vars(before)
    if changes := [f"{k} from {old[k]} to {v}" for k, v in vars(now).items() if v != old[k]]:
        raise ValueError(
            f"Training cannot continue, because the networks changed: {', '.join(changes)}. "
            "Restore the parameters, or start again with fit and warm_start=False."
        )


def _sampler(
    dataset: EncodedDataset, settings: Settings, n_draws: int, rng: np.random.Generator
) -> Sampler:
    data = dataset.data
    if (age := dataset.folds.age) is not None and data.table.schema.named_time is not None:
        recency = _WEIGHT_OF_OLDEST ** (age / max(1, age.max()))
        data = replace(data, sample_weight=data.sample_weight * recency)
    power = OVERSAMPLING_POWER if settings.oversample else 0.0
    return Sampler(data.row_weights(dataset.class_sizes), power, n_draws, rng)


@contextmanager
def _guarded(
    ensemble: TrainedEnsemble, dataset: EncodedDataset, observers: Sequence[Observer]
) -> Iterator[None]:
    """Run a block that trains the model's net, and leave the net fit to predict or raise."""
    net = ensemble.net
    module = ensemble.net.module_
    for observer in observers:
        observer.ensemble = ensemble
    callbacks = net.callbacks_
    net.callbacks_ = [*net.callbacks_, *(("", o) for o in observers)]
    with flush_denormals(True), torch.autocast(module.weight.device.type, enabled=False):
        yield
        net.callbacks_ = callbacks
        net.project()  # A callback may have changed the weights since the last step.
        module.eval().zero_grad()
        X, _ = next(
            iter(dataset.subset(np.arange(net.batch_size)).in_order(len(dataset), net.device))
        )
        with torch.no_grad():
            tensors = [module(X["x"], X.get("by_member")), *module.state_dict().values()]
        if not all(tensor.sum().isfinite() for tensor in tensors):
            raise divergence_error()


def check_memory(architecture: Architecture, batch_size: int, n_held_out: int = 0) -> None:
    """Refuse networks whose training needs more memory than the machine has."""
    n_units = architecture.n_members * (sum(architecture.hidden_sizes) + architecture.n_classes)
    values = _COPIES_OF_WEIGHTS * architecture.n_weights + _COPIES_OF_SIGNALS * batch_size * n_units
    values += _COPIES_OF_LOGITS * n_held_out * architecture.n_classes
    available = memory_limit()
    if 4 * values > available:
        raise ValueError(
            f"Training {architecture.n_weights:,} weights needs about {4 * values / 2**30:,.0f} "
            f"GiB of memory, and the limit is {available / 2**30:,.0f} GiB. Lower "
            "hidden_layer_sizes, n_estimators or batch_size, or the features, classes or rows."
        )
