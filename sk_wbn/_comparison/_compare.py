"""Compare the methods on the same folds."""

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold, check_cv
from sklearn.utils import check_consistent_length

from sk_wbn._columns import Table, as_indexable, as_table, warn_of
from sk_wbn._comparison._methods import make_methods
from sk_wbn._comparison._result import Comparison, Ranking
from sk_wbn._comparison._trials import Trial, named_scorers, run_all
from sk_wbn._data import FitArguments, check_labels, check_several, encode_labels, find_classes
from sk_wbn._decision import by_rarity
from sk_wbn._estimators._base import BaseWBNMLP
from sk_wbn._utils._arrays import draw_seed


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
    """Cross-validate `WBNMLPClassifier` beside resampling and gradient boosting.

    The peers are scikit-learn's ``MLPClassifier`` alone, and after SMOTE, BorderlineSMOTE,
    ADASYN, RandomOverSampler, RandomUnderSampler and SMOTEENN; and its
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
        Further methods. A sampler is followed by the MLP. A classifier gets the preprocessed
        table, unless it is or holds a Pipeline or one of this package's estimators. In a dict,
        a standard method's name replaces that method, or removes it if the value is None.
    cv : int, splitter or iterable of splits, default=5
        An integer gives shuffled, stratified folds, which keep ``groups`` together.
    scoring : str, callable, list or dict, default=None
        scikit-learn scorers to use in place of the standard metrics: balanced accuracy, average
        precision (of the rarer class, or the one-vs-rest mean), macro F1, G-mean and log loss.
    groups : array-like of shape (n_samples,) or str, default=None
        Rows of one group stay in one fold, also in the internal folds of our estimators.
    n_jobs : int, default=None
        The number of fits to run at once, through joblib. Each gets one thread, so that the
        methods' times can be compared.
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
    arguments = FitArguments(X, y, groups=groups).as_vectors()
    X, labels, groups = as_indexable(arguments.X), check_labels(arguments.y), arguments.groups
    check_consistent_length(X, labels, groups)
    classes = check_several(find_classes(labels))
    # A fault in X is the user's to mend, not a failure of every method.
    table = Table.infer(as_table(X), np.arange(len(labels)))
    warn_of(table.notes)

    seed = draw_seed(random_state) % 2**32
    methods = make_methods(estimators, seed)
    codes = encode_labels(labels, classes)
    if cv is None or isinstance(cv, Integral):
        splitter = StratifiedKFold if groups is None else StratifiedGroupKFold
        cv = splitter(5 if cv is None else cv, shuffle=True, random_state=seed)
    rows = np.arange(len(labels))  # A split may be given as lists, or as masks.
    splits = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, labels, groups)]
    if not splits:
        raise ValueError("cv gives no splits. If it is a generator, it may have been used up.")

    trial = Trial(
        X, codes, classes, int(by_rarity(np.bincount(codes))[0]), named_scorers(scoring), groups
    )
    outcomes = run_all(trial, [(m, *split) for m in methods.values() for split in splits], n_jobs)

    tested = np.concatenate([codes[test] for _, test in splits])
    result = Comparison(classes.tolist()[trial.rarest], tested == trial.rarest)
    result._n_incomplete = sum(len(np.unique(codes[test])) < len(classes) for _, test in splits)
    result._texts = [table.column_name(column) for column in table.texts]
    result._lower_is_better |= {"log loss"} if scoring is None else set()
    for position, (name, method) in enumerate(methods.items()):
        folds = outcomes[position * len(splits) : (position + 1) * len(splits)]
        if reasons := [fold for fold in folds if isinstance(fold, str)]:
            result.failures[name] = f"in {len(reasons)} of {len(folds)} folds: {reasons[0]}"
            continue
        values, rankings, flags = zip(*folds, strict=True)
        result.scores[name] = {key: np.array([v[key] for v in values]) for key in values[0]}
        ours = isinstance(method, BaseWBNMLP)
        result._curves[name] = Ranking(np.concatenate(rankings), np.concatenate(flags), ours)
        result._has_resamplers |= bool(getattr(method, "samplers", ()))
    return result
