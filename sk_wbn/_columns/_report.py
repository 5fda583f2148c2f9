"""Show the user how the columns were read: in one warning, and in `columns_`."""

from collections.abc import Iterable, Sequence
from typing import Any

from sk_wbn._columns._table import Schema
from sk_wbn._utils._display import Tabular, shortened, warn

_MOST_NOTES = 20  # Budget: the lines of one warning.


class ColumnWarning(UserWarning):
    """A column was dropped, partly lost or read by a guess, or is not as it was in training.

    One call gives one such warning, which names each column and the remedy.
    """


def warn_of(notes: Iterable[tuple[Any, str]]) -> None:
    """Gather notes, each with the name of its column, into one warning."""
    names: dict[str, list[str]] = {}
    for name, note in dict.fromkeys(notes):
        names.setdefault(shortened(note), []).append(repr(name))
    lines = [
        f"Column {group[0]}: {note}"
        if len(group) == 1
        else f"Columns {', '.join(_at_most(group))}, each: {note}"
        for note, group in names.items()
    ]
    if lines:
        warn("\n".join(_at_most(lines)), ColumnWarning)


def _at_most(items: list[str]) -> list[str]:
    n_more = len(items) - _MOST_NOTES
    return [*items[:_MOST_NOTES], f"and {n_more:,} more"] if n_more > 0 else items


class ColumnReport(Tabular):
    """How each column was read. Print it, call ``to_frame``, or index it by a column's name.

    A column's entry is a dict. ``kind`` is number, date, duration, category, text, vector or
    ignored. ``format`` tells how a number or a date was parsed, and marks codes and the time.
    ``levels`` lists a category's levels, the most frequent first. A number has them if it is also
    read as a code, and text if its values repeat. ``missing`` is the share of missing cells in the
    fit or a stream's first chunk. A `TableEncoder` adds ``outputs``, the names of those that are
    made from the column.
    """

    def __init__(
        self, schema: Schema, names: Sequence[Any] | None, outputs: list[list[str]] | None = None
    ) -> None:
        self._entries: dict[Any, dict[str, Any]] = {}
        for position, name in enumerate(names or range(schema.n_columns)):
            kind = schema.kind(position)
            category = schema.categories.get(position)
            also = "also a code" if position in schema.codes else ""
            also = "the time_feature" if position == schema.time else also
            self._entries[name] = {
                "kind": kind.content,
                "format": ", ".join(filter(None, [kind.format, also])),
                "levels": list(category.levels) if category else None,
                "missing": None if schema.missing is None else float(schema.missing[position]),
            }
            if outputs:
                self._entries[name]["outputs"] = outputs[position]

    def __getitem__(self, name: Any) -> dict[str, Any]:
        return self._entries[name]

    def __iter__(self) -> Any:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def _records(self) -> list[dict[str, Any]]:
        return [{"column": name, **entry} for name, entry in self._entries.items()]

    def _cell(self, key: str, value: Any) -> str:
        if value is None:
            return ""
        if key in ("levels", "outputs"):
            shown = ", ".join(map(repr, value[:3]))
            more = "..." if len(value) > 3 or len(shown) > 40 else ""
            return f"{len(value):,}: {shown[:40]}{more}"
        return f"{value:.1%}" if key == "missing" else str(value)
