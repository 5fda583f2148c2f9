"""The features agree with a plain loop and with SQL, and none changes with the future."""

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from benchmarks._examples import EXAMPLES, code_blocks
from sk_wbn import EntityHistory

pytestmark = pytest.mark.filterwarnings(
    "ignore:These rows begin", "ignore:.*rows have no time", "ignore:The held labels end"
)

SEEDS = st.integers(0, 2**32 - 1)
WINDOWS, DELAY = [2, 5, 9], 3


def events(seed, n=60, n_classes=2):
    """Few entities and whole times, so that ties and the edges of windows are common."""
    rng = np.random.default_rng(seed)

    def with_gaps(values, share):
        return np.where(rng.random(n) < share, np.nan, values)

    X = pd.DataFrame(
        {
            "payer": with_gaps(rng.integers(4, size=n), 0.1),
            "payee": rng.integers(4, size=n),
            "t": with_gaps(rng.integers(25, size=n), 0.05),
            "sum": with_gaps(rng.integers(1, 30, n), 0.15),
            "gain": np.append(-1, rng.normal(size=n - 1)),
        }
    )
    X.loc[:3, ["payer", "payee", "t"]] = np.c_[range(4), range(4), range(4)]
    y = rng.permutation(np.arange(n) % n_classes * (np.arange(n) < n / 2))
    return X, with_gaps(y, 0.1)


def make():
    return EntityHistory(["payer", "payee"], "t", label_delay=DELAY, windows=WINDOWS)


def by_loop(X, y, row, entity, other, classes, label_windows):
    now, who, rows = row["t"], row[entity], X.assign(y=y).to_dict("records")
    past = [r for r in rows if r[entity] == who and r["t"] < now]

    def within(rows, length):
        return [r for r in rows if r["t"] >= now - length]

    def since(rows):
        return now - max((r["t"] for r in rows), default=np.nan)

    def mean(rows, name):
        return sum(r[name] for r in rows) / len(rows) if rows else np.nan

    found = {"count": len(past), "since_last_t": since(past)}
    found |= {f"count_{w}": len(within(past, w)) for w in WINDOWS}
    as_other = [r for r in rows if r[other] == who and r["t"] < now]
    found |= {f"as_{other}_count": len(as_other), f"as_{other}_since_last_t": since(as_other)}

    for name, how, compare in [("sum", "ratio", np.divide), ("gain", "diff", np.subtract)]:
        known = [r for r in past if not np.isnan(r[name])]
        found[f"{name}_last"] = max(((r["t"], r[name]) for r in known), default=[0, np.nan])[1]
        values = {"": row[name]} | {f"_{w}": mean(within(known, w), name) for w in WINDOWS[:2]}
        for suffix, value in values.items():
            usual = mean(known, name)
            found[f"{name}_{how}{suffix}"] = compare(value, usual) if known else compare(1, 1)

    arrived = [r for r in rows if r["t"] < now - DELAY and not np.isnan(r["y"])]
    own = [r for r in arrived if r[entity] == who]
    for k in classes:
        share = sum(r["y"] == k for r in arrived) / len(arrived) if arrived else np.nan
        hits = [r for r in own if r["y"] == k]
        found[f"last_was_{k}"] = float(since(hits) == since(own)) if own else np.nan
        for suffix, w in {"": np.inf, **{f"_{w}": w + DELAY for w in label_windows}}.items():
            found[f"{k}_rate{suffix}"] = (len(within(hits, w)) + share) / (len(within(own, w)) + 1)
    return {f"{entity}_{name}": np.nan if np.isnan(now) else v for name, v in found.items()}


@given(SEEDS, st.sampled_from([2, 3]))
def test_a_plain_loop_gives_the_same_columns(seed, n_classes):
    X, y = events(seed, n_classes=n_classes)
    rated = ([1], WINDOWS) if n_classes == 2 else ([0, 1, 2], [5])
    expected = pd.DataFrame(
        by_loop(X, y, row, "payer", "payee", *rated) | by_loop(X, y, row, "payee", "payer", *rated)
        for row in X.to_dict("records")
    )
    found = make().fit_transform(X, y)
    assert_frame_equal(found, X.join(expected), check_like=True, check_dtype=False, rtol=1e-9)


