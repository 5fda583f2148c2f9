"""Collect the nodes and constants of an ONNX graph as plain data, so that no layer needs onnx."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

FLOAT = 1  # Fact: the ONNX standard's number for this type.
INT64 = 7  # Fact.
STRING = 8  # Fact.
DOUBLE = 11  # Fact.

OPSETS = {"": 17, "ai.onnx.ml": 2, "com.microsoft": 1}
_DOMAINS = {"LabelEncoder": "ai.onnx.ml", "Tokenizer": "com.microsoft"}
_END = np.iinfo(np.int64).max  # Fact.


class Node(NamedTuple):
    """One use of an operator."""

    operator: str
    inputs: list[str]
    outputs: list[str]
    attributes: dict[str, Any]
    name: str | None = None
    """A runtime quotes it if the node fails."""

    @property
    def domain(self) -> str:
        """The operator's set, which is a key of `OPSETS`."""
        return _DOMAINS.get(self.operator, "")


class Graph:
    """``graph("Add", x, array)`` adds a node, and returns the name of its output."""

    def __init__(self, new_name: Callable[[], str]) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[str, NDArray[Any]] = {}
        self._new_name = new_name

    def __call__(self, operator: str, *inputs: Any, output: str = "", **attributes: Any) -> str:
        """Add a node. An input is the name of an output, or else a constant."""
        names = [item if isinstance(item, str) else self._constant(item) for item in inputs]
        self.nodes.append(Node(operator, names, [output or self._new_name()], attributes))
        return self.nodes[-1].outputs[0]

    def value_counts(self, x: str) -> tuple[str, str]:
        """Return the distinct values of a vector, sorted, and how often each occurs."""
        outputs = [self._new_name() for _ in ("values", "index", "inverse", "counts")]
        self.nodes.append(Node("Unique", [x], outputs, {}))
        return outputs[0], outputs[-1]

    def columns(self, x: str, positions: Any) -> str:
        """Take columns of the matrix ``x``."""
        return self("Gather", x, np.array(positions, dtype=np.int64), axis=1)

    def beside(self, parts: list[str]) -> str:
        """Join matrices side by side."""
        return parts[0] if len(parts) == 1 else self("Concat", *parts, axis=1)

    def reshape(self, x: str, *shape: int) -> str:
        """Reshape, where 0 keeps the size of that axis."""
        return self("Reshape", x, np.array(shape, dtype=np.int64))

    def slice(self, x: str, start: int, stop: int | None, axis: int = 0) -> str:
        """Take ``start:stop`` along an axis."""
        bounds = np.array([[start], [_END if stop is None else stop], [axis]], dtype=np.int64)
        return self("Slice", x, *bounds)

    def zeros(self, like: str, width: int) -> str:
        """Return floats (rows, width), with as many rows as ``like`` has."""
        n_rows = self("Shape", like, end=1)
        return self("ConstantOfShape", self("Concat", n_rows, np.array([width], np.int64), axis=0))

    def look_up(self, x: str, table: Mapping[Any, int], default: int) -> str:
        """Map strings, integers or floats to integers."""
        kind = {str: "strings", int: "int64s", float: "floats"}[type(next(iter(table)))]
        keys: dict[str, Any] = {f"keys_{kind}": list(table), "values_int64s": list(table.values())}
        return self("LabelEncoder", x, default_int64=default, **keys)

    def refusing(self, x: str, bad: str, reason: str) -> str:
        """Pass floats (rows, width) on, but fail if any of ``bad`` (rows, 1) is true.

        ONNX has no assertion, so a bad row asks for the second entry of a list of one.
        """
        zeros = self("Gather", np.zeros(1, np.float32), self("Cast", bad, to=INT64))
        self.nodes[-1] = self.nodes[-1]._replace(name=reason)
        return self("Add", x, zeros)

    def _constant(self, value: Any) -> str:
        name = self._new_name()
        self.constants[name] = np.asarray(value)
        return name
