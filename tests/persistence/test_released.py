"""Models stored by released versions. The files are history: never write them again."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone

import sk_wbn
from sk_wbn._io._file import read
from sk_wbn._io._tree import _RECORDS
from tests.persistence import tables

VERSION_1 = Path(__file__).parent / "version_1"
VERSION_2 = VERSION_1.with_name("version_2")
MATRIX = sparse.csr_array((np.arange(3600).reshape(6, 600) % 97 < 3) * np.arange(600.0) / 100)
ROWS = pd.DataFrame(
    {
        "amount": [1.5, None, 4e6, -3.0],
        "plan": ["free", "pro", None, "unseen"],
        "since": pd.to_datetime(["2020-01-05 10:00", "2021-07-01 00:00", None, "2020-03-01 23:30"]),
        "wait": pd.to_timedelta([1, 50, 7, None], "s"),
        "price": ["2.5", " ", "17", "40.5"],
        "blank": None,
    }
)
SHOPS = ROWS.assign(shop=["s3", "s40", None, "unseen"], area=[7, 21, 7, 999])


def opened(path):
    return sk_wbn.load(path) if path.suffix == ".wbn" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize(
    ("name", "cls"),
    [
        ("plain.wbn", sk_wbn.WBNMLPClassifier),
        ("plain.pkl", sk_wbn.WBNMLPClassifier),
        ("cv.wbn", sk_wbn.WBNMLPClassifierCV),
    ],
)
def test_version_1_opens_whole_and_trains_on(name, cls):
    path = VERSION_1 / name
    model = opened(path)
    wanted = json.loads((VERSION_1 / "expected.json").read_text())[path.stem]
    assert type(model) is cls
    assert (model.hidden_layer_sizes, model.prior) == ((4, 3), "observed")
    assert model.classes_.tolist() == ["churn", "stay", "upgrade"]
    assert_allclose(model.predict_proba(ROWS), wanted["proba"], atol=1e-5)
    assert_allclose(np.nanmean(model.oob_decision_function_, 0), wanted["mean_oob"], atol=1e-6)
    assert model.partial_fit(ROWS, ["stay"] * 4).n_iter_ == wanted["n_iter"] + 1


@pytest.mark.parametrize(
    ("path", "X"),
    [
        (VERSION_1 / "sparse.wbn", MATRIX),
        (VERSION_1 / "paper.pkl", MATRIX),
        (VERSION_2 / "frame.wbn", SHOPS),
        (VERSION_2 / "frame.pkl", SHOPS),
        (VERSION_2 / "sparse.wbn", MATRIX),
    ],
    ids=lambda value: "/".join(value.parts[-2:]) if isinstance(value, Path) else "",
)
def test_a_stored_model_predicts_and_trains_on_as_it_did(path, X, tmp_path):
    model, wanted = opened(path), json.loads(path.with_suffix(".json").read_text())
    assert_allclose(model.predict_proba(X), wanted["proba"], atol=1e-5)
    model.save(tmp_path / "again.wbn")
    model = sk_wbn.load(tmp_path / "again.wbn")
    model.partial_fit(X, model.classes_[np.arange(X.shape[0]) % 2])
    assert_allclose(model.predict_proba(X), wanted["after partial_fit"], atol=1e-4)


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("version_2/whole.wbn", tables.payments),
        ("version_2/whole.pkl", tables.payments),
        ("version_2/predict_only.wbn", tables.payments),
        ("version_2/stream.wbn", tables.payments),
        ("version_2/wide.wbn", tables.wide),
        ("version_3/whole.wbn", tables.orders),
        ("version_3/whole.pkl", tables.orders),
        ("version_3/recalibrated.wbn", tables.orders),
        ("version_3/predict_only.wbn", tables.orders),
        ("version_3/monotone.wbn", tables.orders),
        ("version_3/regressor.wbn", tables.costs),
        ("version_3/regressor.pkl", tables.costs),
        ("version_3/tickets.wbn", tables.tickets),
        ("version_3/tf_idf.wbn", tables.orders),
        ("version_3/stream.wbn", tables.payments),
        ("version_3/wide.wbn", tables.wide),
        ("version_3/paper.wbn", tables.wide),
        ("version_4/whole.wbn", tables.orders),
        ("version_4/whole.pkl", tables.orders),
        ("version_4/predict_only.wbn", tables.payments),
        ("version_4/regressor.wbn", tables.costs),
        ("version_4/tickets.wbn", tables.tickets),
    ],
)
def test_every_stored_record_gives_the_answers_that_it_did(name, table, tmp_path):
    path = VERSION_1.parent / name
    wanted = json.loads(path.with_suffix(".json").read_text())
    opened(path).save(tmp_path / "again.wbn")
    for model in (opened(path), sk_wbn.load(tmp_path / "again.wbn")):
        found = tables.answers(model, *table(), trains="after partial_fit" in wanted)
        assert found.keys() == wanted.keys()
        for key, value in wanted.items():
            assert_allclose(found[key], value, atol=1e-4 if "after" in key else 1e-5, err_msg=key)


@pytest.mark.filterwarnings("ignore:Training used all")
def test_a_warm_start_of_version_1_holds_out_the_same_rows():
    model, X = sk_wbn.load(VERSION_1 / "sparse.wbn"), MATRIX[np.arange(40) % 6]
    model.set_params(warm_start=True).fit(X, np.arange(40) % 4 == 0)
    held_out = np.flatnonzero(~np.isnan(model.oob_decision_function_[:, 0]))
    assert held_out.tolist() == [4, 5, 6, 9, 10, 12, 20, 21, 22, 23, 27, 32, 33, 37, 38, 39]


def test_a_stored_history_gives_the_columns_that_it_did():
    history, (X, y) = opened(VERSION_1.parent / "version_3/history.pkl"), tables.orders()
    found = history.update(X[tables.NEW], y[tables.NEW]).transform(X[-5:])
    wanted = pd.read_json(VERSION_1.parent / "version_3/history.json", orient="split")
    assert [*found] == [*X, *wanted]
    assert_allclose(found[[*wanted]], wanted, rtol=1e-6, atol=1e-8)


def test_the_stored_files_hold_every_kind_of_record():
    trees = [read(path)[0] for path in VERSION_1.with_name("version_3").glob("*.wbn")]
    assert set(re.findall(r"'record': '([^']+)'", str(trees))) == _RECORDS.keys() - {"number"}


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
def test_an_old_model_reads_dates_and_durations_as_it_learned_them():
    model, X = sk_wbn.load(VERSION_2 / "whole.wbn"), tables.payments()[0][:9]
    old, plain = (
        X.assign(paid="2024-01-10_03", wait="P1M"),
        X.assign(paid="2024-01-10T03", wait="PT1M"),
    )
    assert_allclose(model.predict_proba(old), model.predict_proba(plain))


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize("table", [tables.payments, tables.orders, tables.tickets, tables.wide])
def test_a_stored_table_encoder_gives_the_outputs_and_names_that_it_did(table):
    path = VERSION_1.parent / "version_3/table_encoders.pkl"
    encoder = opened(path)[table.__name__]
    wanted = json.loads(path.with_suffix(".json").read_text())[table.__name__]
    assert encoder.get_feature_names_out().tolist() == list(wanted)
    assert_allclose(encoder.transform(table()[0][-3:]).T, [*wanted.values()], atol=1e-5)


READINGS = VERSION_1.parent / "version_3/readings"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["usual", "odd"])
def test_version_3_reads_cells_as_it_did(case, tmp_path):
    wanted = json.loads((READINGS / "expected.json").read_text())
    X = tables.guessed()[0][tables.NEW][:12] if case == "usual" else tables.guessed_oddly()
    opened(READINGS / "classifier.wbn").save(tmp_path / "again.wbn")
    for path in (READINGS / "classifier.wbn", READINGS / "classifier.pkl", tmp_path / "again.wbn"):
        assert_allclose(opened(path).predict_proba(X), wanted[case]["proba"], atol=1e-5)
        assert opened(path).predict(X).tolist() == wanted[case]["labels"]
    path = READINGS / "encoder.skops"
    from_skops = skops.io.load(path, trusted=skops.io.get_untrusted_types(file=path))
    for encoder in (opened(READINGS / "encoder.pkl"), pickle.loads(pickle.dumps(from_skops))):
        assert encoder.get_feature_names_out().tolist() == wanted["names"]
        assert_allclose(encoder.transform(X), wanted[case]["encoder"], atol=1e-5)
    history = pickle.loads(pickle.dumps(opened(READINGS / "history.pkl")))
    added = history.transform(X).iloc[:, X.shape[1] :].fillna(-1)
    assert_allclose(added, wanted[case]["history"], atol=1e-5)


@pytest.mark.parametrize(
    "name", ["checkpoint", "net", "own_with_bias", "own_without_bias", "own_softmax"]
)
def test_the_last_nets_of_version_3_predict_as_they_did(name):
    net = opened(READINGS / f"{name}.pkl")
    x = tables.points()[0][:5].astype(np.float32)
    if not name.startswith("own"):
        n_inputs = net.module_.architecture.n_inputs
        x = np.linspace(-1, 1, 5 * n_inputs, dtype=np.float32).reshape(5, n_inputs)
    wanted = json.loads((READINGS / "expected.json").read_text())[name]
    assert_allclose(net.predict_proba(x), wanted, atol=1e-5)


@pytest.mark.parametrize("name", ["own_with_bias", "own_without_bias", "own_softmax"])
def test_an_old_net_is_whole_in_its_saved_parameters(name, tmp_path):
    net = opened(READINGS / f"{name}.pkl")
    x = tables.points()[0].astype(np.float32)
    net.save_params(f_params=tmp_path / "params")
    loaded = clone(net).initialize()
    loaded.load_params(f_params=tmp_path / "params")
    for again in (loaded, pickle.loads(pickle.dumps(net))):
        assert_allclose(again.predict_proba(x), net.predict_proba(x), atol=1e-6)
        assert again.classes_.tolist() == ["fault", "ok"]


@pytest.mark.parametrize("fitted", [False, True])
def test_parameters_that_version_3_saved_predict_as_they_did(fitted):
    X, y = tables.points()
    net = clone(opened(READINGS / "own_with_bias.pkl")).set_params(prior="weighted")
    net.fit(X.astype(np.float32), y) if fitted else net.initialize()
    net.load_params(f_params=READINGS / "own_params.pt", f_criterion=READINGS / "own_criterion.pt")
    wanted = json.loads((READINGS / "expected.json").read_text())["own_params"]
    assert_allclose(net.predict_proba(X[:5].astype(np.float32)), wanted, atol=1e-5)


def test_the_last_results_of_version_3_print():
    for result in opened(READINGS / "results.pkl").values():
        assert len(repr(result).splitlines()) > 1


VERSION_4 = VERSION_1.with_name("version_4")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["history.pkl", "history.skops", "joiner.pkl", "encoder.pkl"])
def test_a_pipeline_of_version_4_predicts_as_it_did(name):
    path, X = VERSION_4 / name, tables.orders()[0]
    if path.suffix == ".skops":
        model = skops.io.load(path, trusted=skops.io.get_untrusted_types(file=path))
    else:
        model = opened(path)
    wanted = json.loads((VERSION_4 / "expected.json").read_text())[path.stem]
    assert_allclose(model.predict_proba(X[tables.NEW]), wanted, atol=1e-5)


def test_a_net_of_version_4_predicts_as_it_did_also_from_its_parameters():
    net, x = opened(VERSION_4 / "own_network.pkl"), tables.points()[0][:5].astype(np.float32)
    loaded = clone(net).initialize()
    loaded.load_params(f_params=VERSION_4 / "own_params.pt")
    wanted = json.loads((VERSION_4 / "expected.json").read_text())["own_network"]
    for model in (net, loaded):
        assert_allclose(model.predict_proba(x), wanted, atol=1e-5)
        assert model.classes_.tolist() == ["fault", "ok"]
