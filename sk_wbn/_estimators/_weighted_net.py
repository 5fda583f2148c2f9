"""Carry each row's weight through a DataLoader and skorch's loop, to the loss and the layers."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset, unpack_data
from skorch.utils import data_from_dataset, to_numpy, to_tensor
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, Subset

from sk_wbn._network import OVERSAMPLING_POWER, InterruptibleNet, Sampler
from sk_wbn._utils._arrays import Floats
from sk_wbn.nn import batch_weights
from sk_wbn.nn._functional import share_of_total, weighted_loss


def labels_of(dataset: Any) -> Any:
    """Return a dataset's labels, reading it item by item only if it has no ``y``."""
    if isinstance(dataset, IterableDataset):
        return np.hstack([_plain(unpack_data(item)[1]) for item in dataset] or [[]])
    try:
        return data_from_dataset(dataset)[1]
    except (AttributeError, ValueError):
        return [_plain(unpack_data(dataset[row])[1]) for row in range(len(dataset))]


def rows_of_subset(part: Any, whole: Any) -> NDArray[np.intp] | None:
    """Return which rows of the dataset ``whole`` make up ``part``, if it is a subset of it."""
    if part is whole:
        return np.arange(len(whole))
    outer = rows_of_subset(part.dataset, whole) if isinstance(part, Subset) else None
    return None if outer is None else outer[np.asarray(part.indices)]


def _plain(label: Any) -> Any:
    """Unwrap a label, or a batch of them."""
    label = label.tolist() if hasattr(label, "tolist") else label
    return label[0] if isinstance(label, list) and len(label) == 1 else label


class _Numbered:
    """A view of a dataset in which each label is its position in ``classes``."""

    def __init__(self, dataset: Any, classes: Sequence[Any]) -> None:
        self.dataset = dataset
        self.numbers = {label: number for number, label in enumerate(classes)}

    def _number(self, label: Any) -> Any:
        if isinstance(plain := _plain(label), list):
            return np.array([self._number(item) for item in plain])
        try:
            return self.numbers[plain]
        except KeyError:
            raise ValueError(
                f"A dataset holds the label {label!r}, which is not among the classes "
                f"{list(self.numbers)}. Pass every label in classes."
            ) from None


class NumberedStream(_Numbered, IterableDataset):
    """That view of an iterable dataset."""

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return ((x, self._number(label)) for x, label in map(unpack_data, self.dataset))

    def __len__(self) -> int:
        return len(self.dataset)


class NumberedLabels(_Numbered, Dataset):
    """That view of an indexed dataset."""

    codes: NDArray[np.intp] | None = None
    """The numbers of its labels, if they are known without reading it."""

    sample_weight: Floats | None = None

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, row: int) -> tuple[Any, int]:
        x, label = unpack_data(self.dataset[row])
        return x, self._number(label)

    # skorch's scoring callbacks read these two when they do not cache.
    @property
    def X(self) -> "NumberedLabels":
        return self

    @property
    def y(self) -> NDArray[np.intp]:
        if self.codes is None:
            self.codes = np.array([self._number(label) for label in labels_of(self.dataset)])
        return self.codes


class WeightedOrder:
    """A DataLoader's sampler that also tells the weights of the rows it has handed out.

    The rows are drawn by a `Sampler`, or come in the order of another torch sampler, less those
    of no weight.
    """

    def __init__(self, source: Any, weight: Floats) -> None:
        self.source = source
        self.weight = weight

    def __len__(self) -> int:
        if isinstance(self.source, Sampler):
            return self.source.n_draws
        return len(self.source) - int((self.weight == 0).sum())

    def __iter__(self) -> Iterator[int]:
        if isinstance(self.source, Sampler):
            rows, self._left = self.source.draw()
        else:
            rows = np.fromiter(self.source, np.intp)
            rows = rows[self.weight[rows] > 0]
            self._left = self.weight[rows]
        yield from rows.tolist()

    def take(self, n_rows: int) -> Floats:
        """Return the weights of the next batch."""
        taken = self._left[:n_rows]
        self._left = self._left[n_rows:]
        return taken


def weighted(
    loader: Any, dataset: NumberedLabels, options: dict[str, Any], class_weight: Floats, draws: bool
) -> Any:
    """Return ``loader``, which ``options`` made, or its like with a `WeightedOrder`.

    That ``draws`` rare rows more often, unless the user has chosen the order.
    """
    standard = type(loader) is DataLoader and loader.batch_size is not None
    chosen = options.get("sampler") is not None or options.get("shuffle") is False
    draws = draws and standard and not chosen and loader.batch_size < len(dataset)
    if not draws and dataset.sample_weight is None:
        return loader
    if not standard:
        raise ValueError(
            "sample_weight needs torch's DataLoader with a batch_size, so that each row can be "
            "traced to its weight. Drop the iterator or the batch_sampler, or the weights."
        )
    weight = class_weight[dataset.y] * (
        1 if dataset.sample_weight is None else dataset.sample_weight
    )
    weight = weight / (weight.max() or 1)
    source = loader.sampler
    if draws and np.ptp(weight):
        rng = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))
        source = Sampler(weight, OVERSAMPLING_POWER, int(np.count_nonzero(weight)), rng)
    order = {
        "batch_size": loader.batch_size,
        "shuffle": False,
        "sampler": WeightedOrder(source, weight),
    }
    return DataLoader(dataset, **options | order)


def without_lone_row(loader: Any) -> Any:
    """Drop a last batch of one row, which has no variance."""
    if isinstance(loader, DataLoader) and loader.batch_size:
        whole, rest = divmod(len(loader.sampler), loader.batch_size)  # type: ignore[arg-type]
        if whole and rest == 1:
            loader.batch_sampler.drop_last = True  # type: ignore[union-attr]
    return loader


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
