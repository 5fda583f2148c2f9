"""The kind of column that is read as words, and how it is told from codes and identifiers."""

import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._category import UNSEEN, Category, Level, spelling_of
from sk_wbn._columns._cells import Column
from sk_wbn._columns._kind import FEW_LEVELS
from sk_wbn._columns._tokens import LONGEST_TEXT, PRIME, Words

_SAMPLED_CELLS = 1000  # Budget: the cells that decide whether a column is text.
_SAMPLED_LENGTH = 200  # Budget: the characters of each.
_ROWS_OF_RARE = 10  # Tuned: a level of fewer rows says little by itself.
_SHARE_OF_RARE = 0.1  # Tuned: words are read if this share of the rows has such a level.
# Tuned: levels are kept if this share of the rows has a value that recurs.
_SHARE_OF_REPEATED = 0.1
_SHARE_WITH_SHARED_WORD = 0.05  # Tuned: identifiers have fewer cells with a word that recurs.
_NAME_WORDS = 4  # Tuned: a cell of more words is a sentence.


@dataclass(frozen=True)
class Texts:
    """A column's cells: the distinct ones, and each row's position among them."""

    distinct: list[str]
    codes: NDArray[np.int32]

    def take(self, index: NDArray[np.intp] | slice) -> "Texts":
        """Keep only these rows, and the cells that they have."""
        used, codes = np.unique(self.codes[index], return_inverse=True)
        return Texts([self.distinct[i] for i in used.tolist()], codes.astype(np.int32))

    @cached_property
    def checksums(self) -> NDArray[np.int32]:
        """For each row, a number that equal cells share in any table."""
        sums = [zlib.crc32(cell.encode(errors="replace")) % PRIME for cell in self.distinct]
        return np.array(sums, dtype=np.int32)[self.codes]


@dataclass(frozen=True)
class Text(Category):
    """Words. If there are ``levels``, the column is a category too."""

    content = "text"

    numeric: bool | None = False
    any_spelling: bool = False
    """Whether a cell finds its level despite case, spaces and Unicode form. Old formats: False."""

    @classmethod
    def of(cls, column: Column, rows: NDArray[np.intp], *, keep_levels: bool = False) -> Self:
        """Read ``column`` as text, with levels if they are asked for or its values repeat."""
        counts = _filled(column, rows).counts
        repeats = counts[counts > 1].sum() > _SHARE_OF_REPEATED * counts.sum()
        kind = cls([], any_spelling=True)
        return kind.extended(column, rows) if keep_levels or repeats else kind

    def texts(self, column: Column) -> Texts:
        """Return the cells, with the empty string for a missing one."""
        return Texts([name or "" for name in self._names(column)], column.distinct[1])

    def extended(self, column: Column, rows: NDArray[np.intp]) -> Self:
        levels = super().extended(column, rows).levels
        return replace(self, levels=[name for name in levels if len(name or "") <= LONGEST_TEXT])

    def _names(self, column: Column) -> list[Level]:
        return [name or None for name in super()._names(column)]

    def _match(self, name: Level) -> int:
        return self._by_spelling.get(spelling_of(name), UNSEEN) if self.any_spelling else UNSEEN


def is_text(column: Column, rows: NDArray[np.intp], stream: bool) -> bool:
    """Tell whether many values are too rare to learn from, and are made of words that are not."""
    cells, counts = _filled(column, rows)
    if stream and len(cells) <= FEW_LEVELS:  # A short first chunk shows only the sentences.
        return bool(2 * sum(len(cell.split()) > _NAME_WORDS for cell in cells) > counts.sum())
    if (
        len(cells) <= FEW_LEVELS
        or counts[counts < _ROWS_OF_RARE].sum() < _SHARE_OF_RARE * counts.sum()
    ):
        return False
    cells = [cell[:_SAMPLED_LENGTH] for cell in cells[:: 1 + len(cells) // _SAMPLED_CELLS]]
    if 2 * sum(len(cell.split()) > 2 for cell in cells) > len(cells):
        return True
    # An identifier has words that occur once, and perhaps a prefix that occurs always.
    words = Words(cells)
    key, cell = np.divmod(np.unique(words.key * len(cells) + words.cell), len(cells))
    _, word, n_cells = np.unique(key, return_inverse=True, return_counts=True)
    shared = (n_cells >= max(3, len(cells) / 200)) & (n_cells < 0.95 * len(cells))
    several = np.bincount(words.cell)[cell] > 2  # One is the mark.
    return len(np.unique(cell[shared[word] & several])) > _SHARE_WITH_SHARED_WORD * len(cells)


class _Filled(NamedTuple):
    cells: list[str]
    counts: NDArray[np.intp]


def _filled(column: Column, rows: NDArray[np.intp]) -> _Filled:
    """Return the distinct cells of these rows that are not empty, and how often each occurs."""
    cells = Text([]).texts(column).distinct
    counts = column.counts(rows)
    present = [i for i in np.flatnonzero(counts).tolist() if cells[i]]
    return _Filled([cells[i] for i in present], counts[present])
