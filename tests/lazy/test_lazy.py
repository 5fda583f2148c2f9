import io
import itertools

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import sk_wbn
from sk_wbn import ColumnWarning, WBNMLPClassifierCV
from sk_wbn._rows import FitArguments
from sk_wbn._rows._lazy import _quotas, draw
from tests.samples import labels

LAZY = {
    "polars": lambda frame: pl.from_pandas(frame).lazy(),
    "duckdb": duckdb.from_df,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=4),
}
pytestmark = pytest.mark.filterwarnings("error::FutureWarning")


@pytest.fixture(params=LAZY)
def lazy(request):
    return LAZY[request.param]


@pytest.fixture(scope="module")
def payments():
    """30,000 rows, of which 3% are fraud. Their order is in `row`."""
    rng, n = np.random.default_rng(0), 30_000
    frame = pd.DataFrame(
        {
            "amount": np.where(rng.random(n) < 0.05, np.nan, rng.normal(size=n)),
            "channel": rng.choice(np.array(["web", "shop", None], object), n),
            "row": np.arange(n),
            "weight": rng.choice([0, 1, 3], n),
        }
    )
    odds = 2 * frame["amount"].fillna(0) + (frame["channel"] == "web")
    return frame.assign(label=np.where(labels(rng, odds, 0.03), "fraud", "ok"))


@pytest.fixture(scope="module")
def plain(payments):
    return payments[["amount", "channel", "label"]]


@pytest.fixture(scope="module")
def model(plain, quick):
    return quick().fit(plain[:2000], "label")


def drawn(frame, max_rows, seed=0, **names):
    return draw(FitArguments(frame, "label", **names), max_rows, lambda: seed)


@pytest.mark.parametrize(
    ("n_rows", "most", "wanted"),
    [([90, 5, 20], 50, [25, 5, 20]), ([90, 5, 40], 45, [20, 5, 20]), ([9, 8], 7, [3, 3])],
)
def test_large_classes_are_cut_to_one_size(n_rows, most, wanted):
    assert _quotas(np.array(n_rows), most).tolist() == wanted


def test_the_draw_keeps_rare_rows_and_order_and_follows_the_seed(payments, lazy):
    rows, again, other = (np.array(drawn(lazy(payments), 3000, s).X["row"]) for s in (0, 0, 1))
    is_rare = payments["label"].to_numpy()[rows] == "fraud"
    assert (len(rows), is_rare.sum()) == (3000, 900)
    assert (np.diff(rows) > 0).all()
    assert_allclose(np.quantile(rows[~is_rare], [0.25, 0.5, 0.75]), [7500, 15e3, 22500], atol=1000)
    assert_array_equal(rows, again)
    assert len(np.intersect1d(rows[~is_rare], other)) < 300


def test_weights_restore_the_totals_and_groups_follow_their_rows(payments, lazy):
    found = drawn(lazy(payments), 1000, sample_weight="weight", groups="row")
    assert list(getattr(found.X, "column_names", found.X.columns)) == ["amount", "channel"]
    assert_array_equal(found.y, payments["label"][found.groups])
    totals = pd.Series(found.sample_weight).groupby(found.y).sum()
    assert_allclose(totals, payments.groupby("label")["weight"].sum())
    factors = found.sample_weight / payments["weight"].to_numpy()[found.groups]
    assert len(np.unique(factors.round(9))) == 2


def test_a_fit_on_a_sample_speaks_for_the_whole_table(plain, lazy, quick, tmp_path):
    options = {"beta": 0.9999, "prior": "observed", "operating_point": {"flagged": 0.05}}
    model = quick(max_rows=1600, **options).fit(lazy(plain), "label")
    X = plain.drop(columns="label")
    assert_allclose(model.class_count_, [900, 29_100])
    assert_allclose(
        model.class_weight_, sk_wbn.compute_class_weights(plain["label"], "cbl", beta=0.9999)
    )
    assert model.predict_proba(X)[:, 0].mean() == pytest.approx(0.03, abs=0.005)
    assert (model.predict(X) == "fraud").mean() == pytest.approx(0.05, abs=0.015)
    assert not model.drift(X).drifted.any()
    model.save(tmp_path / "model.wbn")
    assert sk_wbn.load(tmp_path / "model.wbn").n_samples_fit_ == 1600


def test_a_draw_trains_with_the_class_weights_and_epochs_of_its_table(plain, quick):
    whole = quick(batch_size=256).fit(plain, "label")
    drawn = quick(batch_size=256, max_rows=15_000).fit(LAZY["polars"](plain), "label")
    assert_allclose(drawn._fitted.ensemble.shift, whole._fitted.ensemble.shift)
    assert len({model.net_.history[0, "train_batch_count"] for model in (whole, drawn)}) == 1


def test_a_frame_that_fits_gives_the_model_that_it_would_in_memory(plain, lazy, quick, model):
    X = plain.drop(columns="label")[:100]
    wanted = quick(max_rows=2).fit(plain[["amount", "channel"]][:2000], plain["label"][:2000])
    assert_array_equal(model.predict_proba(X), wanted.predict_proba(X))
    assert_array_equal(
        quick().fit(lazy(plain[:2000]), "label").predict_proba(X), wanted.predict_proba(X)
    )


