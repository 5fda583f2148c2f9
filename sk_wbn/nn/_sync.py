"""Weights and sums over the batches of several processes, as if they were one batch."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from sk_wbn.nn._checks import check_summary
from sk_wbn.nn._functional import Shares, batch_shares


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