@given(SEEDS, st.integers(5, 20))
def test_nothing_changes_with_the_future(seed, now):
    (X, y), (other, other_y) = events(seed), events(seed + 1)
    before, kept = X["t"] <= now, ~(other["t"] < now)
    # Other rows take the place of the later ones, also at this very time.
    changed = pd.concat([X[before], other[kept]], ignore_index=True)
    unripe = np.where(X["t"] >= now - DELAY, 0, y)[before]
    found = make().fit_transform(changed, np.append(unripe, other_y[kept]))
    expected = make().fit_transform(X, y)[before].reset_index(drop=True)
    names = found.columns.intersection(expected.columns)
    assert len(names) > 20
    assert_frame_equal(found[: before.sum()][names], expected[names], check_exact=True)


@given(SEEDS)
def test_the_order_of_the_rows_changes_nothing(seed):
    X, y = events(seed)
    order = np.random.default_rng(seed).permutation(len(X))
    found = make().fit_transform(X.iloc[order], y[order]).sort_index()
    assert_frame_equal(found, make().fit_transform(X, y), check_exact=True)


@given(SEEDS)
def test_updates_in_any_order_and_repeated_equal_one_fit(seed):
    (X, y), rng = events(seed, n=90), np.random.default_rng(seed)
    history = make().fit(X[:60], y[:60])
    for rows in np.array_split(rng.permutation(90), 6):
        history.update(X.iloc[rows])
        history.update(X.iloc[rows], np.where(np.isnan(y[rows]), np.nan, 1 - y[rows]))
    for rows in np.array_split(rng.permutation(90), 4):
        history.update(X.iloc[rows], y[rows])
    assert_frame_equal(history.transform(X), make().fit_transform(X, y), rtol=1e-9)


def by_loop_for(X, y, rows):
    """The columns of these rows, if just the events `X` are held."""
    return pd.DataFrame(
        by_loop(X, y, row, "payer", "payee", [1], WINDOWS)
        | by_loop(X, y, row, "payee", "payer", [1], WINDOWS)
        for row in rows.to_dict("records")
    )


def assert_holds(history, X, y):
    probes = pd.DataFrame({"payer": range(4), "payee": range(4), "t": 27, "sum": 5, "gain": 0.5})
    found = history.transform(probes.assign(id=range(-4, 0)))
    expected = by_loop_for(X, y, probes)
    assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-9)


@given(SEEDS)
def test_late_labels_and_repeats_by_id_agree_with_the_loop(seed):
    (X, y), rng = events(seed, n=90), np.random.default_rng(seed)
    X = X.assign(id=2**60 + np.arange(90), t=X["t"].fillna(3))
    history = make().set_params(event_id="id").fit(X[:60], y[:60])
    for rows in np.array_split(rng.integers(90, size=60), 3):
        history.update(X.iloc[rows])
    history.update(X).update(X.assign(sum=-1.0), np.where(np.isnan(y), np.nan, 1 - y))
    for rows in np.array_split(rng.permutation(90), 4):
        history.update(X[["id"]].iloc[rows].to_dict("records"), y[rows])
    assert_holds(history, X, y)


@given(SEEDS, st.sampled_from([None, "id"]))
def test_an_erased_entity_is_as_if_it_had_never_been(seed, event_id):
    X, y = events(seed, n=90)
    X["id"] = np.arange(90)
    history = make().set_params(event_id=event_id).fit(X[:60], y[:60])
    history.update(X[60:]).update(X[60:].dropna(subset="t"), y[60:][X["t"][60:].notna()])
    history.forget(entities={"payer": [1], "payee": 2})
    kept = (X["payer"] != 1) & (X["payee"] != 2)
    assert_holds(history, X[kept], y[kept])
    assert_holds(history.update(X.dropna(subset="t"), y[X["t"].notna()]), X, y)


