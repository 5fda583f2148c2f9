"""`HistoryJoiner`, whose events come from a separate log."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sk_wbn._format import check_version, stamp
from sk_wbn._history._base import CHANGING, BaseHistory, as_frame, picked, to_forget
from sk_wbn._history._events import Cells, Reader
from sk_wbn._history._features import fill
from sk_wbn._history._log import Log
from sk_wbn._history._plan import named_windows
from sk_wbn._history._timeline import Keys, as_keys, filtered
from sk_wbn._table import warn_of
from sk_wbn._utils._arrays import Floats, Rows

_WINDOWS = (1 / 32, 1 / 8, 1 / 2)  # Tuned: as shares of the usual length of a row's history.


class HistoryJoiner(BaseHistory):
    """Add to each row what a separate log held of its customer strictly before the row's time.

    The rows themselves are not events, so a customer may have one for each of many dates.

    Parameters
    ----------
    log : DataFrame
        The purchases, payments or visits, from pandas, polars or Arrow and in any order. After
        `update`, `forget` or loading, this is the compact log that the joiner holds.
    entity : str
        The column that names the customer, in both tables.
    time : str
        The rows' column of dates or numbers, at which each is predicted.
    log_time : str, default=None
        The log's column that says when an entry became known. None is the same name as ``time``.
    windows : "auto" or list of timedelta, str or float, default="auto"
        How far the recent counts, sums and means look back. ``"auto"`` is about a half, an eighth
        and a thirty-second of the usual length of a row's history.

    Attributes
    ----------
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The columns seen in `fit`.
    n_features_in_ : int
        Their number.

    Examples
    --------
    >>> import pandas as pd
    >>> from sk_wbn import HistoryJoiner
    >>> log = pd.DataFrame({"customer": ["a", "a", "b"], "day": [1, 5, 2], "paid": [10, 20, 7]})
    >>> X = pd.DataFrame({"customer": ["a", "a", "c"], "day": [5, 6, 6]})
    >>> HistoryJoiner(log, "customer", "day").fit_transform(X)["customer_paid_sum"].tolist()
    [10.0, 30.0, 0.0]
    """

    _log: Log

    def __init__(
        self, log: Any, entity: Any, time: Any, *, log_time: Any = None, windows: Any = "auto"
    ) -> None:
        self.log = log
        self.entity = entity
        self.time = time
        self.log_time = log_time
        self.windows = windows

    def fit(self, X: Any, y: Any = None) -> Self:
        """Hold the log, and choose the columns to add by its entries before the last row."""
        table = as_frame(X)
        entity = str(self.entity)
        reader, cells = _read_keys(X, "X", entity, str(self.time))
        log = self._held_log(reader, np.fmax.reduce(cells[reader.time]))
        reader = reader._replace(widths=log.reader.widths)
        rows = _keys_of(reader, X)
        ages = rows.imag - log.first_times(np.nan_to_num(rows.real, nan=np.inf))
        if not (ages > 0).any():
            raise ValueError(
                f"No row of X has an earlier entry in the log. Check that {entity!r} is spelled "
                "alike in both tables, and that their times have the same unit."
            )
        usual = [share * float(np.median(ages[ages > 0])) for share in _WINDOWS]
        windows = named_windows(self.windows, usual, reader.in_seconds)
        taken = {str(name) for name in table.columns}
        endings = [ending for ending, _ in log.features(rows[:0], windows, reader.time)]
        prefixes = (f"{entity}_log{n}" if n > 1 else entity for n in count(1))
        self._prefix = next(p for p in prefixes if taken.isdisjoint(p + end for end in endings))
        self._reader = reader
        self._windows = windows
        self._log = log
        self._note_columns(table, self._features(rows[:0]))
        return self

    def transform(self, X: Any) -> Any:
        """Return the columns of `fit` and their history, as the same kind of frame as ``X``."""
        check_is_fitted(self)
        X, table = picked(X, list(self.feature_names_in_))
        rows = _keys_of(self._reader, X)
        if n_lost := np.isnan(rows.imag).sum():
            note = f"{n_lost:,} of {len(rows):,} rows have no time, so they get no history."
            warn_of([(self._reader.time, note)])
        return self._joined(X, table, self._features(rows))

    def update(self, log: Any) -> Self:
        """Hold these entries too. One that has the same cells as a held one is not added again."""
        check_is_fitted(self)
        reader = self._log.reader
        keys = [*reader.entities, reader.time]
        table = picked(log, list(reader.readings))[1]
        cells, hashes = reader.read(table, unhashed=keys)
        _warn_of_lost(cells, keys)
        with CHANGING:
            self.log = self._log = self._log.with_entries(cells, hashes)
        return self

    def forget(self, *, before: Any = None, entities: Any = None) -> Self:
        """Drop older entries, or those of some entities, as `EntityHistory.forget` does."""
        check_is_fitted(self)
        time, keys = to_forget(self._log.reader, before, entities)
        gone: Any = next(iter(keys.values()), [])
        oldest = -np.inf if time is None else time
        with CHANGING:
            kept = filtered(
                self._log.timeline, lambda k: (k.imag >= oldest) & ~np.isin(k.real, gone)
            )
            self.log = self._log = replace(self._log, timeline=kept)
        return self

    def _held_log(self, rows: Reader, last: float) -> Log:
        time = rows.time if self.log_time is None else str(self.log_time)
        if isinstance(self.log, Log):
            _check_same_times(rows, self.log.reader)
            return self.log
        reader, cells = _read_keys(self.log, "the log", rows.entities[0], time)
        _check_same_times(rows, reader)
        _warn_of_lost(cells, list(cells))
        others = [name for name in map(str, as_frame(self.log).columns) if name not in cells]
        early = np.flatnonzero(cells[time] < last)
        if not len(early):
            raise ValueError("The log has no entry before the last row of X. Check their times.")
        return Log.of(reader, cells, picked(self.log, others)[1] if others else None, early)

    def _features(self, rows: Keys) -> Cells:
        log = self._log  # Another thread may replace it meanwhile.
        # No entry has an infinite key, so a missing entity is a new one.
        rows = as_keys(np.nan_to_num(rows.real, nan=np.inf), rows.imag)
        order = np.argsort(rows)[: np.count_nonzero(~np.isnan(rows))]
        columns: Cells = {}

        def of_block(part: Rows) -> Iterator[tuple[str, Floats]]:
            return log.features(rows[part], self._windows, self._reader.time)

        fill(columns, self._prefix, of_block, order, np.arange(len(rows)), len(rows))
        return columns

    def __getstate__(self) -> dict[str, Any]:
        """Leave the user's frame out, once the log is held."""
        attributes = dict(vars(self))
        if "_log" in attributes:
            log = vars(self._log) | {"reader": self._log.reader._asdict()}
            attributes |= {"log": None, "_log": log, "_reader": self._reader._asdict()}
        return {**stamp(), "attributes": attributes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, "This pickle")
        self.__dict__.update(state["attributes"])
        if log := state["attributes"].get("_log"):
            self.log = self._log = Log(**log | {"reader": Reader(**log["reader"])})
            self._reader = Reader(**state["attributes"]["_reader"])


