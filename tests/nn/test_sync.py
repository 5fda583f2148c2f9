"""Two processes on the loopback address, against one process on the joined batch."""

import copy
import os
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from sk_wbn.nn import SyncWeightedBatchNorm, WeightedBatchNorm2d, batch_weights, convert_batchnorm

# The weights of seven rows, and how many of the rows the first rank has.
CASES = [
    ([1, 1, 1, 1, 1, 30, 1], 5),
    ([0, 0, 0, 1, 9, 1, 2], 3),
    ([1, 2, 3, 4, 5, 6, 7], 0),
    ([1, 0, 0, 0, 0, 0, 1e9], 1),
]


def make_model():
    torch.manual_seed(0)
    layers = nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Tanh(), nn.Flatten(), nn.Linear(8, 3)
    return nn.Sequential(*layers, nn.BatchNorm1d(3), nn.Linear(3, 2)).double()


def step(model, x, y, weight, total):
    x = x.clone().requires_grad_()
    with batch_weights(model, weight):
        out = model(x)
    (nn.functional.cross_entropy(out, y, reduction="none") @ weight / total).backward()
    return out, x.grad, [p.grad for p in model.parameters()], list(model.buffers())


def compare_on(rank):
    for weights, split in CASES:
        joined = convert_batchnorm(make_model())
        shared = DistributedDataParallel(convert_batchnorm(make_model(), sync=True))
        x, y = torch.randn(7, 1, 4, 4).double(), torch.arange(7) % 2
        weight, rows = torch.tensor(weights).double(), [slice(split), slice(split, None)][rank]
        out, grad_x, *rest = step(joined, x, y, weight, weight.sum())
        found = step(shared, x[rows], y[rows], weight[rows], weight.sum() / 2)
        assert_close(found, (out[rows], 2 * grad_x[rows], *rest))
    for weights, message in [([1, -1], "non-negative"), ([1, 0], "at least two")]:
        with pytest.raises(ValueError, match=message):
            SyncWeightedBatchNorm(1)(torch.ones(1, 1), torch.tensor([weights[rank]]))


def test_two_processes_are_one_batch(tmp_path):
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, __file__, (tmp_path / "store").as_uri()]
    ranks = [subprocess.Popen([*command, str(rank)], env=env) for rank in range(2)]
    try:
        assert [process.wait(timeout=120) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()


def test_with_no_process_group_it_is_the_plain_layer():
    x, weight = torch.randn(5, 2, 3, 3), torch.rand(5)
    assert torch.equal(SyncWeightedBatchNorm(2)(x, weight), WeightedBatchNorm2d(2)(x, weight))


def test_conversion_takes_every_kind_of_layer():
    model = nn.Sequential(
        nn.BatchNorm3d(2), WeightedBatchNorm2d(2), nn.SyncBatchNorm(2, process_group="own")
    )
    state = copy.deepcopy(model.state_dict())
    convert_batchnorm(model, sync=True)
    assert {type(layer) for layer in model} == {SyncWeightedBatchNorm}
    assert [layer.process_group for layer in model] == [None, None, "own"]
    assert_close(model.state_dict(), state)
    with pytest.raises(ValueError, match="sync=True"):
        convert_batchnorm(model, process_group="own")


if __name__ == "__main__":
    rank = int(sys.argv[2])
    dist.init_process_group("gloo", sys.argv[1], timedelta(seconds=60), world_size=2, rank=rank)
    compare_on(rank)
    dist.destroy_process_group()
