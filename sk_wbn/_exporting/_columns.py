"""The part of the graph that does what `Table` does: from columns to numbers and codes.

Each step handles all its columns in one node, as a row's time goes to the number of nodes.
"""

from typing import Any

import numpy as np

from sk_wbn._columns import DAY, Date, Quantity
from sk_wbn._graph import DOUBLE, FLOAT, INT64, Graph


def with_phases(graph: Graph, measured: str, kinds: list[Quantity]) -> str:
    """Map doubles (rows, quantities) to `Table.numbers`."""
    cycles = [(i, period) for i, kind in enumerate(kinds) for period in kind.cycles]
    if not cycles:
        return measured
    owners, periods = map(np.array, zip(*cycles, strict=True))
    rest = graph("Mod", graph.columns(measured, owners), periods.astype(float), fmod=1)
    rest = graph("Where", graph("Less", rest, 0.0), graph("Add", rest, periods.astype(float)), rest)
    angle = graph("Mul", graph("Div", rest, periods.astype(float)), 2 * np.pi)
    waves = graph.beside([graph("Sin", angle), graph("Cos", angle)])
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


def code_of(graph: Graph, x: str, keys: dict[Any, int]) -> str:
    """Map one column to codes, by `Category.exported_keys`."""
    if None not in keys:
        return graph.look_up(x, {str(key): code for key, code in keys.items()}, -1)
    known = {key: code for key, code in keys.items() if key is not None}
    if isinstance(next(iter(known)), float):
        code = graph.look_up(graph("Cast", x, to=FLOAT), known, -1)
    else:
        code = graph.look_up(graph("Cast", x, to=INT64), known, -1)
        code = graph("Where", graph("Less", graph("Floor", x), x), np.int64(-1), code)
    return graph("Where", graph("IsNaN", x), np.int64(keys[None]), code)
