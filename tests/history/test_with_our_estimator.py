"""A row's history holds the labels of its entity's earlier rows. Those must not see them there."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from sk_wbn import ColumnWarning, EntityHistory
from tests.samples import labels

pytestmark = pytest.mark.filterwarnings("ignore::sk_wbn.ColumnWarning")

N, N_PAST = 9000, 6000
RNG = np.random.default_rng(0)
SHOP = RNG.integers(1200, size=N)
X = pd.DataFrame({"shop": [f"s{k}" for k in SHOP], "day": np.arange(N), "x": RNG.normal(size=N)})
Y = labels(RNG, X["x"] + RNG.normal(size=1200)[SHOP])
SHUFFLED = RNG.permutation(N_PAST)


def test_history_does_no_harm_on_unsorted_rows_with_a_numeric_time(quick):
    history = EntityHistory("shop", "day", label_delay=1)
    model = make_pipeline(history, quick()).fit(X.iloc[SHUFFLED], Y[SHUFFLED])
    assert "time_feature" in model[-1].columns_["day"]["format"]
    history.update(X, Y)
    found = roc_auc_score(Y[N_PAST:], model.predict_proba(X[N_PAST:])[:, 1])
    assert found > roc_auc_score(Y[N_PAST:], X["x"][N_PAST:]) + 0.01


@pytest.mark.filterwarnings("error::sk_wbn.ColumnWarning")
def test_an_event_that_has_skipped_the_history_draws_a_warning(quick):
    events = X.drop(columns="shop").assign(shop=SHOP % 50)
    model = make_pipeline(EntityHistory("shop", "day"), quick()).fit(events[:999], Y[:999])
    event = events[999:1000].to_dict("records")
    model.predict(event)
    message = "shop_count.*Pass the rows through it"
    for rows in (event, events[999:1099].to_dict("records")):  # A batch has empty columns too.
        with pytest.warns(ColumnWarning, match=message) as heard:
            model[-1].predict(rows)
        assert len(heard) == 1
