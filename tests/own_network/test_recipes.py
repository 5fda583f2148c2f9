"""What users of skorch and torch are used to doing."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.metrics import log_loss
from skorch.callbacks import EpochScoring
from skorch.hf import AccelerateMixin
from skorch.scoring import loss_scoring
from skorch.utils import data_from_dataset
from torch import nn

from sk_wbn import WBNNetClassifier
from tests.own_network.nets import Module, make_net

OPTIONS = {"max_epochs": 2, "lr": 0.1, "verbose": 0, "random_state": 0, "device": "cpu"}


def risks(cls, X, y, module=Module, **params):
    return cls(module, **OPTIONS | params).fit(X, y).predict_proba(X)


def test_the_layers_get_weights_under_accelerate(data):
    class Accelerator:
        device_placement = False
        prepare = gather_for_metrics = staticmethod(lambda value: value)
        unwrap_model = staticmethod(lambda module, **_: module)
        accumulate = autocast = wait_for_everyone = staticmethod(lambda *_: nullcontext())
        backward = staticmethod(lambda loss: loss.backward())

    class Accelerated(AccelerateMixin, WBNNetClassifier):
        pass

    found = risks(Accelerated, *data, accelerator=Accelerator())
    assert_allclose(found, risks(WBNNetClassifier, *data), atol=1e-6)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_epochs_can_be_given_to_fit(data, method):
    assert len(getattr(make_net(), method)(*data, epochs=3).history) == 3


@pytest.mark.parametrize("labels", [[0, 1], [2, 1], ["ok", "fault"]])
@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_loss_scoring_gives_the_weighted_loss(data, labels, reduction):
    order = np.argsort(data[1], kind="stable")
    X, y = data[0][order], np.array(labels)[data[1][order]]
    scoring = EpochScoring(lambda *args: loss_scoring(*args).sum(), name="own", use_caching=False)
    net = make_net(criterion__reduction=reduction, callbacks=[scoring]).fit(X, y)
    weight = net.class_weight_[np.searchsorted(net.classes_, y)]
    wanted = log_loss(y, net.predict_proba(X), sample_weight=weight)
    n_terms = 1 if reduction == "mean" else len(y)
    assert loss_scoring(net, X, y).sum() / n_terms == pytest.approx(wanted, rel=1e-4)

    train, valid = net.get_split_datasets(X, y)
    assert (len(train), len(valid)) == (240, 60)
    assert set(data_from_dataset(valid)[1]) == set(labels)
    assert loss_scoring(net, valid).sum() == pytest.approx(net.history[-1, "own"], rel=1e-4)


def test_weights_in_a_get_loss_of_ones_own_count(data):
    class Takes(Module):
        def forward(self, data, sample_weight):
            return super().forward(data)

    class Weighing(WBNNetClassifier):
        def get_loss(self, y_pred, y_true, X, **options):
            return (super().get_loss(y_pred, y_true, X, **options) * X["sample_weight"]).mean()

    X, y = data
    inputs = {"data": X, "sample_weight": (1 - y).astype(np.float32)}
    options = {"criterion__reduction": "none", "correct_intercept": False, "max_epochs": 9}
    assert risks(Weighing, inputs, y, Takes, **options)[y == 1, 1].mean() < 0.3
    inputs["sample_weight"][:] = 1
    wanted = risks(WBNNetClassifier, X, y, **options)
    assert_allclose(risks(Weighing, inputs, y, Takes, **options), wanted, atol=1e-5)


def test_a_step_that_splits_its_batch_has_the_weights_of_the_draw(data):
    seen = []

    class InHalves(WBNNetClassifier):
        def train_step_single(self, batch, **fit_params):
            X, y = batch
            seen.append(self._row_weights(y[:40], True) / self._row_weights(y, True)[:40])
            return super().train_step_single((X[:40], y[:40]), **fit_params)

    InHalves(Module, **OPTIONS, train_split=None).fit(*data)
    assert_allclose(torch.cat(seen), 1)


LAYOUTS = {  # From (rows, 3 steps, 2 channels) to the layer's calls.
    "ghost": lambda x: x[:, 0].split(128),
    "ghost on copies": lambda x: [chunk * 2 for chunk in x[:, 0].chunk(3)],
    "rows first": lambda x: [x.flatten(0, 1)],
    "steps first": lambda x: [x.transpose(0, 1).flatten(0, 1)],
    "step by step": lambda x: x.unbind(1),
}


class LaidOut(nn.Module):
    def __init__(self, calls):
        super().__init__()
        self.calls, self.inner, self.last = calls, nn.BatchNorm1d(2, momentum=None), nn.Linear(6, 2)

    def forward(self, x):
        for part in self.calls(x.view(-1, 3, 2)):
            self.inner(part)
        return self.last(x)


@pytest.mark.parametrize("calls", LAYOUTS.values(), ids=LAYOUTS)
def test_each_input_of_a_layer_has_the_weight_of_its_row(data, calls):
    X, y = data
    net = make_net(LaidOut(calls), max_epochs=1, batch_size=-1, train_split=None).fit(X, y)
    weight = torch.tensor(net.class_weight_[y]).view(-1, 1, 1).expand(-1, 3, 2)
    parts = zip(calls(torch.tensor(X).view(-1, 3, 2)), calls(weight), strict=True)
    means = [np.average(x, 0, w[:, 0]) for x, w in parts]
    assert_allclose(net.module_.inner.running_mean, np.mean(means, 0), atol=1e-5)


@pytest.mark.parametrize(
    "calls",
    [
        lambda x: [x[x[:, 0, 0] > 0, 0]],
        lambda x: [x[x[:, 0, 0] > 0, 0], x[x[:, 0, 0] <= 0, 0]],
        lambda x: [x.flatten(0, 1)[1:]],
        lambda x: [x[:, 0].split(32)[0]],
    ],
    ids=["a mask", "two masks", "uneven steps", "one chunk"],
)
def test_a_layer_whose_rows_cannot_be_traced_is_named(data, calls):
    with pytest.raises(ValueError, match="'inner'"):
        make_net(LaidOut(calls)).fit(*data)
