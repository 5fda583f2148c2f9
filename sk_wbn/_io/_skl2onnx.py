"""Let skl2onnx convert our estimators: alone, in a Pipeline, or inside a meta-estimator."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier
from sklearn.pipeline import Pipeline

from sk_wbn._format import public
from sk_wbn._table import warn_of
from sk_wbn._utils._display import optional
from sk_wbn._utils._graph import DOUBLE, OPSETS, Graph


def register_skl2onnx() -> None:
    """Teach skl2onnx to convert `WBNMLPClassifier` and `WBNMLPClassifierCV`.

    Call it once, before ``skl2onnx.to_onnx`` or ``convert_sklearn``. The outputs, and options
    such as ``zipmap`` and ``raw_scores``, are then those of skl2onnx's own classifiers.
    """
    skl2onnx = optional("skl2onnx", "register_skl2onnx", extra="onnx")
    options = {
        "zipmap": [True, False, "columns"],
        "nocl": [True, False],
        "raw_scores": [True, False],
        "output_class_labels": [True, False],
    }
    for cls in map(public, ["WBNMLPClassifier", "WBNMLPClassifierCV"]):
        skl2onnx.update_registered_converter(
            cls, cls.__name__, _calculate_shapes, _convert, options=options
        )


def _export(operator: Any) -> Any:
    """Like skl2onnx, give every label that is no string as an integer."""
    estimator = operator.raw_operator
    export = estimator._export(rule=estimator._rule())
    if vectors := [export.name_of(i) for i in export.schema.vectors]:
        raise ValueError(
            f"skl2onnx has no column of vectors, as {vectors} are. Use the estimator's to_onnx."
        )
    if export.labels.dtype != object:
        if max(map(abs, export.labels.tolist())) >= 2**63:
            raise ValueError(
                "skl2onnx gives labels as int64, which cannot hold these. Use the estimator's "
                "to_onnx, or fit with the labels as strings."
            )
        export.classes = export.classes.astype(np.int64)
    return export


def _calculate_shapes(operator: Any) -> None:
    from skl2onnx.common import data_types as types

    label, scores = operator.outputs
    labels = _export(operator).labels
    n_rows = operator.inputs[0].get_first_dimension()
    label_type = types.StringTensorType if labels.dtype == object else types.Int64TensorType
    label.type = label_type([n_rows])
    # A meta-estimator names the scores itself, and goes on in the precision that it has declared.
    double = scores.raw_name != "probabilities" and isinstance(scores.type, types.DoubleTensorType)
    width = 1 if len(labels) == 2 and _raw_consumer(operator) is StackingClassifier else len(labels)
    scores.type = (types.DoubleTensorType if double else types.FloatTensorType)([n_rows, width])


def _wrappers(operator: Any) -> list[Any]:
    """Return the estimator, and the pipelines and searches that pass on its scores."""
    found = [operator.raw_operator]
    for outer in reversed([op.raw_operator for op in operator.scope_inst.operators.values()]):
        inner = (
            outer[-1] if isinstance(outer, Pipeline) else getattr(outer, "best_estimator_", None)
        )
        if inner is found[-1]:
            found.append(outer)
    return found


def _raw_consumer(operator: Any) -> type | None:
    """Return the class of the meta-estimator that was fitted on ``decision_function``, if any."""
    outermost = _wrappers(operator)[-1]
    for meta in (op.raw_operator for op in operator.scope_inst.operators.values()):
        if isinstance(meta, StackingClassifier):
            methods = zip(meta.estimators_, meta.stack_method_, strict=True)
            if any(e is outermost and method == "decision_function" for e, method in methods):
                return StackingClassifier
        folds = meta.calibrated_classifiers_ if isinstance(meta, CalibratedClassifierCV) else []
        if any(fold.estimator is outermost for fold in folds):
            return CalibratedClassifierCV
    return None


def _feeds(graph: Graph, variables: list[Any], export: Any) -> list[Any]:
    """Share the columns out among the inputs: by name if all have one, or else in order."""
    from skl2onnx.common.data_types import FloatTensorType, StringTensorType

    from sk_wbn._io._onnx import Feed  # It needs onnx.

    n_columns = export.schema.n_columns
    positions = {n: i for i, n in enumerate(export.names or [])}
    unknown = n_columns if len(variables) == 1 else 1
    widths = [(v.type.shape[1:] or [None])[0] or unknown for v in variables]
    columns = [list(range(*span)) for span in pairwise(accumulate(widths, initial=0))]
    if set(widths) == {1} and all(variable.raw_name in positions for variable in variables):
        columns = [[positions[variable.raw_name]] for variable in variables]
    elif sum(widths) != n_columns:
        raise ValueError(
            f"The inputs have {sum(widths)} columns, but the estimator was fitted on {n_columns}. "
            "Give initial_types one input for each column, or inputs whose widths add up."
        )
    feeds = []
    for variable, held in zip(variables, columns, strict=True):
        is_text = isinstance(variable.type, StringTensorType)
        name = variable.full_name if is_text else graph("Cast", variable.full_name, to=DOUBLE)
        feeds.append(Feed(name, held, is_text, isinstance(variable.type, FloatTensorType)))
    usable = {i for feed in feeds for i in feed.columns if feed.is_text or i not in export.text}
    if lacking := [export.name_of(i) for i in sorted(export.needed - usable)]:
        raise ValueError(
            f"The columns {lacking} have no input, or one of numbers where they hold text. Add "
            "them to initial_types, with StringTensorType for text."
        )
    return feeds


def _convert(scope: Any, operator: Any, container: Any) -> None:
    from onnx import numpy_helper
    from skl2onnx.common.data_types import guess_proto_type

    export = _export(operator)
    graph = Graph(lambda: scope.get_unique_variable_name("wbn"))
    feeds = _feeds(graph, operator.inputs, export)
    warn_of(export.limits(feeds))
    label, logits = export.build(graph, feeds)
    options = (container.get_options(model, fail=False) for model in _wrappers(operator))
    consumer = _raw_consumer(operator)
    if not consumer and not any(given and given.get("raw_scores") for given in options):
        scores = graph("Softmax", logits, axis=1)
    elif len(export.classes) > 2:
        scores = graph("LogSoftmax", logits, axis=1)
    else:  # The log-odds of each class, as from skl2onnx's linear models. A stack needs just one.
        signs = np.array([[1, -1], [-1, 1]], dtype=np.float32)
        scores = graph("MatMul", logits, signs[:, 1:] if consumer is StackingClassifier else signs)
    label_output, scores_output = operator.outputs
    graph("Identity", label, output=label_output.full_name)
    graph("Cast", scores, to=guess_proto_type(scores_output.type), output=scores_output.full_name)

    if container.target_opset < OPSETS[""] - 1 and (
        export.schema.texts or not export.ensemble.encoder.blocks
    ):
        raise ValueError(f"This model needs a target_opset of {OPSETS[''] - 1} or more.")
    for name, value in graph.constants.items():
        tensor = numpy_helper.from_array(value)
        values = list(tensor.string_data) or value.ravel()
        container.add_initializer(name, tensor.data_type, list(tensor.dims), values)
    for node in graph.nodes:
        container.add_node(
            node.operator,
            node.inputs,
            node.outputs,
            op_domain=node.domain,
            op_version=OPSETS[node.domain] if node.domain else container.target_opset,
            name=scope.get_unique_operator_name(node.name or node.operator),
            **node.attributes,
        )
