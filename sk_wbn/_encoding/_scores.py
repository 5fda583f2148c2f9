"""The blocks for text and vectors: scores from cross-fitted logistic regressions.

Cross-fitting needs up to forty regressions that differ only in the folds that they may see, so
they are the columns of one matrix of weights and share each pass over the rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse
from scipy.special import expit, softmax

from sk_wbn._encoding._block import (
    Block,
    CrossFit,
    CrossFitPlan,
    CrossFitted,
    GraphTable,
    Naming,
    Origins,
)
from sk_wbn._encoding._target import MOST_GROUPS, class_groups, positions_in
from sk_wbn._rows import Folds, LabelledData
from sk_wbn._table import LONGEST_TEXT, PRIME, Schema, Table, Words, in_pieces, tokens_in_onnx
from sk_wbn._utils._arrays import Floats, Index, Integers, Matrix, blocks
from sk_wbn._utils._graph import DOUBLE, FLOAT, Graph

Singles = NDArray[np.float32]
# Maps scores (rows, regressions, scores) and labels (rows,) to the gradient of a loss.
Gradient = Callable[[Singles, NDArray[Any]], Singles]

_FEWEST_STEPS = 16  # Tuned: in an epoch.
_LARGEST_BATCH = 512  # Tuned.
_CURVATURE = 0.1  # Tuned: about that of the logistic loss. No step may go beyond what it allows.
_MOST_SCORES = 512  # Frozen: up to this many classes have a score each.
_BASE = 256  # Frozen: the base in which the numbers of more classes are written.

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

_LONGEST_SHORT = 16  # Tuned: the components of a longer vector are no inputs.


class Schedule(NamedTuple):
    """How long and how fast stochastic gradient descent runs."""

    epochs: int
    rate: float


@dataclass(frozen=True)
class LinearScore(CrossFitted):
    """One column's inputs: one that tells its size, and then its scores."""

    size_name: ClassVar[str]

    column: int
    accumulator: Singles = field(metadata={"stored_as": "exposure"})
    """Each feature's sum of squares in training so far. As in AdaGrad, it shrinks the steps."""

    weights: Singles
    """Of shape (features, folds, scores). Each regression has left one of the
    `CrossFitPlan.hash_folds` out, and new rows get their mean."""

    n_classes: int = field(default=0, kw_only=True)
    """If not 0, there are so many classes that they have `scores_of_classes`, which go straight to
    their logits. Otherwise there is a score for each of the `class_groups`."""

    @staticmethod
    def untrained(n_features: int, n_classes: int) -> dict[str, Any]:
        """Return the fields of a block that has learned nothing."""
        many = n_classes > MOST_GROUPS
        n_scores = count_scores(n_classes) if many else class_groups(n_classes).shape[1]
        return {
            "accumulator": np.zeros(n_features, np.float32),
            "weights": np.zeros((n_features, 1, n_scores), np.float32),
            "n_classes": n_classes if many else 0,
        }

    @property
    def n_scores(self) -> int:
        """The number of inputs that the regressions give."""
        return self.weights.shape[2]

    @property
    def n_by_member(self) -> int:
        # A copy of so many scores for each member would take too much memory, so they share one.
        return 0 if self.n_classes else self.n_scores

    @property
    def width(self) -> int:
        return 1 + self.n_scores

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.full(self.width, self.column))

    def input_names(self, naming: Naming) -> list[str]:
        name = naming.columns[self.column]
        scores = (f"{name}_score_{label}" for label in naming.outputs(self.n_scores))
        return [f"{name}_{self.size_name}", *scores]

    def for_prediction(self) -> Self:
        return replace(self, weights=self.weights.mean(axis=1, keepdims=True))

    @cached_property
    def _mean(self) -> Floats:
        """The weights (features + 1, scores) for new rows. The last is any unknown feature's."""
        return np.vstack([self.weights.mean(axis=1), np.zeros(self.n_scores)])

    def _cross_fit(
        self,
        x: Matrix,
        size: Floats,
        row_in_x: NDArray[Any],
        plan: CrossFitPlan,
        schedule: Schedule,
    ) -> tuple[Self, CrossFit]:
        """Train on the features ``x`` of some cells, whose first input is their ``size``."""
        # The regressions that are kept come first. Where they can, they do the cross-fitting too.
        sees, regression = _regressions(plan.hash_folds)
        n_kept = len(sees)
        sees_row = [(sees, plan.hash_folds.fold)]
        folds = self._folds(plan)
        if folds is not plan.hash_folds:
            sees, regression = _regressions(folds)
            regression += n_kept
            sees_row.append((sees, folds.fold))
        n_regressions = sum(len(sees) for sees, _ in sees_row)
        weights = np.zeros((x.shape[1], n_regressions, self.n_scores), dtype=np.float32)
        weights[:, :n_kept] = self.weights
        trained = replace(self, weights=weights, accumulator=self.accumulator.copy())
        trained._descend(x, row_in_x, sees_row, plan, schedule)

        fitted = CrossFit.empty(self, plan)
        fitted.shared[:, 0] = size[row_in_x]
        found = fitted.shared[None, :, 1:] if self.n_classes else fitted.by_member
        for fold in np.unique(folds.fold):
            in_fold = np.flatnonzero(folds.fold == fold)
            allowed = weights[:, regression[:, fold]].reshape(len(weights), -1)
            for piece in blocks(len(in_fold), allowed.shape[1] + x.size // x.shape[0]):
                rows = in_fold[piece]
                scores = (x[row_in_x[rows]] @ allowed).reshape(len(rows), folds.n_members, -1)
                found[:, rows] = scores.swapaxes(0, 1)
        return replace(trained, weights=np.ascontiguousarray(weights[:, :n_kept])), fitted

    def _folds(self, plan: CrossFitPlan) -> Folds:
        """Choose the folds to cross-fit by. Scores that the members share need only a few."""
        parts = plan.hash_folds
        folds = plan.folds
        if plan.stream:
            return parts
        if not self.n_classes:
            return folds
        if folds.grouped or folds.age is not None:  # The parts would split groups and periods.
            return replace(parts, fold=folds.fold % parts.uses.shape[1])
        return parts

    def _descend(
        self,
        x: Matrix,
        row_in_x: NDArray[Any],
        sees_row: list[tuple[NDArray[np.bool_], NDArray[np.int8]]],
        plan: CrossFitPlan,
        schedule: Schedule,
    ) -> None:
        """Train in place.

        Step sizes do not depend on labels, so a regression learns nothing from a row that it does
        not see.
        """
        data = plan.data
        gradient = (_softmax_loss if self.n_classes else _logistic_loss)(plan.class_total)
        rng = np.random.default_rng(0)
        n_steps = min(len(data), max(_FEWEST_STEPS, len(data) // _LARGEST_BATCH))
        for _ in range(schedule.epochs):
            for rows in np.array_split(rng.permutation(len(data)), n_steps):
                batch, features = _compact(x[row_in_x[rows]])
                used = self.weights[features]
                weight = data.sample_weight[rows].astype(np.float32)
                seen = np.vstack([sees[:, fold[rows]] for sees, fold in sees_row]).T

                scores = (batch @ used.reshape(len(used), -1)).reshape(len(rows), *used.shape[1:])
                error = gradient(scores, data.y[rows]) * (weight[:, None] * seen)[:, :, None]

                squares = (batch**2).T @ weight
                self.accumulator[features] += squares
                # Tokens come together, and so their steps add up. Dense features are whitened.
                is_sparse = sparse.issparse(batch)
                overlap = batch.T @ (weight * batch.sum(axis=1)) if is_sparse else squares
                damping = (
                    np.sqrt(1 + self.accumulator[features]) / schedule.rate + _CURVATURE * overlap
                )
                used -= ((batch / damping).T @ error.reshape(len(rows), -1)).reshape(used.shape)
                self.weights[features] = used


def _regressions(folds: Folds) -> tuple[NDArray[np.bool_], NDArray[np.intp]]:
    """Return which folds each regression sees, and (members, folds): which scores those rows."""
    n_folds = folds.uses.shape[1]
    allowed = folds.uses[:, None] & ~np.eye(n_folds, dtype=bool)
    sees, regression = np.unique(allowed.reshape(-1, n_folds), axis=0, return_inverse=True)
    return sees, regression.reshape(-1, n_folds)


def _compact(batch: Matrix) -> tuple[Matrix, Any]:
    """Drop the features that no row of a sparse batch has. Also return those that are left."""
    if isinstance(batch, np.ndarray):
        return batch, slice(None)
    features, position = np.unique(batch.indices, return_inverse=True)
    shape = batch.shape[0], len(features)
    return sparse.csr_array((batch.data, position, batch.indptr), shape), features


def _logistic_loss(class_total: Floats) -> Gradient:
    """Set each group against the rest. A side weighs the square root of its inverse frequency."""
    groups = class_groups(len(class_total))
    inside = class_total @ groups
    sides = np.maximum([class_total.sum() - inside, inside], 1.0)
    side_weight = sides.sum(axis=0) / np.sqrt(sides).sum(axis=0) / np.sqrt(sides)
    class_weight = np.where(groups, side_weight[1], side_weight[0]).astype(np.float32)
    intercept = np.log(sides[1] / sides[0], dtype=np.float32) / 2

    def gradient(scores: Singles, y: NDArray[Any]) -> Singles:
        return (expit(scores + intercept) - groups[y][:, None]) * class_weight[y][:, None]

    return gradient


def _softmax_loss(class_total: Floats) -> Gradient:
    """Have a softmax for each digit. A class weighs the square root of its inverse frequency."""
    digits = scores_of_classes(len(class_total))
    root = np.sqrt(np.maximum(class_total, 1.0))
    class_weight = (class_total.sum() / root.sum() / root).astype(np.float32)
    by_score = np.bincount(digits.ravel(), np.tile(root, len(digits)))
    intercept = np.log(by_score, dtype=np.float32)

    def gradient(scores: Singles, y: NDArray[Any]) -> Singles:
        by_digit = (scores + intercept).reshape(*scores.shape[:2], len(digits), -1)
        error = softmax(by_digit, axis=3).reshape(scores.shape)
        error[np.arange(len(y)), :, digits[:, y]] -= 1
        return error * class_weight[y][:, None, None]

    return gradient


def count_scores(n_classes: int) -> int:
    """Return the number of scores that one column gives."""
    return min(n_classes, _MOST_SCORES)


@cache
def scores_of_classes(n_classes: int) -> NDArray[np.int64]:
    """Return (digits, classes): the scores whose sum speaks for each class.

    Up to 512 classes have a score each. More would take too much memory, so their numbers are
    written with two digits, and there is a score for each value of each digit.
    """
    classes = np.arange(n_classes, dtype=np.int64)
    if n_classes <= _MOST_SCORES:
        return classes[None]
    high, low = np.divmod(classes, _BASE)
    # Adding the low digit spreads the high one, which has few values, over all of its scores.
    return np.stack([low, _BASE + (high + low) % _BASE])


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


_VECTORS_FOR_GROUPS = Schedule(epochs=2, rate=0.5)  # Tuned.
_VECTORS_FOR_CLASSES = Schedule(epochs=4, rate=2.0)  # Tuned.


@dataclass(frozen=True)
class Components(Block):
    """All principal components, from which the networks can learn what is not linear."""

    column: int
    n_components: int

    @classmethod
    def of_short_vectors(cls, table: Table) -> list["Components"]:
        """Leave long vectors out. Even a few of their components drown the other columns."""
        widths = {column: x.shape[1] for column, x in table.vectors.items()}
        return [cls(column, width) for column, width in widths.items() if width <= _LONGEST_SHORT]

    @property
    def width(self) -> int:
        return self.n_components

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        return table.vectors[self.column][index].astype(dtype)

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.full(self.width, self.column))

    def input_names(self, naming: Naming) -> list[str]:
        return [f"{naming.columns[self.column]}_component_{i}" for i in range(self.width)]

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        return graph("Cast", table.vectors[self.column], to=FLOAT)


@dataclass(frozen=True)
class VectorScore(LinearScore):
    """A vector's distance from the mean, which is 0 if it is missing, and its scores."""

    size_name = "distance"

    radius: float
    """The usual distance. Dividing by it makes a row about as long as one of TF-IDF."""

    @classmethod
    def blank(cls, data: LabelledData, column: int) -> "VectorScore":
        """Return the block that has seen no label yet."""
        components = data.table.vectors[column]
        distance = np.linalg.norm(components, axis=1)[data.index]
        radius = float(np.median(distance[distance > 0])) if distance.any() else 1.0
        untrained = cls.untrained(components.shape[1], data.n_classes)
        return cls(column, **untrained, radius=max(radius, 1.0))

    def learn(self, plan: CrossFitPlan) -> tuple[Self, CrossFit]:
        x = plan.data.table.vectors[self.column] / np.float32(self.radius)
        block = self
        if not plan.stream:  # It starts afresh.
            block = replace(self, weights=0 * self.weights, accumulator=0 * self.accumulator)
        schedule = _VECTORS_FOR_CLASSES if self.n_classes else _VECTORS_FOR_GROUPS
        size = np.linalg.norm(x, axis=1) - 1
        return block._cross_fit(x, size, plan.data.index, plan, schedule)

    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> NDArray[Any]:
        x = table.vectors[self.column][index].astype(np.float64) / self.radius
        return np.c_[np.linalg.norm(x, axis=1) - 1, x @ self._mean[:-1]].astype(dtype)

    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        x = graph("Div", table.vectors[self.column], self.radius)
        squares = graph("MatMul", graph("Mul", x, x), np.ones((len(self.weights), 1)))
        size = graph("Sub", graph("Sqrt", squares), 1.0)
        return graph("Cast", graph.beside([size, graph("MatMul", x, self._mean[:-1])]), to=FLOAT)
