"""Put an estimator's parameters and fitted state into a pickle or a file, and take them out."""

import inspect
import os
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sk_wbn._decision import cost_matrix
from sk_wbn._format import (
    NewerFormat,
    check_version,
    is_public,
    migrate,
    migrate_parameters,
    public,
    stamp,
)
from sk_wbn._io._file import is_storable, read, reading, write
from sk_wbn._io._tree import from_plain, to_plain
from sk_wbn._model import FittedModel
from sk_wbn._network import torch_optimizer
from sk_wbn._utils._display import warn
from sk_wbn._utils._resources import check_device, one_thread


def pickled_state(attributes: dict[str, Any], fitted: FittedModel | None) -> dict[str, Any]:
    """Return the state for pickle. Parameters, and what others attached, stay as they are."""
    for name in ("prior", "class_weight"):  # skops reads the key False as True. 0 is the same key.
        if type(given := attributes.get(name)) is dict:
            keys = (int(key) if isinstance(key, bool | np.bool_) else key for key in given)
            attributes = attributes | {name: dict(zip(keys, given.values(), strict=True))}
    return {**stamp(), "attributes": attributes, "fitted": to_plain(fitted) if fitted else None}


def restore_parameters(estimator: Any, state: dict[str, Any]) -> None:
    """Set what a pickle holds as it was. A parameter that it lacks gets its default."""
    check_version(state, "This pickle")
    for cls in (*filter(is_public, type(estimator).__mro__), type(estimator)):
        for name, parameter in inspect.signature(cls).parameters.items():
            if parameter.default is not parameter.empty:
                setattr(estimator, name, parameter.default)
    vars(estimator).update(migrate_parameters(state["attributes"], state["version"]))


def restore_pickled(estimator: Any, state: dict[str, Any]) -> FittedModel | None:
    """Undo `pickled_state`: set the parameters, and return the model."""
    restore_parameters(estimator, state)
    if state["fitted"] is None:
        return None
    return _restored(estimator, migrate(state["fitted"], state["version"]))


def save(estimator: Any, path: str | os.PathLike[str], fitted: FittedModel) -> None:
    """Write an estimator and its state. A subclass is stored as the class that it extends."""
    stored_class = next(cls for cls in type(estimator).__mro__ if is_public(cls))
    parameters = estimator.get_params(deep=False)
    parameters["device"] = str(parameters["device"])
    for name in ("categorical_features", "text_features"):
        features = parameters.get(name)
        if isinstance(features, Collection) and not is_storable(features):  # As a pandas Index.
            parameters[name] = list(features)
    point = parameters.get("operating_point")
    if isinstance(point, Mapping) and hasattr(point.get("cost"), "columns"):
        parameters["operating_point"] = {"cost": cost_matrix(point["cost"], fitted.info.classes, 1)}
    optimizer = parameters["optimizer"]
    if isinstance(optimizer, type) and torch_optimizer(optimizer.__name__) is optimizer:
        parameters["optimizer"] = {"torch.optim": optimizer.__name__}
    known = inspect.signature(stored_class).parameters
    if lost := [k for k, v in parameters.items() if k not in known or not is_storable(v)]:
        warn(
            f"These parameters cannot be stored, and will load at their defaults: {lost}. "
            "Predictions do not depend on them; set them again before you train further.",
        )
    kept = {name: value for name, value in parameters.items() if name not in lost}
    write({"class": stored_class.__name__, "parameters": kept, "fitted": to_plain(fitted)}, path)


def load_kind_of(base: type, path: str | os.PathLike[str]) -> tuple[Any, FittedModel]:
    """Return the unfitted estimator in a file, a public subclass of ``base``, and its model."""
    tree, version = read(path)
    with reading(os.fspath(path)):
        parameters = tree["parameters"]
        if isinstance(parameters.get("optimizer"), dict):
            parameters["optimizer"] = torch_optimizer(parameters["optimizer"]["torch.optim"])
        if not issubclass(cls := public(tree["class"]), base):
            raise TypeError(f"{tree['class']} is no estimator")
        if unknown := sorted(parameters.keys() - inspect.signature(cls).parameters.keys()):
            raise NewerFormat(f"The parameters {unknown} are of a newer sk_wbn. Upgrade sk_wbn.")
        estimator = cls(**migrate_parameters(parameters, version))
        return estimator, _restored(estimator, migrate(tree["fitted"], version))


def moved(estimator: Any, fitted: FittedModel) -> FittedModel:
    """Return a copy of the model on the estimator's device."""
    return _restored(estimator, to_plain(fitted))


@one_thread()  # A forked child would hang in its parent's pool of threads.
def _restored(estimator: Any, tree: dict[str, Any]) -> FittedModel:
    try:
        check_device(estimator.device)
    except ValueError:
        warn(
            f"device={estimator.device!r} is not available, so the model now has device='cpu'.",
        )
        estimator.device = "cpu"
    return from_plain(tree, estimator.optimizer, estimator.device)