def test_time_groups_validation_rows_and_the_search_over_beta(plain, lazy, quick):
    frame = plain.assign(day=pd.date_range("2024", periods=len(plain), freq="h"))
    frame["customer"] = np.arange(len(frame)) // 10
    model = quick(WBNMLPClassifierCV, betas=[0, 1], max_rows=1500)
    model.fit(lazy(frame), "label", groups="customer")
    assert list(model.columns_) == ["amount", "channel", "day"]
    assert model.columns_["day"]["format"] == "the time_feature"
    assert model.beta_ == 1
    model.fit(
        lazy(frame[:20_000]), "label", groups="customer", X_val=lazy(frame[20_000:]), y_val="label"
    )
    assert model.operating_curve().precision[-1] == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("method", ["predict", "predict_proba", "decision_function"])
def test_bare_scores_are_refused(model, payments, lazy, method):
    with pytest.raises(TypeError, match=r"another order.*with_predictions"):
        getattr(model, method)(lazy(payments))


def test_readers_are_scored_with_one_warning_and_refused_for_training(model, plain, quick):
    X = plain[["amount", "channel"]][:900]
    readers = [
        lambda X: pa.table(X).to_reader(300),
        lambda X: pd.read_csv(io.StringIO(X.to_csv(index=False)), chunksize=250),
    ]
    for reader in readers:
        assert_allclose(model.predict_proba(reader(X)), model.predict_proba(X), atol=1e-6)
        with pytest.warns(ColumnWarning, match="channel") as caught:
            model.predict(reader(X.assign(channel="fax")))
        assert len(caught) == 1
        with pytest.raises(TypeError, match="partial_fit on each chunk"):
            quick().fit(reader(X), plain["label"][:900])
    with pytest.raises(TypeError, match=r"duckdb\.from_arrow"):
        quick().fit(pyarrow.dataset.dataset(pa.table(plain)), "label")
    with pytest.raises(TypeError, match="must yield frames"):
        model.predict(itertools.repeat([1.0, "web"]))


def test_mistakes_are_named(payments, plain, lazy, quick, model):
    small = payments[:300]
    for frame, arguments, error, words in [
        (small, [small["label"]], TypeError, "y must be the name of a column"),
        (small, ["label", np.ones(300)], TypeError, "sample_weight must be the name"),
        (small, ["target"], ValueError, "'target', which is not among"),
        (small, ["channel"], ValueError, "missing"),
        (small, ["label", "amount"], ValueError, "must be finite and non-negative"),
        (small[:0], ["label"], ValueError, "no rows"),
        (payments, ["row"], ValueError, "over 10,000 classes"),
    ]:
        with pytest.raises(error, match=words):
            quick().fit(lazy(frame), *arguments)
    with pytest.raises(ValueError, match=r"lacks the columns \['channel'\]"):
        model.with_predictions(lazy(small[["amount"]]))
    for method in (model.explain, model.drift):
        with pytest.raises(TypeError, match="Only fit and with_predictions"):
            method(lazy(small))


def test_a_cluster_draws_from_parquet_and_scores_on_its_workers(plain, quick, tmp_path):
    LAZY["dask"](plain).to_parquet(tmp_path)
    frame, X = dd.read_parquet(tmp_path), plain.drop(columns="label")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    wanted = quick(max_rows=2000).fit(frame, "label").predict_proba(X)
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster):
        model = quick(max_rows=2000).fit(frame, "label")
        before = cluster.scheduler.n_tasks
        scored = model.with_predictions(frame)
        assert isinstance(scored, dd.DataFrame)
        assert cluster.scheduler.n_tasks == before
        model.set_params(prior="observed")  # Too late to matter.
        assert_allclose(scored.compute()["probability_fraud"], wanted[:, 0], atol=1e-6)
        assert cluster.scheduler.n_tasks > before


def test_intervals_are_durations(quick):
    rows = duckdb.sql("SELECT to_hours(nullif(i % 90, 7)) wait, i % 90 > 80 y FROM range(900) t(i)")
    model = quick().fit(rows, "y")
    assert model.columns_["wait"]["kind"] == "duration"
    scored = model.with_predictions(rows).df()
    assert_allclose(scored["probability_True"], model.predict_proba(scored)[:, 1], atol=1e-6)


def test_columns_that_are_numbered(data, quick):
    X = pd.DataFrame(data[0])
    model = quick().fit(X.assign(label=data[1]), "label")
    found = model.with_predictions(dd.from_pandas(X, 2)).compute(scheduler="sync")["prediction"]
    assert_array_equal(found, model.predict(X))


def test_a_reader_that_is_used_up_draws_a_warning(model, plain):
    reader = pa.table(plain[["amount", "channel"]][:9]).to_reader()
    assert len(model.predict(reader)) == 9
    with pytest.warns(UserWarning, match="read only once"):
        model.predict(reader)
