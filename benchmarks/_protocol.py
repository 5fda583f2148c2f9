"""The one protocol: how a table is split, how each method gets it, and how it is scored."""

import io
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.model_selection import StratifiedKFold, train_test_split

from benchmarks._data import Data

# The defaults were tuned with other seeds and cuts.
SEEDS = (10, 11)
# By seed, the share of a table in time that is the past.
_CUTS = {10: 0.6, 11: 0.7}
_FOLDED = ("small", "small_untuned", "topics", "untuned")
_MOST_ROWS_FOR_FOLDS = 8200

Form = Callable[[pd.DataFrame], pd.DataFrame]


class Split(NamedTuple):
    """Training and test rows, with the classes numbered."""

    X: pd.DataFrame
    y: np.ndarray
    X_test: pd.DataFrame
    y_test: np.ndarray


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
    levels = X.select_dtypes(exclude=["number", "bool"])
    for dtype in (object, "category"):  # By way of objects, as OneHotEncoder fails on pandas.NA.
        X = X.astype(dict.fromkeys(levels, dtype))
    return X.set_axis([f"x{i}" for i in range(X.shape[1])], axis=1)  # LightGBM refuses some names.


def splits(data: Data, table: str, seed: int, form: Form = as_read_csv) -> Iterator[Split]:
    """Yield the one split of a table, or the three of a small one, in this ``form``."""
    X, labels = data.table(table)
    y = np.unique(labels, return_inverse=True)[1]
    X = form(X)
    for train, test in _positions(table, y, seed):
        yield Split(X.iloc[train], y[train], X.iloc[test], y[test])


def _positions(table: str, y: np.ndarray, seed: int) -> list[Any]:
    folder, name = table.split("/")
    rows = np.arange(len(y))
    if folder in _FOLDED and len(y) <= _MOST_ROWS_FOR_FOLDS:
        return list(StratifiedKFold(3, shuffle=True, random_state=seed).split(rows, y))
    most_train, most_test = (150_000, 150_000) if name == "creditcard_fraud" else (30_000, 50_000)
    if folder == "time":
        rng = np.random.default_rng(seed)
        past, future = map(rng.permutation, np.split(rows, [int(_CUTS[seed] * len(y))]))
        return [(np.sort(past[:most_train]), np.sort(future[:most_test]))]
    n_train = min(int(0.6 * len(y)), most_train)
    sizes = {"train_size": n_train, "test_size": min(len(y) - n_train, most_test)}
    return [train_test_split(rows, stratify=y, random_state=seed, **sizes)]


def mean_over_classes(metric: Callable[..., float], split: Split, scores: np.ndarray) -> float:
    """Apply a ranking metric to the rarer of two classes, or take the one-vs-rest mean."""
    counts = np.bincount(split.y)
    ranked = [counts.argmin()] if len(counts) == 2 else np.unique(split.y_test)
    return float(np.mean([metric(split.y_test == k, scores[:, k]) for k in ranked]))


def score(model: Any, split: Split) -> dict[str, float]:
    """Score a fitted model that assumes equal classes, unless its ``prior`` is "observed"."""
    proba = model.predict_proba(split.X_test)
    shares = np.bincount(split.y) / len(split.y)
    equal = proba / shares if getattr(model, "prior", None) == "observed" else proba
    observed = equal * shares
    observed /= observed.sum(axis=1, keepdims=True)
    y = split.y_test
    return {
        "average precision": mean_over_classes(metrics.average_precision_score, split, observed),
        "AUC": mean_over_classes(metrics.roc_auc_score, split, observed),
        "balanced accuracy": metrics.balanced_accuracy_score(y, equal.argmax(axis=1)),
        "log loss": metrics.log_loss(y, observed, labels=range(len(shares))),
        "macro F1": metrics.f1_score(y, proba.argmax(axis=1), average="macro"),
    }


def fit_and_score(model: Any, split: Split) -> dict[str, float]:
    """Fit ``model`` on the training rows, and `score` it."""
    model.fit(split.X, split.y)
    return score(model, split)
