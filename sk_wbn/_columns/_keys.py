"""Give each value a number of its own, whatever its dtype, and with no table of levels to keep.

Pickles of `EntityHistory` hold these numbers, so nothing here may change them.
"""

import re
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns._category import READ_AS_MISSING, level_name
from sk_wbn._columns._cells import Column
from sk_wbn._columns._codes import is_whole

_EXACT = 2**53
_NUMERAL = re.compile(r"([-+]?\d{1,99})(\.\d{0,99})?")
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(READ_AS_MISSING, np.nan)
_SPLITMIX64 = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)


def keys_of(column: Column) -> NDArray[np.float64]:
    """Return each row's key, which is NaN for a missing value."""
    if column.codes is None:
        numbers = column.values.astype(np.float64)
        if not (np.abs(numbers) >= _EXACT).any():
            return numbers
    values, codes = column.distinct
    return np.fromiter(map(_key, values.tolist()), np.float64, len(values))[codes]


def hashed(hashes: NDArray[np.uint64], values: NDArray[np.float64]) -> NDArray[np.uint64]:
    """Mix one more column of keys or numbers into the rows' ``hashes``."""
    with np.errstate(over="ignore"):  # A CSV file may change a fraction's last digit.
        values = np.where(is_whole(values), values, values.astype(np.float32))
    values += 0.0  # Zero has two signs, and NaN many spellings.
    values[np.isnan(values)] = np.pi
    hashes = hashes + values.view(np.uint64)
    for multiplier in _SPLITMIX64:
        hashes ^= hashes >> np.uint64(31)
        hashes *= np.uint64(multiplier)
    return hashes


def _key(cell: Any) -> float:
    """Give 7, 7.0 and "007" one key, as a CSV file turns each into the other. Hash the rest."""
    name = (level_name(cell) or "").strip()
    if (word := _WORDS.get(name.lower())) is not None:
        return word
    if numeral := _NUMERAL.fullmatch(name):
        if abs(number := float(name)) < _EXACT:
            return number
        name = str(int(numeral[1]))
    digest = int.from_bytes(blake2b(name.encode(errors="replace"), digest_size=8).digest())
    return (_EXACT + digest % _EXACT) * 2.0 ** (digest >> 56)  # Beyond the numbers, in 60 bits.
