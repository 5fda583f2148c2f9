"""Recognize a column's kind at fit, and tell the user where that was a guess or lost something."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._category import Category
from sk_wbn._columns._cells import NUMBERS, Column, as_text, is_missing
from sk_wbn._columns._kind import FEW_LEVELS, Counts, Ignored, Kind, Quantity
from sk_wbn._columns._numbers import Number, NumericText
from sk_wbn._columns._spellings import LONGEST_VALUE, is_limit
from sk_wbn._columns._text import Text, is_text
from sk_wbn._columns._times import Date, Duration
from sk_wbn._columns._vectors import Vector, spell_vectors

Rows = NDArray[np.intp]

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

_FRESH: dict[str, Quantity] = {"number": Number(), "duration": Duration(), "date": Date()}

_SAMPLED_VALUES = 64  # Budget: the distinct cells that rule out most kinds.
_FEW_WORDS = 5  # Tuned: up to this many words among numbers are markers for missing ones.
_CODE_LENGTH = 5  # Tuned: digits that always have one length, of this or more, are codes.
_SPELLED_LEVELS = 1000  # Tuned: among more levels, two codes may well differ only in case.

_UNIT = re.compile(r".*\d ?([^\W\d]{1,12}|°[CF]|[a-z]+/[a-zA-Z]+)")
_JSON_WITH_NUMBER = re.compile(r"""[\[{].*["']: ?["'\[]?-?\d+(\.\d+)?(e[-+]?\d+)?["']? ?[],}]""")
_LOOKS_LIKE_DATE = re.compile(r"\d\d?\W+(de )?[^\W\d]{3,}\W+(de )?(19|20)\d\d\b.*")


def infer_kind(column: Column, rows: Rows, typical: Rows, *, stream: bool, declared: bool) -> Kind:
    """Choose a kind from ``rows``, unless the user has ``declared`` the column a category.

    A ``stream`` keeps what may vary in later chunks.
    """
    kind = _kind_of(column, rows, typical, stream, declared)
    return kind.with_zone_of(column) if isinstance(kind, Date) else kind


def _kind_of(column: Column, rows: Rows, typical: Rows, stream: bool, declared: bool) -> Kind:
    if column.content == "vector":
        return Vector.of(column, rows) or _empty(column, stream)
    if column.codes is None and not declared:
        values = column.values[rows]
        if np.isnan(values).all():
            return _empty(column, stream)
        if not stream and values.min() == values.max():
            column.notes.append("it is constant, and so has no effect. Drop it.")
        return _FRESH[column.content]

    counts = column.counts(rows)
    usual = counts if typical is rows else column.counts(typical)
    if column.content == "text" and not declared:
        present = np.flatnonzero(counts)
        sampled = column.values[present[:: 1 + len(present) // _SAMPLED_VALUES]]
        few = Column(column.name, "text", sampled, np.arange(len(sampled), dtype=np.int32))
        if not few.filled.any() and not counts[column.filled].any():
            return _empty(column, stream)
        if quantity := _spelled_quantity(column, counts, usual, few):
            return quantity
        texts = [text for text in few.texts if text]
        if spell_vectors(texts):
            return Vector.of(column, rows) or _empty(column, stream)
        as_words = not column.notes and is_text(column, rows, stream)
        _note_json(column, texts)
        if as_words:
            return Text.of(column, rows)
    return _category(column, rows, counts, usual, stream)


def _note_json(column: Column, texts: list[str]) -> None:
    n_json = sum(bool(_JSON_WITH_NUMBER.match(text[:LONGEST_VALUE])) for text in texts)
    if len(texts) > FEW_LEVELS and 2 * n_json > len(texts):
        column.notes.append(
            "it holds JSON, which is not parsed, so the sizes of its numbers are lost. Give each "
            "field a column, as with pandas.json_normalize(column.map(json.loads)), or name it in "
            "text_features to read it as words."
        )


def _empty(column: Column, stream: bool) -> Kind:
    if not stream:
        column.notes.append("it is empty, and so is ignored. Drop it, or check how it was read.")
        return Ignored()
    column.notes.append(
        "it is empty in the first chunk, which fixes its kind and scale. It will be read as "
        "unscaled numbers, and other text will be lost. Start with a chunk that has values in "
        "it or, if it is a category, name it in categorical_features."
    )
    untyped = column.content in ("number", "text", "vector")
    return NumericText(unreadable=0.0) if untyped else _FRESH[column.content]


def _category(column: Column, rows: Rows, counts: Counts, usual: Counts, stream: bool) -> Kind:
    # Good and Turing: new levels will be about as frequent as those that have been seen once.
    n_once = int((counts == 1).sum())
    unseen = float((usual[counts == 1].sum() + 1) / (usual.sum() + 1))
    first = next((value for value in column.distinct[0][:9] if not is_missing(value)), None)
    numeric = isinstance(first, NUMBERS) and column.content not in ("date", "duration")
    category = Category([], unseen=unseen, numeric=numeric).extended(column, rows)
    if len(category.levels) == 1 and not stream:
        column.notes.append("it is constant, and so has no effect. Drop it.")
    if len(category.levels) <= _SPELLED_LEVELS and (twins := category.twins()):
        column.notes.append(
            f"{twins[0]!r} and {twins[1]!r} are separate levels. If they are one, spell them alike."
        )
    if len(category.levels) <= FEW_LEVELS or 2 * n_once <= len(rows) - _n_missing(column, counts):
        return category
    ignored = len(category.levels) == len(rows) and not stream
    fate = "it is ignored, as no value repeats" if ignored else "most of its values occur only once"
    column.notes.append(
        f"{fate}, so {'nothing' if ignored else 'little'} can be learned from it. Drop it if it "
        "is an identifier, name it in text_features if its parts mean something, or convert it if "
        "it holds numbers or dates."
    )
    return Ignored() if ignored else category


def _n_missing(column: Column, counts: Counts) -> int:
    """Count the rows of the most frequent value, if that stands for no value."""
    top = counts.argmax()
    return 0 if as_text(column.distinct[0][top]) else int(counts[top])


def _spelled_quantity(
    column: Column, counts: Counts, usual: Counts, few: Column
) -> Quantity | None:
    """Return the quantity that a column of text spells. A ``few`` of its values rule out most."""
    texts = [text[:LONGEST_VALUE] for text in few.texts if text]
    units = {match[1] for text in texts if (match := _UNIT.fullmatch(text))}
    candidates: list[Quantity] = [_FRESH["date"], Duration(), NumericText()]
    if len(units) == 1 and len(texts) > FEW_LEVELS:  # It comes first if it may be metres.
        candidates.insert(0 if units == {"m"} else len(candidates), NumericText(unit=units.pop()))
    for candidate in candidates:
        if 2 * (~np.isnan(candidate.parse(few))).sum() < len(texts):
            continue
        kind = candidate.settled(column, counts)
        parsed = kind.parse(column)
        read = ~np.isnan(parsed) & (counts > 0)
        faults = ~read & column.filled & (counts > 0)
        if _mostly(column, counts, read, faults, kind) and not (
            kind.content == "number" and _are_codes(column, counts, read, parsed)
        ):
            if faults.any():
                column.notes.append(
                    f"it is read as {kind.content}s, so {counts[faults].sum():,} cells such as "
                    f"{column.texts[faults.argmax()]!r} count as missing. Correct them, or name "
                    "the column in categorical_features."
                )
            return replace(kind, unreadable=float(usual[faults].sum() / usual.sum()))
        column.notes.clear()
    if len(texts) > FEW_LEVELS and 2 * (~np.isnan(NumericText().parse(few))).sum() > len(texts):
        if not any(_has_leading_zero(text) for text in column.texts):
            column.notes.append(
                "it is read as categories, as its numbers look like codes. Convert it to a "
                "numeric dtype, or name it in categorical_features, to say which you mean."
            )
    elif texts and all(map(_LOOKS_LIKE_DATE.fullmatch, texts)):
        column.notes.append(
            f"it is read as categories, as the month in {texts[0]!r} or others is not English. "
            "Convert the column to dates."
        )
    return None


def _mostly(
    column: Column, counts: Counts, read: NDArray[np.bool_], faults: NDArray[np.bool_], kind: Kind
) -> bool:
    """Tell whether the values that could not be read are stray ones, rather than levels."""
    n_read = counts[read].sum()
    n_faults = counts[faults].sum()
    if not n_faults or read.sum() <= FEW_LEVELS:
        return bool(n_read and not n_faults)
    n_codes = sum(bool(re.search(r"\d", column.texts[i])) for i in np.flatnonzero(faults))
    if n_codes > _FEW_WORDS and kind.content == "number":  # Such as V57 among diagnoses.
        return bool(n_faults < n_read * (0.1 if 2 * read.sum() > n_read else 0.01))
    return bool(faults.sum() <= _FEW_WORDS or n_faults < n_read)


def _are_codes(
    column: Column, counts: Counts, read: NDArray[np.bool_], parsed: NDArray[np.float64]
) -> bool:
    """Tell from their spelling whether numbers name things. The labels may show more codes."""
    values = [column.texts[i] for i in np.flatnonzero(read)]
    if all(map(str.isalpha, values)):  # Such as "yes" and "no".
        return True
    if len(values) <= FEW_LEVELS and any(map(is_limit, values)):
        return True  # Such as the bands "<18" and ">65".
    repeats = 2 * len(values) < counts[read].sum()
    if len(np.unique(parsed[read])) < len(set(values)) <= FEW_LEVELS and repeats:
        return True  # Such as the versions 1.1 and 1.10.
    if not all(map(str.isdigit, values)):  # A padded amount seldom repeats, and a diagnosis does.
        return bool(repeats and any(re.fullmatch(r"0\d+\.\d+", value) for value in values))
    if any(map(_has_leading_zero, values)):
        return True
    if any(isinstance(value, str) for value in column.values[~read & (counts > 0)]):
        return False  # Its markers explain why the column is text.
    lengths = set(map(len, values))
    alike = repeats and len(lengths) == 1 and max(lengths) >= _CODE_LENGTH
    return bool(len(values) <= FEW_LEVELS or alike)


def _has_leading_zero(text: str) -> bool:
    return len(text) > 1 and text[0] == "0" and text.isdigit()
