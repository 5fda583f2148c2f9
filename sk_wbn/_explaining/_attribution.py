"""Contributions of the user's columns, as in Deep SHAP (Lundberg and Lee, 2017).

A row's inputs are compared with those of a few typical rows. The difference in the logits is
shared out among the inputs, and each input's share goes to the columns that it was made from.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import BLOCK_VALUES, Table, blocks, dense
from sk_wbn._encoding import CrossFit, TextScore
from sk_wbn._explaining._constrained import walk_to_medians, without_constrained
from sk_wbn._explaining._importance import Swaps
from sk_wbn._explaining._words import top_words
from sk_wbn._folds import bounded_sample
from sk_wbn._model import Model
from sk_wbn._sample import Sample
from sk_wbn._threads import one_thread
from sk_wbn._weighting import Floats

# Maps logits z (rows, classes) and z0 (classes,) to s with sum(s * (z - z0)) = f(z) - f(z0).
Secant = Callable[[Floats, Floats], Floats]

_N_TYPICAL = 8
# A generous bound on the relative error of logits that were computed in single precision.
_ROUNDING = 1e-4
_FEWEST_ROWS, _MOST_ROWS, _MOST_CELLS = 32, 2000, 2**24
_MOST_MEASURED, _DRAWS_PER_SWAP = 32, 4
# Less AUC than this is lost only if each column can stand in for another, and it ranks none.
_LEAST_LOSS = 1e-3
# A stream's summary follows the latest quarter of its rows, but at most this many.
_MEMORY = 5000


@dataclass(frozen=True)
class Background:
    """What explanations need of the training rows. It holds means, and no single row."""

    typical: NDArray[np.float32]
    """Of shape (8, inputs): the mean inputs of each eighth of the rows, in order of their score."""

    sway: Floats
    """By column, how much another row's cell would change a row's scores. See `Swaps`."""

    @classmethod
    def of(
        cls,
        model: Model,
        sample: Sample,
        cross_fit: CrossFit | None,
        n_draws: int,
        stand_in: NDArray[np.float32] | None = None,
    ) -> Self:
        """Summarize some of ``sample``, at a small share of the cost of training on ``n_draws``.

        Rows that are too few to compare with each other are compared with a ``stand_in``.
        """
        encoder, rng = model.encoder, np.random.default_rng(0)
        n_columns = sample.table.schema.n_columns
        most = min(
            _MOST_ROWS,
            2 * BLOCK_VALUES // encoder.width,
            _MOST_CELLS // n_columns,
            n_draws // (16 if sample.n_classes == 2 else 32),
        )
        rows = rng.permutation(bounded_sample(sample.y, max(_FEWEST_ROWS, most), rng))
        part, summed = sample.subset(rows), encoder.summed_inputs
        x = encoder.encode_training_rows(sample, rows, cross_fit)

        folded = model.folded(np.float32)
        logits = (folded(folded.tensor(x)).numpy(force=True) + model.intercept).T
        lead = logits[1] - logits[0] if sample.n_classes == 2 else np.ptp(logits, axis=0)
        order, counts = np.lexsort((lead, logits.argmax(axis=0))), sample.class_counts()
        typical = _eighths(x[order], part.row_weights(counts)[order])
        mean = typical.mean(0, keepdims=True) if stand_in is None else stand_in
        others = np.roll(x, 1, axis=0) if stand_in is None else mean.repeat(len(x), axis=0)
        for reference in (typical, mean, others):  # So that only a row's own non-zeros contribute.
            reference[:, summed] = 0

        swaps = Swaps(model, folded, part, x, others, logits)
        sway = swaps.estimated(mean)
        n_measured = min(_MOST_MEASURED, n_draws // (_DRAWS_PER_SWAP * len(part)))
        # Most columns of a wide sparse matrix have no input that could be swapped.
        if n_measured > 1 and not summed:
            first = np.argsort(-sway, kind="stable")[:n_measured]
            if (loss := swaps.measured(first, counts)).sum() > _LEAST_LOSS:
                sway[first] = sway[first].sum() * loss / loss.sum()
        return cls(typical, sway)

    @classmethod
    def after_chunk(
        cls,
        earlier: Self | None,
        model: Model,
        chunk: Sample,
        cross_fit: CrossFit | None,
        n_seen: int,
    ) -> Self:
        """Take in the latest ``chunk`` of a stream."""
        short = len(chunk) < _N_TYPICAL
        mean = earlier.typical.mean(0, keepdims=True) if earlier and short else None
        latest = cls.of(model, chunk, cross_fit, len(chunk), mean)
        earlier, rate = earlier or latest, min(1.0, len(chunk) / min(n_seen / 4, _MEMORY))
        return cls(
            earlier.typical + rate * (latest.typical - earlier.typical),
            earlier.sway + rate * (latest.sway - earlier.sway),
        )

    @property
    def importances(self) -> Floats:
        """Each column's share of the sway."""
        total = self.sway.sum()
        return self.sway / total if total > 0 else np.ones_like(self.sway) / len(self.sway)


