"""How much the scores depend on each column: estimated for all, and measured for the first."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_softmax, softmax

from sk_wbn._calibration import corrected_intercept
from sk_wbn._columns import blocks
from sk_wbn._ensemble import Folded
from sk_wbn._model import Model
from sk_wbn._sample import Sample
from sk_wbn._weighting import Floats

_N_LIKELIEST = 4


@dataclass(frozen=True)
class Swaps:
    """Some training rows in random order, each with another row to take a cell from."""

    model: Model
    folded: Folded
    part: Sample
    x: NDArray[np.float32]
    others: NDArray[np.float32]
    logits: Floats
    """Of shape (classes, rows)."""

    def estimated(self, reference: NDArray[np.float32]) -> Floats:
        """Return, by column, how far a swap moves the probabilities if the network is linear.

        Its slopes are those from the one ``reference`` row, so all columns cost one pass.
        """
        model, part, n_columns = self.model, self.part, self.part.table.schema.n_columns
        likeliest = np.argsort(-self.logits, axis=0)[:_N_LIKELIEST]
        one_hot = (likeliest[:, :, None] == np.arange(part.n_classes)).astype(np.float32)
        slopes = self.folded.multipliers(
            *map(self.folded.tensor, (self.x, reference, one_hot[1:] - one_hot[0]))
        )
        moves = slopes.numpy(force=True) * (self.others - self.x)
        log_proba = log_softmax(np.take_along_axis(self.logits, likeliest, 0), axis=0)[:, :, None]
        sway, weight = np.zeros(n_columns), part.row_weights(np.ones(part.n_classes))
        for rows in blocks(len(part), 16 * len(moves) * n_columns):
            by_column = partial(model.encoder.by_column, table=part.table, index=part.index[rows])
            found = np.stack([by_column(move[rows], of_pair=1.0) for move in moves])
            sway += weight[rows] @ _divergence(log_proba[:, rows], found)
        return sway / weight.sum()

    def measured(self, columns: NDArray[np.intp], class_counts: Floats) -> Floats:
        """Return the one-vs-rest AUC that is lost when each of these ``columns`` is swapped.

        A row belongs to each class by its probability. Labels would be noisier, and would reward
        what the networks have learned by heart.
        """
        model, part, counts = self.model, self.part, self.part.class_counts()
        weight = part.sample_weight / part.sample_weight.max()
        shifted = self.logits + corrected_intercept(self.logits, part.y, weight)[:, None]
        present = counts > 0
        thinning = class_counts[present] / counts[present]
        truth = softmax(shifted[present], axis=0) * weight * (thinning / thinning.max())[:, None]

        def auc(logits: Floats) -> float:
            return _mean_auc(log_softmax(logits, axis=0)[present], truth)

        swapped = after_swaps(model, part, self.x, self.others, columns)
        after = np.array([auc(logits + model.intercept[:, None]) for logits in swapped])
        return (auc(self.logits) - after).clip(min=0)


def after_swaps(
    model: Model, part: Sample, x: NDArray[Any], others: NDArray[Any], columns: NDArray[np.intp]
) -> Iterator[Floats]:
    """Yield the mean logits (classes, rows) with each column's inputs taken from ``others``."""
    folded, schema = model.folded(np.float32), part.table.schema
    first = folded.first(folded.tensor(x))
    owners = model.encoder.origins(schema).matrix(schema.n_columns, of_pair=1.0)
    for inputs in owners[:, columns].toarray().T:
        own = np.flatnonzero(inputs)  # The first layer is linear, so only these need a product.
        change = folded.tensor(others[:, own] - x[:, own]) @ folded.weights[0][own]
        logits = folded.after_first(first + change)
        if folded.shortcuts:
            folded.add_shortcuts(logits, folded.tensor(np.where(inputs, others, x)))
        yield logits.numpy(force=True).T


def _divergence(log_proba: Floats, moves: Floats) -> Floats:
    """Return the Kullback-Leibler divergence when all logits but the first make these ``moves``."""
    proba, moves = np.exp(log_proba[1:]), moves.clip(-50, 50)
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
