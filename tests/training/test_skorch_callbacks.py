"""Every callback that skorch ships does on our estimator what it does on a plain net."""

import sys
import threading
from collections import Counter
from unittest.mock import MagicMock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.metrics import average_precision_score
from skorch import NeuralNetClassifier
from skorch import callbacks as cb
from skorch.dataset import ValidSplit
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR

import sk_wbn

RATE = 0.05


class Plain(nn.Module):
    def __init__(self, input_dim=6):
        super().__init__()
        self.first, self.bias = nn.Linear(input_dim, 2), nn.Parameter(torch.zeros(2))

    def forward(self, x):
        return self.first(x) + self.bias


class Handle(MagicMock):
    """Like a writer or a run, it cannot be copied."""

    def __deepcopy__(self, memo):
        raise TypeError("cannot pickle '_thread.lock' object")


def calls(handle):
    return {name for name, *_ in handle.mock_calls if "__" not in name}


def recorded(key):
    return lambda net, *_: [key in row for row in net.history]


def rates(net, *_):
    return np.round(net.history[:, "event_lr"], 9).tolist()


def files(net, handle, folder):
    return sorted(path.name for path in folder.iterdir())


def logged(net, handle, folder):
    return calls(handle)


def times_called(net, handle, folder):
    return handle.call_count


def frozen(net, *_):
    return not net.module_.bias.requires_grad


# By name: the callbacks, given a handle and a folder, and what to observe of a net that ran them.
CASES = {
    "BatchScoring": (lambda *_: [cb.BatchScoring("accuracy", on_train=True, use_caching=False)], recorded("accuracy")),
    "Checkpoint": (lambda _, f: [cb.Checkpoint("train_loss_best", dirname=f, load_best=True)], files),
    "EarlyStopping": (lambda *_: [cb.EarlyStopping("train_loss", 1, 99, "abs")], recorded("epoch")),
    "EpochScoring": (lambda *_: [cb.EpochScoring("f1", on_train=True)], recorded("f1_best")),
    "EpochTimer": (lambda *_: [cb.EpochTimer()], recorded("dur")),
    "Freezer": (lambda *_: [cb.Freezer("*bias")], frozen),
    "GradientNormClipping": (lambda *_: [cb.GradientNormClipping(1e-3)], recorded("train_loss")),
    "Initializer": (lambda h, _: [cb.Initializer(lambda name: name in ("bias", "module__bias"), h)], times_called),
    "InputShapeSetter": (lambda *_: [cb.InputShapeSetter()], recorded("train_loss")),
    "LRScheduler": (lambda *_: [cb.LRScheduler(OneCycleLR, max_lr=0.1, total_steps=20)], rates),
    "LoadInitState": (lambda _, f: [c := cb.TrainEndCheckpoint(dirname=f), cb.LoadInitState(c.initialize())], recorded("epoch")),
    "MlflowLogger": (lambda h, _: [cb.MlflowLogger(h.run, h.client)], logged),
    "NeptuneLogger": (lambda h, _: [cb.NeptuneLogger(h)], logged),
    "ParamMapper": (lambda h, _: [cb.ParamMapper(lambda name: name in ("bias", "module__bias"), h, at=2)], times_called),
    "PassthroughScoring": (lambda *_: [cb.PassthroughScoring("train_loss", on_train=True)], recorded("train_loss_best")),
    "PrintLog": (lambda h, _: [cb.PrintLog(sink=h)], times_called),
    "ProgressBar": (lambda *_: [cb.ProgressBar()], recorded("epoch")),
    "SacredLogger": (lambda h, _: [cb.SacredLogger(h)], logged),
    "TensorBoard": (lambda h, _: [cb.TensorBoard(h)], logged),
    "TrainEndCheckpoint": (lambda _, f: [cb.TrainEndCheckpoint(dirname=f)], files),
    "Unfreezer": (lambda *_: [cb.Freezer("*bias"), cb.Unfreezer("*bias", at=3)], frozen),
    "WandbLogger": (lambda h, _: [cb.WandbLogger(h, save_model=False)], logged),
    "WarmRestartLR": (lambda *_: [cb.LRScheduler(cb.WarmRestartLR, base_period=3)], rates),
}  # fmt: skip


def test_no_callback_is_left_out():
    assert set(cb.__all__) - {"Callback"} <= set(CASES)


