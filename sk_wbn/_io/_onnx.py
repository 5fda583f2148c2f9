"""Write a fitted model as an ONNX graph. Importing this needs the extra ``onnx``.

Each step handles all its columns in one node, as a row's time goes to the number of nodes.
"""

import json
import os
from dataclasses import dataclass
from functools import cached_property
from itertools import count, groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from scipy.special import logit

from sk_wbn._decision import DecisionRule
from sk_wbn._encoding import GraphTable, scores_of_classes
from sk_wbn._io._file import write_atomically
from sk_wbn._network import TrainedEnsemble
from sk_wbn._rows import portable_labels
from sk_wbn._table import (
    DAY,
    VECTOR_CLIP,
    Category,
    Codes,
    Date,
    Ignored,
    Kind,
    Quantity,
    Schema,
    Vector,
    warn_of,
)
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._graph import DOUBLE, FLOAT, INT64, OPSETS, Graph
from sk_wbn._utils._resources import one_thread
from sk_wbn._version import __version__

_ACTIVATIONS = {"identity": "Identity", "logistic": "Sigmoid", "tanh": "Tanh", "relu": "Relu"}

# What holds of every graph, and so is in its metadata but draws no warning.
GENERAL_LIMIT = "Numbers, dates and durations are not parsed from text."

_EXACT_IN_FLOAT32 = 2**24  # Fact.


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
        nan = kind.levels.index(None) if None in kind.levels else -1
        if isinstance(kind, Codes):
            return cls(kind.keys, nan, step=kind.step)
        named = {level: code for level, code in kind.usable.items() if level is not None}
        if kind.has_numeric_levels:
            whole = all(float(level) % 1 == 0 and abs(float(level)) < 2**63 for level in named)
            keys = {int(k) if whole else float(np.float32(k)): code for k, code in named.items()}
            if len(keys) == len(named):
                return cls(keys, nan)

        missing, blank = kind.codes_of([None, ""])
        strings = kind.spellings() | {"": blank if nan < 0 and "" in named else missing}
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


