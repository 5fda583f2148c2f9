"""`EntityHistory`, whose rows are themselves the events."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.utils.validation import check_is_fitted

from sk_wbn._format import check_version, migrate_history, stamp
from sk_wbn._history._base import CHANGING, BaseHistory, as_frame, picked, to_forget
from sk_wbn._history._events import Events, Reader
from sk_wbn._history._features import features
from sk_wbn._history._plan import Plan, listed, make_plan
from sk_wbn._history._store import Store
from sk_wbn._rows import FitArguments, encode_known_labels
from sk_wbn._utils._arrays import Rows

_MOST_CLASSES = 32  # Budget: those that get a rate.


class EntityHistory(BaseHistory):
    """Add to each row what its card, customer or machine did before.

    A row sees only strictly earlier events, and only labels that are older than the delay. The
    events are those of `fit` and `update`, and the other rows of its own batch. An event that
    comes again is not counted twice. ``X`` may be a frame or a list of dicts, whose absent keys
    are missing values.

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
    event_id : str, default=None
        The column that identifies an event. With None, all of a row's cells do, and identical rows
        within one call are separate events.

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
    event_id: Any = None  # Old formats lack it.
    _store: Store

    def __init__(
        self,
        entity: Any,
        time: Any,
        *,
        label_delay: Any = None,
        windows: Any = "auto",
        event_id: Any = None,
    ) -> None:
        self.entity = entity
        self.time = time
        self.label_delay = label_delay
        self.windows = windows
        self.event_id = event_id

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the windows and the columns to add, and hold the events of the frame ``X``.

        ``y`` is needed with a ``label_delay``. A missing label is one that has not come in yet.
        """
        self._fit(as_frame(X), X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Do as `fit` and then `transform` do, but sort ``X`` only once."""
        table = as_frame(X)
        events = self._fit(table, X, y)
        return self._joined(X, table, features(self._store, events, table.shape[0]))

    def transform(self, X: Any) -> Any:
        """Return the columns of `fit` and their history, as the same kind of frame as ``X``."""
        check_is_fitted(self)
        store = self._store  # Another thread may replace it meanwhile.
        X, table = picked(X, list(store.reader.readings))
        events = _events(store, table)
        store.warn_of_gaps(events)
        added = features(store.with_events(events, to_keep=False), events, table.shape[0])
        return self._joined(X, table, added)

    def update(self, X: Any, y: Any = None) -> Self:
        """Hold the events of ``X`` too, and any labels in ``y``.

        To label or relabel an event later, pass its ``event_id`` or, if there is none, its row
        with the same cells. A failure changes nothing. Any number of threads may call this.
        """
        check_is_fitted(self)
        _check_labels(X, y)
        with CHANGING:
            store = self._store
            _, table = picked(X, _needed_columns(store, X))
            events = _events(store, table)
            grown = store.with_events(events)
            if y is not None and self.classes_ is not None:
                _, codes = _classes_of(y, table.shape[0], self.classes_)
                store.check_labelled(events, codes)
                grown = grown.with_labels(events, codes)
            self._store = grown
        return self

    def forget(self, *, before: Any = None, entities: Any = None) -> Self:
        """Drop the events that are older than a time, or those of some entities.

        Parameters
        ----------
        before : date, str or float, default=None
            Counts and rates in windows that begin at this time or later stay as they were.
        entities : dict, default=None
            By entity column, the values to erase. Their events leave all entities' histories.

        Returns
        -------
        self
        """
        check_is_fitted(self)
        time, keys = to_forget(self._store.reader, before, entities)
        with CHANGING:
            store = self._store.erased(keys) if keys else self._store
            self._store = store if time is None else store.since(time)
        return self

    def _fit(self, table: Any, X: Any, y: Any) -> Events:
        _check_labels(X, y)
        time = str(self.time)
        entities = list(dict.fromkeys(map(str, listed(self.entity))))
        event_id = None if self.event_id is None else str(self.event_id)
        named = [time, *entities, *([] if event_id is None else [event_id])]
        names = [str(name) for name in table.columns]
        if not entities or len(set(named).intersection(names)) < len(named):
            raise ValueError(
                f"entity={self.entity!r}, time={self.time!r} and event_id={self.event_id!r} must "
                f"be different columns of X. Choose among {names}."
            )
        reader = Reader.infer(table, np.arange(table.shape[0]), entities, time, event_id)
        events = _events(Store(reader, Plan(None, {}, {}, {}, [], 0, [])), table)
        plan = make_plan(events, reader, self.label_delay, self.windows)
        classes = None
        if plan.delay is None:
            store = Store(reader, plan).with_events(events)
        else:
            classes, codes = _classes_of(y, table.shape[0], None)
            plan = plan._replace(classes={k: str(classes[k]) for k in _rated_classes(codes)})
            store = Store(reader, plan).with_events(events).with_labels(events, codes)
        no_rows = events._replace(orders=dict.fromkeys(entities, np.arange(0)))
        self._note_columns(table, features(store, no_rows, 0))
        self._store = store
        self.classes_ = classes
        return events

    def __getstate__(self) -> dict[str, Any]:
        """Keep to plain containers, which skops can store too."""
        attributes = dict(vars(self))
        if store := attributes.get("_store"):
            attributes["_store"] = vars(store) | {
                "reader": store.reader._asdict(),
                "plan": store.plan._asdict(),
                "timelines": list(store.timelines.items()),
            }
        return {**stamp(), "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "This pickle")
        attributes = migrate_history(state["attributes"], state["version"])
        self.__dict__.update(attributes)
        if store := attributes.get("_store"):
            parts = {"reader": Reader(**store["reader"]), "plan": Plan(**store["plan"])}
            self._store = Store(**store | parts | {"timelines": dict(store["timelines"])})


def _events(store: Store, table: Any) -> Events:
    cells, hashes = store.reader.read(table)
    return store.reader.events(store.recalled(cells), hashes)


def _needed_columns(store: Store, X: Any) -> list[str]:
    """Let rows that are all held by their ids lack the other columns."""
    reader = store.reader
    names = list(reader.readings)
    if reader.event_id is None:
        return names
    given = set(map(str, as_frame(X, may_be_empty=True).columns))
    if reader.event_id not in given or given >= set(names):
        return names
    cells, _ = reader.read(picked(X, [reader.event_id])[1])
    is_new = np.isnan(store.times_of(cells[reader.event_id]))
    return names if is_new.any() and reader.time in given else [n for n in names if n in given]


def _check_labels(X: Any, y: Any) -> None:
    if isinstance(y, str):  # The labels would get a history like any number, with no delay.
        raise TypeError(f"y cannot be a column's name here. Take {y!r} out of X, and pass it.")
    FitArguments(X, y).as_vectors()  # It warns if their indexes disagree.


def _classes_of(y: Any, n_rows: int, known: NDArray[Any] | None) -> tuple[NDArray[Any], Rows]:
    advice = "With a label_delay, y must hold classes. For amounts, leave that as None."
    try:
        classes, codes = encode_known_labels(y, n_rows, known)
    except ValueError as error:
        raise ValueError(f"{error} {advice}") from None
    n_alone = (np.bincount(codes[codes >= 0]) == 1).sum()
    if known is None and classes.dtype.kind in "iu" and n_alone > max(10, len(classes) / 3):
        raise ValueError(f"{n_alone} of the numbers in y occur only once. {advice}")
    return classes, codes


def _rated_classes(y: NDArray[np.intp]) -> list[int]:
    """Choose the rarer of two classes, as its rate tells both, or else the most frequent ones."""
    by_size = np.argsort(-np.bincount(y[y >= 0]), kind="stable").tolist()
    return by_size[1:] if len(by_size) == 2 else sorted(by_size[:_MOST_CLASSES])
