"""Train with weighted batch normalization across processes.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 train_across_processes.py
"""

import torch
import torch.distributed as dist
from torch import nn

from sk_wbn import compute_class_weights
from sk_wbn.nn import batch_weights, convert_batchnorm

dist.init_process_group("gloo")
rank, n_ranks = dist.get_rank(), dist.get_world_size()

torch.manual_seed(0)
y = (torch.rand(2048) < 0.02).long()
X = torch.randn(2048, 4) + 2 * y[:, None]
class_weight = torch.tensor(compute_class_weights(y.numpy()), dtype=torch.float32)

network = nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 2))
model = nn.parallel.DistributedDataParallel(convert_batchnorm(network, sync=True))
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
for batch in torch.randperm(len(y)).split(128):
    rows = batch[rank::n_ranks]
    weight = class_weight[y[rows]]
    total = weight.sum()
    dist.all_reduce(total)
    with batch_weights(model, weight):
        losses = nn.functional.cross_entropy(model(X[rows]), y[rows], reduction="none")
    optimizer.zero_grad()
    # The ranks' gradients are averaged, so divide by the mean of their total weights.
    (losses @ weight / (total / n_ranks)).backward()
    optimizer.step()

recall = model.eval().module(X[y == 1]).argmax(1).float().mean()
print(f"rank {rank}: recall {recall:.2f}")
dist.destroy_process_group()
