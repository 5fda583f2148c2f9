"""Weighted batch normalization for any torch network.

The layers are defined here, because a pickle records where its classes are.
"""

import warnings
from typing import Any

from torch import nn

from sk_wbn.nn._batchnorm import WeightedBatchNormMixin as _WeightedBatchNormMixin
from sk_wbn.nn._batchnorm import batch_weights
from sk_wbn.nn._weights import active_group as _active_group

__all__ = [
    "SyncWeightedBatchNorm",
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

    References
    ----------
    Yasuda, Yeo and Ueno (2020). Consistent batch normalization for weighted loss in imbalanced-data
    environment. https://arxiv.org/abs/2001.01433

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


class SyncWeightedBatchNorm(_WeightedBatchNormMixin, nn.BatchNorm1d):  # type: ignore[misc]
    """Weighted batch normalization of (N, C, *) input over the batches of all processes.

    In training, every rank gets the outputs, input gradients and running statistics that one
    process would have on the joined batch. Ranks may differ in size, and may have no row or no
    weight, but each must run the layer. With no process group, it is the plain layer.

    The arguments are those of `torch.nn.SyncBatchNorm`, and it also works on the CPU.

    Examples
    --------
    >>> from torch import nn
    >>> from sk_wbn.nn import convert_batchnorm
    >>> type(convert_batchnorm(nn.BatchNorm2d(8), sync=True)).__name__
    'SyncWeightedBatchNorm'
    """

    _ranks = (2, 3, 4, 5)

    def __init__(
        self,
        num_features: int,
        eps: float = 1e-5,
        momentum: float | None = 0.1,
        affine: bool = True,
        track_running_stats: bool = True,
        process_group: Any = None,
        device: Any = None,
        dtype: Any = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            num_features, eps, momentum, affine, track_running_stats, device, dtype, **kwargs
        )
        self.process_group = process_group

    def _group(self) -> Any:
        return _active_group(self.process_group) if self.training else None


_COUNTERPARTS: dict[type[nn.Module], type[nn.Module]] = {
    nn.BatchNorm1d: WeightedBatchNorm1d,
    nn.BatchNorm2d: WeightedBatchNorm2d,
    nn.BatchNorm3d: WeightedBatchNorm3d,
}
_SYNCABLE = (*_COUNTERPARTS, *_COUNTERPARTS.values(), nn.SyncBatchNorm, SyncWeightedBatchNorm)
_BATCH_NORMS = (
    *_COUNTERPARTS,
    nn.SyncBatchNorm,
    nn.LazyBatchNorm1d,
    nn.LazyBatchNorm2d,
    nn.LazyBatchNorm3d,
)


def convert_batchnorm(
    model: nn.Module, *, sync: bool = False, process_group: Any = None
) -> nn.Module:
    """Turn every ``BatchNorm1d``, ``2d`` and ``3d`` in ``model`` into its weighted counterpart.

    Each layer is converted in place and keeps its own tensors, so its statistics, device,
    dtype, mode, frozen state and hooks stay as they were, and so does an optimizer that
    holds its parameters. Subclasses and lazy layers have a forward pass of their own: they
    are left alone, and named in a warning. So is ``SyncBatchNorm``, unless ``sync`` is set.

    Parameters
    ----------
    model : torch.nn.Module
        A model, or a single layer.
    sync : bool, default=False
        Make each a `SyncWeightedBatchNorm`, also those that are weighted or synchronized already.
    process_group : torch.distributed.ProcessGroup, default=None
        The processes to synchronize. By default, the layer's own group, or else all of them.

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
    if process_group is not None and not sync:
        raise ValueError("process_group has no effect unless you also pass sync=True.")
    left_alone = []
    for name, layer in model.named_modules():
        if sync and type(layer) in _SYNCABLE:
            layer.__class__ = SyncWeightedBatchNorm
            layer.process_group = process_group or getattr(layer, "process_group", None)
        elif type(layer) in _COUNTERPARTS:
            # The counterpart is a subclass with no state of its own.
            layer.__class__ = _COUNTERPARTS[type(layer)]
        elif isinstance(layer, _BATCH_NORMS) and not isinstance(layer, _WeightedBatchNormMixin):
            left_alone.append(f"{name!r} ({type(layer).__name__})")
    if left_alone:
        warnings.warn(
            f"These layers were not converted and will ignore weights: {', '.join(left_alone)}. "
            "Replace them with plain BatchNorm layers; for lazy ones, run a batch first; for "
            "SyncBatchNorm, pass sync=True.",
            stacklevel=2,
        )
    return model
