"""The block that target-encodes large categories, alone and in pairs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import FEW_LEVELS, Schema, Table
from sk_wbn._data import Folds, LabelledData
from sk_wbn._encoding._block import GraphTable, Naming, Origins
from sk_wbn._encoding._one_hot import ENOUGH_ROWS, ENOUGH_SHARE
from sk_wbn._encoding._target import Entries, Tally, TargetEncoding, class_groups, log_frequency
from sk_wbn._utils._arrays import Floats, Index
from sk_wbn._utils._graph import Graph

_MOST_PAIR_INPUTS = 36  # Tuned: the inputs from pairs of categories.
_MOST_PAIR_VALUES = 2**22  # Budget: those times the rows.
_PRIOR_ROWS = 1.5  # Tuned: see `log_odds_ratio`.


@dataclass(frozen=True, kw_only=True)
class CategoryTargetEncoding(TargetEncoding):
    """A row has one key in each source: its level of a column, or its levels of two."""

    sources: list[tuple[int, ...]]
    floored: bool = True
    """Whether a level that is rarer than nearly all in training, or unseen, counts as no rarer
    than those. The networks would otherwise get a log frequency that they have never met.
    Old formats: False."""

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
        row = graph("Where", graph("Less", row, np.int64(0)), np.array(unseen[1:], np.int64), row)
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

    def _in_pieces(
        self, source: int, data: LabelledData, values_per_key: int
    ) -> Iterator[tuple[slice, Entries, NDArray[np.float32]]]:
        if data.undrawn and self._undrawn(source, data) is not None:
            weight = data.sample_weight * data.undrawn.share[data.y]
            data = replace(data, sample_weight=weight)
        return super()._in_pieces(source, data, values_per_key)

    def _tally(self, source: int, data: LabelledData, folds: Folds) -> Tally:
        """Add the undrawn rows, evenly to all folds: no network trains or validates on them."""
        tally = super()._tally(source, data, folds)
        weight = self._undrawn(source, data)
        if weight is None:
            return tally
        sums = np.c_[weight.sum(axis=1), weight @ class_groups(data.n_classes)].T
        n_folds = folds.uses.shape[1]
        even = np.pad(sums / n_folds, [(0, 0), (0, 1)])[:, None].repeat(n_folds, axis=1)
        return tally + Tally(np.arange(len(weight)), even.astype(np.float32))

    def _undrawn(self, source: int, data: LabelledData) -> Floats | None:
        column, *others = self.sources[source]
        return data.undrawn.weight.get(column) if data.undrawn and not others else None

    def _entries(self, source: int, table: Table, index: Index) -> Entries:
        codes = [table.codes[column][index].astype(np.int64) for column in self.sources[source]]
        return Entries(codes[0] if len(codes) == 1 else codes[0] << 32 | codes[1])

    def _frequency_input(self, source: int, count: NDArray[Any], entries: Entries) -> NDArray[Any]:
        return log_frequency(count.clip(min=self._floors[source]) if self.floored else count)

    def _odds_inputs(self, ratio: NDArray[np.float32], entries: Entries) -> NDArray[np.float32]:
        return ratio
