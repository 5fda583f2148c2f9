"""The paper's equations, transcribed without any code from the package."""

import numpy as np


def weighted_statistics(signal, weight):
    """m and v of a signal (rows, units), in extended precision."""
    signal, w = np.asarray(signal, np.longdouble), np.asarray(weight, np.longdouble)[:, None]
    Z = w.sum()
    G = (Z**2 - (w**2).sum()) / Z
    m = (w * signal).sum(0) / Z
    return m, (w * (signal - m) ** 2).sum(0) / G


def weighted_batch_norm(x, weight, gain, bias, eps):
    """The output for x (N, C, *) with a weight for each sample (N,) or position (N, *)."""
    moved = np.moveaxis(np.asarray(x), 1, -1)
    weight = np.asarray(weight)
    weight = weight.reshape(weight.shape + (1,) * (moved.ndim - 1 - weight.ndim))
    rows = moved.reshape(-1, moved.shape[-1])
    m, v = weighted_statistics(rows, np.broadcast_to(weight, moved.shape[:-1]).ravel())
    out = np.asarray(gain) * (moved - m) / np.sqrt(v + eps) + np.asarray(bias)
    return np.moveaxis(out, -1, 1).astype(float)


def differentiable_norm(signal, weight, eps):
    """The normalized torch signal (rows, units), for autograd to differentiate."""
    w = weight[:, None]
    Z = w.sum()
    m = (w * signal).sum(0) / Z
    v = (w * (signal - m) ** 2).sum(0) / (Z - (w**2).sum() / Z)
    return (signal - m) / (v + eps).sqrt()
