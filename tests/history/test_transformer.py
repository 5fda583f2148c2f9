import datetime as dt
import io
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from pandas.testing import assert_frame_equal
from sklearn import clone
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
        ({"label_delay": "1MS"}, "months vary"),
        ({"event_id": "card"}, "must be different columns"),
        ({"event_id": "shop"}, "is also that of another event"),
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


def n_held(history, row, **cells):
    return history.transform(row.assign(**cells))["card_count"].item()


@pytest.mark.parametrize(
    "names",
    [["007", "07", "7"], ["1.1", "1.10", "1.100"], [b"\0 ", b"\0\t", b"\xff"], ["ab", "AB", "a b"]],
)
def test_entities_that_are_spelled_apart_stay_apart(names):
    X = pd.DataFrame({"card": names * 2, "day": range(6)})
    assert EntityHistory("card", "day").fit_transform(X)["card_count"].tolist() == [
        0,
        0,
        0,
        1,
        1,
        1,
    ]


def test_a_later_spelling_is_another_entity_and_a_number_must_have_one_reading():
    X = pd.DataFrame({"card": ["007", "Zoë"], "day": [1, 1]})
    history = EntityHistory("card", "day").fit(X)
    counts = [n_held(history, X[:1], card=card, day=2) for card in (7, "007", "7", "Zoe\u0308")]
    assert counts == [1, 1, 0, 1]
    with pytest.raises(ValueError, match="Read it as text"):
        history.fit(X.assign(card=["007", "07"])).transform(X.assign(card=7))


@pytest.mark.parametrize("column", ["id", "card"])
@pytest.mark.parametrize("cells", [2**60 + np.arange(30), [f"tx-{i}" for i in range(30)]])
def test_events_that_differ_in_one_long_name_are_all_held(column, cells):
    X = pd.DataFrame({"id": 1, "card": 1, "day": 0} | {column: cells})
    history = EntityHistory("card", "day").fit(X[:1])
    for row in range(1, 30):
        history.update(X[row : row + 1])
    later = X.drop_duplicates("card").assign(day=1)
    assert history.transform(later)["card_count"].sum() == 30


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_times_in_nanoseconds_are_held_once(form):
    nanoseconds = np.sort(np.random.default_rng(0).integers(10**14, size=300))
    time = pd.Timestamp("2025-01-01").as_unit("ns") + pd.to_timedelta(nanoseconds)
    X = pd.DataFrame({"card": 1, "time": time, "shop": "a"})
    again = X.astype({"time": "datetime64[us]"}) if form is FORMS["seconds"] else form(X)
    history = EntityHistory("card", "time").fit(X).update(again)
    assert n_held(history, X[-1:], time=time[-1] + pd.Timedelta("1s")) == 300


def test_a_late_label_with_a_changed_cell_is_refused_or_found_by_its_id(payments):
    X, y = payments
    X = X.assign(number=np.arange(N))
    corrected = X[N_PAST:].assign(amount=1.0)
    history = make().fit(X[:N_PAST], y[:N_PAST]).update(X[N_PAST:])
    with pytest.raises(ValueError, match=r"second event.*event_id"):
        history.update(corrected, y[N_PAST:])
    expected = history.update(X, y).transform(X)
    for late in (corrected, corrected[["number"]], corrected.assign(time=X["time"].max())):
        by_id = make(event_id="number").fit(X[:N_PAST], y[:N_PAST]).update(X[N_PAST:])
        assert_frame_equal(by_id.update(late, y[N_PAST:]).transform(X), expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"number": -1}, "'number' is not held"),
        ({"card": 1, "time": "2025-03-01"}, "'number' is missing"),
        ({"number": 0, "card": 99, "time": "2025-03-01"}, "also that of another event"),
    ],
)
def test_an_id_that_names_no_one_event_is_refused(payments, row, message):
    history = make(event_id="number").fit(payments[0].assign(number=np.arange(N)), payments[1])
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
        history.update([row], ["ok"])


