"""Contributions of the user's columns, as in Deep SHAP (Lundberg and Lee, 2017).

A row's inputs are compared with those of a few typical rows. The difference in the logits is
shared out among the inputs, and each input's share goes to the columns that it was made from.
"""

from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np

from sk_wbn._columns import Table, Words, in_pieces
from sk_wbn._encoding import TextScore
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._inspection._importance import Background
from sk_wbn._utils._arrays import Floats, blocks, dense
from sk_wbn._utils._resources import one_thread

# Maps logits z (rows, classes) and z0 (classes,) to s with sum(s * (z - z0)) = f(z) - f(z0).
Secant = Callable[[Floats, Floats], Floats]

_ROUNDING = 1e-4  # Fact: a generous bound on the relative error of logits in single precision.
_MOST_WORDS = 10  # Budget: those reported for a cell.
# Tuned: without spaces, neighbours with this share of the largest effect are one word.
_STRONG = 0.3


@one_thread()
def contributions(
    ensemble: TrainedEnsemble,
    table: Table,
    background: Background | None,
    secant: Secant | None = None,
) -> tuple[Floats, Floats, dict[int, list[dict[str, Any]]]]:
    """Return (rows, columns, outputs), a typical row's logits (classes,), and the `top_words`.

    The outputs are the logits, the log-odds of two classes, or the function with this ``secant``.
    Old formats: without a ``background``, rows are compared with one of all-zero inputs.
    """
    encoder = ensemble.encoder
    folded = ensemble.folded(np.float64)
    logits = ensemble.mean_logits(table).T
    typical = background.typical if background else np.zeros((1, encoder.width))
    rest, typical, factor = without_constrained(ensemble, table, typical)
    references = folded.tensor(typical)
    base = folded(references).mean(0).numpy(force=True).astype(np.float64)
    outputs = np.array([[-1.0, 1.0]]) if len(base) == 2 else np.eye(len(base))
    outputs = secant(logits, base)[None] if secant else outputs[:, None]
    outputs = np.broadcast_to(outputs, (len(outputs), *logits.shape))

    values = np.empty((table.n_rows, table.schema.n_columns, len(outputs)))
    width = max(encoder.width, table.schema.n_columns, ensemble.widest)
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
        values[:, constrained, 0] = walk_to_medians(ensemble, table)
    # Prediction rounds to single precision. The contributions share that, so that they add up.
    # They share no more than that, which would hide a fault.
    residual = np.einsum("rc,orc->ro", logits - base, outputs) - values.sum(axis=1)
    rounding = _ROUNDING * np.einsum("rc,orc->ro", 1 + np.abs(logits), np.abs(outputs))
    size = np.abs(values)
    size *= (residual.clip(-rounding, rounding) / size.sum(axis=1).clip(min=1e-300))[:, None]
    return values + size, base, words


def without_constrained(
    ensemble: TrainedEnsemble, table: Table, typical: Any
) -> tuple[Table, Any, Any]:
    """Return the table and the typical inputs with those columns at their medians.

    The third result is a factor on each input's share. It is 2 for a pair with one constrained
    column, so that the other column's half is the whole.
    """
    columns = list(table.schema.medians)
    if not (columns and table.n_rows):
        return table, typical, 1
    sides = ensemble.encoder.origins(table.schema).columns
    table = table.at_medians(columns)
    constrained = np.isin(sides, columns)
    any_row = dense(ensemble.encoder.encode(table, slice(1), np.float64))
    return table, np.where(constrained.all(axis=1), any_row, typical), 1 + constrained.any(axis=1)


def walk_to_medians(ensemble: TrainedEnsemble, table: Table) -> Floats:
    """Return contributions (rows, constrained columns) to the log-odds, over both orders.

    These columns must keep to their signs in ``monotonic_cst``. Sharing out inputs would not, as a
    contrast gives a column part of another's effect. So they are set to their medians one after
    another, and each is credited with the change that it makes.
    """
    columns = list(table.schema.medians)
    found = np.zeros((len(columns), table.n_rows))
    for order in (slice(None), slice(None, None, -1)):
        tables = accumulate(
            ([column] for column in columns[order]), Table.at_medians, initial=table
        )
        odds = [np.diff(ensemble.mean_logits(step), axis=0)[0] for step in tables]
        found[order] -= np.diff(odds, axis=0) / 2
    return found.T


def top_words(block: TextScore, table: Table, rows: slice, slopes: Floats) -> list[dict[str, Any]]:
    """Return each row's words with their effects, the largest first.

    ``slopes`` (rows, scores, outputs) tell how the outputs move with the block's scores. An effect
    is a number if there is one output, and otherwise an array.
    """
    texts = table.texts[block.column]
    cells = [texts.distinct[code] for code in texts.codes[rows]]
    found: list[dict[str, Any]] = []
    for piece in in_pieces(cells):
        words = Words(cells[piece])
        effects = np.einsum("ws,wso->wo", block.by_word(words), slopes[piece][words.cell])
        spelled = np.array(words.spelled(), dtype=object)
        touch = words.touch()
        edges = np.flatnonzero(np.diff(words.cell)) + 1
        found += map(_of_one_cell, *(np.split(a, edges) for a in (spelled, touch, effects)))
    return found


def _of_one_cell(spelled: Any, touch: Any, effects: Floats) -> dict[str, Any]:
    lead = effects[:, np.abs(effects).max(axis=0).argmax()]
    side = np.sign(lead) * (np.abs(lead) >= _STRONG * np.abs(lead).max())
    starts = np.flatnonzero(~(touch & (side * np.roll(side, 1) > 0)))
    totals: dict[str, Any] = {}
    first: dict[str, str] = {}
    for written, effect in zip(
        *(np.add.reduceat(a, starts) for a in (spelled, effects)), strict=True
    ):
        if written and effect.any():
            word = first.setdefault(written.casefold(), written)
            totals[word] = totals.get(word, 0) + effect
    top = sorted(totals, key=lambda word: -np.abs(totals[word]).max())[:_MOST_WORDS]
    return {word: totals[word] if effects.shape[1] > 1 else float(totals[word][0]) for word in top}
