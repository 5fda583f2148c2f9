"""Real PySpark in local mode, in a session whose zone is not UTC."""

import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import roc_auc_score

from tests.history import test_joiner
from tests.history.test_features import assert_same_rows, the_manuals_query
from tests.samples import labels

sql = pytest.importorskip("pyspark.sql")
pytestmark = pytest.mark.skipif(not shutil.which("java"), reason="Spark needs Java.")


@pytest.fixture
def spark(monkeypatch, tmp_path):
    monkeypatch.setenv("PYSPARK_PYTHON", sys.executable)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
    options = {
        "spark.sql.session.timeZone": "Asia/Tokyo",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path / "warehouse"),
        "spark.ui.enabled": "false",
    }
    with sql.SparkSession.builder.master("local[1]").config(map=options).getOrCreate() as session:
        yield session


def test_spark_draws_and_scores_as_pandas_does(spark, quick, tmp_path):
    rng, n = np.random.default_rng(0), 6000
    time = pd.Timestamp("2025", tz="UTC") + pd.to_timedelta(rng.integers(10**7, size=n), "s")
    shop = [f"s{k}" for k in rng.integers(30, size=n)]
    frame = pd.DataFrame({"time": time.as_unit("us"), "shop.id": shop})
    frame["label"] = np.where(labels(rng, 6 * (time.hour < 4)), "fraud", "ok")
    frame.to_parquet(tmp_path / "rows.parquet")
    rows = spark.read.parquet(str(tmp_path / "rows.parquet"))

    model = quick(max_rows=2000).fit(rows, "label")
    assert_allclose(model.class_count_, [900, 5100])
    scored = model.with_predictions(rows.repartition(2))
    assert isinstance(scored, sql.DataFrame)
    found = scored.toArrow().to_pandas()
    assert list(found) == [*frame, "prediction", "probability_fraud", "probability_ok"]
    assert_array_equal(found["time"].sort_values(), frame["time"].sort_values())
    assert_array_equal(found["prediction"], model.predict(found))
    assert_allclose(found["probability_ok"], model.predict_proba(found)[:, 1], atol=1e-6)
    assert roc_auc_score(found["label"], found["probability_ok"]) > 0.9
    with pytest.raises(TypeError, match="with_predictions"):
        model.predict(rows)


def test_the_manuals_sql_for_history_gives_the_same_columns(spark):
    payments, query, expected = the_manuals_query()
    spark.createDataFrame(payments).createOrReplaceTempView("payments")
    found = spark.sql(query.replace("epoch(", "unix_seconds("))
    assert_same_rows(found.toArrow().to_pandas(), expected)


def test_the_manuals_sql_for_a_log_gives_the_same_columns(spark):
    customers, log, query, expected = test_joiner.the_manuals_query()
    for name, table in {"customers": customers, "log": log}.items():
        spark.createDataFrame(table).createOrReplaceTempView(name)
    found = spark.sql(query.replace("epoch(", "unix_seconds("))
    test_joiner.assert_same_rows(found.toArrow().to_pandas(), expected)
