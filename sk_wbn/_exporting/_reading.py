"""The part of the graph that does what `Table` does: from columns to numbers and codes.

Each step handles all its columns in one node, as a row's time goes to the number of nodes.
"""

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np

from sk_wbn._columns import (
    DAY,
    LONGEST_VALUE,
    VECTOR_CLIP,
    Category,
    Codes,
    Date,
    Quantity,
    Schema,
    Text,
    Vector,
    tidy,
)
from sk_wbn._encoding import GraphTable
from sk_wbn._utils._graph import DOUBLE, FLOAT, INT64, Graph

_MOST_SPELLINGS = 20_000  # Budget: the other spellings of a column's levels that a graph holds.

_WORDS = (
    "true", "false", "1", "0", "1.0", "0.0", " ", "?", "-", "NA", "N/A", "#N/A", "<NA>", "NaN",
    "NaT", "None", "null", "missing", "unknown",
)  # fmt: skip


class Feed(NamedTuple):
    """A matrix of doubles or of strings that holds some of the user's columns."""

    name: str
    columns: list[int]
    is_text: bool
    is_rounded: bool = False
    """Whether the doubles were cast from float32."""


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


def read_table(
    graph: Graph, schema: Schema, keys: dict[int, LevelKeys], feeds: list[Feed]
) -> GraphTable:
    """Add the nodes that take the columns out of the ``feeds``."""
    places = {
        column: (n, i) for n, feed in enumerate(feeds) for i, column in enumerate(feed.columns)
    }

    def take(columns: list[int], as_text: bool) -> str:
        parts = []
        for number, run in groupby(columns, lambda column: places[column][0]):
            feed = feeds[number]
            positions = [places[column][1] for column in run]
            whole = len(positions) == len(feed.columns)
            x = feed.name if whole else graph.columns(feed.name, positions)
            parts.append(_as_doubles(graph, x) if feed.is_text and not as_text else x)
        return graph.beside(parts)

    kinds = map(schema.kind, range(schema.n_columns))
    quantities = {i: kind for i, kind in enumerate(kinds) if isinstance(kind, Quantity)}
    numbers = ""
    codes = ""
    if quantities:
        numbers = _with_phases(graph, take(list(quantities), False), list(quantities.values()))
    if keys:
        codes = graph.beside([k.to_onnx(graph, take([i], k.are_text)) for i, k in keys.items()])
    texts = {i: take([i], True) for i in schema.texts}
    vectors = {i: _components(graph, take([i], False), kind) for i, kind in schema.vectors.items()}
    return GraphTable(schema, numbers, codes, texts, vectors)


def _components(graph: Graph, x: str, kind: Vector) -> str:
    standard = graph("Div", graph("Sub", x, kind.center), kind.scale)
    filled = graph("Where", graph("Equal", x, x), standard, 0.0)  # Only NaN differs from itself.
    return graph("MatMul", graph("Clip", filled, -VECTOR_CLIP, VECTOR_CLIP), kind.axes)


def _as_doubles(graph: Graph, strings: str) -> str:
    blank = graph("Equal", graph.look_up(strings, {"": 1}, 0), np.int64(1))
    return graph("Cast", graph("Where", blank, np.array(["NaN"], object), strings), to=DOUBLE)


def _with_phases(graph: Graph, measured: str, kinds: list[Quantity]) -> str:
    """Map doubles (rows, quantities) to `Table.numbers`."""
    cycles = [(i, period) for i, kind in enumerate(kinds) for period in kind.cycles]
    if not cycles:
        return measured
    owners, periods = map(np.array, zip(*cycles, strict=True))
    rest = graph("Mod", graph.columns(measured, owners), periods.astype(float), fmod=1)
    rest = graph("Where", graph("Less", rest, 0.0), graph("Add", rest, periods.astype(float)), rest)
    angle = graph("Mul", graph("Div", rest, periods.astype(float)), 2 * np.pi)
    # Before 1.29, onnxruntime has no Cos for doubles. The last term is what rounding pi / 2 loses.
    sine = graph("Sin", angle)
    turned = graph("Sin", graph("Sub", np.pi / 2, angle))
    waves = graph.beside([sine, graph("Add", turned, graph("Mul", sine, np.cos(np.pi / 2)))])
    grids = np.tile([getattr(kinds[i], "grid", 0) or 2.0**-200 for i in owners], 2)
    waves = graph("Mul", graph("Round", graph("Div", waves, grids)), grids)
    waves = graph("Cast", graph("Cast", waves, to=FLOAT), to=DOUBLE)
    parts = [measured, waves]
    order = []
    days = [i for i, kind in enumerate(kinds) if isinstance(kind, Date) and kind.day_of_month]
    if days:
        parts.append(_day_of_month(graph, graph.columns(measured, days)))
    for i in range(len(kinds)):
        sines = len(kinds) + np.flatnonzero(owners == i)
        order += [i, *np.c_[sines, sines + len(cycles)].flat]
        order += [len(kinds) + 2 * len(cycles) + days.index(i)] if i in days else []
    return graph.columns(graph.beside(parts), order)


def _day_of_month(graph: Graph, seconds: str) -> str:
    """Strip the Gregorian calendar's periods one by one, counting from 1 March of the year 0."""

    def floor(x: str, divisor: float) -> str:
        return graph("Floor", graph("Div", x, float(divisor)))

    day = graph("Add", floor(seconds, DAY), 719_468.0)
    # Four centuries, a century, four years and a year. The last of each may have a leap day more.
    for length, most in ((146_097, np.inf), (36_524, 3.0), (1461, np.inf), (365, 3.0)):
        n_periods = graph("Clip", floor(day, length), -np.inf, most)
        day = graph("Sub", day, graph("Mul", n_periods, float(length)))
    month = floor(graph("Add", day, 0.5), 30.6)
    return graph("Sub", day, graph("Floor", graph("Sub", graph("Mul", month, 30.6), 0.5)))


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
