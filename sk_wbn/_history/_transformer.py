"""The transformer: it checks its input, and holds the plan and the timelines."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from sk_wbn._format import PickledByPublicName, check_version, migrate_plan, stamp
from sk_wbn._history._events import Events, Plan, infer_readings, make_plan, read_events
from sk_wbn._history._features import Held, features, warn_of_gaps, with_events, with_labels
from sk_wbn._rows import FitArguments, encode_known_labels
from sk_wbn._table import Records, as_table, is_frame, pick_columns, with_columns

_MOST_CLASSES = 32  # Budget: those that get a rate.


class EntityHistory(PickledByPublicName, TransformerMixin, BaseEstimator):
    """Add to each row what its card, customer or machine did before.

    A row sees only strictly earlier events, and only labels that are older than the delay. The
    events are those of `fit` and `update`, and the other rows of its own batch. A row is known
    again by all its cells, so a later call does not count it twice. Identical rows within one call
    are separate events. ``X`` may be a frame or a list of dicts, whose absent keys are missing
    values.

    Parameters
    ----------
    entity : str or list of str
        The columns that say whose event a row is. Each gets a history of its own.
    time : str
        The column of dates or numbers that says when it happened.
    label_delay : timedelta, str or float, default=None
        How long a label takes to arrive, such as ``"2h"`` or ``"30D"``, or a number if the time
        is one. With None, labels are not used.
    windows : "auto" or list of timedelta, str or float, default="auto"
        How far the recent counts, means and rates look back. ``"auto"`` is about 2, 12 and 72
        times the median gap between an entity's events.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,) or None
        The labels, sorted. None without a ``label_delay``.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The columns seen in `fit`.
    n_features_in_ : int
        Their number.

    References
    ----------
    Whitrow, Hand, Juszczak, Weston and Adams (2009). Transaction aggregation as a strategy for
    credit card fraud detection. Data Mining and Knowledge Discovery 18.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_wbn import EntityHistory
    >>> X = pd.DataFrame({"card": ["a", "b", "a", "a"], "day": [1, 2, 3, 9], "sum": [4, 7, 6, 50]})
    >>> EntityHistory("card", "day").fit_transform(X)["card_sum_ratio"].tolist()
    [1.0, 1.0, 1.5, 10.0]
    """

    classes_: NDArray[Any] | None
    _held: Held

    def __init__(
        self, entity: Any, time: Any, *, label_delay: Any = None, windows: Any = "auto"
    ) -> None:
        self.entity = entity
        self.time = time
        self.label_delay = label_delay
        self.windows = windows

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the windows and the columns to add, and hold the events of the frame ``X``.

        ``y`` is needed with a ``label_delay``. A missing label is one that has not come in yet.
        """
        self._fit(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Do as `fit` and then `transform` do, but sort ``X`` only once."""
        events, n_rows = self._fit(X, y)
        return with_columns(X, lambda _: features(self._held, self._plan, events, n_rows))

    def transform(self, X: Any) -> Any:
        """Return the columns of `fit` and their history, as the same kind of frame as ``X``."""
        X, events, n_rows = self._read(X, None)
        held = self._held  # Another thread may replace it meanwhile.
        warn_of_gaps(held, self._plan, events)
        held = with_events(held, self._plan, events, merge=False)
        return with_columns(X, lambda _: features(held, self._plan, events, n_rows))

    def update(self, X: Any, y: Any = None) -> Self:
        """Hold the events of ``X`` too, and any labels in ``y``.

        To label or relabel an event later, pass its row again with the same cells. A failure
        changes nothing. Other threads may transform meanwhile, but only one may update.
        """
        _, events, n_rows = self._read(X, y)
        held = with_events(self._held, self._plan, events)
        if y is not None and self.classes_ is not None:
            _, codes = encode_known_labels(y, n_rows, self.classes_)
            held = with_labels(held, self._plan, events, codes)
        self._held = held
        return self

    def get_feature_names_out(self, input_features: Any = None) -> NDArray[Any]:
        """Return the names of the columns of `fit`, and then of those that are added."""
        check_is_fitted(self)
        if input_features is not None and list(input_features) != list(self.feature_names_in_):
            raise ValueError("input_features is not equal to feature_names_in_. Leave it out.")
        return np.array([*self.feature_names_in_, *self._added], dtype=object)

    def _fit(self, X: Any, y: Any) -> tuple[Events, int]:
        table = _as_frame(X, y, may_be_empty=False)
        time = str(self.time)
        entities = [str(name) for name in _listed(self.entity)]
        names = [str(name) for name in table.columns]
        if not entities or time in entities or not {time, *entities} <= set(names):
            raise ValueError(
                f"entity={self.entity!r} and time={self.time!r} must be different columns of X. "
                f"Choose among {names}."
            )
        readings = infer_readings(table, entities, time)
        events = read_events(table, readings, entities, time)
        is_auto = isinstance(self.windows, str) and self.windows == "auto"
        windows = None if is_auto else _listed(self.windows)
        plan = make_plan(events, readings, time, self.label_delay, windows)
        held = with_events({}, plan, events)
        classes = None
        if plan.delay is not None:
            classes, codes = encode_known_labels(y, table.shape[0])
            plan = plan._replace(classes={k: str(classes[k]) for k in _rated_classes(codes)})
            held = with_labels(held, plan, events, codes)
        no_rows = events._replace(orders=dict.fromkeys(entities, np.arange(0)))
        self._added = [*features({}, plan, no_rows, 0)]
        self._plan = plan
        self._held = held
        self.classes_ = classes
        self.feature_names_in_ = np.array(names, dtype=object)
        self.n_features_in_ = len(names)
        return events, table.shape[0]

    def _read(self, X: Any, y: Any) -> tuple[Any, Events, int]:
        check_is_fitted(self)
        plan = self._plan
        names = [*plan.readings]
        X = pick_columns(X, names)
        table = _as_frame(X, y, may_be_empty=True)
        if isinstance(table, Records):
            table = table.aligned(names)
            X = table.filled()
        events = read_events(table, plan.readings, [*plan.windows], plan.time, lenient=plan.lenient)
        return X, events, table.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        plan = {"_plan": self._plan._asdict()} if hasattr(self, "_plan") else {}
        return {**stamp(), "attributes": vars(self) | plan}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "This pickle")
        self.__dict__.update(state["attributes"])
        if "_plan" in state["attributes"]:
            self._plan = Plan(**migrate_plan(state["attributes"]["_plan"], state["version"]))


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _as_frame(X: Any, y: Any, *, may_be_empty: bool) -> Any:
    if not is_frame(table := as_table(X, may_be_empty=may_be_empty)):
        raise TypeError("EntityHistory needs a frame with named columns. Make it the first step.")
    if isinstance(y, str):  # The labels would get a history like any number, with no delay.
        raise TypeError(f"y cannot be a column's name here. Take {y!r} out of X, and pass it.")
    FitArguments(X, y).as_vectors()  # It warns if their indexes disagree.
    return table


def _rated_classes(y: NDArray[np.intp]) -> list[int]:
    """Choose the rarer of two classes, as its rate tells both, or else the most frequent ones."""
    by_size = np.argsort(-np.bincount(y[y >= 0]), kind="stable").tolist()
    return by_size[1:] if len(by_size) == 2 else sorted(by_size[:_MOST_CLASSES])
