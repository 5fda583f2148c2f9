"""Find the words that move a row's score most."""

from typing import Any

import numpy as np

from sk_wbn._columns import Table, Words, in_pieces
from sk_wbn._encoding import TextScore
from sk_wbn._weighting import Floats

_MOST_WORDS = 10
# In a script without spaces, neighbours with this share of a cell's largest effect are one word.
_STRONG = 0.3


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
        spelled, touch = np.array(words.spelled(), dtype=object), words.touch()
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
