"""Fit and score each method on the same folds."""

from __future__ import annotations  # So that help() does not spell ArrayLike out.

import re
import signal
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from imblearn.metrics import geometric_mean_score
from joblib import parallel_config
from numpy.typing import ArrayLike, NDArray
from sklearn import metrics
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv
from sklearn.utils import check_consistent_length
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from sk_wbn._decision import by_rarity, scorer_for
from sk_wbn._estimators._classifier import BaseWBNMLPClassifier
from sk_wbn._evaluation._comparison import FIT_TIME, Comparison, Ranking
from sk_wbn._evaluation._methods import Resampled, fitted_clone, make_methods, name_of
from sk_wbn._rows import (
    FitArguments,
    check_labels,
    check_several,
    encode_groups,
    encode_labels,
    find_classes,
)
from sk_wbn._table import ColumnWarning, Table, as_indexable, as_table, take_rows, warn_of
from sk_wbn._utils._arrays import Floats, draw_seed
from sk_wbn._utils._display import warn
from sk_wbn._utils._resources import one_thread

# The metrics, and for the rarest class each row's score and whether it was predicted.
Outcome = tuple[dict[str, float], Floats, NDArray[np.bool_]]

_SECONDS_BEFORE_PROGRESS = 3  # Tuned.


def compare_resamplers(
    X: Any,
    y: ArrayLike,
    *,
    estimators: Any = None,
    cv: Any = 5,
    scoring: Any = None,
    groups: ArrayLike | None = None,
    n_jobs: int | None = None,
    random_state: int | np.random.RandomState | None = None,
    same_inputs: bool = False,
    classifier: Any = None,
) -> Comparison:
    """Cross-validate `WBNMLPClassifier` beside resampling and gradient boosting.

    One ``classifier`` runs alone, and after SMOTE, BorderlineSMOTE, ADASYN, RandomOverSampler,
    RandomUnderSampler and SMOTEENN, always on the same inputs. Beside those run our estimator and
    ``HistGradientBoostingClassifier`` with balanced classes. All see the same folds, and
    preprocess and resample inside each. SMOTE becomes SMOTENC or SMOTEN where columns are
    categorical, and a tiny class gets fewer neighbours. A method that fails is reported with
    its reason. A run of more than a few seconds shows its progress on standard error.

    Parameters
    ----------
    X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
        The table, as `WBNMLPClassifier` takes it.
    y : array-like of shape (n_samples,) or str
        The labels, or their column's name.
    estimators : dict or list of samplers and classifiers, default=None
        Further methods. A sampler is followed by ``classifier``. A classifier gets the
        preprocessed table, unless it is or holds a Pipeline or a `WBNMLPClassifier`. In a dict, a
        standard method's name replaces that method, or removes it if the value is None.
    cv : int, splitter or iterable of splits, default=5
        An integer gives shuffled, stratified folds, which keep ``groups`` together.
    scoring : str, callable, list or dict, default=None
        scikit-learn scorers to use in place of the standard metrics: balanced accuracy, average
        precision (of the rarer class, or the one-vs-rest mean), macro F1, G-mean and log loss.
        With two classes, a name such as ``"f1"`` scores the rarer one.
    groups : array-like of shape (n_samples,) or str, default=None
        Rows of one group stay in one fold. Every step that takes ``groups`` gets them too.
    n_jobs : int, default=None
        The number of fits to run at once, through joblib. Each gets one thread, so that the
        methods' times can be compared.
    random_state : int, RandomState or None, default=None
        Seeds the folds and the standard methods.
    same_inputs : bool, default=False
        Put a `TableEncoder` before each peer that gets the preprocessed table, in place of plain
        scaling and one-hot levels. They then read text and codes as our estimator does, and what
        is left of its lead is that of its networks and their bins.
    classifier : classifier, default=None
        What follows each resampler: any classifier, such as LightGBM's or ours. It also runs alone,
        as the first method. None is scikit-learn's ``MLPClassifier``, whose method is ``"MLP"``.

    Returns
    -------
    Comparison
        It prints as a table, and has ``differences``, ``to_frame`` and two plots.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sk_wbn import compare_resamplers
    >>> X, y = make_classification(100, weights=[0.8], random_state=0)
    >>> result = compare_resamplers(X, y, cv=2, random_state=0)
    >>> result.scores["SMOTE"]["balanced accuracy"].shape
    (2,)
    """
    arguments = FitArguments(X, y, groups=groups).as_vectors()
    X = as_indexable(arguments.X)
    labels = check_labels(arguments.y)
    groups = arguments.groups
    check_consistent_length(X, labels, groups)
    classes = check_several(find_classes(labels))
    # A fault in X is the user's to mend, not a failure of every method.
    table = Table.infer(as_table(X), np.arange(len(labels)))
    warn_of(table.notes)

    seed = draw_seed(random_state) % 2**32
    methods = make_methods(estimators, seed, same_inputs, classifier)
    codes = encode_labels(labels, classes)
    if cv is None or isinstance(cv, Integral):
        splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
        cv = splitter(5 if cv is None else cv, shuffle=True, random_state=seed)
    rows = np.arange(len(labels))  # A split may be given as lists, or as masks.
    splits = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, labels, groups)]
    if not splits:
        raise ValueError("cv gives no splits. If it is a generator, it may have been used up.")

    rarest = int(by_rarity(np.bincount(codes))[0])
    scorers = named_scorers(scoring, classes[rarest] if len(classes) == 2 else None)
    groups = None if groups is None else encode_groups(groups, len(labels))
    trial = Trial(X, codes, classes, rarest, scorers, groups)
    outcomes = run_all(trial, [(m, *split) for m in methods.values() for split in splits], n_jobs)

    tested = np.concatenate([codes[test] for _, test in splits])
    result = Comparison(classes.tolist()[trial.rarest], tested == trial.rarest)
    result._overlap = float(np.mean([len(test) / len(train) for train, test in splits]))
    result._lower_is_better |= {"log loss"} if scoring is None else set()
    result._legend = _legend(methods, same_inputs, [table.column_names[i] for i in table.texts])
    if n_incomplete := sum(len(np.unique(codes[test])) < len(classes) for _, test in splits):
        result._legend.append(
            f"{n_incomplete} test folds lack a class, so use fewer folds. The standard metrics "
            "cover the classes present; but for log loss, they skip a fold with one."
        )
    for position, (name, method) in enumerate(methods.items()):
        folds = outcomes[position * len(splits) : (position + 1) * len(splits)]
        if reasons := [fold for fold in folds if isinstance(fold, str)]:
            result.failures[name] = f"in {len(reasons)} of {len(folds)} folds: {reasons[0]}"
            continue
        values, rankings, flags = zip(*folds, strict=True)
        result.scores[name] = {key: np.array([v[key] for v in values]) for key in values[0]}
        ours = isinstance(method, BaseWBNMLPClassifier)
        result._curves[name] = Ranking(np.concatenate(rankings), np.concatenate(flags), ours)
        if getattr(method, "samplers", ()):
            follower = "MLP" if classifier is None else name_of(classifier)
            result._titles[name] = f"{name} + {follower}"
    return result


