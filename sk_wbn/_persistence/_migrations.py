"""Bring the fitted state of an older format up to today's, as plain data."""

from typing import Any

import numpy as np

Tree = dict[str, Any]


def migrate(tree: Tree, version: int) -> Tree:
    """Return ``tree``, of format ``version``, in the current format."""
    for step in _STEPS[version - 1 :]:
        tree = step(tree)
    return tree


def _from_version_1(tree: Tree) -> Tree:
    """Version 1 had no bins, evidence or weight power, and one input for each of its levels."""
    old = tree["encoder"]
    kinds, one_hot = {}, {}
    for position, reading in old["readings"].items():
        kinds[position] = {"record": reading["kind"]}
        if reading["kind"] == "category":
            kinds[position]["levels"] = reading["levels"]
            one_hot[position] = len(reading["levels"])
    encoder = {"record": "encoder", "n_numbers": old["n_columns"], "sparse": old["sparse"]}
    if scaler := old["scaler"]:
        encoder["scaler"] = {"record": "scaler", "fill": np.zeros_like(scaler["center"]), **scaler}
        encoder |= {"n_numbers": len(scaler["center"]), "one_hot": one_hot}
    return tree | {
        "attributes": tree["attributes"] | {"_folds_version": 1},
        "schema": {"record": "schema", "n_columns": old["n_columns"], "kinds": kinds},
        "encoder": encoder,
        "shift": np.zeros_like(tree["intercept"]),
        "correction": tree["intercept"],
    }


_STEPS = [_from_version_1]
