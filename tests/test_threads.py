"""The use of threads."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from sklearn.dummy import DummyClassifier
from skorch.callbacks import Callback
from threadpoolctl import threadpool_info, threadpool_limits

from sk_wbn import compare_resamplers
from sk_wbn._utils._resources import one_thread


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpool_limits(2):
        yield


def counts(api=None):
    return {i["num_threads"] for i in threadpool_info() if api in (None, i["user_api"])}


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


def test_a_fit_runs_on_one_thread_and_gives_the_others_back(data, quick):
    seen = []

    class Spy(Callback):
        def on_epoch_end(self, net, **_):
            seen.append(counts() | {torch.get_num_threads()})

    quick(early_stopping=False, callbacks=[Spy()]).fit(*data)
    assert (seen, counts()) == ([{1}] * 3, {2})


def test_every_compared_method_gets_one_thread(data):
    seen = []

    class Spy(DummyClassifier):
        def fit(self, X, y):
            seen.append((counts(), torch.get_num_threads()))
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
from sk_wbn._utils._resources import one_thread
def mkl(): return torch.__config__.parallel_info().split("mkl_get_max_threads() : ")[1][0]
torch.set_num_threads(2)
with one_thread(): print(mkl(), torch.get_num_threads())
print(mkl(), flush=True)
if not os.fork():
    with one_thread(): print(torch.get_num_threads())
"""
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert output.split() == [b"1", b"1", b"2", b"1"]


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
