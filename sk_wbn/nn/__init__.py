"""Weighted batch normalization for any torch network."""

from sk_wbn.nn._batchnorm import (
    WeightedBatchNorm1d,
    WeightedBatchNorm2d,
    WeightedBatchNorm3d,
    batch_weights,
)
from sk_wbn.nn._convert import convert_batchnorm

__all__ = [
    "WeightedBatchNorm1d",
    "WeightedBatchNorm2d",
    "WeightedBatchNorm3d",
    "batch_weights",
    "convert_batchnorm",
]

# A pickle records this, so it must be the public path.
for _layer in (WeightedBatchNorm1d, WeightedBatchNorm2d, WeightedBatchNorm3d):
    _layer.__module__ = __name__
