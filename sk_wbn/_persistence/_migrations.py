"""Old formats: bring their fitted state up to today's, as plain data."""

from typing import Any

import numpy as np

Tree = dict[str, Any]

# How each kind of column was read before it had these fields.
_OLD_READINGS: dict[str, Tree] = {
    "category": {"exact": False},
    "date": {"grid": 0.0, "day_of_month": False, "strict": False},
    "duration": {"months": False},
    "numeric text": {"limits": False},
}


def migrate(tree: Tree, version: int) -> Tree:
    """Return ``tree``, of format ``version``, in the current format."""
    for step in _STEPS[version - 1 :]:
        tree = step(tree)
    return tree


def migrate_parameters(parameters: Tree, version: int) -> Tree:
    """Return parameters that mean today what these did in format ``version``."""
    if version >= 4:
        return parameters
    changed: Tree = {}
    point = parameters.get("operating_point")
    if isinstance(point, dict) and hasattr(point.get("cost"), "columns"):  # It went by position.
        changed["operating_point"] = {"cost": np.asarray(point["cost"])}
    return parameters | changed


def _from_version_1(tree: Tree) -> Tree:
    """Version 1 had no bins, evidence or weight power, and one input for each of its levels."""
    old = tree["encoder"]
    kinds = {}
    one_hot = {}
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


def _from_version_2(tree: Tree) -> Tree:
    """Version 2 had one record for all inputs, and left out what its later releases added."""
    kinds = {
        position: _OLD_READINGS.get(kind["record"], {}) | kind
        for position, kind in tree["schema"]["kinds"].items()
    }
    held_out = tree.get("held_out")
    if held_out is None and tree["held_out_logits"] is not None:
        held_out = {"record": "held out", "logits": tree["held_out_logits"]}
    absent: Tree = {"tuned": {}, "background": None, "predict_only": False}
    absent |= {"profile": None, "recalibration": {}}
    return (
        absent
        | _with_bins_before_levels(tree)
        | {
            "ledger": _as_ledger(tree["attributes"]),
            "schema": tree["schema"] | {"kinds": kinds},
            "encoder": _as_blocks(tree["encoder"]),
            "held_out": held_out,
        }
    )


def _as_ledger(old: Tree) -> Tree:
    return {
        "record": "ledger",
        "seed": old["_seed"],
        "folds_version": old.get("_folds_version", 2),
        "n_rows": old["_seen"][0],
        "total_weight": old["_seen"][1],
        "class_rows": old.get("_class_rows"),
        "counts_given": old["_counts_given"],
    }


def _as_blocks(old: Tree) -> Tree:
    scaler = old.get("scaler")
    blocks = []
    if scaler is None or old["sparse"]:
        raw = {"size": old["n_numbers"], "sparse": old["sparse"], "scaler": scaler}
        blocks.append({"record": "raw", **raw})
    elif len(scaler["center"]):
        parts: Tree = {name: old[name] for name in ("scaler", "bins", "contrasts") if name in old}
        blocks.append({"record": "numbers", "kept": old.get("own"), **parts})
    if sizes := {column: size for column, size in old.get("one_hot", {}).items() if size}:
        blocks.append({"record": "one-hot", "sizes": sizes})
    encoder = {"record": "encoder", "n_numbers": old["n_numbers"], "blocks": blocks}
    if not (evidence := old.get("evidence")):
        return encoder

    total = {"class_total": evidence["class_total"]}
    tallies = evidence["tallies"]
    if sources := [s["columns"] for s in evidence["sources"] if s["record"] == "levels"]:
        levels = {"sources": sources, "tallies": tallies[: len(sources)], "floored": False}
        blocks.append({"record": "levels", **levels, **total})
    if len(sources) < len(tallies):
        blocks.append({**evidence["sources"][-1], "tallies": tallies[-1:], **total})
    return {**encoder, **total, "unit": evidence["unit"]}


def _with_bins_before_levels(tree: Tree) -> Tree:
    """Move the bins ahead of the one-hot levels, in everything that has an entry for each input."""
    old = tree["encoder"]
    progress = tree["progress"]
    if "bins" not in old or not old["scaler"]:
        return tree
    start = len(old["scaler"]["center"]) + len(old["scaler"]["flagged"])
    n_bins = len(old["bins"]["column"])
    moved = slice(start, start + sum(old["one_hot"].values()) + n_bins)

    def reordered(array: Any, axis: int) -> Any:
        if np.ndim(array) <= axis or array.shape[axis] != tree["architecture"]["n_inputs"]:
            return array  # Such as an optimizer's count of steps.
        order = np.arange(array.shape[axis])
        order[moved] = np.roll(order[moved], n_bins)
        return np.asarray(array).take(order, axis)

    weights = dict(progress["weights"])
    moments = dict(progress["moments"])
    has_hidden = "hidden.0.weight" in weights
    axes = {"hidden.0.weight": 1, "hidden.0.input_scale": 1} if has_hidden else {"weight": 2}
    for name in axes.keys() & weights.keys():
        weights[name] = reordered(weights[name], axes[name])
    for name in axes.keys() & moments.keys():
        moments[name] = {key: reordered(value, axes[name]) for key, value in moments[name].items()}
    if background := tree.get("background"):
        tree = tree | {"background": background | {"typical": reordered(background["typical"], 1)}}
    return tree | {"progress": progress | {"weights": weights, "moments": moments}}


def _from_version_3(tree: Tree) -> Tree:
    """Version 3 went on where it doubted which class is the rare one."""
    return tree | {"ledger": tree["ledger"] | {"doubt": ""}, "cuts_at_beta": False}


_STEPS = [_from_version_1, _from_version_2, _from_version_3]
