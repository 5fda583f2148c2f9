"""A row's history holds the labels of its entity's earlier rows. Those must not see them there."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score, roc_auc_score
from sklearn.pipeline import make_pipeline

from sk_wbn import ColumnWarning, EntityHistory
from tests.samples import labels

pytestmark = pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")

N, N_PAST = 9000, 6000
RNG = np.random.default_rng(0)
SHOP = RNG.integers(1200, size=N)
X = pd.DataFrame({"shop": [f"s{k}" for k in SHOP], "day": np.arange(N), "x": RNG.normal(size=N)})
Y = labels(RNG, X["x"] + RNG.normal(size=1200)[SHOP])
SHUFFLED = RNG.permutation(N_PAST)


def test_history_does_no_harm_on_unsorted_rows_with_a_numeric_time(quick):
    history = EntityHistory("shop", "day", label_delay=1)
    model = make_pipeline(history, quick()).fit(X.iloc[SHUFFLED], Y[SHUFFLED])
    assert "time_feature" in model[-1].columns_["day"]["format"]
    history.update(X, Y)
    found = roc_auc_score(Y[N_PAST:], model.predict_proba(X[N_PAST:])[:, 1])
    assert found > roc_auc_score(Y[N_PAST:], X["x"][N_PAST:]) + 0.01


@pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")
def test_an_event_that_has_skipped_the_history_draws_a_warning(quick):
    events = X.drop(columns="shop").assign(shop=SHOP % 50)
    model = make_pipeline(EntityHistory("shop", "day"), quick()).fit(events[:999], Y[:999])
    event = events[999:1000].to_dict("records")
    model.predict(event)
    message = "shop_count.*Pass the rows through it"
    for rows in (event, events[999:1099].to_dict("records")):  # A batch has empty columns too.
        with pytest.warns(ColumnWarning, match=message) as heard:
            model[-1].predict(rows)
        assert len(heard) == 1


def members_that_use(model, column):
    fitted = model[-1]._fitted
    origins = fitted.ensemble.encoder.origins(fitted.schema).columns
    inputs = (origins == list(model[-1].feature_names_in_).index(column)).any(axis=1)
    scales = model[-1].net_.module_.hidden[0].input_scale.detach().numpy()
    return scales[:, inputs, 0].any(axis=1).sum()


@pytest.fixture(scope="module")
def outbreaks(quick):
    """Terminals are compromised for three weeks. The model has seen 18 days."""
    rng = np.random.default_rng(0)
    terminal, day = rng.integers(300, size=30_000), np.sort(rng.uniform(0, 120, 30_000))
    since = day - rng.uniform(-21, 300, 300)[terminal]
    y = (since > 0) & (since < 21) | (rng.random(len(day)) < 0.002)
    events = pd.DataFrame({"terminal": [f"t{i}" for i in terminal], "day": day})
    model = make_pipeline(EntityHistory("terminal", "day", label_delay=7), quick(n_estimators=8))
    model.fit(events[day < 18], y[day < 18])
    return model, model[0].update(events, y).transform(events), y


def test_a_level_from_a_short_window_expires(outbreaks, quick):
    model, features, y = outbreaks
    past, later = features["day"] < 18, features["day"] > 70
    nameless = features.drop(columns="terminal")
    clean = quick().fit(nameless[past], y[past]).predict_proba(nameless[later])[:, 1]
    found = model[-1].predict_proba(features[later])[:, 1]
    assert (
        average_precision_score(y[later], found) > average_precision_score(y[later], clean) - 0.03
    )
    for rows, is_ignored in [(features[past], False), (features[later], True)]:
        scores = [model[-1].predict_proba(r) for r in (rows, rows.assign(terminal="new"))]
        assert np.array_equal(*scores) == is_ignored


def test_the_graph_lets_it_expire_too(outbreaks):
    onnxruntime = pytest.importorskip("onnxruntime")
    model, features, _ = outbreaks
    session = onnxruntime.InferenceSession(model[-1].to_onnx().SerializeToString())
    found = session.run(None, {name: features[[name]].to_numpy() for name in features})[1]
    np.testing.assert_allclose(found, model[-1].predict_proba(features), atol=1e-5)


@pytest.mark.parametrize(("strength", "n_members"), [(0, 4), (3, 8)])
def test_all_members_get_a_history_only_if_it_plainly_helps(quick, strength, n_members):
    events = X.assign(shop=SHOP % 100)
    y = labels(
        np.random.default_rng(1), X["x"] + strength * events.groupby("shop")["x"].shift().fillna(0)
    )
    model = make_pipeline(EntityHistory("shop", "day"), quick(n_estimators=8, max_epochs=2))
    assert members_that_use(model.fit(events, y), "shop_x_last") == n_members


@pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")
def test_a_count_that_grows_is_no_change_of_unit_and_names_may_be_numbers(quick):
    events = X.assign(shop=SHOP % 10).set_axis(range(3), axis=1)
    model = make_pipeline(EntityHistory(0, 1), quick()).fit(events[:500], Y[:500])
    model[0].update(events)
    assert len(model.predict(events[-200:])) == 200


def test_most_members_keep_levels_that_tell_far_more_than_their_history(quick):
    rng = np.random.default_rng(0)
    shop = rng.integers(200, size=8000)
    events = pd.DataFrame({"shop": [f"s{i}" for i in shop], "day": np.arange(8000) / 80})
    y = rng.logistic(size=8000) < rng.normal(-2, 2, 200)[shop]
    late = EntityHistory("shop", "day", label_delay=85)
    model = make_pipeline(late, quick(n_estimators=6, max_epochs=2)).fit(events, y)
    assert members_that_use(model, "shop_count") == 2
