"""The whole graph: the user's columns, the folded networks, and the decision."""

import json
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper
from scipy.special import logit

from sk_wbn._columns import Category, Quantity, Schema, warn_of
from sk_wbn._decision import DecisionRule
from sk_wbn._encoding import GraphTable
from sk_wbn._exporting._columns import code_of, with_phases
from sk_wbn._graph import DOUBLE, FLOAT, INT64, OPSETS, Graph
from sk_wbn._model import Model
from sk_wbn._weighting import Floats

_OUTPUTS = ("label", "probabilities")
_ACTIVATIONS = {"identity": "Identity", "logistic": "Sigmoid", "tanh": "Tanh", "relu": "Relu"}


@dataclass
class Export:
    """A fitted estimator, with the ``offset`` of its logits and its decision ``rule``."""

    model: Model
    schema: Schema
    classes: NDArray[Any]
    offset: Floats
    rule: DecisionRule

    def __post_init__(self) -> None:
        self.keys = {i: kind.exported_keys() for i, kind in self.schema.categories.items()}
        self.text = {i for i, keys in self.keys.items() if "" in keys} | {*self.schema.texts}

    @property
    def labels(self) -> NDArray[Any]:
        """The classes in a type that ONNX has."""
        if dtype := {"b": bool, "i": np.int64, "u": np.int64, "f": np.float64}.get(
            self.classes.dtype.kind
        ):
            return self.classes.astype(dtype)
        return np.array([str(label) for label in self.classes], dtype=object)

    def to_model(self, columns: list[str] | None) -> Any:
        """Return the model, with an input for each of ``columns``, or else the one input X."""
        names = _input_names(columns) if columns else ["X"]
        prefix = "_" * (1 + max(len(name) - len(name.lstrip("_")) for name in names))
        graph = Graph(map(f"{prefix}{{}}".format, count()).__next__)
        is_text = [i in self.text for i in range(len(names))] if columns else [bool(self.text)]
        self.build(graph, names, is_text, *_OUTPUTS)

        width, describe = 1 if columns else self.schema.n_columns, helper.make_tensor_value_info
        inputs = [
            describe(name, TensorProto.STRING if text else DOUBLE, ["rows", width])
            for name, text in zip(names, is_text, strict=True)
        ]
        outputs = [
            describe("label", helper.np_dtype_to_tensor_dtype(self.labels.dtype), ["rows"]),
            describe("probabilities", FLOAT, ["rows", len(self.classes)]),
        ]
        proto = _as_model(graph, inputs, outputs)
        entries = [
            self._describe(i, columns[i] if columns else i, names[i] if columns else "X")
            for i in range(self.schema.n_columns)
        ]
        metadata = {"inputs": entries, "classes": self.labels.tolist()}
        helper.set_model_props(proto, {key: json.dumps(value) for key, value in metadata.items()})
        warn_of((e["column"], note) for i, e in enumerate(entries) for note in self._limits(i, e))
        return proto

    def build(self, graph: Graph, inputs: list[str], is_text: list[bool], *outputs: str) -> None:
        """Add the nodes from ``inputs``, one matrix or one for each column, to the two outputs."""
        kinds = map(self.schema.kind, range(self.schema.n_columns))
        quantities = {i: kind for i, kind in enumerate(kinds) if isinstance(kind, Quantity)}

        def take(positions: list[int], text: bool) -> str:
            if len(inputs) > 1:
                return graph.beside([inputs[i] for i in positions])
            whole = len(positions) == self.schema.n_columns
            x = inputs[0] if whole else graph.columns(inputs[0], positions)
            if text or not is_text[0]:
                return x
            blank = graph("Equal", graph.look_up(x, {"": 1}, 0), np.int64(1))
            return graph("Cast", graph("Where", blank, np.array(["NaN"], object), x), to=DOUBLE)

        numbers = codes = ""
        if quantities:
            numbers = with_phases(graph, take(list(quantities), False), list(quantities.values()))
        if self.keys:
            found = [code_of(graph, take([i], i in self.text), k) for i, k in self.keys.items()]
            codes = graph.beside(found)
        texts = {i: take([i], True) for i in self.schema.texts}
        encoder, table = self.model.encoder, GraphTable(self.schema, numbers, codes, texts)
        x = encoder.to_onnx(graph, table) if encoder.blocks else graph.zeros(inputs[0], 1)
        logits = self._networks(graph, x)
        graph("Gather", self.labels, self._decision(graph, logits), output=outputs[0])
        graph("Softmax", logits, axis=1, output=outputs[1])

    def _networks(self, graph: Graph, x: str) -> str:
        folded = self.model.folded(np.float64)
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
        return x

    def _decision(self, graph: Graph, logits: str) -> str:
        """Mirror `DecisionRule.decide`, but cut the log-odds, as float32 probabilities saturate."""
        rule = self.rule
        if rule.threshold is not None:
            odds = graph("MatMul", logits, np.where(np.arange(2) == rule.rare, 1, -1).astype("f4"))
            is_rare = graph("GreaterOrEqual", odds, np.float32(logit(rule.threshold)))
            return graph("Cast", is_rare if rule.rare else graph("Not", is_rare), to=INT64)
        if rule.shift is not None:
            logits = graph("Add", logits, rule.shift.astype("f4"))
        if rule.cost is not None:
            logits = graph("MatMul", graph("Softmax", logits, axis=1), -rule.cost.astype("f4"))
        return graph("ArgMax", logits, axis=1, keepdims=0)

    def _describe(self, position: int, column: Any, name: str) -> dict[str, Any]:
        kind = self.schema.kind(position)
        unit = getattr(kind, "measured_in", "") or getattr(kind, "unit", "")
        unit = "share, so 5% is 0.05" if getattr(kind, "percent", False) else unit
        dtype = (
            "string" if position in self.text or (name == "X" != column and self.text) else "double"
        )
        return {"name": name, "column": column, "type": dtype, "kind": kind.content, "unit": unit}

    def _limits(self, position: int, entry: dict[str, Any]) -> list[str]:
        """Tell what this column relies on that the graph cannot do."""
        kind, notes = self.schema.kind(position), []
        if kind.format:
            unit = f", in {entry['unit']}" if entry["unit"] else ""
            notes.append(f"the graph cannot parse it ({kind.format}). Feed it as numbers{unit}.")
        if isinstance(kind, Category) and position in self.text and kind.loosely_spelled:
            notes.append("the graph matches levels exactly. Spell them as columns_ lists them.")
        if isinstance(entry["column"], str) and entry["name"] != entry["column"]:
            notes.append(f"an input cannot have this name, so feed it as {entry['name']!r}.")
        return notes


def _as_model(graph: Graph, inputs: list[Any], outputs: list[Any]) -> Any:
    nodes = [
        helper.make_node(n.operator, n.inputs, [n.output], domain=n.domain, **n.attributes)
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
    )


def _input_names(columns: list[str]) -> list[str]:
    """Add underscores to the names that ONNX or the outputs rule out."""
    names = list(columns)
    for position, name in enumerate(columns):
        if name in ("", *_OUTPUTS):
            while name in names:
                name += "_"
            names[position] = name
    return names