@dataclass
class Export:
    """A fitted estimator, with the ``offset`` of its logits, and a classifier's ``rule``."""

    ensemble: TrainedEnsemble
    schema: Schema
    classes: NDArray[Any]
    offset: Floats
    names: list[str] | None
    """Those of the columns, if they had any."""

    rule: DecisionRule | None = None
    means: Floats | None = None
    """For a regressor, the mean amount of each class."""

    @cached_property
    def text(self) -> set[int]:
        """The columns that the graph needs as strings."""
        return {i for i, keys in self._keys.items() if keys.are_text} | {*self.schema.texts}

    @cached_property
    def needed(self) -> set[int]:
        """The columns that the graph reads. If all are ignored, the first tells the rows."""
        columns = range(self.schema.n_columns)
        return {i for i in columns if not isinstance(self.schema.kind(i), Ignored)} or {0}

    @property
    def labels(self) -> NDArray[Any]:
        """The classes in a type that ONNX has."""
        return portable_labels(self.classes)

    def to_model(self, path: str | os.PathLike[str] | None) -> Any:
        """Write and return the model. It has an input for each named column, or else only X."""
        outputs = self._outputs()
        if self.names:
            names = _input_names(self.names, [output.name for output in outputs])
            feeds = [Feed(name, [i], i in self.text) for i, name in enumerate(names)]
        elif self.schema.vectors:
            raise ValueError(
                "A column of vectors needs an input of its own, and so a name. Fit on a frame."
            )
        else:
            feeds = [Feed("X", list(range(self.schema.n_columns)), bool(self.text))]
        prefix = "_" * (1 + max(len(feed.name) - len(feed.name.lstrip("_")) for feed in feeds))
        graph = Graph(map(f"{prefix}{{}}".format, count()).__next__)
        if self.means is None:
            label, logits = self.build(graph, feeds)
            graph("Identity", label, output="label")
            graph("Softmax", logits, axis=1, output="probabilities")
        else:
            proba = graph("Softmax", graph("Cast", self._logits(graph, feeds), to=DOUBLE), axis=1)
            graph("MatMul", proba, self.means, output="prediction")
        # An input that has a constant of the same name may be left out.
        optional = [feed.name for feed in feeds if self.needed.isdisjoint(feed.columns)]
        graph.constants |= dict.fromkeys(optional, np.full((1, 1), np.nan))

        describe = helper.make_tensor_value_info
        inputs = [
            describe(f.name, TensorProto.STRING if f.is_text else DOUBLE, ["rows", self._width(f)])
            for f in feeds
        ]
        proto = _as_model(graph, inputs, outputs)
        notes = self.limits(feeds)
        notes += [
            (column, f"an input cannot have this name, so feed it as {feed.name!r}.")
            for column, feed in zip(self.names or [], feeds, strict=False)
            if column != feed.name
        ]
        metadata: dict[str, Any] = {
            "inputs": [self._describe(column, feed) for feed in feeds for column in feed.columns],
            **({"classes": self.labels.tolist()} if self.means is None else {}),
            "limits": [GENERAL_LIMIT, *(f"Column {name!r}: {note}" for name, note in notes)],
        }
        if self.rule and len(self.classes) == 2:
            threshold = 0.5 if self.rule.threshold is None else self.rule.threshold
            metadata |= {
                "pos_label": self.labels.tolist()[self.rule.positive],
                "threshold": threshold,
            }
        helper.set_model_props(proto, {key: json.dumps(value) for key, value in metadata.items()})
        warn_of(notes)
        if path is not None:
            write_atomically(proto.SerializeToString(), path)
        return proto

    def build(self, graph: Graph, feeds: list[Feed]) -> tuple[str, str]:
        """Add the nodes from the ``feeds`` to labels (rows,) and logits (rows, classes)."""
        logits = self._logits(graph, feeds)
        return graph("Gather", self.labels, self._decision(graph, logits)), logits

    def limits(self, feeds: list[Feed]) -> list[tuple[Any, str]]:
        """Return columns' names, each with a reason why the graph may read it otherwise."""
        for i in (i for feed in feeds if feed.is_text for i in feed.columns):
            if (kind := self.schema.kind(i)).format and not getattr(kind, "plain", False):
                raise ValueError(
                    f"Column {self.name_of(i)!r} would be a string, which a graph cannot parse "
                    f"({kind.format}). Fit on a frame, so that it gets an input for numbers."
                )
        return [
            (self.name_of(i), note)
            for feed in feeds
            for i in feed.columns
            for note in limits_of(self.schema.kind(i), self._keys.get(i), feed)
        ]

    def name_of(self, column: int) -> str | int:
        """Return the name by which the user knows a column."""
        return self.names[column] if self.names else column

    @cached_property
    def _keys(self) -> dict[int, LevelKeys]:
        return {i: LevelKeys.of(kind) for i, kind in self.schema.categories.items()}

    def _width(self, feed: Feed) -> int:
        vectors = self.schema.vectors
        return sum(vectors[i].length if i in vectors else 1 for i in feed.columns)

    def _outputs(self) -> list[Any]:
        describe = helper.make_tensor_value_info
        if self.means is not None:
            return [describe("prediction", DOUBLE, ["rows"])]
        return [
            describe("label", helper.np_dtype_to_tensor_dtype(self.labels.dtype), ["rows"]),
            describe("probabilities", FLOAT, ["rows", len(self.classes)]),
        ]

    @one_thread()
    def _logits(self, graph: Graph, feeds: list[Feed]) -> str:
        encoder = self.ensemble.encoder
        table = read_table(graph, self.schema, self._keys, feeds)
        if encoder.blocks:
            x = encoder.to_onnx(graph, table)
        else:
            x = graph.zeros(next(f.name for f in feeds if self.needed & {*f.columns}), 1)
        inputs = x
        folded = self.ensemble.folded(np.float64)
        weights, biases = (
            [t.numpy(force=True) for t in ts] for ts in (folded.weights, folded.biases)
        )
        biases[-1] = biases[-1] + self.offset
        for depth, (weight, bias) in enumerate(zip(weights, biases, strict=True)):
            if depth:
                x = graph(_ACTIVATIONS[folded.activation], x)
                if weight.ndim > weights[depth - 1].ndim:
                    x = graph("Transpose", graph.reshape(x, 0, *weight.shape[:2]), perm=[1, 0, 2])
                elif weight.ndim < weights[depth - 1].ndim:
                    x = graph.reshape(graph("Transpose", x, perm=[1, 0, 2]), 0, len(weight))
            x = graph("Add", graph("MatMul", x, weight.astype("f4")), bias.astype("f4"))
        for start, gain in folded.shortcuts.items():
            for scores in scores_of_classes(len(biases[-1])):
                evidence = graph.columns(inputs, encoder.width + start + scores)
                x = graph("Add", x, graph("Mul", evidence, np.float32(gain)))
        return x

    def _decision(self, graph: Graph, logits: str) -> str:
        """Mirror `DecisionRule.decide`, but cut the log-odds, as float32 probabilities saturate."""
        rule = self.rule
        assert rule is not None
        if rule.threshold is not None:
            odds = graph(
                "MatMul", logits, np.where(np.arange(2) == rule.positive, 1, -1).astype("f4")
            )
            is_positive = graph("GreaterOrEqual", odds, np.float32(logit(rule.threshold)))
            return graph(
                "Cast", is_positive if rule.positive else graph("Not", is_positive), to=INT64
            )
        if rule.shift is not None:
            logits = graph("Add", logits, rule.shift.astype("f4"))
        if rule.cost is not None:
            logits = graph("MatMul", graph("Softmax", logits, axis=1), -rule.cost.astype("f4"))
        return graph("ArgMax", logits, axis=1, keepdims=0)

    def _describe(self, column: int, feed: Feed) -> dict[str, Any]:
        kind = self.schema.kind(column)
        keys = self._keys.get(column)
        return {
            "name": feed.name,
            "column": self.name_of(column),
            "type": "string" if feed.is_text else "double",
            "kind": kind.content,
            **({"length": kind.length} if isinstance(kind, Vector) else {}),
            "unit": unit_of(kind),
            "missing": keys.missing if keys else "",
            "blank": keys.blank if keys else "",
        }


