"""One layer of every member of an ensemble, with its backward pass written out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sk_wbn._encoding import scores_of_classes
from sk_wbn.nn._functional import BackwardCache, Shares, normalize, normalize_backward

EPS = 1e-8  # Frozen: the paper's epsilon, under the root of the variance.


class Inputs(NamedTuple):
    """What a layer of every member takes: first the shared inputs, then the member's own."""

    shared: Tensor | None
    """Of shape (rows, inputs), dense or sparse."""

    by_member: Tensor | None
    """Of shape (members or 1, rows, inputs)."""


def project(x: Inputs, weight: Tensor) -> Tensor:
    """Multiply by ``weight`` (members, inputs, outputs), giving (members, rows, outputs)."""
    shared, by_member = x
    if shared is None:
        assert by_member is not None
        return torch.bmm(by_member, weight.to(by_member.dtype))
    if shared.is_sparse:  # In float32, as converting so many weights would take longer.
        return torch.stack([shared.to(w.dtype) @ w for w in weight]).to(shared.dtype)
    n_shared = shared.shape[1]
    n_members = len(weight)
    weight = weight.to(shared.dtype)
    if by_member is None:
        return torch.bmm(shared.expand(n_members, -1, -1), weight)
    out = torch.bmm(shared.expand(n_members, -1, -1), weight[:, :n_shared])
    return out.baddbmm_(by_member.expand(n_members, -1, -1), weight[:, n_shared:])


def project_backward(x: Inputs, delta: Tensor, out: Tensor) -> Tensor:
    """Write the gradient of `project`'s weight into ``out`` (members, inputs, outputs).

    ``delta`` (members, rows, outputs) is the gradient of its result.
    """
    if x.shared is not None and x.shared.is_sparse:
        transposed = x.shared.t().coalesce()
        for member, gradient in zip(delta, out, strict=True):
            gradient.copy_(transposed @ member)
        return out
    parts = [part.mT.expand(len(delta), -1, -1) for part in x if part is not None]
    if len(parts) == 1:
        return torch.bmm(parts[0], delta, out=out)
    return torch.cat([torch.bmm(part, delta) for part in parts], dim=1, out=out)


def class_evidence(x: Tensor, starts: Sequence[int], n_classes: int) -> Tensor:
    """Return (starts, classes, rows): each class's sum of the scores in x that begin at a start."""
    inputs = np.add.outer(starts, scores_of_classes(n_classes))
    return x.T[torch.from_numpy(inputs)].sum(1)


def grad_buffer(parameter: Tensor | None) -> Tensor:
    """Return a parameter's gradient buffer, which every step reuses."""
    assert parameter is not None
    if parameter.grad is None:
        with torch.inference_mode(False):  # Or callbacks could not change it.
            parameter.grad = torch.empty_like(parameter)
    return parameter.grad


def _row_products(a: Tensor, b: Tensor) -> Tensor:
    """Map two (members, in, out) to sum(a * b) (members, in, 1). einsum pays only if huge."""
    return (torch.einsum("mio,mio->mi", a, b) if a.numel() > 2**22 else (a * b).sum(2))[..., None]


class HiddenLayer(nn.Module):
    """Each member's linear map and normalization, up to the activation.

    ``weight`` is (members, in, out) and ``input_scale`` (members, in, 1). ``bias``, ``gain`` and
    the tracked statistics are (members, 1, out).
    """

    running_mean: Tensor
    running_var: Tensor

    def __init__(self, weight: nn.Parameter, normalize: bool, input_scale: bool) -> None:
        super().__init__()
        n_members, n_in, n_out = weight.shape
        self.weight = weight
        self.bias = nn.Parameter(weight.new_zeros(n_members, 1, n_out))
        self.gain = nn.Parameter(torch.ones_like(self.bias)) if normalize else None
        self.input_scale = (
            nn.Parameter(weight.new_ones(n_members, n_in, 1)) if input_scale else None
        )
        if normalize:
            self.register_buffer("running_mean", torch.zeros_like(self.bias))
            self.register_buffer("running_var", torch.ones_like(self.bias))

    def forward(self, x: Inputs, members: slice = slice(None)) -> Tensor:
        """Compute (members, rows, out) with the tracked statistics."""
        signal = project(x, self._scaled_weight(members))
        if self.gain is None:
            return signal.add_(self.bias[members])
        slope = self._tracked_slope()
        shift = torch.addcmul(self.bias, self.running_mean, slope, value=-1)
        return torch.addcmul(
            shift[members].to(signal.dtype), signal, slope[members].to(signal.dtype)
        )

    def folded(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return `forward` as one map: its weight (members, in, out) and bias (members, 1, out)."""
        weight = self._scaled_weight().to(dtype)
        bias = self.bias.to(dtype)
        if self.gain is None:
            return weight.clone(), bias.clone()
        slope = self._tracked_slope().to(dtype)
        return weight * slope, bias - self.running_mean * slope

    def forward_on_batch(
        self, x: Inputs, shares: Shares, rate: Tensor
    ) -> tuple[Tensor, BackwardCache]:
        """Do the same with the batch's statistics, and move the tracked ones towards them.

        They move by the share ``rate`` (members, 1, 1) of the way.
        """
        assert self.gain is not None
        signal = project(x, self._scaled_weight())
        out, mean, variance, cache = normalize(
            signal, self.gain, self.bias, shares, EPS, quick=True
        )
        self.running_mean.lerp_(mean, rate)
        self.running_var.lerp_(variance, rate)
        return out, cache

    def backward(self, x: Inputs, delta: Tensor, cache: BackwardCache | None) -> Tensor:
        """Write the parameters' gradients, and return that of the linear map's output.

        That and ``delta``, the gradient of the layer's output, are (members, rows, out).
        """
        if cache is not None:
            delta, grad_gain, grad_bias = normalize_backward(delta, cache)
            grad_buffer(self.gain).copy_(grad_gain)
            grad_buffer(self.bias).copy_(grad_bias)
        else:
            torch.sum(delta, 1, keepdim=True, out=grad_buffer(self.bias))
            if self.gain is not None:  # The tracked statistics stood in, and the gain rests.
                grad_buffer(self.gain).zero_()
                delta = delta * self._tracked_slope()
        grad_weight = project_backward(x, delta, grad_buffer(self.weight))
        if self.input_scale is not None:
            grad_buffer(self.input_scale).copy_(_row_products(grad_weight, self.weight))
            grad_weight.mul_(self.input_scale)
        return delta

    def _scaled_weight(self, members: slice = slice(None)) -> Tensor:
        weight = self.weight[members]
        return weight if self.input_scale is None else weight * self.input_scale[members]

    def _tracked_slope(self) -> Tensor:
        assert self.gain is not None
        return (self.running_var + EPS).rsqrt_().mul_(self.gain)
