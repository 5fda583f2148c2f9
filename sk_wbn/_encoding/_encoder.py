"""Encode a table one block of rows at a time, so that no encoded copy of it need exist."""

from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array

from sk_wbn._columns import FEW_LEVELS, Index, Matrix, Schema, Table, blocks
from sk_wbn._encoding._bins import Bins
from sk_wbn._encoding._contrasts import Contrasts
from sk_wbn._encoding._evidence import CrossFit, Evidence, Levels, NonZeros, choose_sources
from sk_wbn._encoding._scaling import Scaler, squash
from sk_wbn._folds import Folds
from sk_wbn._sample import Sample

_ONE_HOT_LEVELS = 32
_ROWS_OF_ONE_HOT_LEVEL = 10
_PLAIN_ONE_HOT_LEVELS = 256
# A sparse matrix of up to this many columns is treated as the same numbers dense.
_NARROW = 512
_OWN_INPUTS = 256
_ROWS_OF_OWN_INPUT = 0.005


@dataclass(frozen=True)
class Encoder:
    """What ``fit`` learned of the columns.

    The inputs are, in order: scaled numbers and their contrasts, indicators of missing ones,
    one-hot levels, bins, and evidence.
    """

    n_numbers: int
    scaler: Scaler | None = None
    """None takes finite numbers as they are."""

    sparse: bool = False
    """Whether the inputs stay sparse."""

    own: NDArray[np.intp] | None = None
    """The columns of a wide sparse matrix that are scaled. The rest count through evidence."""

    one_hot: dict[int, int] = field(default_factory=dict)
    """By categorical column, how many of its first levels have an input of their own."""

    bins: Bins = field(default_factory=lambda: Bins.between({}))
    evidence: Evidence | None = None
    contrasts: Contrasts | None = None

    @classmethod
    def as_is(cls, table: Table) -> "Encoder":
        """Return the encoder that changes nothing."""
        return cls(table.n_numbers, sparse=table.is_sparse and table.n_numbers > _NARROW)

    @classmethod
    def plain(cls, table: Table) -> "Encoder":
        """Learn scaling and one-hot levels alone, as any classifier could use them."""
        rows = np.arange(table.n_rows)
        if table.is_sparse:
            return cls(table.n_numbers, Scaler.fit_sparse(table.numbers(rows)), sparse=True)
        one_hot = {i: _n_levels(c, 2, _PLAIN_ONE_HOT_LEVELS) for i, c in table.codes.items()}
        return cls(table.n_numbers, Scaler.fit_dense(table.numbers, rows, False), one_hot=one_hot)

    @classmethod
    def fit(cls, sample: Sample, *, stream: bool) -> "Encoder":
        """Learn all but the tallies of evidence. A ``stream`` keeps what may vary later."""
        table = sample.table
        sizes = {i: len(kind.levels) for i, kind in table.schema.categories.items()}
        large = [i for i, size in sizes.items() if size > FEW_LEVELS]
        sources = choose_sources(sample, large, list(sizes) if stream else large)
        encoder = cls(table.n_numbers)
        if table.is_sparse and table.n_numbers > _NARROW:
            own, rest = _split_sparse(sample, stream)
            encoder, sources = replace(encoder, own=own), [*sources, rest]

        def numbers(index: Index) -> NDArray[Any]:
            return encoder._dense(table.numbers(index))

        encoder = replace(encoder, contrasts=Contrasts.fit(numbers, sample))
        scaler = Scaler.fit_dense(numbers, sample.index, stream)
        bins = Bins.fit(
            lambda index: scaler.standardize(numbers(index)), sample, len(scaler.center)
        )
        one_hot = {
            i: min(size, _ONE_HOT_LEVELS)
            if stream and i not in large
            else _n_levels(
                table.codes[i][sample.index],
                _ROWS_OF_ONE_HOT_LEVEL if i in large else 2,
                _ONE_HOT_LEVELS,
            )
            for i, size in sizes.items()
        }
        evidence = Evidence.empty(sources, sample.n_classes) if sources else None
        return replace(encoder, scaler=scaler, one_hot=one_hot, bins=bins, evidence=evidence)

    def learn(self, sample: Sample, folds: Folds | None) -> tuple["Encoder", CrossFit | None]:
        """Take the evidence from ``sample``, or add it if it is a stream's, with no ``folds``."""
        if self.evidence is None:
            return self, None
        evidence, cross_fit = self.evidence.learn(sample, folds)
        return replace(self, evidence=evidence), cross_fit

    @property
    def one_hot_spans(self) -> dict[int, slice]:
        """By categorical column, where its levels lie among the inputs."""
        sizes = {column: size for column, size in self.one_hot.items() if size}
        edges = pairwise(accumulate(sizes.values(), initial=self._n_scaled))
        return {column: slice(*span) for column, span in zip(sizes, edges, strict=True)}

    @property
    def width(self) -> int:
        """The number of inputs that the networks get."""
        learned = len(self.evidence.sources) + self.evidence.n_odds if self.evidence else 0
        return max(1, self._n_unlearned + learned)

    def values_per_row(self, table: Table) -> int:
        """Estimate how much room one row of ``table`` takes while it is encoded."""
        stays_sparse = self.sparse and table.is_sparse
        return table.values_per_row if stays_sparse else max(self.width, table.values_per_row)

    def check(self, sample: Sample) -> None:
        """Raise now whatever `encode` would raise for these rows."""
        if self.scaler is None:
            for rows in blocks(len(sample), sample.table.values_per_row):
                sample.table.numbers(sample.index[rows], finite=True)

    def encode(
        self,
        table: Table,
        index: Index,
        dtype: DTypeLike = np.float32,
        evidence: NDArray[Any] | None = None,
    ) -> Matrix:
        """Return these rows' inputs, in memory of their own.

        Training rows bring their own ``evidence``, of which the members' part is left out here.
        """
        scaler = self.scaler
        block = table.numbers(index, finite=scaler is None)
        if self.sparse:
            block = csr_array(block, copy=True)
            if scaler is not None:
                block.sum_duplicates()
                block.data = squash(scaler.standardize(block.data, block.indices))
            return block.astype(dtype, copy=False)
        block = self._dense(block)
        if scaler is None:
            return np.array(block, dtype=dtype, order="C")

        z = scaler.standardize(block).astype(dtype, order="C", copy=False)
        if z.shape[1] == self.width:
            return squash(z)
        if evidence is None:
            evidence = self.evidence.encode(table, index) if self.evidence else z[:, :0]
        end = self._n_unlearned
        encoded = np.zeros((len(z), max(1, end + evidence.shape[1])), dtype=dtype)
        encoded[:, : z.shape[1]] = squash(z)
        encoded[:, z.shape[1] : self._n_scaled] = np.isnan(block[:, scaler.flagged])
        for column, span in self.one_hot_spans.items():
            codes = table.codes[column][index]
            known = np.flatnonzero((codes >= 0) & (codes < self.one_hot[column]))
            encoded[known, span.start + codes[known]] = 1
        encoded[:, end - len(self.bins) : end] = self.bins.encode(z)
        encoded[:, end : end + evidence.shape[1]] = evidence
        return encoded

    @property
    def non_zeros_inputs(self) -> NDArray[np.intp]:
        """The inputs that sum over the non-zeros of a wide sparse matrix."""
        if self.own is None or self.evidence is None:
            return np.empty(0, dtype=np.intp)
        return self._n_unlearned + self.evidence.inputs[-1]

    def by_column(
        self, shares: NDArray[np.float64], table: Table, index: Index, *, of_pair: float
    ) -> Any:
        """Pass shares (rows, inputs) on to the columns that the inputs of these rows came from.

        Of an input that two columns make, each gets the part ``of_pair``.
        """
        found = shares @ self.owners(table.schema, of_pair)
        if self.own is not None and self.evidence:
            summed = shares[:, self.non_zeros_inputs]
            found[:, table.schema.sources] += self.evidence.share_among_non_zeros(
                summed, table, index
            )
        return found

    def owners(self, schema: Schema, of_pair: float) -> csr_array:
        """Return (inputs, columns): each column's part in each input."""
        numbers = schema.sources if self.own is None else schema.sources[self.own]
        pairs = np.column_stack([numbers, numbers])
        if self.contrasts:
            pairs = np.vstack([pairs, numbers[np.c_[self.contrasts.left, self.contrasts.right]]])
        parts = [pairs, pairs[self.scaler.flagged if self.scaler else []]]
        parts += [np.full((size, 2), column) for column, size in self.one_hot.items()]
        parts.append(pairs[self.bins.column])
        owners = np.full((self.width, 2), -1)
        owners[: self._n_unlearned] = np.vstack(parts)
        if self.evidence:
            for source, inputs in zip(self.evidence.sources, self.evidence.inputs, strict=True):
                if isinstance(source, Levels):
                    owners[self._n_unlearned + inputs] = source.columns[0], source.columns[-1]
        inputs, side = np.nonzero(owners >= 0)
        alone = owners[inputs, 0] == owners[inputs, 1]  # Then its two halves add up.
        entries = np.where(alone, 0.5, of_pair), (inputs, owners[inputs, side])
        return csr_array(entries, (self.width, schema.n_columns))

    @property
    def _n_scaled(self) -> int:
        if self.scaler is None:
            return self.n_numbers
        return len(self.scaler.center) + len(self.scaler.flagged)

    @property
    def _n_unlearned(self) -> int:
        return self._n_scaled + sum(self.one_hot.values()) + len(self.bins)

    def _dense(self, block: Any) -> NDArray[Any]:
        block = block if self.own is None else block[:, self.own]
        block = block if isinstance(block, np.ndarray) else block.toarray()
        return self.contrasts.append_to(block) if self.contrasts else block


