"""Checks on the weights that users hand to a layer."""

import math

import torch
from torch import Tensor


def check_weight_shape(weight: Tensor, x: Tensor) -> None:
    """Refuse anything but one weight for each sample or for each position of ``x``."""
    n_samples, _, *positions = x.shape
    by_sample = (n_samples, *[1] * (x.dim() - 1))
    allowed = [(n_samples,), (n_samples, *positions), (n_samples, 1, *positions), by_sample]
    if tuple(weight.shape) not in allowed:
        by_position = f", or {allowed[1]}, one for each position" if positions else ""
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but input of shape {tuple(x.shape)} "
            f"needs {allowed[0]}, one for each sample{by_position}."
        )


def scaled_weight(weight: Tensor, dtype: torch.dtype) -> Tensor:
    """Check the weights' values, and scale the largest to one so that they fit ``dtype``."""
    return (_opaque_scaled_weight if torch.compiler.is_compiling() else _scaled_weight)(
        weight, dtype
    )


def _scaled_weight(weight: Tensor, dtype: torch.dtype) -> Tensor:
    weight = weight.to(torch.promote_types(weight.dtype, dtype))
    smallest, largest = map(float, weight.aminmax()) if weight.numel() else (0.0, 0.0)
    if not (smallest >= 0 and math.isfinite(largest)):
        raise ValueError(
            f"weight must be finite and non-negative, got values from {smallest} to {largest}. "
            "To leave a value out, give it a weight of zero."
        )
    n_weighted = weight.numel() if smallest > 0 else int(weight.count_nonzero())
    if n_weighted < 2:
        raise ValueError(
            "A variance needs at least two values of positive weight in each channel, and this "
            f"batch has {n_weighted}. Use a larger batch, drop a short last batch, or call eval()."
        )
    return (weight / largest).to(dtype).contiguous()


# torch.compile cannot trace a branch on a tensor's values, but it runs an operator as it is.
_opaque_scaled_weight = torch.library.custom_op(
    "sk_wbn::scaled_weight", _scaled_weight, mutates_args=()
)
_opaque_scaled_weight.register_fake(
    lambda weight, dtype: weight.new_empty(weight.shape, dtype=dtype)
)
