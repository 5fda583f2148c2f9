import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import EarlyStopping, EpochScoring
from skorch.helper import predefined_split
from torch import nn
from torch.utils.data import Subset, TensorDataset

from sk_wbn import WBNNetClassifier
from tests import reference


class Module(nn.Sequential):
    def __init__(self, n_in=6, units=8):
        super().__init__(
            nn.Linear(n_in, units), nn.BatchNorm1d(units), nn.ReLU(), nn.Linear(units, 2)
        )


def make_net(module=Module, **params):
    torch.manual_seed(0)
    return WBNNetClassifier(module, **{"max_epochs": 2, "lr": 0.1, "verbose": 0, **params})


@pytest.fixture
def data(data):
    return data[0].astype(np.float32), data[1]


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


class Pairs(torch.utils.data.Dataset):
    def __init__(self, *columns):
        self.pairs = list(zip(*columns, strict=True))

    def __len__(self):
        return len(self.pairs)

    def __getitem__(self, row):
        return self.pairs[row]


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
        make_net(train_split=predefined_split(Pairs(X, labels))).fit(X, y) for labels in (y, 1 - y)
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
    with pytest.raises(ValueError, match="one loss for each row"):
        make_net(criterion=lambda: nn.functional.cross_entropy).fit(X, y)
