"""The graph from columns to the networks' inputs. It mirrors `Table` and `Encoder.encode`.

Each step handles all its columns in one node, as a row's time goes to the number of nodes.
Numbers are doubles until they are scaled and binned.
"""

from typing import Any

import numpy as np

from sk_wbn._columns import Quantity, Schema
from sk_wbn._encoding import Encoder, Evidence, Levels, NonZeros
from sk_wbn._encoding._evidence import LARGEST_MULTIPLE
from sk_wbn._encoding._scaling import CLIP, FAR
from sk_wbn._exporting._graph import DOUBLE, FLOAT, INT64, Graph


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
    order = []
    for i in range(len(kinds)):
        sines = len(kinds) + np.flatnonzero(owners == i)
        order += [i, *np.c_[sines, sines + len(cycles)].flat]
    return graph.columns(graph.beside([measured, waves]), order)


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


def encode(graph: Graph, encoder: Encoder, schema: Schema, numbers: str, codes: str) -> str:
    """Map doubles (rows, numbers) and integers (rows, categories) to floats (rows, inputs)."""
    if encoder.scaler is None:
        return graph("Cast", numbers, to=FLOAT)
    scaler, bins, place = (
        encoder.scaler,
        encoder.bins,
        {c: i for i, c in enumerate(sorted(schema.categories))},
    )
    parts, ramps = [], []
    if len(scaler.center):
        x = numbers if encoder.own is None else graph.columns(numbers, encoder.own)
        if contrasts := encoder.contrasts:
            left, right = graph.columns(x, contrasts.left), graph.columns(x, contrasts.right)
            x = graph.beside([x, graph("Sub", left, right)])
        z = graph("Mul", graph("Sub", x, scaler.center), scaler.factor)
        z = graph("Clip", graph("Where", graph("IsNaN", z), scaler.fill, z), -FAR, FAR)
        damping = graph("Sqrt", graph("Add", graph("Mul", graph("Mul", z, z), 1 / CLIP**2), 1.0))
        parts.append(graph("Div", z, damping))
        if len(scaler.flagged):
            parts.append(graph("IsNaN", graph.columns(x, scaler.flagged)))
        if len(bins):
            rise = graph(
                "Mul", graph("Sub", graph.columns(z, bins.column), bins.middle), bins.slope
            )
            ramps.append(graph("Clip", rise, -0.5, 0.5))
    if hot := [(place[c], level) for c, size in encoder.one_hot.items() for level in range(size)]:
        columns, levels = np.array(hot, dtype=np.int64).T
        parts.append(graph("Equal", graph.columns(codes, columns), levels))
    parts = [graph("Cast", part, to=FLOAT) for part in parts + ramps]
    if encoder.evidence:
        parts.append(_evidence(graph, encoder.evidence, schema, place, numbers, codes))
    return graph.beside(parts) if parts else ""


def _evidence(
    graph: Graph,
    evidence: Evidence,
    schema: Schema,
    place: dict[int, int],
    numbers: str,
    codes: str,
) -> str:
    """Give each level of each source one key, and look all of them up in one table."""
    sources = [source for source in evidence.sources if isinstance(source, Levels)]
    parts = []
    if sources:
        terms = [evidence.terms(position) for position in range(len(sources))]
        base = 1 + max(len(kind.levels) for kind in schema.categories.values())
        rows: dict[int, int] = {}
        n_rows = 0
        for position, (source, tally) in enumerate(zip(sources, evidence.tallies, strict=False)):
            first = tally.keys >> 32 if len(source.columns) == 2 else tally.keys
            keys = (position * base + first) * base + (tally.keys & (2**32 - 1))
            rows.update(zip(keys.tolist(), range(n_rows, n_rows + len(keys)), strict=True))
            n_rows += len(terms[position])
        # The code -1 of an unseen level borrows, and so lands on a code that no level has.
        left, right = (
            graph.columns(codes, [place[s.columns[i]] for s in sources]) for i in (0, -1)
        )
        starts = np.arange(len(sources), dtype=np.int64) * base**2
        key = graph("Add", graph("Add", graph("Mul", left, np.int64(base)), right), starts)
        found = graph("Gather", np.vstack(terms), graph.look_up(key, rows, n_rows - 1))
        parts.append(graph.reshape(found, 0, len(sources) * terms[0].shape[1]))
    if isinstance(last := evidence.sources[-1], NonZeros):
        parts.append(_non_zeros(graph, evidence, last, numbers))
    return graph.columns(graph.beside(parts), np.argsort(np.concatenate(evidence.inputs)))


def _non_zeros(graph: Graph, evidence: Evidence, source: NonZeros, numbers: str) -> str:
    x = graph("Mul", numbers, source.factor)
    x = graph("Cast", graph("Where", graph("IsNaN", x), 0.0, x), to=FLOAT)
    bounds = np.float32(0), np.float32(LARGEST_MULTIPLE)
    amounts = graph.beside([graph("Clip", x, *bounds), graph("Clip", graph("Neg", x), *bounds)])
    keys = 2 * np.arange(len(source.factor))
    terms = evidence.terms(-1)[evidence.tallies[-1].find(np.append(keys, keys + 1))]
    total = graph("Add", graph("MatMul", amounts, np.ones((len(terms), 1), "f4")), np.float32(1))
    commonness = graph("Div", graph("MatMul", amounts, terms[:, :1]), total)
    odds = graph("Mul", graph("Asinh", graph("MatMul", amounts, terms[:, 1:] / 4)), np.float32(2))
    return graph.beside([commonness, odds])
