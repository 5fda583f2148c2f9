"""The use of threads, on a clock that the tests set."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.dummy import DummyClassifier
from threadpoolctl import threadpool_info, threadpool_limits

from sk_wbn import WBNMLPClassifier, _threads, compare_resamplers
from sk_wbn._utils._resources import Pace, one_thread


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2):
        yield


def counts(api=None):
    return {i["num_threads"] for i in threadpool_info() if api in (None, i["user_api"])}


class Machine:
    """A step takes 3 ms on one thread, and on two as long as ``threaded`` says at that time."""

    def __init__(self, monkeypatch, threaded):
        self.now, self.threaded, self.used = 0.0, threaded, []
        monkeypatch.setattr(_threads, "perf_counter", lambda: self.now)

    def step(self):
        self.used.append(torch.get_num_threads())
        self.now += 0.003 if self.used[-1] == 1 else self.threaded(self.now)
        return [torch.ones(1)]

    def share_of_one_thread(self, n_steps=3000, rehearse=None):
        with one_thread():
            pace = Pace(rehearse or self.step)
            for _ in range(n_steps):
                pace.run(128, self.step)
        return self.now / (0.003 * n_steps)


@pytest.mark.parametrize(
    ("threaded", "most"),
    [
        (lambda now: 0.0018, 0.62),
        (lambda now: 0.05, 1.2),
        (lambda now: 0.004, 1.1),
        (lambda now: 0.0018 if now < 2 else 0.05, 1.0),
        (lambda now: 0.05 if now < 2 else 0.0018, 0.8),
    ],
    ids=["idle", "busy", "of no use", "becomes busy", "becomes idle"],
)
def test_threads_are_used_only_while_they_pay(monkeypatch, threaded, most):
    assert Machine(monkeypatch, threaded).share_of_one_thread() < most


def test_threads_that_change_the_result_are_not_used(monkeypatch):
    machine = Machine(monkeypatch, lambda now: 0.001)
    machine.share_of_one_thread(100, lambda: [torch.tensor(torch.get_num_threads())])
    assert set(machine.used) == {1}


def test_only_the_main_thread_has_cores_to_spare():
    def allowed(**options):
        with one_thread(**options), one_thread():
            return Pace(list).n_threads

    with ThreadPoolExecutor() as pool:
        assert (allowed(), allowed(strictly=True), pool.submit(allowed).result()) == (2, 1, 1)


def test_overlapping_calls_restore_the_limit_of_blas():
    entered, may_leave = threading.Event(), threading.Event()

    def later():
        with one_thread():
            entered.set()
            may_leave.wait()

    with ThreadPoolExecutor() as pool:
        with one_thread():
            inside = pool.submit(later)
            entered.wait()
        may_leave.set()
        inside.result()
    assert counts("blas") == {2}


@pytest.mark.parametrize("n_estimators", [1, 8])
def test_threads_give_the_same_model(monkeypatch, n_estimators):
    monkeypatch.setattr(_threads, "_SECONDS_BEFORE_TRYING", 0)
    monkeypatch.setattr(_threads, "_WORTHWHILE", np.inf)
    X = np.random.default_rng(0).normal(size=(2000, 784))
    options = {"early_stopping": False, "max_epochs": 1, "preprocess": False, "random_state": 0}
    model = WBNMLPClassifier(n_estimators=n_estimators, **options)
    threaded = model.fit(X, X[:, 0] > 1).predict_proba(X)
    with threadpool_limits(1):
        assert_array_equal(model.fit(X, X[:, 0] > 1).predict_proba(X), threaded)


def test_every_compared_method_gets_one_thread(data):
    seen = []

    class Spy(DummyClassifier):
        def fit(self, X, y):
            seen.append((counts(), Pace(list).n_threads))
            return super().fit(X, y)

    others = [
        "WBNMLPClassifier", "MLP", "SMOTE", "BorderlineSMOTE", "ADASYN", "RandomOverSampler",
        "RandomUnderSampler", "SMOTEENN", "HistGradientBoosting",
    ]  # fmt: skip
    compare_resamplers(*data, estimators={"spy": Spy(), **dict.fromkeys(others)}, cv=2)
    assert seen == [({1}, 1)] * 2
    assert counts() == {2}


@pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="It is about MKL.")
def test_a_count_set_through_torch_is_lowered_and_restored_and_a_fork_stays_on_one():
    script = """
import os, torch
from sk_wbn._utils._resources import Pace, one_thread
def mkl(): return torch.__config__.parallel_info().split("mkl_get_max_threads() : ")[1][0]
torch.set_num_threads(2)
with one_thread(): print(mkl(), Pace(list).n_threads)
print(mkl(), flush=True)
if not os.fork():
    with one_thread(): print(Pace(list).n_threads)
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert output.split() == [b"1", b"2", b"2", b"1"]


def test_the_threads_that_a_fit_starts_keep_their_denormals():
    script = """
import numpy as np, torch
from sk_wbn import WBNMLPClassifier
X = np.random.default_rng(0).normal(size=(4000, 200))
WBNMLPClassifier(early_stopping=False, max_epochs=2).fit(X, X[:, 0] > 1)
print(int((torch.from_numpy(np.full(2**20, 1e-40, "f4")) * 2 == 0).sum()))
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert int(subprocess.check_output([sys.executable, "-c", script], env=environment)) == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It is about fork.")
def test_a_forked_child_unpickles_loads_and_exports_on_one_thread(tmp_path):
    script = """
import multiprocessing, sys, numpy as np, torch, sk_wbn
X = np.random.default_rng(0).normal(size=(600, 50))
model = sk_wbn.WBNMLPClassifier(early_stopping=False, max_epochs=1).fit(X, X[:, 0] > 1)
model.save(sys.argv[1])
torch.ones(2**20).sum()  # This starts the pool of threads, which a child cannot use.
def export(path): return sk_wbn.load(path).to_onnx().ByteSize()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.map_async(model.predict, [X]).get(60)[0].shape)
    print(pool.apply_async(export, sys.argv[1:]).get(60) > 0)
"""
    command = [sys.executable, "-c", script, tmp_path / "model"]
    output = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "2"})
    assert output.split() == [b"(600,)", b"True"]
