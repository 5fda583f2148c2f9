"""The networks' inputs as a list of blocks, and in a wide table the choice among them.

A network cannot find five useful columns among a thousand from sixty rare rows, but a ranking
of the columns can. Each member ranks them on its own training folds, so that its held-out rows
stay unseen. A linear score, cross-validated, decides how many to keep and whether to choose at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.stats import rankdata

from sk_wbn._encoding._block import (
    Block,
    CrossFit,
    CrossFitPlan,
    CrossFitted,
    GraphTable,
    Naming,
    Origins,
    beside,
)
from sk_wbn._encoding._categories import CategoryTargetEncoding, OneHot
from sk_wbn._encoding._numbers import Numbers, Raw
from sk_wbn._encoding._retired import RelativeNumbers
from sk_wbn._encoding._scaling import Scaler
from sk_wbn._encoding._scores import LinearScore
from sk_wbn._encoding._target import SparseTargetEncoding, split_sparse
from sk_wbn._encoding._text import TextScore
from sk_wbn._encoding._vectors import Components, VectorScore
from sk_wbn._rows import Folds, LabelledData, fingerprints, hash_folds, undersample
from sk_wbn._table import Schema, Table
from sk_wbn._utils._arrays import Floats, Index, Matrix, dense
from sk_wbn._utils._graph import Graph

_N_HASH_FOLDS = 4  # Frozen: stored tallies have this many folds.
_SKETCH = 128  # Budget: the hashes in `Encoder.sketch`.
_NARROW = 512  # Tuned: a sparse matrix of up to this many columns is treated as dense.


# The name under which each kind of block is stored.
BLOCKS: dict[str, type[Block]] = {
    "raw": Raw,
    "numbers": Numbers,
    "one-hot": OneHot,
    "levels": CategoryTargetEncoding,
    "non-zeros": SparseTargetEncoding,
    "relatives": RelativeNumbers,
    "text score": TextScore,
    "components": Components,
    "vector score": VectorScore,
}

_SIZES = [8 << doublings for doublings in range(12)]  # Tuned: the numbers of columns tried.

_FEWEST_COLUMNS = 32  # Tuned: a narrower table is not screened.
_RARE_ROWS_PER_COLUMN = 2  # Tuned: nor is one with more rare rows than this.
_MOST_CLASSES = 32  # Budget: nor one with more classes.
_RANKED_VALUES = 2**21  # Budget: the inputs that the ranking is made on.
_FEWEST_RANKED_ROWS = 1000  # Budget.
_LEAST_GAIN = 0.03  # Tuned: the AUC that choosing must gain.
# Tuned: the AUC given up for fewer columns, as a useless one harms a network more.
_TOLERANCE = 0.03


@dataclass(frozen=True)
class Encoder:
    """What ``fit`` learned of the columns.

    The inputs follow the order of the blocks, except that those come last for which each member
    gets its own values in training.
    """

    n_numbers: int
    blocks: list[Block]
    """Those that are `CrossFitted` come after the others."""

    class_total: Floats | None = None
    unit: Floats | None = None
    """These two are those of the latest `CrossFitPlan`, if there was one."""

    sketch: NDArray[np.uint64] | None = None
    """The lowest hashes of the rows learned from: a sample by which to know them again."""

    @cached_property
    def width(self) -> int:
        """The number of inputs that the networks get. With no block, they get one zero."""
        return max(1, sum(block.width for block in self.blocks))

    @property
    def summed_inputs(self) -> list[int]:
        """The inputs that are sums over columns, and so belong to no one column."""
        return [i for block, inputs in self.placed() if block.sums_columns for i in inputs]

    @property
    def shortcuts(self) -> tuple[int, ...]:
        """Where each column's scores for many classes start. See `Architecture.shortcuts`."""
        return tuple(
            int(inputs[1]) - self.width
            for block, inputs in self.placed()
            if isinstance(block, LinearScore) and block.n_classes
        )

    def placed(self) -> Iterator[tuple[Block, NDArray[np.intp]]]:
        """Yield each block with the positions of its inputs."""
        return zip(self.blocks, self._positions, strict=True)

    def learn(self, data: LabelledData, folds: Folds | None) -> tuple["Encoder", CrossFit | None]:
        """Let the `CrossFitted` blocks learn. With no ``folds``, ``data`` is a stream's chunk.

        A warm start is one too, unless it brings back most of the rows that were learned from.
        """
        if not self._cross_fitted:
            return self, None
        hashes = fingerprints(data)
        plan = self._plan(data, hashes, None if self._outweighs(hashes) else folds)
        learned, inputs = zip(*(block.learn(plan) for block in self._cross_fitted), strict=True)
        if plan.stream and self.sketch is not None:
            hashes = np.append(hashes, self.sketch)
        sketch = np.unique(np.partition(hashes, min(len(hashes), _SKETCH) - 1)[:_SKETCH])
        blocks = [*self._fixed, *learned]
        encoder = Encoder(self.n_numbers, blocks, plan.class_total, plan.unit, sketch)
        return encoder, CrossFit.joined(list(inputs))

    def widened(self, data: LabelledData) -> tuple["Encoder", NDArray[np.intp]]:
        """Add one-hot inputs for small categories' new levels. Also return where the old ones go.

        With nothing to add, the result is this very encoder.
        """
        large = {
            i
            for block in self.blocks
            if isinstance(block, CategoryTargetEncoding)
            for i in block.categories
        }
        old = next((block for block in self.blocks if isinstance(block, OneHot)), OneHot({}))
        new = old.widened(data, [i for i in data.table.schema.categories if i not in large])
        if new.width == old.width:
            return self, np.arange(self.width)
        fixed = [new if block is old else block for block in self._fixed]
        if not old.width:
            fixed.append(new)
        encoder = replace(self, blocks=[*fixed, *self._cross_fitted])
        start = next(inputs[0] for block, inputs in encoder.placed() if block is new)
        added = [
            np.arange(span.start + old.sizes.get(column, 0), span.stop)
            for column, span in zip(new.sizes, new.spans(start), strict=True)
        ]
        return encoder, np.delete(np.arange(encoder.width), np.concatenate(added))

    def for_prediction(self) -> "Encoder":
        """Leave out what only further training needs."""
        lean = [block.for_prediction() for block in self._cross_fitted]
        return replace(self, blocks=[*self._fixed, *lean], sketch=None)

    def values_per_row(self, table: Table) -> int:
        """Estimate how much room one row of ``table`` takes while it is encoded."""
        stays_sparse = table.is_sparse and any(block.sparse for block in self.blocks)
        return table.values_per_row if stays_sparse else max(self.width, table.values_per_row)

    def check(self, data: LabelledData) -> None:
        """Raise now whatever `encode` would raise for these rows."""
        for block in self.blocks:
            block.check(data)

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
            parts.append(beside(learned, dtype).T[self._order[start:] - start].T)
        if not parts:
            return np.zeros((len(table.numbers(index)), 1), dtype)
        return parts[0] if len(parts) == 1 else beside(parts, dtype)

    def encode_training_rows(
        self, data: LabelledData, rows: NDArray[np.intp], cross_fit: CrossFit | None
    ) -> NDArray[Any]:
        """Return dense inputs of rows that were learned from, as the first member had them.

        Otherwise an identifier would show each row its label. Sums over columns are the exception,
        as `by_column` shares them out by the totals of all rows.
        """
        fitted = None
        if cross_fit and not any(block.sums_columns for block in self._cross_fitted):
            fitted = cross_fit.of_first_member(rows)
        return dense(self.encode(data.table, data.index[rows], cross_fitted=fitted))

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        """Add the nodes that do what `encode` does. There must be a block."""
        inputs = graph.beside([block.to_onnx(graph, table) for block in self.blocks])
        return inputs if (np.diff(self._order) > 0).all() else graph.columns(inputs, self._order)

    def origins(self, schema: Schema) -> Origins:
        """Tell which columns each input comes from."""
        if not self.blocks:
            return Origins.of([-1])
        return Origins.joined(*(block.origins(schema) for block in self.blocks)).take(self._order)

    def input_names(self, naming: Naming) -> list[str]:
        """Name each input, as `Block.input_names` does."""
        names = [name for block in self.blocks for name in block.input_names(naming)]
        return [names[position] for position in self._order] or [""]

    def by_column(self, shares: Floats, table: Table, index: Index, *, of_pair: float) -> Floats:
        """Pass shares (rows, inputs) on to the columns that the inputs of these rows came from.

        Of an input that two columns make, each gets the part ``of_pair``.
        """
        found = np.zeros((len(shares), table.schema.n_columns))
        for block, inputs in self.placed():
            found += block.by_column(shares.take(inputs, axis=1), table, index, of_pair)
        return found

    def _outweighs(self, hashes: NDArray[np.uint64]) -> bool:
        """Tell whether most of what was learned is from other rows than those of these hashes."""
        if self.class_total is None:
            return False
        fewer = 2 * len(hashes) < self.class_total.sum()
        return bool(
            fewer or (self.sketch is not None and np.isin(self.sketch, hashes).mean() < 0.5)
        )

    def _plan(
        self, data: LabelledData, hashes: NDArray[np.uint64], folds: Folds | None
    ) -> CrossFitPlan:
        unit = data.class_counts() / data.class_rows().clip(min=1)
        earlier = np.zeros(data.n_classes)
        if folds is None and self.class_total is not None and self.unit is not None:
            earlier = self.class_total
            unit = np.where(self.unit > 0, self.unit, unit)
        data = replace(data, sample_weight=data.sample_weight / unit[data.y])
        parts = hash_folds(data, hashes, _N_HASH_FOLDS, int(earlier.sum()))
        if folds is None and data.group is not None:  # A group must not see its own labels.
            _, first, group = np.unique(data.group, return_index=True, return_inverse=True)
            parts = replace(parts, fold=parts.fold[first][group])
        used = folds or parts
        used = replace(used, uses=used.uses[:1]) if used.uses.all() else used
        return CrossFitPlan(data, unit, earlier + data.class_counts(), parts, used, folds is None)

    @cached_property
    def _fixed(self) -> list[Block]:
        return [block for block in self.blocks if not isinstance(block, CrossFitted)]

    @cached_property
    def _cross_fitted(self) -> list[CrossFitted]:
        return [block for block in self.blocks if isinstance(block, CrossFitted)]

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        """For each input, its position when the blocks' inputs stand side by side."""
        by_member = [False] * sum(block.width for block in self._fixed)
        for block in self._cross_fitted:
            by_member += [i < block.n_by_member for i in reversed(range(block.width))]
        return np.argsort(by_member, kind="stable")

    @cached_property
    def _positions(self) -> list[NDArray[np.intp]]:
        edges = accumulate((block.width for block in self.blocks), initial=0)
        positions = np.argsort(self._order)
        return [positions[start:stop] for start, stop in pairwise(edges)]


