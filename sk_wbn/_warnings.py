"""Warn at the user's own line."""

import inspect
import warnings

_BETWEEN = ("sk_wbn", "sklearn", "imblearn")
_LONGEST_MESSAGE = 1500


def shortened(text: str) -> str:
    """Cut out the middle of a message that quotes a huge cell."""
    half = _LONGEST_MESSAGE // 2
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Blame the nearest caller outside this package and the meta-estimators that wrap it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
