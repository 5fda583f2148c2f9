"""The block that scores a column of text, by logistic regression on its tokens.

A row's inputs are its length, and a score for each group of classes. Cross-fitting needs some
forty regressions that differ only in the folds that they may see, so they are the columns of one
matrix of weights and share each pass over the text.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse
from scipy.special import expit

from sk_wbn._columns import PRIME, Index, Schema, Table, Words, blocks, in_pieces, tokens_in_onnx
from sk_wbn._encoding._block import CrossFit, CrossFitted, GraphTable, Lesson, Origins
from sk_wbn._encoding._tally import class_groups, positions_in
from sk_wbn._encoding._vocabulary import choose_tokens, distinct_tokens, is_fine
from sk_wbn._folds import Folds
from sk_wbn._graph import DOUBLE, FLOAT, Graph
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

Singles = NDArray[np.float32]

_MOST_TOKENS, _MOST_WEIGHTS = 2**16, 2**19
_EPOCHS, _FEWEST_STEPS, _LARGEST_BATCH = 2, 16, 512
# About the curvature of the logistic loss. No step may go beyond what it allows.
_CURVATURE = 0.1
_USUAL_LOG_LENGTH = 3.0


@dataclass(frozen=True)
class TextScore(CrossFitted):
    """The tokens of one column, each with a weight. A token counts once in a row."""

    column: int
    fine: bool
    """See `Words.tokens`."""

    keys: NDArray[np.int64]
    """The vocabulary, sorted."""

    exposure: Singles
    """How much training each token has had. Its steps shrink with that, as in AdaGrad."""

    weights: Singles
    """Of shape (tokens, parts, groups). Each regression has left one of `Lesson.parts` out, and
    new rows get their mean."""

    @classmethod
    def blank(cls, sample: Sample, column: int) -> "TextScore":
        """Return the block that knows no token yet."""
        fine = is_fine(sample.table.texts[column].take(sample.index).distinct)
        weights = np.empty((0, 1, class_groups(sample.n_classes).shape[1]), dtype=np.float32)
        return cls(column, fine, np.empty(0, np.int64), np.empty(0, np.float32), weights)

    @property
    def n_from_labels(self) -> int:
        return self.weights.shape[2]

    @property
    def width(self) -> int:
        return 1 + self.n_from_labels

    def learn(self, lesson: Lesson) -> tuple[Self, CrossFit]:
        sample, folds = lesson.sample, lesson.folds
        texts = sample.table.texts[self.column].take(sample.index)
        block = self._with_vocabulary(texts.distinct, np.bincount(texts.codes), lesson.stream)
        pieces, scales = zip(*block._matrices(texts.distinct), strict=True)
        x = sparse.csr_array(sparse.vstack(pieces, format="csr"))

        # The regressions that are kept come first. In a stream, they do the cross-fitting too.
        sees, regression = _regressions(lesson.parts)
        n_kept, sees_row = len(sees), [(sees, lesson.parts.fold)]
        if not lesson.stream:
            sees, regression = _regressions(folds)
            regression, sees_row = regression + n_kept, [*sees_row, (sees, folds.fold)]
        shape = len(block.keys), sum(len(sees) for sees, _ in sees_row), self.n_from_labels
        weights, exposure = np.zeros(shape, dtype=np.float32), block.exposure.copy()
        weights[:, :n_kept] = block.weights
        _descend(weights, exposure, x, texts.codes, sees_row, lesson)

        fitted = CrossFit.empty(self, lesson)
        for fold in np.unique(folds.fold):
            in_fold = np.flatnonzero(folds.fold == fold)
            allowed = weights[:, regression[:, fold]].reshape(len(weights), -1)
            for piece in blocks(len(in_fold), allowed.shape[1] + x.nnz // x.shape[0]):
                rows = in_fold[piece]
                scores = (x[texts.codes[rows]] @ allowed).reshape(len(rows), folds.n_members, -1)
                fitted.by_member[:, rows] = scores.swapaxes(0, 1)
        fitted.shared[:, 0] = _length_input(np.concatenate(scales))[texts.codes]
        return replace(block, exposure=exposure, weights=weights[:, :n_kept].copy()), fitted

    def for_prediction(self) -> Self:
        return replace(self, weights=self.weights.mean(axis=1, keepdims=True))

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        texts = table.texts[self.column].take(index)
        pieces = self._matrices(texts.distinct)
        inputs = [np.c_[_length_input(scale), x @ self._mean[:-1]] for x, scale in pieces]
        return np.vstack(inputs, dtype=dtype)[texts.codes]

    def by_word(self, words: Words) -> Floats:
        """Return (words, groups): each word's part in its cell's scores.

        A token of several words is shared by the first and the last.
        """
        tokens = words.tokens(self.fine)
        _, which, repeats = np.unique(
            tokens.cell * PRIME + tokens.key, return_inverse=True, return_counts=True
        )
        once = 1 / repeats[which]
        amount = once / np.sqrt(np.bincount(tokens.cell, once))[tokens.cell]
        halves = self._mean[positions_in(self.keys, tokens.key)] * amount[:, None] / 2
        is_mark = np.diff(words.cell, prepend=-1) > 0
        found = np.zeros((len(words.key), self.n_from_labels))
        for word in (np.minimum(tokens.first + is_mark[tokens.first], tokens.last), tokens.last):
            np.add.at(found, word, halves)
        return found

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.full(self.width, self.column))

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        cells, prime = table.texts[self.column], np.int64(PRIME)
        key, cell = tokens_in_onnx(graph, cells, self.fine)
        distinct = graph("Unique", graph("Add", graph("Mul", cell, prime), key))
        vocabulary = {key: position for position, key in enumerate(self.keys.tolist())}
        token = graph.look_up(graph("Mod", distinct, prime), vocabulary, len(self.keys))
        terms = graph("Gather", np.c_[np.ones(len(self._mean)), self._mean], token)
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
    def _mean(self) -> Floats:
        """The weights (tokens + 1, groups) for new rows. The last is any unknown token's."""
        return np.vstack([self.weights.mean(axis=1), np.zeros(self.n_from_labels)])

    def _matrices(self, cells: list[str]) -> Iterator[tuple[sparse.csr_array, Floats]]:
        """Yield (some cells, vocabulary), scaled as if unknown tokens were there, and the scale."""
        for piece in in_pieces(cells):
            cell, key = distinct_tokens(cells[piece], self.fine)
            scale, token = 1 / np.sqrt(np.bincount(cell)), positions_in(self.keys, key)
            cell, token = cell[token < len(self.keys)], token[token < len(self.keys)]
            starts = np.searchsorted(cell, np.arange(len(scale) + 1)).astype(np.int32)
            layout = scale.astype(np.float32)[cell], token.astype(np.int32), starts
            yield sparse.csr_array(layout, (len(scale), len(self.keys))), scale

    def _with_vocabulary(self, cells: list[str], n_rows: NDArray[np.intp], stream: bool) -> Self:
        """Start afresh with the tokens of these cells, or in a ``stream`` add them."""
        most = min(_MOST_TOKENS, _MOST_WEIGHTS // self.n_from_labels)
        keys = choose_tokens(cells, n_rows, self.fine, most, fewest_rows=1 if stream else 2)
        old = len(self.keys) if stream else 0
        if old:  # If there is no room, the least trained tokens go, but at most a quarter.
            keys = keys[positions_in(self.keys, keys) == old][: max(most - old, most // 4)]
        kept = np.argsort(-self.exposure[:old], kind="stable")[: most - len(keys)]
        order = np.argsort(np.append(self.keys[kept], keys))

        def grown(values: NDArray[Any], new: Any = 0) -> NDArray[Any]:
            added = np.full((len(keys), *values.shape[1:]), new, values.dtype)
            return np.concatenate([values[kept], added])[order]

        exposure, weights = grown(self.exposure), grown(self.weights)
        return replace(self, keys=grown(self.keys, keys), exposure=exposure, weights=weights)


def _length_input(scale: Floats) -> Floats:
    return -np.log(scale) - _USUAL_LOG_LENGTH / 2


def _regressions(folds: Folds) -> tuple[NDArray[np.bool_], NDArray[np.intp]]:
    """Return which folds each regression sees, and (members, folds): which scores those rows."""
    n_folds = folds.uses.shape[1]
    allowed = folds.uses[:, None] & ~np.eye(n_folds, dtype=bool)
    sees, regression = np.unique(allowed.reshape(-1, n_folds), axis=0, return_inverse=True)
    return sees, regression.reshape(-1, n_folds)


def _descend(
    weights: Singles,
    exposure: Singles,
    x: sparse.csr_array,
    cell_of_row: NDArray[np.int32],
    sees_row: list[tuple[NDArray[np.bool_], NDArray[np.int8]]],
    lesson: Lesson,
) -> None:
    """Train ``weights`` (tokens, regressions, groups) in place, by stochastic gradient descent.

    The two sides of a group are weighted by the square root of their inverse frequency. Step
    sizes do not depend on labels, so a regression learns nothing from a row that it does not see.
    """
    sample, groups = lesson.sample, class_groups(lesson.sample.n_classes)
    inside = lesson.class_total @ groups
    sides = np.maximum([lesson.class_total.sum() - inside, inside], 1.0)
    side_weight = sides.sum(axis=0) / np.sqrt(sides).sum(axis=0) / np.sqrt(sides)
    class_weight = np.where(groups, side_weight[1], side_weight[0]).astype(np.float32)
    intercept = np.log(sides[1] / sides[0], dtype=np.float32) / 2

    rng, n_rows = np.random.default_rng(0), len(sample)
    n_steps = min(n_rows, max(_FEWEST_STEPS, n_rows // _LARGEST_BATCH))
    for _ in range(_EPOCHS):
        for rows in np.array_split(rng.permutation(n_rows), n_steps):
            batch, y = x[cell_of_row[rows]], sample.y[rows]
            tokens, compact = np.unique(batch.indices, return_inverse=True)
            batch = sparse.csr_array((batch.data, compact, batch.indptr), (len(rows), len(tokens)))
            used, weight = weights[tokens], sample.sample_weight[rows].astype(np.float32)

            logits = (batch @ used.reshape(len(tokens), -1)).reshape(len(rows), *used.shape[1:])
            error = expit(logits + intercept) - groups[y][:, None]
            error *= (weight[:, None] * class_weight[y])[:, None]
            error *= np.vstack([sees[:, fold[rows]] for sees, fold in sees_row]).T[:, :, None]

            exposure[tokens] += batch.power(2).T @ weight
            limit = _CURVATURE * (batch.T @ (weight * batch.sum(axis=1)))
            batch.data /= (np.sqrt(1 + exposure[tokens]) + limit)[compact]
            used -= (batch.T @ error.reshape(len(rows), -1)).reshape(used.shape)
            weights[tokens] = used
