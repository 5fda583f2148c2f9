"""Take the numbers out of a cell that holds a vector, as an object or as text."""

import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._cells import Column, as_text, is_collection, is_missing
from sk_wbn._columns._kind import FEW_LEVELS

# Fewer whole numbers in a cell are more likely a list of identifiers.
_LONG = 8
_SHARE_OF_ONE_LENGTH = 0.8

# How Python, NumPy, torch and PostgreSQL write a vector. pandas' intervals, as (0, 5], are not one.
_BRACKETED = re.compile(r"\[.*\]|(array|tensor)?\(.*\)|\{.*\}", re.DOTALL)
_NOT_NUMBERS = re.compile(r"[][(){},]|np\.\w+|array|tensor|dtype=[\w.]+|shape=\(.*?\)")
_NULL = re.compile("None|null|NULL")


def spell_vectors(texts: list[str]) -> bool:
    """Tell whether some distinct cells of text are vectors of one length."""
    found = (_parsed(text.replace("...", "")) for text in texts)
    vectors = [vector for vector in found if vector is not None and len(vector)]
    lengths = Counter(map(len, vectors))
    if not lengths:
        return False
    length, count = lengths.most_common(1)[0]
    if length < 2 or count < _SHARE_OF_ONE_LENGTH * sum(text != "[]" for text in texts):
        return False
    has_fractions = any((np.nan_to_num(vector) % 1).any() for vector in vectors)
    if not any(map(_BRACKETED.fullmatch, texts)):
        return length >= _LONG and has_fractions
    is_long = length >= _LONG or all("..." in text for text in texts)
    return is_long or (has_fractions and len(texts) > FEW_LEVELS)


def has_vector(cell: Any) -> bool:
    """Tell whether a cell is neither missing nor empty."""
    if is_collection(type(cell)):
        return len(cell) > 0
    # The start is enough to tell, and tidying all of a long cell is slow.
    text = as_text(cell[:100] if isinstance(cell, str) else cell)
    return not is_missing(cell) and text not in ("", "[]", "{}")


def usual_length(column: Column, rows: NDArray[np.intp]) -> int:
    """Return the length that most of these rows' vectors have."""
    return Counter(len(_numbers(column, row)) for row in rows).most_common(1)[0][0]


def stacked(column: Column, rows: NDArray[np.intp], length: int) -> NDArray[np.float64]:
    """Return (rows, length), with NaN for what is missing."""
    x = np.full((len(rows), length), np.nan)
    for position, row in enumerate(rows):
        numbers = _numbers(column, row)
        if len(numbers) == length:
            x[position] = numbers
        elif len(numbers):
            raise ValueError(
                f"Column {column.name!r} holds vectors of length {length}, but that of row {row} "
                f"has {len(numbers)}. Make them all alike, as with one embedding model. If they "
                "are lists of items, join each into a string of words."
            )
    return x


def _numbers(column: Column, row: int) -> NDArray[np.float64]:
    """Return the numbers in a row's cell, of which a missing vector has none."""
    cells, codes = column.distinct
    cell = cells[codes[row]]
    if not has_vector(cell):
        return np.empty(0)
    if is_collection(type(cell)):
        try:
            return np.asarray(cell, dtype=np.float64).ravel()
        except (TypeError, ValueError):
            raise TypeError(
                f"Column {column.name!r} holds a {type(cell).__name__} of other things than "
                f"numbers in row {row}. Join each into a string of words, split the column into "
                "simple ones, or drop it."
            ) from None
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    if (numbers := _parsed(text)) is not None:
        return numbers
    if "..." in text:
        raise ValueError(
            f"Column {column.name!r} holds vectors that were cut short with '...' when they were "
            f"written, as in row {row}. NumPy does that to long arrays. Save the table as Parquet, "
            "or call tolist() on each vector before to_csv."
        )
    raise ValueError(
        f"Column {column.name!r} holds vectors, but row {row} has {text[:40]!r}. Give a list of "
        "numbers there, or None for a missing vector."
    )


def _parsed(text: str) -> NDArray[np.float64] | None:
    try:
        return np.array(_NULL.sub("nan", _NOT_NUMBERS.sub(" ", text)).split(), dtype=np.float64)
    except ValueError:
        return None