def _legend(methods: dict[str, Any], same_inputs: bool, texts: list[Any]) -> list[str]:
    """Say which inputs each method got."""
    encoded = [name for name, method in methods.items() if isinstance(method, Resampled)]
    raw = ", ".join(name for name in methods if name not in encoded)
    inputs = "the outputs of a TableEncoder" if same_inputs else "scaled numbers and one-hot levels"
    legend = [f"The raw table goes to {raw}."] if raw else []
    if encoded:
        legend = [" ".join([*legend, f"{'The others' if raw else 'All'} get {inputs}."])]
    if texts and not same_inputs:
        legend.append(f"Of the standard methods, only ours reads the words in {texts}.")
    return legend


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
            _heeding_ctrl_c(),
            warnings.catch_warnings(record=True) as caught,
            one_thread(),
            threadpool_limits(1, "openmp"),  # For libraries that bring their own.
            parallel_config("sequential"),  # Or a method's inner jobs would go to the cluster.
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
        groups = None if self.groups is None else self.groups[train]
        start = time.perf_counter()
        model = fitted_clone(model, take_rows(self.X, train), self.classes[self.y[train]], groups)
        seconds = time.perf_counter() - start

        X = take_rows(self.X, test)
        y = self.y[test]
        scores = class_scores(model, X, self.classes)
        predicted = np.searchsorted(self.classes, np.ravel(model.predict(X)))
        if self.scorers is None:
            values = standard_metrics(
                y, predicted, scores, self.rarest, hasattr(model, "predict_proba")
            )
        else:
            values = {
                k: float(score(model, X, self.classes[y])) for k, score in self.scorers.items()
            }
        return values | {FIT_TIME: seconds}, scores[:, self.rarest], predicted == self.rarest


class _Interrupt(BaseException):
    """Stands for Ctrl-C inside a fit."""


@contextmanager
def _heeding_ctrl_c() -> Iterator[None]:
    """Get Ctrl-C past ``MLPClassifier`` and skorch, which would return a half-trained model."""

    def interrupt(*_: Any) -> None:
        raise _Interrupt

    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_usual and threading.current_thread() is threading.main_thread()):
        yield
        return
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    except _Interrupt:
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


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


def named_scorers(scoring: Any, positive: Any) -> dict[str, Any] | None:
    """Turn ``scoring``, in any form that ``cross_validate`` takes, into scorers by name."""
    if scoring is None:
        return None
    if not isinstance(scoring, Mapping):
        several = scoring if isinstance(scoring, list | tuple | set) else [scoring]
        scoring = {s if isinstance(s, str) else getattr(s, "__name__", repr(s)): s for s in several}
    return {str(name): scorer_for(scorer, positive) for name, scorer in scoring.items()}


def class_scores(model: Any, X: Any, classes: NDArray[Any]) -> Floats:
    """Return a ranking score for each of ``classes``, lowest for one that the model never saw."""
    if hasattr(model, "predict_proba"):
        known = model.predict_proba(X)
        lowest = 0.0
    elif hasattr(model, "decision_function"):
        known = model.decision_function(X)
        known = np.column_stack([-known, known]) if known.ndim == 1 else known
        lowest = known.min()
    else:
        known = np.ravel(model.predict(X))[:, None] == model.classes_
        lowest = 0.0
    scores = np.full((len(known), len(classes)), lowest, np.result_type(known, np.float32))
    scores[:, np.searchsorted(classes, model.classes_)] = known
    return scores


def standard_metrics(
    y: NDArray[np.intp], predicted: NDArray[np.intp], scores: Floats, rarest: int, has_proba: bool
) -> dict[str, float]:
    """Compute the five standard metrics, for labels given as class numbers."""
    present = np.unique(y)
    n_classes = scores.shape[1]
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
