"""Each score stays on its row, and each column is found by its name, in every engine."""

import pickle

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sk_wbn
from sk_wbn import WBNMLPRegressor, compare_resamplers
from sk_wbn._evaluation._methods import make_methods
from sk_wbn._rows import FitArguments
from sk_wbn._rows._lazy import draw
from tests.lazy.test_lazy import LAZY
from tests.samples import labels

N = 3000
RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"amount": RNG.normal(size=N), "shop": [f"s{k}" for k in RNG.integers(30, size=N)]}
)
Y = np.where(labels(RNG, 2 * X["amount"]), "fraud", "ok")
FRAME = X.assign(label=Y)
OUTPUTS = ["prediction", "probability_fraud", "probability_ok"]
FRAMES = {
    "pandas": lambda frame: frame.set_axis(frame.index[::-1]),
    "eager polars": pl.from_pandas,
    "arrow": pa.table,
    "arrow batch": pa.RecordBatch.from_pandas,
    "dicts": lambda frame: frame.to_dict("records"),
    **LAZY,
}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def collected(frame):
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect(engine="streaming")
    for method in ("compute", "to_pandas", "df"):
        if hasattr(type(frame), method):
            return getattr(frame, method)()
    return pd.DataFrame(frame)


@pytest.fixture(scope="module")
def model(quick):
    return quick(operating_point={"flagged": 0.1}).fit(X, Y)


def assert_scored(model, found):
    assert_array_equal(found["prediction"], model.predict(found[list(X)]))
    assert_allclose(found[OUTPUTS[1:]], model.predict_proba(found[list(X)]), atol=1e-6)


@pytest.mark.parametrize("kind", FRAMES)
def test_a_frame_comes_back_whole_and_of_its_kind(model, kind):
    given = FRAME[["label", "shop", "amount"]].assign(**{"a.b": 1, "*": 2, '"q"': 3})
    frame = FRAMES[kind](given)
    scored = model.with_predictions(frame)
    assert type(scored) is type(frame)
    found = collected(scored)
    assert list(found) == [*given, *OUTPUTS]
    assert_array_equal(found[list(given)], given)
    assert_scored(model, found)
    assert list(collected(frame)) == list(given)
    with pytest.raises(ValueError, match=r"has the columns \['prediction'.* already"):
        model.with_predictions(scored)
    with pytest.raises(ValueError, match=r"lacks the columns \['shop'\]|keys \['label'\]"):
        model.with_predictions(FRAMES[kind](FRAME[["amount", "label"]]))
    assert not len(collected(model.with_predictions(FRAMES[kind](X[:0]))))


@pytest.mark.parametrize("engine", LAZY)
def test_a_lazy_frame_is_scored_later_by_the_model_of_now(model, engine, monkeypatch):
    twin, sizes, score = (
        pickle.loads(pickle.dumps(model)),
        [],
        type(model._fitted.ensemble).mean_logits,
    )
    monkeypatch.setattr(
        type(model._fitted.ensemble),
        "mean_logits",
        lambda m, t: sizes.append(t.n_rows) or score(m, t),
    )
    scored = twin.with_predictions(LAZY[engine](X))
    assert not sum(sizes)
    twin.set_params(prior="observed", operating_point=0.99)
    for _ in range(2):
        assert_scored(model, collected(scored))


def test_readers_the_regressor_and_arrays(model, quick):
    assert_scored(
        model, pa.Table.from_batches(model.with_predictions(pa.table(X).to_reader(999))).to_pandas()
    )
    regressor = quick(WBNMLPRegressor).fit(X, X["amount"])
    for engine in LAZY.values():
        found = collected(regressor.with_predictions(engine(X)))
        assert_allclose(found["prediction"], regressor.predict(X), atol=1e-5)
    with pytest.raises(TypeError, match="Pass a frame"):
        model.with_predictions(X.to_numpy())


def test_duckdb_keeps_its_connection_and_every_type_and_cell(model):
    connection = duckdb.connect()
    odd = ["NULL", " a ", "it's", 'say "x", {y}', "\\", "", "a\nb", None, "null", "\\'"]
    connection.register("rows", X[:10].assign(odd=odd))
    connection.execute(
        "CREATE TABLE typed AS SELECT *, if(amount > 0, 9007199254740993, NULL) big, uuid() id, "
        "1.234567890123456789012::DECIMAL(38, 21) exact, 'nan'::DOUBLE nan, [odd] nested, "
        "'infinity'::DATE forever, now() zoned, to_months(1) wait, 'x'::ENUM('x', 'y') tier, "
        "'\\xAA'::BLOB bytes FROM rows"
    )
    typed = connection.table("typed")
    scored = model.with_predictions(typed)
    assert scored.types[:-3] == typed.types
    scored.create("scored")
    query = f"SELECT * EXCLUDE ({', '.join(OUTPUTS)}) FROM scored INTERSECT FROM typed"
    assert len(connection.sql(query)) == 10


def queries():
    shops = pd.DataFrame({"shop": X["shop"].unique(), "size": 1})
    rows, sizes = (pl.from_pandas(frame).lazy() for frame in (X, shops))
    yield from [rows.join(sizes, on="shop"), rows.unique(), rows.group_by("shop").mean()]
    connection = duckdb.connect()
    connection.from_df(X).create("rows")
    connection.from_df(shops).create("shops")
    yield connection.sql("FROM rows JOIN shops USING (shop)")
    yield connection.sql("SELECT shop, avg(amount) amount FROM rows GROUP BY shop")
    yield connection.sql("SELECT DISTINCT * FROM rows")
    yield dd.from_pandas(X, 3).merge(dd.from_pandas(shops, 3))


