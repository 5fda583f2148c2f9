"""Train on the past and test on the future, without and with an entity's history."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

from benchmarks._data import Data, tables_in
from benchmarks._methods import METHODS, CatBoost
from benchmarks._protocol import SEEDS, Split, as_read_csv, declared, fit_and_score, splits
from benchmarks._runner import Part, Row, grid
from sk_wbn import EntityHistory, WBNMLPClassifier

_TARGETS = {"recall": 0.8, "flagged": 0.05}
# The entities, the time and the delay. A patient's label stays set, so it is not used.
EVENTS: dict[str, tuple[list[str], str, str | None]] = {
    "events/bitcoin_distrust": (["trader", "rater"], "time", "1D"),
    "events/simulated_card_fraud": (["CUSTOMER_ID", "TERMINAL_ID"], "TX_DATETIME", "7D"),
    "events/houston_flight_delay": (["TailNum", "Origin"], "scheduled", "2h"),
    "events/sepsis_hourly": (["patient"], "time", None),
    "events/louisville_low_score": (["business_id"], "date", "1D"),
}
_PAST = 0.7


class _Method(NamedTuple):
    """A model, and what it is told of the past."""

    peer: str | None = None
    history: bool = True
    labels: bool = True
    update: bool = True
    entities: bool = True


_METHODS = {
    "ours alone": _Method(history=False),
    "ours, with history": _Method(),
    "the same without labels": _Method(labels=False),
    "the same with labels, but no `update` after `fit`": _Method(update=False),
    "LightGBM, with history": _Method("LightGBM"),
    "LightGBM, with history but not the entities": _Method("LightGBM", entities=False),
    "CatBoost alone": _Method("CatBoost", history=False),
}


def predict_the_future(data: Data, table: str, method: str, seed: int) -> Row:
    """Score one method, and with two classes see whether ours keeps its promises."""
    if method == "CatBoost":
        split = next(splits(data, table, seed, declared))
        return fit_and_score(CatBoost(seed, split.y), split)
    split = next(splits(data, table, seed))
    model = WBNMLPClassifier(time_feature="auto" if method == "ours" else None, random_state=seed)
    found = fit_and_score(model, split)
    return found | (_promises(model, split) if split.y.max() == 1 else {})


def _promises(model: WBNMLPClassifier, split: Split) -> Row:
    """Split the future in four, and let each part recalibrate the model for the next."""
    rare = np.bincount(split.y).argmin()
    scores = model.oob_decision_function_[:, rare]
    known = ~np.isnan(scores)
    found = {"out-of-fold": average_precision_score(split.y[known] == rare, scores[known])}

    def errors(rows: np.ndarray) -> list[float]:
        risk = model.predict_proba(split.X_test.iloc[rows])[:, rare]
        among = {"recall": risk[split.y_test[rows] == rare], "flagged": risk}
        misses = []
        for rate, target in _TARGETS.items():
            threshold = model.set_params(operating_point={rate: target}).threshold_
            misses.append(abs((among[rate] >= threshold).mean() - target))
        return misses

    quarters = np.array_split(np.arange(len(split.y_test)), 4)
    misses = {"as fitted": [errors(rows) for rows in quarters[1:]], "recalibrated": []}
    for last, following in pairwise(quarters):
        model.recalibrate(split.X_test.iloc[last], split.y_test[last])
        misses["recalibrated"].append(errors(following))
    for when, rows in misses.items():
        means = zip(_TARGETS, np.mean(rows, axis=0), strict=True)
        found |= {f"{rate}, {when}": miss for rate, miss in means}
    return found


def use_history(data: Data, table: str, method: str, seed: int) -> Row:
    """Score one method on the latest events."""
    told = _METHODS[method]
    entities, time, delay = EVENTS[table]
    X, labels = data.table(table)
    y = np.unique(labels, return_inverse=True)[1]
    X = X if told.peer else as_read_csv(X)
    n = int(_PAST * len(y))
    if told.history:
        history = EntityHistory(entities, time, label_delay=delay if told.labels else None)
        past = history.fit_transform(X[:n], y[:n])
        if told.update:  # A row sees nothing too early, so this equals an update after each row.
            history.update(X[n:], y[n:])
        X = pd.concat([past, history.transform(X[n:])])
    model: Any = WBNMLPClassifier(random_state=seed)
    if told.peer:
        X = declared(X if told.entities else X.drop(columns=entities))
        model = METHODS[told.peer](seed, y[:n])
    return fit_and_score(model, Split(X[:n], y[:n], X[n:], y[n:]))


_IN_TIME = ("ours", "ours, `time_feature=None`", "CatBoost")
PARTS = [
    Part("future", predict_the_future, grid(table=tables_in("time"), method=_IN_TIME, seed=SEEDS)),
    Part("events", use_history, grid(table=EVENTS, method=_METHODS, seed=SEEDS)),
]
