"""What the user is shown: tables as text, HTML or frames, plots, and warnings."""

import html
import inspect
import textwrap
import warnings
from functools import partial
from importlib import import_module
from typing import Any

from tabulate import tabulate

_PRINTED_ROWS = 60  # Budget: of a table.
_LINE = 100  # Budget: the characters of a printed note's line.
_HEADING = 7  # Budget: and of a heading's in a wide table, unless its cells are wider.
_LONGEST_MESSAGE = 1500  # Budget: in characters.

# The packages whose frames lie between a user's call and our warning.
_BETWEEN = ("sk_wbn", "sklearn", "imblearn", "joblib", "contextlib")


def optional(module: str, purpose: str, extra: str | None = None) -> Any:
    """Import a module that is no dependency, or say how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        hint = f" (it is in the extra sk-wbn[{extra}])" if extra else ""
        raise ImportError(f"{purpose} needs {package}. Run: pip install {package}{hint}") from error


class Tabular:
    """A result that is a table, with notes below it."""

    def to_frame(self) -> Any:
        """Return the table as a pandas DataFrame."""
        return optional("pandas", "to_frame").DataFrame(self._records())

    def _records(self) -> list[dict[str, Any]]:
        raise NotImplementedError

    def _shown(self) -> list[dict[str, Any]]:
        return self._records()

    def _cell(self, key: str, value: Any) -> str:
        return f"{value:.3f}" if isinstance(value, float) else str(value)

    def _notes(self) -> list[str]:
        return []

    def _render(self, style: str) -> tuple[str, list[str]]:
        records = self._shown()
        notes = self._notes()
        if len(records) > _PRINTED_ROWS:
            notes = [f"{len(records) - _PRINTED_ROWS:,} more rows are in to_frame().", *notes]
        rows = [[self._cell(*item) for item in row.items()] for row in records[:_PRINTED_ROWS]]
        if not rows:
            return "", notes
        headers = list(records[0])
        if len(tabulate(rows, headers, disable_numparse=True).splitlines()[1]) > _LINE:
            widths = (max(_HEADING, *map(len, cells)) for cells in zip(*rows, strict=True))
            headers = [*map(partial(textwrap.fill, break_long_words=False), headers, widths)]
        return tabulate(rows, headers, style, disable_numparse=True), notes  # It escapes HTML.

    def __repr__(self) -> str:
        table, notes = self._render("simple")
        lines = (textwrap.fill(note, _LINE, subsequent_indent="  ") for note in notes)
        return "\n".join([table, "", *lines]).strip("\n")

    def _repr_html_(self) -> str:
        table, notes = self._render("html")
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in notes)


def pyplot() -> Any:
    """Import matplotlib, which is optional."""
    return optional("matplotlib.pyplot", "Plotting", extra="plot")


def axes_or_new(ax: Any, size: tuple[float, float]) -> Any:
    """Return ``ax``, or the axes of a new figure of this size in inches."""
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def literal(text: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def shortened(text: str) -> str:
    """Cut out the middle of a message that quotes a huge cell."""
    half = _LONGEST_MESSAGE // 2
    return text if len(text) <= _LONGEST_MESSAGE else f"{text[:half]} ... {text[-half:]}"


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Blame the nearest caller outside this package and the meta-estimators that wrap it."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _BETWEEN:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
