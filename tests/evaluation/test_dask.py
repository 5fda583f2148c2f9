import joblib
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

from sk_wbn import compare_resamplers


def test_a_cluster_gives_the_serial_results(data, frame, quick):
    """One test, since starting a worker takes longer than all the fits."""

    def search(n_jobs):
        search = GridSearchCV(quick(), {"beta": [0, 0.99]}, scoring="roc_auc", cv=2, n_jobs=n_jobs)
        return search.fit(*data).cv_results_["mean_test_score"]

    def compare(n_jobs):
        skipped = dict.fromkeys(
            ["MLP", "BorderlineSMOTE", "ADASYN", "RandomOverSampler", "SMOTEENN"]
        )
        result = compare_resamplers(
            frame[0][:80], frame[1][:80], estimators=skipped, cv=2, n_jobs=n_jobs, random_state=0
        )
        assert len(result.scores) == 4, result.failures
        return [scores["log loss"] for scores in result.scores.values()]

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster):
        for run in (search, compare):
            serial, before = run(None), cluster.scheduler.n_tasks
            with joblib.parallel_config(backend="dask"):
                assert_array_equal(run(-1), serial)
            assert cluster.scheduler.n_tasks > before
