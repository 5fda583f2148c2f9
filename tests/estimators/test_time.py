"""Rows that have a time: the folds, what the networks may learn, and time zones."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

import sk_wbn
from sk_wbn import ColumnWarning
from sk_wbn._encoding import Encoder
from sk_wbn._encoding._categories import CategoryTargetEncoding
from sk_wbn._rows import with_time
from sk_wbn._rows._folds import folds_in_time, stratified_folds
from tests.exporting.test_onnx import assert_exports
from tests.samples import auc, labels, sample_of

N = 6000
RNG = np.random.default_rng(0)
DAY = np.sort(RNG.integers(180, size=N))
WHEN = pd.Timestamp("2024") + pd.to_timedelta(np.sort(DAY + RNG.random(N)), "D")
SIGNAL, OF_THE_DAY = RNG.normal(size=N), 2 * RNG.normal(size=180)[DAY]
# The batch tells how bad its day was, which says nothing of a later day.
X = pd.DataFrame({"x": SIGNAL, "batch": [f"b{day}" for day in DAY], "when": WHEN})
Y = labels(RNG, SIGNAL + OF_THE_DAY)


def time_of(model):
    return [name for name in model.columns_ if "time_feature" in model.columns_[name]["format"]]


def out_of_fold_auc(model, y):
    scores = model.oob_decision_function_[:, 1]
    return roc_auc_score(y[~np.isnan(scores)], scores[~np.isnan(scores)])


def folds_of(time, y, group=None, n_members=8):
    sample = sample_of(np.c_[time], y)
    sample = replace(sample, table=with_time(sample.table, sample.index, 0), group=group)
    rng = np.random.default_rng(0)
    return folds_in_time(
        partial(stratified_folds, sample.y, n_members, rng, hold_out=True, group=group), sample
    )


@pytest.mark.parametrize(
    ("rows", "asked", "found"),
    [
        (X, "auto", ["when"]),
        (X[::-1].astype({"when": str}), "auto", ["when"]),
        (X.assign(when=X["when"].mask(DAY == 5)), "auto", ["when"]),
        (X.assign(when=X["when"].mask(X.index == 900, WHEN[0])), "auto", ["when"]),
        (X.sample(frac=1, random_state=0), "auto", []),
        (X.sample(frac=1, random_state=0), "when", ["when"]),
        (X.assign(when=DAY), "auto", []),
        (X.assign(when=DAY), 2, ["when"]),
        (X, None, []),
    ],
)
def test_which_column_is_the_time(quick, rows, asked, found):
    model = quick(time_feature=asked, early_stopping=False, max_epochs=1)
    assert time_of(model.fit(rows[::10], Y[::10])) == found


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ("batch", "read as 'category'"),
        ("date", "not a column"),
        (3, "position 3"),
        (False, "must be.*None"),
    ],
)
def test_a_wrong_time_feature_is_explained(quick, asked, words):
    with pytest.raises(ValueError, match=f"time_feature.*{words}"):
        quick(time_feature=asked).fit(X, Y)


def test_a_shuffled_table_gives_the_model_that_has_no_time(quick):
    rows = np.random.default_rng(0).permutation(N)[:600]
    found = (
        quick(time_feature=t).fit(X.iloc[rows], Y[rows]).predict_proba(X[:9])
        for t in ("auto", None)
    )
    assert_array_equal(*found)


@pytest.mark.parametrize(
    "groups",
    [None, np.arange(N) // 3, RNG.integers(600, size=N)],
    ids=["no groups", "short", "long"],
)
def test_the_out_of_fold_score_is_that_of_the_future(quick, groups):
    rows = X.assign(batch=np.random.default_rng(0).normal(size=180)[DAY])  # As weather would be.
    best = roc_auc_score(Y, SIGNAL)
    assert out_of_fold_auc(quick(time_feature=None).fit(rows, Y, groups=groups), Y) > best + 0.1
    assert out_of_fold_auc(quick().fit(rows, Y, groups=groups), Y) < best + 0.04


def test_levels_that_belong_to_one_day_are_not_trusted(quick):
    model = quick().fit(X[:4000], Y[:4000])
    assert out_of_fold_auc(model, Y[:4000]) < roc_auc_score(Y[:4000], SIGNAL[:4000]) + 0.02
    assert auc(model, X[4100:], Y[4100:]) > roc_auc_score(Y[4100:], SIGNAL[4100:]) - 0.03


@pytest.mark.parametrize("group", [None, np.arange(N) // 7, RNG.integers(900, size=N)])
def test_no_member_validates_on_a_day_or_a_group_that_it_trains_on(group):
    folds, rows = folds_of(DAY, Y, group), np.arange(N)
    for trains, validates in zip(folds.mask(rows), folds.held_out().mask(rows), strict=True):
        assert Y[validates].sum() > 5
        assert trains[-N // 16 :].mean() > 0.33
        for unit in (DAY, rows if group is None else group):
            assert not np.intersect1d(unit[trains], unit[validates]).size


def test_a_class_of_one_short_period_is_still_validated_on():
    y = np.zeros(N, dtype=int)
    y[3000:3020] = 1
    assert len(np.unique(folds_of(np.arange(N), y).fold[y == 1])) >= 3


def test_three_years_are_three_folds_and_one_year_warns():
    assert pd.crosstab(folds_of(DAY // 60, Y).fold, DAY // 60).gt(0).sum().tolist() == [1, 1, 1]
    with pytest.warns(UserWarning, match="folds ignore the time"):
        assert len(np.unique(folds_of(0 * DAY, Y).fold)) == 8


@pytest.mark.parametrize(("n_rows", "n_groups"), [(1500, 50), (N, 2)])
def test_long_groups_that_leave_too_little_to_validate_on_overrule_the_time(n_rows, n_groups):
    group = np.random.default_rng(0).integers(n_groups, size=n_rows)
    with pytest.warns(UserWarning, match="groups last too long"):
        folds = folds_of(DAY[:n_rows], Y[:n_rows], group)
    assert len(folds.held_out().used_rows()) == n_rows


def test_a_single_network_trains_on_the_latest_rows():
    assert folds_of(DAY, Y, n_members=1).mask(np.arange(N))[0, -N // 5 :].all()


def test_a_device_is_not_trusted_for_the_labels_of_its_next_days(quick):
    rng = np.random.default_rng(0)
    device = (DAY + rng.uniform(0, 12, N)) // 12 * 100 + rng.integers(100, size=N)
    y = labels(rng, SIGNAL + 3 * rng.normal(size=2000)[device.astype(int)])
    model = quick(n_estimators=8, time_feature="when").fit(
        X[["x", "when"]].assign(device=pd.Categorical(device)), y
    )
    assert out_of_fold_auc(model, y) < roc_auc_score(y, SIGNAL) + 0.02


def test_a_level_of_many_rows_is_encoded_without_later_labels():
    rng, half = np.random.default_rng(0), N // 2
    frame = X[["x", "when"]].assign(till=pd.Categorical(rng.integers(40, size=N)))
    found = []
    for y in (Y, np.append(Y[:half], rng.permutation(Y[half:]))):
        sample = sample_of(frame, y)
        sample = replace(sample, table=with_time(sample.table, sample.index, 1))
        _, inputs = Encoder(0, [CategoryTargetEncoding.choose(sample, False)]).learn(
            sample, folds_of(DAY, Y)
        )
        found.append(inputs.by_member)
    assert_allclose(*(inputs[:, :half] for inputs in found), atol=0.02)
    assert np.abs(found[0] - found[1]).max() > 0.2


@pytest.mark.filterwarnings("error")
def test_levels_that_come_and_go_draw_no_warning_but_misspelled_ones_do(quick):
    frame = X.rename(columns={"batch": "patient"}).assign(ward=np.resize([*"abc"], N))
    model = quick().fit(frame[:4000], Y[:4000])
    model.predict(frame[4000:])
    with pytest.warns(ColumnWarning, match="Column 'ward'"):
        model.predict(frame[4000:].assign(ward="x"))


def test_no_trend_and_no_cycle_seen_less_than_twice(quick, tmp_path):
    y = labels(
        np.random.default_rng(0), DAY / 30 + 3 * (WHEN.hour < 6) + 2 * (WHEN.day_of_week > 4)
    )
    rows = X[["x", "when"]].assign(shipped=WHEN + pd.Timedelta(days=7))
    quick(time_feature="when").fit(rows, y).save(tmp_path / "model")
    model, first = sk_wbn.load(tmp_path / "model"), rows[:200]
    # 26 weeks on, the weekday and the day of the month are the same, and the season is not.
    later = first.assign(
        **{name: first[name] + pd.Timedelta(weeks=26) for name in ("when", "shipped")}
    )
    assert_allclose(
        model.decision_function(later).mean(), model.decision_function(first).mean(), atol=0.1
    )
    assert auc(model, rows, (WHEN.hour < 6) | (WHEN.day_of_week > 4)) > 0.95
    assert_exports(model, later)


def test_a_numeric_time_has_no_effect(quick):
    model = quick(time_feature="day").fit(X[["x"]].assign(day=DAY), Y)
    assert_array_equal(*(model.predict_proba(X[["x"]].assign(day=day)) for day in (DAY, 900)))


NAIVE = pd.Series(WHEN[:300].floor("s"))
ZONED = [
    NAIVE.dt.tz_localize("America/Chicago"),
    NAIVE.dt.strftime("%Y-%m-%dT%H:%M:%S-06:00"),
    NAIVE.dt.strftime("%d %b %Y %H:%M +0100"),
    NAIVE.dt.strftime("%Y-%m-%d %H:%M:%SZ"),
    NAIVE.dt.tz_localize("+05:30").astype(object),
]


@pytest.mark.parametrize("zoned", ZONED)
@pytest.mark.parametrize("naive", [NAIVE, NAIVE.dt.strftime("%d-%b-%Y %H:%M")])
def test_a_zone_on_one_side_only_is_refused(read, zoned, naive):
    with pytest.raises(ValueError, match="had no zone at fit"):
        read(naive).later(zoned)
    with pytest.raises(ValueError, match="have no zone, and had an offset"):
        read(zoned).later(naive)
    assert_array_equal(read(zoned).later(ZONED[0]).values, read(ZONED[0]).values)


def test_mixed_zones_are_refused_but_summer_time_and_offsets_are_not(read):
    def ending_in(*ends):
        return read(NAIVE.astype(str) + np.resize(ends, 300))

    for ends in [("", "Z"), (" EST", " PST")]:
        with pytest.raises(ValueError, match="its times have the zones"):
            ending_in(*ends)
    assert_array_equal(ending_in(" EST", " EDT").values, read(NAIVE).values)
    assert_array_equal(
        (read(NAIVE).values - ending_in("-08:00", "+09:00").values)[:2], [-8 * 3600, 9 * 3600]
    )


def test_a_target_holds_after_monthly_snapshots_whose_time_was_guessed(quick):
    rng = np.random.default_rng(0)
    mood = rng.normal(size=(10, 1500))
    for month in range(1, 10):  # A customer's next month tells as much as the last one does.
        mood[month] = 0.8 * mood[month - 1] + 0.6 * mood[month]
    X = pd.DataFrame(
        {
            "cutoff": pd.date_range("2025-01-01", periods=10, freq="MS").repeat(1500),
            "customer": [f"c{i}" for i in range(1500)] * 10,
            "x": rng.normal(size=15_000),
        }
    )
    y, past = mood.ravel() + X["x"] / 2 > 1.5, X["cutoff"] < "2025-08-01"
    model = quick(operating_point={"recall": 0.8}).fit(X[past], y[past])
    assert model.predict(X[~past & y]).mean() > 0.7


def test_snapshots_every_thirty_days_show_no_cycle_of_a_day_or_a_week():
    X = pd.DataFrame({"cutoff": pd.date_range("2020-01-01", periods=60, freq="30D").repeat(5)})
    encoder = sk_wbn.TableEncoder(time_feature="cutoff").fit(X, np.arange(300) % 7 == 0)
    assert encoder.get_feature_names_out().tolist() == ["cutoff_year_sin", "cutoff_year_cos"]
