"""Read and spell a length of time that is a parameter, such as a window."""

import datetime as dt
import re
from numbers import Real
from typing import Any

import numpy as np

from sk_wbn._columns._spellings import DAY, read_duration

_UNITS = {"D": DAY, "h": 3600, "min": 60, "s": 1}
_MONTH_OR_MINUTE = re.compile(r"\d ?M\b")


def as_length(value: Any, parameter: str, in_seconds: bool) -> float:
    """Return the length ``in_seconds``, or else as the plain number that it must be."""
    length = np.nan
    if not in_seconds:
        if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
            length = float(value)
    elif isinstance(value, dt.timedelta | np.timedelta64):
        length = np.timedelta64(value, "us") / np.timedelta64(1, "s")
    elif isinstance(value, str) and not _MONTH_OR_MINUTE.search(value):
        length = read_duration(value)[0]
    if not 0 <= length < np.inf:
        found = "dates" if in_seconds else "numbers"
        wanted = (
            "a timedelta, or a string such as '2h' or '30D' (months vary, so write days)"
            if in_seconds
            else "a number"
        )
        raise ValueError(
            f"{parameter} has {value!r}, but the time holds {found}. Give a length that is not "
            f"negative, as {wanted}."
        )
    return float(length)


def spelled_length(length: float, in_seconds: bool, *, rounded: bool) -> tuple[str, float]:
    """Return a length's name in its largest unit, and the length, maybe rounded to one digit."""
    units = _UNITS if in_seconds else {"": 1}
    fitting = (u for u, size in units.items() if (length >= size if rounded else not length % size))
    unit = next(fitting, [*units][-1])
    if rounded:
        length = float(f"{length / units[unit]:.1g}") * units[unit]
    return f"{length / units[unit]:.12g}{unit}", length
