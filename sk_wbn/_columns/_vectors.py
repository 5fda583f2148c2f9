"""The kind of column whose cells are vectors of numbers, such as embeddings."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.decomposition import PCA

from sk_wbn._columns._cells import Column, as_text, is_missing
from sk_wbn._columns._kind import FEW_LEVELS, Kind

Floats = NDArray[np.float64]

# In standard deviations. Stored models depend on it.
VECTOR_CLIP = 10.0
_MOST_AXES = 512
_MOST_VALUES = 2**22
_RIDGE = 4.0
# Fewer whole numbers in a cell are more likely a list of identifiers.
_LONG = 8
_SHARE_OF_ONE_LENGTH = 0.8

# How Python, NumPy, torch and PostgreSQL write a vector. pandas' intervals, as (0, 5], are not one.
_WRITTEN = re.compile(r"\[.*\]|(array|tensor)?\(.*\)|\{.*\}", re.DOTALL)
_NOT_NUMBERS = re.compile(r"[][(){},]|np\.\w+|array|tensor|dtype=[\w.]+|shape=\(.*?\)")
_NULL = re.compile("None|null|NULL")


@dataclass(frozen=True)
class Vector(Kind):
    """Numbers that are standardized, and then turned to their principal axes and whitened."""

    content = "vector"

    center: Floats
    scale: Floats
    axes: Floats
    """Of shape (length, components), in order of their variance."""

    @classmethod
    def of(cls, column: Column, rows: NDArray[np.intp]) -> Self | None:
        """Learn from these rows, or return None if none of them has a vector."""
        cells, codes = column.distinct
        present = rows[np.fromiter(map(_is_filled, cells), bool)[codes[rows]]]
        if not len(present):
            return None
        length = _usual_length(column, _evenly(present, 100))
        x = _stacked(column, _evenly(present, _MOST_VALUES // length), length)
        x = np.ma.masked_invalid(x)
        center, spread = x.mean(axis=0).filled(0), x.std(axis=0).filled(0)
        # A number that does not vary yet may do so later, and then likely as much as the others.
        scale = np.where(spread > 1e-9 * spread.max(), spread, spread.mean() or 1.0)
        standard = ((x - center) / scale).filled(0).clip(-VECTOR_CLIP, VECTOR_CLIP)
        return cls(center, scale, _whitening_axes(standard))

    @property
    def length(self) -> int:
        """How many numbers a cell has."""
        return len(self.center)

    def components(self, column: Column) -> NDArray[np.float32]:
        """Return (rows, components). A missing number is the mean, so a missing vector is zeros."""
        n_rows, step = len(column.distinct[1]), 1 + _MOST_VALUES // (4 * self.length)
        found = np.empty((n_rows, self.axes.shape[1]), np.float32)
        for start in range(0, n_rows, step):
            rows = np.arange(start, min(start + step, n_rows))
            standard = (_stacked(column, rows, self.length) - self.center) / self.scale
            found[rows] = np.nan_to_num(standard.clip(-VECTOR_CLIP, VECTOR_CLIP)) @ self.axes
        return found


def distances(components: NDArray[np.float32]) -> Floats:
    """Return how far each vector is from the mean, or NaN for a missing one."""
    distance = np.sqrt(np.einsum("rc,rc->r", components, components), dtype=np.float64)
    return np.where(distance > 0, distance, np.nan)


def spell_vectors(texts: list[str]) -> bool:
    """Tell whether some distinct cells of text are vectors of one length."""
    if cut := [text for text in texts if "..." in text]:
        return all(_parsed(text.replace("...", "")) is not None for text in cut)
    vectors = [vector for vector in map(_parsed, texts) if vector is not None and len(vector)]
    length, count = (Counter(map(len, vectors)).most_common(1) or [(0, 0)])[0]
    if length < 2 or count < _SHARE_OF_ONE_LENGTH * sum(text != "[]" for text in texts):
        return False
    has_fractions = any((np.nan_to_num(vector) % 1).any() for vector in vectors)
    return length >= _LONG or (has_fractions and len(texts) > FEW_LEVELS)


def _whitening_axes(x: Floats) -> Floats:
    """Whiten as ridge regression would: an axis that few rows cannot measure stays short."""
    n_rows, length = x.shape
    n_axes = min(length, _MOST_AXES)
    # Faint noise completes the axes that too few rows leave out, as a stream may need them later.
    noise = 1e-3 * np.random.default_rng(0).normal(size=(max(2, n_axes + 1 - n_rows), length))
    pca = PCA(n_axes, random_state=0).fit(np.vstack([x, noise]))
    return pca.components_.T / np.sqrt((pca.singular_values_**2 + _RIDGE * length) / n_rows)


def _evenly(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    return rows[:: 1 + len(rows) // (most + 1)]


def _usual_length(column: Column, rows: NDArray[np.intp]) -> int:
    return Counter(len(_numbers(column, row)) for row in rows).most_common(1)[0][0]


def _stacked(column: Column, rows: NDArray[np.intp], length: int) -> Floats:
    """Return (rows, length), with NaN for what is missing."""
    x = np.full((len(rows), length), np.nan)
    for position, row in enumerate(rows):
        numbers = _numbers(column, row)
        if len(numbers) == length:
            x[position] = numbers
        elif len(numbers):
            raise ValueError(
                f"Column {column.name!r} holds vectors of {length} numbers, but that of row {row} "
                f"has {len(numbers)}. Make them all alike, as with one embedding model. If they "
                "are lists of items, join each into a string of words."
            )
    return x


def _is_filled(cell: Any) -> bool:
    if isinstance(cell, Collection) and not isinstance(cell, str | bytes):
        return len(cell) > 0
    # The start is enough to tell, and tidying all of a long cell is slow.
    text = as_text(cell[:100] if isinstance(cell, str) else cell)
    return not is_missing(cell) and text not in ("", "[]", "{}")


def _numbers(column: Column, row: int) -> Floats:
    """Return the numbers in a row's cell, of which a missing vector has none."""
    cells, codes = column.distinct
    cell = cells[codes[row]]
    if not _is_filled(cell):
        return np.empty(0)
    if isinstance(cell, Collection) and not isinstance(cell, str | bytes):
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


def _parsed(text: str) -> Floats | None:
    if not _WRITTEN.fullmatch(text.strip()):
        return None
    try:
        return np.array(_NULL.sub("nan", _NOT_NUMBERS.sub(" ", text)).split(), dtype=np.float64)
    except ValueError:
        return None