def _read_keys(frame: Any, called: str, entity: str, time: str) -> tuple[Reader, Cells]:
    """Read the entity and the time of one of the two tables."""
    names = [str(name) for name in as_frame(frame, called).columns]
    if entity == time or not {entity, time} <= set(names):
        raise ValueError(
            f"The entity {entity!r} and the time {time!r} must be two columns of {called}, which "
            f"has {names}. If the log's time has another name, give it as log_time."
        )
    table = picked(frame, [entity, time])[1]
    reader = Reader.infer(table, np.arange(table.shape[0]), [entity], time)
    return reader, reader.read(table, unhashed=[entity, time])[0]


def _keys_of(reader: Reader, X: Any) -> Keys:
    names = list(reader.readings)
    cells, _ = reader.read(picked(X, names)[1], unhashed=names)
    return as_keys(cells[reader.entities[0]], cells[reader.time])


def _check_same_times(*readers: Reader) -> None:
    kinds = [reader.kind(reader.time) for reader in readers]
    held = [f"{k.content}s" + " with a time zone" * bool(getattr(k, "zone", "")) for k in kinds]
    if held[0] != held[1]:
        raise ValueError(
            f"The time {readers[0].time!r} of X holds {held[0]}, but the log's "
            f"{readers[1].time!r} holds {held[1]}. Convert one to the kind of the other."
        )


def _warn_of_lost(cells: Cells, names: list[str]) -> None:
    lost = {name: np.isnan(cells[name]).sum() for name in names}
    warn_of(
        (name, f"{n:,} entries of the log lack it, and are left out.")
        for name, n in lost.items()
        if n
    )
