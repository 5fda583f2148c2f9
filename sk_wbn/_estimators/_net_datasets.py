"""Read and renumber the labels of a torch Dataset."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from skorch.dataset import Dataset, unpack_data
from skorch.utils import data_from_dataset


def labels_of(dataset: Any) -> Any:
    """Return a dataset's labels, reading it item by item only if it has no ``y``."""
    try:
        return data_from_dataset(dataset)[1]
    except (AttributeError, ValueError):
        return [_plain(unpack_data(dataset[row])[1]) for row in range(len(dataset))]


def _plain(label: Any) -> Any:
    return label.item() if hasattr(label, "item") else label


class NumberedLabels(Dataset):
    """A view of a dataset in which each label is its position in ``classes``."""

    def __init__(self, dataset: Any, classes: Sequence[Any]) -> None:
        self.dataset = dataset
        self.numbers = {label: number for number, label in enumerate(classes)}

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
    def y(self) -> NDArray[np.int64]:
        return np.array([self._number(label) for label in labels_of(self.dataset)])

    def _number(self, label: Any) -> int:
        try:
            return self.numbers[_plain(label)]
        except KeyError:
            raise ValueError(
                f"A dataset holds the label {label!r}, which is not among the classes "
                f"{list(self.numbers)}. Pass every label in classes."
            ) from None
