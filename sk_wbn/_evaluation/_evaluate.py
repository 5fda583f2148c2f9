"""`evaluate`: ask any fitted classifier for its answers, and judge them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sk_wbn._decision import by_rarity
from sk_wbn._evaluation._evaluation import ALL, Evaluation, Scores
from sk_wbn._evaluation._metrics import Bootstrap, OneClass
from sk_wbn._evaluation._segments import Splitter, weak_segments
from sk_wbn._rows import FitArguments, check_rows, encode_groups
from sk_wbn._table import as_table, is_frame, read_columns, read_series
from sk_wbn._utils._arrays import Rows, draw_seed

_SEARCHED_CLASSES = 5  # Budget: the rarest ones, whose weak segments are looked for.


def evaluate(
    model: Any,
    X: Any,
    y: Any,
    *,
    by: Any = None,
    sample_weight: Any = None,
    groups: Any = None,
    random_state: int | np.random.RandomState | None = 0,
) -> Evaluation:
    """Judge a fitted classifier on labelled rows that it has not seen, overall and in segments.

    The positive class is the model's ``pos_label_``, or else the rarer one in ``y``. With more
    classes, each is judged against the rest.

    Parameters
    ----------
    model : classifier or Pipeline
        Any fitted one that has ``predict_proba``.
    X : array-like, sparse matrix or DataFrame
        The rows, as the model takes them. A column that another argument names need not be one
        of the model's.
    y : array-like of shape (n_samples,) or str
        Their labels, or that column's name.
    by : str or array-like of shape (n_samples,), default=None
        A column's name, or a value for each row. Each level is a segment, and a number or a date
        with over 20 values is cut into fifths. None searches the columns for up to three segments
        where the model does plainly worse.
    sample_weight : array-like of shape (n_samples,) or str, default=None
        How much each row counts. Only the ratios matter.
    groups : array-like of shape (n_samples,) or str, default=None
        Rows of one group, such as a customer, are resampled together for the intervals.
    random_state : int, RandomState or None, default=0
        Seeds the resampling.

    Returns
    -------
    Evaluation
        The report.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sk_wbn import evaluate
    >>> X, y = make_classification(2000, weights=[0.9], random_state=0)
    >>> report = evaluate(LogisticRegression().fit(X[:1000], y[:1000]), X[1000:], y[1000:])
    >>> list(report.to_frame().columns)
    ['segment', 'metric', 'value', 'low', 'high']
    """
    if not hasattr(model, "predict_proba"):
        raise TypeError(
            f"evaluate needs probabilities, but this {type(model).__name__} has no predict_proba. "
            "Wrap a classifier that lacks them in CalibratedClassifierCV."
        )
    if not hasattr(model, "classes_"):
        check_is_fitted(model, "classes_")
    arguments = FitArguments(X, y, sample_weight, groups).as_vectors()
    inputs = _inputs_of(model, X, [y, sample_weight, groups, by])
    n_rows = inputs.shape[0] if hasattr(inputs, "shape") else len(inputs)
    rows, labels, weight = check_rows(n_rows, arguments.y, arguments.sample_weight)
    classes = np.asarray(model.classes_).tolist()
    actual = _positions(labels, classes)
    sizes = np.bincount(actual, minlength=len(classes))
    if np.count_nonzero(sizes) < 2:
        raise ValueError(
            f"y has only one class, {classes[actual[0]]!r}, in the rows of positive weight. "
            "Pass rows of both classes, as a stratified split gives."
        )
    segments = {} if by is None else _segments_by(by, X, rows, n_rows)
    group = None if groups is None else encode_groups(arguments.groups, n_rows)[rows]
    if group is not None:
        group = np.unique(group, return_inverse=True)[1]
        if not group.any():
            raise ValueError("groups has one value, so nothing can be resampled. Leave it out.")

    final = _final_step(model)
    rarest_first = by_rarity(sizes, np.bincount(actual, weight, len(classes))).tolist()
    judged = np.flatnonzero(sizes).tolist()
    if len(classes) == 2:
        judged = [classes.index(getattr(final, "pos_label_", classes[rarest_first[0]]))]
    searched = [k for k in rarest_first if k in judged][: min(_SEARCHED_CLASSES, len(classes) - 1)]

    scores = np.asarray(model.predict_proba(inputs))[rows]
    if not np.isfinite(scores).all():
        raise ValueError(
            "The model's predict_proba gives NaN. Check X for cells that it cannot use."
        )
    predicted = np.ravel(model.predict(inputs))[rows]
    shift = final._shift_to_observed() if hasattr(final, "_shift_to_observed") else np.zeros(1)
    risks = scores
    if is_shifted := bool(np.ptp(shift) > 1e-9):
        risks = scores * np.exp(shift - shift.max())
        risks /= risks.sum(axis=1, keepdims=True)
    bootstrap = Bootstrap(weight, group, draw_seed(random_state))

    def one_class(k: int) -> OneClass:
        return OneClass(bootstrap, actual == k, predicted == classes[k], scores[:, k], risks[:, k])

    table = _searchable(arguments.X) if by is None else None
    if table is not None:
        segments = weak_segments(table, rows, [*map(one_class, searched)])
    segments = {ALL: np.arange(len(rows))} | segments
    results = {classes[k]: Scores.of(one_class(k), segments) for k in judged}
    point = getattr(final, "operating_point", None)
    target = dict(point) if isinstance(point, Mapping) and "cost" not in point else {}
    counted = f"{len(rows):,} {'weighted ' if np.ptp(weight) else ''}rows"
    counted += "" if group is None else f" in {group.max() + 1:,} groups"
    if len(judged) == 1:
        notes = [f"From {counted}. {sizes[judged[0]]:,} are positive: {classes[judged[0]]!r}."]
    else:
        notes = [f"From {counted}. Each class is positive in turn, against the rest."]
    if is_shifted:
        notes.append(
            "The model assumes weighted classes, so its risks are judged under the observed "
            'shares, as prior="observed" gives them.'
        )
    return Evaluation(type(final).__name__, results, target, notes, is_searched=table is not None)


def _final_step(model: Any) -> Any:
    if isinstance(model, Pipeline):
        return _final_step(model[-1])
    return _final_step(model.best_estimator_) if hasattr(model, "best_estimator_") else model


def _inputs_of(model: Any, X: Any, arguments: list[Any]) -> Any:
    """Drop the columns that these arguments name, unless the model was fitted with them."""
    known = list(getattr(model, "feature_names_in_", ()))
    for name in (name for name in arguments if isinstance(name, str) and name not in known):
        # LightGBM respells the names, so their number must agree too.
        if as_table(X).shape[1] > getattr(
            model, "n_features_in_", 0 if name is arguments[0] else np.inf
        ):
            X = FitArguments(X, None).without(name).X
    return X


def _positions(labels: Any, classes: list[Any]) -> Rows:
    positions = np.full(len(labels), -1)
    for k, label in enumerate(classes):
        positions[labels == label] = k
    if (positions < 0).any():
        raise ValueError(
            f"y has the label {labels[positions < 0][:1].tolist()[0]!r}, which the model never "
            f"saw. Its classes are {classes}. Spell the labels as in fit, or drop those rows."
        )
    return positions


def _segments_by(by: Any, X: Any, rows: Rows, n_rows: int) -> dict[str, Rows]:
    if isinstance(by, str):
        table = as_table(X)
        names = list(table.columns) if is_frame(table) else []
        if by not in names:
            raise ValueError(f"by names {by!r}, which is not among the columns {names}.")
        column = next(read_columns(table, {names.index(by): False}))
    elif np.shape(by) == (n_rows,):
        column = read_series(by, "by")
    else:
        raise ValueError(
            f"by must be one column's name, or have a value for each of {n_rows} rows."
        )
    codes, names, _ = Splitter(column, rows).split()
    return {names[k]: np.flatnonzero(codes == k) for k in np.flatnonzero(np.bincount(codes))}


def _searchable(X: Any) -> Any:
    """Return ``X`` as a table, or None for documents, images and sparse matrices."""
    with suppress(TypeError, ValueError):
        return None if sparse.issparse(X) else as_table(X)
    return None
