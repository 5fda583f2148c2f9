"""What is kept of the training rows for explanations: typical inputs, and importances."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax, softmax

from sk_wbn._decision import corrected_intercept
from sk_wbn._encoding import CrossFit
from sk_wbn._network import Folded, TrainedEnsemble
from sk_wbn._rows import LabelledData, undersample
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, blocks

_N_TYPICAL = 8  # Frozen: the rows of `Background.typical`.
_MOST_SUMMARIZED_ROWS = 2000  # Budget.
_FEWEST_SUMMARIZED_ROWS = 32  # Budget.
_MOST_CELLS = 2**24  # Budget: those rows times the columns.
_MOST_MEASURED = 32  # Budget: the columns that are really permuted.
_DRAWS_PER_PERMUTED_ROW = 4  # Budget: keeps that a small part of the training's cost.
_N_LIKELIEST = 4  # Budget: the classes of a row that the estimate follows.
# Tuned: less AUC is lost only if columns stand in for each other, and it ranks none.
_LEAST_LOSS = 1e-3
_MEMORY = 5000  # Tuned: a stream's summary follows its latest quarter, but at most this many rows.


@dataclass(frozen=True)
class Background:
    """What explanations need of the training rows. It holds means, and no single row."""

    typical: NDArray[np.float32]
    """Of shape (8, inputs): the mean inputs of each eighth of the rows, in order of their score."""

    sensitivity: Floats = field(metadata={"stored_as": "sway"})
    """By column, how much another row's cell would change a row's scores. See `_Permutations`."""

    @classmethod
    def of(
        cls,
        ensemble: TrainedEnsemble,
        data: LabelledData,
        cross_fit: CrossFit | None,
        n_draws: int,
        stand_in: NDArray[np.float32] | None = None,
    ) -> Self:
        """Summarize some of ``data``, at a small share of the cost of training on ``n_draws``.

        Rows that are too few to compare with each other are compared with a ``stand_in``.
        """
        encoder = ensemble.encoder
        rng = np.random.default_rng(0)
        n_columns = data.table.schema.n_columns
        most = min(
            _MOST_SUMMARIZED_ROWS,
            2 * BLOCK_VALUES // encoder.width,
            _MOST_CELLS // n_columns,
            n_draws // (16 if data.n_classes == 2 else 32),
        )
        rows = rng.permutation(undersample(data.y, max(_FEWEST_SUMMARIZED_ROWS, most), rng))
        part = data.subset(rows)
        summed = encoder.summed_inputs
        x = encoder.encode_training_rows(data, rows, cross_fit)

        folded = ensemble.folded(np.float32)
        logits = (folded(folded.tensor(x)).numpy(force=True) + ensemble.intercept).T
        lead = logits[1] - logits[0] if data.n_classes == 2 else np.ptp(logits, axis=0)
        order = np.lexsort((lead, logits.argmax(axis=0)))
        counts = data.class_counts()
        typical = _eighths(x[order], part.row_weights(counts)[order])
        mean = typical.mean(0, keepdims=True) if stand_in is None else stand_in
        others = np.roll(x, 1, axis=0) if stand_in is None else mean.repeat(len(x), axis=0)
        for reference in (typical, mean, others):  # So that only a row's own non-zeros contribute.
            reference[:, summed] = 0

        swaps = _Permutations(ensemble, folded, part, x, others, logits)
        sensitivity = swaps.estimated(mean)
        n_measured = min(_MOST_MEASURED, n_draws // (_DRAWS_PER_PERMUTED_ROW * len(part)))
        # Most columns of a wide sparse matrix have no input that could be swapped.
        if n_measured > 1 and not summed:
            first = np.argsort(-sensitivity, kind="stable")[:n_measured]
            if (loss := swaps.measured(first, counts)).sum() > _LEAST_LOSS:
                sensitivity[first] = sensitivity[first].sum() * loss / loss.sum()
        return cls(typical, sensitivity)

    @classmethod
    def after_chunk(
        cls,
        earlier: Self | None,
        ensemble: TrainedEnsemble,
        chunk: LabelledData,
        cross_fit: CrossFit | None,
        n_seen: int,
    ) -> Self:
        """Take in the latest ``chunk`` of a stream."""
        short = len(chunk) < _N_TYPICAL
        mean = earlier.typical.mean(0, keepdims=True) if earlier and short else None
        latest = cls.of(ensemble, chunk, cross_fit, len(chunk), mean)
        earlier = earlier or latest
        rate = min(1.0, len(chunk) / min(n_seen / 4, _MEMORY))
        return cls(
            earlier.typical + rate * (latest.typical - earlier.typical),
            earlier.sensitivity + rate * (latest.sensitivity - earlier.sensitivity),
        )

    def widened(self, positions: NDArray[np.intp], ensemble: TrainedEnsemble) -> Self:
        """Put the inputs at these positions among those of ``ensemble``, whose others are zero."""
        typical = np.zeros((len(self.typical), ensemble.encoder.width), dtype=np.float32)
        typical[:, positions] = self.typical[:, : len(positions)]
        return replace(self, typical=typical)

    @property
    def importances(self) -> Floats:
        """Each column's share of the sensitivity."""
        total = self.sensitivity.sum()
        return (
            self.sensitivity / total
            if total > 0
            else np.ones_like(self.sensitivity) / len(self.sensitivity)
        )


