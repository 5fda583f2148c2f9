import io
import os
import pickle
from functools import reduce

import joblib
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import torch
from numpy.testing import assert_array_equal
from skorch.callbacks import EarlyStopping

import sk_wbn
from sk_wbn._io import _file


def through_file(model, path):
    model.save(path)
    return sk_wbn.load(path)


def through_pickle(model, path):
    return pickle.loads(pickle.dumps(model))


def through_joblib(model, path):
    joblib.dump(model, path)
    return joblib.load(path, mmap_mode="r")


each_way = pytest.mark.parametrize("round_trip", [through_file, through_pickle, through_joblib])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.wbn"


@pytest.fixture
def model(data, quick):
    return quick(early_stopping=False).fit(*data)


@each_way
@pytest.mark.parametrize(
    "params",
    [
        {"class_weight": {"churn": 3.0}, "prior": {"churn": 1, "stay": 9}, "dropout": 0.1},
        {"optimizer": torch.optim.RMSprop, "hidden_layer_sizes": [5], "normalization": None},
        {"cls": sk_wbn.WBNMLPClassifierCV, "betas": (0.5, 0.9), "scoring": "roc_auc"},
    ],
)
def test_a_loaded_model_is_the_same_and_trains_on_the_same(frame, quick, path, round_trip, params):
    X, y = frame
    model = quick(**params).fit(X, y)
    loaded = round_trip(model, path)
    assert type(loaded) is type(model)
    assert loaded.get_params() == model.get_params()
    assert vars(loaded).keys() == vars(model).keys()
    for name in ("classes_", "feature_names_in_", "oob_decision_function_", "beta_", "n_iter_"):
        assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    for each in (model, loaded):
        each.partial_fit(X, y)
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))


@pytest.mark.filterwarnings("error:The given NumPy array is not writable")
def test_a_memory_mapped_model_draws_no_warning_from_torch(frame, quick, path, request):
    X, y = frame
    model = quick().fit(X, y)
    loaded = through_joblib(model, path)
    torch.set_warn_always(True)  # Or it warns once in a process.
    request.addfinalizer(lambda: torch.set_warn_always(False))
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))
    assert_array_equal(loaded.explain(X[:3]).values, model.explain(X[:3]).values)


@pytest.mark.parametrize("dtype", ["U3", object, bool, np.uint8, np.int64, np.float32])
def test_labels_keep_their_dtype(data, quick, path, dtype):
    X, y = data
    y = y.astype(str).astype(object) if dtype is object else y.astype(dtype)
    loaded = through_file(quick(early_stopping=False).fit(X, y), path)
    assert_array_equal(loaded.classes_, np.unique(y), strict=True)


@each_way
def test_parameters_set_after_the_fit_do_not_disturb_it(data, model, path, round_trip):
    model.set_params(hidden_layer_sizes=(3,), activation="tanh", optimizer="sgd", preprocess=False)
    assert_array_equal(round_trip(model, path).predict_proba(data[0]), model.predict_proba(data[0]))


@each_way
def test_a_model_from_an_absent_device_loads_on_the_cpu(data, model, path, round_trip):
    model.device = "cuda:99"
    with pytest.warns(UserWarning, match="now has device='cpu'"):
        loaded = round_trip(model, path)
    assert loaded.partial_fit(*data).n_iter_ == model.n_iter_ + 1


def test_a_pickle_names_nothing_but_the_public_class_and_numpy(frame, quick):
    modules = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add("numpy" if module.startswith("numpy") else module)
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickle.dumps(quick().fit(*frame)))).load()
    assert modules == {"sk_wbn", "numpy"}


def test_what_cannot_be_stored_is_named(data, quick, path):
    model = quick(callbacks=[EarlyStopping()], random_state=np.random.RandomState(0)).fit(*data)
    with pytest.warns(UserWarning, match=r"\['callbacks', 'random_state'\]"):
        loaded = through_file(model, path)
    assert loaded.callbacks is None
    assert_array_equal(loaded.predict_proba(data[0]), model.predict_proba(data[0]))


def test_a_failed_save_leaves_the_old_file_whole(model, path, monkeypatch):
    def disk_full(_):
        raise OSError("No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert {file.name: file.read_bytes() for file in path.parent.iterdir()} == {path.name: b"old"}


@pytest.mark.parametrize(
    "damage",
    [
        *(lambda content, end=end: content[:end] for end in (0, 6, 20, 500, -1)),
        lambda content: content[:-1] + bytes([content[-1] ^ 1]),
        lambda content: content.replace(b"relu", b"tanh"),
    ],
)
def test_a_truncated_or_damaged_file(model, path, damage):
    model.save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match="truncated or damaged"):
        sk_wbn.load(path)


@pytest.mark.parametrize(
    "content",
    [
        b"a,b\n1,2\n",
        b"hello",
        pickle.dumps([1, 2]),
        safetensors.numpy.save({"a": np.ones(2)}, {"k": "v"}),
    ],
    ids=["csv", "short", "pickle", "safetensors"],
)
def test_a_foreign_file(path, content):
    path.write_bytes(content)
    with pytest.raises(ValueError, match="not an sk_wbn model file"):
        sk_wbn.load(path)


