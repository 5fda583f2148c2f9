"""Carry each row's weight through skorch's loop, to the loss, the layers and the intercept."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import bdtrc
from skorch import NeuralNet
from skorch.dataset import unpack_data
from skorch.utils import is_dataset, to_numpy, to_tensor
from torch import Tensor

from sk_wbn._decision import corrected_intercept
from sk_wbn._network import OVERSAMPLING_POWER, InterruptibleNet, Sampler
from sk_wbn._own_network._head import Head, attach_head, first_of, shifted
from sk_wbn._own_network._loaders import (
    NumberedLabels,
    WeightedOrder,
    numbered,
    rows_of_subset,
    weighted,
    without_lone_row,
)
from sk_wbn._own_network._trial import gives_probabilities, is_batch_first
from sk_wbn._rows import encode_labels
from sk_wbn._utils._arrays import Floats
from sk_wbn.nn import batch_weights
from sk_wbn.nn._functional import share_of_total, weighted_loss

# Tuned: a loader resamples if it serves this many times too many rare rows, at this significance.
_EXCESS = 1.5
_SIGNIFICANCE = 1e-6


@dataclass
class Run:
    """What one call to ``partial_fit`` knows, and nothing after it needs."""

    head: Head
    """It has no intercept. A callback that loads a checkpoint replaces only the module's head."""

    settled: Head
    """The head of the last whole epoch, which an error or an interrupt leaves on the module."""

    codes: NDArray[np.intp]
    sample_weight: Floats | None
    valid: Any = None
    drawn_from: NDArray[np.intp] | None = None
    """The labels of the training rows, if those are drawn by their weights."""

    batch_first: bool | None = None
    batch_weight: Floats | None = None
    """The weights of the current batch's rows."""


