"""Columns that have levels: categories, numbers that are codes too, and text."""

import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sk_wbn._table._frames import NUMBERS, Column, as_text, is_missing
from sk_wbn._table._kind import FEW_LEVELS, Kind, far_more
from sk_wbn._table._spellings import LONGEST_VALUE, tidy
from sk_wbn._table._tokens import LONGEST_TEXT, PRIME, Words

Level = str | None

UNSEEN = -1  # Frozen: the code of a level that training did not have.
_INT64_LIMIT = 2.0**63  # Frozen: larger numbers are no codes.
_STEPS_PER_GAP = 16  # Tuned: fractional codes match within this part of their least gap.
_ROUNDING = 1e-12  # Tuned: a gap under this share of the largest number is only rounding.

HIDDEN = "\0"  # Frozen: it stands in place of a level that a deployed model must not hold.
# Frozen: the first levels, which are also found in another case, and with spaces around them.
_IN_OTHER_CASE = 5000
_PADDED = 1000  # Frozen.
_WIDEST_PADDING = 32  # Frozen.
_CASES = (str, str.lower, str.upper, str.title, str.capitalize)
_WORDS = (
    "true", "false", "1", "0", "1.0", "0.0", "", " ", "?", "-", "NA", "N/A", "#N/A", "<NA>", "NaN",
    "NaT", "None", "null", "missing", "unknown",
)  # fmt: skip
# Frozen: how programs write booleans and missing values.
_USUAL_WORDS = dict.fromkeys(case(word) for word in _WORDS for case in _CASES)

_BOOLEANS = {"true": "1", "false": "0"}
READ_AS_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "none", "null")
_WHOLE = re.compile(r"(-?)\+?(\d+)(?:\.0*)?")
_FRACTION = re.compile(r"[-+]?\d{0,30}[.,]\d+")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ t](?:00:00:00|([\d:]+))(?:\.0+)?")

_SAMPLED_CELLS = 1000  # Budget: the cells that decide whether a column is text.
_SAMPLED_LENGTH = 200  # Budget: the characters of each.
_ROWS_OF_RARE = 10  # Tuned: a level of fewer rows says little by itself.
_SHARE_OF_RARE = 0.1  # Tuned: words are read if this share of the rows has such a level.
# Tuned: levels are kept if this share of the rows has a value that recurs.
_SHARE_OF_REPEATED = 0.1
_SHARE_WITH_SHARED_WORD = 0.05  # Tuned: identifiers have fewer cells with a word that recurs.
_NAME_WORDS = 4  # Tuned: a cell of more words is a sentence.


