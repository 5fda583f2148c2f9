"""Carry each row's weight through skorch's loop, to the loss and the normalization."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from skorch.dataset import unpack_data
from skorch.utils import to_numpy, to_tensor
from torch import Tensor
from torch.utils.data import IterableDataset

from sk_wbn._own_network._datasets import (
    NumberedLabels,
    NumberedStream,
    WeightedOrder,
    rows_of_subset,
    weighted,
    without_lone_row,
)
from sk_wbn._training import OVERSAMPLING_POWER, InterruptibleNet, Sampler
from sk_wbn._utils._arrays import Floats
from sk_wbn.nn import batch_weights
from sk_wbn.nn._functional import share_of_total, weighted_loss


@dataclass
class Run:
    """What one call to ``partial_fit`` knows, and nothing after it needs."""

    codes: NDArray[np.intp]
    sample_weight: Floats | None
    valid: Any = None
    draws: bool = False
    """Whether training rows are drawn by their weights."""

    batch_weight: Floats | None = None
    """The weights of the current batch's rows."""


class WeightedNet(InterruptibleNet):
    """Trains with the weights of the `Run` that a subclass has begun."""

    oversample: bool
    class_weight_: Floats
    # skorch takes any instance attribute without a trailing underscore for a parameter.
    _labels_: NDArray[Any] | None = None
    _run_: Run | None = None

    def initialize_criterion(self) -> Self:
        super().initialize_criterion()
        criterion = copy.copy(self.criterion_)  # type: ignore[has-type]
        if hasattr(criterion, "reduction"):
            criterion.reduction = "none"
        self.criterion_ = criterion
        return self

    def check_data(self, X: Any, y: Any) -> None:
        """Do nothing: `partial_fit` has checked the labels."""

    def get_split_datasets(self, X: Any, y: Any = None, **fit_params: Any) -> tuple[Any, Any]:
        assert self._run_
        whole = self.get_dataset(X, y)
        train, valid = super().get_split_datasets(whole, y, **fit_params)
        train = self._numbered(train, whole)
        if self._run_.sample_weight is not None and getattr(train, "sample_weight", None) is None:
            raise ValueError(
                "sample_weight needs an indexed dataset, and a train_split that returns it or a "
                "Subset of it, so that each row can be traced to its weight."
            )
        self._run_.valid = None if valid is None else self._numbered(valid, whole)
        return train, self._run_.valid

    def get_iterator(self, dataset: Any, training: bool = False) -> Any:
        """Choose the rows and weights, and leave out a last training batch of one row."""
        loader = super().get_iterator(dataset, training=training)
        if not isinstance(dataset, NumberedLabels):
            return loader
        return without_lone_row(self._weighted(loader, dataset, training)) if training else loader

    def run_single_epoch(
        self, iterator: Any, training: bool, prefix: str, step_fn: Any, **fit_params: Any
    ) -> None:
        """Record each batch's loss so that their mean is the weighted loss of all the rows."""
        if iterator is None:
            return
        mass: list[tuple[float, int]] = []

        def batches() -> Iterator[Any]:
            for batch, weight in self._weighted_batches(iterator, training):
                mass.append((float(weight.sum()), len(weight)))
                yield batch

        super().run_single_epoch(batches(), training, prefix, step_fn, **fit_params)
        total, n_rows = np.sum(mass or [(0, 0)], axis=0)
        records = [row for row in self.history[-1, "batches"] if f"{prefix}_loss" in row]
        for record, (weight, size) in zip(records, mass, strict=False):
            record[f"{prefix}_loss"] *= float(weight / size * n_rows / total) if total else 1.0

    def train_step_single(self, batch: Any, **fit_params: Any) -> dict[str, Tensor]:
        with batch_weights(self.module_, self._row_weights(unpack_data(batch)[1])):
            return super().train_step_single(batch, **fit_params)

    def get_loss(self, y_pred: Any, y_true: Any, X: Any = None, training: bool = False) -> Tensor:
        n_classes = len(self.class_weight_)
        if isinstance(y_pred, Tensor) and y_pred.shape[1:] != (n_classes,):
            raise ValueError(
                f"The module returned shape {tuple(y_pred.shape)}, but y has {n_classes} classes. "
                f"Give its last layer {n_classes} outputs, or pass every label in classes."
            )
        losses = super().get_loss(y_pred, y_true, X=X, training=training)
        if losses.shape != y_true.shape:
            raise ValueError(
                f"The criterion returned shape {tuple(losses.shape)} for {len(y_true)} rows. "
                "It must return one loss for each row, so that the rows can be weighted."
            )
        return weighted_loss(losses, share_of_total(self._row_weights(y_true)))

    def _numbered(self, dataset: Any, whole: Any) -> Any:
        assert self._run_
        assert self._labels_ is not None
        if isinstance(dataset, IterableDataset):
            return NumberedStream(dataset, self._labels_.tolist())
        view = NumberedLabels(dataset, self._labels_.tolist())
        rows = rows_of_subset(dataset, whole)
        if rows is not None and len(whole) == len(self._run_.codes):
            weight = self._run_.sample_weight
            view.codes = self._run_.codes[rows]
            view.sample_weight = None if weight is None else weight[rows]
        return view

    def _weighted(self, loader: Any, dataset: NumberedLabels, training: bool) -> Any:
        options = self.get_params_for("iterator_train" if training else "iterator_valid")
        loader = weighted(
            loader, dataset, options, self.class_weight_, training and self.oversample
        )
        if training and self._run_:
            order = getattr(loader, "sampler", None)
            self._run_.draws = isinstance(order, WeightedOrder) and isinstance(
                order.source, Sampler
            )
        return loader

    def _weighted_batches(
        self, loader: Iterable[Any], training: bool
    ) -> Iterator[tuple[Any, Floats]]:
        """Yield each batch with its rows' weights, which `_row_weights` gives meanwhile."""
        run = self._run_
        assert run
        if not training and isinstance(run.valid, NumberedLabels):
            loader = self._weighted(loader, run.valid, training)
        order = getattr(loader, "sampler", None)
        traced = run.sample_weight is not None and isinstance(order, WeightedOrder)
        if training and run.sample_weight is not None and not traced:
            raise ValueError("sample_weight needs get_iterator to return the DataLoader as it is.")
        # By class where that is enough, so that a subclass may wrap or split the loader.
        power = 1 - OVERSAMPLING_POWER if training and run.draws else 1
        by_class = (self.class_weight_ / self.class_weight_.max()) ** power
        for batch in loader:
            y = to_numpy(unpack_data(batch)[1])
            run.batch_weight = order.take(len(y)) if traced else by_class[y]  # type: ignore[union-attr]
            yield batch, run.batch_weight
        run.batch_weight = None

    def _row_weights(self, y: Tensor) -> Tensor:
        weight = self._run_.batch_weight if self._run_ else None
        if weight is not None and len(weight) == len(y):
            return to_tensor(weight.astype(np.float32), self.device)
        relative = (self.class_weight_ / self.class_weight_.max()).astype(np.float32)
        return to_tensor(relative, self.device)[to_tensor(y, self.device)]