def full_encoder(data: LabelledData, *, stream: bool, binned: bool = True) -> Encoder:
    """Choose all inputs, ready for `Encoder.learn`. A ``stream`` keeps what may vary later."""
    kept, non_zeros = split_sparse(data, stream) if _is_wide(data.table) else (None, None)
    return _encoder(
        data.table,
        Numbers.fit(data, kept, stream, binned=binned),
        OneHot.fit(data, stream),
        *Components.of_short_vectors(data.table),
        CategoryTargetEncoding.choose(data, stream),
        non_zeros,
        *(TextScore.blank(data, column, stream) for column in data.table.texts),
        *(VectorScore.blank(data, column) for column in data.table.vectors),
    )


def plain_encoder(table: Table) -> Encoder:
    """Learn scaling, one-hot levels and components alone, as any classifier could use them."""
    rows = np.arange(table.n_rows)
    if table.is_sparse:
        return _encoder(table, Raw(table.n_numbers, True, Scaler.fit_sparse(table.numbers(rows))))
    numbers = Numbers(Scaler.fit_dense(table.numbers, rows, False))
    vectors = [Components(column, x.shape[1]) for column, x in table.vectors.items()]
    return _encoder(table, numbers, OneHot.plain(table), *vectors)


def raw_encoder(table: Table) -> Encoder:
    """Return the encoder that changes nothing."""
    return _encoder(table, Raw(table.n_numbers, _is_wide(table)))


