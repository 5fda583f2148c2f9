"""Score events one at a time with an `EntityHistory`, and keep that history up to date.

Call `Service.score` and `Service.label` from your web framework, one request at a time, and
`Service.compact` now and then. Refuse an event whose time is missing or far from now.

The events here have the keys ``id`` and ``time``, an ISO 8601 string. Fraud has the label 1.
"""

import json
import pickle
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

Event = dict[str, Any]


class Service:
    """Serves ``folder/model.pkl``: a Pipeline of a history with an ``event_id``, and our model.

    All that it learns goes to a log, so that it can catch up after a restart. Once `compact` has
    run, it starts from ``state.pkl``, so serve a new model from a new folder.
    """

    def __init__(self, folder: Path, label_delay: timedelta) -> None:
        self._delay = label_delay
        self._state, self._log = folder / "state.pkl", folder / "log.jsonl"
        self._waiting: dict[Any, datetime] = {}  # The events without a label, the oldest first.
        if self._state.exists():
            self.model, self._waiting = pickle.loads(self._state.read_bytes())
        else:
            self.model = pickle.loads((folder / "model.pkl").read_bytes())
        self._log.touch()
        for line in self._log.read_text("utf-8").splitlines():
            self._apply(*json.loads(line))

    def score(self, event: Event) -> dict[str, Any]:
        """Score an event, and then add it to the history."""
        ripe = datetime.fromisoformat(event["time"]) - self._delay
        # If only the frauds ever got a label, every rate would tend to 1.
        while self._waiting and self._waiting[oldest := next(iter(self._waiting))] < ripe:
            self.label(oldest, 0)
        [row] = self.model[-1].with_predictions(self.model[0].transform([event]))
        self._record(event, None)
        return {"risk": row["probability_1"], "fraud": row["prediction"]}

    def label(self, event_id: Any, label: int) -> None:
        """Give an event its label, or another one."""
        self._record({"id": event_id}, label)

    def compact(self, forget_before: datetime) -> None:
        """Forget old events, store what is left, and empty the log."""
        self.model[0].forget(before=forget_before)
        self._waiting = {key: time for key, time in self._waiting.items() if time >= forget_before}
        written = self._state.with_suffix(".new")
        written.write_bytes(pickle.dumps((self.model, self._waiting)))
        written.replace(self._state)
        self._log.write_text("")

    def _record(self, event: Event, label: int | None) -> None:
        self._apply(event, label)  # What the history refuses must not reach the log.
        with self._log.open("a", encoding="utf-8") as log:
            print(json.dumps([event, label]), file=log)

    def _apply(self, event: Event, label: int | None) -> None:
        self.model[0].update([event], [label])
        if label is None:
            self._waiting[event["id"]] = datetime.fromisoformat(event["time"])
        else:
            self._waiting.pop(event["id"], None)
