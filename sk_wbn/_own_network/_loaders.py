"""Choose the rows of a DataLoader's epochs, and keep track of their weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from sk_wbn._own_network._datasets import NumberedLabels
from sk_wbn._training._batches import OVERSAMPLING_POWER, Sampler
from sk_wbn._weighting import Floats


class WeightedOrder:
    """A DataLoader's sampler that also tells the weights of the rows it has handed out.

    The rows are drawn by a `Sampler`, or come in the order of another torch sampler, less those
    of no weight.
    """

    def __init__(self, source: Any, weight: Floats) -> None:
        self.source, self.weight = source, weight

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
        taken, self._left = self._left[:n_rows], self._left[n_rows:]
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
    weight, source = weight / (weight.max() or 1), loader.sampler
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
