"""Let skl2onnx convert a Pipeline that ends in one of our estimators."""

from typing import Any

import numpy as np

from sk_wbn._display import optional
from sk_wbn._estimators._cv import WBNMLPClassifierCV
from sk_wbn._estimators._mlp import WBNMLPClassifier
from sk_wbn._graph import DOUBLE, OPSETS, Graph


def register_skl2onnx() -> None:
    """Teach skl2onnx to convert `WBNMLPClassifier` and `WBNMLPClassifierCV`.

    Call it once, before ``skl2onnx.to_onnx`` or ``convert_sklearn``. The outputs, and options
    such as ``zipmap``, are then those of skl2onnx's own classifiers.
    """
    skl2onnx = optional("skl2onnx", "register_skl2onnx", extra="onnx")
    options = {
        "zipmap": [True, False, "columns"],
        "nocl": [True, False],
        "output_class_labels": [True, False],
    }
    for cls in (WBNMLPClassifier, WBNMLPClassifierCV):
        skl2onnx.update_registered_converter(
            cls, cls.__name__, _calculate_shapes, _convert, options=options
        )


def _export(operator: Any) -> Any:
    """Like skl2onnx, give every label that is no string as an integer."""
    export = operator.raw_operator._export()
    if export.labels.dtype != object:
        export.classes = export.classes.astype(np.int64)
    return export


def _calculate_shapes(operator: Any) -> None:
    from skl2onnx.common.data_types import FloatTensorType, Int64TensorType, StringTensorType

    labels, n_rows = _export(operator).labels, operator.inputs[0].get_first_dimension()
    label_type = StringTensorType if labels.dtype == object else Int64TensorType
    operator.outputs[0].type = label_type([n_rows])
    operator.outputs[1].type = FloatTensorType([n_rows, len(labels)])


def _convert(scope: Any, operator: Any, container: Any) -> None:
    from onnx import numpy_helper
    from skl2onnx.common.data_types import StringTensorType

    graph = Graph(lambda: scope.get_unique_variable_name("wbn"))
    is_text = [isinstance(variable.type, StringTensorType) for variable in operator.inputs]
    inputs = [
        variable.full_name if text else graph("Cast", variable.full_name, to=DOUBLE)
        for variable, text in zip(operator.inputs, is_text, strict=True)
    ]
    _export(operator).build(graph, inputs, is_text, *operator.output_full_names)
    for name, value in graph.constants.items():
        tensor = numpy_helper.from_array(value)
        values = list(tensor.string_data) or value.ravel()
        container.add_initializer(name, tensor.data_type, list(tensor.dims), values)
    for node in graph.nodes:
        container.add_node(
            node.operator,
            node.inputs,
            [node.output],
            op_domain=node.domain,
            op_version=OPSETS[node.domain] if node.domain else container.target_opset,
            name=scope.get_unique_operator_name(node.operator),
            **node.attributes,
        )