def _as_model(graph: Graph, inputs: list[Any], outputs: list[Any]) -> Any:
    nodes = [
        helper.make_node(n.operator, n.inputs, n.outputs, n.name, domain=n.domain, **n.attributes)
        for n in graph.nodes
    ]
    constants = [numpy_helper.from_array(value, name) for name, value in graph.constants.items()]
    domains = sorted({node.domain for node in graph.nodes})
    standard = [helper.make_opsetid(domain, OPSETS[domain]) for domain in ("", "ai.onnx.ml")]
    return helper.make_model(
        helper.make_graph(nodes, "sk_wbn", inputs, outputs, constants),
        opset_imports=[helper.make_opsetid(domain, OPSETS[domain]) for domain in domains],
        ir_version=helper.find_min_ir_version_for(standard),
        producer_name="sk_wbn",
        producer_version=__version__,
    )


def _input_names(columns: list[str], outputs: list[str]) -> list[str]:
    """Add underscores to the names that ONNX or the outputs rule out."""
    names = list(columns)
    for position, name in enumerate(columns):
        if name in ("", *outputs):
            while name in names:
                name += "_"
            names[position] = name
    return names


def unit_of(kind: Kind) -> str:
    """Name the unit in which the graph takes a column."""
    if getattr(kind, "percent", False):
        return "share, so 5% is 0.05"
    return getattr(kind, "measured_in", "") or getattr(kind, "unit", "")


def limits_of(kind: Kind, keys: LevelKeys | None, feed: Feed) -> list[str]:
    """Tell what one column relies on that the graph cannot do."""
    notes = []
    unit = unit_of(kind) and f", in {unit_of(kind)}"
    if feed.is_text and (isinstance(kind, Quantity) or (keys and not keys.are_text)):
        notes.append(
            "its input is a string, which the graph can only cast: '1,234.50' would become 1, and "
            f"a date its year. Feed it as plain numbers such as '1234.5'{unit}."
        )
    elif kind.format:
        notes.append(f"the graph cannot parse it ({kind.format}). Feed it as numbers{unit}.")
    large_codes = keys and not keys.are_text and max(map(abs, keys.keys)) > _EXACT_IN_FLOAT32
    if feed.is_rounded and (isinstance(kind, Date) or large_codes):
        notes.append("its input is float32, which rounds such large values. Declare it double.")
    if keys and keys.missing != keys.blank:
        notes.append(
            "an empty string and a missing value are different levels. Feed the first as "
            f"{keys.blank!r} and the second as {keys.missing!r}, as the graph's metadata says."
        )
    if (
        isinstance(kind, Category) and keys and keys.are_text and kind.loosely_spelled
    ):  # Old formats.
        notes.append("the graph matches levels exactly. Spell them as columns_ lists them.")
    return notes
