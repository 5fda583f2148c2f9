import pickle
import signal

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from skorch import callbacks as cb
from skorch.callbacks import EpochScoring

from sk_wbn import WBNNetClassifier


class Spy(cb.Callback):
    def initialize(self):
        self.batches_, self.norms_, self.member_losses_, self.states_ = [], [], [], []
        return self

    def on_grad_computed(self, net, named_parameters, batch, **_):
        self.batches_.append(batch)
        self.norms_.append(torch.cat([p.grad.flatten() for _, p in named_parameters]).norm())

    def on_epoch_end(self, net, dataset_valid, **_):
        if dataset_valid is not None:
            self.member_losses_.append(net.member_valid_loss_)
            self.states_.append(net.module_.weight.detach().clone())


def spy_of(model):
    return dict(model.net_.callbacks_)["Spy"]


class PressCtrlC(cb.Callback):
    def on_epoch_end(self, net, **_):
        signal.default_int_handler(signal.SIGINT, None)


@pytest.mark.parametrize("early_stopping", [True, False])
def test_skorchs_early_stopping_works_on_a_copy(data, quick, early_stopping):
    stopper = cb.EarlyStopping(patience=2, threshold=10, threshold_mode="abs")
    before = dict(vars(stopper))
    model = quick(
        callbacks=[stopper], early_stopping=early_stopping, max_epochs=50, n_iter_no_change=9
    )
    assert model.fit(*data).n_iter_ == 3
    assert vars(stopper) == before


def test_a_schedule_carries_on_through_a_warm_start(data, quick):
    schedule = cb.LRScheduler("StepLR", step_size=2, gamma=0.5)
    model = quick(callbacks=[schedule], early_stopping=False, learning_rate=0.08, warm_start=True)
    rates = model.fit(*data).fit(*data).net_.history[:, "event_lr"]
    assert_allclose(rates, [0.08, 0.08, 0.04, 0.04, 0.02, 0.02])


def test_gradient_clipping(data, quick):
    model = quick(callbacks=[cb.GradientNormClipping(0.01), Spy()], early_stopping=False)
    assert_allclose(spy_of(model.fit(*data)).norms_, 0.01, rtol=1e-3)


def test_a_frozen_parameter_rests(data, quick):
    model = quick(callbacks=[cb.Freezer("hidden.0.gain")], early_stopping=False).fit(*data)
    first, second = model.net_.module_.hidden
    assert (first.gain == 1).all()
    assert (second.gain != 1).any()


@pytest.mark.parametrize("use_caching", [True, False])
def test_epoch_scoring_sees_out_of_fold_predictions(data, quick, use_caching):
    scoring = cb.EpochScoring("roc_auc", lower_is_better=False, use_caching=use_caching)
    on_train = cb.EpochScoring("accuracy", on_train=True, use_caching=use_caching)
    with pytest.warns(match="still improving"):
        model = quick(callbacks=[scoring, on_train], max_epochs=1).fit(*data)
    wanted = roc_auc_score(data[1], model.oob_decision_function_[:, 1])
    assert model.net_.history[-1, "roc_auc"] == pytest.approx(wanted)
    assert 0 < model.net_.history[-1, "accuracy"] < 1


def test_checkpoint(data, quick, tmp_path):
    checkpoint = cb.Checkpoint(dirname=str(tmp_path), f_pickle="net.pkl", load_best=True)
    model = quick(callbacks=[checkpoint]).fit(*data)
    torch.testing.assert_close(torch.load(tmp_path / "params.pt"), model.net_.module_.state_dict())
    stored, rows = pickle.loads((tmp_path / "net.pkl").read_bytes()), data[0].astype(np.float32)
    assert_array_equal(stored.predict_proba(rows), model.net_.predict_proba(rows))


def test_each_member_keeps_its_own_last_epoch_near_the_best(data, quick):
    model = quick(callbacks=[Spy()]).fit(*data)
    spy = spy_of(model)
    losses = torch.stack(spy.member_losses_)
    best = ((losses < 1.03 * losses.min(0).values) * torch.arange(len(losses))[:, None]).argmax(0)
    assert len(best.unique()) > 1
    assert torch.equal(model.net_.module_.weight, torch.stack(spy.states_)[best, range(5)])


def test_the_papers_batches_are_a_plain_shuffle_with_icf_weights(data, quick):
    X, y = data
    model = type(quick()).from_paper(max_epochs=1, callbacks=[Spy()]).fit(X, y)
    inputs, labels = zip(*spy_of(model).batches_, strict=True)
    assert list(map(len, labels)) == [128, 128, 44]
    seen = torch.cat([batch["x"] for batch in inputs])
    assert_array_equal(np.sort(seen[:, 0]), np.sort(X[:, 0].astype(np.float32)))
    assert_allclose(inputs[0]["weight"].flatten(), np.where(labels[0], 1, 30 / 270), rtol=1e-6)


def test_callbacks_do_not_change_the_model(data, quick):
    watched, alone = quick(callbacks=[Spy()]).fit(*data), quick().fit(*data)
    assert_array_equal(watched.predict_proba(data[0]), alone.predict_proba(data[0]))


def test_ctrl_c_stops_a_grid_search(data, quick):
    model = quick(callbacks=[cb.EarlyStopping(), PressCtrlC()])
    with pytest.raises(KeyboardInterrupt):
        GridSearchCV(model, {"beta": [0, 0.9]}).fit(*data)


def test_only_verbose_prints(data, quick, capsys):
    quick().fit(*data)
    assert capsys.readouterr() == ("", "")
    quick(verbose=2).fit(*data)
    assert "train_loss    valid_loss" in capsys.readouterr().out


@pytest.mark.parametrize(("weight_decay", "relaxed"), [("auto", True), (0.5, False)])
def test_only_automatic_weight_decay_is_relaxed_at_a_stall(data, quick, weight_decay, relaxed):
    optimizer = quick(weight_decay=weight_decay).fit(*data).net_.optimizer_
    assert optimizer.defaults["weight_decay"] == 0.5
    assert (optimizer.param_groups[0]["weight_decay"] <= 0.125) == relaxed


def test_a_stall_shortens_the_steps_but_not_those_of_later_training(data, quick):
    model = quick().fit(*data)
    assert model.net_.step_factor_ <= 0.25
    net = model.partial_fit(*data).net_
    assert (net.step_factor_, net.optimizer_.param_groups[0]["lr"]) == (1, model.learning_rate)


@pytest.mark.filterwarnings("ignore:Training used all")
@pytest.mark.parametrize("scoring", ["average_precision", "recall"])
def test_a_named_scorer_scores_the_positive_class(overlapping, quick, scoring):
    X, y, *_ = overlapping

    def score(model, labels):
        model.set_params(callbacks=[EpochScoring(scoring)], max_epochs=3)
        model.fit(X.astype(np.float32), np.array(labels)[y])
        return getattr(model, "net_", model).history[-1, scoring]

    assert score(quick(), ["ok", "fraud"]) == pytest.approx(score(quick(), [0, 1]), abs=0.2)
    assert score(quick(pos_label="ok"), ["ok", "fraud"]) > 0.9
    if scoring == "average_precision":
        net = WBNNetClassifier(torch.nn.Linear(4, 2), lr=0.3, verbose=0, random_state=0)
        assert 0.3 < score(net, ["ok", "fraud"]) < 0.8
