"""Score a fitted classifier on one test fold."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from imblearn.metrics import geometric_mean_score
from numpy.typing import NDArray
from sklearn import metrics

from sk_wbn._weighting import Floats


def named_scorers(scoring: Any) -> dict[str, Any] | None:
    """Turn ``scoring``, in any form that ``cross_validate`` takes, into scorers by name."""
    if scoring is None:
        return None
    if not isinstance(scoring, Mapping):
        several = scoring if isinstance(scoring, list | tuple | set) else [scoring]
        scoring = {s if isinstance(s, str) else getattr(s, "__name__", repr(s)): s for s in several}
    return {str(name): metrics.get_scorer(scorer) for name, scorer in scoring.items()}


def mean_and_std(folds: Floats) -> tuple[float, float]:
    """Summarize a metric over the folds in which it is defined."""
    defined = folds[~np.isnan(folds)]
    return (float(defined.mean()), float(defined.std())) if len(defined) else (np.nan, np.nan)


def class_scores(model: Any, X: Any, classes: NDArray[Any]) -> Floats:
    """Return a ranking score for each of ``classes``, lowest for one that the model never saw."""
    if hasattr(model, "predict_proba"):
        known, lowest = model.predict_proba(X), 0.0
    elif hasattr(model, "decision_function"):
        known = model.decision_function(X)
        known = np.column_stack([-known, known]) if known.ndim == 1 else known
        lowest = known.min()
    else:
        known, lowest = model.predict(X)[:, None] == model.classes_, 0.0
    scores = np.full((len(known), len(classes)), lowest, np.result_type(known, np.float32))
    scores[:, np.searchsorted(classes, model.classes_)] = known
    return scores


def standard_metrics(
    y: NDArray[np.intp], predicted: NDArray[np.intp], scores: Floats, rarest: int, has_proba: bool
) -> dict[str, float]:
    """Compute the five standard metrics, for labels given as class numbers."""
    present, n_classes = np.unique(y), scores.shape[1]
    ranked = [k for k in present if n_classes > 2 or k == rarest]
    precisions = [metrics.average_precision_score(y == k, scores[:, k]) for k in ranked]
    by_class = {
        "balanced accuracy": metrics.recall_score(y, predicted, labels=present, average="macro"),
        "average precision": float(np.mean(precisions)) if precisions else np.nan,
        "macro F1": metrics.f1_score(y, predicted, average="macro"),
        "G-mean": geometric_mean_score(y, predicted, labels=present),
    }
    if len(present) < 2:  # Always guessing that one class would look perfect.
        by_class = dict.fromkeys(by_class, np.nan)
    log_loss = metrics.log_loss(y, scores, labels=range(n_classes)) if has_proba else np.nan
    return by_class | {"log loss": log_loss}