def test_a_busy_entity_or_a_stray_date_does_not_decide_the_plan(payments):
    X = payments[0]
    busy = pd.concat(
        [X.assign(card=-1, amount=1.0, time=X["time"] + pd.Timedelta(i, "s")) for i in range(5)]
    )
    stray = X[:1].assign(time=pd.Timestamp(0))
    clean, found = (make(label_delay=None).fit(rows) for rows in (X, pd.concat([X, busy, stray])))
    assert {"card_count_2D", "card_amount_ratio"} <= set(clean.get_feature_names_out())
    assert {"card_count_2D", "card_amount_ratio"} <= set(found.get_feature_names_out())
    with pytest.warns(UserWarning, match="long after"):
        found.transform(X[:1].assign(time=pd.Timestamp("2025-05-01")))


def test_updates_from_several_threads_are_all_held(payments, history):
    rows = payments[0][N_PAST : N_PAST + 200].assign(card=-1)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda row: history.update([row]), rows.to_dict("records")))
    assert n_held(history, rows[-1:], time=rows["time"].max() + pd.Timedelta("1s")) == 200


def test_memory_stays_level_and_an_erased_entity_leaves_no_trace(payments):
    X, y = payments
    X = X.assign(card=X["card"] + 123_456_000)
    history = make().fit(X, y)
    sizes = []
    for _ in range(6):
        X = X.assign(time=X["time"] + pd.Timedelta("60D"))
        sizes.append(len(pickle.dumps(history.update(X, y).forget(before=str(X["time"].min())))))
    assert max(sizes) < 1.02 * sizes[0]
    traces = [np.float64(X[name][0]).tobytes() for name in ("card", "amount")]
    assert all(trace in pickle.dumps(history) for trace in traces)
    history.forget(entities={"card": [X["card"][0]]})
    assert not any(trace in pickle.dumps(history) for trace in traces)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "needs before, entities"),
        ({"before": 5}, "must hold dates"),
        ({"entities": ["a"]}, "must be a dict"),
        ({"entities": {"shop": ["a"]}}, r"some of \['card'\]"),
    ],
)
def test_forget_names_a_bad_argument(history, arguments, message):
    with pytest.raises(ValueError, match=message):
        history.forget(**arguments)


@pytest.mark.parametrize("output", ["pandas", "polars"])
@pytest.mark.parametrize("form", ["polars", "Arrow", "dicts"])
def test_set_output_keeps_each_value_and_dtype_under_its_name(payments, output, form):
    X, y = payments
    X = X.assign(amount=X["amount"].where(X.index > 0))
    given = FORMS[form](X)
    if form == "dicts":
        given[0] = {key: given[0][key] for key in ("shop", "time", "card")}
    found = clone(make().set_output(transform=output)).fit_transform(given, y)
    assert isinstance(found, {"pandas": pd.DataFrame, "polars": pl.DataFrame}[output])
    expected = make().fit_transform(X, y).select_dtypes("number")
    found = found if output == "pandas" else found.to_pandas()
    assert_frame_equal(found.select_dtypes("number"), expected, check_like=True)


def test_a_misspelled_key_is_named_beside_a_good_row(payments, history):
    good, bad = payments[0][:2].to_dict("records")
    bad["amuont"] = bad.pop("amount")
    with pytest.raises(ValueError, match="amuont"):
        history.update([good, bad])


@pytest.mark.parametrize("amounts", [np.arange(N) / 7, np.arange(N) % 100 * (np.arange(N) < 120)])
def test_amounts_for_labels_are_refused(payments, amounts):
    with pytest.raises(ValueError, match="label_delay"):
        make().fit(payments[0], amounts)


def test_skops_stores_it(payments, history):
    stored = skops.io.dumps(history)
    loaded = skops.io.loads(stored, trusted=skops.io.get_untrusted_types(data=stored))
    assert_frame_equal(*(h.update(*payments).transform(payments[0]) for h in (loaded, history)))


def test_it_loads_and_runs_where_torch_is_absent(history):
    script = """
import pickle, sys
class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "skorch"):
            raise ModuleNotFoundError(name)
sys.meta_path.insert(0, Absent())
history = pickle.load(sys.stdin.buffer)
event = {"card": 1, "time": "2025-02-15", "amount": 5.0}
history.update([event], ["ok"]).forget(before="2025-01-05")
print(history.transform([event])[0]["card_count"])
"""
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(history), capture_output=True
    )
    assert not done.returncode, done.stderr.decode()
    assert float(done.stdout) > 10
