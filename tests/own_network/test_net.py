import copy
import pickle
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV
from skorch import NeuralNetClassifier
from skorch.callbacks import Callback, EarlyStopping, EpochScoring, InputShapeSetter
from skorch.helper import predefined_split
from torch import nn
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    Subset,
    TensorDataset,
    WeightedRandomSampler,
)

from sk_wbn import WBNNetClassifier, compute_class_weights
from tests import reference
from tests.own_network.nets import Module, Pairs, make_net


def test_a_step_is_the_papers(data):
    X, y = map(torch.tensor, data)
    module = Module()
    first, norm, _, last = twin = copy.deepcopy(module)
    weight = torch.where(y == 1, 10, 10 / 9)
    hidden = reference.differentiable_norm(first(X), weight, norm.eps) * norm.weight + norm.bias
    losses = nn.functional.cross_entropy(last(hidden.relu()), y, reduction="none")
    (losses @ weight / weight.sum()).backward()

    net = make_net(module, max_epochs=1, batch_size=-1, train_split=None).fit(X, y)
    wanted = [parameter - 0.1 * parameter.grad for parameter in twin.parameters()]
    torch.testing.assert_close(list(net.module_.parameters()), wanted)


class UnbiasedNorm(nn.BatchNorm1d):
    def forward(self, x):
        plain = super().forward(x)
        if not self.training:
            return plain
        return (x - x.mean(0)) / (x.var(0) + self.eps).sqrt() * self.weight + self.bias


@pytest.mark.parametrize("shuffle", [False, True])
def test_at_equal_weights_a_net_trains_as_stock_skorch_does(data, shuffle):
    options = {"max_epochs": 4, "lr": 0.1, "batch_size": 32, "verbose": 0}
    options |= {"iterator_train__shuffle": shuffle, "optimizer__momentum": 0.9}
    own, plain = Module(), Module()
    plain[1] = UnbiasedNorm(8)
    plain.load_state_dict(own.state_dict())
    nets = [
        WBNNetClassifier(own, class_weight=None, correct_intercept=False, **options),
        NeuralNetClassifier(plain, criterion=nn.CrossEntropyLoss, **options),
    ]
    for net in nets:
        torch.manual_seed(1)
        net.fit(*data)
    columns = ["train_loss", "valid_loss", "valid_acc"]
    assert_allclose(*(net.history[:, columns] for net in nets), atol=1e-5)
    assert_allclose(*(net.predict_proba(data[0]) for net in nets), atol=1e-5)


@pytest.mark.parametrize("use_caching", [True, False])
@pytest.mark.parametrize("names", [["no", "yes"], [-3, 40], [False, True]])
def test_any_labels_give_the_same_net(data, names, use_caching):
    X, y = data
    labels = np.array(names)
    scoring = EpochScoring("f1", lower_is_better=False, use_caching=use_caching)
    numbered = make_net(callbacks=[scoring]).fit(X, y)
    net = make_net(callbacks=[scoring]).fit(X, labels[y])
    assert_array_equal(net.classes_, labels)
    assert_array_equal(net.predict(X), labels[numbered.predict(X)])
    assert net.history[:, ["valid_acc", "f1"]] == numbered.history[:, ["valid_acc", "f1"]]


@pytest.mark.parametrize(
    "cls", [TensorDataset, Pairs, lambda *data: Subset(TensorDataset(*data), range(300))]
)
def test_a_dataset_needs_no_y(data, cls):
    X, y = data
    net = make_net().fit(cls(torch.tensor(X), torch.tensor(y * 5)))
    assert net.classes_.tolist() == [0, 5]
    assert_array_equal(net.predict_proba(X), make_net().fit(X, y).predict_proba(X))


def test_validation_labels_never_reach_the_layers(data):
    X, y = data
    nets = [
        make_net(train_split=predefined_split(Pairs(X, labels)), correct_intercept=False).fit(X, y)
        for labels in (y, 1 - y)
    ]
    assert nets[0].history[-1, "valid_acc"] == pytest.approx(1 - nets[1].history[-1, "valid_acc"])
    assert_array_equal(nets[0].predict_proba(X), nets[1].predict_proba(X))