@dataclass(frozen=True)
class Category(Kind):
    """Named levels. Missing is the level None."""

    content = "category"

    levels: list[Level]
    exact: bool = True
    """Old formats: False where 38, "38.0" and "038" had one name."""

    unseen: float = 1.0
    """The share of new rows that is expected to have a new level."""

    numeric: bool | None = None
    """Whether the values at fit were numbers, where that is known."""

    lone: list[int] | None = None
    """The levels of text that only one row has had. They may be private, so new rows take them for
    unseen, and a deployed model lacks them. Old formats: None, and any spelling finds a level."""

    def codes(self, column: Column, *, training: bool = False) -> NDArray[np.int32]:
        """Return each row's position in ``levels``, or -1."""
        names = self._names(column)
        cells, rows = column.distinct
        positions = self._positions if training else self.usable
        found = [positions.get(name, UNSEEN) for name in names]
        if UNSEEN in found:
            for i in np.flatnonzero(np.array(found) == UNSEEN).tolist():
                found[i] = self._find(names[i], is_text=isinstance(cells[i], str))
        codes = np.array(found, dtype=np.int32)[rows]
        # A missing value is no sign of another spelling.
        lost = np.array([i < 0 and n is not None for n, i in zip(names, found, strict=True)])
        if lost.any() and far_more(count := int(lost[rows].sum()), len(rows), self.unseen):
            known = next(filter(None, self.usable), None)
            column.notes.append(
                f"{count:,} of {len(rows):,} cells have a level that training did not, such as "
                f"{names[lost.argmax()]!r}, where {self.unseen:.0%} were expected. Spell them as "
                f"in training, such as {known!r}, or fit again."
            )
        if self.exact and column.content == "number" and self._has_twin_values:
            twins = (n for n in names if n and self._index(_by_value).get(_by_value(n)) == UNSEEN)
            if twin := next(twins, None):
                column.refuse(
                    f"the number {twin} stands for several levels that were spelled differently "
                    "in training. Read the column as text."
                )
        return codes

    def extended(self, column: Column, rows: NDArray[np.intp], *, stream: bool = False) -> Self:
        """Append the new levels of ``rows``, the most frequent first.

        Only a ``stream`` adds up a level's rows, as a warm start may bring the same ones again.
        """
        counts: dict[Level, int] = {}
        for name, count in zip(self._names(column), column.counts(rows).tolist(), strict=True):
            if count and self._may_be_level(name):
                counts[name] = counts.get(name, 0) + count
        positions = self._positions
        new = [name for name in counts if name not in positions]
        if self.exact and column.codes is None:  # Numbers have lost their spelling.
            plain = (self.numeric and (name or "0").isdigit() for name in new)
            new = [n for n, w in zip(new, plain, strict=True) if w or self._match(n) == UNSEEN]
        new.sort(key=lambda level: (-counts[level], level is None, level or ""))
        lone = self.lone
        if lone is not None and not self.numeric:
            again = {positions.get(name) for name, count in counts.items() if count + stream > 1}
            once = (i for i, name in enumerate(new, len(self.levels)) if name and counts[name] == 1)
            lone = [*(i for i in lone if i not in again), *once]
        return (
            replace(self, levels=self.levels + new, lone=lone) if new or lone != self.lone else self
        )

    def deployed(self) -> Self:
        """Leave out the names that no new row can find."""
        levels = list(self.levels)
        for position in self.lone or ():
            levels[position] = HIDDEN
        return replace(self, levels=levels)

    @cached_property
    def usable(self) -> dict[Level, int]:
        """The position of each level that is not `lone`."""
        lone = set(self.lone or ())
        return {level: i for i, level in enumerate(self.levels) if i not in lone}

    def spellings(self) -> dict[str, int]:
        """Return the code of each text that finds a level, which is all that a graph can know."""
        others = (text for level, i in self.usable.items() for text in _spellings_of(level, i))
        texts = list(dict.fromkeys([*_USUAL_WORDS, *others, *filter(None, self.usable)]))
        found = zip(texts, self.codes_of(texts), strict=True)
        return {text: code for text, code in found if code != UNSEEN}

    @property
    def loosely_spelled(self) -> bool:
        """Whether training merged spellings that a lookup by name would now miss."""
        return not self.exact and any(level and level.isdigit() for level in self.levels)

    @property
    def has_numeric_levels(self) -> bool:
        """Whether the levels were numbers, and a double can stand for each."""
        named = [level for level in self.usable if level is not None]
        return self.numeric is not False and bool(named) and all(map(_is_number, named))

    def codes_of(self, cells: Sequence[Level]) -> list[int]:
        """Return the `codes` of some cells."""
        values = np.array(cells, dtype=object)
        rows = np.arange(len(cells), dtype=np.int32)
        return self.codes(Column("", "text", values, rows)).tolist()

    def _names(self, column: Column) -> list[Level]:
        values = column.distinct[0]
        if not self.exact:  # Old formats.
            return [_merged_name(value) for value in values.tolist()]
        if column.content == "date":
            values = values.astype("datetime64[s]")
        # A float32 keeps its short spelling only while it is NumPy's.
        return [
            level_name(value) for value in (values if values.dtype == "f4" else values.tolist())
        ]

    def _may_be_level(self, name: Level) -> bool:
        return True

    def _find(self, name: Level, *, is_text: bool) -> int:
        """Do as `_match` does, but for text only in the `spellings`."""
        if self.lone is None or (name is not None and (self.numeric or not is_text)):
            return self._match(name)
        code = self._match(name, _IN_OTHER_CASE)
        if name is None:
            return code
        is_known = name in _USUAL_WORDS or (
            code >= 0 and name in _spellings_of(self.levels[code], code)
        )
        return code if is_known else UNSEEN

    def _match(self, name: Level, most: int | None = None) -> int:
        """Find the one level that differs from ``name`` only in spelling, or only in dtype."""
        for key in (spelling_of, _by_value):
            if (position := self._index(key, most).get(key(name))) is not None:
                return position
        if as_text(name):
            return UNSEEN
        # It stands for no value, as does the level None, or else maybe one other.
        return (
            self.usable[None] if None in self.usable else self._index(as_text, most).get("", UNSEEN)
        )

    @cached_property
    def _positions(self) -> dict[Level, int]:
        return {level: position for position, level in enumerate(self.levels)}

    @cached_property
    def _has_twin_values(self) -> bool:
        return not self.numeric and UNSEEN in self._index(_by_value).values()

    @cached_property
    def _indexes(self) -> dict[Any, dict[Level, int]]:
        return {}

    def _index(self, key: Callable[[Level], Level], most: int | None = None) -> dict[Level, int]:
        """Map the first levels' keys to their positions, or to -1 where several share one."""
        if (key, most) not in self._indexes:
            index: dict[Level, int] = {}
            for level, position in islice(self.usable.items(), most):
                name = key(level)
                index[name] = UNSEEN if name in index else position
            self._indexes[key, most] = index
        return self._indexes[key, most]


