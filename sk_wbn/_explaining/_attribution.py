"""Contributions of the user's columns, as in Deep SHAP (Lundberg and Lee, 2017).

A row's inputs are compared with those of a few typical rows. The difference in the logits is
shared out among the inputs, and each input's share goes to the columns that it was made from.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import log_softmax

from sk_wbn._columns import BLOCK_VALUES, Table, blocks
from sk_wbn._encoding import CrossFit
from sk_wbn._folds import bounded_sample
from sk_wbn._sample import Sample
from sk_wbn._training._model import Model
from sk_wbn._weighting import Floats

_N_TYPICAL, _N_LIKELIEST = 8, 4
_FEWEST_ROWS, _MOST_ROWS, _MOST_CELLS = 32, 4000, 2**24
# A stream's summary follows about this many of its latest rows.
_MEMORY = 5000


@dataclass(frozen=True)
class Background:
    """What explanations need of the training rows. It holds means, and no single row."""

    typical: NDArray[np.float32]
    """Of shape (8, inputs): the mean inputs of each eighth of the rows, in order of their score."""

    sway: Floats
    """By column, how far another row's cell would move a row's probabilities, on average."""

    @classmethod
    def of(cls, model: Model, sample: Sample, cross_fit: CrossFit | None, n_draws: int) -> Self:
        """Summarize some of ``sample``, at a small share of the cost of training on ``n_draws``."""
        encoder, rng = model.encoder, np.random.default_rng(0)
        n_columns = sample.table.schema.n_columns
        most = min(
            _MOST_ROWS,
            2 * BLOCK_VALUES // encoder.width,
            _MOST_CELLS // n_columns,
            n_draws // (8 if sample.n_classes == 2 else 16),
        )
        rows = bounded_sample(sample.y, max(_FEWEST_ROWS, most), rng)
        part, evidence = sample.subset(rows), None
        if cross_fit and encoder.own is None:  # Or an identifier would show each row its label.
            evidence = np.hstack([cross_fit.commonness[rows], cross_fit.odds[0, rows]])
        x = _dense(encoder.encode(part.table, part.index, evidence=evidence))

        folded = model.folded(np.float32)
        logits = folded(_tensor(x, model)).numpy(force=True) + model.intercept
        best = logits.argmax(axis=1)
        lead = logits[:, 1] - logits[:, 0] if sample.n_classes == 2 else np.ptp(logits, axis=1)
        order = np.lexsort((lead, best))
        typical = _eighths(x[order], part.row_weights(sample.class_counts())[order])
        others = x[rng.permutation(len(x))]
        for reference in (typical, others):  # So that only a row's own non-zeros contribute.
            reference[:, encoder.non_zeros_inputs] = 0

        mean, weight = typical.mean(0, keepdims=True), part.row_weights(np.ones(sample.n_classes))
        likeliest = np.argsort(-logits, axis=1)[:, :_N_LIKELIEST].T
        one_hot = (likeliest[:, :, None] == np.arange(sample.n_classes)).astype(np.float32)
        slopes = folded.multipliers(
            *(_tensor(a, model) for a in (x, mean, one_hot[1:] - one_hot[0]))
        )
        moves = slopes.numpy(force=True) * (others - x)
        log_proba = log_softmax(np.take_along_axis(logits.T, likeliest, 0), axis=0)[:, :, None]
        sway = np.zeros(n_columns)
        for block in blocks(len(part), 16 * len(moves) * n_columns):
            by_column = partial(encoder.by_column, table=part.table, index=part.index[block])
            found = np.stack([by_column(move[block], of_pair=1.0) for move in moves])
            sway += weight[block] @ _divergence(log_proba[:, block], found)
        return cls(typical, sway / weight.sum())

    @classmethod
    def after_chunk(
        cls,
        earlier: Self | None,
        model: Model,
        chunk: Sample,
        cross_fit: CrossFit | None,
        n_seen: int,
    ) -> Self:
        """Take in the latest ``chunk`` of a stream, unless it is too short to tell anything."""
        if earlier and len(chunk) < _N_TYPICAL:
            return earlier
        latest = cls.of(model, chunk, cross_fit, len(chunk))
        earlier, rate = earlier or latest, min(1.0, len(chunk) / min(n_seen, _MEMORY))
        return cls(
            earlier.typical + rate * (latest.typical - earlier.typical),
            earlier.sway + rate * (latest.sway - earlier.sway),
        )

    @property
    def importances(self) -> Floats:
        """Each column's share of the sway."""
        total = self.sway.sum()
        return self.sway / total if total > 0 else np.ones_like(self.sway) / len(self.sway)


def contributions(
    model: Model, table: Table, background: Background | None
) -> tuple[Floats, Floats]:
    """Return (rows, columns, outputs), and the outputs (classes,) of a typical row.

    With two classes the one output is the log-odds. A model that was stored without a
    ``background`` compares rows with one whose inputs are all zero.
    """
    encoder, n_classes = model.encoder, len(model.shift)
    typical = background.typical if background else np.zeros((1, encoder.width))
    folded, references = model.folded(np.float64), _tensor(typical.astype(np.float64), model)
    directions = _tensor(np.array([[-1.0, 1.0]]) if n_classes == 2 else np.eye(n_classes), model)
    values = np.empty((table.n_rows, table.schema.n_columns, len(directions)))
    width = max(encoder.width, table.schema.n_columns, model.widest)
    for rows in blocks(table.n_rows, 4 * width * len(directions)):
        x = _tensor(_dense(encoder.encode(table, rows, np.float64)), model)
        by_input = x.new_zeros(len(directions), *x.shape)
        for reference in references.split(1):
            by_input.addcmul_(folded.multipliers(x, reference, directions[:, None]), x - reference)
        for output, shares in enumerate(by_input.numpy(force=True) / len(references)):
            values[rows, :, output] = encoder.by_column(shares, table, rows, of_pair=0.5)
    return values, folded(references).mean(0).numpy(force=True).astype(np.float64)


def _divergence(log_proba: Floats, moves: Floats) -> Floats:
    """Return the Kullback-Leibler divergence when all logits but the first make these ``moves``."""
    proba, moves = np.exp(log_proba[1:]), moves.clip(-50, 50)
    change = (proba * np.expm1(moves)).sum(axis=0)
    return (np.log1p(change) - (proba * moves).sum(axis=0)).clip(min=0)


def _eighths(x: NDArray[np.float32], weight: Floats) -> NDArray[np.float32]:
    """Average each eighth of the weight. A row may straddle several."""
    edges = np.append(0, np.cumsum(weight)) * (_N_TYPICAL / weight.sum())
    start = np.arange(_N_TYPICAL)[:, None]
    return np.diff(edges.clip(start, start + 1), axis=1).astype(np.float32) @ x


def _dense(x: Any) -> Any:
    return x.toarray() if sparse.issparse(x) else x


def _tensor(x: NDArray[Any], model: Model) -> torch.Tensor:
    return torch.from_numpy(x).to(model.folded(x.dtype).biases[0])
