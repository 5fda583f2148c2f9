"""Split text into words and short runs of characters, and hash each to an integer.

All of it is arithmetic on one number for each character, so that an ONNX graph can do exactly
the same. scikit-learn's vectorizers would not allow that: their conversion to ONNX has another
idea of a word than Python has, and needs a locale to be installed.
"""

import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sk_wbn._utils._arrays import Integers
from sk_wbn._utils._graph import INT64, STRING, Graph

LONGEST_TEXT = 5000  # Frozen: the characters of a cell that are read.
PRIME = 2**31 - 1  # Frozen: the modulus of the hashes.
_BASE = 48_271  # Frozen: that of a word's hash.
# Frozen: with one base, letters could trade places across a pair unnoticed.
_GRAM_BASE = 742_938_285
_RUN = 4  # Frozen: the length of a character n-gram.
_SKIPPED = -1  # Frozen: the symbol of a character that is left out.
_SPACE = 0  # Frozen: that of one between words. Others have their plain lower-case form.
_ALONE = 2**21  # Frozen: a symbol from here on is a word by itself.
_CHARACTERS_AT_ONCE = 2**17  # Budget.

_POWERS = np.array([pow(_BASE, 1 + i, PRIME) for i in range(1 + LONGEST_TEXT)], dtype=np.int64)
_START = "\x02"  # Frozen: the marks around a cell.
_MARK = _ALONE + ord(_START)  # Fact: the symbol of the first.
_END = "\x03"  # Frozen.
_KNOWN = (range(0xD800), range(0xF900, 0x10000), range(0x1F000, 0x1FB00))  # Frozen.
_ACCENTS = dict.fromkeys(chain(range(0x300, 0x370), range(0xFE00, 0xFE10)))  # Frozen.
_UNSPACED = ("THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN")  # Frozen.


def _symbol(character: str) -> int:
    plain = unicodedata.normalize("NFKD", character).translate(_ACCENTS).casefold()
    if not plain or character == _END or unicodedata.category(character) == "Cf":
        return _SKIPPED
    plain = plain if len(plain) == 1 else character.lower()[0]
    group = unicodedata.category(plain)
    if group in ("So", "Sc") or plain in f"{_START}!?@#%":
        return _ALONE + ord(plain)
    if group[0] not in "LMN":
        return _SPACE
    wide = unicodedata.east_asian_width(plain) == "W"
    is_alone = wide or unicodedata.name(plain, "").startswith(_UNSPACED)
    return _ALONE + ord(plain) if is_alone else ord(plain)


@cache
def _symbols() -> NDArray[np.int32]:
    """Return the symbol of each code point. The last stands for all that are higher."""
    symbols = np.full(_KNOWN[-1].stop + 1, _SPACE, dtype=np.int32)
    for known in _KNOWN:
        symbols[known] = [_symbol(chr(point)) for point in known]
    return symbols


class Tokens(NamedTuple):
    """Hashed tokens, each with its cell, and its first and last word's position among `Words`."""

    key: Integers
    cell: Integers
    first: Integers
    last: Integers


class Words:
    """The words of some cells, in one sequence. Each cell begins with a mark that is a word.

    In a script without spaces, each character is a word.
    """

    def __init__(self, cells: Sequence[str]) -> None:
        marked = [_START + cell[:LONGEST_TEXT] for cell in cells]
        self._text = "".join(marked)
        points = np.frombuffer(self._text.encode("utf-32-le", "surrogatepass"), np.uint32)
        symbols: NDArray[Any] = _symbols().take(points, mode="clip")
        self._place = np.flatnonzero(symbols != _SKIPPED)
        symbols = symbols[self._place].astype(np.int64)
        self._symbols = symbols
        self._cell = np.arange(len(cells)).repeat([len(cell) for cell in marked])[self._place]

        alone = symbols >= _ALONE
        space = symbols == _SPACE
        begins = alone | (np.append(True, (alone | space)[:-1]) & ~space)
        self._first = np.flatnonzero(begins)
        self._word = np.cumsum(begins) - 1
        terms = symbols * _POWERS[np.arange(len(symbols)) - self._first[self._word]] % PRIME
        self.key = np.add.reduceat(terms, self._first) % PRIME
        self.cell = self._cell[self._first]

    def tokens(self, fine: bool, trimmed: bool) -> Tokens:
        """Return words and pairs of words. If ``fine``, add triples and runs of characters.

        If ``trimmed``, those runs have one space between two words, and none around a cell.
        """
        found = []
        for length in _lengths(fine):
            key, at = _n_grams(self.key, self.cell, length)
            found.append((key, self.cell[at], at, at + length - 1))
        if fine:
            following = np.append(self._symbols[1:], _SPACE)
            is_inner = (following != _SPACE) & (following != _MARK)
            is_inner &= self._symbols[self._first][self._word] != _MARK
            kept = (self._symbols != _SPACE) | is_inner | (not trimmed)
            cell = self._cell[kept]
            word = self._word[kept]
            key, at = _n_grams(self._symbols[kept], cell, _RUN)
            found.append((key, cell[at], word[at + 1], word[at + _RUN - 1]))
        return Tokens(*map(np.concatenate, zip(*found, strict=True)))

    def spelled(self) -> list[str]:
        """Return each word as it was written. A cell's mark is the empty string."""
        sizes = np.add.reduceat(self._symbols != _SPACE, self._first, dtype=np.intp)
        ends = np.append(self._place, len(self._text))[self._first + sizes]
        spans = zip(self._place[self._first].tolist(), ends.tolist(), strict=True)
        return [self._text[start:end].strip(_START) for start, end in spans]

    def touch(self) -> NDArray[np.bool_]:
        """Tell of each word whether it and the one before are letters of an unspaced script."""
        letters = [self._text[place].isalpha() for place in self._place[self._first].tolist()]
        joins = (self._symbols[self._first] >= _ALONE) & letters
        return np.append(False, joins[1:] & joins[:-1] & (np.diff(self._first) == 1))