def _is_wide(table: Table) -> bool:
    return table.is_sparse and table.n_numbers > _NARROW


def _encoder(table: Table, *blocks: Block | None) -> Encoder:
    return Encoder(table.n_numbers, [block for block in blocks if block and block.width])


def screen(
    encoder: Encoder, data: LabelledData, folds: Folds, cross_fit: CrossFit | None
) -> NDArray[np.bool_] | None:
    """Return (members, inputs): which inputs each member uses. None means all."""
    schema = data.table.schema
    n_rare = data.n_rare
    wide = schema.n_columns >= max(_FEWEST_COLUMNS, n_rare / _RARE_ROWS_PER_COLUMN)
    if not wide or encoder.summed_inputs or data.n_classes > _MOST_CLASSES:
        return None
    n_rows = max(_FEWEST_RANKED_ROWS, _RANKED_VALUES // encoder.width)
    rows = undersample(data.y, n_rows, np.random.default_rng(0))
    part = data.subset(rows)
    fold = folds.fold[rows]
    # Cross-fitted inputs are few, and always kept.
    none = np.empty((len(rows), 0)) if cross_fit else None
    x = np.asarray(encoder.encode(part.table, part.index, cross_fitted=none))
    x -= x.mean(axis=0)
    x /= x.std(axis=0).clip(min=1e-6)
    column = encoder.origins(schema).columns[: x.shape[1], 0]
    sizes = [n for n in _SIZES if 4 * n <= len(np.unique(column))]
    if not sizes:
        return None

    scores = np.zeros((len(sizes) + 1, len(rows), data.n_classes))
    for held_out in (fold == number for number in np.unique(fold)):
        lead, rank = _rank_columns(x, column, part, ~held_out)
        for score, size in zip(scores, [*sizes, schema.n_columns], strict=True):
            score[held_out] = x[held_out] @ (lead * (rank < size)).T
    *chosen, whole = (_mean_auc(score, part) for score in scores)
    chance = 0.5 + 3 / np.sqrt(12 * n_rare)  # Three standard errors above guessing.
    if max(chosen) < max(chance, whole + _LEAST_GAIN):
        return None

    size = sizes[np.flatnonzero(np.array(chosen) >= max(chosen) - _TOLERANCE)[0]]
    used = np.ones((folds.n_members, encoder.width), dtype=bool)
    for inputs, trains in zip(used, folds.mask(rows), strict=True):
        inputs[: len(column)] = _rank_columns(x, column, part, trains)[1] < size
    return used


def _rank_columns(
    x: NDArray[np.float32], column: NDArray[np.intp], part: LabelledData, used: NDArray[np.bool_]
) -> tuple[Floats, NDArray[np.intp]]:
    """Return each class's lead over the mean (classes, inputs), and each input's column's rank."""
    weight = (part.y == np.arange(part.n_classes)[:, None]) * part.sample_weight * used
    share = weight / weight.sum(axis=1, keepdims=True).clip(min=1e-300)
    means = share.astype(np.float32) @ x
    n_rows = 1 / (share**2).sum(axis=1).clip(min=1e-300) * share.any(axis=1)
    lead = means - n_rows @ means / max(1, n_rows.sum())
    z_score = np.zeros(column.max() + 1)
    np.maximum.at(z_score, column, n_rows @ lead**2)
    return lead, np.argsort(np.argsort(-z_score, kind="stable"))[column]


def _mean_auc(scores: Floats, part: LabelledData) -> float:
    """Average the one-vs-rest AUC of scores (rows, classes), by the Mann-Whitney statistic."""
    ranks = rankdata(scores, axis=0)
    sizes = part.class_rows()
    rank_sums = np.bincount(part.y, ranks[np.arange(len(part)), part.y], part.n_classes)
    return float(np.mean((rank_sums / sizes.clip(min=1) - (sizes + 1) / 2) / (len(part) - sizes)))