def test_a_grid_over_beta_and_the_module(overlapping):
    X, y = overlapping[0][:1500].astype(np.float32), overlapping[1][:1500]
    grid = {"beta": [0, 0.9999], "module__units": [12]}
    net = make_net(module__n_in=4, max_epochs=5, train_split=None)
    search = GridSearchCV(net, grid, scoring="balanced_accuracy", cv=2).fit(X, y)
    assert np.diff(search.cv_results_["mean_test_score"]) > 0.1
    assert search.best_estimator_.module_[1].num_features == 12


def test_clone_pickle_refit_and_partial_fit(data):
    X, y = data
    net = make_net().fit(X, y + 1)
    assert_array_equal(pickle.loads(pickle.dumps(net)).predict(X), net.predict(X))
    assert clone(net).fit(X, y).classes_.tolist() == [0, 1]
    assert net.partial_fit(X[y == 0], y[y == 0] + 1).class_count_.tolist() == [540, 30]
    assert_allclose(net.fit(X, y + 7).class_weight_, [10 / 9, 10])


def test_a_last_batch_of_one_row_is_left_out(data):
    net = make_net(batch_size=299, train_split=None).fit(*data)
    assert net.history[-1, "train_batch_count"] == 1


def test_early_stopping_ends_training_normally(data):
    stopper = EarlyStopping(patience=1, threshold=10, threshold_mode="abs")
    assert len(make_net(max_epochs=9, callbacks=[stopper]).fit(*data).history) == 2


def test_a_criterion_object_is_not_changed(data):
    criterion = nn.CrossEntropyLoss(label_smoothing=0.1)
    make_net(criterion=criterion).fit(*data)
    assert criterion.reduction == "mean"


def test_mistakes_are_explained(data):
    X, y = data
    with pytest.raises(ValueError, match="last layer 3 outputs"):
        make_net().fit(X, np.arange(len(y)) % 3)
    with pytest.raises(TypeError, match="scripted"):
        make_net(torch.jit.script(Module())).fit(X, y)
    with pytest.raises(ValueError, match="one loss for each row"):
        make_net(criterion=lambda: nn.functional.cross_entropy).fit(X, y)


class Seen(Callback):
    def initialize(self):
        self.labels_, self.weights_ = [], []
        return self

    def on_batch_end(self, net, batch, training, **_):
        if training:
            self.labels_ += batch[1].tolist()
            self.weights_ += net._row_weights(batch[1], training).tolist()


class Wrapping(WBNNetClassifier):
    def get_iterator(self, dataset, training=False):
        return list(super().get_iterator(dataset, training))


@pytest.mark.parametrize("cls", [WBNNetClassifier, Wrapping])
def test_oversampling_draws_by_the_root_of_the_weight_and_keeps_the_classes_equal(data, cls):
    options = {"train_split": None, "max_epochs": 1, "verbose": 0, "random_state": 0}
    cls(Module, callbacks=[seen := Seen()], **options).fit(*data)
    assert np.mean(seen.labels_) == pytest.approx(0.25, abs=0.02)
    assert np.average(seen.labels_, weights=seen.weights_) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    "params",
    [
        {"oversample": False},
        {"iterator_train__shuffle": False},
        {"iterator_train__sampler": range(300)},
        {"iterator_train": type("Own", (DataLoader,), {})},
    ],
)
def test_oversampling_steps_aside(data, params):
    make_net(callbacks=[seen := Seen()], train_split=None, max_epochs=1, **params).fit(*data)
    assert seen.labels_ == data[1].tolist()


@pytest.mark.parametrize("weighted", [False, True])
def test_valid_loss_is_the_weighted_loss_of_all_rows_in_any_order(data, weighted):
    X, y = (part[np.argsort(data[1], kind="stable")] for part in data)
    weight = 1.0 + np.arange(300) % 4 * weighted
    net = make_net(batch_size=16, correct_intercept=False, train_split=lambda rows, y: (rows, rows))
    net.fit(X, y, sample_weight=weight if weighted else None)
    wanted = log_loss(y, net.predict_proba(X), sample_weight=weight * net.class_weight_[y])
    assert net.history[-1, "valid_loss"] == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("oversample", [False, True])
