"""What each parameter may be, in one table."""

import math
from collections.abc import Callable, Collection, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from skorch.callbacks import Callback

from sk_wbn._network import ACTIVATIONS, OPTIMIZERS, is_optimizer


class Constraint(NamedTuple):
    """A test for a value, and the words that describe it."""

    words: str
    accepts: Callable[[Any], bool]

    def __or__(self, other: "Constraint") -> "Constraint":
        return Constraint(
            f"{self.words} or {other.words}", lambda v: self.accepts(v) or other.accepts(v)
        )


def _integer(lowest: int) -> Constraint:
    return Constraint(
        f"an integer of at least {lowest}", lambda v: isinstance(v, Integral) and int(v) >= lowest
    )


def _number(words: str, test: Callable[[float], bool]) -> Constraint:
    return Constraint(words, lambda v: isinstance(v, Real) and math.isfinite(v) and test(float(v)))


def _one_of(*options: str | None) -> Constraint:
    return Constraint(
        ", ".join(map(repr, options)), lambda v: isinstance(v, str | None) and v in options
    )


def _instance(words: str, *types: type) -> Constraint:
    return Constraint(words, lambda v: isinstance(v, types))


def _sequence(words: str, item: Callable[[Any], bool], shortest: int = 0) -> Constraint:
    def accepts(value: Any) -> bool:
        listed = isinstance(value, list | tuple | range | np.ndarray)
        return listed and len(value) >= shortest and all(map(item, value))

    return Constraint(words, accepts)


def _is_callback(item: Any) -> bool:
    named = isinstance(item, tuple | list) and len(item) == 2
    return isinstance(item[1] if named else item, Callback)


def _names_columns(value: Any) -> bool:
    if isinstance(value, str | Mapping) or not isinstance(value, Collection):
        return False
    is_mask = {isinstance(item, bool | np.bool_) for item in value}
    return is_mask == {True} or (
        True not in is_mask and all(isinstance(item, str | Integral) for item in value)
    )


def _is_sign(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and value in (-1, 0, 1)


def _is_by_column(value: Any) -> bool:
    return isinstance(value, Mapping) and all(
        isinstance(key, str | Integral) and not isinstance(key, bool) for key in value
    )


_BOOLEAN = _instance("True or False", bool, np.bool_)
_COLUMNS = Constraint("a list of names, of positions or of booleans", _names_columns)
_POSITION = Constraint("its position", lambda v: _integer(0).accepts(v) and not isinstance(v, bool))
_NONE = _one_of(None)
_AUTO = _one_of("auto")
_UNIT = _number("a number in [0, 1]", lambda v: 0 <= v <= 1)
_POSITIVE = _number("a positive number", lambda v: v > 0)

# class_weight and beta are checked with the weighting, and operating_point with the classes.
CONSTRAINTS = {
    "hidden_layer_sizes": _sequence("a sequence of positive integers", _integer(1).accepts)
    | _integer(1),
    "activation": _one_of(*ACTIVATIONS),
    "betas": _integer(2) | _sequence("a sequence of numbers in [0, 1]", _UNIT.accepts, 1),
    "scoring": _instance("the name of a scorer", str) | Constraint("a callable", callable) | _NONE,
    "weight_power": _UNIT | _AUTO,
    "categorical_features": _COLUMNS | _one_of("from_dtype", None),
    "column_types": Constraint("a dict by name or position", _is_by_column) | _NONE,
    "text_features": _COLUMNS | _NONE,
    "time_feature": _instance("'auto' or a column's name", str) | _POSITION | _NONE,
    "monotonic_cst": _sequence("a list with 1, 0 or -1 for each column", _is_sign)
    | Constraint(
        "a dict of those by name", lambda v: _is_by_column(v) and all(map(_is_sign, v.values()))
    )
    | _NONE,
    "max_rows": _integer(2) | _AUTO,
    "pos_label": Constraint("one label", lambda v: np.ndim(v) == 0) | _NONE,
    "normalization": _one_of("weighted", "batch", None),
    "inference_statistics": _one_of("final", "last_epoch"),
    "n_estimators": _integer(1),
    "early_stopping": _BOOLEAN,
    "n_iter_no_change": _integer(1) | _AUTO,
    "max_epochs": _integer(1),
    "batch_size": _integer(2) | _AUTO,
    "learning_rate": _POSITIVE,
    "optimizer": _one_of(*OPTIMIZERS) | Constraint("a torch optimizer class", is_optimizer),
    "weight_decay": _number("a non-negative number", lambda v: v >= 0) | _AUTO,
    "dropout": _number("a number in [0, 1)", lambda v: 0 <= v < 1),
    "oversample": _BOOLEAN,
    "correct_intercept": _BOOLEAN,
    "learn_input_scale": _BOOLEAN,
    "prior": _one_of("weighted", "observed")
    | _instance("a dict by label", Mapping)
    | _sequence("a positive share for each class", _POSITIVE.accepts),
    "preprocess": _BOOLEAN,
    "callbacks": _sequence("a list of skorch callback objects", _is_callback) | _NONE,
    "device": _instance("a torch device or its name", str, torch.device),
    "warm_start": _BOOLEAN,
    "verbose": _integer(0) | _BOOLEAN,
    "random_state": _integer(0) | _instance("a RandomState", np.random.RandomState) | _NONE,
}


def check_parameters(owner: str, parameters: Mapping[str, Any]) -> None:
    """Raise for the first parameter that breaks its constraint."""
    for name, value in parameters.items():
        if name in CONSTRAINTS and not CONSTRAINTS[name].accepts(value):
            raise ValueError(
                f"The {name!r} parameter of {owner} must be {CONSTRAINTS[name].words}. "
                f"Got {value!r}."
            )
