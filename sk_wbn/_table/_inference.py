"""Choose each column's kind at fit: the type that the user declared, or else a guess."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._table._frames import NUMBERS, Column, is_missing
from sk_wbn._table._kind import FEW_LEVELS, Counts, Ignored, Kind, Quantity
from sk_wbn._table._levels import Category, Text, is_text
from sk_wbn._table._quantities import Date, Duration, Number, NumericText
from sk_wbn._table._spellings import DATE_FORMATS, LONGEST_VALUE, is_limit
from sk_wbn._table._vectors import Vector, spell_vectors
from sk_wbn._utils._arrays import Rows

# What ``column_types`` takes, beside a format of dates.
TYPES = ("number", "category", "code", "text", "date", "duration", "vector", "ignore")
# The name under which each kind is stored.
KINDS: dict[str, type[Kind]] = {
    "ignored": Ignored,
    "number": Number,
    "numeric text": NumericText,
    "duration": Duration,
    "date": Date,
    "category": Category,
    "text": Text,
    "vector": Vector,
}
BY_DTYPE = "its dtype"
DECLARED = "declared"
EXACT = 2**53  # Fact: a double holds every whole number up to this.

_OF_DTYPE: dict[str, Quantity] = {"number": Number(), "duration": Duration(), "date": Date()}
_SAMPLED_VALUES = 64  # Budget: the distinct cells that rule out most kinds.
_FEW_WORDS = 5  # Tuned: up to this many words among numbers are markers for missing ones.
_CODE_LENGTH = 5  # Tuned: digits that always have one length, of this or more, are codes.
_UNIT = re.compile(r".*\d ?([^\W\d]{1,12}|°[CF]|[a-z]+/[a-zA-Z]+)")


def infer_kind(column: Column, rows: Rows, typical: Rows, *, stream: bool) -> tuple[Kind, str]:
    """Guess a kind from ``rows``, and say why. A ``stream`` keeps what may vary in later chunks.

    What to expect of new rows is taken from the ``typical`` ones.
    """
    if column.content == "vector":
        vector = Vector.of(column, rows)
        return (vector, "its cells are lists") if vector else _empty(column, stream)
    if column.codes is None:
        if np.isnan(values := column.values[rows]).all():
            return _empty(column, stream)
        may_be_date = (
            column.content == "number" and 4 * is_large(values).sum() > (values == values).sum()
        )
        if may_be_date and (date := _spelled(column, rows, typical, _dates(column))):
            return date, "its digits spell dates"
        return _OF_DTYPE[column.content].with_zone_of(column), BY_DTYPE

    if column.content == "text":
        few = _sample(column, rows)
        if not few.filled.any() and not column.counts(rows)[column.filled].any():
            return _empty(column, stream)
        candidates = [*_dates(few), Duration(), NumericText()]
        if unit := _unit(few):  # It comes first if it may be metres, and not minutes.
            candidates.insert(0 if unit == "m" else len(candidates), NumericText(unit=unit))
        if quantity := _spelled(column, rows, typical, candidates):
            return quantity, f"its text spells {quantity.content}s"
        if spell_vectors([text for text in few.texts if text]):
            return declared_kind("vector", column, rows, typical), "its text spells vectors"
        if is_text(column, rows, stream):
            return Text.of(column, rows), "its values are rare, but share words"
    category = _category(column, rows, typical)
    if FEW_LEVELS < len(category.levels) == len(rows) and not stream:
        return Ignored(), "no value repeats"
    return category, BY_DTYPE if column.content == "category" else "it holds names or codes"


def declared_kind(name: str, column: Column, rows: Rows, typical: Rows) -> Kind:
    """Return the kind for one of the `TYPES`, or for a format of dates."""
    if name == "category":
        return _category(column, rows, typical)
    if name in ("text", "text and category"):
        return Text.of(column, rows, keep_levels=name != "text")
    if name == "vector":
        return Vector.of(column, rows) or Ignored()
    candidates: list[Quantity] = [Duration()]
    if name in ("number", "code"):
        candidates = [NumericText(unit=_unit(_sample(column, rows)), any_currency=True)]
    elif name != "duration":
        candidates = _dates(column) if name == "date" else [Date.of_format(name)]
    if column.content == candidates[0].content or not column.counts(rows)[column.filled].any():
        kind = Number() if isinstance(candidates[0], NumericText) else candidates[0]
        return kind.with_zone_of(column)
    is_written = column.content in ("text", "category", "number")
    if is_written and (found := _spelled(column, rows, typical, candidates, declared=True)):
        return found
    example = f", such as {next(filter(None, column.texts))[:40]!r}," if is_written else ""
    raise ValueError(
        f"column_types gives {name!r} for the column {column.name!r}, but its cells{example} "
        "cannot be read so. Choose another type or, for dates, a format such as '%d.%m.%Y'."
    )


def is_large(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Tell of each number whether it could be a date such as 20250131, or could lose digits."""
    return (np.abs(values, dtype=np.float64) > 1.9e7) & (
        values == np.floor(values, dtype=np.float64)
    )


def loses_digits(column: Column, rows: Rows) -> bool:
    """Tell whether a column that was read as levels has recurring integers too long for doubles."""
    present = column.distinct[0][column.counts(rows) > 0].tolist()
    inexact = any(type(v) is int and abs(v) < 1e308 and float(v) != v for v in present)
    return inexact and 2 * len(present) < len(rows)


