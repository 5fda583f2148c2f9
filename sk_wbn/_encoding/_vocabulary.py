"""Choose which tokens of a text column get a weight."""

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import LONGEST_TEXT, PRIME, Words, in_pieces

Integers = NDArray[np.int64]

_GLANCE = 1000
_SHORT, _UNSPACED = 100, 20
# Tokens are counted in at most about this many characters.
_MOST_COUNTED = 2**23


def is_fine(cells: list[str]) -> bool:
    """Tell whether words alone would say too little: the cells are short, or have few spaces."""
    cells = [cell[:LONGEST_TEXT] for cell in cells[:: 1 + len(cells) // _GLANCE]]
    n_characters = sum(map(len, cells))
    n_spaces = sum(cell.count(" ") for cell in cells)
    return n_characters <= _SHORT * len(cells) or n_characters > _UNSPACED * n_spaces


def distinct_tokens(cells: list[str], fine: bool) -> tuple[Integers, Integers]:
    """Return pairs of a cell's position and a token that it holds, sorted."""
    tokens = Words(cells).tokens(fine)
    pairs = np.sort(tokens.cell << 31 | tokens.key)
    pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return pairs >> 31, pairs & PRIME


def choose_tokens(
    cells: list[str], n_rows: NDArray[np.intp], fine: bool, most: int, fewest_rows: int
) -> Integers:
    """Return the tokens that most rows hold, the most frequent first. Each cell has ``n_rows``."""
    step = 1 + sum(min(len(cell), LONGEST_TEXT) for cell in cells) // _MOST_COUNTED
    cells, n_rows = cells[::step], n_rows[::step]
    entries = []
    for piece in in_pieces(cells):
        cell, key = distinct_tokens(cells[piece], fine)
        entries.append(key << 32 | n_rows[piece][cell])
    ordered = np.sort(np.concatenate(entries))
    starts = np.flatnonzero(np.diff(ordered >> 32, prepend=-1))
    counts = np.add.reduceat(ordered & (2**32 - 1), starts)
    enough = np.flatnonzero(counts >= min(fewest_rows, counts.max()))
    return ordered[starts[enough[np.argsort(-counts[enough], kind="stable")[:most]]]] >> 32
