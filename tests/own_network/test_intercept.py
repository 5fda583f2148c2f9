"""The correction of the intercept, and that all which skorch stores is the whole model."""

import copy
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from skorch.callbacks import (
    Callback,
    Checkpoint,
    EarlyStopping,
    EpochScoring,
    LoadInitState,
    TrainEndCheckpoint,
)
from skorch.helper import predefined_split
from torch import nn

from sk_wbn import WBNNetClassifier
from tests.own_network.nets import Module, Pairs, make_net


class TwoOutputs(Module):
    def forward(self, x):
        return super().forward(x), x


class Tempered(WBNNetClassifier):
    def infer(self, x, **fit_params):
        return super().infer(x, **fit_params) / 3


class TakesTheFirst(WBNNetClassifier):
    def get_loss(self, y_pred, y_true, **options):
        return super().get_loss(y_pred[0], y_true, **options)


KINDS = {
    "logits": lambda **params: make_net(**params),
    "no last bias": lambda **params: make_net(nn.Sequential(Module(), nn.Tanh()), **params),
    "softmax": lambda **params: make_net(
        nn.Sequential(Module(), nn.Softmax(1)), criterion=nn.NLLLoss, **params
    ),
    "own infer": lambda **params: Tempered(Module, verbose=0, **params),
    "two outputs": lambda **params: TakesTheFirst(TwoOutputs, verbose=0, **params),
}


@pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)
def test_the_intercept_gives_each_class_its_share_and_is_saved(data, tmp_path, make):
    X, y = data
    net = make(train_split=predefined_split(Pairs(X, y))).fit(X, y)
    proba = net.predict_proba(X)
    assert_allclose(np.average(proba, 0, net.class_weight_[y]), 0.5, atol=1e-3)
    assert net.history[-1, "valid_acc"] == pytest.approx(net.score(X, y))

    net.save_params(f_params=tmp_path / "params")
    loaded = make().initialize()
    loaded.load_params(f_params=tmp_path / "params")
    assert_array_equal(loaded.predict_proba(X), proba)
    odds = loaded.set_params(prior="observed").predict_proba(X)
    assert_allclose(odds[:, 1] / odds[:, 0], proba[:, 1] / proba[:, 0] / 9, rtol=1e-4)


@pytest.mark.parametrize("use_safetensors", [False, True])
@pytest.mark.parametrize(
    "labels", [np.array(["ok", "é"], object), np.array([1, 2]), np.array([True, False])]
)
def test_saved_parameters_hold_the_labels(data, tmp_path, labels, use_safetensors):
    X, y = data
    net, loaded = make_net(beta=0.99).fit(X, labels[y]), make_net().initialize()
    net.save_params(f_params=tmp_path / "params", use_safetensors=use_safetensors)
    options = {"f_params": tmp_path / "params", "use_safetensors": use_safetensors}
    loaded.load_params(**options)
    assert loaded.predict(X).tolist() == net.predict(X).tolist()
    assert (loaded.beta_, loaded.class_count_.sum()) == (0.99, 300)
    assert loaded.partial_fit(X[y == 0], labels[y][y == 0]).class_count_.sum() == 570


class Risks(Callback):
    def __init__(self, X):
        self.X = X

    def on_epoch_end(self, net, **_):
        net.history.record("risks", net.predict_proba(self.X).tolist())


def test_every_checkpoint_predicts_as_the_net_did_then(data, tmp_path):
    X, y = data[0], data[1] + 5
    each = Checkpoint(None, "{last_epoch[epoch]}.pt", f_pickle="net.pkl", dirname=tmp_path)
    end = TrainEndCheckpoint(dirname=tmp_path)
    net = make_net(callbacks=[Risks(X), each, end], max_epochs=3).fit(X, y)
    for epoch, name in enumerate(["1.pt", "2.pt", "train_end_params.pt"]):
        loaded = make_net().initialize()
        loaded.load_params(f_params=tmp_path / name)
        assert loaded.predict_proba(X).tolist() == net.history[epoch, "risks"]
    assert net.predict_proba(X).tolist() == net.history[-1, "risks"]
    assert_array_equal(pickle.loads((tmp_path / "net.pkl").read_bytes()).predict(X), net.predict(X))


def test_the_best_epoch_comes_back_with_its_intercept(data):
    stopper = EarlyStopping(patience=2, threshold=10, threshold_mode="abs", load_best=True)
    net = make_net(callbacks=[Risks(data[0]), stopper], max_epochs=9).fit(*data)
    assert net.predict_proba(data[0]).tolist() == net.history[0, "risks"]


@pytest.mark.parametrize("through", ["partial_fit", "load_params", "LoadInitState"])
def test_training_goes_on_from_the_uncorrected_module(data, tmp_path, through):
    checkpoint = Checkpoint(None, dirname=tmp_path)
    net = make_net(oversample=False, callbacks=[checkpoint]).fit(*data)
    if through == "load_params":
        net.partial_fit(*data, epochs=0).load_params(checkpoint=checkpoint)
    elif through == "LoadInitState":
        net = make_net(oversample=False, callbacks=[LoadInitState(checkpoint)])
    at_once = make_net(oversample=False, max_epochs=4).fit(*data)
    found = net.partial_fit(*data).predict_proba(data[0])
    assert_allclose(found, at_once.predict_proba(data[0]), atol=1e-4)


def test_ctrl_c_leaves_the_intercept_of_the_last_epoch(data):
    class Interrupt(Callback):
        def on_batch_begin(self, net, **_):
            if len(net.history) == 2:
                raise KeyboardInterrupt

    net = make_net(callbacks=[Risks(data[0]), Interrupt()])
    with pytest.raises(KeyboardInterrupt):
        net.fit(*data)
    assert net.predict_proba(data[0]).tolist() == net.history[0, "risks"]


def test_a_score_is_the_same_with_and_without_skorchs_cache(data):
    scorers = [
        EpochScoring("neg_log_loss", name=str(use), use_caching=use) for use in (True, False)
    ]
    history = make_net(callbacks=scorers).fit(*data).history
    assert_allclose(history[:, "True"], history[:, "False"], rtol=1e-5)


def test_the_module_alone_is_the_whole_model(data):
    net = make_net().fit(*data)
    X, wanted = torch.tensor(data[0]), torch.tensor(net.predict_proba(data[0]))
    exported = torch.export.export(net.module_, (X,)).module()
    for module in (net.module_, copy.deepcopy(net.module_), exported):
        torch.testing.assert_close(module(X).softmax(1), wanted)

    plain, state = Module().eval(), net.module_.state_dict()
    plain.load_state_dict(state, strict=False)
    torch.testing.assert_close((plain(X) + state["wbn_intercept"]).softmax(1), wanted)


def test_a_trained_module_can_learn_other_labels(data):
    X, y = data
    module = make_net().fit(X, y).module_
    assert make_net(module).fit(X, y + 1).classes_.tolist() == [1, 2]
    with pytest.raises(ValueError, match="classes"):
        make_net(module).partial_fit(X, y + 7)
    assert make_net(module).partial_fit(X, y + 7, classes=[7, 8]).classes_.tolist() == [7, 8]
