import io
import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from sklearn import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline

from benchmarks._examples import EXAMPLES, code_blocks
from sk_wbn import ColumnWarning, HistoryJoiner
from tests.samples import labels

SEEDS = st.integers(0, 2**32 - 1)
WINDOWS = [2, 7]


def tables(seed, n=120):
    """Few customers and whole times, so that ties and the edges of windows are common."""
    rng = np.random.default_rng(seed)
    log = pd.DataFrame(
        {
            "who": rng.integers(4, size=n),
            "t": rng.integers(20, size=n),
            "paid": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n).round(1)),
            "kind": rng.choice(["a", "b c", None], n, p=[0.45, 0.45, 0.1]),
        }
    )
    X = pd.DataFrame(
        {"who": [*rng.integers(5, size=24), np.nan], "at": [20, *rng.integers(21, size=24)]}
    )
    return X.assign(who=[0, *X["who"][1:]]), log


def make(log, **params):
    return HistoryJoiner(
        log, **{"entity": "who", "time": "at", "log_time": "t", "windows": WINDOWS} | params
    )


def by_loop(row, log):
    past = [e for e in log.to_dict("records") if e["who"] == row["who"] and e["t"] < row["at"]]
    last, first = (pick([e["t"] for e in past], default=np.nan) for pick in (max, min))

    def paid(entries):
        return [e["paid"] for e in entries if not np.isnan(e["paid"])]

    def mean(values):
        return sum(values) / len(values) if values else np.nan

    found = {"since_last_at": row["at"] - last, "since_first_at": row["at"] - first}
    moment = max((e["t"] for e in past if paid([e])), default=None)
    found["paid_last"] = mean(paid(e for e in past if e["t"] == moment))
    for level, word in {"a": "a", "b c": "b_c"}.items():
        found[f"kind_{word}_count"] = sum(e["kind"] == level for e in past)
    for suffix, length in {"": np.inf, **{f"_{w}": w for w in WINDOWS}}.items():
        recent = [e for e in past if e["t"] >= row["at"] - length]
        found[f"count{suffix}"] = len(recent)
        found[f"paid_sum{suffix}"] = sum(paid(recent))
        found[f"paid_mean{suffix}"] = mean(paid(recent))
    return {f"who_{name}": value for name, value in found.items()}


def assert_holds(joiner, X, log):
    expected = X.join(pd.DataFrame(by_loop(row, log) for row in X.to_dict("records")))
    assert_frame_equal(joiner.transform(X), expected, check_like=True, check_dtype=False, atol=1e-9)


@given(SEEDS)
def test_a_plain_loop_gives_the_same_columns(seed):
    X, log = tables(seed)
    assert_holds(make(log).fit(X), X, log)


@given(SEEDS, st.integers(12, 19))
def test_nothing_depends_on_later_entries_or_on_any_order(seed, now):
    (X, log), (_, other) = tables(seed), tables(seed + 1, 400)
    X["at"] = X["at"].clip(upper=now)
    later = other.assign(t=other["t"] + now, kind="z", paid=other["paid"] * 1e20)
    changed = pd.concat([log[log["t"] < now], later]).sample(frac=1, random_state=0)
    found = make(changed, windows="auto").fit_transform(X.sample(frac=1, random_state=1))
    expected = make(log, windows="auto").fit_transform(X)
    assert_frame_equal(found.sort_index(), expected, check_exact=True)


@given(SEEDS)
def test_overlapping_updates_and_forgetting_agree_with_the_loop(seed):
    X, log = tables(seed, 200)
    joiner = make(log[log["t"] < 12]).fit(X)
    for start in (14, 8, 17, 0):
        joiner.update(log[log["t"].between(start, start + 6)].iloc[:, ::-1])
    assert_holds(joiner, X, log)
    joiner.forget(before=5, entities={"who": [1]})
    assert_holds(joiner, X, log[(log["t"] >= 5) & (log["who"] != 1)])
    assert_holds(joiner.forget(before=99), X, log[:0])


@pytest.fixture(scope="module")
def dated():
    X, log = tables(0, 3000)
    start = pd.Timestamp("2025-01-10")
    X = X.dropna().astype({"who": int}).assign(at=lambda X: start + pd.to_timedelta(X["at"], "D"))
    return X, log.assign(t=start + pd.to_timedelta(log["t"], "D"))


