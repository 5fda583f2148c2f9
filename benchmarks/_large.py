"""The large tables and the text tables: their splits, their peers and their scores."""

import io
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from catboost import CatBoostClassifier
from imblearn.ensemble import BalancedRandomForestClassifier
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from lightgbm import LGBMClassifier
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, log_loss, recall_score, roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from skrub import tabular_pipeline

from benchmarks._protocol import Split, timed_fit

LARGE = (
    "ai4i", "amazon_access", "bank_marketing", "belgian_motor_claim", "credit_card_default",
    "creditcard_fraud", "diabetes_readmission", "fars_injury", "give_me_credit", "htru2", "kick",
    "nsl_kdd_attacks", "online_shoppers", "polish_bankruptcy", "thyroid_diagnosis", "wine_quality",
)  # fmt: skip
TEXT = ("airbnb_room_type", "basket_fraud", "clothing_one_star", "open_payments")
METRICS = ["average precision", "AUC", "balanced accuracy", "log loss"]


def as_read_csv(X: pd.DataFrame) -> pd.DataFrame:
    """Pass text and dates through a CSV file, from which a column of digits returns as numbers."""
    written = X.select_dtypes(exclude=["number", "bool"])
    if written.empty:
        return X
    file = io.StringIO(written.to_csv(index=False))
    return X.assign(**pd.read_csv(file, low_memory=False, skip_blank_lines=False).set_axis(X.index))


def declared(X: pd.DataFrame) -> pd.DataFrame:
    """Prepare a table as a user of trees would: text as categories, and a date as four numbers."""
    for name in X.select_dtypes("datetime"):
        date = X[name].dt
        parts = {"weekday": date.day_of_week, "hour": date.hour, "month": date.month}
        X = X.assign(**{f"{name} {part}": values for part, values in parts.items()})
        X[name] = (X[name] - pd.Timestamp(0)).dt.total_seconds()
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude=["number", "bool"]), "category"))
    return X.set_axis([f"x{i}" for i in range(X.shape[1])], axis=1)  # LightGBM refuses some names.


def split(
    data_dir: Path,
    table: str,
    seed: int,
    form: Callable[[pd.DataFrame], pd.DataFrame] = as_read_csv,
) -> Split:
    """Return training and test rows in this ``form``, with the classes numbered."""
    X = pd.read_parquet(data_dir / ("text" if table in TEXT else "tables") / f"{table}.parquet")
    y = np.unique(X.pop("target"), return_inverse=True)[1]
    X = form(X)
    most_train, most_test = (150_000, 150_000) if table == "creditcard_fraud" else (30_000, 50_000)
    n_train = min(int(0.6 * len(y)), most_train)
    sizes = {"train_size": n_train, "test_size": min(len(y) - n_train, most_test)}
    X, X_test, y, y_test = train_test_split(X, y, stratify=y, random_state=seed, **sizes)
    return X, y, X_test, y_test


class CatBoost:
    """CatBoost with native categories, stopped on a stratified 15% of the rows."""

    prior = "observed"

    def __init__(self, seed: int, y: np.ndarray, n_threads: int = 1) -> None:
        self.seed, self.n_threads = seed, n_threads
        quicker = {"iterations": 400, "learning_rate": 0.15, "one_hot_max_size": 80}
        self.model = CatBoostClassifier(
            early_stopping_rounds=50,
            random_seed=seed,
            thread_count=n_threads,
            verbose=False,
            allow_writing_files=False,
            **(quicker if y.max() > 1 else {}),
        )

    def fit(self, X: pd.DataFrame, y: np.ndarray) -> Self:
        X, X_val, y, y_val = train_test_split(
            self._coded(X), y, test_size=0.15, stratify=y, random_state=self.seed
        )
        self.model.fit(X, y, cat_features=self.categories, eval_set=(X_val, y_val))
        return self

    def predict_proba(self, X: pd.DataFrame) -> np.ndarray:
        return self.model.predict_proba(self._coded(X), thread_count=self.n_threads)

    def _coded(self, X: pd.DataFrame) -> pd.DataFrame:
        """Replace levels by codes, as CatBoost refuses a missing one."""
        self.categories = list(X.select_dtypes("category"))
        return X.assign(**{name: X[name].cat.codes for name in self.categories})


class Skrub:
    """skrub's default pipeline, which encodes text and ends in gradient boosting."""

    prior = "observed"

    def __init__(self, seed: int, y: np.ndarray) -> None:
        self.model = tabular_pipeline("classifier")
        self.model[-1].set_params(random_state=seed)
        self.model[0].high_cardinality.set_params(random_state=seed)
        self.fit, self.predict_proba = self.model.fit, self.model.predict_proba


def _prepared(*steps: Any) -> Any:
    numbers = make_pipeline(SimpleImputer(strategy="median", add_indicator=True), StandardScaler())
    levels = OneHotEncoder(
        handle_unknown="infrequent_if_exist", max_categories=50, sparse_output=False
    )
    encode = make_column_transformer(
        (levels, make_column_selector(dtype_include="category")), remainder=numbers
    )
    return make_pipeline(encode, *steps)


PEERS: dict[str, Callable[[int, np.ndarray], Any]] = {
    "CatBoost": CatBoost,
    "LightGBM, balanced": lambda seed, _: LGBMClassifier(
        class_weight="balanced", random_state=seed, n_jobs=1, verbose=-1
    ),
    "SMOTE + MLP": lambda seed, _: _prepared(
        SMOTE(random_state=seed), MLPClassifier(early_stopping=True, random_state=seed)
    ),
    "balanced forest": lambda seed, _: _prepared(BalancedRandomForestClassifier(random_state=seed)),
    "logistic, balanced": lambda *_: _prepared(
        LogisticRegression(class_weight="balanced", max_iter=1000)
    ),
}


def evaluate(model: Any, data: Split) -> dict[str, float]:
    """Fit and score a model that assumes equal classes, unless its ``prior`` is "observed"."""
    X, y, X_test, y_test = data
    start, wall = time.process_time(), time.perf_counter()
    timed_fit(model, X, y)
    proba = model.predict_proba(X_test)
    seconds, wall = time.process_time() - start, time.perf_counter() - wall

    shares = np.bincount(y) / len(y)
    equal = proba / shares if getattr(model, "prior", None) == "observed" else proba
    observed = equal * shares
    observed /= observed.sum(axis=1, keepdims=True)
    ranked = [shares.argmin()] if len(shares) == 2 else range(len(shares))

    def mean(metric: Callable[..., float]) -> float:
        return float(np.mean([metric(y_test == k, observed[:, k]) for k in ranked]))

    return {
        "average precision": mean(average_precision_score),
        "AUC": mean(roc_auc_score),
        "balanced accuracy": recall_score(y_test, equal.argmax(axis=1), average="macro"),
        "log loss": log_loss(y_test, observed),
        "CPU s": seconds,
        "wall s": wall,
    }
