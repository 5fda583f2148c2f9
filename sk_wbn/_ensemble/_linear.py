"""Each member's linear map, from inputs that may be shared, sparse or partly its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sk_wbn._class_scores import scores_of_classes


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
    weight, n_members, n_shared = weight.to(shared.dtype), len(weight), shared.shape[1]
    if by_member is None:
        return torch.bmm(shared.expand(n_members, -1, -1), weight)
    out = torch.bmm(shared.expand(n_members, -1, -1), weight[:, :n_shared])
    return out.baddbmm_(by_member.expand(n_members, -1, -1), weight[:, n_shared:])


def project_backward(x: Inputs, delta: Tensor, out: Tensor) -> Tensor:
    """Write the gradient of `project`'s weight into ``out``, from that of its result."""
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