def test_each_score_stays_on_its_row_in_a_query_that_reorders(model):
    for query in queries():
        assert_scored(model, collected(model.with_predictions(query)))


@pytest.mark.parametrize("engine", [*LAZY, "eager polars"])
def test_no_name_is_read_as_syntax(quick, engine):
    names = {"amount": "*", "shop": "shop.id", "label": "^c.*$"}
    frame = FRAME.rename(columns=names).assign(
        **{'"q"': 1.0 + np.arange(N) % 2, "cat": X["amount"]}
    )
    frame = frame.rename_axis("cat") if engine == "dask" else frame
    model = quick(max_rows=1500).fit(FRAMES[engine](frame), "^c.*$", '"q"')
    plain = frame.set_axis([*"abcde"], axis=1).rename_axis(None)
    wanted = quick(max_rows=1500).fit(FRAMES[engine](plain), "c", "d").predict_proba(plain)
    assert list(model.columns_) == ["*", "shop.id", "cat"]
    scored = model.with_predictions(FRAMES[engine](frame))
    assert_allclose(collected(scored).iloc[:, -2:], wanted, atol=1e-6)


def test_dask_takes_numbered_columns(quick):
    frame = X.set_axis([0, 1], axis=1).assign(label=Y)
    model = quick(max_rows=1500).fit(LAZY["dask"](frame), "label")
    assert_array_equal(
        model.with_predictions(LAZY["dask"](frame))["prediction"].compute(), model.predict(frame)
    )


@pytest.mark.parametrize("engine", LAZY)
def test_hundreds_of_classes(engine):
    y = np.repeat(np.arange(300), 100 + np.arange(300))
    given = FitArguments(LAZY[engine](pd.DataFrame({"a": y, "label": y})), "label")
    assert set(np.bincount(draw(given, 3000, lambda: 0).y)) == {10}


def test_an_infinite_date_is_an_extreme_one(quick):
    rows = duckdb.sql(
        "SELECT if(i % 5 = 0, 'infinity', DATE '2024-01-01' + (i * 7 % 99)::INT) ends, "
        "if(i % 7 = 0, '-infinity', ends::TIMESTAMPTZ) zoned, i % 5 = 0 y FROM range(900) t(i)"
    )
    model = quick().fit(rows, "y")
    scored = model.with_predictions(rows).select("prediction, y").df()
    assert_array_equal(scored["prediction"], scored["y"])


@pytest.mark.parametrize("scan", [pl.scan_parquet, duckdb.read_parquet, pl.read_parquet])
def test_the_index_in_a_parquet_file(quick, scan, tmp_path):
    path = str(tmp_path / "rows.parquet")
    FRAME.sample(frac=1, random_state=0).to_parquet(path)
    model = quick().fit(scan(path), "label")
    assert list(model.columns_) == list(X)
    indexed = FRAME.set_index("shop")  # A named index is data, and is found there again.
    assert_array_equal(model.predict_proba(indexed), model.predict_proba(X))


def test_a_duckdb_that_would_garble_the_added_columns_is_refused(model, monkeypatch):
    frame = LAZY["duckdb"](X)
    monkeypatch.setattr(duckdb, "__version__", "1.5.6")
    with pytest.raises(ImportError, match=r"needs duckdb 2\.0"):
        model.with_predictions(frame)


@pytest.mark.parametrize("kind", ["pandas", "eager polars", "dicts"])
def test_a_model_that_got_its_label_by_name_picks_its_columns(model, quick, kind, tmp_path):
    quick().fit(FRAMES[kind](FRAME), "label").save(tmp_path / "model")
    by_name, wider = sk_wbn.load(tmp_path / "model"), FRAMES[kind](FRAME.iloc[:, ::-1].assign(id=1))
    assert_array_equal(by_name.predict_proba(wider), model.predict_proba(X))
    assert by_name.explain(wider[:2]).feature_names == list(X)
    assert not by_name.drift(wider).drifted.any()
    with pytest.raises(ValueError, match="label"):
        model.predict(wider)


def test_names_work_wherever_labels_go(quick):
    frame, weight = FRAME.assign(w=1 + np.arange(N) % 2), 1 + np.arange(N) % 2
    by_name = (
        quick().partial_fit(frame, "label", ["fraud", "ok"], "w").recalibrate(frame, "label", "w")
    )
    plain = quick().partial_fit(X, Y, ["fraud", "ok"], weight).recalibrate(X, Y, weight)
    assert_array_equal(by_name.predict_proba(frame), plain.predict_proba(X))
    options = {
        "cv": 2,
        "random_state": 0,
        "estimators": dict.fromkeys(make_methods(None, 0)) | {"ours": quick()},
    }
    results = compare_resamplers(FRAME, "label", **options), compare_resamplers(X, Y, **options)
    assert_array_equal(*(result.scores["ours"]["log loss"] for result in results))
    with pytest.raises(TypeError, match="y is the name 'label', but X has no named columns"):
        quick().fit(FRAME.to_numpy(), "label")
    with pytest.raises(TypeError, match="cannot be a column's name"):
        sk_wbn.compute_class_weights("label")


@pytest.mark.parametrize(
    ("column", "message"), [("1 AS Prediction", "ignores case"), ("1::VARIANT AS v", "variants")]
)
def test_what_duckdb_would_mix_up_or_lose_is_refused(quick, column, message):
    rows = "SELECT range::DOUBLE AS x, range > 80 AS label"
    model = quick().fit(duckdb.sql(f"{rows} FROM range(100)"), "label")
    with pytest.raises((ValueError, TypeError), match=message):
        model.with_predictions(duckdb.sql(f"{rows}, {column} FROM range(100)"))
