"""Give trained networks inputs for the levels that a small category has gained."""

from dataclasses import replace

import numpy as np
import torch

from sk_wbn._ensemble import EnsembleMLP
from sk_wbn._explaining import Background
from sk_wbn._model import Model
from sk_wbn._sample import Sample
from sk_wbn._training._net import make_net
from sk_wbn._training._progress import progress_of, restore


def with_new_levels(
    model: Model, background: Background | None, sample: Sample
) -> tuple[Model, Background | None]:
    """Give both a one-hot input for each new level that is frequent in ``sample``."""
    encoder, positions = model.encoder.widened(sample)
    if encoder is model.encoder:
        return model, background
    old, progress = model.net, progress_of(model.net)
    architecture = replace(old.module_.architecture, n_inputs=encoder.width)
    axes = (
        {"hidden.0.weight": 1, "hidden.0.input_scale": 1} if old.module_.hidden else {"weight": 2}
    )

    def widened(tensor: torch.Tensor, name: str, new: float = 0.0) -> torch.Tensor:
        if name not in axes or not torch.is_tensor(tensor) or tensor.dim() < 3:
            return tensor
        kept = tensor.movedim(axes[name], 0)[: len(positions)]
        wide = kept.new_full((encoder.width, *kept.shape[1:]), new)
        wide[positions.tolist()] = kept
        return wide.movedim(0, axes[name]).contiguous()

    progress["weights"] = {
        name: widened(tensor, name, float(name.endswith("scale")))
        for name, tensor in progress["weights"].items()
    }
    progress["moments"] = {
        name: {key: widened(tensor, name) for key, tensor in moments.items()}
        for name, moments in progress["moments"].items()
    }
    options = {"optimizer": type(old.optimizer_), "lr": old.lr, "device": old.device, "verbose": 0}
    net = make_net(EnsembleMLP(architecture), **options)
    restore(net, progress)
    net.callbacks_ = old.callbacks_
    if background:
        typical = np.zeros((len(background.typical), encoder.width), dtype=np.float32)
        typical[:, positions] = background.typical[:, : len(positions)]
        background = replace(background, typical=typical)
    return replace(model, encoder=encoder, net=net), background
