"""The block for a column of text: its vocabulary, its TF-IDF, and the scores learned from those."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from sk_wbn._encoding._block import CrossFit, CrossFitPlan, GraphTable
from sk_wbn._encoding._scores import LinearScore, Schedule
from sk_wbn._encoding._target import positions_in
from sk_wbn._rows import LabelledData
from sk_wbn._table import LONGEST_TEXT, PRIME, Table, Words, in_pieces, tokens_in_onnx
from sk_wbn._utils._arrays import Floats, Index, Integers
from sk_wbn._utils._graph import DOUBLE, FLOAT, Graph

_MOST_TOKENS = 2**16  # Budget: the vocabulary.
_MOST_CLASS_WEIGHTS = 2**22  # Budget: the weights of one regression, with a score for each class.
# Budget: the same for groups of classes, which have ten times as many regressions.
_MOST_GROUP_WEIGHTS = 2**19
_MOST_COUNTED = 2**23  # Budget: the characters in which tokens are counted.
_SAMPLED_CELLS = 1000  # Budget: those whose length and spaces are looked at.
_VISITS = 2**14  # Tuned: a small table gets as many epochs as it takes to visit this many rows.
_MOST_EPOCHS = 8  # Tuned.
_FEW_CELLS = 4000  # Tuned: up to this many cells get character n-grams.
_SHORT = 100  # Tuned: so do cells of up to this many characters.
_UNSPACED = 20  # Tuned: and text with more characters than this for each space.
_USUAL_LOG_LENGTH = 3.0  # Frozen: centres the input for a cell's length.
_FOR_GROUPS = Schedule(epochs=2, rate=3.0)  # Tuned.
_FOR_CLASSES = Schedule(epochs=4, rate=6.0)  # Tuned.


@dataclass(frozen=True)
class TextScore(LinearScore):
    """The tokens of one column, each with a weight."""

    size_name = "length"

    fine: bool
    """See `Words.tokens`."""

    keys: NDArray[np.int64]
    """The vocabulary, sorted."""

    rows_with_token: NDArray[np.int64] | None = None
    """The document frequencies, of `n_rows`. Without them there is no TF-IDF, and each token of a
    row counts 1. Old formats: always so."""

    n_rows: int = 0
    trimmed: bool = False
    """See `Words.tokens`. Old formats: False."""

    @classmethod
    def blank(cls, data: LabelledData, column: int, stream: bool) -> "TextScore":
        """Return the block that knows no token yet."""
        fine = is_fine(data.table.texts[column].take(data.index).distinct, stream)
        none = np.empty(0, np.int64)
        untrained = cls.untrained(0, data.n_classes)
        # Text that repeats over time names something, such as a machine. IDF would stress the
        # tokens that identify it, and so tell each of its rows the labels of its later ones.
        schema = data.table.schema
        is_name = schema.named_time is not None and column in schema.categories
        counts = None if is_name and not untrained["n_classes"] else none
        return cls(column, **untrained, fine=fine, keys=none, rows_with_token=counts, trimmed=True)

    def learn(self, plan: CrossFitPlan) -> tuple[Self, CrossFit]:
        texts = plan.data.table.texts[self.column].take(plan.data.index)
        block = self._with_vocabulary(texts.distinct, np.bincount(texts.codes), plan.stream)
        pieces, scales = zip(*block._matrices(texts.distinct), strict=True)
        x = sparse.csr_array(sparse.vstack(pieces, format="csr"))
        length = _length_input(np.concatenate(scales))
        return block._cross_fit(x, length, texts.codes, plan, block._schedule())

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        texts = table.texts[self.column].take(index)
        pieces = self._matrices(texts.distinct)
        inputs = [np.c_[_length_input(scale), x @ self._mean[:-1]] for x, scale in pieces]
        return np.vstack(inputs, dtype=dtype)[texts.codes]

    def by_word(self, words: Words) -> Floats:
        """Return (words, scores): each word's part in its cell's scores.

        A token of several words is shared by the first and the last.
        """
        tokens = words.tokens(self.fine, self.trimmed)
        _, which, repeats = np.unique(
            tokens.cell * PRIME + tokens.key, return_inverse=True, return_counts=True
        )
        token = positions_in(self.keys, tokens.key)
        value = self._tf_idf(token, repeats[which])
        share = value / repeats[which]
        amount = share / np.sqrt(np.bincount(tokens.cell, share * value))[tokens.cell]
        halves = self._mean[token] * amount[:, None] / 2
        is_mark = np.diff(words.cell, prepend=-1) > 0
        found = np.zeros((len(words.key), self.n_scores))
        for word in (np.minimum(tokens.first + is_mark[tokens.first], tokens.last), tokens.last):
            np.add.at(found, word, halves)
        return found

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        cells = table.texts[self.column]
        prime = np.int64(PRIME)
        key, cell = tokens_in_onnx(graph, cells, self.fine, self.trimmed)
        distinct, counts = graph.value_counts(graph("Add", graph("Mul", cell, prime), key))
        vocabulary = {key: position for position, key in enumerate(self.keys.tolist())}
        token = graph.look_up(graph("Mod", distinct, prime), vocabulary, len(self.keys))
        value = graph("Gather", self._idf, token)
        if self.rows_with_token is not None:
            frequency = graph("Add", graph("Log", graph("Cast", counts, to=DOUBLE)), 1.0)
            value = graph("Mul", value, frequency)
        value = graph.reshape(value, -1, 1)
        weights = graph("Cast", graph("Gather", self._mean.astype(np.float32), token), to=DOUBLE)
        terms = graph("Mul", graph.beside([value, weights]), value)
        row = graph(
            "Expand", graph.reshape(graph("Div", distinct, prime), -1, 1), graph("Shape", terms)
        )
        zeros = graph("Cast", graph.zeros(cells, self.width), to=DOUBLE)
        sums = graph("ScatterElements", zeros, row, terms, reduction="add")
        root = graph("Sqrt", graph.slice(sums, 0, 1, axis=1))
        length = graph("Sub", graph("Log", root), _USUAL_LOG_LENGTH / 2)
        scores = graph("Div", graph.slice(sums, 1, None, axis=1), root)
        return graph("Cast", graph.beside([length, scores]), to=FLOAT)

    @cached_property
    def _idf(self) -> Floats:
        """Each token's inverse document frequency, and last an unknown token's, which is 1."""
        if self.rows_with_token is None:
            return np.ones(len(self.keys) + 1)
        # An unknown token counts as if one row had held it.
        idf = 1 + np.log((1 + self.n_rows) / (1 + np.append(self.rows_with_token, 1)))
        return idf / idf[-1]

    def _schedule(self) -> Schedule:
        if self.rows_with_token is None:  # Old formats: networks expect scores of this size.
            return Schedule(epochs=2, rate=1.0)
        fewest, rate = _FOR_CLASSES if self.n_classes else _FOR_GROUPS
        return Schedule(min(max(fewest, _VISITS // self.n_rows), _MOST_EPOCHS), rate)

    def _tf_idf(self, token: NDArray[np.intp], counts: NDArray[Any]) -> Floats:
        """Return the value of each token that a cell holds so many times."""
        if self.rows_with_token is None:
            return np.ones(len(token))
        return (1 + np.log(counts)) * self._idf[token]

    def _matrices(self, cells: list[str]) -> Iterator[tuple[sparse.csr_array, Floats]]:
        """Yield (some cells, vocabulary), scaled as if unknown tokens were there, and the scale."""
        for piece in in_pieces(cells):
            cell, key, counts = distinct_tokens(cells[piece], self.fine, self.trimmed)
            token = positions_in(self.keys, key)
            value = self._tf_idf(token, counts)
            scale = 1 / np.sqrt(np.bincount(cell, value**2))
            known = token < len(self.keys)
            values = (value * scale[cell])[known].astype(np.float32)
            starts = np.searchsorted(cell[known], np.arange(len(scale) + 1)).astype(np.int32)
            layout = values, token[known].astype(np.int32), starts
            yield sparse.csr_array(layout, (len(scale), len(self.keys))), scale

    def _with_vocabulary(self, cells: list[str], n_rows: NDArray[np.intp], stream: bool) -> Self:
        """Start afresh with the tokens of these cells, or in a ``stream`` add them."""
        most_weights = _MOST_CLASS_WEIGHTS if self.n_classes else _MOST_GROUP_WEIGHTS
        most = min(_MOST_TOKENS, most_weights // self.n_scores)
        counted, counts = count_tokens(cells, n_rows, self.fine, self.trimmed)
        keys = counted[np.argsort(-counts, kind="stable")[:most]]
        old = len(self.keys) if stream else 0
        if old:  # If there is no room, the least trained tokens go, but at most a quarter.
            keys = keys[positions_in(self.keys, keys) == old][: max(most - old, most // 4)]
        kept = np.argsort(-self.accumulator[:old], kind="stable")[: most - len(keys)]
        order = np.argsort(np.append(self.keys[kept], keys))

        def grown(values: NDArray[Any], new: Any = 0) -> NDArray[Any]:
            added = np.full((len(keys), *values.shape[1:]), new, values.dtype)
            return np.concatenate([values[kept], added])[order]

        accumulator = grown(self.accumulator)
        weights = grown(self.weights)
        block = replace(self, keys=grown(self.keys, keys), accumulator=accumulator, weights=weights)
        if self.rows_with_token is None:
            return block
        added = np.append(counts, 0)[positions_in(counted, block.keys)]
        total = int(n_rows.sum()) + (self.n_rows if stream else 0)
        return replace(block, rows_with_token=grown(self.rows_with_token) + added, n_rows=total)


def _length_input(scale: Floats) -> Floats:
    return -np.log(scale) - _USUAL_LOG_LENGTH / 2


def is_fine(cells: list[str], stream: bool) -> bool:
    """Tell whether words alone would say too little.

    That is so if the cells are few, are short or have few spaces.
    """
    if not stream and len(cells) <= _FEW_CELLS and _count_characters(cells) <= _MOST_COUNTED:
        return True
    cells = [cell[:LONGEST_TEXT] for cell in cells[:: 1 + len(cells) // _SAMPLED_CELLS]]
    n_characters = sum(map(len, cells))
    n_spaces = sum(cell.count(" ") for cell in cells)
    return n_characters <= _SHORT * len(cells) or n_characters > _UNSPACED * n_spaces


def distinct_tokens(
    cells: list[str], fine: bool, trimmed: bool = True
) -> tuple[Integers, Integers, Integers]:
    """Return pairs of a cell's position and a token that it holds, sorted, and their counts."""
    tokens = Words(cells).tokens(fine, trimmed)
    pairs = np.sort(tokens.cell << 31 | tokens.key)
    starts = np.flatnonzero(np.diff(pairs, prepend=-1))
    distinct = pairs[starts]
    return distinct >> 31, distinct & PRIME, np.diff(starts, append=len(pairs))


def count_tokens(
    cells: list[str], n_rows: NDArray[np.intp], fine: bool, trimmed: bool = True
) -> tuple[Integers, Integers]:
    """Return the tokens, sorted, and about how many rows hold each. Each cell has ``n_rows``."""
    step = 1 + _count_characters(cells) // _MOST_COUNTED
    total = n_rows.sum()
    cells = cells[::step]
    n_rows = n_rows[::step]
    entries = []
    for piece in in_pieces(cells):
        cell, key, _ = distinct_tokens(cells[piece], fine, trimmed)
        entries.append(key << 32 | n_rows[piece][cell])
    ordered = np.sort(np.concatenate(entries))
    starts = np.flatnonzero(np.diff(ordered >> 32, prepend=-1))
    counts = np.add.reduceat(ordered & (2**32 - 1), starts)
    return ordered[starts] >> 32, counts * total // n_rows.sum()


def _count_characters(cells: list[str]) -> int:
    return sum(min(len(cell), LONGEST_TEXT) for cell in cells)
