"""Objects that name our private modules, as each release stored them. Never write them again."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skops.io
from numpy.testing import assert_allclose

import sk_wbn
from tests.persistence import tables

FOLDERS = sorted(Path(__file__).parent.glob("version_*/objects"))
ROWS = tables.points()[0][:5]
each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.parent.name)


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pkl").read_bytes())


def expected(folder, name):
    return json.loads((folder / "expected.json").read_text())[name]


@pytest.mark.parametrize(
    "path",
    [path for folder in FOLDERS for path in sorted(folder.glob("*.skops"))],
    ids=lambda path: f"{path.parts[-3]}/{path.stem}",
)
def test_a_skops_file_predicts_as_it_did(path):
    model = skops.io.load(path, trusted=skops.io.get_untrusted_types(file=path))
    predict = getattr(model, "predict_proba", model.predict)
    assert_allclose(predict(ROWS), expected(path.parent, path.stem), atol=1e-5)


@pytest.mark.parametrize("name", ["classifier", "cv"])
def test_the_types_that_a_user_has_trusted_in_skops_stay_enough(name):
    path = FOLDERS[-1] / f"{name}.skops"
    trusted = skops.io.get_untrusted_types(file=path)
    again = skops.io.dumps(skops.io.load(path, trusted=trusted))
    assert skops.io.get_untrusted_types(data=again) == trusted


@each_release
@pytest.mark.parametrize("name", ["checkpoint", "net"])
def test_a_pickled_net_predicts_as_it_did(folder, name):
    net = unpickled(folder, name)
    n_inputs = net.module_.architecture.n_inputs
    x = np.linspace(-1, 1, 5 * n_inputs, dtype=np.float32).reshape(5, n_inputs)
    assert_allclose(net.predict_proba(x), expected(folder, name), atol=1e-5)
    assert net.history[-1, "train_loss"] > 0


@each_release
def test_a_pickled_network_of_the_users_own_predicts_and_trains_on(folder):
    net = unpickled(folder, "own_network")
    X, y = tables.points()
    X = X.astype(np.float32)
    assert type(net) is sk_wbn.WBNNetClassifier
    assert_allclose(net.predict_proba(X[:5]), expected(folder, "own_network"), atol=1e-5)
    assert len(net.partial_fit(X, y).history) == 4


@each_release
def test_pickled_results_print_and_plot(folder):
    results = unpickled(folder, "results")
    printed = expected(folder, "results")
    assert results.keys() == printed.keys()
    comparison = results.pop("comparison")
    for method, scores in comparison.scores.items():
        for text in (repr(comparison), printed["comparison"]):
            assert method in text
            assert f"{scores['average precision'].mean():.3f}" in text
    assert len(comparison.plot_precision_recall().axes[0].lines) == 1 + len(comparison.scores)
    for name, result in results.items():
        assert type(result) is getattr(sk_wbn, type(result).__name__)
        assert repr(result) == printed[name]


def test_an_old_path_resolves_in_a_process_that_has_not_imported_the_package():
    paths = [folder / name for name in ("results.pkl", "checkpoint.pkl") for folder in FOLDERS]
    script = "import pickle, sys; print(len([pickle.load(open(p, 'rb')) for p in sys.argv[1:]]))"
    done = subprocess.run([sys.executable, "-c", script, *paths], capture_output=True)
    assert done.stdout.split() == [b"6"], done.stderr
