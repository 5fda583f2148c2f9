"""Let skl2onnx convert a Pipeline that ends in one of our estimators."""

from typing import Any

from sk_wbn._display import optional
from sk_wbn._estimators._cv import WBNMLPClassifierCV
from sk_wbn._estimators._mlp import WBNMLPClassifier


def register_skl2onnx() -> None:
    """Teach skl2onnx to convert `WBNMLPClassifier` and `WBNMLPClassifierCV`.

    Call it once, before ``skl2onnx.to_onnx`` or ``convert_sklearn``. The outputs are those of
    ``to_onnx``: ``label``, and ``probabilities`` as a matrix.
    """
    skl2onnx = optional("skl2onnx", "register_skl2onnx", extra="onnx")
    # Programs pass these to every classifier. There is never a map or a list of classes here.
    options = {"zipmap": [False], "nocl": [True, False], "output_class_labels": [False]}
    for cls in (WBNMLPClassifier, WBNMLPClassifierCV):
        skl2onnx.update_registered_converter(
            cls, cls.__name__, _calculate_shapes, _convert, options=options
        )


def _calculate_shapes(operator: Any) -> None:
    from skl2onnx.common.data_types import FloatTensorType, guess_data_type

    labels, n_rows = (
        operator.raw_operator._export().labels,
        operator.inputs[0].get_first_dimension(),
    )
    label_type = type(
        guess_data_type(labels.astype(str) if labels.dtype == object else labels)[0][1]
    )
    operator.outputs[0].type = label_type([n_rows])
    operator.outputs[1].type = FloatTensorType([n_rows, len(labels)])


def _convert(scope: Any, operator: Any, container: Any) -> None:
    from onnx import TensorProto, helper
    from skl2onnx.common.data_types import StringTensorType

    from sk_wbn._exporting import Graph

    graph = Graph(lambda: scope.get_unique_variable_name("wbn"))
    is_text = [isinstance(variable.type, StringTensorType) for variable in operator.inputs]
    inputs = [
        variable.full_name if text else graph("Cast", variable.full_name, to=TensorProto.DOUBLE)
        for variable, text in zip(operator.inputs, is_text, strict=True)
    ]
    operator.raw_operator._export().build(graph, inputs, is_text, *operator.output_full_names)
    for tensor in graph.constants:
        container.add_initializer(tensor.name, tensor.data_type, None, tensor)
    for node in graph.nodes:
        container.add_node(
            node.op_type,
            list(node.input),
            list(node.output),
            op_domain=node.domain,
            op_version=4 if node.domain else container.target_opset,
            name=scope.get_unique_operator_name(node.op_type),
            **{item.name: helper.get_attribute_value(item) for item in node.attribute},
        )