class WeightedNet(InterruptibleNet):
    """Trains with the weights of the `Run` that a subclass has begun."""

    oversample: bool
    correct_intercept: bool
    # skorch takes any instance attribute without a trailing underscore for a parameter.
    _run_: Run | None = None

    @property
    def _carrier(self) -> Any:
        """The module inside whatever compiles or distributes it."""
        carriers = [part for part in self.module_.modules() if "wbn_head" in vars(part)]
        return carriers[0] if carriers else attach_head(self.module_)

    @property
    def _head(self) -> Any:
        """The `Head` in force, or None before the net has seen labels."""
        if self._run_:
            return self._run_.head
        return self._carrier.wbn_head if hasattr(self, "module_") else None

    @property
    def _plain_criterion(self) -> Any:
        """The criterion inside whatever compiles it."""
        compiled = self.compile and isinstance(self.criterion_, torch.nn.Module)
        return next(self.criterion_.children()) if compiled else self.criterion_

    def check_data(self, X: Any, y: Any) -> None:
        """Do nothing: `partial_fit` has checked the labels."""

    def get_dataset(self, X: Any, y: Any = None) -> Any:
        """Replace labels that no tensor can hold by their positions, for ``loss_scoring``."""
        dataset = super().get_dataset(X, y)
        if self._run_ or not self._head or self._head.classes.dtype.kind in "biuf":
            return dataset
        return numbered(dataset, self._head.classes) if y is not None or is_dataset(X) else dataset

    def get_split_datasets(self, X: Any, y: Any = None, **fit_params: Any) -> tuple[Any, Any]:
        run = self._run_
        whole = self.get_dataset(X, y)
        if not run:
            whole = whole.dataset if isinstance(whole, NumberedLabels) else whole
            parts = [whole] if y is None else [whole, y]
            return self.train_split(*parts, **fit_params) if self.train_split else (whole, None)
        train, valid = super().get_split_datasets(whole, y, **fit_params)
        train = _numbered_part(train, whole, run)
        if run.sample_weight is not None and getattr(train, "sample_weight", None) is None:
            raise ValueError(
                "sample_weight needs an indexed dataset, and a train_split that returns it or a "
                "Subset of it, so that each row can be traced to its weight."
            )
        run.valid = None if valid is None else _numbered_part(valid, whole, run)
        return train, run.valid

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        """Choose the rows and weights, and leave out a last training batch of one row."""
        loader = super().get_iterator(dataset, training=training)
        if not (self._run_ and training and isinstance(dataset, NumberedLabels)):
            return loader
        options = self.get_params_for("iterator_train")
        loader = weighted(loader, dataset, options, self._head.class_weight, self.oversample)
        order = getattr(loader, "sampler", None)
        if isinstance(order, WeightedOrder) and isinstance(order.source, Sampler):
            self._run_.drawn_from = dataset.y[order.weight > 0]
        return without_lone_row(loader)

    def run_single_epoch(
        self, iterator: Any, training: bool, prefix: str, step_fn: Any, **fit_params: Any
    ) -> None:
        """Run the batches under their weights, and correct the intercept on those of validation."""
        run = self._run_
        if iterator is None or not run:
            return super().run_single_epoch(iterator, training, prefix, step_fn, **fit_params)
        labels: list[NDArray[Any]] = []
        weights: list[Any] = []
        outputs: list[Any] = []

        def weighted_step(batch: Any, **fit_params: Any) -> dict[str, Any]:
            x, y = unpack_data(batch)
            labels.append(to_numpy(y))
            weights.append(run.batch_weight)
            if not training:
                step = step_fn(batch, **fit_params)
                outputs.append(first_of(step["y_pred"]))
                return step
            if run.batch_first is None:
                self._try_module(run, x, len(y), fit_params)
            with self._weighted_layers(y):  # Here too, as mixins replace `train_step_single`.
                return step_fn(batch, **fit_params)

        self._carrier.wbn_head = run.head
        batches = self._weighted_batches(run, iterator, training)
        super().run_single_epoch(batches, training, prefix, weighted_step, **fit_params)
        if not labels:
            return None
        y, weight = np.concatenate(labels), np.concatenate(weights)
        # So that skorch's mean over the batches is the weighted loss of all the rows.
        records = [row for row in self.history[-1, "batches"] if f"{prefix}_loss" in row]
        for record, part in zip(records, weights, strict=False):
            record[f"{prefix}_loss"] *= float(part.mean() / (weight.mean() or 1))
        if training:
            _refuse_resampled(run, y if run.drawn_from is None else run.drawn_from)
        elif self.correct_intercept and isinstance(outputs[0], Tensor):
            self._correct_intercept(run, outputs, y, weight)
        if not training or run.valid is None:
            run.settled = self._carrier.wbn_head
        return None

    def train_step_single(self, batch: Any, **fit_params: Any) -> dict[str, Tensor]:
        with self._weighted_layers(unpack_data(batch)[1]):
            return super().train_step_single(batch, **fit_params)

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        """Return the paper's weighted mean, or weighted terms where the caller reduces them."""
        head = self._head
        if not head:
            return super().get_loss(y_pred, y_true, X=X, training=training)
        n_classes = len(head.classes)
        if isinstance(y_pred, Tensor) and y_pred.shape[1:] != (n_classes,):
            raise ValueError(
                f"The module returned shape {tuple(y_pred.shape)}, but y has {n_classes} classes. "
                f"Give its last layer {n_classes} outputs, or pass every label in classes."
            )
        with _unreduced(self.criterion_) as reduction:
            losses = super().get_loss(y_pred, self._positions(y_true), X=X, training=training)
        if losses.shape != y_true.shape:
            raise ValueError(
                f"The criterion returned shape {tuple(losses.shape)} for {len(y_true)} rows. "
                "It must return one loss for each row, so that the rows can be weighted."
            )
        weight = self._row_weights(y_true, training)
        if not (training or (self._run_ and self._run_.batch_weight is not None)):
            # Scoring: a row's term must not depend on the batch that it comes in.
            mean = np.average(head.class_weight / head.class_weight.max(), weights=head.class_count)
            terms = losses * weight / mean
            return {"none": terms, "sum": terms.sum()}.get(reduction, terms.mean())
        if not losses.isfinite().all():  # Before the step, which would spoil the parameters.
            raise ValueError(
                "The loss is not finite. Impute any NaN or infinity in X, scale X, or lower lr."
            )
        if reduction == "none" and type(self).get_loss is not WeightedNet.get_loss:
            return losses * share_of_total(weight) * len(losses)
        return weighted_loss(losses, share_of_total(weight))

    def _try_module(self, run: Run, x: Any, n_rows: int, fit_params: dict[str, Any]) -> None:
        outputs = []

        def infer(x: Any) -> None:
            with torch.random.fork_rng([]):
                outputs.append(first_of(self.infer(x, **fit_params)))

        modes = {part: part.training for part in self.module_.modules()}
        self.module_.eval()
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            run.batch_first = is_batch_first(self.module_, infer, x, n_rows)
        for part, mode in modes.items():
            part.training = mode
        found = gives_probabilities(outputs[0], self._plain_criterion)
        self._carrier.wbn_head = run.head = replace(run.head, probabilities=found)

    def _correct_intercept(
        self, run: Run, outputs: list[Tensor], y: NDArray[Any], weight: Floats
    ) -> None:
        """Find the shift at which held-out ``outputs`` give each class its weighted share."""
        head = run.head
        kept = weight > 0
        logits = to_numpy(torch.cat(outputs).cpu().double())[kept]  # MPS has no doubles.
        logits = np.log(logits.clip(min=1e-45)) if head.probabilities else logits
        y, weight = y[kept], weight[kept]
        if len(np.unique(y)) < 2 or not np.isfinite(logits).all():
            return
        sizes = head.class_count * head.class_weight
        shift = corrected_intercept(logits.T, y, weight * sizes[y] / np.bincount(y, weight)[y])
        shift = shift.astype(np.float32).astype(np.float64)  # As a state_dict holds it.
        # Only through skorch's own `infer` are the module's outputs known to be the net's.
        in_module = type(self).infer is NeuralNet.infer
        self._carrier.wbn_head = replace(head, intercept=shift, in_module=in_module)
        for batch in outputs if in_module else []:  # Scoring callbacks have kept these tensors.
            batch.data = shifted(batch, shift, head.probabilities)

    def _weighted_batches(self, run: Run, loader: Any, training: bool) -> Iterator[Any]:
        """Yield each batch, and meanwhile keep its rows' weights in ``run``."""
        if not training and isinstance(run.valid, NumberedLabels):
            options = self.get_params_for("iterator_valid")
            loader = weighted(loader, run.valid, options, run.head.class_weight, draws=False)
        order: Any = getattr(loader, "sampler", None)
        traced = run.sample_weight is not None and isinstance(order, WeightedOrder)
        if training and run.sample_weight is not None and not traced:
            raise ValueError("sample_weight needs get_iterator to return the DataLoader as it is.")
        for batch in loader:
            y = to_numpy(self._positions(unpack_data(batch)[1]))
            # By class where that is enough, so that a subclass may wrap or split the loader.
            run.batch_weight = order.take(len(y)) if traced else self._by_class(training)[y]
            yield batch
        run.batch_weight = None

    def _weighted_layers(self, y: Any) -> AbstractContextManager[None]:
        weight = self._row_weights(y, training=True) if self._head else None
        batch_first = self._run_.batch_first if self._run_ else None
        return batch_weights(self.module_, weight, batch_first=batch_first)

    def _positions(self, y: Any) -> Any:
        """Return the positions in ``classes_`` of a batch's labels, if they are not that yet."""
        classes = self._head.classes
        if not self._run_ and classes.dtype.kind in "biuf":
            return torch.from_numpy(encode_labels(to_numpy(y), classes))
        if (to_numpy(y) < 0).any():
            raise ValueError(
                f"A dataset holds a label that is not among the classes {classes.tolist()}. "
                "Pass every label in classes."
            )
        return y

    def _by_class(self, training: bool) -> Floats:
        """Return the weight of a row of each class, less what drawing it more often has added."""
        drawn = training and self._run_ and self._run_.drawn_from is not None
        power = 1 - OVERSAMPLING_POWER if drawn else 1
        return (self._head.class_weight / self._head.class_weight.max()) ** power

    def _row_weights(self, y: Any, training: bool) -> Tensor:
        weight = self._run_.batch_weight if self._run_ else None
        if weight is None or len(weight) != len(y):
            if training and self._run_ and self._run_.sample_weight is not None:
                raise ValueError("sample_weight needs each step to take the whole of its batch.")
            weight = self._by_class(training)[to_numpy(self._positions(y))]
        return to_tensor(weight.astype(np.float32), self.device)


