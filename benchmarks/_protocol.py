"""The protocol of the tabular benchmarks: the folds, the peers and the scores."""

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from imblearn.ensemble import BalancedRandomForestClassifier, EasyEnsembleClassifier
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from imblearn.under_sampling import RandomUnderSampler
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, balanced_accuracy_score, f1_score, log_loss
from sklearn.model_selection import StratifiedKFold, TunedThresholdClassifierCV
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from benchmarks._tables import load_table
from sk_wbn import ColumnWarning

N_FOLDS = 3
Split = tuple[pd.DataFrame, np.ndarray, pd.DataFrame, np.ndarray]

_load = cache(load_table)


def split(table: str, fold: int) -> Split:
    """Return one fold's training and test rows, with the classes numbered."""
    X, labels = _load(table)
    y = np.unique(labels, return_inverse=True)[1]
    train, test = list(StratifiedKFold(N_FOLDS, shuffle=True, random_state=0).split(X, y))[fold]
    return X.iloc[train], y[train], X.iloc[test], y[test]


def prepared(*steps: Any, scale: bool = True) -> Any:
    """Put imputation, one-hot encoding and perhaps scaling before ``steps``."""
    numbers = [SimpleImputer(strategy="median"), *[StandardScaler()] * scale]
    encode = make_column_transformer(
        (make_pipeline(*numbers), make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    return make_pipeline(encode, *steps)


def _tuned_boosting(seed: int, y: np.ndarray) -> Any:
    model = HistGradientBoostingClassifier(random_state=seed)
    # A threshold needs two classes. With more, the model stays as it is.
    return prepared(TunedThresholdClassifierCV(model) if y.max() == 1 else model, scale=False)


def _smote(seed: int, y: np.ndarray) -> Any:
    sampler = SMOTE(k_neighbors=min(5, np.bincount(y).min() - 1), random_state=seed)
    return prepared(sampler, MLPClassifier(random_state=seed))


# Each makes a model at its default settings, from a seed and the training labels.
PEERS: dict[str, Callable[[int, np.ndarray], Any]] = {
    "MLP": lambda seed, _: prepared(MLPClassifier(random_state=seed)),
    "SMOTE + MLP": _smote,
    "undersampling + MLP": lambda seed, _: prepared(
        RandomUnderSampler(random_state=seed), MLPClassifier(random_state=seed)
    ),
    "boosting": lambda seed, _: prepared(
        HistGradientBoostingClassifier(random_state=seed), scale=False
    ),
    "boosting, balanced": lambda seed, _: prepared(
        HistGradientBoostingClassifier(class_weight="balanced", random_state=seed), scale=False
    ),
    "boosting, tuned threshold": _tuned_boosting,
    "balanced forest": lambda seed, _: prepared(
        BalancedRandomForestClassifier(random_state=seed), scale=False
    ),
    "EasyEnsemble": lambda seed, _: prepared(
        EasyEnsembleClassifier(random_state=seed), scale=False
    ),
    "logistic, balanced": lambda *_: prepared(LogisticRegression(class_weight="balanced")),
}


def timed_fit(model: Any, X: Any, y: Any) -> float:
    """Fit ``model``, and return the seconds that it took."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", ColumnWarning)
        start = time.perf_counter()
        model.fit(X, y)
    return time.perf_counter() - start


def evaluate(model: Any, data: Split) -> dict[str, float]:
    """Fit ``model``, and return its test scores."""
    timed_fit(model, *data[:2])
    return scores(model, *data[2:])


def scores(model: Any, X: pd.DataFrame, y: np.ndarray) -> dict[str, float]:
    """Score a fitted model. Average precision is the rarer class's, or the one-vs-rest mean."""
    predicted, proba = model.predict(X), model.predict_proba(X)
    counts = np.bincount(y)
    ranked = [counts.argmin()] if len(counts) == 2 else range(len(counts))
    precisions = [average_precision_score(y == k, proba[:, k]) for k in ranked]
    return {
        "balanced accuracy": balanced_accuracy_score(y, predicted),
        "average precision": float(np.mean(precisions)),
        "macro F1": f1_score(y, predicted, average="macro"),
        "log loss": log_loss(y, proba),
    }
