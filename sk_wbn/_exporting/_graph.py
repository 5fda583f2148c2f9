"""Collect ONNX nodes and constants, under names that clash with none of the user's."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

ML = "ai.onnx.ml"
OPSETS = {"": 17, ML: 2}
FLOAT, DOUBLE, INT64 = TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.INT64


class Graph:
    """``graph("Add", x, array)`` adds a node, and returns the name of its output."""

    def __init__(self, new_name: Callable[[], str]) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._new_name = new_name

    def __call__(self, operator: str, *inputs: Any, output: str = "", **attributes: Any) -> str:
        names = [item if isinstance(item, str) else self._constant(item) for item in inputs]
        output, domain = output or self._new_name(), ML if operator == "LabelEncoder" else ""
        self.nodes.append(helper.make_node(operator, names, [output], domain=domain, **attributes))
        return output

    def columns(self, x: str, positions: Any) -> str:
        """Take columns of the matrix ``x``."""
        return self("Gather", x, np.array(positions, dtype=np.int64), axis=1)

    def beside(self, parts: list[str]) -> str:
        """Join matrices side by side."""
        return parts[0] if len(parts) == 1 else self("Concat", *parts, axis=1)

    def reshape(self, x: str, *shape: int) -> str:
        """Reshape, where 0 keeps the size of that axis."""
        return self("Reshape", x, np.array(shape, dtype=np.int64))

    def look_up(self, x: str, table: Mapping[Any, int], default: int) -> str:
        """Map strings, integers or floats to integers."""
        kind = {str: "strings", int: "int64s", float: "floats"}[type(next(iter(table)))]
        keys: dict[str, Any] = {f"keys_{kind}": list(table), "values_int64s": list(table.values())}
        return self("LabelEncoder", x, default_int64=default, **keys)

    def _constant(self, value: Any) -> str:
        self.constants.append(numpy_helper.from_array(np.asarray(value), self._new_name()))
        return self.constants[-1].name
