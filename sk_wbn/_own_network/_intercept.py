"""Shift the outputs of a user's module, which may be logits or probabilities."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import softmax
from torch import nn

from sk_wbn._calibration import corrected_intercept
from sk_wbn._weighting import Floats


def _are_probabilities(outputs: NDArray[Any]) -> bool:
    return bool((outputs >= 0).all() and np.allclose(outputs.sum(axis=1), 1, atol=1e-2))


def as_logits(outputs: NDArray[Any]) -> Floats:
    """Return logits (rows, classes)."""
    outputs = outputs.astype(np.float64)
    return np.log(outputs.clip(min=1e-45)) if _are_probabilities(outputs) else outputs


def shifted(outputs: NDArray[Any], shift: Floats) -> NDArray[Any]:
    """Add ``shift`` to the logits behind ``outputs``, and keep their form."""
    logits = as_logits(outputs) + shift
    return (softmax(logits, axis=1) if _are_probabilities(outputs) else logits).astype(
        outputs.dtype
    )


def correction_for(sizes: Floats, logits: Floats, y: NDArray[Any], weight: Floats) -> Floats:
    """Find the shift at which held-out ``logits`` (rows, classes) give these class ``sizes``."""
    kept = weight > 0
    logits, y, weight = logits[kept], y[kept], weight[kept]
    if len(np.unique(y)) < 2 or not np.isfinite(logits).all():
        return np.zeros(len(sizes))
    return corrected_intercept(logits.T, y, weight * sizes[y] / np.bincount(y, weight)[y])


def move_bias(module: nn.Module, name: str, shift: Floats) -> None:
    """Add ``shift`` to the parameter ``name``."""
    bias = module.get_parameter(name).detach()
    bias.add_(torch.from_numpy(shift).to(bias))


def find_last_bias(module: nn.Module, logits: Callable[[], Floats]) -> str | None:
    """Name the trainable parameter that is added to the ``logits`` of some rows, if one is."""
    before = logits()
    probe = np.linspace(-1, 1, before.shape[1])
    for name, parameter in reversed(list(module.named_parameters())):
        if parameter.requires_grad and parameter.shape == probe.shape:
            kept = parameter.detach().clone()
            move_bias(module, name, probe)
            error = logits() - before - probe
            parameter.detach().copy_(kept)
            if np.median(np.ptp(error, axis=1)) < 1e-2:
                return name
    return None
