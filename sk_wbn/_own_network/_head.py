"""What a net learns beside its module's parameters. It is kept on the module, and stored with it.

Old formats: a pickled module names this file's class and its three hooks.
"""

import io
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sk_wbn._utils._arrays import Floats

_INTERCEPT = "wbn_intercept"  # Frozen: a key in the state_dict.
_CLASSES = "wbn_classes"  # Frozen: another. It holds a NumPy archive, as labels fit no tensor.


@dataclass(frozen=True, eq=False)
class Head:
    """The classes behind a module's outputs, and the correction of those outputs."""

    classes: NDArray[Any]
    class_count: Floats
    class_weight: Floats
    beta: float | None = None
    probabilities: bool | None = None
    """Whether the outputs are probabilities, or else logits. None if they have not been seen."""

    intercept: Floats | None = None
    in_module: bool = False
    """Whether the module adds the intercept itself. If not, ``predict_proba`` does."""


def attach_head(module: Any) -> Any:
    """Let ``module`` carry a `Head` as ``wbn_head``, apply it, and have it in its state_dict."""
    if not hasattr(module, "wbn_head"):
        module.wbn_head = None
        module.register_forward_hook(_add_intercept)
        module.register_state_dict_post_hook(_store)
        module.register_load_state_dict_pre_hook(_load)
    return module


def first_of(outputs: Any) -> Any:
    """Return the prediction, which skorch takes to be the first of several outputs."""
    return outputs[0] if isinstance(outputs, tuple) else outputs


def are_probabilities(outputs: Tensor) -> bool:
    """Tell whether each row of ``outputs`` is non-negative and adds up to one."""
    slack = max(1e-4, 2 * torch.finfo(outputs.dtype).eps)
    return bool((outputs >= 0).all() and ((outputs.sum(1) - 1).abs() < slack).all())


def shifted(outputs: Tensor, shift: Floats, probabilities: bool | None) -> Tensor:
    """Add ``shift`` to the logits behind ``outputs``, and keep their form."""
    added = torch.from_numpy(shift).to(outputs)
    return (outputs.log() + added).softmax(1) if probabilities else outputs + added


def _add_intercept(module: Any, _: Any, outputs: Any) -> Any:
    head = module.wbn_head
    if head is None or head.intercept is None or not head.in_module:
        return outputs
    first = shifted(first_of(outputs), head.intercept, head.probabilities)
    if not isinstance(outputs, tuple):
        return first
    return getattr(outputs, "_make", tuple)((first, *outputs[1:]))  # A named tuple stays one.


def _store(module: Any, state: dict[str, Tensor], prefix: str, _: Any) -> None:
    if module.wbn_head is None:
        return
    fields = {name: value for name, value in asdict(module.wbn_head).items() if value is not None}
    intercept = fields.pop("intercept", np.zeros(len(fields["classes"])))
    if fields["classes"].dtype == object:
        fields["classes"] = fields["classes"].astype(str)
    np.savez(archive := io.BytesIO(), **fields)
    state[prefix + _INTERCEPT] = torch.tensor(intercept, dtype=torch.float32)
    state[prefix + _CLASSES] = torch.frombuffer(bytearray(archive.getvalue()), dtype=torch.uint8)


def _load(module: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    head = module.wbn_head
    if prefix + _CLASSES not in state:  # The weights are of a plain module, or of an old format.
        module.wbn_head = head and replace(head, intercept=None)
        return
    archive = np.load(io.BytesIO(state.pop(prefix + _CLASSES).cpu().numpy().tobytes()))
    fields = {name: value if value.ndim else value.item() for name, value in archive.items()}
    intercept = state.pop(prefix + _INTERCEPT).cpu().double().numpy()
    module.wbn_head = Head(**fields, intercept=intercept if intercept.any() else None)