def test_a_row_of_no_weight_is_as_good_as_absent(data, oversample):
    X, y = data
    params = {"train_split": None, "oversample": oversample, "random_state": 0}
    net = make_net(**params).fit(X, y, sample_weight=np.arange(300) < 200)
    assert_allclose(
        net.predict_proba(X), make_net(**params).fit(X[:200], y[:200]).predict_proba(X), atol=1e-6
    )


def test_a_module_that_takes_sample_weight_still_gets_it(data):
    class Takes(Module):
        def forward(self, x, sample_weight=None):
            self.given = sample_weight
            return super().forward(x)

    assert make_net(Takes, train_split=None).fit(*data, sample_weight="own").module_.given == "own"


def test_random_state_fixes_the_net_and_leaves_torch_alone(data):
    found = []
    for global_seed, seed in [(1, 0), (2, 0), (1, 1)]:
        state = torch.manual_seed(global_seed).get_state()
        net = WBNNetClassifier(Module, max_epochs=1, verbose=0, random_state=seed).fit(*data)
        assert torch.equal(torch.get_rng_state(), state)
        found.append(net.predict_proba(data[0]).tolist())
    assert found[0] == found[1] != found[2]


def test_input_shape_setter(data):
    net = make_net(module__n_in=1, callbacks=[InputShapeSetter(param_name="n_in")])
    assert net.fit(data[0], data[1] + 3).classes_.tolist() == [3, 4]
    assert net.module_[0].in_features == 6


@pytest.mark.parametrize("batched", [False, True])
def test_an_iterable_dataset(data, batched):
    X, y = data[0], np.array(["no", "yes"])[data[1]]

    class Stream(IterableDataset):
        def __iter__(self):
            return zip(*(np.split(part, 3) if batched else part for part in (X, y)), strict=True)

    net = make_net(train_split=None, batch_size=None if batched else 100).fit(Stream())
    wanted = make_net(train_split=None, batch_size=100, oversample=False).fit(X, y)
    assert_allclose(
        net.set_params(batch_size=100).predict_proba(X), wanted.predict_proba(X), atol=1e-6
    )


# MPS exists only on Apple's machines, so these two stand in for it on the CPU.
def test_the_generator_of_another_device_is_seeded_and_restored(monkeypatch):
    mps = MagicMock(**{"device_count.return_value": 1})
    for name in ("device_count", "get_rng_state", "set_rng_state", "manual_seed"):
        monkeypatch.setattr(torch.mps, name, getattr(mps, name))
    with make_net(device="mps", random_state=0)._seeded(0):
        mps.manual_seed.assert_called_with(torch.initial_seed())
    assert mps.set_rng_state.call_args.args[0] is mps.get_rng_state.return_value


def test_outputs_leave_the_device_before_they_become_doubles(data):
    class OnDevice(torch.Tensor):
        def double(self):
            raise TypeError("Cannot convert a MPS Tensor to float64")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    class Elsewhere(Module):
        def forward(self, x):
            out = super().forward(x)
            return out if self.training else out.as_subclass(OnDevice)

    assert make_net(Elsewhere).fit(*data).module_.state_dict()["wbn_intercept"].any()


def test_an_empty_batch_gets_an_empty_answer(data):
    net = make_net().fit(*data)
    assert (net.predict_proba(data[0][:0]).shape, net.predict(data[0][:0]).shape) == ((0, 2), (0,))


@pytest.mark.parametrize("params", [{"beta": 0}, {"class_weight": None}, {}])
def test_rows_are_shuffled_when_the_weights_are_equal(data, params):
    y = np.repeat([0, 1], 150)
    make_net(callbacks=[seen := Seen()], train_split=None, max_epochs=1, **params).fit(data[0], y)
    assert sorted(seen.labels_) == y.tolist()
    assert 0.35 < np.mean(seen.labels_[:150]) < 0.65


