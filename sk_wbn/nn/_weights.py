"""Match a batch's weights to a layer's input, check them, and join those of several processes."""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sk_wbn.nn._functional import Shares, batch_shares


@dataclass
class Handed:
    """The weights that `batch_weights` has handed to the layer of this ``name``."""

    weight: Tensor
    name: str
    batch_first: bool | None
    n_taken: int = 0
    """The rows that the layer has had in chunks, since it last came to the end of the batch."""

    def weight_of(self, x: Tensor) -> Tensor:
        """Return the weights of ``x``: the batch, its next chunk, or the steps of all its rows."""
        if not self.weight.dim() or len(x) == len(self.weight):
            return self.weight
        n_rows = len(self.weight)
        start = self.n_taken
        # A mask picks rows out of turn, and unlike a slice it copies them.
        if start + len(x) <= n_rows and (self.batch_first or x.untyped_storage().size() > x.nbytes):
            self.n_taken = (start + len(x)) % n_rows
            return self.weight[start : start + len(x)]
        if self.batch_first is None or not n_rows or len(x) % n_rows:
            raise self.mismatch(start + len(x))
        steps = [self.weight] * (len(x) // n_rows)
        return torch.stack(steps, dim=int(self.batch_first)).flatten(0, 1)

    def mismatch(self, n_inputs: int) -> ValueError:
        """Explain inputs that cannot be traced to the rows of the batch."""
        return ValueError(
            f"The layer {self.name!r} got {n_inputs} inputs, and the batch's weight has shape "
            f"{tuple(self.weight.shape)}. A layer must get all rows, at once or slice by slice, or "
            "equally many steps of each, for which batch_weights needs batch_first. Otherwise "
            "call it with a weight of its own, or use LayerNorm there."
        )


def check_weight_shape(weight: Tensor, x: Tensor) -> None:
    """Refuse anything but one weight for each sample or for each position of ``x``."""
    if weight.shape == x.shape[:1]:
        return
    n_samples, _, *positions = x.shape
    allowed = [
        (n_samples, *positions),
        (n_samples, 1, *positions),
        (n_samples, 1, *[1] * len(positions)),
    ]
    if tuple(weight.shape) not in allowed:
        by_position = f", or {allowed[0]}, one for each position" if positions else ""
        raise ValueError(
            f"weight has shape {tuple(weight.shape)}, but input of shape {tuple(x.shape)} "
            f"needs {(n_samples,)}, one for each sample{by_position}."
        )


def checked_weight(weight: Tensor, dtype: torch.dtype) -> tuple[Tensor, bool]:
    """Return valid weights in ``dtype``, up to a common factor, and whether any may be zero."""
    if torch.compiler.is_compiling():
        return _checked_weight_operator(weight, dtype), True
    return _check_values(weight, dtype)


def check_summary(smallest: float, largest: float, n_weighted: int) -> None:
    """Refuse weights with these extremes, or of which too few are positive."""
    if not (smallest >= 0 and math.isfinite(largest)):
        raise ValueError(
            f"weight must be finite and non-negative, got values from {smallest} to {largest}. "
            "To leave a value out, give it a weight of zero."
        )
    if n_weighted < 2:
        raise ValueError(
            "A variance needs at least two values of positive weight in each channel, and this "
            f"batch has {n_weighted}. Use a larger batch, drop a short last batch, or call eval()."
        )


def _check_values(weight: Tensor, dtype: torch.dtype) -> tuple[Tensor, bool]:
    smallest, largest = map(float, weight.aminmax()) if weight.numel() else (0.0, 0.0)
    check_summary(
        smallest, largest, weight.numel() if smallest > 0 else int(weight.count_nonzero())
    )
    if not 1e-10 < largest < 1e10:  # Or the sum might not fit in float32.
        weight = weight / largest
    return weight if weight.dtype == dtype else weight.to(dtype), smallest == 0


# torch.compile cannot trace a branch on a tensor's values, but it runs an operator as it is.
@torch.library.custom_op("sk_wbn::checked_weight", mutates_args=())
def _checked_weight_operator(weight: Tensor, dtype: torch.dtype) -> Tensor:
    return _check_values(weight, dtype)[0].clone(memory_format=torch.contiguous_format)


@_checked_weight_operator.register_fake
def _(weight: Tensor, dtype: torch.dtype) -> Tensor:
    return weight.new_empty(weight.shape, dtype=dtype)


def active_group(process_group: Any) -> Any:
    """Return the group to synchronize in, or None if this process is alone."""
    if not (dist.is_available() and dist.is_initialized()):
        return None
    group = dist.group.WORLD if process_group is None else process_group
    return group if dist.get_world_size(group) > 1 else None


def summed(tensor: Tensor, group: Any) -> Tensor:
    """Add up ``tensor`` over the ranks."""
    total = tensor.clone(memory_format=torch.contiguous_format)
    dist.all_reduce(total, group=group)
    return total


def joint_shares(weight: Tensor, group: Any, dtype: torch.dtype) -> Shares:
    """Compute this rank's w / Z_r, and Z_r / G_r, with the Z_r and G_r of all ranks' rows.

    Every rank checks every rank's weights, so that all raise together and none is left waiting.
    """
    weight = torch.cat([weight.double(), weight.new_zeros(1, dtype=torch.float64)])  # Never empty.
    local = batch_shares(weight)
    table = weight.new_zeros(dist.get_world_size(group), 5)
    facts = [weight.sum(), local.unbias[0], *weight.aminmax(), weight.count_nonzero()]
    table[dist.get_rank(group)] = torch.stack(facts)
    totals, unbias, smallest, largest, counts = summed(table, group).T
    check_summary(float(smallest.min()), float(largest.max()), int(counts.sum()))

    # G_r / Z_r sums over pairs of rows: those on different ranks, and those on one.
    ranks = batch_shares(totals)
    within = (ranks.share**2 / unbias).where(unbias > 0, 0.0).sum()
    between = ranks.unbias.reciprocal().where(ranks.unbias > 0, 0.0)
    return Shares((weight[:-1] / totals.sum()).to(dtype), (1 / (within + between)).to(dtype))
