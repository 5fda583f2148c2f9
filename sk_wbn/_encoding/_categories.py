"""The blocks for categories, and the search for numbers that are codes, such as shops.

Under a quantity, rows with equal values are no more alike than rows with neighbouring values.
Under a code they are, in their labels.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.special import chdtrc

from sk_wbn._encoding._block import Block, GraphTable, Naming, Origins
from sk_wbn._encoding._scaling import Bins, count_bins, edges_among
from sk_wbn._encoding._target import (
    FEWEST_LEVEL_ROWS,
    Entries,
    TargetEncoding,
    class_groups,
    log_frequency,
)
from sk_wbn._rows import LabelledData, undersample
from sk_wbn._table import DECLARED, FEW_LEVELS, Codes, Schema, Table, is_whole
from sk_wbn._utils._arrays import Floats, Index
from sk_wbn._utils._graph import FLOAT, Graph

_MOST_LEVELS = 32  # Tuned: those of one column that get an input.
_MOST_PLAIN_LEVELS = 256  # Budget: the same where there is no target encoding.
_FEWEST_SHARE = 0.02  # Tuned: of the rows, what a level of a large category needs for an input.
ENOUGH_ROWS = 50  # Frozen: the networks learn what rare levels mean if this many rows have one.
ENOUGH_SHARE = 0.02  # Frozen: and this share of all.

_MOST_PAIR_INPUTS = 36  # Tuned: the inputs from pairs of categories.
_MOST_PAIR_VALUES = 2**22  # Budget: those times the rows.
_PRIOR_ROWS = 1.5  # Tuned: see `log_odds_ratio`.

_MOST_CODES = 32  # Budget: the columns that are read as codes.
_WIDEST = 512  # Budget: a table of more numbers is not searched.
_SAMPLED_ROWS = 1000  # Budget: the rows that rule out most columns.
_TESTED_ROWS = 50_000  # Budget.
_TESTED_VALUES = 2**21  # Budget.
_FEWEST_BINS = 3  # Tuned: of the piecewise-linear fit that a code must beat.
_INT64_LIMIT = 2.0**63  # Fact.
_SIGNIFICANCE = 1e-4  # Tuned.
_LEAST_GAIN = 0.02  # Tuned: what codes must add to twice the log-likelihood, for each rare row.
# Tuned: more values make a noisier encoding, and must add up to this more.
_GAIN_IF_ALL_DIFFER = 0.2
_PRIOR_ROWS_OF_VALUE = 1.0  # Tuned: shrinks each value's rate towards the fit.
_ROUND = 5  # Tuned: amounts are mostly rounded to multiples of this, and codes by chance alone.


@dataclass(frozen=True)
class OneHot(Block):
    """One-hot levels, column after column."""

    sizes: dict[int, int]
    """By categorical column, how many of its first levels have an input. None has zero."""

    typical: dict[int, NDArray[np.float32]] = field(default_factory=dict)
    """By column, the mixture of those levels that any other level gets in place of zeros. It is
    there if so few rows had another level that the networks cannot learn what zeros mean."""

    @classmethod
    def fit(cls, data: LabelledData, stream: bool) -> "OneHot":
        """Choose the levels. In a ``stream``, those of a small category may all come again."""
        sizes = {}
        for column, kind in data.table.schema.categories.items():
            codes = data.table.codes[column][data.index]
            large = len(kind.levels) > FEW_LEVELS
            if stream and not large:
                sizes[column] = len(kind.levels)
            else:
                fewest = max(FEWEST_LEVEL_ROWS, _FEWEST_SHARE * len(codes)) if large else 2
                sizes[column] = _n_levels(codes, fewest, _MOST_LEVELS)
        sizes = {column: size for column, size in sizes.items() if size}
        mixtures = {column: _typical_mixture(data, column, n) for column, n in sizes.items()}
        return cls(sizes, {i: mixture for i, mixture in mixtures.items() if mixture is not None})

    @classmethod
    def plain(cls, table: Table) -> "OneHot":
        """Take many levels, as is usual where there is no target encoding."""
        sizes = {i: _n_levels(codes, 2, _MOST_PLAIN_LEVELS) for i, codes in table.codes.items()}
        return cls({column: size for column, size in sizes.items() if size})

    def widened(self, data: LabelledData, columns: list[int]) -> "OneHot":
        """Extend these columns' inputs to their last level that ``data`` has enough rows of."""
        sizes = dict(self.sizes)
        typical = dict(self.typical)
        fewest = np.clip(len(data) // 20, 2, FEWEST_LEVEL_ROWS)
        for column in columns:
            codes = data.table.codes[column][data.index]
            counts = np.bincount(codes + 1)[1 : 1 + 2 * _MOST_LEVELS]
            size = 1 + np.flatnonzero(counts >= fewest).max(initial=-1).item()
            if size > max(sizes.get(column, 0), 1):
                sizes[column] = size
                if column in typical:
                    typical[column] = np.pad(typical[column], (0, size - len(typical[column])))
        return OneHot(sizes, typical)

    @property
    def width(self) -> int:
        return sum(self.sizes.values())

    def spans(self, start: int = 0) -> list[slice]:
        """Return where each column's levels lie, if the first is at ``start``."""
        return [slice(*span) for span in pairwise(accumulate(self.sizes.values(), initial=start))]

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        columns = [table.codes[column][index] for column in self.sizes]
        encoded = np.empty((len(columns[0]), self.width), dtype, order="F")
        for column, codes, span in zip(self.sizes, columns, self.spans(), strict=True):
            levels = np.arange(self.sizes[column], dtype=codes.dtype)
            encoded[:, span] = (levels[:, None] == codes).T
            if column in self.typical and (other := (codes < 0) | (codes > levels[-1])).any():
                encoded[other, span] = self.typical[column]
        return encoded

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(self._columns)

    def input_names(self, naming: Naming) -> list[str]:
        return [
            f"{naming.columns[column]}_{naming.word(level)}"
            for column, size in self.sizes.items()
            for level in naming.schema.categories[column].levels[:size]
        ]

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        levels = np.concatenate([np.arange(size, dtype=np.int64) for size in self.sizes.values()])
        codes = table.codes_of(graph, self._columns)
        hot = graph("Cast", graph("Equal", codes, levels), to=FLOAT)
        if not self.typical:
            return hot
        sizes = np.array([self.sizes[column] for column in self._columns], dtype=np.int64)
        other = graph(
            "Or", graph("Less", codes, np.int64(0)), graph("GreaterOrEqual", codes, sizes)
        )
        mixtures = [self.typical.get(i, np.zeros(n, np.float32)) for i, n in self.sizes.items()]
        return graph("Where", other, np.concatenate(mixtures), hot)

    @property
    def _columns(self) -> list[int]:
        return [column for column, size in self.sizes.items() for _ in range(size)]


def _n_levels(codes: NDArray[np.int32], fewest_rows: float, most: int) -> int:
    """Count the leading levels that are worth an input. One that every row has is not."""
    counts = np.bincount(codes + 1)[1 : 1 + most]
    return int(((counts >= fewest_rows) & (counts < len(codes))).sum())


def _typical_mixture(data: LabelledData, column: int, size: int) -> NDArray[np.float32] | None:
    """Mix the first ``size`` levels so that their mean log-odds is about that of all rows.

    Mixing by rows alone would give too low a risk, as the mean of log-odds lies below the
    log-odds of the mean. So a level also counts by the standard deviation of its labels.
    """
    codes = data.table.codes[column][data.index]
    known = (codes >= 0) & (codes < size)
    if len(codes) - known.sum() >= max(ENOUGH_ROWS, ENOUGH_SHARE * len(codes)):
        return None
    cell = codes[known].astype(np.intp) * data.n_classes + data.y[known]
    weight = data.sample_weight[known] / data.sample_weight.max()
    counts = np.bincount(cell, weight, size * data.n_classes).reshape(size, -1)
    counts += counts.mean(axis=0) / len(codes) * size + 1e-12  # No level is taken to be pure.
    mixture = np.sqrt((counts.sum(axis=1) ** 2 - (counts**2).sum(axis=1)).clip(min=1e-30))
    return (mixture / mixture.sum()).astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class CategoryTargetEncoding(TargetEncoding):
    """A row has one key in each source: its level of a column, or its levels of two."""

    sources: list[tuple[int, ...]]
    floored: bool = True
    """Whether a level that is rarer than nearly all in training, or unseen, counts as no rarer
    than those. The networks would otherwise get a log frequency that they have never met.
    Old formats: False."""

    expiring: list[int] = field(default_factory=list)
    expires: float = 0.0
    """The columns whose levels all count as unseen in rows that are later than this time."""

    @classmethod
    def choose(cls, data: LabelledData, stream: bool) -> "CategoryTargetEncoding":
        """Take the large categories, and as many pairs of them as are affordable.

        In a ``stream``, a small category may yet grow.
        """
        sizes = {i: len(kind.levels) for i, kind in data.table.schema.categories.items()}
        large = [i for i, size in sizes.items() if size > FEW_LEVELS]
        n_groups = class_groups(data.n_classes).shape[1]
        n_pairs = min(_MOST_PAIR_INPUTS, _MOST_PAIR_VALUES // len(data)) // n_groups
        # A pair of fewer levels has more rows for each.
        pairs = sorted(combinations(large, 2), key=lambda pair: sizes[pair[0]] * sizes[pair[1]])
        sources = [*((i,) for i in (sizes if stream else large)), *pairs[:n_pairs]]
        return cls(sources=sources, class_total=np.zeros(data.n_classes), prior_rows=_PRIOR_ROWS)

    @property
    def n_sources(self) -> int:
        return len(self.sources)

    @property
    def n_by_member(self) -> int:
        return self.n_sources * self.n_groups

    @property
    def categories(self) -> list[int]:
        """The columns in the sources."""
        return [column for columns in self.sources for column in columns]

    def origins(self, schema: Schema) -> Origins:
        pairs = np.array([(columns[0], columns[-1]) for columns in self.sources])
        return Origins.of(np.vstack([pairs, pairs.repeat(self.n_groups, axis=0)]))

    def input_names(self, naming: Naming) -> list[str]:
        sources = ["_and_".join(naming.columns[i] for i in source) for source in self.sources]
        labels = naming.outputs(self.n_groups)
        odds = [f"{source}_log_odds_{label}" for source in sources for label in labels]
        return [*(f"{source}_log_count" for source in sources), *odds]

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        """Give each level of each source one key, and look all of them up in one table."""
        base = 1 + max(len(kind.levels) for kind in table.schema.categories.values())
        rows: dict[int, int] = {}
        terms = []
        unseen = [-1]
        for source, (tally, (count, ratio)) in enumerate(
            zip(self.tallies, self._totals, strict=True)
        ):
            first = tally.keys >> 32 if len(self.sources[source]) == 2 else tally.keys
            keys = (source * base + first) * base + (tally.keys & (2**32 - 1))
            rows.update((key, row) for row, key in enumerate(keys.tolist(), unseen[-1] + 1))
            terms.append(np.c_[self._frequency_input(source, count, Entries(keys)), ratio])
            unseen.append(unseen[-1] + len(count))
        # The code -1 of an unseen level borrows, and so lands on a code that no level has.
        left, right = (table.codes_of(graph, [s[i] for s in self.sources]) for i in (0, -1))
        starts = np.arange(self.n_sources, dtype=np.int64) * base**2
        key = graph("Add", graph("Add", graph("Mul", left, np.int64(base)), right), starts)
        row = graph.look_up(key, rows, -1)
        is_unseen = graph("Less", row, np.int64(0))
        if self._expire.any():
            position = np.flatnonzero(table.schema.sources == table.schema.time)[:1]
            time = graph.columns(table.numbers, position)
            is_late = graph("Greater", time, np.where(self._expire, self.expires, np.inf))
            is_unseen = graph("Or", is_unseen, is_late)
        row = graph("Where", is_unseen, np.array(unseen[1:], np.int64), row)
        found = graph.reshape(graph("Gather", np.vstack(terms), row), 0, self.width)
        is_odds = np.arange(self.width) % (1 + self.n_groups) > 0
        return graph.columns(found, np.argsort(is_odds, kind="stable"))

    @cached_property
    def _floors(self) -> list[np.float32]:
        """For each source, the count of other rows that enough training rows do not exceed."""
        floors = []
        for count, _ in self._totals:
            ordered = np.sort(count)
            rows = np.cumsum(ordered, dtype=np.float64)
            enough = min(max(ENOUGH_ROWS, ENOUGH_SHARE * rows[-1]), rows[-1] / 2)
            floors.append(np.maximum(ordered[np.searchsorted(rows, enough)] - 1, np.float32(0)))
        return floors

    def _entries(self, source: int, table: Table, index: Index) -> Entries:
        codes = [table.codes[column][index].astype(np.int64) for column in self.sources[source]]
        keys = codes[0] if len(codes) == 1 else codes[0] << 32 | codes[1]
        if self._expire[source]:
            keys = np.where(table.time(index) > self.expires, -1, keys)
        return Entries(keys)

    @cached_property
    def _expire(self) -> NDArray[np.bool_]:
        return np.array([np.isin(columns, self.expiring).any() for columns in self.sources])

    def _frequency_input(self, source: int, count: NDArray[Any], entries: Entries) -> NDArray[Any]:
        return log_frequency(count.clip(min=self._floors[source]) if self.floored else count)

    def _odds_inputs(self, ratio: NDArray[np.float32], entries: Entries) -> NDArray[np.float32]:
        return ratio


def with_codes(data: LabelledData) -> LabelledData:
    """Return ``data`` with a table that reads its codes both as numbers and as levels."""
    table = data.table
    distinct = data.distinct
    rng = np.random.default_rng(0)
    if table.n_numbers > _WIDEST:
        return data
    schema = table.schema
    measures = table.schema.measures
    numbers = measures[[schema.kind(i).content == "number" for i in schema.sources[measures]]]
    reasons = schema.reasons or {}
    settled = [*schema.signs, *(i for i, reason in reasons.items() if reason == DECLARED)]
    numbers = numbers[~np.isin(schema.sources[numbers], settled)]
    sampled = table.some_numbers(data.index[:: 1 + len(data) // _SAMPLED_ROWS], numbers)
    numbers = numbers[(is_whole(sampled) | np.isnan(sampled)).all(axis=0)]
    if not len(numbers):
        return data
    part = distinct.subset(
        undersample(distinct.y, min(_TESTED_ROWS, _TESTED_VALUES // len(numbers)), rng)
    )
    x = table.some_numbers(part.index, numbers)
    n_bins = max(_FEWEST_BINS, count_bins(data))

    gains = {}
    for i in range(len(numbers)):
        rows = np.flatnonzero(np.abs(x[:, i]) < _INT64_LIMIT)
        values, level = np.unique(x[rows, i], return_inverse=True)
        recurring = values[np.bincount(level) > 1]
        if n_bins + 1 < len(values) < len(rows) and np.mean(recurring % _ROUND == 0) <= 0.5:
            gain = _gain_over_bins(values, level, part.subset(rows), n_bins)
            if gain > (_LEAST_GAIN + _GAIN_IF_ALL_DIFFER * len(values) / len(rows)) * part.n_rare:
                gains[int(schema.sources[numbers[i]])] = gain
    found = sorted(gains, key=gains.__getitem__, reverse=True)[:_MOST_CODES]
    table = table.with_codes(dict.fromkeys(found, Codes()), data.index)
    reasons = reasons | dict.fromkeys(found, "rows with equal values share their labels")
    return replace(data, table=table.with_schema(reasons=reasons))


def _gain_over_bins(
    values: Floats, level: NDArray[np.intp], rows: LabelledData, n_bins: int
) -> float:
    """Estimate what a rate for each value adds to a piecewise-linear fit, or 0 if that is chance.

    The residuals of two rows with one value are multiplied. Under chance, such products sum to
    zero. Those of neighbouring values are taken off, as a steep but smooth curve raises both.
    """
    mean_weight = rows.class_counts() / rows.class_rows().clip(min=1)
    weight = rows.sample_weight / mean_weight[rows.y]
    groups = class_groups(rows.n_classes)
    cell = level * rows.n_classes + rows.y
    shape = (len(values), rows.n_classes)
    first = np.bincount(cell, weight, np.prod(shape)).reshape(shape)
    second = np.bincount(cell, weight**2, np.prod(shape)).reshape(shape)
    count = first.sum(axis=1, keepdims=True)
    squares = second.sum(axis=1, keepdims=True)

    edges = values[edges_among(first @ (1 / rows.class_rows().clip(min=1)), n_bins)]
    design = np.c_[np.ones(len(values)), Bins.between({0: edges}).encode(values[:, None])]
    slopes = np.linalg.lstsq(design.T @ (design * count), design.T @ first @ groups, rcond=None)[0]
    rate = (design @ slopes).clip(0, 1)

    residual = first @ groups - count * rate
    variance = rate * (1 - rate)
    damping = count * variance + _PRIOR_ROWS_OF_VALUE
    alone = (second @ groups) * (1 - 2 * rate) + squares * rate**2
    same = ((residual**2 - alone) / damping).sum(axis=0)
    scaled = residual / np.sqrt(damping)
    gain = same - (scaled[1:] * scaled[:-1]).sum(axis=0).clip(min=0)
    # Under chance the sum is about a chi-squared variable less its mean. A few rare rows that
    # share a value give a longer tail than that, so there is a floor under the variance.
    dof = 2 + ((squares * variance / damping) ** 2 * (1 - squares / count**2)).sum(axis=0)
    return float(gain[chdtrc(dof, dof + gain.clip(min=0)) < _SIGNIFICANCE / len(gain)].sum())
