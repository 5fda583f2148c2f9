"""Run a trained ensemble over a table, without changing any state."""

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray

from sk_wbn._preprocessing import Rows
from sk_wbn._training._batches import to_torch
from sk_wbn._training._ensemble_net import rows_per_pass
from sk_wbn.nn._mlp import EnsembleMLP


def mean_logits(module: EnsembleMLP, table: Rows, dtype: DTypeLike) -> NDArray[np.float64]:
    """Return the members' mean logits (classes, rows), computed in ``dtype``."""
    device = module.weight.device
    if device.type == "mps":  # It has no float64.
        dtype = np.float32
    logits = np.empty((module.architecture.n_classes, len(table)))
    n_rows = rows_per_pass(module, table.values_per_row)
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        for start in range(0, len(table), n_rows):
            rows = slice(start, start + n_rows)
            x = to_torch(table.encode(rows, dtype), device)
            logits[:, rows] = module(x).mean(0).cpu().numpy()
    if not np.isfinite(logits).all():
        raise ValueError(
            f"Row {np.isfinite(logits).all(axis=0).argmin()} of X overflows the network. "
            "Scale X, or fit with preprocess=True."
        )
    return logits
