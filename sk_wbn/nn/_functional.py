"""The weighted loss and weighted batch normalization (Yasuda, Yeo and Ueno, 2020, sections 2, 4).

Signals have shape (groups, rows, channels), and statistics take the shape of the gain.
A gain of shape (groups, 1, channels) keeps the groups apart, as the members of an
ensemble need. One of shape (1, 1, channels) pools them, as a batch of images needs.
Where a batch lies in several processes, ``across`` adds up a sum over them.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Across = Callable[[Tensor], Tensor] | None


class Shares(NamedTuple):
    """A batch's weights, in the only two forms in which the equations use them."""

    share: Tensor
    """w / Z_r, of shape (groups, 1, rows)."""

    unbias: Tensor
    """Z_r / G_r, of shape (groups or 1, 1, 1). Zero where G_r is zero."""


class BackwardCache(NamedTuple):
    """What the backward pass needs. ``centered`` is shaped as x, and the next two as the gain."""

    centered: Tensor
    inverse_std: Tensor
    slope: Tensor
    share: Tensor
    unbias: Tensor


def share_of_total(weight: Tensor) -> Tensor:
    """Compute w / Z_r along the last axis, or zeros where there is no weight."""
    return weight / weight.sum(-1, keepdim=True).clamp_min_(torch.finfo(weight.dtype).tiny)


def weighted_loss(losses: Tensor, share: Tensor) -> Tensor:
    """Compute a mini-batch's loss, sum(w f) / Z_r, from each row's f and w / Z_r."""
    return (losses * share).sum()


def batch_shares(weight: Tensor) -> Shares:
    """Compute w / Z_r and Z_r / G_r along the last axis of ``weight``."""
    share = share_of_total(weight)
    # G_r / Z_r = 1 - sum(share**2) cancels to nothing when one row dominates.
    # It equals twice the sum over pairs of rows, which has no subtraction.
    pairs = (share[..., 1:] * share[..., :-1].cumsum(-1)).sum(-1, keepdim=True)
    return Shares(share, (pairs + pairs).reciprocal_().nan_to_num_(posinf=0.0))


def normalize(
    x: Tensor,
    gain: Tensor,
    bias: Tensor,
    shares: Shares,
    eps: float,
    *,
    quick: bool = False,
    across: Across = None,
) -> tuple[Tensor, Tensor, Tensor, BackwardCache]:
    """Return gain * (x - m) / sqrt(v + eps) + bias, then m and v, and what backward needs.

    m = sum(w x) / Z_r is the batch's weighted mean, and v = sum(w (x - m)**2) / G_r its variance.
    The ``quick`` way overwrites ``x``, and suits signals whose mean is not far beyond their spread.
    """
    pooled = gain.shape[0] != x.shape[0]
    mean = _weighted_mean(x, shares.share, pooled, across)
    if quick:
        centered = x.sub_(mean)
    else:
        centered = x - mean
        # Remove the mean's rounding error too: 1 / G_r or 1 / eps would magnify it
        # for a dominant row or a constant feature.
        centered.sub_(_weighted_mean(centered, shares.share, pooled, across))
    variance = _weighted_mean(centered * centered, shares.share, pooled, across).mul_(shares.unbias)
    inverse_std = (variance + eps).rsqrt_()
    slope = gain * inverse_std
    cache = BackwardCache(centered, inverse_std, slope, shares.share, shares.unbias)
    return _scale_and_shift(centered, slope, bias), mean, variance, cache


def normalize_backward(
    delta: Tensor, cache: BackwardCache, across: Across = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the gradients of x, the gain and the bias, by the paper's closed form.

    dE/dx = D - (w / Z_r) (sum(D) + (Z_r / G_r) y sum(D y)),
    where D = slope * delta and y = centered * inverse_std.
    """
    centered, inverse_std, slope, share, unbias = cache
    grad_bias = delta.sum_to_size(slope.shape)
    grad_gain = (delta * centered).sum_to_size(slope.shape) * inverse_std
    sums = across(torch.stack([grad_gain, grad_bias])) if across else (grad_gain, grad_bias)
    bracket = _scale_and_shift(centered, (sums[0] * inverse_std).mul_(unbias), sums[1])
    return bracket.mul_(share.mT).sub_(delta).mul_(-slope), grad_gain, grad_bias


def _weighted_mean(x: Tensor, share: Tensor, pooled: bool, across: Across) -> Tensor:
    """Compute sum(w x) / Z_r."""
    by_group = torch.bmm(share, x)
    mean = by_group.sum(0, keepdim=True) if pooled else by_group
    return across(mean) if across else mean


def _scale_and_shift(x: Tensor, scale: Tensor, shift: Tensor) -> Tensor:
    """Compute x * scale + shift; torch's one-pass form is slow unless channels are adjacent."""
    return torch.addcmul(shift, x, scale) if x.stride(-1) == 1 else (x * scale).add_(shift)
