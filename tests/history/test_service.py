"""The example service keeps a history right through restarts."""

import pickle
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from examples.history_service import Service
from sk_wbn import EntityHistory

DELAY = timedelta(days=7)


def event(name, day):
    return {"id": name, "card": "new", "time": f"2025-04-{day:02} 09:30:00", "amount": 5.0}


@pytest.fixture
def service(quick, tmp_path):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "id": [f"p{i}" for i in range(400)],
            "card": rng.choice(list("abcdefgh"), 400),
            "time": pd.date_range("2025-01-01", periods=400, freq="5h"),
            "amount": rng.lognormal(size=400),
        }
    )
    history = EntityHistory("card", "time", label_delay="7D", event_id="id")
    model = make_pipeline(history, quick()).fit(X, (X["amount"] > 3).astype(int))
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(model))
    return Service(tmp_path, DELAY)


def test_events_that_nobody_reports_get_their_label(service):
    for day in range(1, 10):
        service.score(event(f"q{day}", day))
    service.label("q1", 1)
    service.score(event("last", 20))
    [row] = service.model[0].transform([event("next", 21)])
    assert row["card_count"] == 10
    assert 0.1 < row["card_1_rate"] < 0.13  # (1 + the overall share) / (9 + 1)


@pytest.mark.parametrize("compacts", [False, True])
def test_a_restart_loses_nothing(service, tmp_path, compacts):
    service.score(event("q1", 1))
    if compacts:
        service.compact(datetime(2025, 2, 1))
    service.score(event("q2", 2))
    service.label("q2", 1)
    with pytest.raises(ValueError, match="not held"):
        service.label("unheard", 1)
    restarted = Service(tmp_path, DELAY)
    assert restarted.score(event("q3", 15)) == service.score(event("q3", 15))
    assert restarted.model[0].transform([event("q4", 16)])[0]["card_count"] == 3
