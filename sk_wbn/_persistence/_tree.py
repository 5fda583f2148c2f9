"""The fitted state of an estimator as a tree of plain values and NumPy arrays.

The keys here, and the fields of the records, are the stored format. A new record, or a new field
whose default keeps the old meaning, fits in it. Any other change needs a migration.
"""

from collections.abc import Callable
from dataclasses import Field, asdict, fields
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from sk_wbn._columns import KINDS, Codes, Schema
from sk_wbn._decision import HeldOut, TunedShift
from sk_wbn._encoding import BLOCKS, Bins, Contrasts, Encoder, Scaler, Tally
from sk_wbn._ensemble import Architecture, EnsembleMLP, TrainedEnsemble
from sk_wbn._inspection import Background, DriftProfile, Histogram, Magnitudes
from sk_wbn._persistence._file import NewerFormat, is_storable
from sk_wbn._training import TrainingRecord, make_net, progress_of, restore, torch_optimizer

_PLAIN = (
    "classes_", "class_count_", "class_weight_", "beta_", "betas_", "scores_", "n_features_in_",
    "feature_names_in_", "_column_names", "n_samples_fit_", "_by_name",
)  # fmt: skip
FITTED_ATTRIBUTES = (*_PLAIN, "_ledger", "_schema", "_model", "_background", "_profile")

_RECORDS: dict[str, type] = {
    "schema": Schema, "encoder": Encoder, "scaler": Scaler, "bins": Bins, "contrasts": Contrasts,
    "tally": Tally, "held out": HeldOut, "tuned": TunedShift, "background": Background, **KINDS,
    **BLOCKS, "ledger": TrainingRecord, "codes": Codes, "profile": DriftProfile,
    "histogram": Histogram, "magnitudes": Magnitudes,
}  # fmt: skip
_RECORD_NAMES = {cls: name for name, cls in _RECORDS.items()}


def to_plain(estimator: Any, model: TrainedEnsemble) -> dict[str, Any]:
    """Describe a fitted estimator without any class of ours, of torch or of skorch."""
    progress = progress_of(model.net)
    if model.predict_only:
        progress |= {"moments": {}, "history": progress["history"][-1:]}
    progress["history"] = [
        {key: value for key, value in epoch.items() if key != "batches" and is_storable(value)}
        for epoch in progress["history"]
    ]
    return {
        "attributes": {
            name: getattr(estimator, name) for name in _PLAIN if name in vars(estimator)
        },
        "ledger": _records_to_dicts(estimator._ledger),
        "schema": _records_to_dicts(estimator._schema),
        "encoder": _records_to_dicts(model.encoder),
        "architecture": asdict(model.net.module_.architecture),
        "progress": _map_leaves(progress, torch.Tensor, lambda tensor: tensor.numpy(force=True)),
        "shift": model.shift,
        "correction": model.correction,
        "held_out": _records_to_dicts(model.held_out),
        "tuned": _records_to_dicts(dict(model.tuned)),
        "background": _records_to_dicts(estimator._background),
        "profile": _records_to_dicts(estimator._profile),
        "predict_only": model.predict_only,
        "recalibration": _records_to_dicts(
            {name: getattr(model, name) for name in ("slope", "shares", "recent")}
        ),
    }


def from_plain(estimator: Any, tree: dict[str, Any]) -> None:
    """Give ``estimator``, whose parameters are set, the fitted state in ``tree``."""
    schema, encoder = _dicts_to_records(tree["schema"]), _dicts_to_records(tree["encoder"])
    architecture = Architecture(**tree["architecture"])
    check_sizes(tree, schema, encoder, architecture)
    progress = _map_leaves(tree["progress"], np.ndarray, lambda a: torch.from_numpy(np.array(a)))
    progress["history"] = [{**epoch, "batches": []} for epoch in tree["progress"]["history"]]
    optimizer = estimator.optimizer
    if getattr(optimizer, "__name__", None) != progress["optimizer"]:
        optimizer = torch_optimizer(progress["optimizer"])
    net = make_net(
        EnsembleMLP(architecture).eval(),
        optimizer=optimizer,
        lr=progress["initial_lr"],
        device=estimator.device,
        verbose=0,
    )
    restore(net, progress)

    vars(estimator).update({name: v for name, v in tree["attributes"].items() if name in _PLAIN})
    estimator._schema, estimator._ledger = schema, _dicts_to_records(tree["ledger"])
    estimator._background = _dicts_to_records(tree["background"])
    held_out, tuned = _dicts_to_records(tree["held_out"]), _dicts_to_records(tree["tuned"])
    estimator._profile = _dicts_to_records(tree["profile"])
    parts = encoder, net, tree["shift"], tree["correction"], held_out, tuned, tree["predict_only"]
    estimator._model = TrainedEnsemble(*parts, **_dicts_to_records(tree["recalibration"]))


def _records_to_dicts(node: Any) -> Any:
    def convert(record: Any) -> Any:
        values = {_key(field): getattr(record, field.name) for field in fields(record)}
        return {"record": _RECORD_NAMES[type(record)], **_records_to_dicts(values)}

    return _map_leaves(node, tuple(_RECORD_NAMES), convert)


def _dicts_to_records(node: Any) -> Any:
    if isinstance(node, list):
        return [_dicts_to_records(item) for item in node]
    if not isinstance(node, dict):
        return node
    values = {key: _dicts_to_records(value) for key, value in node.items()}
    name = values.pop("record", None)
    if name is None:
        return values
    try:
        names = {_key(field): field.name for field in fields(_RECORDS[name])}
        return _RECORDS[name](**{names[key]: value for key, value in values.items()})
    except (KeyError, TypeError):
        raise NewerFormat(
            f"This model's {name!r} was written by a newer sk_wbn. Upgrade sk_wbn."
        ) from None


def _key(field: Field[Any]) -> str:
    return field.metadata.get("stored_as", field.name)


def _map_leaves(node: Any, kind: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(node, dict):
        return {key: _map_leaves(value, kind, convert) for key, value in node.items()}
    if isinstance(node, list):
        return [_map_leaves(value, kind, convert) for value in node]
    return convert(node) if isinstance(node, kind) else node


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
