"""The forward pass of the weighted layers, and how weights reach it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from sk_wbn.nn._functional import (
    Across,
    BackwardCache,
    Shares,
    batch_shares,
    normalize,
    normalize_backward,
)
from sk_wbn.nn._weights import Handed, check_weight_shape, checked_weight, joint_shares, summed

_TORCH_LAYERS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)

# Fact: beyond this a square overflows float32, and zero times infinity is NaN.
_LARGEST_PADDING = 1e18


def _to_signals(x: Tensor) -> Tensor:
    """View (N, C) as one group of N rows, and (N, C, *) as N groups of positions."""
    return x.unsqueeze(0) if x.dim() == 2 else x.flatten(2).mT


def _from_signals(signals: Tensor, shape: torch.Size) -> Tensor:
    return signals.squeeze(0) if len(shape) == 2 else signals.mT.unflatten(2, shape[2:])


class _Normalize(torch.autograd.Function):
    """Gives autograd the closed-form backward pass, and hides the reshaping from it."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        gain: Tensor,
        bias: Tensor,
        share: Tensor,
        unbias: Tensor,
        eps: float,
        across: Across,
    ) -> tuple[Tensor, Tensor, Tensor]:
        signals = _to_signals(x)
        shares = Shares(share.view(signals.shape[0], 1, signals.shape[1]), unbias)
        out, mean, variance, cache = normalize(
            signals, gain.view(1, 1, -1), bias, shares, eps, across=across
        )
        ctx.across = across
        ctx.save_for_backward(*cache)
        ctx.mark_non_differentiable(mean, variance)
        # Autograd would forbid an in-place activation on a view.
        return _from_signals(out, x.shape).detach(), mean, variance

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, delta: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        grad_x, *grads = normalize_backward(
            _to_signals(delta), BackwardCache(*ctx.saved_tensors), ctx.across
        )
        return _from_signals(grad_x, delta.shape), *(g.view(-1) for g in grads), *[None] * 4


class WeightedBatchNormMixin(nn.Module):
    """The forward pass. The torch layer it is mixed with supplies the arguments and state."""

    num_features: int
    eps: float
    momentum: float | None
    track_running_stats: bool
    weight: nn.Parameter
    bias: nn.Parameter
    running_mean: Tensor | None
    running_var: Tensor | None
    num_batches_tracked: Tensor | None

    _ranks: tuple[int, ...]
    _handed: Handed | None = None

    def forward(self, x: Tensor, weight: Tensor | None = None) -> Tensor:
        """Normalize each channel of ``x``.

        Parameters
        ----------
        x : Tensor of shape (N, C, *)
            The batch.
        weight : Tensor of shape (N,), (N, *) or (N, 1, *), default=None
            A non-negative weight for each sample or each position. By default, the weights
            of an enclosing `batch_weights`, or else equal weights. It plays no part
            when the layer uses its running statistics.

        Returns
        -------
        Tensor of shape (N, C, *)
            The normalized batch, in the dtype of ``x``. It is channels-last if ``x`` is.
        """
        has_shape = not isinstance(x, torch.fx.Proxy)
        if has_shape and (x.dim() not in self._ranks or x.shape[1] != self.num_features):
            ranks = " or ".join(f"{rank}D" for rank in self._ranks)
            raise ValueError(
                f"{type(self).__name__} expected {ranks} input with {self.num_features} "
                f"channels on axis 1, got shape {tuple(x.shape)}."
            )
        if not self.training and self.running_mean is not None:
            return nn.functional.batch_norm(
                x, self.running_mean, self.running_var, self.weight, self.bias, eps=self.eps
            )
        if weight is None and self._handed:
            weight = self._handed.weight_of(x)
        if x.dtype in (torch.float32, torch.float64) and not torch.is_autocast_enabled(
            x.device.type
        ):
            return self._normalize_by_batch(x, weight)
        with torch.autocast(x.device.type, enabled=False):
            precise = x.to(torch.promote_types(x.dtype, torch.float32))
            return self._normalize_by_batch(precise, weight).to(x.dtype)

    def _normalize_by_batch(self, x: Tensor, weight: Tensor | None) -> Tensor:
        by_position = _weight_by_position(weight, x)
        if (group := self._group()) is None:
            by_position, has_zeros = checked_weight(by_position, x.dtype)
            shares = batch_shares(by_position)
            across = None
        else:
            shares = joint_shares(by_position, group, x.dtype)
            has_zeros = True
            across = partial(summed, group=group)
        if weight is not None and has_zeros:
            is_weighted = by_position.view(len(x), 1, *x.shape[2:]) > 0
            x = x.where(is_weighted | (x.abs() < _LARGEST_PADDING), 0.0)

        gain = _like(x, self.weight, default=1)
        bias = _like(x, self.bias, default=0)
        out, mean, variance = _Normalize.apply(x, gain, bias, *shares, self.eps, across)
        if self.training and self.track_running_stats:
            self._track(mean, variance)
        channels_last = x.dim() > 3 and x.movedim(1, -1).is_contiguous()
        return out if channels_last else out.contiguous()

    def _group(self) -> Any:
        """Return the processes that share this batch, or None."""
        return None

    def _track(self, mean: Tensor, variance: Tensor) -> None:
        means = self.running_mean
        variances = self.running_var
        count = self.num_batches_tracked
        if means is None or variances is None or count is None:
            return
        count.add_(1)
        rate = 1 / count.to(means.dtype) if self.momentum is None else self.momentum
        for running, batch in ((means, mean), (variances, variance)):
            # One batch with a NaN would otherwise spoil every later prediction.
            running.lerp_(
                batch.view(-1).where(batch.view(-1).isfinite(), running).to(running), rate
            )


