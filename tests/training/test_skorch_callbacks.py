"""Every callback that skorch ships does on our estimator what it does on a plain net."""

import sys
import threading
from collections import Counter
from pathlib import Path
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
    return [round(row.get("event_lr", 0), 9) for row in net.history]


def files(net, handle, folder):
    return sorted(path.name for path in folder.iterdir())


def logged(net, handle, folder):
    return calls(handle)


def times_called(net, handle, folder):
    return handle.call_count


def earlier_run(folder):
    Path(folder, "history.json").write_text('[{"epoch": 1, "earlier": true, "batches": [{}]}]')
    parts = dict.fromkeys(["f_params", "f_optimizer", "f_criterion", "event_name"])
    return cb.Checkpoint(dirname=folder, **parts)


def stops(net, *_):
    return len(net.history), getattr(dict(net.callbacks_).get("stop"), "best_epoch_", None)


def timed(net, *_):
    return getattr(dict(net.callbacks_).get("timer"), "epoch_start_time_", None) is not None


def bar_was_filled(net, *_):
    return "bar" in dict(net.callbacks_) and dict(net.callbacks_)["bar"].pbar_.n > 0


class GradientNorm(cb.Callback):
    def on_grad_computed(self, net, **_):
        norms = [parameter.grad.norm() for parameter in net.module_.parameters()]
        net.history.record("norm", torch.stack(norms).norm().item())


def clipped(net, *_):
    return np.round(net.history[:, "norm"], 5).tolist()


def frozen(net, *_):
    return not net.module_.bias.requires_grad


# By name: a callback and its helpers, given a handle and a folder, and what to observe of the net.
CASES = {
    "BatchScoring": (lambda *_: [cb.BatchScoring("accuracy", on_train=True, use_caching=False)], recorded("accuracy")),
    "Checkpoint": (lambda _, f: [cb.Checkpoint("train_loss_best", dirname=f, load_best=True)], files),
    "EarlyStopping": (lambda *_: [("stop", cb.EarlyStopping("train_loss", 1, 99, "abs"))], stops),
    "EpochScoring": (lambda *_: [cb.EpochScoring("f1", on_train=True)], recorded("f1_best")),
    "EpochTimer": (lambda *_: [("timer", cb.EpochTimer())], timed),
    "Freezer": (lambda *_: [cb.Freezer("*bias")], frozen),
    "GradientNormClipping": (lambda *_: [cb.GradientNormClipping(1e-3), GradientNorm()], clipped),
    "Initializer": (lambda h, _: [cb.Initializer(lambda name: name in ("bias", "module__bias"), h)], times_called),
    "LRScheduler": (lambda *_: [cb.LRScheduler(OneCycleLR, max_lr=0.1, total_steps=20)], rates),
    "LoadInitState": (lambda _, f: [cb.LoadInitState(earlier_run(f))], recorded("earlier")),
    "MlflowLogger": (lambda h, _: [cb.MlflowLogger(h.run, h.client)], logged),
    "NeptuneLogger": (lambda h, _: [cb.NeptuneLogger(h)], logged),
    "ParamMapper": (lambda h, _: [cb.ParamMapper(lambda name: name in ("bias", "module__bias"), h, at=2)], times_called),
    "PassthroughScoring": (lambda *_: [cb.PassthroughScoring("train_batch_size", on_train=True)], recorded("train_batch_size_best")),
    "PrintLog": (lambda h, _: [cb.PrintLog(sink=h)], times_called),
    "ProgressBar": (lambda *_: [("bar", cb.ProgressBar())], bar_was_filled),
    "SacredLogger": (lambda h, _: [cb.SacredLogger(h)], logged),
    "TensorBoard": (lambda h, _: [cb.TensorBoard(h)], logged),
    "TrainEndCheckpoint": (lambda _, f: [cb.TrainEndCheckpoint(dirname=f)], files),
    "Unfreezer": (lambda *_: [cb.Unfreezer("*bias", at=3), cb.Freezer("*bias")], frozen),
    "WandbLogger": (lambda h, _: [cb.WandbLogger(h, save_model=False)], logged),
    "WarmRestartLR": (lambda *_: [cb.LRScheduler(cb.WarmRestartLR, base_period=3)], rates),
}  # fmt: skip


def test_no_callback_is_left_out():
    assert set(cb.__all__) - {"Callback", "InputShapeSetter"} <= set(CASES)


def test_input_shape_setter_is_skipped_as_the_networks_size_themselves(data, quick):
    model = quick(early_stopping=False, callbacks=[cb.InputShapeSetter()]).fit(*data)
    assert_array_equal(
        model.predict_proba(data[0]), quick(early_stopping=False).fit(*data).predict_proba(data[0])
    )


@pytest.mark.parametrize("mode", ["fit", "warm start", "partial_fit"])
@pytest.mark.parametrize("name", CASES)
def test_as_in_plain_skorch(data, quick, tmp_path, monkeypatch, name, mode):
    for module in ("neptune", "neptune.types", "neptune.handler"):
        monkeypatch.setitem(sys.modules, module, MagicMock(Handler=dict))
    make, observe = CASES[name]
    X, y, seen = data[0].astype(np.float32), data[1], []
    n_calls, n_epochs = {"fit": (1, 4), "warm start": (2, 2), "partial_fit": (4, 1)}[mode]
    for run in ("plain", "ours", "dropped"):
        handle, folder = Handle(), tmp_path / run
        folder.mkdir()
        callbacks = make(handle, str(folder))[run == "dropped" :]
        options = {"callbacks": callbacks, "max_epochs": n_epochs, "warm_start": True}
        if run == "plain":
            options |= {"criterion": nn.CrossEntropyLoss, "train_split": ValidSplit(), "verbose": 0}
            model = NeuralNetClassifier(Plain, lr=RATE, **options)
        else:
            model = clone(quick(early_stopping=False, learning_rate=RATE, **options))
        for _ in range(n_calls):
            model.partial_fit(X, y, classes=[0, 1]) if mode == "partial_fit" else model.fit(X, y)
        seen.append(observe(getattr(model, "net_", model), handle, folder))
    assert seen[0] == seen[1] != seen[2]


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
    monkeypatch.setattr("sk_wbn._network._train._KEPT_EPOCHS", 2)
    model = quick(callbacks=[cb.LRScheduler("LambdaLR", lr_lambda=lambda epoch: 1 / (1 + epoch))])
    for _ in range(5):
        model.partial_fit(*data, classes=[0, 1])
    assert_allclose(model.net_.history[:, "event_lr"], [0.02 / 4, 0.02 / 5])


def test_the_count_of_epochs_outlives_a_streams_history(data, quick, monkeypatch):
    monkeypatch.setattr("sk_wbn._network._train._KEPT_EPOCHS", 2)
    handle = Handle()
    logger = cb.MlflowLogger(handle.run, handle.client, create_artifact=False)
    model = quick(callbacks=[logger, cb.ParamMapper("bias", handle.map, at=5)])
    for _ in range(6):
        model.partial_fit(*data, classes=[0, 1])
    logged = handle.client.log_metric.mock_calls
    assert [c.kwargs["step"] for c in logged if c.args[1] == "train_loss"] == [1, 2, 3, 4, 5, 6]
    assert (handle.map.call_count, len(model.net_.history)) == (1, 2)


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
