"""Warn at the user's own line."""

import inspect
import warnings

_BETWEEN = ("sk_wbn", "sklearn", "imblearn")


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Blame the nearest caller outside this package and the meta-estimators that wrap it."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
