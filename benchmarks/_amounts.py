"""`WBNMLPRegressor` on claims and prices, beside boosting with the Tweedie loss."""

from typing import Any

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor, early_stopping
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import train_test_split

from benchmarks._data import Data, tables_in
from benchmarks._methods import PEERS
from benchmarks._protocol import SEEDS, as_read_csv, declared
from benchmarks._runner import Part, Row, grid
from sk_wbn import WBNMLPRegressor

_POWER = 1.5
_OURS: dict[str, dict[str, Any]] = {
    "ours": {},
    "ours with BN": {"normalization": "batch"},
    "ours without class weights": {"class_weight": None},
}


class Boosting:
    """CatBoost or LightGBM with the Tweedie loss and native categories, stopped on 15% of the rows.

    The target is divided by its mean, as CatBoost's loss diverges on large amounts.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.name = name
        self.seed = seed

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> None:
        self.unit = y.mean()
        levels = list(X.select_dtypes("category"))
        split = train_test_split(
            self._coded(X), y / self.unit, test_size=0.15, random_state=self.seed
        )
        X, X_val, y, y_val = split
        if self.name == "CatBoost":
            self.model = CatBoostRegressor(
                loss_function=f"Tweedie:variance_power={_POWER}",
                iterations=3000,
                random_seed=self.seed,
                thread_count=1,
                verbose=False,
                allow_writing_files=False,
            )
            self.model.fit(X, y, levels, eval_set=(X_val, y_val), early_stopping_rounds=50)
        else:
            options: dict[str, Any] = {
                "objective": "tweedie",
                "tweedie_variance_power": _POWER,
                "verbose": -1,
            }
            self.model = LGBMRegressor(
                n_estimators=3000, random_state=self.seed, n_jobs=1, **options
            )
            stop = early_stopping(50, verbose=False)
            self.model.fit(X, y, eval_set=[(X_val, y_val)], callbacks=[stop])

    def predict(self, X: pd.DataFrame) -> np.ndarray:
        return self.unit * self.model.predict(self._coded(X))

    def _coded(self, X: pd.DataFrame) -> pd.DataFrame:
        names = X.select_dtypes("category") if self.name == "CatBoost" else []
        return X.assign(**{name: X[name].cat.codes for name in names})


def coverage(model: WBNMLPRegressor, X: pd.DataFrame, y: np.ndarray, level: float) -> float:
    """Return the share of ``y`` below its quantile.

    A tie counts for the part of its value's predicted probability that lies below the level.
    """
    quantile = model.predict_quantiles(X, [level])[:, 0]
    covered = (y < quantile).astype(float)
    for value in np.unique(y[y == quantile]):
        tied = (y == quantile) & (y == value)
        ends = np.nextafter(value, -np.inf), value
        below, up_to = (1 - model.predict_exceedance(X[tied], end) for end in ends)
        covered[tied] = (level - below) / (up_to - below)
    return float(covered.mean())


def predict_amounts(data: Data, table: str, method: str, seed: int) -> Row:
    """Fit on a random 60% of a table, and score the rest."""
    X, y = data.table(table)
    form = as_read_csv if method in _OURS else declared
    X, X_test, y, y_test = train_test_split(form(X), y, train_size=0.6, random_state=seed)
    model: Any = Boosting(method, seed)
    if method in _OURS:
        model = WBNMLPRegressor(random_state=seed, **_OURS[method])
    model.fit(X, y)
    predicted = model.predict(X_test)
    levels = (0.9, 0.99) if method == "ours" else ()
    return {
        "D²": d2_tweedie_score(y_test, predicted, power=_POWER),
        "total": predicted.sum() / y_test.sum(),
        "its error": (y_test - predicted).std() * len(y_test) ** 0.5 / y_test.sum(),
        **{f"coverage of {level}": coverage(model, X_test, y_test, level) for level in levels},
    }


_METHODS = [*_OURS, "CatBoost", "LightGBM"]
PARTS = [
    Part(
        "amounts",
        predict_amounts,
        grid(table=tables_in("amounts"), method=_METHODS, seed=SEEDS),
        peers=PEERS,
    )
]