def _spellings_of(level: Level, position: int) -> Iterator[str]:
    """Yield the ways in which other programs write a level."""
    if level is None or position >= _IN_OTHER_CASE or len(level) > LONGEST_VALUE:
        return
    value = _by_value(level) or ""
    forms = [tidy(level), unicodedata.normalize("NFD", level), value]
    forms.append(level.replace(" ", "T" if _MOMENT.fullmatch(level) else "\N{NO-BREAK SPACE}"))
    with suppress(ValueError):
        forms += [str(float(value)), value.replace(".", ",")]
    texts = dict.fromkeys(case(form) for form in forms for case in _CASES)
    for pattern in ("{}", "{} ", " {}", " {} ") if position < _PADDED else ("{}",):
        yield from map(pattern.format, texts)
    if position < FEW_LEVELS:  # As from a column of fixed width.
        yield from (level + " " * n for n in range(2, _WIDEST_PADDING))


def level_name(value: Any) -> Level:
    """Return a cell as text, with a whole number in digits alone, or None if it is missing."""
    if type(value) is str:
        return value
    if is_missing(value):
        return None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, NUMBERS) and (isinstance(value, Integral) or float(value).is_integer()):
        return str(int(value))  # type: ignore[arg-type]
    return str(value)


def _is_number(name: str) -> bool:
    """Tell whether a double can stand for this level."""
    try:
        return level_name(float(name)) == name
    except ValueError:
        return False


def _merged_name(value: Any) -> Level:
    """Old formats: name a level as a category did before it was `Category.exact`."""
    name = level_name(value)
    if name is None:
        return None
    whole = name.removesuffix(".0")
    if whole.removeprefix("-").isdigit():
        return whole.lstrip("0") or "0"
    return _BOOLEANS.get(name.lower(), name)


def spelling_of(name: Level) -> Level:
    """Name what is left of a level without its case, outer spaces and Unicode form."""
    return name and tidy(name).casefold()


def _by_value(name: Level) -> Level:
    """Name what is left of a level after a change of dtype, or a trip through a CSV file."""
    text = spelling_of(name)
    if text is None or text in READ_AS_MISSING:
        return None
    if len(text) > LONGEST_VALUE:
        return text
    if whole := _WHOLE.fullmatch(text):
        return whole[1] + (whole[2].lstrip("0") or "0")
    if _FRACTION.fullmatch(text):
        return str(np.float32(text.replace(",", "."))).removesuffix(".0")
    if moment := _MOMENT.fullmatch(text):
        return " ".join(moment.groups("")).strip()
    return _BOOLEANS.get(text, text)


