"""What all stored forms share: their version, its migrations, and the names that pickles use."""

import sys
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, SupportsIndex

import numpy as np

from sk_wbn._table import OFFSET
from sk_wbn._version import __version__

# Old formats: pickled nets and results, and skops files, name the private module of each class.
# So a module that they name must stay where it is, or be listed here for good.
_MOVED = {
    "_decision._held_out": ["_decision._curve"],
    "_estimators._regressor": ["_regression._regressor"],
    "_evaluation._comparison": ["_comparison._plots", "_comparison._result"],
    "_inspection._drift": ["_monitoring._drift"],
    "_inspection._explanation": ["_explaining._explanation"],
    "_network._continuing": ["_training._callbacks"],
    "_network._ensemble": [
        *("_ensemble._layer", "_ensemble._loss", "_ensemble._module", "_ensemble._monotone"),
        *("nn._hidden", "nn._loss", "nn._mlp"),
    ],
    "_network._net": [
        *("_training._ensemble_net", "_training._net", "_training._report", "_training._stopping")
    ],
    "_table._table": ["_columns._report"],
    "_utils._resources": ["_threads"],
}

Tree = dict[str, Any]

FORMAT_VERSION = 4  # Frozen: it rises only with a migration.

# How each kind of column was read before it had these fields.
_OLD_READINGS: dict[str, Tree] = {
    "category": {"exact": False},
    "date": {"grid": 0.0, "day_of_month": False, "strict": False},
    "duration": {"months": False},
    "numeric text": {"limits": False},
}


class _Alias(ModuleType):
    """An old path. The module that now has its classes is imported when one is asked for."""

    target = ""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools ask every module for these.
            raise AttributeError(name)
        return getattr(import_module(self.target), name)


def alias_moved_modules() -> None:
    """Let each old path lead to the module that now has its classes."""
    for new, former in _MOVED.items():
        for old in former:
            sys.modules[f"sk_wbn.{old}"] = alias = _Alias(f"sk_wbn.{old}")
            alias.target = f"sk_wbn.{new}"
            package = f"sk_wbn.{old.partition('.')[0]}"
            if package not in sys.modules and not find_spec(package):  # It is asked for first.
                sys.modules[package] = alias


def public(name: str) -> Any:
    """Return what ``sk_wbn`` exports under this name."""
    return getattr(sys.modules["sk_wbn"], name, None)


def is_public(cls: type) -> bool:
    """Tell whether ``cls`` is one that ``sk_wbn`` exports."""
    return public(cls.__name__) is cls


def _blank(name: str) -> Any:
    """Make an empty instance of a public class. Pickles call this, as ``sk_wbn._blank``."""
    return object.__new__(public(name))


_blank.__module__ = "sk_wbn"


class PickledByPublicName:
    """Pickles an instance of a public class under that class's public name."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if is_public(type(self)):
            return _blank, (type(self).__name__,), self.__getstate__()
        return super().__reduce_ex__(protocol)


class NewerFormat(ValueError):
    """What was stored needs a later release."""


def stamp() -> dict[str, Any]:
    """Return what all that is stored says of its format, and of the release that wrote it."""
    return {"version": FORMAT_VERSION, "written_by": __version__}


def check_version(header: Mapping[str, Any], source: str) -> None:
    """Refuse a format from the future, given its `stamp`."""
    if header["version"] > FORMAT_VERSION:
        raise NewerFormat(
            f"{source} was written by a newer sk_wbn, {header.get('written_by')}, in format "
            f"version {header['version']}; this is {__version__}, which reads up to version "
            f"{FORMAT_VERSION}. Upgrade sk_wbn."
        )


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
    ledger = tree["ledger"] | {"doubt": ""}
    return migrate_encoding(tree, 3) | {"ledger": ledger, "cuts_at_beta": False}


def migrate_encoding(tree: Tree, version: int) -> Tree:
    """Migrate the state of a `TableEncoder`, which dates from version 3. That refused no cell."""
    if version >= 4:
        return tree
    schema = {key: value for key, value in tree["schema"].items() if key != "trend"}
    kinds = {position: _kind_from_version_3(kind) for position, kind in schema["kinds"].items()}
    return tree | {"schema": schema | {"kinds": kinds, "lenient": True}}


def migrate_history(attributes: Tree, version: int) -> Tree:
    """Do the same for the attributes of an `EntityHistory`."""
    if version >= 4 or "_plan" not in attributes:
        return attributes
    attributes = dict(attributes)
    plan = attributes.pop("_plan") | {"telling": []}
    readings = plan.pop("readings").items()
    reader = {
        "readings": {
            name: old and (old[0], _kind_from_version_3(old[1])) for name, old in readings
        },
        "entities": list(plan["windows"]),
        "time": plan.pop("time"),
        "event_id": None,
        "widths": {},
        "is_old": True,
    }
    store = {"reader": reader, "plan": plan, "timelines": attributes.pop("_held")}
    return attributes | {"_store": store}


def _kind_from_version_3(kind: Tree) -> Tree:
    kept = {key: value for key, value in kind.items() if key != "zoned"}
    return kept | ({"zone": OFFSET} if kind.get("zoned") else {})


_STEPS = [_from_version_1, _from_version_2, _from_version_3]
