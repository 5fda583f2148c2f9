"""Give each entity or level a number of its own, with no table to keep. Pickles hold these."""

import re
import unicodedata
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._table import READ_AS_MISSING, Column, level_name
from sk_wbn._utils._arrays import Floats, Rows

EXACT = 2**53  # Frozen: larger whole numbers are hashed.
# Frozen: the multipliers of the function in `hashed`.
_SPLITMIX64 = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)

_NUMERAL = re.compile(r"([-+]?\d{1,99})(\.\d{0,99})?")  # Frozen.
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(READ_AS_MISSING, np.nan)  # Frozen.
_UNEVEN = -1  # Frozen: see `width_of`.


def width_of(column: Column, rows: Rows) -> int | None:
    """Tell how a number would be spelled among these names, as a CSV reader makes 7 of "007".

    That is with zeros up to a width, which may be 0. None is for a column of numbers.
    """
    if column.codes is None:
        return None
    names = [name.strip() for name in column.values[column.counts(rows) > 0] if type(name) is str]
    numerals = [name for name in names if _NUMERAL.fullmatch(name)]
    if all(name == level_name(float(name) if "." in name else int(name)) for name in numerals):
        return 0 if names else None
    is_even = all(name.isdigit() and len(name) == len(numerals[0]) for name in numerals)
    return len(numerals[0]) if is_even else _UNEVEN


def keys_of(column: Column, width: int | None = None, *, is_old: bool = False) -> Floats:
    """Return each row's key, which is NaN for a missing value.

    With a ``width``, "007" and "7" differ. Without one, both are the number 7.
    """
    if column.codes is None and not width:
        numbers = column.values.astype(np.float64)
        if not (np.abs(numbers) >= EXACT).any():
            return numbers
    values, codes = column.distinct
    cells = values.tolist()
    if is_old:
        return np.array([_key(level_name(cell) or "", by_value=True) for cell in cells])[codes]
    if width == _UNEVEN and any(type(cell) in (int, float) and cell == cell for cell in cells):
        raise ValueError(
            f"Column {column.name!r} holds numbers, but at fit it was text that a number may spell "
            "in several ways, such as '07' and '007'. Read it as text."
        )
    keys = (_key(_name(cell, width or 0), by_value=width is None) for cell in cells)
    return np.fromiter(keys, np.float64, len(cells))[codes]


def _name(cell: Any, width: int) -> str:
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell)
    if isinstance(cell, bytes):
        return cell.decode() if re.fullmatch(rb"[!-~]+", cell) else f"\0{cell.hex()}"
    return (name := level_name(cell) or "") and name.zfill(width)


def _key(name: str, *, by_value: bool) -> float:
    name = name.strip()
    if (word := _WORDS.get(name.lower())) is not None:
        return word
    if (numeral := _NUMERAL.fullmatch(name)) and (by_value or name == level_name(float(name))):
        if abs(number := float(name)) < EXACT:
            return number
        name = str(int(numeral[1]))
    digest = int.from_bytes(blake2b(name.encode(errors="replace"), digest_size=8).digest())
    return (EXACT + digest % EXACT) * 2.0 ** (digest >> 56)  # Beyond the numbers, in 60 bits.


def hashed(columns: list[Floats]) -> Floats:
    """Mix columns of keys or numbers into one whole number for each row."""
    hashes: NDArray[np.uint64] = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        # Zero has two signs, and NaN many spellings.
        hashes += np.where(np.isnan(values), np.pi, values + 0.0).view(np.uint64)
        for multiplier in _SPLITMIX64:
            hashes ^= hashes >> np.uint64(31)
            hashes *= np.uint64(multiplier)
    return (hashes >> np.uint64(11)).astype(np.float64)  # A double holds 53 bits.
