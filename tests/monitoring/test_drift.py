from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import chi2_contingency

import sk_wbn
from sk_wbn import ColumnWarning
from sk_wbn._inspection import Histogram
from sk_wbn._inspection._drift import ColumnSample
from tests.persistence.tables import payments
from tests.samples import labels, orders, sample_of

mpl.use("Agg")

N = 3000
RNG = np.random.default_rng(0)
X, SCORE = orders(6 * N)
X["amount"], X["plan"] = RNG.lognormal(4, 1, len(X)), RNG.choice(["a", "b", "c"], len(X))
X["customer"] = [f"c{k}" for k in RNG.zipf(1.3, len(X))]
Y = labels(RNG, SCORE + 1.5 * np.log(X["amount"]) + 2 * (X["plan"] == "a"))
NEW = X[N : 2 * N]


@pytest.fixture(scope="module", params=["fit", "predict_only", "stream"])
def model(request, quick, tmp_path_factory):
    model, path = quick(prior="observed"), tmp_path_factory.mktemp("drift") / "model"
    if request.param == "stream":
        for rows in np.split(np.arange(N), [2000, 2001, 2200]) * 3:
            model.partial_fit(X.iloc[rows], Y[rows], classes=[0, 1])
        return model
    model.set_params(operating_point={"flagged": 0.05}).fit(X[:N], Y[:N])
    model.save(path, predict_only=request.param == "predict_only")
    return sk_wbn.load(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [X[N:], X[N : N + 300], X[-20:], X[-1:]], ids=len)
def test_a_fresh_sample_is_quiet(model, rows):
    drift = model.drift(rows)
    assert not drift.drifted.any()
    assert "None of 10 columns drifted" in str(drift)
    assert drift.risk_now == pytest.approx(model.predict_proba(rows)[:, 1].mean(), abs=1e-4)
    assert drift.flagged_now == pytest.approx(model.predict(rows).mean(), abs=1e-3)
    if len(rows) > N:
        assert_allclose(
            [drift.risk_then, drift.flagged_then],
            [drift.risk_now, drift.flagged_now],
            atol=0.025 if model.operating_point else 0.04,
        )


@pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")
@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("amount", lambda v: v + 40),
        ("amount", lambda v: v * 2),
        ("amount", lambda v: v * np.nan),
        ("price", lambda v: v * 100),
        ("shop", lambda v: v + 1),
        ("plan", lambda v: None),
        ("plan", lambda v: v.replace("b", "a")),
        ("review", lambda v: ""),
        ("opened", lambda v: v - pd.Timedelta(days=300)),
    ],
)
def test_a_changed_column_comes_before_one_that_changed_more_but_is_unused(model, name, change):
    frame = model.drift(NEW.assign(**{name: change(NEW[name])}, noise=NEW["noise"] + 1)).to_frame()
    assert frame["column"][frame["drifted"]].tolist() == [name, "noise"]
    assert len(frame) == X.shape[1]


def test_the_mean_change_is_that_of_the_score_and_it_plots(model):
    moved = NEW.assign(amount=NEW["amount"] * 2)
    drift = model.drift(moved)
    wanted = (model.decision_function(moved) - model.decision_function(NEW)).mean()
    assert drift.mean_change[0] == pytest.approx(wanted, abs=0.15)
    (axes,) = drift.plot().axes
    assert axes.get_yticklabels()[0].get_text() == "amount"
    assert axes.patches[0].get_width() == drift.effect[0]


def test_the_distance_and_the_test_match_their_definitions():
    then, now = (
        np.random.default_rng(0).choice(3, 900, p=p) for p in ([0.5, 0.3, 0.2], [0.45, 0.3, 0.25])
    )
    sample = sample_of(np.c_[np.r_[then, now]], np.arange(1800) % 2)
    before, after = (
        ColumnSample.of(sample.table, np.array([0]), rows, np.ones(900))
        for rows in np.split(sample.index, 2)
    )
    (histogram,) = Histogram.all_of(before, sample)
    counts = np.array([np.bincount(then), np.bincount(now)])
    p, q = counts / 900
    wanted = (p - q) @ np.log(p / q), chi2_contingency(counts).pvalue
    assert_allclose(histogram.compare(after), wanted, rtol=0.01)


def test_thinned_and_weighted_training_rows_stand_for_the_whole(quick, overlapping):
    _, _, rows, y = overlapping
    kept = np.flatnonzero(y | (np.arange(len(y)) % 10 == 0))
    model = quick(prior="observed").fit(rows[kept], y[kept], np.where(y, 1, 10)[kept])
    drift = model.drift(overlapping[0])
    assert not drift.drifted.any()
    assert drift.risk_then == pytest.approx(0.05, abs=0.01)


def test_the_scores_of_a_stream_follow_its_short_chunks(quick, overlapping):
    rows, y, later, _ = overlapping
    model = quick().partial_fit(rows[:50], y[:50], classes=[0, 1])
    for start in range(50, 2000, 25):
        model.partial_fit(rows[start : start + 25], y[start : start + 25])
    drift = model.drift(later)
    assert drift.flagged_then == pytest.approx(drift.flagged_now, abs=0.1)


@pytest.mark.parametrize(("zeros", "factor"), [(0.6, 0), (0.9, 100)])
def test_a_gross_change_in_a_column_that_is_mostly_zero(quick, zeros, factor):
    rng = np.random.default_rng(0)
    rows = rng.lognormal(4, 1, (4000, 1)) * (rng.random((4000, 1)) > zeros)
    model = quick().fit(rows[:2000], labels(rng, np.log1p(rows[:2000, 0])))
    with pytest.warns(ColumnWarning, match="Column 0: "):
        model.predict(rows[2000:] * factor)


def test_the_time_moving_on_is_no_drift(quick):
    rows = X[["amount", "paid"]].sort_values("paid")
    assert not quick().fit(rows[:N], Y[rows.index[:N]]).drift(rows[-N:]).drifted.any()


def test_a_wide_sparse_matrix_with_three_classes(quick):
    rng = np.random.default_rng(0)
    rows = (rng.random((2000, 900)) < 0.01) * 1.0
    rows[:, 700] = rng.normal(size=2000)
    model = quick().fit(sparse.csr_array(rows[:1000]), np.digitize(rows[:1000, 700], [0, 1]))
    rows[:, 700] += 1
    drift = model.drift(sparse.csr_array(rows[1000:]))
    assert (drift.column[0], drift.drifted.sum(), np.isnan(drift.distance).sum()) == (700, 1, 644)


def test_an_older_file_says_that_it_lacks_it():
    model = sk_wbn.load(Path(__file__).parents[1] / "persistence/version_2/whole.wbn")
    model.set_params(operating_point=None).partial_fit(payments()[0][:1], [True])
    with pytest.raises(ValueError, match=r"kept no summary.*older release"):
        model.drift(payments()[0])


@pytest.mark.parametrize(
    ("factor", "words"),
    [(100, "about 100 times"), (1e-3, "about 0.001 times"), (0, "about 0 times")],
)
def test_a_gross_change_warns_at_prediction(model, factor, words):
    with pytest.warns(ColumnWarning, match=f"^Column 'amount': .*{words}"):
        model.predict(NEW.assign(amount=NEW["amount"] * factor))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "rows",
    [
        NEW.assign(amount=NEW["amount"] * 3),
        NEW.nlargest(100, "amount"),
        NEW.assign(amount=50.0),
        NEW[:5].assign(amount=0),
    ],
    ids=["inflation", "the largest", "partial dependence", "a few rows"],
)
def test_ordinary_batches_do_not(model, rows):
    assert len(model.predict(rows)) == len(rows)