def _empty(column: Column, stream: bool) -> tuple[Kind, str]:
    if stream:  # Text in a later chunk is then refused.
        return _OF_DTYPE.get(column.content, Number()), "it is empty in the first chunk"
    return Ignored(), "it is empty"


def _category(column: Column, rows: Rows, typical: Rows) -> Category:
    first = next((value for value in column.distinct[0][:9] if not is_missing(value)), None)
    numeric = isinstance(first, NUMBERS) and column.content not in ("date", "duration")
    # Good and Turing: new levels will be about as frequent as those that have been seen once, and
    # `Category.lone` ones as those that have been seen twice.
    usual = column.counts(typical)
    unseen = float((usual[column.counts(rows) <= 2 - numeric].sum() + 1) / (usual.sum() + 1))
    return Category([], unseen=unseen, numeric=numeric, lone=[]).extended(column, rows)


def _sample(column: Column, rows: Rows | slice = slice(None)) -> Column:
    """Return a few of the distinct values, which is enough to rule out most kinds."""
    present = np.flatnonzero(column.counts(rows))
    values = column.distinct[0][present[:: 1 + len(present) // _SAMPLED_VALUES]]
    return Column(column.name, "text", values, np.arange(len(values), dtype=np.int32))


def _dates(column: Column) -> list[Quantity]:
    return [
        Date(pattern=pattern, digits=column.content == "number") for pattern in ("", *DATE_FORMATS)
    ]


def _unit(few: Column) -> str:
    texts = [text[:LONGEST_VALUE] for text in few.texts if text]
    units = {match[1] for text in texts if (match := _UNIT.fullmatch(text))}
    return units.pop() if len(units) == 1 and len(texts) > FEW_LEVELS else ""


def _spelled(
    column: Column, rows: Rows, typical: Rows, candidates: list[Quantity], *, declared: bool = False
) -> Quantity | None:
    """Return the first of the ``candidates`` that the column spells, with its format settled."""
    few = _sample(column, rows)
    counts = column.counts(rows)
    for candidate in candidates:
        if (1 + declared) * 2 * candidate.is_readable(few).sum() < few.filled.sum():
            continue
        read = candidate.is_readable(column) & (counts > 0)
        faults = ~read & column.filled & (counts > 0)
        is_number = candidate.content == "number"
        if not declared and not _mostly(column, counts, read, faults, is_number):
            continue
        if not declared and is_number and _are_codes(column, counts, read, candidate):
            continue
        if faults.any():
            column.notes.append(
                f"it is read as {candidate.content}s, so {counts[faults].sum():,} cells such as "
                f"{column.texts[faults.argmax()]!r} count as missing. Correct them, or give the "
                "column another type in column_types."
            )
        usual = column.counts(typical)
        kind = candidate.settled(column, counts).with_zone_of(column)
        return replace(kind, unreadable=float(usual[faults].sum() / usual.sum()))
    return None


def _mostly(
    column: Column,
    counts: Counts,
    read: NDArray[np.bool_],
    faults: NDArray[np.bool_],
    is_number: bool,
) -> bool:
    """Tell whether the values that could not be read are stray ones, rather than levels."""
    n_read = counts[read].sum()
    n_faults = counts[faults].sum()
    if not n_faults or read.sum() <= FEW_LEVELS:
        return bool(n_read and not n_faults)
    n_codes = sum(bool(re.search(r"\d", column.texts[i])) for i in np.flatnonzero(faults))
    if n_codes > _FEW_WORDS and (is_number or column.codes is None):  # Such as V57 among diagnoses.
        return bool(n_faults < n_read * (0.1 if 2 * read.sum() > n_read else 0.01))
    return bool(faults.sum() <= _FEW_WORDS or n_faults < n_read)


def _are_codes(column: Column, counts: Counts, read: NDArray[np.bool_], kind: Quantity) -> bool:
    """Tell from their spelling whether numbers name things. The labels may show more codes."""
    values = [column.texts[i] for i in np.flatnonzero(read)]
    if len(values) <= FEW_LEVELS and any(map(is_limit, values)):
        return True  # Such as the bands "<18" and ">65".
    repeats = 2 * len(values) < counts[read].sum()
    n_numbers = len(np.unique(np.nanmin(kind.readings(column)[read], axis=1)))
    if n_numbers < len(set(values)) <= FEW_LEVELS and repeats:
        return True  # Such as the versions 1.1 and 1.10.
    if not all(map(str.isdigit, values)):  # A padded amount seldom repeats, and a diagnosis does.
        return bool(repeats and any(re.fullmatch(r"0\d+\.\d+", value) for value in values))
    if any(len(value) > 1 and value[0] == "0" for value in values):
        return True
    if any(isinstance(value, str) for value in column.values[~read & (counts > 0)]):
        return False  # Its markers explain why the column is text.
    lengths = set(map(len, values))
    alike = repeats and len(lengths) == 1 and max(lengths) >= _CODE_LENGTH
    return bool(
        len(values) <= FEW_LEVELS or alike or (repeats and int(max(values, key=len)) > EXACT)
    )
