"""The networks' inputs, as a list of blocks. Rows are encoded on demand, a few at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sk_wbn._columns import Index, Matrix, Schema, Table
from sk_wbn._encoding._block import Block, CrossFit, CrossFitted, GraphTable, Lesson, Origins
from sk_wbn._folds import Folds, content_folds
from sk_wbn._graph import Graph
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

_N_PARTS = 4


@dataclass(frozen=True)
class Encoder:
    """What ``fit`` learned of the columns.

    The inputs follow the order of the blocks, except that all which depend on labels come last:
    in training, each member gets its own values for those.
    """

    n_numbers: int
    blocks: list[Block]
    """Those that are `CrossFitted` come after the others."""

    class_total: Floats | None = None
    unit: Floats | None = None
    """These two are those of the latest `Lesson`, if there was one."""

    @cached_property
    def width(self) -> int:
        """The number of inputs that the networks get. With no block, they get one zero."""
        return max(1, sum(block.width for block in self.blocks))

    @property
    def growing_categories(self) -> list[int]:
        """The categorical columns that can take in new levels when training goes on."""
        return sorted({column for block in self._cross_fitted for column in block.categories})

    @property
    def summed_inputs(self) -> list[int]:
        """The inputs that are sums over columns, and so belong to no one column."""
        return [i for block, inputs in self.placed() if block.sums_columns for i in inputs]

    def placed(self) -> Iterator[tuple[Block, NDArray[np.intp]]]:
        """Yield each block with the positions of its inputs."""
        return zip(self.blocks, self._positions, strict=True)

    def learn(self, sample: Sample, folds: Folds | None) -> tuple["Encoder", CrossFit | None]:
        """Let the `CrossFitted` blocks learn. With no ``folds``, ``sample`` is a stream's chunk."""
        if not self._cross_fitted:
            return self, None
        lesson = self._lesson(sample, folds)
        learned, inputs = zip(*(block.learn(lesson) for block in self._cross_fitted), strict=True)
        encoder = Encoder(self.n_numbers, [*self._fixed, *learned], lesson.class_total, lesson.unit)
        return encoder, CrossFit.joined(list(inputs))

    def for_prediction(self) -> "Encoder":
        """Leave out what only further training needs."""
        lean = [block.for_prediction() for block in self._cross_fitted]
        return replace(self, blocks=[*self._fixed, *lean])

    def values_per_row(self, table: Table) -> int:
        """Estimate how much room one row of ``table`` takes while it is encoded."""
        stays_sparse = table.is_sparse and any(block.sparse for block in self.blocks)
        return table.values_per_row if stays_sparse else max(self.width, table.values_per_row)

    def check(self, sample: Sample) -> None:
        """Raise now whatever `encode` would raise for these rows."""
        for block in self.blocks:
            block.check(sample)

    def encode(
        self,
        table: Table,
        index: Index,
        dtype: DTypeLike = np.float32,
        cross_fitted: NDArray[Any] | None = None,
    ) -> Matrix:
        """Return these rows' inputs, in memory of their own.

        Training rows bring the ``cross_fitted`` ones, with or without those from labels.
        """
        parts = [block.encode(table, index, dtype) for block in self._fixed]
        if cross_fitted is not None:
            parts.append(cross_fitted.astype(dtype))
        elif learned := [block.encode(table, index, dtype) for block in self._cross_fitted]:
            start = self.width - sum(part.shape[1] for part in learned)
            parts.append(np.hstack(learned).take(self._order[start:] - start, axis=1))
        if not parts:
            return np.zeros((len(table.numbers(index)), 1), dtype)
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        """Add the nodes that do what `encode` does. There must be a block."""
        inputs = graph.beside([block.to_onnx(graph, table) for block in self.blocks])
        return inputs if (np.diff(self._order) > 0).all() else graph.columns(inputs, self._order)

    def origins(self, schema: Schema) -> Origins:
        """Tell which columns each input comes from."""
        if not self.blocks:
            return Origins.of([-1])
        return Origins.joined(*(block.origins(schema) for block in self.blocks)).take(self._order)

    def by_column(self, shares: Floats, table: Table, index: Index, *, of_pair: float) -> Floats:
        """Pass shares (rows, inputs) on to the columns that the inputs of these rows came from.

        Of an input that two columns make, each gets the part ``of_pair``.
        """
        found = np.zeros((len(shares), table.schema.n_columns))
        for block, inputs in self.placed():
            found += block.by_column(shares.take(inputs, axis=1), table, index, of_pair)
        return found

    def _lesson(self, sample: Sample, folds: Folds | None) -> Lesson:
        unit = sample.class_counts() / sample.class_rows().clip(min=1)
        earlier = np.zeros(sample.n_classes)
        if folds is None and self.class_total is not None and self.unit is not None:
            earlier, unit = self.class_total, np.where(self.unit > 0, self.unit, unit)
        sample = replace(sample, sample_weight=sample.sample_weight / unit[sample.y])
        parts = content_folds(sample, _N_PARTS, int(earlier.sum()))
        used = folds or parts
        used = replace(used, uses=used.uses[:1]) if used.uses.all() else used
        return Lesson(sample, unit, earlier + sample.class_counts(), parts, used, folds is None)

    @cached_property
    def _fixed(self) -> list[Block]:
        return [block for block in self.blocks if not isinstance(block, CrossFitted)]

    @cached_property
    def _cross_fitted(self) -> list[CrossFitted]:
        return [block for block in self.blocks if isinstance(block, CrossFitted)]

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        """For each input, its position when the blocks' inputs stand side by side."""
        from_labels = [False] * sum(block.width for block in self._fixed)
        for block in self._cross_fitted:
            from_labels += [i < block.n_from_labels for i in reversed(range(block.width))]
        return np.argsort(from_labels, kind="stable")

    @cached_property
    def _positions(self) -> list[NDArray[np.intp]]:
        edges = accumulate((block.width for block in self.blocks), initial=0)
        positions = np.argsort(self._order)
        return [positions[start:stop] for start, stop in pairwise(edges)]