def test_a_newer_file_or_pickle(model, path, monkeypatch):
    with monkeypatch.context() as future:
        future.setattr(sk_wbn._format, "FORMAT_VERSION", 99)
        future.setattr(sk_wbn._format, "__version__", "7.1.0")
        model.save(path)
        pickled = pickle.dumps(model)
    with pytest.raises(ValueError, match=r"newer sk_wbn, 7.1.0.*version 99.*Upgrade"):
        sk_wbn.load(path)
    with pytest.raises(ValueError, match=r"newer sk_wbn, 7\.1\.0"):
        pickle.loads(pickled)


def test_a_record_from_a_later_release_asks_for_an_upgrade(model):
    state = model.__getstate__()
    state["fitted"]["encoder"]["novelty"] = 1
    with pytest.raises(ValueError, match=r"'encoder' was written by a newer sk_wbn"):
        type(model)().__setstate__(state)


@each_way
def test_target_encodings_and_declared_categories_are_stored(data, quick, path, round_trip):
    X, y = pd.DataFrame({"a": np.arange(300) % 31, "b": np.arange(300) % 23}), data[1]
    model = quick(categorical_features=X.columns, early_stopping=False).fit(X, y)
    loaded = round_trip(model, path)
    assert list(loaded.categorical_features) == ["a", "b"]
    for each in (model, loaded):
        each.partial_fit(X + 5, y)
    assert_array_equal(loaded.predict_proba(X), model.predict_proba(X))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["architecture", "n_members"], 10**9),
        (["architecture", "hidden_sizes"], (10**6, 10**6)),
        (["architecture", "n_inputs"], 10**10),
        (["architecture", "n_classes"], 10**9),
        (["schema", "n_columns"], 10**10),
        (["encoder", "n_numbers"], 10**10),
        (["progress", "moments", "weight", "exp_avg"], np.zeros(1, "f4")),
        (["progress", "weights", "bias"], np.zeros(1, "f4")),
        (["shift"], None),
    ],
)
def test_sizes_that_no_array_backs_are_refused(data, quick, tmp_path, path, value):
    quick(early_stopping=False).fit(*data).save(tmp_path / "m")
    tree, _ = _file.read(tmp_path / "m")
    reduce(dict.get, path[:-1], tree["fitted"])[path[-1]] = value
    _file.write(tree, tmp_path / "m")
    with pytest.raises(ValueError, match=r"m is truncated or damaged.*save the model again"):
        sk_wbn.load(tmp_path / "m")


@pytest.mark.skipif(os.name != "posix", reason="Windows has no such modes")
def test_a_private_file_has_a_private_draft(data, quick, tmp_path, monkeypatch):
    model, path, modes = quick(early_stopping=False).fit(*data), tmp_path / "m", []
    path.touch(0o640)
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    model.save(path)
    assert (modes, path.stat().st_mode & 0o777) == ([0o600], 0o640)


def test_a_streams_history_is_bounded_and_its_count_goes_on(data, quick, tmp_path, monkeypatch):
    monkeypatch.setattr("sk_wbn._network._train._KEPT_EPOCHS", 3)
    model = quick()
    for _ in range(5):
        model.partial_fit(*data, classes=[0, 1])
    model.save(tmp_path / "m")
    model = sk_wbn.load(tmp_path / "m").partial_fit(*data)
    assert (model.n_iter_, model.net_.history[:, "epoch"]) == (6, [4, 5, 6])


class Narrow(sk_wbn.WBNMLPClassifier):
    def __init__(self, width=4):
        super().__init__(width)
        self.width = width


def test_a_subclass_from_before_a_parameter_gets_its_default(data):
    old = Narrow(6)
    del old.max_rows, old.monotonic_cst
    assert pickle.loads(pickle.dumps(old)).fit(*data).hidden_layer_sizes == 6


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="It needs a named pipe.")
def test_a_pipe_is_not_replaced(data, quick, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match=r"pipe or a device.*regular file"):
        quick(early_stopping=False).fit(*data).save(tmp_path / "pipe")
    assert [path.is_fifo() for path in tmp_path.iterdir()] == [True]


@pytest.mark.filterwarnings("ignore:operating_point")
def test_predicting_changes_nothing_that_is_stored(quick, data, tmp_path):
    X, y = data
    model = quick().fit(X, y).set_params(operating_point={"recall": 0.8})

    def stored():
        model.save(tmp_path / "model.wbn")
        return (tmp_path / "model.wbn").read_bytes(), len(pickle.dumps(model))

    before, state = stored(), model._fitted
    for point in ("f1", {"flagged": 0.2}, {"recall": 0.8}):
        model.set_params(operating_point=point).predict(X)
    model.explain(X[:2]), model.drift(X), model.operating_curve()
    assert stored() == before
    assert model._fitted is state
    with pytest.raises(AttributeError):
        state.beta = 0.5
