import joblib
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

from sk_wbn import compare_resamplers


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def serial_and_distributed(client, run):
    serial, before = run(None), client.cluster.scheduler.n_tasks
    with joblib.parallel_config(backend="dask"):
        distributed = run(-1)
    assert client.cluster.scheduler.n_tasks > before
    return serial, distributed


def test_grid_search(client, data, quick):
    def run(n_jobs):
        search = GridSearchCV(quick(), {"beta": [0, 0.99]}, scoring="roc_auc", cv=2, n_jobs=n_jobs)
        return search.fit(*data).cv_results_["mean_test_score"]

    assert_array_equal(*serial_and_distributed(client, run))


def test_compare_resamplers(client, frame):
    def run(n_jobs):
        skipped = dict.fromkeys(
            ["MLP", "BorderlineSMOTE", "ADASYN", "RandomOverSampler", "SMOTEENN"]
        )
        result = compare_resamplers(
            frame[0][:80], frame[1][:80], estimators=skipped, cv=2, n_jobs=n_jobs, random_state=0
        )
        return [scores["log loss"] for scores in result.scores.values()]

    serial, distributed = serial_and_distributed(client, run)
    assert len(serial) == 4
    assert_array_equal(serial, distributed)
