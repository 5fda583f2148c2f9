"""Run every method on every fold."""

import time
import warnings
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv
from sklearn.utils import _safe_indexing, check_consistent_length
from sklearn.utils.parallel import Parallel, delayed
from tqdm import tqdm

from sk_wbn._columns import ColumnWarning, Table, as_indexable, as_table, warn_of
from sk_wbn._comparison._methods import groups_argument, make_methods
from sk_wbn._comparison._metrics import class_scores, named_scorers, standard_metrics
from sk_wbn._comparison._result import FIT_TIME, Comparison
from sk_wbn._estimators._parameters import draw_seed
from sk_wbn._labels import check_labels, check_several, encode_labels, find_classes
from sk_wbn._weighting import Floats

_SECONDS_BEFORE_PROGRESS = 3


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
) -> Comparison:
    """Cross-validate `WBNMLPClassifier` beside an MLP with and without resampling.

    The peers are scikit-learn's ``MLPClassifier`` alone, and after SMOTE, BorderlineSMOTE,
    ADASYN, RandomOverSampler, RandomUnderSampler and SMOTEENN. All see the same folds, and
    preprocess and resample inside each. SMOTE becomes SMOTENC or SMOTEN where columns are
    categorical, and a tiny class gets fewer neighbours. A method that fails is reported with
    its reason. A run of more than a few seconds shows its progress on standard error.

    Parameters
    ----------
    X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
        The table, as `WBNMLPClassifier` takes it.
    y : array-like of shape (n_samples,)
        The labels.
    estimators : dict or list of samplers and classifiers, default=None
        Further methods. A sampler is followed by the MLP. A classifier gets the preprocessed
        table, unless it is or holds a Pipeline or one of this package's estimators. In a dict,
        a standard method's name replaces that method, or removes it if the value is None.
    cv : int, splitter or iterable of splits, default=5
        An integer gives shuffled, stratified folds, which keep ``groups`` together.
    scoring : str, callable, list or dict, default=None
        scikit-learn scorers to use in place of the standard metrics: balanced accuracy, average
        precision (of the rarer class, or the one-vs-rest mean), macro F1, G-mean and log loss.
    groups : array-like of shape (n_samples,), default=None
        Rows of one group stay in one fold, also in the internal folds of our estimators.
    n_jobs : int, default=None
        The number of fits to run at once, through joblib.
    random_state : int, RandomState or None, default=None
        Seeds the folds and the standard methods.

    Returns
    -------
    Comparison
        It prints as a table, and has ``to_frame`` and two plots.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sk_wbn import compare_resamplers
    >>> X, y = make_classification(100, weights=[0.8], random_state=0)
    >>> result = compare_resamplers(X, y, cv=2, random_state=0)
    >>> result.scores["SMOTE"]["balanced accuracy"].shape
    (2,)
    """
    X, labels = as_indexable(X), check_labels(y)
    check_consistent_length(X, labels, groups)
    classes = check_several(find_classes(labels))
    # A fault in X is the user's to mend, not a failure of every method.
    warn_of(Table.infer(as_table(X), np.arange(len(labels))).notes, stacklevel=2)

    seed = draw_seed(random_state) % 2**32
    methods = make_methods(estimators, seed)
    codes = encode_labels(labels, classes)
    if cv is None or isinstance(cv, Integral):
        splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
        cv = splitter(5 if cv is None else cv, shuffle=True, random_state=seed)
    splits = list(check_cv(cv).split(X, labels, groups))
    if not splits:
        raise ValueError("cv gives no splits. If it is a generator, it may have been used up.")

    trial = _Trial(
        X, codes, classes, int(np.bincount(codes).argmin()), named_scorers(scoring), groups
    )
    jobs = [delayed(trial.run)(model, *split) for model in methods.values() for split in splits]
    running = Parallel(n_jobs=n_jobs, return_as="generator")(jobs)
    outcomes = list(
        tqdm(running, "Fitting", len(jobs), leave=False, delay=_SECONDS_BEFORE_PROGRESS)
    )

    tested = np.concatenate([codes[test] for _, test in splits])
    result = Comparison(classes.tolist()[trial.rarest], tested == trial.rarest)
    result._n_incomplete = sum(len(np.unique(codes[test])) < len(classes) for _, test in splits)
    for position, name in enumerate(methods):
        folds = outcomes[position * len(splits) : (position + 1) * len(splits)]
        if reasons := [fold for fold in folds if isinstance(fold, str)]:
            result.failures[name] = f"in {len(reasons)} of {len(folds)} folds: {reasons[0]}"
        else:
            values, rankings = zip(*folds, strict=True)
            result.scores[name] = {key: np.array([v[key] for v in values]) for key in values[0]}
            result._rankings[name] = np.concatenate(rankings)
    return result


@dataclass
class _Trial:
    """What every method is tried on."""

    X: Any
    y: NDArray[np.int64]
    classes: NDArray[Any]
    rarest: int
    scorers: dict[str, Any] | None
    groups: Any

    def run(self, model: Any, train: Any, test: Any) -> tuple[dict[str, float], Floats] | str:
        """Return a fold's metrics and the rarest class's scores, or the reason for failing."""
        X, y = _safe_indexing(self.X, test), self.y[test]
        try:
            start = time.perf_counter()
            with warnings.catch_warnings():
                # MLPClassifier nearly always uses up its epochs.
                warnings.filterwarnings("ignore", category=ConvergenceWarning, module="sklearn")
                warnings.filterwarnings("ignore", category=ColumnWarning)  # They were given once.
                groups = None if self.groups is None else np.asarray(self.groups)[train]
                model = clone(model).fit(
                    _safe_indexing(self.X, train),
                    self.classes[self.y[train]],
                    **groups_argument(model, groups),
                )
            seconds = time.perf_counter() - start
            scores = class_scores(model, X, self.classes)
            if self.scorers is None:
                values = standard_metrics(model, X, y, scores, self.classes, self.rarest)
            else:
                labels = self.classes[y]
                values = {k: float(score(model, X, labels)) for k, score in self.scorers.items()}
        except Exception as error:
            return f"{type(error).__name__}: {' '.join(str(error).split())}"
        return values | {FIT_TIME: seconds}, scores[:, self.rarest]
