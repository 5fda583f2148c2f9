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

from sk_wbn._decision import HeldOut, TunedShift
from sk_wbn._encoding import BLOCKS, Bins, Contrasts, Encoder, Scaler, Tally
from sk_wbn._format import NewerFormat
from sk_wbn._inspection import Background, DriftProfile, Histogram, Magnitudes
from sk_wbn._io._file import is_storable
from sk_wbn._model import FittedModel
from sk_wbn._network import (
    Architecture,
    EnsembleMLP,
    TrainedEnsemble,
    make_net,
    progress_of,
    restore,
    torch_optimizer,
)
from sk_wbn._rows import Amounts, DataInfo, Header, TrainingRecord
from sk_wbn._table import KINDS, Codes, Schema

_RECORDS: dict[str, type] = {
    "schema": Schema, "encoder": Encoder, "scaler": Scaler, "bins": Bins, "contrasts": Contrasts,
    "tally": Tally, "held out": HeldOut, "tuned": TunedShift, "background": Background, **KINDS,
    **BLOCKS, "ledger": TrainingRecord, "codes": Codes, "profile": DriftProfile,
    "histogram": Histogram, "magnitudes": Magnitudes,
}  # fmt: skip
_RECORD_NAMES = {cls: name for name, cls in _RECORDS.items()}
# The keys of the tree under which there may be records.
_WITH_RECORDS = (
    "ledger", "schema", "encoder", "held_out", "tuned", "background", "profile", "recalibration"
)  # fmt: skip


def to_plain(fitted: FittedModel) -> dict[str, Any]:
    """Describe a fitted model without any class of ours, of torch or of skorch."""
    ensemble = fitted.ensemble
    header = fitted.info.header
    progress = progress_of(ensemble.net)
    if fitted.predict_only:
        progress |= {"moments": {}, "history": progress["history"][-1:]}
    progress["history"] = [
        {key: value for key, value in epoch.items() if key != "batches" and is_storable(value)}
        for epoch in progress["history"]
    ]
    tree = {
        "attributes": {
            **fitted.attributes,
            "_column_names": header.names,
            "_by_name": header.by_name,
        },
        "ledger": fitted.info.record,
        "schema": fitted.schema,
        "encoder": ensemble.encoder,
        "architecture": asdict(ensemble.net.module_.architecture),
        "progress": _map_leaves(progress, torch.Tensor, lambda tensor: tensor.numpy(force=True)),
        "shift": ensemble.shift,
        "correction": ensemble.correction,
        "held_out": ensemble.held_out,
        "tuned": fitted.tuned,
        "background": fitted.background,
        "profile": fitted.profile,
        "predict_only": fitted.predict_only,
        "cuts_at_beta": fitted.cuts_at_beta,
        "recalibration": {
            "slope": ensemble.slope,
            "shares": fitted.shares,
            "recent": fitted.recent,
            "unlabelled": fitted.unlabelled,
        },
    }
    if fitted.amounts:
        tree["amounts"] = asdict(fitted.amounts)
    return tree | records_to_dicts({key: tree[key] for key in _WITH_RECORDS})


def from_plain(tree: dict[str, Any], optimizer: Any, device: Any) -> FittedModel:
    """Undo `to_plain`, for an estimator that has these two parameters."""
    tree = tree | dicts_to_records({key: tree[key] for key in _WITH_RECORDS})
    architecture = Architecture(**tree["architecture"])
    _check_sizes(tree, tree["schema"], tree["encoder"], architecture)
    recalibration = tree["recalibration"]
    ensemble = TrainedEnsemble(
        tree["encoder"],
        _restored_net(tree["progress"], architecture, optimizer, device),
        tree["shift"],
        tree["correction"],
        tree["held_out"],
        recalibration.get("slope", 1.0),
    )
    stored = tree["attributes"].get
    names = stored("_column_names"), stored("feature_names_in_")
    header = Header(stored("n_features_in_"), *names, stored("_by_name", False))
    counts = stored("class_count_")
    return FittedModel(
        DataInfo(header, stored("classes_"), counts, tree["ledger"], stored("n_samples_fit_")),
        tree["schema"],
        stored("class_weight_"),
        stored("beta_"),
        ensemble,
        background=tree["background"],
        profile=tree["profile"],
        tuned=tree["tuned"],
        shares=recalibration.get("shares"),
        recent=recalibration.get("recent"),
        unlabelled=recalibration.get("unlabelled"),
        betas=stored("betas_"),
        scores=stored("scores_"),
        amounts=Amounts(**tree["amounts"]) if "amounts" in tree else None,
        predict_only=tree["predict_only"],
        cuts_at_beta=tree["cuts_at_beta"],
    )


def _restored_net(
    stored: dict[str, Any], architecture: Architecture, optimizer: Any, device: Any
) -> Any:
    progress = _map_leaves(stored, np.ndarray, lambda array: torch.from_numpy(np.array(array)))
    progress["history"] = [{**epoch, "batches": []} for epoch in stored["history"]]
    if getattr(optimizer, "__name__", None) != progress["optimizer"]:
        optimizer = torch_optimizer(progress["optimizer"])
    module = EnsembleMLP(architecture).eval()
    net = make_net(module, optimizer=optimizer, lr=progress["initial_lr"], device=device, verbose=0)
    restore(net, progress)
    return net


def records_to_dicts(node: Any) -> Any:
    """Replace each record by a dict of its name and its fields."""

    def convert(record: Any) -> Any:
        values = {_key(field): getattr(record, field.name) for field in fields(record)}
        return {"record": _RECORD_NAMES[type(record)], **records_to_dicts(values)}

    return _map_leaves(node, tuple(_RECORD_NAMES), convert)


def dicts_to_records(node: Any) -> Any:
    """Undo `records_to_dicts`."""
    if isinstance(node, list):
        return [dicts_to_records(item) for item in node]
    if not isinstance(node, dict):
        return node
    values = {key: dicts_to_records(value) for key, value in node.items()}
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


def _check_sizes(
    tree: dict[str, Any], schema: Schema, encoder: Encoder, architecture: Architecture
) -> None:
    """Raise for a size that no stored array backs, before anything of that size is made."""
    weights = tree["progress"]["weights"]
    attributes = tree["attributes"]
    n_members = architecture.n_members
    n_classes = architecture.n_classes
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
