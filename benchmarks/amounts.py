"""Judge WBNMLPRegressor on claims and prices beside Tweedie boosting, and on smooth targets."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from catboost import CatBoostRegressor
from lightgbm import LGBMRegressor, early_stopping
from sklearn.datasets import make_friedman1, make_friedman2, make_friedman3
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import train_test_split

from benchmarks._large import as_read_csv, declared
from benchmarks._protocol import timed_fit
from benchmarks._runner import arguments, run_all, show
from sk_wbn import WBNMLPRegressor

TABLES = ("australia_claim_amount", "health_claim_amount", "airbnb_price")
WITHOUT_TEXT = "airbnb_price, without its text"
POWER, LEVELS = 1.5, (0.9, 0.99)
OURS: dict[str, dict[str, Any]] = {
    "ours": {},
    "with BN": {"normalization": "batch"},
    "without class weights": {"class_weight": None},
}
SMOOTH: dict[str, Callable[..., Any]] = {
    "Friedman 1": partial(make_friedman1, noise=1),
    "Friedman 2": make_friedman2,
    "Friedman 3": make_friedman3,
}


class Boosting:
    """CatBoost or LightGBM with the Tweedie loss and native categories, stopped on 15% of the rows.

    The target is divided by its mean, as CatBoost's loss diverges on large amounts.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.name, self.seed = name, seed

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> None:
        self.unit, levels = y.mean(), list(X.select_dtypes("category"))
        split = train_test_split(
            self._coded(X), y / self.unit, test_size=0.15, random_state=self.seed
        )
        X, X_val, y, y_val = split
        if self.name == "CatBoost":
            self.model = CatBoostRegressor(
                loss_function=f"Tweedie:variance_power={POWER}",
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
                "tweedie_variance_power": POWER,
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


def on_amounts(table: str, method: str, seed: int, data_dir: Path) -> dict[str, float]:
    """Fit on a random 60% of a table, and score the rest."""
    X = pd.read_parquet(data_dir / "amounts" / f"{table.split(',')[0]}.parquet")
    y, X = X.pop("target").to_numpy(), X.drop(columns=["name"] * (table == WITHOUT_TEXT))
    form = as_read_csv if method in OURS else declared
    X, X_test, y, y_test = train_test_split(form(X), y, train_size=0.6, random_state=seed)
    model: Any = Boosting(method, seed)
    if method in OURS:
        model = WBNMLPRegressor(random_state=seed, **OURS[method])
    seconds, predicted = timed_fit(model, X, y), model.predict(X_test)
    levels = LEVELS if method == "ours" else ()
    return {
        "D²": d2_tweedie_score(y_test, predicted, power=POWER),
        "predicted ÷ true total": predicted.sum() / y_test.sum(),
        "its standard error": (y_test - predicted).std() * len(y_test) ** 0.5 / y_test.sum(),
        **{f"coverage of {level}": coverage(model, X_test, y_test, level) for level in levels},
        "seconds": seconds,
    }


def on_smooth(table: str, method: str, seed: int) -> dict[str, float]:
    """Fit on 5,000 rows, and score as many."""
    X, y = SMOOTH[table](10_000, random_state=seed)
    make = (
        partial(WBNMLPRegressor, **OURS[method])
        if method in OURS
        else HistGradientBoostingRegressor
    )
    model = make(random_state=seed)
    timed_fit(model, X[:5000], y[:5000])
    return {"R²": model.score(X[5000:], y[5000:])}


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = arguments(__doc__)
    parser.add_argument("--data-dir", type=Path, required=True, help="holds amounts/NAME.parquet")
    parser.add_argument("--seeds", nargs="+", type=int, default=[10, 11, 12])
    args = parser.parse_args()

    def results(tables: Any, methods: list[str], run: Any) -> pd.DataFrame:
        jobs = [
            {"table": t, "method": m, "seed": s}
            for s in args.seeds
            for t in tables
            for m in methods
        ]
        runs = run_all(args.results / "amounts.log", jobs, run)
        return runs.set_index(["method", "table", "seed"])

    run = partial(on_amounts, data_dir=args.data_dir)
    runs = results([*TABLES, WITHOUT_TEXT], [*OURS, "CatBoost", "LightGBM"], run)
    scores = runs["D²"].unstack("method")
    means = scores.groupby("table").mean()
    means.loc["mean of the three"] = means.loc[list(TABLES)].mean()
    show("Tweedie D²", means, 4)
    gaps = scores.sub(scores["ours"], axis=0).loc[list(TABLES)].agg(["mean", "sem"])
    show("Less ours", gaps, 4)
    show("Ours", runs.loc["ours"].groupby("table").mean(), 4)
    show("Seconds", runs["seconds"].groupby("method").sum().to_frame(), 0)
    smooth = results(SMOOTH, [*OURS, "HistGradientBoostingRegressor"], on_smooth)
    show("R²", smooth["R²"].unstack("method").groupby("table").mean(), 4)


if __name__ == "__main__":
    main()