@one_thread()
def contributions(
    model: Model, table: Table, background: Background | None, secant: Secant | None = None
) -> tuple[Floats, Floats, dict[int, list[dict[str, Any]]]]:
    """Return (rows, columns, outputs), a typical row's logits (classes,), and the `top_words`.

    The outputs are the logits, the log-odds of two classes, or the function with this ``secant``.
    A model that was stored without a ``background`` compares rows with one of all-zero inputs.
    """
    encoder, folded, logits = model.encoder, model.folded(np.float64), model.mean_logits(table).T
    typical = background.typical if background else np.zeros((1, encoder.width))
    rest, typical, factor = without_constrained(model, table, typical)
    references = folded.tensor(typical)
    base = folded(references).mean(0).numpy(force=True).astype(np.float64)
    outputs = np.array([[-1.0, 1.0]]) if len(base) == 2 else np.eye(len(base))
    outputs = secant(logits, base)[None] if secant else outputs[:, None]
    outputs = np.broadcast_to(outputs, (len(outputs), *logits.shape))

    values = np.empty((table.n_rows, table.schema.n_columns, len(outputs)))
    width = max(encoder.width, table.schema.n_columns, model.widest)
    texts = [(b, inputs[1:]) for b, inputs in encoder.placed() if isinstance(b, TextScore)]
    words: dict[int, list[dict[str, Any]]] = {block.column: [] for block, _ in texts}
    for rows in blocks(table.n_rows, 4 * width * len(outputs)):
        x = folded.tensor(dense(encoder.encode(rest, rows, np.float64)))
        directions = folded.tensor(outputs[:, rows] / len(references))
        by_input, slopes = x.new_zeros(2, len(outputs), *x.shape)
        for reference in references.split(1):
            multipliers = folded.multipliers(x, reference, directions)
            by_input.addcmul_(multipliers, x - reference)
            slopes += multipliers
        for output, shares in enumerate(by_input.numpy(force=True) * factor):
            values[rows, :, output] = encoder.by_column(shares, rest, rows, of_pair=0.5)
        for block, scores in texts:
            of_scores = slopes.numpy(force=True)[:, :, scores].transpose(1, 2, 0)
            words[block.column] += top_words(block, table, rows, of_scores)
    if constrained := list(table.schema.medians):
        values[:, constrained, 0] = walk_to_medians(model, table)
    # Prediction rounds to single precision. The contributions share that, so that they add up.
    # They share no more than that, which would hide a fault.
    residual = np.einsum("rc,orc->ro", logits - base, outputs) - values.sum(axis=1)
    rounding = _ROUNDING * np.einsum("rc,orc->ro", 1 + np.abs(logits), np.abs(outputs))
    size = np.abs(values)
    size *= (residual.clip(-rounding, rounding) / size.sum(axis=1).clip(min=1e-300))[:, None]
    return values + size, base, words


def _eighths(x: NDArray[np.float32], weight: Floats) -> NDArray[np.float32]:
    """Average each eighth of the weight. A row may straddle several."""
    edges = np.append(0, np.cumsum(weight)) * (_N_TYPICAL / weight.sum())
    start = np.arange(_N_TYPICAL)[:, None]
    return np.diff(edges.clip(start, start + 1), axis=1).astype(np.float32) @ x
