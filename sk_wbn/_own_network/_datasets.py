"""Read and renumber the labels of a torch Dataset."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skorch.dataset import Dataset, unpack_data
from skorch.utils import data_from_dataset
from torch.utils.data import IterableDataset, Subset

from sk_wbn._weighting import Floats


def labels_of(dataset: Any) -> Any:
    """Return a dataset's labels, reading it item by item only if it has no ``y``."""
    if isinstance(dataset, IterableDataset):
        return np.hstack([_plain(unpack_data(item)[1]) for item in dataset] or [[]])
    try:
        return data_from_dataset(dataset)[1]
    except (AttributeError, ValueError):
        return [_plain(unpack_data(dataset[row])[1]) for row in range(len(dataset))]


def positions_in(part: Any, whole: Any) -> NDArray[np.intp] | None:
    """Return which rows of the dataset ``whole`` make up ``part``, if it is a subset of it."""
    if part is whole:
        return np.arange(len(whole))
    outer = positions_in(part.dataset, whole) if isinstance(part, Subset) else None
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