def _n_levels(codes: NDArray[np.int32], fewest_rows: int, most: int) -> int:
    """Count the leading levels that are worth an input. One that every row has is not."""
    counts = np.bincount(codes)[:most]
    return int(((counts >= fewest_rows) & (counts < len(codes))).sum())


def _split_sparse(sample: Sample, stream: bool) -> tuple[NDArray[np.intp], NonZeros]:
    """Return the fullest columns of a sparse matrix, and a source for all the others."""
    width = sample.table.n_numbers
    count, total = np.zeros((2, width))
    for rows in blocks(len(sample), sample.table.values_per_row):
        block = sample.table.numbers(sample.index[rows])
        magnitude = np.nan_to_num(np.abs(block.data), posinf=1)
        count += np.bincount(block.indices, magnitude > 0, width)
        total += np.bincount(block.indices, magnitude, width)
    fullest = np.argsort(-count, kind="stable")[:_OWN_INPUTS]
    enough = max(_ROWS_OF_ONE_HOT_LEVEL, _ROWS_OF_OWN_INPUT * len(sample))
    own = np.sort(fullest[count[fullest] >= enough])
    unseen = np.full(width, float(stream))
    factor = np.divide(count, total, out=unseen, where=total > np.finfo(np.float64).tiny)
    factor[own] = 0
    return own, NonZeros(factor)
