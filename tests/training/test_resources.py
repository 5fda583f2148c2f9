import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

from sk_wbn._network import Architecture, EnsembleMLP
from sk_wbn._network._ensemble import MemberCrossEntropy
from tests.samples import orders


def flushes_denormals():
    return bool(torch.tensor(1e-30) * 1e-10 == 0)


@pytest.mark.parametrize("random_state", [0, None])
def test_fit_leaves_global_state_alone(data, quick, random_state):
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        modes = torch.get_num_threads(), torch.is_grad_enabled(), flushes_denormals()
        return generators, np.random.get_state()[2], modes

    with threadpool_limits(2):
        before = state()
        quick(dropout=0.2, random_state=random_state).fit(*data).predict(data[0])
        assert state() == before


def test_the_users_own_torch_settings_are_respected(data, quick):
    wanted = quick().fit(*data).predict_proba(data[0])
    supported = torch.set_flush_denormal(True)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad(), torch.autocast("cpu"):
            assert_array_equal(quick().fit(*data).predict_proba(data[0]), wanted)
    finally:
        torch.set_default_dtype(torch.float32)
        still_flushing = flushes_denormals()
        torch.set_flush_denormal(False)
    assert still_flushing == supported


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_seed_gives_the_same_model_in_parallel(data, quick, backend):
    models = [quick(dropout=0.1, random_state=seed) for seed in (0, 1, 0)]
    fitted = Parallel(2, backend=backend)(delayed(m.fit)(*data) for m in models)
    first, other, third = (model.predict_proba(data[0]) for model in fitted)
    assert_array_equal(first, quick(dropout=0.1).fit(*data).predict_proba(data[0]))
    assert_array_equal(first, third)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("n_rows", [1, 7, 33, 100])
def test_a_rows_probability_does_not_depend_on_its_batch(quick, n_rows):
    X, score = orders(1500)
    model = quick(early_stopping=False, hidden_layer_sizes=(64, 32)).fit(X, score > 5)
    parts = [
        model.predict_proba(X[start : start + n_rows]) for start in range(0, 5 * n_rows, n_rows)
    ]
    assert_allclose(np.vstack(parts), model.predict_proba(X)[: 5 * n_rows], rtol=0, atol=1e-6)


def test_threads_may_predict_at_once(frame, quick):
    X, y = frame
    model, barrier = quick(dropout=0.2).fit(X, y), threading.Barrier(4)
    parts = [X[start::4] for start in range(4)]

    def predict(part):
        barrier.wait()
        return [model.predict_proba(part) for _ in range(10)]

    with ThreadPoolExecutor(4) as pool:
        for part, results in zip(parts, pool.map(predict, parts), strict=True):
            assert_array_equal(results, [model.predict_proba(part)] * 10)


@torch.no_grad()
def test_a_training_step_stays_on_the_modules_device():
    """The meta device stands in for an accelerator: it refuses to mix with CPU tensors."""
    module = EnsembleMLP(Architecture(2, 3, (4,), 2, "relu", "batch", True), 0.5).to("meta")
    x, y, weight = torch.ones(5, 3), torch.ones(5, dtype=int), torch.ones(2, 1, 5)
    module.backpropagate(y.to("meta"), MemberCrossEntropy(), x.to("meta"), weight.to("meta"))
    assert all(parameter.grad.is_meta for parameter in module.parameters())


def numpy_peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore:Training used all")
def test_a_memory_map_is_never_copied_whole(data, quick, tmp_path):
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", np.float32, (50_000, 500))
    X[:, 0] = y = np.arange(len(X)) % 50 == 0
    model = quick(n_iter_no_change=1, max_epochs=4).fit(*data)
    assert numpy_peak(lambda: model.fit(X, y).predict(X)) < X.nbytes / 2
    assert model.net_.history[0, "train_batch_count"] < len(X) / 256 / 3
    assert model.score(X, y) == 1


def test_a_sparse_matrix_is_never_made_dense(data, quick):
    n = 5000
    y = np.arange(n) % 10 == 0
    X = sparse.csr_matrix((np.ones(n), (np.arange(n), y * 10_000 + np.arange(n) % 7)), (n, 20_000))
    model = quick(n_estimators=1, early_stopping=False).fit(*data)
    assert numpy_peak(lambda: model.fit(X, y).predict(X)) < n * 20_000 / 10
    assert model.score(X, y) == 1
