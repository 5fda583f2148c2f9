"""What a model compares new rows with is the whole table, and not the rows that were drawn."""

import numpy as np
import polars as pl
import pytest

from sk_wbn import WBNMLPRegressor

N = 200_000
RNG = np.random.default_rng(0)
Y = RNG.random(N) < 0.02
SHOP = np.where(Y, RNG.integers(50, size=N), RNG.integers(8000, size=N))
# Every column looks quite different in the rare class, which is half of the draw.
X = pl.DataFrame(
    {
        "shop": [f"s{k}" for k in SHOP],
        "amount": RNG.lognormal(np.where(Y & (RNG.random(N) < 0.9), 8, 0), 0.5),
        "claim": np.where(RNG.random(N) < np.where(Y, 0.05, 0.9), np.nan, RNG.random(N)),
        "risk": RNG.normal(size=N) + 2 * Y,
    }
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Column .amount.. it tells")


@pytest.fixture(scope="module")
def model(quick):
    frame = X.with_columns(label=np.where(Y, "fraud", "ok")).lazy()
    return quick(max_rows=4000, monotonic_cst={"risk": -1}).fit(frame, "label")


def test_the_training_table_raises_no_alarm(model):
    model.predict(X[-20_000:])
    assert not model.drift(X[-20_000:]).drifted.any()


def test_shares_and_medians_are_those_of_the_table(model):
    assert model.columns_["claim"]["missing"] == pytest.approx(0.883, abs=0.02)
    assert model._fitted.schema.medians[3] == pytest.approx(X["risk"].median(), abs=0.1)


def test_a_rising_risk_has_a_positive_change(model):
    drift = model.drift(X[:3000].with_columns(pl.col("risk") + 2))
    assert (drift.column[0], drift.mean_change[0] > 0) == ("risk", True)


def test_the_regressor_too(quick):
    frame = X.with_columns(cost=Y * RNG.lognormal(5, 1, N)).lazy()
    model = quick(WBNMLPRegressor, max_rows=4000).fit(frame, "cost")
    model.predict(X[-20_000:])
    assert model.columns_["claim"]["missing"] == pytest.approx(0.883, abs=0.03)
