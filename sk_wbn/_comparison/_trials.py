"""Fit and score one method on one fold, and run many such trials through joblib."""

import re
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from imblearn.metrics import geometric_mean_score
from numpy.typing import NDArray
from sklearn import metrics
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sk_wbn._columns import ColumnWarning, as_array, take_rows
from sk_wbn._comparison._methods import groups_argument
from sk_wbn._comparison._result import FIT_TIME
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn
from sk_wbn._utils._resources import one_thread

# The metrics, and for the rarest class each row's score and whether it was predicted.
Outcome = tuple[dict[str, float], Floats, NDArray[np.bool_]]

_SECONDS_BEFORE_PROGRESS = 3  # Tuned.


@dataclass
class Trial:
    """What every method is tried on."""

    X: Any
    y: NDArray[np.intp]
    classes: NDArray[Any]
    rarest: int
    scorers: dict[str, Any] | None
    groups: Any

    def run(self, model: Any, train: Any, test: Any) -> tuple[Outcome | str, list[Warning]]:
        """Return a fold's outcome or the reason for failing, and the warnings on the way."""
        # One thread for every method keeps the times fair, on a busy machine too.
        with (
            warnings.catch_warnings(record=True) as caught,
            one_thread(strictly=True),
            threadpool_limits(1, "openmp"),  # For libraries that bring their own.
        ):
            warnings.simplefilter("always")
            try:
                outcome: Outcome | str = self._outcome(model, train, test)
            except Exception as error:
                outcome = f"{type(error).__name__}: {' '.join(str(error).split())}"
        return outcome, [
            warning.message for warning in caught if isinstance(warning.message, Warning)
        ]

    def _outcome(self, model: Any, train: Any, test: Any) -> Outcome:
        groups = groups_argument(
            model, None if self.groups is None else as_array(self.groups)[train]
        )
        start = time.perf_counter()
        model = clone(model).fit(take_rows(self.X, train), self.classes[self.y[train]], **groups)
        seconds = time.perf_counter() - start

        X, y = take_rows(self.X, test), self.y[test]
        scores = class_scores(model, X, self.classes)
        predicted = np.searchsorted(self.classes, model.predict(X))
        if self.scorers is None:
            values = standard_metrics(
                y, predicted, scores, self.rarest, hasattr(model, "predict_proba")
            )
        else:
            values = {
                k: float(score(model, X, self.classes[y])) for k, score in self.scorers.items()
            }
        return values | {FIT_TIME: seconds}, scores[:, self.rarest], predicted == self.rarest


def run_all(trial: Trial, jobs: list[tuple[Any, ...]], n_jobs: int | None) -> list[Outcome | str]:
    """Run ``trial`` on each job's arguments, and then give each kind of warning once."""
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # This backend hands back no result before the last.
        parallel = Parallel(n_jobs=n_jobs)
    with warnings.catch_warnings(record=True) as strays:  # Threads undo each other's catching.
        running = parallel(delayed(trial.run)(*job) for job in jobs)
        done = list(
            tqdm(running, "Fitting", len(jobs), leave=False, delay=_SECONDS_BEFORE_PROGRESS)
        )
    caught = [*(w for _, heard in done for w in heard), *(stray.message for stray in strays)]
    # MLPClassifier nearly always uses up its epochs, and the columns were told of once.
    distinct = {
        re.sub(r"[\d.,]+", "", str(warning)): warning
        for warning in caught
        if not isinstance(warning, ColumnWarning) and "Stochastic Optimizer" not in str(warning)
    }
    for warning in distinct.values():
        warn(warning)
    return [outcome for outcome, _ in done]


def named_scorers(scoring: Any) -> dict[str, Any] | None:
    """Turn ``scoring``, in any form that ``cross_validate`` takes, into scorers by name."""
    if scoring is None:
        return None
    if not isinstance(scoring, Mapping):
        several = scoring if isinstance(scoring, list | tuple | set) else [scoring]
        scoring = {s if isinstance(s, str) else getattr(s, "__name__", repr(s)): s for s in several}
    return {str(name): metrics.get_scorer(scorer) for name, scorer in scoring.items()}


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