def is_whole(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Tell of each value whether a 64-bit integer can hold it."""
    return (values == np.floor(values)) & (np.abs(values) < _INT64_LIMIT)


@dataclass(frozen=True)
class Codes:
    """The levels of a column that stays a number too."""

    values: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    """Numbers, and NaN for the level of missing ones."""

    step: float = 0.0
    """Zero if the codes are whole numbers, which match exactly. Fractions change in their last
    digits on the way through a scaler or float32, so they match to within one such step."""

    @classmethod
    def blank(cls, numbers: NDArray[np.float64]) -> "Codes":
        """Return codes that have no level yet, with the step that suits these numbers."""
        values = np.unique(numbers[np.abs(numbers) < _INT64_LIMIT])
        if is_whole(values).all():
            return cls()
        gaps = np.diff(values)
        largest = np.abs(values).max()
        gap = gaps[gaps > _ROUNDING * largest].min(initial=largest)
        return cls(step=float(gap / _STEPS_PER_GAP))

    @cached_property
    def levels(self) -> list[str | None]:
        """The names of the values, as a `Category` would give them."""
        return [level_name(value) for value in self.values.tolist()]

    @property
    def keys(self) -> dict[int, int]:
        """The code of each `_grid` point that has one. Of two levels, the lower has it."""
        points = self._grid(self.values)
        known = [code for code in self._order[::-1].tolist() if points[code] == points[code]]
        near = range(-self._reach, self._reach + 1)
        return {int(points[code]) + move: code for code in known for move in near}

    def codes(self, numbers: NDArray[np.float64]) -> NDArray[np.int32]:
        """Return each number's position in ``values``, or -1."""
        known = self._grid(self.values)
        points = self._grid(numbers)
        first = known.searchsorted(points - self._reach, sorter=self._order)
        found = self._order.take(first, mode="clip")
        near = np.abs(known[found] - points) <= self._reach
        same = near | (np.isnan(known[found]) & np.isnan(points))
        return np.where(same, found, -1).astype(np.int32)

    def extended(self, numbers: NDArray[np.float64]) -> "Codes":
        """Append the new values, the most frequent first."""
        values, counts = np.unique(numbers, return_counts=True)
        new = is_whole(self._grid(values)) | np.isnan(values)
        if len(self.values):
            new &= self.codes(values) < 0
        order = np.argsort(-counts[new], kind="stable")
        return replace(self, values=np.append(self.values, values[new][order]))

    def _grid(self, numbers: NDArray[np.float64]) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            return np.floor(numbers / self.step) if self.step else numbers

    @property
    def _reach(self) -> int:
        return 1 if self.step else 0

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return np.argsort(self.values)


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

    trimmed: bool = False
    """Whether the spaces around a cell are left out of its words. Old formats: False."""

    @classmethod
    def of(cls, column: Column, rows: NDArray[np.intp], *, keep_levels: bool = False) -> Self:
        """Read ``column`` as text, with levels if they are asked for or its values repeat."""
        counts = _filled(column, rows).counts
        repeats = counts[counts > 1].sum() > _SHARE_OF_REPEATED * counts.sum()
        kind = cls([], any_spelling=True, trimmed=True, lone=[])
        return kind.extended(column, rows) if keep_levels or repeats else kind

    @property
    def has_sentences(self) -> bool:
        """Whether most levels are too long to be the names of anything."""
        return 2 * sum(len(f"{level}".split()) > _NAME_WORDS for level in self.levels) > len(
            self.levels
        )

    def texts(self, column: Column) -> Texts:
        """Return the cells, with the empty string for a missing one."""
        cells = [name or "" for name in super()._names(column)]
        return Texts(
            [cell.strip() for cell in cells] if self.trimmed else cells, column.distinct[1]
        )

    def _may_be_level(self, name: Level) -> bool:
        return len(name or "") <= LONGEST_TEXT

    def _names(self, column: Column) -> list[Level]:
        return [name or None for name in super()._names(column)]

    def _match(self, name: Level, most: int | None = None) -> int:
        index = self._index(spelling_of, most) if self.any_spelling else {}
        return index.get(spelling_of(name), UNSEEN)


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
    cells = Text([], trimmed=True).texts(column).distinct
    counts = column.counts(rows)
    present = [i for i in np.flatnonzero(counts).tolist() if cells[i]]
    return _Filled([cells[i] for i in present], counts[present])
