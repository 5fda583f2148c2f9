import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from sklearn.datasets import make_classification
from threadpoolctl import threadpool_limits

from sk_wbn import WBNMLPClassifier
from tests.table.reading import Reading

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Nothing here is large enough to gain from threads, and they thrash on a busy machine."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def data():
    """300 rows, of which 30 are in class 1."""
    return make_classification(
        300, 6, n_informative=4, weights=[0.9, 0.1], flip_y=0, random_state=0
    )


@pytest.fixture(scope="session")
def overlapping():
    """Training and test rows of two normal classes, 5% and 95%, two deviations apart."""
    rng = np.random.default_rng(0)
    y = (rng.random(24_000) < 0.05).astype(int)
    X = rng.normal(size=(len(y), 4))
    X[:, 0] += 2 * y
    return X[:4000], y[:4000], X[4000:], y[4000:]


@pytest.fixture
def frame():
    """A table with every kind of column, whose label follows from `plan` and `amount`."""
    rng = np.random.default_rng(0)
    n = 200
    X = pd.DataFrame(
        {
            "amount": rng.lognormal(10, 2, n),
            "age": pd.array(np.where(rng.random(n) < 0.1, None, rng.integers(18, 90, n)), "Int64"),
            "plan": pd.Categorical(rng.choice(["free", "pro", "team"], n, p=[0.7, 0.2, 0.1])),
            "city": rng.choice(np.array(["Oslo", "Lima", None], dtype=object), n),
            "active": rng.random(n) < 0.5,
            "since": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 9999, n), "h"),
            "wait": pd.to_timedelta(rng.integers(0, 500, n), "s"),
            "constant": 7.0,
            "blank": np.nan,
        }
    )
    return X, np.where((X["plan"] == "team") & (X["amount"] > 2000), "churn", "stay")


@pytest.fixture(scope="session")
def quick():
    """Makes small estimators that stop early, or with early_stopping=False after few epochs."""

    def make(cls=WBNMLPClassifier, **params):
        defaults = {"hidden_layer_sizes": (16, 8), "n_estimators": 5, "random_state": 0}
        if params.get("early_stopping", True):
            defaults["n_iter_no_change"] = 2
        else:
            defaults["max_epochs"] = 3
        return cls(**{**defaults, **params})

    return make


@pytest.fixture(scope="session")
def read():
    return Reading
