"""The keys by which a graph finds a category's levels."""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from sk_wbn._columns import LONGEST_VALUE, Category, Codes, Text, tidy
from sk_wbn._graph import FLOAT, INT64, Graph

_MOST_SPELLINGS = 20_000
_WORDS = (
    "true", "false", "1", "0", "1.0", "0.0", " ", "?", "-", "NA", "N/A", "#N/A", "<NA>", "NaN",
    "NaT", "None", "null", "missing", "unknown",
)  # fmt: skip


@dataclass(frozen=True)
class LevelKeys:
    """Maps what the graph is given to codes: strings, integers, or values of float32."""

    keys: dict[Any, int]
    nan: int | None = None
    """The code of NaN. None if the keys are strings."""

    missing: str = ""
    blank: str = ""
    """The strings for a missing cell and for an empty one. They differ if their levels do."""

    step: float = 0.0
    """See `Codes.step`."""

    @classmethod
    def of(cls, kind: Category | Codes) -> "LevelKeys":
        """Take numbers where that loses nothing, and otherwise strings."""
        named = {level: code for code, level in enumerate(kind.levels) if level is not None}
        nan = kind.levels.index(None) if len(named) < len(kind.levels) else -1
        if isinstance(kind, Codes):
            return cls(kind.keys, nan, step=kind.step)
        if kind.has_numeric_levels:
            whole = all(float(level) % 1 == 0 and abs(float(level)) < 2**63 for level in named)
            keys = {int(k) if whole else float(np.float32(k)): code for k, code in named.items()}
            if len(keys) == len(named):
                return cls(keys, nan)

        exact = isinstance(kind, Text) and not kind.any_spelling
        loose = [] if exact else [level for level in named if len(level) <= LONGEST_VALUE]
        # Python's own matching says which level each of the other spellings stands for.
        others = [*islice(_spellings(loose), _MOST_SPELLINGS)]
        missing, blank, *codes = kind.codes_of([None, "", *others])
        strings = {text: code for text, code in zip(others, codes, strict=True) if code >= 0}
        strings |= named | {"": blank if nan < 0 and "" in named else missing}
        if missing == blank:
            return cls(strings)
        cell, code = ("blank", blank) if strings[""] == missing else ("missing", missing)
        mark = f"<{cell}>"
        while mark in strings:
            mark += "_"
        marks: dict[str, Any] = {cell: mark}
        return cls(strings | {mark: code}, None, **marks)

    @property
    def are_text(self) -> bool:
        """Whether the graph needs strings."""
        return self.nan is None

    def to_onnx(self, graph: Graph, x: str) -> str:
        """Map one column of strings or of doubles to codes, with -1 for an unseen level."""
        if self.nan is None:
            return graph.look_up(x, self.keys, -1)
        if self.step:
            x = graph("Floor", graph("Div", x, self.step))
        if isinstance(next(iter(self.keys)), float):
            code = graph.look_up(graph("Cast", x, to=FLOAT), self.keys, -1)
        else:
            code = graph.look_up(graph("Cast", x, to=INT64), self.keys, -1)
            code = graph("Where", graph("Less", graph("Floor", x), x), np.int64(-1), code)
        return graph("Where", graph("IsNaN", x), np.int64(self.nan), code)


def _spellings(levels: list[str]) -> Iterator[str]:
    """Yield ways in which other programs write levels and missing values, the likeliest first."""
    cases = (str, str.lower, str.upper, str.title, str.capitalize)
    yield from (case(word) for word in _WORDS for case in cases)
    for level in levels:
        with suppress(ValueError):
            yield from (str(float(level)), str(float(level)).removesuffix(".0"))
    for pattern in ("{}", "{} ", " {}", " {} "):
        for level in levels:
            spellings = (
                *(case(tidy(level)) for case in cases),
                unicodedata.normalize("NFD", level),
                level.replace(" ", "\N{NO-BREAK SPACE}"),
            )
            yield from map(pattern.format, dict.fromkeys(spellings))
