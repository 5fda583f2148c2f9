"""The kind of column whose cells are vectors of numbers, such as embeddings."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.decomposition import PCA

from sk_wbn._table._frames import Column, as_text, is_collection, is_missing
from sk_wbn._table._kind import FEW_LEVELS, Kind
from sk_wbn._utils._arrays import blocks

VECTOR_CLIP = 10.0  # Frozen: in standard deviations.
_MOST_AXES = 512  # Budget: the principal components.
_PCA_VALUES = 2**22  # Budget: the numbers that they are found from.
_RIDGE = 4.0  # Tuned: see `_whitening_axes`.
_OUTLYING = 10  # Tuned: a vector this many times as far out as usual is left out of the scale.
_FEWEST_VECTORS = 20  # Tuned: fewer have no usual size.
_RESCALED = 4  # Tuned: new vectors draw a warning if this many times as large or as small.
_LONG = 8  # Tuned: fewer whole numbers in a cell are more likely a list of identifiers.
_SHARE_OF_ONE_LENGTH = 0.8  # Tuned: text is taken for vectors if this share of it has one length.


# How Python, NumPy, torch and PostgreSQL write a vector. pandas' intervals, as (0, 5], are not one.
_BRACKETED = re.compile(r"\[.*\]|(array|tensor)?\(.*\)|\{.*\}", re.DOTALL)
_NOT_NUMBERS = re.compile(r"[][(){},]|np\.\w+|array|tensor|dtype=[\w.]+|shape=\(.*?\)")
_NULL = re.compile("None|null|NULL")


@dataclass(frozen=True)
class Vector(Kind):
    """Numbers that are standardized, and then turned to their principal axes and whitened."""

    content = "vector"

    center: NDArray[np.float64]
    scale: NDArray[np.float64]
    axes: NDArray[np.float64]
    """Of shape (length, components), in order of their variance."""

    magnitude: float
    """The usual size of a vector's numbers, or 0 if there were too few vectors to tell."""

    @classmethod
    def of(cls, column: Column, rows: NDArray[np.intp]) -> Self | None:
        """Learn from these rows, or return None if none of them has a vector."""
        cells, codes = column.distinct
        present = rows[np.fromiter(map(has_vector, cells), bool)[codes[rows]]]
        if not len(present):
            return None
        length = usual_length(column, _evenly(present, 100))
        x = stacked(column, _evenly(present, _PCA_VALUES // length), length)
        known = np.ma.masked_invalid(x)
        usual = _without_outliers(known)
        center = usual.mean(axis=0).filled(0)
        spread = usual.std(axis=0).filled(0)
        # A number that does not vary yet may do so later, and then likely as much as the others.
        varies = spread > 1e-9 * np.abs(center)
        scale = np.where(varies, spread, np.median(spread[varies]) if varies.any() else 1.0)
        axes = _whitening_axes(_standardized(x, center, scale))
        return cls(center, scale, axes, _median_size(_sizes(x)))

    @property
    def length(self) -> int:
        """How many numbers a cell has."""
        return len(self.center)

    def components(self, column: Column) -> NDArray[np.float32]:
        """Return (rows, components). A missing number is the mean, so a missing vector is zeros."""
        rows = np.arange(len(column.distinct[1]))
        found = np.empty((len(rows), self.axes.shape[1]), np.float32)
        sizes = np.empty(len(rows))
        for part in blocks(len(rows), self.length):
            x = stacked(column, rows[part], self.length)
            found[part] = _standardized(x, self.center, self.scale) @ self.axes
            sizes[part] = _sizes(x)
        ratio = self.magnitude and _median_size(sizes) / self.magnitude
        if ratio and not 1 / _RESCALED < ratio < _RESCALED:
            column.notes.append(
                f"its numbers are about {ratio:.2g} times those in training. Make the vectors as "
                "you did then, with the same model and normalization."
            )
        return found


def distances(components: NDArray[np.float32]) -> NDArray[np.float64]:
    """Return how far each vector is from the mean, or NaN for a missing one."""
    distance = np.sqrt(np.einsum("rc,rc->r", components, components), dtype=np.float64)
    return np.where(distance > 0, distance, np.nan)


def _standardized(
    x: NDArray[np.float64], center: NDArray[np.float64], scale: NDArray[np.float64]
) -> NDArray[np.float64]:
    return np.nan_to_num(((x - center) / scale).clip(-VECTOR_CLIP, VECTOR_CLIP))


def _without_outliers(x: np.ma.MaskedArray) -> np.ma.MaskedArray:
    """Drop rows such as a placeholder of -999s, beside which all others would look alike."""
    distance = np.abs(x - np.ma.median(x, axis=0)).sum(axis=1).filled(0)
    return x[distance <= (_OUTLYING * _median_size(distance) or np.inf)]


def _sizes(x: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.nansum(np.abs(x), axis=1)


def _median_size(sizes: NDArray[np.float64]) -> float:
    """Leave zeros out, as they may stand for missing vectors. Return 0 if few others remain."""
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    return float(np.median(sizes)) if len(sizes) >= _FEWEST_VECTORS else 0.0


def _whitening_axes(x: NDArray[np.float64]) -> NDArray[np.float64]:
    """Whiten as ridge regression would: an axis that few rows cannot measure stays short."""
    n_rows, length = x.shape
    n_axes = min(length, _MOST_AXES)
    # Faint noise completes the axes that too few rows leave out, as a stream may need them later.
    noise = 1e-3 * np.random.default_rng(0).normal(size=(max(2, n_axes + 1 - n_rows), length))
    pca = PCA(n_axes, random_state=0).fit(np.vstack([x, noise]))
    return pca.components_.T / np.sqrt((pca.singular_values_**2 + _RIDGE * length) / n_rows)


def _evenly(rows: NDArray[np.intp], most: int) -> NDArray[np.intp]:
    return rows[:: 1 + len(rows) // (most + 1)]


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
            return np.ma.filled(np.asanyarray(cell, dtype=np.float64), np.nan).ravel()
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