@pytest.mark.parametrize(
    "form",
    [
        pl.from_pandas,
        lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
        lambda frame: pd.read_csv(io.StringIO(frame.to_csv(index=False, date_format="%d/%m/%Y"))),
        lambda frame: frame.assign(who=frame["who"].map("{:03}".format)),
        lambda frame: frame.to_dict("records"),
    ],
    ids=["polars", "Arrow", "CSV", "padded", "dicts"],
)
def test_either_table_may_come_in_any_form(dated, form):
    X, log = dated
    expected = make(log, windows="auto").fit_transform(X).iloc[:, 2:]
    assert "who_count_1D" in expected
    found = make(form(log), windows="auto").fit(X).update(log).transform(X)
    assert_frame_equal(found.iloc[:, 2:], expected)
    found = make(log, windows="auto").set_output(transform="pandas").fit_transform(form(X))
    assert_frame_equal(found.iloc[:, 2:], expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.assign(who="c" + log["who"].astype(str)), "'who' is spelled alike"),
        (lambda log: log.drop(columns="who"), r"two columns of the log, which has \['t'"),
        (lambda log: log.assign(t=1.5), "holds dates, but the log's 't' holds numbers"),
        (lambda log: log.assign(t=log["t"].dt.tz_localize("UTC")), "with a time zone"),
        (lambda log: log.assign(t=log["t"] + pd.Timedelta("99D")), "no entry before the last row"),
    ],
)
def test_a_log_that_does_not_match_is_refused(dated, change, message):
    with pytest.raises(ValueError, match=message):
        make(change(dated[1]), windows="auto").fit(dated[0])


def test_entries_and_rows_without_a_time_draw_a_warning():
    X, log = tables(0)
    with pytest.warns(ColumnWarning, match="'t': 1 entries of the log lack it"):
        joiner = make(log.assign(t=log["t"].where(log.index > 0))).fit(X)
    assert_holds(joiner, X, log[1:])
    with pytest.warns(ColumnWarning, match="1 of 1 rows have no time"):
        assert np.isnan(joiner.transform([{"who": 1}])[0]["who_count"])


def test_the_columns_are_bounded_and_an_identifier_gets_none():
    X, log = tables(0, 3000)
    rng = np.random.default_rng(0)
    wide = {f"n{i}": rng.random(3000) for i in range(40)}
    wide |= {
        f"c{i}": "x" + rng.integers(40, size=3000).astype(str).astype(object) for i in range(9)
    }
    names = make(log.assign(number=range(3000), **wide)).fit(X).get_feature_names_out()
    assert len(names) == 2 + 5 + 20 * 7 + 48
    assert not any("number" in name for name in names)


@pytest.mark.parametrize("store", [pickle, skops.io], ids=["pickle", "skops"])
def test_a_stored_joiner_holds_the_log_once_and_can_be_fitted_again(store):
    X, log = tables(0, 20_000)
    joiner = make(log.assign(note=[f"secret {i}" for i in range(len(log))])).fit(X)
    stored = store.dumps(joiner)
    assert b"secret" not in stored
    assert len(pickle.dumps(joiner)) < 30 * len(log)
    options = {} if store is pickle else {"trusted": skops.io.get_untrusted_types(data=stored)}
    loaded = store.loads(stored, **options)
    for found in (loaded.transform(X), clone(loaded).fit_transform(X)):
        assert_frame_equal(found, joiner.transform(X))


def test_an_erased_customer_stays_away_after_another_fit():
    X, log = tables(0)
    assert_holds(make(log).fit(X).forget(entities={"who": 1}).fit(X), X, log[log["who"] != 1])


def the_manuals_query():
    """Return its two tables, its query, and what the joiner makes of them."""
    query = (EXAMPLES / "history_joiner.sql").read_text()
    names = {}
    exec(code_blocks("log.md")[0], names)
    customers, log = names["customers"], names["log"]
    joiner = HistoryJoiner(log, "customer", "cutoff", log_time="time", windows=["30D"])
    return customers, log, query, joiner.fit_transform(customers)


def assert_same_rows(found, expected):
    found, expected = (
        f.sort_values(["cutoff", "customer"], ignore_index=True) for f in (found, expected)
    )
    added = [frame.filter(like="customer_").astype(float) for frame in (found, expected)]
    assert_frame_equal(*added, check_like=True, rtol=1e-9)


def test_the_manuals_sql_gives_the_same_columns():
    customers, log, query, expected = the_manuals_query()
    with duckdb.connect() as database:
        database.register("customers", customers)
        database.register("log", log)
        assert_same_rows(database.sql(query).df(), expected)


def test_two_logs_in_a_search_tell_the_classifier_the_time(quick):
    rng = np.random.default_rng(0)
    first, second = (
        pd.DataFrame({"who": rng.integers(300, size=9000), "t": rng.uniform(0, 60, 9000)})
        for _ in range(2)
    )
    X = pd.DataFrame({"who": np.tile(range(300), 8), "at": np.repeat(range(20, 60, 5), 300)})
    features = make_pipeline(make(first), make(second)).fit_transform(X)
    y = labels(rng, features["who_count_7"] - features["who_log2_count_7"] - 1)
    model = make_pipeline(make(first), make(second), quick())
    grid = {"historyjoiner-1__windows": [[7], [0.01]]}
    search = GridSearchCV(model, grid, cv=TimeSeriesSplit(2), scoring="roc_auc").fit(X, y)
    assert search.best_params_ == {"historyjoiner-1__windows": [7]}
    assert search.best_score_ > 0.85
    assert "time_feature" in search.best_estimator_[-1].columns_["at"]["format"]
