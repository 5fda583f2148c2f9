import datetime as dt
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, train_test_split
from sklearn.pipeline import make_pipeline

from sk_wbn import ColumnWarning, EntityHistory

pytestmark = pytest.mark.filterwarnings("error")

N, N_PAST = 2000, 1500


@pytest.fixture(scope="module")
def payments():
    """Fraud is a payment far above its card's usual amount."""
    rng = np.random.default_rng(0)
    card, fraud = rng.integers(50, size=N), rng.random(N) < 0.08
    minutes = np.sort(rng.integers(60 * 1440, size=N))
    amount = rng.lognormal(3, 2, 50)[card] * rng.lognormal(2 * fraud, 0.2)
    time = pd.Timestamp("2025-01-01") + pd.to_timedelta(minutes, "min")
    X = pd.DataFrame({"card": card, "time": time, "amount": amount, "shop": rng.choice([*"ab"], N)})
    return X, np.where(fraud, "fraud", "ok")


def make(**params):
    return EntityHistory(**{"entity": "card", "time": "time", "label_delay": "2D"} | params)


def added(frame):
    frame = frame if isinstance(frame, pd.DataFrame) else pl.DataFrame(frame).to_pandas()
    return frame.iloc[:, 4:].reset_index(drop=True)


@pytest.fixture
def history(payments):
    X, y = payments
    return make().fit(X[:N_PAST], y[:N_PAST])


FORMS = {
    "polars": pl.from_pandas,
    "Arrow": lambda X: pa.Table.from_pandas(X, preserve_index=False),
    "CSV": lambda X: pd.read_csv(io.StringIO(X.to_csv(index=False))),
    "dicts": lambda X: X.to_dict("records"),
    "dicts in another order": lambda X: X.iloc[:, ::-1].to_dict("records"),
    "padded text": lambda X: X.assign(card=X["card"].map("{:04}".format)),
    "floats": lambda X: X.astype({"card": float}),
    "categories": lambda X: X.astype({"card": "category", "shop": "category"}),
    "nullable": lambda X: X.convert_dtypes(),
    "seconds": lambda X: X.astype({"time": "datetime64[s]"}),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_rows_are_the_same_events_in_any_form(payments, history, form):
    X, y = payments
    expected = added(history.transform(X))
    found = history.update(form(X[:N_PAST]), y[:N_PAST]).transform(form(X))
    assert type(found) is type(form(X))
    assert_frame_equal(added(found), expected)
    assert_frame_equal(added(make().fit(form(X[:N_PAST]), y[:N_PAST]).transform(X)), expected)


@pytest.mark.parametrize("key", ["card", "amount", "shop"])
def test_an_absent_key_is_a_missing_value(payments, history, key):
    row = payments[0][N_PAST : N_PAST + 1]
    found = history.transform(row.drop(columns=key).to_dict("records"))
    assert list(found[0]) == list(history.get_feature_names_out())
    assert_frame_equal(added(found), added(history.transform(row.assign(**{key: np.nan}))))


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_batch_may_have_no_rows(payments, history, form):
    none = form(payments[0])[:0]
    assert history.update(none, []) is history
    assert len(history.transform(none)) == 0


@pytest.mark.parametrize("method", ["transform", "update"])
def test_a_misspelled_key_is_named(payments, history, method):
    rows = payments[0][:1].rename(columns={"amount": "amuont"}).to_dict("records")
    with pytest.raises(ValueError, match=r"keys \['amuont'\], unseen at fit"):
        getattr(history, method)(rows)


@pytest.mark.parametrize("method", ["transform", "update"])
@pytest.mark.parametrize("time", [{}, {"time": None}], ids=["absent", "null"])
def test_an_event_without_a_time_draws_a_warning(history, method, time):
    with pytest.warns(ColumnWarning, match="'time': 1 of 1 rows have no time"):
        getattr(history, method)([{"card": 1, "amount": 5.0, "shop": "a"} | time])


def test_large_integers_stay_apart_and_match_their_text():
    X = pd.DataFrame({"card": np.array([0, 1, 0]) + 2**60, "t": [1, 2, 3]})
    history = EntityHistory("card", "t").fit(X)
    assert history.transform(X.astype({"card": str}))["card_count"].tolist() == [0, 0, 1]


def test_the_output_keeps_the_index_and_has_the_stated_names(payments, history):
    found = history.transform(payments[0][N_PAST:].iloc[:, ::-1].assign(note=1))
    assert found.index.equals(payments[0].index[N_PAST:])
    assert list(found) == list(history.get_feature_names_out())
    assert {"card_count_2D", "card_amount_ratio", "card_fraud_rate_10D"} <= set(found)
    assert list(history.transform(payments[0][:0])) == list(found)


def test_a_new_or_missing_entity_gets_a_typical_history(payments, history):
    X, y = payments
    rows = X[N_PAST : N_PAST + 2].assign(card=["new", None])
    found = history.transform(rows)
    ripe = X["time"] < rows["time"].iloc[0] - pd.Timedelta("2D")
    assert found[["card_count", "card_amount_ratio"]].to_numpy().tolist() == [[0, 1]] * 2
    assert found["card_fraud_rate"].iloc[0] == pytest.approx((y[ripe] == "fraud").mean())


def test_each_number_gets_the_columns_that_suit_it(payments):
    X = payments[0].assign(
        number=range(N),
        limit=lambda X: X["card"] * 10.0,
        reading=lambda X: X["amount"].where(X.index % 5 == 0),
    )
    names = make(label_delay=None).fit(X).get_feature_names_out()[X.shape[1] :]
    assert [n for n in names if not any(w in n for w in ("amount", "count", "since"))] == [
        "card_reading_last"
    ]


def test_only_the_most_frequent_of_many_classes_get_columns(payments):
    y = np.resize(np.r_[0:100, 10:42], N)
    names = make().fit(payments[0], y).get_feature_names_out()
    assert [n for n in names if n.endswith("_rate")] == [f"card_{k}_rate" for k in range(10, 42)]


@pytest.mark.parametrize(
    "delay", ["48h", dt.timedelta(2), pd.Timedelta("2D"), np.timedelta64(2, "D")]
)
def test_a_delay_may_be_spelled_in_any_way(payments, history, delay):
    X, y = payments
    assert_frame_equal(
        make(label_delay=delay).fit_transform(X[:N_PAST], y[:N_PAST]), history.transform(X[:N_PAST])
    )


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"entity": "crad"}, r"entity='crad'.*Choose among \['card'"),
        ({"entity": []}, "must be different columns"),
        ({"time": "card"}, "must be different columns"),
        ({"time": "shop"}, "holds no dates or numbers"),
        ({"label_delay": 2}, "label_delay has 2, but the time holds dates.*'30D'"),
        ({"label_delay": "-2D"}, "not negative"),
        ({"label_delay": "2M"}, "label_delay has '2M'"),
        ({"time": "amount"}, "the time holds numbers.*as a number"),
        ({"windows": ["soon"]}, "windows has 'soon'"),
        ({"windows": []}, "lengths above zero"),
        ({"windows": ["0s"]}, "lengths above zero"),
    ],
)
def test_bad_parameters_are_named(payments, params, message):
    with pytest.raises(ValueError, match=message):
        make(**params).fit(*payments)


