"""Choose which tokens of a text column get a weight."""

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import LONGEST_TEXT, PRIME, Words, in_pieces

Integers = NDArray[np.int64]

_GLANCE = 1000
_SHORT, _UNSPACED = 100, 20
_FEW_CELLS = 4000
# Tokens are counted in at most about this many characters.
_MOST_COUNTED = 2**23


def is_fine(cells: list[str], stream: bool) -> bool:
    """Tell whether words alone would say too little.

    That is so if the cells are few, are short or have few spaces.
    """
    if not stream and len(cells) <= _FEW_CELLS and _count_characters(cells) <= _MOST_COUNTED:
        return True
    cells = [cell[:LONGEST_TEXT] for cell in cells[:: 1 + len(cells) // _GLANCE]]
    n_characters = sum(map(len, cells))
    n_spaces = sum(cell.count(" ") for cell in cells)
    return n_characters <= _SHORT * len(cells) or n_characters > _UNSPACED * n_spaces


def distinct_tokens(cells: list[str], fine: bool) -> tuple[Integers, Integers, Integers]:
    """Return pairs of a cell's position and a token that it holds, sorted, and their counts."""
    tokens = Words(cells).tokens(fine)
    pairs = np.sort(tokens.cell << 31 | tokens.key)
    starts = np.flatnonzero(np.diff(pairs, prepend=-1))
    distinct = pairs[starts]
    return distinct >> 31, distinct & PRIME, np.diff(starts, append=len(pairs))


def count_tokens(
    cells: list[str], n_rows: NDArray[np.intp], fine: bool
) -> tuple[Integers, Integers]:
    """Return the tokens, sorted, and about how many rows hold each. Each cell has ``n_rows``."""
    step = 1 + _count_characters(cells) // _MOST_COUNTED
    total = n_rows.sum()
    cells, n_rows = cells[::step], n_rows[::step]
    entries = []
    for piece in in_pieces(cells):
        cell, key, _ = distinct_tokens(cells[piece], fine)
        entries.append(key << 32 | n_rows[piece][cell])
    ordered = np.sort(np.concatenate(entries))
    starts = np.flatnonzero(np.diff(ordered >> 32, prepend=-1))
    counts = np.add.reduceat(ordered & (2**32 - 1), starts)
    return ordered[starts] >> 32, counts * total // n_rows.sum()


def _count_characters(cells: list[str]) -> int:
    return sum(min(len(cell), LONGEST_TEXT) for cell in cells)
