"""What training returns, and how it predicts."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray

from sk_wbn._columns import Table, blocks
from sk_wbn._encoding import Encoder
from sk_wbn._training._batches import to_torch
from sk_wbn._training._net import EnsembleNet, rows_per_pass
from sk_wbn._weighting import Floats


@dataclass
class Model:
    """A trained ensemble, with the encoder of its inputs."""

    encoder: Encoder
    net: EnsembleNet
    shift: Floats
    """The logarithm of the part of each class weight that training left out."""

    correction: Floats
    """What held-out rows showed the logits to lack beyond that."""

    held_out_logits: NDArray[np.float32] | None
    """Shape (classes, rows of the validated table), before the intercept; NaN if trained on."""

    @property
    def intercept(self) -> Floats:
        """What is added to the members' mean logits."""
        return self.shift + self.correction

    def mean_logits(self, table: Table, dtype: DTypeLike) -> Floats:
        """Return the members' mean logits (classes, rows), computed in ``dtype``."""
        module = self.net.module_
        device = module.weight.device
        if device.type == "mps":  # It has no float64.
            dtype = np.float32
        logits = np.empty((module.architecture.n_classes, table.n_rows))
        width = self.encoder.values_per_row(table)
        size = rows_per_pass(module, width)
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            for rows in blocks(table.n_rows, width):
                encoded, out = self.encoder.encode(table, rows, dtype), logits[:, rows]
                for start in range(0, encoded.shape[0], size):
                    x = to_torch(encoded[start : start + size], device)
                    out[:, start : start + size] = module(x).mean(0).cpu().numpy()
        if not np.isfinite(logits).all():
            raise ValueError(
                f"Row {np.isfinite(logits).all(axis=0).argmin()} of X overflows the network. "
                "Scale X, or fit with preprocess=True."
            )
        return logits