def balancing(y):
    return WeightedRandomSampler(compute_class_weights(y)[y], len(y))


def balancing_loader(dataset, batch_size):
    return list(DataLoader(dataset, batch_size, sampler=balancing(dataset.y)))


def balancing_split(dataset, y):
    return Subset(dataset, list(balancing(y))), dataset


@pytest.mark.parametrize("kind", ["sampler", "loader", "split", "criterion", "criterion object"])
def test_classes_are_not_weighted_twice(data, kind):
    weight = torch.tensor([1.0, 9.0])
    params = {
        "sampler": {"iterator_train__sampler": balancing(data[1]), "train_split": None},
        "loader": {"iterator_train": balancing_loader},
        "split": {"train_split": balancing_split},
        "criterion": {"criterion__weight": weight},
        "criterion object": {"criterion": nn.CrossEntropyLoss(weight)},
    }[kind]
    with pytest.raises(ValueError, match=f"{kind.split()[0]}.*class_weight"):
        make_net(**params).fit(*data)
    assert len(make_net(class_weight=None, **params).fit(*data).history) == 2


class Focal(nn.Module):
    def forward(self, logits, y):
        loss = nn.functional.cross_entropy(logits, y, reduction="none")
        return loss * (1 - torch.exp(-loss)) ** 2


class OfProbabilities(nn.Module):
    def forward(self, proba, y):
        return -proba[torch.arange(len(y)), y].log()


@pytest.mark.parametrize("criterion", [Focal, nn.MultiMarginLoss])
def test_logits_become_probabilities_under_any_criterion(data, criterion):
    net = make_net(criterion=criterion).fit(*data)
    wanted = net.forward(data[0]).softmax(1)
    assert_allclose(net.predict_proba(data[0]), wanted, atol=1e-6)
    net.trim_for_prediction()
    assert_allclose(net.predict_proba(data[0]), wanted, atol=1e-6)


def test_logits_that_happen_to_add_up_to_one_stay_logits(data):
    net = make_net(nn.Linear(2, 2), criterion=Focal, correct_intercept=False, prior="observed")
    net.fit(data[0][:, :2], data[1])
    net.module_.load_state_dict({"weight": torch.eye(2), "bias": torch.zeros(2)})
    rows = np.array([[0.25, 0.75], [3, 3]], np.float32)
    assert_allclose(net.predict_proba(rows[:1]), net.predict_proba(rows)[:1])


@pytest.mark.parametrize(
    ("last", "criterion"),
    [(nn.Softmax, nn.NLLLoss), (nn.Softmax, OfProbabilities), (nn.LogSoftmax, nn.CrossEntropyLoss)],
)
def test_each_form_of_output_gives_the_same_risks(data, last, criterion):
    net = make_net(lambda: nn.Sequential(Module(), last(1)), criterion=criterion, prior="observed")
    found = net.fit(*data).predict_proba(data[0])
    assert_allclose(found, make_net(prior="observed").fit(*data).predict_proba(data[0]), atol=1e-3)


@pytest.mark.parametrize(
    ("last", "criterion", "remedy"),
    [
        (nn.Softmax(1), nn.CrossEntropyLoss, "Remove the softmax"),
        (nn.LogSoftmax(1), nn.NLLLoss, "keep the default criterion"),
        (nn.Identity(), nn.NLLLoss, "keep the default criterion"),
    ],
)
def test_outputs_that_the_criterion_would_misread_are_refused(data, last, criterion, remedy):
    with pytest.raises(ValueError, match=remedy):
        make_net(nn.Sequential(Module(), last), criterion=criterion).fit(*data)


@pytest.mark.parametrize("row", [0, 299], ids=["validation", "training"])
def test_a_nan_is_refused_and_spoils_nothing(data, row):
    X, y = data
    net = make_net(oversample=False).fit(X, y)
    spoiled = X.copy()
    spoiled[row, 0] = np.nan
    with pytest.raises(ValueError, match="Impute any NaN"):
        net.partial_fit(spoiled, y)
    assert np.isfinite(net.predict_proba(X)).all()
    assert net.class_count_.tolist() == [270, 30]