def _like(x: Tensor, parameter: Tensor | None, default: float) -> Tensor:
    """Return a parameter in the dtype of ``x``, or a stand-in if the layer has none."""
    if parameter is None:
        return x.new_full(x.shape[1:2], default)
    return parameter if parameter.dtype == x.dtype else parameter.to(x.dtype)


def _weight_by_position(weight: Tensor | None, x: Tensor) -> Tensor:
    """Return a weight for each position of each sample of ``x``, as one vector."""
    weight = x.new_ones(len(x)) if weight is None else torch.as_tensor(weight, device=x.device)
    check_weight_shape(weight, x)
    if x.dim() > 2 and weight.numel() == len(x):
        weight = weight.reshape(-1, 1).expand(-1, x.shape[2:].numel())
    return weight.detach().flatten()


@contextmanager
def batch_weights(
    model: nn.Module, weight: Tensor | None, *, batch_first: bool | None = None
) -> Iterator[None]:
    """Hand ``weight`` to every weighted normalization layer inside ``model``.

    The layers hold the weights until the block ends, so two threads must not train one
    model at once. With activation checkpointing, call ``backward`` inside the block.

    Parameters
    ----------
    model : torch.nn.Module
        Any module. Its ``forward`` need know nothing of weights.
    weight : Tensor or None
        The weights of the batch, as the layers' ``forward`` takes them. A layer that is called on
        one slice of the batch after another, as in ghost batch normalization, takes them in turn.
    batch_first : bool, default=None
        For a layer that gets several steps of each row, folded into the batch: whether they were
        laid out as (N, steps), or else as (steps, N). None refuses such input.

    Examples
    --------
    >>> import torch
    >>> from sk_wbn.nn import WeightedBatchNorm1d, batch_weights
    >>> model = torch.nn.Sequential(torch.nn.Linear(3, 8), WeightedBatchNorm1d(8))
    >>> with batch_weights(model, torch.tensor([1.0, 1.0, 1.0, 3.0])):
    ...     model(torch.randn(4, 3)).shape
    torch.Size([4, 8])
    """
    layers = weighted_layers(model)
    if not layers and any(isinstance(layer, _TORCH_LAYERS) for layer in model.modules()):
        warnings.warn(
            "The model's BatchNorm ignores weights: call convert_batchnorm.", stacklevel=3
        )
    outer = [layer._handed for layer in layers.values()]
    try:
        for name, layer in layers.items():
            given = weight is not None
            layer._handed = Handed(torch.as_tensor(weight), name, batch_first) if given else None
        yield
        for layer in layers.values():
            if layer._handed and layer._handed.n_taken:
                raise layer._handed.mismatch(layer._handed.n_taken)
    finally:
        for layer, previous in zip(layers.values(), outer, strict=True):
            layer._handed = previous


def weighted_layers(model: nn.Module) -> dict[str, WeightedBatchNormMixin]:
    """Return the weighted normalization layers inside ``model``, by name."""
    return {
        n: layer for n, layer in model.named_modules() if isinstance(layer, WeightedBatchNormMixin)
    }