@given(SEEDS, st.integers(1, 12))
def test_forgetting_leaves_later_windows_as_they_were(seed, time):
    X, y = events(seed)
    history = make().fit(X, y)
    later = X[X["t"] >= time + DELAY + max(WINDOWS)]
    before = history.transform(later)
    after = history.forget(before=time - 1).forget(before=time).transform(later)
    windowed = before.filter(regex=r"(count|rate)_\d").columns
    assert len(windowed) == 12
    assert_frame_equal(after[windowed], before[windowed], check_exact=True)
    expected = by_loop_for(X[X["t"] >= time], y[X["t"] >= time], later).set_axis(later.index)
    others = [name for name in expected if "rate" not in name]
    assert_frame_equal(after[others], expected[others], check_dtype=False, check_column_type=False)


def test_an_overflow_stays_with_its_entity():
    X = pd.DataFrame({"card": [*"aaabbb"], "t": range(6), "sum": [1e308, 1e308, 1, 1, 3, 4]})
    assert EntityHistory("card", "t").fit_transform(X)["card_sum_ratio"][5] == 2


def test_the_edge_of_a_window_is_exact_for_fractions_of_a_second():
    first = pd.Timestamp("2025-01-01") + pd.to_timedelta(np.arange(500) * 7, "ms")
    X = pd.DataFrame({"card": [*range(500)] * 2, "t": first.append(first + pd.Timedelta("0.1s"))})
    found = EntityHistory("card", "t", windows=[pd.Timedelta("0.1s")]).fit_transform(X)
    assert found["card_count_0.1s"].sum() == 500


def test_a_row_alone_gets_what_it_gets_in_a_batch():
    X, y = events(0, n=120)
    order = np.argsort(X["t"].to_numpy())
    X, history = X.iloc[order], make().fit(X.iloc[order[:60]], y[order[:60]])
    batch = history.transform(X[60:])
    for i in range(60, 120):
        assert_frame_equal(history.transform(X[i : i + 1]), batch[i - 60 : i - 59], rtol=1e-9)
        history.update(X[i : i + 1])


def test_identical_rows_are_two_events_and_are_not_added_again():
    X = pd.DataFrame({"card": ["a", "a", "a"], "t": [1, 1, 2]})
    history = EntityHistory("card", "t").fit(X).update(X)
    assert history.transform(X)["card_count"].tolist() == [0, 0, 2]


def test_a_huge_value_of_one_entity_does_not_round_anothers_mean():
    X = pd.DataFrame({"card": [*"aabbb"], "t": range(5), "sum": [1e30, 1, 0.1, 0.3, 0.4]})
    assert EntityHistory("card", "t").fit_transform(X)["card_sum_ratio"][4] == pytest.approx(2)


def test_many_rows_agree_with_pandas():
    rng, n = np.random.default_rng(0), 40_000
    X = pd.DataFrame({"card": rng.integers(7, size=n), "t": range(n), "sum": rng.random(n)})
    found, by_card = EntityHistory("card", "t").fit_transform(X), X.groupby("card")["sum"]
    np.testing.assert_array_equal(found["card_count"], by_card.cumcount())
    usual = (by_card.cumsum() - X["sum"]) / by_card.cumcount()
    np.testing.assert_allclose(found["card_sum_ratio"], (X["sum"] / usual).fillna(1))


def the_manuals_query():
    """Return its table, its query, and what the transformer makes of that table."""
    names = {}
    exec(code_blocks("history.md")[0], names)
    X, y = names["X"].drop(columns="id"), names["y"]
    history = EntityHistory("card", "time", label_delay="7D", windows=["1D"])
    expected = history.fit_transform(X, y).assign(fraud=y)
    return X.assign(fraud=y), (EXAMPLES / "entity_history.sql").read_text(), expected


def assert_same_rows(found, expected):
    frames = (f.sort_values(["time", "card"], ignore_index=True) for f in (found, expected))
    found, expected = (frame.drop(columns=["time", "card"]).astype(float) for frame in frames)
    assert_frame_equal(found, expected, check_like=True, rtol=1e-9)


def test_the_manuals_sql_gives_the_same_columns():
    payments, query, expected = the_manuals_query()
    assert_same_rows(duckdb.from_df(payments).query("payments", query).df(), expected)