def test_bad_input_is_named(payments, history):
    X, y = payments
    with pytest.raises(NotFittedError):
        make().update(X)
    with pytest.raises(TypeError, match="needs a frame"):
        make().fit(X.to_numpy(), y)
    with pytest.raises(ValueError, match="requires y"):
        make().fit(X)
    with pytest.raises(TypeError, match="Take 'shop' out of X"):
        make(label_delay=None).fit(X, "shop")
    with pytest.raises(ValueError, match="Two features are named 'card_2_amount_last'"):
        make(entity=["card", "card_2"]).fit(X.assign(card_2=1, **{"2_amount": X["amount"]}), y)
    with pytest.raises(ValueError, match=r"lacks the columns \['amount'\]"):
        history.transform(X.drop(columns="amount"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, y: (X, y[1:]), "Give one for each"),
        (lambda X, y: (X, np.append(y[1:], "new")), "not among the classes"),
        (lambda X, y: (X.assign(time="soon"), y), "must hold dates"),
    ],
)
def test_a_failed_update_changes_nothing(payments, history, change, message):
    before = pickle.dumps(history)
    with pytest.raises(ValueError, match=message):
        history.update(*change(*payments))
    assert pickle.dumps(history) == before


def test_transform_changes_nothing_and_threads_see_whole_updates(payments, history):
    X, before = payments[0], pickle.dumps(history)
    expected = history.transform(X)
    assert pickle.dumps(history) == before
    with ThreadPoolExecutor(4) as pool:
        found = [pool.submit(history.transform, X) for _ in range(12)]
        for start in range(N_PAST, N, 20):
            history.update(X[start : start + 20])
    for future in found:
        assert_frame_equal(future.result(), expected)


@pytest.mark.parametrize("mistyped", [False, True], ids=["clean", "a wrong year"])
def test_stale_events_and_labels_draw_warnings(payments, history, mistyped):
    X, y = payments
    if mistyped:
        history.update(X[:1].assign(time=X["time"][:1] + pd.DateOffset(years=100)), y[:1])
    with pytest.warns(UserWarning, match="long after the last held event"):
        history.transform(X[-5:])
    with pytest.warns(UserWarning, match="held labels end"):
        history.update(X[:-5]).transform(X[-5:])
    ripe = X["time"] < X["time"].iloc[-5] - pd.Timedelta("2D")
    history.update(X[ripe], y[ripe]).transform(X[-5:])


def test_a_shuffled_split_draws_a_warning_and_one_by_entity_does_not(payments):
    X, X_test, y, _ = train_test_split(*payments, random_state=0)
    with pytest.warns(UserWarning, match="shuffled split"):
        make().fit(X, y).transform(X_test)
    make().fit(X[X["card"] < 25], y[X["card"] < 25]).transform(X[X["card"] >= 25])


def test_a_search_over_time_finds_the_fraud_with_another_classifier(payments):
    X, y = payments
    model = make_pipeline(make(), HistGradientBoostingClassifier(max_iter=30))
    X = X.assign(time=np.arange(N), shop=X["shop"] == "a")
    grid = {"entityhistory__label_delay": [None, 50]}
    search = GridSearchCV(model, grid, cv=TimeSeriesSplit(3), scoring="average_precision")
    assert search.fit(X, y == "fraud").cv_results_["mean_test_score"].min() > 0.8


def test_a_pickle_names_no_private_module_and_goes_on(payments, history):
    stored = pickle.dumps(history)
    assert b"sk_wbn._" not in stored
    found, expected = (
        h.update(*payments).transform(payments[0]) for h in (pickle.loads(stored), history)
    )
    assert_frame_equal(found, expected)
    assert pickle.loads(pickle.dumps(make())).get_params() == make().get_params()


def test_lists_of_any_length_are_passed_on():
    X = pd.DataFrame({"card": ["a", "b", "a"], "day": [1, 2, 3], "items": [[1], [2, 3], []]})
    found = EntityHistory("card", "day").fit_transform(X)
    assert found["items"].tolist() == X["items"].tolist()
    assert found["card_count"].tolist() == [0, 0, 1]