@pytest.mark.parametrize("mode", ["fit", "warm start", "partial_fit"])
@pytest.mark.parametrize("name", CASES)
def test_as_in_plain_skorch(data, quick, tmp_path, monkeypatch, name, mode):
    for module in ("neptune", "neptune.types", "neptune.handler"):
        monkeypatch.setitem(sys.modules, module, MagicMock(Handler=dict))
    make, observe = CASES[name]
    X, y, seen = data[0].astype(np.float32), data[1], []
    n_calls, n_epochs = {"fit": (1, 4), "warm start": (2, 2), "partial_fit": (4, 1)}[mode]
    for ours in (False, True):
        handle, folder = Handle(), tmp_path / str(ours)
        folder.mkdir()
        options = {
            "callbacks": make(handle, str(folder)),
            "max_epochs": n_epochs,
            "warm_start": True,
        }
        if ours:
            model = clone(quick(early_stopping=False, learning_rate=RATE, **options))
        else:
            options |= {"criterion": nn.CrossEntropyLoss, "train_split": ValidSplit(), "verbose": 0}
            model = NeuralNetClassifier(Plain, lr=RATE, **options)
        for _ in range(n_calls):
            model.partial_fit(X, y, classes=[0, 1]) if mode == "partial_fit" else model.fit(X, y)
        seen.append(observe(model.net_ if ours else model, handle, folder))
    assert seen[1] == seen[0]


def test_a_callback_reports_to_the_users_own_object(data, quick):
    class Prune(cb.Callback):
        def __init__(self, trial, monitor):
            self._trial, self._monitor, self.log = trial, monitor, []

        def on_epoch_end(self, net, **_):
            self._trial.report(net.history[-1, self._monitor])
            self.log.append(1)

    trial = Handle(lock=threading.Lock())
    callback = Prune(trial, "valid_acc")
    model = quick(early_stopping=False, callbacks=[callback]).fit(*data)
    assert [call.args[0] for call in trial.report.mock_calls] == model.net_.history[:, "valid_acc"]
    assert callback.log == []


@pytest.mark.parametrize(
    "later", [None, [cb.EpochTimer()], [cb.LRScheduler(OneCycleLR, max_lr=0.1, total_steps=9)]]
)
@pytest.mark.filterwarnings("ignore:These parameters")
def test_an_ended_schedule_does_not_leave_the_rate_at_zero(data, quick, tmp_path, later):
    cosine = cb.LRScheduler("CosineAnnealingLR", T_max=3)
    model = quick(early_stopping=False, callbacks=[cosine]).fit(*data)
    assert model.net_.optimizer_.param_groups[0]["lr"] == 0
    model.save(tmp_path / "m")
    for each in (model, sk_wbn.load(tmp_path / "m")):
        before = each.net_.module_.weight.clone()
        each.set_params(callbacks=later).partial_fit(*data)
        assert (each.net_.module_.weight - before).abs().max() > 1e-3


def test_a_stream_skips_what_reads_a_validation_score(data, quick):
    callbacks = [
        cb.EpochScoring("roc_auc", name="auc", lower_is_better=False),
        cb.EarlyStopping("auc", lower_is_better=False),
        cb.LRScheduler("ReduceLROnPlateau", monitor="auc"),
        cb.WandbLogger(Handle()),
    ]
    model = quick(callbacks=callbacks).partial_fit(*data, classes=[0, 1])
    assert Counter(type(c) for _, c in model.net_.callbacks_) == {
        cb.EpochTimer: 1,
        cb.WandbLogger: 1,
    }


def test_a_schedule_outlives_a_streams_history(data, quick, monkeypatch):
    monkeypatch.setattr("sk_wbn._training._stream._KEPT_EPOCHS", 2)
    model = quick(callbacks=[cb.LRScheduler("LambdaLR", lr_lambda=lambda epoch: 1 / (1 + epoch))])
    for _ in range(5):
        model.partial_fit(*data, classes=[0, 1])
    assert_allclose(model.net_.history[:, "event_lr"], [0.02 / 4, 0.02 / 5])


@pytest.mark.filterwarnings("ignore:Training used all")
def test_epoch_scoring_sees_the_true_class_shares(overlapping, quick):
    X, y = overlapping[2:]
    scoring = cb.EpochScoring("average_precision", lower_is_better=False)
    model = quick(callbacks=[scoring], max_epochs=1).fit(X, y)
    wanted = average_precision_score(y, model.oob_decision_function_[:, 1])
    assert model.net_.history[-1, "average_precision"] == pytest.approx(wanted, abs=1e-4)


def test_load_best_ignores_what_another_fit_wrote(data, quick, tmp_path):
    class OtherFit(cb.Callback):
        def on_epoch_end(self, net, **_):
            for path in tmp_path.iterdir():
                path.write_bytes(b"half written")

    checkpoint = cb.Checkpoint(
        lambda net: len(net.history) == 2, dirname=str(tmp_path), load_best=True
    )
    model = quick(callbacks=[checkpoint, OtherFit()], early_stopping=False).fit(*data)
    wanted = quick(early_stopping=False, max_epochs=2).fit(*data)
    assert model.n_iter_ == 2
    assert_array_equal(model.net_.module_.weight.detach(), wanted.net_.module_.weight.detach())
