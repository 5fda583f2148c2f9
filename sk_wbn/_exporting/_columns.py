"""The part of the graph that does what `Table` does: from columns to numbers and codes.

Each step handles all its columns in one node, as a row's time goes to the number of nodes.
"""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from sk_wbn._columns import DAY, VECTOR_CLIP, Date, Quantity, Schema, Vector
from sk_wbn._encoding import GraphTable
from sk_wbn._exporting._levels import LevelKeys
from sk_wbn._graph import DOUBLE, FLOAT, Graph


class Feed(NamedTuple):
    """A matrix of doubles or of strings that holds some of the user's columns."""

    name: str
    columns: list[int]
    is_text: bool
    is_rounded: bool = False
    """Whether the doubles were cast from float32."""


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
            feed, positions = feeds[number], [places[column][1] for column in run]
            whole = len(positions) == len(feed.columns)
            x = feed.name if whole else graph.columns(feed.name, positions)
            parts.append(_as_doubles(graph, x) if feed.is_text and not as_text else x)
        return graph.beside(parts)

    kinds = map(schema.kind, range(schema.n_columns))
    quantities = {i: kind for i, kind in enumerate(kinds) if isinstance(kind, Quantity)}
    numbers = codes = ""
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
    sine, turned = graph("Sin", angle), graph("Sin", graph("Sub", np.pi / 2, angle))
    waves = graph.beside([sine, graph("Add", turned, graph("Mul", sine, np.cos(np.pi / 2)))])
    grids = np.tile([getattr(kinds[i], "grid", 0) or 2.0**-200 for i in owners], 2)
    waves = graph("Mul", graph("Round", graph("Div", waves, grids)), grids)
    waves = graph("Cast", graph("Cast", waves, to=FLOAT), to=DOUBLE)
    parts, order = [measured, waves], []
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
