import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

import sk_wbn


@pytest.fixture(scope="module")
def stored(quick, tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("stored")
    X = pd.DataFrame(
        {"x": rng.normal(size=20_000), "shop": pd.Categorical(rng.integers(50, size=20_000))}
    )
    y = rng.logistic(size=len(X)) < 2 * X["x"] - 3
    model = quick(operating_point={"precision": 0.5}).fit(X, y)
    model.save(folder / "full")
    model.save(folder / "light", predict_only=True)
    return model, folder, X[:200], y[:200]


def test_a_predict_only_model_is_small_and_does_the_same(stored):
    model, folder, X, _ = stored
    assert (folder / "light").stat().st_size < (folder / "full").stat().st_size / 6
    light = pickle.loads(pickle.dumps(sk_wbn.load(folder / "light")))
    for method in ("predict", "predict_proba"):
        assert_array_equal(getattr(light, method)(X), getattr(model, method)(X))
    assert_array_equal(light.explain(X).values, model.explain(X).values)
    assert_array_equal(light.feature_importances_, model.feature_importances_)
    assert (light.n_iter_, light.to_onnx()) == (model.n_iter_, model.to_onnx())


@pytest.mark.parametrize(
    "attempt",
    [
        lambda model, X, y: model.partial_fit(X, y),
        lambda model, X, y: model.set_params(warm_start=True).fit(X, y),
        lambda model, X, y: model.operating_curve(),
        lambda model, X, y: model.oob_decision_function_,
        lambda model, X, y: model.set_params(operating_point="f1").predict(X),
    ],
)
def test_it_says_what_it_can_no_longer_do(stored, attempt):
    with pytest.raises(ValueError, match="predict_only=True"):
        attempt(sk_wbn.load(stored[1] / "light"), *stored[2:])


def test_a_list_of_dicts_is_a_frame(frame, quick):
    X, y = frame
    model, rows = quick(early_stopping=False).fit(X, y), X.to_dict("records")
    wanted = model.predict_proba(X)
    assert_allclose(quick(early_stopping=False).fit(rows, y).predict_proba(X), wanted)
    sent = [{k: v for k, v in reversed(row.items()) if not pd.isna(v)} for row in rows]
    assert_allclose(np.vstack([model.predict_proba([row]) for row in sent[:30]]), wanted[:30])
    with pytest.raises(ValueError, match=r"keys \['amuont'\]"):
        model.predict([{"amuont": 5}])
    with pytest.raises(TypeError, match="in a list"):
        model.predict(rows[0])


@pytest.mark.parametrize("normalization", ["weighted", None])
def test_the_folded_weights_follow_the_module(data, quick, normalization):
    X, y = data
    model = quick(preprocess=False, early_stopping=False, normalization=normalization).fit(X, y)
    module = model.net_.module_
    for _ in range(2):
        wanted = module(torch.tensor(X)).mean(0).softmax(0).T.detach()
        assert_allclose(model.predict_proba(X), wanted, atol=1e-6)
        module.hidden[1].bias.data += 1


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize("layers", [(), (6, 4)])
@pytest.mark.parametrize("sizes", [[3], [2, 3, 4, 20, 5], [30, 2, 18]])
def test_looking_levels_up_is_multiplying_by_their_inputs(quick, sizes, layers):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.integers(size, size=600) for size in sizes])
    model = quick(hidden_layer_sizes=layers, categorical_features=range(len(sizes)))
    model.fit(X, rng.integers(3, size=600))
    table = model._read(np.where(rng.random(X.shape) < 0.2, 99, X))[1]
    inputs = torch.from_numpy(model._fitted.ensemble.encoder.encode(table, slice(None)))
    wanted = model.net_.module_(inputs).mean(0).detach()
    assert_allclose(model._fitted.ensemble.mean_logits(table), wanted, atol=1e-5)