def in_pieces(cells: Sequence[str]) -> Iterator[slice]:
    """Split the cells so that no piece takes much memory as `Words`."""
    sizes = np.cumsum([1 + min(len(cell), LONGEST_TEXT) for cell in cells])
    edges = np.flatnonzero(np.diff(sizes // _CHARACTERS_AT_ONCE, prepend=-1)).tolist()
    return (slice(*span) for span in pairwise([*edges, len(cells)]))


def _lengths(fine: bool) -> tuple[int, ...]:
    return (1, 2, 3) if fine else (1, 2)


def _n_grams(keys: Integers, cell: Integers, length: int) -> tuple[Integers, Integers]:
    """Hash each run of ``length`` keys that lies in one cell. Return it with its start."""
    at = np.flatnonzero(cell[: 1 - length or None] == cell[length - 1 :])
    hashed = np.full(len(at), length)
    for step in range(length):
        hashed = (hashed * _GRAM_BASE + keys[at + step]) % PRIME
    return hashed, at


def tokens_in_onnx(graph: Graph, cells: str, fine: bool, trimmed: bool) -> tuple[str, str]:
    """Add the nodes of `Words.tokens` for strings (rows, 1). Return the keys and the cells."""
    # An empty separator splits a string into characters, between _START and _END.
    # It leaves the marks out if all strings are empty, so one more is there for the moment.
    strings = graph("Concat", graph.reshape(cells, -1), np.array([" "], dtype=object), axis=0)
    characters = graph("Tokenizer", strings, separators=[""], mark=1, mincharnum=1, pad_value=_END)
    # The cast tells onnx's checker the type, which it cannot know of an operator from elsewhere.
    characters = graph.slice(graph("Cast", characters, to=STRING), 0, -1)
    known = np.flatnonzero(_symbols() != _SPACE)
    table = dict(zip(map(chr, known.tolist()), _symbols()[known].tolist(), strict=True))
    symbols = graph.look_up(graph.slice(characters, 0, 1 + LONGEST_TEXT, axis=1), table, _SPACE)
    place = graph("NonZero", graph("Greater", symbols, np.int64(_SKIPPED)))
    symbols = graph("GatherND", symbols, graph("Transpose", place))
    cell = graph("Gather", place, np.int64(0))

    zero = np.int64(0)
    one = np.int64(1)
    prime = np.int64(PRIME)
    alone = graph("GreaterOrEqual", symbols, np.int64(_ALONE))
    space = graph("Equal", symbols, zero)
    after = graph("Concat", np.ones(1, bool), graph("Or", alone, space), axis=0)
    begins = graph("Or", alone, graph("And", graph.slice(after, 0, -1), graph("Not", space)))
    first = graph.reshape(graph("NonZero", begins), -1)
    word = graph("Sub", graph("CumSum", graph("Cast", begins, to=INT64), zero), one)
    position = graph("Range", zero, graph("Size", symbols), one)
    power = graph("Gather", _POWERS, graph("Sub", position, graph("Gather", first, word)))
    terms = graph("Mod", graph("Mul", symbols, power), prime)
    sums = graph("ScatterElements", graph("Mul", first, zero), word, terms, reduction="add")
    words = graph("Mod", sums, prime), graph("Gather", cell, first)

    found = [_n_grams_in_onnx(graph, *words, length) for length in _lengths(fine)]
    if fine and trimmed:
        following = graph("Concat", graph.slice(symbols, 1, None), np.zeros(1, np.int64), axis=0)
        word_start = graph("Gather", symbols, graph("Gather", first, word))
        at_mark = (graph("Equal", x, np.int64(_MARK)) for x in (following, word_start))
        is_outer = graph("Or", graph("Equal", following, zero), graph("Or", *at_mark))
        kept = graph("Not", graph("And", space, is_outer))
        symbols, cell = (graph("Compress", x, kept) for x in (symbols, cell))
    if fine:
        found.append(_n_grams_in_onnx(graph, symbols, cell, _RUN))
    keys, owners = (graph("Concat", *parts, axis=0) for parts in zip(*found, strict=True))
    return keys, owners


def _n_grams_in_onnx(graph: Graph, keys: str, cell: str, length: int) -> tuple[str, str]:
    same = graph(
        "Equal", graph.slice(cell, 0, 1 - length or None), graph.slice(cell, length - 1, None)
    )
    at = graph.reshape(graph("NonZero", same), -1)
    hashed: object = np.int64(length)
    for step in range(length):
        key = graph("Gather", keys, graph("Add", at, np.int64(step)))
        hashed = graph("Add", graph("Mul", hashed, np.int64(_GRAM_BASE)), key)
        hashed = graph("Mod", hashed, np.int64(PRIME))
    return str(hashed), graph("Gather", cell, at)
