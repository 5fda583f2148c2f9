"""The fitted state of an estimator as a tree of plain values and NumPy arrays.

The keys here are the stored format. To change one, raise FORMAT_VERSION and migrate old trees.
"""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from sk_wbn._persistence._file import is_storable
from sk_wbn._preprocessing import Reading, Scaler, TableEncoder
from sk_wbn._training._assembly import make_net, progress_of, resume
from sk_wbn._training._call import Model
from sk_wbn._training._settings import torch_optimizer
from sk_wbn.nn._mlp import Architecture, EnsembleMLP

_PLAIN = (
    "classes_", "class_count_", "class_weight_", "beta_", "betas_", "scores_", "n_features_in_",
    "feature_names_in_", "_column_names", "_seed", "_seen", "_counts_given",
)  # fmt: skip
FITTED_ATTRIBUTES = (*_PLAIN, "_encoder", "_model")


def to_plain(estimator: Any) -> dict[str, Any]:
    """Describe a fitted estimator without any class of ours, of torch or of skorch."""
    model: Model = estimator._model
    progress = progress_of(model.net)
    progress["history"] = [
        {key: value for key, value in epoch.items() if key != "batches" and is_storable(value)}
        for epoch in progress["history"]
    ]
    return {
        "attributes": {
            name: getattr(estimator, name) for name in _PLAIN if name in vars(estimator)
        },
        "encoder": asdict(estimator._encoder),
        "architecture": asdict(model.net.module_.architecture),
        "progress": _map_leaves(progress, torch.Tensor, lambda tensor: tensor.numpy(force=True)),
        "intercept": model.intercept,
        "held_out_logits": model.held_out_logits,
    }


def from_plain(estimator: Any, tree: dict[str, Any]) -> None:
    """Give ``estimator``, whose parameters are set, the fitted state in ``tree``."""
    encoder = dict(tree["encoder"])
    encoder["readings"] = {i: Reading(**reading) for i, reading in encoder["readings"].items()}
    encoder["scaler"] = encoder["scaler"] and Scaler(**encoder["scaler"])

    progress = _map_leaves(tree["progress"], np.ndarray, lambda a: torch.from_numpy(np.array(a)))
    progress["history"] = [{**epoch, "batches": []} for epoch in tree["progress"]["history"]]
    optimizer = estimator.optimizer
    if getattr(optimizer, "__name__", None) != progress["optimizer"]:
        optimizer = torch_optimizer(progress["optimizer"])
    net = make_net(
        EnsembleMLP(Architecture(**tree["architecture"])).eval(),
        optimizer=optimizer,
        lr=progress["initial_lr"],
        device=estimator.device,
        verbose=0,
    )
    resume(net, progress)

    vars(estimator).update({name: v for name, v in tree["attributes"].items() if name in _PLAIN})
    estimator._encoder = TableEncoder(**encoder)
    estimator._model = Model(net, tree["intercept"], tree["held_out_logits"])


def _map_leaves(node: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    if isinstance(node, dict):
        return {key: _map_leaves(value, kind, convert) for key, value in node.items()}
    if isinstance(node, list):
        return [_map_leaves(value, kind, convert) for value in node]
    return convert(node) if isinstance(node, kind) else node
