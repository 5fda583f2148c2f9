"""Checks on the weights that users hand to a layer."""

import math

import torch
from torch import Tensor


def check_weight_shape(weight: Tensor, x: Tensor) -> None:
    """Refuse anything but one weight for each sample or for each position of ``x``."""
    if weight.shape == x.shape[:1]:
        return
    n_samples, _, *positions = x.shape
    allowed = [
        (n_samples, *positions),
        (n_samples, 1, *positions),
        (n_samples, 1, *[1] * len(positions)),
    ]
    if tuple(weight.shape) not in allowed:
        by_position = f", or {allowed[0]}, one for each position" if positions else ""
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but input of shape {tuple(x.shape)} "
            f"needs {(n_samples,)}, one for each sample{by_position}."
        )


def checked_weight(weight: Tensor, dtype: torch.dtype) -> tuple[Tensor, bool]:
    """Return valid weights in ``dtype``, up to a common factor, and whether any may be zero."""
    if torch.compiler.is_compiling():
        return _checked_weight_operator(weight, dtype), True
    return _check_values(weight, dtype)


def check_summary(smallest: float, largest: float, n_weighted: int) -> None:
    """Refuse weights with these extremes, or of which too few are positive."""
    if not (smallest >= 0 and math.isfinite(largest)):
        raise ValueError(
            f"weight must be finite and non-negative, got values from {smallest} to {largest}. "
            "To leave a value out, give it a weight of zero."
        )
    if n_weighted < 2:
        raise ValueError(
            "A variance needs at least two values of positive weight in each channel, and this "
            f"batch has {n_weighted}. Use a larger batch, drop a short last batch, or call eval()."
        )


def _check_values(weight: Tensor, dtype: torch.dtype) -> tuple[Tensor, bool]:
    smallest, largest = map(float, weight.aminmax()) if weight.numel() else (0.0, 0.0)
    check_summary(
        smallest, largest, weight.numel() if smallest > 0 else int(weight.count_nonzero())
    )
    if not 1e-10 < largest < 1e10:  # Or the sum might not fit in float32.
        weight = weight / largest
    return weight if weight.dtype == dtype else weight.to(dtype), smallest == 0


# torch.compile cannot trace a branch on a tensor's values, but it runs an operator as it is.
@torch.library.custom_op("sk_wbn::checked_weight", mutates_args=())
def _checked_weight_operator(weight: Tensor, dtype: torch.dtype) -> Tensor:
    return _check_values(weight, dtype)[0].clone(memory_format=torch.contiguous_format)


@_checked_weight_operator.register_fake
def _(weight: Tensor, dtype: torch.dtype) -> Tensor:
    return weight.new_empty(weight.shape, dtype=dtype)
