"""Number a dataset's labels, and carry each row's weight through a DataLoader."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from skorch.dataset import Dataset, unpack_data
from skorch.utils import data_from_dataset
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, Subset

from sk_wbn._network import OVERSAMPLING_POWER, Sampler
from sk_wbn._utils._arrays import Floats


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
    """A view of a dataset in which each label is its position in ``classes``, or -1."""

    def __init__(self, dataset: Any, classes: Sequence[Any]) -> None:
        self.dataset = dataset
        self.numbers = {label: number for number, label in enumerate(classes)}

    def __len__(self) -> int:
        return len(self.dataset)

    def _number(self, label: Any) -> Any:
        if isinstance(plain := _plain(label), list):
            return np.array([self._number(item) for item in plain])
        return self.numbers.get(plain, -1)


class NumberedStream(_Numbered, IterableDataset):
    """That view of an iterable dataset."""

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        return ((x, self._number(label)) for x, label in map(unpack_data, self.dataset))


class NumberedLabels(_Numbered, Dataset):
    """That view of an indexed dataset."""

    codes: NDArray[np.intp] | None = None
    """The numbers of its labels, if they are known without reading it."""

    sample_weight: Floats | None = None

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


def numbered(dataset: Any, classes: NDArray[Any]) -> NumberedLabels | NumberedStream:
    """Return that view of any dataset."""
    view = NumberedStream if isinstance(dataset, IterableDataset) else NumberedLabels
    return view(dataset, classes.tolist())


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
    elif draws:  # Even classes come sorted as often as any, and always from a resampler.
        source = RandomSampler(dataset, generator=loader.generator)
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
