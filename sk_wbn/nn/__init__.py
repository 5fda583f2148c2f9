"""Weighted batch normalization for any torch network.

The layers are defined here, because a pickle records where its classes are.
"""

import warnings

from torch import nn

from sk_wbn.nn._batchnorm import WeightedBatchNormMixin as _WeightedBatchNormMixin
from sk_wbn.nn._batchnorm import batch_weights

__all__ = [
    "WeightedBatchNorm1d",
    "WeightedBatchNorm2d",
    "WeightedBatchNorm3d",
    "batch_weights",
    "convert_batchnorm",
]


class WeightedBatchNorm1d(_WeightedBatchNormMixin, nn.BatchNorm1d):  # type: ignore[misc]
    """Weighted batch normalization of (N, C) or (N, C, L) input.

    The arguments and the ``state_dict`` are those of `torch.nn.BatchNorm1d`. The one
    difference at equal weights is that training divides by the unbiased variance, as the
    paper does, where torch divides by the biased one.

    Examples
    --------
    >>> import torch
    >>> from sk_wbn.nn import WeightedBatchNorm1d
    >>> x = torch.tensor([[0.0], [0.0], [0.0], [4.0]])
    >>> layer = WeightedBatchNorm1d(1, momentum=None)
    >>> out = layer(x, weight=torch.tensor([1.0, 1.0, 1.0, 3.0]))
    >>> layer.running_mean
    tensor([2.])
    """

    _ranks = (2, 3)


class WeightedBatchNorm2d(_WeightedBatchNormMixin, nn.BatchNorm2d):  # type: ignore[misc]
    """Weighted batch normalization of (N, C, H, W) input; see `WeightedBatchNorm1d`."""

    _ranks = (4,)


class WeightedBatchNorm3d(_WeightedBatchNormMixin, nn.BatchNorm3d):  # type: ignore[misc]
    """Weighted batch normalization of (N, C, D, H, W) input; see `WeightedBatchNorm1d`."""

    _ranks = (5,)


_COUNTERPARTS: dict[type[nn.Module], type[nn.Module]] = {
    nn.BatchNorm1d: WeightedBatchNorm1d,
    nn.BatchNorm2d: WeightedBatchNorm2d,
    nn.BatchNorm3d: WeightedBatchNorm3d,
}
_BATCH_NORMS = (
    *_COUNTERPARTS,
    nn.SyncBatchNorm,
    nn.LazyBatchNorm1d,
    nn.LazyBatchNorm2d,
    nn.LazyBatchNorm3d,
)


def convert_batchnorm(model: nn.Module) -> nn.Module:
    """Turn every ``BatchNorm1d``, ``2d`` and ``3d`` in ``model`` into its weighted counterpart.

    Each layer is converted in place and keeps its own tensors, so its statistics, device,
    dtype, mode, frozen state and hooks stay as they were, and so does an optimizer that
    holds its parameters. Subclasses, lazy layers and ``SyncBatchNorm`` have a forward pass
    of their own: they are left alone, and named in a warning.

    Parameters
    ----------
    model : torch.nn.Module
        A model, or a single layer.

    Returns
    -------
    torch.nn.Module
        The same object.

    Examples
    --------
    >>> from torch import nn
    >>> from sk_wbn.nn import convert_batchnorm
    >>> model = convert_batchnorm(nn.Sequential(nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8)))
    >>> type(model[1]).__name__
    'WeightedBatchNorm2d'
    """
    left_alone = []
    for name, layer in model.named_modules():
        if type(layer) in _COUNTERPARTS:
            # The counterpart is a subclass with no state of its own.
            layer.__class__ = _COUNTERPARTS[type(layer)]
        elif isinstance(layer, _BATCH_NORMS) and not isinstance(layer, _WeightedBatchNormMixin):
            left_alone.append(f"{name!r} ({type(layer).__name__})")
    if left_alone:
        warnings.warn(
            f"These layers were not converted and will ignore weights: {', '.join(left_alone)}. "
            "Replace them with plain BatchNorm layers; for lazy ones, run a batch first.",
            stacklevel=2,
        )
    return model