def _numbered_part(part: Any, whole: Any, run: Run) -> Any:
    view = numbered(part, run.head.classes)
    rows = rows_of_subset(part, whole) if isinstance(view, NumberedLabels) else None
    if isinstance(view, NumberedLabels) and rows is not None and len(whole) == len(run.codes):
        view.codes = run.codes[rows]
        view.sample_weight = None if run.sample_weight is None else run.sample_weight[rows]
    return view


def _refuse_resampled(run: Run, served: NDArray[Any]) -> None:
    """Refuse an epoch that has far more rows of the classes which our weights favour than y has."""
    weight = run.head.class_weight
    favoured = weight > np.average(weight, weights=run.head.class_count) * (1 + 1e-9)
    codes = run.codes if run.sample_weight is None else run.codes[run.sample_weight > 0]
    share = favoured[codes].mean()
    count = favoured[served].sum()
    if (
        count > _EXCESS * share * len(served)
        and bdtrc(count - 1, len(served), share) < _SIGNIFICANCE
    ):
        raise ValueError(
            f"Rare classes are {count / len(served):.0%} of the batches and {share:.0%} of y, so "
            "class_weight would favour them twice. Remove the sampler, loader or split that "
            "balances them, as oversample does that job. To keep it, set class_weight=None."
        )


@contextmanager
def _unreduced(criterion: Any) -> Iterator[str]:
    """Let ``criterion`` return a loss for each row, and tell its usual reduction."""
    if not hasattr(criterion, "reduction"):
        yield "mean"
        return
    reduction = criterion.reduction
    criterion.reduction = "none"
    try:
        yield reduction
    finally:
        criterion.reduction = reduction