def _eighths(x: NDArray[np.float32], weight: Floats) -> NDArray[np.float32]:
    """Average each eighth of the weight. A row may straddle several."""
    edges = np.append(0, np.cumsum(weight)) * (_N_TYPICAL / weight.sum())
    start = np.arange(_N_TYPICAL)[:, None]
    return np.diff(edges.clip(start, start + 1), axis=1).astype(np.float32) @ x


@dataclass(frozen=True)
class _Permutations:
    """Some training rows in random order, each with another row to take a cell from."""

    ensemble: TrainedEnsemble
    folded: Folded
    part: LabelledData
    x: NDArray[np.float32]
    others: NDArray[np.float32]
    logits: Floats
    """Of shape (classes, rows)."""

    def estimated(self, reference: NDArray[np.float32]) -> Floats:
        """Return, by column, how far a swap moves the probabilities if the network is linear.

        Its slopes are those from the one ``reference`` row, so all columns cost one pass.
        """
        ensemble = self.ensemble
        part = self.part
        n_columns = self.part.table.schema.n_columns
        likeliest = np.argsort(-self.logits, axis=0)[:_N_LIKELIEST]
        one_hot = (likeliest[:, :, None] == np.arange(part.n_classes)).astype(np.float32)
        slopes = self.folded.multipliers(
            *map(self.folded.tensor, (self.x, reference, one_hot[1:] - one_hot[0]))
        )
        moves = slopes.numpy(force=True) * (self.others - self.x)
        log_proba = log_softmax(np.take_along_axis(self.logits, likeliest, 0), axis=0)[:, :, None]
        sensitivity = np.zeros(n_columns)
        weight = part.row_weights(np.ones(part.n_classes))
        for rows in blocks(len(part), 16 * len(moves) * n_columns):
            by_column = partial(
                ensemble.encoder.by_column, table=part.table, index=part.index[rows]
            )
            found = np.stack([by_column(move[rows], of_pair=1.0) for move in moves])
            sensitivity += weight[rows] @ _divergence(log_proba[:, rows], found)
        return sensitivity / weight.sum()

    def measured(self, columns: NDArray[np.intp], class_counts: Floats) -> Floats:
        """Return the one-vs-rest AUC that is lost when each of these ``columns`` is swapped.

        A row belongs to each class by its probability. Labels would be noisier, and would reward
        what the networks have learned by heart.
        """
        ensemble = self.ensemble
        part = self.part
        counts = self.part.class_counts()
        weight = part.sample_weight / part.sample_weight.max()
        shifted = self.logits + corrected_intercept(self.logits, part.y, weight)[:, None]
        present = counts > 0
        thinning = class_counts[present] / counts[present]
        truth = softmax(shifted[present], axis=0) * weight * (thinning / thinning.max())[:, None]

        def auc(logits: Floats) -> float:
            return _mean_auc(log_softmax(logits, axis=0)[present], truth)

        swapped = permuted_logits(ensemble, part, self.x, self.others, columns)
        after = np.array([auc(logits + ensemble.intercept[:, None]) for logits in swapped])
        return (auc(self.logits) - after).clip(min=0)


def permuted_logits(
    ensemble: TrainedEnsemble,
    part: LabelledData,
    x: NDArray[Any],
    others: NDArray[Any],
    columns: NDArray[np.intp],
) -> Iterator[Floats]:
    """Yield the mean logits (classes, rows) with each column's inputs taken from ``others``."""
    folded = ensemble.folded(np.float32)
    schema = part.table.schema
    first = folded.first(folded.tensor(x))
    owners = ensemble.encoder.origins(schema).matrix(schema.n_columns, of_pair=1.0)
    for inputs in owners[:, columns].toarray().T:
        own = np.flatnonzero(inputs)  # The first layer is linear, so only these need a product.
        change = folded.tensor(others[:, own] - x[:, own]) @ folded.weights[0][own]
        logits = folded.after_first(first + change)
        if folded.shortcuts:
            folded.add_shortcuts(logits, folded.tensor(np.where(inputs, others, x)))
        yield logits.numpy(force=True).T


def _divergence(log_proba: Floats, moves: Floats) -> Floats:
    """Return the Kullback-Leibler divergence when all logits but the first make these ``moves``."""
    proba = np.exp(log_proba[1:])
    moves = moves.clip(-50, 50)
    change = (proba * np.expm1(moves)).sum(axis=0)
    return (np.log1p(change) - (proba * moves).sum(axis=0)).clip(min=0)


def _mean_auc(scores: Floats, truth: Floats) -> float:
    """Average over the classes, given each row's weight in each class. Ties go by row order."""
    order = np.argsort(scores, axis=1, kind="stable")
    inside, rest = (np.take_along_axis(w, order, 1) for w in (truth, truth.sum(axis=0) - truth))
    pairs = inside.sum(axis=1) * rest.sum(axis=1)
    return float(
        np.mean((inside * (rest.cumsum(axis=1) - rest / 2)).sum(axis=1) / pairs.clip(1e-300))
    )
