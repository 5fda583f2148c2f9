import torch
from torch import nn

from sk_wbn import WBNNetClassifier


class Module(nn.Sequential):
    def __init__(self, n_in=6, units=8):
        super().__init__(
            nn.Linear(n_in, units), nn.BatchNorm1d(units), nn.ReLU(), nn.Linear(units, 2)
        )


def make_net(module=Module, **params):
    torch.manual_seed(0)
    return WBNNetClassifier(module, **{"max_epochs": 2, "lr": 0.1, "verbose": 0, **params})


class Pairs(torch.utils.data.Dataset):
    def __init__(self, *columns):
        self.pairs = list(zip(*columns, strict=True))

    def __len__(self):
        return len(self.pairs)

    def __getitem__(self, row):
        return self.pairs[row]
