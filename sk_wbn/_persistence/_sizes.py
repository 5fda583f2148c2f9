"""Check the sizes that a stored model declares against the arrays that it holds."""

from itertools import pairwise
from typing import Any

from sk_wbn._columns import Schema
from sk_wbn._encoding import Encoder
from sk_wbn._ensemble import Architecture


def check_sizes(
    tree: dict[str, Any], schema: Schema, encoder: Encoder, architecture: Architecture
) -> None:
    """Raise for a size that no stored array backs, before anything of that size is made."""
    weights, attributes = tree["progress"]["weights"], tree["attributes"]
    n_members, n_classes = architecture.n_members, architecture.n_classes
    sizes = (architecture.n_inputs, *architecture.hidden_sizes)
    if min(n_members, n_classes, *sizes) < 1:
        raise ValueError("a layer is declared to be empty")
    for depth, layer in enumerate(pairwise(sizes)):
        _agree(f"layer {depth}", (n_members, *layer), weights[f"hidden.{depth}.weight"].shape)
    _agree("the last layer", (n_members, n_classes, sizes[-1]), weights["weight"].shape)
    for name, moments in tree["progress"]["moments"].items():
        # Fused Adam would write beyond the end of these.
        for moment in (moments[key] for key in ("exp_avg", "exp_avg_sq") if key in moments):
            _agree(f"the moments of {name}", weights[name].shape, moment.shape)

    _agree("the inputs", architecture.n_inputs, encoder.width)
    _agree("the shortcuts", architecture.shortcuts, encoder.shortcuts)
    _agree("the columns", schema.n_columns, attributes["n_features_in_"])
    n_numbers = schema.n_columns + sum(kind.n_numbers - 1 for kind in schema.kinds.values())
    _agree("the numbers", n_numbers, encoder.n_numbers)
    backed = {block.n_numbers for block in encoder.blocks} - {None}
    _agree("the encoded numbers", {n_numbers}, backed or {0})
    by_class = [attributes[name] for name in ("classes_", "class_count_", "class_weight_")]
    for array in [*by_class, tree["shift"], tree["correction"]]:
        _agree("the classes", (n_classes,), array.shape)


def _agree(what: str, declared: Any, stored: Any) -> None:
    if declared != stored:
        raise ValueError(f"the size of {what} is declared as {declared}, but stored as {stored}")
