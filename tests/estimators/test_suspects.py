"""What looks like a mistake draws a warning at fit, and an easy table draws none."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine, make_blobs

from sk_wbn import ColumnWarning
from tests.samples import labels, sentences

N = 1500
RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(N, 4)), columns=list("abcd"))
Y = labels(RNG, 1.5 * X["a"])
SORTED = np.argsort(np.argsort(Y, kind="stable"))

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def model(quick):
    return quick(early_stopping=False, max_epochs=1)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (Y, "tells the label"),
        (Y * RNG.lognormal(size=N), "tells the label"),
        (np.where(Y, RNG.normal(size=N), np.nan), "tells the label"),
        (np.where(Y, RNG.choice(["chargeback", "stolen"], N), "none yet"), "tells the label"),
        (Y ^ (np.arange(N) % 200 == 0), "tells the label"),
        (np.where(Y, sentences(RNG, N), None), "tells the label"),
        (SORTED, "tells the label"),
    ],
)
def test_a_suspect_column_is_named(model, cells, words):
    with pytest.warns(ColumnWarning, match=f"^Column 'v': .*{words}"):
        model.fit(X.assign(v=cells), Y)


def test_a_column_of_an_array_is_named_by_its_position(model):
    with pytest.warns(ColumnWarning, match="^Column 1: it tells the label"):
        model.fit(np.c_[X["a"], Y], Y)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        *(
            load(return_X_y=True)
            for load in (load_iris, load_wine, load_breast_cancer, load_digits)
        ),
        make_blobs(600, centers=2, cluster_std=0.2, random_state=0),
        (X.assign(v=np.arange(N)), Y),
        (X.assign(v=RNG.lognormal(20, 2, N).round()), Y),
        (X.assign(v=3 * Y + RNG.normal(size=N)), Y),
    ],
)
def test_an_easy_or_honest_table_draws_no_warning(model, X, y):
    assert model.fit(X, y).n_iter_ == 1
